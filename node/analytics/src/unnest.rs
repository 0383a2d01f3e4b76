//! Subqueries into joins, wherever DataFusion would refuse them or get their NULLs wrong.
//!
//! The distinct values of the outer columns that a subquery uses are its domain. The subquery is
//! rewritten to run for the whole domain at once, and its rows are joined back by those values.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, JoinType, NullEquality, Result, ScalarValue};
use datafusion::functions_aggregate::expr_fn::{count, first_value};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::expr::SetQuantifier;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{
    BinaryExpr, Distinct, Expr, ExprFunctionExt, ExprSchemable, FetchType, Limit, LogicalPlan,
    LogicalPlanBuilder as Builder, Operator, SkipType, binary_expr, lit, scalar_subquery, when,
};

use crate::cast::only;
use crate::errors::refuse;

pub fn unnest(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut names = Names(0);
    plan.transform_up_with_subqueries(|plan| names.unnest_in(plan)).data()
}

fn subquery_of(expr: &Expr) -> Option<&LogicalPlan> {
    match expr {
        Expr::ScalarSubquery(subquery) => Some(&subquery.subquery),
        Expr::Exists(exists) => Some(&exists.subquery.subquery),
        Expr::InSubquery(test) => Some(&test.subquery.subquery),
        Expr::SetComparison(test) => Some(&test.subquery.subquery),
        _ => None,
    }
}

fn holds(expr: &Expr, test: impl Fn(&Expr) -> bool) -> bool {
    expr.exists(|expr| Ok(test(expr))).unwrap_or(true)
}

/// The outer columns that a plan uses. Those of its own subqueries have been joined in, or are its own.
fn outer_columns(plan: &LogicalPlan) -> Vec<Column> {
    let mut found = Vec::new();
    let mut note = |expr: &Expr| {
        if let Expr::OuterReferenceColumn(_, column) = expr
            && !found.contains(column)
        {
            found.push(column.clone());
        }
        Ok(TreeNodeRecursion::Continue)
    };
    drop(plan.apply(|plan| plan.apply_expressions(|expr| expr.apply(&mut note))));
    found
}

/// Whether DataFusion makes a good join of this condition of a filter by itself.
fn is_plain(condition: &Expr, outer: &DFSchema) -> bool {
    let is_equality = |expr: &Expr| {
        let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) = expr else { return false };
        let is_pair = |a: &Expr, b: &Expr| matches!((a, b), (Expr::Column(_), Expr::OuterReferenceColumn(..)));
        is_pair(left, right) || is_pair(right, left)
    };
    let is_filter = |plan: &LogicalPlan, by_equalities: bool| {
        let LogicalPlan::Filter(filter) = plan else { return false };
        let is_fit = |it: &Expr| {
            !it.contains_outer() || !holds(it, |it| subquery_of(it).is_some()) && (!by_equalities || is_equality(it))
        };
        outer_columns(&filter.input).is_empty() && split_conjunction_owned(filter.predicate.clone()).iter().all(is_fit)
    };
    let is_fit = |expr: &Expr, is_whole: bool| {
        let Some(plan) = subquery_of(expr) else { return true };
        // Its NOT IN overlooks NULLs unless it has a key to join by, and any expression may fold to a constant.
        let may_lack_key = matches!(expr, Expr::InSubquery(it) if it.negated && !matches!(*it.expr, Expr::Column(_)));
        let is_whole = is_whole && !may_lack_key && !matches!(expr, Expr::SetComparison(_));
        let (columns, is_scalar) = (outer_columns(plan), matches!(expr, Expr::ScalarSubquery(_)));
        let LogicalPlan::Projection(top) = plan else { return columns.is_empty() && (is_scalar || is_whole) };
        match (expr, &*top.input) {
            _ if columns.is_empty() => is_scalar || is_whole,
            _ if !columns.iter().all(|column| outer.has_column(column)) || plan.contains_outer_reference() => false,
            (Expr::Exists(_), input) => is_whole && is_filter(input, false),
            (Expr::InSubquery(test), input) => {
                // The cast that it would add has the name of its column, and the two may clash.
                let needs_no_cast = test.expr.get_type(outer).is_ok_and(|ty| ty == *plan.schema().field(0).data_type());
                is_whole && !test.negated && needs_no_cast && is_filter(input, false)
            }
            (_, LogicalPlan::Aggregate(it)) => {
                let keeps_null =
                    |expr: &Expr| matches!(expr, Expr::AggregateFunction(call) if call.func.name() != "count");
                let is_bare = it.group_expr.is_empty() && !top.input.contains_outer_reference();
                is_bare && it.aggr_expr.iter().all(keeps_null) && is_filter(&it.input, true)
            }
            _ => false,
        }
    };
    let is_whole = |expr: &Expr| std::ptr::eq(expr, condition);
    !holds(condition, |expr| !is_fit(expr, is_whole(expr)))
}

/// The outer columns, and a plan that has at least their values.
struct Domain<'a>(Vec<Column>, &'a LogicalPlan);

/// How many columns have been made up.
struct Names(usize);

fn columns(plan: &LogicalPlan) -> Vec<Expr> {
    plan.schema().columns().into_iter().map(Expr::Column).collect()
}

fn with(mut exprs: Vec<Expr>, keys: &[Column]) -> Vec<Expr> {
    exprs.extend(keys.iter().cloned().map(Expr::Column));
    exprs
}

fn left_join(left: LogicalPlan, right: LogicalPlan, keys: (Vec<Column>, Vec<Column>)) -> Result<LogicalPlan> {
    Builder::new(left).join_detailed(right, JoinType::Left, keys, None, NullEquality::NullEqualsNull)?.build()
}

/// A plan with at least the rows of this one, and the same rows each time that it runs.
fn unlimited(plan: &LogicalPlan) -> Result<LogicalPlan> {
    use LogicalPlan::{Filter, Projection, Sort, SubqueryAlias};
    match plan {
        LogicalPlan::Limit(limit) => unlimited(&limit.input),
        _ if plan.expressions().iter().any(Expr::is_volatile) => {
            Err(refuse("a correlated subquery over random values"))
        }
        Filter(_) | Projection(_) | Sort(_) | SubqueryAlias(_) => {
            plan.clone().map_children(|it| unlimited(&it).map(Transformed::yes)).data()
        }
        _ => Ok(plan.clone()),
    }
}

impl Names {
    fn new_name(&mut self) -> Column {
        self.0 += 1;
        Column::from_name(format!("\u{1}sub {}", self.0))
    }

    fn unnest_in(&mut self, mut plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        use LogicalPlan::{Aggregate, Filter, Projection, Sort, Window};
        let is_hard = |expr: &Expr| {
            subquery_of(expr)
                .is_some_and(|it| !matches!(expr, Expr::ScalarSubquery(_)) || !outer_columns(it).is_empty())
        };
        let has_input = matches!(plan, Aggregate(_) | Filter(_) | Projection(_) | Sort(_) | Window(_));
        if !has_input || !plan.expressions().iter().any(|expr| holds(expr, is_hard)) {
            return Ok(Transformed::no(plan));
        }
        if let Filter(filter) = &plan {
            // What can be done first must be, or the domain would be taken from a cross join.
            let all = split_conjunction_owned(filter.predicate.clone()).into_iter();
            let (plain, hard): (Vec<_>, Vec<_>) = all.partition(|it| is_plain(it, filter.input.schema()));
            let Some(hard) = conjunction(hard) else { return Ok(Transformed::no(plan)) };
            plan = conjunction(plain)
                .into_iter()
                .chain([hard])
                .try_fold(Builder::from(filter.input.clone()), Builder::filter)?
                .build()?;
        }
        let (outer, preserver) = (plan.inputs()[0].clone(), NamePreserver::new(&plan));
        let (mut joined, mut exprs) = (outer.clone(), Vec::new());
        for expr in plan.expressions() {
            let name = preserver.save(&expr);
            let replace = |expr: Expr| match is_hard(&expr) {
                true => self.replace(expr, &outer, &mut joined).map(Transformed::yes),
                false => Ok(Transformed::no(expr)),
            };
            exprs.push(name.restore(expr.transform_up(replace)?.data));
        }
        let rebuilt = Builder::new(plan.with_new_exprs(exprs, vec![joined])?);
        rebuilt.project(columns(&plan))?.build().map(Transformed::yes)
    }

    /// What stands for a subquery, once its rows have been `joined` in.
    fn replace(&mut self, expr: Expr, outer: &LogicalPlan, joined: &mut LogicalPlan) -> Result<Expr> {
        let negated = |expr: Expr, negated| if negated { !expr } else { expr };
        match expr {
            Expr::Exists(test) => Ok(negated(self.exists(&test.subquery.subquery, outer, joined)?, test.negated)),
            Expr::InSubquery(test) => {
                Ok(negated(self.any(*test.expr, Operator::Eq, &test.subquery.subquery, outer, joined)?, test.negated))
            }
            Expr::SetComparison(test) => {
                let is_all = test.quantifier == SetQuantifier::All;
                let op =
                    if is_all { test.op.negate().ok_or_else(|| refuse("ALL with this operator"))? } else { test.op };
                Ok(negated(self.any(*test.expr, op, &test.subquery.subquery, outer, joined)?, is_all))
            }
            Expr::ScalarSubquery(subquery) => {
                let (value, [rows, first]) =
                    (columns(&subquery.subquery).swap_remove(0), [self.new_name(), self.new_name()]);
                let summary = [count(lit(1)).alias(&rows.name), first_value(value, Vec::new()).alias(&first.name)];
                Ok(match self.summarize(&subquery.subquery, summary.into(), outer, joined)? {
                    true => only(rows.into(), first.into()),
                    false => return Err(refuse("a subquery that is correlated only with a query further out")),
                })
            }
            other => Ok(other),
        }
    }

    /// `sought op ANY (rows)`
    fn any(
        &mut self,
        sought: Expr,
        op: Operator,
        rows: &LogicalPlan,
        outer: &LogicalPlan,
        joined: &mut LogicalPlan,
    ) -> Result<Expr> {
        let from_outside = sought.clone().transform_up(|expr| match expr {
            Expr::Column(column) if outer.schema().has_column(&column) => {
                let field = outer.schema().qualified_field_from_column(&column)?.1.clone();
                Ok(Transformed::yes(Expr::OuterReferenceColumn(field, column)))
            }
            Expr::Column(_) => Err(refuse("a correlated subquery to the left of IN (SELECT …)")),
            other => Ok(Transformed::no(other)),
        });
        let value = columns(rows).swap_remove(0);
        let mut any = |condition| self.exists(&Builder::from(rows.clone()).filter(condition)?.build()?, outer, joined);
        let (found, has_null) = (any(binary_expr(from_outside?.data, op, value.clone()))?, any(value.is_null())?);
        let is_unknown = has_null.or(sought.is_null().and(any(lit(true))?));

        when(found, lit(true)).when(is_unknown, lit(ScalarValue::Boolean(None))).otherwise(lit(false))
    }

    fn exists(&mut self, rows: &LogicalPlan, outer: &LogicalPlan, joined: &mut LogicalPlan) -> Result<Expr> {
        let found = self.new_name();
        if self.summarize(rows, vec![count(lit(1)).alias(&found.name)], outer, joined)? {
            return Ok(Expr::Column(found).is_not_null());
        }
        if !outer_columns(rows).is_empty() {
            return Err(refuse("a subquery that is correlated only with a query further out"));
        }
        let counted = Builder::new(rows.clone())
            .limit(0, Some(1))?
            .aggregate(Vec::<Expr>::new(), [count(lit(1)).alias(found.name)])?;
        Ok(scalar_subquery(counted.build()?.into()).gt(lit(0i64)))
    }

    /// Joins in aggregates of the subquery's rows. False if it uses no column of `outer`.
    fn summarize(
        &mut self,
        rows: &LogicalPlan,
        summary: Vec<Expr>,
        outer: &LogicalPlan,
        joined: &mut LogicalPlan,
    ) -> Result<bool> {
        let used: Vec<_> = outer_columns(rows).into_iter().filter(|column| outer.schema().has_column(column)).collect();
        if used.is_empty() {
            return Ok(false);
        }
        let (rows, keys) = self.for_each_of(&Domain(used.clone(), &unlimited(outer)?), rows)?;
        let summary = Builder::new(rows).aggregate(with(Vec::new(), &keys), summary)?.build()?;
        *joined = left_join(std::mem::take(joined), summary, (used, keys))?;
        Ok(true)
    }

    fn values_of(&mut self, Domain(used, outer): &Domain<'_>) -> Result<(LogicalPlan, Vec<Column>)> {
        let keys: Vec<_> = used.iter().map(|_| self.new_name()).collect();
        let renamed = used.iter().zip(&keys).map(|(column, key)| Expr::Column(column.clone()).alias(&key.name));
        Ok((Builder::new(LogicalPlan::clone(outer)).project(renamed)?.distinct()?.build()?, keys))
    }

    /// The rows that `plan` has for each value of the domain, and the added columns that hold that value.
    fn for_each_of(&mut self, domain: &Domain<'_>, plan: &LogicalPlan) -> Result<(LogicalPlan, Vec<Column>)> {
        if !outer_columns(plan).iter().any(|column| domain.0.contains(column)) {
            let (values, keys) = self.values_of(domain)?;
            return Ok((Builder::new(plan.clone()).cross_join(values)?.build()?, keys));
        }
        if let LogicalPlan::Limit(limit) = plan {
            return self.limit_for_each_of(domain, limit);
        }
        let Some(input) = plan.inputs().first().copied() else { return Err(refuse("a correlated VALUES list")) };
        let (input, keys) = self.for_each_of(domain, input)?;
        let (input, preserver) = (Builder::new(input), NamePreserver::new(plan));
        let bind = |exprs: &[Expr]| -> Result<Vec<_>> {
            exprs.iter().map(|expr| Ok(preserver.save(expr).restore(bound(expr, domain, &keys)?))).collect()
        };
        let built = match plan {
            LogicalPlan::Filter(filter) => input.filter(bound(&filter.predicate, domain, &keys)?)?,
            LogicalPlan::Projection(projection) => input.project(with(bind(&projection.expr)?, &keys))?,
            LogicalPlan::Sort(_) => input,
            LogicalPlan::Distinct(Distinct::All(_)) => input.distinct()?,
            LogicalPlan::SubqueryAlias(alias) => {
                let pairs = columns(&alias.input).into_iter().zip(plan.schema().iter());
                input.project(with(
                    pairs.map(|(it, (table, field))| it.alias_qualified(table.cloned(), field.name())).collect(),
                    &keys,
                ))?
            }
            LogicalPlan::Aggregate(it) if it.group_expr.is_empty() => {
                // It has a row even where its input has none.
                let found = input.aggregate(with(Vec::new(), &keys), bind(&it.aggr_expr)?)?.build()?;
                let (values, all_keys) = self.values_of(domain)?;
                let filled = it.aggr_expr.iter().zip(plan.schema().columns()).map(|(expr, column)| {
                    let value = Expr::Column(column.clone());
                    match holds(expr, |it| matches!(it, Expr::AggregateFunction(call) if call.func.name() == "count")) {
                        true => Ok(when(value.clone().is_null(), lit(0i64)).otherwise(value)?.alias(column.name)),
                        false => Ok(value),
                    }
                });
                let filled = with(filled.collect::<Result<_>>()?, &all_keys);
                return Ok((
                    Builder::new(left_join(values, found, (all_keys.clone(), keys))?).project(filled)?.build()?,
                    all_keys,
                ));
            }
            LogicalPlan::Aggregate(it) if !matches!(it.group_expr[0], Expr::GroupingSet(_)) => {
                input.aggregate(with(bind(&it.group_expr)?, &keys), bind(&it.aggr_expr)?)?
            }
            LogicalPlan::Join(join) if matches!(join.join_type, JoinType::Inner | JoinType::Left) => {
                let equal = if join.null_equality == NullEquality::NullEqualsNull {
                    Operator::IsNotDistinctFrom
                } else {
                    Operator::Eq
                };
                let on =
                    join.on.iter().map(|(a, b)| binary_expr(a.clone(), equal, b.clone())).chain(join.filter.clone());
                let (mut on, mut right) =
                    (on.map(|it| bound(&it, domain, &keys)).collect::<Result<Vec<_>>>()?, (*join.right).clone());
                if outer_columns(&right).iter().any(|column| domain.0.contains(column)) {
                    let (for_each, its_keys) = self.for_each_of(domain, &right)?;
                    let same = |(a, b): (&Column, Column)| {
                        binary_expr(a.clone().into(), Operator::IsNotDistinctFrom, b.into())
                    };
                    on.extend(keys.iter().zip(its_keys).map(same));
                    right = for_each;
                }
                let joined = input.join_on(right, join.join_type, on.into_iter().chain([lit(true)]))?;
                joined.project(with(columns(plan), &keys))?
            }
            _ => return Err(refuse("a correlated subquery with a window, a set operation or a join of this kind")),
        };
        Ok((built.build()?, keys))
    }

    fn limit_for_each_of(&mut self, domain: &Domain<'_>, limit: &Limit) -> Result<(LogicalPlan, Vec<Column>)> {
        let (input, order) = match &*limit.input {
            // The sort is below the projection that drops its keys.
            LogicalPlan::Projection(top) if matches!(*top.input, LogicalPlan::Sort(_)) => {
                let below = LogicalPlan::Limit(Limit { input: top.input.clone(), ..limit.clone() });
                let mut top = top.clone();
                top.input = Arc::new(below);
                return self.for_each_of(domain, &LogicalPlan::Projection(top));
            }
            LogicalPlan::Sort(sort) => (&*sort.input, &sort.expr[..]),
            other => (other, &[][..]),
        };
        let (SkipType::Literal(skip), FetchType::Literal(fetch)) = (limit.get_skip_type()?, limit.get_fetch_type()?)
        else {
            return Err(refuse("a computed LIMIT in a correlated subquery"));
        };
        let ((rows, keys), number) = (self.for_each_of(domain, input)?, self.new_name());
        let order =
            order.iter().map(|key| Ok(key.with_expr(bound(&key.expr, domain, &keys)?))).collect::<Result<Vec<_>>>()?;
        let numbered = row_number().partition_by(with(Vec::new(), &keys));
        let numbered = if order.is_empty() { numbered } else { numbered.order_by(order) }.build()?.alias(&number.name);
        let last = fetch.map_or(u64::MAX, |fetch| skip.saturating_add(fetch) as u64);
        let kept = Builder::new(rows)
            .window([numbered])?
            .filter(Expr::Column(number).between(lit(skip as u64 + 1), lit(last)))?;
        Ok((kept.project(with(columns(input), &keys))?.build()?, keys))
    }
}

/// `expr`, reading the domain's values from `keys`.
fn bound(expr: &Expr, domain: &Domain<'_>, keys: &[Column]) -> Result<Expr> {
    let bind = |expr: Expr| {
        let place =
            domain.0.iter().position(|used| matches!(&expr, Expr::OuterReferenceColumn(_, column) if column == used));
        Ok(place.map_or(Transformed::no(expr), |place| Transformed::yes(keys[place].clone().into())))
    };
    expr.clone().transform_up(bind).data()
}
