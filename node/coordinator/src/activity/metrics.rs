//! A node's metrics: counters since it started, and a sample of each short interval of the last few minutes.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use windrow_shard::consensus::NodeId;

use super::{Ending, Kind};

const INTERVAL: Duration = Duration::from_secs(2);
/// Five minutes of samples.
const SAMPLES_MAX: usize = 150;
/// The upper bound of the first latency bucket. Each later bound is √2 times the previous, and the last is infinite.
const FIRST_BUCKET_SECONDS: f64 = 16e-6;
const BUCKETS: usize = 50;

pub struct Metrics {
    pub statements: AtomicU64,
    pub loads: AtomicU64,
    pub errors: AtomicU64,
    pub rows_read: AtomicU64,
    pub rows_written: AtomicU64,
    /// The total time that statements have taken. Loads are not included.
    pub microseconds: AtomicU64,
    buckets: [AtomicU64; BUCKETS],
    /// The latest samples, newest first.
    samples: Mutex<VecDeque<Sample>>,
}

/// A node's activity in one interval. Loads count among `statements`, but not in the percentiles.
#[derive(Clone, Serialize, Deserialize)]
pub struct Sample {
    pub node: NodeId,
    pub seconds_ago: u64,
    pub statements: u64,
    pub errors: u64,
    pub rows_read: u64,
    pub rows_written: u64,
    pub p50_us: Option<u64>,
    pub p99_us: Option<u64>,
}

impl Default for Metrics {
    fn default() -> Self {
        let buckets = std::array::from_fn(|_| 0.into());
        Self {
            statements: Default::default(),
            loads: Default::default(),
            errors: Default::default(),
            rows_read: Default::default(),
            rows_written: Default::default(),
            microseconds: Default::default(),
            buckets,
            samples: Default::default(),
        }
    }
}

fn bucket_end(bucket: usize) -> f64 {
    if bucket + 1 == BUCKETS { f64::INFINITY } else { FIRST_BUCKET_SECONDS * (bucket as f64 / 2.0).exp2() }
}

/// A latency percentile in microseconds, from the cumulative `counts` of the buckets. `None` if they are all 0.
fn percentile(counts: &[u64], percent: u64) -> Option<u64> {
    let rank = Some((counts.last()? * percent).div_ceil(100)).filter(|rank| *rank > 0)?;
    Some((bucket_end(counts.partition_point(|count| *count < rank).min(BUCKETS - 2)) * 1e6) as u64)
}

impl Metrics {
    pub(super) fn count(&self, kind: Kind, ending: Ending, rows: u64, time: Duration) {
        match ending {
            Ending::Written => self.rows_written.fetch_add(rows, Relaxed),
            Ending::Failed => self.errors.fetch_add(1, Relaxed),
            _ => self.rows_read.fetch_add(rows, Relaxed),
        };
        if kind == Kind::Load {
            self.loads.fetch_add(1, Relaxed);
            return;
        }
        let bucket = (2.0 * (time.as_secs_f64() / FIRST_BUCKET_SECONDS).log2()).ceil() as usize;
        self.buckets[bucket.min(BUCKETS - 1)].fetch_add(1, Relaxed);
        self.statements.fetch_add(1, Relaxed);
        self.microseconds.fetch_add(time.as_micros() as u64, Relaxed);
    }

    /// Each bucket's end in seconds, and the statements that took no longer.
    pub fn histogram(&self) -> Vec<(f64, u64)> {
        let mut total = 0;
        let bucket = |(number, count): (usize, &AtomicU64)| {
            total += count.load(Relaxed);
            (bucket_end(number), total)
        };
        self.buckets.iter().enumerate().map(bucket).collect()
    }

    pub fn samples(&self) -> Vec<Sample> {
        let aged = |(age, sample): (u64, &Sample)| Sample { seconds_ago: age * INTERVAL.as_secs(), ..sample.clone() };
        (0..).zip(self.samples.lock().iter()).map(aged).collect()
    }

    /// The background job that records a [`Sample`] after each interval.
    pub async fn keep_samples(&self, node: NodeId) {
        let read = || {
            let counters = [&self.statements, &self.loads, &self.errors, &self.rows_read, &self.rows_written];
            counters.map(|it| it.load(Relaxed)).into_iter().chain(self.histogram().into_iter().map(|(_, count)| count))
        };
        let mut before: Vec<_> = read().collect();
        loop {
            tokio::time::sleep(INTERVAL).await;
            let gains: Vec<_> =
                read().zip(&mut before).map(|(now, before)| now - std::mem::replace(before, now)).collect();
            let [statements, loads, errors, rows_read, rows_written, ref times @ ..] = gains[..] else { continue };
            let statements = statements + loads;
            let p50_us = percentile(times, 50);
            let p99_us = percentile(times, 99);
            let mut samples = self.samples.lock();
            samples.truncate(SAMPLES_MAX - 1);
            samples.push_front(Sample {
                node,
                seconds_ago: 0,
                statements,
                errors,
                rows_read,
                rows_written,
                p50_us,
                p99_us,
            });
        }
    }
}
