//! `windrow import`: CSV is parsed here, on all cores, and sent as one load.

mod csv;
mod infer;
mod names;
mod source;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, bail};
use futures::{Stream, StreamExt};
use indicatif::{ProgressBar, ProgressStyle};
use infer::Evidence;
use names::match_columns;
pub use names::{identifier, plain_names};
use source::{Piece, Source};
use windrow_codec::scbf::{CellsBuilder, Field, Kind, RowGroup};
use windrow_codec::text::quoted;
use windrow_codec::{SqlState, Value};
use windrow_proto::{Client, LoadMode};

use super::Hosts;
use super::render::{count, harmless};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    hosts: Hosts,
    table: String,
    /// CSV files whose first line names the columns; - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// What to do with a row whose key is taken
    #[arg(long, value_enum, default_value = "insert")]
    mode: Mode,
    /// The primary key of a new table
    #[arg(long, value_name = "COLUMN,…", value_delimiter = ',')]
    key: Vec<String>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Mode {
    /// Refuse the whole import
    Insert,
    /// Replace the earlier row
    Upsert,
    /// Keep the earlier row
    Skip,
}

pub async fn run(options: Options) -> Result<()> {
    let mode = match options.mode {
        Mode::Insert => LoadMode::Insert,
        Mode::Upsert => LoadMode::Upsert,
        Mode::Skip => LoadMode::Skip,
    };
    let mut client = Client::connect(&options.hosts.host).await?;
    import(&mut client, &options.table, &options.files, mode, &options.key).await.map(drop)
}

/// Returns the columns that were loaded.
pub async fn import(
    client: &mut Client,
    table: &str,
    files: &[PathBuf],
    mode: LoadMode,
    key: &[String],
) -> Result<Vec<Field>> {
    let started = Instant::now();
    let sources = files.iter().map(|path| Source::open(path)).collect::<Result<Vec<_>>>()?;
    // Named as SQL would name it unquoted, unless there is a table that is spelled exactly so.
    let (table, existing) = match columns_of(client, table).await? {
        Some(columns) => (table.to_owned(), Some(columns)),
        None => (table.to_ascii_lowercase(), columns_of(client, &table.to_ascii_lowercase()).await?),
    };
    let columns = match &existing {
        Some(columns) => columns.clone(),
        None => plain_names(&sources[0].header).into_iter().map(|name| Field { name, kind: Kind::Text }).collect(),
    };
    let mut plan = Plan::new(sources, &columns)?;
    if existing.is_none() {
        plan.infer_types().await?;
        create(client, &table, &plan.fields, key).await?;
    }
    let plan = Arc::new(plan);
    let loaded = plan.send(client, &table, mode).await;
    if existing.is_none() && loaded.is_err() {
        drop_if_empty(client, &table).await;
    }
    let rows = count(loaded?, "row");
    if existing.is_none() {
        let columns = plan.fields.iter().map(|field| format!("{} {}", field.name, field.kind.sql_type()));
        println!("Created table {} ({})", harmless(&table), columns.collect::<Vec<_>>().join(", "));
    }
    let rule = match mode {
        LoadMode::Insert => "",
        LoadMode::Upsert => ", replacing rows with the same key",
        LoadMode::Skip => ", skipping those whose key was taken",
    };
    println!("Imported {rows} into {} in {:.2} s{rule}", harmless(&table), started.elapsed().as_secs_f64());
    Ok(plan.fields.clone())
}

async fn columns_of(client: &mut Client, table: &str) -> Result<Option<Vec<Field>>> {
    match client.query(&format!("SELECT * FROM {} LIMIT 0", identifier(table)), &[]).await {
        Err(error) if error.sqlstate() == Some(SqlState::UNDEFINED_TABLE.0) => Ok(None),
        result => Ok(Some(result?.fields)),
    }
}

async fn create(client: &mut Client, table: &str, fields: &[Field], key: &[String]) -> Result<()> {
    let always_quoted = |field: &Field| format!("\"{}\"", field.name);
    let mut elements: Vec<_> =
        fields.iter().map(|field| format!("{} {}", always_quoted(field), field.kind.sql_type())).collect();
    if !key.is_empty() {
        let key: Vec<_> = match_columns(key, fields).context("--key")?.iter().map(always_quoted).collect();
        elements.push(format!("PRIMARY KEY ({})", key.join(", ")));
    }
    client.query(&format!("CREATE TABLE {} ({})", identifier(table), elements.join(", ")), &[]).await?;
    Ok(())
}

/// Takes back the table that a failed import created, unless rows have reached it after all.
async fn drop_if_empty(client: &mut Client, table: &str) {
    let rows = client.query(&format!("SELECT 1 FROM {} LIMIT 1", identifier(table)), &[]).await;
    if rows.is_ok_and(|rows| rows.groups.is_empty()) {
        drop(client.query(&format!("DROP TABLE {}", identifier(table)), &[]).await);
    }
}

/// The columns that are loaded, and the files that fill them.
struct Plan {
    fields: Vec<Field>,
    /// Each file, with the place in its rows of each of `fields`.
    sources: Vec<(Arc<Source>, Arc<[usize]>)>,
}

impl Plan {
    fn new(sources: Vec<Arc<Source>>, columns: &[Field]) -> Result<Self> {
        let matched = |source: &Source| {
            match_columns(&source.header, columns).with_context(|| format!("{}, the header", source.name))
        };
        let mut plan = Self { fields: matched(&sources[0])?, sources: Vec::new() };
        for source in &sources {
            let own = matched(source)?;
            let places: Option<Arc<[usize]>> =
                plan.fields.iter().map(|field| own.iter().position(|own| own == field)).collect();
            let Some(places) = places.filter(|places| places.len() == own.len()) else {
                bail!("{} and {} have different columns; import them one at a time", sources[0].name, source.name);
            };
            plan.sources.push((source.clone(), places));
        }
        Ok(plan)
    }

    /// Runs `work` on every piece, on all cores, and gives the results in the files' order.
    fn map_pieces<T: Send + 'static>(
        &self,
        doing: &'static str,
        work: impl Fn(&Piece, &[usize]) -> Result<T> + Clone + Send + 'static,
    ) -> impl Stream<Item = Result<(Piece, T)>> + Unpin {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {decimal_bytes}/{decimal_total_bytes}, {eta} left");
        let progress = ProgressBar::new(self.sources.iter().map(|(source, _)| source.row_bytes()).sum());
        let progress = progress.with_style(style.expect("the template is valid")).with_message(doing);
        let pieces =
            self.sources.iter().flat_map(|(source, places)| source.pieces().map(|piece| (piece, places.clone())));
        let jobs = futures::stream::iter(pieces).map(move |(piece, places)| {
            let work = work.clone();
            tokio::task::spawn_blocking(move || work(&piece, &places).map(|done| (piece, done)))
        });
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        jobs.buffered(cores + 1).map(move |joined| joined?.inspect(|(piece, _)| progress.inc(piece.range.len() as u64)))
    }

    async fn infer_types(&mut self) -> Result<()> {
        let mut pieces = self.map_pieces("Finding types", |piece, places| {
            let mut found = vec![Evidence::default(); places.len()];
            piece.for_each_row(|row| {
                found
                    .iter_mut()
                    .zip(places)
                    .for_each(|(found, place)| found.add(row[*place].as_deref().unwrap_or_default()));
                Ok(())
            })?;
            Ok(found)
        });
        let mut all = vec![Evidence::default(); self.fields.len()];
        while let Some((_, found)) = pieces.next().await.transpose()? {
            all.iter_mut().zip(&found).for_each(|(all, found)| all.merge(found));
        }
        drop(pieces);
        self.fields.iter_mut().zip(all).for_each(|(field, evidence)| field.kind = evidence.best_type().into());
        Ok(())
    }

    async fn send(self: &Arc<Self>, client: &mut Client, table: &str, mode: LoadMode) -> Result<u64> {
        let plan = self.clone();
        let mut groups = self.map_pieces("Loading", move |piece, places| to_row_group(piece, places, &plan.fields));
        let (mut load, mut sent) = (client.load(table, &self.fields, mode, None).await?, Vec::new());
        while let Some((piece, group)) = groups.next().await.transpose()? {
            sent.push((piece, group.rows));
            load.send(&group).await.map_err(|error| locate(error, &sent))?;
        }
        load.commit().await.map_err(|error| locate(error, &sent))
    }
}

fn to_row_group(piece: &Piece, places: &[usize], fields: &[Field]) -> Result<RowGroup> {
    let capacity = piece.range.len() / (6 * fields.len());
    let mut columns: Vec<_> = fields.iter().map(|field| CellsBuilder::new(field.kind, capacity)).collect();
    let mut rows = 0;
    piece.for_each_row(|row| {
        for ((builder, place), field) in columns.iter_mut().zip(places).zip(fields) {
            let text = row[*place].as_deref();
            let pushed = match text.map(|text| builder.push_text(text)) {
                Some(Ok(())) => continue,
                Some(Err(error)) if text.is_some_and(|text| !text.trim_ascii().is_empty()) => Err(error),
                _ => builder.push(&Value::Null),
            };
            pushed.map_err(|error| format!("column {}: {error}", quoted(&field.name)))?;
        }
        rows += 1;
        Ok(())
    })?;
    Ok(RowGroup { rows, columns: columns.into_iter().map(CellsBuilder::finish).collect() })
}

/// Turns the node's "row 5" into a file and a line. `sent` has each piece with its row count.
fn locate(error: windrow_proto::Error, sent: &[(Piece, usize)]) -> anyhow::Error {
    let located = || {
        let (state, text) = (error.sqlstate()?, error.to_string());
        let (row, cause) = text[state.len()..].strip_prefix(" row ")?.split_once([':', ','])?;
        let mut before = row.parse::<usize>().ok()?.checked_sub(1)?;
        let (piece, _) = sent.iter().find(|(_, rows)| before.checked_sub(*rows).map(|rest| before = rest).is_none())?;
        let hint = if state == SqlState::UNIQUE_VIOLATION.0 {
            "; nothing was stored. --mode upsert or skip allows repeats"
        } else {
            ""
        };
        piece
            .for_each_row(|_| {
                before.checked_sub(1).map(|rest| before = rest).ok_or_else(|| format!("{state}{cause}{hint}"))
            })
            .err()
    };
    located().unwrap_or_else(|| anyhow!(error))
}
