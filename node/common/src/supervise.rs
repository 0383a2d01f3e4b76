//! Restarting a node's background jobs after a panic. A node that had lost one would still look healthy.

use std::panic::{AssertUnwindSafe, resume_unwind};
use std::time::Duration;

use futures::FutureExt;
use tokio::task::JoinError;

const RESTART_PAUSE: Duration = Duration::from_secs(1);

/// Runs `job` to its end, and starts it afresh after each panic.
pub async fn restarting<F: Future<Output = ()>>(name: &'static str, job: impl Fn() -> F) {
    while AssertUnwindSafe(job()).catch_unwind().await.is_err() {
        tracing::error!("the background job for {name} has panicked, and will start again");
        tokio::time::sleep(RESTART_PAUSE).await;
    }
}

/// The result of one of a job's tasks; `None` if it was cancelled. If the task panicked, the caller panics too.
pub fn joined<T>(ended: Result<T, JoinError>) -> Option<T> {
    ended.map_err(|error| error.try_into_panic().map(resume_unwind)).ok()
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_job_starts_again_when_it_or_one_of_its_tasks_panics() {
        let starts = AtomicU32::new(0);
        let job = async || match starts.fetch_add(1, SeqCst) {
            0 => resume_unwind(Box::new(())),
            1 => _ = joined::<()>(tokio::spawn(async { resume_unwind(Box::new(())) }).await),
            _ => {}
        };
        restarting("a test", job).await;
        assert_eq!(starts.load(SeqCst), 3);
    }
}
