//! The admin gRPC service.

use std::sync::Arc;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tonic::{Request, Response, Status, Streaming};
use windrow_access;
use windrow_access::Account;
use windrow_catalog::Role;
use windrow_cluster::Table;
use windrow_codec::SqlState;
use windrow_coordinator::activity::Kind;
use windrow_coordinator::status::ClusterStatus;
use windrow_coordinator::{Node, backup, overview, restore, users};
use windrow_formats::postgres::USER;
use windrow_proto::admin;
use windrow_proto::admin::admin_server::Admin;
use windrow_rpc::wire;
use windrow_shard::ShardId;
use windrow_shard::consensus::NodeId;

use super::entry::ConnectionState;
use super::peers::produce;
use super::{GrpcServer, operate};

/// The most hashes of files that a backup's client may say it already has. Any other files are sent again.
const HELD_FILES_MAX: usize = 1 << 20;

type Reply<T> = Result<Response<T>, Status>;

/// Converts an error to the nearest gRPC status.
fn refusal(error: windrow_codec::Error) -> Status {
    match error.state() {
        SqlState::NOT_LOGGED_IN | SqlState::WRONG_PASSWORD => Status::unauthenticated(error.message()),
        SqlState::NOT_ALLOWED => Status::permission_denied(error.message()),
        SqlState::UNDEFINED_TABLE | SqlState::UNDEFINED_OBJECT => Status::not_found(error.message()),
        SqlState::INVALID_PARAMETER => Status::invalid_argument(error.message()),
        SqlState::NOT_NOW => Status::failed_precondition(error.message()),
        SqlState::DISK_FULL => Status::resource_exhausted(error.message()),
        SqlState::CORRUPT => Status::data_loss(error.message()),
        _ => Status::unavailable(error.message()),
    }
}

impl GrpcServer {
    fn node(&self) -> Result<&Arc<Node>, Status> {
        self.node.get().ok_or_else(|| Status::unavailable("the node is still starting, or waiting to join"))
    }

    pub(super) async fn log_in(&self, pass: Arc<ConnectionState>, header: Option<Vec<u8>>) -> Result<Account, Status> {
        let node = self.node()?.clone();
        let log_in = async move {
            node.authenticator
                .log_in_basic(&node.catalog, pass.address, header.as_deref())
                .await
                .inspect(|_| pass.admit())
        };
        self.control.spawn(log_in).await.unwrap_or_else(|_| Err(windrow_common::error::internal())).map_err(refusal)
    }

    /// Checks that the caller has the role `needed`. Every call begins with this.
    fn admit<T>(&self, request: &Request<T>, needed: Role) -> Result<Account, Status> {
        let account = request.extensions().get::<Account>().ok_or_else(|| Status::internal("the caller is unknown"))?;
        account.require(needed, &self.node()?.catalog).map(|()| account.clone()).map_err(refusal)
    }

    /// The named table, or all if `name` is empty. Without a majority, or in a stall, uses this node's last known list.
    async fn tables(&self, name: &str) -> Result<Vec<Arc<Table>>, Status> {
        let catalog = &self.node()?.catalog;
        if catalog.leader().is_some() {
            tokio::select! {
                () = catalog.peers.until(|| catalog.peers.own_stall().is_some()) => {}
                _ = catalog.timestamp() => {}
            }
        }
        match name {
            "" => Ok(catalog.tables().by_id.values().cloned().collect()),
            name => Ok(vec![catalog.tables().get_or_folded(name).map_err(refusal)?]),
        }
    }

    async fn survey(&self, name: &str) -> Result<(Vec<Arc<Table>>, ClusterStatus<'_>), Status> {
        Ok((self.tables(name).await?, ClusterStatus::take(self.node()?).await))
    }
}

#[tonic::async_trait]
impl Admin for GrpcServer {
    async fn status(&self, request: Request<admin::StatusRequest>) -> Reply<admin::StatusResponse> {
        self.admit(&request, Role::Read)?;
        Ok(self.survey("").await?.1.status().into())
    }

    async fn list_nodes(&self, request: Request<admin::ListNodesRequest>) -> Reply<admin::ListNodesResponse> {
        self.admit(&request, Role::Read)?;
        Ok(admin::ListNodesResponse { nodes: self.survey("").await?.1.nodes() }.into())
    }

    async fn list_tables(&self, request: Request<admin::ListTablesRequest>) -> Reply<admin::ListTablesResponse> {
        self.admit(&request, Role::Read)?;
        let (tables, cluster) = self.survey("").await?;
        let shown = tables.iter().filter(|table| table.definition.made_for.is_none());
        Ok(admin::ListTablesResponse { tables: shown.map(|table| cluster.table(table)).collect() }.into())
    }

    async fn list_shards(&self, request: Request<admin::ListShardsRequest>) -> Reply<admin::ListShardsResponse> {
        self.admit(&request, Role::Read)?;
        let (tables, cluster) = self.survey(&request.get_ref().table).await?;
        Ok(admin::ListShardsResponse { shards: tables.iter().flat_map(|table| cluster.shards(table)).collect() }.into())
    }

    async fn compact(&self, request: Request<admin::CompactRequest>) -> Reply<admin::CompactResponse> {
        self.admit(&request, Role::Admin)?;
        let node = self.node()?;
        node.catalog.timestamp().await.map_err(refusal)?;
        let table = node.catalog.tables().get_or_folded(&request.get_ref().table).map_err(refusal)?;
        operate::compact(node, &table).await.map_err(refusal)?;
        Ok(admin::CompactResponse { usage: ClusterStatus::take(node).await.table(&table).usage }.into())
    }

    async fn move_replica(&self, request: Request<admin::MoveReplicaRequest>) -> Reply<admin::MoveReplicaResponse> {
        self.admit(&request, Role::Admin)?;
        let admin::MoveReplicaRequest { shard, from_node, to_node } = request.into_inner();
        operate::move_replica(&self.node()?.catalog, ShardId(shard), NodeId(from_node), NodeId(to_node))
            .await
            .map_err(refusal)?;
        Ok(admin::MoveReplicaResponse {}.into())
    }

    async fn transfer_leadership(
        &self,
        request: Request<admin::TransferLeadershipRequest>,
    ) -> Reply<admin::TransferLeadershipResponse> {
        self.admit(&request, Role::Admin)?;
        let admin::TransferLeadershipRequest { shard, node } = request.into_inner();
        operate::transfer_leadership(&self.node()?.catalog, ShardId(shard), NodeId(node)).await.map_err(refusal)?;
        Ok(admin::TransferLeadershipResponse {}.into())
    }

    async fn decommission(&self, request: Request<admin::DecommissionRequest>) -> Reply<admin::DecommissionResponse> {
        self.admit(&request, Role::Admin)?;
        operate::decommission(&self.node()?.catalog, NodeId(request.get_ref().node)).await.map_err(refusal)?;
        Ok(admin::DecommissionResponse {}.into())
    }

    async fn verify(&self, request: Request<admin::VerifyRequest>) -> Reply<admin::VerifyResponse> {
        self.admit(&request, Role::Admin)?;
        let tables = self.tables(&request.get_ref().table).await?;
        operate::verify(self.node()?, tables).await.map(Response::new).map_err(refusal)
    }

    async fn list_queries(&self, request: Request<admin::ListQueriesRequest>) -> Reply<admin::ListQueriesResponse> {
        let account = self.admit(&request, Role::Read)?;
        let node = self.node()?;
        let queries = overview::activity_for(&node.catalog, &node.activity, &account).await.0.into_iter().map(|it| {
            admin::Query {
                id: it.id,
                node: it.node.0,
                user: it.user_name,
                kind: if it.kind == Kind::Load { "load" } else { "statement" }.into(),
                elapsed_ms: it.elapsed_ms,
                rows: it.rows,
                text: it.query,
            }
        });
        Ok(admin::ListQueriesResponse { queries: queries.collect() }.into())
    }

    async fn cancel_query(&self, request: Request<admin::CancelQueryRequest>) -> Reply<admin::CancelQueryResponse> {
        let account = self.admit(&request, Role::Read)?;
        let id = request.get_ref().id;
        let node = self.node()?;
        match overview::cancel(&node.catalog, &node.activity, id, &account).await {
            true => Ok(admin::CancelQueryResponse {}.into()),
            false => Err(Status::not_found(format!("no query {id} is running, or it is another user's"))),
        }
    }

    async fn list_users(&self, request: Request<admin::ListUsersRequest>) -> Reply<admin::ListUsersResponse> {
        self.admit(&request, Role::Admin)?;
        let catalog = &self.node()?.catalog;
        let tables = catalog.timestamp().await.map(|_| catalog.tables()).map_err(refusal)?;
        let all = [(USER, Role::Admin)].into_iter().chain(tables.users().map(|(_, user)| (&*user.name, user.role)));
        let users = all.map(|(name, role)| admin::User { name: name.into(), role: role.name().into() });
        Ok(admin::ListUsersResponse { users: users.collect() }.into())
    }

    async fn put_user(&self, request: Request<admin::PutUserRequest>) -> Reply<admin::PutUserResponse> {
        self.admit(&request, Role::Admin)?;
        let admin::PutUserRequest { name, role, password, is_new } = request.into_inner();
        let unknown = || Status::invalid_argument("a role is read, write or admin");
        let role = if role.is_empty() { None } else { Some(Role::named(&role).ok_or_else(unknown)?) };
        let password = Some(&*password).filter(|password| !password.is_empty());
        let node = self.node()?;
        users::put_user(&node.catalog, &node.authenticator, &name, role, password, is_new).await.map_err(refusal)?;
        Ok(admin::PutUserResponse {}.into())
    }

    async fn remove_user(&self, request: Request<admin::RemoveUserRequest>) -> Reply<admin::RemoveUserResponse> {
        self.admit(&request, Role::Admin)?;
        users::remove_user(&self.node()?.catalog, &request.get_ref().name).await.map_err(refusal)?;
        Ok(admin::RemoveUserResponse {}.into())
    }

    type BackupStream = BoxStream<'static, Result<admin::Piece, Status>>;

    async fn backup(&self, request: Request<Streaming<admin::BackupRequest>>) -> Reply<Self::BackupStream> {
        self.admit(&request, Role::Admin)?;
        let mut messages = request.into_inner();
        let mut held = Vec::new();
        while let Some(message) = messages.message().await? {
            let hashes = message.held.iter().filter(|hash| hash.len() == blake3::OUT_LEN);
            hashes.take(HELD_FILES_MAX - held.len() / blake3::OUT_LEN).for_each(|hash| held.extend_from_slice(hash));
        }
        let node = self.node()?;
        let packets =
            produce(&self.workers, backup::backup(node.catalog.clone(), node.transactions.clone(), held.into()));
        let pieces = packets.and_then(async |packet| prost::Message::decode(packet).map_err(wire::garbled));
        Ok(Response::new(pieces.map_err(refusal).take_until(self.closed()).boxed()))
    }

    async fn restore(&self, request: Request<Streaming<admin::Piece>>) -> Reply<admin::RestoreResponse> {
        let account = self.admit(&request, Role::Admin)?;
        let pieces = request.into_inner().try_filter_map(async |piece| Ok(piece.content));
        let restore = restore::restore(
            self.node()?.clone(),
            account,
            pieces.map_err(|status| wire::lost("the caller", status)).boxed(),
        );
        let restored = self.workers.spawn(restore).await.unwrap_or_else(|_| Err(windrow_common::error::internal()));
        restored.map(Response::new).map_err(refusal)
    }
}
