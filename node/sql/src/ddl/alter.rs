//! ALTER TABLE. Only a new primary key rewrites the rows.

use windrow_catalog::definition::check_name;
use windrow_catalog::{Column, DefaultValue, Definition, Identity, IndexKind, ObjectId, Sequence};
use windrow_codec::limits::COLUMNS_MAX;
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_syntax::ast::{ColumnDefault, ColumnDefinition, Constraint, Rule, TableChange};
use windrow_values::unsupported;

use super::table::{deferral, has_constraint, invalid, set_option};
use super::{Editor, thawed};
use crate::bind::stored;

fn taken_column(name: &str) -> windrow_codec::Error {
    SqlState::DUPLICATE_COLUMN.error(format_args!("column {} already exists", quoted(name)))
}

fn no_such_constraint(name: &str) -> windrow_codec::Error {
    SqlState::UNDEFINED_OBJECT.error(format_args!("constraint {} does not exist", quoted(name)))
}

/// The error for a name that should be that of a constraint of this `kind`.
fn other_constraint(table: &Definition, name: &str, kind: &str) -> windrow_codec::Error {
    match has_constraint(table, name) {
        true => SqlState::WRONG_OBJECT_TYPE.error(format_args!("{} is not {kind}", quoted(name))),
        false => no_such_constraint(name),
    }
}

fn identity_of(column: &Column) -> Result<&Sequence> {
    let other = || SqlState::NOT_NOW.error(format_args!("column {} is not an identity column", quoted(&column.name)));
    column.sequence().filter(|sequence| sequence.identity.is_some()).ok_or_else(other)
}

impl Editor<'_> {
    pub(super) fn alter_table(&mut self, name: &[String], if_exists: bool, changes: &[TableChange]) -> Result<()> {
        if let ([TableChange::Rename(new)], Ok(_)) = (changes, self.names.sequence(name)) {
            let options = windrow_syntax::ast::SequenceOptions { name: Some(new.clone()), ..Default::default() };
            return self.alter_sequence(name, if_exists, &options);
        }
        let old = match self.names.table(name) {
            Err(error) => return self.excuse(if_exists && error.state() == SqlState::UNDEFINED_TABLE, error),
            Ok(table) => thawed(table)?,
        };
        let mut table = Definition::clone(&old.definition);
        changes.iter().try_for_each(|change| self.alter(&mut table, change))?;
        self.renew_copies(&mut table);
        self.name_new_sequences(&mut table)?;
        let is_rewritten = table.key != old.definition.key;
        if is_rewritten {
            self.schema.tables.remove(&old.id);
            table.indexes.iter_mut().for_each(|index| index.entries = None);
        }
        (self.table, self.source) = (Some(self.schema.put((!is_rewritten).then_some(old.id), table)), Some(old));
        let cascades = |change: &TableChange| match change {
            TableChange::DropColumn { cascades, .. } | TableChange::DropConstraint { cascades, .. } => Some(*cascades),
            _ => None,
        };
        let cascade = changes.iter().filter_map(cascades).reduce(|all, one| all && one);
        cascade.map_or(Ok(()), |cascade| self.drop_dependents("the column or constraint", cascade))
    }

    fn constrain(&self, table: &mut Definition, constraint: &Constraint) -> Result<()> {
        self.add_constraint(table, constraint)?;
        if let Rule::PrimaryKey(key) = &constraint.rule {
            let key = table.slots(key, Definition::slot)?;
            if !constraint.options.is_deferrable
                && key.iter().all(|slot| super::table::can_address(&table.columns[*slot]))
            {
                table.columns[0] = table.columns[0].dropped(0);
                table.shard_by.clone_from(&key);
                table.key = key;
            }
        }
        Ok(())
    }

    fn add_column(&mut self, table: &mut Definition, declared: &ColumnDefinition, if_not_exists: bool) -> Result<()> {
        let mut column = self.new_column(declared)?;
        check_name(&column.name)?;
        if table.slot(&column.name).is_ok() {
            return self.excuse(if_not_exists, taken_column(&column.name));
        } else if table.columns.len() >= COLUMNS_MAX {
            return Err(invalid(format_args!("a table has at most {COLUMNS_MAX} columns, dropped ones included")));
        }
        column.missing = match &column.default {
            DefaultValue::Null => None,
            DefaultValue::Constant(text) => Some(text.clone()),
            DefaultValue::Now => self.default_text("now()", &column)?,
            DefaultValue::Expression(sql) if !stored::default(sql, &column, &self.names, self.clock)?.is_volatile() => {
                self.default_text(sql, &column)?
            }
            _ => {
                return Err(unsupported(
                    "adding a column whose default differs from row to row (use CREATE TABLE and INSERT)",
                ));
            }
        };
        table.columns.push(column);
        declared.constraints.iter().try_for_each(|constraint| self.constrain(table, constraint))
    }

    fn alter(&mut self, table: &mut Definition, change: &TableChange) -> Result<()> {
        match change {
            TableChange::AddColumn { column, if_not_exists } => self.add_column(table, column, *if_not_exists)?,
            TableChange::DropColumn { name, if_exists, cascades } => match table.slot(name) {
                Ok(slot) => self.drop_column(table, slot, *cascades)?,
                Err(error) => self.excuse(*if_exists, error)?,
            },
            TableChange::RenameColumn { old, new } => {
                let slot = table.slot(old)?;
                check_name(new)?;
                if table.slot(new).is_ok() {
                    return Err(taken_column(new));
                }
                self.pin_sequence_names(table);
                table.columns[slot].name.clone_from(new);
            }
            TableChange::Rename(new) => {
                self.pin_sequence_names(table);
                table.name.clone_from(new);
                self.is_free(&table.schema, &table.name, false)?;
            }
            TableChange::AddConstraint(constraint) => self.constrain(table, constraint)?,
            TableChange::DropConstraint { name, if_exists, .. } => {
                if table.indexes.iter().any(|index| index.name == *name && index.kind == IndexKind::PrimaryKey) {
                    return Err(unsupported("dropping a primary key"));
                } else if !has_constraint(table, name)
                    || table.indexes.iter().any(|it| it.name == *name && !it.kind.is_constraint())
                {
                    return self.excuse(*if_exists, no_such_constraint(name));
                }
                table.indexes.retain(|index| index.name != *name);
                table.checks.retain(|check| check.name != *name);
                table.foreign_keys.retain(|key| key.name != *name);
            }
            TableChange::ValidateConstraint(name) => {
                let checks = table.checks.iter_mut().map(|it| (&it.name, &mut it.is_unvalidated));
                let keys = table.foreign_keys.iter_mut().map(|it| (&it.name, &mut it.is_unvalidated));
                match checks.chain(keys).find(|(own, _)| *own == name) {
                    Some((_, is_unvalidated)) => *is_unvalidated = false,
                    None => return Err(other_constraint(table, name, "a CHECK constraint or a foreign key")),
                }
            }
            TableChange::AlterConstraint { name, options } => {
                match table.foreign_keys.iter_mut().find(|key| key.name == *name) {
                    Some(key) => key.deferral = deferral(*options),
                    None => return Err(other_constraint(table, name, "a foreign key")),
                }
            }
            TableChange::AlterIdentity { column, is_always, options } => {
                let slot = table.slot(column)?;
                let column = &mut table.columns[slot];
                let mut new = self.reconfigured(&column.typed(identity_of(column)?), options)?;
                if let Some(is_always) = is_always {
                    new.identity = Some(if *is_always { Identity::Always } else { Identity::ByDefault });
                }
                column.default = DefaultValue::Sequence(new);
            }
            TableChange::DropIdentity { column, if_exists } => {
                let slot = table.slot(column)?;
                match identity_of(&table.columns[slot]) {
                    Ok(_) => table.columns[slot].default = DefaultValue::Null,
                    Err(error) => self.excuse(*if_exists, error)?,
                }
            }
            TableChange::SetNotNull { column, not_null } => {
                let slot = table.slot(column)?;
                if !not_null && table.primary_key().contains(&slot) {
                    return Err(invalid(format_args!("column {} is in a primary key", quoted(column))));
                }
                table.columns[slot].not_null = *not_null;
            }
            TableChange::SetDefault { column, default } => {
                let slot = table.slot(column)?;
                // The sequence of a SERIAL column outlives its default.
                let own = table.own_sequences(&self.schema.objects).find(|own| own.owner == Some((table.origin, slot)));
                if let Some(own) =
                    own.filter(|own| own.sequence.identity.is_none() && own.sequence.id != ObjectId::NONE)
                {
                    self.put_sequence(own);
                }
                let column = &mut table.columns[slot];
                if matches!(default, Some(ColumnDefault::Identity(_))) && !column.not_null {
                    return Err(SqlState::NOT_NOW.error(format_args!(
                        "column {} must be NOT NULL before it can be an identity",
                        quoted(&column.name)
                    )));
                }
                let domain = column.domain.as_ref().and_then(|own| self.domain_with_oid(own.oid));
                let inherited = domain.filter(|_| default.is_none()).and_then(|domain| domain.default.clone());
                column.default = match (default, &inherited) {
                    (Some(default), _) => self.default(default, column)?,
                    (None, Some(sql)) => self.default_of_sql(sql, column)?,
                    (None, None) => DefaultValue::Null,
                };
                column.domain.iter_mut().for_each(|domain| domain.default.clone_from(&inherited));
            }
            TableChange::SetOptions(options) => {
                options.iter().try_for_each(|option| set_option(table, option, false))?
            }
        }
        Ok(())
    }

    pub(super) fn drop_column(&mut self, table: &mut Definition, slot: usize, cascade: bool) -> Result<()> {
        if table.primary_key().contains(&slot) || table.visible().count() == 1 {
            return Err(unsupported("dropping a column of the primary key, or a table's last,"));
        }
        let what = format!("column {}", quoted(&table.columns[slot].name));
        self.drop_views(&what, cascade, |read| read.id == table.origin && read.uses(slot))?;
        table.indexes.retain(|index| !index.slots.contains(&slot));
        table.checks.retain(|check| !check.slots.contains(&slot));
        table.foreign_keys.retain(|key| !key.slots.contains(&slot));
        table.columns[slot] = table.columns[slot].dropped(slot);
        Ok(())
    }
}
