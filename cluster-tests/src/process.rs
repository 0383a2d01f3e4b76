//! Starting, killing and watching nodes.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

const START_TIME_MAX: Duration = Duration::from_secs(120);

/// The `windrow` binary that was built beside this program, with no settings from the environment.
pub fn windrow() -> Command {
    let own = std::env::current_exe().unwrap_or_default();
    let built = own.ancestors().skip(1).take(2).map(|dir| dir.join("windrow")).find(|path| path.is_file());
    let mut command = Command::new(built.expect("the windrow binary is not built; pass --workspace to cargo"));
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("WINDROW_")) {
        command.env_remove(name);
    }
    command.stdin(Stdio::null());
    command
}

/// What a command printed.
#[derive(Debug)]
pub struct Finished {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    pub fn of(command: &mut Command) -> Result<Self> {
        let output = command.output()?;
        Ok(Self {
            status: output.status,
            stdout: String::from_utf8(output.stdout)?,
            stderr: String::from_utf8(output.stderr)?,
        })
    }

    /// Its output, if it succeeded.
    pub fn success(self) -> Result<String> {
        ensure!(self.status.success(), "{}: {}", self.status, self.stderr);
        Ok(self.stdout)
    }

    /// Its complaint, if it failed in good order.
    pub fn failure(self) -> Result<String> {
        ensure!(self.status.code() == Some(1), "{}: {}{}", self.status, self.stdout, self.stderr);
        Ok(self.stderr)
    }
}

/// A node on free loopback ports, with a directory of its own. It is killed when dropped.
pub struct NodeProcess {
    pub frames: String,
    pub grpc: String,
    child: Option<Child>,
    flags: Vec<String>,
    dir: tempfile::TempDir,
}

impl NodeProcess {
    pub fn start(flags: &[&str]) -> Result<Self> {
        let flags = flags.iter().map(|flag| flag.to_string()).collect();
        let mut node =
            Self { frames: String::new(), grpc: String::new(), child: None, flags, dir: tempfile::tempdir()? };
        node.restart()?;
        Ok(node)
    }

    pub fn data_dir(&self) -> PathBuf {
        self.dir.path().join("data")
    }

    /// Writes a file beside the data directory, and returns its path.
    pub fn file(&self, name: &str, contents: impl AsRef<[u8]>) -> Result<String> {
        let path = self.dir.path().join(name);
        std::fs::write(&path, contents)?;
        Ok(path.display().to_string())
    }

    /// What the node has logged since it last started.
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.dir.path().join("node.log")).unwrap_or_default()
    }

    /// Kills the node if it runs, and starts it without waiting for it to serve.
    pub fn spawn(&mut self) -> Result<()> {
        self.kill();
        let mut command = windrow();
        command.args(["serve", "--port", "0", "--grpc-port", "0", "--data-dir"]).arg(self.data_dir()).args(&self.flags);
        let log = std::fs::File::create(self.dir.path().join("node.log"))?;
        self.child = Some(command.current_dir(self.dir.path()).stderr(log).spawn()?);
        Ok(())
    }

    /// Kills the node if it runs, starts it, and waits until it serves. Its ports change.
    pub fn restart(&mut self) -> Result<()> {
        self.spawn()?;
        let started = Instant::now();
        loop {
            let log = self.log();
            let field = |name| Some(log.split_once(name)?.1.split_once(' ')?.0.to_owned());
            if let (Some(frames), Some(grpc)) = (field(" frames="), field(" grpc=")) {
                (self.frames, self.grpc) = (frames, grpc);
                return Ok(());
            }
            let exited = self.child.as_mut().context("it was just started")?.try_wait()?.is_some();
            if exited || started.elapsed() > START_TIME_MAX {
                bail!("the node did not start: {}", self.log());
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// SIGKILL.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            drop(child.kill().and_then(|()| child.wait()));
        }
    }

    /// Sends a signal, and waits for the node to exit.
    pub fn stop_with(&mut self, signal: libc::c_int) -> Result<ExitStatus> {
        let mut child = self.child.take().context("the node is not running")?;
        // SAFETY: `kill` takes plain integers. The id is our own child's, which has not been waited for.
        unsafe { libc::kill(child.id() as libc::pid_t, signal) };
        Ok(child.wait()?)
    }

    pub fn pid(&self) -> Option<u32> {
        self.child.as_ref().map(Child::id)
    }

    /// Runs a client command against this node.
    pub fn run(&self, command: &str, arguments: &[&str]) -> Result<Finished> {
        let host = if command == "admin" { &self.grpc } else { &self.frames };
        Finished::of(windrow().args([command, "--host", host]).args(arguments))
    }

    /// Bytes in the files of the data directory whose names end in `suffix`.
    pub fn bytes_on_disk(&self, suffix: &str) -> Result<u64> {
        fn walk(path: &Path, suffix: &str) -> std::io::Result<u64> {
            match std::fs::metadata(path)? {
                dir if dir.is_dir() => std::fs::read_dir(path)?.map(|entry| walk(&entry?.path(), suffix)).sum(),
                file => Ok(if path.to_string_lossy().ends_with(suffix) { file.len() } else { 0 }),
            }
        }
        Ok(walk(&self.data_dir(), suffix)?)
    }
}

impl Drop for NodeProcess {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("The node's log:\n{}", self.log());
        }
    }
}
