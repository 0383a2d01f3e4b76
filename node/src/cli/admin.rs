//! `windrow admin`

use std::io::Write;

use anyhow::{Result, anyhow};
use indicatif::{DecimalBytes, HumanCount};
use serde_json::{Value, json};
use windrow_proto::admin::{self, Usage};

use super::Hosts;
use super::render::{Table, count, harmless};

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
    Status,
    /// List the tables, with their rows and sizes
    Tables,
    /// List the shards of one table, or of all
    Shards { table: Option<String> },
    /// Put all of a table's rows into compacted segment files, and wait for that
    Compact { table: String },
}

/// One answer, both ways.
struct Report {
    json: Value,
    text: Vec<u8>,
}

pub async fn run(options: Options) -> Result<()> {
    let mut client = admin::connect(&options.hosts.host).await?;
    let report = match options.command {
        Command::Status => client.status(admin::StatusRequest {}).await.map(|reply| status(reply.get_ref())),
        Command::Tables => {
            client.list_tables(admin::ListTablesRequest {}).await.map(|reply| tables(&reply.get_ref().tables))
        }
        Command::Shards { table } => {
            let request = admin::ListShardsRequest { table: table.unwrap_or_default() };
            client.list_shards(request).await.map(|reply| shards(&reply.get_ref().shards))
        }
        Command::Compact { table } => {
            let request = admin::CompactRequest { table: table.clone() };
            client.compact(request).await.map(|reply| Ok(compacted(&table, reply.get_ref().usage)))
        }
    };
    let report = report.map_err(|status| match status.code() {
        tonic::Code::Unknown | tonic::Code::Cancelled => {
            anyhow!("no answer in gRPC ({}); is that the node's gRPC port?", status.message())
        }
        _ => anyhow!("{}", status.message()),
    })??;
    let text = if options.json { format!("{:#}\n", report.json).into_bytes() } else { report.text };
    Ok(std::io::stdout().write_all(&text)?)
}

const USAGE_COLUMNS: [(&str, bool); 4] = [("rows", true), ("segments", true), ("on disk", true), ("in memory", true)];

fn usage_cells(usage: Option<Usage>) -> [String; 4] {
    let Usage { rows, segments, segment_bytes, memtable_bytes } = usage.unwrap_or_default();
    [
        HumanCount(rows).to_string(),
        segments.to_string(),
        DecimalBytes(segment_bytes).to_string(),
        DecimalBytes(memtable_bytes).to_string(),
    ]
}

fn with_usage(mut object: Value, usage: Option<Usage>) -> Value {
    let Usage { rows, segments, segment_bytes, memtable_bytes } = usage.unwrap_or_default();
    for (name, value) in
        [("rows", rows), ("segments", segments), ("segment_bytes", segment_bytes), ("memtable_bytes", memtable_bytes)]
    {
        object[name] = value.into();
    }
    object
}

fn tabulate(columns: &[(&str, bool)], rows: impl Iterator<Item = Vec<String>>) -> Result<Vec<u8>> {
    let (mut table, mut text) = (Table::new(columns.iter().copied()), Vec::new());
    for row in rows {
        table.push(row, &mut text)?;
    }
    table.finish(&mut text).map(|()| text)
}

fn status(status: &admin::StatusResponse) -> Result<Report> {
    let admin::StatusResponse { cluster_id, nodes, tables, shards, under_replicated_shards } = status;
    let sizes = [count(nodes.len() as u64, "node"), count(*tables, "table"), count(*shards, "shard")].join(", ");
    let summary = format!("Cluster {cluster_id}: {sizes}, {under_replicated_shards} under-replicated\n\n");
    let columns = [("node", true), ("frames", false), ("grpc", false), ("version", false), ("up", false)];
    let rows = nodes.iter().map(|node| {
        let up = indicatif::HumanDuration(std::time::Duration::from_secs(node.uptime_seconds)).to_string();
        vec![node.id.to_string(), node.frame_address.clone(), node.grpc_address.clone(), node.version.clone(), up]
    });
    let text = [summary.into_bytes(), tabulate(&columns, rows)?].concat();
    let nodes = nodes.iter().map(|admin::Node { id, frame_address, grpc_address, version, uptime_seconds }| {
        json!({ "id": id, "frame_address": frame_address, "grpc_address": grpc_address, "version": version, "uptime_seconds": uptime_seconds })
    });
    let json = json!({
        "cluster_id": cluster_id,
        "nodes": nodes.collect::<Value>(),
        "tables": tables,
        "shards": shards,
        "under_replicated_shards": under_replicated_shards,
    });
    Ok(Report { json, text })
}

fn tables(tables: &[admin::Table]) -> Result<Report> {
    let columns =
        [&[("table", false), ("key", false), ("columns", true), ("shards", true)][..], &USAGE_COLUMNS].concat();
    let rows = tables.iter().map(|table| {
        let own = [
            table.name.clone(),
            table.primary_key.join(", "),
            table.columns.len().to_string(),
            table.shards.to_string(),
        ];
        [own, usage_cells(table.usage)].concat()
    });
    let objects = tables.iter().map(|admin::Table { name, columns, primary_key, shards, replicas, usage }| {
        let columns: Value = columns.iter().map(|c| json!({ "name": c.name, "type": c.sql_type, "not_null": c.not_null })).collect();
        with_usage(json!({ "name": name, "columns": columns, "primary_key": primary_key, "shards": shards, "replicas": replicas }), *usage)
    });
    Ok(Report { json: objects.collect(), text: tabulate(&columns, rows)? })
}

fn shards(shards: &[admin::Shard]) -> Result<Report> {
    let columns =
        [&[("shard", true), ("table", false), ("first hash", false)][..], &USAGE_COLUMNS, &[("state", false)]].concat();
    let rows = shards.iter().map(|shard| {
        let state = if shard.error.is_empty() { format!("led by node {}", shard.leader) } else { shard.error.clone() };
        let own = [shard.id.to_string(), shard.table.clone(), format!("{:016x}", shard.first_hash)];
        [&own[..], &usage_cells(shard.usage), &[state]].concat()
    });
    let objects = shards.iter().map(|admin::Shard { id, table, first_hash, leader, usage, error }| {
        let (leader, error) = ((*leader != 0).then_some(leader), (!error.is_empty()).then_some(error));
        with_usage(json!({ "id": id, "table": table, "first_hash": format!("{first_hash:016x}"), "leader": leader, "error": error }), *usage)
    });
    Ok(Report { json: objects.collect(), text: tabulate(&columns, rows)? })
}

fn compacted(table: &str, usage: Option<Usage>) -> Report {
    let Usage { rows, segments, segment_bytes, .. } = usage.unwrap_or_default();
    let (rows, segments) = (count(rows, "row"), count(segments, "segment"));
    let text = format!("Compacted {}: {rows} in {segments}, {}\n", harmless(table), DecimalBytes(segment_bytes));
    Report { json: with_usage(json!({ "table": table }), usage), text: text.into_bytes() }
}
