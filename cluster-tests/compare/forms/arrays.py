"""Functions of arrays of one dimension. Each form stands for one with every kind of element, which replaces `T`."""

from kinds import ARRAYS

GENERIC = {
    "bool": """{_T} {#overlap} {_T}; {_T} {#overlap} {?_T}; {T} {#compare} {#quantifier} ({@_T}); {T} = ANY ({_T} || '{}')
        {=T} = ANY ({?_T}); {T} <> ALL (ARRAY[{T}, {T}])""",
    "int4": """cardinality({_T}); array_length({_T}, {#few}); array_lower({_T}, 1); array_upper({_T}, 1)
        array_ndims({_T}); array_position({_T}, {=T})""",
    "text": """array_to_string({_T}, {#separator}); array_to_string({_T}, ',', '*'); array_dims({_T}); {_T}::text""",
    "_int4": "array_positions({_T}, {=T})",
    "_text": "{_T}::text[]",
    "T": "({_T})[{#few}]; ({_T})[{int4} % 4]",
    "_T": """ARRAY[{=T}, {=T}]; ARRAY[{=T}, NULL, {?T}]; {_T} || {_T}; {_T} || {=T}; {=T} || {_T}; {_T} || {?_T}
        array_append({_T}, {=T}); array_prepend({=T}, {_T}); array_cat({_T}, {_T}); array_remove({_T}, {=T})
        array_remove({_T}, NULL); array_replace({_T}, {=T}, {=T}); ({_T})[{#offset}:{#few}]; ({_T})[{#few}:]
        ({_T})[:{#few}]; array_fill({=T}, ARRAY[{#few}]); trim_array({_T} || {=T}, 1)""",
}

FORMS = {"_numeric": "{_int4}::numeric[]; ARRAY[{=int4}, {=numeric}]"}
for array in ARRAYS:
    for result, text in GENERIC.items():
        kind = result.replace("T", array[1:])
        FORMS[kind] = f"{FORMS.get(kind, '')}\n{text.replace('T}', array[1:] + '}')}"
