//! A load that arrives in many pieces, as one transaction or as part of the open one.

use std::sync::Arc;

use bytes::Bytes;
use windrow_catalog::Definition;
use windrow_cluster::Namespace;
use windrow_codec::frame::Rows;
use windrow_codec::scbf::{Event, Field, Reader, RowGroup, Version};
use windrow_codec::{Result, Rounding, SqlState, Value};
use windrow_common::error::unsupported;
use windrow_common::text::excerpt;
use windrow_formats::postgres::copy;
use windrow_shard::{LoadId, Op, TxnId};
use windrow_values::{Clock, Type, binary};

use crate::activity::session_handle::Interrupt;
use crate::activity::{Ending, Kind, Watch};
use crate::commit_parts::home_of;
use crate::load::{Load, Mapping, Target};
use crate::locks::Locker;
use crate::run::Caller;
use crate::session::Session;
use crate::transaction::{Job, Transaction};
use crate::{BulkRows, Node};

/// How a stream's rows will arrive.
pub enum StreamFormat {
    Tagged(Arc<[String]>),
    Columnar,
    /// PostgreSQL's COPY. `table` has the parts of the table's name. Empty `columns` means all of them.
    Copy {
        table: Vec<String>,
        columns: Vec<String>,
        options: copy::Options,
    },
}

/// One piece of a stream.
pub enum Feed {
    Tagged(Rows),
    Columnar(Bytes),
    Copy(Bytes),
    /// Rows that name their own columns.
    Whole(BulkRows),
}

enum State {
    /// The table is missing, and the first rows will give its types.
    Untyped,
    Loading(Box<Load>),
    /// The load's id has committed before, with this many rows.
    Repeated(u64),
}

/// The memory that must be free before a row group of SCBF version 2 is decoded.
const DECODED_BYTES: usize = 32 << 20;

pub struct Stream {
    table: String,
    op: Op,
    id: Option<LoadId>,
    format: StreamFormat,
    reader: Reader,
    fields: Arc<[Field]>,
    copy: Option<(copy::Reader, Vec<usize>)>,
    state: State,
    clock: Clock,
    names: Namespace,
    interrupt: Interrupt,
    watch: Watch,
    /// How many rows have been reported to `watch`.
    counted: u64,
    /// The stream's own transaction or, as `Err`, the id of the session's transaction that it is part of.
    transaction: Result<Transaction, TxnId>,
}

impl Session {
    pub async fn start_stream(
        &mut self,
        table: String,
        format: StreamFormat,
        op: Op,
        id: Option<LoadId>,
        is_followed: bool,
    ) -> Result<Stream> {
        self.admit(is_followed).and_then(|()| self.admit_write())?;
        let node = self.node.clone();
        let clock = self.clock();
        let interrupt = self.handle.interrupt().untimed();
        let mut own = None;
        let transaction = match self.block {
            Some(_) if id.is_some() => return Err(unsupported("a load id inside a transaction")),
            Some(_) => self.block_transaction().await?.ok_or_else(windrow_common::error::internal)?,
            // The session may run statements while the stream is open, so that has locks of its own.
            None => {
                let caller = Caller { locker: Locker::new(node.clone(), self.handle.clone()), ..self.caller() };
                own.insert(Transaction::begin(caller, clock, true).await?)
            }
        };
        let target = loop {
            let found = match &format {
                StreamFormat::Copy { table, .. } => Some(transaction.scope.names.table(table)?),
                _ => node.existing_table(&transaction.scope.names.tables, &table)?,
            };
            match found {
                Some(table) if !interrupt.guard(transaction.may_write(&table)).await? => {}
                found => break found,
            }
        };
        // A stream that has waited for its table to be rewritten needs a later snapshot.
        if target.as_ref().is_some_and(|table| table.check_readable(transaction.scope.snapshot).is_err())
            && transaction.can_move()
        {
            transaction.move_snapshot().await?;
        }
        let joined = transaction.snapshot.txn();
        let names = transaction.scope.names.clone();
        let reader = Reader::up_to(Version::Two);
        let fields = [].into();
        let transaction = own.ok_or(joined);
        let name = target.as_ref().map_or_else(|| table.clone(), |target| target.definition.full_name());
        let watch = self.watch(Kind::Load, excerpt(&name));
        let copy = None;
        let state = State::Untyped;
        let counted = 0;
        let mut stream = Stream {
            table,
            op,
            id,
            format,
            reader,
            fields,
            copy,
            state,
            clock,
            names,
            interrupt,
            watch,
            counted,
            transaction,
        };
        let Some(table) = target else { return Ok(stream) };
        match &stream.format {
            StreamFormat::Tagged(columns) => drop(table.definition.slots(columns, Definition::slot_or_folded)?),
            StreamFormat::Columnar => {}
            StreamFormat::Copy { columns, options, .. } => {
                let all = || Ok(table.definition.visible().map(|(slot, _)| slot).collect());
                let slots = if columns.is_empty() { all() } else { table.definition.slots(columns, Definition::slot) }?;
                stream.copy = Some((copy::Reader::new(options.clone()), slots));
            }
        }
        if let Some(id) = id
            && let Some(rows) =
                table.shards[home_of(&table, &id)].loaded_rows(id).await.map_err(|e| table.explain(e))?
        {
            stream.state = State::Repeated(rows);
        } else {
            stream.begin(&node, Target::Existing(table))?;
        }
        Ok(stream)
    }

    /// Ends the stream and returns its row count. If its load id has committed before, returns that commit's count.
    pub async fn finish_stream(&mut self, mut stream: Stream) -> Result<u64> {
        stream.interrupt.check()?;
        self.handle.account.require(windrow_catalog::Role::Write, &self.node.catalog)?;
        if stream.copy.is_some() {
            stream.copy_in(&self.node, &[], true).await?;
        }
        let load = match stream.state {
            State::Repeated(rows) => {
                stream.watch.end(Ending::Written);
                return Ok(rows);
            }
            _ if matches!(stream.format, StreamFormat::Columnar) && !stream.reader.is_finished() => {
                return Err(SqlState::PROTOCOL_VIOLATION.error("the load's SCBF stream stops before its end marker"));
            }
            State::Untyped => {
                stream.watch.end(Ending::Written);
                return Ok(0);
            }
            State::Loading(load) => *load,
        };
        let rows = load.rows;
        let stored = match stream.transaction {
            Ok(transaction) => {
                let locker = transaction.caller.locker.clone();
                let committed = transaction.commit_load(load, stream.id, &stream.interrupt).await;
                locker.release_from(0).await;
                committed
            }
            Err(txn) => {
                self.admit_alone()?;
                let same = self.block_transaction().await?.filter(|transaction| transaction.snapshot.txn() == txn);
                let ended = || SqlState::NO_TRANSACTION.error("the transaction that the stream began in has ended");
                let staged = load.finish().await?;
                stream.interrupt.guard(same.ok_or_else(ended)?.run(&Job::Load(&staged))).await.map(|_| rows)
            }
        }?;
        stream.watch.add_rows(rows - stream.counted);
        stream.watch.end(Ending::Written);
        Ok(stored)
    }
}

impl Stream {
    fn begin(&mut self, node: &Node, target: Target) -> Result<()> {
        let given = self.copy.as_ref().map(|(_, slots)| slots);
        let mut load = Load::new(node, &self.names, self.clock, target, self.op, |slot| {
            given.is_none_or(|given| !given.contains(&slot))
        })?;
        let is_copy = given.is_some();
        load.defaults.is_catalog_current = self.transaction.is_ok();
        load.isolated = !is_copy;
        load.rounding = if is_copy { Rounding::Round } else { Rounding::Refuse };
        self.state = State::Loading(load.into());
        Ok(())
    }

    /// How many columns a COPY has.
    pub fn columns(&self) -> usize {
        self.copy.as_ref().map_or(0, |(_, slots)| slots.len())
    }

    /// Takes in the next piece of the stream. After an error the stream must be dropped.
    pub async fn feed(&mut self, node: &Node, feed: Feed) -> Result<()> {
        self.interrupt.check()?;
        self.take_in(node, feed).await?;
        if let State::Loading(load) = &self.state {
            self.watch.add_rows(load.rows - std::mem::replace(&mut self.counted, load.rows));
        }
        Ok(())
    }

    async fn take_in(&mut self, node: &Node, feed: Feed) -> Result<()> {
        match (feed, &self.format) {
            (Feed::Whole(rows), _) => self.push(node, rows).await,
            (Feed::Copy(data), StreamFormat::Copy { .. }) => self.copy_in(node, &data, false).await,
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
                        // Pushing an empty group checks the columns' names, and gives a missing table its types.
                        Event::Header(fields) => {
                            self.fields = fields.into();
                            RowGroup { rows: 0, columns: Vec::new() }
                        }
                        Event::Group(group) => group,
                        // A row group comes next, which may decode to far more bytes than it arrived in.
                        Event::Statistics(_) => {
                            windrow_common::memory::admit(DECODED_BYTES).await?;
                            continue;
                        }
                        _ => continue,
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
            // Another load may have made the table since the stream began.
            if !self.names.tables.is_uncommitted() {
                self.names.tables = node.catalog.tables();
            }
            self.begin(node, rows.target(node, &self.names.tables, &self.table)?)?;
        }
        match &mut self.state {
            State::Loading(load) => rows.push_into(node, load).await,
            _ => Ok(()),
        }
    }

    async fn copy_in(&mut self, node: &Node, data: &[u8], is_all: bool) -> Result<()> {
        let (Some((reader, slots)), State::Loading(load)) = (&mut self.copy, &mut self.state) else { return Ok(()) };
        let table = load.target.definition().clone();
        let most = reader.feed(data, slots.len())?;
        let mapping = Mapping::new(&table, slots);
        let types: Vec<_> = table.columns.iter().map(windrow_catalog::Column::sql_type).collect();
        load.make_room(node, most).await?;
        windrow_common::memory::admit(2 * data.len()).await?;
        windrow_common::blocking::in_place(|| {
            while reader
                .advance(slots.len(), is_all)
                .map_err(|error| error.at(format_args!("row {}", load.rows + 1)))?
            {
                let field = |slot: usize| mapping.0[slot].map(|input| reader.field(input));
                if reader.is_binary() {
                    let decode = |slot: usize, bytes| match &types[slot] {
                        Type::Text => binary::text_of(bytes).map(Value::from),
                        ty => binary::decode(bytes, ty)?.fit(ty, false)?.to_stored(ty).map(Value::into_owned),
                    };
                    load.push_stored(|slot| {
                        field(slot).map(|it| it.map_or(Ok(Value::Null), |it| decode(slot, it))).transpose()
                    })?;
                } else {
                    load.push_texts(field)?;
                }
            }
            Ok(())
        })
    }
}
