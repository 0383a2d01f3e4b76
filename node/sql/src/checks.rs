//! A table's CHECK constraints and those of its columns' domains, compiled to run on its records.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use windrow_catalog::Definition;
use windrow_catalog::definition::DEFAULT_SCHEMA;
use windrow_cluster::Namespace;
use windrow_codec::row::Record;
use windrow_codec::text::quoted;
use windrow_codec::{Diagnostics, Result, SqlState};
use windrow_functions::Context;
use windrow_values::{Clock, Datum, Type, Zone, unsupported};

use crate::bind::stored;
use crate::eval::Frame;
use crate::expr::{Expr, Id};

pub struct Checker {
    /// The slots that any check uses.
    inputs: Vec<(usize, Type)>,
    /// Each fails by itself.
    domains: Vec<Expr>,
    /// In the order of their names, each with its place among the table's and its zone.
    checks: Vec<(usize, Expr, Zone)>,
}

/// The names that stored SQL about a table sees, whatever a session's path is. It names the schema of any type
/// that is not in the default one.
pub fn all_types(names: &Namespace) -> Namespace {
    Namespace {
        tables: names.tables.clone(),
        path: [DEFAULT_SCHEMA.into()].into_iter().chain(names.tables.schemas.keys().cloned()).collect(),
    }
}

impl Checker {
    /// `None` if there is nothing to check.
    pub fn compile(table: &Definition, names: &Namespace) -> Result<Option<Self>> {
        if table.checks.is_empty() && table.columns.iter().all(|column| column.domain.is_none()) {
            return Ok(None);
        }
        let names = all_types(names);
        let domains = table
            .visible()
            .filter_map(|(slot, column)| Some(stored::domain_check(Id(slot), column.domain.as_ref()?, &names)));
        let domains = domains.collect::<Result<Vec<_>>>()?;
        let mut checks = Vec::new();
        for (place, check) in table.checks.iter().enumerate() {
            let zone = Zone::parse(&check.zone)?;
            checks.push((place, stored::condition(&check.sql, table, &names, zone)?, zone));
        }
        checks.sort_by_key(|(place, ..)| &table.checks[*place].name);
        let all = || domains.iter().chain(checks.iter().map(|(_, check, _)| check));
        if !all().all(Expr::is_immutable) {
            return Err(unsupported("the time, chance or the catalog in a constraint"));
        }
        let used: crate::expr::Ids = all().flat_map(Expr::columns).collect();
        Ok(Some(Self {
            inputs: used.into_iter().map(|Id(slot)| (slot, table.columns[slot].sql_type())).collect(),
            domains,
            checks,
        }))
    }

    /// The checker of a table that exists. It is compiled once for each version of the schema, whose types it may name.
    pub fn of_table(table: &windrow_cluster::Table, names: &Namespace) -> Result<Option<Arc<Self>>> {
        type Cache = ArcSwapOption<(u64, Option<Arc<Checker>>)>;
        let cache = table.checker.get_or_init(|| Box::new(Cache::empty()));
        let cache = cache.downcast_ref::<Cache>().expect("nothing else sets it");
        if let Some((_, checker)) = cache.load().as_deref().filter(|(version, _)| *version == names.tables.version) {
            return Ok(checker.clone());
        }
        let checker = Self::compile(&table.definition, names)?.map(Arc::new);
        cache.store(Some((names.tables.version, checker.clone()).into()));
        Ok(checker)
    }

    /// `row` is the record's number in its input.
    pub fn check(&self, table: &Definition, record: &[u8], row: u64) -> Result<()> {
        let record = Record::new(record)?;
        let mut frame =
            Frame::new(vec![Datum::Null; self.inputs.last().map_or(0, |(slot, _)| slot + 1)], Context::default());
        for (slot, ty) in &self.inputs {
            frame.registers[*slot] = Datum::from_stored(table.value(record, *slot)?, ty)?;
        }
        self.domains
            .iter()
            .try_for_each(|domain| frame.value(domain).map(drop))
            .map_err(|error| error.at(format_args!("row {row}")))?;
        for (place, check, zone) in &self.checks {
            frame.context.clock = Clock { zone: *zone, ..Clock::default() };
            if frame.value(check)? == Datum::Bool(false) {
                let name = &table.checks[*place].name;
                let fields = Diagnostics { constraint: Some(name.clone()), ..table.diagnostics() };
                let message = format!(
                    "row {row}: it violates check constraint {} of table {}",
                    quoted(name),
                    quoted(&table.full_name())
                );
                return Err(SqlState::CHECK_VIOLATION.error(message).with(fields));
            }
        }
        Ok(())
    }
}
