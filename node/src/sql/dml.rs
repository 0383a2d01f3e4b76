//! INSERT, UPDATE and DELETE, checked against the catalog and taken apart.

use std::sync::Arc;

use datafusion::sql::sqlparser::ast::{self, BinaryOperator, Expr};
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState, Type, Value, rescale};
use windrow_shard::Op;

use super::Arguments;
use super::engine::TARGET_TABLE;
use super::operand::Operand;
use super::parse::{self, listed, name_parts, require_only, table_name};
use super::shortcut::{KeyFilter, Relation};
use crate::catalog::{Definition, Table, Tables};
use crate::error::unsupported;

/// What a statement gives for one column of one row.
pub enum Given {
    Default,
    Operand(Operand),
    /// The column's own value plus or minus an operand. The expression is the same, for the engine.
    Adjusted(Operand, Box<Expr>),
    Expression(Box<Expr>),
}

impl Given {
    fn of(expr: &Expr) -> Self {
        match expr {
            Expr::Identifier(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case("default") => {
                Self::Default
            }
            _ => Operand::of(expr).map_or_else(|| Self::Expression(expr.clone().into()), Self::Operand),
        }
    }

    fn of_assignment(relation: &Relation, slot: usize, expr: &Expr) -> Self {
        if let Expr::BinaryOp { left, op: op @ (BinaryOperator::Plus | BinaryOperator::Minus), right } = expr
            && relation.slot(left) == Some(slot)
            && let Some(operand) = Operand::of(right)
        {
            let change = if *op == BinaryOperator::Minus { Operand::Negated(operand.into()) } else { operand };
            return Self::Adjusted(change, expr.clone().into());
        }
        Self::of(expr)
    }

    /// What the engine has to compute, if anything.
    pub fn expression(&self) -> Option<&Expr> {
        match self {
            Self::Adjusted(_, expr) | Self::Expression(expr) => Some(expr),
            _ => None,
        }
    }

    /// Whether [`Self::value`] can do without the engine, for a column of type `ty`.
    pub fn is_direct(&self, ty: Type, arguments: Arguments<'_>) -> bool {
        match self {
            Self::Default => true,
            Self::Operand(operand) => operand.assigned(ty, arguments).is_ok(),
            Self::Adjusted(change, _) => change.value(arguments).is_ok_and(|change| addend(change, ty).is_some()),
            Self::Expression(_) => false,
        }
    }

    /// The value for a column of type `ty` that holds `old`; `None` for its default.
    pub fn value<'a>(
        &'a self,
        ty: Type,
        arguments: Arguments<'a>,
        old: impl FnOnce() -> Result<Value<'a>>,
    ) -> Result<Option<Value<'a>>> {
        let change = match self {
            Self::Default => return Ok(None),
            Self::Operand(operand) => return operand.assigned(ty, arguments).map(Some),
            Self::Adjusted(change, _) => addend(change.value(arguments)?, ty),
            Self::Expression(_) => None,
        };
        Ok(Some(match (old()?, change.ok_or_else(crate::error::internal)?) {
            (Value::Int(a), Value::Numeric(b, _)) => Value::Numeric(i128::from(a).saturating_add(b), 0),
            (Value::Numeric(a, scale), Value::Numeric(b, _)) => Value::Numeric(a.saturating_add(b), scale),
            (Value::Double(a), Value::Double(b)) => Value::Double(a + b),
            _ => Value::Null,
        }))
    }
}

/// `change` in the units of a column of type `ty`, if adding it needs no rounding.
fn addend(change: Value<'_>, ty: Type) -> Option<Value<'static>> {
    let exact =
        |digits, from, to| rescale(digits, from, to).filter(|(_, exact)| *exact).map(|(v, _)| Value::Numeric(v, to));
    match (change, ty) {
        (Value::Int(v), Type::SmallInt | Type::Int | Type::BigInt) => exact(v.into(), 0, 0),
        (Value::Int(v), Type::Numeric { scale, .. }) => exact(v.into(), 0, scale),
        (Value::Numeric(v, from), Type::Numeric { scale, .. }) => exact(v, from, scale),
        (number @ (Value::Int(_) | Value::Numeric(..) | Value::Double(_)), Type::Double) => {
            number.cast(ty, windrow_codec::Rounding::Round).ok().map(Value::into_owned)
        }
        _ => None,
    }
}

pub struct Change {
    pub table: Arc<Table>,
    pub kind: ChangeKind,
}

pub enum ChangeKind {
    InsertValues {
        slots: Vec<usize>,
        rows: Vec<Vec<Given>>,
    },
    /// Unless the columns were `named`, the query may fill only the first few.
    InsertQuery {
        slots: Vec<usize>,
        named: bool,
        query: Box<ast::Query>,
    },
    /// An UPDATE, whose `op` is an upsert, or a DELETE.
    Modify {
        op: Op,
        known_as: String,
        sets: Vec<(usize, Given)>,
        condition: Option<Box<Expr>>,
        key: Option<KeyFilter>,
    },
}

fn column_names<'a>(columns: impl IntoIterator<Item = &'a ast::ObjectName>) -> Vec<String> {
    columns.into_iter().map(|column| name_parts(column).join(".")).collect()
}

fn where_clause(condition: &Option<Expr>) -> String {
    condition.as_ref().map(|condition| format!(" WHERE {condition}")).unwrap_or_default()
}

impl Change {
    pub fn plan(statement: &ast::Statement, tables: &Tables) -> Result<Self> {
        match statement {
            ast::Statement::Insert(insert) => Self::insert(insert, tables),
            ast::Statement::Update(update) => {
                let ast::Update { table, assignments, selection, .. } = update;
                require_only(
                    update,
                    &format!("UPDATE {table} SET {}{}", listed(assignments), where_clause(selection)),
                    "UPDATE",
                )?;
                Self::modify(Relation::of(table, tables, "UPDATE")?, Op::Upsert, assignments, selection)
            }
            ast::Statement::Delete(delete) => {
                let (ast::FromTable::WithFromKeyword(from) | ast::FromTable::WithoutKeyword(from)) = &delete.from;
                let from = from.first().ok_or_else(|| SqlState::SYNTAX_ERROR.error("DELETE names no table"))?;
                require_only(delete, &format!("DELETE FROM {from}{}", where_clause(&delete.selection)), "DELETE")?;
                Self::modify(Relation::of(from, tables, "DELETE")?, Op::Delete, &[], &delete.selection)
            }
            other => Err(unsupported(format_args!("the statement {}", quoted(&other.to_string())))),
        }
    }

    fn insert(insert: &ast::Insert, tables: &Tables) -> Result<Self> {
        let ast::TableObject::TableName(object) = &insert.table else {
            return Err(unsupported("INSERT into a function"));
        };
        let named = !insert.columns.is_empty();
        let columns = if named { format!(" ({})", listed(&insert.columns)) } else { String::new() };
        let source = insert.source.as_ref().map_or("DEFAULT VALUES".into(), ToString::to_string);
        require_only(insert, &format!("INSERT INTO {object}{columns} {source}"), "INSERT")?;

        let table = tables.get(&table_name(&name_parts(object))?)?;
        let mut slots = match named {
            true => table.definition.slots(&column_names(&insert.columns), Definition::slot)?,
            false => table.definition.visible().map(|(slot, _)| slot).collect(),
        };
        let Some(query) = &insert.source else {
            return Ok(Self { table, kind: ChangeKind::InsertValues { slots: Vec::new(), rows: vec![Vec::new()] } });
        };
        let values = match &*query.body {
            ast::SetExpr::Values(values) if values.to_string() == source => values,
            _ => return Ok(Self { table, kind: ChangeKind::InsertQuery { slots, named, query: query.clone() } }),
        };
        if !named {
            slots.truncate(values.rows.first().map_or(0, |row| row.content.len()));
        }
        if let Some((number, row)) = (1..).zip(&values.rows).find(|(_, row)| row.content.len() != slots.len()) {
            let counts =
                format!("row {number}: INSERT has {} columns to fill and {} values", slots.len(), row.content.len());
            return Err(SqlState::SYNTAX_ERROR.error(counts));
        }
        let rows = values.rows.iter().map(|row| row.content.iter().map(Given::of).collect()).collect();
        Ok(Self { table, kind: ChangeKind::InsertValues { slots, rows } })
    }

    fn modify(relation: Relation, op: Op, assignments: &[ast::Assignment], condition: &Option<Expr>) -> Result<Self> {
        let targets = assignments.iter().map(|assignment| match &assignment.target {
            ast::AssignmentTarget::ColumnName(column) => Ok(column),
            ast::AssignmentTarget::Tuple(_) => Err(unsupported("SET (a, b) = …")),
        });
        let definition = &relation.table.definition;
        let slots = definition.slots(&column_names(targets.collect::<Result<Vec<_>>>()?), Definition::slot)?;
        if let Some(slot) = slots.iter().find(|slot| definition.key.contains(slot)) {
            return Err(unsupported(format_args!(
                "an UPDATE of the key column {}",
                quoted(&definition.columns[*slot].name)
            )));
        }
        let sets =
            slots.into_iter().zip(assignments).map(|(slot, a)| (slot, Given::of_assignment(&relation, slot, &a.value)));
        let (sets, key) =
            (sets.collect(), condition.as_ref().and_then(|condition| KeyFilter::find(&relation, condition)));
        let (Relation { table, known_as }, condition) = (relation, condition.clone().map(Box::new));
        Ok(Self { table, kind: ChangeKind::Modify { op, known_as, sets, condition, key } })
    }

    /// Whether some arguments could let it run without the engine.
    pub fn may_be_direct(&self) -> bool {
        match &self.kind {
            ChangeKind::InsertValues { rows, .. } => rows.iter().flatten().all(|given| given.expression().is_none()),
            ChangeKind::InsertQuery { .. } => false,
            ChangeKind::Modify { key, .. } => key.is_some(),
        }
    }

    /// The query for `items` of the rows that an UPDATE or DELETE matches.
    pub fn select(&self, items: Vec<Expr>) -> ast::Statement {
        parse::select(items, |select| {
            let ChangeKind::Modify { known_as, condition, .. } = &self.kind else { return };
            let name = ast::Ident::with_quote('"', known_as);
            let relation = ast::TableFactor::Table {
                name: vec![ast::Ident::with_quote('"', TARGET_TABLE)].into(),
                alias: Some(ast::TableAlias { explicit: true, name, columns: Vec::new(), at: None }),
                args: None,
                with_hints: Vec::new(),
                version: None,
                with_ordinality: false,
                partitions: Vec::new(),
                json_path: None,
                sample: None,
                index_hints: Vec::new(),
            };
            select.from = vec![ast::TableWithJoins { relation, joins: Vec::new() }];
            select.selection = condition.as_deref().cloned();
        })
    }
}
