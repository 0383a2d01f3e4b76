//! Listening, and saying why that failed.

use std::io::ErrorKind;
use std::net::SocketAddr;

use anyhow::{Result, anyhow};
use tokio::net::{TcpListener, TcpSocket};

const BACKLOG: u32 = 4096;

/// A port that is bound but not yet listened on.
pub struct Port {
    socket: TcpSocket,
    pub address: SocketAddr,
    /// The flag that sets this port, for error messages.
    flag: &'static str,
}

impl Port {
    pub fn bind(address: SocketAddr, flag: &'static str) -> Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address).map_err(|error| port_error(error, address, flag))?;
        Ok(Self { address: socket.local_addr()?, socket, flag })
    }

    pub fn listen(self) -> Result<TcpListener> {
        self.socket.listen(BACKLOG).map_err(|error| port_error(error, self.address, self.flag))
    }
}

fn port_error(error: std::io::Error, address: SocketAddr, flag: &str) -> anyhow::Error {
    match error.kind() {
        ErrorKind::AddrInUse => {
            anyhow!("{address} is already in use; stop the program that has it, or choose another port with {flag}")
        }
        ErrorKind::AddrNotAvailable => {
            anyhow!("this machine has no address {}; choose another with --host", address.ip())
        }
        _ => anyhow!("cannot listen on {address}: {error}; choose another port with {flag}"),
    }
}
