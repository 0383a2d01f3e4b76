//! Generated joins of tables that differ enough in size to be reordered and sifted, against a real PostgreSQL.

use fastrand::Rng;
use windrow_cluster_tests::postgres::Postgres;
use windrow_cluster_tests::skip;

use crate::{client, cluster, rows};

const SIZES: [u32; 5] = [7, 60, 900, 5000, 20_000];
const KEYS: [&str; 7] = ["id", "id", "id", "near", "near", "far", "name"];

fn table(number: usize) -> String {
    format!(
        "CREATE TABLE t{number} (id INT PRIMARY KEY, near INT, far BIGINT, name TEXT, kind SMALLINT);
         INSERT INTO t{number} SELECT i, nullif(i * 7919 % 6007 % (i + 7) - 3, i % 50), nullif(i % 6007 * 1099511627776, 0),
             'n' || i * 31 % 9001, i * 13 % 23 FROM (SELECT i::bigint FROM generate_series(0, {}) i) numbers",
        SIZES[number]
    )
}

fn filter(alias: usize, random: &mut Rng) -> String {
    match random.u8(..4) {
        0 => format!("r{alias}.kind % 4 = {}", random.u8(..4)),
        1 => format!("r{alias}.id < {}", random.u32(1..3000)),
        2 => format!("r{alias}.name LIKE '%{}%'", random.u8(..10)),
        _ => format!("(r{alias}.near IS NULL OR r{alias}.kind > 17)"),
    }
}

fn relation(alias: usize, random: &mut Rng) -> String {
    let table = random.usize(..SIZES.len());
    let rows = match random.u8(..9) {
        0 => format!(
            "(SELECT near, min(id) AS id, max(far) AS far, min(name) AS name, count(*) AS kind FROM t{table} GROUP BY 1)"
        ),
        1 => format!("(SELECT * FROM t{table} ORDER BY id DESC LIMIT 500)"),
        3 => format!("(SELECT * FROM t{table} ORDER BY name, id OFFSET 3)"),
        2 => format!("(SELECT * FROM t{table} UNION ALL SELECT * FROM t1)"),
        _ => format!("t{table}"),
    };
    format!("{rows} r{alias}")
}

/// Ties a relation to those before `known`.
fn link(alias: usize, known: usize, random: &mut Rng) -> String {
    let (key, other) = (KEYS[random.usize(..KEYS.len())], random.usize(..known));
    let partner = if ["id", "near"].contains(&key) { KEYS[random.usize(2..4)] } else { key };
    let more = match (random.u8(..12), random.usize(..known)) {
        (0, third) => format!(" AND r{alias}.kind <= r{third}.kind"),
        (1, third) => format!(" AND r{alias}.id = r{third}.id"),
        (2, third) => format!(" AND r{alias}.kind % 2 = r{third}.id % 2"),
        (3, third) => format!(" AND nullif(r{alias}.id % 2, 0) IS NOT DISTINCT FROM nullif(r{third}.id % 2, 0)"),
        _ => String::new(),
    };
    format!("r{alias}.{key} = r{other}.{partner}{more}")
}

fn query(random: &mut Rng) -> String {
    let (count, mut from, mut conditions) = (random.usize(2..6), relation(0, random), vec!["true".to_owned()]);
    for alias in 1..count {
        let kind = ["LEFT", "RIGHT", "FULL"].get(random.usize(..12)).unwrap_or(&"");
        from += &format!(" {kind} JOIN {} ON {}", relation(alias, random), link(alias, alias, random));
    }
    for _ in 0..random.usize(..3) {
        conditions.push(filter(random.usize(..count), random));
    }
    let (inner, own, not) = (relation(9, random), filter(9, random), ["", "NOT"][random.usize(..2)]);
    match random.u8(..5) {
        0 => {
            conditions.push(format!("{not} EXISTS (SELECT 1 FROM {inner} WHERE {own} AND {})", link(9, count, random)))
        }
        1 => conditions.push(format!("r0.near {not} IN (SELECT near FROM {inner} WHERE {own})")),
        _ => {}
    }
    let [a, b] = [0; 2].map(|_| random.usize(..count));
    let totals = format!("count(*), sum(r{a}.id), count(r{b}.near), max(r{b}.name), sum(r{a}.kind * r{b}.kind)");
    format!("SELECT {totals} FROM {from} WHERE {}", conditions.join(" AND "))
}

#[tokio::test(flavor = "multi_thread")]
async fn generated_joins_give_the_rows_that_postgresql_does() {
    if !Postgres::is_installed() {
        return skip("generated joins", "Debian's postgresql");
    }
    let (cluster, postgres) = (cluster(1), Postgres::start("fsync = off\njit = off\nenable_nestloop = off").unwrap());
    let (ours, theirs) = (client(&cluster, 0).await, postgres.connect().await.unwrap());
    let both = async |sql: &str| tokio::join!(rows(&ours, sql), rows(&theirs, sql));
    for number in 0..SIZES.len() {
        both(&table(number)).await;
        cluster.admin(&["compact", &format!("t{number}")]).unwrap().success().unwrap();
        both(&format!("UPDATE t{number} SET near = near + 1 WHERE id % 97 = 5; ANALYZE")).await;
    }
    let setting = |name, default| std::env::var(name).map_or(default, |number| number.parse().unwrap());
    let (mut random, queries, mut with_rows) = (Rng::with_seed(setting("SEED", 1)), setting("STATEMENTS", 200), 0);
    for _ in 0..queries {
        let sql = query(&mut random);
        let (found, expected) = both(&sql).await;
        assert_eq!(found, expected, "{sql}");
        with_rows += u64::from(!found[0].starts_with("0|"));
    }
    assert!(with_rows > queries / 2, "only {with_rows} had rows");

    let star = "SELECT count(*) FROM t4 JOIN t3 ON t4.near = t3.id JOIN t1 ON t3.near = t1.id WHERE t1.kind = 3";
    let plan = rows(&ours, &format!("EXPLAIN ANALYZE {star}")).await.concat();
    let order = ["table=t1", "table=t3", "table=t4"].map(|scan| plan.find(scan).unwrap());
    assert!(order.is_sorted() && plan.matches("sieves=1").count() == 2, "{plan}");
}
