//! Blocks give back the rows that went in, and survive any damage.

use fastrand::Rng;
use windrow_codec::row::{Cell, Record, RecordBuilder};

use super::block::{Block, BlockWriter};
use super::index::Bounds;
use super::stripe::symbols::Symbols;
use super::stripe::{Kind, ROWS_MAX, Values};

const STYLES: usize = 14;

fn push(style: usize, row: usize, random: &mut Rng, builder: &mut RecordBuilder) {
    let words = ["hay", "windrow ", "", "été", "scythe and rake ", "\0", "a"];
    let mut text = |count: usize| String::from_iter((0..count).map(|_| random.choice(words).unwrap()));
    let string = text([0, 1, 8, 80][style % 4]);
    let floats = [f64::NAN, -0.0, f64::INFINITY, 1e300, 0.1 + 0.2, random.f64()];
    match style {
        0 => builder.push(Cell::Int(row as i64 * 3 - 700)),
        1..=3 => builder.push(Cell::Text(string.as_bytes())),
        4 => builder.push(Cell::Int(random.i64(..) >> random.u32(..64))),
        5 => builder.push(Cell::Double(f64::from(random.i32(-9999..9999)) / 100.0)),
        6 => builder.push(Cell::Bytes(string.as_bytes())),
        7 => builder.push(Cell::Double(random.choice(floats).unwrap())),
        8 => builder.push(Cell::Real(random.choice(floats).unwrap() as f32)),
        9 => builder.push(Cell::Boolean(random.bool())),
        10 => builder.push(Cell::Uuid(&random.u128(..).to_le_bytes())),
        11 => builder.push(Cell::integer(random.i128(..) >> random.u32(..128))),
        12 => builder.push(Cell::Null),
        _ => push(random.usize(..STYLES - 1), row, random, builder),
    }
}

struct Zone {
    /// Each block's native rows, and its encoded bytes.
    blocks: Vec<(Vec<Vec<u8>>, Vec<u8>)>,
    bounds: Vec<Bounds>,
}

fn zone(writer: &mut BlockWriter, tables: &mut Vec<Symbols>, blocks: &[usize], random: &mut Rng) -> Zone {
    let null_share = [0, 0, 30, 250][random.usize(..4)];
    let is_ragged = random.u8(..4) == 0;
    let mut builder = RecordBuilder::default();
    let mut rows = Vec::new();
    let mut made = Vec::new();
    for count in blocks {
        let records = rows.push_mut(Vec::new());
        for row in 0..*count {
            for style in 0..if is_ragged { random.usize(..=STYLES) } else { STYLES } {
                push(if random.u8(..) < null_share { 12 } else { style }, row, random, &mut builder);
            }
            let record = records.push_mut(Vec::new());
            builder.finish(record).unwrap();
            writer.push(Record::new(record).unwrap()).unwrap();
        }
        writer.end_block();
    }
    let bounds = writer.end_zone(tables, |block, _| {
        made.push(block.to_vec());
        Ok(())
    });
    Zone { blocks: rows.into_iter().zip(made).collect(), bounds: bounds.unwrap() }
}

#[test]
fn every_encoding_gives_back_the_same_bytes_and_the_true_bounds() {
    let mut random = Rng::with_seed(1);
    let mut seen = std::collections::BTreeSet::new();
    let mut writer = BlockWriter::default();
    let mut tables = Vec::new();
    for _ in 0..24 {
        let sizes = [1, 2, ROWS_MAX, random.usize(1..ROWS_MAX), random.usize(1..ROWS_MAX)];
        let Zone { blocks, bounds } = zone(&mut writer, &mut tables, &sizes, &mut random);
        let mut expected = vec![Bounds::EMPTY; bounds.len()];
        for (records, bytes) in &blocks {
            let block = Block::read(bytes, records.len(), &tables).unwrap();
            let mut read = Vec::new();
            block.records(0..block.rows, &mut read).unwrap();
            assert!(read == records.concat());
            for (column, expected) in expected.iter_mut().enumerate() {
                for cell in records.iter().map(|record| Record::new(record).unwrap().get(column).unwrap()) {
                    expected.cover(cell);
                    expected.count += u32::from(!matches!(cell, Cell::Null));
                }
                let stripe = block.stripe(column).unwrap();
                seen.insert(match stripe.values {
                    _ if stripe.kind == Kind::Record => "records",
                    Values::None => "none",
                    Values::Numbers(_) => "numbers",
                    Values::Decimals(..) => "decimals",
                    Values::Plain(_) => "plain",
                    Values::Dictionary(..) => "listed",
                    Values::Fsst(..) => "coded",
                });
            }
        }
        let spelled = |all: &[Bounds]| Vec::from_iter(all.iter().map(|it| (it.min, it.max, it.count)));
        assert_eq!(spelled(&bounds), spelled(&expected));
    }
    assert_eq!(Vec::from_iter(seen), ["coded", "decimals", "listed", "none", "numbers", "plain", "records"]);
}

#[test]
fn a_garbled_block_is_refused_or_read_and_never_panics() {
    let mut random = Rng::with_seed(2);
    let mut tables = Vec::new();
    let mut refused = 0;
    for _ in 0..4 {
        let made = zone(&mut BlockWriter::default(), &mut tables, &[6, ROWS_MAX, ROWS_MAX], &mut random);
        for place in 0..made.blocks[0].1.len() {
            let mut bytes = made.blocks[0].1.clone();
            bytes[place] = random.u8(..);
            for bytes in [&bytes[..], &bytes[..place]] {
                let read = Block::read(bytes, 6, &tables).and_then(|block| block.records(0..6, &mut Vec::new()));
                refused += usize::from(read.is_none());
            }
        }
    }
    assert!(refused > 1000, "{refused}");
}
