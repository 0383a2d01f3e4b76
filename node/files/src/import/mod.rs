//! `windrow import`: files are parsed here, on all cores, and sent as one load.
//!
//! It can take a whole file to tell how it spells numbers and dates. So that a plain file is read only once, it is
//! first loaded optimistically, judged by its start. Anything unusual aborts that load. A survey (a pass that only
//! gathers evidence) then reads the whole file, and the load starts again.

mod columnar;
mod dates;
mod delimited;
mod infer;
mod json;
mod layout;
mod names;
mod numbers;
mod plan;
mod rejects;
mod rows;
mod send;
mod source;
mod spelling;
mod table;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use futures::future::LocalBoxFuture;
pub use names::{identifier, plain_names};
use plan::Plan;
use send::{Stop, Tally};
use source::{Input, Source};
pub use table::Table;
use windrow_codec::scbf::Field;
use windrow_commands::Hosts;
use windrow_commands::render::{count, escape_for_terminal};
use windrow_proto::{Client, LoadMode};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    hosts: Hosts,
    table: String,
    /// CSV, TSV, JSON, JSON Lines, Parquet or SCBF, plain or in gzip or zstd; - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    choices: Choices,
}

#[derive(clap::Args, Clone, Default)]
pub struct Choices {
    /// What to do with a row whose key is taken
    #[arg(long, value_enum, default_value = "insert")]
    mode: Mode,
    /// The primary key of a new table
    #[arg(long, value_name = "COLUMN,…", value_delimiter = ',')]
    pub key: Vec<String>,
    /// Columns of a new table that are to be text, whatever they look like
    #[arg(long, value_name = "COLUMN,…", value_delimiter = ',')]
    text: Vec<String>,
    /// Show what was detected and check every value, but not keys or constraints; store nothing
    #[arg(long)]
    dry_run: bool,
    /// Write bad rows to this CSV file, with the reasons, and load the rest
    #[arg(long, value_name = "FILE")]
    rejects: Option<PathBuf>,
    /// The order of a date such as 03/04/2024. It also lets years have two digits, for 1969 to 2068
    #[arg(long, value_enum, value_name = "ORDER")]
    dates: Option<dates::Order>,
    /// The decimal mark of a number such as 1,234 or 1.234
    #[arg(long, value_enum, value_name = "MARK")]
    decimal: Option<numbers::Mark>,
    /// The character between fields, or `tab`
    #[arg(long, value_name = "CHAR", value_parser = layout::parse_separator)]
    separator: Option<u8>,
    /// The line that names the columns; 0 if none does, and they come in the table's order
    #[arg(long, value_name = "N")]
    header_line: Option<usize>,
    /// Such as windows-1250 or shift_jis [default: UTF-8, UTF-16 or Windows-1252, as detected]
    #[arg(long, value_name = "NAME", value_parser = source::parse_encoding)]
    encoding: Option<&'static encoding_rs::Encoding>,
}

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum Mode {
    /// Refuse the whole import
    #[default]
    Insert,
    /// Replace the earlier row
    Upsert,
    /// Keep the earlier row
    Skip,
}

impl Mode {
    fn of_load(self) -> LoadMode {
        [LoadMode::Insert, LoadMode::Upsert, LoadMode::Skip][self as usize]
    }
}

pub fn run(options: Options) -> LocalBoxFuture<'static, Result<()>> {
    Box::pin(async move {
        let mut client = options.hosts.client().await?;
        import(&mut client, &options.table, &options.files, &options.choices).await.map(drop)
    })
}

async fn plan(inputs: &[Input], table: &Table, choices: &Choices, is_thorough: bool) -> Result<Plan> {
    let open = |input: &Input| Source::open(input, table, choices, is_thorough).with_context(|| input.name.clone());
    Plan::new(inputs.iter().map(open).collect::<Result<_>>()?, table, choices, is_thorough).await
}

/// Imports `files` as one load, creating the table if it is missing. Returns the columns that were loaded.
pub fn import<'a>(
    client: &'a mut Client,
    table: &'a str,
    files: &'a [PathBuf],
    choices: &'a Choices,
) -> LocalBoxFuture<'a, Result<Vec<Field>>> {
    Box::pin(async move {
        let started = Instant::now();
        if let Some(path) = &choices.rejects {
            rejects::check_path(path, files)?;
        }
        let inputs = files.iter().map(|path| Input::open(path)).collect::<Result<Vec<_>>>()?;
        let table = Table::find(client, table).await?;
        if table.exists && !choices.dry_run && choices.rejects.is_none() {
            let plan = Arc::new(plan(&inputs, &table, choices, false).await?);
            if plan.is_plain {
                match send::send(&plan, Some((client, &table)), choices).await {
                    Ok(tally) => return Ok(report(&plan, &table, &tally, choices, started)),
                    Err(Stop::Failed(error)) => return Err(error),
                    Err(Stop::BadRow(_)) => {}
                }
            }
        }
        let plan = Arc::new(plan(&inputs, &table, choices, true).await?);
        let creation = if table.exists { None } else { Some(table.creation(&plan.fields(), &choices.key)?) };
        if choices.dry_run {
            plan.describe().iter().chain(&creation).for_each(|line| println!("{}", escape_for_terminal(line)));
        } else if let Some(sql) = &creation {
            client.query(sql, &[]).await?;
        }
        let sent = send::send(&plan, (!choices.dry_run).then_some((&mut *client, &table)), choices).await;
        if creation.is_some() && sent.is_err() && !choices.dry_run {
            table.drop_if_empty(client).await;
        }
        let tally = sent.map_err(|(Stop::Failed(error) | Stop::BadRow(error))| error)?;
        Ok(report(&plan, &table, &tally, choices, started))
    })
}

fn report(plan: &Plan, table: &Table, tally: &Tally, choices: &Choices, started: Instant) -> Vec<Field> {
    let fields = plan.fields();
    let name = escape_for_terminal(&table.name);
    let rows = count(tally.rows, "row");
    let rule =
        ["", ", replacing rows with the same key", ", skipping those whose key was taken"][choices.mode as usize];
    if choices.dry_run {
        println!("Would import {rows} into {name}{rule}. Nothing was stored.");
    } else {
        plan.remarks().for_each(|remark| println!("{}", escape_for_terminal(&remark)));
        if !table.exists {
            let columns = fields.iter().map(|field| format!("{} {}", field.name, field.kind.sql_type()));
            println!("Created table {name} ({})", columns.collect::<Vec<_>>().join(", "));
        }
        println!("Imported {rows} into {name} in {:.2} s{rule}", started.elapsed().as_secs_f64());
    }
    if tally.empty > 0 {
        println!("Skipped {}", count(tally.empty, "empty row"));
    }
    if let Some(path) = &choices.rejects
        && tally.rejected > 0
    {
        println!(
            "Set {} aside in {}",
            count(tally.rejected, "bad row"),
            escape_for_terminal(&path.display().to_string())
        );
    }
    fields
}
