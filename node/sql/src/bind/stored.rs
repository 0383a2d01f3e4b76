//! SQL that the catalog stores about a table or a domain: defaults, checks and the keys of indexes.
//!
//! It writes `$n` for the column in slot `n - 1`. Bound, that column has the id `n - 1`.

use windrow_catalog::definition::DEFAULT_SCHEMA;
use windrow_catalog::{Column, DefaultValue, Definition, Domain, UserType};
use windrow_cluster::Namespace;
use windrow_codec::Result;
use windrow_syntax::ast::{self, ExprKind, Subscript};
use windrow_values::{Clock, Type, Zone, unsupported};

use super::Binder;
use super::scope::Level;
use crate::expr::{Expr, Id};

impl Binder<'_> {
    /// Binds stored SQL, which sees no table but `slots`.
    pub(super) fn stored(
        &mut self,
        sql: &str,
        slots: Vec<Expr>,
        bind: impl FnOnce(&mut Self, &ast::Expr) -> Result<Expr>,
    ) -> Result<Expr> {
        let parsed = windrow_syntax::expression(sql)?;
        let outer_sql = std::mem::replace(&mut self.sql, sql.into());
        let outer_slots = self.slots.replace(slots);
        let outer_level = std::mem::replace(&mut self.first_level, self.levels.len());
        self.levels.push(Level::default());
        let bound = bind(self, &parsed);
        self.levels.pop();
        self.sql = outer_sql;
        self.slots = outer_slots;
        self.first_level = outer_level;
        bound
    }
}

pub fn slots(table: &Definition) -> Vec<Expr> {
    table.columns.iter().enumerate().map(|(slot, column)| Expr::column(Id(slot), column.sql_type())).collect()
}

/// A key of an index.
pub fn value(sql: &str, table: &Definition, names: &Namespace) -> Result<Expr> {
    Binder::plain(names, Clock::default(), "")
        .stored(sql, slots(table), Binder::value)
        .map(|expr| crate::rewrite::simplified(expr, Clock::default()))
}

pub fn condition(sql: &str, table: &Definition, names: &Namespace, zone: Zone) -> Result<Expr> {
    Binder::plain(names, Clock { zone, ..Clock::default() }, "")
        .stored(sql, slots(table), |binder, check| binder.boolean(check, "CHECK"))
}

/// An expression that fails if the value with this id breaks a constraint of its domain.
pub fn domain_check(id: Id, domain: &Domain, names: &Namespace) -> Result<Expr> {
    Binder::plain(names, Clock::default(), "").checked(Expr::column(id, domain.base.clone()), domain)
}

/// A default, converted for its column.
pub fn default(sql: &str, column: &Column, names: &Namespace, clock: Clock) -> Result<Expr> {
    drawing_default(sql, 0, column, names, clock)
}

/// The same for one that has `$1` to `$count` for values of sequences.
pub fn drawing_default(sql: &str, count: usize, column: &Column, names: &Namespace, clock: Clock) -> Result<Expr> {
    let ty: Type = column.sql_type();
    let values = (0..count).map(|place| Expr::column(Id(place), Type::Int8)).collect();
    Binder::plain(names, clock, "").stored(sql, values, |binder, value| {
        binder.expr(value).and_then(|value| binder.assign(value, &ty, &column.name, None))
    })
}

/// A condition over `slots` that a session has written, with its [pins](super::pins) in place.
pub fn pinned_condition(sql: &str, slots: Vec<Expr>, names: &Namespace, clock: Clock) -> Result<String> {
    let mut binder = Binder::plain(names, clock, "");
    let bound = binder.stored(sql, slots, |binder, check| {
        binder.start_pinning();
        binder.boolean(check, "CHECK")
    })?;
    if !bound.is_immutable() {
        return Err(unsupported("the time, chance or the catalog in a constraint or an index"));
    }
    Ok(binder.pinned_text(0..sql.len()))
}

/// The same for a default.
pub fn pinned_default(sql: &str, column: &Column, names: &Namespace, clock: Clock) -> Result<String> {
    let mut binder = Binder::plain(names, clock, "");
    binder.stored(sql, Vec::new(), |binder, value| {
        binder.start_pinning();
        binder.expr(value).and_then(|value| binder.assign(value, &column.sql_type(), &column.name, None))
    })?;
    Ok(binder.pinned_text(0..sql.len()))
}

/// Whether stored SQL casts to this type.
pub fn names_type(sql: &str, own: &UserType) -> bool {
    let is_own = |name: &[String]| match name {
        [bare] => *bare == own.name && own.schema == DEFAULT_SCHEMA,
        [.., schema, bare] => *bare == own.name && *schema == own.schema,
        [] => false,
    };
    let mut is_named = false;
    if let Ok(parsed) = windrow_syntax::expression(sql) {
        each_part(&parsed, &mut |part| is_named |= matches!(&part.kind, ExprKind::Cast { to, .. } if is_own(&to.name)));
    }
    is_named
}

pub fn texts_of_domain(domain: &Domain) -> impl Iterator<Item = &String> {
    domain.checks.iter().map(|(_, sql)| sql).chain(&domain.default)
}

pub fn text_of_default(column: &Column) -> Option<&String> {
    if let DefaultValue::Expression(sql) | DefaultValue::Drawing { sql, .. } = &column.default {
        Some(sql)
    } else {
        None
    }
}

/// The stored SQL of a table that may name users' types, apart from that of its columns' domains.
pub fn texts_of_table(table: &Definition) -> impl Iterator<Item = &String> {
    let predicates = table.indexes.iter().flat_map(|index| &index.predicate);
    table
        .checks
        .iter()
        .map(|check| &check.sql)
        .chain(predicates)
        .chain(table.columns.iter().filter_map(text_of_default))
}

pub fn each_part<'a>(expr: &'a ast::Expr, visit: &mut impl FnMut(&'a ast::Expr)) {
    visit(expr);
    let parts: Vec<&ast::Expr> = match &expr.kind {
        ExprKind::Field(operand, _) | ExprKind::Not(operand) | ExprKind::IsNull { operand, .. } => vec![operand],
        ExprKind::IsBool(operand, _) | ExprKind::Cast { operand, .. } => vec![operand],
        ExprKind::Operator(_, all)
        | ExprKind::And(all)
        | ExprKind::Or(all)
        | ExprKind::Array(all)
        | ExprKind::Row(all) => all.iter().collect(),
        ExprKind::IsDistinct(operands) | ExprKind::Quantified { operands, .. } => operands.iter().collect(),
        ExprKind::Between { operands, .. } => operands.iter().collect(),
        ExprKind::InList(operand, list) => list.iter().chain([&**operand]).collect(),
        ExprKind::Call(call) => call.arguments.iter().collect(),
        ExprKind::Case { operand, branches, otherwise } => {
            branches.iter().flat_map(|(a, b)| [a, b]).chain(operand.as_deref()).chain(otherwise.as_deref()).collect()
        }
        ExprKind::Subscript(container, subscripts) => {
            let bounds = subscripts.iter().flat_map(|subscript| match subscript {
                Subscript::Index(index) => [Some(index), None],
                Subscript::Slice(lower, upper) => [lower.as_ref(), upper.as_ref()],
            });
            bounds.flatten().chain([&**container]).collect()
        }
        _ => Vec::new(),
    };
    parts.into_iter().for_each(|part| each_part(part, visit));
}

/// The text of `expr`, which is part of `sql`, as it is stored, and the slots that it uses.
pub fn text(expr: &ast::Expr, sql: &str, slot_of: impl Fn(&[String]) -> Result<usize>) -> Result<(String, Vec<usize>)> {
    let mut names = Vec::new();
    each_part(expr, &mut |part| {
        names.extend(if let ExprKind::Name(name) = &part.kind { Some((part.span.clone(), name)) } else { None })
    });
    names.sort_by_key(|(span, _)| span.start);
    let mut text = String::new();
    let mut slots = Vec::new();
    let mut copied = expr.span.start;
    for (span, name) in names {
        let slot = slot_of(name)?;
        slots.extend(Some(slot).filter(|slot| !slots.contains(slot)));
        // A space keeps the mark from running into a word before it.
        let gap = if sql[copied..span.start].ends_with(|c: char| c.is_alphanumeric()) { " " } else { "" };
        text += &format!("{}{gap}${}", &sql[copied..span.start], slot + 1);
        copied = span.end;
    }
    Ok((text + &sql[copied..expr.span.end], slots))
}

/// Stored SQL, with the names that its columns have now.
pub fn restored(sql: &str, table: &Definition) -> Result<String> {
    windrow_syntax::replace_parameters(sql, |slot| {
        table.columns.get(slot).map(|it| windrow_syntax::quote_name(&it.name)).unwrap_or_default()
    })
}
