//! Which nodes should hold each shard, and which should lead it. Plain calls on the catalog's state.
//!
//! Each table is spread evenly by itself, since a scan waits for its busiest node; within that, the
//! nodes' totals are evened out. Repairs come first, and nothing is evened out while a node is away.

use std::cmp::Reverse;

use windrow_catalog::{GROUP_ID, Move, Placement, State, Tally};
use windrow_rpc::{Health, Healths};
use windrow_shard::ShardId;
use windrow_shard::consensus::{NodeId, node_of};

/// The most shards in the whole cluster that move at a time for balance, and likewise the most under repair.
const MOVES_MAX: usize = 4;
/// Seconds after which a move to a node that has gone down is called off.
const JOINER_DOWN_SECONDS_MAX: u64 = 10;

struct Planner<'a> {
    state: &'a State,
    healths: &'a Healths,
    replicas: Tally,
}

pub fn has_majority(nodes: impl IntoIterator<Item = NodeId>, healths: &Healths) -> bool {
    let is_up = |node| matches!(healths.get(&node), Some(Health::Up | Health::Stopping));
    nodes.into_iter().map(|node| if is_up(node) { 1 } else { -1 }).sum::<i32>() > 0
}

impl Planner<'_> {
    fn health(&self, node: NodeId) -> Health {
        self.healths.get(&node).copied().unwrap_or(Health::Down(0))
    }

    fn is_draining(&self, node: NodeId) -> bool {
        self.state.nodes.get(&node).is_none_or(|record| record.draining)
    }

    /// Nodes that could take a replica and are not among `nodes`.
    fn spare(&self, nodes: &[NodeId]) -> Vec<NodeId> {
        let is_fit = |node: &NodeId| self.health(*node) == Health::Up && !self.is_draining(*node);
        self.state.nodes.keys().copied().filter(|node| is_fit(node) && !nodes.contains(node)).collect()
    }

    /// New nodes for the shard, if it has too few replicas, too many, or some on nodes that are dead or draining.
    fn repair(&mut self, placement: &Placement) -> Option<Vec<NodeId>> {
        let table = placement.table;
        let before = placement.nodes();
        let wanted = self.state.wanted_replicas(placement);
        let (going, mut nodes): (Vec<_>, Vec<_>) = before.iter().copied().partition(|node| self.is_going(*node));
        let mut spare = if nodes.len() < wanted { self.spare(&before) } else { Vec::new() };
        spare.sort_by_key(|node| Reverse((self.replicas.load(table, *node), *node)));
        nodes.extend(spare.into_iter().rev().take(wanted.saturating_sub(nodes.len())));
        // A dead node with no replacement keeps its replica, in case it comes back.
        nodes.extend(going.into_iter().filter(|node| !self.is_draining(*node)));
        if nodes.len() > wanted {
            nodes.sort_by_key(|node| self.health(*node) != Health::Up);
            nodes.truncate(wanted);
        }
        let is_change = nodes.len() != before.len() || nodes.iter().any(|node| !before.contains(node));
        (is_change && has_majority(nodes.iter().copied(), self.healths)).then(|| {
            before.iter().for_each(|node| self.replicas.add(table, *node, -1));
            nodes.iter().for_each(|node| self.replicas.add(table, *node, 1));
            nodes
        })
    }

    fn is_going(&self, node: NodeId) -> bool {
        self.health(node) == Health::Dead || self.is_draining(node)
    }

    fn is_being_repaired(&self, placement: &Placement) -> bool {
        placement.settled.len() != placement.voters.len()
            || placement.settled.iter().any(|voter| self.is_going(node_of(*voter)))
    }

    /// Whether a move is adding a replica on a node that is dead, draining or has been down too long.
    fn is_stranded(&self, placement: &Placement) -> bool {
        let mut joiners =
            placement.voters.iter().filter(|voter| !placement.settled.contains(voter)).copied().map(node_of);
        joiners.any(|node| self.is_going(node) || matches!(self.health(node), Health::Down(JOINER_DOWN_SECONDS_MAX..)))
    }
}

/// The moves to begin now. In order of priority: calling off stuck moves, repairs, evening out replicas, then leaders.
pub fn plan(state: &State, healths: &Healths) -> Vec<Move> {
    let mut planner = Planner { state, healths, replicas: Tally::of_replicas(state) };
    let to = |shard: ShardId, placement: &Placement, nodes| Move {
        shard,
        version: placement.version,
        nodes,
        pinned: placement.pinned,
    };
    let settled_nodes = |placement: &Placement| placement.settled.iter().copied().map(node_of).collect::<Vec<_>>();
    // A group without a majority can change nothing, and must not keep the others waiting.
    let working = state.live_shards().filter(|(_, placement)| has_majority(settled_nodes(placement), healths));
    let (moving, still): (Vec<_>, Vec<_>) =
        working.map(|(id, placement)| (*id, placement)).partition(|(_, p)| p.moving);

    let stranded = moving.iter().filter(|(_, placement)| planner.is_stranded(placement));
    let mut moves: Vec<_> = stranded.map(|(id, placement)| to(*id, placement, settled_nodes(placement))).collect();
    let repairs = MOVES_MAX.saturating_sub(moving.iter().filter(|(_, p)| planner.is_being_repaired(p)).count());
    moves.extend(still.iter().filter_map(|(id, p)| Some(to(*id, p, planner.repair(p)?))).take(repairs));
    let room = MOVES_MAX.saturating_sub(moving.len());
    let is_calm = healths.values().all(|health| matches!(health, Health::Up | Health::Dead));
    if !moves.is_empty() || !is_calm || room == 0 {
        return moves;
    }

    let free = || still.iter().filter(|(id, placement)| *id != GROUP_ID && !placement.pinned);
    let spread = |(id, placement): &(ShardId, &Placement)| {
        let nodes = placement.nodes();
        let spare = planner.spare(&placement.nodes());
        let (from, onto) = planner.replicas.even_out(placement.table, &nodes, &spare)?;
        Some(to(*id, placement, nodes.into_iter().map(|node| if node == from { onto } else { node }).collect()))
    };
    moves.extend(free().filter_map(spread).take(room));
    if !moves.is_empty() || !moving.is_empty() {
        return moves;
    }

    let mut leaders = Tally::of_leaders(state);
    let lead = |(id, placement): &(ShardId, &Placement)| {
        let mut nodes = placement.nodes();
        let others: Vec<_> = nodes[1..].iter().copied().filter(|node| planner.health(*node) == Health::Up).collect();
        let (_, successor) = leaders.even_out(placement.table, &nodes[..1], &others)?;
        nodes.sort_by_key(|node| *node != successor);
        Some(to(*id, placement, nodes))
    };
    free().filter_map(lead).collect()
}

#[cfg(test)]
mod tests {
    use windrow_codec::Type;

    use super::*;
    use windrow_catalog::{Column, Command, Definition, Edit};
    use windrow_rpc::Addresses;

    fn addresses() -> Addresses {
        Addresses { grpc: String::new(), frames: String::new() }
    }

    /// A cluster whose first node made `tables`, each as (shards, replicas), and which then grew to `nodes` nodes.
    fn grown(tables: &[(usize, usize)], nodes: u64) -> (State, Healths) {
        let mut state = State::found("cluster".into(), "1".into(), addresses());
        for (number, (shards, replicas)) in tables.iter().enumerate() {
            let mut definition =
                Definition::new(format!("t{number}"), vec![Column::new("a".into(), Type::Int)], &[]).unwrap();
            definition.set_shards(*shards);
            definition.replicas = *replicas;
            let version = state.header.schema_version;
            let last_id = state.header.last_id + 1;
            let tables = vec![(windrow_catalog::ObjectId(last_id), Some(definition))];
            let objects = Vec::new();
            let edit = Edit {
                version,
                last_id,
                tables,
                objects,
                nodes: vec![NodeId(1)],
                keeps_dropped_shards: true,
                commits: None,
                time: None,
            };
            state.execute(Command::Define(edit)).unwrap();
        }
        (2..=nodes).for_each(|node| {
            state.execute(Command::AddNode { token: node.to_string(), addresses: addresses() }).unwrap()
        });
        (state, (1..=nodes).map(|node| (NodeId(node), Health::Up)).collect())
    }

    fn settle(state: &mut State, healths: &Healths) {
        for _ in 0..1000 {
            let moving: Vec<_> =
                state.shards.iter().filter(|(_, p)| p.moving).map(|(id, p)| (*id, p.version)).collect();
            assert!(moving.len() <= MOVES_MAX);
            moving.into_iter().for_each(|(shard, version)| state.execute(Command::Placed { shard, version }).unwrap());
            let moves = plan(state, healths);
            if moves.is_empty() {
                return;
            }
            state.execute(Command::Place(moves)).unwrap();
        }
        panic!("it never settles");
    }

    fn totals(tally: Tally, nodes: u64) -> Vec<isize> {
        (1..=nodes).map(|node| tally.load(windrow_catalog::ObjectId(0), NodeId(node))[1]).collect()
    }

    #[test]
    fn replicas_and_leaders_spread_evenly_as_nodes_join() {
        let (mut state, healths) = grown(&[(10, 3), (4, 1), (1, 1)], 5);
        settle(&mut state, &healths);
        assert_eq!(totals(Tally::of_replicas(&state), 5), [7; 5]);
        assert_eq!(totals(Tally::of_leaders(&state), 5), [3; 5]);
        assert_eq!(state.shards[&GROUP_ID].voters.len(), 3);
    }

    #[test]
    fn a_node_keeps_its_replicas_until_it_is_dead_and_has_a_successor() {
        for (nodes, health, kept) in [(4, Health::Down(60), 6), (4, Health::Dead, 0), (3, Health::Dead, 8)] {
            let (mut state, mut healths) = grown(&[(8, 3)], nodes);
            settle(&mut state, &healths);
            healths.insert(NodeId(2), health);
            settle(&mut state, &healths);
            assert_eq!(totals(Tally::of_replicas(&state), nodes)[1], kept);
            assert!(state.shards.values().all(|placement| placement.voters.len() == 3));
        }
    }

    #[test]
    fn the_only_replica_on_a_dead_node_is_not_replaced_by_an_empty_one() {
        let (mut state, mut healths) = grown(&[(3, 1)], 3);
        settle(&mut state, &healths);
        healths.insert(NodeId(3), Health::Dead);
        assert!(plan(&state, &healths).is_empty());
    }

    #[test]
    fn a_move_to_a_node_that_has_gone_is_called_off() {
        let (mut state, mut healths) = grown(&[(1, 1)], 3);
        settle(&mut state, &healths);
        let version = state.shards[&ShardId(1)].version;
        state
            .execute(Command::Place(vec![Move { shard: ShardId(1), version, nodes: vec![NodeId(3)], pinned: true }]))
            .unwrap();
        healths.insert(NodeId(3), Health::Down(JOINER_DOWN_SECONDS_MAX));
        assert_eq!(plan(&state, &healths)[0].nodes, [NodeId(1)]);
        healths.insert(NodeId(3), Health::Up);
        state.execute(Command::Drain(NodeId(3))).unwrap();
        assert_eq!(plan(&state, &healths)[0].nodes, [NodeId(1)]);
    }
}
