use std::process::Command;

use windrow_cluster_tests::{Finished, NodeProcess};

use crate::{assert_mentions, node_with, refusal};

/// The IEEE's register of network vendors, from Debian's `ieee-data`.
const OUI: &str = "/usr/share/ieee-data/oui.csv";

fn import(node: &NodeProcess, arguments: &[&str]) -> Finished {
    node.run("import", arguments).unwrap()
}

#[tokio::test]
async fn a_real_file_loads_as_python_reads_it() {
    let script = "import collections, csv, json, sys
rows = list(csv.DictReader(open(sys.argv[1], newline='', encoding='utf-8')))
names = collections.Counter(row['Organization Name'] for row in rows)
keys = collections.Counter(row['Assignment'] for row in rows)
json.dump({'names': [{'name': name, 'rows': count} for name, count in sorted(names.items())], 'keys': keys}, sys.stdout)";
    let Ok(python) = Finished::of(Command::new("python3").args(["-c", script, OUI])).and_then(Finished::success) else {
        return windrow_cluster_tests::skip("the import of oui.csv", "python3 and Debian's ieee-data");
    };
    let expected: serde_json::Value = serde_json::from_str(&python).unwrap();
    let keyed = r#"CREATE TABLE keyed (registry TEXT, "Assignment" TEXT PRIMARY KEY, "Organization Name" TEXT, organization_address TEXT)"#;
    let (node, mut session) = node_with(&[keyed]).await;

    import(&node, &["oui", OUI]).success().unwrap();
    let sql = "SELECT coalesce(organization_name, '') AS name, count(*) AS rows FROM oui GROUP BY 1 ORDER BY 1";
    let counts = node.run("sql", &["--format", "json", "-c", sql]).unwrap().success().unwrap();
    assert!(serde_json::from_str::<serde_json::Value>(&counts).unwrap() == expected["names"]);

    let (complaint, keys) = (import(&node, &["keyed", OUI]).failure().unwrap(), expected["keys"].as_object().unwrap());
    assert!(keys.iter().any(|(key, count)| *count != 1 && complaint.contains(key)), "{complaint}");
    assert_eq!(session.sql("SELECT count(*) FROM keyed").await.unwrap(), ["0"]);
    import(&node, &["keyed", OUI, "--mode", "upsert"]).success().unwrap();
    assert_eq!(session.sql("SELECT count(*) FROM keyed").await.unwrap(), [keys.len().to_string()]);
}

#[tokio::test]
async fn a_new_table_fits_the_last_row_as_well_as_the_first() {
    let (node, mut session) = node_with(&[]).await;
    let rows: String = (0..60_000).map(|id| format!("{id},1,12,2024-01-02,\"two\nlines\"\n")).collect();
    let first = node.file("a.csv", format!("\u{FEFF}Id,Amount,Zip Code,Day,Note\n{rows}")).unwrap();
    let last = node.file("b.csv", "note;day;zip_code;amount;id\r\n\"\";;007;0.5;-1\r\n\r\n").unwrap();
    let printed = import(&node, &["Sales", &first, &last, "--key", "Id"]).success().unwrap();
    assert_mentions(
        &printed,
        &["sales (id bigint, amount double precision, zip_code text, day date, note text)", "60,001 rows"],
    );
    assert_eq!(
        session.sql("SELECT * FROM sales WHERE id < 1 ORDER BY id").await.unwrap(),
        ["-1|0.5|007|NULL|", "0|1|12|2024-01-02|two\nlines"]
    );
    assert_mentions(&refusal(session.sql("INSERT INTO sales (id) VALUES (5)").await), &["23505"]);
}

#[tokio::test]
async fn a_bad_line_is_named_and_nothing_is_stored() {
    let (node, mut session) = node_with(&["CREATE TABLE t (id INT PRIMARY KEY, name VARCHAR(20) NOT NULL)"]).await;
    let rows: String = (0..70_000).map(|id| format!("{id},\"a name\nin two\"\n")).collect();
    let cases: [(&[u8], &[&str]); 8] = [
        (b"x,a", &["22P02", "\"id\"", "\"x\""]),
        (b"5,again", &["23505", "(id)=(5)"]),
        (b"-1,a,b", &["2 fields", "has 3"]),
        (b"-1", &["2 fields", "has 1"]),
        (b"-1,", &["23502", "\"name\""]),
        (b"-1,a name that is much too long", &["22001", "\"name\""]),
        (b"-1,\"open", &["never closed"]),
        (b"-1,\xC3\xA9 \xE9", &["UTF-8"]),
    ];
    for (line, parts) in cases {
        let file = node.file("bad.csv", [b"id,name\n", rows.as_bytes(), line, b"\n-2,fine\n"].concat()).unwrap();
        assert_mentions(
            &import(&node, &["t", &file]).failure().unwrap(),
            &[parts, &["bad.csv, line 140002:"]].concat(),
        );
    }
    let file = node.file("twice.csv", "id,nom\n1,a\n1,b\n").unwrap();
    assert_mentions(&import(&node, &["t", &file]).failure().unwrap(), &["\"nom\"", "id, name"]);
    assert_mentions(&import(&node, &["fresh", &file, "--key", "id"]).failure().unwrap(), &["line 3"]);
    assert_mentions(&import(&node, &["t", "absent.csv"]).failure().unwrap(), &["absent.csv"]);
    assert_eq!(session.sql("SELECT count(*) FROM t").await.unwrap(), ["0"]);
    assert_mentions(&refusal(session.sql("SELECT * FROM fresh").await), &["42P01"]);
}

#[tokio::test]
async fn columns_that_travel_as_text_take_their_own_spellings() {
    let table = "CREATE TABLE t (id INT PRIMARY KEY, n NUMERIC, span INTERVAL, word word)";
    let (node, mut session) = node_with(&["CREATE TYPE word AS ENUM ('NA', 'none')", table]).await;
    let file = node.file("a.csv", "id;n;span;word\n1;1.234;1 day;NA\n2;1.234,50;NA;none\n3;NULL;;\n").unwrap();
    import(&node, &["t", &file]).success().unwrap();
    let rows = session.sql("SELECT * FROM t ORDER BY id").await.unwrap();
    assert_eq!(rows, ["1|1234|1 day|NA", "2|1234.50|NULL|none", "3|NULL|NULL|NULL"]);
    let unclear = node.file("b.csv", "id;n\n4;1.234\n").unwrap();
    assert_mentions(&import(&node, &["t", &unclear]).failure().unwrap(), &["ambiguous", "--decimal"]);
}

#[tokio::test]
async fn the_types_that_frames_lack_come_back_from_each_kind_of_file() {
    let columns = "(n NUMERIC, span INTERVAL, clock TIME, doc JSON, list INT[], address INET, day DATE)";
    let rows = r#"INSERT INTO t VALUES (1.500, '-1 mon 2 sec', '23:59:59.5', '{"b": 1,  "a": 2}', '{{1},{NULL}}', '::1/64', 'infinity'),
        ('NaN', NULL, NULL, NULL, '{}', NULL, '0044-03-15 BC'), (1e60, '0', '00:00', '"a"', NULL, '10.0.0.1', NULL)"#;
    let (node, mut session) = node_with(&[&format!("CREATE TABLE t {columns}"), rows]).await;
    let expected = session.sql("SELECT * FROM t ORDER BY n").await.unwrap();
    for kind in ["csv", "jsonl", "parquet", "scbf"] {
        let file = node.file(&format!("t.{kind}"), "").unwrap();
        node.run("export", &["t", "-o", &file]).unwrap().success().unwrap();
        session.sql(format!("CREATE TABLE {kind} {columns}")).await.unwrap();
        import(&node, &[kind, &file]).success().unwrap();
        assert_eq!(session.sql(format!("SELECT * FROM {kind} ORDER BY n")).await.unwrap(), expected, "{kind}");
    }
}
