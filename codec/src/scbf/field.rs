//! A stream's columns: names, type codes and the metadata that refines them.

use super::{Version, malformed};
use crate::limits::NUMERIC_DIGITS_MAX;
use crate::{Result, Type};

/// A column of a stream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Field {
    pub name: String,
    pub kind: Kind,
}

impl Field {
    /// A column that carries values of type `ty`.
    pub fn new(name: impl Into<String>, ty: Type) -> Self {
        Self { name: name.into(), kind: ty.into() }
    }
}

/// How a column's values are laid out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub enum Kind {
    Boolean,
    Byte,
    SmallInt,
    Int,
    BigInt,
    /// Milliseconds since 1970.
    Date,
    Timestamp {
        nanoseconds: bool,
        zoned: bool,
    },
    Real,
    Double,
    Bytes,
    Uuid,
    Numeric {
        precision: u8,
        scale: u8,
    },
    Text,
    Json,
    /// Any Arrow type, from version 2 on. The data is an Arrow IPC stream of this one column, which
    /// has the NULLs too. There are no offsets.
    Arrow,
}

impl Kind {
    /// Bytes in each value, or `None` for a variable-length kind.
    #[inline]
    pub fn width(self) -> Option<usize> {
        match self {
            Self::Boolean | Self::Byte => Some(1),
            Self::SmallInt => Some(2),
            Self::Int | Self::Real => Some(4),
            Self::BigInt | Self::Date | Self::Timestamp { .. } | Self::Double => Some(8),
            Self::Uuid | Self::Numeric { .. } => Some(16),
            Self::Bytes | Self::Text | Self::Json | Self::Arrow => None,
        }
    }

    pub(super) fn has_offsets(self) -> bool {
        matches!(self, Self::Bytes | Self::Text | Self::Json)
    }

    /// The column type that holds these values.
    pub fn sql_type(self) -> Type {
        match self {
            Self::Boolean => Type::Boolean,
            Self::Byte | Self::SmallInt => Type::SmallInt,
            Self::Int => Type::Int,
            Self::BigInt => Type::BigInt,
            Self::Date => Type::Date,
            Self::Timestamp { zoned: false, .. } => Type::Timestamp,
            Self::Timestamp { zoned: true, .. } => Type::TimestampTz,
            Self::Real => Type::Real,
            Self::Double => Type::Double,
            Self::Bytes | Self::Arrow => Type::Bytea,
            Self::Uuid => Type::Uuid,
            Self::Numeric { precision, scale } => Type::Numeric { precision, scale },
            Self::Text => Type::Text,
            Self::Json => Type::Jsonb,
        }
    }

    pub(super) fn encode(self) -> (i32, Vec<u8>) {
        match self {
            Self::Boolean => (1, vec![]),
            Self::Byte => (2, vec![]),
            Self::SmallInt => (3, vec![]),
            Self::Int => (5, vec![]),
            Self::BigInt => (6, vec![]),
            Self::Date => (7, vec![]),
            Self::Timestamp { nanoseconds, zoned: false } => (8, vec![nanoseconds.into()]),
            Self::Timestamp { nanoseconds, zoned: true } => (8, vec![nanoseconds.into(), 1]),
            Self::Real => (9, vec![]),
            Self::Double => (10, vec![]),
            Self::Bytes => (18, vec![]),
            Self::Uuid => (19, vec![]),
            Self::Numeric { precision, scale } => (24, vec![precision, scale]),
            Self::Text => (26, vec![]),
            Self::Json => (26, b"json".to_vec()),
            Self::Arrow => (256, vec![]),
        }
    }

    pub(super) fn decode(code: i32, metadata: &[u8], version: Version) -> Result<Self> {
        Ok(match (code, metadata) {
            (1, _) => Self::Boolean,
            (2, _) => Self::Byte,
            (3, _) => Self::SmallInt,
            (5, _) => Self::Int,
            (6, _) => Self::BigInt,
            (7, _) => Self::Date,
            (8, [] | [0 | 1] | [0 | 1, 0 | 1]) => {
                Self::Timestamp { nanoseconds: metadata.first() == Some(&1), zoned: metadata.get(1) == Some(&1) }
            }
            (9, _) => Self::Real,
            (10, _) => Self::Double,
            (18, _) => Self::Bytes,
            (19, _) => Self::Uuid,
            (24, []) => Self::Numeric { precision: NUMERIC_DIGITS_MAX, scale: 0 },
            (24, &[precision @ 1..=NUMERIC_DIGITS_MAX, scale]) if scale <= precision => {
                Self::Numeric { precision, scale }
            }
            (26, b"json") => Self::Json,
            (11 | 12 | 26, _) => Self::Text,
            (256, _) if version >= Version::Two => Self::Arrow,
            (8 | 24, _) => return Err(malformed(format_args!("invalid metadata for type code {code}"))),
            _ => return Err(malformed(format_args!("unknown type code {code}"))),
        })
    }
}

impl From<Type> for Kind {
    fn from(ty: Type) -> Self {
        match ty {
            Type::Boolean => Self::Boolean,
            Type::SmallInt => Self::SmallInt,
            Type::Int => Self::Int,
            Type::BigInt => Self::BigInt,
            Type::Real => Self::Real,
            Type::Double => Self::Double,
            Type::Numeric { precision, scale } => Self::Numeric { precision, scale },
            Type::Text | Type::Varchar(_) | Type::Char(_) => Self::Text,
            Type::Bytea => Self::Bytes,
            Type::Date => Self::Date,
            Type::Timestamp => Self::Timestamp { nanoseconds: false, zoned: false },
            Type::TimestampTz => Self::Timestamp { nanoseconds: false, zoned: true },
            Type::Uuid => Self::Uuid,
            Type::Jsonb => Self::Json,
        }
    }
}
