//! `windrow recover`

use std::path::PathBuf;

use anyhow::{Result, bail};

use super::render::{count, harmless};

#[derive(clap::Args)]
pub struct Options {
    /// The directory of the node that is left, which must be stopped
    #[arg(long, env = "WINDROW_DATA_DIR", value_name = "DIR")]
    data_dir: PathBuf,
    /// Do it; without this, only say what would be lost
    #[arg(long)]
    accept_data_loss: bool,
}

pub fn run(options: Options) -> Result<()> {
    for (table, shards, lost) in crate::server::recover(&options.data_dir, options.accept_data_loss)? {
        let kept =
            format!("{}: this node has {} of {}", harmless(&table), shards - lost, count(shards as u64, "shard"));
        println!("{kept}{}", if lost > 0 { "; the rows of the others are lost" } else { "" });
    }
    if !options.accept_data_loss {
        bail!("nothing was changed. The newest writes may be lost too; to go on, add --accept-data-loss");
    }
    println!("This node is now a new cluster of one. Start it without --join, and join nodes with empty directories.");
    Ok(())
}
