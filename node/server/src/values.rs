//! Parsers for the values of settings.

use std::net::{IpAddr, ToSocketAddrs};
use std::time::Duration;

use windrow_access::PASSWORD_BYTES_MAX;
use windrow_codec::frame::Secret;
use windrow_common::units::time_with_units;

/// The least memory that a node may be given. Less would leave no room for a load and a query at once.
pub const MEMORY_MIN: usize = 64 << 20;
const MEMORY_MAX: usize = 64 << 40;
const INTERVAL_MIN: Duration = Duration::from_secs(3);

/// The gRPC addresses given to `--join`.
#[derive(Clone, Debug)]
pub struct Seeds(pub Vec<String>);

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// Accepts any text, since clap would print a refused value. [`usable`] checks it later.
pub fn parse_secret(text: &str) -> Result<Secret, std::convert::Infallible> {
    Ok(Secret(text.into()))
}

/// Refuses a secret that is too long, and treats an empty one as absent.
pub fn usable(secret: Option<Secret>, name: &str) -> anyhow::Result<Option<Secret>> {
    let is_long = secret.as_ref().is_some_and(|secret| secret.0.len() > PASSWORD_BYTES_MAX);
    anyhow::ensure!(!is_long, "{name} has more than {PASSWORD_BYTES_MAX} bytes");
    Ok(secret.filter(|secret| !secret.0.is_empty()))
}

pub fn parse_host(text: &str) -> Result<IpAddr, String> {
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

pub fn parse_advertise(text: &str) -> Result<String, String> {
    is_host(text).then(|| text.into()).ok_or_else(|| "give a host name or an IP address, without a port".into())
}

pub fn parse_join(text: &str) -> Result<Seeds, String> {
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

/// Reads a long interval. A number without a unit is seconds.
pub fn parse_time(text: &str) -> Result<Duration, String> {
    let time = match text.trim().parse::<u32>() {
        Ok(seconds) => Some(Duration::from_secs(seconds.into())),
        Err(_) => time_with_units(text),
    };
    time.filter(|time| *time >= INTERVAL_MIN).ok_or_else(|| "give 3s or more, such as 90s, 10m or 1h".into())
}

/// Reads a size. `MB` and `GB` are powers of two here, as in PostgreSQL and unlike in the `bytesize` crate.
pub fn parse_memory(text: &str) -> Result<usize, String> {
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
        .filter(|bytes| (MEMORY_MIN..MEMORY_MAX).contains(bytes))
        .ok_or_else(|| "give a size of 64MB or more, such as 512MB or 4GB".into())
}
