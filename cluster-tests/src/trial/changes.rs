//! A transaction over several tables is whole, and their constraints hold, while those tables are dropped,
//! rewritten and constrained.
//!
//! Each transaction puts a row with its own number into a few tables, and commits about when a change to one of them
//! begins. Tables are dropped oldest first, since a transaction's oldest table decides it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use async_trait::async_trait;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::{Client, Failure, Outcome, Workload, locked};

const TABLES: usize = 3;
const UNDEFINED_TABLE: &str = "42P01";
const CHECK_VIOLATION: &str = "23514";
/// Of a change that was taken for abandoned.
const GIVEN_UP: &str = "55000";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Constraint {
    /// It rewrites the table.
    Key,
    Unique,
    Check,
}

#[derive(Clone, Copy, PartialEq)]
enum Presence {
    Present,
    Unknown,
}

#[derive(Default)]
struct Table {
    /// Those that are not here are absent.
    constraints: BTreeMap<Constraint, Presence>,
    /// It is being dropped, or may never have been made.
    is_retired: bool,
}

struct Transaction {
    tables: Vec<u64>,
    is_refused: bool,
    /// When its commit was acknowledged, or one of its rows was first seen.
    committed_by: Option<u64>,
}

#[derive(Default)]
struct History {
    /// By their numbers, as the transactions are.
    tables: BTreeMap<u64, Table>,
    transactions: BTreeMap<u64, Transaction>,
    seen: BTreeSet<u64>,
}

impl History {
    fn live_tables(&self) -> Vec<u64> {
        self.tables.iter().filter(|(_, table)| !table.is_retired).map(|(number, _)| *number).collect()
    }

    /// `rows` are all that a read of `table` found between the two times.
    fn check_read(&mut self, table: u64, rows: &[[i64; 3]], began: u64, ended: u64) -> Result<()> {
        let ids: BTreeSet<_> = rows.iter().map(|[id, ..]| *id as u64).collect();
        ensure!(ids.len() == rows.len(), "table {table} has a row twice: {rows:?}");
        for (number, transaction) in self.transactions.iter_mut().filter(|(_, it)| it.tables.contains(&table)) {
            if ids.contains(number) {
                ensure!(!transaction.is_refused, "transaction {number} was refused, and has a row in table {table}");
                transaction.committed_by.get_or_insert(ended);
                self.seen.insert(*number);
            } else if transaction.committed_by.is_some_and(|time| time < began) {
                bail!(
                    "transaction {number} has committed to {:?}, and table {table} lacks its row",
                    transaction.tables
                );
            }
        }
        let has = |constraint| self.tables[&table].constraints.get(&constraint) == Some(&Presence::Present);
        let tags: BTreeSet<_> = rows.iter().map(|[_, tag, _]| tag).collect();
        ensure!(!has(Constraint::Unique) || tags.len() == rows.len(), "table {table} breaks its UNIQUE: {rows:?}");
        let has_negative = rows.iter().any(|[.., amount]| *amount < 0);
        ensure!(!has(Constraint::Check) || !has_negative, "table {table} breaks its CHECK: {rows:?}");
        Ok(())
    }
}

pub struct Changes {
    trial: u64,
    pause: Duration,
    history: Mutex<History>,
    /// The client that has this changes the schema, and the others write.
    changer: tokio::sync::Mutex<()>,
    change_begins: Notify,
}

impl Changes {
    pub fn new(trial: u64, pause: Duration) -> Self {
        let (history, changer, change_begins) = Default::default();
        Self { trial, pause, history, changer, change_begins }
    }

    fn name(&self, table: u64) -> String {
        format!("changed_{}_{table}", self.trial)
    }

    async fn create(&self, client: &mut Client) -> Result<(), Failure> {
        let (table, shards) = (client.now(), client.random.u8(1..=2));
        let columns = "id BIGINT NOT NULL, tag BIGINT, amount BIGINT";
        let made = client.sql(format!("CREATE TABLE {} ({columns}) WITH (shards = {shards})", self.name(table))).await;
        locked(&self.history).tables.insert(table, Table { is_retired: made.is_err(), ..Table::default() });
        made.map(drop)
    }

    /// An error inside is a broken promise.
    async fn read(&self, client: &mut Client, table: u64) -> Result<Result<()>, Failure> {
        let began = client.now();
        let rows = client.sql(format!("SELECT id, tag, amount FROM {}", self.name(table))).await?;
        let numbers = |row: &Vec<String>| std::array::from_fn(|column| row[column].parse().unwrap_or(i64::MIN));
        let rows: Vec<_> = rows.iter().map(numbers).collect();
        Ok(locked(&self.history).check_read(table, &rows, began, client.now()))
    }

    /// Lets the open transactions go, some of them a little ahead.
    async fn announce_change(&self, client: &mut Client) {
        self.change_begins.notify_waiters();
        sleep(self.pause.mul_f64(client.random.f64() / 2.0)).await;
    }

    async fn drop_table(&self, client: &mut Client, table: u64) {
        locked(&self.history).tables.insert(table, Table { is_retired: true, ..Table::default() });
        self.announce_change(client).await;
        if client.sql(format!("DROP TABLE {}", self.name(table))).await.is_ok() {
            locked(&self.history).tables.remove(&table);
        }
    }

    async fn alter(&self, client: &mut Client, table: u64, constraint: Constraint) {
        let name = self.name(table);
        let before = locked(&self.history).tables[&table].constraints.get(&constraint).copied();
        let (action, after) = match (constraint, before) {
            (Constraint::Key, None) => ("ADD PRIMARY KEY (id)".into(), Some(Presence::Present)),
            (Constraint::Check, None) => ("ADD CHECK (amount >= 0)".into(), Some(Presence::Present)),
            (Constraint::Unique, None) => (format!("ADD CONSTRAINT {name}_tag UNIQUE (tag)"), Some(Presence::Present)),
            (Constraint::Unique, Some(Presence::Present)) => (format!("DROP CONSTRAINT {name}_tag"), None),
            _ => return,
        };
        self.announce_change(client).await;
        let presence = match Outcome::of(&client.sql(format!("ALTER TABLE {name} {action}")).await) {
            Outcome::Acknowledged => after,
            Outcome::Refused => before,
            Outcome::Unknown => Some(Presence::Unknown),
        };
        let mut history = locked(&self.history);
        let constraints = &mut history.tables.entry(table).or_default().constraints;
        constraints.remove(&constraint);
        constraints.extend(presence.map(|presence| (constraint, presence)));
    }

    async fn change(&self, client: &mut Client) -> Result<()> {
        let live = locked(&self.history).live_tables();
        if live.len() < TABLES {
            drop(self.create(client).await);
            return Ok(());
        }
        // Time for the other clients to open their transactions.
        sleep(3 * self.pause).await;
        let any = live[client.random.usize(..live.len())];
        let (table, constraint) = match client.random.u8(..8) {
            0 | 1 => (live[0], None),
            2..5 => (any, Some(Constraint::Key)),
            5 | 6 => (any, Some(Constraint::Unique)),
            _ => (any, Some(Constraint::Check)),
        };
        match constraint {
            Some(constraint) => self.alter(client, table, constraint).await,
            None => {
                self.read(client, table).await.unwrap_or(Ok(()))?;
                self.drop_table(client, table).await;
                return Ok(());
            }
        }
        self.read(client, table).await.unwrap_or(Ok(()))
    }

    async fn transact(&self, client: &mut Client, number: u64, tables: &[u64]) -> Result<(), Failure> {
        // Now and then a row would break a constraint, which must then refuse it or be refused.
        let tag = if client.random.u8(..8) == 0 { 0 } else { number };
        let amount = if client.random.u8(..12) == 0 { -1 } else { 1 };
        client.step("BEGIN").await?;
        for table in tables {
            client.step(format!("INSERT INTO {} VALUES ({number}, {tag}, {amount})", self.name(*table))).await?;
        }
        drop(timeout(10 * self.pause, self.change_begins.notified()).await);
        let pauses = [0.5, 0.5, 2.0, 6.0][client.random.usize(..4)];
        sleep(self.pause.mul_f64(pauses * client.random.f64())).await;
        client.sql("COMMIT").await.map(drop)
    }

    async fn write(&self, client: &mut Client) -> Result<()> {
        let (number, mut tables) = (client.now(), locked(&self.history).live_tables());
        if tables.len() < 2 {
            return Ok(());
        } else if tables.len() > 2 && client.random.bool() {
            tables.remove(client.random.usize(..tables.len()));
        }
        let transaction = Transaction { tables: tables.clone(), is_refused: false, committed_by: None };
        locked(&self.history).transactions.insert(number, transaction);
        let committed = self.transact(client, number, &tables).await;

        let History { tables: known, transactions, seen } = &mut *locked(&self.history);
        let Some(transaction) = transactions.get_mut(&number) else { return Ok(()) };
        match committed {
            Ok(()) => _ = transaction.committed_by.get_or_insert(client.now()),
            Err(Failure::Unknown(_)) => {}
            Err(Failure::Refused(text)) => {
                transaction.is_refused = true;
                ensure!(!seen.contains(&number), "transaction {number} was seen, and then refused: {text}");
                let all_exist = tables.iter().all(|table| known.get(table).is_some_and(|table| !table.is_retired));
                ensure!(!all_exist || !text.contains(UNDEFINED_TABLE), "none of {tables:?} was dropped: {text}");
            }
        }
        Ok(())
    }
}

#[async_trait]
impl Workload for Changes {
    fn name(&self) -> &'static str {
        "changes"
    }

    fn tables(&self) -> &'static [(&'static str, &'static str)] {
        &[]
    }

    async fn fill(&self, client: &mut Client) -> Result<()> {
        for _ in 0..TABLES {
            self.create(client).await?;
        }
        Ok(())
    }

    async fn step(&self, client: &mut Client) -> Result<u32> {
        match self.changer.try_lock() {
            Ok(_changer) => {
                client.expects = &[CHECK_VIOLATION, GIVEN_UP];
                self.change(client).await?;
            }
            Err(_) => {
                client.expects = &[CHECK_VIOLATION, UNDEFINED_TABLE];
                self.write(client).await?;
            }
        }
        Ok(1)
    }

    async fn check(&self, client: &mut Client) -> Result<()> {
        let live = locked(&self.history).live_tables();
        // The second round looks for the other rows of all that the first has seen.
        for table in live.iter().chain(&live) {
            self.read(client, *table).await??;
        }
        let made = std::mem::take(&mut locked(&self.history).tables);
        for table in made.into_keys() {
            client.sql(format!("DROP TABLE IF EXISTS {}", self.name(table))).await?;
        }
        Ok(())
    }
}
