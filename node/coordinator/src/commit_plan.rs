//! Which steps a commit needs. `commit.rs` takes them.

/// What the steps depend on.
#[derive(Clone, Copy)]
pub struct CommitFacts {
    /// The shards that the transaction has written to.
    pub shards: usize,
    /// It clears or fences a shard, or has reads to check at its commit timestamp.
    pub needs_prepare: bool,
    pub has_files: bool,
    pub has_load_id: bool,
    /// It conflicts with any write of its keys since its snapshot.
    pub is_isolated: bool,
    /// It is a lone statement, which runs again after a conflict.
    pub retries_conflicts: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CommitPlan {
    /// One record in one shard's log, or none if nothing was written.
    OnePhase,
    /// A prepare on each shard, and then the outcome on the first.
    TwoPhase {
        /// A commit that was acknowledged before this transaction began may still hold its keys on shards that have
        /// yet to hear of it. That is no conflict, so the transaction waits for it while it holds no keys of its own.
        awaits_earlier_writes: bool,
    },
}

impl CommitFacts {
    pub fn plan(self) -> CommitPlan {
        // Only a prepare can name files, and only an outcome can hold a load id.
        if self.shards == 0 || self.shards == 1 && !(self.needs_prepare || self.has_files || self.has_load_id) {
            return CommitPlan::OnePhase;
        }
        // For such a write, the rare false conflict costs less than a round trip each time.
        let is_cheap_to_repeat = self.retries_conflicts && !self.is_isolated && !self.has_files;
        CommitPlan::TwoPhase { awaits_earlier_writes: !is_cheap_to_repeat }
    }
}

#[cfg(test)]
mod tests {
    use super::CommitPlan::{OnePhase, TwoPhase};
    use super::*;

    const INSERT: CommitFacts = CommitFacts {
        shards: 1,
        needs_prepare: false,
        has_files: false,
        has_load_id: false,
        is_isolated: false,
        retries_conflicts: true,
    };

    #[test]
    fn a_few_rows_on_one_shard_take_one_phase() {
        assert_eq!(INSERT.plan(), OnePhase);
        assert_eq!(CommitFacts { is_isolated: true, retries_conflicts: false, ..INSERT }.plan(), OnePhase);
        assert_eq!(CommitFacts { shards: 0, ..INSERT }.plan(), OnePhase);
    }

    #[test]
    fn only_a_small_blind_write_that_is_retried_skips_the_wait() {
        let wide = CommitFacts { shards: 2, ..INSERT };
        assert_eq!(wide.plan(), TwoPhase { awaits_earlier_writes: false });
        let others = [
            CommitFacts { is_isolated: true, ..wide },
            CommitFacts { retries_conflicts: false, ..wide },
            CommitFacts { has_files: true, ..INSERT },
            CommitFacts { has_load_id: true, retries_conflicts: false, ..INSERT },
        ];
        assert_eq!(others.map(CommitFacts::plan), [TwoPhase { awaits_earlier_writes: true }; 4]);
    }
}
