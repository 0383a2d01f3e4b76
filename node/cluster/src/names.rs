//! The tables and objects at one time, and finding them by name.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use windrow_catalog::definition::DEFAULT_SCHEMA;
use windrow_catalog::{
    DATABASE, Definition, ForeignKey, NamedSequence, Object, ObjectId, Schema, SchemaChange, State, User, View,
};
use windrow_codec::text::quoted;
use windrow_codec::{Diagnostics, Error, Result, SqlState};

use crate::Table;

/// What a name refers to. Tables, views, indexes and sequences share the names of a schema.
#[derive(Clone)]
pub enum Named {
    Table(Arc<Table>),
    View(ObjectId, Arc<View>),
    /// An index: its table, and its position among that table's indexes.
    Index(Arc<Table>, usize),
    Sequence(Arc<NamedSequence>),
}

/// One version of the schema, with the routes to each table's shards.
#[derive(Default)]
pub struct Tables {
    /// The schema's version, the same on every node. A transaction's own schema has a number that no other has.
    pub version: u64,
    pub last_id: u64,
    /// Every table, including the hidden ones.
    pub by_id: BTreeMap<ObjectId, Arc<Table>>,
    pub objects: BTreeMap<ObjectId, Object>,
    /// What each name refers to, by schema and then by name.
    pub schemas: BTreeMap<String, BTreeMap<String, Named>>,
    /// The generation of each sequence's counter that has been set.
    pub generations: BTreeMap<ObjectId, u64>,
    /// The transactions that are changing the schema, by the ids of their objects.
    pub changes: BTreeMap<ObjectId, SchemaChange>,
    /// The tables that users see, by origin.
    origins: BTreeMap<ObjectId, Arc<Table>>,
    /// The foreign keys that refer to each origin.
    referrers: BTreeMap<ObjectId, Vec<Referrer>>,
}

/// A foreign key, with the table that has it.
#[derive(Clone)]
pub struct Referrer {
    pub child: Arc<Table>,
    place: usize,
}

impl Referrer {
    pub fn key(&self) -> &ForeignKey {
        &self.child.definition.foreign_keys[self.place]
    }
}

/// The versions of transactions' own schemas count up from here.
const FIRST_OWN_VERSION: u64 = 1 << 63;

pub fn no_such_table(name: &str) -> Error {
    SqlState::UNDEFINED_TABLE.error(format_args!("table {} does not exist", quoted(name)))
}

impl Tables {
    pub(super) fn new(state: &State, by_id: BTreeMap<ObjectId, Arc<Table>>) -> Self {
        let set = state.header.counters.iter().filter(|(_, counter)| counter.generation > 0);
        Self {
            version: state.header.schema_version,
            last_id: state.header.last_id,
            generations: set.map(|(id, counter)| (*id, counter.generation)).collect(),
            ..Self::of(by_id, state.objects.clone())
        }
    }

    /// This schema with a transaction's own changes. `None` stands for what it has dropped.
    ///
    /// Fails if one of its tables has no shards, since another has dropped it or the change has been given up.
    pub fn with_changes<'a>(
        &self,
        tables: impl Iterator<Item = (ObjectId, Option<&'a Arc<Definition>>)>,
        objects: impl Iterator<Item = (ObjectId, Option<&'a Object>)>,
    ) -> Result<Self> {
        static NEXT_VERSION: AtomicU64 = AtomicU64::new(FIRST_OWN_VERSION);
        let mut by_id = self.by_id.clone();
        for (id, definition) in tables {
            let stored = by_id.remove(&id);
            if let Some(definition) = definition {
                let gone = || SqlState::CONFLICT.error("a table that the transaction has changed is gone; try again");
                by_id.insert(id, Table::uncommitted(id, definition.clone(), stored.ok_or_else(gone)?.shards.clone()));
            }
        }
        let mut all = self.objects.clone();
        for (id, object) in objects {
            all.remove(&id);
            all.extend(object.map(|object| (id, object.clone())));
        }
        let version = NEXT_VERSION.fetch_add(1, Relaxed);
        Ok(Self { version, last_id: self.last_id, generations: self.generations.clone(), ..Self::of(by_id, all) })
    }

    /// Whether this is a transaction's own schema.
    pub fn is_uncommitted(&self) -> bool {
        self.version >= FIRST_OWN_VERSION
    }

    fn of(by_id: BTreeMap<ObjectId, Arc<Table>>, objects: BTreeMap<ObjectId, Object>) -> Self {
        let mut schemas = BTreeMap::from([(DEFAULT_SCHEMA.to_owned(), BTreeMap::new())]);
        let mut tables = Self::default();
        for (id, object) in &objects {
            match object {
                Object::Schema(name) => _ = schemas.entry(name.clone()).or_default(),
                Object::User(_) | Object::Type(_) => {}
                Object::Change(change) => _ = tables.changes.insert(*id, change.clone()),
                Object::Sequence(own) => {
                    let names = schemas.entry(own.schema.clone()).or_default();
                    names.insert(own.name.clone(), Named::Sequence(own.clone().into()));
                }
                Object::View(view) => {
                    let names = schemas.entry(view.schema.clone()).or_default();
                    names.insert(view.name.clone(), Named::View(*id, view.clone().into()));
                }
            }
        }
        for table in by_id.values().filter(|table| table.definition.made_for.is_none()) {
            let names = schemas.entry(table.definition.schema.clone()).or_default();
            let indexes = &table.definition.indexes;
            names.insert(table.definition.name.clone(), Named::Table(table.clone()));
            names.extend(
                (0..).zip(indexes).map(|(place, index)| (index.name.clone(), Named::Index(table.clone(), place))),
            );
            // Release 0.1.0 let a table have the name of a column's sequence.
            for own in table.definition.own_sequences(&objects) {
                names.entry(own.name.clone()).or_insert_with(|| Named::Sequence(own.into()));
            }
            tables.origins.insert(table.definition.origin, table.clone());
            for (place, key) in table.definition.foreign_keys.iter().enumerate() {
                tables.referrers.entry(key.parent).or_default().push(Referrer { child: table.clone(), place });
            }
        }
        Self { by_id, objects, schemas, ..tables }
    }

    pub fn table_by_origin(&self, origin: ObjectId) -> Option<&Arc<Table>> {
        self.origins.get(&origin)
    }

    /// The foreign keys that refer to `table`, its own among them.
    pub fn referrers(&self, table: &Definition) -> &[Referrer] {
        self.referrers.get(&table.origin).map_or(&[], Vec::as_slice)
    }

    /// Whether `table` has a foreign key, or one refers to it.
    pub fn has_references(&self, table: &Definition) -> bool {
        !table.foreign_keys.is_empty() || !self.referrers(table).is_empty()
    }

    pub fn sequences(&self) -> impl Iterator<Item = &Arc<NamedSequence>> {
        let all = self.schemas.values().flat_map(BTreeMap::values);
        all.filter_map(|named| if let Named::Sequence(own) = named { Some(own) } else { None })
    }

    /// A copy for a statement to change.
    pub fn edit(&self) -> Schema {
        let tables = self.by_id.iter().map(|(id, table)| (*id, table.definition.clone())).collect();
        Schema::new(self.version, self.last_id, tables, self.objects.clone())
    }

    /// Each user, with their id.
    pub fn users(&self) -> impl Iterator<Item = (ObjectId, &User)> {
        self.objects.iter().filter_map(|(id, object)| match object {
            Object::User(user) => Some((*id, user)),
            _ => None,
        })
    }

    pub fn type_by_id(&self, id: ObjectId) -> Option<&windrow_catalog::UserType> {
        if let Object::Type(own) = self.objects.get(&id)? { Some(own) } else { None }
    }

    /// Names the table in an error that names only its unique index.
    pub fn complete(&self, error: Error) -> Error {
        let Diagnostics { schema: Some(schema), table: None, constraint: Some(index), .. } = error.diagnostics() else {
            return error;
        };
        match self.named(schema, index) {
            Some(Named::Index(table, _)) => error.with(table.definition.diagnostics()),
            _ => error,
        }
    }

    fn named(&self, schema: &str, name: &str) -> Option<&Named> {
        self.schemas.get(schema)?.get(name)
    }

    /// Finds a table by a name from outside SQL, `table` or `schema.table`: as written or, failing that, in lower case.
    pub fn get_or_folded(&self, name: &str) -> Result<Arc<Table>> {
        let find = |name: &str| {
            let qualified = || name.split_once('.').and_then(|(schema, name)| self.named(schema, name));
            self.named(DEFAULT_SCHEMA, name).or_else(qualified).cloned()
        };
        find(name).or_else(|| find(&name.to_ascii_lowercase())).ok_or_else(|| no_such_table(name))?.into_table(name)
    }

    /// The view with this id, or the table or sequence with this origin.
    pub fn by_origin(&self, id: ObjectId) -> Option<Named> {
        let mut all = self.schemas.values().flat_map(BTreeMap::values);
        all.find(|named| named.origin() == id).cloned()
    }
}

impl Named {
    pub fn origin(&self) -> ObjectId {
        match self {
            Self::Table(table) => table.definition.origin,
            Self::View(id, _) => *id,
            Self::Index(table, place) => table.definition.indexes[*place].id,
            Self::Sequence(own) => own.sequence.origin(),
        }
    }

    pub fn into_table(self, name: &str) -> Result<Arc<Table>> {
        let Self::Table(table) = self else {
            return Err(SqlState::WRONG_OBJECT_TYPE.error(format_args!("{} is not a table", quoted(name))));
        };
        Ok(table)
    }
}

/// Resolves names for one session, by its `search_path`.
#[derive(Clone, Default)]
pub struct Namespace {
    pub tables: Arc<Tables>,
    /// The schemas that a bare name is looked for in.
    pub path: Arc<[String]>,
}

impl Namespace {
    /// A dotted name's schema, if it has one, and its last part.
    fn split(parts: &[String]) -> Result<(Option<&str>, &str)> {
        match parts {
            [name] => Ok((None, name)),
            [schema, name] => Ok((Some(schema), name)),
            [database, schema, name] if database == DATABASE => Ok((Some(schema), name)),
            _ => Err(windrow_common::error::unsupported(format_args!(
                "{}, in another database,",
                quoted(&parts.join("."))
            ))),
        }
    }

    pub fn find(&self, parts: &[String]) -> Result<Named> {
        let found = match Self::split(parts)? {
            (Some(schema), name) => self.tables.named(schema, name),
            (None, name) => self.path.iter().find_map(|schema| self.tables.named(schema, name)),
        };
        found.cloned().ok_or_else(|| no_such_table(&parts.join(".")))
    }

    /// The enum or domain of this name.
    pub fn find_type(&self, parts: &[String]) -> Option<(ObjectId, &windrow_catalog::UserType)> {
        let (schema, name) = Self::split(parts).ok()?;
        let in_schema = |schema: &str| {
            self.tables.objects.iter().find_map(|(id, object)| match object {
                Object::Type(own) if own.schema == schema && own.name == name => Some((*id, own)),
                _ => None,
            })
        };
        schema.map_or_else(|| self.path.iter().find_map(|schema| in_schema(schema)), in_schema)
    }

    pub fn table(&self, parts: &[String]) -> Result<Arc<Table>> {
        self.find(parts)?.into_table(&parts.join("."))
    }

    pub fn sequence(&self, parts: &[String]) -> Result<Arc<NamedSequence>> {
        let name = quoted(&parts.join("."));
        match self.find(parts) {
            Ok(Named::Sequence(own)) => Ok(own),
            Ok(_) => Err(SqlState::WRONG_OBJECT_TYPE.error(format_args!("{name} is not a sequence"))),
            Err(_) => Err(SqlState::UNDEFINED_TABLE.error(format_args!("sequence {name} does not exist"))),
        }
    }

    /// The schema in which a bare name is created: the first in the path that exists.
    pub fn current_schema(&self) -> Option<&str> {
        self.path.iter().map(String::as_str).find(|schema| self.tables.schemas.contains_key(*schema))
    }

    /// The schema and the name under which to create an object called `parts`.
    pub fn place(&self, parts: &[String]) -> Result<(String, String)> {
        let (schema, name) = Self::split(parts)?;
        match schema.or(self.current_schema()) {
            Some(schema) if self.tables.schemas.contains_key(schema) => Ok((schema.into(), name.into())),
            Some(schema) => Err(SqlState::INVALID_SCHEMA.error(format!("schema {} does not exist", quoted(schema)))),
            None => Err(SqlState::INVALID_SCHEMA.error("no schema of the search_path exists")),
        }
    }
}
