//! Indexes change no answer.

use fastrand::Rng;
use windrow_cluster_tests::{NodeProcess, Session, eventually};

use crate::{assert_mentions, node_with};

const COLUMNS: &str = "(id INT PRIMARY KEY, a INT, b FLOAT8, s TEXT, doc JSONB) WITH (shards = 2)";
const INDEXES: [&str; 6] = [
    "CREATE INDEX by_a_s ON indexed (a, s)",
    "CREATE INDEX by_b ON indexed (b DESC)",
    "CREATE INDEX by_s ON indexed (s)",
    "CREATE INDEX by_shop ON indexed ((doc->>'shop'))",
    "CREATE INDEX by_n ON indexed (((doc->>'n')::int))",
    "CREATE INDEX by_trigram ON indexed USING gin (s gin_trgm_ops)",
];
const WORDS: [&str; 12] =
    ["rake", "Rake", "scythe", "twine", "Straße", "STRASSE", "été", "ÉTÉ", "50%", "a_b", "x", "hay-wain"];

fn or_null(random: &mut Rng, value: String) -> String {
    if random.u8(..12) == 0 { "NULL".into() } else { value }
}

fn float(random: &mut Rng) -> String {
    let odd = ["'NaN'", "'-0'", "0", "'Infinity'"].get(random.usize(..40)).map(|it| it.to_string());
    odd.unwrap_or_else(|| format!("{}.5", random.i32(-200..200)))
}

fn text(random: &mut Rng) -> String {
    // Some are longer than an index keeps, and differ only at their end.
    let start = if random.u8(..25) == 0 { "long ".repeat(60) } else { String::new() };
    format!("{start}{} {}{}", random.choice(WORDS).unwrap(), random.choice(WORDS).unwrap(), random.u8(..30))
}

fn row(random: &mut Rng, id: u32) -> String {
    let doc = format!(r#"'{{"shop": "s{}", "n": {}}}'"#, random.u8(..90), random.i32(-99..99));
    let values = [random.i32(-40..40).to_string(), float(random), format!("'{}'", text(random)), doc];
    format!("({id}, {})", values.map(|value| or_null(random, value)).join(", "))
}

fn write(random: &mut Rng) -> String {
    let first = random.u32(..1500);
    match random.u8(..4) {
        0 => format!("DELETE FROM $ WHERE a = {}", random.i32(-40..40)),
        1 => format!("UPDATE $ SET a = -a, s = upper(s) WHERE doc->>'shop' = 's{}'", random.u8(..90)),
        _ => {
            let rows: Vec<_> = (first..first + random.u32(1..150)).map(|id| row(random, id)).collect();
            let replace = "a = excluded.a, b = excluded.b, s = excluded.s, doc = excluded.doc";
            format!("INSERT INTO $ VALUES {} ON CONFLICT (id) DO UPDATE SET {replace}", rows.join(", "))
        }
    }
}

/// A query, the index that it could use, and whether its rows come in a fixed order.
fn query(random: &mut Rng) -> (String, &'static str, bool) {
    let (a, word, limit) = (random.i32(-40..40), random.choice(WORDS).unwrap(), random.u8(1..12));
    let way = random.choice(["", "DESC", "NULLS FIRST", "DESC NULLS LAST"]).unwrap();
    let (filter, index) = match random.u8(..22) {
        0 => (format!("a = {a}"), "by_a_s"),
        1 => (format!("a IN ({a}, 7, 8, 9) AND s >= '{word}'"), "by_a_s"),
        2 => (format!("a > {a} AND a <= {}", a + 2), "by_a_s"),
        3 => (format!("b >= {} AND b < 9.5 OR b IS NULL AND false", float(random)), "by_b"),
        4 => (format!("b = {}", float(random)), "by_b"),
        5 => (format!("s = '{}'", text(random)), "by_s"),
        6 => (format!("doc->>'shop' = 's{}'", a + 40), "by_shop"),
        7 => (format!("(doc->>'n')::int BETWEEN {a} AND {}", a + 3), "by_n"),
        8 => (format!("s LIKE '%{word} {}%'", random.choice(WORDS).unwrap()), "by_trigram"),
        9 => (format!("s ILIKE '%{word}1_'"), "by_trigram"),
        10 => (format!("similarity(s, '{}') > 0.{}", text(random), random.u8(5..9)), "by_trigram"),
        11 => {
            return (format!("SELECT id FROM $ ORDER BY a {way}, s {way}, id LIMIT {limit} OFFSET 2"), "by_a_s", true);
        }
        12 => return (format!("SELECT s FROM $ WHERE a = {a} ORDER BY s {way} LIMIT {limit}"), "by_a_s", true),
        13 => {
            return (
                format!("SELECT id FROM $ WHERE b < {} ORDER BY b {way}, id LIMIT {limit}", float(random)),
                "by_b",
                true,
            );
        }
        14 => return (format!("SELECT s FROM $ WHERE s > 'long' ORDER BY s {way} LIMIT {limit}"), "by_s", true),
        15 => (format!("{} <= b AND b < {a}.5 AND id > 99", a - 5), "by_b"),
        16 => (format!("s ILIKE '{word} %x{}%'", limit % 3), "by_trigram"),
        17 => (format!("a BETWEEN {a} AND {} AND s LIKE '%{word}%1'", a + 1), "by_a_s"),
        18 => return (format!("SELECT id FROM $ ORDER BY a {way}, s, id DESC LIMIT {limit}"), "by_a_s", true),
        19 => return (format!("SELECT id AS a, a AS id FROM $ ORDER BY id {way}, a LIMIT {limit}"), "by_a_s", true),
        20 => return (format!("SELECT id FROM $ WHERE a = {a} ORDER BY b {way}, id"), "by_a_s", true),
        _ => return (format!("SELECT id FROM $ ORDER BY doc->>'shop' {way}, id LIMIT {limit}"), "by_shop", true),
    };
    (format!("SELECT id, a, s FROM $ WHERE {filter}"), index, false)
}

async fn on_both(session: &mut Session, sql: &str, is_ordered: bool) {
    let mut answers = Vec::new();
    for table in ["indexed", "plain"] {
        let answer = answers
            .push_mut(session.sql(sql.replace('$', table)).await.unwrap_or_else(|error| panic!("{sql}: {error}")));
        if !is_ordered {
            answer.sort();
        }
    }
    assert_eq!(answers[0], answers[1], "{sql}");
}

#[tokio::test]
async fn random_writes_give_the_same_rows_with_and_without_each_kind() {
    let [indexed, plain] = ["indexed", "plain"].map(|name| format!("CREATE TABLE {name} {COLUMNS}"));
    let (mut node, mut session) = node_with(&[&indexed, &plain, "CREATE EXTENSION pg_trgm"]).await;
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    let (mut random, mut used) = (Rng::with_seed(seed), std::collections::BTreeSet::new());
    let mut earlier = Session::open(&node).await.unwrap();
    for round in 0..10 {
        // It goes on reading the rows as they were before this round's writes.
        earlier.sql("ROLLBACK; BEGIN; SELECT count(*) FROM plain").await.unwrap();
        for _ in 0..5 {
            on_both(&mut session, &write(&mut random), true).await;
        }
        match round {
            1 | 2 => drop(session.sql(INDEXES[round * 3 - 3..round * 3].join(";")).await.unwrap()),
            4 | 8 => drop(node.run("admin", &["compact", "indexed"]).unwrap().success().unwrap()),
            5 => drop(session.sql("DROP INDEX by_s; CREATE INDEX by_s ON indexed (s)").await.unwrap()),
            6 => {
                node.restart().unwrap();
                (session, earlier) = (Session::open(&node).await.unwrap(), Session::open(&node).await.unwrap());
            }
            _ => {}
        }
        for number in 0..if round == 0 { 0 } else { 45 } {
            let (sql, index, is_ordered) = query(&mut random);
            on_both(if number % 4 == 0 { &mut earlier } else { &mut session }, &sql, is_ordered).await;
            if !used.contains(index)
                && explain(&mut session, &sql.replace('$', "indexed")).await.contains(&format!("index={index},"))
            {
                used.insert(index);
            }
        }
    }
    assert_eq!(used.len(), INDEXES.len(), "only {used:?} were used");
}

async fn explain(session: &mut Session, sql: &str) -> String {
    session.sql(format!("EXPLAIN {sql}")).await.unwrap().concat()
}

fn index_files(node: &NodeProcess) -> Vec<std::path::PathBuf> {
    node.files("shards").into_iter().filter(|path| path.extension().is_some_and(|it| it == "idx")).collect()
}

#[tokio::test]
async fn an_index_is_built_once_used_where_it_pays_and_built_again_when_damaged() {
    let fill = "INSERT INTO t SELECT i, i * 7919 % 30000 FROM generate_series(1, 30000) i";
    let (mut node, mut session) =
        node_with(&["CREATE TABLE t (id INT PRIMARY KEY, a INT) WITH (shards = 1)", fill]).await;
    node.run("admin", &["compact", "t"]).unwrap().success().unwrap();
    session.sql("CREATE INDEX by_a ON t (a)").await.unwrap();
    let (few, files) = ("SELECT count(*), sum(id) FROM t WHERE a < 100", index_files(&node));
    let (answer, whole) = (session.sql(few).await.unwrap(), std::fs::read(&files[0]).unwrap());
    assert_mentions(&explain(&mut session, few).await, &["index=by_a, rows=100,"]);
    assert!(!explain(&mut session, "SELECT sum(id) FROM t WHERE a < 20000").await.contains("index="));

    let modified = || files[0].metadata().unwrap().modified().unwrap();
    let built = modified();
    session
        .sql("INSERT INTO t VALUES (0, -1); DELETE FROM t WHERE id = 0; CREATE INDEX by_id ON t (id)")
        .await
        .unwrap();
    assert_eq!(modified(), built);

    node.stop_with(libc::SIGTERM).unwrap();
    let mut damaged = whole.clone();
    damaged[40] ^= 1;
    std::fs::write(&files[0], damaged).unwrap();
    node.restart().unwrap();
    eventually(|| {
        let printed = node.run("sql", &["--format", "csv", "-c", few])?.success()?;
        assert_eq!(printed.lines().nth(1).unwrap().replace(',', "|"), answer[0]);
        (std::fs::read(&files[0])? == whole).then_some(()).ok_or_else(|| anyhow::anyhow!("it is still damaged"))
    })
    .unwrap();

    Session::open(&node).await.unwrap().sql("DROP INDEX by_a, by_id").await.unwrap();
    eventually(|| index_files(&node).is_empty().then_some(()).ok_or_else(|| anyhow::anyhow!("files are left")))
        .unwrap();
}
