//! The `.slt` files, on one shard and on seven across three nodes: in memory, and compacted after every statement.

use std::path::Path;
use std::sync::Mutex;

use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Runner};
use windrow_cluster_tests::Cluster;
use windrow_codec::Value;
use windrow_proto::{Client, Options, admin};

/// Files that run at a time. Most of the time of each goes in waiting for its cluster.
const FILES_AT_ONCE: usize = 3;

struct Database {
    client: Client,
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
        let result = self.client.query(&placed(sql, self.shards), &[]).await?;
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
            rows: result
                .rows()?
                .iter()
                .map(|row| vec![Vec::from_iter(row.iter().map(Value::to_string)).join("|")])
                .collect(),
        })
    }

    async fn shutdown(&mut self) {}
}

/// Returns the failures.
async fn run_file(file: &Path, nodes: usize, shards: usize, compacts: bool) -> Vec<String> {
    let cluster = Cluster::start(nodes, &["--memory", "256MB"]).unwrap();
    let node = &cluster.nodes[nodes - 1];
    let connect = || async {
        let mut options = Options::default();
        options.unrounded = true;
        Ok(Database {
            client: Client::connect_with(&node.frames, options).await?,
            shards,
            grpc: node.grpc.clone(),
            compacts,
        })
    };
    let mut runner = Runner::new(connect);
    let records = sqllogictest::parse_file(file).unwrap();
    assert!(!records.is_empty());
    let mut failures = Vec::new();
    for record in records {
        failures.extend(runner.run_async(record).await.err().map(|error| error.display(false).to_string()));
    }
    failures
}

fn run_files(nodes: usize, shards: usize, compacts: bool) {
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/slt")).unwrap();
    let mut files: Vec<_> = files.map(|entry| entry.unwrap().path()).collect();
    // Neither shards nor segments matter to a file without tables.
    files.retain(|file| nodes == 1 && !compacts || std::fs::read_to_string(file).unwrap().contains("CREATE TABLE"));
    assert!(!files.is_empty());
    let waiting = Mutex::new(files);
    let work = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let files = std::iter::from_fn(|| waiting.lock().unwrap().pop());
        Vec::from_iter(files.flat_map(|file| runtime.block_on(run_file(&file, nodes, shards, compacts))))
    };
    let failures = std::thread::scope(|scope| {
        [(); FILES_AT_ONCE].map(|()| scope.spawn(work)).map(|it| it.join().unwrap()).concat()
    });
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn sql_on_one_shard() {
    run_files(1, 1, false);
}

#[test]
fn sql_on_one_compacted_shard() {
    run_files(1, 1, true);
}

#[test]
fn sql_on_three_nodes() {
    run_files(3, 7, false);
}

#[test]
fn sql_on_three_compacted_nodes() {
    run_files(3, 7, true);
}
