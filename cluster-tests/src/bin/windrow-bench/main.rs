//! Windrow beside PostgreSQL, and as a cluster, in one run on loopback. Answers are checked; figures are medians.

mod cluster;
mod indexes;
mod lineitem;
mod memory;
mod report;
mod results;
mod rows;

use clap::Parser;

/// Loads and queries TPC-H lineitem on Windrow and on PostgreSQL, and prints figures and ratios.
#[derive(Parser)]
struct Options {
    /// The TPC-H scale factor; the targets for sizes hold at 1
    #[arg(long, default_value_t = 1.0)]
    scale: f64,
    /// How often each system loads the table
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    loads: u32,
    /// Run one part alone
    #[arg(long, value_enum)]
    only: Option<Part>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Part {
    Node,
    Cluster,
    Indexes,
    Memory,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    anyhow::ensure!(!cfg!(debug_assertions), "an unoptimised build measures nothing of use; build with --release");
    let mut report = report::Report::default();
    let wants = |part| options.only.is_none_or(|only| only == part);
    if wants(Part::Node) || wants(Part::Cluster) {
        let lineitem = lineitem::Lineitem::generate(options.scale)?;
        if wants(Part::Node) {
            lineitem::run(&lineitem, options.loads, &mut report).await?;
            rows::run(&mut report).await?;
        }
        if wants(Part::Cluster) {
            cluster::run(&lineitem, options.loads, &mut report).await?;
        }
    }
    if wants(Part::Indexes) {
        indexes::run(&mut report).await?;
    }
    if wants(Part::Memory) {
        memory::run(options.scale, &mut report).await?;
    }
    report.print();
    Ok(())
}
