//! `windrow admin backup`, `restore` and `backups`

use std::collections::HashMap;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures::{StreamExt, stream};
use indicatif::{DecimalBytes, HumanCount};
use serde_json::json;
use tokio::sync::mpsc;
use windrow_catalog::definition::DEFAULT_SCHEMA;
use windrow_codec::Value;
use windrow_proto::admin::piece::Content;
use windrow_proto::admin::{self, Piece};

use super::report::{Report, tabulate};
use super::store::{Entry, Manifest, Store, Table};
use super::{answer, refused};
use crate::render::{count, escape_for_terminal};

/// Bytes of a file in one message of a restore.
const DATA_BYTES_MAX: u64 = 1 << 20;
const HASHES_PER_MESSAGE: usize = 4096;

#[derive(clap::Args)]
pub struct Restore {
    dir: PathBuf,
    /// The number that `admin backups list` shows [default: the latest]
    #[arg(long, value_name = "N")]
    backup: Option<u64>,
    /// Only these tables [default: all, with the views and users]
    #[arg(long, alias = "tables", value_name = "TABLE,…", value_delimiter = ',')]
    table: Vec<String>,
    /// Overwrite tables, views and users that have the same names
    #[arg(long)]
    replace: bool,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// List them, oldest first
    List { dir: PathBuf },
    /// Check every file of every backup against its hash; exits with 3 if one fails
    Verify { dir: PathBuf },
    /// Delete all but the newest, and the files that only the others need
    Prune {
        dir: PathBuf,
        /// How many stay
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
        keep: u32,
    },
}

fn new_manifest(catalog: &str) -> Result<Manifest> {
    let catalog: serde_json::Value = serde_json::from_str(catalog)?;
    let table = |(id, table): (&String, &serde_json::Value)| {
        let [schema, name] = ["schema", "name"].map(|part| table[part].as_str().unwrap_or_default());
        let name = if schema == DEFAULT_SCHEMA { name.into() } else { format!("{schema}.{name}") };
        Ok(Table { id: id.parse()?, name, files: Vec::new() })
    };
    let tables = catalog["tables"].as_object().into_iter().flatten().map(table).collect::<Result<_>>()?;
    let created = Value::TimestampTz(std::time::UNIX_EPOCH.elapsed()?.as_secs() as i64 * 1_000_000).to_string();
    Ok(Manifest { created, tables, catalog })
}

/// A backup's total rows and bytes.
fn totals(manifest: &Manifest) -> (u64, u64) {
    manifest.files().fold((0, 0), |(rows, bytes), file| (rows + file.rows, bytes + file.bytes))
}

/// Adds a backup to `dir`. The node sends only the files that `dir` lacks.
pub async fn take(client: &mut admin::Client, dir: &Path) -> Result<Report> {
    let store = Store::create(dir)?;
    let held = store.sound_files()?;
    let message =
        |hashes: &[blake3::Hash]| admin::BackupRequest { held: hashes.iter().map(|it| it.as_bytes().into()).collect() };
    let mut pieces =
        answer(client.backup(stream::iter(Vec::from_iter(held.chunks(HASHES_PER_MESSAGE).map(message)))).await)?;
    let mut next = async || {
        let piece = pieces.message().await.map_err(refused)?.and_then(|piece| piece.content);
        piece.context("the node stopped in mid-backup; run it again, and it goes on from there")
    };
    let Content::Catalog(catalog) = next().await? else { bail!("the node sent no catalog") };
    let mut manifest = new_manifest(&catalog)?;
    let mut piece = next().await?;
    let mut copied = 0;
    while let Content::File(admin::File { table, kind, blake3, bytes, rows }) = piece {
        let hash = blake3::Hash::from_slice(&blake3)?;
        let table = manifest.tables.iter_mut().find(|it| it.id == table).context("the node sent a file of no table")?;
        table.files.push(Entry { kind, blake3: hash.to_string(), bytes, rows });
        piece = next().await?;
        if matches!(piece, Content::Data(_)) {
            let mut file = store.new_file()?;
            let mut hasher = blake3::Hasher::new();
            while let Content::Data(data) = &piece {
                file.write_all(data).with_context(|| format!("cannot write in {dir:?}"))?;
                hasher.update(data);
                piece = next().await?;
            }
            ensure!(
                hasher.finalize() == hash,
                "a file of table {:?} is damaged on its node; `admin verify` has it repaired",
                table.name
            );
            file.as_file().sync_all()?;
            file.persist(store.path(&hash))?;
            copied += bytes;
        }
        ensure!(store.path(&hash).exists(), "the node sent no data for a file");
    }
    ensure!(piece == Content::End(true), "the node sent its pieces out of order");
    let number = store.add_manifest(&manifest)?;
    let tables = manifest.tables.len();
    let (rows, bytes) = totals(&manifest);
    let held = [count(tables as u64, "table"), count(rows, "row")].join(", ");
    let sizes = [copied, bytes].map(DecimalBytes);
    let text = format!("Backup {number}: {held}; copied {} of {}", sizes[0], sizes[1]);
    Ok(Report::line(
        &text,
        json!({ "backup": number, "tables": tables, "rows": rows, "bytes": bytes, "copied_bytes": copied }),
    ))
}

fn send_files(store: &Store, tables: &[Table], send: impl Fn(Content) -> Result<()>) -> Result<()> {
    for (table, Entry { kind, blake3, bytes, rows }) in
        tables.iter().flat_map(|it| it.files.iter().map(|file| (it.id, file.clone())))
    {
        let hash: blake3::Hash = blake3.parse()?;
        let mut file = std::fs::File::open(store.path(&hash))?;
        send(Content::File(admin::File { table, kind, blake3: hash.as_bytes().into(), bytes, rows }))?;
        for _ in 0..bytes.div_ceil(DATA_BYTES_MAX) {
            let mut data = Vec::new();
            (&mut file).take(DATA_BYTES_MAX).read_to_end(&mut data)?;
            send(Content::Data(data))?;
        }
    }
    send(Content::End(true))
}

pub async fn restore(client: &mut admin::Client, options: &Restore) -> Result<Report> {
    let store = Store::open(&options.dir, false)?;
    let number = options.backup.or(store.numbers()?.last().copied());
    let number = number.with_context(|| format!("there are no backups in {:?}", options.dir))?;
    let mut manifest = store.manifest(number).context("nothing was restored")?;
    let find = |name: &String| {
        let named = |name: &str| manifest.tables.iter().find(|table| table.name == name).map(|table| table.id);
        named(name)
            .or(named(&name.to_ascii_lowercase()))
            .ok_or_else(|| anyhow!("backup {number} has no table {name:?}"))
    };
    let chosen = options.table.iter().map(find).collect::<Result<Vec<_>>>()?;
    manifest.tables.retain(|table| chosen.is_empty() || chosen.contains(&table.id));
    manifest.files().try_for_each(|file| store.check(&file.blake3.parse()?)).context("nothing was restored")?;

    let opening = [
        Content::Options(admin::RestoreOptions { tables: chosen, replace: options.replace }),
        Content::Catalog(manifest.catalog.to_string()),
    ];
    let (sender, mut files) = mpsc::channel(2);
    let send = move |content| sender.blocking_send(content).map_err(|_| anyhow!("the node takes no more"));
    let reader = tokio::task::spawn_blocking(move || send_files(&store, &manifest.tables, send));
    let pieces = stream::iter(opening).chain(stream::poll_fn(move |context| files.poll_recv(context)));
    let restored = answer(client.restore(pieces.map(|content| Piece { content: Some(content) })).await);
    if restored.is_err() && reader.is_finished() {
        reader.await?.or_else(|error| if error.is::<std::io::Error>() { Err(error) } else { Ok(()) })?;
    }
    let admin::RestoreResponse { tables, rows, notes } = restored?;
    let text = format!(
        "Restored {}, {} from backup {number}. {}",
        count(tables, "table"),
        count(rows, "row"),
        notes.join(" ")
    );
    Ok(Report::line(text.trim_end(), json!({ "backup": number, "tables": tables, "rows": rows, "notes": notes })))
}

/// Runs an `admin backups` command. The flag is false if a backup has a problem.
pub fn look_after(command: &Command) -> Result<(Report, bool)> {
    let (dir, verifies) = match command {
        Command::List { dir } => (dir, false),
        Command::Verify { dir } => (dir, true),
        Command::Prune { dir, keep } => {
            let (backups, bytes) = Store::open(dir, true)?.prune(*keep as usize)?;
            let text = format!("Deleted {} and freed {}", count(backups as u64, "backup"), DecimalBytes(bytes));
            return Ok((Report::line(&text, json!({ "deleted": backups, "freed_bytes": bytes })), true));
        }
    };
    let store = Store::open(dir, false)?;
    let mut verdicts = HashMap::new();
    let mut objects = Vec::new();
    let mut check = |file: &Entry| {
        let verdict = || {
            file.blake3
                .parse()
                .map_err(Into::into)
                .and_then(|hash| store.check(&hash))
                .map_err(|error| format!("{error:#}"))
        };
        verdicts.entry(file.blake3.clone()).or_insert_with(verdict).clone()
    };
    for number in store.numbers()? {
        objects.push(match store.manifest(number) {
            Err(error) => json!({ "backup": number, "problem": format!("{error:#}") }),
            Ok(manifest) => {
                let problem = if verifies { manifest.files().try_for_each(&mut check).err() } else { None };
                let (rows, bytes) = totals(&manifest);
                let created = manifest.created;
                let tables = Vec::from_iter(manifest.tables.iter().map(|table| &table.name));
                json!({ "backup": number, "created": created, "tables": tables, "rows": rows, "bytes": bytes, "problem": problem })
            }
        });
    }
    let columns = [("backup", true), ("created", false), ("tables", true), ("rows", true), ("size", true), ("", false)];
    let rows = objects.iter().map(|it| {
        let [rows, bytes] = ["rows", "bytes"].map(|name| it[name].as_u64().unwrap_or(0));
        let text = |name: &str| it[name].as_str();
        let tables = it["tables"].as_array().map_or(0, Vec::len);
        let verdict = text("problem").or(verifies.then_some("whole"));
        let cells: [&dyn ToString; 6] = [
            &it["backup"],
            &text("created").unwrap_or(""),
            &tables,
            &HumanCount(rows),
            &DecimalBytes(bytes),
            &escape_for_terminal(verdict.unwrap_or("")),
        ];
        cells.map(ToString::to_string).into()
    });
    let text = tabulate(&columns, rows)?;
    let is_well = objects.iter().all(|it| it["problem"].is_null());
    Ok((Report { json: objects.into(), text }, is_well))
}
