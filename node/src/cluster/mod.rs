//! The other nodes: reaching them, finding a group's leader among them, joining them, and deciding
//! which of them holds what.

pub mod balance;
pub mod call;
pub mod dropped;
pub mod grpc;
pub mod inspect;
pub mod join;
pub mod lane;
mod link;
pub mod mend;
mod peers;
pub mod proof;
mod route;
mod seek;
pub mod stall;
pub mod steward;
pub mod wire;

pub use link::{Beat, Health};
pub use peers::{Addresses, Identity, Peers};
pub use route::Route;
pub use seek::{Miss, PATIENCE, Seeker};
pub use stall::Stall;

/// "3", "3 and 5", "3, 5 and 8"; of a long list, the first few.
pub fn listed(items: impl IntoIterator<Item = impl ToString>) -> String {
    const SHOWN_MAX: usize = 12;
    let mut items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    let last = match items.len() {
        0 | 1 => return items.concat(),
        2..=SHOWN_MAX => items.remove(items.len() - 1),
        _ => format!("{} more", items.drain(SHOWN_MAX..).len()),
    };
    format!("{} and {last}", items.join(", "))
}
