//! Expressions, compiled to closures whose types are known.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use sqlparser::ast::{self, BinaryOperator as Op, Expr};
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState, Value};
use windrow_common::error::unsupported;
use windrow_formats::postgres::types;
use windrow_formats::postgres::types::*;
use windrow_sql::operand::literal;
use windrow_sql::parameters;
use windrow_sql::parse::name;

use crate::World;
use crate::datum::{Datum, Env, element_type, first_subscript, is_number};
use crate::query::{self, Plan};

pub type Eval = Rc<dyn Fn(&Env<'_>) -> Result<Datum>>;

#[derive(Clone)]
pub struct Typed {
    pub oid: Oid,
    pub eval: Eval,
    /// Which one it is, if it is a parameter without a type.
    parameter: Option<usize>,
}

pub fn typed(oid: Oid, eval: impl Fn(&Env<'_>) -> Result<Datum> + 'static) -> Typed {
    Typed { oid, eval: Rc::new(eval), parameter: None }
}

pub fn constant(oid: Oid, datum: Datum) -> Typed {
    typed(oid, move |_| Ok(datum.clone()))
}

#[derive(Clone)]
pub struct Column {
    pub table: String,
    pub name: String,
    pub oid: Oid,
}

/// What is worked out beside a select list, and found in [`Env::extras`].
pub enum Extra {
    /// A function that gives a set, as an array.
    Set(Typed),
    /// `row_number()`, with its partition and its order.
    Number(Vec<Typed>, Vec<query::SortKey>),
}

pub struct Scope<'a> {
    pub world: &'a World<'a>,
    pub outer: Option<&'a Scope<'a>>,
    pub columns: Vec<Column>,
    pub with: Vec<(String, Plan)>,
    /// The first and the last of its columns that have been named since this was cleared.
    pub used: Cell<Option<(usize, usize)>>,
    pub has_aggregate: Cell<bool>,
    pub extras: RefCell<Vec<Extra>>,
}

/// Of values that meet, the type that the others are converted to.
fn common(oids: impl Iterator<Item = Oid>) -> Oid {
    let rank = |oid: &Oid| match *oid {
        UNKNOWN => 0,
        _ if !is_number(*oid) && *oid != BOOL && element_type(*oid).is_none() => 1,
        INT2 => 2,
        INT4 => 3,
        _ => 4,
    };
    oids.fold(UNKNOWN, |most, oid| if rank(&oid) > rank(&most) { oid } else { most })
}

fn compare(op: &Op, a: &Datum, b: &Datum) -> Option<bool> {
    let order = (*a != Datum::Null && *b != Datum::Null).then(|| a.cmp(b))?;
    Some(match op {
        Op::Eq => order.is_eq(),
        Op::NotEq => order.is_ne(),
        Op::Lt => order.is_lt(),
        Op::LtEq => order.is_le(),
        Op::Gt => order.is_gt(),
        _ => order.is_ge(),
    })
}

/// Whether any of the truths is `sought`, by SQL's rules.
fn any(truths: impl Iterator<Item = Result<Option<bool>>>, sought: bool) -> Result<Datum> {
    let mut verdict = Some(!sought);
    for truth in truths {
        match truth? {
            Some(truth) if truth == sought => return Ok(sought.into()),
            Some(_) => {}
            None => verdict = None,
        }
    }
    Ok(verdict.into())
}

fn not(test: Typed, negated: bool) -> Typed {
    if negated { typed(BOOL, move |env| Ok((test.eval)(env)?.truth().map(|truth| !truth).into())) } else { test }
}

impl<'a> Scope<'a> {
    pub fn top(world: &'a World<'a>) -> Self {
        let (columns, with, used, has_aggregate, extras) = Default::default();
        Self { world, outer: None, columns, with, used, has_aggregate, extras }
    }

    pub fn inner(&'a self) -> Self {
        Self { outer: Some(self), ..Self::top(self.world) }
    }

    pub fn column_at(&self, depth: usize, place: usize) -> Typed {
        self.used
            .set(Some(self.used.get().map_or((place, place), |(first, last)| (first.min(place), last.max(place)))));
        typed(self.columns[place].oid, move |env| {
            let env = std::iter::successors(Some(env), |env| env.outer).nth(depth);
            Ok(env.and_then(|env| env.row.get(place).cloned()).unwrap_or(Datum::Null))
        })
    }

    fn column(&self, parts: &[ast::Ident]) -> Result<Typed> {
        let (table, wanted) = (parts.iter().rev().nth(1).map(name), parts.last().map(name).unwrap_or_default());
        let fits = |column: &Column| column.name == wanted && table.as_ref().is_none_or(|table| *table == column.table);
        let mut scopes = std::iter::successors(Some(self), |scope| scope.outer).enumerate();
        match scopes.find_map(|(depth, scope)| Some(scope.column_at(depth, scope.columns.iter().position(fits)?))) {
            Some(column) => Ok(column),
            None if wanted == "current_schema" => self.apply(&wanted, Vec::new()),
            None => Err(SqlState::UNDEFINED_COLUMN.error(format_args!("column {} does not exist", quoted(&wanted)))),
        }
    }

    pub fn convert(&self, value: Typed, to: Oid) -> Typed {
        self.world.hints.borrow_mut().extend(value.parameter.filter(|_| to != UNKNOWN).map(|index| (index, to)));
        if value.oid == to || to == UNKNOWN {
            value
        } else {
            typed(to, move |env| env.world.convert((value.eval)(env)?, value.oid, to))
        }
    }

    pub fn unify(&self, values: Vec<Typed>) -> Vec<Typed> {
        let to = if values.iter().any(|value| value.oid == REGPROC) {
            REGPROC
        } else {
            common(values.iter().map(|value| value.oid))
        };
        values.into_iter().map(|value| self.convert(value, to)).collect()
    }

    pub fn all<'e>(&self, exprs: impl IntoIterator<Item = &'e Expr>) -> Result<Vec<Typed>> {
        exprs.into_iter().map(|expr| self.compile(expr)).collect()
    }

    pub fn pair(&self, left: &Expr, right: &Expr) -> Result<(Eval, Eval)> {
        let both = self.unify(self.all([left, right])?);
        Ok((both[0].eval.clone(), both[1].eval.clone()))
    }

    /// A query's first column, as an array.
    pub fn gathered(&self, query: &ast::Query) -> Result<Typed> {
        let Plan { columns, run } = query::compile(query, self)?;
        let oid = types::array_of(columns.first().map_or(TEXT, |column| column.oid));
        Ok(typed(oid, move |env| {
            Ok(run(env)?.into_iter().filter_map(|row| row.into_iter().next()).collect::<Vec<_>>().into())
        }))
    }

    fn array(&self, items: Vec<Typed>) -> Typed {
        let items = self.unify(items);
        let oid = types::array_of(items.first().map_or(TEXT, |item| item.oid));
        typed(oid, move |env| items.iter().map(|item| (item.eval)(env)).collect::<Result<Vec<_>>>().map(Into::into))
    }

    /// `left op ANY (array)`, or ALL if `sought` is false.
    fn quantified(&self, left: &Expr, op: &Op, array: Typed, sought: bool) -> Result<Typed> {
        let (left, op) = (self.compile(left)?, op.clone());
        let element = common([left.oid].into_iter().chain(element_type(array.oid)));
        let (left, array) = (self.convert(left, element), self.convert(array, types::array_of(element)));
        Ok(typed(BOOL, move |env| match ((left.eval)(env)?, (array.eval)(env)?) {
            (_, Datum::Null) => Ok(Datum::Null),
            (left, array) => any(array.items().iter().map(|item| Ok(compare(&op, &left, item))), sought),
        }))
    }

    fn binary(&self, left: &Expr, op: &Op, right: &Expr) -> Result<Typed> {
        let (op, spelled) = (
            op.clone(),
            if let Op::PGCustomBinaryOperator(parts) = op {
                parts.last().cloned().unwrap_or_default()
            } else {
                op.to_string()
            },
        );
        Ok(match op {
            Op::And | Op::Or => {
                let both: Vec<_> = self.all([left, right])?.into_iter().map(|side| self.convert(side, BOOL)).collect();
                typed(BOOL, move |env| any(both.iter().map(|side| Ok((side.eval)(env)?.truth())), op == Op::Or))
            }
            Op::Eq | Op::NotEq | Op::Lt | Op::LtEq | Op::Gt | Op::GtEq => {
                let (left, right) = self.pair(left, right)?;
                typed(BOOL, move |env| Ok(compare(&op, &left(env)?, &right(env)?).into()))
            }
            _ if spelled == "=" => self.binary(left, &Op::Eq, right)?,
            _ => not(self.apply(spelled.trim_start_matches('!'), self.all([left, right])?)?, spelled.starts_with('!')),
        })
    }

    fn case(&self, operand: Option<&Expr>, branches: &[ast::CaseWhen], otherwise: Option<&Expr>) -> Result<Typed> {
        let test = |branch: &ast::CaseWhen| {
            operand.map_or_else(|| self.compile(&branch.condition), |it| self.binary(it, &Op::Eq, &branch.condition))
        };
        let tests = branches.iter().map(test).collect::<Result<Vec<_>>>()?;
        let results = self.unify(self.all(branches.iter().map(|branch| &branch.result).chain(otherwise))?);
        Ok(typed(results[0].oid, move |env| {
            for (place, result) in results.iter().enumerate() {
                if tests.get(place).map_or(Ok(true.into()), |test| (test.eval)(env))? == true.into() {
                    return (result.eval)(env);
                }
            }
            Ok(Datum::Null)
        }))
    }

    fn access(&self, root: &Expr, chain: &[ast::AccessExpr]) -> Result<Typed> {
        // The parser hands over `table.column[1]` as two steps from `table`.
        let names = chain.iter().map_while(|step| {
            if let ast::AccessExpr::Dot(Expr::Identifier(part)) = step { Some(part.clone()) } else { None }
        });
        let (start, taken) = match root {
            Expr::Identifier(first) => {
                (self.column(&std::iter::once(first.clone()).chain(names.clone()).collect::<Vec<_>>())?, names.count())
            }
            other => (self.compile(other)?, 0),
        };
        chain[taken..].iter().try_fold(start, |array, step| {
            let (place, oid, first) = match step {
                ast::AccessExpr::Subscript(ast::Subscript::Index { index }) => {
                    (self.compile(index)?, element_type(array.oid), first_subscript(array.oid))
                }
                // The one record is that of `_pg_expandarray`, which is held as an array of `x` and `n`.
                ast::AccessExpr::Dot(Expr::Identifier(field)) => {
                    (constant(INT4, i64::from(name(field) == "n").into()), Some(INT4), 0)
                }
                other => return Err(unsupported(format_args!("{other} in a query of the catalog"))),
            };
            Ok(typed(oid.unwrap_or(TEXT), move |env| {
                let (array, place) = (
                    (array.eval)(env)?,
                    (place.eval)(env)?.int().and_then(|it| usize::try_from(it.checked_sub(first)?).ok()),
                );
                Ok(place.and_then(|place| array.items().get(place).cloned()).into())
            }))
        })
    }

    fn holds(&self, expr: &Expr, datum: Datum, wanted: bool) -> Result<Typed> {
        let value = self.compile(expr)?;
        Ok(typed(BOOL, move |env| Ok((((value.eval)(env)? == datum) == wanted).into())))
    }

    pub fn compile(&self, expr: &Expr) -> Result<Typed> {
        let refusal = || unsupported(format_args!("{} in a query of the catalog", quoted(&expr.to_string())));
        match expr {
            Expr::Identifier(column) => self.column(std::slice::from_ref(column)),
            Expr::CompoundIdentifier(parts) => self.column(parts),
            Expr::CompoundFieldAccess { root, access_chain } => self.access(root, access_chain),
            Expr::Nested(inner) | Expr::Collate { expr: inner, .. } => self.compile(inner),
            Expr::Value(value) => Ok(match (&value.value, literal(&value.value)) {
                (ast::Value::Placeholder(name), _) => {
                    Typed { parameter: parameters::index(name), ..constant(UNKNOWN, Datum::Null) }
                }
                (_, Some(Value::Null)) => constant(UNKNOWN, Datum::Null),
                (_, Some(Value::Boolean(truth))) => constant(BOOL, truth.into()),
                (_, Some(Value::Int(number))) => {
                    constant(if i32::try_from(number).is_ok() { INT4 } else { INT8 }, number.into())
                }
                (_, Some(Value::Text(text))) => constant(UNKNOWN, text.into_owned().into()),
                _ => return Err(refusal()),
            }),
            Expr::Cast { expr, data_type, .. } => {
                let spelled = data_type.to_string().to_ascii_lowercase();
                let to = types::named(&spelled)
                    .or(spelled.starts_with("information_schema.").then_some(TEXT))
                    .ok_or_else(refusal)?;
                Ok(self.convert(self.compile(expr)?, to))
            }
            Expr::UnaryOp { op: ast::UnaryOperator::Not, expr } => Ok(not(self.compile(expr)?, true)),
            Expr::UnaryOp { op: ast::UnaryOperator::Minus, expr } => {
                self.apply("-", vec![constant(INT4, 0.into()), self.compile(expr)?])
            }
            Expr::BinaryOp { left, op, right } => self.binary(left, op, right),
            Expr::IsNull(it) | Expr::IsNotNull(it) => self.holds(it, Datum::Null, matches!(expr, Expr::IsNull(_))),
            Expr::IsTrue(it) | Expr::IsNotTrue(it) => self.holds(it, true.into(), matches!(expr, Expr::IsTrue(_))),
            Expr::IsFalse(it) | Expr::IsNotFalse(it) => self.holds(it, false.into(), matches!(expr, Expr::IsFalse(_))),
            Expr::IsDistinctFrom(left, right) | Expr::IsNotDistinctFrom(left, right) => {
                let (left, right) = self.pair(left, right)?;
                Ok(not(
                    typed(BOOL, move |env| Ok((left(env)? == right(env)?).into())),
                    matches!(expr, Expr::IsDistinctFrom(..)),
                ))
            }
            Expr::Between { expr, negated, low, high } => {
                let [above, below] = [(Op::GtEq, low), (Op::LtEq, high)].map(|(op, end)| Expr::BinaryOp {
                    left: expr.clone(),
                    op,
                    right: end.clone(),
                });
                Ok(not(self.binary(&above, &Op::And, &below)?, *negated))
            }
            Expr::InList { expr, list, negated } => {
                let items = self.unify(self.all(std::iter::once(&**expr).chain(list))?).split_off(1);
                Ok(not(self.quantified(expr, &Op::Eq, self.array(items), true)?, *negated))
            }
            Expr::InSubquery { expr, subquery, negated } => {
                Ok(not(self.quantified(expr, &Op::Eq, self.gathered(subquery)?, true)?, *negated))
            }
            Expr::AnyOp { left, compare_op, right, .. } | Expr::AllOp { left, compare_op, right } => {
                let array =
                    if let Expr::Subquery(query) = &**right { self.gathered(query) } else { self.compile(right) };
                self.quantified(left, compare_op, array?, matches!(expr, Expr::AnyOp { .. }))
            }
            Expr::Like { negated, expr: text, pattern, escape_char, .. }
            | Expr::ILike { negated, expr: text, pattern, escape_char, .. } => {
                let escape =
                    escape_char.as_ref().and_then(|it| literal(&it.value)).map_or("\\".into(), |it| it.to_string());
                let arguments = [self.all([&**text, pattern])?, vec![constant(TEXT, escape.into())]].concat();
                Ok(not(
                    self.apply(if matches!(expr, Expr::Like { .. }) { "like" } else { "ilike" }, arguments)?,
                    *negated,
                ))
            }
            Expr::Case { operand, conditions, else_result, .. } => {
                self.case(operand.as_deref(), conditions, else_result.as_deref())
            }
            Expr::Exists { subquery, negated } => {
                let plan = query::compile(subquery, self)?;
                Ok(not(typed(BOOL, move |env| Ok((plan.run)(env)?.is_empty().into())), !negated))
            }
            Expr::Subquery(query) => {
                let Plan { columns, run } = query::compile(query, self)?;
                Ok(typed(columns.first().ok_or_else(refusal)?.oid, move |env| match &run(env)?[..] {
                    [] => Ok(Datum::Null),
                    [row] => Ok(row[0].clone()),
                    _ => {
                        Err(SqlState::CARDINALITY
                            .error("more than one row returned by a subquery used as an expression"))
                    }
                }))
            }
            Expr::Array(array) => Ok(self.array(self.all(&array.elem)?)),
            Expr::Trim {
                expr,
                trim_where: None | Some(ast::TrimWhereField::Both),
                trim_what,
                trim_characters: None,
            } => self.apply("btrim", self.all(std::iter::once(&**expr).chain(trim_what.as_deref()))?),
            Expr::Substring { expr, substring_from: Some(from), substring_for, .. } => {
                self.apply("substr", self.all([&**expr, from].into_iter().chain(substring_for.as_deref()))?)
            }
            Expr::Function(function) => self.call(function),
            _ => Err(refusal()),
        }
    }
}
