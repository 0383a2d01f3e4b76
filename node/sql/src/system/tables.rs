//! The tables of `pg_catalog`, as PostgreSQL 15 has them. Those for what we lack are empty.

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
        char: attidentity oid: attcollation int4: attndims char: attgenerated attstorage=p attcompression int4: attstattarget=-1 attinhcount \
        bool: attisdropped atthasmissing attislocal=t text[]: attacl attoptions attfdwoptions",
    ),
    ("pg_attrdef", 2604, "oid: adrelid int2: adnum text: adbin oid: oid"),
    (
        "pg_type",
        1247,
        "oid: oid name: typname int2: typlen char: typcategory oid: typelem typarray typcollation regproc: typinput typoutput \
        typreceive typsend oid: typnamespace=11 char: typtype=b oid: typbasetype int4: typtypmod=-1 bool: typnotnull text: typdefault \
         oid: typowner=10 typrelid char: typdelim=, typstorage=p typalign=i bool: typbyval typispreferred typisdefined=t \
         int4: typndims text[]: typacl",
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
        oid: contypid int2[]: confkey oid: conparentid confrelid bool: condeferrable condeferred connoinherit convalidated=t conislocal=t \
        char: confupdtype confdeltype confmatchtype int4: coninhcount int2[]: confdelsetcols",
    ),
    ("pg_sequence", 2224, "oid: seqrelid seqtypid int8: seqstart seqincrement seqmax seqmin seqcache bool: seqcycle"),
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
    (
        "windrow_sessions",
        12_105,
        "int4: id int8: node text: user_name application_name state waits_for int8: waited_ms int4[]: blocked_by text: query",
    ),
    (
        "windrow_locks",
        12_106,
        "int4: id int8: node text: kind table_name oid: relation classid objid int2: objsubid text: mode bool: granted int8: keys",
    ),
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
