//! Finding a group's leader, and retrying a request through an election.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use arc_swap::ArcSwap;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};
use windrow_codec::{Error, SqlState};
use windrow_common::text::listed;
use windrow_shard::consensus::{NodeId, Transport};

use crate::Peers;

/// How long a request waits for a group to have a leader.
pub const PATIENCE: Duration = Duration::from_secs(10);
const PAUSE_MAX: Duration = Duration::from_millis(50);
/// How long a request waits for a stalled node that may or may not still lead.
const DOUBTFUL_ANSWER_TIME_MAX: Duration = Duration::from_secs(2);

/// Why an attempt on one node brought no answer from the group's leader.
#[derive(Debug, Serialize, Deserialize)]
pub enum NoAnswer {
    /// The node did nothing. It names the leader, if it knows of one.
    NotLeader(Option<NodeId>),
    /// The node did nothing, since its replica has stopped with this error.
    Down(Error),
    /// No reply came. The node may have done what was asked, or may yet.
    Unanswered,
}

/// The result of [`LeaderLocator::call_leader`].
pub struct LeaderAnswer<T> {
    /// The leader's node, and its answer.
    pub answer: Result<(NodeId, T), Error>,
    /// Whether some copy of the request went [unanswered](NoAnswer::Unanswered).
    pub unanswered: bool,
}

/// Tracks which node leads one group, and sends requests there.
pub struct LeaderLocator {
    /// The group's name in error messages.
    name: String,
    pub peers: Arc<Peers>,
    /// The nodes that have a replica of the group.
    nodes: ArcSwap<Vec<NodeId>>,
    /// The nodes of the group's voters, before any move that is under way.
    voters: ArcSwap<Vec<NodeId>>,
    /// The node to try first; 0 for none.
    hint: AtomicU64,
    /// The group has been dropped.
    pub gone: AtomicBool,
}

impl LeaderLocator {
    pub fn new(name: String, peers: Arc<Peers>) -> Self {
        Self { name, peers, nodes: ArcSwap::default(), voters: ArcSwap::default(), hint: 0.into(), gone: false.into() }
    }

    /// The nodes that have a replica.
    pub fn nodes(&self) -> Arc<Vec<NodeId>> {
        self.nodes.load_full()
    }

    /// Takes the nodes that have a replica, and those of them that voted when the group's last move ended.
    pub fn set_members(&self, nodes: Vec<NodeId>, voters: Vec<NodeId>) {
        if **self.nodes.load() == nodes && **self.voters.load() == voters {
            return;
        }
        let has_stalled_node = nodes.iter().any(|node| self.peers.is_stalled(*node));
        self.nodes.store(nodes.into());
        self.voters.store(voters.into());
        if has_stalled_node {
            // Calls that wait for that node must look again whether the group can do without it.
            self.peers.changes.send_replace(());
        }
    }

    /// The node that was last known to lead.
    pub fn hint(&self) -> Option<NodeId> {
        Some(self.hint.load(SeqCst)).filter(|node| *node != 0).map(NodeId)
    }

    pub fn set_hint(&self, leader: Option<NodeId>) {
        self.hint.store(leader.map_or(0, |node| node.0), SeqCst);
    }

    /// Runs `attempt` on one node after another until one answers as the leader. `attempt` must be safe to repeat.
    pub async fn call_leader<T, F: Future<Output = Result<T, NoAnswer>>>(
        &self,
        attempt: impl Fn(NodeId) -> F,
    ) -> LeaderAnswer<T> {
        // The node that was last said to lead. Without one, the replicas are asked in turn.
        let mut target = self.hint();
        // Set at the first miss, so that a call which is answered at once reads no clock.
        let mut deadline = None;
        let mut unanswered = false;
        // What a stopped replica last said, for the error.
        let mut failure = None;
        // Picks the next replica in turn, and lengthens the pause.
        let mut misses = 0;
        let answer = loop {
            if self.gone.load(SeqCst) {
                break Err(SqlState::UNDEFINED_TABLE.error(format_args!("{} has been dropped", self.name)));
            }
            let hinted = target.take().filter(|node| self.is_worth_asking(*node));
            if let Some(node) = hinted.or_else(|| self.next_in_turn(misses)) {
                match self.unless_shunned(node, || attempt(node)).await {
                    Ok(answer) => {
                        self.set_hint(Some(node));
                        break Ok((node, answer));
                    }
                    // Hints that go round in a circle must not keep the others from being asked.
                    Err(NoAnswer::NotLeader(_)) if hinted.is_some() && misses > 0 => target = None,
                    Err(NoAnswer::NotLeader(leader)) => target = leader,
                    Err(NoAnswer::Unanswered) => unanswered = true,
                    Err(NoAnswer::Down(cause)) => {
                        if **self.nodes.load() == [node] && cause.state() != SqlState::UNAVAILABLE {
                            break Err(cause);
                        }
                        failure = Some(format!("; on node {node}, {}", cause.message()));
                    }
                }
            }
            if Instant::now() > *deadline.get_or_insert_with(|| Instant::now() + PATIENCE) {
                break Err(self.leaderless(failure));
            }
            if target.is_none_or(|node| !self.is_worth_asking(node)) {
                sleep(Duration::from_millis(1 + misses as u64).min(PAUSE_MAX)).await;
                misses += 1;
            } else if misses == 0 {
                misses = 1;
            }
        };
        LeaderAnswer { answer, unanswered }
    }

    /// Whether the node has stalled and the group can do without it, so that another will lead.
    fn is_shunned(&self, node: NodeId) -> bool {
        self.peers.is_stalled(node) && self.has_working_majority(&self.nodes.load())
    }

    fn has_working_majority(&self, nodes: &[NodeId]) -> bool {
        let works = |node: &&NodeId| self.peers.is_up(**node) && !self.peers.is_stalled(**node);
        nodes.iter().filter(works).count() > nodes.len() / 2
    }

    /// Returns once an answer from `node` is no longer worth waiting for.
    async fn given_up(&self, node: NodeId) {
        // In the middle of a move, only the group knows whether a new replica that is down has a vote. So it may have
        // replaced a stalled leader, or may have kept it: that one is still asked, but gets little time.
        let may_be_replaced = || self.peers.is_stalled(node) && self.has_working_majority(&self.voters.load());
        self.peers.until(|| self.is_shunned(node) || may_be_replaced()).await;
        drop(timeout(DOUBTFUL_ANSWER_TIME_MAX, self.peers.until(|| self.is_shunned(node))).await);
    }

    /// Runs `attempt`, but abandons it once `node` is shunned: stalled, in a group that has a majority without it.
    pub async fn unless_shunned<T, F: Future<Output = Result<T, NoAnswer>>>(
        &self,
        node: NodeId,
        attempt: impl FnOnce() -> F,
    ) -> Result<T, NoAnswer> {
        tokio::select! {
            biased;
            attempted = attempt() => attempted,
            () = self.given_up(node), if self.nodes.load().len() > 1 => Err(NoAnswer::Unanswered),
        }
    }

    fn is_worth_asking(&self, node: NodeId) -> bool {
        self.peers.is_up(node) && !self.is_shunned(node)
    }

    fn next_in_turn(&self, misses: usize) -> Option<NodeId> {
        let up: Vec<_> = self.nodes.load().iter().copied().filter(|node| self.is_worth_asking(*node)).collect();
        up.get(misses.checked_rem(up.len())?).copied()
    }

    /// The error for a group in which no leader was found. `failure` is appended to its message.
    pub fn leaderless(&self, failure: Option<String>) -> Error {
        let nodes = self.nodes.load();
        let down = listed(nodes.iter().filter(|node| !self.peers.is_up(**node)).map(|node| self.peers.name(*node)));
        let down = if down.is_empty() { down } else { format!("; {down} cannot be reached") };
        SqlState::UNAVAILABLE.error(format_args!(
            "{} has had no leader for {PATIENCE:?}: it needs a majority of its replicas, on node{} {}{down}{}",
            self.name,
            if nodes.len() == 1 { "" } else { "s" },
            listed(nodes.iter()),
            failure.unwrap_or_default()
        ))
    }
}
