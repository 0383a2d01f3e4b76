use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use windrow_shard::consensus::{Envelope, NodeId, Transport};
use windrow_shard::{Network, Packets, Shard, ShardError, ShardId, Wanted};

use crate::rig::Counter;

/// Joins replicas in one process, and cuts them off.
#[derive(Default)]
pub struct Net {
    pub clock: Arc<Counter>,
    shards: Mutex<BTreeMap<NodeId, Shard>>,
    cut: Mutex<BTreeSet<NodeId>>,
    /// A node that is cut off does not notice, as if it were frozen.
    pub unnoticed: AtomicBool,
    pub messages: AtomicUsize,
    /// Nodes whose answers to appends are lost.
    pub unheard: Mutex<Vec<NodeId>>,
    /// Of files, and the count at which transfers fail.
    pub packets: AtomicUsize,
    pub packets_max: Mutex<Option<usize>>,
}

impl Net {
    pub fn attach(&self, node: NodeId, shard: Shard) {
        self.shards.lock().insert(node, shard);
        self.wake();
    }

    pub fn cut_off(&self, nodes: &[NodeId]) {
        *self.cut.lock() = nodes.iter().copied().collect();
        self.wake();
    }

    fn wake(&self) {
        self.shards.lock().values().for_each(Shard::wake);
    }

    fn reach(&self, from: NodeId, to: NodeId) -> Option<Shard> {
        let is_cut = [from, to].iter().any(|node| self.cut.lock().contains(node));
        self.shards.lock().get(&to).filter(|_| !is_cut).cloned()
    }
}

pub struct Port(pub Weak<Net>, pub NodeId);

impl Transport for Port {
    fn send(&self, node: NodeId, envelope: Envelope) {
        if let Some((net, shard)) = self.0.upgrade().and_then(|net| Some((net.clone(), net.reach(self.1, node)?))) {
            net.messages.fetch_add(1, SeqCst);
            if !envelope.answers_append() || !net.unheard.lock().contains(&self.1) {
                shard.deliver(envelope);
            }
        }
    }

    fn is_stalled(&self, _: NodeId) -> bool {
        false
    }

    fn is_up(&self, node: NodeId) -> bool {
        let is_unaware = |net: &Net| net.unnoticed.load(SeqCst) && net.cut.lock().contains(&self.1);
        self.0.upgrade().is_some_and(|net| is_unaware(&net) || net.reach(self.1, node).is_some())
    }
}

impl Network for Port {
    fn room(&self, _: NodeId) -> Option<u64> {
        None
    }

    fn fetch(&self, node: NodeId, _: ShardId, wanted: Wanted) -> Packets {
        let (net, cut) = (self.0.upgrade().unwrap_or_default(), || ShardError::Unavailable("cut off".into()));
        let source = net.reach(self.1, node).ok_or_else(cut);
        let packets = stream::once(async { source?.send(wanted).await }).try_flatten();
        let count = move |packet| match *net.packets_max.lock() {
            Some(most) if net.packets.load(SeqCst) >= most => Err(cut()),
            _ => {
                net.packets.fetch_add(1, SeqCst);
                packet
            }
        };
        packets.map(count).boxed()
    }
}
