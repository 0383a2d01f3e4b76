use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use windrow_codec::row::{Cell, Record, RecordBuilder};
use windrow_codec::{Type, key};
use windrow_shard::consensus::{EngineLog, LogWriter, MemberId, Members, node_of};
use windrow_shard::scan::{Bound, Column};
use windrow_shard::*;

use crate::net::{Net, Port};

pub type Rows = BTreeMap<i64, String>;

#[derive(Default)]
pub struct Counter {
    last: AtomicU64,
    pub panic_once: AtomicBool,
}

impl Timestamps for Counter {
    fn is_dropped(&self, _: ShardId) -> bool {
        false
    }

    fn schema_version(&self) -> u64 {
        1
    }

    fn next(&self) -> BoxFuture<'static, Result<Timestamp>> {
        assert!(!self.panic_once.swap(false, SeqCst), "a panic that the test asked for");
        let time = self.last.fetch_add(1, SeqCst) + 1;
        // Every other one makes the shard wait, as a timestamp from another node would.
        async move {
            if time.is_multiple_of(2) {
                tokio::task::yield_now().await;
            }
            Ok(Timestamp(time))
        }
        .boxed()
    }
}

/// The real disk, which can be made to refuse new files.
#[derive(Default)]
pub struct TestDisk {
    pub full: AtomicBool,
}

impl Disk for TestDisk {
    fn create(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        if self.full.load(SeqCst) { Err(io::ErrorKind::StorageFull.into()) } else { OsDisk.create(path) }
    }
    fn map(&self, path: &Path) -> io::Result<Bytes> {
        OsDisk.map(path)
    }
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        OsDisk.rename(from, to)
    }
    fn remove(&self, path: &Path) -> io::Result<()> {
        OsDisk.remove(path)
    }
    fn create_dir(&self, path: &Path) -> io::Result<()> {
        OsDisk.create_dir(path)
    }
    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        OsDisk.remove_dir(path)
    }
    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        OsDisk.sync_dir(path)
    }
    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        OsDisk.list(path)
    }
    fn free_bytes(&self, dir: &Path) -> io::Result<u64> {
        OsDisk.free_bytes(dir)
    }
}

/// A shard of (id BIGINT PRIMARY KEY, text), tuned so that a few rows fill blocks, zones and files.
pub struct Rig {
    pub shard: Shard,
    pub clock: Arc<Counter>,
    pub disk: Arc<TestDisk>,
    pub env: Arc<Env>,
    net: Arc<Net>,
    config: ShardConfig,
    supervisor: Supervisor,
    dir: tempfile::TempDir,
}

pub fn key_of(id: i64) -> Vec<u8> {
    let mut key = Vec::new();
    key::push(Cell::Int(id), &mut key);
    key
}

pub fn record_of(id: i64, text: &str) -> Vec<u8> {
    let (mut builder, mut record) = (RecordBuilder::default(), Vec::new());
    builder.push(Cell::Int(id));
    builder.push(Cell::Text(text.as_bytes()));
    builder.finish(&mut record).unwrap();
    record
}

pub fn rows(ids: impl IntoIterator<Item = i64>, text: &str) -> Vec<(i64, String)> {
    ids.into_iter().map(|id| (id, text.to_owned())).collect()
}

impl Rig {
    pub async fn start() -> Self {
        Self::with(Self::tiny()).await
    }

    pub fn tiny() -> Tuning {
        Tuning {
            memtable_bytes: 16 << 10,
            block_bytes: 128,
            zone_rows: 20,
            segment_bytes: 2 << 10,
            inline_bytes: 2 << 10,
            load_buffer_bytes: 4 << 10,
            ..Tuning::for_memory(16 << 20)
        }
    }

    pub async fn with(tuning: Tuning) -> Self {
        Self::member(tuning, &Arc::default(), 1, &[1]).await
    }

    pub async fn member(tuning: Tuning, net: &Arc<Net>, member: MemberId, founders: &[MemberId]) -> Self {
        let dir = tempfile::tempdir().unwrap();
        std::fs::create_dir(dir.path().join("staging")).unwrap();
        let (clock, disk, net) = (net.clock.clone(), Arc::new(TestDisk::default()), net.clone());
        let space = Space::new(disk.clone(), dir.path(), 1 << 10);
        let log = LogWriter::start(Arc::new(EngineLog::open(&dir.path().join("log")).unwrap()), space);
        let port = Arc::new(Port(Arc::downgrade(&net), node_of(member)));
        let env = Env::new(log, port, clock.clone(), tuning, dir.path().join("staging"), member);
        let founders = Members { version: 1, voters: founders.into(), learners: Vec::new() };
        let config = ShardConfig {
            id: ShardId(1),
            member,
            slot: 1,
            founders,
            dir: dir.path().join("shard"),
            key_columns: [0].into(),
        };
        let supervisor = Supervisor::start();
        let shard = Shard::start(&supervisor, env.clone(), config.clone()).await;
        net.attach(node_of(member), shard.clone());
        Self { shard, clock, disk, env, net, config, supervisor, dir }
    }

    pub async fn reopen(&mut self) {
        self.shard.stop().await;
        self.shard = Shard::start(&self.supervisor, self.env.clone(), self.config.clone()).await;
        self.net.attach(node_of(self.config.member), self.shard.clone());
    }

    pub async fn compact(&self, horizon: Timestamp) -> Result<()> {
        self.shard.advance_horizon(horizon).await?;
        self.shard.compact().await
    }

    pub fn files(&self, dir: &str, suffix: &str) -> Vec<PathBuf> {
        let all = std::fs::read_dir(self.dir.path().join(dir)).unwrap().map(|entry| entry.unwrap().path());
        all.filter(|path| path.to_str().unwrap().ends_with(suffix)).collect()
    }

    pub fn now(&self) -> Timestamp {
        Timestamp(self.clock.last.fetch_add(1, SeqCst) + 1)
    }

    /// A write of `rows`, which are not empty, as a new isolated transaction.
    pub async fn stage(&self, op: Op, rows: &[(i64, String)]) -> Result<Write> {
        let (txn, mut stager) = (self.now(), Stager::new(self.env.clone(), op, [0].into(), 1));
        for (ordinal, (id, text)) in (1..).zip(rows) {
            stager.push(0, &key_of(*id), &record_of(*id, text), ordinal);
            stager.spill_if_needed().await?;
        }
        Ok(Write {
            txn: TxnId::beginning_at(txn),
            isolated: true,
            epoch: 0,
            op,
            changes: stager.finish().await?.remove(0).1,
            deletions: Default::default(),
            premises: None,
            guard: None,
        })
    }

    pub async fn commit(&self, write: Write) -> Result<()> {
        if !write.changes.has_files() {
            return self.shard.commit(write).await;
        }
        let txn = write.txn;
        self.shard.prepare(write, vec![ShardId(1)]).await?;
        self.shard.decide(txn, Verdict::Committed(self.now()), None).await.map(drop)
    }

    pub async fn write(&self, op: Op, rows: &[(i64, String)]) -> Result<()> {
        self.commit(self.stage(op, rows).await?).await
    }

    pub async fn scan(&self, snapshot: Timestamp, bounds: &[Bound]) -> Result<Rows> {
        let columns = [(1, Type::Text), (0, Type::BigInt)].map(|(slot, ty)| Column { slot, ty, missing: None });
        let mut rows = Rows::new();
        for morsel in self.shard.view(snapshot).await?.morsels(snapshot, bounds)? {
            let arrays = morsel.read(&columns, bounds)?;
            assert!(arrays[0].len() == morsel.rows() || !bounds.is_empty());
            for (text, id) in arrays[0].as_string_view().iter().zip(arrays[1].as_primitive::<Int64Type>()) {
                assert_eq!(rows.insert(id.unwrap(), text.unwrap().into()), None, "key {id:?} is live twice");
            }
        }
        Ok(rows)
    }

    pub async fn all(&self) -> Result<Rows> {
        self.scan(self.now(), &[]).await
    }

    pub async fn get(&self, id: i64, snapshot: Timestamp) -> Result<Option<String>> {
        let Some(record) = self.shard.get(&key_of(id), snapshot).await? else { return Ok(None) };
        let Cell::Text(text) = Record::new(&record)?.get(1)? else { panic!("not text") };
        Ok(Some(String::from_utf8(text.into()).unwrap()))
    }
}
