//! Changes to a query's syntax tree that bring DataFusion's reading of it nearer to PostgreSQL's.

use sqlparser::ast::{self, BinaryOperator, CastKind, DataType, Expr, SelectItem, SetExpr};
use windrow_codec::{Result, Type, Value};
use windrow_common::error::unsupported;
use windrow_formats::postgres::array;
use windrow_sql::names;
use windrow_sql::operand::literal;
use windrow_sql::parse::{self, arguments_of, call, function_name, name_parts, take, text};
use windrow_sql::reserved::{CLOCKS, cast_call};
use windrow_sql::types::column_type;
use windrow_sql::walk::{Visitor, each_expr, each_table, walk};

use crate::unify::{is_wrapper, wrap};
use crate::{Scope, intervals, rows, using};

pub fn rewrite(statement: &mut ast::Statement, scope: &Scope) -> Result<()> {
    walk(statement, &mut Rewriter { depth: 0, unifiers: 0, scope })
}

struct Rewriter<'a> {
    depth: usize,
    unifiers: usize,
    scope: &'a Scope,
}

fn wrapped(mut expr: Expr) -> Expr {
    wrap(&mut expr, None);
    expr
}

/// Takes the wrapper off a number or a subquery that DataFusion must find bare.
fn bare(expr: &mut Expr) {
    if let Expr::BinaryOp { left, op, .. } = expr
        && is_wrapper(op)
        && matches!(**left, Expr::Value(_) | Expr::Subquery(_))
    {
        *expr = take(left);
    }
}

/// Our own cast for our own types. The few others that a query may use stay DataFusion's.
/// Replaces a number by the result column at that place. DataFusion would take it for a constant.
fn resolve_place(key: &mut Expr, items: &[SelectItem]) -> Result<()> {
    let Expr::Value(ast::ValueWithSpan { value: ast::Value::Number(place, _), .. }) = key else { return Ok(()) };
    let before = place.parse::<usize>().ok().and_then(|place| place.checked_sub(1));
    let is_star = |item: &SelectItem| matches!(item, SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..));
    if items.iter().take(before.map_or(0, |before| before + 1)).any(is_star) {
        return Err(unsupported("DISTINCT ON a position that comes at or after a `*`"));
    }
    *key = match before.and_then(|before| items.get(before)) {
        Some(SelectItem::ExprWithAlias { alias, .. }) => Expr::Identifier(alias.clone()),
        Some(SelectItem::UnnamedExpr(expr)) => expr.clone(),
        _ => {
            let cause = format!("DISTINCT ON position {place} is not in the select list");
            return Err(windrow_codec::SqlState::INVALID_REFERENCE.error(cause));
        }
    };
    Ok(())
}

fn cast(operand: impl FnOnce() -> Expr, to: &DataType) -> Result<Option<Expr>> {
    match (column_type(to), to) {
        (_, DataType::Varchar(None) | DataType::CharacterVarying(None)) => Ok(Some(cast_call(operand(), "varchar"))),
        (Ok(ty), _) => Ok(Some(cast_call(operand(), ty))),
        (_, DataType::Numeric(ast::ExactNumberInfo::None) | DataType::Decimal(ast::ExactNumberInfo::None)) => {
            Ok(Some(cast_call(operand(), "numeric")))
        }
        (_, DataType::Interval { fields: None, precision: None }) => {
            Ok(Some(call(intervals::INTERVAL, vec![operand()])))
        }
        (_, DataType::Time(..)) => Ok(None),
        (Err(error), _) => Err(error),
    }
}

/// A number, with the minus signs in front of it.
fn signed(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Value(ast::ValueWithSpan { value: ast::Value::Number(digits, _), .. }) => Some(digits.clone()),
        Expr::Nested(inner) => signed(inner),
        Expr::UnaryOp { op: ast::UnaryOperator::Minus, expr } => {
            signed(expr).map(|digits| digits.strip_prefix('-').map_or_else(|| format!("-{digits}"), String::from))
        }
        _ => None,
    }
}

/// The elements of a constant array.
fn elements(array: &mut Expr) -> Result<Option<Vec<Expr>>> {
    Ok(match array {
        Expr::Nested(inner) => return elements(inner),
        Expr::Array(array) => Some(std::mem::take(&mut array.elem)),
        Expr::Cast { expr, data_type: DataType::Array(ast::ArrayElemTypeDef::SquareBracket(ty, _)), .. } => {
            let cast = |element: Expr| Expr::Cast {
                kind: CastKind::Cast,
                expr: element.into(),
                data_type: (**ty).clone(),
                array: false,
                format: None,
            };
            elements(expr)?.map(|elements| elements.into_iter().map(cast).collect())
        }
        Expr::Value(value) => match literal(&value.value) {
            Some(Value::Text(spelled)) => Some(
                array::parse(&spelled)?.into_iter().map(|it| it.map_or(Expr::value(ast::Value::Null), text)).collect(),
            ),
            _ => Some(vec![take(array)]),
        },
        _ => None,
    })
}

/// DataFusion runs a WITH query once for each use, and the uses would not agree on its random values.
fn refuse_shared_chance(query: &mut ast::Query) -> Result<()> {
    let uses = |query: &mut ast::Query, names: &[String]| {
        let mut count = 0;
        each_table(query, |factor| {
            count += usize::from(
                matches!(factor, ast::TableFactor::Table { name, .. } if names.contains(&name_parts(name).join("."))),
            );
        });
        count
    };
    let (mut chancy, mut own_uses) = (Vec::new(), Vec::new());
    for cte in query.with.iter_mut().flat_map(|with| &mut with.cte_tables) {
        let mut is_chancy = uses(&mut cte.query, &chancy) > 0;
        each_expr(&mut cte.query, |expr| {
            is_chancy |= matches!(expr, Expr::Function(it) if ["random", "gen_random_uuid", "uuid"].contains(&&*function_name(it)));
        });
        if is_chancy {
            own_uses.push(uses(&mut cte.query, std::slice::from_ref(chancy.push_mut(parse::name(&cte.alias.name)))));
        }
    }
    match chancy.chunks(1).zip(own_uses).any(|(name, own)| uses(query, name) > own + 1) {
        true => Err(unsupported("using a WITH query with random values twice")),
        false => Ok(()),
    }
}

impl Rewriter<'_> {
    /// Gives each column of a set operation or a VALUES list a meeting, and returns the SELECTs.
    fn meet<'a>(&mut self, body: &'a mut SetExpr) -> Result<Vec<&'a mut ast::Select>> {
        let (first, is_several) = (self.unifiers, !matches!(body, SetExpr::Select(_) | SetExpr::Query(_)));
        let (mut pending, mut selects) = (vec![(body, true)], Vec::new());
        let mut join = |column: usize, expr: &mut Expr| {
            wrap(expr, Some(first + column));
            self.unifiers = self.unifiers.max(first + column + 1);
        };
        while let Some((body, is_own)) = pending.pop() {
            match body {
                SetExpr::SetOperation { left, right, .. } => {
                    pending.extend([(&mut **left, is_own), (&mut **right, is_own)])
                }
                SetExpr::Query(inner) if is_several => pending.push((&mut inner.body, false)),
                SetExpr::Values(values) => {
                    values
                        .rows
                        .iter_mut()
                        .flat_map(|row| row.content.iter_mut().enumerate())
                        .for_each(|(column, it)| join(column, it));
                }
                SetExpr::Select(select) => {
                    for (column, item) in select.projection.iter_mut().enumerate().filter(|_| is_several) {
                        if let SelectItem::UnnamedExpr(expr) = item {
                            let alias = ast::Ident::with_quote('"', names::implied(expr).unwrap_or_default());
                            *item = SelectItem::ExprWithAlias { expr: take(expr), alias };
                        }
                        let SelectItem::ExprWithAlias { expr, .. } = item else { break };
                        join(column, expr);
                    }
                    selects.extend(is_own.then_some(&mut **select));
                }
                _ => {}
            }
        }
        Ok(selects)
    }

    fn function(&self, function: &mut ast::Function) -> Result<Option<Expr>> {
        let name = function_name(function);
        function.name = vec![ast::Ident::new(name.replace("every", "bool_and").replace("variance", "var_samp"))].into();
        if let Some(ast::WindowType::WindowSpec(window)) = &mut function.over {
            each_expr(&mut window.window_frame, bare);
        }
        let as_text = |value: &str| Some(cast_call(text(value), Type::Text));
        Ok(match (name.as_str(), &mut arguments_of(function)[..]) {
            ("gen_random_uuid", []) => Some(cast_call(call("uuid", Vec::new()), Type::Uuid)),
            ("mod", [a, b]) => {
                Some(Expr::BinaryOp { left: take(a).into(), op: BinaryOperator::Modulo, right: take(b).into() })
            }
            ("current_user" | "session_user" | "user", []) => {
                as_text(self.scope.user.as_deref().ok_or_else(|| unsupported("the user in a default or a constraint"))?)
            }
            ("current_database" | "current_catalog", []) => as_text(windrow_catalog::DATABASE),
            (_, []) => CLOCKS.iter().find(|(clock, _)| *clock == name).map(|(_, ty)| {
                cast_call(wrapped(cast_call(text(Value::TimestampTz(self.scope.clock.now)), Type::TimestampTz)), ty)
            }),
            _ => None,
        })
    }
}

impl Visitor for Rewriter<'_> {
    fn query(&mut self, query: &mut ast::Query) -> Result<()> {
        names::assign(query, self.depth == 0)?;
        using::mark(query);
        refuse_shared_chance(query)?;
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
        if query.locks.is_empty() { Ok(()) } else { Err(unsupported("FOR UPDATE or FOR SHARE in this place")) }
    }

    fn after_query(&mut self, query: &mut ast::Query) -> Result<()> {
        self.depth -= 1;
        each_expr(&mut query.limit_clause, bare);
        if let Some(ast::OrderBy { kind: ast::OrderByKind::Expressions(keys), .. }) = &mut query.order_by {
            keys.iter_mut().for_each(|key| bare(&mut key.expr));
        }
        for select in self.meet(&mut query.body)? {
            if let ast::GroupByExpr::Expressions(keys, _) = &mut select.group_by {
                keys.iter_mut().for_each(bare);
            }
            if let Some(ast::Distinct::On(keys)) = &mut select.distinct {
                keys.iter_mut().for_each(bare);
            }
            for ast::NamedWindowDefinition(_, window) in &mut select.named_window {
                if let ast::NamedWindowExpr::WindowSpec(window) = window {
                    each_expr(&mut window.window_frame, bare);
                }
            }
        }
        Ok(())
    }

    fn select(&mut self, select: &mut ast::Select) -> Result<()> {
        if let Some(ast::Distinct::On(keys)) = &mut select.distinct {
            keys.iter_mut().try_for_each(|key| resolve_place(key, &select.projection))?;
        }
        select.selection.iter_mut().try_for_each(rows::spell_out_subqueries)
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
            let own = ast::Ident::with_quote('"', name_parts(name).pop().unwrap_or_default());
            *name = vec![ast::Ident::new(&own.value)].into();
            let alias =
                alias.get_or_insert(ast::TableAlias { explicit: true, name: own, columns: Vec::new(), at: None });
            if alias.columns.is_empty() {
                alias.columns.push(ast::TableAliasColumnDef { name: alias.name.clone(), data_type: None });
            }
        }
        Ok(())
    }

    fn expr(&mut self, expr: &mut Expr) -> Result<()> {
        rows::spell_out(expr)?;
        let negated = matches!(expr, Expr::AllOp { .. });
        match expr {
            // The sign belongs to the number, whose type it may decide.
            Expr::UnaryOp { .. } => {
                if let Some(digits) = signed(expr) {
                    *expr = Expr::value(ast::Value::Number(digits, false));
                }
            }
            Expr::AnyOp { left, compare_op: BinaryOperator::Eq, right, .. }
            | Expr::AllOp { left, compare_op: BinaryOperator::NotEq, right } => {
                *expr = match (elements(right)?, take(right)) {
                    (Some(list), _) if list.is_empty() => Expr::value(ast::Value::Boolean(negated)),
                    (Some(list), _) => Expr::InList { expr: take(left).into(), list, negated },
                    (None, Expr::Subquery(subquery)) => Expr::InSubquery { expr: take(left).into(), subquery, negated },
                    _ => return Err(unsupported("ANY or ALL of a computed array")),
                };
            }
            Expr::BinaryOp { left, op: op @ (BinaryOperator::HashArrow | BinaryOperator::HashLongArrow), right } => {
                let function =
                    if *op == BinaryOperator::HashArrow { "jsonb_extract_path" } else { "jsonb_extract_path_text" };
                let path = elements(right)?.ok_or_else(|| unsupported("a computed path into JSONB"))?;
                *expr = call(function, [take(left)].into_iter().chain(path).collect());
            }
            Expr::AnyOp { right, .. } | Expr::AllOp { right, .. } if !matches!(**right, Expr::Subquery(_)) => {
                return Err(unsupported("an array after any operator but = ANY or <> ALL"));
            }
            Expr::Array(_) | Expr::SimilarTo { .. } | Expr::Tuple(_) | Expr::Overlay { .. } => {
                return Err(unsupported(format_args!(
                    "the expression {}",
                    windrow_codec::text::quoted(&expr.to_string())
                )));
            }
            _ => {}
        }
        Ok(())
    }

    fn after_expr(&mut self, expr: &mut Expr) -> Result<()> {
        let replacement = match expr {
            Expr::Cast { expr, data_type: DataType::Time(..), .. } => {
                **expr = wrapped(call(super::calls::LOCAL, vec![take(expr)]));
                None
            }
            Expr::Cast { kind: CastKind::Cast | CastKind::DoubleColon, expr, data_type, .. } => {
                cast(|| take(expr), data_type)?
            }
            Expr::TypedString(typed) => cast(|| Expr::Value(typed.value.clone()), &typed.data_type)?,
            // DataFusion would make some unsigned, and BIGINT's arithmetic with them inexact.
            Expr::Value(value) => match literal(&value.value) {
                Some(exact @ Value::Numeric(..)) => Some(cast_call(text(exact), "numeric")),
                Some(Value::Int(v)) if value.value != ast::Value::Number(v.to_string(), false) => {
                    Some(Expr::value(ast::Value::Number(v.to_string(), false)))
                }
                Some(double @ Value::Double(_)) => Some(cast_call(text(double), Type::Double)),
                _ => None,
            },
            Expr::Function(function) => self.function(function)?,
            Expr::Extract { field, expr, .. } => {
                Some(call("extract", vec![text(field.to_string().trim_matches('\'')), take(expr)]))
            }
            Expr::AtTimeZone { timestamp, time_zone } => Some(call("timezone", vec![take(time_zone), take(timestamp)])),
            Expr::Ceil { expr, .. } => Some(call("ceil", vec![take(expr)])),
            Expr::Floor { expr, .. } => Some(call("floor", vec![take(expr)])),
            Expr::BinaryOp { left, op: BinaryOperator::PGExp, right } => {
                Some(call("power", vec![take(left), take(right)]))
            }
            Expr::Collate { expr, collation }
                if ["C", "POSIX", "default"].contains(&name_parts(collation).pop().unwrap_or_default().as_str()) =>
            {
                Some(take(expr))
            }
            Expr::AnyOp { right, .. } | Expr::AllOp { right, .. } => {
                bare(right);
                None
            }
            Expr::Interval(interval) => {
                bare(&mut interval.value);
                None
            }
            _ => None,
        };
        if let Some(replacement) = replacement {
            *expr = replacement;
        }
        use Expr::{
            Between, Case, Function, ILike, InList, InSubquery, IsDistinctFrom, IsNotDistinctFrom, Like, Substring,
            Trim, UnaryOp,
        };
        if matches!(
            expr,
            Between { .. } | Case { .. } | Function(_) | InList { .. } | InSubquery { .. } | IsDistinctFrom(..)
        ) || matches!(
            expr,
            IsNotDistinctFrom(..) | Like { .. } | ILike { .. } | Substring { .. } | Trim { .. } | UnaryOp { .. }
        ) || matches!(
            expr,
            Expr::AnyOp { .. }
                | Expr::AllOp { .. }
                | Expr::Subquery(_)
                | Expr::Value(ast::ValueWithSpan { value: ast::Value::Number(..), .. })
        ) {
            wrap(expr, None);
        }
        Ok(())
    }
}
