//! The rows of the tables of `pg_catalog`.

use windrow_catalog::{DATABASE, Identity, Index, IndexKind, ObjectId};
use windrow_codec::{Result, Type};
use windrow_formats::postgres::USER;
use windrow_formats::postgres::types::{self, KNOWN};
use windrow_sql::ddl::restore;
use windrow_sql::parse::printed;
use windrow_sql::system_tables::ALL;

use crate::World;
use crate::datum::{Datum, Row, Rows};
use crate::expression::Column;
use crate::objects::{CATALOG_SCHEMA, Kind, constraint_oid, keys, number_of, oid};

/// Each column's name and type, and the text of its usual value.
fn layout(table: &str) -> Option<Vec<(&'static str, types::Oid, Option<&'static str>)>> {
    let (mut oid, words) = (0, ALL.iter().find(|(name, ..)| *name == table)?.2.split(' '));
    let column = |word: &'static str| match word.strip_suffix(':') {
        Some(ty) => {
            oid = types::named(&ty.replace("char", "\"char\"")).unwrap_or_default();
            None
        }
        None => Some(word.split_once('=').map_or((word, oid, None), |(name, usual)| (name, oid, Some(usual)))),
    };
    Some(words.filter_map(column).collect())
}

pub fn columns(table: &str) -> Option<Vec<Column>> {
    Some(
        layout(table)?
            .into_iter()
            .map(|(name, oid, _)| Column { table: String::new(), name: name.into(), oid })
            .collect(),
    )
}

macro_rules! row {
    ($($value:expr),*) => { vec![$(Datum::from($value)),*] };
}

pub fn rows(table: &str, world: &World<'_>) -> Result<Rows> {
    if let Some(list) = table.strip_prefix(super::inside::PREFIX) {
        return Ok(world.inside(list, &columns(table).unwrap_or_default()));
    }
    let usual = |(_, oid, given): (_, _, Option<&str>)| {
        let blank =
            [(types::BOOL, "f"), (types::CHAR, "")].into_iter().find(|(of, _)| *of == oid).map(|(_, blank)| blank);
        world.convert(given.or(blank).or(super::datum::is_number(oid).then_some("0")).into(), types::TEXT, oid)
    };
    let usual = layout(table).unwrap_or_default().into_iter().map(usual).collect::<Result<Row>>()?;
    Ok(leading_values(table, world)?.into_iter().map(|row| [&row, &usual[row.len()..]].concat()).collect())
}

fn attribute(relation: i64, number: usize, column: &windrow_catalog::Column, world: &World<'_>) -> Row {
    let (ty, default) = (types::oid_of(column.ty), world.objects.default(column));
    let identity =
        column.sequence().and_then(|it| it.identity).map_or("", |it| if it == Identity::Always { "a" } else { "d" });
    let (size, collation) =
        (types::known(ty).map_or(-1, |known| i32::from(known.size)), if column.ty.is_text() { 100 } else { 0 });
    row![
        relation,
        column.name.as_str(),
        ty,
        size,
        number,
        types::modifier(column.ty),
        column.not_null,
        default.is_some(),
        identity,
        collation
    ]
}

fn type_rows(known: &types::Known) -> Rows {
    let joint = if ["date", "time", "timestamp", "timestamptz", "interval", "numeric", "uuid", "json", "jsonb"]
        .contains(&known.name)
    {
        "_"
    } else {
        ""
    };
    let routines = |stem: &str| ["in", "out", "recv", "send"].map(|end| Datum::from(format!("{stem}{end}")));
    let collation = if known.category == 'S' { 100 } else { 0 };
    let plain =
        row![known.oid, known.name, i32::from(known.size), known.category.to_string(), 0, known.array, collation];
    let array = row![known.array, format!("_{}", known.name), -1, "A", known.oid, 0, collation];
    let both = [
        [&plain[..], &routines(&format!("{}{joint}", known.name))].concat(),
        [&array[..], &routines("array_")].concat(),
    ];
    both.into_iter().take(if known.array == 0 { 1 } else { 2 }).collect()
}

fn leading_values(table: &str, world: &World<'_>) -> Result<Rows> {
    let (objects, mut rows) = (&world.objects, Vec::new());
    match table {
        "pg_namespace" => rows.extend(objects.schemas.iter().map(|(name, oid)| row![*oid, name.as_str()])),
        "pg_type" => rows.extend(KNOWN.iter().flat_map(type_rows)),
        "pg_am" => {
            rows.extend(Index::METHODS.iter().map(|(name, oid)| row![*oid, *name, "i"]).chain([row![2, "heap", "t"]]))
        }
        "pg_database" => rows.push(row![DATABASE]),
        "pg_roles" => {
            let users = world.surroundings.names.tables.users();
            let role = |(id, user): (ObjectId, &windrow_catalog::User)| {
                let is_admin = user.role == windrow_catalog::Role::Admin;
                row![user.name.as_str(), oid(id), is_admin, true, is_admin, false]
            };
            rows.extend([row![USER]].into_iter().chain(users.map(role)));
        }
        "pg_collation" => rows.extend([row![100, "default"], row![950, "C"]]),
        "pg_tablespace" => rows.push(row![1663, "pg_default"]),
        "pg_settings" => {
            rows.extend(world.surroundings.settings.list(false).into_iter().map(|(name, value)| row![name, value]))
        }
        _ => {}
    }
    for (own, relation) in objects.relations.iter().map(|(own, relation)| (*own, relation)) {
        let schema = objects.schemas.get(&relation.schema).copied().unwrap_or(CATALOG_SCHEMA);
        match (table, &relation.kind) {
            ("pg_class", kind) => {
                let rest = match kind {
                    Kind::System => row!["r", 2],
                    Kind::Table(it) => row!["r", 2, it.visible().count(), it.checks.len(), !it.indexes.is_empty()],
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
                rows.extend(it.visible().zip(1..).map(|((_, column), number)| attribute(own, number, column, world)))
            }
            ("pg_attribute", Kind::View(it)) => {
                rows.extend(it.columns.iter().zip(1..).map(|(column, number)| attribute(own, number, column, world)))
            }
            ("pg_attribute", Kind::Index(it, place)) => {
                let column = |slot: Option<usize>| {
                    slot.map_or(("expr".into(), Type::Text), |slot| {
                        (it.columns[slot].name.clone(), it.columns[slot].ty)
                    })
                };
                let columns = keys(it, &it.indexes[*place])?.into_iter().map(|(_, slot)| column(slot));
                rows.extend(columns.zip(1..).map(|((name, ty), number)| {
                    attribute(own, number, &windrow_catalog::Column::new(name, ty), world)
                }));
            }
            ("pg_attrdef", Kind::Table(it)) => {
                rows.extend(
                    it.visible()
                        .zip(1..)
                        .filter_map(|((_, column), number)| Some(row![own, number, objects.default(column)?])),
                );
            }
            ("pg_sequence", Kind::Sequence(it, slot)) => {
                let (column, limits) =
                    (&it.columns[*slot], [(Type::SmallInt, i16::MAX.into()), (Type::Int, i32::MAX.into())]);
                let most = limits.iter().find(|(ty, _)| *ty == column.ty).map_or(i64::MAX, |(_, most)| *most);
                rows.extend(
                    column
                        .sequence()
                        .map(|sequence| row![own, types::oid_of(column.ty), sequence.first, sequence.step, most]),
                );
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
                let predicate =
                    index.predicate.as_ref().map(|sql| restore(sql, it).map(|it| printed(&it))).transpose()?;
                let (is_unique, is_primary) = (index.kind != IndexKind::Plain, index.kind == IndexKind::PrimaryKey);
                let start = row![
                    own,
                    oid(it.origin),
                    keys.len(),
                    keys.len(),
                    is_unique,
                    is_primary,
                    numbers,
                    flags,
                    none.clone(),
                    none
                ];
                rows.push([start, row![(!computed.is_empty()).then(|| computed.join(", ")), predicate]].concat());
            }
            ("pg_constraint", Kind::Table(it)) => {
                let numbers = |slots: &[usize]| slots.iter().map(|slot| number_of(it, *slot)).collect::<Vec<_>>();
                for index in it.indexes.iter().filter(|index| index.kind.is_constraint()) {
                    let kind = if index.kind == IndexKind::PrimaryKey { "p" } else { "u" };
                    rows.push(row![
                        constraint_oid(index.id),
                        index.name.as_str(),
                        schema,
                        kind,
                        own,
                        oid(index.id),
                        numbers(&index.slots)
                    ]);
                }
                for check in &it.checks {
                    let sql = printed(&restore(&check.sql, it)?);
                    rows.push(row![
                        constraint_oid(check.id),
                        check.name.as_str(),
                        schema,
                        "c",
                        own,
                        0,
                        numbers(&check.slots),
                        sql
                    ]);
                }
            }
            _ => {}
        }
    }
    Ok(rows)
}
