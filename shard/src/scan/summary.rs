//! What the zones' indexes say of a scan's columns, for the planner.

use serde::{Deserialize, Serialize};

use super::{Morsel, Source};

/// An estimate: it counts rows that are dead, and none that are still in memory.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Summary {
    /// The least and greatest rank. An integer is its own rank.
    pub ranks: Option<(i128, i128)>,
    pub nulls: u64,
}

impl Summary {
    pub fn of(morsels: &[Morsel], slot: usize) -> Self {
        let zones = morsels.iter().filter_map(|morsel| match &morsel.source {
            Source::Zone { segment, zone, .. } | Source::Picked { segment, zone, .. } => {
                segment.zone_summary(*zone, slot)
            }
            _ => None,
        });
        zones.fold(Self::default(), Self::and)
    }

    pub fn and(self, other: Self) -> Self {
        let both = self.ranks.zip(other.ranks).map(|(a, b)| (a.0.min(b.0), a.1.max(b.1)));
        Self { ranks: both.or(self.ranks).or(other.ranks), nulls: self.nulls + other.nulls }
    }
}
