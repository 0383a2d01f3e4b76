//! Enums and domains. A column keeps its own copy of its type, so that its rows can be read with no other object.

use std::sync::Arc;

use windrow_catalog::definition::check_name;
use windrow_catalog::{Column, DefaultValue, Domain, Object, ObjectId, TypeKind, UserType, id_as_oid};
use windrow_codec::text::quoted;
use windrow_codec::{Error, Result, SqlState};
use windrow_syntax::ast::{self, ColumnDefault, Rule};
use windrow_values::{Enum, Type, unsupported};

use super::Editor;
use super::column::require_storable;
use crate::bind::{stored, types};
use crate::expr::{Expr, Id};

/// Labels of an enum, and the bytes in one.
const LABELS_MAX: usize = 4000;
const LABEL_BYTES_MAX: usize = 63;

pub fn no_such_type(name: &[String]) -> Error {
    SqlState::UNDEFINED_OBJECT.error(format_args!("type {} does not exist", quoted(&name.join("."))))
}

/// Whether `ty`, or an array of it, is the enum with this id.
fn is_enum(ty: &Type, id: ObjectId) -> bool {
    matches!(ty.element().unwrap_or(ty), Type::Enum(labels) if labels.oid == id_as_oid(id))
}

pub fn uses_type(column: &Column, id: ObjectId) -> bool {
    column.domain.as_ref().is_some_and(|domain| domain.oid == id_as_oid(id)) || is_enum(&column.sql_type(), id)
}

fn check_labels(labels: &[String]) -> Result<()> {
    let mut seen = std::collections::HashSet::new();
    if labels.len() > LABELS_MAX {
        return Err(SqlState::LIMIT_EXCEEDED.error(format_args!("an enum has at most {LABELS_MAX} labels")));
    }
    match labels.iter().find(|label| label.len() > LABEL_BYTES_MAX || !seen.insert(*label)) {
        Some(label) if label.len() > LABEL_BYTES_MAX => {
            Err(SqlState::INVALID_NAME.error(format_args!("an enum's label has at most {LABEL_BYTES_MAX} bytes")))
        }
        Some(label) => {
            Err(SqlState::DUPLICATE_OBJECT.error(format_args!("enum label {} already exists", quoted(label))))
        }
        None => Ok(()),
    }
}

impl Editor<'_> {
    fn add_type(&mut self, name: &[String], kind: impl FnOnce(&mut Self, u32, &str) -> Result<TypeKind>) -> Result<()> {
        let (schema, name) = self.names.place(name)?;
        check_name(&name)?;
        if self.names.find_type(&[schema.clone(), name.clone()]).is_some() || self.schema.is_taken(&schema, &name) {
            return Err(SqlState::DUPLICATE_OBJECT.error(format_args!("type {} already exists", quoted(&name))));
        }
        let id = self.schema.new_id();
        let kind = kind(self, id_as_oid(id), &name)?;
        self.schema.objects.insert(id, Object::Type(UserType { schema, name, kind }));
        Ok(())
    }

    pub(super) fn domain_with_oid(&self, oid: u32) -> Option<&Domain> {
        self.names.tables.objects.values().find_map(|object| match object {
            Object::Type(UserType { kind: TypeKind::Domain(domain), .. }) if domain.oid == oid => Some(domain),
            _ => None,
        })
    }

    pub(super) fn create_enum(&mut self, name: &[String], labels: &[String]) -> Result<()> {
        check_labels(labels)?;
        self.add_type(name, |_, oid, name| {
            Ok(TypeKind::Enum(Enum { oid, name: name.into(), labels: labels.into() }.into()))
        })
    }

    pub(super) fn create_domain(&mut self, name: &[String], declared: &ast::ColumnDefinition) -> Result<()> {
        self.add_type(name, |editor, oid, name| {
            let base = types::resolve(&declared.ty, &editor.names)?;
            require_storable(name, &base.ty)?;
            let inherited = base.domain.unwrap_or(Domain {
                oid,
                name: String::new(),
                base: base.ty,
                not_null: false,
                default: None,
                checks: Vec::new(),
            });
            let mut domain =
                Domain { oid, name: name.into(), not_null: inherited.not_null || declared.not_null, ..inherited };
            match &declared.default {
                Some(ColumnDefault::Identity(_)) => return Err(unsupported("an identity in a domain")),
                Some(default @ ColumnDefault::Expression(expr)) => {
                    let column = Column::of_type(name.into(), &domain.base);
                    editor.default(default, &column)?;
                    domain.default = Some(editor.pinned_default(&editor.sql[expr.span.clone()], &column)?);
                }
                None => {}
            }
            for (number, constraint) in declared.constraints.iter().enumerate() {
                let Rule::Check(check) = &constraint.rule else {
                    return Err(windrow_syntax::syntax_error("a domain has no keys"));
                };
                let missing = |name: &[String]| {
                    SqlState::UNDEFINED_COLUMN.error(format_args!("column {} does not exist", quoted(&name.join("."))))
                };
                let (sql, _) =
                    stored::text(check, editor.sql, |name| if name == ["value"] { Ok(0) } else { Err(missing(name)) })?;
                let value = Expr::column(Id(0), domain.base.clone());
                let sql = stored::pinned_condition(&sql, vec![value], &editor.names, editor.clock)?;
                let usual = format!("{name}_check{}", if number == 0 { String::new() } else { number.to_string() });
                domain.checks.push((constraint.name.clone().unwrap_or(usual), sql));
            }
            // The OIDs of its checks follow its own.
            domain.checks.iter().for_each(|_| _ = editor.schema.new_id());
            Ok(TypeKind::Domain(domain))
        })
    }

    pub(super) fn add_label(
        &mut self,
        name: &[String],
        label: &str,
        if_not_exists: bool,
        neighbour: Option<&String>,
        is_before: bool,
    ) -> Result<()> {
        let (id, own) = self.names.find_type(name).ok_or_else(|| no_such_type(name))?;
        let TypeKind::Enum(old) = &own.kind else {
            return Err(SqlState::WRONG_OBJECT_TYPE.error(format_args!("{} is not an enum", quoted(&own.name))));
        };
        let mut new = Enum::clone(old);
        let missing = |neighbour: &String| {
            SqlState::INVALID_PARAMETER.error(format_args!("{} is not an existing enum label", quoted(neighbour)))
        };
        let place = neighbour
            .map(|neighbour| old.labels.iter().position(|it| it == neighbour).ok_or_else(|| missing(neighbour)))
            .transpose()?;
        new.labels.insert(place.map_or(old.labels.len(), |place| place + usize::from(!is_before)), label.into());
        if let Err(error) = check_labels(&new.labels) {
            return self.excuse(if_not_exists && error.state() == SqlState::DUPLICATE_OBJECT, error);
        }
        let new = Arc::new(new);
        let renew = |ty: &mut Type| {
            if is_enum(ty, id) {
                *ty = if ty.element().is_some() { Type::Enum(new.clone()).array() } else { Type::Enum(new.clone()) };
            }
        };
        let renew_column = |column: &mut Column| {
            column.logical.iter_mut().chain(column.domain.iter_mut().map(|it| &mut it.base)).for_each(renew)
        };
        for (own_id, object) in &mut self.schema.objects {
            match object {
                Object::Type(own) if *own_id == id => own.kind = TypeKind::Enum(new.clone()),
                Object::Type(UserType { kind: TypeKind::Domain(domain), .. }) => renew(&mut domain.base),
                Object::View(view) => view.columns.iter_mut().for_each(renew_column),
                _ => {}
            }
        }
        let users: Vec<_> = self
            .schema
            .tables
            .iter()
            .filter(|(_, table)| table.columns.iter().any(|it| uses_type(it, id)))
            .map(|(id, table)| (*id, table.clone()))
            .collect();
        for (table_id, table) in users {
            let mut table = Arc::unwrap_or_clone(table);
            table.columns.iter_mut().for_each(renew_column);
            // An index has the places of the labels, so it is built anew.
            let is_stale =
                |slots: &[usize]| place.is_some() && slots.iter().any(|slot| uses_type(&table.columns[*slot], id));
            let stale: Vec<_> =
                (0..table.indexes.len()).filter(|index| is_stale(&table.indexes[*index].slots)).collect();
            stale.into_iter().for_each(|index| table.indexes[index].id = self.schema.new_id());
            self.schema.tables.insert(table_id, table.into());
        }
        Ok(())
    }

    /// Drops a type. Without `cascade` nothing may use it.
    pub(super) fn drop_type(&mut self, id: ObjectId, cascade: bool) -> Result<()> {
        let Some(Object::Type(own)) = self.schema.objects.remove(&id) else { return Ok(()) };
        let what = format!("type {}", quoted(&own.name));
        let is_built_on = |object: &Object| matches!(object, Object::Type(UserType { kind: TypeKind::Domain(it), .. }) if is_enum(&it.base, id));
        for domain in
            Vec::from_iter(self.schema.objects.iter().filter(|(_, object)| is_built_on(object)).map(|(id, _)| *id))
        {
            if cascade { self.drop_type(domain, true)? } else { return Err(super::drop::needed(&what, "a domain")) }
        }
        for (table_id, table) in self.schema.tables.clone().into_iter().filter(|(_, table)| table.made_for.is_none()) {
            for (slot, _) in table.visible().filter(|(_, column)| uses_type(column, id)) {
                if !cascade {
                    return Err(super::drop::needed(&what, &table.name));
                }
                let mut changed = self.schema.table(table_id).clone();
                self.drop_column(&mut changed, slot, true)?;
                self.schema.put(Some(table_id), changed);
            }
        }
        self.drop_casts(&own, &what, cascade)?;
        self.drop_views(&what, cascade, |read| read.id == id)
    }

    /// Drops the checks, defaults and indexes of tables that cast to a type. Without `cascade` there must be none.
    fn drop_casts(&mut self, own: &UserType, what: &str, cascade: bool) -> Result<()> {
        let casts = |sql: &String| stored::names_type(sql, own);
        for (id, table) in self.schema.tables.clone() {
            if table.made_for.is_some() || !stored::texts_of_table(&table).any(casts) {
                continue;
            } else if !cascade {
                return Err(super::drop::needed(what, &table.name));
            }
            let mut table = Arc::unwrap_or_clone(table);
            table.checks.retain(|check| !casts(&check.sql));
            table.indexes.retain(|index| !index.predicate.iter().any(casts));
            for column in table.columns.iter_mut().filter(|column| stored::text_of_default(column).is_some_and(casts)) {
                column.default = DefaultValue::Null;
            }
            self.schema.put(Some(id), table);
        }
        Ok(())
    }

    /// Fails if a domain that remains casts to a type that has been dropped.
    pub(super) fn require_types_of_domains(&self) -> Result<()> {
        let old_types = self.names.tables.objects.iter().filter(|(id, _)| !self.schema.objects.contains_key(id));
        for (_, gone) in old_types {
            let Object::Type(gone) = gone else { continue };
            for object in self.schema.objects.values() {
                if let Object::Type(UserType { name, kind: TypeKind::Domain(domain), .. }) = object
                    && stored::texts_of_domain(domain).any(|sql| stored::names_type(sql, gone))
                {
                    let (gone, name) = (quoted(&gone.name), quoted(name));
                    let cause = format!("cannot drop type {gone}, since domain {name} casts to it; drop that first");
                    return Err(SqlState::STILL_NEEDED.error(cause));
                }
            }
        }
        Ok(())
    }
}
