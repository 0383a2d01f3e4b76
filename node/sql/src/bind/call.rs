//! Calls of functions and operators.

use windrow_codec::text::quoted;
use windrow_codec::{Error, Result, SqlState};
use windrow_functions::cast::{self, Coercion};
use windrow_functions::resolve::{Resolved, Unresolved, resolve};
use windrow_functions::{self as functions, Code, FunctionRef};
use windrow_syntax::{ast, syntax_error};
use windrow_values::{Datum, Reg, Type, state, unsupported};

use super::Binder;
use super::compare::require_comparable;
use super::scope::Clause;
use crate::expr::{CastMode, Comparison, Expr, Op};

/// Arguments of one call, as in PostgreSQL.
const ARGUMENTS_MAX: usize = 100;
/// Functions that take a value of any type where they want text, or text where they want a number.
const LENIENT: [&str; 11] = [
    "lpad",
    "rpad",
    "translate",
    "regexp_replace",
    "regexp_match",
    "regexp_count",
    "octet_length",
    "concat_ws",
    "make_date",
    "lag",
    "lead",
];
/// How the names of PostgreSQL's functions that we lack begin, as far as people are likely to try them.
const LACKING: [&str; 17] = [
    "nextval",
    "currval",
    "setval",
    "lastval",
    "setseed",
    "current_time",
    "jsonb_path",
    "pg_",
    "to_ts",
    "ts_",
    "txid_",
    "xml",
    "to_ascii",
    "to_reg",
    "has_",
    "inet_",
    "range_",
];

fn unresolved(why: &Unresolved, name: &str, types: &[Type]) -> Error {
    let name = name.strip_prefix("_within_").unwrap_or(name);
    let types: Vec<_> = types.iter().map(|ty| ty.bare().to_string()).collect();
    let (kind, call) = match &types[..] {
        _ if name.ends_with(|c: char| c.is_alphanumeric() || c == '_') => {
            ("function", format!("{name}({})", types.join(", ")))
        }
        [left, right] => ("operator", format!("{left} {name} {right}")),
        _ => ("operator", format!("{name} {}", types.concat())),
    };
    match why {
        Unresolved::NoMatch
            if functions::named(name).is_empty() && LACKING.iter().any(|start| name.starts_with(start)) =>
        {
            unsupported(format_args!("function {}", quoted(name)))
        }
        Unresolved::NoMatch if kind == "operator" => {
            SqlState::UNDEFINED_FUNCTION.error(format_args!("operator does not exist: {call}"))
        }
        Unresolved::NoMatch => SqlState::UNDEFINED_FUNCTION.error(format_args!("function {call} does not exist")),
        Unresolved::Ambiguous => {
            state::AMBIGUOUS_FUNCTION.error(format_args!("{kind} {call} is not unique; add a cast"))
        }
        Unresolved::Indeterminate => {
            SqlState::TYPE_MISMATCH.error("could not determine polymorphic type because input has type unknown")
        }
    }
}

/// Chooses by PostgreSQL's rules, and failing that by the looser ones of our own.
fn choose(name: &str, arguments: &[Expr], names: &[String]) -> Result<Resolved> {
    let types: Vec<_> = arguments.iter().map(|argument| argument.ty.clone()).collect();
    let attempt = |name: &str, change: &dyn Fn(usize, &Type) -> Option<Type>| {
        let changed: Vec<_> =
            types.iter().enumerate().map(|(place, ty)| change(place, ty).unwrap_or_else(|| ty.clone())).collect();
        resolve(functions::named(name).iter(), &changed, names)
    };
    let why = match attempt(name, &|_, _| None) {
        Ok(resolved) => return Ok(resolved),
        Err(why) => why,
    };
    let untyped_as = |ty: Type| attempt(name, &|_, own| (*own == Type::Unknown).then(|| ty.clone())).ok();
    let are_nulls = arguments.iter().all(|it| it.as_constant().is_none_or(Datum::is_null));
    let found = match (&why, name) {
        // Beside a date, `'1 day'` is an interval. A bare number, or a parameter, could as well mean days as seconds.
        (Unresolved::Ambiguous, "+" | "-") if types.contains(&Type::Date) => {
            let is_interval = |text: &Datum| text.is_null() || text.str().trim().parse::<f64>().is_err();
            let mut untyped = arguments.iter().filter(|it| it.ty == Type::Unknown);
            untyped_as(Type::INTERVAL).filter(|_| untyped.all(|it| it.as_constant().is_some_and(is_interval)))
        }
        (Unresolved::Ambiguous, "array_agg") => untyped_as(Type::Text),
        (Unresolved::Ambiguous, _) if are_nulls || name == "generate_series" => untyped_as(Type::Int4),
        (Unresolved::NoMatch, "~~" | "!~~") => attempt(name, &|_, ty| (*ty == Type::Oid).then_some(Type::Text)).ok(),
        (Unresolved::NoMatch, "log") => attempt("_log", &|_, _| None).ok(),
        (Unresolved::NoMatch, _) if name.starts_with(|c: char| c.is_alphabetic() || "<>".contains(c)) => {
            let narrowed =
                attempt(name, &|place, ty| (*ty == Type::Int8 && (place > 0 || name.len() > 2)).then_some(Type::Int4))
                    .ok();
            let keeps_first = ["lag", "lead"].contains(&name);
            narrowed.or_else(|| {
                attempt(name, &|place, _| (place > 0 || !keeps_first).then_some(Type::Unknown))
                    .ok()
                    .filter(|_| LENIENT.contains(&name))
            })
        }
        _ => None,
    };
    found.ok_or_else(|| unresolved(&why, name, &types))
}

impl Binder<'_> {
    /// Chooses a function, and gives it its converted arguments in order, and its type.
    pub(super) fn resolve(
        &mut self,
        name: &str,
        arguments: Vec<Expr>,
        names: &[String],
    ) -> Result<(FunctionRef, Vec<Expr>, Type)> {
        let arguments = arguments
            .into_iter()
            .map(|it| match it.ty.element().unwrap_or(&it.ty) {
                _ if it.op == Op::Row => self.resolved(it),
                // In JSON an OID is a string.
                Type::Oid if name.contains("json") => {
                    let text = if it.ty == Type::Oid { Type::Text } else { Type::Text.array() };
                    self.convert(it, &text, CastMode::Implicit)
                }
                _ => Ok(it),
            })
            .collect::<Result<Vec<_>>>()?;
        let Resolved { function, arguments: types, places, result } = choose(name, &arguments, names)?;
        let mut placed = Vec::new();
        for ((argument, ty), place) in arguments.into_iter().zip(&types).zip(&places) {
            let converted = self.coerce(argument, ty, Coercion::Assignment, CastMode::Implicit, "the argument")?;
            placed.push((
                *place,
                if function.is_polymorphic(*place) {
                    self.convert_exactly(converted, ty, CastMode::Implicit)?
                } else {
                    converted
                },
            ));
        }
        for (place, parameter) in function.0.parameters.iter().enumerate().filter(|(place, _)| !places.contains(place))
        {
            placed.push((place, parameter.default_value().map(|(value, ty)| Expr::constant(value, ty))?));
        }
        placed.sort_by_key(|(place, _)| *place);
        let arguments: Vec<_> = placed.into_iter().map(|(_, argument)| argument).collect();
        let ty = match result {
            Type::NUMERIC => {
                let places = arguments
                    .get(1)
                    .and_then(Expr::as_constant)
                    .filter(|value| matches!(value, Datum::Int(_)))
                    .map(Datum::int);
                Type::Numeric(functions::refine(
                    name,
                    &arguments.iter().map(|argument| &argument.ty).collect::<Vec<_>>(),
                    places,
                ))
            }
            other => other,
        };
        Ok((function, arguments, ty))
    }

    pub(super) fn function(&mut self, name: &str, arguments: Vec<Expr>) -> Result<Expr> {
        self.resolve(name, arguments, &[]).map(|(function, arguments, ty)| Expr::new(Op::Call(function), arguments, ty))
    }

    pub(super) fn operator(&mut self, operator: &str, mut operands: Vec<Expr>) -> Result<Expr> {
        match (Comparison::named(operator), &mut operands[..]) {
            (Some(comparison), [left, right]) => self.compare(comparison, left.take(), right.take()),
            _ => self.function(operator, operands),
        }
    }

    /// A call's name as the registry has it.
    pub(super) fn function_name(call: &ast::Call) -> String {
        let name = call.name.join(".").to_ascii_lowercase();
        let name = name.strip_prefix("pg_catalog.").unwrap_or(&name);
        // No statement can name the functions that are the binder's own.
        if name.starts_with('_') { format!("pg_catalog.{name}") } else { name.into() }
    }

    pub(super) fn call(&mut self, call: &ast::Call) -> Result<Expr> {
        let name = Self::function_name(call);
        let has_code = |test: fn(&Code) -> bool| functions::named(&name).iter().any(|function| test(&function.code));
        let is_aggregate = has_code(|code| matches!(code, Code::Aggregate(_)))
            || call.is_within_group
            || name == "mode"
            || name == "percentile_disc";
        let is_window = has_code(|code| matches!(code, Code::Window(_)));
        let is_plain = !call.is_distinct
            && call.order.is_empty()
            && call.filter.is_none()
            && !call.ignores_nulls
            && call.over.is_none();
        if let Some(window) = call.over.as_ref().filter(|_| is_aggregate || is_window) {
            return self.window_call(&name, call, window);
        } else if is_aggregate {
            return self.aggregate(&name, call);
        } else if is_window {
            return Err(
                SqlState::WRONG_OBJECT_TYPE.error(format_args!("window function {name} requires an OVER clause"))
            );
        } else if !is_plain && !functions::named(&name).is_empty() {
            return Err(
                SqlState::WRONG_OBJECT_TYPE.error(format_args!("{name} is neither an aggregate nor a window function"))
            );
        } else if name == "grouping" {
            return self.grouping_call(call);
        }
        let bound = self.plain_call(&name, call)?;
        if matches!(&bound.op, Op::Call(function) if matches!(function.code, Code::Set(_))) {
            self.set_call(bound)
        } else {
            Ok(bound)
        }
    }

    /// A call that is no aggregate. That of a set-returning function is given as it is.
    pub(super) fn plain_call(&mut self, name: &str, call: &ast::Call) -> Result<Expr> {
        let sets = self.level().sets.iter().flatten().count();
        let mut arguments = self.exprs(&call.arguments)?;
        if call.is_variadic {
            match arguments.pop() {
                Some(Expr { op: Op::Array { is_nested: false }, args, .. }) => arguments.extend(args),
                _ => return Err(unsupported("VARIADIC before anything but ARRAY[…]")),
            }
        }
        let is_conditional = ["coalesce", "greatest", "least"].contains(&name);
        let count = arguments.len();
        Ok(match (name, &mut arguments[..]) {
            (_, []) if is_conditional => return Err(syntax_error(format_args!("{name} needs an argument"))),
            ("coalesce", _) if self.level().sets.iter().flatten().count() > sets => {
                return Err(unsupported("a set-returning function in COALESCE"));
            }
            _ if is_conditional => {
                let ty = self.unify(arguments.iter_mut().collect(), &name.to_uppercase())?;
                if name != "coalesce" {
                    require_comparable(&ty)?;
                }
                Expr::new(
                    if name == "coalesce" { Op::Coalesce } else { Op::Extreme { is_greatest: name == "greatest" } },
                    arguments,
                    ty,
                )
            }
            ("nullif", [value, other]) => self.null_if(value.take(), other.take())?,
            ("pg_typeof", [value]) => {
                let oid = self.domain_of(&call.arguments[0], value)?.unwrap_or(value.ty.oid());
                self.convert(Expr::constant(oid, Type::Oid), &Type::Reg(Reg::Type), CastMode::Implicit)?
            }
            // A type's name, called, is a cast.
            (_, [value])
                if let Some(ty) = Type::named(name)
                    .filter(|ty| functions::named(name).is_empty() && cast::coercion(&value.ty, ty).is_some()) =>
            {
                self.convert(value.take(), &ty, CastMode::Explicit)?
            }
            _ if count > ARGUMENTS_MAX && name != "concat" && name != "concat_ws" => {
                return Err(SqlState("54023")
                    .error(format_args!("cannot pass more than {ARGUMENTS_MAX} arguments to a function")));
            }
            _ => match self.resolve(name, arguments, &call.argument_names) {
                Ok((function, arguments, ty)) => Expr::new(Op::Call(function), arguments, ty),
                // Tools name many functions in their queries of catalog tables that are empty here.
                Err(error) if functions::named(name).is_empty() && self.reads_catalog() => {
                    Expr::new(Op::Fail(error), Vec::new(), Type::Unknown)
                }
                Err(error) => return Err(error),
            },
        })
    }

    fn reads_catalog(&self) -> bool {
        self.visible_levels().flat_map(|level| &level.relations).any(|relation| relation.is_system)
    }

    fn null_if(&mut self, value: Expr, other: Expr) -> Result<Expr> {
        // The result has the type that the equality operator takes, and these three have none of their own.
        let has_operator = !matches!(value.ty, Type::Unknown | Type::Varchar(_) | Type::Cidr);
        let keeps_type = value.ty.is_integer() && other.ty.is_integer() || value.ty.is_like(&other.ty) && has_operator;
        let written = keeps_type.then(|| self.repeat(&value)).transpose()?;
        let mut operands = self.comparable(value, "=", other)?;
        let other = operands.remove(1);
        self.with_operand(written.unwrap_or_else(|| operands.remove(0)), |binder, value| {
            let ty = value.ty.clone();
            let is_equal = binder.compare(Comparison::Equal, value.clone(), other)?;
            Ok(Expr::new(Op::Case, vec![is_equal, Expr::null(ty.clone()), value], ty))
        })
    }

    /// The column that will have the values of a set-returning call in the select list.
    fn set_call(&mut self, call: Expr) -> Result<Expr> {
        let level = self.levels.last_mut().expect("there is always a level");
        if !matches!(level.clause, Clause::Items | Clause::GroupBy | Clause::Set) {
            return Err(unsupported(format_args!("a set-returning function in {}", level.clause.name())));
        }
        let used = call.columns();
        let depth = level
            .sets
            .iter()
            .rposition(|calls| calls.iter().any(|(id, _)| used.contains(id)))
            .map_or(0, |inner| inner + 1);
        level.sets.resize(level.sets.len().max(depth + 1), Vec::new());
        let id = match level.sets[depth].iter().find(|(_, earlier)| *earlier == call) {
            Some((id, _)) => *id,
            None => level.sets[depth].push_mut((self.types.add(call.ty.clone()), call)).0,
        };
        Ok(self.types.column(id))
    }
}
