//! A system that is reached through `bench/peer.py`.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use anyhow::{Context, Result};
use serde_json::{Value, json};

use crate::system::{Answer, Name};

pub struct Python {
    child: Child,
    answers: BufReader<ChildStdout>,
}

impl Python {
    pub fn start(name: Name, place: &str) -> Result<Self> {
        let mut command = Command::new("python3");
        command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/bench/peer.py")).args([&name.shown().to_lowercase(), place]);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().context("cannot run python3")?;
        Ok(Self { answers: BufReader::new(child.stdout.take().context("it has no output")?), child })
    }

    fn ask(&mut self, request: &Value) -> Result<Answer> {
        let mut line = String::new();
        writeln!(self.child.stdin.as_mut().context("it has no input")?, "{request}")?;
        self.answers.read_line(&mut line)?;
        let answer: Value = serde_json::from_str(&line).with_context(|| format!("Python has failed on {request}"))?;
        let rows = serde_json::from_value(answer["rows"].clone())?;
        Ok(Answer { rows, seconds: answer["seconds"].as_f64().context("it gave no time")? })
    }

    pub fn sql(&mut self, sql: &str) -> Result<Answer> {
        self.ask(&json!({ "sql": sql }))
    }

    /// Reads the result into a pyarrow table. The answer is its length, and a sum over each of the `totals`.
    pub fn arrow(&mut self, sql: &str, totals: &[&str]) -> Result<Answer> {
        self.ask(&json!({ "sql": sql, "totals": totals }))
    }

    /// It ends with its input.
    pub fn stop(&mut self) {
        drop(self.child.stdin.take());
        drop(self.child.wait());
    }
}

impl Drop for Python {
    fn drop(&mut self) {
        self.stop();
    }
}
