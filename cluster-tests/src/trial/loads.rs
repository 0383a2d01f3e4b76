//! A load is whole or absent, and one that is sent again with its id is stored once.

use std::collections::BTreeMap;
use std::sync::Mutex;

use anyhow::{Result, ensure};
use async_trait::async_trait;
use windrow_codec::frame::{LoadMode, Request};
use windrow_codec::scbf::{CellsBuilder, Field, RowGroup, Writer};
use windrow_codec::{Type, Value};

use super::{Client, Failure, Outcome, Rows, Workload, locked};

const ROWS: u64 = 24;

#[derive(Debug)]
struct Batch {
    is_upsert: bool,
    outcome: Outcome,
    /// When it was first known to be stored.
    stored_by: Option<u64>,
}

pub struct Loads {
    bulk_bytes: usize,
    batches: Mutex<BTreeMap<u64, Batch>>,
}

/// Rows of (n, batch, pad), out of order.
fn encode(batch: u64, pad: &str) -> Result<Vec<Request>> {
    let types = [("n", Type::BigInt), ("batch", Type::BigInt), ("pad", Type::Text)];
    let (mut writer, mut chunks) = (Writer::new(&types.map(|(name, ty)| Field::new(name, ty)))?, Vec::new());
    for third in 0..3 {
        let mut columns = types.map(|(_, ty)| CellsBuilder::new(ty.into(), 0));
        for n in (third..ROWS).step_by(3) {
            let values = [Value::Int(n as i64), Value::Int(batch as i64), pad.into()];
            columns.iter_mut().zip(&values).try_for_each(|(column, value)| column.push(value))?;
        }
        writer.push(&RowGroup { rows: ROWS as usize / 3, columns: columns.map(CellsBuilder::finish).into() })?;
        if third == 2 {
            writer.finish();
        }
        chunks.extend(std::iter::from_fn(|| writer.chunk(16 << 20)).map(Request::Chunk));
    }
    Ok(chunks)
}

async fn send(client: &mut Client, requests: &[Request]) -> Result<Rows, Failure> {
    for request in requests {
        client.call(request.clone()).await.map_err(|failure| Failure::Refused(failure.to_string()))?;
    }
    client.call(Request::StreamCommit).await
}

impl Loads {
    pub fn new(bulk_bytes: usize) -> Self {
        Self { bulk_bytes, batches: Mutex::default() }
    }

    async fn load(&self, client: &mut Client) -> Result<()> {
        let (number, is_upsert) = (client.now() + 1, client.random.bool());
        let pad = "x".repeat(if client.random.bool() { self.bulk_bytes / ROWS as usize } else { 1 });
        let (mode, table) = if is_upsert { (LoadMode::Upsert, "versions") } else { (LoadMode::Insert, "loads") };
        let mut requests = encode(number, &pad)?;
        requests.insert(0, Request::LoadStart { mode, id: u128::from(number).to_le_bytes(), table: table.into() });
        locked(&self.batches).insert(number, Batch { is_upsert, outcome: Outcome::Unknown, stored_by: None });
        let mut outcome = Outcome::Refused;
        // It is sent again even after it was acknowledged, as by a client that did not get to hear that.
        for _ in 0..client.random.u8(1..=3) {
            match send(client, &requests).await {
                Ok(count) => {
                    ensure!(count == [[ROWS.to_string()]], "load {number} was answered with {count:?}");
                    outcome = Outcome::Acknowledged;
                    locked(&self.batches)
                        .entry(number)
                        .and_modify(|batch| _ = batch.stored_by.get_or_insert(client.now()));
                }
                Err(Failure::Unknown(_)) if outcome == Outcome::Refused => outcome = Outcome::Unknown,
                Err(_) => {}
            }
            client.wander();
        }
        locked(&self.batches).entry(number).and_modify(|batch| batch.outcome = outcome);
        Ok(())
    }

    async fn look(&self, client: &mut Client) -> Result<Result<()>, Failure> {
        let began = client.now();
        let both = "SELECT batch, n FROM loads UNION ALL SELECT batch, n FROM versions";
        let rows = client.sql(format!("SELECT batch, count(*), sum(n) FROM ({both}) AS b GROUP BY 1")).await?;
        Ok(self.judge(&rows, began, client.now()))
    }

    /// `loads` has no key, so that a second copy would show. Each upsert replaces all of `versions`.
    fn judge(&self, rows: &Rows, began: u64, ended: u64) -> Result<()> {
        let whole = [ROWS, (0..ROWS).sum()].map(|number| number.to_string());
        ensure!(rows.iter().all(|row| row[1..] == whole), "a load is not stored whole and once: {rows:?}");
        let seen = rows.iter().map(|row| row[0].parse()).collect::<Result<Vec<u64>, _>>()?;
        let mut batches = locked(&self.batches);
        let version = batches.iter().find(|(number, batch)| batch.is_upsert && seen.contains(number));
        let version_stored_by = version.map(|(_, batch)| batch.stored_by.unwrap_or(ended));
        for (number, batch) in batches.iter_mut() {
            if seen.contains(number) {
                batch.stored_by.get_or_insert(ended);
            } else if batch.stored_by.is_some_and(|time| time < began) {
                // A load's number is the time at which it began.
                let is_replaced = batch.is_upsert && version_stored_by.is_some_and(|time| time >= *number);
                ensure!(is_replaced, "load {number} was stored, and is missing: {batch:?}");
            }
            ensure!(
                batch.outcome != Outcome::Refused || batch.stored_by.is_none(),
                "load {number} was refused, yet stored"
            );
        }
        Ok(())
    }
}

#[async_trait]
impl Workload for Loads {
    fn name(&self) -> &'static str {
        "loads"
    }

    fn tables(&self) -> &'static [(&'static str, &'static str)] {
        &[("loads", "n BIGINT, batch BIGINT, pad TEXT"), ("versions", "n BIGINT PRIMARY KEY, batch BIGINT, pad TEXT")]
    }

    async fn step(&self, client: &mut Client) -> Result<u32> {
        if client.random.u8(..4) == 0 { self.look(client).await.unwrap_or(Ok(())) } else { self.load(client).await }
            .map(|()| 8)
    }

    async fn check(&self, client: &mut Client) -> Result<()> {
        self.look(client).await??;
        Ok(client.sql("DELETE FROM versions").await.map(drop)?)
    }
}
