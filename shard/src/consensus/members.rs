//! Group membership. It changes one voter at a time, and a new voter joins as a learner first.

use prost::Message;
use raft::eraftpb::{ConfChange, ConfChangeType, Entry};
use serde::{Deserialize, Serialize};

use super::{Group, NodeId};

/// A node's id and a serial number. A replica that is removed and recreated gets a new id, so it is never
/// held to its predecessor's votes and acknowledgements. It is a plain number, as the `raft` crate requires.
pub type MemberId = u64;

const NODE_BITS: u32 = 20;
pub const NODE_ID_MAX: u64 = (1 << NODE_BITS) - 1;

/// A group's founders have serial 0.
pub fn member_id(node: NodeId, serial: u64) -> MemberId {
    serial << NODE_BITS | node.0
}

pub fn node_of(member: MemberId) -> NodeId {
    NodeId(member & NODE_ID_MAX)
}

pub fn serial_of(member: MemberId) -> u64 {
    member >> NODE_BITS
}

#[derive(Clone, PartialEq, Message, Serialize, Deserialize)]
pub struct Members {
    /// The version of the placement that these members implement. A group never goes back to an earlier one.
    #[prost(uint64, tag = "1")]
    pub version: u64,
    #[prost(uint64, repeated, tag = "2")]
    pub voters: Vec<MemberId>,
    #[prost(uint64, repeated, tag = "3")]
    pub learners: Vec<MemberId>,
}

impl Members {
    fn all(&self) -> impl Iterator<Item = MemberId> {
        self.voters.iter().chain(&self.learners).copied()
    }
}

/// A group as one member sees it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct GroupReport {
    pub term: u64,
    pub applied: u64,
    /// Empty unless this member serves as the leader, which is then among them.
    pub members: Vec<Follower>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Follower {
    pub node: NodeId,
    pub is_voter: bool,
    /// Committed records that this member is not known to have.
    pub lag: u64,
    pub has_caught_up: bool,
}

impl Group {
    pub(super) fn has_caught_up(&self, member: MemberId) -> bool {
        let keeps_pace = |has: &raft::Progress| has.matched >= self.timers.recent_commit.max(1);
        let works = self.is_up(member) && !self.is_shunned(member);
        member == self.config.member || works && self.node.raft.prs().get(member).is_some_and(keeps_pace)
    }

    pub fn report(&self) -> GroupReport {
        let follower = |(member, progress): (&MemberId, &raft::Progress)| Follower {
            node: node_of(*member),
            is_voter: self.position.members.voters.contains(member),
            lag: self.commit_index().saturating_sub(progress.matched),
            has_caught_up: self.has_caught_up(*member),
        };
        let members =
            if self.is_serving() { self.node.raft.prs().iter().map(follower).collect() } else { Default::default() };
        GroupReport { term: self.term(), applied: self.position.index, members }
    }

    /// Takes the next step towards `target`, if one can be taken now. Returns whether the group has reached it.
    pub fn reconfigure(&mut self, target: &Members) -> bool {
        let now = self.position.members.clone();
        if !self.is_serving() || self.node.raft.has_pending_conf() || now.version > target.version {
            return false;
        }
        let with_voters = |voters: Vec<MemberId>| {
            let learners = target.all().filter(|member| !voters.contains(member)).collect();
            Members { version: target.version, voters, learners }
        };
        let missing: Vec<_> = target.voters.iter().copied().filter(|voter| !now.voters.contains(voter)).collect();
        let extra = now.voters.iter().copied().filter(|voter| !target.voters.contains(voter));
        let extra = extra.min_by_key(|voter| (self.is_up(*voter), *voter == self.config.member));
        let mut voters = now.voters.clone();
        if with_voters(voters.clone()) == now {
            match (missing.iter().find(|learner| self.has_caught_up(**learner)), extra) {
                (Some(learner), _) => voters.push(*learner),
                _ if !missing.is_empty() => return false,
                (_, None) => return self.members_barrier(),
                (_, Some(extra)) if extra == self.config.member => {
                    self.hand_over(&target.voters.iter().copied().map(node_of).collect::<Vec<_>>());
                    return false;
                }
                (_, Some(extra)) => voters.retain(|voter| *voter != extra),
            }
        }
        // A node can be up while its replica is not. Count only replicas that have logged the
        // previous membership change.
        let raft = &self.node.raft;
        let works = |voter| raft.prs().get(voter).is_some_and(|has| has.matched >= raft.pending_conf_index);
        if self.has_majority(&voters, works) {
            // The record's own data stays empty; `apply_members` reads the change from its context.
            drop(self.node.propose_conf_change(with_voters(voters).encode_to_vec(), ConfChange::default()));
        }
        false
    }

    /// A commit index reaches the disk only with a later record. Until a majority has one, a restart
    /// could bring back a voter whose replica has been deleted. Proposes such a record, and
    /// returns whether it is applied.
    fn members_barrier(&mut self) -> bool {
        match self.members_barrier {
            Some((term, index)) if term == self.term() => return self.position.index >= index,
            _ => self.members_barrier = self.propose(Vec::new()).map(|index| (self.term(), index)),
        }
        false
    }

    pub(super) fn apply_members(&mut self, entry: &Entry) -> raft::Result<()> {
        let new =
            Members::decode(&entry.context[..]).map_err(|error| raft::Error::ConfChangeError(error.to_string()))?;
        let old = &self.position.members;
        // The saved members are newer than the log's only after a recovery has replaced them.
        if new.version < old.version {
            return Ok(());
        }
        let added = |new: &[MemberId], old: &[MemberId], kind| {
            new.iter().filter(|member| !old.contains(member)).map(|member| (*member, kind)).collect::<Vec<_>>()
        };
        let changes = [
            added(&new.voters, &old.voters, ConfChangeType::AddNode),
            added(&new.learners, &old.learners, ConfChangeType::AddLearnerNode),
            added(&old.all().collect::<Vec<_>>(), &new.all().collect::<Vec<_>>(), ConfChangeType::RemoveNode),
        ];
        for (node_id, change_type) in changes.concat() {
            self.node.apply_conf_change(&ConfChange { node_id, change_type, ..ConfChange::default() })?;
        }
        self.position.members = new;
        self.members_barrier = None;
        self.node.ping();
        Ok(())
    }
}
