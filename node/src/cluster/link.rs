//! The connections to one other node.
//!
//! Heartbeats, Raft's messages, requests and bulk data each have a connection of their own, so that
//! none queues behind another. The node is up while its heartbeats arrive. A restart always breaks
//! their connection, so it cannot pass unnoticed.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use parking_lot::Mutex;
use prost::Message;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};
use windrow_codec::{Error, Result, SqlState};
use windrow_shard::consensus::{Envelope, NodeId};
use windrow_shard::{Timestamp, TxnId};

use super::Peers;
use super::wire::{self, Line, Opening, Packets, Request};

/// A node that is silent for this long is down.
const SILENCE_MAX: Duration = Duration::from_millis(1500);
const RECONNECT_PAUSE: Duration = Duration::from_millis(500);
/// Bytes of Raft's messages that may wait for a node. Further ones are dropped, and Raft sends them again.
const OUTBOX_BYTES_MAX: usize = 64 << 20;
/// Bytes at which a batch of them is closed.
const BATCH_BYTES: usize = 1 << 20;

/// What a node says of itself in each heartbeat.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Beat {
    /// No snapshot that is open on it, or yet to come, is older.
    pub horizon: Timestamp,
    /// The newest timestamp that it has seen.
    pub latest: Timestamp,
    /// The transactions that it is taking through their commit.
    pub committing: Vec<TxnId>,
    /// Where it reaches other nodes, for a listener that has lost track of them.
    pub reached: Vec<(NodeId, String)>,
    /// Bytes of rows that its disk can take.
    pub room: u64,
    pub stopping: bool,
    pub version: String,
    pub uptime_seconds: u64,
}

impl Beat {
    pub const INTERVAL: Duration = Duration::from_millis(250);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Up,
    Stopping,
    /// For how long, in whole seconds.
    Down(u64),
    /// For so long that its replicas are made again elsewhere.
    Dead,
}

struct Lanes {
    requests: Box<dyn Line>,
    bulk: Box<dyn Line>,
}

pub struct Heard {
    pub beat: Beat,
    /// When it last came or went.
    pub since: Instant,
}

pub struct Link {
    node: NodeId,
    pub address: Mutex<String>,
    /// Its address as the catalog last gave it.
    pub listed_address: Mutex<String>,
    pub heard: Mutex<Heard>,
    up: AtomicBool,
    lanes: watch::Sender<Option<Lanes>>,
    /// The envelopes, and their bytes.
    outbox: Mutex<(VecDeque<Envelope>, usize)>,
    posted: Notify,
    /// The node is known to be there again.
    pub nudge: Notify,
    /// It has left the cluster.
    pub closed: Notify,
}

impl Link {
    pub fn new(node: NodeId, address: &str) -> Arc<Self> {
        Arc::new(Self {
            node,
            address: address.to_owned().into(),
            listed_address: Mutex::default(),
            heard: Heard { beat: Beat::default(), since: Instant::now() }.into(),
            up: false.into(),
            lanes: watch::Sender::new(None),
            outbox: Mutex::default(),
            posted: Notify::new(),
            nudge: Notify::new(),
            closed: Notify::new(),
        })
    }

    pub fn is_up(&self) -> bool {
        self.up.load(SeqCst)
    }

    pub fn post(&self, envelope: Envelope) {
        let (envelopes, bytes) = &mut *self.outbox.lock();
        if self.is_up() && *bytes < OUTBOX_BYTES_MAX {
            *bytes += envelope.encoded_len();
            envelopes.push_back(envelope);
            self.posted.notify_one();
        }
    }

    /// Whatever has gathered, end to end.
    async fn next_batch(&self) -> Bytes {
        loop {
            let mut batch = Vec::new();
            while batch.len() < BATCH_BYTES {
                let envelope = {
                    let (envelopes, bytes) = &mut *self.outbox.lock();
                    envelopes.pop_front().inspect(|envelope| *bytes -= envelope.encoded_len())
                };
                let Some(envelope) = envelope else { break };
                envelope.encode_length_delimited(&mut batch).expect("a Vec has room");
            }
            if !batch.is_empty() {
                return batch.into();
            }
            self.posted.notified().await;
        }
    }

    /// The exchange fails as soon as the node is down, even if its connections only hang.
    pub fn open(&self, opening: &Opening, attachments: impl Stream<Item = Bytes> + Send + 'static) -> Packets {
        let mut lanes = self.lanes.subscribe();
        let is_bulk = match &opening.request {
            Request::Shard(_, call) => call.has_files(),
            other => matches!(other, Request::Fetch(..) | Request::Query(_)),
        };
        let down = SqlState::NODE_LOST.error(format_args!("node {} cannot be reached", self.node));
        let answer = match &*lanes.borrow_and_update() {
            Some(Lanes { requests, bulk }) => {
                if is_bulk { bulk } else { requests }.exchange(opening, attachments.boxed())
            }
            None => return stream::iter([Err(down)]).boxed(),
        };
        let watched = stream::try_unfold((answer, lanes, down), async |(mut answer, mut lanes, down)| {
            tokio::select! {
                biased;
                packet = answer.next() => Ok(packet.transpose()?.map(|packet| (packet, (answer, lanes, down)))),
                _ = lanes.changed() => Err(down),
            }
        });
        watched.boxed()
    }

    fn set_lanes(&self, peers: &Peers, lanes: Option<Lanes>) {
        let up = lanes.is_some();
        self.heard.lock().since = Instant::now();
        *self.outbox.lock() = Default::default();
        self.lanes.send_replace(lanes);
        self.up.store(up, SeqCst);
        peers.changes.send_replace(());
    }

    /// Keeps in touch until the link is closed.
    pub async fn keep(self: Arc<Self>, peers: Arc<Peers>) {
        let mut refusal = None;
        loop {
            let address = self.address.lock().clone();
            let error = tokio::select! {
                Err(error) = self.listen(&peers, &address) => error,
                () = self.closed.notified() => return self.set_lanes(&peers, None),
            };
            if error.state() == SqlState::DISMISSED {
                peers.dismissed.send_replace(true);
            }
            if self.is_up() {
                self.set_lanes(&peers, None);
                tracing::warn!("node {} is down: {}", self.node, error.message());
                refusal = None;
            } else if error.state() != SqlState::NODE_LOST && refusal.replace(error.clone()).as_ref() != Some(&error) {
                tracing::warn!("node {} is not at {address}: {}", self.node, error.message());
            }
            tokio::select! {
                () = sleep(RECONNECT_PAUSE) => {}
                () = self.nudge.notified() => {}
            }
        }
    }

    async fn listen(self: &Arc<Self>, peers: &Arc<Peers>, address: &str) -> Result<std::convert::Infallible, Error> {
        let open = |request, attachments| {
            peers.dialer.connect(address).map(|line| line.exchange(&peers.opening(self.node, request), attachments))
        };
        let mut beats = open(Request::Heartbeats { address: peers.addresses.grpc.clone() }, stream::empty().boxed())?;
        let batches = stream::unfold(self.clone(), async |link| Some((link.next_batch().await, link)));
        let mut raft = open(Request::Raft, batches.boxed())?;
        loop {
            let beat: Beat = tokio::select! {
                beat = timeout(SILENCE_MAX, wire::next_json(&mut beats)) => {
                    beat.map_err(|_| wire::lost(address, "it has gone silent"))??
                }
                ended = wire::next_packet(&mut raft), if self.is_up() => {
                    return Err(ended.err().unwrap_or_else(|| wire::garbled("Raft's messages take no answer")));
                }
            };
            peers.note_timestamp(beat.latest);
            peers.follow_up(&beat.reached);
            self.heard.lock().beat = beat;
            if !self.is_up() {
                let (requests, bulk) = (peers.dialer.connect(address)?, peers.dialer.connect(address)?);
                self.set_lanes(peers, Some(Lanes { requests, bulk }));
                tracing::info!("node {} is up at {address}", self.node);
            }
        }
    }
}
