//! Files that `export` writes.

use std::process::Command;

use windrow_cluster_tests::{Finished, has, skip};

use crate::{assert_mentions, node_with};

pub const EVERY_TYPE: &str = "(a BOOLEAN, b SMALLINT, c INT, d BIGINT, e REAL, f FLOAT8, g NUMERIC(38,2), h TEXT, \
    i VARCHAR(3), j CHAR(3), k BYTEA, l DATE, m TIMESTAMP, n TIMESTAMPTZ, o UUID, p JSONB)";
pub const EDGES: &str = r#"
    (false, -32768, -2147483648, -9223372036854775808, -3.4e38, 5e-324, -999999999999999999999999999999999999.99, '', '', '',
     '\x', '0001-01-01', '0001-01-01', '1969-12-31 23:59:59.999999+00', '00000000-0000-0000-0000-000000000000', '""'),
    (true, 32767, 2147483647, 9223372036854775807, 'NaN', '-Infinity', 1.23, E'a,"b";\t|\r\n日本', 'NA', 'é', '\x00ff',
     '9999-12-31', '9999-12-31 23:59:59.999999', '2024-01-01 00:00+02', '123e4567-e89b-12d3-a456-426614174000', '{"b":[1,null]}'),
    (NULL, NULL, 0, NULL, '-0', 1.234, 0, '\N', '  ', NULL, NULL, NULL, NULL, NULL, NULL, '12.50'),
    (NULL, NULL, 1, NULL, 0.1, 1e300, NULL, '=1+1', '007', '-', NULL, NULL, NULL, NULL, NULL, 'true'),
    (NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL)"#;

#[tokio::test]
async fn every_type_survives_the_trip_out_and_back_in_every_format() {
    let [original, copy] = ["original", "copy"].map(|name| format!("CREATE TABLE {name} {EVERY_TYPE}"));
    let (node, mut session) = node_with(&[&original, &copy, &format!("INSERT INTO original VALUES {EDGES}")]).await;
    let expected = session.sql("SELECT * FROM original ORDER BY c").await.unwrap();
    for ending in ["csv", "tsv", "csv.gz", "jsonl", "jsonl.zst", "json", "parquet", "scbf"] {
        let file = node.file(&format!("out.{ending}"), "old").unwrap();
        assert_mentions(&node.run("export", &["original", "-o", &file]).unwrap().success().unwrap(), &["5 rows"]);
        // Its name does not tell its kind.
        let nameless = node.file("in", std::fs::read(&file).unwrap()).unwrap();
        node.run("import", &["copy", &nameless]).unwrap().success().unwrap();
        assert_eq!(session.sql("SELECT * FROM copy ORDER BY c").await.unwrap(), expected, "{ending}");
        session.sql("DELETE FROM copy").await.unwrap();
        if ["parquet", "scbf"].contains(&ending) {
            node.run("import", &[ending, &nameless]).unwrap().success().unwrap();
            assert_eq!(session.sql(format!("SELECT * FROM {ending} ORDER BY c")).await.unwrap(), expected);
        }
    }
    let (file, one_column) = (node.file("one.csv", "").unwrap(), "SELECT h FROM original ORDER BY h");
    node.run("export", &["-c", one_column, "-o", &file]).unwrap().success().unwrap();
    node.run("import", &["one", &file]).unwrap().success().unwrap();
    assert_eq!(session.sql("SELECT * FROM one ORDER BY h").await.unwrap(), session.sql(one_column).await.unwrap());
}

#[tokio::test]
async fn a_failed_export_leaves_the_old_file() {
    let (node, _) = node_with(&[]).await;
    let (file, sql) = (node.file("out.csv", "old").unwrap(), "SELECT 1 / (i - 50000) FROM generate_series(1, 60000) i");
    assert_mentions(&node.run("export", &["-c", sql, "-o", &file]).unwrap().failure().unwrap(), &["22012"]);
    assert_mentions(&node.run("export", &["absent", "-o", &file]).unwrap().failure().unwrap(), &["42P01"]);
    assert_mentions(&node.run("export", &["t", "-o", "out.xlsx"]).unwrap().failure().unwrap(), &["--format"]);
    assert_eq!(std::fs::read_to_string(file).unwrap(), "old");
}

#[tokio::test]
async fn a_spreadsheet_runs_no_cell_and_changes_none() {
    let (node, _) = node_with(&[]).await;
    let sql = r#"SELECT '=1+1' AS "@x", ' +1' AS b, E'\t-2' AS c, '007' AS d, -5 AS e, 1234567890123456789 AS f, 'a;=b é' AS g"#;
    let printed = node.run("export", &["-c", sql, "-o", "-", "--spreadsheet"]).unwrap().success().unwrap();
    assert_eq!(printed, "\u{FEFF}'@x,b,c,d,e,f,g\r\n'=1+1,' +1,\"'\t-2\",'007,-5,'1234567890123456789,\"a;=b é\"\r\n");
}

#[tokio::test]
async fn parquet_goes_both_ways_with_another_program() {
    if !has("python3", &["-c", "import pyarrow"]) {
        return skip("the exchange of Parquet", "python3 with pyarrow");
    }
    let (node, mut session) = node_with(&[]).await;
    let [theirs, ours, fine] =
        ["theirs.parquet", "ours.parquet", "fine.parquet"].map(|name| node.file(name, "").unwrap());
    let python = |script: &str| {
        let script = format!("import sys, pyarrow as pa, pyarrow.parquet as pq\n{script}");
        Finished::of(Command::new("python3").args(["-c", &script, &theirs, &ours, &fine])).unwrap().success().unwrap()
    };
    python(
        "pq.write_table(pa.table({'Big Id': pa.array([2**64 - 1], 'uint64'), 'kind': pa.array(['a']).dictionary_encode(),
    'at': pa.array([1000], pa.timestamp('ns', 'Asia/Tokyo')), 'tags': [[{'k': 1}]], 'none': [None]}), sys.argv[1])
pq.write_table(pa.table({'at': pa.array([1], pa.timestamp('ns'))}), sys.argv[3])",
    );
    node.run("import", &["t", &theirs]).unwrap().success().unwrap();
    let row = r#"18446744073709551615|a|1970-01-01 00:00:00.000001+00|[{"k": 1}]|NULL"#;
    assert_eq!(session.sql("SELECT big_id, kind, at::text, tags, none FROM t").await.unwrap(), [row]);
    assert_mentions(&node.run("import", &["fine", &fine]).unwrap().failure().unwrap(), &["\"at\"", "finer"]);
    node.run("export", &["t", "-o", &ours]).unwrap().success().unwrap();
    let read = python("t = pq.read_table(sys.argv[2]); print(t['big_id'][0], t['kind'][0], t['at'][0].value)");
    assert_eq!(read, "18446744073709551615 a 1\n");
}
