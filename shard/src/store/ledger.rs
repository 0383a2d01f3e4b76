//! What a shard remembers of transactions that have ended.

use std::collections::{BTreeMap, HashMap, VecDeque};

use super::command::{AdvanceHorizon, LoadReceipt};
use crate::{Timestamp, TxnId};

/// Load ids that a shard remembers; the oldest goes first.
const LOAD_IDS_MAX: usize = 10_000;

/// How a transaction ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Verdict {
    Committed(Timestamp),
    Aborted,
}

impl Verdict {
    pub fn time(self) -> Option<Timestamp> {
        match self {
            Self::Committed(time) => Some(time),
            Self::Aborted => None,
        }
    }
}

impl From<Option<Timestamp>> for Verdict {
    fn from(time: Option<Timestamp>) -> Self {
        time.map_or(Self::Aborted, Self::Committed)
    }
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Outcome {
    #[prost(uint64, tag = "1")]
    pub txn: u64,
    /// Absent for an abort.
    #[prost(uint64, optional, tag = "2")]
    pub time: Option<u64>,
    /// Shards that may not know the outcome yet. It is kept while there are any.
    #[prost(uint64, repeated, tag = "3")]
    pub uninformed: Vec<u64>,
}

impl Outcome {
    pub fn new(txn: TxnId, verdict: Verdict) -> Self {
        Self { txn: txn.0, time: verdict.time().map(|time| time.0), uninformed: Vec::new() }
    }

    pub fn txn(&self) -> TxnId {
        TxnId(self.txn)
    }

    pub fn verdict(&self) -> Verdict {
        self.time.map(Timestamp).into()
    }
}

#[derive(Default)]
pub struct Ledger {
    pub outcomes: BTreeMap<TxnId, Outcome>,
    pub loads: VecDeque<LoadReceipt>,
    rows_by_load: HashMap<Vec<u8>, u64>,
}

impl Ledger {
    pub fn verdict(&self, txn: TxnId) -> Option<Verdict> {
        self.outcomes.get(&txn).map(Outcome::verdict)
    }

    pub fn record(&mut self, outcome: Outcome) {
        self.outcomes.insert(outcome.txn(), outcome);
    }

    /// The row count that was reported for the load with this id.
    pub fn loaded_rows(&self, id: &[u8]) -> Option<u64> {
        self.rows_by_load.get(id).copied()
    }

    pub fn record_load(&mut self, load: LoadReceipt) {
        if self.loads.len() == LOAD_IDS_MAX
            && let Some(oldest) = self.loads.pop_front()
        {
            self.rows_by_load.remove(&oldest.id);
        }
        self.rows_by_load.insert(load.id.clone(), load.rows);
        self.loads.push_back(load);
    }

    pub fn advance_horizon(&mut self, advance: &AdvanceHorizon) {
        for txn in &advance.acknowledged {
            self.outcomes.entry(TxnId(*txn)).and_modify(|outcome| outcome.uninformed.clear());
        }
        self.outcomes
            .retain(|txn, outcome| txn.began_at() >= Timestamp(advance.horizon) || !outcome.uninformed.is_empty());
    }
}
