//! TPC-C at PostgreSQL's READ COMMITTED, through the scripts in `bench/tpcc`.

use anyhow::{Result, ensure};
use windrow_cluster_tests::Finished;

use crate::keys::run_pgbench_at;
use crate::system::{Name, System};

/// As many as `load.sql` makes.
const WAREHOUSES: u32 = 2;
/// Each transaction's share, in percent.
const MIX: [(&str, u32); 5] =
    [("new_order", 45), ("payment", 43), ("order_status", 4), ("delivery", 4), ("stock_level", 4)];

fn script(name: &str) -> String {
    format!("--file={}/bench/tpcc/{name}.sql", env!("CARGO_MANIFEST_DIR"))
}

/// Gives the rows that the script prints.
fn run_script(system: &System, name: &str) -> Result<String> {
    let options = ["--quiet", "--no-align", "--tuples-only", "--set=ON_ERROR_STOP=1", &script(name)];
    Finished::of(system.psql(&[])?.args(options))?.success()
}

pub async fn load(system: &mut System) -> Result<()> {
    run_script(system, "schema")?;
    run_script(system, "load")?;
    for table in ["warehouse", "district", "customer", "item", "stock", "orders", "new_order", "order_line"] {
        system.settle(table).await?;
    }
    Ok(())
}

/// Returns how many transactions ended, of all kinds, and how many a second.
pub fn run(system: &System, clients: u64, limit: &str) -> Result<(u64, f64)> {
    let options = if system.name == Name::Windrow { "?options=-cwindrow.isolation%3Dpostgres" } else { "" };
    let mut arguments = vec![limit.to_string(), format!("--define=warehouses={WAREHOUSES}")];
    arguments.extend(MIX.map(|(name, share)| format!("{}@{share}", script(name))));
    run_pgbench_at(&(system.url()? + options), clients, &Vec::from_iter(arguments.iter().map(String::as_str)))
}

/// The specification's consistency conditions.
pub fn check(system: &System) -> Result<()> {
    let broken = run_script(system, "checks")?;
    ensure!(broken.trim().is_empty(), "{} breaks TPC-C's conditions: {broken}", system.name.shown());
    Ok(())
}
