//! What it takes to make and open a node's segment files.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{SegmentCommons, SegmentId};
use crate::{Disk, Space, Tuning};

pub struct SegmentFiles {
    pub(super) space: Arc<Space>,
    pub(super) tuning: Tuning,
    pub commons: Arc<SegmentCommons>,
    random: Mutex<fastrand::Rng>,
}

impl SegmentFiles {
    /// `seed` names new files, so it must differ from one start to the next.
    pub fn new(space: Arc<Space>, tuning: Tuning, seed: u64) -> Self {
        let commons = SegmentCommons::new(&tuning).into();
        Self { space, tuning, commons, random: fastrand::Rng::with_seed(seed).into() }
    }

    pub(super) fn disk(&self) -> &dyn Disk {
        &*self.space.disk
    }

    pub fn new_id(&self) -> SegmentId {
        SegmentId(self.random.lock().u128(..))
    }
}
