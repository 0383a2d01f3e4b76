//! Giving an expression the type that its place needs.

use windrow_catalog::{Domain, Pinned};
use windrow_codec::text::quoted;
use windrow_codec::{Diagnostics, Result, SqlState};
use windrow_functions::Context;
use windrow_functions::cast::{self, Coercion};
use windrow_functions::resolve::common_type;
use windrow_syntax::ast;
use windrow_values::{Category, Digits, Type, state};

use super::{Binder, types};
use crate::arguments::{Class, Origin};
use crate::expr::{CastMode, Destination, Expr, Local, Op};

/// Whether each value of `from` is one of `to` as it is.
fn is_within(from: &Type, to: &Type) -> bool {
    match to {
        Type::Record(fields) => fields.is_empty() && from.is_like(to),
        Type::Numeric(Digits::Fixed { .. }) => false,
        Type::Numeric(digits) => from.is_like(to) && matches!(digits, Digits::Free { shown: None }),
        _ => from.is_like(to) && *to == to.bare() && !matches!(to.element(), Some(Type::Record(_))),
    }
}

impl Binder<'_> {
    /// Converts `expr`, for which a cast to `to` exists. Its type may stay more exact than `to`, as a VARCHAR(5) is.
    pub(super) fn convert(&mut self, mut expr: Expr, to: &Type, mode: CastMode) -> Result<Expr> {
        if expr.ty == *to || is_within(&expr.ty, to) {
            return Ok(expr);
        }
        if let (Op::Row, Type::Record(fields)) = (&expr.op, to) {
            let values = expr
                .args
                .into_iter()
                .zip(fields.iter())
                .map(|(value, field)| self.convert_exactly(value, &field.ty, mode));
            return Ok(Expr::new(Op::Row, values.collect::<Result<_>>()?, to.clone()));
        }
        let needs_catalog = matches!(to.element().unwrap_or(to), Type::Reg(_));
        if expr.ty == Type::Unknown && mode != CastMode::Lenient && !needs_catalog {
            if let Op::Constant(string) = expr.op {
                let text = string.str().to_ascii_lowercase();
                self.reads_clock |=
                    !to.is_string() && ["now", "today", "tomorrow", "yesterday"].iter().any(|word| text.contains(word));
                let context = Context { clock: self.request.clock, session: None };
                let value = cast::convert(string.clone(), &Type::Unknown, to, mode == CastMode::Explicit, context)?;
                if let Some(pins) = self.own_pins().filter(|_| to.holds_time()) {
                    pins.pin_time(&string, &value, context.clock.zone);
                }
                let ty = if *to == Type::NUMERIC && !value.is_null() {
                    crate::arguments::type_of_value(&value)
                } else {
                    to.clone()
                };
                return Ok(Expr::constant(value, ty));
            }
            if let Some(argument) = self.as_argument(&expr).filter(|_| *to != Type::Name || mode == CastMode::Implicit)
            {
                if argument.ty == Type::Unknown {
                    argument.ty = if matches!(to, Type::Interval(_)) { to.clone() } else { to.bare() };
                    argument.is_inferred = true;
                }
                expr.ty = argument.ty.clone();
                return self.coerce(expr, to, Coercion::Explicit, mode, "cast");
            }
        }
        if let Some(argument) =
            self.as_argument(&expr).filter(|argument| argument.ty == Type::Unknown && mode != CastMode::Lenient)
        {
            argument.cast_to = Some(to.bare());
        }
        let ty = cast::result_type(&expr.ty, to);
        Ok(Expr::new(Op::Cast(mode), vec![expr], ty))
    }

    /// As [`Self::convert`], for a place whose values must all have the very type `to`.
    pub(super) fn convert_exactly(&mut self, expr: Expr, to: &Type, mode: CastMode) -> Result<Expr> {
        let expr = self.convert(expr, to, mode)?;
        Ok(match expr.op {
            _ if expr.ty == *to => expr,
            Op::Constant(_) => Expr { ty: to.clone(), ..expr },
            _ => Expr::new(Op::Cast(CastMode::Implicit), vec![expr], to.clone()),
        })
    }

    /// Converts `expr` if the context allows that. `place` names it in an error.
    pub(super) fn coerce(
        &mut self,
        mut expr: Expr,
        to: &Type,
        context: Coercion,
        mode: CastMode,
        place: &str,
    ) -> Result<Expr> {
        self.adapt(&mut expr, to);
        match cast::coercion(&expr.ty, to) {
            Some(needed) if needed <= context => self.convert(expr, to, mode),
            _ if context == Coercion::Explicit => {
                Err(state::CANNOT_COERCE.error(format_args!("cannot cast type {} to {to}", expr.ty.bare())))
            }
            _ => Err(SqlState::TYPE_MISMATCH.error(format_args!(
                "{place} must be of type {}, not {}",
                to.bare(),
                expr.ty.bare()
            ))),
        }
    }

    pub(super) fn boolean(&mut self, expr: &ast::Expr, place: &str) -> Result<Expr> {
        let bound = self.expr(expr)?;
        // These two places take a number too, for which any but 0 is true.
        let takes_integer = bound.ty.is_integer() && ["CASE", "FILTER"].contains(&place);
        let context = if takes_integer { Coercion::Explicit } else { Coercion::Implicit };
        self.coerce(bound, &Type::Bool, context, CastMode::Implicit, &format!("argument of {place}"))
            .map_err(|it| self.located(it, expr.span.start))
    }

    /// A subscript or a count of rows, to which any number is rounded.
    pub(super) fn integer(&mut self, expr: &ast::Expr, ty: &Type, place: &str) -> Result<Expr> {
        let bound = self.expr(expr)?;
        let context = if bound.ty.category() == Category::Number { Coercion::Assignment } else { Coercion::Implicit };
        self.coerce(bound, ty, context, CastMode::Implicit, place)
    }

    /// A literal or a parameter whose type nothing has decided is text.
    pub(super) fn resolved(&mut self, expr: Expr) -> Result<Expr> {
        match (&expr.op, &expr.ty) {
            (Op::Row, Type::Record(fields)) => {
                let names: Vec<_> = fields.iter().map(|field| field.name.clone()).collect();
                let values = expr.args.into_iter().map(|value| self.resolved(value)).collect::<Result<Vec<_>>>()?;
                Ok(super::rows::row_of(names.into_iter().zip(values).collect()))
            }
            (_, Type::Unknown) => self.convert(expr, &Type::Text, CastMode::Implicit),
            _ => Ok(expr),
        }
    }

    pub(super) fn common_type(&mut self, exprs: &[&Expr], place: &str) -> Result<Type> {
        let is_null = |expr: &Expr| expr.as_constant().is_some_and(|value| value.is_null());
        let mismatch = |[a, b]: [Type; 2]| {
            let state = if a.category() == b.category() { state::CANNOT_COERCE } else { SqlState::TYPE_MISMATCH };
            state.error(format_args!("{place} types {} and {} cannot be matched", a.bare(), b.bare()))
        };
        let ty = common_type(exprs.iter().map(|expr| &expr.ty)).map_err(mismatch)?;
        if ty.is_string() {
            let declared = Vec::from_iter(exprs.iter().map(|expr| self.type_among_strings(expr)));
            return common_type(&declared).map_err(mismatch);
        }
        // A NULL says nothing against the scale that the other values share.
        let mut others = exprs.iter().filter(|expr| !is_null(expr)).map(|expr| &expr.ty).peekable();
        Ok(match others.peek().is_some().then(|| common_type(others)) {
            Some(Ok(narrower @ Type::Numeric(_))) if ty.is_like(&narrower) => {
                if narrower.modifier() == ty.modifier() {
                    narrower
                } else {
                    narrower.unconstrained()
                }
            }
            _ => ty,
        })
    }

    /// Converts values to the type that they share, and returns that.
    pub(super) fn unify(&mut self, exprs: Vec<&mut Expr>, place: &str) -> Result<Type> {
        let ty = self.common_type(&exprs.iter().map(|expr| &**expr).collect::<Vec<_>>(), place)?;
        for expr in exprs {
            *expr = self.convert_exactly(expr.take(), &ty, CastMode::Implicit)?;
        }
        Ok(ty)
    }

    pub(super) fn cast_to_name(&mut self, operand: Expr, to: &ast::TypeName, is_lenient: bool) -> Result<Expr> {
        let declared = self.declared_type(to)?;
        let mode = if is_lenient { CastMode::Lenient } else { CastMode::Explicit };
        let cast = self.coerce(operand, &declared.ty, Coercion::Explicit, mode, "")?;
        let cast = if cast.ty.modifier() == declared.ty.modifier() {
            cast
        } else {
            self.convert_exactly(cast.clone(), &cast.ty.unconstrained(), mode)?
        };
        declared.domain.iter().try_fold(cast, |value, domain| self.checked(value, domain))
    }

    pub(super) fn declared_type(&mut self, name: &ast::TypeName) -> Result<types::Declared> {
        // In a view a type's name means what it did when the view was made.
        let pinned = self.pinned.iter().flatten().filter(|pinned| pinned.written == name.name);
        let own = pinned.filter_map(|pinned| self.request.names.tables.type_by_id(pinned.id)).next();
        let qualified =
            own.map(|own| ast::TypeName { name: vec![own.schema.clone(), own.name.clone()], ..name.clone() });
        let declared = types::resolve(qualified.as_ref().unwrap_or(name), self.request.names)?;
        if let Some(id) = declared.id.filter(|_| self.pinned.is_none()) {
            self.reads
                .push((Pinned { written: name.name.clone(), id, columns: Vec::new(), rows_follow: false }, Vec::new()));
        }
        let tables = &self.request.names.tables;
        if let Some((own, pins)) = declared.id.and_then(|id| tables.type_by_id(id)).zip(self.own_pins()) {
            pins.pin_type(&name.span, own);
        }
        Ok(declared)
    }

    /// `value`, or an error if it breaks one of the domain's constraints.
    pub(super) fn checked(&mut self, value: Expr, domain: &Domain) -> Result<Expr> {
        let local = Expr::local(Local::DomainValue, value.ty.clone());
        let fail = |error| Expr::new(Op::Fail(error), Vec::new(), value.ty.clone());
        let mut branches = Vec::new();
        if domain.not_null {
            let error =
                SqlState::NOT_NULL_VIOLATION.error(format_args!("domain {} does not allow null values", domain.name));
            branches.extend([local.clone().null_test(), fail(error)]);
        }
        for (name, sql) in &domain.checks {
            let message = format!("value for domain {} violates check constraint {}", domain.name, quoted(name));
            let error = SqlState::CHECK_VIOLATION
                .error(message)
                .with(Diagnostics { constraint: Some(name.clone()), ..Diagnostics::default() });
            branches.extend([
                self.stored(sql, vec![local.clone()], |binder, check| binder.boolean(check, "CHECK"))?.negated(),
                fail(error),
            ]);
        }
        branches.push(local);
        let ty = value.ty.clone();
        Ok(Expr::new(Op::Let(Local::DomainValue), vec![value, Expr::new(Op::Case, branches, ty.clone())], ty))
    }

    /// Converts a value for a column.
    pub(super) fn assign(&mut self, mut value: Expr, ty: &Type, column: &str, row: Option<usize>) -> Result<Expr> {
        let parameters = self.request.parameters;
        // A frame's value is refused if its column would lose anything of it.
        if let Some(argument) = self.as_argument(&value).filter(|_| !matches!(ty, Type::Reg(_)))
            && matches!(argument.origin, Origin::Parameter(index) if !matches!(parameters[index], Class::Typed(_) | Class::Text(_)))
        {
            argument.is_assigned = true;
            argument.ty = ty.clone();
            value.ty = ty.clone();
        }
        let destination = || Destination { column: column.into(), row };
        let argument = value.as_column();
        self.adapt(&mut value, ty);
        if cast::coercion(&value.ty, ty).is_none_or(|needed| needed == Coercion::Explicit) {
            return self.coerce(
                value,
                ty,
                Coercion::Assignment,
                CastMode::Implicit,
                &format!("column {}", quoted(column)),
            );
        }
        let mode = if *ty == Type::Name { CastMode::Explicit } else { CastMode::Implicit };
        let mut value = self.convert(value, ty, mode).map_err(|error| destination().blame(error))?;
        if let Some(argument) = argument.and_then(|id| self.as_argument(&Expr::column(id, Type::Unknown))) {
            argument.destination = Some(destination());
        }
        let can_fail = std::ptr::eq(crate::access::unwidened(&value), &value) && !value.asks_session();
        if can_fail && value.op == Op::Cast(CastMode::Implicit) {
            value.op = Op::Assign(destination());
        }
        Ok(value)
    }
}
