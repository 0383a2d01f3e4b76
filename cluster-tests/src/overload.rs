//! Ways to ask more of a node than it has memory for. Each fails unless all answers are right or clear refusals.

use anyhow::{Result, bail, ensure};
use futures::future::{join_all, try_join_all};
use windrow_codec::frame::Request;
use windrow_proto::scbf::{CellsBuilder, Field, RowGroup};
use windrow_proto::{Client, Error, LoadMode, Type, Value};

use crate::{NodeProcess, Session};

const PAD_BYTES: usize = 184;
const ROW_BYTES: u64 = 16 + PAD_BYTES as u64;
const GROUP_ROWS: u64 = 5000;
const COLUMNS: &str = "(id BIGINT PRIMARY KEY, rank BIGINT, pad TEXT)";

/// `None` if it was refused for want of memory or of a turn.
fn unless_refused<T>(result: Result<T, Error>) -> Result<Option<T>> {
    match result {
        Err(error) if matches!(error.sqlstate(), Some("53200" | "57P03")) => Ok(None),
        other => Ok(Some(other?)),
    }
}

/// Rows whose rank and pad are in no order.
async fn load(address: &str, table: &str, ids: std::ops::Range<u64>) -> Result<u64, Error> {
    let (mut client, mut random) = (Client::connect(address).await?, fastrand::Rng::with_seed(ids.start));
    let types = [("id", Type::BigInt), ("rank", Type::BigInt), ("pad", Type::Text)];
    let mut load = client.load(table, &types.map(|(name, ty)| Field::new(name, ty)), LoadMode::Insert, None).await?;
    let text: String = std::iter::repeat_with(|| random.lowercase()).take(1 << 20).collect();
    for first in ids.clone().step_by(GROUP_ROWS as usize) {
        let (mut columns, some) =
            (types.map(|(_, ty)| CellsBuilder::new(ty.into(), 0)), first..ids.end.min(first + GROUP_ROWS));
        for id in some.clone() {
            let pad = &text[random.usize(..text.len() - PAD_BYTES)..][..PAD_BYTES];
            let values = [Value::Int(id as i64), Value::Int(random.i64(..)), pad.into()];
            columns.iter_mut().zip(&values).try_for_each(|(column, value)| column.push(value))?;
        }
        load.send(&RowGroup { rows: some.count(), columns: columns.map(CellsBuilder::finish).into() }).await?;
    }
    load.commit().await
}

/// Loads the table `huge` as one stream, and gives its rows.
pub async fn stream(node: &NodeProcess, bytes: u64) -> Result<u64> {
    Session::open(node).await?.sql(format!("CREATE TABLE huge {COLUMNS}")).await?;
    Ok(load(&node.frames, "huge", 0..bytes.div_ceil(ROW_BYTES)).await?)
}

/// Reads all of `huge`, sorted.
pub async fn sort(node: &NodeProcess, rows: u64) -> Result<()> {
    let mut client = Client::connect(&node.frames).await?;
    let mut result = client.stream("SELECT id, rank, pad FROM huge ORDER BY rank", &[]).await?;
    let (mut last, mut count, mut sum) = (i64::MIN, 0, 0);
    while let Some(group) = result.next().await? {
        for row in 0..group.rows {
            let (Value::Int(id), Value::Int(rank)) = (group.columns[0].value(row)?, group.columns[1].value(row)?)
            else {
                bail!("a value is no integer");
            };
            ensure!(last <= rank && group.columns[2].bytes(row).len() == PAD_BYTES, "row {count} is out of order");
            (last, count, sum) = (rank, count + 1, sum + id as u64);
        }
    }
    ensure!((count, sum) == (rows, rows * (rows - 1) / 2), "{count} rows came of {rows}, or not the same");
    Ok(())
}

/// Joins `huge` to itself on several connections at once, and gives how many were answered.
pub async fn joins(node: &NodeProcess, rows: u64, count: usize) -> Result<usize> {
    let sql = "SELECT count(*) FROM huge a JOIN huge b ON a.id = b.id AND a.pad = b.pad";
    let answers =
        try_join_all((0..count).map(async |_| unless_refused(Session::open(node).await?.sql(sql).await))).await?;
    ensure!(answers.iter().flatten().all(|answer| *answer == [rows.to_string()]), "{answers:?}");
    Ok(answers.iter().flatten().count())
}

/// Gives how many were stored.
pub async fn loads(node: &NodeProcess, count: u64, megabytes: u64) -> Result<u64> {
    let (mut session, rows) = (Session::open(node).await?, (megabytes << 20) / ROW_BYTES);
    session.sql(format!("CREATE TABLE crowded {COLUMNS}")).await?;
    let mut stored = 0;
    for answer in
        join_all((0..count).map(|number| load(&node.frames, "crowded", number * rows..(number + 1) * rows))).await
    {
        stored += unless_refused(answer)?.unwrap_or(0);
    }
    ensure!(session.sql("SELECT count(*) FROM crowded").await? == [stored.to_string()], "not {stored} rows");
    Ok(stored / rows)
}

/// Each writes in a transaction, and all commit once all have written.
pub async fn connections(node: &NodeProcess, count: usize) -> Result<()> {
    let mut present = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: both calls get a pointer to a live `rlimit`, and keep nothing.
    unsafe {
        libc::getrlimit(libc::RLIMIT_NOFILE, &mut present);
        present.rlim_cur = present.rlim_cur.max(count as u64 + 1024);
        libc::setrlimit(libc::RLIMIT_NOFILE, &present);
    }
    let mut sessions = try_join_all((0..count).map(|_| Session::open(node))).await?;
    sessions[0].sql("CREATE TABLE many (id INT PRIMARY KEY)").await?;
    try_join_all(sessions.iter_mut().zip(0..).map(|(it, id)| it.sql(format!("BEGIN; INSERT INTO many VALUES ({id})"))))
        .await?;
    try_join_all(sessions.iter_mut().map(|session| session.sql("COMMIT"))).await?;
    let counts = try_join_all(sessions.iter_mut().map(|session| session.sql("SELECT count(*) FROM many"))).await?;
    ensure!(counts.iter().all(|found| *found == [count.to_string()]), "not {count} rows");
    Ok(())
}

/// Each asks for 30 MB, in one frame or in many, and reads none of it. Then another client must get the same.
pub async fn deaf_clients(node: &NodeProcess, count: usize) -> Result<()> {
    let (mut session, mut deaf) = (Session::open(node).await?, Vec::new());
    session.sql("CREATE TABLE wide AS SELECT i, repeat('x', 30000) AS pad FROM generate_series(1, 1000) AS i").await?;
    let sql = || "SELECT * FROM wide".to_owned();
    for number in 0..count {
        let columnar = Request::QueryColumnar { flags: 0, group_rows: 0, sql: sql(), parameters: Vec::new() };
        let connection = &mut deaf.push_mut(Session::open(node).await?).0;
        connection.send(&if number % 4 == 0 { columnar } else { Request::Query { sql: sql() } })?;
        connection.flush().await?;
        tokio::time::sleep(std::time::Duration::from_millis(3000 / count as u64)).await;
    }
    // While they all compete it may be refused, but not for long.
    for _ in 0..60 {
        if let Some(rows) = unless_refused(session.sql(sql()).await)? {
            ensure!(rows.len() == 1000, "{} rows came", rows.len());
            return Ok(());
        }
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    }
    bail!("clients that do not read keep one that does from its answer")
}
