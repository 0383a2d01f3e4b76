//! Settings: from a flag, else a `WINDROW_*` variable, else `config.toml`, else the default.

use std::net::{IpAddr, Ipv4Addr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use clap::{Args, CommandFactory, Parser};
use tracing::level_filters::LevelFilter;
use windrow_access::tls;
use windrow_codec::frame::Secret;
use windrow_common::units::parse_short_time;
use windrow_rpc::version::Version;

use crate::values::*;

const HTTP_PORT: u16 = 5052;
const PG_PORT: u16 = 5433;
const DEFAULT_FILE: &str = "config.toml";
const DEFAULT_SLOW_QUERY: Duration = Duration::from_secs(1);
const DEFAULT_DEAD_AFTER: Duration = Duration::from_mins(10);
const DEFAULT_SCRUB_INTERVAL: Duration = Duration::from_hours(24);

/// One source's settings. Each is also a key of the file, spelled with underscores.
#[derive(Args, Debug, Default)]
pub struct Settings {
    /// Where the data lives [default: windrow-data]
    #[arg(long, env = "WINDROW_DATA_DIR", value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    /// The address that every port listens on [default: 127.0.0.1]
    #[arg(long, env = "WINDROW_HOST", value_name = "IP", value_parser = parse_host)]
    pub host: Option<IpAddr>,
    /// The port for frames; 0 takes any that is free [default: 5050]
    #[arg(long, env = "WINDROW_PORT")]
    pub port: Option<u16>,
    /// The port for gRPC; 0 takes any that is free [default: 5051]
    #[arg(long, env = "WINDROW_GRPC_PORT", value_name = "PORT")]
    pub grpc_port: Option<u16>,
    /// The port for PostgreSQL's protocol; 0 takes any that is free [default: 5433]
    #[arg(long, env = "WINDROW_PG_PORT", value_name = "PORT")]
    pub pg_port: Option<u16>,
    /// The port for the status page, metrics and health checks; 0 takes any that is free [default: 5052]
    #[arg(long, env = "WINDROW_HTTP_PORT", value_name = "PORT")]
    pub http_port: Option<u16>,
    /// That of the user windrow. Other programs can see a flag, so prefer the variable [default: none is asked for]
    #[arg(long, env = "WINDROW_PASSWORD", hide_env_values = true, allow_hyphen_values = true, value_parser = parse_secret)]
    pub password: Option<Secret>,
    /// What the nodes of a cluster prove to each other [default: the password]
    #[arg(long, env = "WINDROW_CLUSTER_KEY", value_name = "KEY", hide_env_values = true, allow_hyphen_values = true, value_parser = parse_secret)]
    pub cluster_key: Option<Secret>,
    /// Listen beyond loopback even without a password and a cluster key
    #[arg(long, env = "WINDROW_INSECURE", value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", value_parser = clap::builder::BoolishValueParser::new())]
    pub insecure: Option<bool>,
    /// This node's certificate; with it, every port takes only TLS. `windrow certs` makes one
    #[arg(long, env = "WINDROW_TLS_CERT", value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, env = "WINDROW_TLS_KEY", value_name = "FILE")]
    pub tls_key: Option<PathBuf>,
    /// The authority that the other nodes' certificates come from
    #[arg(long, env = "WINDROW_TLS_CA", value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,
    /// The host that other nodes reach this one at [default: --host, or the machine's name if that is 0.0.0.0]
    #[arg(long, env = "WINDROW_ADVERTISE", value_name = "HOST", value_parser = parse_advertise)]
    pub advertise: Option<String>,
    /// The gRPC addresses of nodes of the cluster to join [default: none; an empty directory founds one]
    #[arg(long, env = "WINDROW_JOIN", value_name = "HOST:PORT,…", value_parser = parse_join)]
    pub join: Option<Seeds>,
    /// How long a node may be down before its replicas are rebuilt elsewhere, such as 90s or 1h [default: 10m]
    #[arg(long, env = "WINDROW_DEAD_AFTER", value_name = "TIME", value_parser = parse_time)]
    pub dead_after: Option<Duration>,
    /// The last protocol version to speak with other nodes. Hold it back until an upgrade is sure to stay [default: 3]
    #[arg(long, env = "WINDROW_PEER_PROTOCOL", value_name = "VERSION", value_parser = clap::value_parser!(u32).range(i64::from(Version::OLDEST.0)..=i64::from(Version::NEWEST.0)))]
    pub peer_protocol: Option<u32>,
    /// How often every file is read to find damage [default: 24h]
    #[arg(long, env = "WINDROW_SCRUB_INTERVAL", value_name = "TIME", value_parser = parse_time)]
    pub scrub_interval: Option<Duration>,
    /// Memory for caches, memtables, loads and queries, such as 4GB [default: half of the machine's]
    #[arg(long, env = "WINDROW_MEMORY", value_name = "SIZE", value_parser = parse_memory)]
    pub memory: Option<usize>,
    /// Connections of clients at a time [default: 4096]
    #[arg(long, env = "WINDROW_MAX_CONNECTIONS", value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub max_connections: Option<u32>,
    /// Whether a bulk message to a missing table creates it [default: true]
    #[arg(long, env = "WINDROW_AUTO_CREATE_TABLES", value_name = "BOOL", value_parser = clap::builder::BoolishValueParser::new())]
    pub auto_create_tables: Option<bool>,
    /// What the isolation levels mean, unless a session says otherwise: snapshot or postgres [default: snapshot]
    #[arg(long, env = "WINDROW_ISOLATION", value_name = "MEANING", value_parser = ["snapshot", "postgres"])]
    pub isolation: Option<String>,
    /// error, warn, info or debug [default: info]
    #[arg(long, env = "WINDROW_LOG_LEVEL", value_name = "LEVEL")]
    pub log_level: Option<LevelFilter>,
    /// [default: text]
    #[arg(long, env = "WINDROW_LOG_FORMAT", value_name = "FORMAT", value_enum, ignore_case = true)]
    pub log_format: Option<LogFormat>,
    /// Log each statement that takes this long, such as 250ms [default: 1s]
    #[arg(long, env = "WINDROW_SLOW_QUERY", value_name = "TIME", value_parser = parse_short_time)]
    pub slow_query: Option<Duration>,
}

/// A node's settings, with all sources merged and the defaults filled in.
#[derive(Debug, PartialEq)]
pub struct Config {
    pub data_dir: PathBuf,
    pub host: IpAddr,
    pub port: u16,
    pub grpc_port: u16,
    pub pg_port: u16,
    pub http_port: u16,
    pub password: Option<Secret>,
    pub cluster_key: Option<Secret>,
    pub tls: Option<tls::Files>,
    pub advertise: String,
    pub join: Vec<String>,
    pub dead_after: Duration,
    pub peer_protocol: Version,
    pub scrub_interval: Duration,
    pub memory: usize,
    pub max_connections: usize,
    pub auto_create_tables: bool,
    pub has_postgres_isolation: bool,
    pub log_level: LevelFilter,
    pub log_format: LogFormat,
    pub slow_query: Duration,
}

impl Config {
    pub fn warn_of_exposure(&self) {
        match (self.host.is_loopback(), &self.password, &self.tls) {
            (false, None, _) => {
                tracing::warn!("there is no password: anyone who can reach {} can read and change all data", self.host)
            }
            (false, _, None) => {
                tracing::warn!("there is no TLS: whoever can watch the network sees rows and passwords")
            }
            _ => {}
        }
    }
}

/// The file's values go through the flags' own parsers, so both take and refuse the same.
#[derive(Parser)]
#[command(no_binary_name = true, disable_help_flag = true)]
struct FileSettings {
    #[command(flatten)]
    settings: Settings,
}

impl Settings {
    fn from_toml(text: &str) -> Result<Self> {
        let command = FileSettings::command().mut_args(|arg| arg.env(None));
        let mut flags = Vec::new();
        let names: Vec<_> = command.get_arguments().map(|arg| arg.get_id().to_string()).collect();
        // The parser's own message quotes the line, which may hold a password.
        let explain = |error: toml::de::Error| {
            let line = text[..error.span().map_or(0, |span| span.start)].matches('\n').count();
            let hint = match text.lines().nth(line).unwrap_or_default() {
                line if line.contains('\\') => "; put a path with backslashes in 'single quotes'",
                line if line.contains(['“', '”', '‘', '’', '„']) => "; use straight quotes",
                _ => "; a line is `name = value`, with text in quotes",
            };
            anyhow!("line {}: {}{hint}", line + 1, error.message().trim())
        };
        for (key, value) in text.parse::<toml::Table>().map_err(explain)? {
            let key = key.to_ascii_lowercase().replace('-', "_");
            if !names.contains(&key) {
                bail!("unknown setting {key:?}; remove it, or use one of: {}", names.join(", "));
            }
            let value = match value {
                toml::Value::String(text) => text,
                toml::Value::Integer(_) | toml::Value::Boolean(_) => value.to_string(),
                toml::Value::Array(items) if key == "join" && items.iter().all(toml::Value::is_str) => {
                    items.iter().filter_map(toml::Value::as_str).collect::<Vec<_>>().join(",")
                }
                _ => bail!("{key} takes text, a whole number, true or false, and no {}", value.type_str()),
            };
            flags.push(format!("--{}={value}", key.replace('_', "-")));
            if let Err(error) = command.clone().try_get_matches_from(flags.last()) {
                let cause =
                    std::error::Error::source(&error).map_or_else(|| error.kind().to_string(), ToString::to_string);
                bail!("{key} cannot be {value:?}: {cause}");
            }
        }
        Ok(clap::FromArgMatches::from_arg_matches(&command.try_get_matches_from(flags)?)?)
    }

    fn from_file(path: &Path) -> Result<Self> {
        Self::from_toml(&windrow_formats::encoding::read_text(path)?.replace("\r\n", "\n").replace('\r', "\n"))
    }

    /// Fills in what these leave open from `file`, or from `config.toml` if there is one here.
    pub fn with_file(self, file: Option<&Path>) -> Result<Config> {
        let file = file.or(Some(Path::new(DEFAULT_FILE)).filter(|path| path.exists()));
        let read = |path| Self::from_file(path).with_context(|| format!("cannot use the settings in {path:?}"));
        self.over(file.map(read).transpose()?.unwrap_or_default())
    }

    /// Merges these settings over those of `file`, fills in the defaults, and checks the result.
    pub fn over(self, file: Self) -> Result<Config> {
        let host = self.host.or(file.host).unwrap_or(Ipv4Addr::LOCALHOST.into());
        let own_name = || match super::machine::host_name() {
            Some(name) if host.is_unspecified() => name,
            _ => host.to_string(),
        };
        let password = usable(self.password, "the password")?.or(usable(file.password, "the password")?);
        let cluster_key = usable(self.cluster_key, "the cluster key")?.or(usable(file.cluster_key, "the cluster key")?);
        let is_guarded = password.is_some() && cluster_key.is_some();
        if !(host.is_loopback() || is_guarded || self.insecure.or(file.insecure) == Some(true)) {
            bail!(
                "to listen on {host} the node needs a password and a cluster key; set WINDROW_PASSWORD and \
                 WINDROW_CLUSTER_KEY, or pass --insecure to go without"
            );
        }
        let tls = match (self.tls_cert.or(file.tls_cert), self.tls_key.or(file.tls_key), self.tls_ca.or(file.tls_ca)) {
            (Some(cert), Some(key), Some(ca)) => Some(tls::Files { cert, key, ca }),
            (None, None, None) => None,
            _ => bail!("TLS needs all of --tls-cert, --tls-key and --tls-ca; `windrow certs` makes them"),
        };
        Ok(Config {
            password,
            cluster_key,
            tls,
            http_port: self.http_port.or(file.http_port).unwrap_or(HTTP_PORT),
            log_format: self.log_format.or(file.log_format).unwrap_or(LogFormat::Text),
            slow_query: self.slow_query.or(file.slow_query).unwrap_or(DEFAULT_SLOW_QUERY),
            data_dir: self.data_dir.or(file.data_dir).unwrap_or_else(|| "windrow-data".into()),
            host,
            advertise: self.advertise.or(file.advertise).unwrap_or_else(own_name),
            join: self.join.or(file.join).map(|seeds| seeds.0).unwrap_or_default(),
            dead_after: self.dead_after.or(file.dead_after).unwrap_or(DEFAULT_DEAD_AFTER),
            peer_protocol: self.peer_protocol.or(file.peer_protocol).map_or(Version::NEWEST, Version),
            scrub_interval: self.scrub_interval.or(file.scrub_interval).unwrap_or(DEFAULT_SCRUB_INTERVAL),
            port: self.port.or(file.port).unwrap_or(windrow_proto::FRAME_PORT),
            grpc_port: self.grpc_port.or(file.grpc_port).unwrap_or(windrow_proto::GRPC_PORT),
            pg_port: self.pg_port.or(file.pg_port).unwrap_or(PG_PORT),
            memory: self.memory.or(file.memory).unwrap_or_else(|| (super::machine::memory() / 2).max(MEMORY_MIN)),
            max_connections: self.max_connections.or(file.max_connections).unwrap_or(4096) as usize,
            auto_create_tables: self.auto_create_tables.or(file.auto_create_tables).unwrap_or(true),
            has_postgres_isolation: self.isolation.or(file.isolation).is_some_and(|meaning| meaning == "postgres"),
            log_level: self.log_level.or(file.log_level).unwrap_or(LevelFilter::INFO),
        })
    }
}

/// Warns of `WINDROW_*` variables that mean nothing.
pub fn check_environment() {
    let command = FileSettings::command();
    let known = |name: &str| {
        ["WINDROW_CONFIG", "WINDROW_USER"].contains(&name)
            || command.get_arguments().any(|arg| arg.get_env().is_some_and(|env| env == name))
    };
    let names = std::env::vars_os().map(|(name, _)| name.to_string_lossy().into_owned());
    for name in names.filter(|name| name.starts_with("WINDROW_") && !known(name)) {
        tracing::warn!("{name} is not a setting and has no effect; `windrow serve --help` lists them");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flags_win_over_the_file_and_the_file_over_defaults() {
        let file =
            Settings::from_toml("port = 1\ngrpc_port = 2\nmemory = '1.5 GB'\nauto_create_tables = false").unwrap();
        let config = Settings { port: Some(9), ..Settings::default() }.over(file).unwrap();
        assert_eq!((config.port, config.grpc_port, config.memory, config.auto_create_tables), (9, 2, 3 << 29, false));
        assert_eq!(config.max_connections, 4096);
    }

    #[test]
    fn seeds_come_as_a_list_or_as_text_and_get_the_usual_port() {
        for text in ["join = ['a', '[::1]:7']", "join = 'a, [::1]:7'"] {
            assert_eq!(
                Settings::default().over(Settings::from_toml(text).unwrap()).unwrap().join,
                ["a:5051", "[::1]:7"]
            );
        }
        for text in ["join = 'http://a:1'", "advertise = 'a:1'", "advertise = '0.0.0.0'", "dead_after = '1s'"] {
            assert!(Settings::from_toml(text).unwrap_err().to_string().contains("give "), "{text}");
        }
    }

    #[test]
    fn a_file_from_a_windows_editor_reads_the_same() {
        let (dir, text) = (tempfile::tempdir().unwrap(), "# Größe\r\nPort = 7\r\ndata-dir = 'D:\\é'\r\n");
        let wide = |unit: fn(u16) -> [u8; 2]| format!("\u{FEFF}{text}").encode_utf16().flat_map(unit).collect();
        let legacy = encoding_rs::WINDOWS_1252.encode(text).0.into_owned();
        for bytes in [format!("\u{FEFF}{text}").into_bytes(), wide(u16::to_le_bytes), wide(u16::to_be_bytes), legacy] {
            std::fs::write(dir.path().join("config.toml"), bytes).unwrap();
            let settings = Settings::from_file(&dir.path().join("config.toml")).unwrap();
            assert_eq!((settings.port, settings.data_dir), (Some(7), Some("D:\\é".into())));
        }
    }

    #[test]
    fn no_complaint_shows_a_secret() {
        for text in ["password = hunter2", "password = “hunter2”", "password = ['hunter2']", r#"password = "\hunter2""#]
        {
            let error = format!("{:#}", Settings::from_toml(text).unwrap_err());
            assert!(!error.contains("unter2"), "{error}");
        }
    }

    #[test]
    fn a_bad_setting_is_named() {
        for (text, expected) in
            [("prot = 1", "unknown setting \"prot\""), ("port = 70000", "port cannot be"), ("memory = 5", "64MB")]
        {
            let error = Settings::from_toml(text).unwrap_err().to_string();
            assert!(error.contains(expected), "{error}");
        }
    }
}
