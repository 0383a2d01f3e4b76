//! Counting replicas and leaders, so that they can be spread evenly.

use std::collections::HashMap;

use windrow_shard::ObjectId;
use windrow_shard::consensus::NodeId;

use crate::State;

/// Counts of the replicas, or of the leaders, on each node: by table and, under `None`, in total.
#[derive(Default)]
pub struct Tally(HashMap<(Option<ObjectId>, NodeId), isize>);

impl Tally {
    pub fn of_replicas(state: &State) -> Self {
        Self::of(state, usize::MAX)
    }

    pub fn of_leaders(state: &State) -> Self {
        Self::of(state, 1)
    }

    fn of(state: &State, counted: usize) -> Self {
        let mut tally = Self::default();
        for placement in state.table_shards().map(|(_, placement)| placement) {
            placement.nodes().into_iter().take(counted).for_each(|node| tally.add(placement.table, node, 1));
        }
        tally
    }

    pub fn add(&mut self, table: ObjectId, node: NodeId, count: isize) {
        [Some(table), None].into_iter().for_each(|of| *self.0.entry((of, node)).or_default() += count);
    }

    /// The node's count for `table`, then its count for all tables.
    pub fn load(&self, table: ObjectId, node: NodeId) -> [isize; 2] {
        [Some(table), None].map(|of| self.0.get(&(of, node)).copied().unwrap_or(0))
    }

    /// Picks the move from a node in `from` to one in `to` that evens the counts out most, if any does, and counts it.
    pub fn even_out(&mut self, table: ObjectId, from: &[NodeId], to: &[NodeId]) -> Option<(NodeId, NodeId)> {
        let from = *from.iter().max_by_key(|node| self.load(table, **node))?;
        let to = *to.iter().min_by_key(|node| self.load(table, **node))?;
        let more = self.load(table, from);
        let less = self.load(table, to);
        ([more[0] - less[0], more[1] - less[1]] >= [1, 2]).then(|| {
            self.add(table, from, -1);
            self.add(table, to, 1);
            (from, to)
        })
    }
}
