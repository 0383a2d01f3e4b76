//! TLS on a node: its own certificate, and the certificate authority that it trusts for its peers.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use tokio::net::TcpStream;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::PrivateKeyDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::{TlsAcceptor, TlsConnector};
use windrow_proto::socket::{self, Socket};

/// The first byte of a TLS handshake, and the major version that follows it.
const HANDSHAKE: [u8; 2] = [0x16, 0x03];

#[derive(Clone, Debug, PartialEq)]
pub struct Files {
    pub cert: PathBuf,
    pub key: PathBuf,
    pub ca: PathBuf,
}

#[derive(Clone)]
pub struct Tls {
    /// Accepts connections on the frame, PostgreSQL and HTTP ports.
    pub clients: TlsAcceptor,
    /// Accepts connections on the gRPC port, offering HTTP/2 by ALPN.
    pub grpc: TlsAcceptor,
    /// Connects to other nodes.
    pub peers: TlsConnector,
}

impl Tls {
    pub fn load(files: &Files) -> Result<Self> {
        // The parser's own errors may quote the key.
        let file = std::fs::read(&files.key).with_context(|| format!("cannot read {:?}", files.key))?;
        let key =
            PrivateKeyDer::from_pem_slice(&file).map_err(|_| anyhow!("{:?} holds no private key in PEM", files.key))?;
        let builder = ServerConfig::builder_with_provider(socket::provider()).with_safe_default_protocol_versions()?;
        let config = builder.with_no_client_auth().with_single_cert(socket::certificates(&files.cert)?, key);
        let mut config = config.with_context(|| format!("cannot use {:?} with {:?}", files.cert, files.key))?;
        // No session tickets: they arrive unasked, and clients take unasked bytes to mean that the connection closes.
        config.send_tls13_tickets = 0;
        let clients = Arc::new(config.clone()).into();
        config.alpn_protocols = vec![b"h2".into()];
        Ok(Self { clients, grpc: Arc::new(config).into(), peers: socket::connector(&files.ca, &["h2"])? })
    }
}

/// Does the TLS handshake, if the node is configured for TLS.
pub async fn accept(socket: TcpStream, tls: Option<&TlsAcceptor>) -> io::Result<Socket> {
    let Some(tls) = tls else { return Ok(Socket::Plain(socket)) };
    Ok(Socket::Tls(Box::new(tls.accept(socket).await?.into())))
}

/// Whether the client's first bytes are not a TLS handshake. Such a client can be told why it is refused.
pub async fn is_plain(socket: &TcpStream) -> io::Result<bool> {
    let mut start = [0; 2];
    let length = socket.peek(&mut start).await?;
    Ok(start[..length] != HANDSHAKE[..length])
}
