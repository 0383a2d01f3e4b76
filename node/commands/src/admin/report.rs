//! Formats the admin service's responses, as text and as JSON.

use anyhow::Result;
use indicatif::{DecimalBytes, HumanCount};
use serde_json::{Value, json};
use windrow_common::text::listed;
use windrow_proto::admin::{self, Usage};

use crate::render::{Table, count, escape_for_terminal};

/// A command's output, both as JSON and as text.
pub struct Report {
    pub json: Value,
    pub text: Vec<u8>,
}

impl Report {
    pub fn line(text: &str, json: Value) -> Self {
        Self { json, text: format!("{text}\n").into_bytes() }
    }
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

/// Lays rows out as an aligned table. Each column is a title, and whether it is right-aligned.
pub fn tabulate(columns: &[(&str, bool)], rows: impl Iterator<Item = Vec<String>>) -> Result<Vec<u8>> {
    let mut table = Table::new(columns.iter().copied());
    let mut text = Vec::new();
    for row in rows {
        table.push(row, &mut text)?;
    }
    table.finish(&mut text).map(|()| text)
}

pub fn queries(queries: &[admin::Query]) -> Result<Report> {
    let columns = [
        ("id", true),
        ("node", true),
        ("user", false),
        ("kind", false),
        ("seconds", true),
        ("rows", true),
        ("query", false),
    ];
    let rows = queries.iter().map(|it| {
        let seconds = format!("{:.1}", it.elapsed_ms as f64 / 1000.0);
        let text = it.text.clone().unwrap_or_default();
        vec![
            it.id.to_string(),
            it.node.to_string(),
            it.user.clone(),
            it.kind.clone(),
            seconds,
            HumanCount(it.rows).to_string(),
            text,
        ]
    });
    let objects = queries.iter().map(|it| {
        json!({ "id": it.id, "node": it.node, "user": it.user, "kind": it.kind, "elapsed_ms": it.elapsed_ms, "rows": it.rows, "query": it.text })
    });
    Ok(Report { json: objects.collect(), text: tabulate(&columns, rows)? })
}

pub fn nodes(nodes: &[admin::Node]) -> Result<Report> {
    let names = ["node", "state", "frames", "grpc", "replicas", "leaders", "version", "up"];
    let columns = names.map(|name| (name, matches!(name, "node" | "replicas" | "leaders")));
    let rows = nodes.iter().map(|node| {
        let up = indicatif::HumanDuration(std::time::Duration::from_secs(node.uptime_seconds)).to_string();
        let up = if node.version.is_empty() { String::new() } else { up };
        let stall = if node.stall.is_empty() { String::new() } else { format!(" ({})", node.stall) };
        let state = format!("{}{stall}{}", node.state, if node.draining { ", draining" } else { "" });
        let [id, replicas, leaders] = [node.id, node.replicas, node.leaders].map(|number| number.to_string());
        vec![
            id,
            state,
            node.frame_address.clone(),
            node.grpc_address.clone(),
            replicas,
            leaders,
            node.version.clone(),
            up,
        ]
    });
    let object = |node: &admin::Node| {
        json!({
            "id": node.id,
            "state": node.state,
            "stall": Some(&node.stall).filter(|stall| !stall.is_empty()),
            "connections_replaced": node.connections_replaced,
            "draining": node.draining,
            "frame_address": node.frame_address,
            "grpc_address": node.grpc_address,
            "replicas": node.replicas,
            "leaders": node.leaders,
            "version": node.version,
            "uptime_seconds": node.uptime_seconds,
        })
    };
    Ok(Report { json: nodes.iter().map(object).collect(), text: tabulate(&columns, rows)? })
}

pub fn status(status: &admin::StatusResponse) -> Result<Report> {
    let admin::StatusResponse {
        cluster_id,
        tables,
        shards,
        under_replicated_shards,
        unavailable_shards,
        moving_shards,
        ..
    } = status;
    let sizes = [count(status.nodes.len() as u64, "node"), count(*tables, "table"), count(*shards, "shard")].join(", ");
    let state =
        format!("{under_replicated_shards} under-replicated, {unavailable_shards} unavailable, {moving_shards} moving");
    let summary = format!("Cluster {cluster_id}: {sizes}; {state}\n\n");
    let nodes = nodes(&status.nodes)?;
    let undecided = |admin::UndecidedTransaction { id, seconds, shards, tables }: &admin::UndecidedTransaction| json!({ "id": id, "seconds": seconds, "shards": shards, "tables": tables });
    let json = json!({
        "cluster_id": cluster_id,
        "nodes": nodes.json,
        "tables": tables,
        "shards": shards,
        "under_replicated_shards": under_replicated_shards,
        "unavailable_shards": unavailable_shards,
        "moving_shards": moving_shards,
        "catalog_leader": Some(status.catalog_leader).filter(|node| *node != 0),
        "undecided_transactions": status.undecided_transactions.iter().map(undecided).collect::<Value>(),
    });
    Ok(Report { json, text: [summary.into_bytes(), nodes.text, remarks(status).into_bytes()].concat() })
}

/// Extra lines for `admin status`: undecided transactions and replaced connections.
fn remarks(status: &admin::StatusResponse) -> String {
    let undecided = status.undecided_transactions.iter().map(|it| {
        let tables = escape_for_terminal(&listed(&it.tables)).into_owned();
        format!("Transaction {} has been undecided for {} s, and holds keys of {tables}", it.id, it.seconds)
    });
    let replaced = status.nodes.iter().filter(|node| node.connections_replaced > 0).map(|node| {
        format!("Node {} has replaced {} that went silent", node.id, count(node.connections_replaced, "connection"))
    });
    let lines: String = undecided.chain(replaced).map(|line| line + "\n").collect();
    if lines.is_empty() { lines } else { format!("\n{lines}") }
}

pub fn tables(tables: &[admin::Table]) -> Result<Report> {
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

fn replica_text(replica: &admin::Replica) -> String {
    match replica {
        admin::Replica { node, error, .. } if !error.is_empty() => format!("{node} (down)"),
        admin::Replica { node, voter: false, .. } => format!("{node} (learner)"),
        admin::Replica { node, caught_up: false, lag: lag @ 1.., .. } => format!("{node} ({lag} behind)"),
        admin::Replica { node, .. } => node.to_string(),
    }
}

pub fn shards(shards: &[admin::Shard]) -> Result<Report> {
    let own = [("shard", true), ("table", false), ("first hash", false)];
    let columns = [&own[..], &USAGE_COLUMNS, &[("replicas", false), ("state", false)]].concat();
    let rows = shards.iter().map(|shard| {
        let state = if shard.error.is_empty() { format!("led by node {}", shard.leader) } else { shard.error.clone() };
        let errors = shard.replicas.iter().filter(|it| !it.error.is_empty() && !state.contains(&it.error));
        let state = errors.fold(state.clone(), |state, it| format!("{state}; on node {}: {}", it.node, it.error));
        let own = [shard.id.to_string(), shard.table.clone(), format!("{:016x}", shard.first_hash)];
        let replicas = shard.replicas.iter().map(replica_text).collect::<Vec<_>>().join(", ");
        [&own[..], &usage_cells(shard.usage), &[replicas, state]].concat()
    });
    let text = |error: &String| (!error.is_empty()).then(|| error.clone());
    let replica = |admin::Replica { node, voter, lag, caught_up, usage, error }: &admin::Replica| {
        with_usage(
            json!({ "node": node, "voter": voter, "lag": lag, "caught_up": caught_up, "error": text(error) }),
            *usage,
        )
    };
    let object = |shard: &admin::Shard| {
        let object = json!({
            "id": shard.id,
            "table": shard.table,
            "first_hash": format!("{:016x}", shard.first_hash),
            "leader": Some(shard.leader).filter(|node| *node != 0),
            "replicas": shard.replicas.iter().map(replica).collect::<Value>(),
            "error": text(&shard.error),
        });
        with_usage(object, shard.usage)
    };
    Ok(Report { json: shards.iter().map(object).collect(), text: tabulate(&columns, rows)? })
}

pub fn verified(admin::VerifyResponse { shards, replicas, rows, problems }: &admin::VerifyResponse) -> Report {
    let checked =
        format!("{} of {}, with {}", count(*replicas, "replica"), count(*shards, "shard"), count(*rows, "row"));
    let mut lines: Vec<_> = problems.iter().map(|problem| escape_for_terminal(problem).into_owned()).collect();
    lines.push(format!("Checked {checked}: {}", count(problems.len() as u64, "problem")));
    Report::line(
        &lines.join("\n"),
        json!({ "shards": shards, "replicas": replicas, "rows": rows, "problems": problems }),
    )
}

pub fn compacted(table: &str, usage: Option<Usage>) -> Report {
    let Usage { rows, segments, segment_bytes, .. } = usage.unwrap_or_default();
    let rows = count(rows, "row");
    let segments = count(segments, "segment");
    let text =
        format!("Compacted {}: {rows} in {segments}, {}\n", escape_for_terminal(table), DecimalBytes(segment_bytes));
    Report { json: with_usage(json!({ "table": table }), usage), text: text.into_bytes() }
}
