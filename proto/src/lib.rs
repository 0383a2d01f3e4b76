//! Talking to Windrow from Rust: a [`Client`] for queries and loads, and gRPC stubs in [`admin`].
//!
//! ```no_run
//! # async fn example() -> windrow_proto::Result<()> {
//! let mut client = windrow_proto::Client::connect("127.0.0.1").await?;
//! for row in client.query("SELECT name FROM users WHERE id = $1", &[42.into()]).await?.rows()? {
//!     println!("{}", row[0]);
//! }
//! # Ok(())
//! # }
//! ```

mod client;
mod connection;
mod error;
mod hosts;
mod load;
#[doc(hidden)]
pub mod script;
mod session;

pub use client::{Client, ResultSet, ResultStream};
pub use connection::Connection;
pub use error::{Error, Result};
#[doc(hidden)]
pub use hosts::with_port;
pub use load::Load;
pub use windrow_codec::frame::LoadMode;
pub use windrow_codec::{Type, Value, scbf};

/// The port on which a node takes frames, unless told otherwise.
pub const FRAME_PORT: u16 = 5050;
/// The port on which a node takes gRPC calls, unless told otherwise.
pub const GRPC_PORT: u16 = 5051;

/// The control plane.
pub mod admin {
    tonic::include_proto!("windrow.v1");

    /// The service's description, as a `FileDescriptorSet`.
    pub const DESCRIPTOR: &[u8] = tonic::include_file_descriptor_set!("admin");

    use tonic::transport::{Channel, Endpoint};

    /// Connects to the first that answers of `hosts`: `HOST[:PORT]`, separated by commas.
    pub async fn connect(hosts: &str) -> crate::Result<admin_client::AdminClient<Channel>> {
        channel(hosts).await.map(client)
    }

    /// As [`connect`], for the port's other services too.
    pub async fn channel(hosts: &str) -> crate::Result<Channel> {
        let connect = async |address: String| {
            let endpoint = Endpoint::from_shared(format!("http://{address}")).map_err(std::io::Error::other)?;
            endpoint.connect().await.map_err(std::io::Error::other)
        };
        crate::hosts::first_to_answer(hosts, crate::GRPC_PORT, connect).await
    }

    pub fn client(channel: Channel) -> admin_client::AdminClient<Channel> {
        admin_client::AdminClient::new(channel).max_decoding_message_size(windrow_codec::limits::FRAME_BYTES_MAX)
    }
}

/// How nodes talk to each other. It may change with any release.
#[doc(hidden)]
pub mod peer {
    tonic::include_proto!("windrow.peer");
}
