//! CREATE VIEW. A view keeps its query's text, and what each name in that meant.

use windrow_catalog::{Column, Definition, Object, View};
use windrow_cluster::Named;
use windrow_codec::Result;
use windrow_syntax::{ast, syntax_error};
use windrow_values::{Type, unsupported};

use super::Editor;
use super::table::invalid;
use crate::bind::Binder;
use crate::prepared::Prepared;

impl Editor<'_> {
    pub(super) fn binder(&self) -> Binder<'_> {
        Binder::plain(&self.names, self.clock, self.sql)
    }

    /// A query's columns as a table would have them, with `given` names for the first ones.
    pub(super) fn columns_of(query: &Prepared, given: &[String]) -> Result<Vec<Column>> {
        let own = query.columns.as_deref().unwrap_or_default();
        if given.len() > own.len() {
            return Err(syntax_error("more columns are named than the query has"));
        }
        let column = |(place, it): (usize, &crate::ResultColumn)| {
            let ty = if it.logical.modifier() < 0 { it.logical.bare() } else { it.logical.clone() };
            Column::of_type(
                given.get(place).unwrap_or(&it.name).clone(),
                if matches!(ty, Type::Record(_)) { &it.logical } else { &ty },
            )
        };
        Ok(own.iter().enumerate().map(column).collect())
    }

    pub(super) fn create_view(&mut self, create: &ast::CreateView) -> Result<()> {
        if create.query.writes() {
            return Err(unsupported("a write in a view"));
        }
        let mut binder = self.binder();
        binder.start_pinning();
        let columns = Self::columns_of(&binder.statement(&create.query)?, &create.columns)?;
        columns.iter().for_each(|column| binder.depend_on_fields(&column.sql_type()));
        let reads = binder.pinned_reads();
        let sql = binder.pinned_text(create.span.clone());
        let (schema, name) = self.names.place(&create.name)?;
        // Its names follow a table's rules.
        Definition::new(name.clone(), columns.clone(), &[])?;
        let keeps_columns = |view: &View| {
            // Release 0.1.0, whose views have no zone, knew only the types that storage has.
            let keeps_type = |old: &Column, new: &Column| match view.zone {
                Some(_) => {
                    let [old, new] = [old, new].map(|column| column.sql_type());
                    old.oid() == new.oid() && old.modifier() == new.modifier()
                }
                None => old.ty == new.ty || old.sql_type().category() == new.sql_type().category(),
            };
            columns.len() >= view.columns.len()
                && view.columns.iter().zip(&columns).all(|(old, new)| old.name == new.name && keeps_type(old, new))
        };
        let id = match self.names.find(&[schema.clone(), name.clone()]) {
            Ok(Named::View(_, old)) if create.or_replace && !keeps_columns(&old) => {
                return Err(invalid("a view that is replaced must keep its columns' names and types"));
            }
            Ok(Named::View(id, _)) if create.or_replace => id,
            _ if self.is_free(&schema, &name, create.if_not_exists)? => self.schema.new_id(),
            _ => return Ok(()),
        };
        let view =
            View { schema, name, sql, columns, size: reads.len(), reads, zone: Some(self.clock.zone.to_string()) };
        self.schema.objects.insert(id, Object::View(view));
        Ok(())
    }
}
