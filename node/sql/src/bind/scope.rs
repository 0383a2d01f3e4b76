//! What names mean at each level of a query.

use std::collections::BTreeSet;
use std::sync::Arc;

use windrow_cluster::Table;
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_syntax::ast;
use windrow_values::{Type, state};

use super::Binder;
use super::rows::RowField;
use crate::expr::{Expr, Id};
use crate::plan::{AggregateCall, SortKey, WindowCall};

#[derive(Clone)]
pub struct Column {
    pub name: String,
    pub id: Id,
    /// The OID of the domain that it is declared with.
    pub domain: Option<u32>,
}

/// An item of FROM.
#[derive(Clone, Default)]
pub struct Relation {
    pub name: Option<String>,
    /// That of a table without an alias.
    pub schema: Option<String>,
    pub columns: Vec<Column>,
    /// Its columns need its name before them, since a join shows them in its place.
    pub is_joined: bool,
    /// It is in FROM, but cannot be referred to from here.
    pub is_hidden: bool,
    /// It is a subquery without an alias, whose columns any table's name may qualify.
    pub is_anonymous: bool,
    /// It is a function that gives single values, so its name means that value and not a row.
    pub is_scalar: bool,
    /// It is a table or a view of the catalog.
    pub is_system: bool,
    /// A stored table, with the id of each slot.
    pub table: Option<(Arc<Table>, Vec<Id>)>,
    /// Under FOR UPDATE or the like, the stored rows that its own come from.
    pub lockable: Option<super::locks::Lockable>,
    /// The fields of a table's or a view's whole rows.
    pub row_fields: Option<Vec<RowField>>,
    /// A column that is NULL only where an outer join has found no row.
    pub witness: Option<Id>,
}

/// The part of a query that is being bound, which says what may stand there.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Clause {
    #[default]
    Stored,
    Items,
    From,
    On,
    Where,
    GroupBy,
    Having,
    Qualify,
    Limit,
    Values,
    Set,
    Aggregate,
    Window,
}

impl Clause {
    pub fn name(self) -> &'static str {
        [
            "a default, a constraint or an index",
            "the select list",
            "FROM",
            "JOIN conditions",
            "WHERE",
            "GROUP BY",
            "HAVING",
            "QUALIFY",
            "LIMIT",
            "VALUES",
            "the values of a write",
            "an aggregate's arguments",
            "a window",
        ][self as usize]
    }
}

/// A query of a WITH, as its readers see it.
#[derive(Clone)]
pub struct WithTable {
    pub name: String,
    pub store: Id,
    /// `None` for a write without RETURNING.
    pub columns: Option<Vec<(String, Type)>>,
}

pub struct Windowed {
    pub partition: Vec<Expr>,
    pub order: Vec<SortKey>,
    pub calls: Vec<(Id, WindowCall)>,
}

/// One query's names, and the calls in it that operators of their own will compute.
#[derive(Default)]
pub struct Level {
    pub relations: Vec<Relation>,
    pub with: Vec<WithTable>,
    pub clause: Clause,
    /// The select list, where HAVING and QUALIFY find a name that no table has.
    pub aliases: Vec<(String, Expr)>,
    /// It has GROUP BY or DISTINCT, whose expressions are matched with those of the select list.
    pub matches_items: bool,
    /// It has FOR UPDATE or the like.
    pub locks_rows: bool,
    /// Its select list has been bound.
    pub is_past_items: bool,
    pub named_windows: Vec<(String, ast::Window)>,
    /// The names of those that a call has used.
    pub used_windows: BTreeSet<String>,
    pub aggregates: Vec<(Id, AggregateCall)>,
    /// What is to be the same throughout a group: direct arguments of ordered-set aggregates, and unused windows' keys.
    pub must_be_grouped: Vec<Expr>,
    /// The calls of GROUPING.
    pub groupings: Vec<(Id, Vec<Expr>)>,
    pub windows: Vec<Windowed>,
    /// The level is that of an UPDATE, whose new values may come from windows.
    pub takes_windows: bool,
    /// Set-returning calls. Those of one depth run in step, after those in their arguments.
    pub sets: Vec<Vec<(Id, Expr)>>,
}

fn ambiguous(name: &str) -> windrow_codec::Error {
    SqlState::AMBIGUOUS_COLUMN.error(format_args!("column reference {} is ambiguous", quoted(name)))
}

impl Relation {
    /// Of a subquery's columns with one name, the first is meant.
    fn column(&self, name: &str) -> Result<Option<&Column>> {
        let mut found = self.columns.iter().filter(|column| column.name == name);
        let first = found.next();
        let is_join = self.witness.is_none();
        if is_join && found.next().is_some() { Err(ambiguous(name)) } else { Ok(first) }
    }
}

impl Binder<'_> {
    pub(super) fn add_relation(&mut self, relation: Relation) -> Result<()> {
        let clashes = |other: &Relation| {
            other.name == relation.name
                && (other.schema == relation.schema || other.schema.is_none() || relation.schema.is_none())
        };
        if let Some(name) = relation.name.as_ref().filter(|_| self.level().relations.iter().any(clashes)) {
            return Err(
                state::DUPLICATE_ALIAS.error(format_args!("table name {} specified more than once", quoted(name)))
            );
        }
        let level = self.levels.len() - 1;
        let slots = relation.table.iter().flat_map(|(_, ids)| ids.iter().copied());
        let unnamed = slots.chain(relation.row_fields.iter().flatten().map(|it| it.id)).chain(relation.witness);
        self.level_of.extend(relation.columns.iter().map(|column| column.id).chain(unnamed).map(|id| (id, level)));
        self.level().relations.push(relation);
        Ok(())
    }

    pub(super) fn reference(&mut self, id: Id) -> Expr {
        self.used.insert(id);
        self.types.column(id)
    }

    pub(super) fn visible_levels(&self) -> impl Iterator<Item = &Level> {
        self.levels[self.first_level..].iter().rev()
    }

    /// The column that a bare name means at one level.
    pub(super) fn column_at<'a>(level: &'a Level, name: &str) -> Result<Option<&'a Column>> {
        let mut found = None;
        for relation in level.relations.iter().filter(|relation| !relation.is_joined && !relation.is_hidden) {
            if let Some(column) = relation.column(name)?
                && found.replace(column).is_some()
            {
                return Err(ambiguous(name));
            }
        }
        Ok(found)
    }

    fn find_relation(&self, name: &[String]) -> Result<Option<&Relation>> {
        let (table, schema) = (name.last(), name.iter().rev().nth(1));
        let is_meant = |it: &&Relation| {
            !it.is_hidden && it.name.as_ref() == table && (schema.is_none() || it.schema.as_ref() == schema)
        };
        for level in self.visible_levels() {
            let mut found = level.relations.iter().filter(is_meant);
            match (found.next(), found.next()) {
                (None, _) => {}
                (only, None) => return Ok(only),
                _ => {
                    return Err(state::AMBIGUOUS_ALIAS
                        .error(format_args!("table reference {} is ambiguous", quoted(&name.join(".")))));
                }
            }
        }
        Ok(None)
    }

    pub(super) fn relation(&self, name: &[String]) -> Result<&Relation> {
        let anonymous =
            || self.visible_levels().flat_map(|level| &level.relations).find(|it| it.is_anonymous && !it.is_hidden);
        let missing = || {
            SqlState::UNDEFINED_TABLE
                .error(format_args!("missing FROM-clause entry for table {}", quoted(&name.join("."))))
        };
        self.find_relation(name)?.or_else(anonymous).ok_or_else(missing)
    }

    /// The column that a name means, if it means one.
    pub(super) fn find_column(&self, name: &[String]) -> Result<Option<&Column>> {
        match name {
            [bare] => self.visible_levels().find_map(|level| Self::column_at(level, bare).transpose()).transpose(),
            [table @ .., column] => self.relation(table)?.column(column),
            [] => Ok(None),
        }
    }

    pub(super) fn name(&mut self, name: &[String], written: &str) -> Result<Expr> {
        if let Some(column) = self.find_column(name)? {
            return Ok(self.reference(column.id));
        } else if let [bare] = name {
            // An alias goes before a table only where a whole row would not be grouped.
            let prefers_alias = matches!(self.level().clause, Clause::Having | Clause::Qualify);
            let item = self.level().aliases.iter().find(|(alias, _)| alias == bare).map(|(_, item)| item.clone());
            if !(prefers_alias && item.is_some()) && self.find_relation(name)?.is_some() {
                return self.whole_row(name);
            } else if let Some(item) = item {
                return self.spend(item.size()).map(|()| item);
            } else if windrow_syntax::is_reserved(&written.to_ascii_lowercase()) {
                return Err(SqlState::SYNTAX_ERROR.error(format_args!("syntax error at or near {}", quoted(written))));
            }
        }
        Err(SqlState::UNDEFINED_COLUMN.error(format_args!("column {} does not exist", quoted(&name.join(".")))))
    }

    /// The columns of `*` or `table.*`.
    pub(super) fn star(&mut self, table: &[String]) -> Result<Vec<(String, Expr)>> {
        let columns = if table.is_empty() {
            let relations = &self.level().relations;
            if relations.is_empty() {
                return Err(SqlState::SYNTAX_ERROR.error("SELECT * with no tables specified is not valid"));
            }
            relations.iter().filter(|it| !it.is_joined && !it.is_hidden).flat_map(|it| it.columns.clone()).collect()
        } else {
            self.relation(table)?.columns.clone()
        };
        self.spend(columns.len())?;
        Ok(columns.into_iter().map(|column| (column.name, self.reference(column.id))).collect())
    }

    pub(super) fn is_table_name(&self, name: &[String]) -> Result<bool> {
        Ok(name.len() == 1 && self.find_column(name)?.is_none() && self.find_relation(name)?.is_some())
    }
}
