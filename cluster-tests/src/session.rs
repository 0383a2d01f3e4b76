//! Frames, with rows as text that is easy to compare.

use windrow_codec::frame::{Input, Reply, Request, Rows, put_value};
use windrow_codec::{SqlState, Value};
use windrow_proto::{Connection, Result};

use crate::NodeProcess;

/// Rows as a frame carries them.
pub fn tagged<'a>(rows: impl IntoIterator<Item = impl AsRef<[Value<'a>]>>) -> Rows {
    let (mut count, mut data) = (0, Vec::new());
    for row in rows {
        row.as_ref().iter().for_each(|value| put_value(value, &mut data));
        count += 1;
    }
    Rows { count, data: data.into() }
}

pub struct Session(pub Connection);

impl Session {
    pub async fn open(node: &NodeProcess) -> Result<Self> {
        Connection::open(&node.frames).await.map(Self)
    }

    /// Each row's values, joined by `|`.
    pub fn texts(rows: &Rows, columns: usize) -> Result<Vec<String>> {
        let mut input = Input(&rows.data);
        let mut row = || (0..columns).map(|_| Ok(input.value()?.to_string())).collect::<Result<Vec<_>>>();
        let texts = (0..rows.count).map(|_| Ok(row()?.join("|"))).collect::<Result<_>>()?;
        input.finish()?;
        Ok(texts)
    }

    pub async fn call(&mut self, request: Request) -> Result<Vec<String>> {
        self.0.send(&request)?;
        self.reply().await
    }

    /// The rows of a Result, or the count of a BulkOk, or nothing for an acknowledgement.
    pub async fn reply(&mut self) -> Result<Vec<String>> {
        match self.0.receive().await? {
            Reply::Result { columns, rows } => Self::texts(&rows, columns.len()),
            Reply::BulkOk { count } => Ok(vec![count.to_string()]),
            Reply::Prepared { parameters, .. } => Ok(vec![parameters.to_string()]),
            Reply::Ack => Ok(Vec::new()),
            other => Err(SqlState::PROTOCOL_VIOLATION.error(format_args!("unexpected reply {other:?}")).into()),
        }
    }

    pub async fn sql(&mut self, sql: impl Into<String>) -> Result<Vec<String>> {
        self.call(Request::Query { sql: sql.into() }).await
    }
}

/// The text of the error frame that a request got.
pub fn refusal<T: std::fmt::Debug>(result: Result<T>) -> String {
    match result {
        Err(windrow_proto::Error::Server(text)) => text,
        other => panic!("expected a refusal, got {other:?}"),
    }
}

#[track_caller]
pub fn assert_mentions(text: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "expected {parts:?} in: {text}");
}
