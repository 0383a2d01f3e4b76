//! Selective queries on a million rows, with each kind of index and without.

use anyhow::{Result, ensure};
use windrow_cluster_tests::{NodeProcess, Session};

use crate::report::{Report, Samples};

const RUNS: u64 = 41;
const TABLE: &str = "CREATE TABLE events (id BIGINT PRIMARY KEY, customer INT, amount FLOAT8, note TEXT, doc JSONB)";
const FILL: &str = r#"INSERT INTO events SELECT i, i * 7919 % 100003, i * 104729 % 1000003 / 100.0,
    substr(md5(i::text), 1, 11) || ' ' || substr(md5(i::text), 12), ('{"n": ' || i || ', "shop": "s' || i * 31 % 99991 || '"}')::jsonb
    FROM (SELECT i::bigint FROM generate_series(1, 1000000) i) numbers"#;

type Query = fn(u64) -> String;

/// Each run asks for other rows.
const QUERIES: [(&str, Query); 7] = [
    ("equality", |n| format!("SELECT * FROM events WHERE customer = {}", n * 2003)),
    ("a range", |n| format!("SELECT * FROM events WHERE amount BETWEEN {0}.00 AND {0}.09", n * 211)),
    ("ORDER BY with LIMIT", |n| format!("SELECT * FROM events WHERE amount > {} ORDER BY amount LIMIT 10", n * 101)),
    ("an expression", |n| format!("SELECT * FROM events WHERE doc->>'shop' = 's{}'", n * 2003)),
    ("trigrams, LIKE", |n| format!("SELECT * FROM events WHERE note LIKE '%{:06x}%'", 0xA5C3E1 + n * 70_001)),
    ("trigrams, ILIKE", |n| format!("SELECT * FROM events WHERE note ILIKE '%{:06X}%'", 0xA5C3E1 + n * 70_001)),
    ("trigrams, `similarity()`", |n| {
        format!("SELECT * FROM events WHERE similarity(note, 'c4ca4238a0b 923820dcc509a6f7{n}') > 0.5")
    }),
];
const INDEXES: [&str; 4] = ["(customer)", "(amount)", "((doc->>'shop'))", "USING gin (note gin_trgm_ops)"];

/// Stops early once it has taken five seconds, or has as many `runs`.
async fn time(session: &mut Session, query: Query, runs: u64) -> Result<(Samples, Vec<Vec<String>>)> {
    let (mut samples, mut answers) = (Samples::default(), Vec::new());
    session.sql(query(0)).await?;
    for run in 1..=runs {
        answers.push_mut(samples.time(async { Ok(session.sql(query(run)).await?) }).await?).sort();
        if samples.0.iter().sum::<f64>() > 5.0 {
            break;
        }
    }
    Ok((samples, answers))
}

pub async fn run(report: &mut Report) -> Result<()> {
    let node = NodeProcess::start(&[])?;
    let (mut session, mut scans) = (Session::open(&node).await?, Vec::new());
    session.sql(TABLE).await?;
    session.sql(FILL).await?;
    node.run("admin", &["compact", "events"])?.success()?;
    for (_, query) in QUERIES {
        scans.push(time(&mut session, query, RUNS).await?);
    }
    for keys in INDEXES {
        let (before, mut built) = (node.bytes_on_disk(".idx")?, Samples::default());
        built.time(async { Ok(session.sql(format!("CREATE INDEX ON events {keys}")).await?) }).await?;
        eprintln!("The index {keys} took {}, and has {} bytes", built.show(" s"), node.bytes_on_disk(".idx")? - before);
    }
    for ((name, query), (scan, expected)) in QUERIES.into_iter().zip(scans) {
        let (indexed, answers) = time(&mut session, query, RUNS).await?;
        ensure!(answers.iter().zip(&expected).all(|(a, b)| a == b), "{name}: the index changed an answer");
        report.times(&format!("Index, {name}, against our scan"), &indexed, &scan, Some(10.0));
    }
    Ok(())
}
