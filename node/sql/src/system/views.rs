//! `information_schema`, and the views of `pg_catalog`, as queries of its tables.

macro_rules! relations {
    ($items:literal, $rest:literal) => {
        concat!("SELECT ", $items, " FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace ", $rest)
    };
}

macro_rules! constraints {
    ($items:literal, $rest:literal) => {
        concat!(
            "SELECT current_database() AS constraint_catalog, nspname AS constraint_schema, conname AS constraint_name, ",
            $items,
            " FROM pg_constraint k JOIN pg_class c ON c.oid = conrelid JOIN pg_namespace n ON n.oid = relnamespace ",
            $rest
        )
    };
}

pub fn sql(name: &str) -> Option<&'static str> {
    Some(match name {
        "pg_tables" => relations!(
            "nspname AS schemaname, relname AS tablename, current_user AS tableowner, NULL::name AS tablespace,
             relhasindex AS hasindexes, false AS hasrules, false AS hastriggers, false AS rowsecurity",
            "WHERE relkind = 'r'"
        ),
        "pg_views" => relations!(
            "nspname AS schemaname, relname AS viewname, current_user AS viewowner, pg_get_viewdef(c.oid) AS definition",
            "WHERE relkind = 'v'"
        ),
        "pg_matviews" => relations!("nspname AS schemaname, relname AS matviewname", "WHERE false"),
        "pg_indexes" => relations!(
            "nspname AS schemaname, t.relname AS tablename, c.relname AS indexname, NULL::name AS tablespace,
             pg_get_indexdef(c.oid) AS indexdef",
            "JOIN pg_index ON indexrelid = c.oid JOIN pg_class t ON t.oid = indrelid"
        ),
        "pg_stat_activity" => {
            "SELECT current_database() AS datname, id AS pid, user_name AS usename, state, query, application_name,
             CASE WHEN waits_for IS NOT NULL THEN 'Lock' END AS wait_event_type, waits_for AS wait_event,
             'client backend' AS backend_type FROM windrow_sessions"
        }
        // PostgreSQL lists a row's lock only while it is waited for.
        "pg_locks" => {
            "SELECT kind AS locktype, 5::oid AS database, relation, classid, objid, objsubid, id AS pid, mode, granted
             FROM windrow_locks WHERE kind <> 'tuple' OR NOT granted"
        }
        "pg_sequences" => relations!(
            "nspname AS schemaname, relname AS sequencename, current_user AS sequenceowner, seqtypid::regtype AS data_type,
             seqstart AS start_value, seqmin AS min_value, seqmax AS max_value, seqincrement AS increment_by,
             seqcycle AS cycle, seqcache AS cache_size, pg_sequence_last_value(c.oid::regclass) AS last_value",
            "JOIN pg_sequence ON seqrelid = c.oid"
        ),
        "information_schema.sequences" => relations!(
            "current_database() AS sequence_catalog, nspname AS sequence_schema, relname AS sequence_name,
             format_type(seqtypid, NULL) AS data_type,
             CASE seqtypid WHEN 21 THEN 16 WHEN 23 THEN 32 ELSE 64 END AS numeric_precision, 2 AS numeric_precision_radix,
             0 AS numeric_scale, seqstart::text AS start_value, seqmin::text AS minimum_value, seqmax::text AS maximum_value,
             seqincrement::text AS increment, CASE WHEN seqcycle THEN 'YES' ELSE 'NO' END AS cycle_option",
            "JOIN pg_sequence ON seqrelid = c.oid WHERE c.oid NOT IN (SELECT objid FROM pg_depend WHERE deptype = 'i')"
        ),
        "pg_user" => "SELECT rolname AS usename, oid AS usesysid, rolcreatedb AS usecreatedb, rolsuper AS usesuper FROM pg_roles",
        "information_schema.schemata" => {
            "SELECT current_database() AS catalog_name, nspname AS schema_name, current_user AS schema_owner FROM pg_namespace"
        }
        "information_schema.domains" => {
            "SELECT current_database() AS domain_catalog, typnamespace::regnamespace::name AS domain_schema,
             typname AS domain_name, format_type(typbasetype, NULL) AS data_type, typdefault AS domain_default
             FROM pg_type WHERE typtype = 'd'"
        }
        "information_schema.tables" => relations!(
            "current_database() AS table_catalog, nspname AS table_schema, relname AS table_name,
             CASE relkind WHEN 'r' THEN 'BASE TABLE' ELSE 'VIEW' END AS table_type,
             CASE relkind WHEN 'r' THEN 'YES' ELSE 'NO' END AS is_insertable_into, 'NO' AS is_typed",
            "WHERE relkind IN ('r', 'v')"
        ),
        "information_schema.views" => relations!(
            "current_database() AS table_catalog, nspname AS table_schema, relname AS table_name,
             pg_get_viewdef(c.oid) AS view_definition, 'NONE' AS check_option, 'NO' AS is_updatable",
            "WHERE relkind = 'v'"
        ),
        "information_schema.columns" => relations!(
            "current_database() AS table_catalog, nspname AS table_schema, relname AS table_name, attname AS column_name,
             attnum::int AS ordinal_position, adbin AS column_default,
             CASE WHEN attnotnull THEN 'NO' ELSE 'YES' END AS is_nullable, CASE WHEN t.typcategory = 'A' THEN 'ARRAY' WHEN t.typtype = 'e' THEN 'USER-DEFINED' ELSE format_type(t.oid, NULL) END AS data_type,
             CASE WHEN t.oid IN (1042, 1043) AND modifier > 0 THEN modifier - 4 END AS character_maximum_length,
            CASE t.oid WHEN 21 THEN 16 WHEN 23 THEN 32 WHEN 20 THEN 64 WHEN 700 THEN 24 WHEN 701 THEN 53
                WHEN 1700 THEN (nullif(modifier, -1) - 4) / 65536 END AS numeric_precision,
            CASE WHEN t.oid = 1700 THEN 10 WHEN t.oid IN (20, 21, 23, 700, 701) THEN 2 END AS numeric_precision_radix,
            CASE WHEN t.oid = 1700 THEN (nullif(modifier, -1) - 4) % 65536 WHEN t.oid IN (20, 21, 23) THEN 0 END AS numeric_scale,
            CASE WHEN t.oid = 1082 THEN 0 WHEN t.typcategory IN ('D', 'T') THEN least(modifier & 65535, 6) END AS datetime_precision,
            NULL::name AS collation_name, CASE d.typtype WHEN 'd' THEN d.typname END AS domain_name,
            current_database() AS udt_catalog, t.typnamespace::regnamespace::name AS udt_schema, t.typname AS udt_name,
            CASE attidentity WHEN '' THEN 'NO' ELSE 'YES' END AS is_identity,
             CASE attidentity WHEN 'a' THEN 'ALWAYS' WHEN 'd' THEN 'BY DEFAULT' END AS identity_generation,
             seqstart::text AS identity_start, seqincrement::text AS identity_increment,
             seqmax::text AS identity_maximum, seqmin::text AS identity_minimum,
             CASE WHEN seqcycle THEN 'YES' ELSE 'NO' END AS identity_cycle,
             'NEVER' AS is_generated, CASE relkind WHEN 'r' THEN 'YES' ELSE 'NO' END AS is_updatable",
            "JOIN pg_attribute ON attrelid = c.oid JOIN pg_type d ON d.oid = atttypid
            JOIN pg_type t ON t.oid = CASE d.typtype WHEN 'd' THEN d.typbasetype ELSE d.oid END
            CROSS JOIN greatest(atttypmod, d.typtypmod) AS modifier
             LEFT JOIN pg_sequence ON seqrelid = CASE WHEN attidentity <> ''
                THEN to_regclass(pg_get_serial_sequence(c.oid::regclass::text, attname))::oid END
             LEFT JOIN pg_attrdef ON adnum = attnum AND adrelid = c.oid WHERE relkind IN ('r', 'v')"
        ),
        "information_schema.table_constraints" => constraints!(
            "current_database() AS table_catalog, nspname AS table_schema, relname AS table_name,
             CASE contype WHEN 'p' THEN 'PRIMARY KEY' WHEN 'u' THEN 'UNIQUE' WHEN 'f' THEN 'FOREIGN KEY' ELSE 'CHECK' END AS constraint_type,
             CASE WHEN condeferrable THEN 'YES' ELSE 'NO' END AS is_deferrable,
             CASE WHEN condeferred THEN 'YES' ELSE 'NO' END AS initially_deferred, 'YES' AS enforced",
            ""
        ),
        "information_schema.key_column_usage" => constraints!(
            "current_database() AS table_catalog, nspname AS table_schema, relname AS table_name, attname AS column_name,
             array_position(conkey, attnum) AS ordinal_position,
             (SELECT array_position(u.conkey, k.confkey[array_position(k.conkey, attnum)]) FROM pg_constraint u
              WHERE u.conindid = k.conindid AND u.contype IN ('p', 'u')) AS position_in_unique_constraint",
            "JOIN pg_attribute ON attrelid = c.oid AND attnum = ANY (conkey) WHERE contype <> 'c'"
        ),
        "information_schema.constraint_column_usage" => constraints!(
            "current_database() AS table_catalog, (SELECT nspname FROM pg_namespace WHERE oid = table_namespace) AS table_schema,
             table_name, attname AS column_name",
            "JOIN (SELECT oid AS table_oid, relnamespace AS table_namespace, relname AS table_name FROM pg_class) t
                ON table_oid = CASE contype WHEN 'f' THEN confrelid ELSE conrelid END
             JOIN pg_attribute ON attrelid = table_oid AND attnum = ANY (coalesce(confkey, conkey))"
        ),
        "information_schema.check_constraints" => constraints!("'(' || conbin || ')' AS check_clause", "WHERE contype = 'c'"),
        "information_schema.referential_constraints" => constraints!(
            "current_database() AS unique_constraint_catalog, unique_constraint_schema, unique_constraint_name,
             CASE confmatchtype WHEN 'f' THEN 'FULL' ELSE 'NONE' END AS match_option,
             rules[strpos('arcnd', confupdtype::text)] AS update_rule, rules[strpos('arcnd', confdeltype::text)] AS delete_rule",
            "LEFT JOIN (SELECT conindid AS index_oid, nspname AS unique_constraint_schema, conname AS unique_constraint_name
                FROM pg_constraint JOIN pg_namespace ON pg_namespace.oid = connamespace WHERE contype IN ('p', 'u')) u
                ON index_oid = conindid
             CROSS JOIN (SELECT ARRAY['NO ACTION', 'RESTRICT', 'CASCADE', 'SET NULL', 'SET DEFAULT'] AS rules) r
             WHERE contype = 'f'"
        ),
        _ => return None,
    })
}
