//! What a native row costs: on disk, and to read in part.

use std::hint::black_box;
use std::time::Instant;

use anyhow::Result;
use windrow_cluster_tests::{NodeProcess, Session, tagged};
use windrow_codec::frame::Request;
use windrow_codec::row::{Record, RecordBuilder};
use windrow_codec::{Type, Value};

use crate::report::{Report, Samples};

const ROWS: i64 = 10_000;

pub async fn run(report: &mut Report) -> Result<()> {
    let (node, mut random) = (NodeProcess::start(&[])?, fastrand::Rng::with_seed(1));
    let mut session = Session::open(&node).await?;
    session
        .sql("CREATE TABLE users (id BIGINT PRIMARY KEY, name TEXT, email TEXT, score FLOAT8, active BOOLEAN)")
        .await?;
    let user = |id: i64| {
        [
            id.into(),
            format!("User{id:05}").into(),
            format!("user{id}@example.com").into(),
            random.f64().into(),
            random.bool().into(),
        ]
    };
    let columns = ["id", "name", "email", "score", "active"].map(String::from).into();
    session
        .call(Request::Bulk { table: "users".into(), columns, rows: tagged((0..ROWS).map(user)), replace: false })
        .await?;
    node.run("admin", &["compact", "users"])?.success()?;
    report.size("Segments of 10,000 small rows", node.bytes_on_disk(".seg")?, None, 250_000);
    decode(report)
}

/// Rows of four integers, doubles, dates and texts each, read into the same typed values both ways.
fn decode(report: &mut Report) -> Result<()> {
    let types = black_box([[Type::BigInt, Type::Double, Type::Date, Type::Text]; 4].concat());
    let (mut random, mut builder, mut bytes) = (fastrand::Rng::with_seed(1), RecordBuilder::default(), Vec::new());
    for _ in 0..ROWS {
        for _ in 0..4 {
            let text = "x".repeat(random.usize(1..30));
            let values =
                [random.i64(0..1 << 20).into(), random.f64().into(), Value::Date(random.i32(0..20_000)), text.into()];
            values.iter().for_each(|value| builder.push(value.cell()));
        }
        builder.finish(&mut bytes)?;
    }
    let (mut two, mut all) = (Samples::default(), Samples::default());
    let nanoseconds_a_row = |started: Instant| started.elapsed().as_secs_f64() * 1e9 / ROWS as f64;
    for _ in 0..51 {
        let (started, chosen) = (Instant::now(), black_box([4, 11]));
        for record in Record::all(&bytes) {
            let record = record?;
            for column in chosen {
                black_box(Value::from_cell(record.get(column)?, types[column])?);
            }
        }
        two.0.push(nanoseconds_a_row(started));
        let started = Instant::now();
        for record in Record::all(&bytes) {
            let mut cells = record?.cells();
            for ty in &types {
                black_box(Value::from_cell(cells.read()?, *ty)?);
            }
        }
        all.0.push(nanoseconds_a_row(started));
    }
    report.own_ratio("Two columns of 16, against all", &two, &all, 2.0);
    Ok(())
}
