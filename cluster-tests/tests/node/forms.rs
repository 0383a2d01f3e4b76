//! Files as people have them give the rows that a clean one gives, or are refused with their cause.

use std::io::Write;

use windrow_cluster_tests::{Finished, NodeProcess, Session, windrow};

use crate::{assert_mentions, node_with};

const TABLE: &str =
    "CREATE TABLE t (id INT PRIMARY KEY, full_name TEXT, zip TEXT, amount FLOAT8, day DATE, paid BOOLEAN)";
const CLEAN: &str =
    "id,full_name,zip,amount,day,paid\n1,Zoë €,007,1234.5,2024-03-04,true\n2,NA,12345,,2024-12-31,false\n";
const ROWS: [&str; 2] = ["1|Zoë €|007|1234.5|2024-03-04|t", "2|NA|12345|NULL|2024-12-31|f"];
const JSON_ROWS: [&str; 2] = [
    r#"{"id": 1, "Full Name": "Zoë \u20ac", "zip": "007", "amount": 1234.5, "day": "2024-03-04", "paid": true}"#,
    r#"{"paid": false, "id": 2, "Full Name": "NA", "zip": "12345", "day": "2024-12-31"}"#,
];

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    packer.write_all(bytes).unwrap();
    packer.finish().unwrap()
}

fn forms() -> Vec<(&'static str, Vec<u8>)> {
    let (marked, semicolons) = (format!("\u{FEFF}{CLEAN}"), CLEAN.replace(',', ";"));
    let dates = |first, second| CLEAN.replace("2024-03-04", first).replace("2024-12-31", second);
    let truths = |yes, no| CLEAN.replace("true", yes).replace("false", no);
    let texts = [
        ("clean", CLEAN.into()),
        ("a byte-order mark", marked.clone()),
        ("tabs", CLEAN.replace(',', "\t")),
        ("semicolons", semicolons.clone()),
        ("bars", CLEAN.replace(',', "|")),
        ("a sep= line", format!("sep=:\r\n{}", CLEAN.replace(',', ":"))),
        ("CRLF", CLEAN.replace('\n', "\r\n")),
        ("CR", CLEAN.replace('\n', "\r")),
        ("no last line end", CLEAN.trim_end().into()),
        ("a title", format!("Sales, 2024\n\n{CLEAN}")),
        ("headings above the header", format!("Who,,,What,,\n{CLEAN}")),
        ("a space after each comma", CLEAN.replace(',', ", ").replace("007", "\"007\"")),
        ("a padded title", format!("Sales;;;;;\nExported:;2024-01-01;;;;\n;;;;;\n{semicolons}")),
        ("empty rows", format!("\n{}", CLEAN.replace('\n', "\n\n,,,,,\n \n\"\",\"\",\"\",\"\",\"\",\"\"\n"))),
        ("a separator at each end", CLEAN.replace('\n', ",\n")),
        ("other names", CLEAN.replace("id,full_name,zip", " ID ,Full  Name,ZIP")),
        (
            "another order",
            "paid,day,amount,zip,full_name,id\ntrue,2024-03-04,1234.5,007,Zoë €,1\nfalse,2024-12-31,,12345,NA,2\n"
                .into(),
        ),
        ("a decimal comma", semicolons.replace("1234.5", "1234,5")),
        ("dots for thousands", semicolons.replace("1234.5", "1.234,50")),
        ("commas for thousands", CLEAN.replace("1234.5", "\"1,234.50\"")),
        ("spaces for thousands", semicolons.replace("1234.5", "1\u{202F}234,5")),
        ("NA", CLEAN.replace(",,", ",NA,")),
        ("NULL", CLEAN.replace(",,", ",NULL,")),
        ("days first", dates("04/03/2024", "31/12/2024")),
        ("months first", dates("3/4/2024", "12/31/2024")),
        ("dotted dates", dates("04.03.2024", "31.12.2024")),
        ("named months", dates("4-Mar-2024", "\"December 31, 2024\"")),
        ("yes and no", truths("Yes", "No")),
        ("German truths", truths("WAHR", "FALSCH")),
        ("JSON Lines", JSON_ROWS.join("\r\n\r\n")),
        ("JSON", format!("[\n{}\n]\n", JSON_ROWS.join(",\n").replace(", ", ",\n  "))),
    ];
    let legacy = CLEAN.chars().map(|c| if c == '€' { 0x80 } else { c as u8 }).collect();
    let others = [
        ("UTF-16LE", utf16(&marked.replace(',', "\t"), u16::to_le_bytes)),
        ("UTF-16BE", utf16(&marked, u16::to_be_bytes)),
        ("UTF-16 without a mark", utf16(CLEAN, u16::to_le_bytes)),
        ("Windows-1252", legacy),
        ("gzip", [gzip(&CLEAN.as_bytes()[..20]), gzip(&CLEAN.as_bytes()[20..])].concat()),
        ("zstd", zstd::encode_all(JSON_ROWS.join("\n").as_bytes(), 1).unwrap()),
    ];
    texts.into_iter().map(|(name, text): (_, String)| (name, text.into_bytes())).chain(others).collect()
}

fn import(node: &NodeProcess, table: &str, contents: impl AsRef<[u8]>, flags: &[&str]) -> Finished {
    node.run("import", &[&[table, &node.file("file", contents).unwrap()], flags].concat()).unwrap()
}

async fn rows(session: &mut Session, sql: &str) -> Vec<String> {
    session.sql(sql).await.unwrap()
}

#[tokio::test]
async fn each_form_gives_the_clean_rows_in_an_old_table_and_in_a_new_one() {
    let (node, mut session) = node_with(&[&format!("{TABLE} WITH (shards = 1)")]).await;
    for (name, bytes) in forms() {
        for (table, reset) in [("t", "DELETE FROM t"), ("fresh", "DROP TABLE fresh")] {
            import(&node, table, &bytes, &[]).success().unwrap_or_else(|error| panic!("{name}, into {table}: {error}"));
            let all = format!("SELECT id, full_name, zip, amount, day, paid FROM {table} ORDER BY id");
            assert_eq!(rows(&mut session, &all).await, ROWS, "{name}, into {table}");
            session.sql(reset).await.unwrap();
        }
    }
}

#[tokio::test]
async fn what_is_ambiguous_is_refused_with_the_flag_that_settles_it() {
    let (node, mut session) = node_with(&["CREATE TABLE t (n FLOAT8, day DATE, whole INT)"]).await;
    for (contents, complaint, flags, expected) in [
        ("day\n03/04/2024\n", "line 2: column \"day\": \"03/04/2024\"", ["--dates", "mdy"], "2024-03-04"),
        ("day\n13/04/24\n", "two digits", ["--dates", "dmy"], "2024-04-13"),
        ("n,day\n\"1,234\",\n", "\"1,234\" is ambiguous", ["--decimal", "point"], "1234"),
        ("n;day\n1.234;\n", "\"1.234\" is ambiguous", ["--decimal", "comma"], "1234"),
        ("1.5,2024-01-01\n", "does not look like", ["--header-line", "0"], "1.5"),
    ] {
        for table in ["t", "fresh"] {
            assert_mentions(&import(&node, table, contents, &[]).failure().unwrap(), &[complaint, flags[0]]);
            import(&node, table, contents, &flags).success().unwrap();
            let stored = rows(&mut session, &format!("SELECT * FROM {table}")).await.concat();
            assert_eq!(stored.split('|').find(|cell| *cell != "NULL"), Some(expected), "{contents}");
            session.sql("DELETE FROM t; DROP TABLE IF EXISTS fresh").await.unwrap();
        }
    }
    assert_mentions(&import(&node, "t", "whole\n1.000\n", &[]).failure().unwrap(), &["--decimal"]);
    for (contents, cause) in [
        (&b"PK\x03\x04"[..], "spreadsheet"),
        (&gzip(CLEAN.as_bytes())[..30], "cut short"),
        (b"[{\"n\": 1}, {\"n\"", "cut short"),
        (b"{\"n\": 1}\n{\"n\": 1, \"n\": 2}", "line 2"),
        (b"PAR1\x15", "Parquet"),
        (b"\n\n", "empty"),
        (b"n,day\n1\x002,2024-01-01\n", "line 2 has a zero byte"),
        (b"```json\n{\"n\": 1}\n```\n", "Markdown"),
        (b"// rows\n{\"n\": 1}\n", "comment"),
    ] {
        assert_mentions(&import(&node, "t", contents, &[]).failure().unwrap(), &[cause]);
    }
    assert_eq!(rows(&mut session, "SELECT count(*) FROM t").await, ["0"]);
}

#[tokio::test]
async fn the_end_of_a_long_file_can_change_how_its_start_is_read() {
    let (node, mut session) = node_with(&["CREATE TABLE t (n FLOAT8, pad TEXT)"]).await;
    let start = format!("n\tpad\n{}", format!("1.234\t{}\n", "x".repeat(500)).repeat(3000));
    import(&node, "t", [start.as_bytes(), b"0,5\tcaf\xE9\n"].concat(), &[]).success().unwrap();
    assert_eq!(rows(&mut session, "SELECT count(*), sum(n), min(pad) FROM t").await, ["3001|3702000.5|café"]);
}

#[tokio::test]
async fn a_new_table_keeps_codes_and_long_ids_from_several_files_and_a_pipe() {
    let (node, mut session) = node_with(&[]).await;
    let file = node.file("a.csv", "Order,Phone,Long Id,Year\n1,+4712,12345678901234567890123,2024\n").unwrap();
    let piped = node.file("b", gzip(br#"{"order": 2, "phone": "0042", "long id": 9007199254740993}"#)).unwrap();
    let mut command = windrow();
    command.args(["import", "--host", &node.frames, "t", &file, "-", "--key", "order", "--text", "year"]);
    let printed = Finished::of(command.stdin(std::fs::File::open(piped).unwrap())).unwrap().success().unwrap();
    assert_mentions(&printed, &["(order_ bigint, phone text, long_id numeric(38,0), year text)"]);
    let expected = ["1|+4712|12345678901234567890123|2024", "2|0042|9007199254740993|NULL"];
    assert_eq!(rows(&mut session, "SELECT * FROM t ORDER BY order_").await, expected);
}

#[tokio::test]
async fn a_row_of_totals_or_units_is_pointed_out() {
    let (node, _) = node_with(&[]).await;
    let printed = import(&node, "t", "id,price,name\n,$,\n1,2,a\n2,3,b\nTotal,5,\n", &[]).success().unwrap();
    assert_mentions(&printed, &["line 5: column id is TEXT only because of \"Total\"", "line 2: column price is TEXT"]);
    assert!(!printed.contains("column name"), "{printed}");
}

#[tokio::test]
async fn a_dry_run_tells_and_stores_nothing() {
    let (node, mut session) = node_with(&[]).await;
    let printed = import(&node, "t", "Title\nA b;Day\n1,5;12/31/2024\n", &["--dry-run"]).success().unwrap();
    assert_mentions(
        &printed,
        &["separated by ';', UTF-8", "a_b double precision, decimal comma", "month first", "1 line above", "1 row"],
    );
    assert!(session.sql("SELECT * FROM t").await.is_err());
}

#[tokio::test]
async fn bad_lines_are_set_aside_with_their_reasons() {
    let table = "CREATE TABLE t (id INT PRIMARY KEY, name VARCHAR(3) NOT NULL, n INT CHECK (n > 0))";
    let (node, mut session) = node_with(&[table]).await;
    let (rejects, lines) = (
        node.file("bad.csv", "").unwrap(),
        "id,name,n\n1,a,1\n=x,b,1\n3,,1\n4,long,1\n5,e\n6,\"f\"g,1\n7,h,0\n1,i,1\n9,j,x\n10,k,\n",
    );
    assert_mentions(&import(&node, "t", lines, &["--rejects", &rejects]).success().unwrap(), &["2 rows", "8 bad rows"]);
    assert_eq!(rows(&mut session, "SELECT * FROM t ORDER BY id").await, ["1|a|1", "10|k|NULL"]);
    let written = std::fs::read_to_string(&rejects).unwrap();
    let reasons = ["'=x,b,1", "23502", "22001", "has 2", "closing quote", "23514", "23505", "22P02"];
    assert_eq!(written.lines().count(), 1 + reasons.len());
    for ((line, reason), number) in written.lines().skip(1).zip(reasons).zip(3..) {
        assert_mentions(line, &[&format!("file,{number},"), reason]);
    }
}
