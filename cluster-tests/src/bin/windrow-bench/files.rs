//! The CSV files that are loaded. Each is made when it is first needed.

use std::fmt::Display;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use anyhow::{Result, bail};
use tpchgen::csv::{CustomerCsv, LineItemCsv, NationCsv, OrderCsv, PartCsv, PartSuppCsv, RegionCsv, SupplierCsv};
use tpchgen::generators::{
    CustomerGenerator, LineItemGenerator, NationGenerator, OrderGenerator, PartGenerator, PartSuppGenerator,
    RegionGenerator, SupplierGenerator,
};

pub struct Files {
    pub scale: f64,
    dir: PathBuf,
    _temporary: Option<tempfile::TempDir>,
}

pub fn lines(rows: impl Iterator<Item = impl Display>) -> Vec<u8> {
    let mut text = Vec::new();
    rows.for_each(|row| writeln!(text, "{row}").expect("a vector takes any bytes"));
    text
}

impl Files {
    pub fn new(kept: Option<PathBuf>, scale: f64) -> Result<Self> {
        let temporary = kept.is_none().then(tempfile::tempdir).transpose()?;
        let dir = kept.or(temporary.as_ref().map(|dir| dir.path().into())).unwrap_or_default();
        std::fs::create_dir_all(&dir)?;
        if temporary.is_some() {
            std::fs::set_permissions(&dir, PermissionsExt::from_mode(0o755))?;
        }
        Ok(Self { scale, dir: dir.canonicalize()?, _temporary: temporary })
    }

    /// The same directory, for another scale.
    pub fn at(&self, scale: f64) -> Self {
        Self { scale, dir: self.dir.clone(), _temporary: None }
    }

    /// The path of a file of `parts`, which are made on all cores and numbered from 1.
    pub fn made(&self, name: &str, header: &str, parts: i32, part: impl Fn(i32) -> Vec<u8> + Sync) -> Result<String> {
        let path = self.dir.join(format!("{name}-{}.csv", self.scale));
        if !path.exists() {
            let (unfinished, part) = (path.with_extension("part"), &part);
            let mut file = File::create(&unfinished)?;
            writeln!(file, "{header}")?;
            for numbers in Vec::from_iter(1..=parts).chunks(std::thread::available_parallelism()?.get()) {
                std::thread::scope(|scope| {
                    let threads = Vec::from_iter(numbers.iter().map(|number| scope.spawn(move || part(*number))));
                    threads
                        .into_iter()
                        .try_for_each(|thread| file.write_all(&thread.join().expect("it has not failed")))
                })?;
            }
            file.sync_all()?;
            std::fs::rename(unfinished, &path)?;
        }
        Ok(path.display().to_string())
    }

    pub fn tpch(&self, table: &str) -> Result<String> {
        let parts = if ["nation", "region"].contains(&table) { 1 } else { (16.0 * self.scale).ceil() as i32 };
        macro_rules! one_of {
            ($($table:literal $generator:ident $csv:ident;)*) => {
                match table {
                    $($table => self.made(table, $csv::header(), parts, |part| {
                        lines($generator::new(self.scale, part, parts).iter().map($csv::new))
                    }),)*
                    other => bail!("TPC-H has no table {other}"),
                }
            };
        }
        one_of! {
            "region" RegionGenerator RegionCsv;
            "nation" NationGenerator NationCsv;
            "part" PartGenerator PartCsv;
            "supplier" SupplierGenerator SupplierCsv;
            "partsupp" PartSuppGenerator PartSuppCsv;
            "customer" CustomerGenerator CustomerCsv;
            "orders" OrderGenerator OrderCsv;
            "lineitem" LineItemGenerator LineItemCsv;
        }
    }
}
