//! CREATE VIEW. A view keeps its query's text, and what each name in that meant.

use std::collections::HashSet;

use sqlparser::ast::{self, Expr, SelectItem};
use windrow_catalog::{Column, Definition, Object, View};
use windrow_cluster::Named;
use windrow_codec::Result;

use super::Editor;
use super::table::invalid;
use crate::Description;
use crate::depth::check_relations;
use crate::parse::{listed, name, name_parts, printed, require_only};
use crate::walk::{Visitor, walk};

/// The names of columns in a query, and whether it may use others.
#[derive(Default)]
struct Used(HashSet<String>, bool);

impl Visitor for Used {
    fn select(&mut self, select: &mut ast::Select) -> Result<()> {
        self.1 |= select
            .projection
            .iter()
            .any(|item| matches!(item, SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..)));
        self.1 |=
            select.from.iter().map(ToString::to_string).any(|from| from.contains("NATURAL") || from.contains("USING"));
        Ok(())
    }

    fn table(&mut self, factor: &mut ast::TableFactor) -> Result<()> {
        self.1 |= matches!(factor, ast::TableFactor::Table { alias: Some(alias), .. } if !alias.columns.is_empty());
        Ok(())
    }

    fn expr(&mut self, expr: &mut Expr) -> Result<()> {
        match expr {
            Expr::Identifier(column) => _ = self.0.insert(name(column)),
            Expr::CompoundIdentifier(parts) => self.0.extend(parts.last().map(name)),
            _ => {}
        }
        Ok(())
    }
}

impl Editor {
    pub(super) fn create_view(&mut self, create: &ast::CreateView, query: Description) -> Result<()> {
        let (replace, excuse) = (
            if create.or_replace { "OR REPLACE " } else { "" },
            if create.if_not_exists { "IF NOT EXISTS " } else { "" },
        );
        let given = if create.columns.is_empty() {
            String::new()
        } else {
            format!(" ({})", listed(create.columns.iter().map(|it| &it.name)))
        };
        require_only(
            create,
            &format!("CREATE {replace}VIEW {excuse}{}{given} AS {}", create.name, create.query),
            "CREATE VIEW",
        )?;
        let mut columns: Vec<_> = query.columns?.iter().map(|it| Column::new(it.name.clone(), it.ty)).collect();
        if create.columns.len() > columns.len() {
            return Err(crate::parse::syntax("the view names more columns than its query has"));
        }
        columns.iter_mut().zip(&create.columns).for_each(|(column, given)| column.name = name(&given.name));
        let (schema, name) = self.names.place(&name_parts(&create.name))?;
        // Its names follow a table's rules.
        Definition::new(name.clone(), columns.clone(), &[])?;

        let (mut statement, mut used, mut reads) =
            (ast::Statement::Query(create.query.clone()), Used::default(), query.reads);
        walk(&mut statement, &mut used)?;
        reads.sort_by(|a, b| a.written.cmp(&b.written));
        reads.dedup();
        reads.iter_mut().for_each(|read| read.columns.retain(|(_, name)| used.1 || used.0.contains(name)));
        let id = match self.names.find(&[schema.clone(), name.clone()]) {
            Ok(Named::View(_, old)) if create.or_replace && !columns.starts_with(&old.columns) => {
                return Err(invalid("a view that is replaced must keep its columns' names and types"));
            }
            Ok(Named::View(id, _)) if create.or_replace => id,
            _ if self.is_free(&schema, &name, create.if_not_exists)? => self.schema.new_id(),
            _ => return Ok(()),
        };
        let (sql, size) = (printed(&statement), check_relations(&mut statement)?);
        self.schema.objects.insert(id, Object::View(View { schema, name, sql, columns, reads, size }));
        Ok(())
    }
}
