//! Column types.

use std::fmt::{self, Display};
use std::str::FromStr;

use crate::limits::NUMERIC_DIGITS_MAX;
use crate::{Error, Result, SqlState};

/// The type of a table's column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub enum Type {
    Boolean,
    SmallInt,
    Int,
    BigInt,
    Real,
    Double,
    /// `precision` is 1 to 38, and `scale` at most `precision`.
    Numeric {
        precision: u8,
        scale: u8,
    },
    Text,
    /// At most this many characters.
    Varchar(u32),
    /// Stored without trailing spaces, and padded to this many characters on the way out.
    Char(u32),
    Bytea,
    Date,
    Timestamp,
    TimestampTz,
    Uuid,
    Jsonb,
}

impl Type {
    pub fn is_integer(self) -> bool {
        matches!(self, Self::SmallInt | Self::Int | Self::BigInt)
    }

    pub fn is_text(self) -> bool {
        matches!(self, Self::Text | Self::Varchar(_) | Self::Char(_))
    }
}

/// The type as SQL spells it.
impl Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Boolean => "boolean",
            Self::SmallInt => "smallint",
            Self::Int => "integer",
            Self::BigInt => "bigint",
            Self::Real => "real",
            Self::Double => "double precision",
            Self::Numeric { precision, scale } => return write!(f, "numeric({precision},{scale})"),
            Self::Text => "text",
            Self::Varchar(length) => return write!(f, "varchar({length})"),
            Self::Char(length) => return write!(f, "char({length})"),
            Self::Bytea => "bytea",
            Self::Date => "date",
            Self::Timestamp => "timestamp",
            Self::TimestampTz => "timestamptz",
            Self::Uuid => "uuid",
            Self::Jsonb => "jsonb",
        })
    }
}

/// Reads exactly what [`Display`] writes.
impl FromStr for Type {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        use Type::*;
        let sized = || match text.strip_suffix(')')?.split_once('(')? {
            ("varchar", length) => length.parse().ok().map(Varchar),
            ("char", length) => length.parse().ok().map(Char),
            ("numeric", digits) => {
                let (precision, scale) = digits.split_once(',')?;
                let precision = precision.parse().ok()?;
                let scale = scale.parse().ok()?;
                ((1..=NUMERIC_DIGITS_MAX).contains(&precision) && scale <= precision)
                    .then_some(Numeric { precision, scale })
            }
            _ => None,
        };
        let plain =
            [Boolean, SmallInt, Int, BigInt, Real, Double, Text, Bytea, Date, Timestamp, TimestampTz, Uuid, Jsonb];
        let found = sized().or_else(|| plain.into_iter().find(|ty| ty.to_string() == text));
        found.ok_or_else(|| SqlState::NOT_SUPPORTED.error(format_args!("type {text} is not supported")))
    }
}
