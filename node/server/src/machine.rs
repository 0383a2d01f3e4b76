//! What the operating system lets this process have.

const OPEN_FILES_WANTED: libc::rlim_t = 1 << 16;

/// Bytes of memory: the machine's, or its container's limit if that is less.
pub fn memory() -> usize {
    // SAFETY: `sysconf` takes a plain integer and touches no memory of ours.
    let (pages, page_bytes) = unsafe { (libc::sysconf(libc::_SC_PHYS_PAGES), libc::sysconf(libc::_SC_PAGESIZE)) };
    let physical = usize::try_from(pages).unwrap_or(0) * usize::try_from(page_bytes).unwrap_or(0);
    let limits = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"];
    limits.iter().filter_map(|path| std::fs::read_to_string(path).ok()?.trim().parse().ok()).fold(physical, usize::min)
}

/// Raises the soft limit on open files, whose usual 1,024 would be the first limit on connections.
pub fn raise_file_limit() {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: both calls get a pointer to a live `rlimit`, and keep nothing.
    unsafe {
        if libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) == 0 {
            limit.rlim_cur = limit.rlim_cur.max(limit.rlim_max.min(OPEN_FILES_WANTED));
            libc::setrlimit(libc::RLIMIT_NOFILE, &limit);
        }
    }
}

/// What this machine calls itself.
pub fn host_name() -> Option<String> {
    let mut name = [0u8; 256];
    // SAFETY: the call gets a live buffer and its length, and keeps neither.
    let found = unsafe { libc::gethostname(name.as_mut_ptr().cast(), name.len()) } == 0;
    if !found {
        return None;
    }
    Some(std::ffi::CStr::from_bytes_until_nul(&name).ok()?.to_str().ok()?.into())
}
