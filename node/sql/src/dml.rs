//! INSERT, UPDATE and DELETE, checked against the catalog and taken apart.

use std::sync::Arc;

use sqlparser::ast::{self, Expr, SelectItem};
use windrow_catalog::{Definition, Identity, IndexKind, ObjectId};
use windrow_cluster::{Namespace, Table};
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_common::error::unsupported;
use windrow_shard::Op;

use crate::parse::{self, listed, name, name_parts, require_only};
use crate::reserved::{HELD_TABLES, ORDINAL, TARGET_TABLE};
use crate::shortcut::{KeyFilter, Relation};
use crate::{Assignment, ResultColumn};

pub const EXCLUDED: &str = "excluded";

pub struct Change {
    pub relation: Relation,
    pub kind: ChangeKind,
    pub returning: Option<Returning>,
    with: Option<ast::With>,
}

pub enum ChangeKind {
    Insert {
        slots: Vec<usize>,
        source: Source,
        conflict: Option<Box<Conflict>>,
    },
    /// An UPDATE, whose `op` is an upsert, or a DELETE.
    Modify {
        op: Op,
        edit: Edit,
        from: Vec<ast::TableWithJoins>,
        key: Option<KeyFilter>,
    },
}

pub enum Source {
    Values(Vec<Vec<Assignment>>),
    /// Unless the columns were `named`, the query may fill only the first few.
    Query {
        named: bool,
        query: Box<ast::Query>,
    },
}

/// `SET … WHERE …`
#[derive(Default)]
pub struct Edit {
    pub sets: Vec<(usize, Assignment)>,
    pub condition: Option<Box<Expr>>,
}

/// `ON CONFLICT`. Without an edit it does nothing.
pub struct Conflict {
    /// The columns of each constraint that counts, and the table of its entries if it has one.
    pub arbiters: Vec<(Vec<usize>, Option<Arc<Table>>)>,
    pub edit: Option<Edit>,
}

pub enum Returning {
    Columns(Vec<usize>, Arc<[ResultColumn]>),
    /// It reads the first of the [held tables](HELD_TABLES).
    Query(Box<ast::Statement>),
}

fn column_names<'a>(columns: impl IntoIterator<Item = &'a ast::ObjectName>) -> Vec<String> {
    columns.into_iter().map(|column| name_parts(column).join(".")).collect()
}

fn clause<T: std::fmt::Display>(word: &str, items: impl IntoIterator<Item = T>) -> String {
    Some(listed(items)).filter(|items| !items.is_empty()).map(|items| format!(" {word} {items}")).unwrap_or_default()
}

fn refuse_identity(table: &Definition, slot: usize, given: Option<&Assignment>) -> Result<()> {
    let column = &table.columns[slot];
    if column.sequence().is_some_and(|it| it.identity == Some(Identity::Always))
        && !matches!(given, Some(Assignment::Default))
    {
        return Err(SqlState::GENERATED_ALWAYS.error(format!("column {} is GENERATED ALWAYS", quoted(&column.name))));
    }
    Ok(())
}

impl Edit {
    fn of(relation: &Relation, assignments: &[ast::Assignment], condition: &Option<Expr>) -> Result<Self> {
        let mut pairs = Vec::new();
        for ast::Assignment { target, value } in assignments {
            match (target, value) {
                (ast::AssignmentTarget::ColumnName(column), value) => pairs.push((column, value)),
                (ast::AssignmentTarget::Tuple(columns), Expr::Tuple(values)) if columns.len() == values.len() => {
                    pairs.extend(columns.iter().zip(values));
                }
                _ => return Err(unsupported("SET (a, b) = anything but as many values")),
            }
        }
        let table = &relation.table.definition;
        let slots = table.slots(&column_names(pairs.iter().map(|(column, _)| *column)), Definition::slot)?;
        let sets = slots
            .into_iter()
            .zip(pairs)
            .map(|(slot, (_, value))| (slot, Assignment::of_assignment(relation, slot, value)));
        let edit = Self { sets: sets.collect(), condition: condition.clone().map(Box::new) };
        edit.sets.iter().try_for_each(|(slot, given)| refuse_identity(table, *slot, Some(given))).map(|()| edit)
    }

    pub fn given(&self, slot: usize) -> Option<&Assignment> {
        self.sets.iter().find(|(set, _)| *set == slot).map(|(_, given)| given)
    }

    pub fn moves_rows(&self, table: &Definition) -> bool {
        table.key.iter().any(|slot| self.given(*slot).is_some())
    }
}

impl Conflict {
    fn of(relation: &Relation, clause: &ast::OnInsert, names: &Namespace) -> Result<Self> {
        let ast::OnInsert::OnConflict(ast::OnConflict { conflict_target, action }) = clause else {
            return Err(unsupported("ON DUPLICATE KEY UPDATE"));
        };
        let table = &relation.table.definition;
        let mut uniques: Vec<_> = table.indexes.iter().filter(|index| index.kind != IndexKind::Plain).collect();
        match conflict_target {
            Some(ast::ConflictTarget::Columns(columns)) => {
                let slots = table.slots(&columns.iter().map(name).collect::<Vec<_>>(), Definition::slot)?;
                uniques.retain(|index| {
                    index.slots.len() == slots.len() && slots.iter().all(|slot| index.slots.contains(slot))
                });
            }
            Some(ast::ConflictTarget::OnConstraint(wanted)) => {
                uniques.retain(|index| name_parts(wanted) == [index.name.clone()])
            }
            None if *action == ast::OnConflictAction::DoNothing => {}
            None => return Err(parse::syntax("ON CONFLICT DO UPDATE needs the columns of a key")),
        }
        if uniques.is_empty() && conflict_target.is_some() {
            return Err(SqlState::INVALID_REFERENCE.error("ON CONFLICT names no primary key or unique constraint"));
        }
        let entries = |id: Option<ObjectId>| id.and_then(|id| names.tables.by_id.get(&id).cloned());
        let edit = match action {
            ast::OnConflictAction::DoNothing => None,
            ast::OnConflictAction::DoUpdate(update) => {
                Some(Edit::of(relation, &update.assignments, &update.selection)?)
            }
        };
        Ok(Self { arbiters: uniques.iter().map(|index| (index.slots.clone(), entries(index.entries))).collect(), edit })
    }
}

impl Change {
    pub fn plan(statement: &ast::Statement, names: &Namespace) -> Result<Self> {
        use ast::SetExpr::{Delete, Insert, Update};
        let (relation, kind, returning) = match statement {
            ast::Statement::Query(query) => {
                let (Insert(inner) | Update(inner) | Delete(inner)) = &*query.body else {
                    return Err(windrow_common::error::internal());
                };
                let with = query.with.as_ref().map(|with| format!("{with} ")).unwrap_or_default();
                require_only(query, &format!("{with}{inner}"), "WITH")?;
                return Ok(Self { with: query.with.clone(), ..Self::plan(inner, names)? });
            }
            ast::Statement::Insert(insert) => {
                let (relation, kind) = Self::insert(insert, names)?;
                (relation, kind, &insert.returning)
            }
            ast::Statement::Update(update @ ast::Update { table, assignments, selection, returning, .. }) => {
                let from =
                    if let Some(ast::UpdateTableFromKind::AfterSet(from)) = &update.from { &from[..] } else { &[] };
                let rest = clause("FROM", from)
                    + &clause("WHERE", selection)
                    + &clause("RETURNING", returning.iter().flatten());
                require_only(update, &format!("UPDATE {table} SET {}{rest}", listed(assignments)), "UPDATE")?;
                let relation = Relation::of(table, names, "UPDATE")?;
                let kind = Self::modify(&relation, Op::Upsert, Edit::of(&relation, assignments, selection)?, from);
                (relation, kind, returning)
            }
            ast::Statement::Delete(delete @ ast::Delete { selection, returning, .. }) => {
                let (ast::FromTable::WithFromKeyword(from) | ast::FromTable::WithoutKeyword(from)) = &delete.from;
                let from = from.first().ok_or_else(|| parse::syntax("DELETE names no table"))?;
                let using = delete.using.as_deref().unwrap_or_default();
                let rest = clause("USING", using)
                    + &clause("WHERE", selection)
                    + &clause("RETURNING", returning.iter().flatten());
                require_only(delete, &format!("DELETE FROM {from}{rest}"), "DELETE")?;
                let relation = Relation::of(from, names, "DELETE")?;
                let kind = Self::modify(&relation, Op::Delete, Edit::of(&relation, &[], selection)?, using);
                (relation, kind, returning)
            }
            other => return Err(unsupported(format_args!("the statement {}", quoted(&other.to_string())))),
        };
        if matches!(&kind, ChangeKind::Modify { from, .. } if !from.is_empty())
            && returning.iter().flatten().any(|item| matches!(item, SelectItem::Wildcard(_)))
        {
            return Err(unsupported("RETURNING another table's columns (write `table.*` for `*`)"));
        }
        let returning = returning.as_deref().map(|items| Returning::of(&relation, items));
        Ok(Self { relation, kind, returning, with: None })
    }

    /// What TRUNCATE does.
    pub fn delete_all(table: Arc<Table>) -> Self {
        let relation = Relation { known_as: table.definition.name.clone(), table };
        Self { kind: Self::modify(&relation, Op::Delete, Edit::default(), &[]), relation, returning: None, with: None }
    }

    fn insert(insert: &ast::Insert, names: &Namespace) -> Result<(Relation, ChangeKind)> {
        let ast::TableObject::TableName(object) = &insert.table else {
            return Err(unsupported("INSERT into a function"));
        };
        let named = !insert.columns.is_empty();
        let alias = insert.table_alias.as_ref().map(|alias| &alias.alias);
        let columns = if named { format!(" ({})", listed(&insert.columns)) } else { String::new() };
        let source = insert.source.as_ref().map_or("DEFAULT VALUES".into(), ToString::to_string);
        let rest = listed(&insert.on) + &clause("RETURNING", insert.returning.iter().flatten());
        require_only(
            insert,
            &format!("INSERT INTO {object}{}{columns} {source}{rest}", clause("AS", alias)),
            "INSERT",
        )?;

        let table = names.table(&name_parts(object))?;
        let relation = Relation { known_as: alias.map_or_else(|| table.definition.name.clone(), name), table };
        let table = &relation.table.definition;
        let mut slots = match named {
            true => table.slots(&column_names(&insert.columns), Definition::slot)?,
            false => table.visible().map(|(slot, _)| slot).collect(),
        };
        let rows: Vec<Vec<_>> = match insert.source.as_ref().map(|query| (query, &*query.body)) {
            None => vec![Vec::new()],
            Some((_, ast::SetExpr::Values(values))) if values.to_string() == source => {
                values.rows.iter().map(|row| row.content.iter().map(Assignment::of).collect()).collect()
            }
            Some(_) => Vec::new(),
        };
        if let Some(first) = rows.first().filter(|_| !named) {
            slots.truncate(first.len());
        }
        if let Some((number, row)) = (1..).zip(&rows).find(|(_, row)| row.len() != slots.len()) {
            let counts = format!("row {number}: INSERT has {} columns to fill and {} values", slots.len(), row.len());
            return Err(SqlState::SYNTAX_ERROR.error(counts));
        }
        let source = match insert.source.as_ref().filter(|_| rows.is_empty()) {
            Some(query) => {
                slots.iter().try_for_each(|slot| refuse_identity(table, *slot, None))?;
                Source::Query { named, query: query.clone() }
            }
            None => {
                let mut cells = rows.iter().flat_map(|row| slots.iter().zip(row));
                cells.try_for_each(|(slot, given)| refuse_identity(table, *slot, Some(given)))?;
                Source::Values(rows)
            }
        };
        let conflict =
            insert.on.as_ref().map(|clause| Conflict::of(&relation, clause, names).map(Box::new)).transpose()?;
        Ok((relation, ChangeKind::Insert { slots, source, conflict }))
    }

    fn modify(relation: &Relation, op: Op, edit: Edit, from: &[ast::TableWithJoins]) -> ChangeKind {
        let key = edit.condition.as_ref().filter(|_| from.is_empty()).and_then(|it| KeyFilter::find(relation, it));
        ChangeKind::Modify { op, edit, from: from.into(), key }
    }

    pub fn tag(&self) -> &'static str {
        match self.kind {
            ChangeKind::Insert { .. } => "INSERT 0",
            ChangeKind::Modify { op: Op::Delete, .. } => "DELETE",
            ChangeKind::Modify { .. } => "UPDATE",
        }
    }

    /// Whether some arguments could let it find its rows without the engine.
    pub fn may_be_direct(&self) -> bool {
        match &self.kind {
            ChangeKind::Insert { source: Source::Values(rows), .. } => {
                rows.iter().flatten().all(|it| it.expression().is_none())
            }
            ChangeKind::Insert { .. } => false,
            ChangeKind::Modify { key, .. } => key.is_some(),
        }
    }

    /// The query, with the statement's WITH in view.
    pub fn query(&self, query: ast::Statement) -> ast::Statement {
        let (Some(with), ast::Statement::Query(inner)) = (&self.with, &query) else { return query };
        let mut outer = inner.clone();
        match &mut outer.with {
            Some(own) => own.cte_tables.splice(..0, with.cte_tables.iter().cloned()).for_each(drop),
            none => *none = Some(with.clone()),
        }
        ast::Statement::Query(outer)
    }

    /// The query for `items` of the rows that the statement edits: those that an UPDATE or DELETE
    /// matches, or the pairs of held rows that are in conflict.
    pub fn select(&self, items: Vec<Expr>) -> ast::Statement {
        let (known_as, table) = (&self.relation.known_as, &self.relation.table.definition);
        self.query(parse::select(items, |select| match &self.kind {
            ChangeKind::Modify { edit, from, .. } => {
                select.from =
                    std::iter::once(parse::table(TARGET_TABLE, known_as)).chain(from.iter().cloned()).collect();
                select.selection = edit.condition.as_deref().cloned();
                // A row that has several partners is changed once.
                let key = table.key.iter().map(|slot| self.relation.column(*slot));
                select.distinct = (!from.is_empty()).then(|| ast::Distinct::On(key.collect()));
            }
            ChangeKind::Insert { conflict, .. } => {
                select.from = vec![parse::table(HELD_TABLES[0], known_as), parse::table(HELD_TABLES[1], EXCLUDED)];
                let [left, right] = [known_as, EXCLUDED].map(|table| parse::column(table, ORDINAL).into());
                let paired = Expr::BinaryOp { left, op: ast::BinaryOperator::Eq, right };
                let condition = conflict.as_ref().and_then(|conflict| conflict.edit.as_ref()?.condition.clone());
                let and = |right| Expr::BinaryOp { left: paired.clone().into(), op: ast::BinaryOperator::And, right };
                select.selection = Some(condition.map_or(paired.clone(), and));
            }
        }))
    }
}

impl Returning {
    fn of(relation: &Relation, items: &[SelectItem]) -> Self {
        let query = || {
            let edit = |select: &mut ast::Select| {
                (select.projection, select.from) =
                    (relation.expand(items), vec![parse::table(HELD_TABLES[0], &relation.known_as)]);
            };
            Self::Query(parse::select(Vec::new(), edit).into())
        };
        relation.choose(items).map_or_else(query, |(slots, columns)| Self::Columns(slots, columns))
    }
}
