//! `windrow export`: one snapshot, streamed to a file.

mod parquet;
mod text;

use std::fs::File;
use std::io::{BufWriter, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use futures::future::LocalBoxFuture;
use windrow_codec::scbf::{Compression, Field, RowGroup, Writer};
use windrow_commands::Hosts;
use windrow_commands::render::{count, escape_for_terminal};

use crate::import::Table;

/// The size of each write to the file.
const WRITE_BYTES: usize = 1 << 20;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("rows").required(true).args(["table", "command"])))]
pub struct Options {
    #[command(flatten)]
    hosts: Hosts,
    table: Option<String>,
    /// Export the result of this query
    #[arg(short, long, value_name = "SQL", allow_hyphen_values = true)]
    command: Option<String>,
    /// Where to write; - is standard output. A name that ends in .gz or .zst is compressed
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// [default: as the file's name ends; csv for standard output]
    #[arg(long, value_enum)]
    format: Option<Format>,
    /// CSV for a spreadsheet: an apostrophe goes before whatever it would run, round or reformat
    #[arg(long)]
    spreadsheet: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Csv,
    Tsv,
    /// One array
    Json,
    /// JSON Lines
    #[value(alias = "ndjson")]
    Jsonl,
    Parquet,
    Scbf,
}

type Out<'a> = &'a mut (dyn Write + Send);

/// Writes row groups in one file format.
trait Sink {
    fn write(&mut self, group: &RowGroup) -> Result<()>;
    fn finish(self: Box<Self>) -> Result<()>;
}

struct Scbf<'a> {
    writer: Writer,
    out: Out<'a>,
}

impl Scbf<'_> {
    fn drain(&mut self) -> Result<()> {
        Ok(std::iter::from_fn(|| self.writer.chunk(WRITE_BYTES)).try_for_each(|chunk| self.out.write_all(&chunk))?)
    }
}

impl Sink for Scbf<'_> {
    fn write(&mut self, group: &RowGroup) -> Result<()> {
        self.writer.push(group)?;
        self.drain()
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        self.writer.finish();
        self.drain()
    }
}

fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_ascii_lowercase()
}

impl Options {
    fn format(&self) -> Result<Format> {
        let is_packed = ["gz", "zst"].contains(&extension(&self.output).as_str());
        let ending = extension(&if is_packed { self.output.with_extension("") } else { self.output.clone() });
        let format = match self.format.or(clap::ValueEnum::from_str(&ending, true).ok()) {
            Some(format) => format,
            None if self.output == Path::new("-") || self.spreadsheet => Format::Csv,
            None => bail!("the name {:?} does not tell the format; give --format", self.output),
        };
        ensure!(!self.spreadsheet || [Format::Csv, Format::Tsv].contains(&format), "--spreadsheet writes CSV or TSV");
        Ok(format)
    }

    fn sink<'a>(&self, fields: &[Field], out: Out<'a>) -> Result<Box<dyn Sink + 'a>> {
        Ok(match self.format()? {
            Format::Parquet => parquet::sink(fields, out)?,
            Format::Scbf => Box::new(Scbf { writer: Writer::compressing(Compression::Zstd, fields)?, out }),
            format => text::sink(fields, format, self.spreadsheet, out)?,
        })
    }

    async fn write(&self, out: Out<'_>) -> Result<u64> {
        let is_untyped = [Format::Csv, Format::Tsv].contains(&self.format()?) && !self.spreadsheet;
        let mut client = if is_untyped { self.hosts.text_client().await } else { self.hosts.client().await }?;
        let mut rows = 0;
        let sql = match (&self.command, &self.table) {
            (Some(sql), _) => sql.clone(),
            (_, table) => {
                format!("SELECT * FROM {}", Table::find(&mut client, table.as_deref().unwrap_or_default()).await?.sql)
            }
        };
        let mut result = client.stream(&sql, &[]).await?;
        let mut sink = self.sink(result.fields(), out)?;
        while let Some(group) = result.next().await? {
            sink.write(&group)?;
            rows += group.rows as u64;
        }
        sink.finish().map(|()| rows)
    }

    /// Writes the export to `file`, compressed if the output's name asks for that. Returns the number of rows.
    async fn pack(&self, file: impl Write + Send) -> Result<u64> {
        let mut out = BufWriter::with_capacity(WRITE_BYTES, file);
        let rows;
        match extension(&self.output).as_str() {
            "gz" => {
                let mut gzip = BufWriter::new(flate2::write::GzEncoder::new(&mut out, flate2::Compression::default()));
                rows = self.write(&mut gzip).await?;
                gzip.into_inner().map_err(|error| error.into_error())?.finish()?;
            }
            "zst" => {
                let mut zstd = zstd::Encoder::new(&mut out, 0)?;
                zstd.include_checksum(true)?;
                rows = self.write(&mut zstd).await?;
                zstd.finish()?;
            }
            _ => rows = self.write(&mut out).await?,
        }
        out.flush()?;
        Ok(rows)
    }
}

pub fn run(options: Options) -> LocalBoxFuture<'static, Result<()>> {
    Box::pin(async move {
        options.format()?;
        let path = &options.output;
        let cannot = || format!("cannot write {:?}", options.output);
        if path == Path::new("-") {
            return options.pack(std::io::stdout()).await.map(drop);
        }
        if path.symlink_metadata().is_ok() && !path.is_file() || path.starts_with("/dev") {
            return options.pack(File::create(path).with_context(cannot)?).await.map(drop);
        }
        // Write to a temporary file and rename it, so that a failure leaves no partial file and harms no old one.
        let path = path.canonicalize().unwrap_or(std::path::absolute(path)?);
        let permissions = path.metadata().map_or(PermissionsExt::from_mode(0o666), |old| old.permissions());
        let file = tempfile::Builder::new()
            .prefix(".windrow-")
            .permissions(permissions)
            .tempfile_in(path.parent().unwrap_or(&path));
        let file = file.with_context(cannot)?;
        let rows = tokio::select! {
            rows = options.pack(file.as_file()) => rows?,
            _ = tokio::signal::ctrl_c() => bail!("interrupted; nothing was written"),
        };
        file.as_file().sync_all().with_context(cannot)?;
        file.persist(&path).with_context(cannot)?;
        println!("Exported {} to {}", count(rows, "row"), escape_for_terminal(&options.output.display().to_string()));
        Ok(())
    })
}
