//! Surviving a mapped page that cannot be read, because the medium has failed or the file was cut short.
//!
//! The system reports that with SIGBUS, which would end the node. Inside [`guarded`] the page is
//! replaced by zeros instead, so that the reader's checksum fails and names the file.

use std::cell::Cell;
use std::sync::OnceLock;

thread_local!(static IS_GUARDED: Cell<bool> = const { Cell::new(false) });
/// Set once the handler is installed.
static PAGE_BYTES: OnceLock<usize> = OnceLock::new();

struct Guard(bool);

impl Drop for Guard {
    fn drop(&mut self) {
        IS_GUARDED.set(self.0);
    }
}

/// Runs `read` with unreadable mapped pages replaced by zeros. `read` must verify all that it reads by a checksum.
pub fn guarded<T>(read: impl FnOnce() -> T) -> T {
    PAGE_BYTES.get_or_init(install);
    let _guard = Guard(IS_GUARDED.replace(true));
    std::sync::atomic::compiler_fence(std::sync::atomic::Ordering::SeqCst);
    std::hint::black_box(read())
}

fn install() -> usize {
    // SAFETY: all zeros are a valid `sigaction`, the handler has the form that SA_SIGINFO asks for,
    // and the calls keep no pointer.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = on_bus_error as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        libc::sigaction(libc::SIGBUS, &action, std::ptr::null_mut());
        libc::sysconf(libc::_SC_PAGESIZE) as usize
    }
}

extern "C" fn on_bus_error(_: libc::c_int, info: *mut libc::siginfo_t, _: *mut libc::c_void) {
    let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: the system passes a live `siginfo_t`, and the calls are plain system calls. A guarded
    // fault lies in a read-only mapping of a file, on a page that has no contents left to lose.
    unsafe {
        let is_mended = IS_GUARDED.get()
            && PAGE_BYTES.get().is_some_and(|bytes| {
                let page = (*info).si_addr().map_addr(|address| address / bytes * bytes);
                libc::mmap(page, *bytes, libc::PROT_READ, flags, -1, 0) != libc::MAP_FAILED
            });
        if !is_mended {
            // Restore the default action, so that the fault recurs and ends the process.
            libc::signal(libc::SIGBUS, libc::SIG_DFL);
        }
    }
}
