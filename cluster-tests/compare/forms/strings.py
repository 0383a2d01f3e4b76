"""Functions of text and bytes, patterns, and the formatting of numbers."""

FORMS = {
    "bool": """{text} {#like} {#pattern}; {bpchar} {#like} {#pattern}; starts_with({text}, {text}); {text} ^@ 'a'
        {text} {#matches} {#regex}; {text} {#matches} {#regex}; {text} {#not}SIMILAR TO {#similar}
        {text} LIKE 'a!%%' ESCAPE '!'; {text} LIKE {#separator} || '%'; regexp_like({text}, {#regex}, {#flags})
        {text} LIKE {#quantifier} (ARRAY[{#pattern}, {#pattern}]); {bpchar} = {text}; {text} || 'a' < {text}
        {text} ILIKE replace({text}, '\\', ''); {bytea} LIKE '%'""",
    "int4": """length({text}); char_length({bpchar}); length({bytea}); octet_length({text}); octet_length({bpchar})
        bit_length({text}); strpos({text}, {text}); position({#separator} IN {text}); ascii({text})
        regexp_count({text}, {#regex}); regexp_count({text}, {#regex}, {#few}, {#flags}); regexp_instr({text}, {#regex})
        regexp_instr({text}, {#regex}, {#few}, {#few}, 1); get_byte({bytea} || '\\x01', 0); position({bytea} IN {bytea})
        get_bit({bytea} || '\\x01', {#few}); {int4}::text::int""",
    "int8": "bit_count({bytea})",
    "numeric": """to_number(to_char({!numeric}, 'S9999.99'), 'S9999.99'); to_number(to_char({!int4}, '9,999'), '9,999')""",
    "text": """{text} || {text}; {text} || {int4}; {bpchar} || '|'; {numeric} || {text}; {text} || {int2} + 1
        {text} || {?text}; upper({text}); lower({text}); initcap({!ascii}); trim({text}); ltrim({text}, 'a')
        rtrim({text}); btrim({text}, {text}); trim({#side} 'ab' FROM {text}); substr({text}, {#offset}, {#n})
        substr({text}, {int4} % 4); substring({text} FROM {#n}); substring({text} FROM {#offset} FOR {#few})
        left({text}, {#offset}); right({text}, {#offset}); left({text}, {!int4}); replace({text}, {#separator}, {@text})
        reverse({text}); repeat({text}, {int4} % 3); md5({text}); lpad({text}, {int4} % 9, '*-'); rpad({text}, {#few})
        split_part({text}, {#separator}, {#few}); split_part({text}, {#separator}, -{#few}); concat({text}, {int8})
        concat({bool}, {numeric}, {date}, NULL); concat_ws({#separator}, {text}, {text}, {interval}); {text}::varchar(2)
        translate({text}, 'ab本', 'X'); overlay({text} PLACING {text} FROM {#few}); chr(abs({int4} % 90) + 33)
        overlay({text} PLACING 'xy' FROM {#few} FOR {#few}); to_hex({int4}); to_hex({int8}); quote_literal({text})
        quote_nullable({text}); quote_ident({text}); quote_literal({numeric}); format('%s and %L', {text}, {text})
        format('%2$s|%1$5s|%-4s|%%', {int4}, {text}); format('%I', coalesce({text}, 'select')); {text}::code
        substring({text} FROM {#regex}); regexp_substr({text}, {#regex}); regexp_substr({text}, {#regex}, {#few}, {#few})
        substring({text} SIMILAR '%#"[0-9]+#"' ESCAPE '#'); regexp_replace({text}, {#regex}, {#replacement})
        regexp_replace({text}, {#regex}, {#replacement}, {#all_flags}); regexp_replace({text}, {#regex}, '#', {#few})
        encode({bytea}, {#encoding}); md5({bytea}); to_char({!numeric}, {#number_template}); {text}::name::text
        to_char({!int4}, {#number_template}); to_char({int8}, 'FM9,999,999,999'); to_char({!float8}, '9990.999')
        convert_from(convert_to({text}, 'UTF8'), 'UTF8'); {text} || E'\\t\\x41\\u00a3'; {text} || $q$it's$q$
        {bpchar}::text; {int8}::text; {bool}::text; {numeric}::text; {float8}::text; {float4}::text; {bytea}::text
        {text} || unistr('\\00a3\\+01F600'); {text} || U&'\\65e5'""",
    "bpchar": "{text}::char(3); CAST({bpchar} AS CHAR(1))",
    "bytea": """{bytea} || {@bytea}; substring({bytea} FROM {#few} FOR 2); convert_to({text}, 'UTF8'); {#hash}({bytea})
        decode(encode({bytea}, 'base64'), 'base64'); decode(md5({text}), 'hex'); btrim({bytea}, '\\x00')
        set_byte({bytea} || '\\x01', 0, {#n}); overlay({bytea} PLACING '\\x41' FROM {#few})""",
    "_text": """regexp_match({text}, {#regex}); regexp_match({text}, {#regex}, {#flags})
        regexp_split_to_array({text}, {#regex}); string_to_array({text}, {#separator}); string_to_array({text}, NULL, 'a')
        parse_ident('Public.' || quote_ident({text} || 'x'))""",
}
