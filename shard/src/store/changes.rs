//! Whether any row in a span of keys has changed after some time.

use roaring::{MultiOps, RoaringBitmap};
use windrow_codec::key;
use windrow_codec::row::Record;

use super::memtable::NEVER;
use super::view::View;
use crate::locks::{KeySpan, LockTarget};
use crate::{Result, Timestamp};

/// Changed rows of segments whose keys are looked up. If more have changed, one of them is taken to be in the span.
const LOOKUPS_MAX: u64 = 4096;

impl View {
    /// Whether a row that `target` covers within its `span` was written or deleted after `since`.
    pub(crate) fn has_changed_in(
        &self,
        target: &LockTarget,
        span: &KeySpan,
        since: Timestamp,
        key_columns: &[usize],
    ) -> Result<bool> {
        for memtable in &self.memtables {
            let rows = memtable.read();
            for (key, newest) in rows.newest.range::<[u8], _>(span.bounds()) {
                let version = &rows.versions[*newest as usize];
                if (version.born > since || version.died != NEVER && version.died > since) && target.covers(key) {
                    return Ok(true);
                }
            }
        }
        let mut lookups = 0;
        let mut key = Vec::new();
        for part in self.parts().filter(|part| span.overlaps(part.segment.first_key(), part.segment.last_key())) {
            let changed: RoaringBitmap = {
                let marks = part.marks.read();
                marks.check(since)?;
                marks.births.sets_after(since).chain(marks.deaths.sets_after(since)).union()
            };
            lookups += changed.len();
            if lookups > LOOKUPS_MAX {
                return Ok(true);
            }
            for row in changed {
                key.clear();
                key::push_columns(Record::new(&part.segment.record(row)?)?, key_columns, &mut key)?;
                if target.covers(&key) {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}
