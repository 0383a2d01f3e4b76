//! The HTTP port: liveness, readiness, metrics and the status page. It only reads.
//!
//! It opens before the node is in a cluster, so that a slow start does not look like a hang.

mod prometheus;
mod share;

use std::convert::Infallible;
use std::io;
use std::net::IpAddr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use futures::future::BoxFuture;
use hyper::body::Incoming;
use hyper::header::{self, HeaderValue};
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use windrow_access::{LOGIN_TIME_MAX, tls};
use windrow_catalog::Role;
use windrow_coordinator::overview::overview;
use windrow_proto::socket::host_of;

use crate::grpc::GrpcServer;

pub const CONNECTIONS_MAX: usize = 256;
const REQUEST_BYTES_MAX: usize = 16 << 10;
/// A connection serves one request, and ends after this long in any case.
const CONNECTION_TIME_MAX: Duration = Duration::from_secs(60);
const TEXT: &str = "text/plain; charset=utf-8";

const STYLE: &str = include_str!("page/style.css");
const SCRIPT: &str = include_str!("page/script.js");

static PAGE: LazyLock<String> = LazyLock::new(|| {
    let page = include_str!("page/index.html").replacen("<script></script>", &format!("<script>{SCRIPT}</script>"), 1);
    page.replacen("<style></style>", &format!("<style>{STYLE}</style>"), 1)
});

/// The Content-Security-Policy: only the page's own style and script may run, whatever a name shown in it holds.
static POLICY: LazyLock<HeaderValue> = LazyLock::new(|| {
    let [style, script] = [STYLE, SCRIPT]
        .map(|text| BASE64_STANDARD.encode(ring::digest::digest(&ring::digest::SHA256, text.as_bytes())));
    let sources =
        format!("style-src 'sha256-{style}'; script-src 'sha256-{script}'; connect-src 'self'; img-src data:");
    format!("default-src 'none'; {sources}; base-uri 'none'; frame-ancestors 'none'").try_into().expect("it is ASCII")
});

fn respond(status: StatusCode, kind: &'static str, body: String) -> Response<String> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(kind));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(header::CONTENT_SECURITY_POLICY, POLICY.clone());
    if status == StatusCode::UNAUTHORIZED {
        headers
            .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"Windrow\", charset=\"UTF-8\""));
    }
    response
}

fn say(status: StatusCode, text: &str) -> Response<String> {
    respond(status, TEXT, format!("{text}\n"))
}

/// Detects DNS rebinding: a request from loopback under a host name that any web site could have pointed there.
fn is_rebound(request: &Request<Incoming>, address: IpAddr) -> bool {
    let host = request.headers().get(header::HOST).and_then(|host| host.to_str().ok()).unwrap_or("localhost");
    let is_plain = |host: &str| host == "localhost" || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
    address.is_loopback() && !is_plain(host) && !is_plain(host_of(host))
}

async fn answer(grpc_server: &GrpcServer, address: IpAddr, request: Request<Incoming>) -> Response<String> {
    let node = match (request.uri().path(), grpc_server.node.get()) {
        _ if ![Method::GET, Method::HEAD].contains(request.method()) => {
            return say(StatusCode::METHOD_NOT_ALLOWED, "this port takes only GET and HEAD");
        }
        ("/livez" | "/healthz", _) => return say(StatusCode::OK, "alive"),
        ("/readyz", _) if grpc_server.is_serving() => return say(StatusCode::OK, "ready"),
        ("/readyz", Some(node)) if let Some(stall) = node.catalog.peers.own_stall() => {
            let text = format!("not ready: node {} has stalled: {}", node.catalog.peers.me(), stall.cause());
            return say(StatusCode::SERVICE_UNAVAILABLE, &text);
        }
        ("/readyz", _) | (_, None) => {
            return say(
                StatusCode::SERVICE_UNAVAILABLE,
                "not ready: starting, stopping or out of touch with the cluster",
            );
        }
        ("/" | "/status.json" | "/metrics", Some(node)) => node,
        _ => return say(StatusCode::NOT_FOUND, "there are /, /status.json, /metrics, /livez and /readyz"),
    };
    if node.authenticator.is_open(&node.catalog) && is_rebound(&request, address) {
        return say(StatusCode::FORBIDDEN, "without a password, this node answers only at localhost or an IP address");
    }
    let credentials = request.headers().get(header::AUTHORIZATION).map(HeaderValue::as_bytes);
    let account = node.authenticator.log_in_basic(&node.catalog, address, credentials).await;
    let account = match account.and_then(|account| account.require(Role::Read, &node.catalog).map(|()| account)) {
        Ok(account) => account,
        Err(refusal) => return say(StatusCode::UNAUTHORIZED, refusal.message()),
    };
    match request.uri().path() {
        "/" => respond(StatusCode::OK, "text/html; charset=utf-8", PAGE.clone()),
        "/metrics" => respond(StatusCode::OK, prometheus::TYPE, prometheus::text(node, grpc_server.is_serving()).await),
        _ => respond(StatusCode::OK, "application/json", overview(node, &account).await.to_string()),
    }
}

pub fn converse(
    socket: TcpStream,
    is_refused: bool,
    grpc_server: Arc<GrpcServer>,
    tls: Option<TlsAcceptor>,
) -> BoxFuture<'static, io::Result<()>> {
    Box::pin(async move {
        if is_refused {
            return Ok(());
        }
        let address = socket.peer_addr()?.ip();
        let grpc_server = &*grpc_server;
        let socket = timeout(LOGIN_TIME_MAX, tls::accept(socket, tls.as_ref())).await??;
        let service = hyper::service::service_fn(|request| async move {
            Ok::<_, Infallible>(answer(grpc_server, address, request).await)
        });
        let mut server = hyper::server::conn::http1::Builder::new();
        server
            .timer(TokioTimer::new())
            .header_read_timeout(LOGIN_TIME_MAX)
            .max_buf_size(REQUEST_BYTES_MAX)
            .keep_alive(false);
        timeout(CONNECTION_TIME_MAX, server.serve_connection(TokioIo::new(socket), service))
            .await?
            .map_err(io::Error::other)
    })
}
