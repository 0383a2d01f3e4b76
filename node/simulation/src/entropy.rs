//! Randomness that follows the seed, also where a library takes it from the system, the time of day or
//! its own addresses: for the order of hash maps, the order in which `select!` looks, and UUIDs.

use std::cell::Cell;

thread_local!(static STATE: Cell<Option<u64>> = const { Cell::new(None) });

/// For a new thread.
pub fn seed_thread(seed: u64) {
    STATE.set(Some(!seed));
    fastrand::seed(seed);
    // Before any logging, which would move addresses on the heap.
    windrow_analytics::fix_hash_order();
}

/// Has the processes that this thread starts get the same addresses each time, if the system allows that.
pub fn fix_addresses() -> bool {
    // SAFETY: the call takes a plain integer and touches no memory of ours.
    unsafe { libc::personality(libc::ADDR_NO_RANDOMIZE as libc::c_ulong) != -1 }
}

/// Takes the place of the C library's, in the tests' binary alone. A simulation's day has just begun, for ever.
///
/// # Safety
///
/// `time` may be written to.
#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: libc::clockid_t, time: *mut libc::timespec) -> libc::c_int {
    if STATE.get().is_none() {
        // SAFETY: the caller's promise is passed on.
        return unsafe { libc::syscall(libc::SYS_clock_gettime, clock, time) } as libc::c_int;
    }
    // SAFETY: the caller has promised that it may be.
    unsafe { time.write(libc::timespec { tv_sec: 1_000_000_000, tv_nsec: 0 }) };
    0
}

/// Takes the place of the C library's, in the tests' binary alone.
///
/// # Safety
///
/// `buffer` has room for `length` bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut u8, length: usize, flags: u32) -> isize {
    let Some(mut random) = STATE.get().filter(|_| length > 0).map(fastrand::Rng::with_seed) else {
        // SAFETY: the caller's promise is passed on.
        return unsafe { libc::syscall(libc::SYS_getrandom, buffer, length, flags) } as isize;
    };
    // SAFETY: the caller has promised the room.
    (0..length).for_each(|place| unsafe { buffer.add(place).write(random.u8(..)) });
    STATE.set(Some(random.get_seed()));
    length as isize
}
