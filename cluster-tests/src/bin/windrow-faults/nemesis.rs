//! The nodes, and what is done to them.

use std::collections::BTreeMap;
use std::process::{Child, Stdio};
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;
use windrow_cluster_tests::{Cluster, NodeProcess, eventually, windrow};

use crate::Addresses;
use crate::hosts::{self, Host};

const PORTS: [u16; 2] = [5050, 5051];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    Kill,
    KillAll,
    Freeze,
    Partition,
    OneWayCut,
    ClockJump,
    /// A node joins or, if there is one more than at the start, one is decommissioned.
    Membership,
}

const FAULTS: [Fault; 10] = {
    use Fault::*;
    [Kill, Kill, KillAll, Freeze, Freeze, Partition, Partition, OneWayCut, ClockJump, Membership]
};

pub struct Nemesis {
    pub addresses: Arc<Addresses>,
    pub counts: BTreeMap<Fault, u64>,
    cluster: Cluster,
    /// One for each of the cluster's nodes.
    hosts: Vec<Host>,
    hosts_made: u16,
    size: usize,
    random: Rng,
    /// Faults are drawn without replacement, so that a short run has all of them.
    to_come: Vec<Fault>,
    cuts: Vec<(String, String)>,
    decommission: Option<Child>,
}

impl Nemesis {
    pub fn start(size: usize, seed: u64, addresses: Arc<Addresses>) -> Result<Self> {
        hosts::set_up_router()?;
        let ((counts, hosts, to_come, cuts), cluster, random) =
            (Default::default(), Cluster::empty(&[]), Rng::with_seed(seed));
        let mut nemesis =
            Self { addresses, counts, cluster, hosts, hosts_made: 0, size, random, to_come, cuts, decommission: None };
        for _ in 0..size {
            nemesis.add_node()?.wait_until_ready()?;
        }
        nemesis.check_faults_bite().map(|()| nemesis)
    }

    /// A fault that does nothing would pass every check.
    fn check_faults_bite(&mut self) -> Result<()> {
        let seconds = SystemTime::UNIX_EPOCH.elapsed()?.as_secs();
        let is_ahead = format!("SELECT 'ahead' WHERE extract(epoch FROM now()) > {}", seconds + 50_000);
        self.hosts[0].set_clock(100_000)?;
        eventually(|| {
            self.cluster.nodes[0].run("sql", &["-c", &is_ahead])?.success()?.find("ahead").context("its clock stands")
        })?;
        self.cut(vec![(0, 1)])?;
        eventually(|| self.cluster.nodes[1].log().find("node 1 is down").context("the cut has no effect")).map(drop)
    }

    fn add_node(&mut self) -> Result<&mut NodeProcess> {
        self.hosts_made += 1;
        let (host, seeds) =
            (Host::new(self.hosts_made)?, Vec::from_iter(self.hosts.iter().map(|host| &host.address[..])));
        let flags = vec!["--memory=256MB".into(), "--dead-after=8s".into(), format!("--join={}", seeds.join(","))];
        let mut node = NodeProcess::new(&host.address, PORTS, flags)?;
        node.wrapper = host.wrapper()?;
        // Its namespace reaches only the test's own hosts.
        node.flags.push("--insecure".into());
        node.spawn()?;
        self.hosts.push(host);
        self.cluster.nodes.push(node);
        self.tell_clients();
        self.cluster.nodes.last_mut().context("it was just added")
    }

    fn tell_clients(&self) {
        let addresses = self.cluster.nodes.iter().map(|node| node.frames.clone()).collect();
        *self.addresses.0.lock().expect("no client has panicked") = addresses;
    }

    fn cut(&mut self, ways: Vec<(usize, usize)>) -> Result<()> {
        for way in ways.into_iter().map(|(from, to)| (self.hosts[from].address.clone(), self.hosts[to].address.clone()))
        {
            if !self.cuts.contains(&way) {
                hosts::cut(&way.0, &way.1, true)?;
                self.cuts.push(way);
            }
        }
        Ok(())
    }

    /// Forgets the nodes that have been decommissioned. No other may end by itself, or complain.
    fn review(&mut self) -> Result<()> {
        for place in (0..self.hosts.len()).rev() {
            let node = &mut self.cluster.nodes[place];
            let (status, log) = (node.exit_status(), node.log());
            ensure!(
                ["panicked", " ERROR ", "repaired"].iter().all(|word| !log.contains(word)),
                "{} has complained",
                node.host
            );
            if let Some(status) = status {
                ensure!(log.contains("has been decommissioned"), "{} has ended with {status}", node.host);
                drop((self.cluster.nodes.remove(place), self.hosts.remove(place)));
                self.tell_clients();
            }
        }
        Ok(())
    }

    fn inflict(&mut self, fault: Fault) -> Result<()> {
        self.review()?;
        let (all, victim) = (0..self.hosts.len(), self.random.usize(..self.hosts.len()));
        *self.counts.entry(fault).or_default() += 1;
        match fault {
            Fault::Kill => self.cluster.nodes[victim].kill(),
            Fault::KillAll => self.cluster.nodes.iter_mut().for_each(NodeProcess::kill),
            Fault::Freeze => drop(self.cluster.nodes[victim].signal(libc::SIGSTOP)),
            Fault::Partition => {
                let (inside, outside): (Vec<_>, Vec<_>) =
                    all.partition(|node| *node == victim || self.random.u8(..5) == 0);
                self.cut(inside.iter().flat_map(|a| outside.iter().flat_map(|b| [(*a, *b), (*b, *a)])).collect())?;
            }
            Fault::OneWayCut => {
                let ways =
                    all.filter(|other| *other != victim && self.random.bool()).map(|other| (victim, other)).collect();
                self.cut(ways)?;
            }
            Fault::ClockJump => self.hosts[victim].set_clock(self.random.i64(-1000..1000).pow(3) / 10)?,
            Fault::Membership if all.len() <= self.size => drop(self.add_node()?),
            Fault::Membership if self.decommission.is_none() => {
                let (hosts, mut command) = (Vec::from_iter(self.hosts.iter().map(|host| &host.address[..])), windrow());
                command.args(["admin", "--host", &hosts.join(","), "decommission", hosts[victim]]);
                self.decommission = Some(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?);
            }
            Fault::Membership => *self.counts.entry(fault).or_default() -= 1,
        }
        Ok(())
    }

    /// Ends all faults but the clocks' and the members'.
    fn relent(&mut self) -> Result<()> {
        self.review()?;
        self.cuts.drain(..).try_for_each(|(from, to)| hosts::cut(&from, &to, false))?;
        for node in &mut self.cluster.nodes {
            if node.pid().is_none() { node.spawn()? } else { drop(node.signal(libc::SIGCONT)) }
        }
        Ok(())
    }

    /// One or two faults at a time, with lulls between.
    pub fn rage(&mut self, duration: Duration) -> Result<()> {
        let end = Instant::now() + duration;
        while Instant::now() < end {
            sleep(Duration::from_millis(self.random.u64(500..3000)));
            for _ in 0..self.random.u8(1..=2) {
                if self.to_come.is_empty() {
                    self.to_come = FAULTS.into();
                }
                let fault = self.to_come.swap_remove(self.random.usize(..self.to_come.len()));
                self.inflict(fault)?;
                let most = [500, 3000, 3000, 10_000][self.random.usize(..4)];
                sleep(Duration::from_millis(self.random.u64(..most)));
            }
            self.relent()?;
        }
        Ok(())
    }

    /// Returns once every shard has all of its replicas and they are equal, and no staged file is left.
    pub fn heal(&mut self) -> Result<()> {
        self.relent()?;
        if let Some(mut command) = self.decommission.take() {
            drop(command.kill().and_then(|()| command.wait()));
        }
        eventually(|| {
            self.review()?;
            let status = self.cluster.admin_json(&["status"])?;
            let nodes = status["nodes"].as_array().context("no nodes")?;
            let are_up = nodes.len() == self.hosts.len()
                && nodes.iter().all(|node| node["state"] == "up" && node["draining"] == false);
            ensure!(are_up && status["under_replicated_shards"] == 0 && status["moving_shards"] == 0, "{status:#}");
            for node in &self.cluster.nodes {
                match &node.files("staging")[..] {
                    [] => ensure!(node.log().contains("ready in"), "{} is still starting", node.host),
                    files => bail!("staged files are left on {}: {files:?}", node.host),
                }
            }
            Ok(())
        })?;
        self.cluster.admin(&["verify"])?.success().map(drop)
    }

    pub fn print_logs(&self) {
        for node in &self.cluster.nodes {
            let log = node.whole_log();
            let last = Vec::from_iter(log.lines().rev().take(200));
            eprintln!("The end of the log of {}:", node.host);
            last.iter().rev().for_each(|line| eprintln!("{line}"));
        }
    }
}
