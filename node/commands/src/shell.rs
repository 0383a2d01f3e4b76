//! `windrow sql`

use std::io::{BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use futures::future::LocalBoxFuture;
use rustyline::DefaultEditor;
use rustyline::error::ReadlineError;
use rustyline::history::{FileHistory, History};
use windrow_proto::{Client, script};

use crate::Hosts;
use crate::render::{self, Format};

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

pub fn run(options: Options) -> LocalBoxFuture<'static, Result<()>> {
    Box::pin(async move {
        // JSON needs to know which columns are numbers.
        let mut client = if options.format == Format::Json {
            options.hosts.client().await
        } else {
            options.hosts.text_client().await
        }?;
        let text = match (options.command, options.file) {
            (Some(text), _) => text,
            (_, Some(path)) if path != Path::new("-") => {
                windrow_formats::encoding::read_text(&path).with_context(|| format!("cannot read {path:?}"))?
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
    })
}

/// Runs one statement and prints its result.
pub fn execute<'a>(client: &'a mut Client, sql: &'a str, format: Format) -> LocalBoxFuture<'a, Result<()>> {
    Box::pin(async move {
        let started = Instant::now();
        let mut out = BufWriter::new(std::io::stdout());
        let rows = render::print(client.stream(sql, &[]).await?, format, &mut out).await?;
        if format == Format::Table {
            writeln!(out, "({}, {:.1} ms)\n", render::count(rows, "row"), started.elapsed().as_secs_f64() * 1000.0)?;
        }
        Ok(out.flush()?)
    })
}

/// Reads lines until they end in a whole statement. `None` if the user leaves.
fn read_statements(editor: &mut DefaultEditor) -> Result<Option<String>> {
    let mut typed = String::new();
    loop {
        let line = editor.readline(if typed.is_empty() { "windrow> " } else { "      -> " });
        match line.as_ref().map(|line| line.trim().trim_end_matches(';')) {
            Ok("\\q" | "quit" | "exit") if typed.is_empty() => return Ok(None),
            Ok(word) if typed.is_empty() && (word.starts_with('\\') || word == "help") => println!("{HELP}"),
            Ok(_) => typed = typed + &line? + "\n",
            Err(ReadlineError::Interrupted) => typed.clear(),
            Err(ReadlineError::Eof) => return Ok(None),
            Err(_) => return line.map(Some).context("cannot read from the terminal"),
        }
        if script::split(&typed).1.is_none() {
            editor.add_history_entry(typed.trim_end())?;
            return Ok(Some(typed));
        }
    }
}

pub fn interact(client: &mut Client, format: Format) -> LocalBoxFuture<'_, Result<()>> {
    Box::pin(async move {
        let config = rustyline::Config::builder().max_history_size(HISTORY_MAX)?.build();
        // The shell works as well without a history file.
        let file = std::env::home_dir().map(|home| home.join(".windrow_history"));
        let mut history = FileHistory::with_config(&config);
        file.iter().for_each(|path| _ = history.load(path));
        println!("{HELP}");
        loop {
            // A line editor owns SIGINT while it exists, so each is dropped before its statements run.
            let mut editor = DefaultEditor::with_history(config.clone(), history)?;
            let read = move || (read_statements(&mut editor), std::mem::take(editor.history_mut()));
            let typed;
            (typed, history) = tokio::task::spawn_blocking(read).await?;
            let Some(typed) = typed? else { return Ok(()) };
            file.iter().for_each(|path| _ = history.append(path));
            for sql in script::split(&typed).0 {
                let ran = tokio::select! {
                    ran = execute(client, sql, format) => ran,
                    _ = tokio::signal::ctrl_c() => Err(anyhow!("interrupted; if that was a write, it may still be stored")),
                };
                if let Err(error) = ran {
                    super::report(&error);
                    break;
                }
            }
        }
    })
}
