//! Loads that share a node's memory, and the layers of a long transaction.

use std::collections::BTreeMap;

use windrow_shard::{Draft, Net, Op, Stager, Tuning, TxnId, Write};

use crate::rig::{Rig, Rows, key_of, record_of, rows};

#[tokio::test]
async fn a_load_beside_idle_ones_goes_on_in_few_files_and_its_last_row_for_a_key_wins() {
    let sizes = Tuning { load_buffer_bytes: 32 << 10, all_load_buffers_bytes: 128 << 10, ..Rig::tiny() };
    let rig = Rig::with(Tuning { segment_bytes: 1 << 20, ..sizes }).await;
    let mut idle = Vec::new();
    for _ in 0..20 {
        let stager = idle.push_mut(Stager::new(rig.env.clone(), Op::Insert, [0].into(), 1));
        (0..500).for_each(|id| stager.push(0, &key_of(id), &record_of(id, "idle"), id as u64));
        stager.spill_if_needed().await.unwrap();
    }

    rig.write(Op::Insert, &rows(0..4000, "in order")).await.unwrap();
    assert!(rig.files("shard", ".seg").len() < 15);
    let mut random = fastrand::Rng::with_seed(1);
    let upserts = Vec::from_iter((0..6000).map(|number| (random.i64(0..4000), format!("row {number}"))));
    rig.write(Op::Upsert, &upserts).await.unwrap();
    assert_eq!(rig.all().await.unwrap(), Rows::from_iter(rows(0..4000, "in order").into_iter().chain(upserts)));
}

#[tokio::test]
async fn a_draft_of_many_statements_keeps_few_files_and_the_last_word_on_each_key() {
    let tuning = Tuning { segment_bytes: 1 << 20, load_buffer_bytes: 1 << 20, ..Rig::tiny() };
    let (rig, mut random) = (Rig::with(tuning).await, fastrand::Rng::with_seed(2));
    let (mut draft, mut model, mut next_id) = (Draft::default(), BTreeMap::new(), 0);
    for statement in 0..300 {
        let count = [2, 100, 100][random.usize(..3)];
        let op = [Op::Insert, Op::Insert, Op::Upsert, Op::Delete][if next_id == 0 { 0 } else { random.usize(..4) }];
        let ids = match op {
            Op::Insert => Vec::from_iter(std::mem::replace(&mut next_id, model.len() as i64 + count)..next_id),
            _ => random.choose_multiple(0..next_id, count as usize),
        };
        let written = rows(ids, &format!("statement {statement}"));
        draft.add(op, rig.stage(op, &written).await.unwrap().changes, &[0]).unwrap();
        draft.merge(&rig.env, &[0]).await.unwrap();
        if statement % 70 == 69 {
            draft.spill(&rig.env, &[0]).await.unwrap();
        }
        model.extend(written.into_iter().map(|(id, text)| (id, (op != Op::Delete).then_some(text))));
        assert!(rig.files("staging", ".seg").len() < 40, "after statement {statement}");
    }

    for (id, text) in &model {
        assert_eq!(draft.get(&key_of(*id)).unwrap(), Some(text.as_ref().map(|text| record_of(*id, text).into())));
    }
    let live = Rows::from_iter(model.into_iter().filter_map(|(id, text)| Some((id, text?))));
    assert_eq!(draft.morsels(&rig.env).unwrap().iter().map(|morsel| morsel.rows()).sum::<usize>(), live.len());
    let Net { op, changes, deletions } = draft.net(&rig.env, &[0]).await.unwrap();
    rig.commit(Write {
        txn: TxnId::beginning_at(rig.now()),
        guard: None,
        isolated: true,
        epoch: 0,
        op,
        changes,
        deletions,
        premises: None,
    })
    .await
    .unwrap();
    assert_eq!(rig.all().await.unwrap(), live);
}
