//! Slowing down whoever keeps giving wrong passwords.
//!
//! After a failure, attempts from the same address for the same user get their answers one at a time, in turns, so
//! opening many connections at once gains nothing.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use quick_cache::sync::Cache;
use tokio::time::{Instant, sleep, sleep_until};
use windrow_codec::{Result, SqlState};

/// How many (address, user) pairs have their failures remembered, and for how long.
const REMEMBERED_MAX: usize = 4096;
const MEMORY: Duration = Duration::from_secs(60);
/// The delay after any failure. It is also the first gap between turns, which doubles with each further failure.
const PAUSE: Duration = Duration::from_millis(100);
const GAP_MAX: Duration = Duration::from_secs(2);
/// An attempt that would wait longer for its turn is refused, whether or not its password is right.
const WAIT_MAX: Duration = Duration::from_secs(4);

/// A client's address and the user that it names. For a peer the name is empty.
type Who = (IpAddr, String);

struct Record {
    failures: u32,
    last_failure: Instant,
    next_turn: Instant,
}

pub struct Throttle {
    records: Cache<Who, Arc<Mutex<Record>>>,
    failures: AtomicU64,
}

impl Default for Throttle {
    fn default() -> Self {
        Self { records: Cache::new(REMEMBERED_MAX), failures: 0.into() }
    }
}

impl Record {
    fn gap(&self) -> Duration {
        (PAUSE * (1 << self.failures.saturating_sub(1).min(16))).min(GAP_MAX)
    }
}

impl Throttle {
    pub fn failures(&self) -> u64 {
        self.failures.load(Relaxed)
    }

    /// Waits until `who` may have an answer, or fails if that is too far off.
    pub async fn take_turn(&self, who: &Who) -> Result<()> {
        let Some(record) = self.records.get(who).filter(|record| record.lock().last_failure.elapsed() < MEMORY) else {
            return Ok(());
        };
        let turn = {
            let mut record = record.lock();
            let turn = record.next_turn.max(Instant::now());
            if turn > Instant::now() + WAIT_MAX {
                return Err(SqlState::NOT_LOGGED_IN.error("too many log-ins have failed; wait a minute"));
            }
            record.next_turn = turn + record.gap();
            turn
        };
        sleep_until(turn).await;
        Ok(())
    }

    /// Records a failure, then pauses. `what` describes it for the log.
    pub async fn fail(&self, who: Who, what: &str) {
        let now = Instant::now();
        let new = || Ok::<_, ()>(Arc::new(Mutex::new(Record { failures: 0, last_failure: now, next_turn: now })));
        if let Ok(record) = self.records.get_or_insert_with(&who, new) {
            let mut record = record.lock();
            record.failures =
                if record.last_failure.elapsed() < MEMORY { record.failures.saturating_add(1) } else { 1 };
            record.last_failure = now;
            record.next_turn = record.next_turn.max(now + record.gap());
            if record.failures.is_power_of_two() {
                tracing::warn!(from = %who.0, times = record.failures, "refused {what}");
            }
        }
        self.failures.fetch_add(1, Relaxed);
        sleep(PAUSE).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn failures_slow_one_address_and_user_however_many_connect() {
        let throttle = Throttle::default();
        let address = IpAddr::from([127, 0, 0, 1]);
        let [guesser, other] = ["a", "b"].map(|name| (address, name.to_owned()));
        let started = Instant::now();
        for _ in 0..20 {
            throttle.take_turn(&guesser).await.unwrap();
            throttle.fail(guesser.clone(), "a test").await;
        }
        assert!(started.elapsed() > 14 * GAP_MAX);
        let crowd = futures::future::join_all((0..100).map(|_| throttle.take_turn(&guesser))).await;
        assert_eq!(crowd.iter().flatten().count(), 2);

        let now = Instant::now();
        throttle.take_turn(&other).await.unwrap();
        sleep(MEMORY).await;
        throttle.take_turn(&guesser).await.unwrap();
        assert_eq!(now.elapsed(), MEMORY);
    }
}
