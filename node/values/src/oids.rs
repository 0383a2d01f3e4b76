//! PostgreSQL's names and OIDs for the built-in types.

use crate::{Digits, Reg, Type};

pub type Oid = u32;

/// A type as `pg_type` describes it.
pub struct BuiltIn {
    pub ty: Type,
    pub oid: Oid,
    /// The OID of an array of this type, or 0 if there is none.
    pub array: Oid,
    pub name: &'static str,
    /// The name as `format_type` spells it.
    pub spelled: &'static str,
    /// Bytes in a value; negative if they vary.
    pub size: i16,
}

const fn built_in(ty: Type, oid: Oid, array: Oid, name: &'static str, spelled: &'static str, size: i16) -> BuiltIn {
    BuiltIn { ty, oid, array, name, spelled, size }
}

pub const UNKNOWN: Oid = 705;
pub const RECORD: Oid = 2249;
pub const RECORD_ARRAY: Oid = 2287;

pub static BUILT_IN: [BuiltIn; 35] = [
    built_in(Type::Int4, 23, 1007, "int4", "integer", 4),
    built_in(Type::Text, 25, 1009, "text", "text", -1),
    built_in(Type::Int8, 20, 1016, "int8", "bigint", 8),
    built_in(Type::Bool, 16, 1000, "bool", "boolean", 1),
    built_in(Type::Bytea, 17, 1001, "bytea", "bytea", -1),
    built_in(Type::Byte, 18, 1002, "char", "\"char\"", 1),
    built_in(Type::Name, 19, 1003, "name", "name", 64),
    built_in(Type::Int2, 21, 1005, "int2", "smallint", 2),
    built_in(Type::Int2Vector, 22, 1006, "int2vector", "int2vector", -1),
    built_in(Type::Reg(Reg::Proc), 24, 1008, "regproc", "regproc", 4),
    built_in(Type::Oid, 26, 1028, "oid", "oid", 4),
    built_in(Type::OidVector, 30, 1013, "oidvector", "oidvector", -1),
    built_in(Type::Json, 114, 199, "json", "json", -1),
    built_in(Type::Cidr, 650, 651, "cidr", "cidr", -1),
    built_in(Type::Float4, 700, 1021, "float4", "real", 4),
    built_in(Type::Float8, 701, 1022, "float8", "double precision", 8),
    built_in(Type::Unknown, UNKNOWN, 0, "unknown", "unknown", -2),
    built_in(Type::Inet, 869, 1041, "inet", "inet", -1),
    built_in(Type::Char(None), 1042, 1014, "bpchar", "character", -1),
    built_in(Type::Varchar(None), 1043, 1015, "varchar", "character varying", -1),
    built_in(Type::Date, 1082, 1182, "date", "date", 4),
    built_in(Type::Time(None), 1083, 1183, "time", "time without time zone", 8),
    built_in(Type::Timestamp(None), 1114, 1115, "timestamp", "timestamp without time zone", 8),
    built_in(Type::TimestampTz(None), 1184, 1185, "timestamptz", "timestamp with time zone", 8),
    built_in(Type::INTERVAL, 1186, 1187, "interval", "interval", 16),
    built_in(Type::Bit, 1560, 1561, "bit", "bit", -1),
    built_in(Type::Numeric(Digits::Free { shown: None }), 1700, 1231, "numeric", "numeric", -1),
    built_in(Type::Reg(Reg::Class), 2205, 2210, "regclass", "regclass", 4),
    built_in(Type::Reg(Reg::Type), 2206, 2211, "regtype", "regtype", 4),
    built_in(Type::Void, 2278, 0, "void", "void", 4),
    built_in(Type::Uuid, 2950, 2951, "uuid", "uuid", 16),
    built_in(Type::Jsonb, 3802, 3807, "jsonb", "jsonb", -1),
    built_in(Type::Reg(Reg::Namespace), 4089, 4090, "regnamespace", "regnamespace", 4),
    built_in(Type::Reg(Reg::Role), 4096, 4097, "regrole", "regrole", 4),
    built_in(Type::Reg(Reg::Procedure), 2202, 2207, "regprocedure", "regprocedure", 4),
];

impl Type {
    pub fn built_in(&self) -> Option<&'static BuiltIn> {
        BUILT_IN.iter().find(|known| known.ty.is_like(self))
    }

    pub fn oid(&self) -> Oid {
        match self {
            Self::Enum(labels) => labels.oid,
            Self::Record(_) => RECORD,
            Self::Array(element) => match &**element {
                Self::Enum(labels) => labels.oid + 1,
                other => other.built_in().map_or(RECORD_ARRAY, |known| known.array),
            },
            other => other.built_in().map_or(UNKNOWN, |known| known.oid),
        }
    }

    /// The built-in type, or the array of one, that has this OID.
    pub fn of_oid(oid: Oid) -> Option<Self> {
        BUILT_IN.iter().find_map(|known| match oid {
            0 => None,
            _ if oid == known.oid => Some(known.ty.clone()),
            _ => (oid == known.array).then(|| known.ty.clone().array()),
        })
    }

    /// The built-in type that `pg_type` calls `name`.
    pub fn named(name: &str) -> Option<Self> {
        match name.strip_prefix('_') {
            Some(element) if !element.starts_with('_') => Self::named(element).map(Self::array),
            _ => BUILT_IN.iter().find(|known| known.name == name).map(|known| known.ty.clone()),
        }
    }

    /// PostgreSQL's type modifier (`atttypmod`), which encodes a length or a precision; -1 for none.
    pub fn modifier(&self) -> i32 {
        match self {
            Self::Numeric(Digits::Declared { precision, scale }) => {
                (i32::from(*precision) << 16 | i32::from(*scale) & 0x7FF) + 4
            }
            Self::Varchar(Some(length)) | Self::Char(Some(length)) => *length as i32 + 4,
            Self::Time(Some(digits)) | Self::Timestamp(Some(digits)) | Self::TimestampTz(Some(digits)) => {
                (*digits).into()
            }
            Self::Interval(fields) => fields.modifier(),
            Self::Array(element) => element.modifier(),
            _ => -1,
        }
    }

    /// The inverse of [`Self::modifier`].
    pub fn with_modifier(self, modifier: i32) -> Self {
        let length = u32::try_from(modifier.saturating_sub(4)).ok();
        let digits = u8::try_from(modifier).ok();
        match (self, length) {
            (Self::Numeric(_), Some(both)) => Self::Numeric(Digits::Declared {
                precision: (both >> 16) as u16,
                scale: ((both & 0x7FF) as i16 ^ 1024) - 1024,
            }),
            (Self::Varchar(_), _) => Self::Varchar(length),
            (Self::Char(_), _) => Self::Char(length),
            (Self::Time(_), _) => Self::Time(digits),
            (Self::Timestamp(_), _) => Self::Timestamp(digits),
            (Self::TimestampTz(_), _) => Self::TimestampTz(digits),
            (Self::Interval(_), _) => Self::Interval(crate::time::Fields::of_modifier(modifier)),
            (Self::Array(element), _) => Type::clone(&element).with_modifier(modifier).array(),
            (other, _) => other,
        }
    }
}
