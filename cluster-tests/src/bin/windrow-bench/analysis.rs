//! TPC-H: loading `lineitem`, getting it out again, and the 22 queries.

use anyhow::{Context, Result};
use windrow_cluster_tests::tpch::{self, LINEITEM, OTHER_TABLES};

use crate::files::Files;
use crate::standings::{Figures, Standings, Unit};
use crate::system::{Agreement, Name, System, WARM_UPS, seconds_of};

const CHECK: &str = "SELECT count(*), sum(l_partkey), sum(l_extendedprice), max(l_comment) FROM lineitem";
/// For the joins and correlated subqueries that PostgreSQL does by nested loops. The other three get none.
const POSTGRESQL_INDEXES: [&str; 5] = [
    "lineitem (l_partkey, l_suppkey)",
    "orders (o_custkey)",
    "partsupp (ps_suppkey)",
    "customer (c_nationkey)",
    "orders (o_orderdate)",
];

/// The query as one statement with the specification's limit, in words that all four read the same way.
pub fn query_text(number: usize, scale: f64) -> String {
    let text = tpch::query(number, scale);
    match (number, text.split(';').collect::<Vec<_>>().as_slice()) {
        (3, _) => format!("{text} limit 10"),
        (10, _) => format!("{text} limit 20"),
        (2 | 18 | 21, _) => format!("{text} limit 100"),
        // ClickHouse would work these out as doubles, and lose the rows at one end.
        (6, _) => text.replace("0.06 - 0.01", "0.05").replace("0.06 + 0.01", "0.07"),
        // The specification leaves the order of ties open.
        (11, _) => format!("{text}, ps_partkey"),
        (15, [view, query, _]) => {
            let view = view[view.find("select").unwrap_or(0)..].replacen("l_suppkey", "l_suppkey as supplier_no", 1);
            format!("with revenue0 as ({}) {query}", view.replace("l_discount))", "l_discount)) as total_revenue"))
        }
        _ => text,
    }
}

/// Each of TPC-H's tables but `lineitem`, and the statement that creates it.
pub fn other_tables() -> impl Iterator<Item = (&'static str, &'static str)> {
    OTHER_TABLES.split(';').filter_map(|definition| Some((definition.split_whitespace().nth(2)?, definition)))
}

/// Gives the systems of the last run, which hold `lineitem`.
pub async fn load(names: &[Name], files: &Files, runs: u32, standings: &mut Standings) -> Result<Vec<System>> {
    let (csv, mut systems, mut agreed) = (files.tpch("lineitem")?, Vec::new(), Agreement::default());
    let (mut loads, mut copies, mut sizes): (Figures, Figures, Figures) = Default::default();
    for _ in 0..runs {
        systems.clear();
        let mut copied = System::start(Name::Windrow).await?;
        copied.create(LINEITEM, false).await?;
        copies.add(Name::Windrow, seconds_of(&mut copied.psql(&[&System::copy_command("lineitem", &csv)])?)?);
        agreed.check(Name::Windrow, "the copy", copied.sql(CHECK).await?)?;
        drop(copied);
        for name in names.iter().copied() {
            let system = systems.push_mut(System::start(name).await?);
            system.create(LINEITEM, false).await?;
            loads.add(name, system.load("lineitem", &csv).await?);
            system.settle("lineitem").await?;
            sizes.add(name, system.megabytes("lineitem").await?);
            agreed.check(name, "the load", system.sql(CHECK).await?)?;
        }
    }
    copies.set(Name::Postgresql, loads.of(Name::Postgresql));
    standings.add("Load `lineitem` from CSV", Unit::Seconds, loads).target(Name::Clickhouse, 1.0).chart();
    standings.add("The same through psql's `\\copy`", Unit::Seconds, copies).target(Name::Postgresql, 4.0);
    standings.add("Its size on disk, compacted", Unit::Megabytes, sizes).target(Name::Clickhouse, 1.0).chart();
    Ok(systems)
}

fn into_arrow(systems: &mut [System], runs: u32, standings: &mut Standings) -> Result<()> {
    let ([mut first, mut times], mut agreed): ([Figures; 2], Agreement) = Default::default();
    for system in systems {
        let answers =
            system.arrow("SELECT * FROM lineitem", &["l_orderkey", "l_suppkey", "l_comment"], WARM_UPS + runs)?;
        for (run, answer) in (0..).zip(answers) {
            let seconds = agreed.check(system.name, "the pyarrow table", answer)?;
            match run {
                0 => first.add(system.name, seconds),
                WARM_UPS.. => times.add(system.name, seconds),
                _ => {}
            }
        }
    }
    standings.add("All of it into pyarrow", Unit::Seconds, times).target(Name::Postgresql, 10.0).chart();
    standings.add("The same, first run of the process", Unit::Seconds, first);
    Ok(())
}

pub async fn query(systems: &mut [System], files: &Files, runs: u32, standings: &mut Standings) -> Result<()> {
    let (mut agreed, [mut first, mut second]): ([Agreement; 22], [Figures; 2]) = Default::default();
    for _ in 0..runs {
        for system in &mut *systems {
            system.restart().await?;
            for times in [&mut first, &mut second] {
                times.add(
                    system.name,
                    agreed[0].check(system.name, "Q1", system.sql(&query_text(1, files.scale)).await?)?,
                );
            }
        }
    }
    into_arrow(systems, runs, standings)?;
    for system in &mut *systems {
        for (table, definition) in other_tables() {
            system.create(definition, false).await?;
            system.load(table, &files.tpch(table)?).await?;
            system.settle(table).await?;
        }
        for index in POSTGRESQL_INDEXES.iter().take(if system.name == Name::Postgresql { usize::MAX } else { 0 }) {
            system.sql(&format!("CREATE INDEX ON {index}; CHECKPOINT")).await?;
        }
    }
    let mut times: [Figures; 22] = Default::default();
    for ((number, agreed), times) in (1..).zip(&mut agreed).zip(&mut times) {
        for (run, place) in
            (0..WARM_UPS + runs).flat_map(|run| (0..systems.len()).map(move |place| (run, place))).collect::<Vec<_>>()
        {
            let system = &mut systems[place];
            let answer = system.sql(&query_text(number, files.scale)).await?;
            let seconds = agreed.check(system.name, &format!("Q{number}"), answer)?;
            if run >= WARM_UPS {
                times.add(system.name, seconds);
            }
        }
    }
    let mut means = Figures::default();
    for (name, run) in systems.iter().flat_map(|system| (0..runs as usize).map(|run| (system.name, run))) {
        let logarithms = times.iter().map(|times| Some(times.of(name)?.0[run].ln())).sum::<Option<f64>>();
        means.add(name, (logarithms.context("a query was not timed")? / times.len() as f64).exp());
    }
    standings.add("22 queries, warm, geometric mean", Unit::Seconds, means).target(Name::Clickhouse, 1.0).chart();
    let both = first.of(Name::Windrow).zip(times[0].of(Name::Clickhouse));
    let met = both.map(|(ours, warm)| ours.median() <= 2.0 * warm.median());
    let first = standings.add("Q1, first run after a restart", Unit::Seconds, first);
    first.judged("twice ClickHouse's warm time".into(), met);
    standings.add("Q1, second run", Unit::Seconds, second);
    (1..).zip(times).for_each(|(number, times)| _ = standings.add(&format!("Q{number}, warm"), Unit::Seconds, times));
    Ok(())
}
