//! SQL that the catalog has stored about a table, compiled to run on batches of its rows.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{DFSchema, DFSchemaRef};
use datafusion::execution::SessionState;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_expr::PhysicalExpr;
use windrow_catalog::Definition;
use windrow_cluster::Table;
use windrow_codec::{Result, Type};
use windrow_formats::arrow;
use windrow_formats::postgres::{Clock, Zone};
use windrow_shard::Timestamp;
use windrow_shard::scan::Column;
use windrow_sql::reserved::TARGET_TABLE;
use windrow_sql::{ddl, parse};

use crate::Scope;
use crate::context::Context;
use crate::errors::explain;

/// The columns that some stored SQL uses.
pub struct Inputs {
    pub columns: Vec<Column>,
    schema: DFSchemaRef,
}

pub struct Compiled {
    /// As the optimizer would leave it.
    pub logical: Expr,
    pub physical: Arc<dyn PhysicalExpr>,
    pub ty: Option<Type>,
}

impl Inputs {
    pub fn new(table: &Definition, is_used: impl Fn(usize) -> bool) -> Result<Self> {
        let used = || table.visible().filter(|(slot, _)| is_used(*slot));
        let schema = Schema::new(used().map(|(_, it)| arrow::field(&it.name, it.ty, true)).collect::<Vec<_>>());
        let schema = DFSchema::try_from_qualified_schema("t", &schema).map_err(explain)?.into();
        Ok(Self { columns: used().map(|(slot, _)| table.scanned(slot)).collect::<Result<_>>()?, schema })
    }

    pub fn compile(&self, state: &SessionState, table: &Arc<Table>, sql: &str, zone: Zone) -> Result<Compiled> {
        let clock = Clock { zone, now: 0 };
        let scope = Scope { target: Some(table.clone()), snapshot: Timestamp::MAX, clock, ..Scope::default() };
        let query = parse::select(vec![ddl::restore(sql, &table.definition)?], |it| {
            it.from = vec![parse::table(TARGET_TABLE, "t")]
        });
        let LogicalPlan::Projection(mut plan) = Context::new(state, &scope).plan(query).map_err(explain)? else {
            return Err(windrow_common::error::internal());
        };
        let expr = plan.expr.swap_remove(0).unalias();
        expr.get_type(&*self.schema)
            .map_err(|_| windrow_common::error::unsupported("an aggregate in a constraint or an index"))?;
        let simplifier = ExprSimplifier::new(SimplifyContext::builder().with_schema(self.schema.clone()).build());
        let logical = simplifier.coerce(expr, &self.schema).and_then(|it| simplifier.simplify(it)).map_err(explain)?;
        let physical = state.create_physical_expr(logical.clone(), &self.schema).map_err(explain)?;
        Ok(Compiled { ty: super::operators::type_of(&logical, &self.schema), logical, physical })
    }

    /// `arrays` are those of the columns.
    pub fn evaluate(&self, expr: &dyn PhysicalExpr, arrays: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch = RecordBatch::try_new_with_options(self.schema.inner().clone(), arrays.into(), &options);
        expr.evaluate(&batch.map_err(|error| explain(error.into()))?)
            .and_then(|it| it.into_array(rows))
            .map_err(explain)
    }
}
