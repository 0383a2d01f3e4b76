//! Literals and parameters. Either may become an [`Argument`], whose value is given anew for each run.

use windrow_codec::{Result, SqlState};
use windrow_syntax::LiteralKind;
use windrow_syntax::ast::{self, ExprKind};
use windrow_values::Type;

use super::Binder;
use super::scope::Clause;
use crate::arguments::{Argument, Class, Origin, literal_value, type_of_value};
use crate::expr::Expr;

impl Binder<'_> {
    fn argument(&mut self, origin: Origin, ty: Type) -> Expr {
        let id = self.types.add(ty.clone());
        self.arguments.push(Argument {
            id,
            origin,
            ty: ty.clone(),
            is_inferred: false,
            is_assigned: false,
            cast_to: None,
            destination: None,
        });
        Expr::column(id, ty)
    }

    /// The argument that `expr` is, if it is one.
    pub(super) fn as_argument(&mut self, expr: &Expr) -> Option<&mut Argument> {
        let place = self.arguments.binary_search_by_key(&expr.as_column()?, |argument| argument.id).ok()?;
        Some(&mut self.arguments[place])
    }

    /// Whether the query being bound is part of an expression that may have to equal another.
    fn may_be_matched(&self) -> bool {
        self.visible_levels().any(|level| match level.clause {
            Clause::Aggregate => true,
            Clause::Items | Clause::GroupBy | Clause::Having | Clause::Qualify | Clause::Window => level.matches_items,
            _ => false,
        })
    }

    pub(super) fn literal(&mut self, constant: &ast::Constant, span: &ast::Span, is_operand: bool) -> Result<Expr> {
        let value = literal_value(constant.kind, &constant.text, constant.is_negative)?;
        if let Some(pins) = self.own_pins().filter(|_| constant.number.is_some()) {
            pins.note_string(&value, span);
        }
        let ty = match constant.kind {
            LiteralKind::String => Type::Unknown,
            LiteralKind::Bits => Type::Bit,
            _ => type_of_value(&value),
        };
        // Elsewhere a literal may have to match another, as in GROUP BY or an index's expression.
        let is_value = match self.level().clause {
            Clause::Set | Clause::Limit => true,
            Clause::Where | Clause::On => is_operand,
            _ => false,
        } && !self.may_be_matched();
        Ok(
            match constant
                .number
                .filter(|_| is_value && self.request.lifts_literals && self.pinned.is_none() && self.slots.is_none())
            {
                Some(number) => self.argument(Origin::Literal { number, is_negative: constant.is_negative }, ty.bare()),
                None => Expr::constant(value, ty),
            },
        )
    }

    /// Binds an operand of a comparison.
    pub(super) fn operand(&mut self, expr: &ast::Expr) -> Result<Expr> {
        match &expr.kind {
            ExprKind::Literal(constant) => self.literal(constant, &expr.span, true),
            ExprKind::Cast { operand, to, is_lenient: false } if matches!(operand.kind, ExprKind::Literal(_)) => {
                let operand = self.operand(operand)?;
                self.cast_to_name(operand, to, false)
            }
            ExprKind::Row(fields) if fields.iter().all(|field| matches!(field.kind, ExprKind::Literal(_))) => {
                let fields = fields.iter().map(|field| self.operand(field)).collect::<Result<_>>()?;
                Ok(super::expr::anonymous_row(fields))
            }
            _ => self.expr(expr),
        }
    }

    pub(super) fn parameter(&mut self, index: usize) -> Result<Expr> {
        let missing = || SqlState::UNDEFINED_PARAMETER.error(format_args!("there is no parameter ${}", index + 1));
        if let Some(slots) = &self.slots {
            return slots.get(index).cloned().ok_or_else(missing);
        }
        let ty = match self.request.parameters.get(index).ok_or_else(missing)? {
            Class::Typed(ty) | Class::Framed(ty) | Class::Unsigned(ty) => ty.clone(),
            Class::Text(_) => Type::Unknown,
        };
        // Each use is an argument of its own, with its own type, but uses that must match each other share one.
        let is_shared = !matches!(self.level().clause, Clause::Where | Clause::On | Clause::Set | Clause::Limit)
            || self.may_be_matched();
        let origin = Origin::Parameter(index);
        match self
            .arguments
            .iter()
            .find(|it| is_shared && it.origin == origin && (it.ty == ty || ty == Type::Unknown) && !it.is_assigned)
        {
            Some(earlier) => Ok(Expr::column(earlier.id, earlier.ty.clone())),
            None => Ok(self.argument(origin, ty)),
        }
    }

    /// The type of `expr`, or the one that its client has declared if it is a text parameter that has none yet.
    pub(super) fn type_among_strings(&mut self, expr: &Expr) -> Type {
        let parameters = self.request.parameters;
        match self.as_argument(expr).map(|argument| argument.origin).filter(|_| expr.ty == Type::Unknown) {
            Some(Origin::Parameter(index)) if let Class::Text(ty) = &parameters[index] => ty.clone(),
            _ => expr.ty.clone(),
        }
    }

    /// Lets a frame's unsigned number stand for a timestamp, where `wanted` is one.
    pub(super) fn adapt(&mut self, expr: &mut Expr, wanted: &Type) {
        let parameters = self.request.parameters;
        if matches!(wanted, Type::Timestamp(_) | Type::TimestampTz(_))
            && let Some(argument) = self.as_argument(expr)
            && matches!(argument.origin, Origin::Parameter(index) if matches!(parameters[index], Class::Unsigned(_)))
        {
            argument.ty = wanted.bare();
            expr.ty = wanted.bare();
        }
    }
}
