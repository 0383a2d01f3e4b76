//! A network namespace and a wall clock for each node. This program's own namespace routes between them.

use std::io::Read;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use windrow_cluster_tests::{Finished, faketime};

/// Starts this program again in new namespaces, so that no process or route outlives it. Returns only with an error.
pub fn enclose(flag: &str) -> anyhow::Error {
    let mut command = Command::new("unshare");
    // SAFETY: `geteuid` takes nothing and cannot fail.
    if unsafe { libc::geteuid() } != 0 {
        command.arg("--map-root-user");
    }
    command.args(["--net", "--pid", "--fork", "--kill-child", "--mount-proc"]);
    let error =
        command.arg(std::env::current_exe().unwrap_or_default()).args(std::env::args_os().skip(1)).arg(flag).exec();
    anyhow::Error::from(error).context("cannot run unshare")
}

fn run(words: &str) -> Result<String> {
    let mut split = words.split(' ');
    let finished = Finished::of(Command::new(split.next().unwrap_or_default()).args(split));
    finished.and_then(Finished::success).with_context(|| format!("`{words}` has failed"))
}

pub fn set_up_router() -> Result<()> {
    ensure!(std::process::id() == 1, "this is not in namespaces of its own");
    run("ip link set lo up")?;
    // With these a route that is cut one way would be cut both ways.
    ["all", "default"]
        .iter()
        .try_for_each(|all| std::fs::write(format!("/proc/sys/net/ipv4/conf/{all}/rp_filter"), "0"))?;
    Ok(std::fs::write("/proc/sys/net/ipv4/ip_forward", "1")?)
}

/// Drops, or lets through again, the packets from one host to another.
pub fn cut(from: &str, to: &str, is_cut: bool) -> Result<()> {
    run(&format!("ip rule {} from {from} to {to} blackhole", if is_cut { "add" } else { "del" })).map(drop)
}

pub struct Host {
    pub address: String,
    /// Keeps the namespace while the node is down.
    holder: Child,
    clock: PathBuf,
    _dir: tempfile::TempDir,
}

impl Host {
    /// `number` has not been used before.
    pub fn new(number: u16) -> Result<Self> {
        let mut holder = Command::new("unshare");
        let holder = holder.args(["--net", "sh", "-c", "echo; exec cat"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let (mut holder, dir) = (holder.spawn()?, tempfile::tempdir()?);
        holder.stdout.take().context("it is piped")?.read_exact(&mut [0])?;
        let (pid, net) = (holder.id(), format!("10.{}.{}", number / 256, number % 256));
        let host = Self { address: format!("{net}.2"), holder, clock: dir.path().join("clock"), _dir: dir };
        run(&format!("ip link add host{number} up type veth peer name eth0 netns {pid}"))?;
        run(&format!("ip address add {net}.1/24 dev host{number}"))?;
        for step in [
            "link set lo up",
            "link set eth0 up",
            &format!("address add {net}.2/24 dev eth0"),
            &format!("route add default via {net}.1"),
        ] {
            run(&format!("nsenter --target {pid} --net ip {step}"))?;
        }
        host.set_clock(0).map(|()| host)
    }

    /// The start of a command that runs there.
    pub fn wrapper(&self) -> Result<Vec<String>> {
        let library = faketime().context("libfaketime is not installed")?;
        let enter =
            format!("nsenter --target {} --net env DONT_FAKE_MONOTONIC=1 FAKETIME_CACHE_DURATION=1", self.holder.id());
        let clock =
            [format!("LD_PRELOAD={}", library.display()), format!("FAKETIME_TIMESTAMP_FILE={}", self.clock.display())];
        Ok(enter.split(' ').map(String::from).chain(clock).collect())
    }

    /// In seconds from the true time.
    pub fn set_clock(&self, offset: i64) -> Result<()> {
        let new = self.clock.with_extension("new");
        Ok(std::fs::write(&new, format!("{offset:+}")).and_then(|()| std::fs::rename(&new, &self.clock))?)
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        drop(self.holder.kill().and_then(|()| self.holder.wait()));
    }
}
