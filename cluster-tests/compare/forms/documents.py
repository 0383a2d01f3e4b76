"""Functions of JSON and JSONB."""

FORMS = {
    "bool": """{jsonb} @> {jsonb}; {jsonb} <@ {?jsonb}; {jsonb} @> '{"a": []}'; {jsonb} ? {#key}; {jsonb} ? {text}
        {jsonb} ?| {_text}; {jsonb} ?& ARRAY[{#key}, {#key}]; {jsonb} -> 'n' {#compare} '5'
        {jsonb} ->> {#key} {#compare} {text}; {jsonb} -> {#step} IS NULL; to_jsonb({bool})::boolean""",
    "int4": "jsonb_array_length({!jsonb_array}); json_array_length({!json_array}); to_jsonb({int4})::int",
    "numeric": "{!jsonb_number}::numeric; ({!json_number} #>> '{}')::numeric",
    "float8": "{!jsonb_number}::float8",
    "text": """{jsonb} ->> {#step}; {json} ->> {#step}; {jsonb} #>> {#path}; {json} #>> {#path}; {jsonb}::text
        {json}::text; jsonb_typeof({jsonb}); json_typeof({json}); jsonb_pretty({jsonb}); {jsonb} ->> {text}
        {jsonb} -> {#step} ->> {#step} || 'x'; jsonb_extract_path_text({jsonb}, {#key}, '0')
        json_extract_path_text({json}, {#key})""",
    "jsonb": """{jsonb} -> {#step}; {jsonb} -> {int4} % 3; {jsonb} #> {#path}; ({jsonb})[{#step}]; {jsonb} || {jsonb}
        {!jsonb_object} - {#key}; {!jsonb_array} - {#offset}; {!jsonb_object} - {_text}; {json}::jsonb
        {!jsonb_object} #- {#object_path}; jsonb_set({!jsonb_object}, {#object_path}, {jsonb})
        jsonb_set({!jsonb_object}, {#object_path}, {?jsonb}, {#truth}); jsonb_strip_nulls({jsonb})
        jsonb_set_lax({!jsonb_object}, {#object_path}, {jsonb}, true, 'delete_key')
        jsonb_insert({!jsonb_array}, '{1}', {jsonb}, {#truth}); jsonb_extract_path({jsonb}, {#key})
        jsonb_build_object({#key}, {int4}, {#key}, {text}); jsonb_build_object(coalesce({text}, 'k'), {jsonb})
        jsonb_build_array({numeric}, {bool}, {date}, NULL); jsonb_object(ARRAY['k', {=text}]); to_jsonb({text})
        to_jsonb({numeric}); to_jsonb({timestamptz}); to_jsonb({timestamp}); to_jsonb({interval}); to_jsonb({_text})
        to_jsonb({!float8}); to_jsonb({mood}); to_jsonb(ROW({int4}, {text})); {jsonb}::text::jsonb""",
    "json": """{json} -> {#step}; {json} #> {#path}; {jsonb}::json; json_strip_nulls({json}); to_json({text})
        json_extract_path({json}, {#key}); json_build_object({#key}, {numeric}, 'z', {json}); to_json({timestamptz})
        json_build_array({int4}, {text}, {time}, {jsonb}); to_json({_int4}); to_json({float8}); to_json({bytea})
        to_json({inet}); array_to_json({_text}); row_to_json(ROW({date}, {bool}, {_numeric}))
        json_object(ARRAY['k', 'l'], ARRAY[{=text}, 'v'])""",
}
