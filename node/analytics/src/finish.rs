//! Changes to a whole plan, before DataFusion's coercion.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, JoinType, NullEquality, Result};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    BinaryExpr, Distinct, Expr, ExprFunctionExt, ExprSchemable, Join, LogicalPlan, LogicalPlanBuilder as Builder,
    Operator, Sort,
};
use windrow_formats::arrow;

use crate::errors::refuse;
use crate::floats::sort_key;
use crate::operators::Rules;

/// A `*` hides the columns of a set operation from the meetings, and what was planned above it took the first's types.
fn check_union(plan: &LogicalPlan) -> Result<TreeNodeRecursion> {
    let types = |input: &LogicalPlan| -> Vec<_> {
        input.schema().fields().iter().map(|it| arrow::type_of(it).map(arrow::arrow_type)).collect()
    };
    let agrees = |input: &LogicalPlan| types(input).iter().zip(types(plan)).all(|(a, b)| a.is_none() || *a == b);
    match plan {
        LogicalPlan::Union(_) if !plan.inputs().into_iter().all(agrees) => {
            Err(refuse("a set operation whose `*` hides columns of different types"))
        }
        _ => Ok(TreeNodeRecursion::Continue),
    }
}

/// Whether it is an INTERSECT ALL or an EXCEPT ALL, which DataFusion plans without counting the copies of a row.
fn counts_copies(join: &Join) -> bool {
    matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti)
        && join.null_equality == NullEquality::NullEqualsNull
        && !matches!(*join.left, LogicalPlan::Distinct(Distinct::All(_)))
}

/// Numbers the copies of each row on both sides, and matches them by that too.
fn by_copies(join: &Join) -> Result<LogicalPlan> {
    let numbered = |side: &LogicalPlan, name: &str| -> Result<_> {
        let mut columns = side.schema().columns();
        let mut keys: Vec<_> = columns.iter().cloned().map(Expr::Column).collect();
        keys.iter_mut().for_each(|key| sort_key(key, side.schema()));
        let plan = Builder::new(side.clone()).window([row_number().partition_by(keys).build()?.alias(name)])?;
        columns.push(Column::from_name(name));
        Ok((plan, columns))
    };
    let (left, right) = (numbered(&join.left, "\u{1}left copy")?, numbered(&join.right, "\u{1}right copy")?);
    let joined = left.0.join_detailed(right.0.build()?, join.join_type, (left.1, right.1), None, join.null_equality)?;
    joined.project(join.left.schema().columns().into_iter().map(Expr::Column))?.build()
}

fn mend_sort(sort: &mut Sort) {
    // A key that repeats an earlier one decides nothing, and DataFusion loses track of the order with it.
    let meaning = |key: &Expr| match (key, &*sort.input) {
        (Expr::Column(column), LogicalPlan::Projection(below)) => {
            below.schema.maybe_index_of_column(column).map_or(key, |place| &below.expr[place]).clone().unalias()
        }
        _ => key.clone(),
    };
    let mut seen = std::collections::HashSet::new();
    sort.expr.retain(|key| key.expr.is_volatile() || seen.insert(meaning(&key.expr)));
    sort.expr.iter_mut().for_each(|key| sort_key(&mut key.expr, sort.input.schema()));
}

/// DataFusion combines lists for IN, and ORs that it takes for such, as if their operand were never NULL. So it is
/// let see them only where a NULL is as good as false: in the ANDs and ORs at the top of a condition.
fn guard_lists(expr: Expr, is_condition: bool) -> Result<Transformed<Expr>> {
    let (joins, is_list) = match &expr {
        Expr::BinaryExpr(BinaryExpr { op: op @ (Operator::And | Operator::Or), .. }) => {
            (true, *op == Operator::Or && !is_condition)
        }
        Expr::InList(list) => (false, list.negated || !is_condition),
        _ => (false, false),
    };
    let guarded = expr.map_children(|child| guard_lists(child, is_condition && joins))?.data;
    Ok(Transformed::yes(if is_list { super::cast::nullable(guarded) } else { guarded }))
}

impl Rules {
    pub fn finish(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        plan.apply_with_subqueries(check_union)?;
        plan.transform_up_with_subqueries(|plan| self.finish_node(plan)).data()
    }

    /// Some comparisons had no types yet when they were planned, such as those of USING.
    fn finish_node(&self, mut plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        let (schema, names) = (merge_schema(&plan.inputs()), NamePreserver::new(&plan));
        match &mut plan {
            LogicalPlan::Join(join) if counts_copies(join) => return by_copies(join).map(Transformed::yes),
            LogicalPlan::Join(join) => {
                join.on.iter_mut().try_for_each(|(left, right)| self.reconcile(vec![left, right], &schema))?
            }
            LogicalPlan::Sort(sort) => mend_sort(sort),
            _ => {}
        }
        let reconcile = |mut expr: Expr| {
            if let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) = &mut expr
                && left.get_type(&schema).ok() != right.get_type(&schema).ok()
            {
                self.reconcile(vec![left, right], &schema)?;
            }
            Ok(Transformed::yes(expr))
        };
        let is_condition = matches!(plan, LogicalPlan::Filter(_) | LogicalPlan::Join(_));
        let finished = plan.map_expressions(|expr| {
            let name = names.save(&expr);
            Ok(guard_lists(expr.transform_up(reconcile)?.data, is_condition)?.update_data(|expr| name.restore(expr)))
        });
        finished.map(|plan| Transformed::yes(plan.data))
    }
}
