//! Logical types. A table's definition stores them as JSON, so their names are part of the stored format.

use std::fmt::{self, Display};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use windrow_codec::limits::NUMERIC_DIGITS_MAX;

use crate::time::Fields;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Type {
    /// A string literal, a NULL or a parameter whose context has yet to give it a type.
    Unknown,
    Bool,
    Int2,
    Int4,
    Int8,
    Float4,
    Float8,
    Numeric(Digits),
    Text,
    Varchar(Option<u32>),
    Char(Option<u32>),
    Name,
    /// PostgreSQL's `"char"`.
    Byte,
    Bytea,
    Date,
    /// These three have the digits that they keep of a second's fraction, if that is declared.
    Time(Option<u8>),
    Timestamp(Option<u8>),
    TimestampTz(Option<u8>),
    Interval(Fields),
    Uuid,
    Json,
    Jsonb,
    Inet,
    Cidr,
    Oid,
    Reg(Reg),
    /// A literal such as `B'101'`. No column holds one.
    Bit,
    Void,
    Int2Vector,
    OidVector,
    Enum(Arc<Enum>),
    /// An array of any number of dimensions. Its element is never an array.
    Array(Arc<Type>),
    Record(Arc<[Field]>),
}

/// What is known of a NUMERIC's digits before it is computed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Digits {
    /// `numeric(p,s)`.
    Declared { precision: u16, scale: i16 },
    /// Every value is finite and has this scale, as with a sum of declared ones. `precision` is capped at 38.
    Fixed { precision: u8, scale: u8 },
    /// Each value has its own scale. A computed one has the scale at which a columnar result `shown` it.
    Free { shown: Option<u8> },
}

/// The kind of object that a `reg` type names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reg {
    Class,
    Type,
    Namespace,
    Role,
    Proc,
    Procedure,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Enum {
    /// Its array type has the next OID.
    pub oid: u32,
    pub name: String,
    /// In sort order.
    pub labels: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Field {
    pub name: String,
    pub ty: Type,
}

/// PostgreSQL's `typcategory`. Implicit casts stay within one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Category {
    Array = b'A',
    Boolean = b'B',
    DateTime = b'D',
    Enum = b'E',
    Network = b'I',
    Number = b'N',
    Pseudo = b'P',
    String = b'S',
    Timespan = b'T',
    User = b'U',
    Bit = b'V',
    Unknown = b'X',
    Internal = b'Z',
}

impl Digits {
    /// The precision and scale of the 128-bit fixed-point form, if every value has one.
    pub fn fixed(self) -> Option<(u8, u8)> {
        match self {
            Self::Declared { precision, scale } => {
                let fits = precision <= NUMERIC_DIGITS_MAX.into() && (0..=precision as i16).contains(&scale);
                fits.then_some((precision as u8, scale as u8))
            }
            Self::Fixed { precision, scale } => Some((precision, scale)),
            Self::Free { .. } => None,
        }
    }

    /// The digits of values that have this scale and at most `whole` digits before the point.
    pub fn of(whole: u32, scale: u32) -> Self {
        let most = u32::from(NUMERIC_DIGITS_MAX);
        match scale <= most {
            true => Self::Fixed { precision: (whole + scale).clamp(1, most) as u8, scale: scale as u8 },
            false => Self::Free { shown: None },
        }
    }

    /// The scale at which a columnar result shows the values; `None` if it gives their text.
    pub fn shown(self) -> Option<u8> {
        if let Self::Free { shown } = self { shown } else { self.fixed().map(|(_, scale)| scale) }
    }
}

impl Type {
    pub const NUMERIC: Self = Self::Numeric(Digits::Free { shown: None });
    pub const INTERVAL: Self = Self::Interval(Fields::ALL);
    pub const TIMESTAMP: Self = Self::Timestamp(None);
    pub const TIMESTAMPTZ: Self = Self::TimestampTz(None);

    /// The type of an array of this type. An array of arrays has their own type.
    pub fn array(self) -> Self {
        if matches!(self, Self::Array(_)) { self } else { Self::Array(self.into()) }
    }

    pub fn element(&self) -> Option<&Self> {
        match self {
            Self::Array(element) => Some(element),
            Self::Int2Vector => Some(&Self::Int2),
            Self::OidVector => Some(&Self::Oid),
            _ => None,
        }
    }

    /// Whether the two are one type, apart from lengths, precisions and a record's fields.
    pub fn is_like(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Reg(a), Self::Reg(b)) => a == b,
            (Self::Enum(a), Self::Enum(b)) => a.oid == b.oid,
            (Self::Array(a), Self::Array(b)) => a.is_like(b),
            (a, b) => std::mem::discriminant(a) == std::mem::discriminant(b),
        }
    }

    /// The type without a declared length or precision. What is known of a NUMERIC's scale is kept.
    pub fn unconstrained(&self) -> Self {
        match self {
            Self::Numeric(digits @ Digits::Declared { .. }) => match digits.fixed() {
                Some((precision, scale)) => Self::Numeric(Digits::Fixed { precision, scale }),
                None => Self::NUMERIC,
            },
            Self::Numeric(_) | Self::Record(_) => self.clone(),
            Self::Array(element) => element.bare().array(),
            other => other.clone().with_modifier(-1),
        }
    }

    /// The type as its bare name means it.
    pub fn bare(&self) -> Self {
        if matches!(self, Self::Numeric(_)) { Self::NUMERIC } else { self.unconstrained() }
    }

    pub fn category(&self) -> Category {
        match self {
            Self::Unknown => Category::Unknown,
            Self::Bool => Category::Boolean,
            Self::Int2 | Self::Int4 | Self::Int8 | Self::Float4 | Self::Float8 | Self::Numeric(_) => Category::Number,
            Self::Oid | Self::Reg(_) => Category::Number,
            Self::Text | Self::Varchar(_) | Self::Char(_) | Self::Name => Category::String,
            Self::Byte => Category::Internal,
            Self::Bytea | Self::Uuid | Self::Json | Self::Jsonb => Category::User,
            Self::Date | Self::Time(_) | Self::Timestamp(_) | Self::TimestampTz(_) => Category::DateTime,
            Self::Interval(_) => Category::Timespan,
            Self::Inet | Self::Cidr => Category::Network,
            Self::Bit => Category::Bit,
            Self::Void | Self::Record(_) => Category::Pseudo,
            Self::Enum(_) => Category::Enum,
            Self::Array(_) | Self::Int2Vector | Self::OidVector => Category::Array,
        }
    }

    /// Whether type resolution prefers it to the others of its category.
    pub fn is_preferred(&self) -> bool {
        use Type::*;
        matches!(self, Bool | Float8 | Oid | Text | TimestampTz(_) | Interval(_) | Inet)
    }

    pub fn is_integer(&self) -> bool {
        matches!(self, Self::Int2 | Self::Int4 | Self::Int8)
    }

    pub fn is_string(&self) -> bool {
        self.category() == Category::String
    }

    /// Whether it is a date, a time or a timestamp, or an array of those.
    pub fn holds_time(&self) -> bool {
        self.element().unwrap_or(self).category() == Category::DateTime
    }

    /// Whether its values can be tested for equality and sorted.
    pub fn is_comparable(&self) -> bool {
        match self {
            Self::Json | Self::Void => false,
            Self::Array(element) => element.is_comparable(),
            Self::Record(fields) => fields.iter().all(|field| field.ty.is_comparable()),
            _ => true,
        }
    }

    /// Whether two equal values may still print differently, as `1.0` and `1.00` do.
    pub fn has_variants(&self) -> bool {
        match self {
            Self::Numeric(digits) => matches!(digits, Digits::Free { .. }),
            Self::Float4 | Self::Float8 | Self::Interval(_) | Self::Jsonb | Self::Char(None) => true,
            Self::Array(element) => element.has_variants(),
            Self::Record(fields) => fields.iter().any(|field| field.ty.has_variants()),
            _ => false,
        }
    }
}

/// The type as `format_type` spells it.
impl Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Numeric(Digits::Declared { precision, scale }) => write!(f, "numeric({precision},{scale})"),
            Self::Varchar(Some(length)) => write!(f, "character varying({length})"),
            Self::Char(Some(length)) => write!(f, "character({length})"),
            Self::Time(Some(digits)) => write!(f, "time({digits}) without time zone"),
            Self::Timestamp(Some(digits)) => write!(f, "timestamp({digits}) without time zone"),
            Self::TimestampTz(Some(digits)) => write!(f, "timestamp({digits}) with time zone"),
            Self::Interval(fields) => write!(f, "interval{fields}"),
            Self::Enum(labels) => f.write_str(&labels.name),
            Self::Array(element) => write!(f, "{element}[]"),
            other => f.write_str(other.built_in().map_or("record", |known| known.spelled)),
        }
    }
}
