//! CHECK constraints, compiled to run on batches of records.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::AsArray;
use datafusion::execution::SessionState;
use datafusion::physical_expr::PhysicalExpr;
use windrow_catalog::Check;
use windrow_cluster::Table;
use windrow_codec::text::quoted;
use windrow_codec::{Diagnostics, Result, SqlState, Type};
use windrow_formats::postgres::Zone;
use windrow_shard::scan::Morsel;

use crate::stored::Inputs;

pub struct Checker {
    inputs: Inputs,
    /// In the order of the table's.
    checks: Vec<Arc<dyn PhysicalExpr>>,
}

impl Checker {
    pub(super) fn compile(state: &SessionState, table: &Arc<Table>) -> Result<Self> {
        let checks = &table.definition.checks;
        let inputs = Inputs::new(&table.definition, |slot| checks.iter().any(|check| check.slots.contains(&slot)))?;
        let compile = |check: &Check| match inputs.compile(state, table, &check.sql, Zone::parse(&check.zone)?)? {
            compiled if compiled.ty == Some(Type::Boolean) => Ok(compiled.physical),
            _ => Err(SqlState::TYPE_MISMATCH.error("a CHECK constraint must be of type boolean")),
        };
        Ok(Self { checks: checks.iter().map(compile).collect::<Result<_>>()?, inputs })
    }

    /// The first of `records` is row number `first` of its input.
    pub fn check(&self, table: &windrow_catalog::Definition, records: Vec<Bytes>, first: u64) -> Result<()> {
        let rows = records.len();
        let arrays =
            Morsel::of_records(records).read(&self.inputs.columns, &[]).map_err(|error| table.explain(error))?;
        for (expr, check) in self.checks.iter().zip(&table.checks) {
            let verdicts = self.inputs.evaluate(&**expr, &arrays, rows)?;
            if let Some(row) = verdicts.as_boolean().iter().position(|verdict| verdict == Some(false)) {
                let fields = Diagnostics { constraint: Some(check.name.clone()), ..table.diagnostics() };
                let (row, check, table) = (first + row as u64, quoted(&check.name), quoted(&table.full_name()));
                return Err(SqlState::CHECK_VIOLATION
                    .error(format!("row {row}: it violates check constraint {check} of table {table}"))
                    .with(fields));
            }
        }
        Ok(())
    }
}
