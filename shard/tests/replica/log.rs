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
    // A write that was torn never got as far as the witness.
    std::fs::remove_file(dir.path().join("witness")).unwrap();
    assert_eq!(EngineLog::open(dir.path()).unwrap().stored(1).unwrap().entries, 1..5);
}

#[test]
fn damage_before_acknowledged_writes_is_refused_every_time() {
    let dir = tempfile::tempdir().unwrap();
    damaged_at(dir.path(), 4);
    std::fs::remove_file(dir.path().join("witness")).unwrap();
    for _ in 0..2 {
        assert!(matches!(EngineLog::open(dir.path()).err(), Some(ShardError::Corrupt { .. })));
    }
}

#[test]
fn any_damage_to_any_file_is_refused_or_loses_nothing() {
    let (whole, groups) = (tempfile::tempdir().unwrap(), 1..=7);
    let log = EngineLog::open(whole.path()).unwrap();
    // Enough for several files, for some to be rewritten, and for groups whose state is in an old one only.
    for group in groups.clone() {
        for index in 1..=4 {
            let entries = vec![Entry { index, term: 1, data: vec![group as u8; 900 << 10].into(), ..Entry::default() }];
            let state = raft::eraftpb::HardState { term: 1, commit: index, ..Default::default() };
            let changes = [(group, Change::Append { entries, state }), (group, Change::Truncate(index - 1))];
            log.write(&changes).and_then(|()| log.reclaim(u64::MAX)).unwrap();
        }
    }
    drop(log);
    let names = || std::fs::read_dir(&whole).unwrap().map(|entry| entry.unwrap().file_name());
    let damages: [fn(&mut Vec<u8>); 5] = [
        |bytes| bytes.truncate(bytes.len() / 2),
        |bytes| bytes.truncate(bytes.len().saturating_sub(1)),
        |bytes| bytes.iter_mut().rev().take(1).for_each(|byte| *byte ^= 1),
        |bytes| bytes.iter_mut().rev().skip(5000).take(1).for_each(|byte| *byte ^= 1),
        |bytes| bytes.clear(),
    ];
    let mut refused = 0;
    for (name, damage) in names().flat_map(|name| (0..=damages.len()).map(move |damage| (name.clone(), damage))) {
        let dir = tempfile::tempdir().unwrap();
        names().for_each(|name| _ = std::fs::copy(whole.path().join(&name), dir.path().join(name)).unwrap());
        let path = dir.path().join(&name);
        let mut bytes = std::fs::read(&path).unwrap();
        std::fs::remove_file(&path).unwrap();
        if let Some(damage) = damages.get(damage) {
            damage(&mut bytes);
            std::fs::write(&path, bytes).unwrap();
        }
        let Ok(log) = EngineLog::open(dir.path()) else {
            assert!(EngineLog::open(dir.path()).is_err(), "{name:?} {damage}");
            refused += 1;
            continue;
        };
        for group in groups.clone() {
            assert_eq!(log.stored(group).unwrap().state.commit, 4, "{name:?} {damage}");
            assert_eq!(log.stored(group).unwrap().entries.end, 5, "{name:?} {damage}");
            assert!(log.entries(group, 4..5, None).unwrap()[0].data.iter().all(|byte| *byte == group as u8));
        }
    }
    assert!(refused >= damages.len());
}

#[test]
fn truncated_entries_give_their_space_back() {
    let dir = tempfile::tempdir().unwrap();
    let log = EngineLog::open(dir.path()).unwrap();
    for index in 1..=100 {
        append(&log, index, "x".repeat(1 << 20));
        log.write(&[(1, Change::Truncate(index - 1))]).and_then(|()| log.reclaim(u64::MAX)).unwrap();
    }
    drop(log);
    let bytes: u64 = std::fs::read_dir(&dir).unwrap().map(|entry| entry.unwrap().metadata().unwrap().len()).sum();
    assert!(bytes < 50 << 20, "{bytes}");
    assert_eq!(EngineLog::open(dir.path()).unwrap().stored(1).unwrap().entries, 100..101);
}

#[test]
fn truncated_entries_do_not_come_back_from_a_rewritten_file() {
    let dir = tempfile::tempdir().unwrap();
    let log = EngineLog::open(dir.path()).unwrap();
    let mut last = 0;
    let mut turn_files_over = || {
        for _ in 0..40 {
            last += 1;
            let entries = vec![Entry { index: last, term: 1, data: vec![0; 1 << 20].into(), ..Entry::default() }];
            let changes = [(2, Change::Append { entries, state: Default::default() }), (2, Change::Truncate(last))];
            log.write(&changes).and_then(|()| log.reclaim(u64::MAX)).unwrap();
        }
    };
    (1..=3).for_each(|index| append(&log, index, "rewritten".into()));
    turn_files_over();
    append(&log, 4, "not rewritten".into());
    log.write(&[(1, Change::Truncate(4))]).unwrap();
    turn_files_over();
    drop(log);
    let log = EngineLog::open(dir.path()).unwrap();
    assert_eq!(log.stored(1).unwrap().entries, 0..0);
    append(&log, 5, "next".into());
    assert_eq!(log.entries(1, 5..6, None).unwrap()[0].data, "next");
}

#[test]
fn entries_stay_readable_while_a_purge_moves_them() {
    let dir = tempfile::tempdir().unwrap();
    let log = EngineLog::open(dir.path()).unwrap();
    let write = |group: u64, indexes: std::ops::Range<u64>, bytes: usize| {
        // A batch for each, so that a read of all goes to the file many times.
        for index in indexes {
            let entries = vec![Entry { index, term: 1, data: vec![7; bytes].into(), ..Entry::default() }];
            log.write(&[(group, Change::Append { entries, state: Default::default() })]).unwrap();
        }
    };
    for group in 2..6 {
        write(group, 1..31, 20 << 10);
        std::thread::scope(|threads| {
            let writer = threads.spawn(|| {
                let first = 30 * (group - 2) + 1;
                write(1, first..first + 30, 1 << 20);
                log.write(&[(1, Change::Truncate(first + 29))]).unwrap();
                log.reclaim(u64::MAX).unwrap();
            });
            let (writer, log) = (std::sync::Arc::new(writer), &log);
            for _ in 0..4 {
                let writer = writer.clone();
                threads.spawn(move || {
                    while !writer.is_finished() {
                        assert_eq!(log.entries(group, 1..31, None).unwrap().len(), 30);
                    }
                });
            }
        });
    }
    assert!(!dir.path().join("0000000000000001.raftlog").exists());
}
