//! Taking up the protocol version that has locks, once every node speaks it.
//!
//! That version adds records to the logs, which an earlier node could not apply. So the catalog holds the version of
//! the whole cluster, and from then on earlier nodes are refused.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::time::{sleep, timeout};
use windrow_catalog::{Command, State};
use windrow_codec::{Result, SqlState};
use windrow_rpc::Health;
use windrow_rpc::version::Version;
use windrow_shard::consensus::NodeId;

use super::Catalog;

/// How long a node must have been down for the others to go on without it. It has to be upgraded before it returns.
const AWAY_SECONDS_MIN: u64 = 10;
const INTERVAL: Duration = Duration::from_millis(100);
/// How long a statement waits for a cluster whose nodes all speak the version to take it up.
const RAISE_WAIT_MAX: Duration = Duration::from_secs(AWAY_SECONDS_MIN + 5);

impl Catalog {
    pub fn has_locks(&self) -> bool {
        self.has_locks.load(SeqCst)
    }

    /// A node that is up, and does not speak the version.
    fn older_node(&self) -> Option<NodeId> {
        let peers = &self.peers;
        let is_older = |node: &NodeId| match *node == peers.me() {
            true => peers.version < Version::LOCKS,
            false => peers.heartbeat(*node).is_some_and(|heartbeat| heartbeat.protocol < Version::LOCKS),
        };
        self.state().nodes.keys().copied().find(is_older)
    }

    /// Fails unless the cluster [has locks](Self::has_locks), or soon does. `what` needs them.
    pub async fn require_locks(&self, what: &str) -> Result<()> {
        if self.has_locks() {
            return Ok(());
        }
        if self.older_node().is_none() {
            let is_raised = |state: &Arc<State>| state.header.protocol >= Version::LOCKS;
            if Box::pin(timeout(RAISE_WAIT_MAX, self.watch().wait_for(is_raised))).await.is_ok() {
                return Ok(());
            }
        }
        let behind = self.older_node().map_or(String::new(), |node| format!("; node {node} does not"));
        let version = Version::LOCKS.0;
        Err(SqlState::NOT_NOW
            .error(format_args!("{what} needs every node to speak protocol version {version}{behind}")))
    }

    /// Has the cluster take up the version, if this node leads the catalog and every node is ready for that.
    pub async fn raise_protocol(&self) {
        let peers = &self.peers;
        let is_ready = |(node, health): (&NodeId, &Health)| {
            *node == peers.me()
                || peers.speaks(*node, Version::LOCKS)
                || matches!(health, Health::Down(AWAY_SECONDS_MIN..) | Health::Dead) && peers.heartbeat(*node).is_none()
        };
        if !self.has_locks() && self.leads() && peers.version >= Version::LOCKS && self.healths().iter().all(is_ready) {
            // If this fails, it is tried again.
            drop(self.propose(Command::RaiseProtocol(Version::LOCKS)).await);
        }
    }

    /// The background job. It has nothing left to do once the cluster has the version.
    pub fn await_upgrade(self: Arc<Self>) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            while !self.has_locks() && self.peers.version >= Version::LOCKS {
                self.raise_protocol().await;
                sleep(INTERVAL).await;
            }
            std::future::pending().await
        })
    }
}
