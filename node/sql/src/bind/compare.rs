//! Comparisons of values and of rows, BETWEEN, IN, and ANY or ALL of an array.

use windrow_codec::{Error, Result, SqlState};
use windrow_functions::cast::Coercion;
use windrow_functions::resolve::{common_type, comparison_type};
use windrow_syntax::ast::{self, ExprKind};
use windrow_syntax::syntax_error;
use windrow_values::Type;

use super::Binder;
use crate::expr::{CastMode, Comparison, Expr, Local, Op};

pub fn no_such_operator(left: &Type, operator: &str, right: &Type) -> Error {
    SqlState::UNDEFINED_FUNCTION.error(format_args!(
        "operator does not exist: {} {operator} {}",
        left.bare(),
        right.bare()
    ))
}

/// Fails unless values of this type can be sorted or grouped.
pub fn require_comparable(ty: &Type) -> Result<()> {
    match ty.is_comparable() {
        true => Ok(()),
        false => Err(SqlState::UNDEFINED_FUNCTION
            .error(format_args!("could not identify an equality or ordering operator for type {ty}"))),
    }
}

fn pairs(left: Expr, right: Expr) -> Result<impl DoubleEndedIterator<Item = (Expr, Expr)>> {
    if left.args.len() != right.args.len() {
        return Err(syntax_error("unequal number of entries in row expressions"));
    } else if left.args.is_empty() {
        return Err(windrow_values::unsupported("comparing rows of zero length"));
    }
    Ok(left.args.into_iter().zip(right.args))
}

impl Binder<'_> {
    /// Converts two operands to the type in which they are compared.
    pub(super) fn comparable(&mut self, mut left: Expr, operator: &str, mut right: Expr) -> Result<Vec<Expr>> {
        self.adapt(&mut left, &right.ty);
        self.adapt(&mut right, &left.ty);
        let ty = comparison_type(&left.ty, &right.ty).ok_or_else(|| no_such_operator(&left.ty, operator, &right.ty))?;
        // A name beside a `reg` type is that of an object.
        let named = [&left.ty, &right.ty].into_iter().find(|ty| matches!(ty, Type::Reg(_))).cloned();
        let convert = |mut operand: Expr| {
            if let Some(named) = named.as_ref().filter(|_| operand.ty == Type::Unknown) {
                operand = self.convert(operand, named, CastMode::Implicit)?;
            }
            self.convert(operand, &ty, CastMode::Implicit)
        };
        [left, right].into_iter().map(convert).collect()
    }

    pub(super) fn compare(&mut self, comparison: Comparison, left: Expr, right: Expr) -> Result<Expr> {
        let (left, right) = match (&left.op, &right.op) {
            (Op::Row, Op::Row) => return self.compare_rows(comparison, left, right),
            (Op::Row, Op::Subquery(_)) if matches!(right.ty, Type::Record(_)) => {
                return self.with_operand(right, |binder, right| {
                    let fields = super::rows::row_of(binder.fields(&right)?);
                    binder.compare_rows(comparison, left, fields)
                });
            }
            _ => (left, right),
        };
        Ok(Expr::test(Op::Compare(comparison), self.comparable(left, comparison.symbol(), right)?))
    }

    fn compare_rows(&mut self, comparison: Comparison, left: Expr, right: Expr) -> Result<Expr> {
        let mut pairs = pairs(left, right)?;
        if let Comparison::Equal | Comparison::NotEqual = comparison {
            let fields = pairs
                .map(|(a, b)| Ok(Expr::test(Op::Compare(comparison), self.comparable(a, comparison.symbol(), b)?)));
            let fields = fields.collect::<Result<_>>()?;
            return Ok(if comparison == Comparison::Equal { Expr::all(fields) } else { Expr::any(fields) });
        }
        // The first pair that is not equal decides. A bound on the first pair alone lets a key or an index help.
        let last =
            pairs.next_back().map(|(a, b)| self.comparable(a, comparison.symbol(), b)).transpose()?.unwrap_or_default();
        let mut branches = Vec::new();
        let mut bound = None;
        for (a, b) in pairs {
            let operands = self.comparable(a, comparison.symbol(), b)?;
            self.spend(2 * operands.iter().map(Expr::size).sum::<usize>())?;
            let loose = if matches!(comparison, Comparison::Less | Comparison::AtMost) {
                Comparison::AtMost
            } else {
                Comparison::AtLeast
            };
            bound.get_or_insert_with(|| Expr::test(Op::Compare(loose), operands.clone()));
            let is_equal = Expr::test(Op::Compare(Comparison::Equal), operands.clone());
            branches.extend([
                Expr::test(Op::IsDistinct, vec![is_equal, Expr::constant(true, Type::Bool)]),
                Expr::test(Op::Compare(comparison), operands),
            ]);
        }
        branches.push(Expr::test(Op::Compare(comparison), last));
        Ok(Expr::all(bound.into_iter().chain([Expr::test(Op::Case, branches)]).collect()))
    }

    pub(super) fn is_distinct(&mut self, left: Expr, right: Expr) -> Result<Expr> {
        let is_null = |expr: &Expr| expr.ty == Type::Unknown && expr.as_constant().is_some_and(|value| value.is_null());
        Ok(match (&left.op, &right.op) {
            (Op::Row, Op::Row) => {
                Expr::any(pairs(left, right)?.map(|(a, b)| self.is_distinct(a, b)).collect::<Result<_>>()?)
            }
            _ if is_null(&right) => left.null_test().negated(),
            _ if is_null(&left) => right.null_test().negated(),
            _ => Expr::test(Op::IsDistinct, self.comparable(left, "=", right)?),
        })
    }

    pub(super) fn between(&mut self, [operand, low, high]: &[ast::Expr; 3], is_symmetric: bool) -> Result<Expr> {
        let operand = self.expr(operand)?;
        let low = self.operand(low)?;
        let high = self.operand(high)?;
        self.with_operand(operand, |binder, operand| {
            let mut within = |low: &Expr, high: &Expr| {
                let mut side = |comparison, end: &Expr| {
                    let operand = binder.repeat(&operand)?;
                    let end = binder.repeat(end)?;
                    binder.compare(comparison, operand, end)
                };
                Ok(Expr::all(vec![side(Comparison::AtLeast, low)?, side(Comparison::AtMost, high)?]))
            };
            if is_symmetric {
                Ok(Expr::any(vec![within(&low, &high)?, within(&high, &low)?]))
            } else {
                within(&low, &high)
            }
        })
    }

    pub(super) fn in_list(&mut self, operand: &ast::Expr, list: &[ast::Expr]) -> Result<Expr> {
        let operand = self.expr(operand)?;
        let items = list.iter().map(|item| self.operand(item)).collect::<Result<Vec<_>>>()?;
        self.in_values(operand, items)
    }

    fn in_values(&mut self, operand: Expr, mut items: Vec<Expr>) -> Result<Expr> {
        items.iter_mut().for_each(|item| self.adapt(item, &operand.ty));
        // As in PostgreSQL, several constants first get the type that they share with the operand.
        let are_constants = items.len() != 1
            && items.iter().all(|item| item.columns().iter().all(|id| !self.level_of.contains_key(id)));
        let shared = common_type(std::iter::once(&operand).chain(&items).map(|expr| &expr.ty)).ok();
        match shared.filter(|ty| are_constants && !matches!(ty, Type::Record(_) | Type::Reg(_))).map(|ty| ty.bare()) {
            Some(_) if items.is_empty() => Ok(Expr::constant(false, Type::Bool)),
            Some(shared) if let Some(ty) = comparison_type(&operand.ty, &shared) => {
                let mut args = vec![self.convert(operand, &ty, CastMode::Implicit)?];
                for item in items {
                    let item = self.convert(item, &shared, CastMode::Implicit)?;
                    args.push(self.convert(item, &ty, CastMode::Implicit)?);
                }
                Ok(Expr::test(Op::InList, args))
            }
            _ => self.with_operand(operand, |binder, operand| {
                let choice =
                    |item| binder.repeat(&operand).and_then(|operand| binder.compare(Comparison::Equal, operand, item));
                Ok(Expr::any(items.into_iter().map(choice).collect::<Result<_>>()?))
            }),
        }
    }

    pub(super) fn quantified(&mut self, operator: &str, is_all: bool, [operand, set]: &[ast::Expr; 2]) -> Result<Expr> {
        let operand = self.expr(operand)?;
        let is_membership = operator == if is_all { "<>" } else { "=" };
        let array = match &set.kind {
            ExprKind::Subquery(query) => return self.quantified_subquery(operand, operator, is_all, query, &set.span),
            // Untyped items take the operand's type, where PostgreSQL would take them for text.
            ExprKind::Array(items)
                if items
                    .iter()
                    .all(|it| matches!(it.kind, ExprKind::Literal(_) | ExprKind::Parameter(_) | ExprKind::Null))
                    && is_membership =>
            {
                let items = items.iter().map(|item| self.operand(item)).collect::<Result<_>>()?;
                return self.in_values(operand, items).map(|found| if is_all { found.negated() } else { found });
            }
            _ => self.operand(set)?,
        };
        let array = match array.ty {
            Type::Unknown => {
                let test = self.operator(
                    operator,
                    vec![Expr::local(Local::Operand, operand.ty.clone()), Expr::null(Type::Unknown)],
                )?;
                let element = test.args.last().map_or(Type::Text, |right| right.ty.bare());
                self.convert(array, &element.array(), CastMode::Implicit)?
            }
            _ if array.ty.element().is_some() => array,
            _ if matches!(set.kind, ExprKind::Literal(_)) && is_membership && !is_all => {
                return self.compare(Comparison::Equal, operand, array);
            }
            _ => return Err(SqlState::WRONG_OBJECT_TYPE.error("op ANY/ALL (array) requires array on right side")),
        };
        let element = Expr::local(Local::Element, array.ty.element().cloned().unwrap_or(Type::Text));
        self.any(operand, operator, is_all, array, element)
    }

    /// Tests `operand` against each element of `array`, which `element` stands for.
    pub(super) fn any(
        &mut self,
        mut operand: Expr,
        operator: &str,
        is_all: bool,
        array: Expr,
        element: Expr,
    ) -> Result<Expr> {
        if operand.ty == Type::Unknown {
            let trial = self.operator(operator, vec![Expr::null(Type::Unknown), element.clone()])?;
            operand = self.convert(
                operand,
                &trial.args.first().map_or(Type::Text, |left| left.ty.bare()),
                CastMode::Implicit,
            )?;
        }
        let test = match operand.op {
            // Each field is computed for each element, so that an untyped one takes the element's type.
            Op::Row => self.operator(operator, vec![operand.take(), element])?,
            _ => self.operator(operator, vec![Expr::local(Local::Operand, operand.ty.clone()), element])?,
        };
        let test =
            self.coerce(test, &Type::Bool, Coercion::Implicit, CastMode::Implicit, "the result of the operator")?;
        Ok(Expr::test(Op::Any { is_all }, vec![operand, array, test]))
    }
}
