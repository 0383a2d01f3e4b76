//! Transactions that read and append to lists show no anomaly that their isolation level forbids.
//!
//! Each number is appended once, so the final lists give the order of all writes, and each read says
//! which of them it saw. That sets conditions on when each transaction began and committed: after
//! what it saw or overwrote, before what it missed, and after all that was acknowledged before it was
//! sent. The history is snapshot isolation exactly if those conditions have no cycle. It is
//! serializable if they have none even when each transaction begins and commits at one instant.
//!
//! A list has no row until its first number, and some reads find it by a range or a scan. So phantoms show too.

use std::collections::{BTreeMap, btree_map};
use std::sync::Mutex;

use anyhow::{Context, Result, anyhow, ensure};
use async_trait::async_trait;

use super::{Client, Failure, Outcome, Workload, locked};

/// Transactions after which the lists in use move on by one, which keeps them short.
const TRANSACTIONS_PER_LIST: usize = 12;

type List = Vec<u64>;

#[derive(Clone, Copy, PartialEq)]
pub enum Level {
    Snapshot,
    Serializable,
}

#[derive(Clone, Debug)]
struct Transaction {
    began: u64,
    ended: u64,
    outcome: Outcome,
    /// For each list, what it first read and what it appended.
    touched: BTreeMap<usize, (List, List)>,
}

fn parse(text: &str) -> List {
    text.split(' ').filter_map(|number| number.parse().ok()).collect()
}

/// Says which nodes are on a cycle or lead from one.
fn stuck(edges: &[Vec<usize>]) -> Vec<bool> {
    let mut waits = vec![0; edges.len()];
    edges.iter().flatten().for_each(|to| waits[*to] += 1);
    let mut free: Vec<_> = (0..edges.len()).filter(|node| waits[*node] == 0).collect();
    while let Some(node) = free.pop() {
        for to in &edges[node] {
            waits[*to] -= 1;
            free.extend((waits[*to] == 0).then_some(*to));
        }
    }
    waits.into_iter().map(|waits| waits > 0).collect()
}

fn judge(level: Level, history: &[Transaction], last: &BTreeMap<usize, List>) -> Result<()> {
    let appended = |(place, it): (usize, &Transaction)| {
        Vec::from_iter(it.touched.values().flat_map(|(_, own)| own).map(|number| (*number, place)))
    };
    let writers: BTreeMap<_, _> = history.iter().enumerate().flat_map(appended).collect();
    let writer = |number: &u64| writers.get(number).copied().with_context(|| format!("nobody appended {number}"));
    let mut stored = vec![0; history.len()];
    last.values().flatten().try_for_each(|number| writer(number).map(|place| stored[place] += 1))?;

    // Transaction i begins at node 3i and commits at 3i + 1. Nodes 3i + 2 are the acknowledgements, chained in order.
    let beginning = |place: usize| 3 * place + usize::from(level == Level::Serializable);
    let (mut edges, none) = (vec![Vec::new(); 3 * history.len()], List::new());
    let mut acknowledged: Vec<_> =
        (0..history.len()).filter(|place| history[*place].outcome == Outcome::Acknowledged).collect();
    acknowledged.sort_by_key(|place| history[*place].ended);
    acknowledged.iter().for_each(|place| edges[3 * place + 1].push(3 * place + 2));
    acknowledged.windows(2).for_each(|pair| edges[3 * pair[0] + 2].push(3 * pair[1] + 2));
    for (place, it) in history.iter().enumerate() {
        let is_committed = it.outcome == Outcome::Acknowledged || stored[place] > 0;
        let own: usize = it.touched.values().map(|(_, own)| own.len()).sum();
        ensure!(!is_committed || it.outcome != Outcome::Refused, "it was refused, yet stored: {it:?}");
        ensure!(!is_committed || stored[place] == own, "it is not stored exactly once: {it:?} in {last:?}");
        edges[3 * place].push(3 * place + 1);
        let before = acknowledged.partition_point(|other| history[*other].ended < it.began);
        acknowledged[..before].last().into_iter().for_each(|other| edges[3 * other + 2].push(beginning(place)));
        for (key, (read, own)) in &it.touched {
            let list = last.get(key).unwrap_or(&none);
            let missed = list.strip_prefix(&read[..]).filter(|missed| !is_committed || missed.starts_with(own));
            let missed = missed.with_context(|| format!("list {key} ended as {list:?}, which does not fit {it:?}"))?;
            if let Some(seen) = read.last() {
                edges[3 * writer(seen)? + 1].push(beginning(place));
            }
            if let Some(missed) = missed.first().filter(|missed| !own.contains(missed)) {
                edges[beginning(place)].push(3 * writer(missed)? + 1);
            }
        }
    }
    let stuck = stuck(&edges);
    let first: Vec<_> = history.iter().enumerate().filter(|(place, _)| stuck[beginning(*place)]).take(4).collect();
    ensure!(first.is_empty(), "no order of snapshots and commits explains these: {first:?}");
    Ok(())
}

pub struct Lists {
    level: Level,
    history: Mutex<Vec<Transaction>>,
}

impl Lists {
    pub fn new(level: Level) -> Self {
        Self { level, history: Mutex::default() }
    }
}

impl Level {
    fn table(self) -> &'static str {
        match self {
            Self::Snapshot => "lists",
            Self::Serializable => "serial_lists",
        }
    }

    /// A level's name in SQL, and a meaning under which it promises this much.
    fn spelling(self, client: &mut Client) -> (&'static str, &'static str) {
        match self {
            Self::Snapshot => client.pick(&[("READ COMMITTED", "snapshot"), ("REPEATABLE READ", "postgres")]),
            Self::Serializable => ("SERIALIZABLE", client.pick(&["snapshot", "postgres"])),
        }
    }
}

/// An error inside is a broken promise.
async fn run(
    client: &mut Client,
    level: Level,
    first_key: usize,
    touched: &mut BTreeMap<usize, (List, List)>,
) -> Result<Result<()>, Failure> {
    let table = level.table();
    let (name, meaning) = level.spelling(client);
    client.begin(name, meaning).await?;
    for _ in 0..client.random.u8(1..=4) {
        let key = first_key + client.random.usize(..5);
        let condition = match client.random.u8(..8) {
            0 => format!("id >= {key} AND id < {key} + 1"),
            1 => format!("id / 1 = {key}"),
            _ => format!("id = {key}"),
        };
        let rows = client.step(format!("SELECT numbers FROM {table} WHERE {condition}")).await?;
        let text = rows.first().map_or("", |row| &row[0]);
        let (read, own) = match touched.entry(key) {
            btree_map::Entry::Vacant(entry) => entry.insert((parse(text), List::new())),
            btree_map::Entry::Occupied(entry) => entry.into_mut(),
        };
        if parse(text) != [&read[..], own].concat() {
            return Ok(Err(anyhow!("list {key} is {text:?} in a transaction that read {read:?} and appended {own:?}")));
        }
        if client.random.bool() {
            let number = *own.push_mut(client.now());
            let insert = format!("INSERT INTO {table} VALUES ({key}, '{number}')");
            let update = format!("UPDATE {table} SET numbers = '{text} {number}' WHERE id = {key}");
            client.step(if rows.is_empty() { insert } else { update }).await?;
        }
    }
    client.sql("COMMIT").await.map(|_| Ok(()))
}

#[async_trait]
impl Workload for Lists {
    fn name(&self) -> &'static str {
        self.level.table()
    }

    fn tables(&self) -> &'static [(&'static str, &'static str)] {
        match self.level {
            Level::Snapshot => &[("lists", "id BIGINT PRIMARY KEY, numbers TEXT")],
            Level::Serializable => &[("serial_lists", "id BIGINT PRIMARY KEY, numbers TEXT")],
        }
    }

    async fn step(&self, client: &mut Client) -> Result<u32> {
        let (began, mut touched) = (client.now(), BTreeMap::new());
        let first_key = locked(&self.history).len() / TRANSACTIONS_PER_LIST;
        let result = run(client, self.level, first_key, &mut touched).await;
        locked(&self.history).push(Transaction { began, ended: client.now(), outcome: Outcome::of(&result), touched });
        result.unwrap_or(Ok(())).map(|()| 2)
    }

    async fn check(&self, client: &mut Client) -> Result<()> {
        let rows = client.sql(format!("SELECT id, numbers FROM {}", self.name())).await?;
        let last = rows.iter().map(|row| Ok((row[0].parse()?, parse(&row[1])))).collect::<Result<BTreeMap<_, _>>>()?;
        ensure!(last.len() == rows.len(), "two rows share a key: {rows:?}");
        judge(self.level, &locked(&self.history), &last)?;
        Ok(client.sql(format!("DELETE FROM {}", self.name())).await.map(drop)?)
    }
}

#[test]
fn write_skew_is_allowed_in_snapshots_only_and_other_anomalies_never() {
    // Each has what it read of lists 0 and 1 and what it appended to them. All overlap unless `in_turn`.
    let is_allowed_at = |level: Level, all: &[[(&str, &str); 2]], last: [&str; 2], in_turn: bool| {
        let made = |(began, touched): (u64, &[(&str, &str); 2])| Transaction {
            began: 2 * began,
            ended: if in_turn { 2 * began + 1 } else { 100 + began },
            outcome: Outcome::Acknowledged,
            touched: touched.iter().map(|(read, own)| (parse(read), parse(own))).enumerate().collect(),
        };
        judge(level, &Vec::from_iter((0..).zip(all).map(made)), &last.map(parse).into_iter().enumerate().collect())
            .is_ok()
    };
    let is_allowed = |all: &[[(&str, &str); 2]], last, in_turn| is_allowed_at(Level::Snapshot, all, last, in_turn);
    let (left, right, both) = ([("", "1"), ("", "")], [("", ""), ("", "2")], [("", "1"), ("", "2")]);
    assert!(is_allowed(&[left, right], ["1", "2"], false), "write skew");
    assert!(!is_allowed_at(Level::Serializable, &[left, right], ["1", "2"], false), "write skew");
    assert!(
        is_allowed_at(Level::Serializable, &[left, [("1", ""), ("", "2")]], ["1", "2"], false),
        "one after another"
    );
    assert!(!is_allowed(&[left, right], ["1", "2"], true), "a stale read");
    assert!(!is_allowed(&[left, [("", "3"), ("", "")]], ["3", ""], false), "a lost update");
    assert!(!is_allowed(&[both], ["1", ""], false), "half a commit");
    assert!(!is_allowed(&[both, [("1", ""), ("", "")]], ["1", "2"], false), "read skew");
    assert!(
        !is_allowed(&[left, right, [("1", ""), ("", "")], [("", ""), ("2", "")]], ["1", "2"], false),
        "a long fork"
    );
}
