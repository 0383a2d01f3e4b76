//! Gathering a write of any size in bounded memory.
//!
//! Rows are kept by shard. A small write stays in memory and later goes through the log. A large
//! one is sorted and written out as it arrives, and those files become the table's segments
//! without being written again, unless their key ranges overlap and they must be merged.

mod buffer;
mod draft;
mod files;
mod travel;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use buffer::Buffer;
use bytes::Bytes;
pub use draft::{Draft, Net};
pub(crate) use files::StagedFile;
use futures::future::try_join_all;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinHandle;

use crate::store::command::for_each_row;
use crate::{Env, Op, Result, ShardError};

/// How long a load waits for its turn to stage files.
const TURN_WAIT_MAX: Duration = Duration::from_secs(60);

/// Buffers of one load that may be on their way to the disk at once.
const SPILLS_MAX: usize = 6;

/// One shard's part of a write: rows with distinct keys, in key order.
#[derive(Clone, Default)]
pub struct Changes {
    pub(crate) rows: Bytes,
    /// For each of `rows`, its number in the input.
    pub(crate) ordinals: Arc<[u64]>,
    pub(crate) files: Vec<Arc<StagedFile>>,
}

impl Changes {
    pub fn has_files(&self) -> bool {
        !self.files.is_empty()
    }

    /// The rows in key order, some at a time.
    pub fn pieces<'a>(&'a self, key_columns: &'a [usize]) -> Box<dyn Iterator<Item = Result<Vec<Row>>> + Send + 'a> {
        let split = move |records: &Bytes, ordinal: &dyn Fn(usize) -> u64| {
            let mut rows = Vec::new();
            for_each_row(records, key_columns, |key, record| {
                rows.push(Row { key: key.into(), record, ordinal: ordinal(rows.len()) });
                Ok(())
            })
            .map(|()| rows)
        };
        let in_files = self.files.iter().flat_map(move |file| {
            (0..file.segment.blocks()).map(move |number| {
                let (mut block, first) = (Vec::new(), file.segment.first_row(number));
                file.segment.read_records(number, &mut block)?;
                split(&block.into(), &|row| file.ordinal(first + row as u32))
            })
        });
        Box::new(std::iter::once_with(move || split(&self.rows, &|row| self.ordinals[row])).chain(in_files))
    }
}

pub struct Row {
    pub key: Vec<u8>,
    pub record: Bytes,
    /// Its number in the input.
    pub ordinal: u64,
}

/// Gives the files, and the buffer back.
type Spill = JoinHandle<Result<(Vec<StagedFile>, Buffer)>>;

/// Dropping it, or the [`Changes`] that it gave, deletes the files that no shard has taken.
pub struct Stager {
    env: Arc<Env>,
    op: Op,
    key_columns: Arc<[usize]>,
    buffers: Vec<Buffer>,
    buffered_bytes: usize,
    turn: Option<OwnedSemaphorePermit>,
    spilling: VecDeque<(usize, Spill)>,
    spilled: Vec<(usize, StagedFile)>,
}

impl Stager {
    pub fn new(env: Arc<Env>, op: Op, key_columns: Arc<[usize]>, shards: usize) -> Self {
        let buffers = (0..shards).map(|_| Buffer::default()).collect();
        let (spilling, spilled) = Default::default();
        Self { env, op, key_columns, buffers, buffered_bytes: 0, turn: None, spilling, spilled }
    }

    /// Adds a row for the table's `shard`th shard. Ordinals rise; of two rows with one key, they say which is later.
    #[inline]
    pub fn push(&mut self, shard: usize, key: &[u8], record: &[u8], ordinal: u64) {
        self.buffered_bytes += self.buffers[shard].push(key, record, ordinal);
    }

    /// From now on the rows go to files.
    async fn take_turn(&mut self) -> Result<()> {
        if self.turn.is_none() {
            let turn = tokio::time::timeout(TURN_WAIT_MAX, self.env.bulk_loads.clone().acquire_owned()).await;
            let limit = self.env.tuning.bulk_loads;
            let busy = || ShardError::Unavailable(format!("{limit} large loads are already running; try again"));
            self.turn = Some(turn.ok().and_then(Result::ok).ok_or_else(busy)?);
        }
        Ok(())
    }

    /// Brings memory back under the limit. Call it after each batch of rows.
    pub async fn relieve(&mut self) -> Result<()> {
        if self.buffered_bytes > self.env.tuning.inline_bytes {
            self.take_turn().await?;
        }
        while self.buffered_bytes > self.env.tuning.load_buffer_bytes {
            let fullest = (0..self.buffers.len()).max_by_key(|shard| self.buffers[*shard].bytes()).unwrap_or(0);
            self.spill(fullest).await?;
        }
        Ok(())
    }

    async fn spill(&mut self, shard: usize) -> Result<()> {
        // A used buffer has its pages already, which saves growing and faulting in a new one.
        let has_finished = self.spilling.front().is_some_and(|(_, job)| job.is_finished());
        let at_limit = self.spilling.len() > self.env.tuning.cores.min(SPILLS_MAX - 1);
        let mut next = if has_finished || at_limit { self.collect_oldest().await? } else { Buffer::default() };
        next.shrink_to(2 * self.env.tuning.load_buffer_bytes / self.buffers.len());
        let mut buffer = std::mem::replace(&mut self.buffers[shard], next);
        self.buffered_bytes -= buffer.bytes();
        let (env, op, key_columns) = (self.env.clone(), self.op, self.key_columns.clone());
        let job = move || Ok((files::write_sorted(&env, &mut buffer, op, &key_columns)?, buffer));
        let env = self.env.clone();
        self.spilling.push_back((shard, tokio::spawn(async move { env.urgent.run(job).await })));
        Ok(())
    }

    async fn collect_oldest(&mut self) -> Result<Buffer> {
        let Some((shard, job)) = self.spilling.pop_front() else { return Ok(Buffer::default()) };
        let (files, buffer) = job.await.map_err(|_| ShardError::stopped())??;
        self.spilled.extend(files.into_iter().map(|file| (shard, file)));
        Ok(buffer)
    }

    /// The changes for each shard that has any. Fails if an insert repeats a key within itself.
    pub async fn finish(mut self) -> Result<Vec<(usize, Changes)>> {
        self.relieve().await?;
        let filled: Vec<_> = (0..self.buffers.len()).filter(|shard| self.buffers[*shard].bytes() > 0).collect();
        if self.turn.is_none() {
            let inline = |shard: usize| Ok((shard, std::mem::take(&mut self.buffers[shard]).into_inline(self.op)?));
            return filled.into_iter().map(inline).collect();
        }
        for shard in filled {
            self.spill(shard).await?;
        }
        while !self.spilling.is_empty() {
            self.collect_oldest().await?;
        }
        let mut by_shard = std::collections::BTreeMap::<usize, Vec<StagedFile>>::new();
        self.spilled.drain(..).for_each(|(shard, file)| by_shard.entry(shard).or_default().push(file));
        try_join_all(by_shard.into_iter().map(|(shard, staged)| {
            let (env, op) = (self.env.clone(), self.op);
            self.env.urgent.run(move || {
                let files = files::into_one_run(&env, staged, op)?.into_iter().map(Arc::new).collect();
                Ok((shard, Changes { files, ..Changes::default() }))
            })
        }))
        .await
    }
}
