//! Statements that skip the planner: reads and writes of one row by its key, reads of a few by an index,
//! and INSERT … VALUES.
//!
//! A shortcut must give what the engine would. Where that is in any doubt, for a statement or
//! for one run's values, there is no shortcut.

use std::sync::Arc;

use sqlparser::ast::{self, Expr, SelectItem};
use windrow_catalog::{Address, Definition};
use windrow_cluster::{Namespace, Table};
use windrow_codec::{Type, Value};

use crate::condition::{Condition, Test, conditions};
use crate::dml::Change;
use crate::operand::{Operand, comparand, exact_match};
use crate::parse::{listed, name, name_parts, require_only};
use crate::{Arguments, ResultColumn, parameters};

pub enum Shortcut {
    Get(Get),
    /// A few rows that an index may find.
    Find(Box<Selection>),
    Change(Box<Change>),
}

impl Shortcut {
    pub fn find(statement: &ast::Statement, names: &Namespace) -> Option<Self> {
        match statement {
            ast::Statement::Query(query) => {
                let selection = Selection::find(query, names)?;
                match KeyFilter::places(&selection.table.definition, &selection.conditions) {
                    Some(places) => Some(Self::Get(Get::of(selection, &places))),
                    None => selection.may_use_index().then(|| Self::Find(selection.into())),
                }
            }
            other => {
                Change::plan(other, names).ok().filter(Change::may_be_direct).map(|change| Self::Change(change.into()))
            }
        }
    }
}

/// A table as one statement names it.
pub struct Relation {
    pub table: Arc<Table>,
    /// Its alias, or else its name.
    pub known_as: String,
}

impl Relation {
    /// Refuses anything but one table, with or without an alias.
    pub fn of(from: &ast::TableWithJoins, names: &Namespace, what: &str) -> windrow_codec::Result<Self> {
        let ast::TableFactor::Table { name: object, alias, .. } = &from.relation else {
            return Err(windrow_common::error::unsupported(format_args!("{what} of anything but a table")));
        };
        let spelled_alias = alias.as_ref().map(|a| format!(" {}{}", if a.explicit { "AS " } else { "" }, a.name));
        require_only(from, &format!("{object}{}", spelled_alias.unwrap_or_default()), what)?;
        let table = names.table(&name_parts(object))?;
        let known_as = alias.as_ref().map_or_else(|| table.definition.name.clone(), |alias| name(&alias.name));
        Ok(Self { table, known_as })
    }

    /// The column that `expr` is, if it is just that.
    pub fn slot(&self, expr: &Expr) -> Option<usize> {
        match expr {
            Expr::Identifier(column) => self.table.definition.slot(&name(column)).ok(),
            Expr::CompoundIdentifier(parts) => match &parts[..] {
                [table, column] if name(table) == self.known_as => self.table.definition.slot(&name(column)).ok(),
                _ => None,
            },
            _ => None,
        }
    }

    pub fn column(&self, slot: usize) -> Expr {
        super::parse::column(&self.known_as, &self.table.definition.columns[slot].name)
    }

    /// The items, with each `*` spelled out.
    pub fn expand(&self, items: &[SelectItem]) -> Vec<SelectItem> {
        let is_all = |item: &SelectItem| match item {
            SelectItem::QualifiedWildcard(ast::SelectItemQualifiedWildcardKind::ObjectName(of), options) => {
                name_parts(of) == [self.known_as.clone()] && options.to_string().is_empty()
            }
            other => matches!(other, SelectItem::Wildcard(options) if options.to_string().is_empty()),
        };
        let all =
            || self.table.definition.visible().map(|(slot, _)| SelectItem::UnnamedExpr(self.column(slot))).collect();
        items.iter().flat_map(|item| if is_all(item) { all() } else { vec![item.clone()] }).collect()
    }

    /// The slots and the result columns, if each of the items is just a column.
    pub fn choose(&self, items: &[SelectItem]) -> Option<(Vec<usize>, Arc<[ResultColumn]>)> {
        let choose = |item: SelectItem| {
            let (slot, alias) = match &item {
                SelectItem::UnnamedExpr(expr) => (self.slot(expr)?, None),
                SelectItem::ExprWithAlias { expr, alias } => (self.slot(expr)?, Some(name(alias))),
                _ => return None,
            };
            let column = &self.table.definition.columns[slot];
            Some((slot, ResultColumn::new(alias.unwrap_or_else(|| column.name.clone()), column.ty)))
        };
        let (slots, columns): (Vec<_>, Vec<_>) = self.expand(items).into_iter().map(choose).collect::<Option<_>>()?;
        (slots.len() <= windrow_codec::limits::COLUMNS_MAX).then(|| (slots, columns.into()))
    }
}

/// `None` unless the operand is plainly a value of type `ty`.
pub fn exact_value<'a>(operand: &'a Operand, ty: Type, arguments: Arguments<'a>) -> Option<Value<'a>> {
    // Only text that has no type yet takes the column's.
    if matches!(operand, Operand::Cast(_, Type::Text)) && !matches!(ty, Type::Text | Type::Varchar(_)) {
        return None;
    }
    exact_match(comparand(operand.value(arguments).ok()?, ty, arguments.clock.zone).ok()?, ty)
}

/// A condition that is nothing but one equality for each column of the key, in the key's order.
pub struct KeyFilter(Vec<Operand>);

impl KeyFilter {
    pub fn find(relation: &Relation, condition: &Expr) -> Option<Self> {
        let conditions = conditions(relation, condition)?;
        Self::places(&relation.table.definition, &conditions).map(|places| Self::of(conditions, &places))
    }

    /// Which of the conditions is for each column of the key, if they are such a filter.
    fn places(table: &Definition, conditions: &[Condition]) -> Option<Vec<usize>> {
        let place = |key: &usize| conditions.iter().position(|it| it.slot == *key && it.test == Test::EQUALS);
        table.key.iter().map(place).collect::<Option<Vec<_>>>().filter(|places| places.len() == conditions.len())
    }

    fn of(conditions: Vec<Condition>, places: &[usize]) -> Self {
        let mut operands: Vec<_> = conditions.into_iter().map(|it| Some(it.operand)).collect();
        Self(places.iter().filter_map(|place| operands[*place].take()).collect())
    }

    /// `None` unless each value is plainly one of its column's.
    pub fn address(&self, table: &Definition, arguments: Arguments<'_>) -> Option<Address> {
        let values = self.0.iter().zip(&table.key);
        let values = values.map(|(operand, slot)| exact_value(operand, table.columns[*slot].ty, arguments));
        Some(table.address(&values.collect::<Option<Vec<_>>>()?))
    }
}

pub struct SortKey {
    pub slot: usize,
    pub is_ascending: bool,
    pub nulls_first: bool,
}

/// `SELECT columns FROM table [WHERE conditions] [ORDER BY columns] [LIMIT limit]`
pub struct Selection {
    pub table: Arc<Table>,
    pub slots: Vec<usize>,
    pub columns: Arc<[ResultColumn]>,
    pub conditions: Vec<Condition>,
    pub order: Vec<SortKey>,
    pub limit: Option<Operand>,
}

impl Selection {
    /// Whether some index has a column that it tests or, with a limit, sorts by.
    fn may_use_index(&self) -> bool {
        let mut slots: Vec<_> = self.conditions.iter().map(|condition| condition.slot).collect();
        if self.limit.is_some() {
            slots.extend(self.order.iter().map(|key| key.slot));
        }
        let is_used = |(sql, _): &(String, String)| parameters::index(sql).is_some_and(|slot| slots.contains(&slot));
        self.table.definition.indexes.iter().any(|index| index.usage().is_some() && index.keys.iter().any(is_used))
    }

    fn find(query: &ast::Query, names: &Namespace) -> Option<Self> {
        let ast::SetExpr::Select(select) = &*query.body else { return None };
        let [from] = &select.from[..] else { return None };
        let relation = Relation::of(from, names, "SELECT").ok()?;
        let conditions = select.selection.as_ref().map_or(Some(Vec::new()), |it| conditions(&relation, it))?;
        let (slots, columns) = relation.choose(&select.projection)?;
        let mut understood = format!("SELECT {} FROM {from}", listed(&select.projection));
        understood.extend(select.selection.iter().map(|condition| format!(" WHERE {condition}")));
        let (mut order, mut limit) = (Vec::new(), None);
        if let Some(ast::OrderByKind::Expressions(keys)) = query.order_by.as_ref().map(|it| &it.kind) {
            for ast::OrderByExpr { expr, options, .. } in keys {
                // A bare name is first looked for among the result's columns.
                let is_meant = |column: &ResultColumn| matches!(expr, Expr::Identifier(it) if name(it) == column.name);
                let mut meant = slots.iter().zip(&*columns).filter(|(_, it)| is_meant(it)).map(|(slot, _)| *slot);
                let slot = meant.next().or_else(|| relation.slot(expr)).filter(|_| meant.next().is_none())?;
                (relation.table.definition.columns[slot].ty != Type::Jsonb).then_some(())?;
                let is_ascending = options.asc.unwrap_or(true);
                order.push(SortKey { slot, is_ascending, nulls_first: options.nulls_first.unwrap_or(!is_ascending) });
            }
            understood += &format!(" ORDER BY {}", listed(keys.iter().map(|it| format!("{}{}", it.expr, it.options))));
        }
        if let Some(ast::LimitClause::LimitOffset { limit: Some(count), .. }) = &query.limit_clause {
            (understood, limit) = (format!("{understood} LIMIT {count}"), Some(Operand::of(count)?));
        }
        require_only(query, &understood, "SELECT").ok()?;
        Some(Self { table: relation.table, slots, columns, conditions, order, limit })
    }
}

/// `SELECT columns FROM table WHERE key = …`
pub struct Get {
    pub table: Arc<Table>,
    pub slots: Vec<usize>,
    pub columns: Arc<[ResultColumn]>,
    key: KeyFilter,
    limit: Option<Operand>,
}

impl Get {
    fn of(Selection { table, slots, columns, conditions, limit, .. }: Selection, places: &[usize]) -> Self {
        Self { key: KeyFilter::of(conditions, places), table, slots, columns, limit }
    }

    pub fn address(&self, arguments: Arguments<'_>) -> Option<Address> {
        let wants_a_row = self.limit.as_ref().is_none_or(|limit| matches!(limit.value(arguments), Ok(Value::Int(1..))));
        self.key.address(&self.table.definition, arguments).filter(|_| wants_a_row)
    }
}
