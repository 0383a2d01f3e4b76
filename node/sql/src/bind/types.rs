//! The types that a statement can name.

use std::sync::Arc;

use windrow_catalog::{Domain, ObjectId, TypeKind};
use windrow_cluster::Namespace;
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_syntax::ast::TypeName;
use windrow_values::time::{Fields, Unit};
use windrow_values::{Digits, Type, unsupported};

/// Characters in VARCHAR(n) and CHAR(n), and digits in NUMERIC(p), as in PostgreSQL.
const LENGTH_MAX: i64 = 10_485_760;
const PRECISION_MAX: i64 = 1000;

/// Names that PostgreSQL takes only as key words, or not at all, with its own.
const ALIASES: [(&str, &str); 11] = [
    ("int", "int4"),
    ("integer", "int4"),
    ("smallint", "int2"),
    ("tinyint", "int2"),
    ("bigint", "int8"),
    ("boolean", "bool"),
    ("real", "float4"),
    ("double", "float8"),
    ("double precision", "float8"),
    ("decimal", "numeric"),
    ("string", "text"),
];
/// PostgreSQL's other types, apart from those whose names begin with `pg_` or `reg`, or end with `range`.
const LACKING: &str = "timetz money xml point line lseg box path polygon circle macaddr macaddr8 varbit tsvector tsquery jsonpath xid xid8 tid hstore";

pub struct Declared {
    pub ty: Type,
    pub domain: Option<Domain>,
    /// The id of a type that a user has made.
    pub id: Option<ObjectId>,
}

fn with_modifiers(ty: Type, name: &TypeName) -> Result<Type> {
    let invalid = |rule: String| Err(SqlState::INVALID_PARAMETER.error(rule));
    let digits = || name.modifiers.first().map(|digits| (*digits).min(6) as u8);
    Ok(match (&ty, &name.modifiers[..]) {
        (Type::Interval(_), [] | [0..=i64::MAX]) => {
            let units = name.fields.as_ref().and_then(|(first, last)| Unit::named(first).zip(Unit::named(last)));
            Type::Interval(Fields { units, digits: digits() })
        }
        (_, []) => ty,
        (Type::Time(_), [0..=i64::MAX]) => Type::Time(digits()),
        (Type::Timestamp(_), [0..=i64::MAX]) => Type::Timestamp(digits()),
        (Type::TimestampTz(_), [0..=i64::MAX]) => Type::TimestampTz(digits()),
        (Type::Varchar(_), [length @ 1..=LENGTH_MAX]) => Type::Varchar(Some(*length as u32)),
        (Type::Char(_), [length @ 1..=LENGTH_MAX]) => Type::Char(Some(*length as u32)),
        (Type::Varchar(_) | Type::Char(_), _) => {
            return invalid(format!("the length of a {ty} must be 1 to {LENGTH_MAX}"));
        }
        (Type::Numeric(_), [precision @ 1..=PRECISION_MAX, scale @ ..])
            if scale.len() < 2 && scale.iter().all(|it| it.abs() <= PRECISION_MAX) =>
        {
            Type::Numeric(Digits::Declared {
                precision: *precision as u16,
                scale: scale.first().map_or(0, |scale| *scale as i16),
            })
        }
        (Type::Numeric(_), _) => {
            return invalid(format!(
                "a NUMERIC has a precision of 1 to {PRECISION_MAX}, and a scale within as much of 0"
            ));
        }
        (Type::Bit, _) => return Err(unsupported("the type bit with a length")),
        _ => return Err(SqlState::SYNTAX_ERROR.error(format_args!("type {ty} cannot have this modifier"))),
    })
}

fn built_in(name: &[String]) -> Option<Type> {
    let bare = match name {
        [bare] => bare,
        [schema, bare] if schema == "pg_catalog" => bare,
        _ => return None,
    };
    Type::named(ALIASES.iter().find(|(alias, _)| alias == bare).map_or(bare, |(_, name)| name))
}

pub fn resolve(name: &TypeName, names: &Namespace) -> Result<Declared> {
    let own = names.find_type(&name.name).filter(|_| name.name.len() > 1 || Type::named(&name.name[0]).is_none());
    let (ty, domain) = match (own.map(|(id, own)| (id, &own.kind)), built_in(&name.name)) {
        (Some((_, TypeKind::Enum(labels))), _) => (Type::Enum(Arc::clone(labels)), None),
        (Some((_, TypeKind::Domain(_))), _) if name.is_array => return Err(unsupported("an array of a domain")),
        (Some((_, TypeKind::Domain(domain))), _) => (domain.base.clone(), Some(domain.clone())),
        (None, Some(ty)) => (ty, None),
        (None, None) => match names.table(&name.name) {
            Ok(table) => {
                let field = |(_, it): (usize, &windrow_catalog::Column)| windrow_values::Field {
                    name: it.name.clone(),
                    ty: it.sql_type(),
                };
                (Type::Record(table.definition.visible().map(field).collect()), None)
            }
            Err(_) => {
                let written = format!("type {}", quoted(&name.name.join(".")));
                let is_lacking = name.name.last().is_some_and(|bare| {
                    LACKING.split(' ').any(|it| it == bare)
                        || bare.starts_with("pg_")
                        || bare.starts_with("reg")
                        || bare.ends_with("range")
                });
                return Err(if is_lacking {
                    unsupported(written)
                } else {
                    SqlState::UNDEFINED_OBJECT.error(written + " does not exist")
                });
            }
        },
    };
    let ty = if own.is_some() && name.modifiers.is_empty() { ty } else { with_modifiers(ty, name)? };
    Ok(Declared { ty: if name.is_array { ty.array() } else { ty }, domain, id: own.map(|(id, _)| id) })
}
