//! This node's own metrics, in Prometheus's text format. Summed over the nodes, they are the cluster's.

use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;

use crate::cluster::{Health, inspect};
use crate::coordinator::Node;

pub const TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";
/// The histogram has one bucket of this many, so that each ends at four times the last.
const BUCKET_STEP: usize = 4;

#[derive(Default)]
struct Text(String);

impl Text {
    /// Each value comes with what follows the name.
    fn family<V: Display>(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        values: impl IntoIterator<Item = (String, V)>,
    ) {
        _ = writeln!(self.0, "# HELP windrow_{name} {help}\n# TYPE windrow_{name} {kind}");
        values.into_iter().for_each(|(labels, value)| _ = writeln!(self.0, "windrow_{name}{labels} {value}"));
    }

    fn one(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help, [(String::new(), value)]);
    }
}

fn label(name: &str, value: &str) -> String {
    format!("{{{name}=\"{}\"}}", value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

pub async fn text(node: &Node, is_ready: bool) -> String {
    let (mut out, metrics, catalog) = (Text::default(), &node.activity.metrics, &node.catalog);
    out.family("build_info", "gauge", "The release.", [(label("version", env!("CARGO_PKG_VERSION")), 1)]);
    out.one("ready", "Whether the node serves and is in touch with the catalog's leader.", u8::from(is_ready));
    out.one("uptime_seconds", "Since the node started.", node.started.elapsed().as_secs());
    out.one("statements_total", "Statements that have ended.", metrics.statements.load(Relaxed));
    out.one("loads_total", "Loads that have ended.", metrics.loads.load(Relaxed));
    out.one("errors_total", "Those of both that failed.", metrics.errors.load(Relaxed));
    out.one("rows_read_total", "Rows sent to clients.", metrics.rows_read.load(Relaxed));
    out.one("rows_written_total", "Rows written for clients.", metrics.rows_written.load(Relaxed));
    out.one("login_failures_total", "Wrong passwords and cluster keys.", node.gate.failures());
    let histogram = metrics.histogram();
    let (count, seconds) =
        (histogram.last().map_or(0, |(_, count)| *count), metrics.microseconds.load(Relaxed) as f64 / 1e6);
    let buckets = histogram
        .iter()
        .step_by(BUCKET_STEP)
        .map(|(end, count)| (format!("_bucket{{le=\"{end:.6}\"}}"), *count as f64));
    let totals = [("_bucket{le=\"+Inf\"}", count as f64), ("_sum", seconds), ("_count", count as f64)];
    out.family(
        "statement_seconds",
        "histogram",
        "How long statements took.",
        buckets.chain(totals.map(|(it, value)| (it.into(), value))),
    );
    out.one("connections", "Clients that have logged in.", node.activity.connections());
    out.one("running_queries", "Statements and loads under way.", node.activity.queries(0).len());
    let (allocated, ceiling) = crate::memory::usage();
    out.one("memory_bytes", "What the node has allocated.", allocated);
    out.one("memory_limit_bytes", "The ceiling on that.", ceiling);
    out.one("disk_room_bytes", "What the disk can take before writes are refused.", node.env.space().room());
    let (state, healths, tables) = (catalog.state(), catalog.healths(), catalog.tables());
    out.one("nodes", "Members of the cluster.", healths.len());
    out.one("nodes_up", "Those that this node hears from.", healths.values().filter(|it| **it == Health::Up).count());

    let reports = inspect::local_reports(catalog).await;
    let sound: std::collections::BTreeMap<_, _> =
        reports.iter().filter_map(|(id, it)| Some((*id, it.as_ref().ok()?))).collect();
    let led = || sound.iter().filter(|(_, report)| !report.group.members.is_empty());
    let is_short = |(id, report): &(&u64, &&windrow_shard::Report)| {
        let voters = report.group.members.iter().filter(|member| member.is_voter && member.has_caught_up).count();
        state.shards.get(id).is_some_and(|placement| voters < state.wanted_replicas(placement))
    };
    out.one("replicas", "Those on this node, the catalog's included.", reports.len());
    out.one(
        "replicas_failed",
        "Those that are down or damaged.",
        reports.len() - sound.values().filter(|it| it.damage.is_none()).count(),
    );
    out.one("leaders", "Those that lead.", led().count());
    out.one("under_replicated_shards", "Of the shards that it leads.", led().filter(is_short).count());
    let by_table = |value: fn(&windrow_shard::Report) -> u64| {
        let shown = tables.by_id.values().map(|table| {
            let reports = table.shards.iter().filter_map(|route| sound.get(&route.id));
            (label("table", &table.definition.full_name()), reports.map(|report| value(report)).sum::<u64>())
        });
        shown.collect::<Vec<_>>()
    };
    let rows = by_table(|report| if report.group.members.is_empty() { 0 } else { report.usage.rows });
    out.family("table_rows", "gauge", "In the shards that it leads.", rows);
    out.family("table_segment_bytes", "gauge", "Of all its replicas.", by_table(|report| report.usage.segment_bytes));
    out.0
}
