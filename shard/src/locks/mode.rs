//! The modes of locks, which are PostgreSQL's.

use serde::{Deserialize, Serialize};

/// The first four are for rows, and their numbers are part of the stored format. The others are for tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, prost::Enumeration, Serialize, Deserialize)]
pub enum LockMode {
    ForKeyShare = 0,
    ForShare = 1,
    /// What an update takes.
    ForNoKeyUpdate = 2,
    /// What a deletion takes.
    ForUpdate = 3,
    AccessShare = 4,
    RowShare = 5,
    RowExclusive = 6,
    ShareUpdateExclusive = 7,
    Share = 8,
    ShareRowExclusive = 9,
    Exclusive = 10,
    AccessExclusive = 11,
}

impl LockMode {
    pub const OF_ROWS: [Self; 4] = [Self::ForKeyShare, Self::ForShare, Self::ForNoKeyUpdate, Self::ForUpdate];

    /// Whether two owners cannot hold these modes at once. Both must be for rows, or both for tables.
    pub fn conflicts_with(self, other: Self) -> bool {
        let stronger = self.max(other);
        match self.min(other) {
            Self::ForKeyShare => stronger == Self::ForUpdate,
            Self::AccessShare => stronger == Self::AccessExclusive,
            Self::RowShare => stronger >= Self::Exclusive,
            Self::RowExclusive => stronger >= Self::Share,
            shared @ (Self::ForShare | Self::Share) => stronger != shared,
            _ => true,
        }
    }

    /// Whether ordinary reads and writes take this mode of a table. No two such modes conflict.
    pub fn is_weak(self) -> bool {
        matches!(self, Self::AccessShare | Self::RowShare | Self::RowExclusive)
    }
}

#[cfg(test)]
mod tests {
    use super::LockMode;

    fn chart(modes: std::ops::Range<i32>) -> Vec<String> {
        let modes = Vec::from_iter(modes.map(|number| LockMode::try_from(number).unwrap()));
        let line =
            |own: &LockMode| modes.iter().map(|mode| if own.conflicts_with(*mode) { 'X' } else { '.' }).collect();
        modes.iter().map(line).collect()
    }

    #[test]
    fn the_modes_conflict_as_in_postgresql() {
        assert_eq!(chart(0..4), ["...X", "..XX", ".XXX", "XXXX"]);
        assert_eq!(
            chart(4..12),
            [".......X", "......XX", "....XXXX", "...XXXXX", "..XX.XXX", "..XXXXXX", ".XXXXXXX", "XXXXXXXX"]
        );
    }
}
