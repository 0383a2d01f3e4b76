//! CHECK constraints, compiled to run on batches of records.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::{AsArray, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::DFSchema;
use datafusion::execution::SessionState;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{ExprSchemable, LogicalPlan};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_expr::PhysicalExpr;
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_shard::scan::{Column, Morsel};

use super::context::Context;
use super::errors::explain;
use super::{Scope, TARGET_TABLE};
use crate::catalog::{Check, Table};
use crate::postgres::{Clock, Zone};
use crate::sql::{arrow, ddl, parse};

pub struct Checker {
    columns: Vec<Column>,
    schema: SchemaRef,
    /// In the order of the table's.
    checks: Vec<Arc<dyn PhysicalExpr>>,
}

impl Checker {
    pub(super) fn compile(state: &SessionState, table: &Arc<Table>) -> Result<Self> {
        let definition = &table.definition;
        let used = || {
            definition.visible().filter(|(slot, _)| definition.checks.iter().any(|check| check.slots.contains(slot)))
        };
        let schema =
            Arc::new(Schema::new(used().map(|(_, it)| arrow::field(&it.name, it.ty, true)).collect::<Vec<_>>()));
        let named = Arc::new(DFSchema::try_from_qualified_schema("t", &schema).map_err(explain)?);
        let compile = |check: &Check| {
            let clock = Clock { zone: Zone::parse(&check.zone)?, now: 0 };
            let scope = Scope { target: Some(table.clone()), snapshot: u64::MAX, clock, ..Scope::default() };
            let query = parse::select(vec![ddl::restore(&check.sql, definition)?], |it| {
                it.from = vec![parse::table(TARGET_TABLE, "t")]
            });
            let LogicalPlan::Projection(mut plan) = Context::new(state, &scope).plan(query).map_err(explain)? else {
                return Err(crate::error::internal());
            };
            let expr = plan.expr.swap_remove(0).unalias();
            if expr.get_type(&*named).map_err(|_| crate::error::unsupported("an aggregate in CHECK"))?
                != DataType::Boolean
            {
                return Err(SqlState::TYPE_MISMATCH.error("a CHECK constraint must be of type boolean"));
            }
            let simplifier = ExprSimplifier::new(SimplifyContext::builder().with_schema(named.clone()).build());
            let simple = simplifier.coerce(expr, &named).and_then(|expr| simplifier.simplify(expr));
            simple.and_then(|expr| state.create_physical_expr(expr, &named)).map_err(explain)
        };
        let checks = definition.checks.iter().map(compile).collect::<Result<_>>()?;
        Ok(Self { columns: used().map(|(slot, _)| definition.scanned(slot)).collect::<Result<_>>()?, schema, checks })
    }

    /// The first of `records` is row number `first` of its input.
    pub fn check(&self, table: &crate::catalog::Definition, records: Vec<Bytes>, first: u64) -> Result<()> {
        let (rows, options) = (records.len(), RecordBatchOptions::new().with_row_count(Some(records.len())));
        let arrays = Morsel::of_records(records).read(&self.columns, &[]).map_err(|error| table.explain(error))?;
        let batch = RecordBatch::try_new_with_options(self.schema.clone(), arrays, &options)
            .map_err(|error| explain(error.into()))?;
        for (expr, check) in self.checks.iter().zip(&table.checks) {
            let verdicts = expr.evaluate(&batch).and_then(|verdicts| verdicts.into_array(rows)).map_err(explain)?;
            if let Some(row) = verdicts.as_boolean().iter().position(|verdict| verdict == Some(false)) {
                let (row, check, table) = (first + row as u64, quoted(&check.name), quoted(&table.full_name()));
                return Err(SqlState::CHECK_VIOLATION
                    .error(format!("row {row}: it violates check constraint {check} of table {table}")));
            }
        }
        Ok(())
    }
}
