//! A session's settings: SET, SHOW and RESET.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use windrow_codec::text::{self, quoted};
use windrow_codec::{Result, Rounding, SqlState, Type};
use windrow_common::error::unsupported;
use windrow_formats::postgres::{USER, VERSION};
use windrow_values::{Clock, DateOrder, Zone};

/// Settings of a user's own, such as `app.user`, and the bytes in a setting's name and value.
const OWN_MAX: usize = 200;
const BYTES_MAX: usize = 8192;

enum Takes {
    /// Anything. It has no effect here, unless [`Settings::set`] gives it one.
    Any,
    /// Only what means its default, in these spellings.
    Only(&'static [&'static str]),
    OneOf(&'static [&'static str]),
    Switch,
    Time,
    Isolation,
    Nothing,
}

const ON: Takes = Takes::Only(&["on", "true", "1"]);

/// Each one's name, its default, and whether clients are told of a change.
static KNOWN: &[(&str, &str, Takes, bool)] = &[
    ("application_name", "", Takes::Any, true),
    ("bytea_output", "hex", Takes::Only(&["hex"]), false),
    ("check_function_bodies", "on", Takes::Switch, false),
    ("client_encoding", "UTF8", Takes::Only(&["utf8", "utf-8", "unicode", "sql_ascii"]), true),
    ("client_min_messages", "notice", Takes::Any, false),
    ("DateStyle", "ISO, MDY", Takes::Only(&["iso", "mdy", "ymd", "dmy"]), true),
    ("default_table_access_method", "heap", Takes::Any, false),
    ("default_tablespace", "", Takes::Any, false),
    ("default_transaction_isolation", "read committed", Takes::Isolation, false),
    ("default_transaction_read_only", "off", Takes::Switch, true),
    ("extra_float_digits", "1", Takes::Any, false),
    ("idle_in_transaction_session_timeout", "10min", Takes::Time, false),
    ("in_hot_standby", "off", Takes::Nothing, true),
    ("integer_datetimes", "on", Takes::Nothing, true),
    ("IntervalStyle", "postgres", Takes::Only(&["postgres"]), true),
    ("is_superuser", "on", Takes::Nothing, true),
    ("jit", "off", Takes::Switch, false),
    ("lc_collate", "C", Takes::Nothing, false),
    ("lock_timeout", "0", Takes::Time, false),
    ("maintenance_work_mem", "64MB", Takes::Any, false),
    ("max_identifier_length", "255", Takes::Nothing, false),
    ("max_index_keys", "32", Takes::Nothing, false),
    ("row_security", "on", Takes::Switch, false),
    ("search_path", "\"$user\", public", Takes::Any, false),
    ("server_encoding", "UTF8", Takes::Nothing, true),
    ("server_version", VERSION, Takes::Nothing, true),
    ("server_version_num", "150000", Takes::Nothing, false),
    ("session_authorization", USER, Takes::Nothing, true),
    ("standard_conforming_strings", "on", ON, true),
    ("statement_timeout", "0", Takes::Time, false),
    ("synchronous_commit", "on", Takes::Any, false),
    ("TimeZone", "UTC", Takes::Any, true),
    ("transaction_isolation", "", Takes::Isolation, false),
    ("transaction_read_only", "", Takes::Switch, false),
    ("windrow.executor", "auto", Takes::OneOf(&["auto", "interpreter", "datafusion"]), false),
    ("windrow.isolation", "snapshot", Takes::OneOf(&["snapshot", "postgres"]), false),
    ("windrow.last_executor", "", Takes::Nothing, false),
    ("windrow.spread", "auto", Takes::OneOf(&["auto", "always", "never"]), false),
    ("work_mem", "4MB", Takes::Any, false),
    ("xmloption", "content", Takes::Any, false),
];

const UNITS: [(&str, u64); 5] = [("d", 86_400_000), ("h", 3_600_000), ("min", 60_000), ("s", 1000), ("ms", 1)];

#[derive(Clone)]
pub struct Settings {
    /// Those that have been set, by their names in lower case.
    values: BTreeMap<String, String>,
    pub zone: Zone,
    date_order: DateOrder,
    pub path: Arc<[String]>,
    pub statement_timeout: Option<Duration>,
    pub idle_timeout: Option<Duration>,
    pub lock_timeout: Option<Duration>,
    pub is_read_only: bool,
    pub isolation: Isolation,
    pub executor: Executor,
    pub spread: Spread,
}

/// How a transaction is kept apart from others. It follows from its level, and from `windrow.isolation`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Isolation {
    /// The levels are PostgreSQL's. Otherwise a snapshot moves forward when it can, and idle holders of locks are passed.
    pub is_postgres: bool,
    /// Each statement gets a snapshot of its own.
    pub reads_committed: bool,
    pub is_serializable: bool,
}

/// Whether other nodes get a share of a query's work.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Spread {
    /// For a table that is large, or that this node lacks some shards of.
    #[default]
    Auto,
    Always,
    Never,
}

/// What runs a session's queries. Each gives the same answers, so tests check one against the other.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Executor {
    /// The interpreter for few rows, and DataFusion for many.
    #[default]
    Auto,
    Interpreter,
    DataFusion,
}

fn known(name: &str) -> Option<&'static (&'static str, &'static str, Takes, bool)> {
    KNOWN.iter().find(|(known, ..)| known.eq_ignore_ascii_case(name))
}

fn milliseconds(text: &str) -> Option<u64> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = if unit.is_empty() { 1 } else { UNITS.iter().find(|(name, _)| *name == unit.trim())?.1 };
    let total = (number.trim().parse::<f64>().ok()? * unit as f64).round();
    (0.0..=f64::from(i32::MAX)).contains(&total).then_some(total as u64)
}

impl Default for Settings {
    fn default() -> Self {
        let (values, zone, path) = Default::default();
        let mut settings = Self {
            values,
            zone,
            path,
            statement_timeout: None,
            idle_timeout: None,
            lock_timeout: None,
            is_read_only: false,
            isolation: Isolation { is_postgres: false, reads_committed: false, is_serializable: false },
            date_order: DateOrder::MonthFirst,
            executor: Executor::Auto,
            spread: Spread::Auto,
        };
        settings.derive().expect("the defaults are valid");
        settings
    }
}

impl Settings {
    /// The settings that a session starts with. `is_postgres` is the server's default for `windrow.isolation`.
    pub fn of_user(name: &str, is_postgres: bool) -> Self {
        let mut settings = Self::default();
        settings.values.extend(is_postgres.then(|| ("windrow.isolation".into(), "postgres".into())));
        settings.values.insert("session_authorization".into(), name.into());
        settings.derive().expect("the defaults are valid");
        settings
    }

    /// `now` is in microseconds since 1970.
    pub fn clock(&self, now: i64) -> Clock {
        Clock { zone: self.zone, now, date_order: self.date_order }
    }

    /// Its name as PostgreSQL spells it, and its value.
    pub fn show(&self, name: &str) -> Result<(String, String)> {
        let (value, known) = (self.values.get(&name.to_ascii_lowercase()).cloned(), known(name));
        match (value, known) {
            (None, Some((name @ ("transaction_isolation" | "transaction_read_only"), ..))) => {
                Ok((name.to_string(), self.show(&format!("default_{name}"))?.1))
            }
            (value, Some((name, default, ..))) => Ok((name.to_string(), value.unwrap_or(default.to_string()))),
            (Some(value), None) => Ok((name.into(), value)),
            (None, None) => Err(SqlState::UNDEFINED_OBJECT.error(format!("setting {} does not exist", quoted(name)))),
        }
    }

    /// Those that clients are told of, or all.
    pub fn list(&self, only_reported: bool) -> Vec<(String, String)> {
        let listed = KNOWN.iter().filter(|(.., is_reported)| *is_reported || !only_reported);
        listed.filter_map(|(name, ..)| self.show(name).ok()).collect()
    }

    /// With no `value` it gets the one that it has in `initial`. After an error these must be dropped.
    pub fn set(&mut self, name: &str, value: Option<&str>, initial: &Self) -> Result<()> {
        let name = name.to_ascii_lowercase();
        // The engine's own settings are out of reach, and taking one for a user's would suggest otherwise.
        let is_own = name.contains('.') && !name.starts_with("datafusion.") || name.starts_with("enable_");
        if name.starts_with("pg_trgm.") {
            return Err(windrow_common::error::unsupported(format_args!(
                "setting {name} (compare similarity() with a number)"
            )));
        }
        if !is_own {
            self.show(&name)?;
        }
        let Some(value) = value else {
            self.values.remove(&name);
            self.values.extend(initial.values.get(&name).map(|value| (name, value.clone())));
            return self.derive();
        };
        if name.len() + value.len() > BYTES_MAX
            || self.values.len() >= KNOWN.len() + OWN_MAX && !self.values.contains_key(&name)
        {
            return Err(SqlState::LIMIT_EXCEEDED
                .error(format!("a session has at most {OWN_MAX} settings of its own, of {BYTES_MAX} bytes each")));
        }
        let (lower, shown) = (value.to_ascii_lowercase(), format!("{name} = {}", quoted(value)));
        let invalid = || SqlState::INVALID_PARAMETER.error(format_args!("{shown} is not valid"));
        let value = match known(&name).map(|(_, default, takes, _)| (*default, takes)) {
            _ if name == "timezone" => match Zone::parse(value)? {
                Zone::Utc if value.parse::<f64>().is_err() && !lower.starts_with("utc") => value.into(),
                zone => zone.to_string(),
            },
            None | Some((_, Takes::Any)) => value.into(),
            Some((default, Takes::Only(words)))
                if lower.split(',').all(|word| words.contains(&word.trim().trim_matches('\''))) =>
            {
                match ["MDY", "DMY", "YMD"].into_iter().find(|order| lower.contains(&order.to_ascii_lowercase())) {
                    Some(order) => format!("ISO, {order}"),
                    None if name == "datestyle" => self.show(&name)?.1,
                    None => default.into(),
                }
            }
            Some((_, Takes::Only(_))) => return Err(unsupported(shown)),
            Some((_, Takes::OneOf(words))) if words.contains(&lower.as_str()) => lower,
            Some((_, Takes::OneOf(_))) => return Err(invalid()),
            Some((_, Takes::Switch)) => {
                if text::parse(value, Type::Boolean, Rounding::Round).map_err(|_| invalid())? == true.into() {
                    "on"
                } else {
                    "off"
                }
                .into()
            }
            Some((_, Takes::Time)) => match milliseconds(value).ok_or_else(invalid)? {
                0 => "0".into(),
                total => UNITS
                    .iter()
                    .find(|(_, unit)| total % unit == 0)
                    .map(|(name, unit)| format!("{}{name}", total / unit))
                    .unwrap_or_default(),
            },
            Some((_, Takes::Isolation))
                if ["read uncommitted", "read committed", "repeatable read", "serializable"]
                    .contains(&lower.as_str()) =>
            {
                lower
            }
            Some((_, Takes::Isolation)) => return Err(invalid()),
            Some((_, Takes::Nothing)) => {
                return Err(SqlState::FIXED_SETTING.error(format_args!("{name} cannot be changed")));
            }
        };
        self.values.insert(name, value);
        self.derive()
    }

    fn derive(&mut self) -> Result<()> {
        let time = |settings: &Self, name| {
            settings
                .show(name)
                .map(|(_, text)| milliseconds(&text).filter(|total| *total > 0).map(Duration::from_millis))
        };
        self.statement_timeout = time(self, "statement_timeout")?;
        self.idle_timeout = time(self, "idle_in_transaction_session_timeout")?;
        self.lock_timeout = time(self, "lock_timeout")?;
        let level = self.show("transaction_isolation")?.1;
        let is_postgres = self.show("windrow.isolation")?.1 == "postgres";
        let reads_committed = is_postgres && level.starts_with("read");
        self.isolation = Isolation { is_postgres, reads_committed, is_serializable: level == "serializable" };
        self.zone = self.values.get("timezone").map_or(Ok(Zone::Utc), |name| Zone::parse(name))?;
        self.date_order = match self.show("datestyle")?.1.as_str() {
            "ISO, DMY" => DateOrder::DayFirst,
            "ISO, YMD" => DateOrder::YearFirst,
            _ => DateOrder::MonthFirst,
        };
        self.is_read_only = self.show("transaction_read_only")?.1 == "on";
        self.spread = match self.show("windrow.spread")?.1.as_str() {
            "always" => Spread::Always,
            "never" => Spread::Never,
            _ => Spread::Auto,
        };
        self.executor = match self.show("windrow.executor")?.1.as_str() {
            "interpreter" => Executor::Interpreter,
            "datafusion" => Executor::DataFusion,
            _ => Executor::Auto,
        };
        let schema = |name: &str| match name.trim().strip_prefix('"').and_then(|name| name.strip_suffix('"')) {
            Some("$user") => self.values.get("session_authorization").map_or(USER, String::as_str).into(),
            Some(quoted) => quoted.replace("\"\"", "\""),
            None => name.trim().to_ascii_lowercase(),
        };
        self.path = self.show("search_path")?.1.split(',').map(schema).collect();
        Ok(())
    }
}
