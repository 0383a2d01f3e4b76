//! Threads for work that would hold up the async runtime.

use std::panic::{AssertUnwindSafe, catch_unwind};

use tokio::sync::{Semaphore, oneshot};

use crate::{Result, ShardError};

/// Jobs that may wait in a pool's channel. Further callers wait for a place.
const QUEUED_JOBS_MAX: usize = 256;

type Job = Box<dyn FnOnce() + Send>;

/// The threads end when the pool is dropped.
pub struct Pool {
    jobs: crossbeam_channel::Sender<Job>,
    places: std::sync::Arc<Semaphore>,
}

impl Pool {
    /// `niceness` says how far the threads stand below foreground work.
    pub fn new(name: &str, threads: usize, niceness: i32) -> Self {
        let (jobs, queue) = crossbeam_channel::bounded::<Job>(QUEUED_JOBS_MAX);
        for _ in 0..threads {
            let queue = queue.clone();
            let work = move || {
                lower_priority(niceness);
                // A job that panics drops its reply, which is how its caller learns of it.
                queue.into_iter().for_each(|job| drop(catch_unwind(AssertUnwindSafe(job))));
            };
            std::thread::Builder::new().name(name.into()).spawn(work).expect("threads can be made at start-up");
        }
        Self { jobs, places: Semaphore::new(QUEUED_JOBS_MAX).into() }
    }

    pub async fn run<T: Send + 'static>(&self, job: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let place = self.places.clone().acquire_owned().await;
        let (reply, answer) = oneshot::channel();
        let job = Box::new(move || {
            drop(place);
            drop(reply.send(job()));
        });
        self.jobs.send(job).map_err(|_| ShardError::stopped())?;
        answer.await.unwrap_or_else(|_| Err(ShardError::Unavailable("a background job panicked; see the log".into())))
    }
}

/// Only Linux keeps a priority for each thread; elsewhere this would slow the whole process.
fn lower_priority(niceness: i32) {
    if cfg!(target_os = "linux") {
        // SAFETY: `nice` takes a plain integer and touches no memory of ours.
        unsafe { libc::nice(niceness) };
    }
}
