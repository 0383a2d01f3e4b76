//! Whole clusters on one thread, over a simulated network, clock and disk. `docs/promises.md` says how to run them.

#![cfg(target_os = "linux")]

mod client;
mod deposed;
mod disk;
mod entropy;
mod faults;
mod half_death;
mod health;
mod holders;
mod lag;
mod log;
mod network;
mod panics;
mod stranded;
mod sweep;
mod watch;
mod world;

use std::alloc::System;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use windrow_common::memory::Counting;

use crate::world::World;

/// A seed needs the same addresses in each run, and mimalloc draws them at random.
#[global_allocator]
static ALLOCATOR: Counting<System> = Counting { heap: System };

/// Set for a process that is to run this one seed.
const CHILD: &str = "SIMULATED_SEED";

/// Gives what the seed printed. It has a process of its own, since libraries keep counters that steer their randomness.
fn run_apart(test: &str, seed: u64) -> Result<String, String> {
    entropy::fix_addresses();
    let mut command = Command::new(std::env::current_exe().unwrap());
    let output = command.args(["--exact", test, "--nocapture"]).env(CHILD, seed.to_string()).output().unwrap();
    let printed = String::from_utf8_lossy(&output.stderr).into_owned();
    // A process that finds no test of that name succeeds too.
    let has_run = printed.lines().any(|line| line.starts_with(&format!("seed {seed}: ")));
    match (output.status.success(), has_run) {
        (true, true) => Ok(printed),
        (true, false) => Err(format!("its process ran no story: {printed}")),
        (false, _) => Err(printed),
    }
}

#[test]
fn seeds() {
    run_seeds("seeds", "0..24", faults::story);
}

#[test]
fn schema_change_seeds() {
    run_seeds("schema_change_seeds", "0..4", lag::story);
}

#[test]
fn deposed_leader_seeds() {
    run_seeds("deposed_leader_seeds", "0..6", deposed::story);
}

#[test]
fn lost_lock_seeds() {
    run_seeds("lost_lock_seeds", "0..6", holders::story);
}

/// Plays `story` for the test of that name. `SEEDS` is one number, or `FIRST..END`.
fn run_seeds<F: Future<Output = anyhow::Result<String>> + Send + 'static>(
    test: &str,
    usual_seeds: &str,
    story: fn(Arc<World>) -> F,
) {
    if let Ok(seed) = std::env::var(CHILD) {
        let seed = seed.parse().unwrap();
        return eprintln!("seed {seed}: {}", world::run(seed, story).unwrap());
    }
    let seeds = std::env::var("SEEDS").unwrap_or(usual_seeds.into());
    let (next, end): (AtomicU64, u64) = match seeds.split_once("..") {
        Some((first, end)) => (first.parse::<u64>().unwrap().into(), end.parse().unwrap()),
        None => seeds.parse::<u64>().map(|seed| (seed.into(), seed + 1)).unwrap(),
    };
    assert!(next.load(SeqCst) < end, "{seeds} holds no seed");
    let failed = parking_lot::Mutex::new(Vec::new());
    std::thread::scope(|threads| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            threads.spawn(|| {
                for seed in std::iter::repeat_with(|| next.fetch_add(1, SeqCst)).take_while(|seed| *seed < end) {
                    match run_apart(test, seed) {
                        Ok(printed) => eprint!("{printed}"),
                        Err(printed) => eprintln!("seed {} has failed: {printed}", failed.lock().push_mut(seed)),
                    }
                }
            });
        }
    });
    assert!(failed.lock().is_empty(), "replay one with SEEDS=N SIMULATION_LOG=info: {:?}", failed.lock());
}

#[test]
fn a_seed_replays_to_the_last_packet() {
    if !entropy::fix_addresses() {
        return windrow_cluster_tests::skip("the exact replay", "leave to turn address randomization off");
    }
    for seed in [1, 2] {
        let first = run_apart("seeds", seed).unwrap();
        assert!(first.contains("trace"), "{first}");
        assert_eq!(first, run_apart("seeds", seed).unwrap());
    }
}
