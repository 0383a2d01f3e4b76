//! The tables of `pg_catalog`, as PostgreSQL 15 has them. Those for what we lack are empty.

use windrow_codec::{Result, Type};

use super::World;
use super::datum::{Datum, Row, Rows};
use super::expression::Column;
use super::objects::{CATALOG_SCHEMA, Kind, constraint_oid, keys, number_of, oid};
use crate::access;
use crate::catalog::{self, DATABASE, Identity, Index, IndexKind};
use crate::postgres::USER;
use crate::postgres::types::{self, KNOWN};
use crate::sql::ddl::restore;
use crate::sql::parse::printed;

/// Each one's name, OID and columns. A word that ends in a colon gives the type of the columns after it.
/// Those that a row leaves out are false, zero, an empty `"char"` or NULL, unless a value follows an `=`.
pub static ALL: &[(&str, i64, &str)] = &[
    ("pg_namespace", 2615, "oid: oid name: nspname oid: nspowner=10 text[]: nspacl"),
    (
        "pg_class",
        1259,
        "oid: oid name: relname oid: relnamespace char: relkind oid: relam int2: relnatts relchecks bool: relhasindex \
        relhasrules relhastriggers relhassubclass relrowsecurity relforcerowsecurity relispartition relisshared relispopulated=t \
        oid: reltype reloftype relowner=10 relfilenode reltablespace reltoastrelid int4: relpages relallvisible float4: reltuples=-1 \
        char: relpersistence=p relreplident=d text[]: relacl reloptions text: relpartbound",
    ),
    (
        "pg_attribute",
        1249,
        "oid: attrelid name: attname oid: atttypid int2: attlen attnum int4: atttypmod bool: attnotnull atthasdef \
        char: attidentity oid: attcollation char: attgenerated attstorage=p attcompression int4: attstattarget=-1 attndims attinhcount \
        bool: attisdropped atthasmissing attislocal=t text[]: attacl attoptions attfdwoptions",
    ),
    ("pg_attrdef", 2604, "oid: adrelid int2: adnum text: adbin oid: oid"),
    (
        "pg_type",
        1247,
        "oid: oid name: typname int2: typlen char: typcategory oid: typelem typarray typcollation regproc: typinput typoutput \
        typreceive typsend oid: typnamespace=11 typowner=10 typrelid typbasetype char: typtype=b typdelim=, typstorage=p typalign=i \
        bool: typnotnull typbyval typispreferred typisdefined=t int4: typtypmod=-1 typndims text: typdefault text[]: typacl",
    ),
    (
        "pg_index",
        2610,
        "oid: indexrelid indrelid int2: indnatts indnkeyatts bool: indisunique indisprimary int2vector: indkey indoption \
        oidvector: indclass indcollation text: indexprs indpred bool: indnullsnotdistinct indisexclusion indisclustered indisreplident \
        indimmediate=t indisvalid=t indisready=t indislive=t",
    ),
    (
        "pg_constraint",
        2606,
        "oid: oid name: conname oid: connamespace char: contype oid: conrelid conindid int2[]: conkey text: conbin \
        int2[]: confkey oid: contypid conparentid confrelid bool: condeferrable condeferred connoinherit convalidated=t conislocal=t \
        char: confupdtype confdeltype confmatchtype int4: coninhcount",
    ),
    (
        "pg_sequence",
        2224,
        "oid: seqrelid seqtypid int8: seqstart seqincrement seqmax seqmin=1 seqcache=32 bool: seqcycle",
    ),
    ("pg_am", 2601, "oid: oid name: amname char: amtype"),
    (
        "pg_database",
        1262,
        "name: datname oid: oid=5 datdba=10 dattablespace=1663 int4: encoding=6 datconnlimit=-1 char: datlocprovider=c \
        bool: datistemplate datallowconn=t text: datcollate=C datctype=C daticulocale text[]: datacl",
    ),
    (
        "pg_roles",
        12_000,
        "name: rolname oid: oid=10 bool: rolsuper=t rolinherit=t rolcreaterole=t rolcreatedb=t rolcanlogin=t rolreplication \
        rolbypassrls int4: rolconnlimit=-1 text: rolvaliduntil",
    ),
    ("pg_settings", 12_001, "text: name setting"),
    (
        "windrow_nodes",
        12_100,
        "int8: id text: state bool: draining text: frame_address grpc_address version int8: uptime_seconds replicas leaders",
    ),
    ("windrow_tables", 12_101, "text: name int8: rows shards replicas segments segment_bytes memtable_bytes"),
    (
        "windrow_shards",
        12_102,
        "int8: id text: table_name int8: leader int8[]: nodes lagging int8: rows segment_bytes text: error",
    ),
    ("windrow_queries", 12_103, "int4: id int8: node text: user_name kind int8: elapsed_ms rows text: query"),
    ("windrow_metrics", 12_104, "int8: node seconds_ago statements errors rows_read rows_written p50_us p99_us"),
    ("pg_collation", 3456, "oid: oid name: collname oid: collnamespace=11"),
    ("pg_tablespace", 1213, "oid: oid name: spcname"),
    ("pg_description", 2609, "oid: objoid classoid int4: objsubid text: description"),
    ("pg_auth_members", 1261, "oid: roleid member"),
    ("pg_depend", 2608, "oid: classid objid refclassid refobjid int4: objsubid refobjsubid char: deptype"),
    ("pg_enum", 3501, "oid: oid enumtypid float4: enumsortorder name: enumlabel"),
    ("pg_extension", 3079, "oid: oid extnamespace name: extname text: extversion"),
    ("pg_inherits", 2611, "oid: inhrelid inhparent int4: inhseqno bool: inhdetachpending"),
    ("pg_opclass", 2616, "oid: oid opcmethod opcintype name: opcname bool: opcdefault"),
    ("pg_partitioned_table", 3350, "oid: partrelid char: partstrat"),
    (
        "pg_policy",
        3256,
        "oid: oid polrelid name: polname char: polcmd bool: polpermissive oid[]: polroles text: polqual polwithcheck",
    ),
    (
        "pg_proc",
        1255,
        "oid: oid pronamespace proowner prorettype name: proname char: prokind bool: proretset oidvector: proargtypes",
    ),
    ("pg_publication", 6104, "oid: oid name: pubname bool: puballtables"),
    ("pg_publication_namespace", 6237, "oid: oid pnpubid pnnspid"),
    ("pg_publication_rel", 6106, "oid: oid prpubid prrelid text: prqual int2vector: prattrs"),
    ("pg_range", 3541, "oid: rngtypid rngsubtype rngmultitypid"),
    ("pg_rewrite", 2618, "oid: oid ev_class name: rulename char: ev_enabled"),
    ("pg_statistic_ext", 3381, "oid: oid stxrelid stxnamespace name: stxname int4: stxstattarget char[]: stxkind"),
    ("pg_trigger", 2620, "oid: oid tgrelid tgconstraint tgparentid name: tgname char: tgenabled bool: tgisinternal"),
];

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

fn attribute(relation: i64, number: usize, column: &catalog::Column, world: &World<'_>) -> Row {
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
            let users = access::users(&world.surroundings.names.tables);
            let role = |(id, user): (u64, &access::User)| {
                let is_admin = user.role == access::Role::Admin;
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
                rows.extend(
                    columns
                        .zip(1..)
                        .map(|((name, ty), number)| attribute(own, number, &catalog::Column::new(name, ty), world)),
                );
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
