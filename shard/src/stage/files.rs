//! Segment files that a load has written and no shard has yet taken.

use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;

use super::buffer::{Buffer, later_wins};
use crate::segment::{Merge, RunWriter, Segment, SegmentName, overlapping_groups};
use crate::{Disk, DiskFile, Env, Op, Result, ShardError, file};

const ORDINALS_BUFFER_BYTES: usize = 256 << 10;

/// Removes a file of the staging directory when dropped.
struct Scratch {
    disk: Arc<dyn Disk>,
    path: PathBuf,
}

impl Drop for Scratch {
    fn drop(&mut self) {
        file::discard(&*self.disk, &self.path);
    }
}

pub struct StagedFile {
    pub segment: Arc<Segment>,
    ordinals: Ordinals,
    scratch: Scratch,
}

/// Each row's number in the input, so that an error can name the row.
enum Ordinals {
    /// A mapped array with a `u64` for each row.
    Listed(Bytes),
    /// The rows are numbered consecutively from this ordinal.
    From(u64),
}

impl StagedFile {
    /// Takes over a file of the staging directory, whose rows are numbered from `first`.
    pub(super) fn open(env: &Env, path: PathBuf, name: &SegmentName, first: u64) -> Result<Self> {
        let scratch = Scratch { disk: env.disk.clone(), path: path.clone() };
        Ok(Self { segment: Segment::open_at(&env.segments, path, name)?, ordinals: Ordinals::From(first), scratch })
    }

    pub fn ordinal(&self, row: u32) -> u64 {
        match &self.ordinals {
            Ordinals::Listed(ordinals) => u64::from_le_bytes(ordinals.as_chunks().0[row as usize]),
            Ordinals::From(first) => first + u64::from(row),
        }
    }

    /// Moves the file into a shard's directory, which the caller syncs.
    pub fn move_to(&self, dir: &Path) -> Result<()> {
        let Scratch { disk, path } = &self.scratch;
        let target = self.segment.id().path(dir);
        match disk.rename(path, &target) {
            // The file was moved in an earlier term, and may have been deleted since. Its bytes are still mapped.
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
                file::write(&**disk, &target, self.segment.file())
            }
            moved => moved.map_err(ShardError::io("move", path)),
        }
    }
}

/// Writes a run of segments, and their rows' ordinals beside them.
struct StagedWriter<'a> {
    env: &'a Env,
    run: RunWriter<'a>,
    ordinals: BufWriter<Box<dyn DiskFile>>,
    ordinals_file: Scratch,
}

impl<'a> StagedWriter<'a> {
    fn new(env: &'a Env, key_columns: &'a [usize], expected_bytes: usize) -> Result<Self> {
        let path = env.segments.new_id().path(&env.staging_dir).with_extension("rows");
        let file = env.disk.create(&path).map_err(ShardError::io("create", &path))?;
        let ordinals = BufWriter::with_capacity(ORDINALS_BUFFER_BYTES, file);
        let ordinals_file = Scratch { disk: env.disk.clone(), path };
        Ok(Self {
            env,
            run: RunWriter::new(&env.segments, &env.staging_dir, key_columns, expected_bytes)?,
            ordinals,
            ordinals_file,
        })
    }

    #[inline]
    fn push(&mut self, key: &[u8], record: &[u8], ordinal: u64) -> Result<()> {
        self.run.push(key, record)?;
        self.ordinals.write_all(&ordinal.to_le_bytes()).map_err(ShardError::io("write", &self.ordinals_file.path))
    }

    fn finish(mut self) -> Result<Vec<StagedFile>> {
        let disk = &self.env.disk;
        let path = &self.ordinals_file.path;
        let mut ordinals =
            self.ordinals.flush().and_then(|()| disk.map(path)).map_err(ShardError::io("write", path))?;
        let staged = |segment: Arc<Segment>| StagedFile {
            ordinals: Ordinals::Listed(ordinals.split_to(8 * segment.rows() as usize)),
            scratch: Scratch { disk: disk.clone(), path: segment.path().into() },
            segment,
        };
        Ok(self.run.finish()?.into_iter().map(staged).collect())
    }
}

pub fn write_sorted(env: &Env, buffer: &mut Buffer, op: Op, key_columns: &[usize]) -> Result<Vec<StagedFile>> {
    let mut writer = StagedWriter::new(env, key_columns, buffer.bytes() / 2)?;
    buffer.drain_sorted(op, |key, record, ordinal| writer.push(key, record, ordinal))?;
    writer.finish()
}

/// Merges the files whose key ranges overlap, so that no key is left in two of them.
pub fn into_one_run(env: &Env, files: Vec<StagedFile>, op: Op) -> Result<Vec<StagedFile>> {
    let mut run = Vec::new();
    for group in overlapping_groups(files, |file| &file.segment) {
        run.extend(merge(env, group, op)?);
    }
    Ok(run)
}

/// Writes the files again as one run, unless there is only one.
pub fn merge(env: &Env, mut files: Vec<StagedFile>, op: Op) -> Result<Vec<StagedFile>> {
    if files.len() <= 1 {
        return Ok(files);
    }
    // Each file holds a contiguous part of the input, so rows with equal keys then come out earliest first.
    files.sort_by_key(|file| file.ordinal(0));
    let bytes = files.iter().map(|file| file.segment.file_bytes() as usize).sum();
    let mut writer = StagedWriter::new(env, files[0].segment.key_columns(), bytes)?;
    // The best row so far for the current key. No key is empty.
    let mut key = Vec::new();
    let mut record = Vec::new();
    let mut ordinal = 0;
    Merge::new(files.iter().map(|file| &*file.segment))?.for_each(|input, cursor| {
        let next_ordinal = files[input].ordinal(cursor.row());
        if key != cursor.key() {
            if !key.is_empty() {
                writer.push(&key, &record, ordinal)?;
            }
            cursor.key().clone_into(&mut key);
        } else if !later_wins(op, cursor.record(), next_ordinal)? {
            return Ok(());
        }
        cursor.record().clone_into(&mut record);
        ordinal = next_ordinal;
        Ok(())
    })?;
    writer.push(&key, &record, ordinal)?;
    writer.finish()
}
