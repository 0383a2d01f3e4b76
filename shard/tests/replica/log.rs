use std::path::Path;

use windrow_shard::ShardError;
use windrow_shard::consensus::{Change, EngineLog, Entry, Log};

fn append(log: &EngineLog, index: u64, data: String) {
    let entries = vec![Entry { index, term: 1, data: data.into(), ..Entry::default() }];
    log.write(&[(1, Change::Append { entries, state: Default::default() })]).unwrap();
}

/// Five batches, with one bit of one of them flipped.
fn damaged_at(dir: &Path, index: u64) {
    let log = EngineLog::open(dir).unwrap();
    (1..=5).for_each(|index| append(&log, index, format!("record {index}")));
    drop(log);
    let path = dir.join("0000000000000001.raftlog");
    let mut bytes = std::fs::read(&path).unwrap();
    let place = memchr::memmem::find(&bytes, format!("record {index}").as_bytes()).unwrap();
    // Past the entry, in the part of the batch that recovery reads.
    bytes[place + 14] ^= 1;
    std::fs::write(path, bytes).unwrap();
}

#[test]
fn a_torn_last_write_is_dropped() {
    let dir = tempfile::tempdir().unwrap();
    damaged_at(dir.path(), 5);
    assert_eq!(EngineLog::open(dir.path()).unwrap().stored(1).unwrap().entries, 1..5);
}

#[test]
fn damage_before_acknowledged_writes_is_refused_every_time() {
    let dir = tempfile::tempdir().unwrap();
    damaged_at(dir.path(), 4);
    for _ in 0..2 {
        assert!(matches!(EngineLog::open(dir.path()).err(), Some(ShardError::Corrupt { .. })));
    }
}

#[test]
fn truncated_entries_give_their_space_back() {
    let dir = tempfile::tempdir().unwrap();
    let log = EngineLog::open(dir.path()).unwrap();
    for index in 1..=100 {
        append(&log, index, "x".repeat(1 << 20));
        log.write(&[(1, Change::Truncate(index - 1))]).and_then(|()| log.reclaim()).unwrap();
    }
    drop(log);
    let bytes: u64 = std::fs::read_dir(&dir).unwrap().map(|entry| entry.unwrap().metadata().unwrap().len()).sum();
    assert!(bytes < 50 << 20, "{bytes}");
    assert_eq!(EngineLog::open(dir.path()).unwrap().stored(1).unwrap().entries, 100..101);
}
