//! The manifest: a shard's whole state as of one log record, apart from the segments that it names.
//!
//! It holds the marks, the memtables' rows, open prepares and remembered outcomes, so the log
//! before it can go. A shard that has none yet starts empty, at the beginning of its log. A file
//! is deleted only after a manifest that does not name it is durable.

use std::collections::{BTreeMap, HashSet};
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use roaring::RoaringBitmap;

use super::command::{Command, LoadReceipt, Prepare, for_each_row};
use super::ledger::{Ledger, Outcome};
use super::marks::Marks;
use super::timeline::Timeline;
use super::{Memtable, Part, Store, View};
use crate::consensus::Position;
use crate::file::{self, Format, HEADER_BYTES};
use crate::locks::{LockMarks, RowLock};
use crate::segment::{Segment, SegmentId, SegmentName};
use crate::{Env, Result, ShardError, Timestamp, transfer};

const FORMAT: Format = Format { magic: *b"WRMF", version: 3 };
const FILE_NAME: &str = "manifest";
/// The log is read in pieces of this size.
const LOG_READ_BYTES: usize = 1 << 20;

#[derive(Message)]
struct Manifest {
    #[prost(message, required, tag = "1")]
    position: Position,
    #[prost(uint64, tag = "2")]
    horizon: u64,
    #[prost(uint64, tag = "3")]
    last_commit: u64,
    #[prost(message, repeated, tag = "4")]
    runs: Vec<SavedRun>,
    /// The memtables' rows, oldest first.
    #[prost(message, repeated, tag = "5")]
    rows: Vec<SavedRow>,
    #[prost(message, repeated, tag = "6")]
    prepares: Vec<Prepare>,
    #[prost(message, repeated, tag = "7")]
    outcomes: Vec<Outcome>,
    #[prost(message, repeated, tag = "8")]
    loads: Vec<LoadReceipt>,
    /// The earliest epoch whose writes are admitted. Added in format version 2.
    #[prost(uint64, tag = "9")]
    fence: u64,
    /// Added in format version 3.
    #[prost(message, repeated, tag = "10")]
    lock_marks: Vec<RowLock>,
}

#[derive(Message)]
struct SavedRun {
    #[prost(message, repeated, tag = "1")]
    parts: Vec<SavedPart>,
}

/// Sets of rows are in the portable Roaring format.
#[derive(Message)]
struct SavedPart {
    #[prost(message, required, tag = "1")]
    name: SegmentName,
    #[prost(bytes = "vec", tag = "2")]
    dead: Vec<u8>,
    #[prost(btree_map = "uint64, bytes", tag = "3")]
    births: BTreeMap<u64, Vec<u8>>,
    #[prost(btree_map = "uint64, bytes", tag = "4")]
    deaths: BTreeMap<u64, Vec<u8>>,
}

#[derive(Message)]
struct SavedRow {
    #[prost(bytes = "bytes", tag = "1")]
    record: Bytes,
    #[prost(uint64, tag = "2")]
    born: u64,
    #[prost(uint64, optional, tag = "3")]
    died: Option<u64>,
}

fn save_set(rows: &RoaringBitmap) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(rows.serialized_size());
    rows.serialize_into(&mut bytes).expect("writing to a Vec cannot fail");
    bytes
}

impl SavedPart {
    fn new(part: &Arc<Part>) -> Self {
        let marks = part.marks.read();
        let save = |timeline: &Timeline| timeline.sets().map(|(time, rows)| (time.0, save_set(rows))).collect();
        let name = part.segment.name().clone();
        Self { name, dead: save_set(&marks.dead), births: save(&marks.births), deaths: save(&marks.deaths) }
    }

    fn open(&self, env: &Env, dir: &Path, horizon: u64) -> Result<Arc<Part>> {
        let set = |bytes: &[u8]| {
            RoaringBitmap::deserialize_from(bytes).map_err(|error| ShardError::corrupt(&dir.join(FILE_NAME), error))
        };
        let timeline = |saved: &BTreeMap<u64, Vec<u8>>| -> Result<Timeline> {
            let mut timeline = Timeline::default();
            for (time, rows) in saved {
                timeline.insert_all(&set(rows)?, Timestamp(*time));
            }
            Ok(timeline)
        };
        let births = timeline(&self.births)?;
        let deaths = timeline(&self.deaths)?;
        Ok(Part::new(
            Segment::open(&env.segments, dir, &self.name)?,
            Marks { horizon: Timestamp(horizon), dead: set(&self.dead)?, births, deaths },
        ))
    }
}

impl Manifest {
    fn read(env: &Env, dir: &Path) -> Result<Option<Self>> {
        let path = dir.join(FILE_NAME);
        let mut file = Vec::new();
        match env.disk.scan(&path, &mut |piece| file.extend_from_slice(piece)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            read => read.map_err(ShardError::io("read", &path))?,
        }
        Self::decode(&FORMAT.open(&path, &file.into())?[..])
            .map(Some)
            .map_err(|error| ShardError::corrupt(&path, error))
    }
}

/// A manifest that is ready to be written.
pub struct Checkpoint {
    manifest: Manifest,
    dir: Arc<Path>,
    garbage: Vec<SegmentId>,
}

/// The manifest of another replica, which has sent the files that this one lacked.
pub struct Snapshot(Manifest);

impl Snapshot {
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        Manifest::decode(bytes).map(Self).map_err(|_| transfer::cut_short())
    }

    pub fn index(&self) -> u64 {
        self.0.position.index
    }

    /// Whether this replica's log, and the files that it still has, cover every committed record after the snapshot.
    pub fn meets_log(&self, env: &Env, slot: u64, dir: &Path) -> Result<bool> {
        let log = env.log.log();
        let mut next = self.index() + 1;
        let stored = log.stored(slot)?;
        let mut meets = self.index() >= stored.dropped().max(1);
        while meets && next <= stored.state.commit && stored.entries.contains(&next) {
            for entry in
                log.entries(slot, next..stored.entries.end.min(stored.state.commit + 1), Some(LOG_READ_BYTES))?
            {
                for name in Command::files_named(&entry.data)? {
                    meets &= transfer::sound_file(env, dir, &name)?.is_some();
                }
                next += 1;
            }
        }
        Ok(meets)
    }

    /// Installs the snapshot as the saved state in `dir`, which no replica may have open.
    pub fn install(mut self, env: &Env, dir: &Path) -> Result<()> {
        let live = self.0.runs.iter().flat_map(|run| &run.parts).map(|part| &part.name);
        let staged = self.0.prepares.iter().flat_map(|prepare| &prepare.batches).flat_map(|batch| &batch.files);
        if !transfer::adopt(env, dir, live.chain(staged).cloned())?.is_empty() {
            return Err(transfer::cut_short());
        }
        self.0.position.restored = true;
        Checkpoint { manifest: self.0, dir: dir.into(), garbage: Vec::new() }.write(env)?;
        transfer::discard_arrived(env, dir)
    }
}

impl Checkpoint {
    /// Encodes the manifest for [`Snapshot::decode`].
    pub fn encode(&self) -> Vec<u8> {
        self.manifest.encode_to_vec()
    }

    /// Makes the manifest durable, deletes the files that it frees, and returns the position that it holds.
    pub fn write(self, env: &Env) -> Result<Position> {
        let mut bytes = vec![0; HEADER_BYTES];
        FORMAT.finish_file(&mut bytes, self.manifest.runs.len() as u32, &self.manifest.encode_to_vec());
        // New segments' directory entries, and the directory's own, must be durable before
        // the manifest that names them.
        file::sync_dir(&*env.disk, &self.dir)?;
        self.dir.parent().map_or(Ok(()), |parent| file::sync_dir(&*env.disk, parent))?;
        env.space().check_manifest(&self.dir, bytes.len())?;
        file::write(&*env.disk, &self.dir.join(FILE_NAME), &bytes)?;
        file::sync_dir(&*env.disk, &self.dir)?;
        self.garbage.iter().for_each(|id| file::discard(&*env.disk, &id.path(&self.dir)));
        Ok(self.manifest.position)
    }
}

impl Store {
    /// Opens the state last saved in `dir`, and returns its position unless none has been saved.
    pub fn open(
        env: Arc<Env>,
        dir: Arc<Path>,
        key_columns: Arc<[usize]>,
        least_index: u64,
    ) -> Result<(Self, Option<Position>)> {
        env.disk.create_dir(&dir).map_err(ShardError::io("create", &dir))?;
        // A killed node may have left the manifest's rename unsynced. Sync it before deleting
        // files that it does not name.
        file::sync_dir(&*env.disk, &dir)?;
        let manifest = Manifest::read(&env, &dir)?.unwrap_or_default();
        if manifest.position.index < least_index {
            return Err(ShardError::corrupt(&dir.join(FILE_NAME), "it is missing, or older than the log allows"));
        }
        let Manifest { position, horizon, last_commit, runs, rows, prepares, outcomes, loads, fence, lock_marks } =
            manifest;

        let memtable = Memtable::new(&env.memtable_bytes);
        for row in rows {
            for_each_row(&row.record, &key_columns, |key, record| {
                memtable.insert(key, record, Timestamp(row.born), row.died.map_or(super::NEVER, Timestamp));
                Ok(())
            })?;
        }
        let open_run = |run: &SavedRun| run.parts.iter().map(|part| part.open(&env, &dir, horizon)).collect();
        let runs = runs.iter().map(open_run).collect::<Result<_>>()?;
        let view = Arc::new(View {
            memtables: vec![memtable],
            runs,
            horizon: Timestamp(horizon),
            columns: env.columns.clone(),
        });
        let mut ledger = Ledger::default();
        outcomes.into_iter().for_each(|outcome| ledger.record(outcome));
        loads.into_iter().for_each(|load| ledger.record_load(load));
        let mut marks = LockMarks::default();
        marks.last_deletion = Timestamp(last_commit);
        lock_marks.iter().for_each(|mark| marks.add(mark, Timestamp(mark.time)));

        let mut store = Self {
            env,
            dir,
            key_columns,
            view,
            prepared: Default::default(),
            ledger,
            lock_marks: Arc::new(marks.into()),
            last_commit: Timestamp(last_commit),
            fence,
            garbage: Default::default(),
        };
        prepares.into_iter().try_for_each(|prepare| store.open_prepare(prepare))?;
        Ok((store, Some(position).filter(|position| position.index > 0)))
    }

    /// Says whether `dir` has a manifest, and fails if that is damaged.
    pub fn scrub_manifest(env: &Env, dir: &Path) -> Result<bool> {
        Manifest::read(env, dir).map(|manifest| manifest.is_some())
    }

    /// Deletes what a crash or a lost term left behind: files named neither here nor in `logged`.
    pub fn remove_strays(&self, logged: &[SegmentName]) -> Result<()> {
        let names = self.segments().map(|segment| segment.name()).chain(logged);
        let named: HashSet<_> = names.map(|name| name.id().file_name()).collect();
        for name in self.env.disk.list(&self.dir).map_err(ShardError::io("list", &self.dir))? {
            if name.ends_with(".tmp") || name.ends_with(".seg") && !named.contains(&name) {
                file::discard(&*self.env.disk, &self.dir.join(name));
            }
        }
        Ok(())
    }

    /// Captures the present state. Pass the count to [`Self::forget_garbage`] once it is written.
    pub fn checkpoint(&self, position: Position) -> (Checkpoint, usize) {
        let view = &self.view;
        let mut rows = Vec::new();
        for memtable in view.memtables.iter().rev() {
            rows.extend(memtable.read().versions.iter().filter(|version| version.died > view.horizon).map(|version| {
                let died = Some(version.died).filter(|died| *died != super::NEVER);
                SavedRow { record: version.record.clone(), born: version.born.0, died: died.map(|time| time.0) }
            }));
        }
        let manifest = Manifest {
            position,
            horizon: view.horizon.0,
            last_commit: self.last_commit.0,
            runs: view.runs.iter().map(|run| SavedRun { parts: run.iter().map(SavedPart::new).collect() }).collect(),
            rows,
            prepares: self.prepared.values().map(|prepared| prepared.record.clone()).collect(),
            outcomes: self.ledger.outcomes.values().cloned().collect(),
            loads: self.ledger.loads.iter().cloned().collect(),
            fence: self.fence,
            lock_marks: self.lock_marks.read().saved(),
        };
        (Checkpoint { manifest, dir: self.dir.clone(), garbage: self.garbage.clone() }, self.garbage.len())
    }

    pub fn forget_garbage(&mut self, count: usize) {
        self.garbage.drain(..count);
    }
}
