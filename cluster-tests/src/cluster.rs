//! Several nodes, each on a loopback address of its own.

use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use serde_json::Value;

use crate::NodeProcess;

const WAIT_MAX: Duration = Duration::from_secs(120);

/// Asks `check` until it gives no error, and fails with its last one if that takes too long.
pub fn eventually<T>(mut check: impl FnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + WAIT_MAX;
    loop {
        match check() {
            Err(_) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(100)),
            result => return result.with_context(|| format!("it did not come to pass in {WAIT_MAX:?}")),
        }
    }
}

/// `nodes[i]` is on 127.0.0.`i + 1`. All have the same two ports, which no other cluster of this program has.
pub struct Cluster {
    pub nodes: Vec<NodeProcess>,
    /// What each node that is added gets, and so do the commands that are run against it.
    pub environment: Vec<(String, String)>,
    port: u16,
    flags: Vec<String>,
}

impl Cluster {
    /// One without nodes. Each that is added gets `flags`.
    pub fn empty(flags: &[&str]) -> Self {
        static MADE: AtomicU16 = AtomicU16::new(0);
        // Below the ports that the system hands out by itself.
        let port = 10_000 + (std::process::id() % 200) as u16 * 100 + 2 * MADE.fetch_add(1, Ordering::Relaxed);
        Self {
            nodes: Vec::new(),
            environment: Vec::new(),
            port,
            flags: flags.iter().map(|flag| flag.to_string()).collect(),
        }
    }

    /// Returns once it has [settled](Self::settle). Node `i` has id `i + 1`.
    pub fn start(nodes: usize, flags: &[&str]) -> Result<Self> {
        let mut cluster = Self::empty(flags);
        (0..nodes).try_for_each(|_| cluster.grow())?;
        cluster.settle().map(|_| cluster)
    }

    pub fn grpc_address(&self, node: usize) -> String {
        format!("127.0.0.{}:{}", node + 1, self.port + 1)
    }

    /// The frame addresses of these nodes, whether or not they exist yet.
    pub fn hosts(&self, nodes: std::ops::Range<usize>) -> Vec<String> {
        nodes.map(|node| format!("127.0.0.{}:{}", node + 1, self.port)).collect()
    }

    /// Adds a node that is to join the nodes `seeds`, and does not start it.
    pub fn add(&mut self, seeds: &[usize]) -> Result<&mut NodeProcess> {
        let seeds: Vec<_> = seeds.iter().map(|seed| self.grpc_address(*seed)).collect();
        let flags = [self.flags.clone(), vec![format!("--join={}", seeds.join(","))]].concat();
        let mut node =
            NodeProcess::new(&format!("127.0.0.{}", self.nodes.len() + 1), [self.port, self.port + 1], flags)?;
        node.environment.clone_from(&self.environment);
        Ok(self.nodes.push_mut(node))
    }

    /// Adds a node that joins all of the others, and waits until it serves.
    pub fn grow(&mut self) -> Result<()> {
        self.add(&Vec::from_iter(0..self.nodes.len()))?.restart()
    }

    /// Kills those of `nodes` that run, starts all of them at once, and waits until they serve.
    pub fn restart(&mut self, nodes: std::ops::Range<usize>) -> Result<()> {
        self.nodes[nodes.clone()].iter_mut().try_for_each(NodeProcess::spawn)?;
        self.nodes[nodes].iter_mut().try_for_each(NodeProcess::wait_until_ready)
    }

    /// Runs `windrow admin` against the first node that answers.
    pub fn admin(&self, arguments: &[&str]) -> Result<crate::Finished> {
        let hosts: Vec<_> = self.nodes.iter().filter(|node| node.pid().is_some()).map(|node| &node.grpc[..]).collect();
        crate::Finished::of(
            crate::windrow()
                .envs(self.environment.iter().cloned())
                .args(["admin", "--host", &hosts.join(",")])
                .args(arguments),
        )
    }

    pub fn admin_json(&self, arguments: &[&str]) -> Result<Value> {
        Ok(serde_json::from_str(&self.admin(&[arguments, &["--json"]].concat())?.success()?)?)
    }

    /// Waits until no shard is under-replicated or moving, and returns the status.
    pub fn settle(&self) -> Result<Value> {
        eventually(|| match self.admin_json(&["status"])? {
            status if status["under_replicated_shards"] == 0 && status["moving_shards"] == 0 => Ok(status),
            status => bail!("{status:#}\n{}", self.admin(&["shards"])?.stdout),
        })
    }
}
