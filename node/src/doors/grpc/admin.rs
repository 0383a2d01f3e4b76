//! The control plane's service.

use std::sync::Arc;

use tonic::{Request, Response, Status};
use windrow_codec::SqlState;
use windrow_proto::admin;
use windrow_proto::admin::admin_server::Admin;

use super::describe::Picture;
use super::{Door, operate};
use crate::catalog::Table;
use crate::coordinator::Node;

type Reply<T> = Result<Response<T>, Status>;

fn refusal(error: windrow_codec::Error) -> Status {
    match error.state() {
        SqlState::UNDEFINED_TABLE => Status::not_found(error.message()),
        SqlState::INVALID_PARAMETER => Status::invalid_argument(error.message()),
        SqlState::NOT_NOW => Status::failed_precondition(error.message()),
        SqlState::DISK_FULL => Status::resource_exhausted(error.message()),
        SqlState::CORRUPT => Status::data_loss(error.message()),
        _ => Status::unavailable(error.message()),
    }
}

impl Door {
    fn node(&self) -> Result<&Node, Status> {
        self.node
            .get()
            .map(|node| &**node)
            .ok_or_else(|| Status::unavailable("the node is still starting, or waiting to join"))
    }

    /// One table, or all if `name` is empty. Without a majority they are those that this node last knew.
    async fn tables(&self, name: &str) -> Result<Vec<Arc<Table>>, Status> {
        let catalog = &self.node()?.catalog;
        if catalog.leader().is_some() {
            drop(catalog.timestamp().await);
        }
        match name {
            "" => Ok(catalog.tables().by_id.values().cloned().collect()),
            name => Ok(vec![catalog.tables().get_or_folded(name).map_err(refusal)?]),
        }
    }

    async fn picture(&self, name: &str) -> Result<(Vec<Arc<Table>>, Picture<'_>), Status> {
        Ok((self.tables(name).await?, Picture::take(self.node()?).await))
    }
}

#[tonic::async_trait]
impl Admin for Door {
    async fn status(&self, _: Request<admin::StatusRequest>) -> Reply<admin::StatusResponse> {
        Ok(self.picture("").await?.1.status().into())
    }

    async fn list_nodes(&self, _: Request<admin::ListNodesRequest>) -> Reply<admin::ListNodesResponse> {
        Ok(admin::ListNodesResponse { nodes: self.picture("").await?.1.nodes() }.into())
    }

    async fn list_tables(&self, _: Request<admin::ListTablesRequest>) -> Reply<admin::ListTablesResponse> {
        let (tables, picture) = self.picture("").await?;
        let shown = tables.iter().filter(|table| table.definition.made_for.is_none());
        Ok(admin::ListTablesResponse { tables: shown.map(|table| picture.table(table)).collect() }.into())
    }

    async fn list_shards(&self, request: Request<admin::ListShardsRequest>) -> Reply<admin::ListShardsResponse> {
        let (tables, picture) = self.picture(&request.get_ref().table).await?;
        Ok(admin::ListShardsResponse { shards: tables.iter().flat_map(|table| picture.shards(table)).collect() }.into())
    }

    async fn compact(&self, request: Request<admin::CompactRequest>) -> Reply<admin::CompactResponse> {
        let node = self.node()?;
        node.catalog.timestamp().await.map_err(refusal)?;
        let table = node.catalog.tables().get_or_folded(&request.get_ref().table).map_err(refusal)?;
        operate::compact(node, &table).await.map_err(refusal)?;
        Ok(admin::CompactResponse { usage: Picture::take(node).await.table(&table).usage }.into())
    }

    async fn move_replica(&self, request: Request<admin::MoveReplicaRequest>) -> Reply<admin::MoveReplicaResponse> {
        let admin::MoveReplicaRequest { shard, from_node, to_node } = request.into_inner();
        operate::move_replica(&self.node()?.catalog, shard, from_node, to_node).await.map_err(refusal)?;
        Ok(admin::MoveReplicaResponse {}.into())
    }

    async fn transfer_leadership(
        &self,
        request: Request<admin::TransferLeadershipRequest>,
    ) -> Reply<admin::TransferLeadershipResponse> {
        let admin::TransferLeadershipRequest { shard, node } = request.into_inner();
        operate::transfer_leadership(&self.node()?.catalog, shard, node).await.map_err(refusal)?;
        Ok(admin::TransferLeadershipResponse {}.into())
    }

    async fn decommission(&self, request: Request<admin::DecommissionRequest>) -> Reply<admin::DecommissionResponse> {
        operate::decommission(&self.node()?.catalog, request.get_ref().node).await.map_err(refusal)?;
        Ok(admin::DecommissionResponse {}.into())
    }

    async fn verify(&self, request: Request<admin::VerifyRequest>) -> Reply<admin::VerifyResponse> {
        let tables = self.tables(&request.get_ref().table).await?;
        operate::verify(self.node()?, tables).await.map(Response::new).map_err(refusal)
    }
}
