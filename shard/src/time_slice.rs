//! The scheduler time slice that a thread asks Linux for.
//!
//! From Linux 6.12, a thread that wakes takes the core at once from one that has asked for a longer time slice. So a
//! short request, or its client, does not wait behind long work, and that work still gets its full share. Older kernels
//! ignore the request.

use std::cell::Cell;

/// A time slice in milliseconds. `Usual` is the kernel's default, which is under three.
#[derive(Clone, Copy, PartialEq)]
pub enum TimeSlice {
    Usual = 0,
    Query = 4,
    Bulk = 8,
}

thread_local!(static PRESENT: Cell<Option<TimeSlice>> = const { Cell::new(None) });

struct Restore(Option<TimeSlice>);

impl Drop for Restore {
    fn drop(&mut self) {
        self.0.unwrap_or(TimeSlice::Usual).take();
    }
}

impl TimeSlice {
    /// Sets the time slice of this thread, and of any that it starts.
    pub fn take(self) {
        if PRESENT.replace(Some(self)) != Some(self) {
            #[cfg(target_os = "linux")]
            ask_for(self as u64 * 1_000_000);
        }
    }

    /// Runs `work` with this time slice, and then restores the previous one.
    pub fn during<T>(self, work: impl FnOnce() -> T) -> T {
        let _restore = Restore(PRESENT.get());
        self.take();
        work()
    }
}

/// Asks the kernel for a time slice. A refusal is ignored, as it only costs latency.
#[cfg(target_os = "linux")]
fn ask_for(nanoseconds: u64) {
    // SAFETY: all fields of `sched_attr` are integers, and the kernel touches no more than the size that it is told.
    unsafe {
        let mut settings: libc::sched_attr = std::mem::zeroed();
        let is_known = libc::syscall(libc::SYS_sched_getattr, 0, &raw mut settings, size_of_val(&settings), 0) == 0;
        if is_known && settings.sched_policy == libc::SCHED_OTHER as u32 {
            settings.sched_runtime = nanoseconds;
            libc::syscall(libc::SYS_sched_setattr, 0, &raw const settings, 0);
        }
    }
}
