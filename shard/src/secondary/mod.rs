//! Secondary indexes: for one segment, a file that maps keys to the numbers of its rows.
//!
//! A segment never changes, so neither does its index; the marks say which rows are visible. An index
//! only narrows a scan: a segment that lacks one, or whose index is damaged, is read in full. Each
//! replica builds its own, and what the keys mean is the caller's business.

mod build;
mod probe;

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use arrow_array::ArrayRef;
pub(crate) use probe::candidates;
pub use probe::{KeyRange, Probe, Question, Top};

use crate::columns::Column;
use crate::segment::Segment;
use crate::segment::secondary_file::IndexFile;
use crate::{Env, Result, ShardError};

/// An index truncates keys to this many bytes, so a probe must not use a longer one.
pub const KEY_BYTES_MAX: usize = 256;
const EXTENSION: &str = ".idx";

/// Makes the keys of some rows.
pub trait Keys: Send + Sync {
    /// Calls `found` with each row's keys, in row order. Returns false, without any call, if they cannot be computed.
    fn of(&self, columns: &[ArrayRef], rows: usize, found: &mut dyn FnMut(usize, &[u8])) -> bool;
}

pub struct Index {
    /// Unique, and never reused.
    pub id: u64,
    /// The columns that are passed to [`Keys::of`].
    pub columns: Vec<Column>,
    /// Each row has many keys, and each key many rows.
    pub is_inverted: bool,
    pub keys: Box<dyn Keys>,
}

pub type Indexes = Arc<[Arc<Index>]>;

/// Whether the segment has exactly these indexes, none of them damaged.
pub(crate) fn is_current(segment: &Segment, indexes: &Indexes) -> bool {
    let held = segment.indexes.load();
    held.iter().filter(|file| !file.is_damaged()).map(|file| file.id).eq(indexes.iter().map(|index| index.id))
        && held.len() == indexes.len()
}

/// Gives each segment exactly these indexes, reusing those that are open or on disk and building the rest.
pub(crate) fn provide(env: &Env, segments: &[Arc<Segment>], indexes: &Indexes, cancelled: &AtomicBool) -> Result<()> {
    for segment in segments.iter().filter(|segment| !is_current(segment, indexes) && segment.damage().is_none()) {
        let mut files = Vec::new();
        for index in indexes.iter() {
            let path = segment.path().with_file_name(format!("{:032x}-{}{EXTENSION}", segment.id().0, index.id));
            let open = || IndexFile::open(&env.segments, &path, segment.id(), index.id).map(Arc::new);
            let held = segment.indexes.load().iter().find(|file| file.id == index.id).cloned();
            files.push(match held.or_else(|| open().ok()).filter(|file| !file.is_damaged()) {
                Some(file) => file,
                None if cancelled.load(Relaxed) => return Err(ShardError::stopped()),
                None => {
                    env.space().check_rows(&path, 0)?;
                    let bytes = build::build(segment, index, env.tuning.segment_bytes, cancelled)?;
                    env.space().check_rows(&path, bytes.len())?;
                    crate::file::write(&*env.disk, &path, &bytes).and_then(|()| open())?
                }
            });
        }
        segment.indexes.store(files.into());
    }
    Ok(())
}

/// Deletes the files of indexes that have been dropped, and of segments that are gone.
pub(crate) fn sweep(env: &Env, dir: &Path, indexes: &Indexes) -> Result<()> {
    let names = env.disk.list(dir).map_err(ShardError::io("list", dir))?;
    let segments: HashSet<_> = names.iter().filter_map(|name| name.strip_suffix(".seg")).collect();
    for name in &names {
        if let Some((segment, id)) = name.strip_suffix(EXTENSION).and_then(|stem| stem.split_once('-'))
            && !(segments.contains(segment) && indexes.iter().any(|index| index.id.to_string() == id))
        {
            crate::file::discard(&*env.disk, &dir.join(name));
        }
    }
    Ok(())
}
