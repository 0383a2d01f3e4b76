//! The real log and catalog sync before they answer. strace makes that sync fail, or the write before it.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use windrow_cluster_tests::{NodeProcess, Session, assert_mentions, skip};
use windrow_proto::Error;

#[tokio::test]
async fn nothing_is_acknowledged_whose_write_or_sync_has_failed() {
    if Command::new("strace").arg("-V").output().is_err() {
        return skip("failed syncs", "strace");
    }
    let mut node = NodeProcess::start(&[]).unwrap();
    Session::open(&node).await.unwrap().sql("CREATE TABLE t (id INT); INSERT INTO t VALUES (1)").await.unwrap();
    let cases = [
        ("log/0000000000000001.raftlog", "INSERT INTO t VALUES (2)", "the log failed"),
        ("meta.db", "CREATE TABLE IF NOT EXISTS u (id INT); DROP TABLE u", "the catalog failed"),
    ];
    for ((file, sql, complaint), calls) in
        cases.into_iter().flat_map(|case| [(case, "fsync,fdatasync"), (case, "write,pwrite64")])
    {
        let mut session = Session::open(&node).await.unwrap();
        let mut strace = Command::new("strace");
        strace.args([
            "-f",
            "-o",
            "/dev/null",
            "-e",
            &format!("inject={calls}:error=EIO"),
            "-p",
            &node.pid().unwrap().to_string(),
        ]);
        let mut strace = strace.arg("-P").arg(node.data_dir().join(file)).stderr(Stdio::piped()).spawn().unwrap();
        let mut said = BufReader::new(strace.stderr.take().unwrap()).lines();
        assert_mentions(&said.next().unwrap().unwrap(), &["attached"]);

        let answer = session.sql(sql).await;
        assert!(matches!(answer, Err(Error::Disconnected(_))), "{file} {calls}: {answer:?}");
        assert!(!node.wait_for_exit().unwrap().success());
        assert_mentions(&node.log(), &[complaint]);
        strace.wait().unwrap();
        node.restart().unwrap();
        assert_eq!(Session::open(&node).await.unwrap().sql("SELECT * FROM t WHERE id = 1").await.unwrap(), ["1"]);
    }
}
