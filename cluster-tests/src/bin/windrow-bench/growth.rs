//! One node with ten times the data.

use anyhow::{Context, Result};
use windrow_cluster_tests::tpch::LINEITEM;

use crate::analysis::query_text;
use crate::files::Files;
use crate::keys::read_rate;
use crate::memory::peak_heap;
use crate::report::{Report, Samples};
use crate::system::{Agreement, Name, System, seconds_of};

const FACTOR: f64 = 10.0;
/// How much faster than the data a time may grow.
const SLACK: f64 = 1.3;
const MEMORY_BYTES: u64 = 4 << 30;

#[derive(Default)]
struct Measured {
    load: Samples,
    restart: Samples,
    /// Of Q1 and of Q6.
    first: [Samples; 2],
    again: [Samples; 2],
    reads: Samples,
    heap: u64,
}

async fn measure(files: &Files, runs: u32) -> Result<Measured> {
    let (csv, mut found) = (files.tpch("lineitem")?, Measured::default());
    let mut system = System::windrow_with(&["--memory", &MEMORY_BYTES.to_string()]).await?;
    system.create(LINEITEM, false).await?;
    let pid = |system: &System| system.node().and_then(|node| node.pid()).context("the node is down");
    let (seconds, heap) = peak_heap(pid(&system)?, async { seconds_of(&mut system.loader("lineitem", &csv)?) }).await?;
    (found.load, found.heap) = (Samples(vec![seconds]), heap);
    let mut agreed: [Agreement; 2] = Default::default();
    for (place, number) in (0..runs).flat_map(|_| [1, 6].into_iter().enumerate()) {
        found.restart.0.push(system.restart().await?);
        for samples in [&mut found.first[place], &mut found.again[place]] {
            let (answer, heap) = peak_heap(pid(&system)?, system.sql(&query_text(number, files.scale))).await?;
            samples.0.push(agreed[place].check(Name::Windrow, "a scan", answer)?);
            found.heap = found.heap.max(heap);
        }
    }
    for _ in 0..runs {
        found.reads.0.push(1e6 / read_rate(&system, files.scale)?);
    }
    Ok(found)
}

pub async fn run(files: &Files, runs: u32, report: &mut Report) -> Result<()> {
    let (small, large) = (measure(files, runs).await?, measure(&files.at(FACTOR * files.scale), runs).await?);
    report.own_costs("Ten times the rows: the load", &large.load, &small.load, " s", Some(SLACK * FACTOR));
    report.own_costs("A restart", &large.restart, &small.restart, " s", None);
    for (place, name) in ["Q1", "Q6"].into_iter().enumerate() {
        let (first, again) = (&large.first[place], &large.again[place]);
        report.own_costs(&format!("{name}, first run"), first, &small.first[place], " s", Some(SLACK * FACTOR));
        report.own_costs(&format!("{name} again, too large to cache, against that"), again, first, " s", Some(1.0));
    }
    report.own_costs("Time for each read by key, 8 clients", &large.reads, &small.reads, " µs", None);
    report.size("The heap at its peak", large.heap, None, MEMORY_BYTES);
    Ok(())
}
