//! Lists of hosts.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use crate::{Error, Result};

/// Makes `HOST:PORT`, adding `default_port` if `host` has no port.
pub fn with_port(host: &str, default_port: u16) -> String {
    match host.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(ip) => SocketAddr::new(ip, default_port).to_string(),
        Err(_) if host.contains(':') => host.to_owned(),
        Err(_) => format!("{host}:{default_port}"),
    }
}

/// Tries each of the comma-separated `hosts` in turn, for at most `time_max` each.
pub async fn first_to_answer<T, F: Future<Output = io::Result<T>>>(
    hosts: &str,
    default_port: u16,
    time_max: Duration,
    connect: impl Fn(String) -> F,
) -> Result<T> {
    let mut failures = Vec::new();
    for host in hosts.split(',') {
        let address = with_port(host.trim(), default_port);
        match tokio::time::timeout(time_max, connect(address.clone())).await {
            Ok(Ok(connected)) => return Ok(connected),
            Ok(Err(error)) => {
                let root = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source()).last();
                failures.push(format!("{address} ({})", root.unwrap_or(&error)));
            }
            Err(_) => failures.push(format!("{address} (no answer in {time_max:?})")),
        }
    }
    Err(Error::Unreachable(failures.join(", or to ")))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_port_is_added_where_there_is_none() {
        let hosts = ["db", "db:1", "127.0.0.2", "::1", "[::1]", "[::1]:1"].map(|host| super::with_port(host, 9));
        assert_eq!(hosts, ["db:9", "db:1", "127.0.0.2:9", "[::1]:9", "[::1]:9", "[::1]:1"]);
    }
}
