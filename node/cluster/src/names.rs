//! The tables and objects at one time, and finding them by name.

use std::collections::BTreeMap;
use std::sync::Arc;

use windrow_catalog::definition::DEFAULT_SCHEMA;
use windrow_catalog::{DATABASE, Object, ObjectId, Schema, State, User, View};
use windrow_codec::text::quoted;
use windrow_codec::{Diagnostics, Error, Result, SqlState};

use crate::Table;

/// What a name refers to. Tables, views and indexes share the names of a schema.
#[derive(Clone)]
pub enum Named {
    Table(Arc<Table>),
    View(ObjectId, Arc<View>),
    /// An index: its table, and its position among that table's indexes.
    Index(Arc<Table>, usize),
}

/// One version of the schema, with the routes to each table's shards.
#[derive(Default)]
pub struct Tables {
    /// The schema's version, the same on every node.
    pub version: u64,
    pub last_id: u64,
    /// Every table, including the hidden ones.
    pub by_id: BTreeMap<ObjectId, Arc<Table>>,
    pub objects: BTreeMap<ObjectId, Object>,
    /// What each name refers to, by schema and then by name.
    pub schemas: BTreeMap<String, BTreeMap<String, Named>>,
}

pub fn no_such_table(name: &str) -> Error {
    SqlState::UNDEFINED_TABLE.error(format_args!("table {} does not exist", quoted(name)))
}

impl Tables {
    pub(super) fn new(state: &State, by_id: BTreeMap<ObjectId, Arc<Table>>) -> Self {
        let mut schemas = BTreeMap::from([(DEFAULT_SCHEMA.to_owned(), BTreeMap::new())]);
        for (id, object) in &state.objects {
            match object {
                Object::Schema(name) => _ = schemas.entry(name.clone()).or_default(),
                Object::User(_) | Object::Type(_) => {}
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
        }
        let version = state.header.schema_version;
        let last_id = state.header.last_id;
        Self { version, last_id, by_id, objects: state.objects.clone(), schemas }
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
            Object::Schema(_) | Object::View(_) | Object::Type(_) => None,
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

    /// The view with this id, or the table with this origin.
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
