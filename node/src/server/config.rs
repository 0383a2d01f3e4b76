//! Settings: from a flag, else a `WINDROW_*` variable, else `config.toml`, else the default.

use std::net::{IpAddr, Ipv4Addr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use clap::{Args, CommandFactory, Parser};
use tracing::level_filters::LevelFilter;

/// Less would leave no room for a load and a query at once.
const MEMORY_MIN: usize = 64 << 20;
const PG_PORT: u16 = 5433;
const DEFAULT_FILE: &str = "config.toml";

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
    /// The host that other nodes reach this one at [default: --host, or the machine's name if that is 0.0.0.0]
    #[arg(long, env = "WINDROW_ADVERTISE", value_name = "HOST", value_parser = parse_advertise)]
    pub advertise: Option<String>,
    /// The gRPC addresses of nodes of the cluster to join [default: none; an empty directory founds one]
    #[arg(long, env = "WINDROW_JOIN", value_name = "HOST:PORT,…", value_parser = parse_join)]
    pub join: Option<Seeds>,
    /// How long a node may be down before its replicas are rebuilt elsewhere, such as 90s or 1h [default: 10m]
    #[arg(long, env = "WINDROW_DEAD_AFTER", value_name = "TIME", value_parser = parse_time)]
    pub dead_after: Option<Duration>,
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
    /// error, warn, info or debug [default: info]
    #[arg(long, env = "WINDROW_LOG_LEVEL", value_name = "LEVEL")]
    pub log_level: Option<LevelFilter>,
}

#[derive(Clone, Debug)]
pub struct Seeds(Vec<String>);

#[derive(Debug, PartialEq)]
pub struct Config {
    pub data_dir: PathBuf,
    pub host: IpAddr,
    pub port: u16,
    pub grpc_port: u16,
    pub pg_port: u16,
    pub advertise: String,
    pub join: Vec<String>,
    pub dead_after: Duration,
    pub scrub_interval: Duration,
    pub memory: usize,
    pub max_connections: usize,
    pub auto_create_tables: bool,
    pub log_level: LevelFilter,
}

fn parse_host(text: &str) -> Result<IpAddr, String> {
    let addresses = (text, 0).to_socket_addrs().into_iter().flatten();
    addresses
        .map(|address| address.ip())
        .min()
        .ok_or_else(|| "give an IP address of this machine, without a port".into())
}

fn is_host(text: &str) -> bool {
    let is_name = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    text.trim_matches(['[', ']']).parse::<IpAddr>().map_or(is_name, |ip| !ip.is_unspecified())
}

fn parse_advertise(text: &str) -> Result<String, String> {
    is_host(text).then(|| text.into()).ok_or_else(|| "give a host name or an IP address, without a port".into())
}

fn parse_join(text: &str) -> Result<Seeds, String> {
    let seeds = text.split(',').map(str::trim).filter(|seed| !seed.is_empty());
    let seeds: Vec<_> = seeds.map(|seed| windrow_proto::with_port(seed, windrow_proto::GRPC_PORT)).collect();
    let is_address =
        |seed: &String| seed.rsplit_once(':').is_some_and(|(host, port)| is_host(host) && port.parse::<u16>().is_ok());
    seeds
        .iter()
        .all(is_address)
        .then_some(Seeds(seeds))
        .ok_or_else(|| "give HOST or HOST:PORT, separated by commas".into())
}

fn parse_time(text: &str) -> Result<Duration, String> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = [("", 1), ("s", 1), ("m", 60), ("h", 3600)].into_iter().find(|(name, _)| *name == unit.trim());
    let seconds = number.trim().parse::<u32>().ok().zip(unit).map(|(number, (_, seconds))| u64::from(number) * seconds);
    seconds
        .filter(|seconds| *seconds >= 3)
        .map(Duration::from_secs)
        .ok_or_else(|| "give 3s or more, such as 90s, 10m or 1h".into())
}

fn parse_memory(text: &str) -> Result<usize, String> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let shift = match unit.trim().to_ascii_lowercase().as_str() {
        "" | "b" => Some(0),
        "m" | "mb" | "mib" => Some(20),
        "g" | "gb" | "gib" => Some(30),
        "t" | "tb" | "tib" => Some(40),
        _ => None,
    };
    let bytes =
        number.trim().parse::<f64>().ok().zip(shift).map(|(number, shift)| (number * (1u64 << shift) as f64) as usize);
    bytes
        .filter(|bytes| (MEMORY_MIN..1 << 46).contains(bytes))
        .ok_or_else(|| "give a size of 64MB or more, such as 512MB or 4GB".into())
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
        let (command, mut flags) = (FileSettings::command().mut_args(|arg| arg.env(None)), Vec::new());
        let names: Vec<_> = command.get_arguments().map(|arg| arg.get_id().to_string()).collect();
        for (key, value) in text.parse::<toml::Table>()? {
            if !names.contains(&key) {
                bail!("unknown setting {key:?}; remove it, or use one of: {}", names.join(", "));
            }
            let value = match value {
                toml::Value::String(text) => text,
                toml::Value::Integer(_) | toml::Value::Boolean(_) => value.to_string(),
                toml::Value::Array(items) if key == "join" && items.iter().all(toml::Value::is_str) => {
                    items.iter().filter_map(toml::Value::as_str).collect::<Vec<_>>().join(",")
                }
                _ => bail!("{key} takes text, a whole number, true or false, and not {value}"),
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
        let bytes = std::fs::read(path)?;
        let units =
            |read: fn([u8; 2]) -> u16| bytes[2..].as_chunks().0.iter().map(|unit| read(*unit)).collect::<Vec<_>>();
        let text = match &bytes[..] {
            [0xFF, 0xFE, ..] => String::from_utf16(&units(u16::from_le_bytes)).ok(),
            [0xFE, 0xFF, ..] => String::from_utf16(&units(u16::from_be_bytes)).ok(),
            _ => std::str::from_utf8(&bytes).ok().filter(|text| !text.contains('\0')).map(String::from),
        };
        Self::from_toml(text.ok_or_else(|| anyhow!("it is not UTF-8; save it as that"))?.trim_start_matches('\u{FEFF}'))
    }

    /// Fills in what these leave open from `file`, or from `config.toml` if there is one here.
    pub fn with_file(self, file: Option<&Path>) -> Result<Config> {
        let file = file.or(Some(Path::new(DEFAULT_FILE)).filter(|path| path.exists()));
        let read = |path| Self::from_file(path).with_context(|| format!("cannot use the settings in {path:?}"));
        Ok(self.over(file.map(read).transpose()?.unwrap_or_default()))
    }

    pub fn over(self, file: Self) -> Config {
        let host = self.host.or(file.host).unwrap_or(Ipv4Addr::LOCALHOST.into());
        let own_name =
            || super::machine::host_name().filter(|_| host.is_unspecified()).unwrap_or_else(|| host.to_string());
        Config {
            data_dir: self.data_dir.or(file.data_dir).unwrap_or_else(|| "windrow-data".into()),
            host,
            advertise: self.advertise.or(file.advertise).unwrap_or_else(own_name),
            join: self.join.or(file.join).map(|seeds| seeds.0).unwrap_or_default(),
            dead_after: self.dead_after.or(file.dead_after).unwrap_or(Duration::from_secs(600)),
            scrub_interval: self.scrub_interval.or(file.scrub_interval).unwrap_or(Duration::from_secs(24 * 3600)),
            port: self.port.or(file.port).unwrap_or(windrow_proto::FRAME_PORT),
            grpc_port: self.grpc_port.or(file.grpc_port).unwrap_or(windrow_proto::GRPC_PORT),
            pg_port: self.pg_port.or(file.pg_port).unwrap_or(PG_PORT),
            memory: self.memory.or(file.memory).unwrap_or_else(|| (super::machine::memory() / 2).max(MEMORY_MIN)),
            max_connections: self.max_connections.or(file.max_connections).unwrap_or(4096) as usize,
            auto_create_tables: self.auto_create_tables.or(file.auto_create_tables).unwrap_or(true),
            log_level: self.log_level.or(file.log_level).unwrap_or(LevelFilter::INFO),
        }
    }
}

/// Warns of `WINDROW_*` variables that mean nothing, and refuses those whose absence would surprise.
pub fn check_environment() -> Result<()> {
    let command = FileSettings::command();
    let known = |name: &str| {
        name == "WINDROW_CONFIG" || command.get_arguments().any(|arg| arg.get_env().is_some_and(|env| env == name))
    };
    for (name, value) in std::env::vars_os() {
        match name.to_string_lossy().as_ref() {
            name @ ("WINDROW_PASSWORD" | "WINDROW_CLUSTER_KEY") if !value.is_empty() => {
                bail!("{name} is set, but this build checks no passwords or keys; unset it");
            }
            name if name.starts_with("WINDROW_") && !known(name) => {
                tracing::warn!("{name} is not a setting and has no effect; `windrow serve --help` lists them");
            }
            _ => {}
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flags_win_over_the_file_and_the_file_over_defaults() {
        let file =
            Settings::from_toml("port = 1\ngrpc_port = 2\nmemory = '1.5 GB'\nauto_create_tables = false").unwrap();
        let config = Settings { port: Some(9), ..Settings::default() }.over(file);
        assert_eq!((config.port, config.grpc_port, config.memory, config.auto_create_tables), (9, 2, 3 << 29, false));
        assert_eq!(config.max_connections, 4096);
    }

    #[test]
    fn seeds_come_as_a_list_or_as_text_and_get_the_usual_port() {
        for text in ["join = ['a', '[::1]:7']", "join = 'a, [::1]:7'"] {
            assert_eq!(Settings::default().over(Settings::from_toml(text).unwrap()).join, ["a:5051", "[::1]:7"]);
        }
        for text in ["join = 'http://a:1'", "advertise = 'a:1'", "advertise = '0.0.0.0'", "dead_after = '1s'"] {
            assert!(Settings::from_toml(text).unwrap_err().to_string().contains("give "), "{text}");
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
