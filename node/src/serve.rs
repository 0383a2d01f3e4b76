//! `windrow serve`

use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::Result;
use tokio::runtime::Runtime;
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;
use windrow_server::config::{Settings, check_environment};
use windrow_server::values::LogFormat;
use windrow_server::{Server, Threads};

#[derive(clap::Args)]
pub struct Options {
    /// A TOML file of these settings [default: config.toml, if there is one]
    #[arg(long, env = "WINDROW_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    settings: Settings,
}

pub fn run(runtime: &Runtime, options: Options) -> Result<()> {
    let config = options.settings.with_file(options.config.as_deref())?;
    start_logging(config.log_level, config.log_format);
    check_environment();
    windrow_common::memory::set_ceiling(config.memory);
    // Catch signals before the ports open, so that one sent at that very moment already gives a clean stop.
    let stop = runtime.block_on(async { on_signal(&[SignalKind::terminate(), SignalKind::interrupt()]) })?;
    with_threads(runtime, async |threads| {
        let mut stop = std::pin::pin!(stop);
        let server = tokio::select! {
            server = Server::start(&config, threads) => server?,
            // The node may be waiting to join. All that it has done so far is safe against a kill.
            _ = &mut stop => return Ok(()),
        };
        tokio::select! {
            signal = stop => tracing::info!("stopping on {signal}"),
            () = server.dismissed() => tracing::info!("stopping, because this node has been decommissioned"),
        }
        server.stop().await;
        Ok(())
    })
}

pub fn start_logging(level: LevelFilter, format: LogFormat) {
    // `raft-engine` warns of corruption whenever it meets the unwritten end of its last file.
    let ours = Targets::new().with_target("windrow", level).with_default(level.min(LevelFilter::WARN));
    let targets = ours.with_target("raft_engine", level.min(LevelFilter::ERROR));
    let lines = tracing_subscriber::fmt::layer().with_target(false).with_writer(std::io::stderr);
    let lines = match format {
        LogFormat::Text => lines.with_ansi(std::io::stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(lines.with_filter(targets)).init();
}

/// Runs `work` with the threads that nodes need.
pub fn with_threads(runtime: &Runtime, work: impl AsyncFnOnce(&Threads) -> Result<()>) -> Result<()> {
    let threads = Threads::start()?;
    let result = runtime.block_on(work(&threads));
    threads.stop();
    result
}

/// Listens from now on for the first of `kinds`, and gives its name.
pub fn on_signal(kinds: &[SignalKind]) -> Result<impl Future<Output = &'static str> + use<>> {
    let wait = |kind: &SignalKind| {
        let mut signals = signal(*kind)?;
        let name = if *kind == SignalKind::interrupt() { "Ctrl-C" } else { "SIGTERM" };
        Ok(Box::pin(async move { signals.recv().await.map_or(name, |()| name) }))
    };
    let waits = kinds.iter().map(wait).collect::<Result<Vec<_>>>()?;
    Ok(async { futures::future::select_all(waits).await.0 })
}
