//! Columns: their types and their defaults.

use windrow_catalog::{Column, DefaultValue, Identity, Sequence};
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_syntax::ast::{self, ColumnDefault};
use windrow_values::{Type, Zone, unsupported};

use super::Editor;
use super::sequence::{bits_of, configured};
use crate::bind::{stored, types};
use crate::eval::Frame;
use crate::expr::Expr;

/// The type of a SERIAL column.
fn serial_type(ty: &ast::TypeName) -> Option<Type> {
    match ty.name.join(".").as_str() {
        _ if ty.is_array => None,
        "smallserial" | "serial2" => Some(Type::Int2),
        "serial" | "serial4" => Some(Type::Int4),
        "bigserial" | "serial8" => Some(Type::Int8),
        _ => None,
    }
}

/// Fails unless a column can be of this type.
pub fn require_storable(name: &str, ty: &Type) -> Result<()> {
    match ty.element().unwrap_or(ty) {
        Type::Record(_) | Type::Void | Type::Bit | Type::Unknown => {
            Err(unsupported(format_args!("column {}, of type {ty},", quoted(name))))
        }
        Type::Reg(_) if ty.element().is_some() => {
            Err(unsupported(format_args!("column {}, of type {ty},", quoted(name))))
        }
        _ => Ok(()),
    }
}

fn sequence(ty: &Type, options: Option<&ast::Identity>) -> Result<DefaultValue> {
    let usual = ast::SequenceOptions::default();
    let given = options.map_or(&usual, |identity| &identity.options);
    let identity = options.map(|options| if options.is_always { Identity::Always } else { Identity::ByDefault });
    Ok(DefaultValue::Sequence(Sequence {
        identity,
        name: given.name.clone(),
        bits: None,
        ..configured(None, bits_of(ty)?, given)?
    }))
}

impl Editor<'_> {
    pub(super) fn new_column(&mut self, declared: &ast::ColumnDefinition) -> Result<Column> {
        let serial = serial_type(&declared.ty);
        let (ty, domain) = match &serial {
            Some(ty) => (ty.clone(), None),
            None => types::resolve(&declared.ty, &self.names).map(|it| (it.ty, it.domain))?,
        };
        require_storable(&declared.name, &ty)?;
        let mut column = Column { not_null: declared.not_null, domain, ..Column::of_type(declared.name.clone(), &ty) };
        column.default = match (&declared.default, column.domain.as_ref().and_then(|domain| domain.default.as_ref())) {
            (Some(_), _) if serial.is_some() => {
                return Err(windrow_syntax::syntax_error(format_args!(
                    "column {} has several defaults",
                    quoted(&column.name)
                )));
            }
            (Some(default), _) => self.default(default, &column)?,
            (None, Some(sql)) => self.default_of_sql(sql, &column)?,
            (None, None) if serial.is_some() => sequence(&ty, None)?,
            (None, None) => DefaultValue::Null,
        };
        column.not_null |= column.sequence().is_some_and(|it| it.identity.is_some()) || serial.is_some();
        column.domain.iter_mut().filter(|_| declared.default.is_some()).for_each(|domain| domain.default = None);
        Ok(column)
    }

    pub(super) fn default(&mut self, default: &ColumnDefault, column: &Column) -> Result<DefaultValue> {
        match default {
            ColumnDefault::Identity(options) => sequence(&column.sql_type(), Some(options)),
            ColumnDefault::Expression(expr) => {
                let sql = self.sql;
                self.default_of_sql(&sql[expr.span.clone()], column)
            }
        }
    }

    pub(super) fn pinned_default(&self, sql: &str, column: &Column) -> Result<String> {
        stored::pinned_default(sql, column, &self.names, self.clock).map_err(|error| match error.state() {
            SqlState::UNDEFINED_COLUMN => unsupported("a column in a default"),
            _ => error.at(format_args!("the default of {}", quoted(&column.name))),
        })
    }

    /// A default that never changes is computed now.
    pub(super) fn default_of_sql(&mut self, sql: &str, column: &Column) -> Result<DefaultValue> {
        let sql = &self.pinned_default(sql, column)?;
        if let Some(drawing) = self.drawing_default(sql, column)? {
            return Ok(drawing);
        }
        let bound = stored::default(sql, column, &self.names, self.clock)?;
        let is_zoned = |expr: &Expr| matches!(expr.ty.element().unwrap_or(&expr.ty), Type::TimestampTz(_));
        let changes_zone = bound.has(&|part| part.args.iter().any(|arg| is_zoned(arg) != is_zoned(part)));
        let is_native = column.logical.is_none();
        Ok(match sql.to_ascii_lowercase().as_str() {
            "now()" | "current_timestamp"
                if is_native && column.sql_type().category() == windrow_values::Category::DateTime =>
            {
                DefaultValue::Now
            }
            "gen_random_uuid()" if is_native => DefaultValue::RandomUuid,
            _ if bound.has(&|part| part.asks_session()) => {
                return Err(unsupported("the session or the catalog in a default"));
            }
            _ if bound.is_immutable() && !bound.parses_time() && !changes_zone => {
                self.default_text(sql, column)?.map_or(DefaultValue::Null, DefaultValue::Constant)
            }
            _ => DefaultValue::Expression(sql.into()),
        })
    }

    /// The text of the stored value that a default has now.
    pub(super) fn default_text(&self, sql: &str, column: &Column) -> Result<Option<String>> {
        let bound = stored::default(sql, column, &self.names, self.clock)?;
        let value =
            Frame::new(Vec::new(), windrow_functions::Context { clock: self.clock, session: None }).value(&bound);
        let value = value.map_err(|error| error.at(format_args!("the default of {}", quoted(&column.name))))?;
        Ok((!value.is_null()).then(|| match column.sql_type() {
            Type::Char(Some(_)) => value.str().into(),
            _ => value.to_text(Zone::Utc),
        }))
    }
}
