//! The control plane.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use futures::future::{join_all, try_join_all};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status};
use windrow_codec::SqlState;
use windrow_proto::admin;
use windrow_proto::admin::admin_server::{Admin, AdminServer};

use crate::catalog::{NODE_ID, Table};
use crate::coordinator::Node;

pub struct Service {
    pub node: Arc<Node>,
    pub frame_address: SocketAddr,
    pub grpc_address: SocketAddr,
    pub started: Instant,
}

pub async fn serve(listener: TcpListener, service: Service, mut stop: watch::Receiver<()>) {
    let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
    let server = tonic::transport::Server::builder().add_service(AdminServer::new(service));
    if let Err(error) = server.serve_with_incoming_shutdown(incoming, async move { _ = stop.changed().await }).await {
        tracing::error!("the gRPC port has failed: {error}");
    }
}

fn refusal(error: windrow_codec::Error) -> Status {
    match error.state() {
        SqlState::UNDEFINED_TABLE => Status::not_found(error.message()),
        SqlState::DISK_FULL => Status::resource_exhausted(error.message()),
        SqlState::CORRUPT => Status::data_loss(error.message()),
        _ => Status::unavailable(error.message()),
    }
}

async fn shards_of(table: &Table) -> Vec<admin::Shard> {
    let views = join_all(table.shards.iter().map(|shard| shard.peek())).await;
    let shards = table.shards.iter().zip(&table.definition.first_hashes).zip(views);
    let describe = |((shard, first_hash), view): (
        (&windrow_shard::Shard, &u64),
        windrow_shard::Result<Arc<windrow_shard::View>>,
    )| {
        let windrow_shard::Usage { rows, segments, segment_bytes, memtable_bytes } =
            view.as_ref().map(|view| view.usage()).unwrap_or_default();
        admin::Shard {
            id: shard.id(),
            table: table.definition.name.clone(),
            first_hash: *first_hash,
            leader: if view.is_ok() { NODE_ID } else { 0 },
            usage: Some(admin::Usage { rows, segments, segment_bytes, memtable_bytes }),
            error: view.err().map(|error| error.to_string()).unwrap_or_default(),
        }
    };
    shards.map(describe).collect()
}

async fn usage_of(table: &Table) -> Option<admin::Usage> {
    shards_of(table).await.into_iter().filter_map(|shard| shard.usage).reduce(|a, b| admin::Usage {
        rows: a.rows + b.rows,
        segments: a.segments + b.segments,
        segment_bytes: a.segment_bytes + b.segment_bytes,
        memtable_bytes: a.memtable_bytes + b.memtable_bytes,
    })
}

async fn describe(table: &Table) -> admin::Table {
    let definition = &table.definition;
    let key = definition.key.iter().map(|slot| &definition.columns[*slot]).filter(|column| !column.is_hidden());
    let columns = definition.visible().map(|(_, column)| admin::Column {
        name: column.name.clone(),
        sql_type: column.ty.to_string(),
        not_null: column.not_null,
    });
    admin::Table {
        name: definition.name.clone(),
        columns: columns.collect(),
        primary_key: key.map(|column| column.name.clone()).collect(),
        shards: table.shards.len() as u64,
        replicas: definition.replicas as u64,
        usage: usage_of(table).await,
    }
}

impl Service {
    async fn all_shards(&self) -> Vec<admin::Shard> {
        join_all(self.node.catalog.tables().by_name.values().map(|table| shards_of(table))).await.concat()
    }
}

#[tonic::async_trait]
impl Admin for Service {
    async fn status(&self, _: Request<admin::StatusRequest>) -> Result<Response<admin::StatusResponse>, Status> {
        let shards = self.all_shards().await;
        let node = admin::Node {
            id: NODE_ID,
            frame_address: self.frame_address.to_string(),
            grpc_address: self.grpc_address.to_string(),
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: self.started.elapsed().as_secs(),
        };
        Ok(Response::new(admin::StatusResponse {
            cluster_id: self.node.catalog.cluster_id.clone(),
            nodes: vec![node],
            tables: self.node.catalog.tables().by_name.len() as u64,
            shards: shards.len() as u64,
            // With one node a group should have one voter, so only those that are down fall short.
            under_replicated_shards: shards.iter().filter(|shard| shard.leader == 0).count() as u64,
        }))
    }

    async fn list_tables(
        &self,
        _: Request<admin::ListTablesRequest>,
    ) -> Result<Response<admin::ListTablesResponse>, Status> {
        let tables = join_all(self.node.catalog.tables().by_name.values().map(|table| describe(table))).await;
        Ok(Response::new(admin::ListTablesResponse { tables }))
    }

    async fn list_shards(
        &self,
        request: Request<admin::ListShardsRequest>,
    ) -> Result<Response<admin::ListShardsResponse>, Status> {
        let shards = match request.get_ref().table.as_str() {
            "" => self.all_shards().await,
            name => shards_of(&*self.node.catalog.tables().get_or_folded(name).map_err(refusal)?).await,
        };
        Ok(Response::new(admin::ListShardsResponse { shards }))
    }

    async fn compact(
        &self,
        request: Request<admin::CompactRequest>,
    ) -> Result<Response<admin::CompactResponse>, Status> {
        let table = self.node.catalog.tables().get_or_folded(&request.get_ref().table).map_err(refusal)?;
        // A commit that has been acknowledged may still be on its way to some shards.
        let now = self.node.catalog.timestamp().await.map_err(refusal)?;
        join_all(table.shards.iter().map(|shard| shard.view(now))).await;
        let horizon = self.node.horizon();
        let compacted = try_join_all(table.shards.iter().map(|shard| shard.compact(horizon))).await;
        compacted.map_err(|error| refusal(table.explain(error)))?;
        Ok(Response::new(admin::CompactResponse { usage: usage_of(&table).await }))
    }
}
