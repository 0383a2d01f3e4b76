//! Telling a scan that only its first rows in some order are wanted. The sort stays where it is.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, Sort, SortExpr, TableScan};

use super::plain;
use crate::floats::unkeyed;
use crate::provider::Provider;

#[derive(Clone)]
pub struct Order {
    pub keys: Vec<SortExpr>,
    pub rows: usize,
}

/// `expr`, with each column of `schema` replaced by what it stands for.
fn replaced(expr: &Expr, schema: &DFSchema, sources: &[Expr]) -> Result<Expr> {
    let replace = |expr: Expr| match &expr {
        Expr::Column(column) => Ok(Transformed::yes(sources[schema.index_of_column(column)?].clone())),
        _ => Ok(Transformed::no(expr)),
    };
    expr.clone().transform_up(replace).data()
}

/// `plan`, with the order given to the scan below it. `None` unless every one of the `filters` on the way down
/// is known to that scan, and nothing else drops or adds rows.
fn push_down(plan: &LogicalPlan, mut order: Order, mut filters: Vec<Expr>) -> Option<LogicalPlan> {
    let (input, sources) = match plan {
        LogicalPlan::TableScan(scan) => {
            let (source, known) =
                (source_as_provider(&scan.source).ok()?, Vec::from_iter(scan.filters.iter().map(plain)));
            let provider = source.downcast_ref::<Provider>().filter(|it| !it.table.definition.indexes.is_empty())?;
            order.keys.iter_mut().for_each(|key| key.expr = unkeyed(&plain(&key.expr)).clone());
            let source = provider_as_source(Arc::new(provider.ordered(order)));
            let is_informed = scan.fetch.is_none() && filters.iter().all(|filter| known.contains(&plain(filter)));
            return is_informed.then(|| LogicalPlan::TableScan(TableScan { source, ..scan.clone() }));
        }
        LogicalPlan::Filter(filter) => {
            filters.extend(split_conjunction(&filter.predicate).into_iter().cloned());
            (&filter.input, None)
        }
        LogicalPlan::Projection(projection) => (&projection.input, Some(projection.expr.clone())),
        LogicalPlan::SubqueryAlias(alias) => {
            (&alias.input, Some(alias.input.schema().columns().into_iter().map(Expr::Column).collect()))
        }
        _ => return None,
    };
    if let Some(sources) = sources {
        for expr in order.keys.iter_mut().map(|key| &mut key.expr).chain(&mut filters) {
            // Each level could double the size of an expression.
            *expr = replaced(expr, plan.schema(), &sources).ok().filter(is_small)?;
        }
    }
    with_input(plan, push_down(input, order, filters)?)
}

fn is_small(expr: &Expr) -> bool {
    const NODES_MAX: usize = 2000;
    let mut nodes = 0..;
    expr.exists(|_| Ok(nodes.next() > Some(NODES_MAX))).is_ok_and(|is_large| !is_large)
}

fn with_input(plan: &LogicalPlan, input: LogicalPlan) -> Option<LogicalPlan> {
    plan.clone().map_children(|_| Ok(Transformed::yes(input.clone()))).data().ok()
}

/// For an optimized plan.
pub fn push_down_orders(plan: LogicalPlan) -> Result<LogicalPlan> {
    let push = |plan: LogicalPlan| {
        let LogicalPlan::Sort(Sort { expr, input, fetch: Some(rows) }) = &plan else {
            return Ok(Transformed::no(plan));
        };
        let pushed = push_down(input, Order { keys: expr.clone(), rows: *rows }, Vec::new());
        Ok(pushed.and_then(|input| with_input(&plan, input)).map_or(Transformed::no(plan), Transformed::yes))
    };
    plan.transform_up_with_subqueries(push).data()
}
