//! Finding damage to a replica's files, and replacing them with another replica's.
//!
//! A replica's votes and acknowledgements are in the node's log, not in these files. So it is repaired in
//! place, under the same member id, from any replica whose state reaches the start of this one's log.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::sync::oneshot;

use super::{Shard, Shared};
use crate::actor::Restore;
use crate::consensus::NodeId;
use crate::replica::Source;
use crate::store::Store;
use crate::{Result, ShardError};

/// Limits a scrub's read rate, so that it leaves the disk to other work.
const SCRUB_BYTES_PER_SECOND: f64 = 20e6;

struct Repairing<'a>(&'a Shared);

impl Drop for Repairing<'_> {
    fn drop(&mut self) {
        self.0.repairing.store(false, SeqCst);
    }
}

impl Shard {
    /// Whether damage has stopped the replica.
    pub fn is_wrecked(&self) -> bool {
        self.failure().is_some_and(|error| error.is_damage())
    }

    /// Any known damage to the replica's files, whether or not that has stopped it.
    pub async fn damage(&self) -> Option<ShardError> {
        self.visit(|replica| replica.damage()).await.unwrap_or_else(Some).filter(ShardError::is_damage)
    }

    /// Reads every file, slowly. A bad manifest is written again; a bad segment shows in [`Self::damage`].
    pub async fn scrub(&self) -> Result<()> {
        let env = self.shared.env.clone();
        let dir = self.shared.config.dir.clone();
        let pool = &self.shared.env.compactions[1];
        let has_state = self.visit(|replica| replica.group.position().index > 0).await?;
        let found = pool.run(move || Store::scrub_manifest(&env, &dir)).await;
        if has_state && !found.inspect_err(|error| tracing::warn!("{error}; writing it again")).unwrap_or(false) {
            self.checkpoint().await?;
        }
        // Hold the segments weakly, so that those compacted away during the scrub free their space.
        let segments: Vec<_> =
            self.visit(|replica| replica.segments()).await?.iter().map(std::sync::Arc::downgrade).collect();
        for segment in segments {
            let Some(segment) = segment.upgrade() else { continue };
            let disk = self.shared.env.disk.clone();
            let seconds = segment.file_bytes() as f64 / SCRUB_BYTES_PER_SECOND;
            match pool.run(move || segment.scrub(&*disk)).await {
                Ok(()) | Err(ShardError::Corrupt { .. }) => tokio::time::sleep(Duration::from_secs_f64(seconds)).await,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Replaces the replica's files with those on `node`. It keeps its own until all of them have arrived.
    pub async fn repair(&self, node: NodeId) -> Result<()> {
        self.shared.repairing.store(true, SeqCst);
        let repairing = Repairing(&self.shared);
        drop(self.visit(|replica| replica.stop_fetching()).await);
        let env = &self.shared.env;
        let dir = &self.shared.config.dir;
        let restore = async {
            if self.failure().is_some_and(|error| !error.is_damage()) {
                return Err(ShardError::stopped());
            }
            env.disk.create_dir(dir).map_err(ShardError::io("create", dir))?;
            let snapshot = Source::new(&self.shared, node).snapshot(Vec::new()).await?;
            let (reply, answer) = oneshot::channel();
            drop(self.actor.tell(Restore(snapshot, reply)).await);
            answer.await.unwrap_or_else(|_| Err(ShardError::stopped()))
        };
        let restored = restore.await;
        drop(repairing);
        drop(self.visit(|replica| replica.want_sweep()).await);
        restored?;
        self.damage().await.map_or(Ok(()), Err)
    }
}
