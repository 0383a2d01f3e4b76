//! Defining foreign keys.

use windrow_catalog::{Action, Deferral, Definition, ForeignKey, ObjectId};
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_syntax::ast::{ConstraintOptions, KeyAction, References};
use windrow_syntax::quote_name;
use windrow_values::{Category, Type};

use super::table::deferral;
use super::{Editor, thawed};

fn action(written: KeyAction) -> Action {
    match written {
        KeyAction::NoAction => Action::NoAction,
        KeyAction::Restrict => Action::Restrict,
        KeyAction::Cascade => Action::Cascade,
        KeyAction::SetNull => Action::SetNull,
        KeyAction::SetDefault => Action::SetDefault,
    }
}

/// An action's words, and its letter in `pg_constraint`.
pub fn action_words(action: Action) -> (&'static str, &'static str) {
    match action {
        Action::NoAction => ("NO ACTION", "a"),
        Action::Restrict => ("RESTRICT", "r"),
        Action::Cascade => ("CASCADE", "c"),
        Action::SetNull => ("SET NULL", "n"),
        Action::SetDefault => ("SET DEFAULT", "d"),
    }
}

/// The SQL of a foreign key of `child`. `parent_name` is SQL too.
pub fn definition_of_foreign_key(
    key: &ForeignKey,
    child: &Definition,
    parent: &Definition,
    parent_name: &str,
) -> String {
    let listed = |table: &Definition, slots: &[usize]| {
        Vec::from_iter(slots.iter().map(|slot| quote_name(&table.columns[*slot].name))).join(", ")
    };
    let (own, theirs) = (listed(child, &key.slots), listed(parent, &key.parent_slots));
    let mut sql = format!("FOREIGN KEY ({own}) REFERENCES {parent_name}({theirs})");
    sql.extend(key.matches_full.then_some(" MATCH FULL"));
    for (event, action) in [("UPDATE", key.on_update), ("DELETE", key.on_delete)] {
        sql.extend((action != Action::NoAction).then(|| format!(" ON {event} {}", action_words(action).0)));
    }
    sql.extend((!key.slots_to_set.is_empty()).then(|| format!(" ({})", listed(child, &key.slots_to_set))));
    sql.extend((key.deferral != Deferral::Never).then_some(" DEFERRABLE"));
    sql.extend((key.deferral == Deferral::Initially).then_some(" INITIALLY DEFERRED"));
    sql.extend(key.is_unvalidated.then_some(" NOT VALID"));
    sql
}

/// Whether a child's values can be looked up among a parent's. Each must equal one value of the parent's type at most.
fn can_refer(child: &Type, parent: &Type) -> bool {
    match (child.bare(), parent.bare()) {
        (child, parent) if child.oid() == parent.oid() => true,
        (child, parent) if child.is_integer() => parent.is_integer() || matches!(parent, Type::Numeric(_)),
        (Type::Float4, Type::Float8) | (Type::Float8, Type::Float4) => true,
        (child, parent) => {
            [child, parent].iter().all(|ty| ty.category() == Category::String && !matches!(ty, Type::Char(_)))
        }
    }
}

impl Editor<'_> {
    pub(super) fn foreign_key(
        &self,
        table: &Definition,
        name: Option<String>,
        written: &References,
        options: ConstraintOptions,
    ) -> Result<ForeignKey> {
        let is_own_name =
            self.names.place(&written.parent).is_ok_and(|(schema, name)| schema == table.schema && name == table.name);
        let found = if is_own_name { None } else { Some(thawed(self.names.table(&written.parent)?)?) };
        let parent =
            found.as_ref().map(|found| &*found.definition).filter(|it| it.origin != table.origin).unwrap_or(table);
        let invalid = |cause: &str| {
            SqlState::INVALID_FOREIGN_KEY.error(format_args!("{cause} of table {}", quoted(&parent.name)))
        };
        let slots = table.slots(&written.columns, Definition::slot)?;
        let parent_slots = match &written.parent_columns[..] {
            [] if parent.columns[parent.primary_key()[0]].is_hidden() => {
                let missing = format_args!("table {} has no primary key to refer to", quoted(&parent.name));
                return Err(SqlState::UNDEFINED_OBJECT.error(missing));
            }
            [] => parent.primary_key().to_vec(),
            names => names.iter().map(|name| parent.slot(name)).collect::<Result<_>>()?,
        };
        if parent.parent_key(&parent_slots).is_none() {
            let is_on_them = |index: &windrow_catalog::Index| {
                index.is_unique_on_columns()
                    && index.slots.len() == parent_slots.len()
                    && index.slots.iter().all(|slot| parent_slots.contains(slot))
            };
            return Err(match parent.indexes.iter().any(is_on_them) {
                true => SqlState::NOT_NOW.error("a foreign key cannot refer to a constraint that is deferrable"),
                false => invalid("no primary key or UNIQUE constraint is on the referenced columns"),
            });
        } else if slots.len() != parent_slots.len() {
            return Err(invalid("the foreign key must have as many columns as the referenced key"));
        }
        for (own, theirs) in slots.iter().zip(&parent_slots) {
            let (own, theirs) = (&table.columns[*own], &parent.columns[*theirs]);
            if !can_refer(&own.sql_type(), &theirs.sql_type()) {
                let (own, theirs) =
                    [own, theirs].map(|it| format!("{} of type {}", quoted(&it.name), it.sql_type())).into();
                return Err(SqlState::TYPE_MISMATCH.error(format_args!("column {own} cannot refer to column {theirs}")));
            }
        }
        let slots_to_set = table.slots(&written.columns_to_set, Definition::slot)?;
        if !slots_to_set.iter().all(|slot| slots.contains(slot)) {
            return Err(SqlState::INVALID_REFERENCE.error("ON DELETE may set only columns of the foreign key"));
        }
        Ok(ForeignKey {
            id: ObjectId::NONE,
            name: name.unwrap_or_else(|| self.free_name(table, &slots, "fkey")),
            slots,
            parent: parent.origin,
            parent_slots,
            on_delete: action(written.on_delete),
            on_update: action(written.on_update),
            slots_to_set,
            matches_full: written.matches_full,
            deferral: deferral(options),
            is_unvalidated: options.is_unvalidated,
        })
    }
}
