use std::ops::Bound::Included;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::time::timeout;
use windrow_shard::scan::Read;
use windrow_shard::secondary::{KeyRange, Question};
use windrow_shard::{Op, ShardError, ShardId, Verdict, Write};

use crate::rig::{Rig, key_of, rows};

/// A write that stays in the log, and one that is staged as files.
const SIZES: [i64; 2] = [3, 300];
const A_MOMENT: Duration = Duration::from_millis(50);

#[tokio::test]
async fn of_two_overlapping_writers_the_later_fails() {
    for (size, op) in SIZES.into_iter().flat_map(|size| [(size, Op::Upsert), (size, Op::Delete)]) {
        let rig = Rig::start().await;
        rig.write(Op::Insert, &rows([2], "old")).await.unwrap();
        let slow = rig.stage(Op::Upsert, &rows(0..size, "slow")).await.unwrap();
        rig.write(op, &rows([2], "quick")).await.unwrap();
        rig.compact(slow.txn.began_at()).await.unwrap();
        assert!(matches!(rig.commit(slow).await, Err(ShardError::Conflict)));
        assert_eq!(rig.all().await.unwrap().len(), usize::from(op == Op::Upsert));
    }
}

#[tokio::test]
async fn a_prepare_holds_its_keys_and_its_readers_across_a_restart() {
    for (held, rival) in SIZES.into_iter().flat_map(|held| SIZES.map(|rival| (held, rival))) {
        let mut rig = Rig::start().await;
        let (before, write) = (rig.now(), rig.stage(Op::Insert, &rows(0..held, "held")).await.unwrap());
        let txn = write.txn;
        rig.shard.prepare(write, vec![ShardId(2), ShardId(1)]).await.unwrap();
        rig.reopen().await;

        let younger = rig.stage(Op::Upsert, &rows(2..2 + rival, "rival")).await.unwrap();
        assert!(matches!(rig.shard.prepare(younger, vec![ShardId(1)]).await, Err(ShardError::Conflict)));
        rig.write(Op::Insert, &rows([-1], "elsewhere")).await.unwrap();
        assert_eq!(rig.get(1, before).await.unwrap(), None);
        let (commit_time, snapshot) = (rig.now(), rig.now());
        assert!(timeout(A_MOMENT, rig.get(1, snapshot)).await.is_err());
        let open = rig.shard.tick(before).await.prepared.into_iter().map(|open| (open.txn, open.participants));
        assert_eq!(Vec::from_iter(open), [(txn, vec![ShardId(2), ShardId(1)])]);

        let (seen, _) = tokio::join!(rig.scan(snapshot, &[]), rig.shard.resolve(txn, Verdict::Committed(commit_time)));
        assert_eq!(seen.unwrap().len() as i64, held + 1);
    }
}

#[tokio::test]
async fn a_prepare_holds_up_only_those_who_need_its_keys() {
    let rig = Rig::start().await;
    rig.write(Op::Insert, &rows([1, 9], "old")).await.unwrap();
    let write = rig.stage(Op::Insert, &rows([5], "held")).await.unwrap();
    let txn = write.txn;
    rig.shard.prepare(write, vec![ShardId(2), ShardId(1)]).await.unwrap();
    let (commit_time, snapshot) = (rig.now(), rig.now());
    let count = async |low, high| {
        let keys = Some(Question::Within(vec![KeyRange { low: Included(key_of(low)), high: Included(key_of(high)) }]));
        let read = Read { keys, probes: Vec::new(), slots: vec![0], most: 10 };
        rig.shard.read(&read, snapshot).await.unwrap().unwrap().len()
    };
    let check = async |id| rig.shard.check(rig.stage(Op::Insert, &rows([id], "new")).await.unwrap()).await;

    assert_eq!((count(0, 4).await, count(6, 9).await), (1, 1));
    check(6).await.unwrap();
    rig.shard.await_earlier_writes(snapshot, Some(&[key_of(6)])).await.unwrap();
    assert!(timeout(A_MOMENT, rig.shard.await_earlier_writes(snapshot, Some(&[key_of(6), key_of(5)]))).await.is_err());

    let resolve = async {
        tokio::time::sleep(A_MOMENT).await;
        rig.shard.resolve(txn, Verdict::Committed(commit_time)).await.unwrap();
    };
    let (up_to, from, checked, ()) = tokio::join!(count(0, 5), count(5, 9), check(5), resolve);
    assert_eq!((up_to, from), (2, 2));
    assert!(matches!(checked, Err(ShardError::Duplicate { .. })));
}

#[tokio::test]
async fn a_late_commit_loses_to_a_logged_abort() {
    let rig = Rig::start().await;
    let write = rig.stage(Op::Insert, &rows(0..300, "late")).await.unwrap();
    let txn = write.txn;
    rig.shard.prepare(write, vec![ShardId(1), ShardId(2)]).await.unwrap();
    assert_eq!(rig.shard.decide(txn, Verdict::Aborted, None).await.unwrap(), Verdict::Aborted);
    assert_eq!(rig.shard.decide(txn, Verdict::Committed(rig.now()), None).await.unwrap(), Verdict::Aborted);
    rig.shard.checkpoint().await.unwrap();
    assert_eq!((rig.all().await.unwrap().len(), rig.files("shard", ".seg").len()), (0, 0));
}

#[tokio::test]
async fn an_outcome_is_kept_until_every_participant_has_it() {
    let mut rig = Rig::start().await;
    let write = rig.stage(Op::Insert, &rows([1], "kept")).await.unwrap();
    let txn = write.txn;
    rig.shard.prepare(write, vec![ShardId(1), ShardId(2)]).await.unwrap();
    let time = rig.now();
    rig.shard.decide(txn, Verdict::Committed(time), Some(([9; 16], 5))).await.unwrap();
    rig.compact(rig.now()).await.unwrap();
    rig.reopen().await;

    assert_eq!(rig.shard.decide(txn, Verdict::Aborted, None).await.unwrap(), Verdict::Committed(time));
    assert_eq!(rig.shard.tick(rig.now()).await.committed, [(txn, time, vec![ShardId(2)])]);
    rig.shard.acknowledge(txn).await.unwrap();
    rig.compact(rig.now()).await.unwrap();
    assert!(matches!(rig.shard.decide(txn, Verdict::Committed(time), None).await, Err(ShardError::OutcomeUnknown)));
    assert_eq!(rig.shard.loaded_rows([9; 16]).await.unwrap(), Some(5));
}

#[tokio::test]
async fn a_resend_is_applied_once() {
    let mut rig = Rig::start().await;
    let write = rig.stage(Op::Insert, &rows([1], "once")).await.unwrap();
    let (first, second) = tokio::join!(rig.commit(write.clone()), rig.commit(write.clone()));
    first.and(second).unwrap();
    rig.write(Op::Delete, &rows([1], "")).await.unwrap();
    rig.reopen().await;
    rig.commit(write).await.unwrap();
    assert!(rig.all().await.unwrap().is_empty());
}

#[tokio::test]
async fn a_repeated_key_is_named_by_its_row() {
    for size in SIZES {
        let rig = Rig::start().await;
        let refused = rig.write(Op::Insert, &rows((0..size).chain([1]), "twice")).await;
        assert!(matches!(refused, Err(ShardError::Duplicate { ordinal, .. }) if ordinal == size as u64 + 1));
        rig.write(Op::Insert, &rows([1], "first")).await.unwrap();
        let refused = rig.write(Op::Insert, &rows((0..size).rev(), "again")).await;
        assert!(matches!(refused, Err(ShardError::Duplicate { ordinal, .. }) if ordinal == size as u64 - 1));
        assert_eq!((rig.all().await.unwrap().len(), rig.files("shard", ".seg").len()), (1, 0));
    }
}

#[tokio::test]
async fn a_snapshot_below_the_horizon_is_refused() {
    let rig = Rig::start().await;
    let old = rig.now();
    rig.write(Op::Insert, &rows([1], "new")).await.unwrap();
    rig.compact(rig.now()).await.unwrap();
    assert!(matches!(rig.get(1, old).await, Err(ShardError::SnapshotTooOld)));
}

#[tokio::test]
async fn a_shard_that_panics_restarts_and_finishes_the_write() {
    let rig = Rig::start().await;
    rig.write(Op::Insert, &rows([1], "before")).await.unwrap();
    rig.clock.panic_once.store(true, SeqCst);
    rig.write(Op::Insert, &rows([2], "during")).await.unwrap();
    assert!(!rig.clock.panic_once.load(SeqCst));
    assert_eq!(rig.all().await.unwrap().len(), 2);
}

#[tokio::test]
async fn a_shard_that_keeps_panicking_is_down_and_says_why() {
    let rig = Rig::start().await;
    for id in 0..5 {
        rig.clock.panic_once.store(true, SeqCst);
        rig.write(Op::Insert, &rows([id], "stored")).await.unwrap();
    }
    rig.clock.panic_once.store(true, SeqCst);
    rig.write(Op::Insert, &rows([5], "refused")).await.unwrap_err();
    assert!(rig.shard.failure().unwrap().to_string().contains("panicked more than 5 times"));
    assert!(rig.shard.report().await.unwrap_err().to_string().contains("restart the node"));
}

#[tokio::test]
async fn a_fence_waits_for_open_prepares_and_refuses_earlier_epochs_for_good() {
    for size in SIZES {
        let mut rig = Rig::start().await;
        let admitted = rig.stage(Op::Insert, &rows(0..size, "admitted")).await.unwrap();
        let txn = admitted.txn;
        rig.shard.prepare(admitted, vec![ShardId(2), ShardId(1)]).await.unwrap();
        assert!(timeout(4 * A_MOMENT, rig.shard.fence(2)).await.is_err());
        let (fenced, resolved) =
            tokio::join!(rig.shard.fence(2), rig.shard.resolve(txn, Verdict::Committed(rig.now())));
        fenced.and(resolved).unwrap();

        // It comes back from the log first, and then from the manifest.
        for _ in 0..2 {
            rig.reopen().await;
            let late = rig.stage(Op::Insert, &rows(size..2 * size, "late")).await.unwrap();
            assert!(matches!(rig.commit(Write { epoch: 1, ..late }).await, Err(ShardError::Fenced)));
            rig.shard.checkpoint().await.unwrap();
        }
        let current = rig.stage(Op::Insert, &rows([-1], "current")).await.unwrap();
        rig.commit(Write { epoch: 2, ..current }).await.unwrap();
        assert_eq!(rig.all().await.unwrap().len() as i64, size + 1);
    }
}
