//! `windrow recover`

use std::path::PathBuf;

use anyhow::{Result, bail};
use windrow_catalog::{Definition, Index};
use windrow_commands::render::{count, escape_for_terminal};
use windrow_files::import::identifier;
use windrow_server::{Remains, recover};

#[derive(clap::Args)]
pub struct Options {
    /// The directory of the node that is left, which must be stopped
    #[arg(long, env = "WINDROW_DATA_DIR", value_name = "DIR")]
    data_dir: PathBuf,
    /// Do it; without this, only say what would be lost
    #[arg(long)]
    accept_data_loss: bool,
}

/// The statement that makes a unique index again.
fn creation(table: &Definition, index: &Index) -> String {
    let columns = Vec::from_iter(index.slots.iter().map(|slot| identifier(&table.columns[*slot].name))).join(", ");
    let [schema, table, name] = [&table.schema, &table.name, &index.name].map(|name| identifier(name));
    match index.kind.is_constraint() {
        true => format!("ALTER TABLE {schema}.{table} ADD CONSTRAINT {name} UNIQUE ({columns});"),
        false => format!("CREATE UNIQUE INDEX {name} ON {schema}.{table} ({columns});"),
    }
}

pub fn run(options: Options) -> Result<()> {
    let mut statements = Vec::new();
    for Remains { definition, lost_shards, dropped } in recover(&options.data_dir, options.accept_data_loss)? {
        let name = definition.full_name();
        let shards = definition.first_hashes.len();
        let kept = format!(
            "{}: this node has {} of {}",
            escape_for_terminal(&name),
            shards - lost_shards,
            count(shards as u64, "shard")
        );
        println!("{kept}{}", if lost_shards > 0 { "; the rows of the others are lost" } else { "" });
        statements.extend(dropped.iter().map(|index| creation(&definition, index)));
    }
    if !statements.is_empty() {
        println!("A recovery drops UNIQUE constraints, which may no longer match their tables. Afterwards, run these:");
        statements.iter().for_each(|statement| println!("  {}", escape_for_terminal(statement)));
    }
    if !options.accept_data_loss {
        bail!("nothing was changed. The newest writes may be lost too; to go on, add --accept-data-loss");
    }
    println!("This node is now a new cluster of one. Start it without --join, and join nodes with empty directories.");
    Ok(())
}
