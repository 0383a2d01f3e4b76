//! Copies of the catalog that fall behind, and then apply several changes at once.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use prost::Message;
use tokio::time::sleep;
use windrow_catalog::GROUP_ID;
use windrow_cluster_tests::trial::{Database, Pace, Trial};
use windrow_codec::frame::Request;
use windrow_shard::consensus::Envelope;

use crate::health;
use crate::sweep::sql;
use crate::world::{World, now};

/// How long a machine hears nothing of the catalog after a change to the schema begins. That is often the whole change.
const CHANGE_LAG_MILLISECONDS: Range<u64> = 200..700;
/// In a [`story`], the machine that lags is drawn anew for each turn.
const TURNS: usize = 6;
const TURN: Duration = Duration::from_secs(10);

/// Which machines lose the messages of the catalog's group. They get all others.
#[derive(Default)]
pub struct Lag {
    pub machines: BTreeSet<usize>,
    /// This machine begins to lag at each record that begins a change to the schema.
    pub at_changes: Option<usize>,
    changes_seen: BTreeSet<String>,
    change_lag_until: u64,
}

impl Lag {
    /// What machine `to` gets of a batch of Raft's messages.
    pub fn filter(&mut self, to: usize, batch: Bytes) -> Bytes {
        let mut lags = self.machines.contains(&to);
        if self.at_changes == Some(to) {
            if changer(&batch).is_some_and(|txn| self.changes_seen.insert(txn)) {
                self.change_lag_until = now() + fastrand::u64(CHANGE_LAG_MILLISECONDS);
            }
            lags |= now() < self.change_lag_until;
        }
        if lags { without_catalog(&batch) } else { batch }
    }
}

/// The id of a transaction that changes the schema in one of the batch's records, which are JSON.
fn changer(batch: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(batch);
    let values = text.split("\"txn\":").skip(1);
    values.map(|rest| rest.chars().take_while(char::is_ascii_digit).collect::<String>()).find(|txn| !txn.is_empty())
}

fn without_catalog(mut batch: &[u8]) -> Bytes {
    let mut kept = Vec::new();
    while !batch.is_empty() {
        let envelope = Envelope::decode_length_delimited(&mut batch).unwrap();
        if envelope.group != GROUP_ID.0 {
            envelope.encode_length_delimited(&mut kept).unwrap();
        }
    }
    kept.into()
}

/// Transactions beside changes to their tables, with no fault but a catalog that lags at each change. Other faults
/// let few changes through, and so seldom bring about the one moment at which a commit could be lost.
pub async fn story(world: Arc<World>) -> Result<String> {
    (0..3).for_each(|_| drop(world.add_machine()));
    health::recovery(&world).await?;
    let pace = Pace { pause: Duration::from_millis(100), bulk_bytes: 0 };
    let mut trial = Trial::start_changes(world.clone(), pace, world.seed).await?;
    for _ in 0..TURNS {
        world.network.lock().lag.at_changes = Some(fastrand::usize(1..3));
        sleep(TURN).await;
    }
    health::end_faults(&world);
    trial.stop().await?;
    health::recovery(&world).await?;
    let [acknowledged, refused, unknown] = trial.check().await?;
    Ok(format!("{acknowledged} acknowledged, {refused} refused, {unknown} unknown"))
}

/// Commits to `a` and `b` on a node that misses a rewrite of `b`, which began `delay` milliseconds earlier.
/// Returns whether the commit was acknowledged, and the rows of each table.
async fn commit_during_rewrite(world: Arc<World>, delay: u64) -> Result<(bool, [usize; 2])> {
    (0..3).for_each(|_| drop(world.add_machine()));
    health::recovery(&world).await?;
    for table in ["a", "b"] {
        sql(&world, format!("CREATE TABLE {table} (id INT NOT NULL) WITH (shards = 1)")).await?;
    }
    health::recovery(&world).await?;
    let mut session = world.connect(2).await.context("it is down")?;
    for statement in ["BEGIN", "INSERT INTO a VALUES (1)", "INSERT INTO b VALUES (1)"] {
        session.call(Request::Query { sql: statement.into() }).await?;
    }
    // After this, the rewrite passes the transaction's lock.
    sleep(Duration::from_secs(1)).await;

    world.network.lock().lag.at_changes = Some(2);
    let commit = async {
        sleep(Duration::from_millis(delay)).await;
        session.call(Request::Query { sql: "COMMIT".into() }).await
    };
    let (committed, altered) = tokio::join!(commit, sql(&world, "ALTER TABLE b ADD PRIMARY KEY (id)".into()));
    altered?;
    health::recovery(&world).await?;
    let rows = async |table| sql(&world, format!("SELECT * FROM {table}")).await.map(|rows| rows.len());
    Ok((committed.is_ok(), [rows("a").await?, rows("b").await?]))
}

#[test]
fn a_commit_is_whole_or_refused_at_any_moment_of_a_rewrite_that_its_node_misses() {
    let outcome = |delay| crate::world::run(1, move |world| commit_during_rewrite(world, delay)).unwrap();
    let outcomes = BTreeSet::from_iter((0..300).step_by(15).map(outcome));
    assert_eq!(outcomes, [(false, [0, 0]), (true, [1, 1])].into());
}
