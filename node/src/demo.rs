//! `windrow demo`

use std::io::{BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::Result;
use tokio::runtime::Runtime;
use tokio::signal::unix::SignalKind;
use windrow_codec::scbf::Kind;
use windrow_codec::{Value, text};
use windrow_commands::render::Format;
use windrow_commands::shell;
use windrow_files::import::{self, Choices, identifier, plain_names};
use windrow_proto::Client;
use windrow_server::config::Settings;
use windrow_server::{Server, Threads};

use crate::serve;

const SAMPLE_ROWS: u32 = 500_000;

const SAMPLE_QUERIES: [&str; 4] = [
    "SELECT * FROM orders WHERE id = 123456",
    "SELECT country, count(*) AS orders, round(sum(quantity * price)) AS revenue\nFROM orders GROUP BY country ORDER BY revenue DESC LIMIT 5",
    "UPDATE orders SET shipped = true WHERE NOT shipped AND ordered < '2024-02-01'",
    "SELECT product, count(*) AS waiting, min(ordered) AS oldest\nFROM orders WHERE NOT shipped GROUP BY product ORDER BY waiting DESC LIMIT 3",
];

#[derive(clap::Args)]
pub struct Options {
    /// How many nodes the cluster has
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=9))]
    nodes: u8,
    /// Files, each loaded into a table named after it [default: generated orders]
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
}

pub fn run(runtime: &Runtime, options: Options) -> Result<()> {
    serve::start_logging(tracing::level_filters::LevelFilter::ERROR, windrow_server::values::LogFormat::Text);
    let dir = tempfile::Builder::new().prefix("windrow-demo-").tempdir()?;
    serve::with_threads(runtime, async |threads| {
        let mut servers = Vec::new();
        // Catch signals, so that the demo ends normally and removes its directory.
        let signal = serve::on_signal(&[SignalKind::terminate(), SignalKind::hangup(), SignalKind::interrupt()])?;
        let shown = async {
            start(&mut servers, options.nodes, dir.path(), threads).await?;
            let mut client = Client::connect(&servers[0].frame_address.to_string()).await?;
            show(&mut client, &options.files, dir.path()).await.map(|()| client)
        };
        let shown = tokio::select! {
            client = shown => client.map(Some),
            _ = signal => Ok(None),
        };
        let result = match shown {
            Ok(Some(mut client)) if std::io::stdin().is_terminal() && std::io::stdout().is_terminal() => {
                tokio::select! {
                    done = shell::interact(&mut client, Format::Table) => done,
                    _ = serve::on_signal(&[SignalKind::terminate(), SignalKind::hangup()])? => Ok(()),
                }
            }
            other => other.map(drop),
        };
        futures::future::join_all(servers.into_iter().map(Server::stop)).await;
        result
    })
}

/// Starts the nodes. They share this process, and split the memory that one node would get.
async fn start(servers: &mut Vec<Server>, nodes: u8, dir: &Path, threads: &Threads) -> Result<()> {
    for node in 1..=nodes {
        let settings = Settings {
            data_dir: Some(dir.join(node.to_string())),
            port: Some(0),
            grpc_port: Some(0),
            pg_port: Some(0),
            http_port: Some(0),
            ..Settings::default()
        };
        let mut config = settings.over(Settings::default())?;
        config.memory /= usize::from(nodes);
        config.join.extend(servers.first().map(|first| first.grpc_address.to_string()));
        servers.push(Server::start(&config, threads).await?);
    }
    let frames = servers.iter().map(|server| server.frame_address.to_string()).collect::<Vec<_>>().join(",");
    let what = if nodes == 1 { "node".into() } else { format!("cluster of {nodes} nodes") };
    println!("A throwaway {what} is running at {frames}. Its data goes when it does.");
    let host = servers[0].postgres_address.ip();
    let port = servers[0].postgres_address.port();
    println!("For PostgreSQL's tools: psql -h {host} -p {port} -U windrow");
    println!(
        "To look at it: http://{}/ or windrow admin --host {} status\n",
        servers[0].http_address, servers[0].grpc_address
    );
    Ok(())
}

async fn show(client: &mut Client, files: &[PathBuf], scratch: &Path) -> Result<()> {
    let mut queries = Vec::new();
    if files.is_empty() {
        let path = scratch.join("orders.csv");
        write_sample(&path)?;
        let mut choices = Choices::default();
        choices.key.push("id".into());
        import::import(client, "orders", &[path], &choices).await?;
        queries.extend(SAMPLE_QUERIES.map(String::from));
    }
    let stems: Vec<_> =
        files.iter().map(|file| file.file_prefix().unwrap_or_default().to_string_lossy().into_owned()).collect();
    for (file, table) in files.iter().zip(plain_names(&stems)) {
        let fields = import::import(client, &table, std::slice::from_ref(file), &Choices::default()).await?;
        let table = identifier(&table);
        queries.extend([format!("SELECT count(*) FROM {table}"), format!("SELECT * FROM {table} LIMIT 5")]);
        if let Some(column) = fields.iter().find(|field| field.kind == Kind::Text).map(|field| identifier(&field.name))
        {
            queries.push(format!("SELECT {column}, count(*) FROM {table} GROUP BY 1 ORDER BY 2 DESC LIMIT 5"));
        }
    }
    println!();
    for sql in queries {
        println!("windrow> {};", sql.replace('\n', "\n      -> "));
        shell::execute(client, &sql, Format::Table).await?;
    }
    Ok(())
}

/// Writes made-up orders as CSV, the same each time.
fn write_sample(path: &Path) -> Result<()> {
    let countries = ["Brazil", "Canada", "Germany", "India", "Japan", "Kenya", "Mexico", "Norway"];
    let products =
        [("rake", 2450), ("scythe", 8900), ("twine", 375), ("pitchfork", 3199), ("gloves", 1225), ("barrow", 11_950)];
    let mut random = fastrand::Rng::with_seed(1);
    let mut out = BufWriter::new(std::fs::File::create(path)?);
    // 2024-01-01, which is 19,723 days after 1970 began.
    let new_year = 19_723 * text::DAY_MICROS;
    writeln!(out, "id,ordered,country,product,quantity,price,shipped")?;
    for id in 1..=SAMPLE_ROWS {
        let ordered = Value::Timestamp(new_year + i64::from(id) * 60_000_000);
        let country = countries[random.usize(..countries.len()).min(random.usize(..countries.len()))];
        let (product, cents) = products[random.usize(..products.len())];
        let quantity = random.u8(1..=9);
        writeln!(
            out,
            "{id},{ordered},{country},{product},{quantity},{},{}",
            Value::Numeric(cents, 2),
            random.u8(..20) > 0
        )?;
    }
    Ok(out.flush()?)
}
