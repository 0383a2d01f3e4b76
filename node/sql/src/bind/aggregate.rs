//! Calls of aggregates. Each becomes a column that its query's grouping operator makes.

use windrow_codec::{Result, SqlState};
use windrow_functions::{self as functions, Code};
use windrow_syntax::ast;
use windrow_values::{Type, unsupported};

use super::Binder;
use super::compare::require_comparable;
use super::scope::Clause;
use crate::expr::{Expr, Ids, Op};
use crate::plan::{AggregateCall, SortKey};

/// Arguments of GROUPING, whose result has a bit for each.
const GROUPING_ARGUMENTS_MAX: usize = 31;

impl Binder<'_> {
    pub(super) fn sort_key(&mut self, key: &ast::SortKey) -> Result<SortKey> {
        let expr = self.value(&key.expr)?;
        require_comparable(&expr.ty).map(|()| SortKey {
            expr,
            is_descending: key.is_descending,
            nulls_first: key.nulls_first,
        })
    }

    /// An aggregate's or a window function's arguments and clauses.
    pub(super) fn aggregate_call(&mut self, name: &str, call: &ast::Call) -> Result<AggregateCall> {
        let arguments = self.exprs(&call.arguments)?;
        let mut order = call.order.iter().map(|key| self.sort_key(key)).collect::<Result<Vec<_>>>()?;
        let mut filter = self.within(Clause::Aggregate, |binder| {
            call.filter.as_ref().map(|it| binder.boolean(it, "FILTER")).transpose()
        })?;
        let (name, arguments) = match call.is_within_group {
            true => self.within_group(name, arguments, &mut order)?,
            false if functions::named(name).is_empty() || name == "percentile_cont" && arguments.len() == 1 => {
                return Err(SqlState::WRONG_OBJECT_TYPE
                    .error(format_args!("WITHIN GROUP is required for ordered-set aggregate {name}")));
            }
            false => (name.into(), arguments),
        };
        let (function, mut args, mut ty) = self.resolve(&name, arguments, &call.argument_names)?;
        if ["min", "max"].contains(&function.name) {
            require_comparable(&ty)?;
            if matches!(ty, Type::Varchar(_) | Type::Name | Type::Cidr) {
                ty = if ty == Type::Cidr { Type::Inet } else { Type::Text };
                args[0] = self.convert(args[0].take(), &ty, crate::expr::CastMode::Implicit)?;
            }
        }
        if call.ignores_nulls && function.name == "array_agg" {
            filter =
                Some(Expr::all(filter.into_iter().chain([self.repeat(&args[0])?.null_test().negated()]).collect()));
        }
        if call.is_distinct {
            args.iter().try_for_each(|argument| require_comparable(&argument.ty))?;
            let is_argument = |key: &SortKey| {
                args.iter().any(|it| *it == key.expr || matches!(it.op, Op::Cast(_)) && it.args[0] == key.expr)
            };
            if !order.iter().all(is_argument) {
                return Err(SqlState::INVALID_REFERENCE
                    .error("in an aggregate with DISTINCT, ORDER BY expressions must appear in argument list"));
            }
            order.extend(args.iter().cloned().map(SortKey::ascending));
        }
        if !matches!(function.code, Code::Aggregate(it) if it.is_ordered) {
            order.clear();
        }
        Ok(AggregateCall { function, args, is_distinct: call.is_distinct, order, filter, ty })
    }

    /// The function and the arguments that stand for `name(direct) WITHIN GROUP (ORDER BY order)`.
    fn within_group(&mut self, name: &str, direct: Vec<Expr>, order: &mut Vec<SortKey>) -> Result<(String, Vec<Expr>)> {
        let level = self.levels.len() - 1;
        if direct.iter().flat_map(Expr::columns).any(|id| self.level_of.get(&id) == Some(&level)) {
            self.level().must_be_grouped.extend(direct.iter().cloned());
        }
        let hypothetical = format!("_hypothetical_{name}");
        if functions::named(&hypothetical).is_empty() {
            let within = format!("_within_{name}");
            if functions::named(&within).is_empty() && !functions::named(name).is_empty() {
                return Err(SqlState::WRONG_OBJECT_TYPE
                    .error(format_args!("{name} is not an ordered-set aggregate, so it cannot have WITHIN GROUP")));
            }
            return Ok((within, order.iter().map(|key| key.expr.clone()).chain(direct).collect()));
        } else if direct.len() != order.len() {
            return Err(SqlState::UNDEFINED_FUNCTION
                .error(format_args!("{name} needs as many arguments as its ORDER BY has keys")));
        }
        let mut sides = [(); 2].map(|()| Expr::constant(Vec::new(), Type::Bytea));
        for (mut key, mut value) in std::mem::take(order).into_iter().zip(direct) {
            self.unify(vec![&mut key.expr, &mut value], "WITHIN GROUP")?;
            for (side, value) in sides.iter_mut().zip([key.expr, value]) {
                let flags = [key.is_descending, key.nulls_first].map(|flag| Expr::constant(flag, Type::Bool));
                let part = self.function("_sort_key", std::iter::once(value).chain(flags).collect())?;
                *side = self.function("||", vec![side.take(), part])?;
            }
        }
        Ok((hypothetical, sides.into()))
    }

    /// The query that an aggregate of these columns belongs to: the innermost that has one of them.
    fn owner(&mut self, columns: &Ids, what: &str) -> Result<usize> {
        let owner =
            columns.iter().filter_map(|id| self.level_of.get(id)).max().copied().unwrap_or(self.levels.len() - 1);
        let level = &self.levels[owner];
        if level.aggregates.iter().any(|(id, _)| columns.contains(id)) || level.clause == Clause::Aggregate {
            return Err(SqlState::GROUPING_ERROR.error("aggregate function calls cannot be nested"));
        } else if !matches!(level.clause, Clause::Items | Clause::Having | Clause::Qualify | Clause::Window) {
            return Err(
                SqlState::GROUPING_ERROR.error(format_args!("{what} are not allowed in {}", level.clause.name()))
            );
        }
        Ok(owner)
    }

    pub(super) fn aggregate(&mut self, name: &str, call: &ast::Call) -> Result<Expr> {
        // An aggregate among the arguments may be an outer query's, so it is checked once its columns are known.
        let clause = if self.level().clause == Clause::Stored { Clause::Stored } else { Clause::Aggregate };
        let bound = self.within(clause, |binder| binder.aggregate_call(name, call))?;
        if !matches!(bound.function.code, Code::Aggregate(_)) {
            return Err(unsupported(format_args!("{name} in this form")));
        }
        let mut columns = Ids::new();
        bound.exprs().for_each(|expr| expr.add_columns(&mut columns));
        let owner = self.owner(&columns, "aggregate functions")?;
        // Each volatile call of the select list runs for itself. One in a later clause means its like there.
        let is_shared = self.levels[owner].is_past_items || !bound.exprs().any(Expr::is_volatile);
        let aggregates = &mut self.levels[owner].aggregates;
        let id = match aggregates.iter().find(|(_, earlier)| is_shared && *earlier == bound) {
            Some((id, _)) => *id,
            None => aggregates.push_mut((self.types.add(bound.ty.clone()), bound)).0,
        };
        self.level_of.insert(id, owner);
        Ok(self.types.column(id))
    }

    pub(super) fn grouping_call(&mut self, call: &ast::Call) -> Result<Expr> {
        if call.arguments.len() > GROUPING_ARGUMENTS_MAX {
            return Err(
                SqlState("54023").error(format_args!("GROUPING has at most {GROUPING_ARGUMENTS_MAX} arguments"))
            );
        }
        let keys = call.arguments.iter().map(|key| self.value(key)).collect::<Result<Vec<_>>>()?;
        let owner = self.owner(&keys.iter().flat_map(Expr::columns).collect(), "grouping operations")?;
        let groupings = &mut self.levels[owner].groupings;
        let id = match groupings.iter().find(|(_, earlier)| *earlier == keys) {
            Some((id, _)) => *id,
            None => groupings.push_mut((self.types.add(Type::Int4), keys)).0,
        };
        Ok(self.types.column(id))
    }
}
