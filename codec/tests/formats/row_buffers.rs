use windrow_codec::row_buffer::Layout;
use windrow_codec::scbf::{CellsBuilder, Field, RowGroup};
use windrow_codec::{Result, SqlState, Type, Value};

fn buffer(types: &[Type], rows: &[Vec<Value<'_>>], is_exact: bool) -> Result<(Vec<u8>, Vec<u8>)> {
    let layout = Layout::new(types.iter().map(|ty| Field::new("c", *ty)).collect())?;
    let column = |(i, ty): (usize, &Type)| {
        let mut builder = CellsBuilder::new((*ty).into(), 0);
        rows.iter().for_each(|row| builder.push(&row[i]).unwrap());
        builder.finish()
    };
    let group = RowGroup { rows: rows.len(), columns: types.iter().enumerate().map(column).collect() };
    Ok((layout.encode().into(), layout.buffer(&group, is_exact)?.into()))
}

#[test]
fn the_layout_is_fixed() {
    let types = [Type::SmallInt, Type::Text, Type::Numeric { precision: 5, scale: 1 }];
    let rows = [vec![(-2).into(), "hi".into(), Value::Null], vec![Value::Null, "é".into(), Value::Numeric(15, 1)]];
    let (layout, buffer) = buffer(&types, &rows, false).unwrap();
    assert_eq!(layout, b"\x03\0\x15\0\0\0\x01\0c\x01\0\0\0\0\x01\x01\0c\x04\x04\0\0\0\x01\x01\0c\x04\x0C\0\0\0\x01");
    let expected: [&[u8]; 4] = [
        b"\x02\0\0\0\x15\0\0\0\x3A\0\0\0\x01\0\0\0",
        b"\x04\xFE\xFF\xFF\xFF\0\0\0\0\x02\0\0\0\0\0\0\0\0\0\0\0",
        b"\x01\0\0\0\0\x02\0\0\0\x02\0\0\0\x04\0\0\0\x03\0\0\0",
        "hié1.5".as_bytes(),
    ];
    assert_eq!(buffer, expected.concat());
}

#[test]
fn numbers_are_never_rounded_into_others() {
    let cell = |ty, value, is_exact| buffer(&[ty], &[vec![value]], is_exact).map(|(_, it)| it[17..].to_vec());
    assert_eq!(cell(Type::BigInt, Value::Int(-1 << 53), false).unwrap(), (-(2f64.powi(53))).to_le_bytes());
    assert_eq!(cell(Type::BigInt, Value::Int((1 << 53) + 1), false).unwrap_err().state(), SqlState::OUT_OF_RANGE);
    assert_eq!(cell(Type::BigInt, Value::Int(i64::MIN), true).unwrap(), i64::MIN.to_le_bytes());
    assert_eq!(cell(Type::Timestamp, Value::Timestamp(-1500), false).unwrap(), (-1.5f64).to_le_bytes());
    let last = cell(Type::Timestamp, Value::Timestamp(253_402_300_799_999_999), false).unwrap();
    assert_eq!(f64::from_le_bytes(last.try_into().unwrap()).floor(), 253_402_300_799_999.0);
}
