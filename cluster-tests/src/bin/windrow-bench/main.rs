//! Windrow beside PostgreSQL, ClickHouse and DuckDB, and as a cluster, in one run on loopback. Answers are checked.

mod analysis;
mod chart;
mod cluster;
mod files;
mod growth;
mod history;
mod indexes;
mod keys;
mod memory;
mod overhead;
mod python;
mod replicated;
mod report;
mod results;
mod round_trips;
mod rows;
mod spread;
mod standings;
mod starving;
mod system;
mod tpcc;
mod transactions;
mod unlike;

use std::path::PathBuf;

use clap::Parser;
use system::Name;

/// Runs the same work on Windrow and on its peers, and prints medians, spreads and ratios.
#[derive(Parser)]
struct Options {
    /// The TPC-H scale factor, which the other tables' sizes follow
    #[arg(long, default_value_t = 1.0)]
    scale: f64,
    /// How often each thing is timed
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// Run only these parts
    #[arg(long, value_enum, value_delimiter = ',')]
    only: Vec<Part>,
    /// Leave out these peers
    #[arg(long, value_enum, value_delimiter = ',')]
    without: Vec<Name>,
    /// Keep the generated CSV files here, and use those that are here already
    #[arg(long, value_name = "DIR")]
    files: Option<PathBuf>,
    /// Where the chart goes
    #[arg(long, value_name = "FILE", default_value = "benchmarks.svg")]
    chart: PathBuf,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Part {
    Tpch,
    Keys,
    Unlike,
    Growth,
    History,
    Results,
    Indexes,
    Cluster,
    Replicated,
    Transactions,
    RoundTrips,
    Spread,
    Memory,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let Options { scale, runs, only, without, files, chart } = Options::parse();
    anyhow::ensure!(!cfg!(debug_assertions), "an unoptimised build measures nothing of use; build with --release");
    let (mut report, mut standings) = (report::Report::default(), standings::Standings::default());
    let (wants, files) = (|part| only.is_empty() || only.contains(&part), files::Files::new(files, scale)?);
    let names = Vec::from_iter(Name::ALL.into_iter().filter(|name| *name == Name::Windrow || !without.contains(name)));
    if wants(Part::Tpch) || wants(Part::Keys) {
        let is_timed = wants(Part::Tpch);
        let takes_part = |name: &Name| is_timed || name.is_server();
        let names = Vec::from_iter(names.iter().copied().filter(takes_part));
        let mut systems = analysis::load(&names, &files, if is_timed { runs } else { 1 }, &mut standings).await?;
        if is_timed {
            analysis::query(&mut systems, &files, runs, &mut standings).await?;
        }
        systems.retain(|system| system.name.is_server());
        if wants(Part::Keys) {
            keys::run(&mut systems, &files, runs, &mut standings).await?;
        }
    }
    if wants(Part::Unlike) {
        unlike::run(&names, &files, runs, &mut standings).await?;
    }
    if wants(Part::Growth) {
        growth::run(&files, runs, &mut report).await?;
    }
    if wants(Part::History) {
        history::run(runs, &mut report).await?;
    }
    if wants(Part::Results) {
        results::run(&files, &mut report).await?;
        rows::run(&mut report).await?;
    }
    if wants(Part::Indexes) {
        indexes::run(&mut report).await?;
    }
    if wants(Part::Cluster) {
        cluster::run(&files, runs, &mut report).await?;
    }
    if wants(Part::Replicated) {
        replicated::run(names.contains(&Name::Postgresql), &files, runs, &mut standings).await?;
    }
    if wants(Part::Transactions) {
        transactions::run(names.contains(&Name::Postgresql), scale, runs, &mut standings).await?;
        starving::run(runs, &mut report).await?;
    }
    if wants(Part::RoundTrips) {
        round_trips::run(&mut report).await?;
    }
    if wants(Part::Spread) {
        spread::run(&files, runs, &mut report).await?;
    }
    if wants(Part::Memory) {
        memory::run(scale, &mut report).await?;
    }
    standings.print();
    report.print();
    if let Some(picture) = chart::draw(&standings) {
        std::fs::write(&chart, picture)?;
        println!("\nThe chart is in {}.", chart.display());
    }
    Ok(())
}
