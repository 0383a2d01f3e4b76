//! SELECT, from its FROM to its ORDER BY.

use windrow_codec::limits::COLUMNS_MAX;
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_syntax::LiteralKind;
use windrow_syntax::ast::{self, ExprKind};
use windrow_values::Type;

use super::compare::require_comparable;
use super::expr::implied_name;
use super::scope::{Clause, Column};
use super::{Binder, Bound};
use crate::expr::{CastMode, Expr, Id, Ids};
use crate::plan::{Aggregate, Node, Plan, SortKey};

pub struct Item {
    pub name: String,
    pub expr: Expr,
    /// The OID of the domain that it is declared with, or cast to.
    pub domain: Option<u32>,
}

/// What becomes of an item that is a literal or a parameter without a type.
#[derive(Clone, Copy)]
pub enum Untyped<'a> {
    /// It is text. A NULL stays untyped for the query above.
    Text,
    /// It stays so, as in a side of a set operation.
    Kept,
    /// It takes the type of the column that it is inserted into.
    Like(&'a [Type]),
}

/// A key of ORDER BY, as the place of its item.
struct Key {
    item: usize,
    is_descending: bool,
    nulls_first: bool,
}

impl Binder<'_> {
    pub(super) fn items(&mut self, written: &[ast::Item], untyped: Untyped<'_>) -> Result<Vec<Item>> {
        let mut items = Vec::new();
        for item in written {
            if let Some(item) = self.column_with_quoted_alias(item) {
                items.push(item);
            } else if let Some(columns) = self.expansion(&item.expr)? {
                items.extend(columns.into_iter().map(|(name, expr)| Item {
                    name,
                    domain: self.column_domain(&expr),
                    expr,
                }));
            } else {
                let name = item
                    .alias
                    .clone()
                    .or_else(|| Some(implied_name(&item.expr)?.0))
                    .unwrap_or_else(|| "?column?".into());
                let expr = self.value_or_unknown(&item.expr)?;
                let expr = match untyped {
                    _ if expr.ty != Type::Unknown => expr,
                    Untyped::Like(types) if let Some(ty) = types.get(items.len()) => {
                        self.convert(expr, ty, CastMode::Implicit)?
                    }
                    Untyped::Text if expr.as_constant().is_none_or(|value| !value.is_null()) => self.resolved(expr)?,
                    _ => expr,
                };
                items.push(Item { name, domain: self.domain_of(&item.expr, &expr)?, expr });
            }
            if items.len() > COLUMNS_MAX {
                return Err(SqlState::LIMIT_EXCEEDED.error(format_args!("a result has at most {COLUMNS_MAX} columns")));
            }
        }
        Ok(items)
    }

    fn column_domain(&self, expr: &Expr) -> Option<u32> {
        let id = expr.as_column()?;
        let relations = self.visible_levels().flat_map(|level| &level.relations);
        relations.flat_map(|relation| &relation.columns).find(|column| column.id == id)?.domain
    }

    /// The OID of the domain that a column is declared with, or that a cast names.
    pub(super) fn domain_of(&mut self, written: &ast::Expr, bound: &Expr) -> Result<Option<u32>> {
        match &written.kind {
            ExprKind::Cast { to, .. } => Ok(self.declared_type(to)?.domain.map(|domain| domain.oid)),
            _ => Ok(self.column_domain(bound)),
        }
    }

    /// `column 'alias'`, which is parsed as a literal of a type.
    fn column_with_quoted_alias(&mut self, item: &ast::Item) -> Option<Item> {
        let (ExprKind::Cast { operand, to, .. }, None) = (&item.expr.kind, &item.alias) else { return None };
        let ExprKind::Literal(alias) = &operand.kind else { return None };
        (operand.span.start > item.expr.span.start && super::types::resolve(to, self.request.names).is_err())
            .then_some(())?;
        Some(Item { name: alias.text.to_string(), expr: self.name(&to.name, "").ok()?, domain: None })
    }

    /// The item that a key names, by its position or its bare name.
    pub(super) fn item_meant(&mut self, key: &ast::Expr, items: &[Item], clause: &str) -> Result<Option<usize>> {
        match &key.kind {
            ExprKind::Literal(constant) if matches!(constant.kind, LiteralKind::Int | LiteralKind::BigInt) => {
                let place = constant
                    .text
                    .parse::<usize>()
                    .ok()
                    .filter(|it| !constant.is_negative && (1..=items.len()).contains(it));
                let missing = || {
                    SqlState::INVALID_REFERENCE
                        .error(format_args!("{clause} position {} is not in select list", constant.text))
                };
                place.map(|place| Some(place - 1)).ok_or_else(missing)
            }
            ExprKind::Name(name) if let [name] = &name[..] => {
                let mut found = items.iter().enumerate().filter(|(_, item)| item.name == *name);
                let Some((place, first)) = found.next() else { return Ok(None) };
                let is_plain = |item: &Item| item.expr.as_column().is_some();
                // Columns of one name from several tables mean the first.
                if found.any(|(_, other)| {
                    other.expr != first.expr
                        && !(is_plain(first) && is_plain(other) && self.is_named(other) && self.is_named(first))
                }) {
                    return Err(
                        SqlState::AMBIGUOUS_COLUMN.error(format_args!("{clause} {} is ambiguous", quoted(name)))
                    );
                }
                Ok(Some(place))
            }
            _ => Ok(None),
        }
    }

    /// Whether an item is a table's column under that column's own name.
    fn is_named(&self, item: &Item) -> bool {
        let mut columns =
            self.visible_levels().flat_map(|level| &level.relations).flat_map(|relation| &relation.columns);
        columns.any(|column| Some(column.id) == item.expr.as_column() && column.name == item.name)
    }

    /// The place of a key among the items. One that is none of the `shown` first ones is added behind them.
    fn item_for(&mut self, key: &ast::Expr, items: &mut Vec<Item>, shown: usize, clause: &str) -> Result<usize> {
        let place = match self.item_meant(key, &items[..shown], clause)? {
            Some(place) => place,
            None => {
                let expr = self.value(key)?;
                items.iter().position(|item| item.expr == expr).unwrap_or_else(|| {
                    items.push(Item { name: String::new(), expr, domain: None });
                    items.len() - 1
                })
            }
        };
        require_comparable(&items[place].expr.ty).map(|()| place)
    }

    pub(super) fn select(
        &mut self,
        select: &ast::Select,
        query: &ast::Query,
        untyped: Untyped<'_>,
    ) -> Result<(Bound, Vec<SortKey>)> {
        self.level().locks_rows = !query.locks.is_empty();
        let plan = self.from(&select.from, None)?;
        let filter = self.condition(select.filter.as_ref(), Clause::Where)?;
        self.name_windows(&select.windows)?;
        self.level().clause = Clause::Items;
        self.level().matches_items = !select.groups.is_empty() || select.is_distinct || !select.distinct_on.is_empty();
        let items = self.items(&select.items, untyped)?;
        self.finish_select(plan.filter(filter), items, select, query)
    }

    /// Binds what follows the select list. The plan is sorted, by the keys that are returned.
    pub(super) fn finish_select(
        &mut self,
        mut plan: Plan,
        mut items: Vec<Item>,
        select: &ast::Select,
        query: &ast::Query,
    ) -> Result<(Bound, Vec<SortKey>)> {
        self.level().clause = Clause::Items;
        self.level().is_past_items = true;
        let shown = items.len();
        let mut order = Vec::new();
        for key in &query.order {
            let item = self.item_for(&key.expr, &mut items, shown, "ORDER BY")?;
            order.push(Key { item, is_descending: key.is_descending, nulls_first: key.nulls_first });
        }
        let distinct_on = select
            .distinct_on
            .iter()
            .map(|key| self.item_for(key, &mut items, shown, "DISTINCT ON"))
            .collect::<Result<Vec<_>>>()?;
        complete_order(&mut order, &distinct_on, &items)?;

        let has_later_clause = select.having.is_some() || select.qualify.is_some() || !select.groups.is_empty();
        self.level().aliases = items[..shown]
            .iter()
            .filter(|_| has_later_clause)
            .map(|item| (item.name.clone(), item.expr.clone()))
            .collect();
        let groups = self.groups(select, &mut items[..shown])?;
        let mut having = self.condition(select.having.as_ref(), Clause::Having)?;
        let mut qualify = self.condition(select.qualify.as_ref(), Clause::Qualify)?;
        self.bind_unused_windows()?;
        let level = self.level();
        if level
            .windows
            .iter()
            .flat_map(|it| &it.calls)
            .any(|(id, _)| having.iter().any(|it| it.columns().contains(id)))
        {
            return Err(windrow_values::state::WINDOWING_ERROR.error("window functions are not allowed in HAVING"));
        }
        let is_grouped =
            groups.is_some() || select.having.is_some() || !level.aggregates.is_empty() || !level.groupings.is_empty();
        if is_grouped
            || select.is_distinct
            || !distinct_on.is_empty()
            || !level.windows.is_empty()
            || !level.sets.is_empty()
        {
            level.locks_rows = false;
        }
        if is_grouped {
            let exprs = items.iter_mut().map(|item| &mut item.expr).chain(&mut having).chain(&mut qualify).collect();
            plan = self.plan_groups(plan, groups, exprs)?.filter(having);
        }
        plan = self.plan_windows(plan).filter(qualify);
        plan = self.plan_sets(plan);

        let (mut plan, mut ids) = if select.is_distinct {
            self.distinct(plan, &mut items, shown)?
        } else {
            self.project(plan, items.iter_mut().map(|item| item.expr.take()))
        };
        let keys: Vec<_> = order
            .iter()
            .map(|it| SortKey {
                expr: self.types.column(ids[it.item]),
                is_descending: it.is_descending,
                nulls_first: it.nulls_first,
            })
            .collect();
        if !keys.is_empty() {
            plan = plan.then(Node::Sort { keys: keys.clone(), top: Vec::new() });
        }
        if !distinct_on.is_empty() {
            let keys = distinct_on.iter().map(|item| self.types.column(ids[*item])).collect();
            plan = plan.then(Node::First { keys, is_sorted: true, refuses_others: false });
        }
        ids.truncate(shown);
        let columns =
            items.into_iter().zip(ids).map(|(item, id)| Column { name: item.name, id, domain: item.domain }).collect();
        Ok((Bound { plan, columns }, keys))
    }

    /// SELECT DISTINCT. An item past the `shown` ones, which is there to be sorted by, must follow from those.
    fn distinct(&mut self, plan: Plan, items: &mut [Item], shown: usize) -> Result<(Plan, Vec<Id>)> {
        items[..shown].iter().try_for_each(|item| require_comparable(&item.expr.ty))?;
        let own = plan.outputs();
        let (plan, mut ids) = self.project(plan, items[..shown].iter().map(|item| item.expr.clone()));
        let plan = self.distinct_rows(plan, &ids);
        let kept = plan.outputs();
        let later: Vec<_> = items[shown..].iter_mut().map(|item| item.expr.take()).collect();
        if later.iter().any(|expr| expr.is_volatile() || expr.uses_any(&(&own - &kept))) {
            return Err(SqlState::INVALID_REFERENCE
                .error("for SELECT DISTINCT, ORDER BY expressions must appear in select list"));
        }
        let (plan, more) = self.project(plan, later);
        ids.extend(more);
        Ok((plan, ids))
    }

    pub(super) fn distinct_rows(&mut self, plan: Plan, columns: &[Id]) -> Plan {
        let ids: Ids = columns.iter().copied().collect();
        if ids.is_empty() {
            return plan.then(Node::First { keys: Vec::new(), is_sorted: true, refuses_others: false });
        }
        let keys = ids.into_iter().map(|id| (id, self.types.column(id))).collect();
        plan.then(Node::Aggregate(Aggregate { keys, ..Aggregate::default() }.into()))
    }

    /// Puts this level's set-returning calls on top of `plan`.
    pub(super) fn plan_sets(&mut self, plan: Plan) -> Plan {
        std::mem::take(&mut self.level().sets)
            .into_iter()
            .fold(plan, |plan, calls| plan.then(Node::Expand { calls, ordinality: None }))
    }
}

/// Has the order begin with the keys of DISTINCT ON.
fn complete_order(order: &mut Vec<Key>, distinct_on: &[usize], items: &[Item]) -> Result<()> {
    let is_same = |a: usize, b: usize| a == b || items[a].expr == items[b].expr;
    let leading = order.iter().take_while(|key| distinct_on.iter().any(|item| is_same(*item, key.item))).count();
    let has_others = leading < order.len();
    for item in distinct_on {
        if !order.iter().take(if has_others { leading } else { usize::MAX }).any(|key| is_same(*item, key.item)) {
            if has_others {
                return Err(SqlState::INVALID_REFERENCE
                    .error("SELECT DISTINCT ON expressions must match initial ORDER BY expressions"));
            }
            order.push(Key { item: *item, is_descending: false, nulls_first: false });
        }
    }
    Ok(())
}
