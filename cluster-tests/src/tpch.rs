//! [TPC-H](https://www.tpc.org/tpch/): its tables, and the rows and queries that `tpchgen` has for them.

use std::fmt::Display;
use std::io::Write;

use anyhow::Result;
use bytes::Bytes;
use futures::SinkExt;
use tokio_postgres::Client;
use tpchgen::csv::{CustomerCsv, LineItemCsv, NationCsv, OrderCsv, PartCsv, PartSuppCsv, RegionCsv, SupplierCsv};
use tpchgen::distribution::Distributions;
use tpchgen::generators::{
    CustomerGenerator, LineItemGenerator, NationGenerator, OrderGenerator, PartGenerator, PartSuppGenerator,
    RegionGenerator, SupplierGenerator,
};
use tpchgen::text::TextPool;

pub const LINEITEM: &str = "CREATE TABLE lineitem (
    l_orderkey BIGINT NOT NULL, l_partkey INT NOT NULL, l_suppkey INT NOT NULL, l_linenumber INT NOT NULL,
    l_quantity NUMERIC(15,2) NOT NULL, l_extendedprice NUMERIC(15,2) NOT NULL,
    l_discount NUMERIC(15,2) NOT NULL, l_tax NUMERIC(15,2) NOT NULL,
    l_returnflag CHAR(1) NOT NULL, l_linestatus CHAR(1) NOT NULL,
    l_shipdate DATE NOT NULL, l_commitdate DATE NOT NULL, l_receiptdate DATE NOT NULL,
    l_shipinstruct CHAR(25) NOT NULL, l_shipmode CHAR(10) NOT NULL, l_comment VARCHAR(44) NOT NULL,
    PRIMARY KEY (l_orderkey, l_linenumber))";

pub const OTHER_TABLES: &str = "
    CREATE TABLE region (r_regionkey INT PRIMARY KEY, r_name CHAR(25) NOT NULL, r_comment VARCHAR(152));
    CREATE TABLE nation (n_nationkey INT PRIMARY KEY, n_name CHAR(25) NOT NULL, n_regionkey INT NOT NULL,
        n_comment VARCHAR(152));
    CREATE TABLE part (p_partkey INT PRIMARY KEY, p_name VARCHAR(55) NOT NULL, p_mfgr CHAR(25) NOT NULL,
        p_brand CHAR(10) NOT NULL, p_type VARCHAR(25) NOT NULL, p_size INT NOT NULL, p_container CHAR(10) NOT NULL,
        p_retailprice NUMERIC(15,2) NOT NULL, p_comment VARCHAR(23) NOT NULL);
    CREATE TABLE supplier (s_suppkey INT PRIMARY KEY, s_name CHAR(25) NOT NULL, s_address VARCHAR(40) NOT NULL,
        s_nationkey INT NOT NULL, s_phone CHAR(15) NOT NULL, s_acctbal NUMERIC(15,2) NOT NULL,
        s_comment VARCHAR(101) NOT NULL);
    CREATE TABLE partsupp (ps_partkey INT, ps_suppkey INT, ps_availqty INT NOT NULL,
        ps_supplycost NUMERIC(15,2) NOT NULL, ps_comment VARCHAR(199) NOT NULL, PRIMARY KEY (ps_partkey, ps_suppkey));
    CREATE TABLE customer (c_custkey INT PRIMARY KEY, c_name VARCHAR(25) NOT NULL, c_address VARCHAR(40) NOT NULL,
        c_nationkey INT NOT NULL, c_phone CHAR(15) NOT NULL, c_acctbal NUMERIC(15,2) NOT NULL,
        c_mktsegment CHAR(10) NOT NULL, c_comment VARCHAR(117) NOT NULL);
    CREATE TABLE orders (o_orderkey BIGINT PRIMARY KEY, o_custkey INT NOT NULL, o_orderstatus CHAR(1) NOT NULL,
        o_totalprice NUMERIC(15,2) NOT NULL, o_orderdate DATE NOT NULL, o_orderpriority CHAR(15) NOT NULL,
        o_clerk CHAR(15) NOT NULL, o_shippriority INT NOT NULL, o_comment VARCHAR(79) NOT NULL)";

/// The specification's validation parameters, for each query in turn. `F` is a fraction that goes with the scale.
const PARAMETERS: [&str; 22] = [
    "90",
    "15,BRASS,EUROPE",
    "BUILDING,1995-03-15",
    "1993-07-01",
    "ASIA,1994-01-01",
    "1994-01-01,0.06,24",
    "FRANCE,GERMANY",
    "BRAZIL,AMERICA,ECONOMY ANODIZED STEEL",
    "green",
    "1993-10-01",
    "GERMANY,F",
    "MAIL,SHIP,1994-01-01",
    "special,requests",
    "1995-09-01",
    "1996-01-01",
    "Brand#45,MEDIUM POLISHED,49,14,23,45,19,3,36,9",
    "Brand#23,MED BOX",
    "300",
    "Brand#12,Brand#23,Brand#34,1,10,20",
    "forest,1994-01-01,CANADA",
    "SAUDI ARABIA",
    "13,31,23,29,30,18,17",
];

/// Query `number`, from 1 to 22, without a LIMIT. Query 15 is three statements.
pub fn query(number: usize, scale: f64) -> String {
    let text = tpchgen::q_and_a::queries::query(number as i32).expect("there are 22 queries");
    let (mut text, fraction) = (text.replace(" (3)", "").replace(":s", "0"), format!("{:.10}", 0.0001 / scale));
    for (place, value) in Vec::from_iter(PARAMETERS[number - 1].split(',')).into_iter().enumerate().rev() {
        text = text.replace(&format!(":{}", place + 1), if value == "F" { &fraction } else { value });
    }
    text.trim().trim_end_matches(';').into()
}

async fn copy(client: &Client, table: &str, rows: impl Iterator<Item = impl Display>) -> Result<()> {
    let mut sink = Box::pin(client.copy_in::<_, Bytes>(&format!("COPY {table} FROM STDIN (FORMAT csv)")).await?);
    let mut chunk = Vec::new();
    for row in rows {
        writeln!(chunk, "{row}")?;
        if chunk.len() > 1 << 16 {
            sink.send(std::mem::take(&mut chunk).into()).await?;
        }
    }
    sink.send(chunk.into()).await?;
    Ok(sink.as_mut().finish().await.map(drop)?)
}

/// Creates the tables and fills them through COPY. Below scale 1 the comments are cut from a shorter text.
pub async fn load(client: &Client, scale: f64) -> Result<()> {
    client.batch_execute(&format!("{LINEITEM}; {OTHER_TABLES}")).await?;
    let kinds = Distributions::static_default();
    let text = &TextPool::new((scale.min(1.0) * f64::from(300 << 20)) as i32, kinds);
    macro_rules! fill {
        ($($table:literal $generator:ident $csv:ident $arguments:tt;)*) => {$(
            copy(client, $table, $generator::new_with_distributions_and_text_pool $arguments.iter().map($csv::new)).await?;
        )*};
    }
    fill! {
        "region" RegionGenerator RegionCsv (kinds, text);
        "nation" NationGenerator NationCsv (kinds, text);
        "part" PartGenerator PartCsv (scale, 1, 1, kinds, text);
        "supplier" SupplierGenerator SupplierCsv (scale, 1, 1, kinds, text);
        "customer" CustomerGenerator CustomerCsv (scale, 1, 1, kinds, text);
        "orders" OrderGenerator OrderCsv (scale, 1, 1, kinds, text);
        "lineitem" LineItemGenerator LineItemCsv (scale, 1, 1, kinds, text);
    }
    copy(client, "partsupp", PartSuppGenerator::new_with_text_pool(scale, 1, 1, text).iter().map(PartSuppCsv::new))
        .await
}

/// Sums must agree exactly. Quotients, to which the two give different scales, agree to six places.
pub fn same_answer(ours: &[String], theirs: &[String]) -> bool {
    let cells = |rows: &[String]| rows.iter().flat_map(|row| row.split('|').map(String::from)).collect::<Vec<_>>();
    let close = |a: &str, b: &str| {
        a.len() != b.len() && a.parse::<f64>().is_ok_and(|a| b.parse().is_ok_and(|b: f64| (a - b).abs() < 1e-6))
    };
    let (ours, theirs) = (cells(ours), cells(theirs));
    !ours.is_empty() && ours.len() == theirs.len() && ours.iter().zip(&theirs).all(|(a, b)| a == b || close(a, b))
}
