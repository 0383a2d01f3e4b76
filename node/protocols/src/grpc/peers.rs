//! The serving end of [`wire`]: who is calling, and what each request leads to.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::time::sleep;
use windrow_cluster::join::Greeting;
use windrow_cluster::{Catalog, answer_peer};
use windrow_codec::{Result, SqlState};
use windrow_common::error;
use windrow_coordinator::locks::census::AskLockers;
use windrow_coordinator::overview::{self, Cancel};
use windrow_coordinator::{Node, backup, locks};
use windrow_proto::socket::Socket;
use windrow_rpc::request::Heartbeats;
use windrow_rpc::wire::{self, Opening, Packets, Purpose, packet};
use windrow_rpc::{Heartbeat, Identity, Method, lane, transport};
use windrow_shard::consensus::{Envelope, NodeId};

use super::GrpcServer;

/// Packets of an answer that may be made ahead of the connection.
const PACKETS_AHEAD_MAX: usize = 2;

/// Runs `answer` on `runtime` and streams its packets. Dropping the stream cancels the work.
pub(super) fn produce(runtime: &Handle, answer: impl Future<Output = Result<Packets>> + Send + 'static) -> Packets {
    let (sender, receiver) = mpsc::channel(PACKETS_AHEAD_MAX);
    runtime.spawn(async move {
        let mut answer = stream::once(answer).try_flatten().boxed();
        let send_all = async {
            loop {
                let next = answer.try_next().await;
                let more = matches!(next, Ok(Some(_)));
                if sender.send(next).await.is_err() || !more {
                    return;
                }
            }
        };
        tokio::select! {
            () = send_all => {}
            () = sender.closed() => {}
        }
    });
    // If the channel closes without an end or an error, the task has panicked and the answer is incomplete.
    let next = async |mut receiver: mpsc::Receiver<Result<Option<Bytes>>>| {
        let packet = receiver.recv().await.unwrap_or_else(|| Err(error::internal()))?;
        Ok(packet.map(|packet| (packet, receiver)))
    };
    stream::try_unfold(receiver, next).boxed()
}

/// Fails unless the caller is a current member of this cluster, and this node is the one that it `wanted`.
fn check_caller(catalog: &Catalog, caller: &Identity, wanted: NodeId) -> Result<()> {
    let own = &catalog.peers.identity;
    if caller.cluster_id != own.cluster_id {
        Err(SqlState::NOT_NOW.error(format_args!("the node there is in another cluster, {}", own.cluster_id)))
    } else if catalog.state().is_removed(caller.node) {
        Err(SqlState::DISMISSED.error(format_args!("node {} has been decommissioned", caller.node)))
    } else if wanted != own.node {
        Err(SqlState::NOT_NOW.error(format_args!("the node there is node {}", own.node)))
    } else {
        Ok(())
    }
}

/// Delivers batches of Raft messages to their groups. Returns only with the error that ends the exchange.
async fn deliver(node: Arc<Node>, mut batches: Packets) -> Result<Bytes> {
    while let Some(batch) = batches.try_next().await? {
        // Decoding from a slice copies, so that a row in a memtable does not keep its whole batch in memory.
        let mut rest = &batch[..];
        while !rest.is_empty() {
            node.catalog.deliver(Envelope::decode_length_delimited(&mut rest).map_err(wire::garbled)?);
        }
    }
    Err(wire::lost("the caller", "it sends no more"))
}

async fn work_on(node: Arc<Node>, opening: Opening, attachments: Packets) -> Result<Packets> {
    let catalog = &node.catalog;
    let answer = match opening.method {
        Method::Join
        | Method::Catalog
        | Method::Timestamps
        | Method::Vote
        | Method::CopyCatalog
        | Method::Reports
        | Method::Shard
        | Method::Fetch => {
            return answer_peer(catalog, &node.env, opening, attachments).await;
        }
        Method::Activity => wire::to_json(&overview::own_activity(catalog, &node.activity)),
        Method::Cancel => {
            let Cancel { connection, owner } = opening.request()?;
            wire::to_json(&node.activity.cancel(connection, owner.as_deref()))
        }
        Method::Locks => wire::encode(opening.method, &locks::answer(&node, opening.request()?).await),
        Method::Lockers => wire::encode(opening.method, &opening.request::<AskLockers>()?.answer(&node)),
        Method::Backup => return backup::send_copy(catalog, opening.request()?, attachments).await,
        Method::Query => return node.engine.worker.answer(opening.request()?, attachments).await,
        Method::Greet | Method::Heartbeats | Method::Pulses | Method::Raft => {
            return Err(wire::garbled("it names no caller"));
        }
    };
    Ok(packet(answer))
}

/// A heartbeat every so often, for as long as the caller is a member.
fn heartbeats(node: Arc<Node>, caller: NodeId) -> Packets {
    let heartbeats = stream::try_unfold((node, Duration::ZERO), move |(node, pause)| async move {
        sleep(pause).await;
        let own = &node.catalog.peers.identity;
        check_caller(&node.catalog, &Identity { node: caller, ..own.clone() }, own.node)?;
        Ok(Some((wire::to_json(&node.heartbeat()), (node, Heartbeat::INTERVAL))))
    });
    heartbeats.boxed()
}

impl GrpcServer {
    /// Serves a connection from another node, until that goes or this server closes.
    pub(super) fn serve_node(self: Arc<Self>, mut socket: Socket, purpose: Purpose) -> std::io::Result<()> {
        let runtime = if purpose.is_for_requests { self.workers.clone() } else { Handle::current() };
        socket.move_to(&runtime)?;
        runtime.spawn(async move {
            let answer = |opening, attachments| self.answer(&purpose, opening, attachments);
            tokio::select! {
                biased;
                () = transport::serve(socket, &purpose, answer) => {}
                () = self.closed() => {}
            }
        });
        Ok(())
    }

    /// Answers one exchange with another node.
    pub fn answer(&self, purpose: &Purpose, opening: Opening, attachments: Packets) -> Packets {
        self.begin_answer(purpose, opening, attachments).unwrap_or_else(wire::failure)
    }

    fn begin_answer(&self, purpose: &Purpose, opening: Opening, attachments: Packets) -> Result<Packets> {
        let node = match (self.node.get().cloned(), opening.method) {
            (node, Method::Greet) => {
                let member = node.map(|node| Greeting::Member(node.catalog.peers.identity.clone()));
                return Ok(packet(wire::to_json(member.as_ref().unwrap_or(&self.waiting))));
            }
            (node, _) => node.ok_or_else(|| SqlState::NODE_LOST.error("the node there is still starting"))?,
        };
        if self.authenticator.cluster_key.is_none() && !self.authenticator.is_open(&node.catalog) {
            return Err(SqlState::NOT_NOW.error("the node there has users, and was started without its cluster key"));
        }
        let caller = match (&purpose.between, opening.method) {
            (Some((caller, wanted)), _) => match check_caller(&node.catalog, caller, *wanted) {
                Ok(()) => caller.node,
                Err(error) if matches!(opening.method, Method::Heartbeats | Method::Pulses | Method::Raft) => {
                    return Err(error);
                }
                // A request made for a client only needs to know that this node is out of reach, not why.
                Err(error) => return Err(SqlState::NODE_LOST.error(error.message())),
            },
            (None, Method::Join) => NodeId(0),
            (None, _) => return Err(wire::garbled("it names no caller")),
        };
        Ok(match opening.method {
            Method::Heartbeats => {
                let Heartbeats { address } = opening.request()?;
                node.catalog.peers.meet(caller, &address);
                heartbeats(node, caller)
            }
            Method::Pulses => lane::pulses(),
            Method::Raft => stream::select(lane::pulses(), stream::once(deliver(node, attachments))).boxed(),
            Method::Query => produce(&node.engine.runtime.clone(), work_on(node, opening, attachments)),
            _ if Handle::current().id() == self.workers.id() => {
                stream::once(work_on(node, opening, attachments)).try_flatten().boxed()
            }
            _ => produce(&self.workers, work_on(node, opening, attachments)),
        })
    }
}
