//! A load that arrives in many frames, as one transaction.

use std::sync::Arc;

use bytes::Bytes;
use windrow_codec::frame::Rows;
use windrow_codec::scbf::{Event, Field, Reader, RowGroup};
use windrow_codec::{Result, SqlState};
use windrow_shard::{LoadId, Op};

use super::commit::home_of;
use super::load::{Load, Target};
use super::{BulkRows, Node};
use crate::catalog::Definition;

/// How a stream's rows will arrive.
pub enum StreamFormat {
    Tagged(Arc<[String]>),
    Columnar,
}

pub enum Feed {
    Tagged(Rows),
    Columnar(Bytes),
}

enum State {
    /// The table is missing, and the first rows will give its types.
    Untyped,
    Loading(Box<Load>),
    /// The load's id has committed before, with this many rows.
    Repeated(u64),
}

pub struct Stream {
    table: String,
    op: Op,
    id: Option<LoadId>,
    format: StreamFormat,
    reader: Reader,
    fields: Arc<[Field]>,
    state: State,
}

impl Stream {
    pub async fn start(node: &Node, table: String, format: StreamFormat, op: Op, id: Option<LoadId>) -> Result<Self> {
        node.catalog.timestamp().await?;
        let target = node.existing_target(&table)?;
        let mut stream =
            Self { table, op, id, format, reader: Reader::default(), fields: [].into(), state: State::Untyped };
        let Some(Target::Existing(table)) = target else { return Ok(stream) };
        if let StreamFormat::Tagged(columns) = &stream.format {
            table.definition.slots(columns, Definition::slot_or_folded)?;
        }
        if let Some(id) = id
            && let Some(rows) =
                table.shards[home_of(&table, &id)].loaded_rows(id).await.map_err(|e| table.explain(e))?
        {
            stream.state = State::Repeated(rows);
        } else {
            stream.begin(node, Target::Existing(table)).await?;
        }
        Ok(stream)
    }

    async fn begin(&mut self, node: &Node, target: Target) -> Result<()> {
        let mut load = Load::new(node, node.snapshot().await?, target, self.op);
        (load.isolated, load.id) = (true, self.id);
        self.state = State::Loading(load.into());
        Ok(())
    }

    /// After an error the stream must be dropped.
    pub async fn feed(&mut self, node: &Node, feed: Feed) -> Result<()> {
        match (feed, &self.format) {
            (Feed::Tagged(rows), StreamFormat::Tagged(columns)) => {
                let rows = BulkRows::Tagged { columns: columns.clone(), rows };
                if rows.count()? > 0 || !matches!(self.state, State::Untyped) {
                    self.push(node, rows).await
                } else {
                    Ok(())
                }
            }
            (Feed::Columnar(mut chunk), StreamFormat::Columnar) => {
                while let Some(event) = self.reader.read(&mut chunk)? {
                    let group = match event {
                        // An empty group checks the columns' names, and types a missing table.
                        Event::Header(fields) => {
                            self.fields = fields.into();
                            RowGroup { rows: 0, columns: Vec::new() }
                        }
                        Event::Group(group) => group,
                        Event::End => continue,
                    };
                    self.push(node, BulkRows::Columnar { fields: self.fields.clone(), group }).await?;
                }
                Ok(())
            }
            _ => Err(SqlState::PROTOCOL_VIOLATION
                .error("StreamStart takes StreamRows frames, and LoadStart takes Chunk frames")),
        }
    }

    async fn push(&mut self, node: &Node, rows: BulkRows) -> Result<()> {
        if matches!(self.state, State::Untyped) {
            let target = match node.existing_target(&self.table)? {
                Some(target) => target,
                None => Target::New(rows.new_table(&self.table)?.into()),
            };
            self.begin(node, target).await?;
        }
        match &mut self.state {
            State::Loading(load) => rows.push_into(node, load).await,
            _ => Ok(()),
        }
    }

    pub async fn commit(self, node: &Arc<Node>) -> Result<u64> {
        match self.state {
            State::Repeated(rows) => Ok(rows),
            _ if matches!(self.format, StreamFormat::Columnar) && !self.reader.is_finished() => {
                Err(SqlState::PROTOCOL_VIOLATION.error("the load's SCBF stream stops before its end marker"))
            }
            State::Untyped => Ok(0),
            State::Loading(load) => node.commit(*load, false).await,
        }
    }
}
