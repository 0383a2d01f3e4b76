//! Our expressions as DataFusion's. Its own operators are used only where they give our answers; for the rest it calls
//! our code. Each result has exactly the Arrow type of its SQL type.

use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{self as df, Operator, binary_expr, ident, lit};
use windrow_codec::Type as Physical;
use windrow_formats::datums;
use windrow_functions::FunctionRef;
use windrow_sql::expr::{CastMode, Expr, Id, Op};
use windrow_values::{Datum, Digits, Type};

use super::Lowering;
use crate::errors::external;
use crate::udf::{Code, Kernel, Operation, Scalar};

/// Levels of an expression that DataFusion sees. Anything deeper is one call of ours.
const DEPTH_MAX: usize = 8;
/// Nodes of an expression that DataFusion sees. Its analysis of a filter takes the square of that, and no timeout can
/// stop it.
const SIZE_MAX: usize = 512;
/// Operands of an AND, an OR or a CASE that DataFusion sees, and constants in a list.
pub const OPERANDS_MAX: usize = 32;
const LISTED_MAX: usize = 10_000;

pub fn column(id: Id) -> df::Expr {
    ident(name(id))
}

pub fn name(id: Id) -> String {
    format!("c{}", id.0)
}

pub fn literal(value: &Datum, ty: &Type) -> Result<df::Expr> {
    let array = datums::array(std::iter::once(Ok(value.clone())), ty).map_err(external)?;
    ScalarValue::try_from_array(&array, 0).map(lit)
}

fn fixed(ty: &Type) -> Option<(u8, u8)> {
    if let Type::Numeric(digits) = ty { digits.fixed() } else { None }
}

/// Whether Arrow's equality and order of a type's arrays are SQL's.
pub fn compares_natively(ty: &Type) -> bool {
    ty.native().is_some() && !matches!(ty, Type::Float4 | Type::Float8 | Type::Jsonb)
}

/// Whether evaluating it on a row that does not reach it could raise an error.
fn can_fail(expr: &Expr) -> bool {
    expr.has(&|part| match &part.op {
        Op::Call(function) => {
            !(["~~", "!~~"].contains(&function.name)
                || fixed(&part.ty).is_some() && ["+", "-", "*"].contains(&function.name))
        }
        Op::Cast(_) => !is_plain_cast(&part.args[0].ty, &part.ty),
        Op::Fail(_) | Op::Assign(_) | Op::Array { is_nested: true } => true,
        _ => false,
    })
}

/// Whether a cast leaves each value as it is, or widens it as Arrow's does.
fn is_plain_cast(from: &Type, to: &Type) -> bool {
    match (from, to) {
        (Type::Int2 | Type::Int4, Type::Int8) | (Type::Int2, Type::Int4) | (Type::Float4, Type::Float8) => true,
        (Type::Int2 | Type::Int4 | Type::Int8, Type::Float8) => true,
        (Type::Int2 | Type::Int4 | Type::Int8, Type::Numeric(Digits::Fixed { scale: 0, .. })) => true,
        (Type::Text | Type::Varchar(_) | Type::Name | Type::Char(Some(_)), Type::Text | Type::Varchar(None)) => true,
        (Type::Numeric(_), Type::Numeric(to)) => {
            fixed(from).zip(to.fixed()).is_some_and(|(from, to)| from.1 == to.1 && from.0 <= to.0)
        }
        _ => false,
    }
}

impl Lowering<'_> {
    fn udf(&mut self, label: &str, code: Code, result: &Type, arguments: Vec<df::Expr>, is_volatile: bool) -> df::Expr {
        let name = format!("{label}_{}", self.functions.scalars.len() + 1);
        self.functions
            .scalars
            .push_mut(Scalar { code, result: result.clone(), name, is_volatile })
            .clone()
            .call(arguments)
    }

    pub(super) fn kernel(
        &mut self,
        label: &str,
        kernel: Kernel,
        result: &Type,
        mut arguments: Vec<df::Expr>,
    ) -> df::Expr {
        // DataFusion takes any function of constants for a constant, even a volatile one, unless it has no arguments.
        if kernel == Kernel::Opaque {
            arguments.push(self.udf("unknown", Code::Unknown, &Type::Bool, Vec::new(), true));
        }
        self.udf(label, Code::Kernel(kernel), result, arguments, kernel == Kernel::Opaque)
    }

    /// One call that evaluates `expr` row by row. Its columns, or else its arguments, are passed to it.
    fn by_rows(&mut self, expr: &Expr, depth: usize) -> Result<df::Expr> {
        let mut whole = expr.clone();
        let mut passed = Vec::new();
        let mut pass = |part: &mut Expr| {
            let place =
                passed.iter().position(|earlier: &Expr| earlier == part && !part.is_volatile()).unwrap_or_else(|| {
                    passed.push(part.clone());
                    passed.len() - 1
                });
            *part = Expr::column(Id(place), part.ty.clone());
        };
        // An argument that is always evaluated may have a kernel of its own.
        let is_eager =
            matches!(expr.op, Op::Call(_) | Op::Cast(_) | Op::Assign(_) | Op::Compare(_)) && depth < DEPTH_MAX;
        for argument in &mut whole.args {
            match is_eager && argument.as_constant().is_none() && argument.ty.native().is_some() {
                true => pass(argument),
                false => argument.visit_mut(&mut |part| {
                    if part.as_column().is_some() {
                        pass(part)
                    }
                }),
            }
        }
        self.is_portable &= whole.size() < 48
            && !whole.has(&|part| part.as_constant().is_some_and(|value| value.heap_bytes() > 1 << 18));
        let arguments = passed.iter().map(|part| self.nested(part, depth + 1)).collect::<Result<_>>()?;
        let label = Some(expr.function_name()).filter(|name| !name.is_empty()).unwrap_or("compute");
        let is_volatile = whole.is_volatile() || passed.is_empty();
        let code = Code::Rows {
            expr: whole,
            arguments: passed.into_iter().map(|part| part.ty).collect(),
            clock: self.scope.clock,
        };
        Ok(self.udf(label, code, &expr.ty, arguments, is_volatile))
    }

    pub(super) fn expr(&mut self, expr: &Expr) -> Result<df::Expr> {
        self.nested(expr, 0)
    }

    fn nested(&mut self, expr: &Expr, depth: usize) -> Result<df::Expr> {
        let native = match &expr.op {
            Op::Column(id) => Some(column(*id)),
            Op::Constant(value) => Some(literal(value, &expr.ty)?),
            _ if depth >= DEPTH_MAX || expr.size() > SIZE_MAX => None,
            _ => self.native(expr, depth + 1)?,
        };
        native.map_or_else(|| self.by_rows(expr, depth), Ok)
    }

    /// `expr` in the Arrow type of `ty`, whose values include its own.
    pub(super) fn as_type(&mut self, expr: &Expr, ty: &Type, depth: usize) -> Result<df::Expr> {
        match expr.as_constant() {
            _ if datums::data_type(&expr.ty) == datums::data_type(ty) => self.nested(expr, depth),
            Some(value) => literal(value, ty),
            None => self.nested(&Expr::new(Op::Cast(CastMode::Implicit), vec![expr.clone()], ty.clone()), depth),
        }
    }

    /// `None` unless DataFusion or a kernel can compute it.
    fn native(&mut self, expr: &Expr, depth: usize) -> Result<Option<df::Expr>> {
        let Expr { op, args, ty } = expr;
        // DataFusion evaluates all operands of an AND or an OR for every row.
        let is_eager_safe = || args.len() <= OPERANDS_MAX && !args[1..].iter().any(can_fail);
        Ok(Some(match (op, &args[..]) {
            (Op::Not, [operand]) => !self.nested(operand, depth)?,
            (Op::IsNull, [operand]) => self.nested(operand, depth)?.is_null(),
            (Op::And | Op::Or, _) if is_eager_safe() => {
                let operator = if *op == Op::And { Operator::And } else { Operator::Or };
                let operands = args.iter().map(|arg| self.nested(arg, depth)).collect::<Result<Vec<_>>>()?;
                return Ok(operands.into_iter().reduce(|left, right| binary_expr(left, operator, right)));
            }
            (Op::Compare(_) | Op::IsDistinct, [left, right]) => {
                let Some([left, right]) = self.comparable(left, right, depth)? else { return Ok(None) };
                let operators =
                    [Operator::Eq, Operator::NotEq, Operator::Lt, Operator::LtEq, Operator::Gt, Operator::GtEq];
                binary_expr(
                    left,
                    if let Op::Compare(comparison) = op {
                        operators[*comparison as usize]
                    } else {
                        Operator::IsDistinctFrom
                    },
                    right,
                )
            }
            (Op::InList, [operand, items @ ..]) => {
                return self.in_list(operand, items.iter().map(Expr::as_constant).collect(), depth);
            }
            (Op::InSorted, [operand, list]) => {
                return self.in_list(
                    operand,
                    list.as_constant().map(|list| list.array().items.iter().collect()),
                    depth,
                );
            }
            (Op::Case, [branches @ .., otherwise]) if args.len() <= OPERANDS_MAX => {
                let mut branch = |pair: &[Expr]| {
                    Ok((Box::new(self.nested(&pair[0], depth)?), Box::new(self.as_type(&pair[1], ty, depth)?)))
                };
                let branches = branches.chunks(2).map(&mut branch).collect::<Result<_>>()?;
                // DataFusion could evaluate a constant branch, or test a row, that an earlier branch has taken.
                if args.iter().any(|arg| arg.is_volatile() || arg.has(&|part| matches!(part.op, Op::Fail(_)))) {
                    return Ok(None);
                }
                df::Expr::Case(df::Case::new(None, branches, Some(self.as_type(otherwise, ty, depth)?.into())))
            }
            (Op::Cast(_), [operand]) if is_plain_cast(&operand.ty, ty) => match self.nested(operand, depth)? {
                same if datums::data_type(&operand.ty) == datums::data_type(ty) => same,
                decimal if fixed(&operand.ty).is_some() => self.kernel("widen", Kernel::Relabel, ty, vec![decimal]),
                // A kernel would do as well, but joins can see through this.
                other => df::cast(other, datums::data_type(ty)),
            },
            (Op::Call(function), _) => return self.native_call(*function, args, ty, depth),
            _ => return Ok(None),
        }))
    }

    fn native_call(
        &mut self,
        function: FunctionRef,
        args: &[Expr],
        ty: &Type,
        depth: usize,
    ) -> Result<Option<df::Expr>> {
        let operations = [
            ("+", Operation::Add),
            ("-", Operation::Subtract),
            ("*", Operation::Multiply),
            ("/", Operation::Divide),
            ("%", Operation::Remainder),
        ];
        let operation = operations.into_iter().find(|(name, _)| *name == function.name).map(|(_, operation)| operation);
        let number = |arg: &Expr| arg.as_constant().filter(|value| matches!(value, Datum::Int(_))).map(Datum::int);
        let (kernel, operands) = match (function.name, operation, args) {
            (_, Some(operation), [left, right]) => {
                let has_kernel = match operation {
                    _ if fixed(ty).is_some() => {
                        operation != Operation::Remainder && fixed(&left.ty).and(fixed(&right.ty)).is_some()
                    }
                    // Arrow takes the least integer's remainder by -1 for an overflow.
                    Operation::Remainder => ty.is_integer() && number(right).is_some_and(|divisor| divisor != -1),
                    _ => (ty.is_integer() || *ty == Type::Float8) && left.ty == *ty && right.ty == *ty,
                };
                if !has_kernel {
                    return Ok(None);
                }
                (Kernel::Arithmetic(operation), args)
            }
            ("~~" | "!~~", _, [text, pattern]) if let Some(Datum::Text(written)) = pattern.as_constant() => {
                // A CHAR is matched with its spaces, which make no difference before a last `%`.
                let is_padding_safe = || written.ends_with('%') && !written.contains([' ', '_']);
                if written.contains('\\')
                    || matches!(text.ty, Type::Char(_)) && !(text.ty.native().is_some() && is_padding_safe())
                {
                    return Ok(None);
                }
                let like = df::Like::new(
                    function.name == "!~~",
                    self.nested(text, depth)?.into(),
                    self.nested(pattern, depth)?.into(),
                    None,
                    false,
                );
                return Ok(Some(df::Expr::Like(like)));
            }
            ("substr" | "substring", _, [_, start, count])
                if *ty == Type::Text
                    && let (Some(start @ 1..), Some(count @ 0..)) = (number(start), number(count)) =>
            {
                (Kernel::Substring { skipped: start as usize - 1, taken: count as usize }, &args[..1])
            }
            ("extract", _, [field, date])
                if date.ty == Type::Date && field.as_constant().is_some_and(|it| it.str() == "year") =>
            {
                (Kernel::Year, &args[1..])
            }
            _ => return Ok(None),
        };
        let operands = operands.iter().map(|operand| self.nested(operand, depth)).collect::<Result<_>>()?;
        Ok(Some(self.kernel(function.name, kernel, ty, operands)))
    }

    fn in_list(&mut self, operand: &Expr, items: Option<Vec<&Datum>>, depth: usize) -> Result<Option<df::Expr>> {
        let is_usable = |items: &Vec<&Datum>| {
            (1..=LISTED_MAX).contains(&items.len())
                && compares_natively(&operand.ty)
                && !items.iter().any(|item| item.is_null())
        };
        let Some(items) = items.filter(is_usable) else { return Ok(None) };
        let Ok(items) = items.into_iter().map(|item| literal(item, &operand.ty)).collect::<Result<Vec<_>>>() else {
            return Ok(None);
        };
        let is_volatile = operand.is_volatile();
        let operand = self.nested(operand, depth)?;
        // A few comparisons are quicker than a set.
        Ok(match items.len() {
            ..=3 if !is_volatile => items.into_iter().map(|item| operand.clone().eq(item)).reduce(df::Expr::or),
            _ => Some(operand.in_list(items, false)),
        })
    }

    /// Two operands in one Arrow type that compares as they do; `None` if only their keys would.
    fn comparable(&mut self, left: &Expr, right: &Expr, depth: usize) -> Result<Option<[df::Expr; 2]>> {
        let is_text =
            |ty: &Type| matches!(ty.native(), Some(Physical::Text | Physical::Varchar(_) | Physical::Char(_)));
        let ty = match (&left.ty, right.as_constant()) {
            (Type::Float4 | Type::Float8, _) => return Ok(Some([self.key(left, depth)?, self.key(right, depth)?])),
            (ty, Some(value)) if compares_natively(ty) && literal(value, ty).is_ok() => ty.clone(),
            (ty, _) if !compares_natively(ty) || !compares_natively(&right.ty) => return Ok(None),
            (ty, _) if is_text(ty) || datums::data_type(ty) == datums::data_type(&right.ty) => ty.clone(),
            (ty, _) => match fixed(ty).zip(fixed(&right.ty)) {
                Some((a, b)) if (a.0 - a.1).max(b.0 - b.1) + a.1.max(b.1) <= 38 || a.1 == b.1 => {
                    let scale = a.1.max(b.1);
                    let common = Type::Numeric(Digits::Fixed { precision: (a.0 - a.1).max(b.0 - b.1) + scale, scale });
                    let mut widened = |side: &Expr| {
                        Ok::<_, datafusion::common::DataFusionError>(df::cast(
                            self.nested(side, depth)?,
                            datums::data_type(&common),
                        ))
                    };
                    return Ok(Some([widened(left)?, widened(right)?]));
                }
                _ => return Ok(None),
            },
        };
        Ok(Some([self.nested(left, depth)?, self.as_type(right, &ty, depth)?]))
    }

    /// The two sides of an equality, as keys of a join.
    pub(super) fn join_keys(&mut self, left: &Expr, right: &Expr) -> Result<[df::Expr; 2]> {
        self.comparable(left, right, 0)?.map_or_else(|| Ok([self.bytes_key(left, 0)?, self.bytes_key(right, 0)?]), Ok)
    }

    fn bytes_key(&mut self, expr: &Expr, depth: usize) -> Result<df::Expr> {
        let function = FunctionRef(&windrow_functions::named("_key")[0]);
        self.by_rows(&Expr::new(Op::Call(function), vec![expr.clone()], Type::Bytea), depth)
    }

    /// A value that Arrow sorts and groups as SQL does `expr`.
    pub(super) fn key(&mut self, expr: &Expr, depth: usize) -> Result<df::Expr> {
        match &expr.ty {
            Type::Float4 | Type::Float8 => {
                self.nested(expr, depth).map(|float| self.kernel("order", Kernel::FloatKey, &Type::Int8, vec![float]))
            }
            ty if compares_natively(ty) => self.nested(expr, depth),
            _ => self.bytes_key(expr, depth),
        }
    }

    /// The conditions of a filter as one. Any that can fail is tried only on the rows that the others keep.
    pub(super) fn conditions(&mut self, conditions: &[Expr]) -> Result<Option<df::Expr>> {
        let (mut risky, mut safe): (Vec<_>, Vec<_>) = conditions.iter().cloned().partition(can_fail);
        let mut size = 0;
        let fitting = safe.iter().take_while(|condition| {
            size += condition.size();
            size <= SIZE_MAX
        });
        let surplus = safe.split_off(fitting.count());
        risky.splice(..0, (!surplus.is_empty()).then(|| Expr::all(surplus)));
        let mut all = safe
            .chunks(OPERANDS_MAX)
            .map(|some| self.expr(&Expr::all(some.into())))
            .collect::<Result<Vec<_>>>()?
            .into_iter()
            .reduce(df::Expr::and);
        let (first, later) = risky.split_at(risky.len().min(2));
        for condition in first.iter().cloned().chain((!later.is_empty()).then(|| Expr::all(later.into()))) {
            let condition = self.expr(&condition)?;
            all = Some(match all {
                Some(earlier) => df::when(earlier, condition).end()?,
                None => condition,
            });
        }
        Ok(all)
    }
}
