//! The start of a connection: TLS, the client's parameters, and SCRAM.

use std::io;

use pgwire::messages::startup::{Authentication, NegotiateProtocolVersion};
use tokio_rustls::TlsAcceptor;
use windrow_access::Account;
use windrow_catalog::scram::{self, Exchange};
use windrow_codec::{Error, text};
use windrow_coordinator::Node;
use windrow_proto::socket::Socket;

use super::Cancellable;
use super::requests::{Opening, string, violation};
use super::wire::{Failure, Wire};
use crate::listener::only_tls;

const MECHANISM: &str = "SCRAM-SHA-256";
/// The major version is in the upper half, and the minor one in the lower.
const PROTOCOL_3_0: i32 = 3 << 16;

type Parameters = Vec<(String, String)>;

/// Returns the client's account and parameters; `None` if it only came to cancel another connection's statement.
pub async fn open(
    mut wire: Wire,
    refusal: Option<Error>,
    node: &Node,
    mut tls: Option<TlsAcceptor>,
    all: &Cancellable,
) -> io::Result<(Wire, Result<Option<(Account, Parameters)>, Failure>)> {
    let opened = loop {
        match wire.opening().await {
            Ok(Opening::Tls) => match tls.take() {
                Some(tls) => wire = wire.secure(&tls).await?,
                None => wire.output.push(b'N'),
            },
            Ok(Opening::Gssapi) => wire.output.push(b'N'),
            // Most clients send a cancel request without TLS.
            Ok(Opening::Cancel(key)) => {
                all.lock().get(&key).inspect(|handle| handle.cancel());
                break Ok(None);
            }
            Ok(Opening::Start { minor, parameters }) => match refusal {
                Some(refusal) => break Err(refusal.into()),
                None if tls.is_some() => break Err(only_tls("connect with sslmode=verify-full").into()),
                None => break start(&mut wire, node, minor, parameters).await.map(Some),
            },
            Err(failure) => break Err(failure),
        }
    };
    Ok((wire, opened))
}

async fn start(wire: &mut Wire, node: &Node, minor: u16, all: Parameters) -> Result<(Account, Parameters), Failure> {
    let (options, parameters): (Vec<_>, Parameters) = all.into_iter().partition(|(name, _)| name.starts_with("_pq_."));
    if minor > 0 || !options.is_empty() {
        wire.send(NegotiateProtocolVersion::new(PROTOCOL_3_0, options.into_iter().map(|(name, _)| name).collect()));
    }
    if node.authenticator.is_open(&node.catalog) {
        return Ok((Account::default(), parameters));
    }
    let user = parameters.iter().find(|(name, _)| name == "user").map_or("", |(_, user)| user);
    Ok((log_in(wire, node, user).await?, parameters))
}

async fn log_in(wire: &mut Wire, node: &Node, user: &str) -> Result<Account, Failure> {
    let address = Socket::tcp(&wire.socket).peer_addr()?.ip();
    wire.send(Authentication::SASL(vec![MECHANISM.into()]));
    let first = wire.credentials().await?;
    let attempt = node.authenticator.attempt(&node.catalog, address, user).await;
    let mut rest = &first[..];
    let first = (string(&mut rest)? == MECHANISM).then(|| text::utf8(rest.get(4..)?).ok()).flatten();
    let exchange = first.and_then(|first| Exchange::begin(first, &attempt.verifier, &scram::random::<18>()));
    let exchange =
        exchange.ok_or_else(|| violation(format_args!("log in with {MECHANISM}, without channel binding")))?;
    wire.send(Authentication::SASLContinue(exchange.challenge.clone().into()));
    let proof = exchange.finish(text::utf8(&wire.credentials().await?)?, &attempt.verifier);
    let account = attempt.conclude(proof.is_some()).await?;
    wire.send(Authentication::SASLFinal(proof.unwrap_or_default().into()));
    Ok(account)
}
