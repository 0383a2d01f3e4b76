//! Queries, compiled to closures.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;

use sqlparser::ast::{self, Expr, SelectItem, SetExpr, SetOperator, SetQuantifier};
use windrow_codec::Result;
use windrow_common::error::unsupported;
use windrow_formats::postgres::types::{BOOL, INT8, UNKNOWN};
use windrow_sql::names::implied;
use windrow_sql::parse::{name, name_parts};

use crate::datum::{Datum, Env, Row, Rows};
use crate::expression::{Column, Extra, Scope, Typed, constant, typed};
use crate::from::Joined;
use crate::functions::values;

type Run = Rc<dyn Fn(&Env<'_>) -> Result<Rows>>;

/// It runs with the row of the scope that it was compiled in.
#[derive(Clone)]
pub struct Plan {
    pub columns: Vec<Column>,
    pub run: Run,
}

pub struct SortKey {
    pub value: Typed,
    descends: bool,
    nulls_first: bool,
}

fn sort_key(value: Typed, key: &ast::OrderByExpr) -> SortKey {
    let descends = key.options.asc == Some(false);
    SortKey { value, descends, nulls_first: key.options.nulls_first.unwrap_or(descends) }
}

pub fn sort_keys(scope: &Scope<'_>, keys: &[ast::OrderByExpr]) -> Result<Vec<SortKey>> {
    keys.iter().map(|key| Ok(sort_key(scope.compile(&key.expr)?, key))).collect()
}

/// Each item comes with its values of the keys.
pub fn sort<T>(mut items: Vec<(Row, T)>, keys: &[SortKey]) -> Vec<T> {
    let compare = |((a, b), key): ((&Datum, &Datum), &SortKey)| {
        if if *a == Datum::Null || *b == Datum::Null { key.nulls_first } else { key.descends } {
            b.cmp(a)
        } else {
            a.cmp(b)
        }
    };
    items.sort_by(|(a, _), (b, _)| {
        a.iter().zip(b).zip(keys).map(compare).fold(std::cmp::Ordering::Equal, std::cmp::Ordering::then)
    });
    items.into_iter().map(|(_, item)| item).collect()
}

fn distinct(mut rows: Rows) -> Rows {
    let mut seen = HashSet::new();
    rows.retain(|row| seen.insert(row.clone()));
    rows
}

/// The result column that an ORDER BY or GROUP BY item stands for.
fn place_of(expr: &Expr, columns: &[Column]) -> Option<usize> {
    match expr {
        Expr::Identifier(ident) => columns.iter().position(|column| column.name == name(ident)),
        Expr::Value(number) => {
            number.to_string().parse::<usize>().ok()?.checked_sub(1).filter(|place| *place < columns.len())
        }
        _ => None,
    }
}

pub fn compile(query: &ast::Query, outer: &Scope<'_>) -> Result<Plan> {
    let mut scope = outer.inner();
    for cte in query.with.iter().flat_map(|with| &with.cte_tables) {
        let named = |mut plan: Plan| {
            plan.columns.iter_mut().zip(&cte.alias.columns).for_each(|(column, given)| column.name = name(&given.name));
            (name(&cte.alias.name), plan)
        };
        let plan = match &*cte.query.body {
            SetExpr::SetOperation { left, right, set_quantifier, .. }
                if query.with.as_ref().is_some_and(|with| with.recursive) =>
            {
                let ((name, first), latest) = (named(body(left, &[], &scope)?), Rc::new(RefCell::new(Vec::new())));
                let read = latest.clone();
                scope.with.push((
                    name,
                    Plan { columns: first.columns.clone(), run: Rc::new(move |_| Ok(read.borrow().clone())) },
                ));
                recursive(first, body(right, &[], &scope)?, latest, *set_quantifier != SetQuantifier::All)
            }
            _ => compile(&cte.query, &scope)?,
        };
        scope.with.push(named(plan));
    }
    let order = if let Some(ast::OrderBy { kind: ast::OrderByKind::Expressions(keys), .. }) = &query.order_by {
        &keys[..]
    } else {
        &[]
    };
    let (limit, offset) = match &query.limit_clause {
        Some(ast::LimitClause::LimitOffset { limit, offset, .. }) => {
            (limit.as_ref(), offset.as_ref().map(|offset| &offset.value))
        }
        _ => (query.fetch.as_ref().and_then(|fetch| fetch.quantity.as_ref()), None),
    };
    let count = |expr: Option<&Expr>| {
        expr.map_or(Ok(constant(INT8, Datum::Null)), |expr| scope.compile(expr)).map(|it| scope.convert(it, INT8))
    };
    let (Plan { columns, run }, counts) = (body(&query.body, order, &scope)?, [count(offset)?, count(limit)?]);
    let run = move |outer: &Env<'_>| {
        let env = outer.inner(&[]);
        let counts: Vec<_> =
            values(&counts, &env)?.iter().map(|count| count.int().map(|count| count.max(0) as usize)).collect();
        Ok(run(&env)?.into_iter().skip(counts[0].unwrap_or(0)).take(counts[1].unwrap_or(usize::MAX)).collect())
    };
    Ok(Plan { columns, run: Rc::new(run) })
}

fn recursive(first: Plan, next: Plan, latest: Rc<RefCell<Rows>>, is_distinct: bool) -> Plan {
    let run = move |env: &Env<'_>| {
        let (mut all, mut new, mut seen) = (Vec::new(), (first.run)(env)?, HashSet::new());
        loop {
            new.retain(|row| !is_distinct || seen.insert(row.clone()));
            if new.is_empty() {
                return Ok(all);
            }
            all.extend_from_slice(&new);
            env.world.step(all.len())?;
            latest.replace(new);
            new = (next.run)(env)?;
        }
    };
    Plan { columns: first.columns, run: Rc::new(run) }
}

fn body(expr: &SetExpr, order: &[ast::OrderByExpr], scope: &Scope<'_>) -> Result<Plan> {
    let plan = match expr {
        SetExpr::Select(it) => return select(it, order, scope),
        SetExpr::Query(query) => compile(query, scope)?,
        SetExpr::Values(list) => {
            let rows = list.rows.iter().map(|row| scope.all(&row.content)).collect::<Result<Vec<_>>>()?;
            let column = |(value, number): (&Typed, usize)| Column {
                table: String::new(),
                name: format!("column{number}"),
                oid: value.oid,
            };
            let columns: Vec<_> = rows.first().into_iter().flatten().zip(1..).map(column).collect();
            if rows.iter().any(|row| row.len() != columns.len()) {
                return Err(windrow_sql::parse::syntax("the rows of VALUES differ in length"));
            }
            Plan { columns, run: Rc::new(move |env| rows.iter().map(|row| values(row, env)).collect()) }
        }
        SetExpr::SetOperation { left, op: SetOperator::Union, set_quantifier, right } => {
            let (left, right, keeps_all) =
                (body(left, &[], scope)?, body(right, &[], scope)?, *set_quantifier == SetQuantifier::All);
            if left.columns.len() != right.columns.len() {
                return Err(windrow_sql::parse::syntax("each part of a UNION must have as many columns"));
            }
            let typed =
                |(a, b): (&Column, &Column)| Column { oid: if a.oid == UNKNOWN { b.oid } else { a.oid }, ..a.clone() };
            let columns = left.columns.iter().zip(&right.columns).map(typed).collect();
            let run = move |env: &Env<'_>| {
                Ok([(left.run)(env)?, (right.run)(env)?].concat())
                    .map(|all| if keeps_all { all } else { distinct(all) })
            };
            Plan { columns, run: Rc::new(run) }
        }
        _ => return Err(unsupported("this kind of query of the catalog")),
    };
    let place = |key: &ast::OrderByExpr| {
        place_of(&key.expr, &plan.columns).ok_or_else(|| unsupported("ORDER BY an expression here"))
    };
    let places = order.iter().map(place).collect::<Result<Vec<_>>>()?;
    let keys: Vec<_> = order.iter().map(|key| sort_key(constant(0, Datum::Null), key)).collect();
    let run = move |env: &Env<'_>| {
        Ok(sort(
            (plan.run)(env)?
                .into_iter()
                .map(|row| (places.iter().map(|place| row[*place].clone()).collect(), row))
                .collect(),
            &keys,
        ))
    };
    Ok(Plan { columns: plan.columns, run: Rc::new(run) })
}

fn select(select: &ast::Select, order: &[ast::OrderByExpr], outer: &Scope<'_>) -> Result<Plan> {
    let mut scope = outer.inner();
    let (joined, mut columns, mut items) = (Joined::compile(select, &mut scope)?, Vec::new(), Vec::new());
    for item in &select.projection {
        let (expr, name) = match item {
            SelectItem::UnnamedExpr(expr) => (expr, implied(expr).unwrap_or("?column?".into())),
            SelectItem::ExprWithAlias { expr, alias } => (expr, name(alias)),
            wildcard => {
                let table =
                    if let SelectItem::QualifiedWildcard(ast::SelectItemQualifiedWildcardKind::ObjectName(of), _) =
                        wildcard
                    {
                        name_parts(of).pop()
                    } else {
                        None
                    };
                for (place, column) in scope
                    .columns
                    .iter()
                    .enumerate()
                    .filter(|(_, it)| table.as_ref().is_none_or(|table| *table == it.table))
                {
                    columns.push(column.clone());
                    items.push(scope.column_at(0, place));
                }
                continue;
            }
        };
        columns.push(Column { table: String::new(), name, oid: items.push_mut(scope.compile(expr)?).oid });
    }
    let item =
        |expr: &Expr| place_of(expr, &columns).map_or_else(|| scope.compile(expr), |place| Ok(items[place].clone()));
    let order = order.iter().map(|key| Ok(sort_key(item(&key.expr)?, key))).collect::<Result<Vec<_>>>()?;
    let keys = if let ast::GroupByExpr::Expressions(keys, _) = &select.group_by { &keys[..] } else { &[] };
    // In GROUP BY a column of the input wins over one of the result.
    let key = |expr: &Expr| {
        if matches!(expr, Expr::Value(_)) { item(expr) } else { scope.compile(expr).or_else(|_| item(expr)) }
    };
    let keys = keys.iter().map(key).collect::<Result<Vec<_>>>()?;
    let having = select.having.as_ref().map_or(Ok(typed(BOOL, |_| Ok(true.into()))), |having| scope.compile(having))?;
    let (is_grouped, extras) = (scope.has_aggregate.get() || !keys.is_empty(), scope.extras.take());
    let is_distinct = match &select.distinct {
        Some(ast::Distinct::On(_)) => return Err(unsupported("DISTINCT ON in a query of the catalog")),
        other => *other == Some(ast::Distinct::Distinct),
    };
    let run = move |outer: &Env<'_>| {
        let mut groups = BTreeMap::<_, Rows>::from_iter((is_grouped && keys.is_empty()).then(Default::default));
        for (number, row) in joined.rows(outer)?.into_iter().enumerate() {
            groups
                .entry(if is_grouped { values(&keys, &outer.inner(&row))? } else { vec![number.into()] })
                .or_default()
                .push(row);
        }
        let mut envs = Vec::new();
        for group in groups.values() {
            let env = Env { group, ..outer.inner(group.first().map_or(&[], Vec::as_slice)) };
            envs.extend(((having.eval)(&env)? == true.into()).then_some(env));
        }
        let (beside, mut rows) =
            (extras.iter().map(|extra| work_out(extra, &envs)).collect::<Result<Vec<_>>>()?, Vec::new());
        for (place, env) in envs.iter().enumerate() {
            let sets = extras.iter().zip(&beside).filter(|(extra, _)| matches!(extra, Extra::Set(_)));
            for element in 0..sets.map(|(_, all)| all[place].items().len()).max().unwrap_or(1) {
                let pick = |(extra, all): (&Extra, &Row)| {
                    if let Extra::Set(_) = extra {
                        all[place].items().get(element).cloned().into()
                    } else {
                        all[place].clone()
                    }
                };
                let extras: Vec<_> = extras.iter().zip(&beside).map(pick).collect();
                let env = Env { extras: &extras, ..*env };
                rows.push((values(order.iter().map(|key| &key.value), &env)?, values(&items, &env)?));
                env.world.step(rows.len())?;
            }
        }
        Ok(if is_distinct { distinct(sort(rows, &order)) } else { sort(rows, &order) })
    };
    Ok(Plan { columns, run: Rc::new(run) })
}

/// Its value for each row.
fn work_out(extra: &Extra, envs: &[Env<'_>]) -> Result<Row> {
    let (partition, order) = match extra {
        Extra::Set(set) => return envs.iter().map(|env| (set.eval)(env)).collect(),
        Extra::Number(partition, order) => (partition, order),
    };
    let keyed =
        envs.iter().enumerate().map(|(place, env)| Ok((values(order.iter().map(|key| &key.value), env)?, place)));
    let (mut counts, mut numbers) = (HashMap::<_, i64>::new(), vec![Datum::Null; envs.len()]);
    for place in sort(keyed.collect::<Result<_>>()?, order) {
        numbers[place] =
            (*counts.entry(values(partition, &envs[place])?).and_modify(|count| *count += 1).or_insert(1)).into();
    }
    Ok(numbers)
}
