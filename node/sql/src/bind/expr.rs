//! Expressions, apart from comparisons, calls and subqueries.

use windrow_codec::{Result, SqlState};
use windrow_functions::cast::Coercion;
use windrow_syntax::ast::{self, ExprKind, Subscript};
use windrow_syntax::syntax_error;
use windrow_values::array::DIMENSIONS_MAX;
use windrow_values::{Type, state};

use super::Binder;
use super::rows::row_of;
use crate::expr::{CastMode, Expr, Local, Op, SubqueryKind};

pub fn anonymous_row(values: Vec<Expr>) -> Expr {
    row_of((1..).zip(values).map(|(number, value)| (format!("f{number}"), value)).collect())
}

/// The fields of a row, with their names.
pub fn fields_of(row: &Expr) -> Result<Vec<(String, Expr)>> {
    let Type::Record(fields) = &row.ty else {
        return Err(SqlState::WRONG_OBJECT_TYPE.error(format_args!("type {} is not composite", row.ty)));
    };
    let value = |place: usize| match row.op {
        Op::Row => row.args[place].clone(),
        _ => Expr::new(Op::Field(place), vec![row.clone()], fields[place].ty.clone()),
    };
    Ok(fields.iter().enumerate().map(|(place, field)| (field.name.clone(), value(place))).collect())
}

/// The name that a result column gets, and whether it wins over that of a cast or a CASE around it.
pub fn implied_name(expr: &ast::Expr) -> Option<(String, bool)> {
    let firm = |name: &str| Some((name.to_owned(), true));
    match &expr.kind {
        ExprKind::Name(name) | ExprKind::Star(name) => firm(name.last()?),
        ExprKind::Field(_, field) => firm(field.as_ref()?),
        ExprKind::Call(call) => firm(call.name.last()?),
        ExprKind::Subscript(array, _) => implied_name(array),
        ExprKind::Cast { operand, to, .. } => {
            implied_name(operand).filter(|(_, is_firm)| *is_firm).or(Some((to.name.last()?.clone(), false)))
        }
        ExprKind::Case { otherwise, .. } => {
            otherwise.as_deref().and_then(implied_name).filter(|(_, is_firm)| *is_firm).or(Some(("case".into(), false)))
        }
        ExprKind::Array(_) | ExprKind::ArraySubquery(_) => firm("array"),
        ExprKind::Row(_) => firm("row"),
        ExprKind::Exists(_) => firm("exists"),
        ExprKind::Subquery(query) => firm(&first_column_name(query).unwrap_or_else(|| "?column?".into())),
        _ => None,
    }
}

fn first_column_name(query: &ast::Query) -> Option<String> {
    match &query.body {
        ast::Body::Select(select) => {
            select.items.first().and_then(|item| item.alias.clone().or_else(|| Some(implied_name(&item.expr)?.0)))
        }
        ast::Body::Values(_) => Some("column1".into()),
        ast::Body::Nested(query) => first_column_name(query),
        ast::Body::Set(operation) => first_column_name(&operation.left),
        ast::Body::Write(_) => None,
    }
}

impl Binder<'_> {
    pub(super) fn expr(&mut self, expr: &ast::Expr) -> Result<Expr> {
        self.spend(1)?;
        self.expr_of_kind(expr).map_err(|error| self.located(error, expr.span.start))
    }

    pub(super) fn exprs(&mut self, exprs: &[ast::Expr]) -> Result<Vec<Expr>> {
        exprs.iter().map(|expr| self.expr(expr)).collect()
    }

    /// Binds an expression, and gives it a type if it has none.
    pub(super) fn value(&mut self, expr: &ast::Expr) -> Result<Expr> {
        let bound = self.expr(expr)?;
        self.resolved(bound)
    }

    fn expr_of_kind(&mut self, expr: &ast::Expr) -> Result<Expr> {
        Ok(match &expr.kind {
            ExprKind::Null => Expr::null(Type::Unknown),
            ExprKind::Bool(truth) => Expr::constant(*truth, Type::Bool),
            ExprKind::Literal(constant) => self.literal(constant, &expr.span, false)?,
            ExprKind::Parameter(index) => self.parameter(*index)?,
            ExprKind::Name(name) => self.name(name, self.sql.clone().get(expr.span.clone()).unwrap_or_default())?,
            ExprKind::Star(table) => self.whole_row(table)?,
            ExprKind::Default => return Err(syntax_error("DEFAULT is not allowed in this context")),
            ExprKind::Field(row, None) => self.expr(row)?,
            ExprKind::Field(row, Some(name)) => self.field(row, name)?,
            ExprKind::Subscript(container, subscripts) => {
                let container = self.expr(container)?;
                self.subscripted(container, subscripts, None)?
            }
            ExprKind::Operator(operator, operands) => {
                let is_comparison = crate::expr::Comparison::named(operator).is_some() || operator.starts_with("~~");
                let compares_row = matches!(&operands[0].kind, ExprKind::Row(_)) && is_comparison;
                let bind = |operand: &ast::Expr| match &operand.kind {
                    ExprKind::Subquery(query) if compares_row => self.row_subquery(query, &operand.span),
                    _ if is_comparison => self.operand(operand),
                    _ => self.expr(operand),
                };
                let bound = operands.iter().map(bind).collect::<Result<_>>()?;
                self.operator(operator, bound)?
            }
            ExprKind::And(operands) => {
                Expr::all(operands.iter().map(|it| self.boolean(it, "AND")).collect::<Result<_>>()?)
            }
            ExprKind::Or(operands) => {
                Expr::any(operands.iter().map(|it| self.boolean(it, "OR")).collect::<Result<_>>()?)
            }
            ExprKind::Not(operand) => self.boolean(operand, "NOT")?.negated(),
            ExprKind::IsNull { operand, is_negated } => match self.expr(operand)? {
                row @ Expr { ty: Type::Record(_), .. } => {
                    Expr::test(Op::FieldsAreNull { is_negated: *is_negated }, vec![row])
                }
                value if *is_negated => value.null_test().negated(),
                value => value.null_test(),
            },
            ExprKind::IsBool(operand, truth) => match (self.boolean(operand, "IS")?, truth) {
                (operand, None) => operand.null_test(),
                (operand, Some(truth)) => {
                    Expr::test(Op::IsDistinct, vec![operand, Expr::constant(*truth, Type::Bool)]).negated()
                }
            },
            ExprKind::IsDistinct(operands) => {
                let left = self.expr(&operands[0])?;
                let right = self.expr(&operands[1])?;
                self.is_distinct(left, right)?
            }
            ExprKind::Between { operands, is_symmetric } => self.between(operands, *is_symmetric)?,
            ExprKind::InList(operand, list) => self.in_list(operand, list)?,
            ExprKind::Quantified { operator, is_all, operands } => self.quantified(operator, *is_all, operands)?,
            ExprKind::Subquery(query) => self.subquery(query, SubqueryKind::Scalar, &expr.span)?,
            ExprKind::Exists(query) => self.subquery(query, SubqueryKind::Exists, &expr.span)?,
            ExprKind::ArraySubquery(query) => self.subquery(query, SubqueryKind::Array, &expr.span)?,
            ExprKind::Array(items) => self.array(items, None)?,
            ExprKind::Row(fields) => anonymous_row(self.expanded(fields)?),
            ExprKind::Case { operand, branches, otherwise } => {
                self.case(operand.as_deref(), branches, otherwise.as_deref())?
            }
            ExprKind::Cast { operand, to, is_lenient } => {
                let operand = match &operand.kind {
                    ExprKind::Array(items) => {
                        self.declared_type(to).and_then(|to| self.array(items, to.ty.element()))?
                    }
                    _ => self.expr(operand)?,
                };
                self.cast_to_name(operand, to, *is_lenient)?
            }
            ExprKind::Call(call) => self.call(call)?,
        })
    }

    /// The columns that `table.*` or `(row).*` stands for; `None` for any other expression.
    pub(super) fn expansion(&mut self, expr: &ast::Expr) -> Result<Option<Vec<(String, Expr)>>> {
        match &expr.kind {
            ExprKind::Star(table) => self.star(table).map(Some).map_err(|error| self.located(error, expr.span.start)),
            ExprKind::Field(row, None) => self.written_fields(row, None).map(Some),
            _ => Ok(None),
        }
    }

    /// Binds a list in which a `*` stands for several values.
    pub(super) fn expanded(&mut self, exprs: &[ast::Expr]) -> Result<Vec<Expr>> {
        let mut values = Vec::new();
        for expr in exprs {
            match self.expansion(expr)? {
                Some(columns) => values.extend(columns.into_iter().map(|(_, value)| value)),
                None => values.push(self.expr(expr)?),
            }
        }
        Ok(values)
    }

    /// `ARRAY[…]`. With an `element` type, as under a cast, each item is cast to that.
    pub(super) fn array(&mut self, items: &[ast::Expr], element: Option<&Type>) -> Result<Expr> {
        let item = |item: &ast::Expr| {
            if let ExprKind::Array(inner) = &item.kind {
                self.array(inner, element)
            } else {
                self.value_or_unknown(item)
            }
        };
        let mut items = items.iter().map(item).collect::<Result<Vec<_>>>()?;
        let is_nested = items.iter().any(|item| item.ty.element().is_some());
        let ty = match element {
            Some(element) => {
                let ty = if is_nested { element.clone().array() } else { element.clone() };
                for item in &mut items {
                    *item = self.coerce(item.take(), &ty, Coercion::Explicit, CastMode::Explicit, "")?;
                }
                ty
            }
            None if items.is_empty() => {
                return Err(state::INDETERMINATE_TYPE.error("cannot determine type of empty array"));
            }
            None => self.unify(items.iter_mut().collect(), "ARRAY")?.bare(),
        };
        Ok(Expr::new(Op::Array { is_nested }, items, ty.array()))
    }

    /// A row's fields get their types here. A bare literal gets its own from its neighbours.
    pub(super) fn value_or_unknown(&mut self, expr: &ast::Expr) -> Result<Expr> {
        let bound = self.expr(expr)?;
        if bound.op == Op::Row { self.resolved(bound) } else { Ok(bound) }
    }

    /// Calls `body` with a cheap expression for `value`, which is then computed once.
    pub(super) fn with_operand(
        &mut self,
        value: Expr,
        body: impl FnOnce(&mut Self, Expr) -> Result<Expr>,
    ) -> Result<Expr> {
        if value.size() < 16 && !value.is_volatile() || value.op == Op::Row {
            return body(self, value);
        }
        let body = body(self, Expr::local(Local::Operand, value.ty.clone()))?;
        let ty = body.ty.clone();
        Ok(Expr::new(Op::Let(Local::Operand), vec![value, body], ty))
    }

    fn case(
        &mut self,
        operand: Option<&ast::Expr>,
        branches: &[(ast::Expr, ast::Expr)],
        otherwise: Option<&ast::Expr>,
    ) -> Result<Expr> {
        let bind = |binder: &mut Self, operand: Option<Expr>| {
            let sets = binder.level().sets.iter().flatten().count();
            let mut args = Vec::new();
            for (condition, result) in branches {
                args.push(match &operand {
                    Some(operand) => {
                        let operands = vec![binder.repeat(operand)?, binder.expr(condition)?];
                        binder.operator("=", operands)?
                    }
                    None => binder.boolean(condition, "CASE")?,
                });
                args.push(binder.value_or_unknown(result)?);
            }
            let mut last =
                otherwise.map_or(Ok(Expr::null(Type::Unknown)), |otherwise| binder.value_or_unknown(otherwise))?;
            if binder.level().sets.iter().flatten().count() > sets {
                return Err(windrow_values::unsupported("a set-returning function in CASE"));
            }
            let ty =
                binder.unify(std::iter::once(&mut last).chain(args.iter_mut().skip(1).step_by(2)).collect(), "CASE")?;
            args.push(last);
            Ok(Expr::new(Op::Case, args, ty))
        };
        match operand.map(|operand| self.value(operand)).transpose()? {
            Some(operand) => self.with_operand(operand, |binder, operand| bind(binder, Some(operand))),
            None => bind(self, None),
        }
    }

    /// A part of an array or of JSONB. With a `new` value for that part, the whole as it is then.
    pub(super) fn subscripted(&mut self, container: Expr, subscripts: &[Subscript], new: Option<Expr>) -> Result<Expr> {
        let is_slice = subscripts.iter().any(|subscript| matches!(subscript, Subscript::Slice(..)));
        if container.ty == Type::Jsonb && !is_slice {
            return self.jsonb_subscripted(container, subscripts, new);
        }
        let Some(element) = container.ty.element().cloned() else {
            return Err(
                SqlState::TYPE_MISMATCH.error(format_args!("cannot subscript type {} in this way", container.ty))
            );
        };
        if subscripts.len() > DIMENSIONS_MAX {
            return Err(
                SqlState::LIMIT_EXCEEDED.error(format_args!("an array has at most {DIMENSIONS_MAX} dimensions"))
            );
        }
        let whole = container.ty.clone();
        let part = if is_slice { element.array() } else { element };
        let mut args = vec![container];
        let mut given = Vec::new();
        for subscript in subscripts {
            let bounds = match subscript {
                Subscript::Index(index) => {
                    args.extend(is_slice.then(|| Expr::constant(1, Type::Int4)));
                    given.push(true);
                    vec![Some(index)]
                }
                Subscript::Slice(lower, upper) => vec![lower.as_ref(), upper.as_ref()],
            };
            for bound in bounds {
                given.push(bound.is_some());
                args.extend(bound.map(|bound| self.integer(bound, &Type::Int4, "an array subscript")).transpose()?);
            }
        }
        let assigns = new.is_some();
        args.extend(
            new.map(|new| self.coerce(new, &part, Coercion::Assignment, CastMode::Implicit, "the assigned value"))
                .transpose()?,
        );
        let op = if is_slice { Op::Slice { given, assigns } } else { Op::Element { assigns } };
        Ok(Expr::new(op, args, if assigns { whole } else { part }))
    }

    fn jsonb_subscripted(&mut self, document: Expr, subscripts: &[Subscript], new: Option<Expr>) -> Result<Expr> {
        if new.is_some() {
            return Err(windrow_values::unsupported("assigning to a subscript of JSONB (use jsonb_set)"));
        }
        let mut path = Vec::new();
        for subscript in subscripts {
            let Subscript::Index(key) = subscript else { continue };
            let key = self.expr(key)?;
            let context = if key.ty.is_integer() { Coercion::Assignment } else { Coercion::Implicit };
            path.push(self.coerce(key, &Type::Text, context, CastMode::Implicit, "a subscript of JSONB")?);
        }
        self.operator("#>", vec![document, Expr::new(Op::Array { is_nested: false }, path, Type::Text.array())])
    }
}
