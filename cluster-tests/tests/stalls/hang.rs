//! Holding a node's system calls back with strace.

use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStderr, Command, Stdio};

use windrow_cluster_tests::{NodeProcess, assert_mentions};

/// The calls go on when it is dropped.
pub struct Hang {
    strace: Child,
    /// Kept open, since strace goes on writing there.
    _said: Lines<BufReader<ChildStderr>>,
}

impl Hang {
    fn start(calls: &str, flags: &[&str], ids: &[String]) -> Self {
        let mut strace = Command::new("strace");
        strace.args(flags).args(["-o", "/dev/null", "-e", &format!("inject={calls}:delay_enter=600s")]);
        let mut strace = strace.args(["-p", &ids.join(",")]).stderr(Stdio::piped()).spawn().unwrap();
        let mut said = BufReader::new(strace.stderr.take().unwrap()).lines();
        ids.iter().for_each(|_| assert_mentions(&said.next().unwrap().unwrap(), &["attached"]));
        Self { strace, _said: said }
    }

    pub fn of_syncs(node: &NodeProcess) -> Self {
        Self::start("fsync,fdatasync", &["-f"], &[node.pid().unwrap().to_string()])
    }

    /// They have the program's own name, as the main thread has.
    pub fn of_request_threads(node: &NodeProcess) -> Self {
        let pid = node.pid().unwrap().to_string();
        let threads = std::fs::read_dir(format!("/proc/{pid}/task")).unwrap().map(|thread| thread.unwrap().path());
        let named = threads.filter(|thread| std::fs::read(thread.join("comm")).is_ok_and(|name| name == b"windrow\n"));
        let ids = named.map(|thread| thread.file_name().unwrap().to_str().unwrap().to_owned());
        Self::start("futex,epoll_wait,epoll_pwait,restart_syscall", &[], &Vec::from_iter(ids.filter(|id| *id != pid)))
    }
}

impl Drop for Hang {
    fn drop(&mut self) {
        drop(self.strace.kill().and_then(|()| self.strace.wait()));
    }
}
