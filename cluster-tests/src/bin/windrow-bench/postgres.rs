//! A PostgreSQL of our own, from Debian's package, tuned for the machine and as durable as by default.

use std::net::TcpListener;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};
use windrow_cluster_tests::Finished;

/// PostgreSQL refuses to run as root, so root runs it as `nobody`.
const NOBODY: u32 = 65534;

pub struct Postgres {
    bin: PathBuf,
    dir: tempfile::TempDir,
    user: Option<u32>,
    port: u16,
}

impl Postgres {
    pub fn start() -> Result<Self> {
        let missing = "PostgreSQL is not in /usr/lib/postgresql; install Debian's `postgresql` package";
        let versions = std::fs::read_dir("/usr/lib/postgresql").context(missing)?.flatten();
        let bin = versions
            .map(|version| version.path().join("bin"))
            .filter(|bin| bin.join("initdb").exists())
            .max()
            .context(missing)?;
        let (dir, port) = (tempfile::tempdir()?, TcpListener::bind("127.0.0.1:0")?.local_addr()?.port());
        let user = (dir.path().metadata()?.uid() == 0).then_some(NOBODY);
        chown(dir.path(), user, user)?;
        let server = Self { bin, dir, user, port };
        server.run("initdb", &["--username=bench", "--auth=trust", "--encoding=UTF8", "--locale=C"])?;
        let workers = std::thread::available_parallelism()?;
        let settings = format!(
            "listen_addresses = '127.0.0.1'\nport = {port}\nunix_socket_directories = ''\n\
             shared_buffers = 4GB\nwork_mem = 256MB\nmaintenance_work_mem = 1GB\neffective_cache_size = 12GB\n\
             max_wal_size = 16GB\nwal_buffers = 64MB\nwal_level = minimal\nmax_wal_senders = 0\ncheckpoint_timeout = 1h\n\
             random_page_cost = 1.1\nmax_parallel_workers_per_gather = {workers}\n"
        );
        std::fs::write(server.dir.path().join("data/postgresql.auto.conf"), settings)?;
        server.run("pg_ctl", &["start", "--wait", "--log=log"])?;
        Ok(server)
    }

    fn run(&self, program: &str, arguments: &[&str]) -> Result<()> {
        let mut command = Command::new(self.bin.join(program));
        command.current_dir(self.dir.path()).arg("--pgdata=data").args(arguments);
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        Finished::of(&mut command)?.success().map(drop).with_context(|| format!("{program} failed"))
    }

    pub fn restart(&self) -> Result<()> {
        self.run("pg_ctl", &["restart", "--wait", "--mode=fast", "--log=log"])
    }

    pub async fn connect(&self) -> Result<Client> {
        let address = format!("host=127.0.0.1 port={} user=bench dbname=postgres", self.port);
        let (client, connection) = tokio_postgres::connect(&address, NoTls).await?;
        tokio::spawn(connection);
        Ok(client)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        drop(self.run("pg_ctl", &["stop", "--wait", "--mode=immediate"]));
    }
}

/// Each row's values, joined by `|`.
pub async fn texts(client: &Client, sql: &str) -> Result<Vec<String>> {
    let rows = client.simple_query(sql).await?.into_iter().filter_map(|message| match message {
        SimpleQueryMessage::Row(row) => {
            Some((0..row.len()).map(|i| row.get(i).unwrap_or("NULL")).collect::<Vec<_>>().join("|"))
        }
        _ => None,
    });
    Ok(rows.collect())
}
