//! Typed values, and the step between them and the cells of a stored row.

use std::borrow::Cow;
use std::fmt::{self, Display};

use crate::row::Cell;
use crate::{Result, SqlState, Type, text};

/// One SQL value. Text and bytes are borrowed where they can be.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub enum Value<'a> {
    Null,
    Boolean(bool),
    Int(i64),
    /// A frame's tag 5: a whole number, or microseconds since 1970 where a timestamp is wanted.
    Unsigned(u64),
    Real(f32),
    Double(f64),
    /// Unscaled digits, and how many of them follow the point.
    Numeric(i128, u8),
    Text(Cow<'a, str>),
    Bytes(Cow<'a, [u8]>),
    /// Days since 1970.
    Date(i32),
    /// Microseconds since 1970.
    Timestamp(i64),
    /// Microseconds since 1970, UTC.
    TimestampTz(i64),
    Uuid([u8; 16]),
    /// JSON text, already in the form that [`text::normalize_json`] gives.
    Json(Cow<'a, str>),
}

impl<'a> Value<'a> {
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    pub fn into_owned(self) -> Value<'static> {
        match self {
            Self::Null => Value::Null,
            Self::Boolean(v) => Value::Boolean(v),
            Self::Int(v) => Value::Int(v),
            Self::Unsigned(v) => Value::Unsigned(v),
            Self::Real(v) => Value::Real(v),
            Self::Double(v) => Value::Double(v),
            Self::Numeric(v, scale) => Value::Numeric(v, scale),
            Self::Text(v) => Value::Text(v.into_owned().into()),
            Self::Bytes(v) => Value::Bytes(v.into_owned().into()),
            Self::Date(v) => Value::Date(v),
            Self::Timestamp(v) => Value::Timestamp(v),
            Self::TimestampTz(v) => Value::TimestampTz(v),
            Self::Uuid(v) => Value::Uuid(v),
            Self::Json(v) => Value::Json(v.into_owned().into()),
        }
    }

    /// A copy that allocates nothing.
    pub fn borrowed(&self) -> Value<'_> {
        match self {
            Self::Text(v) => Value::Text(Cow::Borrowed(v)),
            Self::Bytes(v) => Value::Bytes(Cow::Borrowed(v)),
            Self::Json(v) => Value::Json(Cow::Borrowed(v)),
            other => other.clone(),
        }
    }

    /// How the value is stored, once it has been [cast](Self::cast) to its column's type.
    #[inline]
    pub fn cell(&self) -> Cell<'_> {
        match self {
            Self::Null => Cell::Null,
            Self::Boolean(v) => Cell::Boolean(*v),
            Self::Int(v) | Self::Timestamp(v) | Self::TimestampTz(v) => Cell::Int(*v),
            Self::Unsigned(v) => Cell::integer((*v).into()),
            Self::Date(v) => Cell::Int((*v).into()),
            Self::Real(v) => Cell::Real(*v),
            Self::Double(v) => Cell::Double(*v),
            Self::Numeric(v, _) => Cell::integer(*v),
            Self::Text(v) | Self::Json(v) => Cell::Text(v.as_bytes()),
            Self::Bytes(v) => Cell::Bytes(v),
            Self::Uuid(v) => Cell::Uuid(v),
        }
    }

    /// The value that `cell` stands for in a column of type `ty`.
    #[inline]
    pub fn from_cell(cell: Cell<'a>, ty: Type) -> Result<Self> {
        Ok(match (cell, ty) {
            (Cell::Null, _) => Self::Null,
            (Cell::Boolean(v), Type::Boolean) => Self::Boolean(v),
            (Cell::Int(v), Type::SmallInt | Type::Int | Type::BigInt) => Self::Int(v),
            (Cell::Int(v), Type::Numeric { scale, .. }) => Self::Numeric(v.into(), scale),
            (Cell::Wide(v), Type::Numeric { scale, .. }) => Self::Numeric(v, scale),
            (Cell::Int(v), Type::Date) if v == i64::from(v as i32) => Self::Date(v as i32),
            (Cell::Int(v), Type::Timestamp) => Self::Timestamp(v),
            (Cell::Int(v), Type::TimestampTz) => Self::TimestampTz(v),
            (Cell::Real(v), Type::Real) => Self::Real(v),
            (Cell::Double(v), Type::Double) => Self::Double(v),
            (Cell::Text(v), Type::Text | Type::Varchar(_) | Type::Char(_)) => Self::Text(text::utf8(v)?.into()),
            (Cell::Text(v), Type::Jsonb) => Self::Json(text::utf8(v)?.into()),
            (Cell::Bytes(v), Type::Bytea) => Self::Bytes(v.into()),
            (Cell::Uuid(v), Type::Uuid) => Self::Uuid(*v),
            _ => return Err(SqlState::CORRUPT.error(format_args!("a stored value is not of its column's type, {ty}"))),
        })
    }

    pub(crate) fn type_name(&self) -> &'static str {
        match self {
            Self::Null => "null",
            Self::Boolean(_) => "boolean",
            Self::Int(_) | Self::Unsigned(_) => "integer",
            Self::Real(_) => "real",
            Self::Double(_) => "double precision",
            Self::Numeric(..) => "numeric",
            Self::Text(_) => "text",
            Self::Bytes(_) => "bytea",
            Self::Date(_) => "date",
            Self::Timestamp(_) => "timestamp",
            Self::TimestampTz(_) => "timestamptz",
            Self::Uuid(_) => "uuid",
            Self::Json(_) => "jsonb",
        }
    }
}

/// PostgreSQL's text for the value, and `NULL` for a NULL.
impl Display for Value<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("NULL"),
            Self::Boolean(v) => f.write_str(if *v { "t" } else { "f" }),
            Self::Int(v) => write!(f, "{v}"),
            Self::Unsigned(v) => write!(f, "{v}"),
            Self::Real(v) => text::write_float(f, *v, 6),
            Self::Double(v) => text::write_float(f, *v, 15),
            Self::Numeric(v, scale) => text::write_numeric(f, *v, *scale),
            Self::Text(v) | Self::Json(v) => f.write_str(v),
            Self::Bytes(v) => {
                f.write_str("\\x")?;
                v.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
            }
            Self::Date(v) => text::write_date(f, *v),
            Self::Timestamp(v) => text::write_timestamp(f, *v, ""),
            Self::TimestampTz(v) => text::write_timestamp(f, *v, "+00"),
            Self::Uuid(v) => write!(f, "{}", uuid::Uuid::from_bytes(*v)),
        }
    }
}

macro_rules! value_from {
    ($($from:ty => $variant:ident),*) => {$(
        impl<'a> From<$from> for Value<'a> {
            fn from(value: $from) -> Self {
                Self::$variant(value.into())
            }
        }
    )*};
}

value_from!(bool => Boolean, i32 => Int, i64 => Int, f64 => Double, &'a str => Text, String => Text);
