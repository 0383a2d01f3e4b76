//! FROM and WHERE: tables joined from left to right, each condition tested as soon as it can be.

use std::collections::HashMap;
use std::rc::Rc;

use sqlparser::ast::{self, BinaryOperator, Expr, JoinConstraint, JoinOperator, TableFactor};
use windrow_codec::Result;
use windrow_codec::text::quoted;
use windrow_common::error::unsupported;
use windrow_formats::postgres::types::INT8;
use windrow_sql::parse::{self, name, name_parts};
use windrow_sql::system_views;

use crate::datum::{Datum, Env, Rows};
use crate::expression::{Column, Eval, Scope};
use crate::query::{self, Plan};
use crate::tables;

/// Gives its rows, with the row to its left in view.
type Source = Rc<dyn Fn(&Env<'_>) -> Result<Rc<Rows>>>;

struct Step {
    source: Source,
    /// Where its columns begin and end.
    columns: std::ops::Range<usize>,
    is_lateral: bool,
    is_outer: bool,
    /// The two sides of an equality between what is to its left and itself.
    key: Option<(Eval, Eval)>,
    on: Vec<Eval>,
    /// Those of WHERE, which for an outer join come after it.
    after: Vec<Eval>,
}

pub struct Joined(Vec<Step>);

fn conjuncts(expr: &Expr) -> Vec<&Expr> {
    match expr {
        Expr::Nested(inner) => conjuncts(inner),
        Expr::BinaryOp { left, op: BinaryOperator::And, right } => [conjuncts(left), conjuncts(right)].concat(),
        other => vec![other],
    }
}

fn of_plan(Plan { columns, run }: Plan) -> (Vec<Column>, Source) {
    (columns, Rc::new(move |env| run(env).map(Rc::new)))
}

fn table(scope: &Scope<'_>, parts: &[String]) -> Result<(Vec<Column>, Source)> {
    let mut scopes = std::iter::successors(Some(scope), |scope| scope.outer).enumerate();
    let own = scopes.find_map(|(depth, scope)| {
        Some((depth, scope.with.iter().rfind(|(name, _)| std::slice::from_ref(name) == parts)?.1.clone()))
    });
    if let Some((depth, Plan { columns, run })) = own {
        let run = move |env: &Env<'_>| {
            run(std::iter::successors(Some(env), |env| env.outer).nth(depth).unwrap_or(env)).map(Rc::new)
        };
        return Ok((columns, Rc::new(run)));
    }
    let name = parts.join(".").trim_start_matches("windrow.").trim_start_matches("pg_catalog.").to_owned();
    if let Some(ast::Statement::Query(query)) = system_views::sql(&name).map(parse::parse).transpose()? {
        return query::compile(&query, &Scope::top(scope.world)).map(of_plan);
    }
    let columns = tables::columns(&name)
        .ok_or_else(|| unsupported(format_args!("table {} in a query of the catalog", quoted(&name))))?;
    let read = move |env: &Env<'_>| {
        let known = env.world.tables.borrow().get(&name).cloned();
        let rows = known.map_or_else(|| tables::rows(&name, env.world).map(Rc::new), Ok)?;
        env.world.tables.borrow_mut().insert(name.clone(), rows.clone());
        Ok(rows)
    };
    Ok((columns, Rc::new(read)))
}

fn set(
    scope: &Scope<'_>,
    function: &str,
    arguments: Vec<&Expr>,
    is_numbered: bool,
    alias: &str,
) -> Result<(Vec<Column>, Source)> {
    let (oid, set) = scope.set(function, scope.all(arguments)?)?;
    let columns =
        [(alias, oid), ("ordinality", INT8)].map(|(name, oid)| Column { table: String::new(), name: name.into(), oid });
    let row =
        move |(item, number): (&Datum, i64)| [item.clone(), number.into()][..1 + usize::from(is_numbered)].to_vec();
    Ok((
        columns[..1 + usize::from(is_numbered)].to_vec(),
        Rc::new(move |env| Ok(Rc::new((set.eval)(env)?.items().iter().zip(1..).map(row).collect()))),
    ))
}

impl Joined {
    /// Adds the columns to `scope`.
    pub fn compile(select: &ast::Select, scope: &mut Scope<'_>) -> Result<Self> {
        let mut joined = Self(Vec::new());
        select.from.iter().try_for_each(|from| joined.add_all(from, scope))?;
        if joined.0.is_empty() {
            joined.push(Rc::new(|_| Ok(Rc::new(vec![Vec::new()]))), 0..0, false, false);
        }
        for condition in select.selection.iter().flat_map(conjuncts) {
            scope.used.take();
            let (test, last) = (scope.compile(condition)?.eval, scope.used.get().map_or(0, |(_, last)| last));
            let place = joined.0.iter().position(|step| last < step.columns.end).unwrap_or(0);
            match &mut joined.0[place] {
                step if step.is_outer => step.after.push(test),
                step => step.require(condition, scope)?,
            }
        }
        Ok(joined)
    }

    fn push(&mut self, source: Source, columns: std::ops::Range<usize>, is_lateral: bool, is_outer: bool) {
        self.0.push(Step { source, columns, is_lateral, is_outer, key: None, on: Vec::new(), after: Vec::new() });
    }

    fn add_all(&mut self, from: &ast::TableWithJoins, scope: &mut Scope<'_>) -> Result<()> {
        self.add(&from.relation, false, scope)?;
        for ast::Join { relation, join_operator, .. } in &from.joins {
            let (is_outer, constraint) = match join_operator {
                JoinOperator::Join(on) | JoinOperator::Inner(on) | JoinOperator::CrossJoin(on) => (false, on),
                JoinOperator::Left(on) | JoinOperator::LeftOuter(on) => (true, on),
                _ => return Err(unsupported("a right or full join in a query of the catalog")),
            };
            self.add(relation, is_outer, scope)?;
            let step = self.0.last_mut().ok_or_else(windrow_common::error::internal)?;
            match constraint {
                JoinConstraint::On(on) => {
                    conjuncts(on).into_iter().try_for_each(|condition| step.require(condition, scope))?
                }
                JoinConstraint::None => {}
                _ => return Err(unsupported("USING or NATURAL in a query of the catalog")),
            }
        }
        Ok(())
    }

    fn add(&mut self, factor: &TableFactor, is_outer: bool, scope: &mut Scope<'_>) -> Result<()> {
        let known_as =
            |alias: &Option<ast::TableAlias>, own: &str| alias.as_ref().map_or(own.into(), |alias| name(&alias.name));
        scope.used.take();
        let (alias, own, (mut columns, source)) = match factor {
            TableFactor::Table { name, alias, args, with_ordinality, .. } => {
                let (parts, own) = (name_parts(name), name_parts(name).pop().unwrap_or_default());
                let arguments = args.iter().flat_map(|args| &args.args).filter_map(|argument| match argument {
                    ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(expr)) => Some(expr),
                    _ => None,
                });
                let found = if args.is_some() {
                    set(scope, &own, arguments.collect(), *with_ordinality, &known_as(alias, &own))
                } else {
                    table(scope, &parts)
                };
                (alias, own, found?)
            }
            TableFactor::UNNEST { alias, array_exprs, with_ordinality, .. } => (
                alias,
                "unnest".into(),
                set(scope, "unnest", array_exprs.iter().collect(), *with_ordinality, &known_as(alias, "unnest"))?,
            ),
            TableFactor::Derived { subquery, alias, lateral, .. } => {
                // Unless it is LATERAL, the columns to its left are out of its sight.
                let hidden = if *lateral { Vec::new() } else { std::mem::take(&mut scope.columns) };
                let plan = query::compile(subquery, scope);
                scope.columns.extend(hidden);
                (alias, String::new(), of_plan(plan?))
            }
            TableFactor::NestedJoin { table_with_joins, alias: None } if self.0.is_empty() => {
                return self.add_all(table_with_joins, scope);
            }
            other => return Err(unsupported(format_args!("{} in a query of the catalog", quoted(&other.to_string())))),
        };
        columns.iter_mut().for_each(|column| column.table = known_as(alias, &own));
        columns
            .iter_mut()
            .zip(alias.iter().flat_map(|alias| &alias.columns))
            .for_each(|(column, given)| column.name = name(&given.name));
        self.push(
            source,
            scope.columns.len()..scope.columns.len() + columns.len(),
            scope.used.get().is_some(),
            is_outer,
        );
        scope.columns.extend(columns);
        Ok(())
    }

    /// `outer` is the row of the query around this one.
    pub fn rows(&self, outer: &Env<'_>) -> Result<Rows> {
        self.0
            .iter()
            .try_fold(vec![Vec::new()], |left, step| if left.is_empty() { Ok(left) } else { step.join(left, outer) })
    }
}

impl Step {
    fn require(&mut self, condition: &Expr, scope: &Scope<'_>) -> Result<()> {
        let used = |expr: &Expr| {
            scope.used.take();
            scope.compile(expr).ok().and(scope.used.get())
        };
        if let Expr::BinaryOp { left, op: BinaryOperator::Eq, right } = condition
            && !self.is_lateral
            && let (Some(a), Some(b)) = (used(left), used(right))
        {
            let splits = |earlier: (usize, usize), own: (usize, usize)| {
                earlier.1 < self.columns.start && own.0 >= self.columns.start
            };
            if splits(a, b) || splits(b, a) {
                self.key = Some(if splits(a, b) { scope.pair(left, right) } else { scope.pair(right, left) }?);
            }
        }
        self.on.push(scope.compile(condition)?.eval);
        Ok(())
    }

    fn join(&self, left: Rows, outer: &Env<'_>) -> Result<Rows> {
        let passes = |tests: &[Eval], row: &[Datum]| -> Result<bool> {
            tests
                .iter()
                .map(|test| test(&outer.inner(row)))
                .find(|it| !matches!(it, Ok(Datum::Bool(true))))
                .transpose()
                .map(|it| it.is_none())
        };
        let (mut right, mut joined, mut index) =
            ((self.source)(&outer.inner(&left[0]))?, Vec::new(), HashMap::<_, Vec<_>>::new());
        if let Some((_, own_key)) = &self.key {
            for (place, own) in right.iter().enumerate() {
                index.entry(own_key(&outer.inner(&[&left[0][..], own].concat()))?).or_default().push(place);
            }
        }
        for mut row in left {
            if self.is_lateral {
                right = (self.source)(&outer.inner(&row))?;
            }
            let places = match &self.key {
                Some((key, _)) => index.get(&key(&outer.inner(&row))?).cloned().unwrap_or_default(),
                None => (0..right.len()).collect(),
            };
            let mut is_matched = false;
            for place in places {
                outer.world.step(joined.len())?;
                row.extend_from_slice(&right[place]);
                if passes(&self.on, &row)? {
                    is_matched = true;
                    joined.extend(passes(&self.after, &row)?.then(|| row.clone()));
                }
                row.truncate(self.columns.start);
            }
            if self.is_outer && !is_matched {
                row.resize(self.columns.end, Datum::Null);
                joined.extend(passes(&self.after, &row)?.then_some(row));
            }
        }
        Ok(joined)
    }
}
