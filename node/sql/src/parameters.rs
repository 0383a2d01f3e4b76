//! Placeholders. Values go into the syntax tree, never into text, so they stay values.

use std::collections::HashSet;

use sqlparser::ast::{self, Expr, VisitMut};
use sqlparser::tokenizer::Location;
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState, Type, Value};
use windrow_formats::postgres::types::{self, Oid};

use crate::operand::{Arguments, literal};
use crate::parse::{call, text};
use crate::reserved::{UNSIGNED, cast_call};
use crate::walk::{Visitor, each_expr, each_value, walk};

/// Which parameter a placeholder such as `$2` stands for, counting from 0.
pub fn index(placeholder: &str) -> Option<usize> {
    usize::from(placeholder.strip_prefix('$')?.parse::<u16>().ok()?).checked_sub(1)
}

/// The number of the highest placeholder.
pub fn count(statement: &mut ast::Statement) -> Result<usize> {
    let (mut count, mut invalid) = (0, None);
    each_value(statement, |value| {
        if let ast::Value::Placeholder(name) = &value.value {
            match index(name) {
                Some(index) => count = count.max(index + 1),
                None => invalid = Some(format!("{} is no placeholder; they are $1 to $65535", quoted(name))),
            }
        }
    });
    invalid.map_or(Ok(count), |cause| Err(SqlState::UNDEFINED_PARAMETER.error(cause)))
}

/// `oid` is 0 if only the value tells its type.
pub fn expression(value: &Value<'_>, oid: Oid) -> Expr {
    let plain = match value {
        Value::Null => Expr::value(ast::Value::Null),
        Value::Boolean(v) => Expr::value(ast::Value::Boolean(*v)),
        Value::Int(_) | Value::Numeric(..) | Value::Unsigned(_) => {
            Expr::value(ast::Value::Number(value.to_string(), false))
        }
        _ => text(value),
    };
    match (value, oid, types::plain_type(oid)) {
        (Value::Unsigned(_), ..) => call(UNSIGNED, vec![plain]),
        (Value::Double(_), ..) => cast_call(plain, Type::Double),
        (_, types::NUMERIC, _) => cast_call(plain, "numeric"),
        (_, types::INTERVAL, _) => {
            let data_type = ast::DataType::Interval { fields: None, precision: None };
            Expr::Cast { kind: ast::CastKind::Cast, expr: plain.into(), data_type, array: false, format: None }
        }
        (Value::Text(_), ..) | (.., None) => plain,
        (.., Some(ty)) => cast_call(plain, ty),
    }
}

/// Puts values in the place of a statement's placeholders.
pub fn bind(statement: ast::Statement, Arguments { values, types, .. }: Arguments<'_>) -> ast::Statement {
    replace(statement, &|index| Some(expression(values.get(index)?, types.get(index).copied().unwrap_or(0))))
}

/// Puts what `expression_for` gives, if anything, in the place of each of `node`'s placeholders.
pub fn replace<T: VisitMut>(mut node: T, expression_for: &dyn Fn(usize) -> Option<Expr>) -> T {
    let value_of = |value: &ast::ValueWithSpan| match &value.value {
        ast::Value::Placeholder(name) => expression_for(index(name)?),
        _ => None,
    };
    each_expr(&mut node, |expr| {
        let bound = match expr {
            Expr::Value(value) => value_of(value),
            Expr::TypedString(typed) => value_of(&typed.value).map(|value| Expr::Cast {
                kind: ast::CastKind::Cast,
                expr: value.into(),
                data_type: typed.data_type.clone(),
                array: false,
                format: None,
            }),
            _ => None,
        };
        if let Some(bound) = bound {
            *expr = bound;
        }
    });
    node
}

/// Finds the literals that can be parameters: not those in LIMIT and OFFSET, nor column numbers.
#[derive(Default)]
struct Literals {
    found: Vec<(Location, Value<'static>)>,
    fixed: HashSet<Location>,
}

impl Literals {
    fn fix_all(&mut self, node: &mut impl VisitMut) {
        each_value(node, |value| {
            self.fixed.insert(value.span.start);
        });
    }

    fn fix_if_column_number(&mut self, expr: &mut Expr) {
        if matches!(expr, Expr::Value(_)) {
            self.fix_all(expr);
        }
    }
}

impl Visitor for Literals {
    fn query(&mut self, query: &mut ast::Query) -> Result<()> {
        self.fix_all(&mut query.limit_clause);
        self.fix_all(&mut query.fetch);
        if let Some(ast::OrderBy { kind: ast::OrderByKind::Expressions(keys), .. }) = &mut query.order_by {
            keys.iter_mut().for_each(|key| self.fix_if_column_number(&mut key.expr));
        }
        Ok(())
    }

    fn select(&mut self, select: &mut ast::Select) -> Result<()> {
        if let ast::GroupByExpr::Expressions(keys, _) = &mut select.group_by {
            keys.iter_mut().for_each(|key| self.fix_if_column_number(key));
        }
        if let Some(ast::Distinct::On(keys)) = &mut select.distinct {
            keys.iter_mut().for_each(|key| self.fix_if_column_number(key));
        }
        Ok(())
    }

    fn expr(&mut self, expr: &mut Expr) -> Result<()> {
        // The sign belongs to the literal: a value sent for `-5` replaces all of it.
        if let Expr::UnaryOp { op: ast::UnaryOperator::Minus, expr: operand } = expr
            && let Expr::Value(ast::ValueWithSpan { value: ast::Value::Number(digits, _), span }) = &**operand
            && !digits.starts_with('-')
        {
            *expr = Expr::Value(ast::Value::Number(format!("-{digits}"), false).with_span(*span));
        }
        if let Expr::Value(value) | Expr::TypedString(ast::TypedString { value, .. }) = expr
            && !self.fixed.contains(&value.span.start)
            && let Some(literal) = literal(&value.value)
        {
            self.found.push((value.span.start, literal));
        }
        Ok(())
    }
}

/// Turns a query's literals into placeholders, numbered in text order, and returns them.
pub fn lift_literals(query: &mut ast::Statement) -> Result<Vec<Value<'static>>> {
    let mut literals = Literals::default();
    walk(query, &mut literals)?;
    let mut found = literals.found;
    if found.len() > usize::from(u16::MAX) {
        return Err(SqlState::LIMIT_EXCEEDED.error("a prepared statement has at most 65535 parameters"));
    }
    found.sort_by_key(|(location, _)| *location);
    each_value(query, |value| {
        if let Ok(index) = found.binary_search_by_key(&value.span.start, |(location, _)| *location) {
            value.value = ast::Value::Placeholder(format!("${}", index + 1));
        }
    });
    Ok(found.into_iter().map(|(_, value)| value).collect())
}
