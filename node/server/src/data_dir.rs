//! The data directory: its layout, its lock, and what a crash leaves in it.

use std::collections::HashSet;
use std::fs::{self, File, TryLockError};
use std::io::ErrorKind::NotFound;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use windrow_catalog::{Placement, Saved};
use windrow_shard::consensus::{Change, LogWriter};
use windrow_shard::{Disk, ShardId};

/// The advice for a node that has lost data that it had acknowledged to its cluster.
pub const ADVICE: &str = "if the node is in a cluster whose other nodes are well, empty its data directory and start it \
    with --join; otherwise restore the directory from a copy";

/// A node's data directory, locked until this is dropped.
pub struct DataDir {
    root: PathBuf,
    disk: Arc<dyn Disk>,
    _lock: File,
}

impl DataDir {
    pub fn open(root: &Path, disk: Arc<dyn Disk>) -> Result<Self> {
        let advice = || format!("cannot use the data directory {root:?}; choose another with --data-dir");
        fs::create_dir_all(root).with_context(advice)?;
        let lock = File::options().create(true).append(true).open(root.join("lock")).with_context(advice)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "the data directory {root:?} is locked by another running node; stop that node, or choose another with --data-dir"
                )
            }
            Err(TryLockError::Error(error)) => return Err(error).with_context(advice),
        }
        let dir = Self { root: root.into(), disk, _lock: lock };
        // The catalog is made first. Without it, a start would take the log and shards for leftovers and delete them.
        let has_catalog = fs::metadata(dir.catalog()).is_ok_and(|catalog| catalog.len() > 0);
        if let Some(found) = [dir.log(), dir.shards(), dir.staging()].iter().find(|path| !has_catalog && path.exists())
        {
            bail!(
                "{found:?} exists but {:?} is missing or empty; {ADVICE}, or choose an empty one with --data-dir",
                dir.catalog()
            );
        }
        Ok(dir)
    }

    pub fn catalog(&self) -> PathBuf {
        self.root.join("meta.db")
    }

    pub fn log(&self) -> PathBuf {
        self.root.join("log")
    }

    pub fn shards(&self) -> PathBuf {
        self.root.join("shards")
    }

    /// For loads, spilled queries and cursors. Nothing in it outlives the process.
    pub fn staging(&self) -> PathBuf {
        self.root.join("staging")
    }

    /// Empties the staging directory, and creates the subdirectories durably.
    pub fn create_layout(&self) -> Result<()> {
        let steps = || {
            self.disk
                .remove_dir(&self.staging())
                .or_else(|error| if error.kind() == NotFound { Ok(()) } else { Err(error) })?;
            [self.log(), self.shards(), self.staging()].iter().try_for_each(|dir| self.disk.create_dir(dir))?;
            // Sync the parent, in case the directory is new. A parent that we may not read cannot have been made by us.
            File::open(self.root.join("..")).map_or(Ok(()), |parent| parent.sync_all())?;
            self.disk.sync_dir(&self.root)
        };
        steps().with_context(|| format!("cannot set up {:?}", self.root))
    }

    /// At a stop, deletes the files of requests that were cut short. A node that has been removed may not have
    /// heard of the last moves, so its replicas go too.
    pub fn clear(&self, is_removed: bool) {
        for dir in std::iter::once(self.staging()).chain(is_removed.then(|| self.shards())) {
            if let Err(error) = self.disk.remove_dir(&dir) {
                tracing::warn!("cannot remove {dir:?}: {error}");
            }
        }
    }

    /// Deletes the replicas that the catalog no longer gives this node, if a crash came before that was done.
    pub async fn remove_unwanted(&self, saved: &Saved, log: &LogWriter) -> Result<()> {
        let slot =
            |(id, placement): (&ShardId, &Placement)| Some(Placement::slot(*id, placement.member_on(saved.node)?));
        let live: HashSet<_> = saved.state.shards.iter().filter_map(slot).collect();
        for group in log.log().groups().into_iter().filter(|group| !live.contains(group)) {
            log.write(group, Change::Remove).await;
        }
        for name in self.disk.list(&self.shards())? {
            if name.parse().is_ok_and(|id| !live.contains(&id)) {
                let path = self.shards().join(name);
                self.disk.remove_dir(&path).with_context(|| format!("cannot remove {path:?}"))?;
            }
        }
        Ok(())
    }
}
