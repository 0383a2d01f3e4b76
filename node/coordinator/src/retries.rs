//! Whether a statement that is a transaction of its own runs again after an error, and how soon.

use std::time::Duration;

use tokio::time::Instant;
use windrow_codec::{Error, SqlState};

/// How long a statement goes on retrying its conflicts.
pub const RETRY_TIME_MAX: Duration = Duration::from_secs(60);
/// The random pause before a retry may be a millisecond longer after each conflict, up to this.
const BACKOFF_MILLISECONDS_MAX: u64 = 50;

/// The conflicts that one statement has had so far.
pub struct Retries {
    deadline: Instant,
    conflicts: u32,
}

impl Retries {
    pub fn begin() -> Self {
        Self { deadline: Instant::now() + RETRY_TIME_MAX, conflicts: 0 }
    }

    /// Counts a failed try, and says whether to make another. Only a conflict is retried: any other error would
    /// come again, or leaves it unknown whether the write was stored.
    pub fn should_retry(&mut self, error: &Error) -> bool {
        self.conflicts += 1;
        error.state() == SqlState::CONFLICT && Instant::now() < self.deadline
    }

    /// Starts the minute anew, after a wait that was no conflict.
    pub fn extend(&mut self) {
        self.deadline = Instant::now() + RETRY_TIME_MAX;
    }

    /// Waits for a random time. The first retry is immediate.
    pub async fn back_off(&self) {
        if self.conflicts > 1 {
            let longest = u64::from(self.conflicts).min(BACKOFF_MILLISECONDS_MAX);
            tokio::time::sleep(Duration::from_millis(fastrand::u64(..longest))).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn conflict() -> Error {
        SqlState::CONFLICT.error("another has written the row")
    }

    #[tokio::test(start_paused = true)]
    async fn only_conflicts_are_retried_and_only_for_a_minute() {
        for state in [SqlState::OUTCOME_UNKNOWN, SqlState::UNAVAILABLE, SqlState::UNIQUE_VIOLATION] {
            assert!(!Retries::begin().should_retry(&state.error("it has failed")));
        }
        let mut retries = Retries::begin();
        tokio::time::advance(Duration::from_secs(59)).await;
        assert!(retries.should_retry(&conflict()));
        tokio::time::advance(Duration::from_secs(1)).await;
        assert!(!retries.should_retry(&conflict()));
    }

    #[tokio::test(start_paused = true)]
    async fn the_first_retry_is_immediate_and_no_pause_passes_the_ceiling() {
        fastrand::seed(1);
        let mut retries = Retries::begin();
        let mut pauses = Vec::new();
        for _ in 0..200 {
            assert!(retries.should_retry(&conflict()));
            let began = Instant::now();
            retries.back_off().await;
            pauses.push(began.elapsed().as_millis());
        }
        assert_eq!(pauses[0], 0);
        assert!((40..=50).contains(pauses.iter().max().unwrap()), "{pauses:?}");
    }
}
