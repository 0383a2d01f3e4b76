//! When a transaction that no coordinator claims may be settled.
//!
//! A commit that has just begun is not in any heartbeat yet. So a transaction is first a suspect, and is settled only
//! if it is still unclaimed a round later.

use std::collections::HashSet;

use windrow_rpc::Claim;
use windrow_shard::{ShardId, TxnId};

/// A transaction, and the shard on which it is unfinished. For a change to the schema, the shard is the catalog's group.
pub type Unfinished = (ShardId, TxnId);

/// The unfinished transactions seen in this round of upkeep and the last, and those being settled.
#[derive(Default)]
pub struct Suspects {
    last_round: HashSet<Unfinished>,
    this_round: HashSet<Unfinished>,
    being_settled: HashSet<Unfinished>,
}

/// What is known of an unfinished transaction in one round.
pub struct Sighting {
    pub claim: Claim,
    /// Any claim would have been heard by now, even if the last round did not see the transaction.
    pub is_overdue: bool,
}

impl Suspects {
    pub fn begin_round(&mut self) {
        self.last_round = std::mem::take(&mut self.this_round);
    }

    /// Says whether to start settling the transaction. If so, call [`Self::attempt_ended`] afterwards.
    pub fn should_settle(&mut self, unfinished: Unfinished, sighting: Sighting) -> bool {
        self.this_round.insert(unfinished);
        let has_had_time = sighting.is_overdue || self.last_round.contains(&unfinished);
        let is_orphan = match sighting.claim {
            Claim::Held => false,
            Claim::Forfeited => true,
            Claim::Unheard => has_had_time,
        };
        is_orphan && self.being_settled.insert(unfinished)
    }

    pub fn attempt_ended(&mut self, unfinished: Unfinished) {
        self.being_settled.remove(&unfinished);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TXN: Unfinished = (ShardId(3), TxnId(100));
    const UNCLAIMED: Sighting = Sighting { claim: Claim::Unheard, is_overdue: false };

    fn round(suspects: &mut Suspects, sighting: Sighting) -> bool {
        suspects.begin_round();
        suspects.should_settle(TXN, sighting)
    }

    #[test]
    fn an_unclaimed_transaction_is_settled_in_its_second_round_by_one_attempt_at_a_time() {
        let mut suspects = Suspects::default();
        assert_eq!([(); 3].map(|()| round(&mut suspects, UNCLAIMED)), [false, true, false]);
        suspects.attempt_ended(TXN);
        assert!(round(&mut suspects, UNCLAIMED));
    }

    #[test]
    fn a_claim_protects_a_transaction_however_old() {
        let mut suspects = Suspects::default();
        for _ in 0..3 {
            assert!(!round(&mut suspects, Sighting { claim: Claim::Held, is_overdue: true }));
        }
        assert!(round(&mut suspects, UNCLAIMED));
    }

    #[test]
    fn a_stalled_nodes_transaction_is_settled_at_once() {
        assert!(round(&mut Suspects::default(), Sighting { claim: Claim::Forfeited, is_overdue: false }));
    }

    #[test]
    fn an_unclaimed_transaction_is_settled_at_first_sight_only_if_it_is_overdue() {
        let mut suspects = Suspects::default();
        assert!(!round(&mut suspects, UNCLAIMED));
        suspects.begin_round();
        assert!(!round(&mut suspects, UNCLAIMED), "a round without it ends the suspicion");
        assert!(round(&mut Suspects::default(), Sighting { claim: Claim::Unheard, is_overdue: true }));
    }
}
