//! A node on a small file system, in a mount namespace of its own.

use std::io::Write;

use windrow_cluster_tests::{NodeProcess, Session, assert_mentions, refusal, skip};

const COUNT: &str = "SELECT count(*) FROM kept";

/// About 10 MB that do not compress much.
fn load(table: &str) -> String {
    let pad = (0..10).map(|part| format!("md5(random()::text || {part} || i)")).collect::<Vec<_>>().join(" || ");
    format!("INSERT INTO {table} SELECT {pad} FROM generate_series(1, 30000) AS i")
}

#[tokio::test]
async fn writes_are_refused_while_reads_and_drops_go_on_and_all_recovers() {
    if !crate::can_unshare() {
        return skip("the full disk", "user namespaces");
    }
    let mut node = NodeProcess::new("127.0.0.1", [0, 0], vec!["--memory=128MB".into()]).unwrap();
    let mount = "mkdir data && mount -t tmpfs -o size=80m none data && exec \"$@\"";
    node.wrapper = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, "sh"].map(String::from).into();
    node.restart().unwrap();
    let mut session = Session::open(&node).await.unwrap();
    for table in ["kept", "large", "spare"] {
        session.sql(format!("CREATE TABLE {table} (pad TEXT) WITH (shards = 2)")).await.unwrap();
        session.sql(format!("INSERT INTO {table} VALUES ('first')")).await.unwrap();
    }

    // Filled by the node itself.
    let mut loads = 0;
    let full = loop {
        match session.sql(load("large")).await {
            Ok(_) => loads += 1,
            refused => break refusal(refused),
        }
    };
    assert_mentions(&full, &["53100", "disk"]);
    assert!(loads > 1 && !node.log().contains("ERROR"));
    assert_eq!(session.sql("SELECT count(*) FROM large").await.unwrap(), [(1 + 30000 * loads).to_string()]);
    session.sql("DROP TABLE large").await.unwrap();
    recovers(&mut session, &load("kept")).await;

    // Filled to the last byte by something else.
    let filler = format!("/proc/{}/root{}/filler", node.pid().unwrap(), node.data_dir().display());
    let mut file = std::fs::File::create(&filler).unwrap();
    while file.write_all(&[1; 4096]).is_ok() {}
    let mut rows = 30001;
    let full = loop {
        match session.sql("INSERT INTO kept VALUES ('more')").await {
            Ok(_) => rows += 1,
            refused => break refusal(refused),
        }
    };
    assert_mentions(&full, &["53100", "disk"]);
    assert_eq!(session.sql(COUNT).await.unwrap(), [rows.to_string()]);
    session.sql("DROP TABLE spare").await.unwrap();
    drop(file);
    std::fs::remove_file(filler).unwrap();
    session.sql("INSERT INTO kept VALUES ('last')").await.unwrap();
    session.sql(load("kept")).await.unwrap();
    assert_eq!(session.sql(COUNT).await.unwrap(), [(rows + 30001).to_string()]);
    assert!(!node.log().contains("ERROR"), "{}", node.log());
}

/// A dropped table's files go in the background.
async fn recovers(session: &mut Session, sql: &str) {
    for _ in 0..100 {
        match session.sql(sql).await {
            Ok(_) => return,
            refused => assert_mentions(&refusal(refused), &["53100"]),
        }
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
    panic!("the space has not come back");
}
