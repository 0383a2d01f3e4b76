//! Transactions whose coordinator has gone in mid-commit, and whose tables are dropped or not yet known.
//!
//! The steps of such a commit are taken by hand here, so that it stops just where a story wants it to.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::time::sleep;
use windrow_catalog::{Command, Edit};
use windrow_cluster::Table;
use windrow_cluster::call::{Prepare, Resolve};
use windrow_cluster_tests::trial::Database;
use windrow_codec::Value;
use windrow_codec::frame::Request;
use windrow_codec::row::RecordBuilder;
use windrow_coordinator::Node;
use windrow_protocols::grpc::operate;
use windrow_shard::consensus::{Durability, NodeId};
use windrow_shard::{Op, ShardId, Stager, TxnId, Verdict, Write};

use crate::disk::Mishap;
use crate::health;
use crate::sweep::sql;
use crate::world::{self, Machine, World};

const TABLES: [&str; 3] = ["a", "b", "c"];

async fn start(world: &World, nodes: usize, tables: &[&str]) -> Result<()> {
    (0..nodes).for_each(|_| drop(world.add_machine()));
    health::recovery(world).await?;
    for table in tables {
        sql(world, format!("CREATE TABLE {table} (id BIGINT PRIMARY KEY) WITH (shards = 1)")).await?;
    }
    health::recovery(world).await
}

/// Logs the insert of one row.
async fn prepare(node: &Node, table: &Table, txn: TxnId, participants: Vec<ShardId>) -> Result<()> {
    let mut builder = RecordBuilder::default();
    let mut record = Vec::new();
    builder.push(Value::Int(7).cell());
    builder.finish(&mut record)?;
    let mut stager = Stager::new(node.env.clone(), Op::Insert, [0].into(), 1);
    stager.push(0, &table.definition.address_of(&record)?.key, &record, 1);
    let changes = stager.finish().await?.remove(0).1;
    let write = Write {
        txn,
        isolated: true,
        epoch: 0,
        op: Op::Insert,
        changes,
        deletions: Default::default(),
        premises: None,
        guard: None,
    };
    Ok(table.shards[0].call(Prepare { write, participants, durability: Durability::Synced }).await?)
}

#[derive(Clone, Copy, Debug)]
enum Progress {
    Prepared,
    Decided,
    /// Table `b` has heard of the commit, and `c` has not.
    PartlyInformed,
}

/// Takes a transaction over the three tables so far, and drops `a`, which decides it.
async fn strand(node: Arc<Node>, progress: Progress, keeps_dropped_shards: bool) -> Result<()> {
    let catalog = &node.catalog;
    let known = node.catalog.tables();
    let tables = TABLES.iter().map(|name| known.get_or_folded(name)).collect::<Result<Vec<_>, _>>()?;
    let committing = node.transactions.begin_commit().await?;
    let txn = committing.txn();
    for table in &tables {
        prepare(&node, table, txn, tables.iter().map(|table| table.shards[0].id).collect()).await?;
    }
    let verdict = Verdict::Committed(catalog.timestamp().await?);
    if !matches!(progress, Progress::Prepared) {
        assert_eq!(tables[0].shards[0].decide(txn, verdict, None).await?, verdict);
    }
    if matches!(progress, Progress::PartlyInformed) {
        tables[1].shards[0].call(Resolve { txn, verdict, durability: Durability::Synced }).await?;
    }
    let version = catalog.state().header.schema_version;
    let last_id = catalog.state().header.last_id;
    let tables = vec![(tables[0].id, None)];
    let objects = Vec::new();
    let nodes = Vec::new();
    catalog
        .propose(Command::Define(Edit {
            version,
            last_id,
            tables,
            objects,
            nodes,
            keeps_dropped_shards,
            commits: None,
            time: None,
        }))
        .await?;
    // It is still at work when the power goes.
    std::mem::forget(committing);
    Ok(())
}

/// The rows that `b` and `c` have in the end.
fn rows_after(nodes: usize, progress: Progress, keeps_dropped_shards: bool) -> Vec<usize> {
    let story = async move |world: Arc<World>| {
        start(&world, nodes, &TABLES).await?;
        world.machine(0).visit(|node| strand(node, progress, keeps_dropped_shards)).await.context("it is down")??;
        sleep(Duration::from_secs(3)).await;
        world.machines().iter().for_each(|machine| machine.end(Mishap::PowerCut));
        health::recovery(&world).await?;
        let rows = async |table| sql(&world, format!("SELECT * FROM {table}")).await.map(|rows| rows.len());
        Ok(vec![rows("b").await?, rows("c").await?])
    };
    world::run(1, story).with_context(|| format!("{progress:?} on {nodes} nodes")).unwrap()
}

#[test]
fn a_dropped_table_passes_on_the_outcome_that_it_has_decided() {
    for nodes in [1, 3] {
        assert_eq!(rows_after(nodes, Progress::Prepared, true), [0, 0]);
        assert_eq!(rows_after(nodes, Progress::Decided, true), [1, 1]);
        assert_eq!(rows_after(nodes, Progress::PartlyInformed, true), [1, 1]);
    }
}

/// Release 0.1.0 deleted a dropped table's shards at once.
#[test]
fn without_its_decider_a_transaction_commits_just_if_a_survivor_has() {
    for nodes in [1, 3] {
        assert_eq!(rows_after(nodes, Progress::Decided, false), [0, 0]);
        assert_eq!(rows_after(nodes, Progress::PartlyInformed, false), [1, 1]);
    }
}

#[test]
fn a_commit_stays_owed_to_a_shard_that_the_catalog_has_yet_to_hear_of() {
    let commit = async |node: Arc<Node>| {
        let table = node.catalog.tables().get_or_folded("a")?;
        let decider = &table.shards[0];
        let unheard_of = ShardId(decider.id.0 + 1);
        let committing = node.transactions.begin_commit().await?;
        prepare(&node, &table, committing.txn(), vec![decider.id, unheard_of]).await?;
        decider.decide(committing.txn(), Verdict::Committed(node.catalog.timestamp().await?), None).await?;
        drop(committing);
        sleep(Duration::from_secs(10)).await;
        anyhow::Ok(decider.report_at(node.catalog.timestamp().await?).await?.unsettled)
    };
    let story = async move |world: Arc<World>| {
        start(&world, 1, &["a"]).await?;
        assert_eq!(world.machine(0).visit(commit).await.context("it is down")??, 1);
        sql(&world, "CREATE TABLE b (id INT) WITH (shards = 1)".into()).await?;
        health::recovery(&world).await
    };
    world::run(1, story).unwrap();
}

/// Leaves key 7 of table `b` reserved by a transaction whose decider, in table `lone`, is lost. Gives the lost node.
async fn lose_decider(world: &World) -> Result<NodeId> {
    let prepare_both = async |node: Arc<Node>| {
        let known = node.catalog.tables();
        let committing = node.transactions.begin_commit().await?;
        let tables = [known.get_or_folded("lone")?, known.get_or_folded("b")?];
        for table in &tables {
            prepare(&node, table, committing.txn(), tables.iter().map(|table| table.shards[0].id).collect()).await?;
        }
        anyhow::Ok((committing, tables[0].shards[0].locator.nodes()[0]))
    };

    start(world, 4, &["b"]).await?;
    sql(world, "CREATE TABLE lone (id BIGINT PRIMARY KEY) WITH (shards = 1, replicas = 1)".into()).await?;
    let (committing, lost) = world.machine(0).visit(prepare_both).await.context("it is down")??;
    let is_lost = |machine: &Arc<Machine>| machine.node().is_some_and(|(_, node)| node.catalog.peers.me() == lost);
    let victim = world.machines().into_iter().find(is_lost).context("no machine has it")?;
    victim.life.lock().is_gone = true;
    victim.end(Mishap::PowerCut);
    drop(committing);
    sleep(Duration::from_secs(5)).await;
    Ok(lost)
}

#[test]
fn an_undecided_transaction_does_not_fail_a_load_of_other_keys() {
    let story = async move |world: Arc<World>| {
        lose_decider(&world).await?;
        let mut session = world.connect(0).await.context("it is down")?;
        // So many rows travel as files.
        let rows = Vec::from_iter((100..500).map(|id| format!("({id})"))).join(", ");
        session.call(Request::Query { sql: format!("INSERT INTO b VALUES {rows}") }).await?;
        Ok(sql(&world, "SELECT id FROM b WHERE id = 499".into()).await?)
    };
    assert_eq!(world::run(1, story).unwrap(), [["499"]]);
}

#[test]
fn a_decider_that_is_lost_for_good_is_given_up_with_its_table_and_its_node() {
    let story = async move |world: Arc<World>| {
        let lost = lose_decider(&world).await?;

        let mut session = world.connect(0).await.context("it is down")?;
        session.call(Request::Query { sql: "DROP TABLE lone".into() }).await?;
        assert!(sql(&world, "SELECT * FROM b".into()).await.is_err());
        let decommission = async move |node: Arc<Node>| operate::decommission(&node.catalog, lost).await;
        world.machines()[0].visit(decommission).await.context("it is down")??;
        health::recovery(&world).await?;
        Ok(sql(&world, "SELECT * FROM b".into()).await?.len())
    };
    assert_eq!(world::run(1, story).unwrap(), 0);
}
