//! The command line. Every command but `serve` is a client like any other.

mod admin;
mod demo;
mod import;
mod recover;
mod render;
mod serve;
mod shell;

use std::io::ErrorKind;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};

/// The exit code when none of the hosts answers.
const UNREACHABLE: u8 = 4;

/// A sharded SQL table store: enforced keys, bulk loads as one transaction, columnar scans.
#[derive(Parser)]
#[command(name = "windrow", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a node
    Serve(serve::Options),
    /// Try it out: a throwaway node or cluster with your CSV files, or sample rows, loaded
    Demo(demo::Options),
    /// Run SQL, or open a shell
    Sql(shell::Options),
    /// Load CSV files as one transaction, creating the table if it is missing
    Import(import::Options),
    /// Look at and look after a cluster
    Admin(admin::Options),
    /// When a majority is gone for good: make the node that is left a new cluster of one
    Recover(recover::Options),
}

#[derive(Args)]
struct Hosts {
    /// The node to talk to; of several, separated by commas, the first that answers
    #[arg(long, env = "WINDROW_HOST", default_value = "127.0.0.1", value_name = "HOST[:PORT]", global = true)]
    host: String,
}

pub fn main() -> ExitCode {
    let command = Cli::parse().command;
    let result = crate::server::runtime("windrow").and_then(|runtime| {
        let mut code = ExitCode::SUCCESS;
        let result = match command {
            Command::Serve(options) => serve::run(&runtime, options),
            Command::Demo(options) => demo::run(&runtime, options),
            Command::Sql(options) => runtime.block_on(shell::run(options)),
            Command::Import(options) => runtime.block_on(import::run(options)),
            Command::Admin(options) => runtime.block_on(admin::run(options)).map(|checked| code = checked),
            Command::Recover(options) => recover::run(options),
        };
        runtime.shutdown_background();
        result.map(|()| code)
    });
    match result {
        Ok(code) => code,
        // The reader, `head` perhaps, has all that it wants.
        Err(error)
            if error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) =>
        {
            ExitCode::FAILURE
        }
        Err(error) => {
            report(&error);
            let is_unreachable = matches!(error.downcast_ref(), Some(windrow_proto::Error::Unreachable(_)));
            if is_unreachable { UNREACHABLE.into() } else { ExitCode::FAILURE }
        }
    }
}

fn report(error: &anyhow::Error) {
    let text = format!("{error:#}");
    eprintln!("error: {}", text.lines().map(render::harmless).collect::<Vec<_>>().join("\n"));
}
