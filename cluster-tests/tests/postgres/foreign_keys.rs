//! Foreign keys hold for the ways in that are not SQL.

use windrow_cluster_tests::{Session, assert_mentions, refusal, tagged};
use windrow_codec::Value;
use windrow_codec::frame::Request;

use crate::{client, cluster, cluster_with, outcome, rows};

const FAMILY: &str = "CREATE TABLE parents (id BIGINT PRIMARY KEY); INSERT INTO parents SELECT generate_series(0, 999);
    CREATE TABLE children (id BIGINT PRIMARY KEY, parent BIGINT REFERENCES parents ON DELETE CASCADE)";

#[tokio::test]
async fn bulk_inserts_streams_and_imports_are_checked() {
    let (cluster, reader) = cluster_with(3, FAMILY).await;
    let node = &cluster.nodes[1];
    let mut session = Session::open(node).await.unwrap();
    let pair = |id: i64, parent: i64| tagged([[Value::Int(id), Value::Int(parent)]]);
    let (table, columns) = (|| "children".to_string(), || vec!["id".to_string(), "parent".to_string()]);
    let bulk = |rows, replace| Request::Bulk { table: table(), columns: columns(), rows, replace };
    session.call(bulk(pair(1, 1), false)).await.unwrap();
    for request in [bulk(pair(2, 1000), false), bulk(pair(1, 1000), true)] {
        assert_mentions(&refusal(session.call(request).await), &["23503", "children_parent_fkey"]);
    }
    session.call(Request::StreamStart { table: table(), columns: columns() }).await.unwrap();
    session.call(Request::StreamRows(pair(3, 1000))).await.unwrap();
    assert_mentions(&refusal(session.call(Request::StreamCommit).await), &["23503"]);

    let lines = String::from_iter((10..50_010).map(|id| format!("{id},{}\n", id % 1000)));
    let import = |last: &str| {
        node.run("import", &["children", &node.file("children.csv", format!("id,parent\n{lines}{last}")).unwrap()])
    };
    assert_mentions(&import("4,1000\n").unwrap().failure().unwrap(), &["23503", "1000"]);
    assert_eq!(rows(&reader, "SELECT * FROM children").await, ["1|1"]);
    import("4,\n").unwrap().success().unwrap();
    assert_eq!(rows(&reader, "DELETE FROM parents WHERE id > 0; SELECT count(*) FROM children").await, ["51"]);
}

#[tokio::test]
async fn keys_and_sequences_come_back_from_a_backup() {
    let more =
        "INSERT INTO children VALUES (1, 1), (2, 2); CREATE SEQUENCE tickets START 500; SELECT nextval('tickets');
        CREATE TABLE strays (parent BIGINT); INSERT INTO strays VALUES (-1);
        ALTER TABLE strays ADD FOREIGN KEY (parent) REFERENCES parents NOT VALID";
    let (from, _) = cluster_with(3, &format!("{FAMILY}; {more}")).await;
    let scratch = tempfile::tempdir().unwrap();
    let dir = scratch.path().to_str().unwrap();
    from.admin(&["backup", dir]).unwrap().success().unwrap();
    drop(from);
    let to = cluster(1);
    to.admin(&["restore", dir]).unwrap().success().unwrap();
    let restored = client(&to, 0).await;
    for sql in ["INSERT INTO children VALUES (3, -1)", "INSERT INTO strays VALUES (-2)"] {
        assert_eq!(outcome(&restored, sql).await, "23503");
    }
    assert_eq!(rows(&restored, "DELETE FROM parents WHERE id = 1; SELECT id FROM children").await, ["2"]);
    assert_eq!(rows(&restored, "SELECT parent, nextval('tickets') > 500 FROM strays").await, ["-1|t"]);
}
