//! `windrow sql`

use std::io::{BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use rustyline::error::ReadlineError;
use windrow_proto::Client;

use super::render::{self, Format};
use super::{Hosts, script};

/// Statements that the shell's history keeps.
const HISTORY_MAX: usize = 1000;
const HELP: &str =
    "End a statement with a semicolon. Ctrl-C drops the one that is typed or running; \\q or Ctrl-D leaves.";

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    hosts: Hosts,
    /// Run these statements
    #[arg(short, long, value_name = "SQL", conflicts_with = "file", allow_hyphen_values = true)]
    command: Option<String>,
    /// Run the statements in this file
    #[arg(short, long)]
    file: Option<PathBuf>,
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
}

pub async fn run(options: Options) -> Result<()> {
    let mut client = Client::connect(&options.hosts.host).await?;
    let text = match (options.command, options.file) {
        (Some(text), _) => text,
        (_, Some(path)) if path != Path::new("-") => {
            std::fs::read_to_string(&path).with_context(|| format!("cannot read {path:?}"))?
        }
        (_, None) if std::io::stdin().is_terminal() => return interact(&mut client, options.format).await,
        _ => std::io::read_to_string(std::io::stdin()).context("cannot read standard input")?,
    };
    let (statements, last) = script::split(text.trim_start_matches('\u{FEFF}'));
    let several = statements.len() + usize::from(last.is_some()) > 1;
    for sql in statements.into_iter().chain(last) {
        let ran = execute(&mut client, sql, options.format).await;
        let line = || text[..sql.as_ptr().addr() - text.as_ptr().addr()].matches('\n').count() + 1;
        if several { ran.with_context(|| format!("the statement at line {}", line())) } else { ran }?;
    }
    Ok(())
}

/// Runs one statement and prints its result.
pub async fn execute(client: &mut Client, sql: &str, format: Format) -> Result<()> {
    let (started, mut out) = (Instant::now(), BufWriter::new(std::io::stdout()));
    let rows = render::print(client.stream(sql, &[]).await?, format, &mut out).await?;
    if format == Format::Table {
        writeln!(out, "({}, {:.1} ms)\n", render::count(rows, "row"), started.elapsed().as_secs_f64() * 1000.0)?;
    }
    Ok(out.flush()?)
}

pub async fn interact(client: &mut Client, format: Format) -> Result<()> {
    let mut editor =
        rustyline::DefaultEditor::with_config(rustyline::Config::builder().max_history_size(HISTORY_MAX)?.build())?;
    // The shell works as well without a history file.
    let history = std::env::home_dir().map(|home| home.join(".windrow_history"));
    history.iter().for_each(|path| _ = editor.load_history(path));
    println!("{HELP}");
    let mut typed = String::new();
    loop {
        let prompt = if typed.is_empty() { "windrow> " } else { "      -> " };
        let line;
        (editor, line) = tokio::task::spawn_blocking(move || {
            let line = editor.readline(prompt);
            (editor, line)
        })
        .await?;
        match line.as_ref().map(|line| line.trim().trim_end_matches(';')) {
            Ok("\\q" | "quit" | "exit") if typed.is_empty() => return Ok(()),
            Ok(word) if typed.is_empty() && (word.starts_with('\\') || word == "help") => println!("{HELP}"),
            Ok(_) => typed = typed + &line? + "\n",
            Err(ReadlineError::Interrupted) => typed.clear(),
            Err(ReadlineError::Eof) => return Ok(()),
            Err(_) => return line.map(drop).context("cannot read from the terminal"),
        }
        let (statements, None) = script::split(&typed) else { continue };
        editor.add_history_entry(typed.trim_end())?;
        history.iter().for_each(|path| _ = editor.append_history(path));
        for sql in statements {
            let ran = tokio::select! {
                ran = execute(client, sql, format) => ran,
                _ = tokio::signal::ctrl_c() => Err(anyhow!("interrupted; if that was a write, it may still be stored")),
            };
            if let Err(error) = ran {
                super::report(&error);
                break;
            }
        }
        typed.clear();
    }
}
