//! The `windrow` binary: its command line. Every command but `serve`, `demo` and `recover` is a client like any other.

mod demo;
mod recover;
mod serve;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use mimalloc::MiMalloc;
use windrow_commands::{admin, certs, report, shell};
use windrow_common::memory::Counting;
use windrow_files::{export, import};
use windrow_shard::TimeSlice;

#[global_allocator]
static ALLOCATOR: Counting<MiMalloc> = Counting { heap: MiMalloc };

/// The exit code when none of the hosts answers.
const UNREACHABLE: u8 = 4;

/// A sharded SQL table store: enforced keys, bulk loads as one transaction, columnar scans.
#[derive(Parser)]
#[command(name = "windrow", version, after_help = examples(&["demo", "serve", "import orders orders.csv --key id", "sql"]))]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a node
    #[command(after_help = examples(&["serve", "serve --data-dir /var/lib/windrow --memory 8GB", "serve --host 127.0.0.2 --join 127.0.0.1"]))]
    Serve(Box<serve::Options>),
    /// Try it out: a throwaway node or cluster with your files, or sample rows, loaded
    #[command(after_help = examples(&["demo", "demo --nodes 3 orders.csv customers.parquet"]))]
    Demo(demo::Options),
    /// Run SQL, or open a shell
    #[command(after_help = examples(&["sql", "sql -c 'SELECT count(*) FROM orders'", "sql -f report.sql --format csv"]))]
    Sql(shell::Options),
    /// Load files as one transaction, creating the table if it is missing
    #[command(after_help = examples(&[
        "import orders 2024.csv 2025.csv.gz --key id",
        "import orders export.csv --dry-run",
        "import orders corrections.jsonl --mode upsert --rejects bad.csv",
    ]))]
    Import(import::Options),
    /// Write a table, or a query's result, to a file
    #[command(after_help = examples(&["export orders -o orders.parquet", "export -c 'SELECT * FROM orders LIMIT 100' -o some.csv --spreadsheet"]))]
    Export(export::Options),
    /// Look at and look after a cluster
    #[command(after_help = examples(&["admin status", "admin backup /backups/windrow", "admin user add reports --role read"]))]
    Admin(admin::Options),
    /// Make the certificates that a cluster needs for TLS
    #[command(after_help = examples(&["certs tls db1.example db2.example db3.example"]))]
    Certs(certs::Options),
    /// Print a shell's completions
    #[command(after_help = examples(&["completions bash > ~/.local/share/bash-completion/completions/windrow"]))]
    Completions { shell: clap_complete::Shell },
    /// When a majority is gone for good: make the node that is left a new cluster of one
    #[command(after_help = examples(&["recover --data-dir /var/lib/windrow"]))]
    Recover(recover::Options),
}

fn examples(lines: &[&str]) -> String {
    lines.iter().fold("Examples:".into(), |text, line| format!("{text}\n  windrow {line}"))
}

fn main() -> ExitCode {
    let command = Cli::parse().command;
    let result = windrow_server::runtime("windrow", TimeSlice::Usual).and_then(|runtime| {
        let mut code = ExitCode::SUCCESS;
        let result = match command {
            Command::Serve(options) => serve::run(&runtime, *options),
            Command::Demo(options) => demo::run(&runtime, options),
            Command::Sql(options) => runtime.block_on(shell::run(options)),
            Command::Import(options) => TimeSlice::Bulk.during(|| runtime.block_on(import::run(options))),
            Command::Admin(options) => runtime.block_on(admin::run(options)).map(|checked| code = checked),
            Command::Export(options) => runtime.block_on(export::run(options)),
            Command::Certs(options) => certs::run(&options),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "windrow", &mut script);
                std::io::stdout().write_all(&script).map_err(Into::into)
            }
            Command::Recover(options) => recover::run(options),
        };
        runtime.shutdown_background();
        result.map(|()| code)
    });
    match result {
        Ok(code) => code,
        // A broken pipe needs no message: the reader, `head` perhaps, has all that it wants.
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
