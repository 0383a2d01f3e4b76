//! One mishap at each of a disk's operations in turn, while a node does all that it ever does to its files.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use windrow_cluster_tests::trial::{Database, Failure, Rows};
use windrow_codec::frame::Request;
use windrow_protocols::grpc::operate;

use crate::disk::Mishap;
use crate::health;
use crate::world::{self, INLINE_BYTES, Machine, World};

const KEYS: [&str; 4] = ["1", "2", "3", "4"];

/// Goes to the first node, and gives up on a write that takes long.
pub async fn sql(world: &World, sql: String) -> Result<Rows, Failure> {
    let mut session = world.connect(0).await.ok_or_else(|| Failure::Refused("the node is down".into()))?;
    let answer = tokio::time::timeout(Duration::from_secs(2), session.call(Request::Query { sql })).await;
    answer.unwrap_or_else(|_| Err(Failure::Unknown("no answer came".into())))
}

/// The values that the table may hold. Each write gives all of its rows one value; `None` is no rows.
struct Possible(Vec<Option<String>>);

impl Possible {
    /// A long value travels as files.
    async fn write(&mut self, world: &World, value: String) {
        let rows: Vec<_> = KEYS.iter().map(|key| format!("({key}, '{value}')")).collect();
        let upsert =
            format!("INSERT INTO t VALUES {} ON CONFLICT (id) DO UPDATE SET value = excluded.value", rows.join(", "));
        match sql(world, upsert).await {
            Ok(_) => self.0 = vec![Some(value)],
            Err(Failure::Unknown(_)) => self.0.push(Some(value)),
            Err(Failure::Refused(_)) => {}
        }
    }

    async fn check(&self, world: &World) -> Result<()> {
        let mut found = BTreeMap::new();
        for key in KEYS {
            let rows = sql(world, format!("SELECT value FROM t WHERE id = {key}")).await?;
            found.insert(rows.first().map(|row| row[0].clone()), key);
        }
        ensure!(found.len() == 1 && found.keys().all(|value| self.0.contains(value)), "{found:?} for {:?}", self.0);
        Ok(())
    }
}

async fn compact(world: &World) {
    let compact = async |node: Arc<windrow_coordinator::Node>| {
        operate::compact(&node, &*node.catalog.tables().get_or_folded("t")?).await
    };
    drop(tokio::time::timeout(Duration::from_secs(2), world.machine(0).visit(compact)).await);
}

/// What a kill left unsynced is lost only after a restart has built on it.
async fn cut_power_after_restart(machine: Arc<Machine>) {
    for is_serving in [false, true] {
        while machine.node().is_some() != is_serving {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
    machine.end(Mishap::PowerCut);
}

/// With `is_transfer` the mishap befalls a node that joins. Says whether it came to pass.
async fn story(world: Arc<World>, is_transfer: bool, fuse: (u64, Mishap)) -> Result<bool> {
    let mut victim = world.add_machine();
    let mut possible = Possible(vec![None]);
    let long = |letter: &str| letter.repeat(INLINE_BYTES / 2);
    health::recovery(&world).await?;
    sql(&world, "CREATE TABLE t (id INT PRIMARY KEY, value TEXT) WITH (shards = 2)".into()).await?;
    if is_transfer {
        possible.write(&world, long("a")).await;
        victim = world.add_machine();
    }
    victim.disk.0.lock().fuse = Some(fuse);
    if fuse.1 == Mishap::Error {
        world.excuses.lock().extend(world::DAMAGE);
    } else if fuse.1 == Mishap::Kill {
        tokio::spawn(cut_power_after_restart(victim.clone()));
    }
    let mut created = None;
    if is_transfer {
        while victim.node().is_none()
            || !world
                .machine(0)
                .node()
                .is_some_and(|(_, node)| node.catalog.state().shards.values().all(|it| it.settled.len() == 2))
        {
            // A replica that a failed sync has stopped waits for a restart.
            if victim.disk.0.lock().fuse.is_none() {
                break;
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        possible.write(&world, long("b")).await;
    } else {
        possible.write(&world, long("a")).await;
        possible.write(&world, "b".into()).await;
        compact(&world).await;
        created = Some(sql(&world, "CREATE TABLE brief (id INT) WITH (shards = 1)".into()).await);
        possible.write(&world, long("c")).await;
    }
    let dropped = sql(&world, "DROP TABLE brief".into()).await;
    tokio::time::sleep(Duration::from_millis(100)).await;
    let has_blown = victim.disk.0.lock().fuse.take().is_none();

    victim.end(Mishap::PowerCut);
    health::end_faults(&world);
    health::recovery(&world).await?;
    possible.check(&world).await?;
    let exists = sql(&world, "SELECT * FROM brief".into()).await.is_ok();
    let is_right = match (created, dropped) {
        (_, Ok(_)) | (None | Some(Err(Failure::Refused(_))), _) => !exists,
        (Some(Ok(_)), Err(Failure::Refused(_))) => exists,
        _ => true,
    };
    ensure!(is_right, "a change to the catalog was lost, or made though it was refused");
    Ok(has_blown)
}

fn sweep(is_transfer: bool, mishap: Mishap) {
    let blows = |step: &u64| {
        let played = world::run(1, |world| story(world, is_transfer, (*step, mishap)));
        played.with_context(|| format!("after {mishap:?} at operation {step}")).unwrap()
    };
    let steps = (0..).take_while(blows).count();
    eprintln!("{mishap:?} at each of {steps} operations");
    assert!(steps > 50);
}

#[test]
fn the_power_is_cut_at_every_step_of_a_load_a_flush_a_compaction_and_a_catalog_change() {
    sweep(false, Mishap::PowerCut);
}

#[test]
fn the_node_is_killed_at_every_step_and_loses_power_later() {
    sweep(false, Mishap::Kill);
}

#[test]
fn every_step_fails() {
    sweep(false, Mishap::Error);
}

#[test]
fn the_power_is_cut_at_every_step_of_a_snapshot_transfer() {
    sweep(true, Mishap::PowerCut);
}
