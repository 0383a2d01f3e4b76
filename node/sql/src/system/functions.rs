//! The functions that ask about the session or the catalog.

use std::time::{Duration, SystemTime};

use windrow_catalog::DATABASE;
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_formats::postgres::{USER, VERSION};
use windrow_functions::Session;
use windrow_values::{Datum, Reg, Type};

use super::Surroundings;

impl Surroundings {
    fn sleep(&self, seconds: f64) -> Datum {
        let mut effects = self.effects();
        effects.sleep =
            effects.sleep.saturating_add(Duration::try_from_secs_f64(seconds.clamp(0.0, 1e9)).unwrap_or_default());
        "".into()
    }

    /// Says whether the connection is busy with something that this user may see, and so cancel.
    fn cancel(&self, id: i64) -> bool {
        let may = self.listed("queries").iter().any(|query| query["id"] == id && query["query"].is_string());
        self.effects().cancelled.extend(i32::try_from(id).ok().filter(|_| may));
        may
    }

    fn setting(&self, name: &str) -> Result<String> {
        let changed = self
            .effects()
            .settings
            .iter()
            .rev()
            .find(|(own, ..)| own.eq_ignore_ascii_case(name))
            .map(|(_, value, _)| value.clone());
        changed.map_or_else(|| Ok(self.settings.show(name)?.1), Ok)
    }

    /// The object of this kind that a name means, if there is one.
    fn lookup(&self, name: &Datum, kind: Reg) -> Datum {
        self.objects().find(name.str(), kind).map(|oid| self.objects().named(oid, kind)).into()
    }
}

impl Session for Surroundings {
    fn call(&self, function: &str, arguments: &[Datum]) -> Result<Datum> {
        let number = |place: usize| arguments.get(place).map_or(0, Datum::int);
        let text = |place: usize| arguments[place].str();
        Ok(match function {
            "version" => format!("PostgreSQL {VERSION}").into(),
            "current_database" | "current_catalog" => DATABASE.into(),
            "current_user" | "current_role" | "session_user" | "user" => Datum::Text(self.user.clone()),
            "current_schema" => self.names.current_schema().into(),
            "current_schemas" => {
                let existing = self
                    .names
                    .path
                    .iter()
                    .map(String::as_str)
                    .filter(|schema| self.names.tables.schemas.contains_key(*schema));
                arguments[0].is_true().then_some("pg_catalog").into_iter().chain(existing).collect()
            }
            "current_setting" if arguments.get(1).is_some_and(Datum::is_true) => self.setting(text(0)).ok().into(),
            "current_setting" => self.setting(text(0))?.into(),
            "set_config" => {
                crate::Settings::clone(&self.settings).set(text(0), Some(text(1)), &self.settings)?;
                let mut effects = self.effects();
                effects.settings.retain(|(name, ..)| !name.eq_ignore_ascii_case(text(0)));
                effects.settings.push((text(0).to_ascii_lowercase(), text(1).into(), arguments[2].is_true()));
                arguments[1].clone()
            }
            "statement_timestamp" => Datum::TimestampTz(self.started),
            "pg_backend_pid" => self.process.into(),
            "pg_cancel_backend" => self.cancel(number(0)).into(),
            "pg_sleep" => self.sleep(arguments[0].float()),
            "pg_sleep_for" => self.sleep(arguments[0].interval().span() as f64 / 1e6),
            "pg_sleep_until" => {
                self.sleep(number(0) as f64 / 1e6 - SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64())
            }
            "pg_get_userbyid" => self.objects().role_name(number(0)).unwrap_or(USER).into(),
            "format_type" if arguments[0].is_null() => Datum::Null,
            "format_type" => self
                .objects()
                .type_name(number(0), Some(number(1)).filter(|_| !arguments[1].is_null()))
                .unwrap_or_else(|| "???".into())
                .into(),
            "to_regclass" => self.lookup(&arguments[0], Reg::Class),
            "to_regtype" => self.lookup(&arguments[0], Reg::Type),
            "to_regnamespace" => self.lookup(&arguments[0], Reg::Namespace),
            "to_regrole" => self.lookup(&arguments[0], Reg::Role),
            "to_regproc" => self.lookup(&arguments[0], Reg::Proc),
            "pg_table_is_visible" => self.objects().is_visible(number(0)).into(),
            "pg_type_is_visible" => self.objects().type_name(number(0), None).map(|name| !name.contains('.')).into(),
            "pg_get_viewdef" => {
                let view = if let Datum::Text(_) = arguments[0] {
                    self.object(&arguments[0], &Type::Reg(Reg::Class))?.int()
                } else {
                    number(0)
                };
                self.objects().view_definition(view).into()
            }
            "pg_get_indexdef" => self.objects().index_definition(number(0), number(1))?.into(),
            "pg_get_constraintdef" => self.objects().constraint_definition(number(0))?.into(),
            "pg_get_serial_sequence" => self.objects().serial_sequence(text(0), text(1)).into(),
            _ => return Err(windrow_common::error::internal()),
        })
    }

    fn object(&self, value: &Datum, ty: &Type) -> Result<Datum> {
        let Type::Reg(kind) = ty else { return Err(windrow_common::error::internal()) };
        let oid = match value {
            Datum::Text(name) if let Ok(oid) = name.parse::<u32>() => oid.into(),
            Datum::Text(name) if &**name == "-" => 0,
            Datum::Text(name) | Datum::Char(name, _) => self.objects().find(name, *kind).ok_or_else(|| {
                let (state, what) = match kind {
                    Reg::Class => (SqlState::UNDEFINED_TABLE, "relation"),
                    Reg::Namespace => (SqlState::INVALID_SCHEMA, "schema"),
                    Reg::Type => (SqlState::UNDEFINED_OBJECT, "type"),
                    Reg::Role => (SqlState::UNDEFINED_OBJECT, "role"),
                    Reg::Proc | Reg::Procedure => (SqlState::UNDEFINED_FUNCTION, "function"),
                };
                state.error(format_args!("{what} {} does not exist", quoted(name)))
            })?,
            number => number.int() & 0xFFFF_FFFF,
        };
        // A built-in type's name needs no look at the catalog.
        Ok(match Type::of_oid(oid as u32).filter(|_| *kind == Reg::Type) {
            Some(ty) => Datum::named(oid, ty.to_string()),
            None => self.objects().named(oid, *kind),
        })
    }
}
