//! Finding the unique indexes that an ON CONFLICT is about.

use windrow_catalog::{Definition, Index, IndexKind};
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_syntax::ast::{self, ExprKind};
use windrow_values::{Clock, Zone};

use super::{Binder, stored};
use crate::checks::all_types;
use crate::expr::{Expr, Id};
use crate::rewrite::simplified;
use crate::unique::UniqueKey;

impl Binder<'_> {
    /// An expression about `table` in the form that an index's has, with its slots for ids.
    fn as_stored(&self, expr: &ast::Expr, table: &Definition) -> Result<Expr> {
        let (sql, _) = stored::text(expr, &self.sql, |name| table.slot(name.last().map_or("", String::as_str)))?;
        stored::value(&sql, table, self.request.names)
    }

    /// Whether every row that passes the `given` conditions is in the index, as far as their form shows.
    fn covers(&self, index: &Index, table: &Definition, given: &[Expr]) -> Result<bool> {
        let Some(sql) = &index.predicate else { return Ok(true) };
        let needed = stored::condition(sql, table, &all_types(self.request.names), Zone::Utc)?;
        Ok(simplified(needed, Clock::default()).conjuncts().iter().all(|condition| given.contains(condition)))
    }

    pub(super) fn arbiters(&self, table: &Definition, conflict: &ast::Conflict) -> Result<Vec<UniqueKey>> {
        let names = self.request.names;
        let column = |slot: usize| Expr::column(Id(slot), table.columns[slot].sql_type());
        let bound = |key: &ast::Expr| match &key.kind {
            ExprKind::Name(name) => table.slot(name.last().map_or("", String::as_str)).map(column),
            _ => self.as_stored(key, table),
        };
        let named = conflict.keys.iter().map(bound).collect::<Result<Vec<_>>>()?;
        let is_named = |keys: &[Expr]| {
            named.is_empty() || keys.iter().all(|it| named.contains(it)) && named.iter().all(|it| keys.contains(it))
        };
        let mut arbiters = Vec::new();
        for index in table.indexes.iter().filter(|index| index.kind != IndexKind::Plain) {
            let is_meant = match &conflict.constraint {
                Some(name) => index.name == *name && index.kind.is_constraint(),
                None if index.key_columns.is_empty() => {
                    is_named(&Vec::from_iter(index.slots.iter().copied().map(column)))
                }
                None => {
                    let keys = index.keys.iter().map(|(sql, _)| stored::value(sql, table, names));
                    let given = conflict.predicate.as_ref().map(|it| self.as_stored(it, table)).transpose()?;
                    let given = given.map(Expr::conjuncts).unwrap_or_default();
                    is_named(&keys.collect::<Result<Vec<_>>>()?)
                        && (named.is_empty() || self.covers(index, table, &given)?)
                }
            };
            if is_meant && !index.deferral.is_never() {
                return Err(SqlState::NOT_NOW.error("ON CONFLICT cannot go by a constraint that is deferrable"));
            } else if is_meant {
                arbiters.push(UniqueKey::of(table, index, names)?);
            }
        }
        // A table that a load has made has a key and no index for it.
        if conflict.constraint.is_none()
            && is_named(&Vec::from_iter(table.key.iter().copied().map(column)))
            && !table.has_hidden_key()
            && table.indexes.iter().all(|it| it.kind != IndexKind::PrimaryKey)
        {
            arbiters.push(UniqueKey::primary(table));
        }
        match &conflict.constraint {
            Some(name) if arbiters.is_empty() => {
                Err(SqlState::UNDEFINED_OBJECT.error(format_args!("constraint {} does not exist", quoted(name))))
            }
            None if arbiters.is_empty() && !named.is_empty() => Err(SqlState::INVALID_REFERENCE
                .error("there is no unique constraint matching the ON CONFLICT specification")),
            _ => Ok(arbiters),
        }
    }
}
