//! Election and heartbeat timers, which replace Raft's own so that an idle group needs no ticks.
//!
//! A follower trusts its leader for as long as that node is heard from and has not stalled, and needs
//! no ticks. A leader ticks until every member that is up has all of its log. Timers only decide when
//! to try something: correctness never depends on them.

use std::collections::BTreeMap;
use std::time::Duration;

use raft::eraftpb::{Message, MessageType};
use raft::{CAMPAIGN_TRANSFER, ProgressState, SnapshotStatus};
use tokio::time::Instant;

use super::{Group, MemberId, NodeId, node_of};

pub const TICK: Duration = Duration::from_millis(100);
/// Ticks that a follower waits for a sign of life from a leader whose node is up.
const DOUBT_TICKS_MAX: u32 = 20;
/// Ticks after which a leader stops counting on a member that does not answer, though its node is up.
const SILENT_TICKS_MAX: u32 = 50;
/// The wait before an election doubles with each one that fails, up to this.
const CAMPAIGN_TICKS_MAX: u32 = 32;
/// Ticks for which a leader refuses writes during a leadership transfer, before it abandons the transfer.
const HANDOVER_TICKS_MAX: u32 = 10;
/// A member that has what was committed this many ticks ago has caught up.
const LAG_TICKS: u32 = 5;

#[derive(Default)]
pub(super) struct Timers {
    random: fastrand::Rng,
    /// Ticks since a follower asked its leader for a sign of life.
    doubt: Option<u32>,
    /// For a leader, its ticks since each member last spoke.
    silence: BTreeMap<MemberId, u32>,
    campaign_in: u32,
    campaigns: u32,
    handover_ticks: u32,
    ticks: u32,
    announced_floor: u64,
    /// The commit index of a few ticks ago, which a member must have reached to count as caught up.
    pub recent_commit: u64,
    retiring: bool,
    is_barred: bool,
}

impl Timers {
    pub fn new(seed: u64, campaigns_first: bool) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let campaign_in = if campaigns_first { 1 } else { random.u32(4..8) };
        Self { random, campaign_in, ..Self::default() }
    }

    pub fn heard_leader(&mut self) {
        self.doubt = None;
        self.campaigns = 0;
    }

    fn put_off_campaign(&mut self) {
        let most = (4 << self.campaigns.min(8)).min(CAMPAIGN_TICKS_MAX);
        self.campaign_in = self.random.u32(most / 4..=most);
    }
}

/// The clock of a group's owner. It runs only while the group is awake.
#[derive(Default)]
pub struct Ticker(Option<Instant>);

impl Ticker {
    /// Returns when the group is due for a tick. It is safe to cancel.
    pub fn due<'a>(&'a mut self, group: Option<&Group>) -> impl Future<Output = ()> + use<'a> {
        if self.0.is_none() && group.is_some_and(Group::wants_tick) {
            self.0 = Some(Instant::now() + TICK);
        }
        async {
            match self.0 {
                Some(due) => tokio::time::sleep_until(due).await,
                None => std::future::pending().await,
            }
            self.0 = None;
        }
    }
}

impl Group {
    pub(super) fn is_up(&self, member: MemberId) -> bool {
        member == self.config.member || self.config.transport.is_up(node_of(member))
    }

    pub(super) fn has_majority(&self, voters: &[MemberId], works: impl Fn(MemberId) -> bool) -> bool {
        voters.iter().filter(|voter| self.is_up(**voter) && works(**voter)).count() > voters.len() / 2
    }

    /// Whether the member's node has stalled and the group can do without it. If it cannot, a slow leader is
    /// better than none.
    pub(super) fn is_shunned(&self, member: MemberId) -> bool {
        let is_stalled = |member| self.config.transport.is_stalled(node_of(member));
        is_stalled(member) && self.has_majority(&self.position.members.voters, |voter| !is_stalled(voter))
    }

    fn would_lead(&self) -> bool {
        !self.timers.retiring && !self.timers.is_barred && !self.is_shunned(self.config.member)
    }

    fn may_campaign(&self) -> bool {
        self.node.raft.promotable() && self.would_lead() && self.has_majority(&self.position.members.voters, |_| true)
    }

    pub(super) fn campaign(&mut self) {
        if self.may_campaign() && self.writing.is_none() {
            self.timers.silence.clear();
            drop(self.node.campaign());
        }
    }

    fn forget_leader(&mut self) {
        let term = self.term();
        self.node.raft.become_follower(term, 0);
        self.timers.heard_leader();
        self.timers.put_off_campaign();
    }

    fn signal(&self, to: MemberId, reject: bool) {
        let msg_type = MessageType::MsgUnreachable;
        let from = self.config.member;
        self.send([Message { msg_type, from, to, reject, ..Message::default() }]);
    }

    /// A member can be elected with its own removal in its log. Raft then keeps it as leader, but drops its proposals.
    fn leads_without_vote(&self) -> bool {
        self.leads() && !self.position.members.voters.contains(&self.config.member)
    }

    /// Gives up on a leader, this member included, that cannot be working.
    fn check_leader(&mut self) {
        if self.leads_without_vote() {
            self.position.members.voters.iter().for_each(|voter| self.signal(*voter, true));
            return self.forget_leader();
        }
        let answers = |member| self.timers.silence.get(&member).is_none_or(|ticks| *ticks < SILENT_TICKS_MAX);
        let is_lost = match self.node.raft.leader_id {
            0 => false,
            leader if self.is_shunned(leader) => true,
            _ if self.leads() => !self.has_majority(&self.position.members.voters, answers),
            leader => !self.is_up(leader) || self.timers.doubt > Some(DOUBT_TICKS_MAX),
        };
        if is_lost {
            self.forget_leader();
        }
    }

    /// Rechecks the leader. Call it when a node has come or gone, or a request has reached a member that does not lead.
    pub fn wake(&mut self) {
        self.check_leader();
        if self.leads() {
            self.timers.recent_commit = self.commit_index();
            self.node.raft.mut_prs().iter_mut().for_each(|(_, progress)| progress.recent_active = false);
        } else if self.leader().is_some() {
            self.timers.doubt.get_or_insert(0);
        }
    }

    /// Whether Raft should see the message. A member that has a leader helps to elect no other.
    pub(super) fn admits(&mut self, message: &Message) -> bool {
        self.timers.silence.remove(&message.from);
        let from_leader = message.from == self.node.raft.leader_id;
        match message.msg_type {
            MessageType::MsgUnreachable if message.reject && from_leader => self.forget_leader(),
            MessageType::MsgUnreachable if message.reject => {}
            MessageType::MsgUnreachable if self.leads() => self.node.ping(),
            MessageType::MsgUnreachable => self.signal(message.from, true),
            MessageType::MsgTimeoutNow => {
                self.timers.silence.clear();
                return self.would_lead();
            }
            MessageType::MsgRequestVote | MessageType::MsgRequestPreVote => {
                if from_leader && message.term > self.term() {
                    self.forget_leader();
                }
                self.check_leader();
                if self.leader().is_none() || message.context == CAMPAIGN_TRANSFER {
                    if message.msg_type == MessageType::MsgRequestVote {
                        // The candidate needs time to win, and to say so.
                        self.timers.campaign_in = self.timers.campaign_in.max(self.timers.random.u32(3..7));
                    } else {
                        self.yield_to_rival(message);
                    }
                    return true;
                }
                self.wake();
            }
            _ => return true,
        }
        false
    }

    /// Two members that ask for pre-votes at once would each get the other's, and then split the real vote. So the
    /// one with the higher id withdraws, if it can vote for the other.
    fn yield_to_rival(&mut self, request: &Message) {
        let term = self.term();
        let raft = &mut self.node.raft;
        let can_win = request.term > term && raft.raft_log.is_up_to_date(request.index, request.log_term);
        if raft.state == raft::StateRole::PreCandidate && request.from < raft.id && can_win {
            raft.become_follower(term, 0);
        }
    }

    fn wants_tick(&self) -> bool {
        let raft = &self.node.raft;
        if !self.leads() {
            return match raft.leader_id {
                0 => self.may_campaign(),
                leader => self.timers.doubt.is_some() || !self.is_up(leader) || self.is_shunned(leader),
            };
        }
        let last = raft.raft_log.last_index();
        let mut others = raft.prs().iter().filter(|(member, _)| **member != raft.id).peekable();
        // A heartbeat response can report the commit although the append response was lost. Membership changes go by
        // `matched`, which only the latter updates, so check both.
        let is_settled = |has: &raft::Progress| has.recent_active && has.matched == last && has.committed_index == last;
        others.peek().is_some()
            && (raft.lead_transferee.is_some()
                || self.leads_without_vote()
                || !self.confirmations.current.is_empty()
                || self.timers.announced_floor != self.floor()
                || self.commit_index() < last
                || others.any(|(member, has)| self.is_up(*member) && !is_settled(has)))
    }

    pub fn tick(&mut self) {
        self.check_leader();
        if self.leads() {
            self.tick_leader();
        } else if self.leader().is_some() {
            if let Some(ticks) = &mut self.timers.doubt {
                *ticks += 1;
                self.signal(self.node.raft.leader_id, false);
            }
        } else if self.timers.campaign_in > 1 {
            self.timers.campaign_in -= 1;
        } else {
            self.timers.put_off_campaign();
            self.timers.campaigns += 1;
            self.campaign();
        }
    }

    fn tick_leader(&mut self) {
        let floor = self.floor();
        let timers = &mut self.timers;
        let raft = &mut self.node.raft;
        timers.heard_leader();
        timers.announced_floor = floor;
        timers.ticks = timers.ticks.wrapping_add(1);
        if timers.ticks.is_multiple_of(LAG_TICKS) {
            timers.recent_commit = raft.raft_log.committed;
        }
        for voter in self.position.members.voters.iter().filter(|voter| **voter != raft.id) {
            let ticks = timers.silence.entry(*voter).or_default();
            *ticks = ticks.saturating_add(1);
        }
        timers.handover_ticks = timers.handover_ticks.saturating_add(1);
        if timers.handover_ticks > HANDOVER_TICKS_MAX {
            raft.abort_leader_transfer();
        }
        self.confirmations.next.retain(|reply| !reply.is_closed());
        // A member fetches its snapshot itself. Reporting failure makes Raft offer it again, and the reply
        // shows whether the member has it yet.
        let fetching = raft.prs().iter().filter(|(_, progress)| progress.state == ProgressState::Snapshot);
        for member in fetching.map(|(member, _)| *member).collect::<Vec<_>>() {
            self.node.report_snapshot(member, SnapshotStatus::Failure);
        }
        self.node.ping();
    }

    /// Starts a leadership transfer to the first eligible of `nodes`. Returns whether a transfer is under way.
    pub fn hand_over(&mut self, nodes: &[NodeId]) -> bool {
        let fit = |node: &NodeId| {
            let voter = self.position.members.voters.iter().find(|voter| node_of(**voter) == *node)?;
            // A member that has not heard of the latest membership change may not know that it is a voter.
            let is_informed = self.node.raft.prs().get(*voter)?.committed_index >= self.node.raft.pending_conf_index;
            (*voter != self.config.member && self.has_caught_up(*voter) && is_informed).then_some(*voter)
        };
        if let Some(successor) = nodes.iter().find_map(fit)
            && self.is_serving()
            && self.node.raft.lead_transferee.is_none()
        {
            self.timers.handover_ticks = 0;
            self.node.transfer_leader(successor);
        }
        self.node.raft.lead_transferee.is_some()
    }

    /// While barred, this member does not try to lead. Barring it also tells the other voters
    /// that it is not their leader.
    pub fn set_barred_from_leading(&mut self, is_barred: bool) {
        self.timers.is_barred = is_barred;
        let others = self.position.members.voters.iter().filter(|voter| is_barred && **voter != self.config.member);
        others.for_each(|voter| self.signal(*voter, true));
    }

    /// From now on this member does not try to lead.
    pub fn retire(&mut self) {
        self.timers.retiring = true;
    }
}
