//! The heap of a node that is asked for far more than its memory setting.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use windrow_cluster_tests::{NodeProcess, overload};

use crate::report::Report;

const MEMORY_BYTES: u64 = 1 << 30;

/// Gives what `work` gives, and the most heap that the node had meanwhile.
pub async fn peak_heap<T>(pid: u32, work: impl Future<Output = Result<T>>) -> Result<(T, u64)> {
    let done = Arc::new(AtomicBool::new(false));
    let is_done = done.clone();
    let watcher = std::thread::spawn(move || {
        let samples = std::iter::repeat_with(|| {
            std::thread::sleep(Duration::from_millis(10));
            NodeProcess::heap_bytes(pid)
        });
        samples.take_while(|_| !is_done.load(Relaxed)).chain([NodeProcess::heap_bytes(pid)]).flatten().max()
    });
    let worked = work.await;
    done.store(true, Relaxed);
    Ok((worked?, watcher.join().ok().flatten().context("cannot read the node's memory from /proc")?))
}

pub async fn run(scale: f64, report: &mut Report) -> Result<()> {
    let (node, started) = (NodeProcess::start(&["--memory", &MEMORY_BYTES.to_string()])?, Instant::now());
    let pid = node.pid().context("the node is down")?;
    let mut note = |work: &str, heap: u64| {
        eprintln!("after {:.0?}:", started.elapsed());
        report.size(&format!("Heap with 1 GiB set: {work}"), heap, None, MEMORY_BYTES / 4 * 5);
    };
    let (rows, heap) = peak_heap(pid, overload::stream(&node, (scale * (5 * MEMORY_BYTES) as f64) as u64)).await?;
    note(&format!("one stream of {} GiB", 5.0 * scale), heap);
    note("a sort of all of it", peak_heap(pid, overload::sort(&node, rows)).await?.1);
    let (answered, heap) = peak_heap(pid, overload::joins(&node, rows, 8)).await?;
    note(&format!("8 joins of it to itself, {answered} answered"), heap);
    let (stored, heap) = peak_heap(pid, overload::loads(&node, 100, 20)).await?;
    note(&format!("100 loads of 20 MiB at once, {stored} stored"), heap);
    note("4,000 connections in transactions", peak_heap(pid, overload::connections(&node, 4000)).await?.1);
    note("300 clients that never read", peak_heap(pid, overload::deaf_clients(&node, 300)).await?.1);
    Ok(())
}
