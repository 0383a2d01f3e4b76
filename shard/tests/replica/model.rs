//! Random work on a shard and on a plain map, which must always agree.

use fastrand::Rng;
use windrow_codec::row::Cell;
use windrow_shard::scan::Bound;
use windrow_shard::{Op, ShardError, ShardId, Timestamp};

use crate::rig::{Rig, Rows};

const KEYS: i64 = 600;

/// What the write leaves, or `None` if it must be refused.
fn apply(model: &Rows, op: Op, rows: &[(i64, String)]) -> Option<Rows> {
    let mut model = model.clone();
    for (id, text) in rows {
        match op {
            Op::Insert | Op::Skip if model.contains_key(id) => (op == Op::Skip).then_some(())?,
            Op::Delete => drop(model.remove(id)),
            _ => drop(model.insert(*id, text.clone())),
        }
    }
    Some(model)
}

fn random_write(random: &mut Rng, model: &Rows, step: usize) -> (Op, Vec<(i64, String)>) {
    let op = [Op::Insert, Op::Upsert, Op::Upsert, Op::Skip, Op::Delete][random.usize(..5)];
    let count = if random.u8(..4) == 0 { random.usize(40..300) } else { random.usize(1..8) };
    let (first, sorted, hot) = (random.i64(-KEYS / 2..KEYS / 2), random.bool(), random.u8(..4) == 0);
    let id = |i: usize| match (hot, sorted) {
        (true, _) => random.i64(0..4),
        (_, true) => first + i as i64,
        _ => random.i64(-KEYS / 2..KEYS / 2),
    };
    let mut ids: Vec<_> = (0..count).map(id).collect();
    if op == Op::Insert && sorted && ids.iter().any(|id| !model.contains_key(id)) {
        ids.retain(|id| !model.contains_key(id));
    }
    (op, ids.into_iter().enumerate().map(|(i, id)| (id, format!("{step}.{i}{}", "x".repeat(i % 19)))).collect())
}

async fn compare(rig: &Rig, random: &mut Rng, snapshot: Timestamp, model: &Rows) {
    assert_eq!(&rig.scan(snapshot, &[]).await.unwrap(), model);
    let low = random.i64(-KEYS / 2..KEYS / 2);
    let bounded = rig.scan(snapshot, &[Bound::new(0, Cell::Int(low), Cell::Int(low + 30))]).await.unwrap();
    assert!(bounded.range(low..=low + 30).eq(model.range(low..=low + 30)));
    for id in (low..low + 10).chain(0..4) {
        assert_eq!(rig.get(id, snapshot).await.unwrap().as_ref(), model.get(&id), "key {id}");
    }
}

async fn run(seed: u64) {
    let (mut rig, mut random) = (Rig::start().await, Rng::with_seed(seed));
    let (mut model, mut snapshots) = (Rows::new(), Vec::<(Timestamp, Rows)>::new());
    for step in 0..200 {
        let horizon = snapshots.first().map_or(rig.now(), |(snapshot, _)| *snapshot);
        match random.u8(..24) {
            0 => rig.shard.flush().await.unwrap(),
            1 => rig.compact(horizon).await.unwrap(),
            2 => rig.shard.checkpoint().await.unwrap(),
            3 => rig.reopen().await,
            4 | 5 => drop(rig.shard.tick(horizon).await),
            6 | 7 if snapshots.len() < 3 => snapshots.push((rig.now(), model.clone())),
            6..=8 if !snapshots.is_empty() => drop(snapshots.remove(0)),
            kind => {
                let (op, rows) = random_write(&mut random, &model, step);
                let (expected, commits) = (apply(&model, op, &rows), kind != 9);
                let written = async {
                    let write = rig.stage(op, &rows).await?;
                    if kind > 13 {
                        return rig.commit(write).await;
                    }
                    let txn = write.txn;
                    rig.shard.prepare(write, vec![ShardId(2), ShardId(1)]).await?;
                    match random.u8(..4) {
                        0 => rig.reopen().await,
                        1 => rig.compact(horizon).await?,
                        _ => {}
                    }
                    rig.shard.resolve(txn, commits.then(|| rig.now()).into()).await
                };
                match (written.await, expected) {
                    (Ok(()), Some(expected)) if commits => model = expected,
                    (Ok(()), Some(_)) | (Err(ShardError::Duplicate { .. }), None) => {}
                    (got, _) => panic!("seed {seed}, step {step}: {op:?} gave {got:?}"),
                }
            }
        }
        compare(&rig, &mut random, rig.now(), &model).await;
        if let Some((snapshot, then)) = random.choice(&snapshots) {
            compare(&rig, &mut random, *snapshot, then).await;
        }
    }
    rig.compact(rig.now()).await.unwrap();
    let usage = rig.shard.peek().await.unwrap().usage();
    assert_eq!((usage.rows, usage.memtable_bytes), (model.len() as u64, 0));
    assert_eq!(rig.files("shard", ".seg").len() as u64, usage.segments);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_shard_agrees_with_a_map() {
    for seed in 0..6 {
        println!("seed {seed}");
        run(seed).await;
    }
}
