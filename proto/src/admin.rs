//! The admin gRPC service: its messages, and a client that logs in.

use std::io;

use base64::prelude::{BASE64_STANDARD, Engine};
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint};

use crate::{Options, Result, hosts, socket};

tonic::include_proto!("windrow.v1");

/// The service's description, as a `FileDescriptorSet`.
pub const DESCRIPTOR: &[u8] = tonic::include_file_descriptor_set!("admin");

pub type Client = admin_client::AdminClient<InterceptedService<Channel, Login>>;

/// Adds a user and a password to each call.
#[derive(Clone, Debug)]
pub struct Login(Option<AsciiMetadataValue>);

impl Interceptor for Login {
    fn call(&mut self, mut request: tonic::Request<()>) -> Result<tonic::Request<()>, tonic::Status> {
        if let Some(credentials) = &self.0 {
            request.metadata_mut().insert("authorization", credentials.clone());
        }
        Ok(request)
    }
}

/// Connects to the first that answers of `hosts`: `HOST[:PORT]`, separated by commas.
pub async fn connect(hosts: &str, options: &Options) -> Result<Client> {
    channel(hosts, options).await.map(|channel| client(channel, options))
}

/// As [`connect`], for the port's other services, which need no log-in.
pub async fn channel(hosts: &str, options: &Options) -> Result<Channel> {
    let connect = async |address: String| {
        let scheme = if options.tls_ca.is_some() { "https" } else { "http" };
        let mut endpoint = Endpoint::from_shared(format!("{scheme}://{address}")).map_err(io::Error::other)?;
        if let Some(path) = &options.tls_ca {
            let ca = Certificate::from_pem(socket::certificates(path).and_then(|_| std::fs::read(path))?);
            let tls = ClientTlsConfig::new().ca_certificate(ca).domain_name(socket::host_of(&address));
            endpoint = endpoint.tls_config(tls).map_err(io::Error::other)?;
        }
        options.timeout.into_iter().fold(endpoint, Endpoint::timeout).connect().await.map_err(io::Error::other)
    };
    hosts::first_to_answer(hosts, crate::GRPC_PORT, options.connect_timeout, connect).await
}

/// A client on `channel` that sends the user and password of `options` with each call.
pub fn client(channel: Channel, options: &Options) -> Client {
    let credentials = options.password.as_ref().map(|password| {
        let encoded = BASE64_STANDARD.encode(format!("{}:{}", options.user, password.0));
        let mut value = AsciiMetadataValue::try_from(format!("Basic {encoded}")).expect("Base64 is ASCII");
        value.set_sensitive(true);
        value
    });
    let client = admin_client::AdminClient::with_interceptor(channel, Login(credentials));
    client.max_decoding_message_size(windrow_codec::limits::FRAME_BYTES_MAX)
}
