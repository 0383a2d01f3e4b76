//! The `.slt` files, on one shard and on seven across three nodes: in memory, and compacted after every statement.

use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Runner};
use windrow_cluster_tests::{Cluster, Session};
use windrow_proto::admin;

struct Database {
    session: Session,
    shards: usize,
    grpc: String,
    compacts: bool,
}

/// Gives a `CREATE TABLE` so many shards, unless it has options of its own.
fn placed(sql: &str, shards: usize) -> String {
    let Some(rest) = sql.strip_prefix("CREATE TABLE ").filter(|rest| !rest.contains(") WITH (")) else {
        return sql.into();
    };
    match rest.split_once(' ') {
        Some((name, query)) if query.starts_with("AS ") => {
            format!("CREATE TABLE {name} WITH (shards = {shards}) {query}")
        }
        _ => format!("{sql} WITH (shards = {shards})"),
    }
}

#[async_trait::async_trait]
impl AsyncDB for Database {
    type Error = windrow_proto::Error;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, Self::Error> {
        let rows = self.session.sql(placed(sql, self.shards)).await?;
        if sql.to_uppercase().contains("CREATE") || self.compacts && !sql.starts_with("SELECT") {
            let mut admin = admin::connect(&self.grpc, &Default::default()).await?;
            let tables = admin.list_tables(admin::ListTablesRequest {}).await.unwrap().into_inner().tables;
            assert!(tables.iter().all(|table| table.shards == self.shards as u64), "after {sql}: {tables:?}");
            futures::future::join_all(tables.into_iter().filter(|_| self.compacts).map(async |table| {
                admin.clone().compact(admin::CompactRequest { table: table.name }).await.unwrap();
            }))
            .await;
        }
        Ok(DBOutput::Rows {
            types: vec![DefaultColumnType::Any],
            rows: rows.into_iter().map(|row| vec![row]).collect(),
        })
    }

    async fn shutdown(&mut self) {}
}

async fn run_files(nodes: usize, shards: usize, compacted: bool) {
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/slt")).unwrap();
    let (mut count, mut failures) = (0, Vec::new());
    for file in files.map(|entry| entry.unwrap().path()) {
        let cluster = Cluster::start(nodes, &["--memory", "256MB"]).unwrap();
        let node = &cluster.nodes[nodes - 1];
        let connect = || async {
            Ok(Database { session: Session::open(node).await?, shards, grpc: node.grpc.clone(), compacts: compacted })
        };
        let mut runner = Runner::new(connect);
        for record in sqllogictest::parse_file(&file).unwrap() {
            failures.extend(runner.run_async(record).await.err().map(|error| error.display(false).to_string()));
            count += 1;
        }
    }
    assert!(count > 0 && failures.is_empty(), "{}", failures.join("\n"));
}

#[tokio::test]
async fn sql_on_one_shard() {
    run_files(1, 1, false).await;
}

#[tokio::test]
async fn sql_on_one_compacted_shard() {
    run_files(1, 1, true).await;
}

#[tokio::test]
async fn sql_on_three_nodes() {
    run_files(3, 7, false).await;
}

#[tokio::test]
async fn sql_on_three_compacted_nodes() {
    run_files(3, 7, true).await;
}
