//! The commands that talk to a node as any client would: the SQL shell and `admin`. Also `certs`, and what all
//! commands share for connecting and printing.

pub mod admin;
pub mod certs;
pub mod hosts;
pub mod render;
pub mod shell;

pub use hosts::Hosts;

/// Prints an error with its causes.
pub fn report(error: &anyhow::Error) {
    let text = format!("{error:#}");
    eprintln!("error: {}", text.lines().map(render::escape_for_terminal).collect::<Vec<_>>().join("\n"));
}
