//! PostgreSQL's types and their OIDs.

use windrow_codec::Type;

pub type Oid = u32;

/// A type as `pg_type` describes it.
pub struct Known {
    pub oid: Oid,
    /// The OID of an array of this type, or 0 if there is none.
    pub array: Oid,
    pub name: &'static str,
    /// The name as `format_type` spells it.
    pub spelled: &'static str,
    /// Bytes in a value; -1 if they vary.
    pub size: i16,
    /// PostgreSQL's `typcategory`.
    pub category: char,
}

macro_rules! known {
    ($($constant:ident $oid:literal $array:literal $name:literal $spelled:literal $size:literal $category:literal;)*) => {
        $(pub const $constant: Oid = $oid;)*
        pub static KNOWN: &[Known] =
            &[$(Known { oid: $constant, array: $array, name: $name, spelled: $spelled, size: $size, category: $category }),*];
    };
}

known! {
    BOOL 16 1000 "bool" "boolean" 1 'B';
    BYTEA 17 1001 "bytea" "bytea" -1 'U';
    CHAR 18 1002 "char" "\"char\"" 1 'Z';
    NAME 19 1003 "name" "name" 64 'S';
    INT8 20 1016 "int8" "bigint" 8 'N';
    INT2 21 1005 "int2" "smallint" 2 'N';
    INT2VECTOR 22 1006 "int2vector" "int2vector" -1 'A';
    INT4 23 1007 "int4" "integer" 4 'N';
    REGPROC 24 1008 "regproc" "regproc" 4 'N';
    TEXT 25 1009 "text" "text" -1 'S';
    OID 26 1028 "oid" "oid" 4 'N';
    OIDVECTOR 30 1013 "oidvector" "oidvector" -1 'A';
    JSON 114 199 "json" "json" -1 'U';
    FLOAT4 700 1021 "float4" "real" 4 'N';
    FLOAT8 701 1022 "float8" "double precision" 8 'N';
    UNKNOWN 705 0 "unknown" "unknown" -2 'X';
    BPCHAR 1042 1014 "bpchar" "character" -1 'S';
    VARCHAR 1043 1015 "varchar" "character varying" -1 'S';
    DATE 1082 1182 "date" "date" 4 'D';
    TIME 1083 1183 "time" "time without time zone" 8 'D';
    TIMESTAMP 1114 1115 "timestamp" "timestamp without time zone" 8 'D';
    TIMESTAMPTZ 1184 1185 "timestamptz" "timestamp with time zone" 8 'D';
    INTERVAL 1186 1187 "interval" "interval" 16 'T';
    NUMERIC 1700 1231 "numeric" "numeric" -1 'N';
    REGCLASS 2205 2210 "regclass" "regclass" 4 'N';
    REGTYPE 2206 2211 "regtype" "regtype" 4 'N';
    UUID 2950 2951 "uuid" "uuid" 16 'U';
    JSONB 3802 3807 "jsonb" "jsonb" -1 'U';
    REGNAMESPACE 4089 4090 "regnamespace" "regnamespace" 4 'N';
}

const PLAIN: [(Type, Oid); 13] = [
    (Type::Boolean, BOOL),
    (Type::SmallInt, INT2),
    (Type::Int, INT4),
    (Type::BigInt, INT8),
    (Type::Real, FLOAT4),
    (Type::Double, FLOAT8),
    (Type::Text, TEXT),
    (Type::Bytea, BYTEA),
    (Type::Date, DATE),
    (Type::Timestamp, TIMESTAMP),
    (Type::TimestampTz, TIMESTAMPTZ),
    (Type::Uuid, UUID),
    (Type::Jsonb, JSONB),
];

pub fn known(oid: Oid) -> Option<&'static Known> {
    KNOWN.iter().find(|known| known.oid == oid)
}

pub fn oid_of(ty: Type) -> Oid {
    match ty {
        Type::Numeric { .. } => NUMERIC,
        Type::Varchar(_) => VARCHAR,
        Type::Char(_) => BPCHAR,
        Type::Boolean
        | Type::SmallInt
        | Type::Int
        | Type::BigInt
        | Type::Real
        | Type::Double
        | Type::Text
        | Type::Bytea
        | Type::Date
        | Type::Timestamp
        | Type::TimestampTz
        | Type::Uuid
        | Type::Jsonb => PLAIN.iter().find(|(plain, _)| *plain == ty).map_or(TEXT, |(_, oid)| *oid),
    }
}

/// Our type for `oid`, if it is one that needs no length or precision.
pub fn plain_type(oid: Oid) -> Option<Type> {
    PLAIN.iter().find(|(_, plain)| *plain == oid).map(|(ty, _)| *ty)
}

/// PostgreSQL's type modifier (`atttypmod`), which encodes a length or a precision and scale; -1 for none.
pub fn modifier(ty: Type) -> i32 {
    match ty {
        Type::Numeric { precision, scale } => (i32::from(precision) << 16 | i32::from(scale)) + 4,
        Type::Varchar(length @ 1..) | Type::Char(length @ 1..) => length as i32 + 4,
        _ => -1,
    }
}

/// The OID of an array of `element`, or else 1009, which is `text[]`.
pub fn array_of(element: Oid) -> Oid {
    known(element).map(|known| known.array).filter(|array| *array != 0).unwrap_or(1009)
}

pub fn element_of(array: Oid) -> Option<Oid> {
    KNOWN.iter().find(|known| known.array == array && array != 0).map(|known| known.oid)
}

/// A type's name as `format_type` gives it.
pub fn spelled(oid: Oid, modifier: i32) -> String {
    if let Some(element) = element_of(oid) {
        return spelled(element, modifier) + "[]";
    }
    match (known(oid).map_or("???", |known| known.spelled), modifier.saturating_sub(4)) {
        (name, digits @ 0..) if oid == NUMERIC => format!("{name}({},{})", digits >> 16, digits & 0xFFFF),
        (name, length @ 0..) if oid == VARCHAR || oid == BPCHAR => format!("{name}({length})"),
        (name, _) => name.into(),
    }
}

/// The type that SQL calls `name`, which is in lower case. A length or precision is passed over.
pub fn named(name: &str) -> Option<Oid> {
    if let Some(element) = name.strip_suffix("[]") {
        return named(element).map(array_of);
    }
    let name = name.trim_start_matches("pg_catalog.").split('(').next()?.trim();
    let aliases = [("int", INT4), ("float", FLOAT8), ("decimal", NUMERIC), ("char", BPCHAR)];
    let known = || KNOWN.iter().find(|known| known.name == name || known.spelled == name).map(|known| known.oid);
    aliases.iter().find(|(alias, _)| *alias == name).map(|(_, oid)| *oid).or_else(known)
}
