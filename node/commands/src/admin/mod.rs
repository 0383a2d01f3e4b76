//! `windrow admin`

mod backup;
mod report;
mod store;
mod users;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, anyhow};
use futures::future::LocalBoxFuture;
use report::Report;
use serde_json::json;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use windrow_proto::admin;

use crate::Hosts;

/// The exit code of a check that ran and found something wrong.
const UNHEALTHY: u8 = 3;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    hosts: Hosts,
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show the cluster and its nodes
    Status {
        /// Exit with 3 if a shard is under-replicated, a node has stalled or a transaction stays undecided
        #[arg(long)]
        check: bool,
    },
    /// Ask this one node whether it serves; exits with 3 if not
    Health,
    /// List the nodes
    Nodes,
    /// List the tables, with their rows and sizes
    Tables,
    /// List the shards of one table, or of all
    Shards { table: Option<String> },
    /// Put all of a table's rows into compacted segment files, and wait for that
    Compact { table: String },
    /// Move a shard's replica from one node to another, and wait for that
    MoveReplica { shard: u64, from_node: u64, to_node: u64 },
    /// Have a node lead a shard (0 is the catalog), and wait for that
    TransferLeadership { shard: u64, node: u64 },
    /// Move a node's replicas away, and remove it from the cluster for good
    Decommission {
        /// Its id, or its address
        node: String,
    },
    /// Check every file, and that replicas hold the same rows; exits with 3 if not
    Verify { table: Option<String> },
    /// List the statements and loads that are running
    Queries,
    /// Stop one of those
    Cancel { id: i32 },
    /// Add a snapshot of the whole cluster to a directory on this machine; only what is new there is copied
    Backup { dir: PathBuf },
    /// Fill the cluster from a backup
    Restore(backup::Restore),
    /// List, check and prune the backups in a directory; these need no node
    #[command(subcommand)]
    Backups(backup::Command),
    /// List, add, change and remove users
    #[command(subcommand)]
    User(users::Command),
}

/// Whether `admin status --check` passes.
fn is_sound(status: &admin::StatusResponse) -> bool {
    status.under_replicated_shards == 0
        && status.undecided_transactions.is_empty()
        && status.nodes.iter().all(|node| node.stall.is_empty())
}

/// Turns a gRPC status into an error for the user.
fn refused(status: tonic::Status) -> anyhow::Error {
    let is_of_transport = std::error::Error::source(&status).is_some();
    if is_of_transport || matches!(status.code(), tonic::Code::Unknown | tonic::Code::Cancelled) {
        return anyhow!(
            "no answer in gRPC ({}); is that the node's gRPC port, is it still running, and does it want --tls-ca?",
            status.message()
        );
    }
    anyhow!("{}", status.message())
}

fn answer<T>(reply: Result<tonic::Response<T>, tonic::Status>) -> Result<T> {
    reply.map(tonic::Response::into_inner).map_err(refused)
}

/// Finds the one node with this id, address or host. A wiped node shares its address with its successor, so only
/// an id tells those apart.
fn find_node(nodes: &[admin::Node], name: &str) -> Result<u64> {
    let is_named = |node: &&admin::Node| {
        let is_at =
            |address: &String| address == name || address.rsplit_once(':').is_some_and(|(host, _)| host == name);
        node.id.to_string() == name || is_at(&node.grpc_address) || is_at(&node.frame_address)
    };
    match nodes.iter().filter(is_named).collect::<Vec<_>>()[..] {
        [node] => Ok(node.id),
        [] => Err(anyhow!("there is no node {name:?}; `windrow admin nodes` lists them")),
        _ => Err(anyhow!("several nodes are at {name:?}; give the id that `windrow admin nodes` shows")),
    }
}

/// Runs a command against a node. The flag is false if a check found something wrong.
async fn ask(hosts: &Hosts, command: Command) -> Result<(Report, bool)> {
    let channel = admin::channel(&hosts.host, &hosts.options()).await?;
    let mut client = admin::client(channel.clone(), &hosts.options());
    let report = match command {
        Command::Status { check } => {
            let status = answer(client.status(admin::StatusRequest {}).await)?;
            return Ok((report::status(&status)?, !check || is_sound(&status)));
        }
        Command::Health => {
            let health = answer(HealthClient::new(channel).check(HealthCheckRequest::default()).await)?;
            let serving = health.status() == ServingStatus::Serving;
            return Ok((
                Report::line(if serving { "Serving" } else { "Not serving" }, json!({ "serving": serving })),
                serving,
            ));
        }
        Command::Verify { table } => {
            let found = answer(client.verify(admin::VerifyRequest { table: table.unwrap_or_default() }).await)?;
            return Ok((report::verified(&found), found.problems.is_empty()));
        }
        Command::Backups(command) => return backup::look_after(&command),
        Command::Backup { dir } => backup::take(&mut client, &dir).await?,
        Command::Restore(restore) => backup::restore(&mut client, &restore).await?,
        Command::User(command) => users::run(&mut client, command).await?,
        Command::Queries => report::queries(&answer(client.list_queries(admin::ListQueriesRequest {}).await)?.queries)?,
        Command::Cancel { id } => {
            answer(client.cancel_query(admin::CancelQueryRequest { id }).await)?;
            Report::line(&format!("Cancelled query {id}"), json!({ "cancelled": id }))
        }
        Command::Nodes => report::nodes(&answer(client.list_nodes(admin::ListNodesRequest {}).await)?.nodes)?,
        Command::Tables => report::tables(&answer(client.list_tables(admin::ListTablesRequest {}).await)?.tables)?,
        Command::Shards { table } => {
            let request = admin::ListShardsRequest { table: table.unwrap_or_default() };
            report::shards(&answer(client.list_shards(request).await)?.shards)?
        }
        Command::Compact { table } => report::compacted(
            &table,
            answer(client.compact(admin::CompactRequest { table: table.clone() }).await)?.usage,
        ),
        Command::MoveReplica { shard, from_node, to_node } => {
            answer(client.move_replica(admin::MoveReplicaRequest { shard, from_node, to_node }).await)?;
            let text = format!("Moved shard {shard} from node {from_node} to node {to_node}");
            Report::line(&text, json!({ "shard": shard, "from_node": from_node, "to_node": to_node }))
        }
        Command::TransferLeadership { shard, node } => {
            answer(client.transfer_leadership(admin::TransferLeadershipRequest { shard, node }).await)?;
            Report::line(&format!("Node {node} leads shard {shard}"), json!({ "shard": shard, "leader": node }))
        }
        Command::Decommission { node } => {
            let node = find_node(&answer(client.list_nodes(admin::ListNodesRequest {}).await)?.nodes, &node)?;
            answer(client.decommission(admin::DecommissionRequest { node }).await)?;
            Report::line(&format!("Node {node} has left the cluster"), json!({ "decommissioned": node }))
        }
    };
    Ok((report, true))
}

pub fn run(options: Options) -> LocalBoxFuture<'static, Result<ExitCode>> {
    Box::pin(async move {
        let (report, is_well) = match options.command {
            Command::Backups(command) => backup::look_after(&command)?,
            command => ask(&options.hosts, command).await?,
        };
        let text = if options.json { format!("{:#}\n", report.json).into_bytes() } else { report.text };
        std::io::stdout().write_all(&text)?;
        Ok(if is_well { ExitCode::SUCCESS } else { UNHEALTHY.into() })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_undecided_transaction_or_a_stall_fails_the_check_by_itself() {
        let sound = admin::StatusResponse { nodes: vec![admin::Node::default()], ..Default::default() };
        let undecided = admin::StatusResponse { undecided_transactions: vec![Default::default()], ..sound.clone() };
        let stalled = admin::Node { stall: "disk".into(), ..Default::default() };
        let stalled = admin::StatusResponse { nodes: vec![stalled], ..sound.clone() };
        assert_eq!([sound, undecided, stalled].each_ref().map(is_sound), [true, false, false]);
    }
}
