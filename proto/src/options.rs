//! How a client connects.

use std::path::PathBuf;
use std::time::Duration;

use windrow_codec::frame::Secret;
use windrow_codec::scbf::Compression;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Which statements by key go straight to the node that leads their shard, on a connection of their own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Direct {
    Nothing,
    /// One whose node fails is sent again, so this adds no error.
    #[default]
    Reads,
    /// A write saves a round trip, but its outcome is unknown if that node fails meanwhile.
    ReadsAndWrites,
}

/// What the isolation levels mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Isolation {
    /// Every level below SERIALIZABLE reads one snapshot.
    Snapshot,
    /// Each level is PostgreSQL's.
    Postgres,
}

/// Options for connecting. Begin with the default, and set what differs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    pub user: String,
    pub password: Option<Secret>,
    /// A PEM file of the authorities that a node's certificate must come from. Without it there is no TLS.
    pub tls_ca: Option<PathBuf>,
    /// How long one host gets to take a connection and a log-in.
    pub connect_timeout: Duration,
    /// How long a node may be silent, or take nothing, while a request is under way.
    pub timeout: Option<Duration>,
    /// If set, results come as SCBF version 2 with this compression, which pays on any real network.
    pub compression: Option<Compression>,
    /// Have a computed NUMERIC whose values each have their own scale, as a quotient's do, sent as text. Otherwise it is
    /// rounded to one scale for its column.
    pub unrounded: bool,
    pub direct: Direct,
    /// Set on every connection that is opened. Without it, the node's own setting holds.
    pub isolation: Option<Isolation>,
}

impl Default for Options {
    fn default() -> Self {
        let user = "windrow".into();
        let connect_timeout = CONNECT_TIMEOUT;
        Self {
            user,
            password: None,
            tls_ca: None,
            connect_timeout,
            timeout: None,
            compression: None,
            unrounded: false,
            direct: Direct::Reads,
            isolation: None,
        }
    }
}
