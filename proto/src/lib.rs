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

pub mod admin;
mod client;
mod connection;
mod error;
mod hosts;
mod load;
mod options;
mod pipeline;
mod router;
#[doc(hidden)]
pub mod script;
mod session;
#[doc(hidden)]
pub mod socket;

pub use client::{Client, ResultSet, ResultStream};
pub use connection::Connection;
pub use error::{Error, Result};
#[doc(hidden)]
pub use hosts::with_port;
pub use load::Load;
pub use options::{Direct, Isolation, Options};
pub use windrow_codec::frame::{LoadMode, Secret};
pub use windrow_codec::{Type, Value, scbf};

/// The port on which a node takes frames, unless told otherwise.
pub const FRAME_PORT: u16 = 5050;
/// The port on which a node takes gRPC calls, unless told otherwise.
pub const GRPC_PORT: u16 = 5051;

/// How nodes of release 0.1.0 call each other.
#[doc(hidden)]
pub mod peer {
    tonic::include_proto!("windrow.peer");
}
