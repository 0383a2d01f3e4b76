//! ALTER TABLE. Only a new primary key rewrites the rows.

use sqlparser::ast::{self, AlterColumnOperation, AlterTableOperation as Operation};
use windrow_catalog::definition::check_name;
use windrow_catalog::{DefaultValue, Definition, IndexKind};
use windrow_codec::limits::COLUMNS_MAX;
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_common::error::unsupported;

use super::table::{Constraint, constraint, has_constraint, invalid, new_column, set_option};
use super::{Editor, column, thawed};
use crate::parse::{name, name_parts};

fn taken_column(name: &str) -> windrow_codec::Error {
    SqlState::DUPLICATE_COLUMN.error(format_args!("column {} already exists", quoted(name)))
}

impl Editor {
    pub(super) fn alter_table(&mut self, alter: &ast::AlterTable) -> Result<()> {
        if alter.location.is_some() || alter.on_cluster.is_some() || alter.table_type.is_some() {
            return Err(unsupported("ALTER TABLE of this kind"));
        }
        let old = match self.names.table(&name_parts(&alter.name)) {
            Err(error) => return self.excuse(alter.if_exists && error.state() == SqlState::UNDEFINED_TABLE, error),
            Ok(table) => thawed(table)?,
        };
        let mut table = Definition::clone(&old.definition);
        alter.operations.iter().try_for_each(|operation| self.alter(&mut table, operation))?;
        let is_rewritten = table.key != old.definition.key;
        if is_rewritten {
            self.schema.tables.remove(&old.id);
            table.indexes.iter_mut().for_each(|index| index.entries = None);
        }
        (self.table, self.source) = (Some(self.schema.put((!is_rewritten).then_some(old.id), table)), Some(old));
        Ok(())
    }

    fn constrain(&self, table: &mut Definition, name: Option<String>, constraint: Constraint) -> Result<()> {
        let key = if let Constraint::Key(IndexKind::PrimaryKey, key) = &constraint {
            table.slots(key, Definition::slot)?
        } else {
            Vec::new()
        };
        self.add_constraint(table, name, constraint)?;
        if !key.is_empty() {
            table.columns[0] = table.columns[0].dropped(0);
            key.iter().for_each(|slot| table.columns[*slot].not_null = true);
            (table.shard_by, table.key) = (key.clone(), key);
        }
        Ok(())
    }

    fn alter(&mut self, table: &mut Definition, operation: &Operation) -> Result<()> {
        match operation {
            Operation::AddColumn { if_not_exists, column_def, column_position: None, .. } => {
                let mut constraints = Vec::new();
                let column = new_column(column_def, &mut constraints)?;
                check_name(&column.name)?;
                if table.slot(&column.name).is_ok() {
                    return self.excuse(*if_not_exists, taken_column(&column.name));
                }
                if table.columns.len() >= COLUMNS_MAX {
                    return Err(invalid(format_args!(
                        "a table has at most {COLUMNS_MAX} columns, dropped ones included"
                    )));
                }
                if matches!(column.default, DefaultValue::Sequence(_) | DefaultValue::RandomUuid) {
                    return Err(unsupported(
                        "adding a column whose default differs from row to row (use CREATE TABLE and INSERT)",
                    ));
                }
                self.defaults.push((table.columns.len(), true));
                table.columns.push(column);
                constraints.into_iter().try_for_each(|(name, constraint)| self.constrain(table, name, constraint))?;
            }
            Operation::DropColumn { column_names, if_exists, drop_behavior, .. } => {
                for column in column_names {
                    match table.slot(&name(column)) {
                        Ok(slot) => {
                            self.drop_column(table, slot, *drop_behavior == Some(ast::DropBehavior::Cascade))?
                        }
                        Err(error) => self.excuse(*if_exists, error)?,
                    }
                }
            }
            Operation::RenameColumn { old_column_name, new_column_name } => {
                let (slot, new) = (table.slot(&name(old_column_name))?, name(new_column_name));
                check_name(&new)?;
                if table.slot(&new).is_ok() {
                    return Err(taken_column(&new));
                }
                table.columns[slot].name = new;
            }
            Operation::RenameTable { table_name: ast::RenameTableNameKind::To(new) } if new.0.len() == 1 => {
                table.name = name_parts(new).concat();
                self.is_free(&table.schema, &table.name, false)?;
            }
            Operation::AddConstraint { constraint: written, not_valid: false } => {
                let (name, constraint) = constraint(written)?;
                self.constrain(table, name, constraint)?;
            }
            Operation::DropConstraint { if_exists, name: written, .. } => {
                let name = name(written);
                if table.indexes.iter().any(|index| index.name == name && index.kind == IndexKind::PrimaryKey) {
                    return Err(unsupported("dropping a primary key"));
                }
                if !has_constraint(table, &name)
                    || table.indexes.iter().any(|it| it.name == name && !it.kind.is_constraint())
                {
                    let missing =
                        SqlState::UNDEFINED_OBJECT.error(format_args!("constraint {} does not exist", quoted(&name)));
                    return self.excuse(*if_exists, missing);
                }
                table.indexes.retain(|index| index.name != name);
                table.checks.retain(|check| check.name != name);
            }
            Operation::AlterColumn { column_name, op } => {
                self.alter_column(table, table.slot(&name(column_name))?, op)?
            }
            Operation::SetOptionsParens { options } => {
                options.iter().try_for_each(|option| set_option(table, option, false))?
            }
            Operation::OwnerTo { .. } => {}
            other => return Err(unsupported(format_args!("ALTER TABLE with {}", quoted(&other.to_string())))),
        }
        Ok(())
    }

    fn alter_column(&mut self, table: &mut Definition, slot: usize, operation: &AlterColumnOperation) -> Result<()> {
        let (is_key, column) = (table.key.contains(&slot), &mut table.columns[slot]);
        match operation {
            AlterColumnOperation::SetNotNull => column.not_null = true,
            AlterColumnOperation::DropNotNull if is_key => {
                return Err(invalid(format!("column {} is in a primary key", quoted(&column.name))));
            }
            AlterColumnOperation::DropNotNull => column.not_null = false,
            _ if self.defaults.contains(&(slot, true)) => {
                return Err(unsupported("changing a column in the statement that adds it"));
            }
            AlterColumnOperation::DropDefault => column.default = DefaultValue::Null,
            AlterColumnOperation::SetDefault { value } => {
                column.default = column::default(value, column.ty)?;
                self.defaults.push((slot, false));
            }
            AlterColumnOperation::AddGenerated { generated_as: Some(kind), sequence_options } if column.not_null => {
                column.default =
                    column::sequence(column.ty, Some(kind), sequence_options.as_deref().unwrap_or_default())?;
            }
            other => return Err(unsupported(format_args!("ALTER COLUMN with {}", quoted(&other.to_string())))),
        }
        Ok(())
    }

    fn drop_column(&mut self, table: &mut Definition, slot: usize, cascade: bool) -> Result<()> {
        if table.key.contains(&slot) || table.visible().count() == 1 {
            return Err(unsupported("dropping a column of the primary key, or a table's last,"));
        }
        let what = format!("column {}", quoted(&table.columns[slot].name));
        self.drop_views(&what, cascade, |read| {
            read.id == table.origin && read.columns.iter().any(|(used, _)| *used == slot)
        })?;
        table.indexes.retain(|index| !index.slots.contains(&slot));
        table.checks.retain(|check| !check.slots.contains(&slot));
        table.columns[slot] = table.columns[slot].dropped(slot);
        Ok(())
    }
}
