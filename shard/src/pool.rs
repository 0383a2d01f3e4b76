//! Threads for work that would hold up the async runtime.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use futures::FutureExt;
use tokio::sync::{Semaphore, oneshot};

use crate::{Disk, Progress, Result, ShardError, TimeSlice};

/// Jobs that may wait in a pool's channel. Further callers wait for room.
const QUEUED_JOBS_MAX: usize = 256;

type Job = Box<dyn FnOnce() + Send>;

/// The threads end when the pool is dropped.
pub struct Pool {
    workers: Workers,
    places: Arc<Semaphore>,
    /// Counts each job as an operation, from when it is queued until it ends.
    pub progress: Arc<Progress>,
}

enum Workers {
    Threads(crossbeam_channel::Sender<Job>),
    /// Runs jobs as async tasks, for a simulated disk: one that has a [latency](Disk::latency).
    Tasks(Arc<dyn Disk>),
}

/// A job that panics drops its reply, which is how its caller learns of it.
fn work_on(job: Job) {
    drop(catch_unwind(AssertUnwindSafe(job)));
}

impl Pool {
    /// `niceness` is added to the threads' Unix nice value, to put them below foreground work.
    pub fn new(disk: &Arc<dyn Disk>, name: &str, threads: usize, niceness: i32) -> Self {
        let places = Semaphore::new(QUEUED_JOBS_MAX).into();
        if disk.latency().is_some() {
            return Self { workers: Workers::Tasks(disk.clone()), places, progress: Arc::default() };
        }
        let (jobs, queue) = crossbeam_channel::bounded::<Job>(QUEUED_JOBS_MAX);
        for _ in 0..threads {
            let queue = queue.clone();
            let work = move || {
                lower_priority(niceness);
                TimeSlice::Bulk.take();
                queue.into_iter().for_each(work_on);
            };
            std::thread::Builder::new().name(name.into()).spawn(work).expect("threads can be made at start-up");
        }
        Self { workers: Workers::Threads(jobs), places, progress: Arc::default() }
    }

    pub async fn run<T: Send + 'static>(&self, job: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let place = self.places.clone().acquire_owned().await;
        let (reply, answer) = oneshot::channel();
        let operation = self.progress.begin();
        let job = Box::new(move || {
            drop(place);
            drop(reply.send(job()));
            drop(operation);
        });
        match &self.workers {
            Workers::Threads(jobs) => jobs.send(job).map_err(|_| ShardError::stopped())?,
            Workers::Tasks(disk) => {
                let taken = tokio::time::sleep(disk.latency().unwrap_or_default());
                tokio::spawn(taken.map(|()| work_on(job)));
            }
        }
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
