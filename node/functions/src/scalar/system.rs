//! Functions about the session, the catalog and values as such.

use windrow_codec::Result;
use windrow_values::{Datum, Type};

use super::ok;
use crate::Call;
use crate::registry::{Code, Registry};

/// Those whose code the [`Session`](crate::Session) has.
const OF_SESSION: [&str; 26] = [
    "version() text",
    "current_database current_catalog current_user current_role session_user user current_schema() name",
    "current_schemas(bool) name[]",
    "current_setting(text, bool?) text",
    "set_config(text, text, bool) text volatile",
    "statement_timestamp() timestamptz",
    "pg_backend_pid() int4",
    "pg_cancel_backend(int4) bool volatile",
    "pg_sleep(float8) void volatile",
    "pg_sleep_for(interval) void volatile",
    "pg_sleep_until(timestamptz) void volatile",
    "pg_get_userbyid(oid) name",
    "format_type(oid, int4) text lax",
    "to_regclass(text) regclass",
    "to_regtype(text) regtype",
    "to_regnamespace(text) regnamespace",
    "to_regrole(text) regrole",
    "to_regproc(text) regproc",
    "pg_table_is_visible(oid) bool",
    "pg_type_is_visible(oid) bool",
    "pg_get_viewdef(T, bool?) text where oid text",
    "pg_get_viewdef(oid, int4) text",
    "pg_get_indexdef(oid) text",
    "pg_get_indexdef(oid, int4, bool) text",
    "pg_get_constraintdef(oid, bool?) text",
    "pg_get_serial_sequence(text, text) text",
];

/// Those whose code is [`Code::Service`]. A sequence is given by its name or its OID.
const SERVICES: [&str; 9] = [
    "nextval currval pg_sequence_last_value windrow_sequence_value(T) int8 where text regclass",
    "setval(T, int8, bool?) int8 where text regclass",
    "lastval() int8",
    "pg_advisory_lock pg_advisory_lock_shared pg_advisory_xact_lock pg_advisory_xact_lock_shared(int8) void",
    "pg_advisory_lock pg_advisory_lock_shared pg_advisory_xact_lock pg_advisory_xact_lock_shared(int4, int4) void",
    "pg_try_advisory_lock pg_try_advisory_lock_shared pg_try_advisory_xact_lock pg_try_advisory_xact_lock_shared \
     pg_advisory_unlock pg_advisory_unlock_shared(int8) bool",
    "pg_try_advisory_lock pg_try_advisory_lock_shared pg_try_advisory_xact_lock pg_try_advisory_xact_lock_shared \
     pg_advisory_unlock pg_advisory_unlock_shared(int4, int4) bool",
    "pg_advisory_unlock_all() void",
    "pg_blocking_pids(int4) int4[]",
];

/// The labels of the call's enum, from the first argument to the second. A NULL leaves that end open.
fn labels(call: &Call<'_>, ends: &[Datum]) -> Vec<Datum> {
    let Type::Enum(ty) = call.result.element().unwrap_or(call.result) else { return Vec::new() };
    let end = |place: usize| ends.get(place).filter(|end| !end.is_null()).map(Datum::int);
    let wanted = end(0).unwrap_or(0)..=end(1).unwrap_or(i64::MAX);
    (0..)
        .zip(&ty.labels)
        .filter(|(place, _)| wanted.contains(place))
        .map(|(place, label)| Datum::named(place, label))
        .collect()
}

fn end_label(label: Option<&Datum>) -> Result<Datum> {
    label.cloned().ok_or_else(|| windrow_codec::SqlState::NOT_NOW.error("the enum contains no values"))
}

fn size_pretty(bytes: i64) -> String {
    let mut halves = bytes >> 9;
    let mut units = ["kB", "MB", "GB", "TB", "PB"].into_iter();
    if bytes.unsigned_abs() < 10 * 1024 {
        return format!("{bytes} bytes");
    }
    while halves.abs() >= 20 * 1024 - 1 && units.len() > 1 {
        halves /= 1024;
        units.next();
    }
    format!("{} {}", (halves + halves.signum()) / 2, units.next().unwrap_or_default())
}

pub(super) fn register(r: &mut Registry) {
    OF_SESSION.into_iter().for_each(|signature| r.add(signature, Code::Session));
    SERVICES.into_iter().for_each(|signature| r.add(signature, Code::Service));

    r.scalar("num_nulls(any...) int4 lax", |_, a| ok(a.iter().filter(|value| value.is_null()).count()));
    r.scalar("num_nonnulls(any...) int4 lax", |_, a| ok(a.iter().filter(|value| !value.is_null()).count()));
    r.scalar("gen_random_uuid() uuid volatile", |_, _| Ok(Datum::Uuid(uuid::Uuid::new_v4().into_bytes())));
    r.scalar("uuid() text volatile", |_, _| ok(uuid::Uuid::new_v4().to_string()));
    r.scalar("enum_first(enum) element lax", |c, _| end_label(labels(c, &[]).first()));
    r.scalar("enum_last(enum) element lax", |c, _| end_label(labels(c, &[]).last()));
    r.scalar("enum_range(enum) array lax", |c, _| Ok(labels(c, &[]).into_iter().collect()));
    r.scalar("enum_range(enum, enum) array lax", |c, a| Ok(labels(c, a).into_iter().collect()));
    // Bytes that sort as the value does, by the direction and the place of NULLs that follow it.
    r.scalar("_sort_key(any, bool, bool) bytea lax", |_, a| {
        let mut key = Vec::new();
        a[0].push_sort_key(a[1].is_true(), a[2].is_true(), &mut key);
        ok(key)
    });
    // Bytes that are equal and sort as the values do; NULL for a NULL.
    r.scalar("_key(any) bytea", |_, a| ok(a[0].key()));

    r.scalar("pg_client_encoding getdatabaseencoding() name", |_, _| ok("UTF8"));
    r.scalar("pg_encoding_to_char(int4) name", |_, a| ok(if a[0].int() == 6 { "UTF8" } else { "" }));
    r.scalar("pg_get_expr(text, oid, bool?) text", |_, a| Ok(a[0].clone()));
    r.scalar("pg_size_pretty(int8) text", |_, a| ok(size_pretty(a[0].int())));
    r.scalar("pg_size_pretty(numeric) text", |_, a| {
        ok(size_pretty(a[0].numeric().round(0)?.to_i64().ok_or_else(|| windrow_values::out_of_range("size"))?))
    });
    r.scalar("pg_my_temp_schema() oid", |_, _| ok(0));
    r.scalar("pg_is_in_recovery() bool", |_, _| ok(false));
    r.scalar("pg_is_other_temp_schema pg_relation_is_publishable(oid) bool", |_, _| ok(false));
    r.scalar(
        "pg_function_is_visible pg_collation_is_visible pg_opclass_is_visible pg_operator_is_visible(oid) bool",
        |_, _| ok(true),
    );
    // There are no privileges on single objects.
    r.scalar(
        "pg_has_role has_table_privilege has_schema_privilege has_database_privilege has_column_privilege(any...) bool",
        |_, _| ok(true),
    );
    r.scalar(
        "has_any_column_privilege has_sequence_privilege has_function_privilege has_type_privilege(any...) bool",
        |_, _| ok(true),
    );
    // No one node knows the sizes, and there are no comments, partitions, triggers or functions to describe.
    r.scalar(
        "pg_table_size pg_relation_size pg_total_relation_size pg_indexes_size pg_database_size(any...) int8",
        |_, _| ok(Datum::Null),
    );
    r.scalar("obj_description col_description shobj_description pg_get_partkeydef(any...) text", |_, _| {
        ok(Datum::Null)
    });
}
