//! One snapshot of the whole cluster, as a stream of pieces. Each shard's files come from its leader.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use prost::Message;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};
use windrow_catalog::{Counter, Definition, Object, ObjectId};
use windrow_cluster::call::classify;
use windrow_cluster::{Catalog, Table, Tables};
use windrow_codec::{Result, SqlState};
use windrow_common::error;
use windrow_proto::admin::piece::Content;
use windrow_proto::admin::{self, Piece};
use windrow_rpc::wire::{self, Packets};
use windrow_rpc::{Method, NoAnswer, Request};
use windrow_shard::consensus::NodeId;
use windrow_shard::{ShardId, Timestamp};

use crate::open_transactions::{OpenTransactions, Snapshot};
use crate::retries::RETRY_TIME_MAX;

const DATA_BYTES_MAX: usize = 1 << 20;
/// How often a backup checks whether a change to the schema has ended.
const SCHEMA_POLL_INTERVAL: Duration = Duration::from_millis(20);

/// All of a backup but its rows. Field names are part of its format.
#[derive(Serialize, Deserialize)]
pub struct Contents {
    pub tables: BTreeMap<ObjectId, Definition>,
    pub objects: BTreeMap<ObjectId, Object>,
    /// How many values each sequence has given out, by its id.
    pub sequences: BTreeMap<ObjectId, u64>,
    /// The counters of those that have one instead. Added in format version 3.
    #[serde(default)]
    pub counters: BTreeMap<ObjectId, Counter>,
}

/// Asks a shard's leader for its files at `snapshot`. The hashes of the files that need not be sent are attached.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct ShardCopy {
    table: ObjectId,
    shard: ShardId,
    snapshot: Timestamp,
}

impl Request for ShardCopy {
    const METHOD: Method = Method::Backup;
    const IS_COPY: bool = true;
}

/// The first packet of the answer. The outer result says whether a leader has answered, and the inner if it refused.
type Opening = Result<Result<()>, NoAnswer>;

fn packet(content: Content) -> Bytes {
    Piece { content: Some(content) }.encode_to_vec().into()
}

/// Serves the request that [`copy_shard`] sends. `held` has the hashes of the files whose data is to be left out.
pub fn send_copy(catalog: &Catalog, copy: ShardCopy, held: Packets) -> BoxFuture<'_, Result<Packets>> {
    Box::pin(async move {
        let held: Vec<Bytes> = held.try_collect().await?;
        let held: BTreeSet<_> = held.iter().flat_map(|hashes| hashes.chunks(blake3::OUT_LEN)).collect();
        let found = match catalog.replica(copy.shard) {
            Some(shard) => {
                let view = shard.view(copy.snapshot).await;
                classify(view.and_then(|view| windrow_common::blocking::in_place(|| view.files(copy.snapshot))), &shard)
            }
            None => Err(NoAnswer::NotLeader(None)),
        };
        let (opening, files): (Opening, _) = match found {
            Ok(Ok(files)) => (Ok(Ok(())), files),
            Ok(Err(error)) => (Ok(Err(error::from_shard(error))), Vec::new()),
            Err(miss) => (Err(miss), Vec::new()),
        };
        let files: Vec<_> = files.into_iter().map(|file| (!held.contains(&file.blake3[..]), file)).collect();
        let pieces = files.into_iter().flat_map(move |(is_sent, file)| {
            let kind = file.kind.into();
            let blake3 = file.blake3.clone();
            let bytes = file.bytes();
            let head =
                Content::File(admin::File { table: copy.table.0, kind, blake3, bytes: bytes as u64, rows: file.rows });
            let starts = (0..if is_sent { bytes } else { 0 }).step_by(DATA_BYTES_MAX);
            let data = starts.map(move |start| Content::Data(file.read(start..bytes.min(start + DATA_BYTES_MAX))));
            [head].into_iter().chain(data).map(packet)
        });
        Ok(stream::iter([wire::to_json(&opening)].into_iter().chain(pieces)).map(Ok).boxed())
    })
}

async fn copy_shard(
    catalog: Arc<Catalog>,
    table: Arc<Table>,
    place: usize,
    snapshot: Timestamp,
    held: Bytes,
) -> Result<Packets> {
    let route = &table.shards[place];
    let peers = &catalog.peers;
    let copy = ShardCopy { table: table.id, shard: route.id, snapshot };
    let attempt = async |node: NodeId| {
        let held = stream::iter([held.clone()]);
        let packets = match node == peers.me() {
            true => send_copy(&catalog, copy, held.map(Ok).boxed()).await,
            false => Ok(peers.open(node, &copy, Some(held.boxed()))),
        };
        let mut packets = packets.map_err(|_| NoAnswer::Unanswered)?;
        let opening: Opening = wire::next_json(&mut packets).await.map_err(|_| NoAnswer::Unanswered)?;
        Ok(opening?.map(|()| packets))
    };
    route.locator.call_leader(|node| attempt(node).boxed()).await.answer?.1
}

/// A snapshot at which no table is frozen, and the schema as of that snapshot.
async fn settled_snapshot(catalog: &Catalog, transactions: &Arc<OpenTransactions>) -> Result<(Snapshot, Arc<Tables>)> {
    let deadline = Instant::now() + RETRY_TIME_MAX;
    while Instant::now() < deadline {
        catalog.timestamp().await?;
        let tables = catalog.tables();
        let snapshot = transactions.snapshot().await?;
        let is_settled = tables.by_id.values().all(|table| table.definition.frozen_by.is_none());
        if is_settled && tables.version == catalog.tables().version {
            return Ok((snapshot, tables));
        }
        sleep(SCHEMA_POLL_INTERVAL).await;
    }
    Err(SqlState::CONFLICT.error("the schema is being changed; try again when that has ended"))
}

/// Streams a backup as encoded [`Piece`]s. `held` has the hashes, end to end, of files whose data is to be left out.
pub fn backup(
    catalog: Arc<Catalog>,
    transactions: Arc<OpenTransactions>,
    held: Bytes,
) -> BoxFuture<'static, Result<Packets>> {
    Box::pin(async move {
        let (snapshot, schema) = settled_snapshot(&catalog, &transactions).await?;
        // The hidden tables of unique indexes are left out, since a restore fills them again.
        let tables: Vec<_> =
            schema.by_id.values().filter(|table| table.definition.made_for.is_none()).cloned().collect();
        let state = catalog.state();
        let contents = Contents {
            tables: tables.iter().map(|table| (table.id, Definition::clone(&table.definition))).collect(),
            objects: schema
                .objects
                .iter()
                .filter(|(id, _)| !schema.changes.contains_key(id))
                .map(|(id, it)| (*id, it.clone()))
                .collect(),
            sequences: state.header.sequences.clone(),
            counters: state.header.counters.clone(),
        };
        let first = packet(Content::Catalog(serde_json::to_string(&contents).map_err(wire::garbled)?));
        let shards = tables.iter().flat_map(|table| (0..table.shards.len()).map(|place| (table.clone(), place)));
        let copy = move |(table, place): (Arc<Table>, usize)| {
            // The whole snapshot moves in here, and so stays open until the stream is dropped.
            let snapshot: &Snapshot = &snapshot;
            copy_shard(catalog.clone(), table, place, snapshot.time, held.clone()).boxed()
        };
        let files = stream::iter(Vec::from_iter(shards)).then(copy).try_flatten();
        Ok(stream::iter([Ok(first)]).chain(files).chain(stream::iter([Ok(packet(Content::End(true)))])).boxed())
    })
}
