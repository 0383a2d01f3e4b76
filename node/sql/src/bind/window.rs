//! Calls with OVER. Each becomes a column that a window operator makes.

use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_functions::Code;
use windrow_functions::cast::Coercion;
use windrow_syntax::ast::{self, Exclusion, Frame, FrameBound, FrameUnit};
use windrow_values::{Category, Type, state, unsupported};

use super::Binder;
use super::compare::require_comparable;
use super::scope::{Clause, Level, Windowed};
use crate::expr::{CastMode, Expr};
use crate::plan::{Node, Plan, SortKey, WindowCall};

/// `window` with all that it takes from the named one that it adds to.
fn complete(window: &ast::Window, named: &[(String, ast::Window)]) -> Result<ast::Window> {
    let Some(name) = &window.base else { return Ok(window.clone()) };
    let found = named.iter().find(|(own, _)| own == name);
    let (_, base) = found
        .ok_or_else(|| SqlState::UNDEFINED_OBJECT.error(format_args!("window {} does not exist", quoted(name))))?;
    let refusal = match () {
        () if window.is_reference => return Ok(base.clone()),
        () if !window.partition.is_empty() => "override PARTITION BY of",
        () if !window.order.is_empty() && !base.order.is_empty() => "override ORDER BY of",
        () if base.frame.is_some() => "copy the frame of",
        () => {
            return Ok(ast::Window {
                order: [&base.order[..], &window.order].concat(),
                frame: window.frame.clone(),
                ..base.clone()
            });
        }
    };
    Err(state::WINDOWING_ERROR.error(format_args!("cannot {refusal} window {}", quoted(name))))
}

impl Binder<'_> {
    pub(super) fn name_windows(&mut self, windows: &[(String, ast::Window)]) -> Result<()> {
        for (name, window) in windows {
            let named = &mut self.level().named_windows;
            if named.iter().any(|(earlier, _)| earlier == name) {
                return Err(state::WINDOWING_ERROR.error(format_args!("window {} is already defined", quoted(name))));
            }
            let window = complete(window, named)?;
            named.push((name.clone(), window));
        }
        Ok(())
    }

    /// Binds the keys of the named windows that no call has used. Their names and aggregates count all the same.
    pub(super) fn bind_unused_windows(&mut self) -> Result<()> {
        let Level { named_windows, used_windows, .. } = self.level();
        let unused = Vec::from_iter(named_windows.iter().filter(|(name, _)| !used_windows.contains(name)).cloned());
        for (_, window) in &unused {
            for key in window.partition.iter().chain(window.order.iter().map(|key| &key.expr)) {
                let key = self.within(Clause::Window, |binder| binder.value(key))?;
                self.level().must_be_grouped.push(key);
            }
        }
        Ok(())
    }

    pub(super) fn window_call(&mut self, name: &str, call: &ast::Call, window: &ast::Window) -> Result<Expr> {
        let level = self.level();
        match level.clause {
            Clause::Items | Clause::Qualify => {}
            Clause::Set if level.takes_windows => {}
            Clause::Aggregate => {
                return Err(
                    SqlState::GROUPING_ERROR.error("aggregate function calls cannot contain window function calls")
                );
            }
            other => {
                return Err(
                    state::WINDOWING_ERROR.error(format_args!("window functions are not allowed in {}", other.name()))
                );
            }
        }
        if call.is_within_group || !call.order.is_empty() {
            return Err(unsupported("ORDER BY or WITHIN GROUP in a window function's call"));
        }
        self.level().used_windows.extend(window.base.clone());
        let window = complete(window, &self.level().named_windows)?;
        let (partition, order, call) = self.within(Clause::Window, |binder| {
            let partition = window.partition.iter().map(|key| binder.value(key)).collect::<Result<Vec<_>>>()?;
            partition.iter().try_for_each(|key| require_comparable(&key.ty))?;
            let order = window.order.iter().map(|key| binder.sort_key(key)).collect::<Result<Vec<_>>>()?;
            let frame = binder.frame(window.frame.as_ref(), &order)?;
            Ok((
                partition,
                order,
                WindowCall { call: binder.aggregate_call(name, call)?, frame, ignores_nulls: call.ignores_nulls },
            ))
        })?;
        if matches!(call.call.function.code, Code::Window(_)) && (call.call.filter.is_some() || call.call.is_distinct) {
            return Err(unsupported("FILTER or DISTINCT for a window function that is no aggregate"));
        }
        let is_shared = self.level().is_past_items || !call.exprs().any(Expr::is_volatile);
        let windows = &mut self.levels.last_mut().expect("there is always a level").windows;
        let place = windows.iter().position(|it| it.partition == partition && it.order == order);
        let calls = match place {
            Some(place) => &mut windows[place].calls,
            None => &mut windows.push_mut(Windowed { partition, order, calls: Vec::new() }).calls,
        };
        let id = match calls.iter().find(|(_, earlier)| is_shared && *earlier == call) {
            Some((id, _)) => *id,
            None => calls.push_mut((self.types.add(call.call.ty.clone()), call)).0,
        };
        Ok(self.types.column(id))
    }

    fn frame(&mut self, frame: Option<&Frame<ast::Expr>>, order: &[SortKey]) -> Result<Frame<Vec<Expr>>> {
        let Some(Frame { unit, start, end, exclusion }) = frame else {
            return Ok(Frame {
                unit: FrameUnit::Range,
                start: FrameBound::Unbounded,
                end: FrameBound::Current,
                exclusion: Exclusion::Nothing,
            });
        };
        if *unit == FrameUnit::Groups && order.is_empty() {
            return Err(state::WINDOWING_ERROR.error("GROUPS mode requires an ORDER BY clause"));
        }
        let mut bind = |bound: &FrameBound<ast::Expr>| {
            Ok::<_, windrow_codec::Error>(match bound {
                FrameBound::Unbounded => FrameBound::Unbounded,
                FrameBound::Current => FrameBound::Current,
                FrameBound::Preceding(offset) => FrameBound::Preceding(self.frame_offset(offset, *unit, order, true)?),
                FrameBound::Following(offset) => FrameBound::Following(self.frame_offset(offset, *unit, order, false)?),
            })
        };
        Ok(Frame { unit: *unit, start: bind(start)?, end: bind(end)?, exclusion: *exclusion })
    }

    /// The offset and, for a RANGE, the key's value at that end of the frame and the key in the same type.
    fn frame_offset(
        &mut self,
        offset: &ast::Expr,
        unit: FrameUnit,
        order: &[SortKey],
        is_preceding: bool,
    ) -> Result<Vec<Expr>> {
        let offset = self.within(Clause::Values, |binder| match unit {
            FrameUnit::Range => binder.expr(offset),
            _ => binder.integer(offset, &Type::Int8, "a frame's offset"),
        })?;
        let level = self.levels.len() - 1;
        if offset.columns().iter().any(|id| self.level_of.get(id) == Some(&level)) {
            return Err(SqlState::INVALID_REFERENCE.error("a frame's offset must not contain variables"));
        }
        let key = match order {
            _ if unit != FrameUnit::Range => return Ok(vec![offset]),
            [key] => key,
            _ => {
                return Err(state::WINDOWING_ERROR
                    .error("RANGE with offset PRECEDING/FOLLOWING requires exactly one ORDER BY column"));
            }
        };
        // The sum is made in a type in which it can neither overflow nor wrap round.
        let (wide, offset_type) = match &key.expr.ty {
            Type::Int2 | Type::Int4 | Type::Int8 => (Type::NUMERIC, Type::Int8),
            Type::Numeric(_) => (Type::NUMERIC, Type::NUMERIC),
            Type::Float4 | Type::Float8 => (Type::Float8, Type::Float8),
            Type::Date => (Type::TIMESTAMP, Type::INTERVAL),
            Type::Time(_) | Type::Interval(_) => (Type::INTERVAL, Type::INTERVAL),
            other if other.category() == Category::DateTime => (other.bare(), Type::INTERVAL),
            other => return Err(unsupported(format_args!("RANGE with an offset for a column of type {other}"))),
        };
        let mismatch =
            format!("RANGE with an offset of type {} for a column of type {}", offset.ty.bare(), key.expr.ty.bare());
        let offset = self.coerce(offset, &offset_type, Coercion::Implicit, CastMode::Implicit, "");
        let offset = offset
            .map_err(|error| if error.state() == SqlState::TYPE_MISMATCH { unsupported(mismatch) } else { error })?;
        let value = self.repeat(&key.expr).and_then(|key| self.convert(key, &wide, CastMode::Implicit))?;
        let end = self
            .operator(if is_preceding == key.is_descending { "+" } else { "-" }, vec![value.clone(), offset.clone()])?;
        Ok(vec![offset, end, value])
    }

    /// Puts this level's window operators on top of `plan`.
    pub(super) fn plan_windows(&mut self, mut plan: Plan) -> Plan {
        for Windowed { partition, mut order, calls } in std::mem::take(&mut self.level().windows) {
            // The keys are computed once, for the sort and the window both.
            let count = partition.len();
            let ids;
            (plan, ids) = self.project(
                plan,
                partition.into_iter().chain(order.iter_mut().map(|key| key.expr.take())).collect::<Vec<_>>(),
            );
            let partition: Vec<_> = ids[..count].iter().map(|id| self.types.column(*id)).collect();
            order.iter_mut().zip(&ids[count..]).for_each(|(key, id)| key.expr = self.types.column(*id));
            let keys: Vec<_> = partition.iter().cloned().map(SortKey::ascending).chain(order.iter().cloned()).collect();
            if !keys.is_empty() {
                plan = plan.then(Node::Sort { keys, top: Vec::new() });
            }
            plan = plan.then(Node::Window { partition, order, calls });
        }
        plan
    }
}
