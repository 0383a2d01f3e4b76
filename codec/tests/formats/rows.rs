use std::cmp::Ordering;

use proptest::prelude::*;
use windrow_codec::row::{Cell, Record, RecordBuilder};
use windrow_codec::{SqlState, Value, key};

use crate::allocations;
use crate::strategies::*;

fn encode(row: &[Value]) -> Vec<u8> {
    let (mut builder, mut out) = (RecordBuilder::default(), Vec::new());
    row.iter().for_each(|value| builder.push(value.cell()));
    builder.finish(&mut out).unwrap();
    out
}

fn key_of(row: &[Value]) -> Vec<u8> {
    let mut out = Vec::new();
    row.iter().for_each(|value| key::push(value.cell(), &mut out));
    out
}

fn sql_order(a: &Value, b: &Value) -> Ordering {
    match (a, b) {
        (Value::Numeric(a, _), Value::Numeric(b, _)) => a.cmp(b),
        (Value::Null, _) | (_, Value::Null) => a.is_null().cmp(&b.is_null()),
        _ => a.cell().partial_cmp(&b.cell()).unwrap(),
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn any_column_reads_back_alone_without_allocating((types, rows) in table()) {
        let bytes: Vec<u8> = rows.iter().flat_map(|row| encode(row)).collect();
        prop_assert_eq!(Record::all(&bytes).count(), rows.len());
        let allocated = allocations::largest(|| {
            for (record, row) in Record::all(&bytes).map(Result::unwrap).zip(&rows) {
                for (i, ty) in types.iter().enumerate() {
                    assert_eq!(&Value::from_cell(record.get(i).unwrap(), *ty).unwrap(), &row[i]);
                }
                assert_eq!(record.get(types.len() + 1).unwrap(), Cell::Null);
            }
        });
        prop_assert_eq!(allocated, 0);
    }

    #[test]
    fn keys_sort_as_rows_do((_, rows) in table()) {
        for (a, b) in rows.iter().flat_map(|a| rows.iter().map(move |b| (a, b))) {
            let expected = a.iter().zip(b).map(|(a, b)| sql_order(a, b)).find(|order| order.is_ne());
            prop_assert_eq!(key_of(a).cmp(&key_of(b)), expected.unwrap_or(Ordering::Equal));
        }
    }

    #[test]
    fn damaged_rows_never_panic((types, rows) in table(), damage in damage()) {
        let bytes = encode(&rows[0]);
        for cut in 0..bytes.len() {
            prop_assert!(Record::new(&bytes[..cut]).is_err());
        }
        let bytes = garble(bytes, &damage);
        let allocated = allocations::largest(|| {
            for record in Record::all(&bytes).flatten() {
                types.iter().enumerate().for_each(|(i, ty)| drop(record.get(i).and_then(|c| Value::from_cell(c, *ty))));
            }
        });
        prop_assert!(allocated < 1024);
    }
}

#[test]
fn the_layout_is_fixed() {
    let row = [Value::Null, Value::Int(-2), Value::Int(300), "hi".into(), true.into()];
    assert_eq!(encode(&row), [11, 5, 0, 1, 2, 16, 7, 0xFE, 0x2C, 0x01, b'h', b'i']);
    assert_eq!(key_of(&row[1..]), [0x7E, 0xFE, 0x82, 0x01, 0x2C, 6, b'h', b'i', 0, 0, 4]);
    assert_eq!(key::hash(b""), 0x2D06_8005_38D3_94C2);
}

#[test]
fn values_equal_in_sql_have_one_key() {
    assert_eq!(key_of(&[0.0.into()]), key_of(&[(-0.0).into()]));
    assert_eq!(key_of(&[f64::NAN.into()]), key_of(&[(-f64::NAN).into()]));
    assert!(key_of(&[f64::NAN.into()]) > key_of(&[f64::INFINITY.into()]));
    assert_eq!(key_of(&[Value::Real(1.5)]), key_of(&[1.5.into()]));
    assert_eq!(key_of(&[Value::Numeric(7, 0)]), key_of(&[7.into()]));
}

#[test]
fn an_oversized_row_is_refused_and_leaves_the_builder_clean() {
    let (mut builder, mut out) = (RecordBuilder::default(), Vec::new());
    builder.push(Cell::Bytes(&vec![0; 16 << 20]));
    assert_eq!(builder.finish(&mut out).unwrap_err().state(), SqlState::LIMIT_EXCEEDED);
    builder.push(Cell::Null);
    builder.finish(&mut out).unwrap();
    assert_eq!(out, [2, 1, 0]);
}
