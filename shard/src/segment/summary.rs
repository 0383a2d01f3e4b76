//! What is known of one column of some zones without reading them.

use serde::{Deserialize, Serialize};

/// An estimate: it counts rows that are dead, and none that are still in memory.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Summary {
    /// The least and greatest rank. An integer is its own rank.
    pub ranks: Option<(i128, i128)>,
    pub nulls: u64,
}

impl Summary {
    pub fn and(self, other: Self) -> Self {
        let both = self.ranks.zip(other.ranks).map(|(a, b)| (a.0.min(b.0), a.1.max(b.1)));
        Self { ranks: both.or(self.ranks).or(other.ranks), nulls: self.nulls + other.nulls }
    }
}
