"""Logic, row values, enums, domains, network addresses, UUIDs, names and OIDs."""

FORMS = {
    "bool": """{bool} IS {#not}TRUE; {bool} IS {#not}FALSE; {bool} IS {#not}UNKNOWN; {bool} OR {bool} AND NOT {bool}
        NOT {int4} = {int4}; {int4} < {int4} IS NULL; NOT {text} IS NULL; {int4} ISNULL; {text} NOTNULL
        {int4} BETWEEN 1 AND {int4} AND {bool}; {bool} = {int4} IN (1, 2); {bool} IS DISTINCT FROM {int4} > 2
        ROW({int4}, {text}) IS {#not}NULL; {int4} {#not}IN ({int8}, {numeric}, NULL); {inet} {#network} {inet}
        inet_same_family({inet}, {inet}); {name} {#compare} {text}; {name} {#like} {#pattern}; {oid} {#compare} {#n}""",
    "int4": """num_nulls({int4}, {text}); num_nonnulls({date}, {jsonb}, NULL); family({inet}); masklen({inet})
        abs({!int4})::quantity; (ROW({int4}, {text})).f1; {oid}::int; length({name})""",
    "int8": "{oid}::bigint",
    "oid": "{int4}::oid; {oid}::text::oid",
    "name": "{text}::name; CAST({name} || {name} AS NAME)",
    "text": """{uuid}::text; {mood}::text; {inet}::text; host({inet}); abbrev({inet}); text({inet})
        network({inet})::text; ROW({int4}, {text}, {bool})::text; ({numeric}, {_text}, ({date}, {text}))::text
        enum_range({mood}, {mood})::text; pg_typeof({int2} + {numeric})::text; pg_typeof({timestamptz})::text
        {name}::text; upper({name}); {name} || {oid}; {oid}::text""",
    "mood": "{mood}::text::mood; enum_first({mood}); enum_last({mood}); (enum_range(NULL::mood))[{int4} % 6]",
    "inet": """broadcast({inet}); netmask({inet}); hostmask({inet}); set_masklen({inet}, {#few} * 8); ~ {inet}
        host({inet})::inet; INET '10.0.0.1' + {!int4}""",
    "uuid": "md5({text})::uuid; {uuid}::text::uuid",
}
