//! Getting rows out: to JavaScript objects, and as each version of SCBF.

use std::process::Command;

use anyhow::{Context, Result};
use windrow_cluster_tests::tpch::LINEITEM;
use windrow_cluster_tests::{Finished, NodeProcess, Session};
use windrow_codec::frame::{Reply, Request};

use crate::files::Files;
use crate::report::{Report, Samples};
use crate::system::start_postgres;

/// Runs one of the programs in `bench`, which prints lists of seconds by name.
fn timings(program: &str, script: &str, arguments: &[&str]) -> Result<impl Fn(&str) -> Samples + use<>> {
    let script = format!("{}/bench/{script}", env!("CARGO_MANIFEST_DIR"));
    let printed = Finished::of(Command::new(program).arg(&script).args(arguments)).and_then(Finished::success);
    let all: serde_json::Value = serde_json::from_str(&printed.context(script)?)?;
    Ok(move |name: &str| Samples(all[name].as_array().into_iter().flatten().filter_map(|it| it.as_f64()).collect()))
}

async fn stream_bytes(session: &mut Session, flags: u8) -> Result<u64> {
    let (sql, mut bytes) = ("SELECT * FROM lineitem".into(), 0);
    session.0.send(&Request::QueryColumnar { flags, group_rows: 0, sql, parameters: Vec::new() })?;
    while let Reply::Chunk(chunk) = session.0.receive().await? {
        bytes += chunk.len() as u64;
    }
    Ok(bytes)
}

pub async fn run(files: &Files, report: &mut Report) -> Result<()> {
    let (node, postgres) = (NodeProcess::start(&[])?, start_postgres()?);
    let mut session = Session::open(&node).await?;
    session.sql(LINEITEM).await?;
    node.run("import", &["lineitem", &files.tpch("lineitem")?])?.success()?;
    let first = stream_bytes(&mut session, 0).await?;
    for (how, flags) in [("", 1), (" with LZ4", 3), (" with zstd", 5)] {
        let name = format!("`lineitem` as SCBF 2{how}, against version 1");
        report.size(&name, stream_bytes(&mut session, flags).await?, Some(first), first / 3);
    }
    let js = timings("node", "results.mjs", &[&node.frames, &postgres.address()])?;
    report.times("100,000 rows to objects in Node, against node-pg", &js("ours_query"), &js("pg_query"), Some(5.0));
    report.times("`toArray()` of them, against `JSON.parse`", &js("to_array"), &js("json_parse"), Some(3.0));
    report.times("A sum of one column, against `JSON.parse` and a sum", &js("sum"), &js("json_sum"), Some(50.0));
    Ok(())
}
