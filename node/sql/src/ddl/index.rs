//! CREATE INDEX.

use windrow_catalog::{Column, Deferral, Definition, Index, IndexKind, Object, ObjectId};
use windrow_cluster::Namespace;
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_syntax::ast;
use windrow_values::{Type, unsupported};

use super::column::require_storable;
use super::table::{has_jsonb, require_key_type, require_keys};
use super::{Editor, thawed};
use crate::bind::stored;

/// The columns that the entries of a partial or computed unique index have for its `keys`.
fn key_columns(table: &Definition, keys: &[(String, String)]) -> Result<Vec<Column>> {
    let column = |(sql, _): &(String, String)| {
        let name = stored::restored(sql, table)?;
        let ty = stored::value(sql, table, &Namespace::default())?.ty;
        require_storable(&name, &ty).and_then(|()| require_key_type(&ty))?;
        Ok(Column::new(name, ty.stored()))
    };
    keys.iter().map(column).collect()
}

impl Editor<'_> {
    pub(super) fn create_index(&mut self, create: &ast::CreateIndex) -> Result<()> {
        let old = thawed(self.names.table(&create.table)?)?;
        let mut table = Definition::clone(&old.definition);
        let is_plain =
            create.keys.iter().all(|(key, _)| matches!(key.kind, ast::ExprKind::Name(_))) && create.predicate.is_none();
        table.slots(&create.included, Definition::slot)?;
        let mut keys = Vec::new();
        let mut slots = Vec::new();
        for (key, options) in &create.keys {
            let (sql, used) = self.store(key, &table)?;
            let mut own_types = self.names.tables.objects.values();
            if own_types.any(|object| matches!(object, Object::Type(own) if stored::names_type(&sql, own))) {
                return Err(unsupported("a cast to an enum or a domain in the key of an index"));
            }
            keys.push((sql, options.clone()));
            slots.extend(used.into_iter().filter(|slot| !slots.contains(slot)).collect::<Vec<_>>());
        }
        require_keys(&table, if create.is_unique && is_plain { &slots } else { &[] })?;
        let key_columns = if create.is_unique && !is_plain { key_columns(&table, &keys)? } else { Vec::new() };
        let name = create.name.clone().unwrap_or_else(|| self.free_name(&table, &slots, "idx"));
        let (predicate, used): (_, Option<Vec<_>>) =
            create.predicate.as_ref().map(|it| self.store_condition(it, &table)).transpose()?.unzip();
        slots.extend(used.into_iter().flatten());
        let method = create.method.clone().unwrap_or_else(|| "btree".into());
        if !Index::METHODS.iter().any(|(known, _)| *known == method) {
            return Err(
                SqlState::UNDEFINED_OBJECT.error(format_args!("access method {} does not exist", quoted(&method)))
            );
        }
        if !["gin", "gist"].contains(&method.as_str())
            && keys.iter().any(|(_, it)| it.to_ascii_lowercase().contains("_trgm_ops"))
        {
            return Err(SqlState::UNDEFINED_OBJECT
                .error(format_args!("{method} has no trigram operator class; write USING gin")));
        }
        if keys.len() > Index::KEYS_MAX {
            return Err(SqlState::LIMIT_EXCEEDED.error(format_args!("an index has at most {} keys", Index::KEYS_MAX)));
        }
        if self.is_free(&table.schema, &name, create.if_not_exists)? {
            let kind = if create.is_unique { IndexKind::Unique } else { IndexKind::Plain };
            let trims_jsonb = create.is_unique
                && (has_jsonb(&table, &slots) || key_columns.iter().any(|it| it.sql_type() == Type::Jsonb));
            let index = table.indexes.push_mut(Index {
                trims_jsonb,
                id: ObjectId::NONE,
                name,
                kind,
                method,
                keys,
                predicate,
                slots,
                entries: None,
                key_columns,
                equates_nulls: create.is_unique && create.equates_nulls,
                deferral: Deferral::Never,
            });
            if index.usage().is_none() && index.method != "brin" {
                let idle = "only btree, hash and trigram indexes speed up queries; this one is just recorded";
                self.notices.push(SqlState::NOTICE.error(idle));
            }
            (self.table, self.source) = (Some(self.schema.put(Some(old.id), table)), create.is_unique.then_some(old));
        }
        Ok(())
    }
}
