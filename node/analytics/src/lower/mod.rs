//! A fragment of our plan as DataFusion's logical plan, which goes straight to its physical planner.
//!
//! Each column is named for its id and has its exact type, so DataFusion has nothing to resolve or convert, and none of
//! its logical rules run.

mod aggregate;
mod expr;

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::{JoinConstraint, JoinType, NullEquality, Result};
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::functions_table::generate_series::GenerateSeriesFunc;
use datafusion::logical_expr::{self as df, LogicalPlan, LogicalPlanBuilder, ident, lit};
use expr::column;
pub use expr::name;
use windrow_formats::datums;
use windrow_interpreter::{Fragment, Row, Scope};
use windrow_sql::Spread;
use windrow_sql::access::Seek;
use windrow_sql::expr::{Expr, Id, Ids};
use windrow_sql::plan::{JoinKind, Node, Plan, Scan, SortKey, Types};
use windrow_sql::rewrite::vector::as_series;

use crate::errors::external;
use crate::provider::Provider;
use crate::udf::{Functions, Kernel};

/// Rows of the interpreter's in one batch.
const BATCH_ROWS: usize = 8192;

pub struct Lowering<'a> {
    scope: &'a Scope,
    session: &'a dyn datafusion::catalog::Session,
    types: Types,
    seeks: std::vec::IntoIter<Seek>,
    inputs: std::vec::IntoIter<Vec<Row>>,
    top: Option<usize>,
    functions: Functions,
    /// Whether other nodes could run parts of the plan.
    is_portable: bool,
}

/// The plan and, if other nodes could run parts of it, the functions that they would need.
pub fn lower(
    fragment: Fragment,
    scope: &Scope,
    session: &dyn datafusion::catalog::Session,
) -> Result<(LogicalPlan, Option<Functions>)> {
    let Fragment { plan, types, seeks, inputs, top } = fragment;
    let is_portable = inputs.is_empty() && scope.spread != Spread::Never;
    let mut lowering = Lowering {
        scope,
        session,
        types,
        seeks: seeks.into_iter(),
        inputs: inputs.into_iter(),
        top,
        functions: Functions::default(),
        is_portable,
    };
    Ok((lowering.plan(&plan)?.build()?, lowering.is_portable.then_some(lowering.functions)))
}

/// Unlike the builder's own, this takes an empty list, and leaves out a projection that changes nothing.
fn project(input: LogicalPlanBuilder, items: Vec<df::Expr>) -> Result<LogicalPlanBuilder> {
    let is_same = items.len() == input.schema().fields().len()
        && items
            .iter()
            .zip(input.schema().fields())
            .all(|(item, field)| item.try_as_col().is_some_and(|column| column.name == *field.name()));
    if is_same {
        Ok(input)
    } else {
        Ok(LogicalPlan::Projection(df::Projection::try_new(items, input.build()?.into())?).into())
    }
}

fn keep(input: LogicalPlanBuilder, columns: &[Id]) -> Result<LogicalPlanBuilder> {
    project(input, columns.iter().copied().map(column).collect())
}

/// A table whose columns have no qualifier.
fn table(provider: Arc<dyn datafusion::catalog::TableProvider>) -> Result<LogicalPlanBuilder> {
    let schema = datafusion::common::DFSchema::try_from(provider.schema())?;
    let mut scan = LogicalPlanBuilder::scan("t", provider_as_source(provider), None)?.build()?;
    if let LogicalPlan::TableScan(scan) = &mut scan {
        scan.projected_schema = schema.into();
    }
    Ok(scan.into())
}

impl Lowering<'_> {
    fn plan(&mut self, plan: &Plan) -> Result<LogicalPlanBuilder> {
        let wanted = &plan.columns;
        let lowered = match &plan.node {
            Node::Scan(scan) => self.scan(scan)?,
            Node::Interpreted => self.rows(wanted)?,
            Node::Expand { calls, .. } => self.series(plan, calls[0].0)?,
            Node::Filter(conditions) => self.plan(&plan.inputs[0]).and_then(|input| self.filter(input, conditions))?,
            Node::Map(items) => {
                let input = self.plan(&plan.inputs[0])?;
                let mut item = |id: &Id| match items.iter().find(|(own, _)| own == id) {
                    Some((_, expr)) => Ok(self.as_type(expr, &self.types.0[id.0].clone(), 0)?.alias(name(*id))),
                    None => Ok(column(*id)),
                };
                project(input, wanted.iter().map(&mut item).collect::<Result<_>>()?)?
            }
            Node::Join { kind, on } => self.join(plan, *kind, on)?,
            Node::Aggregate(aggregate) => {
                self.plan(&plan.inputs[0]).and_then(|input| self.aggregate(input, aggregate, wanted))?
            }
            Node::Union { columns, sources } => self.union(plan, columns, sources)?,
            Node::Sort { keys, .. } => self.sort(&plan.inputs[0], keys)?,
            _ => return Err(external(windrow_common::error::internal())),
        };
        keep(lowered, wanted)
    }

    fn filter(&mut self, input: LogicalPlanBuilder, conditions: &[Expr]) -> Result<LogicalPlanBuilder> {
        match self.conditions(conditions)? {
            Some(condition) => Ok(LogicalPlan::Filter(df::Filter::try_new(condition, input.build()?.into())?).into()),
            None => Ok(input),
        }
    }

    fn scan(&mut self, scan: &Scan) -> Result<LogicalPlanBuilder> {
        let definition = &scan.table.definition;
        let draft = self.scope.drafts.get(&scan.table.id);
        self.is_portable &= draft.is_none();
        let mut columns: Vec<_> = scan.columns.iter().map(|(id, slot)| (name(*id), *slot)).collect();
        for slot in
            definition.key.iter().filter(|slot| draft.is_some() && scan.columns.iter().all(|(_, own)| own != *slot))
        {
            columns.push((format!("key{slot}"), *slot));
        }
        let seek = self.seeks.next().ok_or_else(|| external(windrow_common::error::internal()))?;
        let limit = self
            .top
            .filter(|_| !scan.top.is_empty() && scan.order.is_empty() && scan.filters.is_empty() && draft.is_none());
        let stored = Provider::new(scan.table.clone(), self.scope.snapshot, &columns, seek, limit)?;
        let mut rows = match draft {
            Some(draft) if draft.cleared_at.is_some() => table(Arc::new(stored.of_draft(draft.clone())))?,
            Some(draft) => {
                let own = table(Arc::new(stored.of_draft(draft.clone())))?.build()?;
                let named = |slot: &usize| columns.iter().find(|(_, own)| own == slot).map(|(name, _)| ident(name));
                let key = definition.key.iter().filter_map(named).collect();
                table(Arc::new(stored))?.filter(crate::overlay::is_untouched(draft, key))?.union(own)?
            }
            None => table(Arc::new(stored))?,
        };
        if scan.columns.iter().any(|(id, _)| self.types.0[id.0].native().is_none()) {
            let item = |(id, _): &(Id, usize)| match self.types.0[id.0].clone() {
                ty if ty.native().is_some() => column(*id),
                ty => self.kernel("read", Kernel::FromStored, &ty, vec![column(*id)]).alias(name(*id)),
            };
            rows = project(rows, scan.columns.iter().map(item).collect())?;
        }
        self.filter(rows, &scan.filters)
    }

    fn rows(&mut self, columns: &[Id]) -> Result<LogicalPlanBuilder> {
        let fields: Vec<_> =
            columns.iter().map(|id| Field::new(name(*id), datums::data_type(&self.types.0[id.0]), true)).collect();
        let schema = Arc::new(Schema::new(fields));
        let batch = |rows: &[Row]| {
            let array = |(place, id): (usize, &Id)| {
                datums::array(rows.iter().map(|row| Ok(row[place].clone())), &self.types.0[id.0]).map_err(external)
            };
            let options = RecordBatchOptions::new().with_row_count(Some(rows.len()));
            Ok(RecordBatch::try_new_with_options(
                schema.clone(),
                columns.iter().enumerate().map(array).collect::<Result<_>>()?,
                &options,
            )?)
        };
        let batches = self.inputs.next().unwrap_or_default().chunks(BATCH_ROWS).map(batch).collect::<Result<_>>()?;
        table(Arc::new(MemTable::try_new(schema, vec![batches])?))
    }

    fn series(&mut self, plan: &Plan, id: Id) -> Result<LogicalPlanBuilder> {
        use datafusion::catalog::{TableFunctionArgs, TableFunctionImpl};
        let numbers = as_series(plan).ok_or_else(|| external(windrow_common::error::internal()))?.map(lit);
        let series = table(GenerateSeriesFunc {}.call_with_args(TableFunctionArgs::new(&numbers, self.session))?)?;
        let ty = self.types.0[id.0].clone();
        let value = self.kernel("value", Kernel::Opaque, &ty, vec![df::cast(ident("value"), datums::data_type(&ty))]);
        project(series, vec![value.alias(name(id))])
    }

    /// `input` with only its `wanted` columns, of which DataFusion knows nothing if they are `hidden`.
    ///
    /// It would take a column that is constant below an outer join, or in each arm of a union, to be constant above.
    fn hide(&mut self, input: LogicalPlanBuilder, wanted: &[Id], hidden: &[Id]) -> Result<LogicalPlanBuilder> {
        let item = |id: &Id| match hidden.contains(id) {
            true => {
                self.kernel("value", Kernel::Opaque, &self.types.0[id.0].clone(), vec![column(*id)]).alias(name(*id))
            }
            false => column(*id),
        };
        project(input, wanted.iter().map(item).collect())
    }

    fn join(&mut self, plan: &Plan, kind: JoinKind, conditions: &[Expr]) -> Result<LogicalPlanBuilder> {
        let left = self.plan(&plan.inputs[0])?.build()?;
        let right = self.plan(&plan.inputs[1])?.build()?;
        let [left_columns, right_columns] =
            [0, 1].map(|side| plan.inputs[side].columns.iter().copied().collect::<Ids>());
        let mut on = Vec::new();
        let mut others = Vec::new();
        for condition in conditions {
            match condition
                .as_equality(&left_columns)
                .filter(|(a, b)| !a.uses_any(&right_columns) && b.uses_any(&right_columns))
            {
                Some((a, b)) if on.len() < expr::OPERANDS_MAX => on.push(self.join_keys(a, b)?.into()),
                _ => others.push(condition.clone()),
            }
        }
        let (join_type, hidden) = match kind {
            JoinKind::Inner => (JoinType::Inner, &[][..]),
            JoinKind::Left => (JoinType::Left, &plan.inputs[1].columns[..]),
            JoinKind::Full => (JoinType::Full, &plan.columns[..]),
            JoinKind::Semi => (JoinType::LeftSemi, &[][..]),
            JoinKind::Anti => (JoinType::LeftAnti, &[][..]),
        };
        let filter = self.conditions(&others)?.or((on.is_empty() && kind != JoinKind::Inner).then(|| lit(true)));
        let join = df::Join::try_new(
            left.into(),
            right.into(),
            on,
            filter,
            join_type,
            JoinConstraint::On,
            NullEquality::NullEqualsNothing,
            false,
        )?;
        self.hide(LogicalPlan::Join(join).into(), &plan.columns, hidden)
    }

    fn union(&mut self, plan: &Plan, columns: &[Id], sources: &[Vec<Id>]) -> Result<LogicalPlanBuilder> {
        let mut inputs = Vec::new();
        for (input, source) in plan.inputs.iter().zip(sources) {
            let rows = self.plan(input)?;
            let item = |(own, id): (&Id, &Id)| {
                Ok(self.as_type(&self.types.column(*own), &self.types.0[id.0].clone(), 0)?.alias(name(*id)))
            };
            inputs
                .push(Arc::new(project(rows, source.iter().zip(columns).map(item).collect::<Result<_>>()?)?.build()?));
        }
        let united = if inputs.len() == 1 {
            Arc::unwrap_or_clone(inputs.remove(0))
        } else {
            LogicalPlan::Union(df::Union::try_new_with_loose_types(inputs)?)
        };
        self.hide(united.into(), &plan.columns, columns)
    }

    /// The keys are columns of which DataFusion knows nothing, so it cannot take the rows to be in order already.
    fn sort(&mut self, input: &Plan, keys: &[SortKey]) -> Result<LogicalPlanBuilder> {
        let rows = self.plan(input)?;
        let mut items: Vec<_> = input.columns.iter().copied().map(column).collect();
        let mut order = Vec::new();
        for (number, key) in keys.iter().enumerate() {
            let value = self.key(&key.expr, 0)?;
            let is_opaque = !expr::compares_natively(&key.expr.ty);
            items.push(
                if is_opaque { value } else { self.kernel("value", Kernel::Opaque, &key.expr.ty, vec![value]) }
                    .alias(format!("order{number}")),
            );
            order.push(ident(format!("order{number}")).sort(!key.is_descending, key.nulls_first));
        }
        Ok(LogicalPlan::Sort(df::Sort {
            expr: order,
            input: project(rows, items)?.build()?.into(),
            fetch: self.top.map(|top| top.max(1)),
        })
        .into())
    }
}
