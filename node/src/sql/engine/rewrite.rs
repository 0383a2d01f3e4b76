//! Changes to a query's syntax tree that bring DataFusion's reading of it nearer to PostgreSQL's.

use datafusion::sql::sqlparser::ast::{self, CastKind, DataType, Expr};
use windrow_codec::{Result, Type, Value};

use super::cast::{SUMMAND, cast_call};
use super::unify;
use crate::error::unsupported;
use crate::sql::ddl::column_type;
use crate::sql::names;
use crate::sql::operand::literal;
use crate::sql::parse::{call, name_parts};
use crate::sql::walk::{Visitor, walk};

const RANKS: [&str; 4] = ["row_number", "rank", "dense_rank", "ntile"];

pub fn rewrite(statement: &mut ast::Statement) -> Result<()> {
    walk(statement, &mut Rewriter { depth: 0 })
}

struct Rewriter {
    depth: usize,
}

fn take(expr: &mut Expr) -> Expr {
    std::mem::replace(expr, Expr::value(ast::Value::Null))
}

/// DataFusion takes every whole number for a BIGINT, whose sum is a NUMERIC. This keeps the sums
/// of `1` and of `CASE WHEN … THEN 1 ELSE 0 END` BIGINT.
fn type_small_integers(expr: &mut Expr) {
    match expr {
        Expr::Value(value) if matches!(literal(&value.value), Some(Value::Int(v)) if i32::try_from(v).is_ok()) => {
            *expr = cast_call(take(expr), Type::Int);
        }
        Expr::Nested(inner) | Expr::UnaryOp { expr: inner, .. } => type_small_integers(inner),
        Expr::BinaryOp { left, op, .. } if unify::is_wrapper(op) => type_small_integers(left),
        Expr::Case { conditions, else_result, .. } => {
            conditions
                .iter_mut()
                .map(|when| &mut when.result)
                .chain(else_result.as_deref_mut())
                .for_each(type_small_integers);
        }
        _ => {}
    }
}

/// Our own cast for our own types. The few others that a query may use stay DataFusion's.
fn cast(operand: impl FnOnce() -> Expr, to: &DataType) -> Result<Option<Expr>> {
    match (column_type(to), to) {
        (Ok(ty), _) => Ok(Some(cast_call(operand(), ty))),
        (_, DataType::Numeric(ast::ExactNumberInfo::None) | DataType::Decimal(ast::ExactNumberInfo::None)) => Ok(None),
        (_, DataType::Interval { .. } | DataType::Time(..)) => Ok(None),
        (Err(error), _) => Err(error),
    }
}

impl Visitor for Rewriter {
    fn query(&mut self, query: &mut ast::Query) -> Result<()> {
        names::assign(query, self.depth == 0);
        self.depth += 1;
        if let Some(ast::Fetch { with_ties: false, percent: false, quantity }) = &query.fetch {
            let offset = match query.limit_clause.clone() {
                None => None,
                Some(ast::LimitClause::LimitOffset { limit: None, offset, .. }) => offset,
                Some(_) => return Err(unsupported("FETCH together with LIMIT")),
            };
            let limit = Some(quantity.clone().unwrap_or_else(|| Expr::value(ast::Value::Number("1".into(), false))));
            (query.fetch, query.limit_clause) =
                (None, Some(ast::LimitClause::LimitOffset { limit, offset, limit_by: Vec::new() }));
        }
        if query.locks.is_empty() { Ok(()) } else { Err(unsupported("SELECT … FOR UPDATE or FOR SHARE")) }
    }

    fn after_query(&mut self, _: &mut ast::Query) -> Result<()> {
        self.depth -= 1;
        Ok(())
    }

    fn table(&mut self, factor: &mut ast::TableFactor) -> Result<()> {
        let ast::TableFactor::Table { name, alias, args, sample, version, with_ordinality, with_hints, .. } = factor
        else {
            return Ok(());
        };
        if sample.is_some() || version.is_some() || *with_ordinality || !with_hints.is_empty() {
            return Err(unsupported(windrow_codec::text::quoted(&factor.to_string())));
        }
        // The one column of a function in FROM is named after its alias, or after the function.
        if args.is_some() {
            let name = ast::Ident::with_quote('"', name_parts(name).pop().unwrap_or_default());
            let alias = alias.get_or_insert(ast::TableAlias { explicit: true, name, columns: Vec::new(), at: None });
            if alias.columns.is_empty() {
                alias.columns.push(ast::TableAliasColumnDef { name: alias.name.clone(), data_type: None });
            }
        }
        Ok(())
    }

    fn after_expr(&mut self, expr: &mut Expr) -> Result<()> {
        let replacement = match expr {
            Expr::Cast { kind: CastKind::Cast | CastKind::DoubleColon, expr, data_type, .. } => {
                cast(|| take(expr), data_type)?
            }
            Expr::TypedString(typed) => cast(|| Expr::Value(typed.value.clone()), &typed.data_type)?,
            // DataFusion would make it unsigned, and BIGINT's arithmetic with it inexact.
            Expr::Value(value) => match literal(&value.value) {
                Some(Value::Numeric(v, 0)) if v > i128::from(i64::MAX) + 1 && v <= u64::MAX.into() => {
                    let digits = Expr::value(ast::Value::SingleQuotedString(v.to_string()));
                    Some(cast_call(digits, Type::Numeric { precision: 20, scale: 0 }))
                }
                Some(double @ Value::Double(_)) => {
                    Some(cast_call(Expr::value(ast::Value::SingleQuotedString(double.to_string())), Type::Double))
                }
                _ => None,
            },
            Expr::Function(function) if name_parts(&function.name) == ["sum"] => {
                if let ast::FunctionArguments::List(list) = &mut function.args
                    && let [ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(summand))] = &mut list.args[..]
                {
                    type_small_integers(summand);
                    *summand = call(SUMMAND, vec![take(summand)]);
                }
                None
            }
            // DataFusion's are unsigned.
            Expr::Function(function) if RANKS.iter().any(|rank| name_parts(&function.name) == [*rank]) => {
                Some(cast_call(take(expr), Type::BigInt))
            }
            Expr::Function(function) if function.to_string().eq_ignore_ascii_case("gen_random_uuid()") => {
                Some(cast_call(call("uuid", Vec::new()), Type::Uuid))
            }
            _ => None,
        };
        if let Some(replacement) = replacement {
            *expr = replacement;
        }
        unify::wrap(expr);
        Ok(())
    }
}
