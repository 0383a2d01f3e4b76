//! What a replica shares with the handles on it.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;
use tokio::sync::{RwLock, Semaphore, watch};
use tokio::time::Instant;

use super::Leader;
use crate::consensus::{MemberId, Members, NodeId};
use crate::secondary::Indexes;
use crate::{Env, ShardError, ShardId};

/// Requests that a shard has taken and not yet answered.
pub const OPEN_REQUESTS_MAX: usize = 1024;

#[derive(Clone, Debug)]
pub struct ShardConfig {
    pub id: ShardId,
    /// This replica's id in the Raft group, and in the node's log.
    pub member: MemberId,
    pub slot: u64,
    /// The members that the group began with. Those of a later version than the replica knows replace its own.
    pub founders: Members,
    pub dir: PathBuf,
    /// The places in a record of the key's columns.
    pub key_columns: Arc<[usize]>,
}

#[derive(Clone)]
pub enum Status {
    Starting,
    Following(Option<NodeId>),
    Serving(Arc<Leader>),
    Down(ShardError),
}

/// What outlives a restart of the actor.
pub struct Shared {
    pub env: Arc<Env>,
    pub config: ShardConfig,
    pub status: watch::Sender<Status>,
    /// Held for reading by each job on a pool.
    pub jobs: Arc<RwLock<()>>,
    /// Whether the shard wants ticks.
    pub needs_tick: AtomicBool,
    /// A copy of another replica is on its way. Meanwhile this one takes no records, and keeps its log.
    pub repairing: AtomicBool,
    /// `None` until the node has said which secondary indexes there are.
    pub indexes: Mutex<Option<Indexes>>,
    pub wants_indexing: AtomicBool,
    /// When the actor has lately started.
    pub starts: Mutex<Vec<Instant>>,
    pub open_requests: Semaphore,
}

impl Shared {
    pub fn new(env: Arc<Env>, config: ShardConfig) -> Arc<Self> {
        Arc::new(Self {
            env,
            config,
            status: watch::Sender::new(Status::Starting),
            jobs: Arc::default(),
            needs_tick: false.into(),
            repairing: false.into(),
            indexes: Mutex::default(),
            wants_indexing: false.into(),
            starts: Mutex::default(),
            open_requests: Semaphore::new(OPEN_REQUESTS_MAX),
        })
    }

    /// Says whether the replica may be opened again: it is running, or is down for nothing but damage.
    pub fn revive(&self) -> bool {
        self.status.send_if_modified(|status| {
            let may = !matches!(status, Status::Down(error) if !error.is_damage());
            if may {
                *status = Status::Starting;
            }
            may
        })
    }

    /// A shard that is down stays down, until it is [revived](Self::revive).
    pub fn set_status(&self, new: Status) {
        self.status.send_if_modified(|status| {
            let down = matches!(status, Status::Down(_));
            if !down {
                *status = new;
            }
            !down
        });
    }
}
