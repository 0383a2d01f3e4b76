//! Comparisons of row values, such as `(a, b) > (1, 2)`, spelled out column by column.

use sqlparser::ast::BinaryOperator::{self, And, Eq, Gt, GtEq, Lt, LtEq, NotEq, Or};
use sqlparser::ast::{self, Expr};
use windrow_codec::Result;
use windrow_common::error::unsupported;
use windrow_sql::parse::{self, syntax};

/// Columns in a row value.
const WIDTH_MAX: usize = 32;
const ROWS: &str = "\u{1}rows";

fn binary(left: Expr, op: BinaryOperator, right: Expr) -> Expr {
    Expr::BinaryOp { left: left.into(), op, right: right.into() }
}

/// As a tree that stays shallow however many there are.
fn any(mut conditions: Vec<Expr>) -> Expr {
    match conditions.len() {
        0 | 1 => conditions.pop().unwrap_or(Expr::value(ast::Value::Boolean(false))),
        count => {
            let later = conditions.split_off(count / 2);
            binary(any(conditions), Or, any(later))
        }
    }
}

fn compare(left: &[Expr], op: &BinaryOperator, right: &Expr) -> Result<Expr> {
    let Expr::Tuple(right) = right else { return Err(unsupported("comparing a row value with anything but another")) };
    if left.len() > WIDTH_MAX {
        return Err(windrow_sql::depth::too_complex(format_args!("a row value has over {WIDTH_MAX} columns")));
    }
    let mut pairs = left.iter().cloned().zip(right.iter().cloned()).rev();
    let last = pairs.next().filter(|_| left.len() == right.len());
    let (a, b) = last.ok_or_else(|| syntax("unequal number of entries in row expressions"))?;
    Ok(pairs.fold(binary(a, op.clone(), b), |later, (a, b)| match op {
        Eq => binary(binary(a, Eq, b), And, later),
        NotEq => binary(binary(a, NotEq, b), Or, later),
        _ => {
            let decided = binary(a.clone(), if matches!(op, Lt | LtEq) { Lt } else { Gt }, b.clone());
            binary(decided, Or, binary(binary(a, Eq, b), And, later))
        }
    }))
}

/// Leaves any other expression as it is.
pub fn spell_out(expr: &mut Expr) -> Result<()> {
    let (spelled, negated) = match &*expr {
        Expr::BinaryOp { left, op: op @ (Eq | NotEq | Lt | LtEq | Gt | GtEq), right }
            if let Expr::Tuple(row) = &**left =>
        {
            (compare(row, op, right)?, false)
        }
        Expr::InList { expr, list, negated } if let Expr::Tuple(row) = &**expr => {
            (any(list.iter().map(|other| compare(row, &Eq, other)).collect::<Result<_>>()?), *negated)
        }
        _ => return Ok(()),
    };
    *expr = if negated { Expr::UnaryOp { op: ast::UnaryOperator::Not, expr: spelled.into() } } else { spelled };
    Ok(())
}

/// `(a, b) IN (SELECT …)` as one of the conditions of a WHERE, where it is the same as EXISTS.
pub fn spell_out_subqueries(condition: &mut Expr) -> Result<()> {
    match condition {
        Expr::Nested(inner) => return spell_out_subqueries(inner),
        Expr::BinaryOp { left, op: And, right } => {
            return spell_out_subqueries(left).and_then(|()| spell_out_subqueries(right));
        }
        Expr::InSubquery { expr, subquery, negated: false } if let Expr::Tuple(row) = &**expr => {
            let names: Vec<_> = (0..row.len()).map(|place| format!("{ROWS} {place}")).collect();
            let same = compare(row, &Eq, &Expr::Tuple(names.iter().map(|name| parse::column(ROWS, name)).collect()))?;
            let mut rows = parse::select_from((**subquery).clone(), parse::alias(ROWS, names));
            windrow_sql::names::selects(&mut rows.body)[0].selection = Some(same);
            *condition = Expr::Exists { subquery: rows.into(), negated: false };
        }
        _ => {}
    }
    Ok(())
}
