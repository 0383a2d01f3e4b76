//! `pg_catalog` and `information_schema`, whose tables are read as any others are, and the functions about the session.

mod constraints;
mod functions;
mod objects;
mod rows;
mod tables;
mod views;

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock, Mutex, OnceLock};
use std::time::Duration;

use objects::Objects;
use windrow_cluster::Namespace;
use windrow_values::{Datum, Type};

use crate::Settings;

/// The tables whose names begin so show the cluster from inside. Each is a list of its overview.
pub const OVERVIEW_PREFIX: &str = "windrow_";

pub enum Relation {
    Table(&'static str),
    View(&'static str),
}

pub struct Column {
    pub name: &'static str,
    pub ty: Type,
    /// The value in a row that leaves it out.
    usual: Datum,
}

/// What a statement's functions have asked of its session.
#[derive(Default)]
pub struct Effects {
    /// From `set_config`: a name, a value, and whether it is local.
    pub settings: Vec<(String, String, bool)>,
    /// The connections that `pg_cancel_backend` has named.
    pub cancelled: Vec<i32>,
    /// What `pg_sleep` has yet to wait.
    pub sleep: Duration,
}

/// The session and the catalog, as one statement sees them.
pub struct Surroundings {
    pub names: Namespace,
    pub settings: Arc<Settings>,
    pub process: i32,
    pub user: Arc<str>,
    /// When the statement began, in microseconds since 1970.
    pub started: i64,
    /// Present if the statement needs it.
    pub overview: Option<serde_json::Value>,
    pub effects: Mutex<Effects>,
    pub objects: OnceLock<Objects>,
}

impl Surroundings {
    /// The catalog alone, for looking up names apart from any session.
    pub fn of_catalog(names: Namespace) -> Self {
        let (settings, user, effects, objects) = Default::default();
        Self { names, settings, process: 0, user, started: 0, overview: None, effects, objects }
    }

    fn objects(&self) -> &Objects {
        self.objects.get_or_init(|| Objects::of(&self.names))
    }

    pub fn effects(&self) -> std::sync::MutexGuard<'_, Effects> {
        self.effects.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    fn listed(&self, list: &str) -> &[serde_json::Value] {
        self.overview.as_ref().and_then(|all| all[list].as_array()).map_or(&[], Vec::as_slice)
    }
}

/// The catalog's table or view of this name, with its schema.
pub fn find(name: &[String], path: &[String]) -> Option<(&'static str, Relation)> {
    let (schema, bare) = match name {
        [bare] => (None, bare),
        [.., schema, bare] => (Some(schema.as_str()), bare),
        [] => return None,
    };
    let own = || {
        let table = tables::ALL.iter().find(|(table, ..)| table == bare).map(|(table, ..)| Relation::Table(table));
        Some(("pg_catalog", table.or_else(|| views::sql(bare).filter(|_| !bare.contains('.')).map(Relation::View))?))
    };
    let standard = || Some(("information_schema", Relation::View(views::sql(&format!("information_schema.{bare}"))?)));
    match schema {
        Some("pg_catalog") => own(),
        Some("information_schema") => standard(),
        Some(_) => None,
        None => own().or_else(|| path.iter().any(|schema| schema == "information_schema").then(standard).flatten()),
    }
}

pub fn layout(table: &str) -> &'static [Column] {
    static LAYOUTS: LazyLock<BTreeMap<&str, Vec<Column>>> =
        LazyLock::new(|| tables::ALL.iter().map(|(name, _, columns)| (*name, parse_layout(columns))).collect());
    LAYOUTS.get(table).map_or(&[], Vec::as_slice)
}

fn parse_layout(text: &'static str) -> Vec<Column> {
    let mut ty = Type::Text;
    let mut columns = Vec::new();
    for word in text.split(' ') {
        if let Some(name) = word.strip_suffix(':') {
            let element = Type::named(name.trim_end_matches("[]")).expect("the layouts name built-in types");
            ty = if name.ends_with("[]") { element.array() } else { element };
            continue;
        }
        let blank = match &ty {
            Type::Bool => Some("f"),
            Type::Byte => Some(""),
            other => (other.category() == windrow_values::Category::Number).then_some("0"),
        };
        let (name, usual) = word.split_once('=').map_or((word, blank), |(name, usual)| (name, Some(usual)));
        let usual =
            usual.map(|text| Datum::parse(text, &ty, Default::default()).expect("the layouts have valid values"));
        columns.push(Column { name, ty: ty.clone(), usual: usual.into() });
    }
    columns
}
