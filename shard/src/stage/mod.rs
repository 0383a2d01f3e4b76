//! Gathering a write of any size in bounded memory.
//!
//! Rows are kept by shard. A small write stays in memory and later goes through the log. A large
//! one is sorted and written out as it arrives, and those files become the table's segments
//! without being written again, unless their key ranges overlap and they must be merged.

mod buffer;
mod draft;
mod files;
mod travel;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use buffer::Buffer;
use bytes::Bytes;
pub use draft::{Draft, Net};
pub(crate) use files::StagedFile;
use futures::future::try_join_all;
use tokio::task::JoinHandle;

use crate::load_budget::Share;
use crate::locks::KeySpan;
use crate::store::command::for_each_row;
use crate::{Env, Op, Result, ShardError};

/// Buffers of one load that may be on their way to the disk at once.
const SPILLS_MAX: usize = 6;
/// A load that is short of memory writes small files. It merges a shard's small files once there are this many.
const SMALL_FILES_MAX: usize = 16;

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

    pub fn count(&self) -> usize {
        self.ordinals.len() + self.files.iter().map(|file| file.segment.rows() as usize).sum::<usize>()
    }

    /// The span from the first key to the last.
    pub fn span(&self, key_columns: &[usize]) -> Result<KeySpan> {
        let mut first = self.files.first().map(|file| file.segment.first_key().to_vec());
        let mut last = self.files.last().map_or_else(Vec::new, |file| file.segment.last_key().to_vec());
        for_each_row(&self.rows, key_columns, |key, _| {
            first.get_or_insert_with(|| key.into());
            key.clone_into(&mut last);
            Ok(())
        })?;
        Ok(KeySpan { first: first.unwrap_or_default(), last: Some(last) })
    }

    /// Those of `keys`, which must be in order, that have no row here.
    pub fn lacking(&self, keys: Vec<Vec<u8>>, key_columns: &[usize]) -> Result<Vec<Vec<u8>>> {
        let mut is_here = vec![false; keys.len()];
        for_each_row(&self.rows, key_columns, |key, _| {
            keys.binary_search_by(|own| own[..].cmp(key)).into_iter().for_each(|place| is_here[place] = true);
            Ok(())
        })?;
        let mut lacking = Vec::new();
        for (key, is_here) in keys.into_iter().zip(is_here) {
            let file = self.files.get(self.files.partition_point(|file| file.segment.last_key() < &key[..]));
            let found = file.map(|file| file.segment.find(&key, windrow_codec::key::hash(&key), |_| Ok(true)));
            if !is_here && found.transpose()?.flatten().is_none() {
                lacking.push(key);
            }
        }
        Ok(lacking)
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
                let mut block = Vec::new();
                let first = file.segment.first_row(number);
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
    /// The row's number in the input.
    pub ordinal: u64,
}

/// A buffer on its way to the disk.
struct Spill {
    shard: usize,
    /// Whether it was spilled early, because the node's loads are short of memory.
    is_early: bool,
    /// Returns the files, and the emptied buffer for reuse.
    job: JoinHandle<Result<(Vec<StagedFile>, Buffer)>>,
}

/// The files that a load has written for one shard.
#[derive(Default)]
struct Spilled {
    files: Vec<StagedFile>,
    /// The files of the latest consecutive early spills.
    small: Vec<StagedFile>,
}

impl Spilled {
    /// Merges the small files. Each file must hold a contiguous part of the input, so only neighbours may be merged.
    fn merge_small(&mut self, env: &Env, op: Op) -> Result<()> {
        let small = std::mem::take(&mut self.small);
        self.files.extend(files::merge(env, small, op)?);
        Ok(())
    }
}

/// Gathers a write's rows by shard. Dropping it, or its [`Changes`], deletes the files that no shard has taken.
pub struct Stager {
    env: Arc<Env>,
    op: Op,
    key_columns: Arc<[usize]>,
    buffers: Vec<Buffer>,
    buffered_bytes: usize,
    /// Present once the rows are to go to files.
    share: Option<Share>,
    spilling: VecDeque<Spill>,
    spilled: BTreeMap<usize, Spilled>,
}

impl Stager {
    pub fn new(env: Arc<Env>, op: Op, key_columns: Arc<[usize]>, shards: usize) -> Self {
        let buffers = (0..shards).map(|_| Buffer::default()).collect();
        Self {
            env,
            op,
            key_columns,
            buffers,
            buffered_bytes: 0,
            share: None,
            spilling: Default::default(),
            spilled: Default::default(),
        }
    }

    /// Adds a row for the table's `shard`th shard. Ordinals rise; of two rows with one key, they say which is later.
    #[inline]
    pub fn push(&mut self, shard: usize, key: &[u8], record: &[u8], ordinal: u64) {
        self.buffered_bytes += self.buffers[shard].push(key, record, ordinal);
    }

    /// From now on the rows go to files.
    fn use_files(&mut self) {
        self.share.get_or_insert_with(|| Share::new(&self.env.load_budget));
    }

    /// Spills rows to files until memory is back under the limit. Call it after each batch of rows.
    pub async fn spill_if_needed(&mut self) -> Result<()> {
        if self.buffered_bytes > self.env.tuning.inline_bytes {
            self.use_files();
        }
        while let Some(share) = &mut self.share
            && self.buffered_bytes > share.update(self.buffered_bytes, &self.env.tuning)
        {
            let fullest = (0..self.buffers.len()).max_by_key(|shard| self.buffers[*shard].bytes()).unwrap_or(0);
            let is_early = self.buffered_bytes < self.env.tuning.load_buffer_bytes / 4;
            self.spill(fullest, is_early).await?;
        }
        Ok(())
    }

    async fn spill(&mut self, shard: usize, is_early: bool) -> Result<()> {
        // A used buffer has its pages already, which saves growing and faulting in a new one.
        let has_finished = self.spilling.front().is_some_and(|spill| spill.job.is_finished());
        let at_limit = self.spilling.len() > self.env.tuning.cores.min(SPILLS_MAX - 1);
        let mut next = if has_finished || at_limit { self.collect_oldest().await? } else { Buffer::default() };
        next.shrink_to(2 * self.buffered_bytes / self.buffers.len());
        let mut buffer = std::mem::replace(&mut self.buffers[shard], next);
        self.buffered_bytes -= buffer.bytes();
        let env = self.env.clone();
        let op = self.op;
        let key_columns = self.key_columns.clone();
        let write = move || Ok((files::write_sorted(&env, &mut buffer, op, &key_columns)?, buffer));
        let env = self.env.clone();
        let job = tokio::spawn(async move { env.urgent.run(write).await });
        self.spilling.push_back(Spill { shard, is_early, job });
        Ok(())
    }

    async fn collect_oldest(&mut self) -> Result<Buffer> {
        let Some(Spill { shard, is_early, job }) = self.spilling.pop_front() else { return Ok(Buffer::default()) };
        let (files, buffer) = job.await.map_err(|_| ShardError::stopped())??;
        let mut spilled = self.spilled.remove(&shard).unwrap_or_default();
        if !spilled.small.is_empty() && (!is_early || spilled.small.len() >= SMALL_FILES_MAX) {
            let env = self.env.clone();
            let op = self.op;
            spilled = self.env.urgent.run(move || spilled.merge_small(&env, op).map(|()| spilled)).await?;
        }
        if is_early {
            spilled.small.extend(files);
        } else {
            spilled.files.extend(files);
        }
        self.spilled.insert(shard, spilled);
        Ok(buffer)
    }

    /// The changes for each shard that has any. Fails if an insert repeats a key within itself.
    pub async fn finish(mut self) -> Result<Vec<(usize, Changes)>> {
        self.spill_if_needed().await?;
        let filled: Vec<_> = (0..self.buffers.len()).filter(|shard| self.buffers[*shard].bytes() > 0).collect();
        if self.share.is_none() {
            let inline = |shard: usize| Ok((shard, std::mem::take(&mut self.buffers[shard]).into_inline(self.op)?));
            return filled.into_iter().map(inline).collect();
        }
        for shard in filled {
            self.spill(shard, false).await?;
        }
        while !self.spilling.is_empty() {
            self.collect_oldest().await?;
        }
        try_join_all(std::mem::take(&mut self.spilled).into_iter().map(|(shard, mut spilled)| {
            let env = self.env.clone();
            let op = self.op;
            self.env.urgent.run(move || {
                spilled.merge_small(&env, op)?;
                let files = files::into_one_run(&env, spilled.files, op)?.into_iter().map(Arc::new).collect();
                Ok((shard, Changes { files, ..Changes::default() }))
            })
        }))
        .await
    }
}
