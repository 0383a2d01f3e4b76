use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::time::timeout;
use windrow_shard::{Op, ShardError, Timestamp, Tuning};

use crate::rig::{Rig, rows};

async fn with_one_segment() -> Rig {
    let rig = Rig::with(Tuning { block_bytes: 128, column_cache_bytes: 0, ..Tuning::for_memory(16 << 20) }).await;
    rig.write(Op::Insert, &rows(0..25, "some text")).await.unwrap();
    rig.compact(rig.now()).await.unwrap();
    rig.shard.stop().await;
    rig
}

#[tokio::test]
async fn any_damaged_byte_is_an_error_that_names_the_file() {
    for suffix in [".seg", "manifest"] {
        let mut rig = with_one_segment().await;
        let path = rig.files("shard", suffix).remove(0);
        let whole = std::fs::read(&path).unwrap();
        for place in (0..whole.len()).step_by(7) {
            let mut damaged = whole.clone();
            damaged[place] ^= 0x10;
            for bytes in [&damaged[..], &whole[..place]] {
                rig.shard.stop().await;
                std::fs::remove_file(&path).and_then(|()| std::fs::write(&path, bytes)).unwrap();
                rig.reopen().await;
                let error = rig.all().await;
                assert!(matches!(&error, Err(ShardError::Corrupt { path: named, .. }) if *named == path), "{error:?}");
            }
        }
    }
}

#[tokio::test]
async fn a_file_that_is_cut_short_while_it_is_mapped_is_an_error() {
    let mut rig = with_one_segment().await;
    rig.reopen().await;
    rig.shard.recovered().await;
    std::fs::File::create(rig.files("shard", ".seg").remove(0)).unwrap();
    assert!(matches!(rig.all().await, Err(ShardError::Corrupt { .. })));
    assert!(matches!(rig.get(3, rig.now()).await, Err(ShardError::Corrupt { .. })));
    assert!(rig.shard.damage().await.is_some());
}

#[test]
fn an_index_that_claims_billions_of_rows_or_columns_is_refused_though_its_checksum_is_true() {
    let blocks = [vec![3, 1, 1, 7]];
    windrow_shard::fuzzing::read_segment(&blocks, false, &[]).unwrap();
    let outcomes = (0..400).map(|place| windrow_shard::fuzzing::read_segment(&blocks, false, &[(place, 0xFF)]));
    assert!(outcomes.filter(|outcome| matches!(outcome, Err(ShardError::Corrupt { .. }))).count() > 20);
}

#[tokio::test]
async fn a_newer_format_is_refused_and_left_alone() {
    let mut rig = with_one_segment().await;
    let path = rig.files("shard", ".seg").remove(0);
    let mut bytes = std::fs::read(&path).unwrap();
    bytes[4] = 2;
    let crc = crc32fast::hash(&bytes[..28]);
    bytes[28..32].copy_from_slice(&crc.to_le_bytes());
    std::fs::write(&path, &bytes).unwrap();
    rig.reopen().await;
    assert!(matches!(rig.all().await, Err(ShardError::VersionTooNew { found: 2, .. })));
    assert_eq!(std::fs::read(&path).unwrap(), bytes);
}

#[tokio::test]
async fn a_lost_manifest_is_not_taken_for_an_empty_shard() {
    let mut rig = with_one_segment().await;
    std::fs::remove_file(rig.files("shard", "manifest").remove(0)).unwrap();
    rig.reopen().await;
    assert!(rig.all().await.unwrap_err().to_string().contains("missing"));
    assert_eq!(rig.files("shard", ".seg").len(), 1);
}

#[tokio::test]
async fn writers_wait_while_flushing_is_stuck_and_go_on_when_space_returns() {
    let rig = Rig::start().await;
    rig.disk.full.store(true, SeqCst);
    assert!(matches!(rig.write(Op::Insert, &rows(0..300, "load")).await, Err(ShardError::Io { .. })));
    let mut written = 0;
    while rig.shard.peek().await.unwrap().usage().memtable_bytes <= 32 << 10 {
        rig.write(Op::Insert, &rows(written..written + 20, "small")).await.unwrap();
        written += 20;
    }
    let last = rows([-1], "waits");
    let mut write = std::pin::pin!(rig.write(Op::Insert, &last));
    assert!(timeout(Duration::from_millis(100), &mut write).await.is_err());
    rig.disk.full.store(false, SeqCst);
    rig.shard.tick(Timestamp::ZERO).await;
    write.await.unwrap();
    assert_eq!(rig.all().await.unwrap().len() as i64, written + 1);
}

#[tokio::test]
async fn writers_wait_for_compaction() {
    let rig = Rig::with(Tuning { runs_slowdown: 1, ..Tuning::for_memory(16 << 20) }).await;
    for id in 0..2 {
        rig.write(Op::Insert, &rows([id], "a run each")).await.unwrap();
        rig.shard.flush().await.unwrap();
    }
    let last = rows([2], "waits");
    let mut write = std::pin::pin!(rig.write(Op::Insert, &last));
    assert!(timeout(Duration::from_millis(100), &mut write).await.is_err());
    rig.compact(Timestamp::ZERO).await.unwrap();
    write.await.unwrap();
}

#[tokio::test]
async fn a_load_that_is_dropped_leaves_no_file() {
    let rig = Rig::start().await;
    let write = rig.stage(Op::Upsert, &rows((0..400).map(|id| id * 7 % 400), "shuffled")).await.unwrap();
    assert!(!rig.files("staging", "").is_empty());
    drop(write);
    assert_eq!(rig.files("staging", "").len(), 0);
}

#[tokio::test]
async fn bounds_skip_zones() {
    use windrow_codec::row::Cell;
    let rig = Rig::start().await;
    rig.write(Op::Insert, &rows(0..400, "sorted")).await.unwrap();
    let bound = windrow_shard::scan::Bound::new(0, Cell::Int(100), Cell::Int(101));
    let seen = rig.scan(rig.now(), &[bound]).await.unwrap();
    assert!(seen.contains_key(&100) && seen.contains_key(&101) && seen.len() <= 40);
}
