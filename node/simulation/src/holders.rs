//! Transactions that hold locks while the leaders that granted them are replaced, and while nodes are cut off.
//!
//! The usual faults seldom fall between a lock and its commit with another transaction waiting. Here most do.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use fastrand::u64 as up_to;
use futures::future::join_all;
use tokio::time::sleep;
use windrow_cluster_tests::trial::{Pace, Trial};
use windrow_coordinator::Node;

use crate::disk::Mishap;
use crate::faults::{LANES, cut_for};
use crate::health;
use crate::world::{INLINE_BYTES, World};

const ROUNDS: usize = 12;

/// Has a node give up every shard that it leads, whatever locks that loses.
async fn give_up_the_lead(node: Arc<Node>) {
    let mut others = Vec::from_iter(node.catalog.state().nodes.keys().copied());
    fastrand::shuffle(&mut others);
    join_all(node.catalog.replicas().iter().map(|shard| shard.hand_over(others.clone()))).await;
}

pub async fn story(world: Arc<World>) -> Result<String> {
    let nodes = [3, 3, 5][world.seed as usize % 3];
    (0..nodes).for_each(|_| drop(world.add_machine()));
    health::recovery(&world).await?;
    let pace = Pace { pause: Duration::from_millis(200), bulk_bytes: 4 * INLINE_BYTES };
    let mut trial = Trial::start_locks(world.clone(), pace, world.seed).await?;
    for _ in 0..ROUNDS {
        sleep(Duration::from_millis(up_to(500..2000))).await;
        let victim = world.machine(fastrand::usize(..nodes));
        match fastrand::u8(..4) {
            0 => victim.end(Mishap::Kill),
            1 => {
                let others = (0..nodes).filter(|other| *other != victim.index);
                let pairs = others.flat_map(|other| [(victim.index, other), (other, victim.index)]);
                let ways = pairs.flat_map(|(from, to)| LANES.map(|lane| (from, to, lane)));
                cut_for(&world, ways.collect(), up_to(500..4000)).await;
            }
            _ => drop(tokio::spawn(async move { victim.visit(give_up_the_lead).await })),
        }
    }
    health::end_faults(&world);
    trial.stop().await?;
    health::recovery(&world).await?;
    let [acknowledged, refused, unknown] = trial.check().await?;
    Ok(format!("{nodes} nodes, {acknowledged} acknowledged, {refused} refused, {unknown} unknown"))
}
