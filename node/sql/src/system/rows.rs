//! The rows of the tables of `pg_catalog`.

use serde_json::Value as Json;
use windrow_catalog::{Column, DATABASE, Identity, Index, IndexKind, ObjectId, TypeKind, UserType};
use windrow_codec::Result;
use windrow_formats::postgres::USER;
use windrow_values::oids::{BUILT_IN, BuiltIn};
use windrow_values::{Array, Datum, Type};

use super::objects::{CATALOG_SCHEMA, Kind, Objects, keys, number_of, oid};
use super::{OVERVIEW_PREFIX, Surroundings, layout};
use crate::bind::stored::restored;

type Row = Vec<Datum>;

/// The OID of the first routine that reads or writes a type. They are listed only as values of `regproc`.
const FIRST_ROUTINE: i64 = 14_000;
/// The OID of `pg_class`.
const PG_CLASS: i64 = 1259;

macro_rules! row {
    ($($value:expr),*) => { vec![$(Datum::from($value)),*] };
}
pub(super) use row;

fn of_json(value: &Json) -> Datum {
    match value {
        Json::Bool(truth) => (*truth).into(),
        Json::Number(number) => number.as_i64().into(),
        Json::String(text) => text.as_str().into(),
        Json::Array(items) => items.iter().map(of_json).collect(),
        _ => Datum::Null,
    }
}

impl Surroundings {
    pub fn rows(&self, table: &str) -> Result<Vec<Row>> {
        let columns = layout(table);
        if let Some(list) = table.strip_prefix(OVERVIEW_PREFIX) {
            return Ok(self
                .listed(list)
                .iter()
                .map(|item| columns.iter().map(|column| of_json(&item[column.name])).collect())
                .collect());
        }
        let mut rows = leading_values(table, self)?;
        rows.iter_mut().for_each(|row| row.extend(columns[row.len()..].iter().map(|column| column.usual.clone())));
        Ok(rows)
    }
}

fn collation(ty: &Type) -> i64 {
    if ty.element().unwrap_or(ty).is_string() { 100 } else { 0 }
}

fn size(ty: &Type) -> i64 {
    if matches!(ty, Type::Enum(_)) { 4 } else { ty.built_in().map_or(-1, |known| known.size.into()) }
}

fn attribute(relation: i64, number: usize, column: &Column, objects: &Objects) -> Row {
    let ty = column.sql_type();
    let identity =
        column.sequence().and_then(|it| it.identity).map_or("", |it| if it == Identity::Always { "a" } else { "d" });
    let (type_oid, modifier) = column.domain.as_ref().map_or((ty.oid(), ty.modifier()), |domain| (domain.oid, -1));
    let has_default = objects.default(column).is_some();
    row![
        relation,
        column.name.as_str(),
        type_oid,
        size(&ty),
        number,
        modifier,
        column.not_null,
        has_default,
        identity,
        collation(&ty),
        u32::from(ty.element().is_some())
    ]
}

/// The OID and the name of each type's four routines, in the order of the types.
pub fn routines() -> Vec<(i64, String)> {
    let has_joint = |name| {
        ["date", "time", "timestamp", "timestamptz", "interval", "numeric", "uuid", "json", "jsonb", "inet", "cidr"]
            .contains(&name)
    };
    let built_in =
        BUILT_IN.iter().map(|known| format!("{}{}", known.name, if has_joint(known.name) { "_" } else { "" }));
    let stems = ["array_", "enum_", "domain_"].map(String::from).into_iter().chain(built_in).chain(["record_".into()]);
    (FIRST_ROUTINE..)
        .zip(stems.flat_map(|stem| ["in", "out", "recv", "send"].map(|end| format!("{stem}{end}"))))
        .collect()
}

/// A type's row, and that of its array type if `array` is not 0. `routines` has the array's four first.
fn type_rows(
    start: Row,
    ty: &Type,
    array: i64,
    routines: &[(i64, String)],
    own_routines: usize,
    rest: Row,
) -> Vec<Row> {
    let named =
        |number: usize| routines[4 * number..][..4].iter().map(|(oid, name)| Datum::named(*oid, name)).collect::<Row>();
    let category = char::from(ty.category() as u8).to_string();
    let plain = [
        start.clone(),
        row![size(ty), category, ty.element().map_or(0, Type::oid), array, collation(ty)],
        named(own_routines),
        rest.clone(),
    ];
    let of_array = [
        row![array, format!("_{}", start[1].str()), -1, "A", start[0].clone(), 0, collation(ty)],
        named(0),
        rest.into_iter().take(1).collect(),
    ];
    [plain.concat(), of_array.concat()].into_iter().take(if array == 0 { 1 } else { 2 }).collect()
}

fn all_type_rows(objects: &Objects) -> Vec<Row> {
    let routines = routines();
    let built_in = |(place, known): (usize, &BuiltIn)| {
        type_rows(row![known.oid, known.name], &known.ty, known.array.into(), &routines, 3 + place, Vec::new())
    };
    let own = |(oid, own): (i64, &UserType)| {
        let start = row![oid, own.name.as_str()];
        let schema = objects.schemas.get(&own.schema).copied();
        match &own.kind {
            TypeKind::Enum(labels) => {
                type_rows(start, &Type::Enum(labels.clone()), oid + 1, &routines, 1, row![schema, "e"])
            }
            TypeKind::Domain(it) => type_rows(
                start,
                &it.base,
                0,
                &routines,
                2,
                row![schema, "d", it.base.oid(), it.base.modifier(), it.not_null, it.default.as_deref()],
            ),
        }
    };
    let record = Type::Record([].into());
    let pseudo = row![CATALOG_SCHEMA, "p"];
    let records = type_rows(
        row![record.oid(), "record"],
        &record,
        record.clone().array().oid().into(),
        &routines,
        3 + BUILT_IN.len(),
        pseudo,
    );
    BUILT_IN.iter().enumerate().flat_map(built_in).chain(records).chain(objects.types().flat_map(own)).collect()
}

/// The rows that enums and domains have in tables other than `pg_type`.
fn rows_of_types(table: &str, objects: &Objects) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    for (own, UserType { schema, kind, .. }) in objects.types() {
        match (table, kind) {
            ("pg_enum", TypeKind::Enum(it)) => {
                rows.extend((1..).zip(&it.labels).map(|(place, label)| {
                    row![((own << 12) + place) & 0xFFFF_FFFF, own, Datum::Real(place as f32), label.as_str()]
                }));
            }
            ("pg_constraint", TypeKind::Domain(it)) => {
                for (constraint, (name, sql)) in (own + 3..).step_by(2).zip(&it.checks) {
                    let sql = windrow_syntax::replace_parameters(sql, |_| "VALUE".into())?;
                    rows.push(row![
                        constraint,
                        name.as_str(),
                        objects.schemas.get(schema).copied(),
                        "c",
                        0,
                        0,
                        Datum::Null,
                        sql,
                        own
                    ]);
                }
            }
            _ => {}
        }
    }
    Ok(rows)
}

fn vector<T: Into<Datum>>(items: Vec<T>) -> Datum {
    Array::vector(items.into_iter().map(Into::into).collect()).into()
}

fn leading_values(table: &str, surroundings: &Surroundings) -> Result<Vec<Row>> {
    let objects = surroundings.objects();
    let mut rows = rows_of_types(table, objects)?;
    match table {
        "pg_namespace" => rows.extend(objects.schemas.iter().map(|(name, oid)| row![*oid, name.as_str()])),
        "pg_type" => rows.extend(all_type_rows(objects)),
        "pg_am" => {
            rows.extend(Index::METHODS.iter().map(|(name, oid)| row![*oid, *name, "i"]).chain([row![2, "heap", "t"]]))
        }
        "pg_database" => rows.push(row![DATABASE]),
        "pg_roles" => {
            let users = surroundings.names.tables.users();
            let role = |(id, user): (ObjectId, &windrow_catalog::User)| {
                let is_admin = user.role == windrow_catalog::Role::Admin;
                row![user.name.as_str(), oid(id), is_admin, true, is_admin, false]
            };
            rows.extend([row![USER]].into_iter().chain(users.map(role)));
        }
        "pg_collation" => rows.extend([row![100, "default"], row![950, "C"]]),
        "pg_tablespace" => rows.push(row![1663, "pg_default"]),
        "pg_settings" => {
            rows.extend(surroundings.settings.list(false).into_iter().map(|(name, value)| row![name, value]))
        }
        _ => {}
    }
    for (own, relation) in objects.relations.iter().map(|(own, relation)| (*own, relation)) {
        let schema = objects.schemas.get(&relation.schema).copied().unwrap_or(CATALOG_SCHEMA);
        match (table, &relation.kind) {
            ("pg_class", kind) => {
                let rest = match kind {
                    Kind::System => row!["r", 2],
                    Kind::Table(it) => row![
                        "r",
                        2,
                        it.visible().count(),
                        it.checks.len(),
                        !it.indexes.is_empty(),
                        false,
                        surroundings.names.tables.has_references(it)
                    ],
                    Kind::View(view) => row!["v", 0, view.columns.len()],
                    Kind::Index(it, place) => row![
                        "i",
                        Index::METHODS.iter().find(|(name, _)| *name == it.indexes[*place].method).map(|it| it.1)
                    ],
                    Kind::Sequence(..) => row!["S"],
                };
                rows.push([row![own, relation.name.as_str(), schema], rest].concat());
            }
            ("pg_attribute", Kind::Table(it)) => {
                rows.extend(it.visible().zip(1..).map(|((_, column), number)| attribute(own, number, column, objects)))
            }
            ("pg_attribute", Kind::System) => {
                let columns = layout(&relation.name).iter().map(|it| Column::of_type(it.name.into(), &it.ty));
                rows.extend(columns.zip(1..).map(|(column, number)| attribute(own, number, &column, objects)));
            }
            ("pg_attribute", Kind::View(it)) => {
                rows.extend(it.columns.iter().zip(1..).map(|(column, number)| attribute(own, number, column, objects)))
            }
            ("pg_attribute", Kind::Index(it, place)) => {
                let column = |slot: Option<usize>| {
                    slot.map_or(("expr".into(), Type::Text), |slot| {
                        (it.columns[slot].name.clone(), it.columns[slot].sql_type())
                    })
                };
                let columns = keys(it, &it.indexes[*place])?.into_iter().map(|(_, slot)| column(slot));
                rows.extend(
                    columns
                        .zip(1..)
                        .map(|((name, ty), number)| attribute(own, number, &Column::of_type(name, &ty), objects)),
                );
            }
            ("pg_attrdef", Kind::Table(it)) => {
                rows.extend(
                    it.visible()
                        .zip(1..)
                        .filter_map(|((_, column), number)| Some(row![own, number, objects.default(column)?])),
                );
            }
            ("pg_sequence", Kind::Sequence(it)) => {
                let it = &it.sequence;
                let ty = match it.bits {
                    Some(16) => Type::Int2,
                    Some(32) => Type::Int4,
                    _ => Type::Int8,
                };
                rows.push(row![
                    own,
                    ty.oid(),
                    it.first,
                    it.step,
                    it.most(),
                    it.least(),
                    it.cache.unwrap_or(1),
                    it.cycles
                ]);
            }
            ("pg_depend", Kind::Sequence(it)) => {
                let Some((table, slot)) = it.owner else { continue };
                let Some(table) = surroundings.names.tables.table_by_origin(table) else { continue };
                let kind = if it.sequence.identity.is_some() { "i" } else { "a" };
                let table = &table.definition;
                rows.push(row![PG_CLASS, own, PG_CLASS, oid(table.origin), 0, number_of(table, slot), kind]);
            }
            ("pg_index", Kind::Index(it, place)) => {
                let (index, keys) = (&it.indexes[*place], keys(it, &it.indexes[*place])?);
                let numbers: Vec<_> = keys.iter().map(|(_, slot)| slot.map_or(0, |slot| number_of(it, slot))).collect();
                let flags = |options: &str| {
                    let descends = options.contains("DESC");
                    i32::from(descends)
                        + 2 * i32::from(options.contains("NULLS FIRST") || descends && !options.contains("NULLS LAST"))
                };
                let (flags, none): (Vec<_>, _) =
                    (index.keys.iter().map(|(_, options)| flags(options)).collect(), vec![0; keys.len()]);
                let computed: Vec<_> =
                    keys.iter().filter(|(_, slot)| slot.is_none()).map(|(sql, _)| sql.as_str()).collect();
                let predicate = index.predicate.as_ref().map(|sql| restored(sql, it)).transpose()?;
                let (is_unique, is_primary) = (index.kind != IndexKind::Plain, index.kind == IndexKind::PrimaryKey);
                let start = row![
                    own,
                    oid(it.origin),
                    keys.len(),
                    keys.len(),
                    is_unique,
                    is_primary,
                    vector(numbers),
                    vector(flags),
                    vector(none.clone()),
                    vector(none)
                ];
                rows.push(
                    [
                        start,
                        row![
                            (!computed.is_empty()).then(|| computed.join(", ")),
                            predicate,
                            index.equates_nulls,
                            false,
                            false,
                            false,
                            index.deferral.is_never()
                        ],
                    ]
                    .concat(),
                );
            }
            ("pg_constraint", Kind::Table(it)) => rows.extend(super::constraints::rows(it, schema, objects)?),
            _ => {}
        }
    }
    Ok(rows)
}
