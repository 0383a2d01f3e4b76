use windrow_cluster_tests::{NodeProcess, Session, tagged};
use windrow_codec::frame::{Request, Rows};
use windrow_codec::scbf::{CellsBuilder, Field, RowGroup, Writer};
use windrow_codec::{Type, Value};
use windrow_proto::{Client, LoadMode};

use crate::{assert_mentions, names, node_with, refusal};

const ITEMS: &str = "CREATE TABLE items (id INT PRIMARY KEY, name TEXT NOT NULL, stock SMALLINT DEFAULT 5)";
const ALL: &str = "SELECT * FROM items ORDER BY id";

fn items(rows: &[(i32, &str)]) -> Rows {
    tagged(rows.iter().map(|(id, name)| [(*id).into(), (*name).into()]))
}

fn binary(table: &str, rows: Rows, replace: bool) -> Request {
    Request::Bulk { table: table.into(), columns: names(&["id", "name"]), rows, replace }
}

fn json(table: &str, objects: &[&str]) -> Request {
    let data: Vec<u8> =
        objects.iter().flat_map(|text| [&(text.len() as u32).to_le_bytes(), text.as_bytes()].concat()).collect();
    Request::BulkJson { table: table.into(), rows: Rows { count: objects.len() as u32, data: data.into() } }
}

fn start(table: &str) -> Request {
    Request::StreamStart { table: table.into(), columns: names(&["id", "name"]) }
}

fn fields() -> [Field; 2] {
    [Field::new("id", Type::BigInt), Field::new("name", Type::Text)]
}

fn group(ids: impl Iterator<Item = i64>, name: &str) -> RowGroup {
    let [mut id_cells, mut name_cells] = fields().map(|field| CellsBuilder::new(field.kind, 0));
    let rows = ids.inspect(|id| id_cells.push(&(*id).into()).and(name_cells.push(&name.into())).unwrap()).count();
    RowGroup { rows, columns: vec![id_cells.finish(), name_cells.finish()] }
}

async fn load(
    node: &NodeProcess,
    mode: LoadMode,
    id: Option<[u8; 16]>,
    groups: &[RowGroup],
) -> windrow_proto::Result<u64> {
    let mut client = Client::connect(&node.frames).await?;
    let mut load = client.load("items", &fields(), mode, id).await?;
    for group in groups {
        load.send(group).await?;
    }
    load.commit().await
}

#[tokio::test]
async fn the_three_bulk_inserts_enforce_keys_and_types() {
    let (_node, mut session) = node_with(&[ITEMS]).await;
    let objects = [r#"{"fields": {"id": 1, "name": "a"}}"#, r#"{"name": "b", "ID": "2", "stock": null}"#];
    assert_eq!(session.call(json("items", &objects)).await.unwrap(), ["2"]);
    assert_eq!(session.call(binary("Items", items(&[(3, "c")]), false)).await.unwrap(), ["1"]);
    assert_eq!(session.call(binary("items", items(&[(3, "x"), (4, "d"), (3, "e")]), true)).await.unwrap(), ["3"]);

    let fine = r#"{"id": 8, "name": "fine"}"#;
    let second = |id: Value<'static>, name: Value<'static>| tagged([[8.into(), "fine".into()], [id, name]]);
    let cases: [(Request, &[&str]); 10] = [
        (json("items", &[fine, r#"{"id": 1, "name": "again"}"#]), &["23505", "(id)=(1)"]),
        (json("items", &[fine, r#"{"id": 9}"#]), &["23502", "\"name\""]),
        (json("items", &[fine, r#"{"id": 9, "colour": 1}"#]), &["42703", "colour"]),
        (json("items", &[fine, "[9]"]), &["22P02"]),
        (json("items", &[fine, r#"{"id": 9, "name": "n", "stock": 40000}"#]), &["22003", "\"stock\""]),
        (binary("items", items(&[(8, "a"), (8, "b")]), false), &["23505", "(id)=(8)"]),
        (binary("items", second(9.5.into(), "n".into()), true), &["22000", "\"id\""]),
        (binary("items", second(true.into(), "n".into()), true), &["42804", "\"id\""]),
        (binary("items", second(Value::Null, "n".into()), true), &["23502", "\"id\""]),
        (binary("items", Rows { count: 2, ..items(&[(8, "ragged")]) }, true), &["08P01", "\"id\""]),
    ];
    for (request, parts) in cases {
        assert_mentions(&refusal(session.call(request).await), &[parts, &["row 2"]].concat());
    }
    let wide = "x".repeat(17 << 20);
    assert_mentions(&refusal(session.call(binary("items", items(&[(8, &wide)]), false)).await), &["54000", "row 1"]);
    assert_eq!(session.sql(ALL).await.unwrap(), ["1|a|5", "2|b|NULL", "3|e|5", "4|d|5"]);
}

#[tokio::test]
async fn a_missing_table_is_created_only_by_a_load_that_commits() {
    let (_node, mut session) = node_with(&[]).await;
    session
        .call(json(
            "events",
            &[r#"{"n": 1, "doc": {"b":1}}"#, r#"{"n": 2.5, "ok": true}"#, r#"{"n": 2.5, "ok": true}"#],
        ))
        .await
        .unwrap();
    assert_eq!(
        session.sql("SELECT * FROM events ORDER BY n").await.unwrap(),
        [r#"1|{"b": 1}|NULL"#, "2.5|NULL|t", "2.5|NULL|t"]
    );

    session.call(start("later")).await.unwrap();
    session.call(Request::StreamRows(items(&[(1, "a")]))).await.unwrap();
    assert_mentions(
        &refusal(session.call(Request::StreamRows(tagged([["one".into(), "b".into()]]))).await),
        &["row 2"],
    );
    refusal(session.call(Request::StreamCommit).await);
    assert_mentions(&refusal(session.sql("SELECT * FROM later").await), &["42P01"]);

    let strict = NodeProcess::start(&["--auto-create-tables", "false"]).unwrap();
    let refused = Session::open(&strict).await.unwrap().call(binary("items", items(&[(1, "a")]), false)).await;
    assert_mentions(&refusal(refused), &["42P01"]);
}

#[tokio::test]
async fn a_stream_is_whole_or_absent() {
    let (node, mut session) = node_with(&[ITEMS]).await;
    let rows = |rows| Request::StreamRows(items(rows));
    assert_mentions(&refusal(session.call(rows(&[(1, "early")])).await), &["25P01"]);

    let bad_rows =
        [Request::StreamRows(tagged([["x".into(), "y".into()]])), Request::Chunk("SCBF".into()), start("items")];
    for spoiler in bad_rows {
        session.call(start("items")).await.unwrap();
        session.call(rows(&[(1, "lost")])).await.unwrap();
        refusal(session.call(spoiler).await);
        assert_mentions(&refusal(session.call(rows(&[(2, "lost")])).await), &["25P02"]);
        assert_mentions(&refusal(session.call(Request::StreamCommit).await), &["25P02"]);
    }
    let mut leaver = Session::open(&node).await.unwrap();
    for session in [&mut session, &mut leaver] {
        session.call(start("items")).await.unwrap();
        session.call(rows(&[(1, "lost")])).await.unwrap();
    }
    drop(leaver);
    session.call(Request::Abort).await.unwrap();
    assert_mentions(&refusal(session.call(Request::StreamCommit).await), &["25P01"]);

    session.call(start("items")).await.unwrap();
    session.call(rows(&[(3, "first"), (4, "kept")])).await.unwrap();
    session.call(rows(&[(3, "second")])).await.unwrap();
    assert!(session.sql(ALL).await.unwrap().is_empty());
    assert_eq!(session.call(Request::StreamCommit).await.unwrap(), ["3"]);
    assert_eq!(session.sql(ALL).await.unwrap(), ["3|second|5", "4|kept|5"]);
}

#[tokio::test]
async fn load_modes_hold_through_the_log_and_through_files() {
    for size in [10, 12_000] {
        let (node, mut session) = node_with(&[ITEMS]).await;
        let named = |ids: std::ops::Range<i64>, name: &str| group(ids.rev(), &name.repeat(400));
        assert_eq!(load(&node, LoadMode::Insert, None, &[named(0..size, "a")]).await.unwrap(), size as u64);
        let refused = load(&node, LoadMode::Insert, None, &[named(size..2 * size, "b"), named(0..1, "b")]).await;
        assert_mentions(&refusal(refused), &["23505", &format!("row {}:", size + 1), "(id)=(0)"]);
        load(&node, LoadMode::Upsert, None, &[named(size / 2..2 * size, "c"), named(size..2 * size, "d")])
            .await
            .unwrap();
        load(&node, LoadMode::Skip, None, &[named(0..3 * size, "e"), named(2 * size..3 * size, "f")]).await.unwrap();

        let counts = session.sql("SELECT left(name, 1), count(*) FROM items GROUP BY 1 ORDER BY 1").await.unwrap();
        assert_eq!(
            counts,
            [("a", size / 2), ("c", size / 2), ("d", size), ("e", size)].map(|(name, n)| format!("{name}|{n}"))
        );
        assert_eq!(session.sql("UPDATE items SET stock = stock + 1").await.unwrap(), [(3 * size).to_string()]);
        assert_eq!(session.sql("DELETE FROM items WHERE id > 0").await.unwrap(), [(3 * size - 1).to_string()]);
        assert_eq!(session.sql("SELECT id, stock FROM items").await.unwrap(), ["0|6"]);
    }
}

#[tokio::test]
async fn a_load_id_commits_once_also_across_a_restart() {
    let (mut node, _) = node_with(&["CREATE TABLE items (id INT, name TEXT)"]).await;
    let (id, rows) = (Some([7; 16]), [group(0..50, "once")]);
    let racing = futures::future::join_all([0, 1, 2].map(|_| load(&node, LoadMode::Insert, id, &rows))).await;
    assert_eq!(racing.into_iter().map(Result::unwrap).collect::<Vec<_>>(), [50; 3]);
    node.restart().unwrap();
    assert_eq!(load(&node, LoadMode::Insert, id, &[group(0..3, "other rows")]).await.unwrap(), 50);
    assert_eq!(load(&node, LoadMode::Insert, None, &rows).await.unwrap(), 50);
    assert_eq!(Session::open(&node).await.unwrap().sql("SELECT count(*) FROM items").await.unwrap(), ["100"]);
}

#[tokio::test]
async fn a_load_takes_any_split_and_needs_its_end_marker() {
    let (_node, mut session) = node_with(&[ITEMS]).await;
    for complete in [false, true] {
        let mut writer = Writer::new(&fields()).unwrap();
        writer.push(&group(1..3, "split")).unwrap();
        if complete {
            writer.finish();
        }
        session.call(Request::LoadStart { mode: LoadMode::Insert, id: [0; 16], table: "items".into() }).await.unwrap();
        while let Some(chunk) = writer.chunk(3) {
            session.call(Request::Chunk(chunk)).await.unwrap();
        }
        assert_eq!(session.call(Request::StreamCommit).await.is_ok(), complete);
    }
    assert_eq!(session.sql(ALL).await.unwrap(), ["1|split|5", "2|split|5"]);
}
