//! Work that is unlike TPC-H: random keys, wide rows, and rows that change.

use anyhow::{Result, ensure};
use fastrand::Rng;

use crate::files::{Files, lines};
use crate::keys::{for_a_while, pgbench};
use crate::standings::{Figures, Standings, Unit};
use crate::system::{Agreement, Name, System};

const PARTS: i32 = 10;
const TEXT_COLUMNS: usize = 90;
const NUMBER_COLUMNS: usize = 9;
const SMALL_UPDATES: usize = 200;
const KEYS_AN_UPDATE: usize = 100;
const MIXED_STATEMENTS: usize = 400;
const ACCOUNTS: &str = "CREATE TABLE accounts (id BIGINT PRIMARY KEY, branch INT, balance BIGINT, note TEXT)";
const BY_BRANCH: &str =
    "SELECT branch, count(*), sum(balance), max(note) FROM accounts GROUP BY branch ORDER BY branch";

/// One of `choices` made-up words, some far more often than others.
fn word(random: &mut Rng, choices: u32) -> String {
    let mut letters = Rng::with_seed(f64::from(choices).powf(random.f64()) as u64);
    (0..letters.usize(3..10)).map(|_| letters.lowercase()).collect()
}

fn words(random: &mut Rng, count: usize) -> String {
    Vec::from_iter((0..count).map(|_| word(random, 20_000))).join(" ")
}

/// A file of `rows` at scale 1. `row` gets each one's number.
fn file(
    files: &Files,
    name: &str,
    header: &str,
    rows: f64,
    row: impl Fn(u64, &mut Rng) -> String + Sync,
) -> Result<String> {
    let each = (rows * files.scale) as u64 / PARTS as u64;
    files.made(name, header, PARTS, |part| {
        let mut random = Rng::with_seed(name.len() as u64 * 100 + part as u64);
        lines(((part as u64 - 1) * each..part as u64 * each).map(|number| row(number, &mut random)))
    })
}

struct Bench<'a> {
    names: &'a [Name],
    files: &'a Files,
    runs: u32,
    standings: &'a mut Standings,
}

impl Bench<'_> {
    /// Loads `csv` into a new table `t`, and scans that.
    async fn load_and_scan(&mut self, what: &str, definition: &str, csv: &str, scan: &str) -> Result<()> {
        let ([mut loads, mut sizes, mut scans], mut agreed): ([Figures; 3], Agreement) = Default::default();
        for name in (0..self.runs).flat_map(|_| self.names.iter().copied()) {
            let mut system = System::start(name).await?;
            system.create(definition, false).await?;
            loads.add(name, system.load("t", csv).await?);
            system.settle("t").await?;
            sizes.add(name, system.megabytes("t").await?);
            system.warm(scan).await?;
            scans.add(name, agreed.check(name, what, system.sql(scan).await?)?);
        }
        self.standings.add(&format!("{what}: load"), Unit::Seconds, loads);
        self.standings.add(&format!("{what}: size"), Unit::Megabytes, sizes);
        self.standings.add(&format!("{what}: warm scan"), Unit::Seconds, scans);
        Ok(())
    }

    async fn random_keys(&mut self) -> Result<()> {
        let csv = file(self.files, "uuids", "id,amount,note", 2e6, |_, random| {
            let hex = format!("{:032x}", random.u128(..));
            let id = [0..8, 8..12, 12..16, 16..20, 20..32].map(|group| &hex[group]).join("-");
            format!("{id},{},{}", random.u32(..100_000), words(random, 3))
        })?;
        let definition = "CREATE TABLE t (id UUID PRIMARY KEY, amount INT, note TEXT)";
        let scan = "SELECT count(*), sum(amount), max(note) FROM t WHERE note LIKE '%ab%'";
        self.load_and_scan("UUID keys", definition, &csv, scan).await
    }

    async fn wide_rows(&mut self) -> Result<()> {
        let columns =
            (0..TEXT_COLUMNS + NUMBER_COLUMNS).map(|place| (place, ["INT", "TEXT"][usize::from(place < TEXT_COLUMNS)]));
        let header = String::from_iter(columns.clone().map(|(place, _)| format!(",c{place}")));
        let csv = file(self.files, "wide", &format!("id{header}"), 1.5e5, |number, random| {
            let cell = |(place, ty): (usize, &str)| match (ty, place % 3) {
                ("INT", _) => format!(",{}", random.u32(..1_000_000)),
                (_, 0) => format!(",{}", word(random, 12)),
                (_, count) => format!(",{}", words(random, count * count)),
            };
            format!("{number}{}", String::from_iter(columns.clone().map(cell)))
        })?;
        let definition = String::from_iter(columns.map(|(place, ty)| format!(", c{place} {ty}")));
        let scan = "SELECT c0, count(*), sum(c95), max(c50) FROM t WHERE c10 > 'g' GROUP BY c0 ORDER BY c0";
        self.load_and_scan("100 columns", &format!("CREATE TABLE t (id BIGINT PRIMARY KEY{definition})"), &csv, scan)
            .await
    }

    async fn changing_rows(&mut self) -> Result<()> {
        let (rows, header) = (2e6, "id,branch,balance,note");
        let account =
            |id: u64, random: &mut Rng| format!("{id},{},{},{}", id % 97, random.u32(..1_000_000), words(random, 3));
        let all = file(self.files, "accounts", header, rows, account)?;
        let half =
            file(self.files, "changed-accounts", header, rows / 2.0, |number, random| account(2 * number, random))?;
        let rows = (rows * self.files.scale) as u64;
        let [mut upserts, mut updates, mut scans, mut mixed, mut crowded]: [Figures; 5] = Default::default();
        let mut agreed: [Agreement; 3] = Default::default();
        for name in (0..self.runs).flat_map(|_| self.names.iter().copied()) {
            let (mut system, mut random) = (System::start(name).await?, Rng::with_seed(1));
            system.create(ACCOUNTS, true).await?;
            system.load("accounts", &all).await?;
            system.settle("accounts").await?;
            upserts.add(name, system.upsert("accounts", &half, &["branch", "balance", "note"]).await?);
            agreed[0].check(name, "the upsert", system.sql(BY_BRANCH).await?)?;
            system.settle("accounts").await?;

            let mut seconds = 0.0;
            for _ in 0..SMALL_UPDATES {
                let first = random.u64(..rows);
                let keys = Vec::from_iter((0..KEYS_AN_UPDATE).map(|_| (first + random.u64(..5000)).to_string()));
                seconds += system.sql(&update(name, &format!("id IN ({})", keys.join(", ")))).await?.seconds;
            }
            updates.add(name, SMALL_UPDATES as f64 / seconds);
            system.warm(BY_BRANCH).await?;
            scans.add(name, agreed[1].check(name, "the updates", system.sql(BY_BRANCH).await?)?);

            let mut read = crate::system::Answer { rows: Vec::new(), seconds: 0.0 };
            for _ in 0..MIXED_STATEMENTS / 2 {
                let mut key = || format!("id = {}", (rows as f64).powf(random.f64()) as u64 * 7919 % rows);
                read.seconds += system.sql(&update(name, &key())).await?.seconds;
                let found = system.sql(&format!("SELECT * FROM accounts WHERE {}", key())).await?;
                read.seconds += found.seconds;
                read.rows.extend(found.rows);
            }
            mixed.add(name, MIXED_STATEMENTS as f64 / agreed[2].check(name, "the reads", read)?);
            if name.is_server() {
                crowded.add(name, crowd(&mut system, rows).await?);
            }
        }
        self.standings.add("Upsert half of a table", Unit::Seconds, upserts);
        self.standings.add("Updates of 100 keys", Unit::PerSecond, updates);
        self.standings.add("Warm scan after 200 of those", Unit::Seconds, scans);
        self.standings.add("Reads and updates of skewed keys, 1 client", Unit::PerSecond, mixed);
        self.standings.add("The same, 8 clients", Unit::PerSecond, crowded);
        Ok(())
    }
}

fn update(name: Name, condition: &str) -> String {
    match name {
        Name::Clickhouse => {
            format!("INSERT INTO accounts SELECT id, branch, balance + 1, note FROM accounts WHERE {condition}")
        }
        _ => format!("UPDATE accounts SET balance = balance + 1 WHERE {condition}"),
    }
}

/// Statements a second.
async fn crowd(system: &mut System, rows: u64) -> Result<f64> {
    let key = format!("\\set k random_zipfian(1, {rows}, 1.1) * 7919 % {rows}\n");
    let script = format!("{key}{};\n{key}SELECT * FROM accounts WHERE id = :k", update(system.name, "id = :k"));
    let before: u64 = system.sql("SELECT sum(balance) FROM accounts").await?.rows.concat().parse()?;
    let (count, rate) = pgbench(system, 8, &for_a_while(), &script)?;
    let after: u64 = system.sql("SELECT sum(balance) FROM accounts").await?.rows.concat().parse()?;
    ensure!(after == before + count, "{} has lost updates", system.name.shown());
    Ok(2.0 * rate)
}

pub async fn run(names: &[Name], files: &Files, runs: u32, standings: &mut Standings) -> Result<()> {
    let mut bench = Bench { names, files, runs, standings };
    bench.random_keys().await?;
    bench.wide_rows().await?;
    bench.changing_rows().await
}
