//! JOIN, with the columns that USING and NATURAL merge.

use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_syntax::ast::{self, JoinCondition};

use super::Binder;
use super::scope::{Clause, Column, Relation};
use crate::expr::{CastMode, Comparison, Expr, Op};
use crate::plan::{JoinKind, Plan};

/// Takes the column called `name` out of one side's.
fn take_column(columns: &mut Vec<Column>, name: &str, side: &str) -> Result<Column> {
    let mut found = columns.extract_if(.., |column| column.name == name);
    match (found.next(), found.next()) {
        (Some(only), None) => Ok(only),
        (None, _) => Err(SqlState::UNDEFINED_COLUMN
            .error(format_args!("column {} specified in USING clause does not exist in {side} table", quoted(name)))),
        _ => Err(SqlState::AMBIGUOUS_COLUMN
            .error(format_args!("common column name {} appears more than once in {side} table", quoted(name)))),
    }
}

impl Binder<'_> {
    /// The columns that the relations from number `first` on show without a table's name.
    fn shown_since(&mut self, first: usize) -> Vec<Column> {
        self.level().relations[first..].iter().filter(|it| !it.is_joined).flat_map(|it| it.columns.clone()).collect()
    }

    pub(super) fn join(&mut self, join: &ast::Join, source: &ast::Source) -> Result<Plan> {
        use ast::JoinKind as Written;
        let first = self.level().relations.len();
        let left = self.source(&join.left)?;
        let mut left_columns = self.shown_since(first);
        let middle = self.level().relations.len();
        let right = self.source(&join.right)?;
        let mut right_columns = self.shown_since(middle);
        let (kind, is_swapped) = match join.kind {
            Written::Inner => (JoinKind::Inner, false),
            Written::Full => (JoinKind::Full, false),
            Written::Left | Written::Right => (JoinKind::Left, join.kind == Written::Right),
            Written::LeftSemi | Written::RightSemi => (JoinKind::Semi, join.kind == Written::RightSemi),
            Written::LeftAnti | Written::RightAnti => (JoinKind::Anti, join.kind == Written::RightAnti),
        };
        if (is_swapped || kind == JoinKind::Full) && !right.outer_columns().is_disjoint(&left.outputs()) {
            return Err(SqlState::INVALID_REFERENCE
                .error("the combining JOIN type must be INNER or LEFT for a LATERAL reference"));
        }
        let (names, mut on) = match &join.condition {
            JoinCondition::None => (Vec::new(), Vec::new()),
            JoinCondition::On(on) => (Vec::new(), self.hiding(first, |binder| binder.condition(Some(on), Clause::On))?),
            JoinCondition::Using { columns, .. } => (columns.clone(), Vec::new()),
            JoinCondition::Natural => {
                let shared =
                    left_columns.iter().filter(|column| right_columns.iter().any(|other| other.name == column.name));
                (shared.map(|column| column.name.clone()).collect(), Vec::new())
            }
        };
        let kept = if is_swapped { right_columns.clone() } else { left_columns.clone() };
        let mut merged = Vec::new();
        for (place, name) in names.iter().enumerate() {
            if names[..place].contains(name) {
                return Err(SqlState::DUPLICATE_COLUMN
                    .error(format_args!("column name {} appears more than once in USING clause", quoted(name))));
            }
            let a = self.reference(take_column(&mut left_columns, name, "left")?.id);
            let b = self.reference(take_column(&mut right_columns, name, "right")?.id);
            let ty = self.common_type(&[&a, &b], "JOIN/USING")?;
            on.push(self.compare(Comparison::Equal, a.clone(), b.clone())?);
            let prefers_right = is_swapped || kind == JoinKind::Inner && a.ty != ty && b.ty == ty;
            let mut sides = vec![
                self.convert_exactly(a, &ty, CastMode::Implicit)?,
                self.convert_exactly(b, &ty, CastMode::Implicit)?,
            ];
            merged.push(if kind == JoinKind::Full {
                Expr::new(Op::Coalesce, sides, ty)
            } else {
                sides.remove(prefers_right.into())
            });
        }
        let plan = if is_swapped { right.join(kind, left, on) } else { left.join(kind, right, on) };
        if let JoinKind::Semi | JoinKind::Anti = kind {
            let relations = &mut self.level().relations;
            relations.drain(if is_swapped { first..middle } else { middle..relations.len() });
            return self.show_join(first, kept, source).map(|()| plan);
        }
        let (plan, ids) = if merged.is_empty() { (plan, Vec::new()) } else { self.project(plan, merged) };
        let merged: Vec<_> = names.into_iter().zip(ids).map(|(name, id)| Column { name, id, domain: None }).collect();
        if let JoinCondition::Using { alias: Some(alias), .. } = &join.condition {
            self.add_relation(Relation { name: Some(alias.clone()), columns: merged.clone(), ..Relation::default() })?;
        }
        self.show_join(first, [merged, left_columns, right_columns].concat(), source).map(|()| plan)
    }

    /// Has a join's `columns` stand for those of the relations from number `first` on. An alias hides those wholly.
    fn show_join(&mut self, first: usize, columns: Vec<Column>, source: &ast::Source) -> Result<()> {
        let mut relation = Relation { columns, ..Relation::default() };
        self.alias(&mut relation, source)?;
        let relations = &mut self.level().relations;
        let mut parts = relations.split_off(first);
        parts.retain(|part| source.alias.is_none() && (part.name.is_some() || part.is_anonymous));
        relations.extend(parts.into_iter().map(|part| Relation { is_joined: true, ..part }));
        self.add_relation(relation)
    }
}
