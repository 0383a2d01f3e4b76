//! What every client command needs to connect.

use std::path::PathBuf;
use std::time::Duration;

use windrow_proto::{Client, Options, Secret};

/// The password comes only from this variable: other programs could see a flag.
pub const PASSWORD_VARIABLE: &str = "WINDROW_PASSWORD";

#[derive(clap::Args)]
pub struct Hosts {
    /// The node to talk to; of several, separated by commas, the first that answers
    #[arg(long, env = "WINDROW_HOST", default_value = "127.0.0.1", value_name = "HOST[:PORT]", global = true)]
    pub host: String,
    /// Whom to log in as, with the password in WINDROW_PASSWORD
    #[arg(long, env = "WINDROW_USER", default_value = windrow_formats::postgres::USER, value_name = "NAME", global = true)]
    user: String,
    /// Use TLS, and trust the authority in this file
    #[arg(long, env = "WINDROW_TLS_CA", value_name = "FILE", global = true)]
    tls_ca: Option<PathBuf>,
    /// Give up when the node has been silent this long, such as 30s [default: never]
    #[arg(long, value_name = "TIME", value_parser = windrow_common::units::parse_short_time, global = true)]
    timeout: Option<Duration>,
}

impl Hosts {
    pub fn options(&self) -> Options {
        let mut options = Options::default();
        options.password = std::env::var(PASSWORD_VARIABLE).ok().filter(|password| !password.is_empty()).map(Secret);
        options.user = self.user.clone();
        options.tls_ca = self.tls_ca.clone();
        options.timeout = self.timeout;
        options
    }

    /// A client for results that are written as text, in which no number need be rounded.
    pub async fn text_client(&self) -> windrow_proto::Result<Client> {
        let mut options = self.options();
        options.unrounded = true;
        Client::connect_with(&self.host, options).await
    }

    pub async fn client(&self) -> windrow_proto::Result<Client> {
        Client::connect_with(&self.host, self.options()).await
    }
}
