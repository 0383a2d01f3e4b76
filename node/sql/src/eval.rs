//! Evaluating an expression on one row. Everything that computes a value row by row does it here.

use std::cmp::Ordering;

use windrow_codec::{Error, Result};
use windrow_functions::{self as functions, Call, Code, Context, FunctionRef, cast};
use windrow_values::{Array, Datum, Record, Type, state};

use crate::expr::{CastMode, Expr, Local, Op, Subquery};

/// Why a step has no result.
pub enum Halt {
    /// It waits for rows, or gives other tasks a turn. It is to be tried again once its task is woken.
    Pending,
    Failed(Error),
}

pub type Step<T> = Result<T, Halt>;

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// The present value of each column.
#[derive(Default)]
pub struct Frame<'a> {
    pub registers: Vec<Datum>,
    locals: [Datum; 3],
    pub context: Context<'a>,
}

pub trait Environment<'a> {
    fn frame(&mut self) -> &mut Frame<'a>;

    /// The subquery's value for the present outer columns.
    fn subquery(&mut self, subquery: &'a Subquery, ty: &'a Type) -> Step<Datum>;

    /// The value of `call`, which [calls a service](Expr::calls_service) with these arguments.
    fn service(&mut self, call: &'a Expr, _arguments: Vec<Datum>) -> Step<Datum> {
        Err(windrow_values::unsupported(format_args!("{} here", call.function_name())).into())
    }
}

impl<'a> Environment<'a> for Frame<'a> {
    fn frame(&mut self) -> &mut Self {
        self
    }

    fn subquery(&mut self, _: &'a Subquery, _: &'a Type) -> Step<Datum> {
        Err(windrow_values::unsupported("a subquery here").into())
    }
}

impl<'a> Frame<'a> {
    pub fn new(registers: Vec<Datum>, context: Context<'a>) -> Self {
        Self { registers, locals: Default::default(), context }
    }

    /// The value of an expression without subqueries.
    #[inline]
    pub fn value(&mut self, expr: &'a Expr) -> Result<Datum> {
        evaluate(expr, self)
            .map_err(|halt| if let Halt::Failed(error) = halt { error } else { windrow_common::error::internal() })
    }
}

#[inline]
pub fn evaluate<'a>(expr: &'a Expr, env: &mut impl Environment<'a>) -> Step<Datum> {
    match &expr.op {
        Op::Column(id) => Ok(env.frame().registers[id.0].clone()),
        Op::Constant(value) => Ok(value.clone()),
        _ => compute(expr, env),
    }
}

pub fn evaluate_all<'a>(exprs: &'a [Expr], env: &mut impl Environment<'a>) -> Step<Vec<Datum>> {
    exprs.iter().map(|expr| evaluate(expr, env)).collect()
}

fn call(function: FunctionRef, arguments: &[Datum], result: &Type, context: Context<'_>) -> Result<Datum> {
    match function.code {
        _ if function.is_strict && arguments.iter().any(Datum::is_null) => Ok(Datum::Null),
        Code::Scalar(code) => code(&Call { clock: context.clock, result }, arguments),
        Code::Session => context.session()?.call(function.name, arguments),
        Code::Service | Code::Set(_) | Code::Aggregate(_) | Code::Window(_) => Err(windrow_common::error::internal()),
    }
}

/// AND, or OR if `decisive` is true, by three-valued logic.
fn connect(decisive: bool, values: impl Iterator<Item = Step<Datum>>) -> Step<Datum> {
    let mut result = Datum::Bool(!decisive);
    for value in values {
        match value? {
            Datum::Bool(truth) if truth == decisive => return Ok(truth.into()),
            Datum::Bool(_) => {}
            _ => result = Datum::Null,
        }
    }
    Ok(result)
}

fn order(a: &Datum, b: &Datum) -> Option<Ordering> {
    (!a.is_null() && !b.is_null()).then(|| a.compare(b))
}

fn with_local<'a, E: Environment<'a>>(
    local: Local,
    value: Datum,
    env: &mut E,
    body: impl FnOnce(&mut E) -> Step<Datum>,
) -> Step<Datum> {
    let outer = std::mem::replace(&mut env.frame().locals[local as usize], value);
    let result = body(env);
    env.frame().locals[local as usize] = outer;
    result
}

fn compute<'a>(expr: &'a Expr, env: &mut impl Environment<'a>) -> Step<Datum> {
    let Expr { op, args, ty } = expr;
    Ok(match op {
        Op::Call(function) if matches!(function.code, Code::Service) => match evaluate_all(args, env)? {
            values if values.iter().any(Datum::is_null) => Datum::Null,
            values => env.service(expr, values)?,
        },
        Op::Call(function) => match &args[..] {
            [a] => call(*function, &[evaluate(a, env)?], ty, env.frame().context)?,
            [a, b] => call(*function, &[evaluate(a, env)?, evaluate(b, env)?], ty, env.frame().context)?,
            _ => call(*function, &evaluate_all(args, env)?, ty, env.frame().context)?,
        },
        Op::Compare(comparison) => {
            order(&evaluate(&args[0], env)?, &evaluate(&args[1], env)?).map(|it| comparison.holds(it)).into()
        }
        Op::Cast(_) if *ty == Type::Int8 && args[0].ty.is_integer() => evaluate(&args[0], env)?,
        Op::Cast(mode) => match cast::convert(
            evaluate(&args[0], env)?,
            &args[0].ty,
            ty,
            *mode != CastMode::Implicit,
            env.frame().context,
        ) {
            Err(error) if *mode == CastMode::Lenient && error.state().0.starts_with("22") => Datum::Null,
            converted => converted?,
        },
        Op::Assign(destination) => cast::convert(evaluate(&args[0], env)?, &args[0].ty, ty, false, env.frame().context)
            .map_err(|error| destination.blame(error))?,
        Op::And | Op::Or => connect(matches!(op, Op::Or), args.iter().map(|arg| evaluate(arg, env)))?,
        Op::Not => match evaluate(&args[0], env)? {
            Datum::Bool(truth) => (!truth).into(),
            null => null,
        },
        Op::IsNull => evaluate(&args[0], env)?.is_null().into(),
        Op::IsDistinct => evaluate(&args[0], env)?.compare(&evaluate(&args[1], env)?).is_ne().into(),
        Op::Case => {
            for branch in args.chunks(2) {
                if branch.len() == 1 || evaluate(&branch[0], env)?.is_true() {
                    return evaluate(&branch[branch.len() - 1], env);
                }
            }
            Datum::Null
        }
        Op::Coalesce => {
            return args
                .iter()
                .map(|arg| evaluate(arg, env))
                .find(|it| !matches!(it, Ok(Datum::Null)))
                .unwrap_or(Ok(Datum::Null));
        }
        Op::InList => {
            let sought = evaluate(&args[0], env)?;
            connect(
                true,
                args[1..].iter().map(|arg| Ok(order(&sought, &evaluate(arg, env)?).map(Ordering::is_eq).into())),
            )?
        }
        Op::InSorted => is_in_sorted(&evaluate(&args[0], env)?, &evaluate(&args[1], env)?).into(),
        Op::Any { is_all } => {
            let operand = evaluate(&args[0], env)?;
            let Datum::Array(array) = evaluate(&args[1], env)? else { return Ok(Datum::Null) };
            with_local(Local::Operand, operand, env, |env| {
                connect(
                    !is_all,
                    array
                        .items
                        .iter()
                        .map(|item| with_local(Local::Element, item.clone(), env, |env| evaluate(&args[2], env))),
                )
            })?
        }
        Op::Let(local) => with_local(*local, evaluate(&args[0], env)?, env, |env| evaluate(&args[1], env))?,
        Op::Local(local) => env.frame().locals[*local as usize].clone(),
        Op::Subquery(subquery) => env.subquery(subquery, ty)?,
        _ => of_values(op, evaluate_all(args, env)?, ty)?,
    })
}

fn is_in_sorted(sought: &Datum, list: &Datum) -> Option<bool> {
    let items = &list.array().items;
    match items.last() {
        None => (!list.is_null()).then_some(false),
        Some(_) if sought.is_null() => None,
        Some(_) if items.binary_search_by(|item| item.compare(sought)).is_ok() => Some(true),
        Some(last) => (!last.is_null()).then_some(false),
    }
}

fn is_in_rows(sought: &Datum, list: &Datum) -> Option<bool> {
    let rows = &list.array().items;
    let (whole, partial) = rows.split_at(rows.partition_point(|row| !row.has_null_field()));
    if !sought.has_null_field() && whole.binary_search_by(|row| row.compare(sought)).is_ok() {
        return Some(true);
    }
    let may_equal =
        |row: &Datum| row.fields().iter().zip(sought.fields()).all(|(a, b)| order(a, b).is_none_or(Ordering::is_eq));
    let doubtful = if sought.has_null_field() { rows } else { partial };
    (!doubtful.iter().any(may_equal)).then_some(false)
}

/// The operations that need the values of all their arguments.
#[inline(never)]
fn of_values(op: &Op, mut values: Vec<Datum>, ty: &Type) -> Result<Datum> {
    Ok(match (op, ty) {
        (Op::Extreme { is_greatest }, _) => {
            let better = if *is_greatest { Ordering::Greater } else { Ordering::Less };
            values
                .into_iter()
                .filter(|value| !value.is_null())
                .reduce(|best, next| if next.compare(&best) == better { next } else { best })
                .into()
        }
        (Op::Array { is_nested: true }, _) => Array::stack(&values)?.into(),
        (Op::Array { .. }, _) => Array::list(values).into(),
        (Op::Row, Type::Record(fields)) => Datum::Record(Record { fields: fields.clone(), values }.into()),
        (Op::Field(place), _) => {
            if let Datum::Record(record) = &values[0] {
                record.values[*place].clone()
            } else {
                Datum::Null
            }
        }
        (Op::FieldsAreNull { is_negated }, _) => match &values[0] {
            Datum::Record(record) => record.values.iter().all(|value| value.is_null() != *is_negated).into(),
            _ => (!is_negated).into(),
        },
        (Op::Element { assigns } | Op::Slice { assigns, .. }, _) => {
            let new = if *assigns { values.pop() } else { None };
            subscripted(op, &values[0], &values[1..], new)?
        }
        (Op::InRows, _) => is_in_rows(&values[0], &values[1]).into(),
        (Op::Fail(error), _) => return Err(error.clone()),
        _ => return Err(windrow_common::error::internal()),
    })
}

fn subscripted(op: &Op, array: &Datum, subscripts: &[Datum], new: Option<Datum>) -> Result<Datum> {
    let has_null = subscripts.iter().any(Datum::is_null);
    if new.is_none() && (has_null || array.is_null()) {
        return Ok(Datum::Null);
    } else if has_null {
        return Err(state::NULL_NOT_ALLOWED.error("array subscript in assignment must not be null"));
    }
    let mut numbers = subscripts.iter().map(Datum::int);
    let Op::Slice { given, .. } = op else {
        let numbers: Vec<_> = numbers.collect();
        return new.map_or_else(
            || Ok(functions::element(array.array(), &numbers)),
            |new| Ok(functions::assign_element(array.array(), &numbers, new)?.into()),
        );
    };
    let bounds: Vec<_> = given
        .chunks(2)
        .map(|pair| [pair[0], pair[1]].map(|is_given| is_given.then(|| numbers.next()).flatten()))
        .collect();
    Ok(match new {
        None => functions::slice(array.array(), &bounds)?.into(),
        Some(Datum::Null) => array.clone(),
        Some(new) => functions::assign_slice(array.array(), &bounds, new.array())?.into(),
    })
}
