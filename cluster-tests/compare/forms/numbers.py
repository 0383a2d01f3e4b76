"""Arithmetic and mathematical functions. Several forms leave out brackets, to try the precedence of operators."""

FORMS = {
    "bool": "{int4}::boolean; {int2} + 1 {#compare} {int2} * 2; {numeric} {#not}BETWEEN SYMMETRIC {int4} AND {numeric}",
    "int2": """{int2} / {#n}::smallint; {int2} % {#n}::smallint; ({int8} % 1000)::smallint; {int2} {#bitwise} {int2}
        ~ {int2}; {int2} >> {#few}""",
    "int4": """{int2} {#op} {#n}; {int4} / {#n}; {int4} % {#n}; {!int4} {#op} {int2}; abs({int2}::int); -({int4} / 2)
        mod({int4}, {#n}); {int4} {#bitwise} {int4}; ~ {int4}; {int4} << {#few}; {int4} >> {#few}; {bool}::int
        {!numeric}::int; {!float8}::int; gcd({!int4}, {int2}); lcm({!int4}, {#n}); scale({numeric}); @ {!int4}
        min_scale({numeric}); width_bucket({!numeric}, 0, 10, {#n}); width_bucket({!float8}, 20, -4, 3)
        {int2} {#op} {#n} {#op} {#n} % 7; {!int4} - {#n} - - {#n} / 2; {int4} {#bitwise} {#n} {#bitwise} {#n} + 1
        {!int4} + 1 << {#few} {#bitwise} 5; ~ {!int4} + 1; {!int4} / nullif({int4}, 0); {int2} * {?int2}::int
        width_bucket({=int4}, ARRAY[1, 3, 10])""",
    "int8": """{int4}::bigint {#op} {int4}; {int8} / {#n}; {int8} % {#n}; {int8} / 4 {#sign} {int4}; abs({int8} / 2)
        {int8} {#bitwise} {int8}; {int8} >> {#few}; gcd({int8} / 2, {int4}); {!numeric}::bigint""",
    "numeric": """{numeric} {#sign} {numeric}; {numeric} {#sign} {int8}; {numeric} * {@numeric}; {@numeric} * {int2}
        {numeric} * {#decimal}; {int4} {#op} {#decimal}; {int8} {#op} {#decimal}; {numeric} % {#n}; -{numeric}
        {#rounding}({numeric}); round({numeric}, {#offset}); trunc({numeric}, {#offset}); {int8}::numeric
        {numeric} / {#n}; {int4} / {#decimal}; {numeric} / nullif({@numeric}, 0); {int8} / nullif({@numeric}, 0)
        {numeric} % nullif({numeric}, 0); div({numeric}, {#decimal}); mod({numeric}, {#decimal}); {numeric}::numeric
        CAST({!numeric} AS NUMERIC(30,1)); {!numeric}::numeric(6); {!numeric}::price; {!float8}::numeric(8,2)
        {float4}::numeric; {!float8}::numeric; trim_scale({numeric}); sqrt(abs({numeric})); ln(abs({numeric}) + 2)
        log(abs({numeric}) + 0.5); log(2, abs({!numeric}) + 1); log10(abs({!numeric}) + 1); exp({!numeric} / 100)
        power({!numeric}, {#few}); power(abs({!numeric}) + 1, {#decimal}); - {!numeric} ^ 2; 2.0 ^ {#few} ^ 2
        gcd({numeric}, {#decimal}); lcm({!numeric}, 4); factorial(abs({int4} % 25)); {numeric} {#sign} {?numeric}
        {numeric}::text::numeric; round({int4}, 1); {numeric} {#op} {#decimal} {#op} {#decimal} / 3""",
    "float4": """-{float4}; abs({float4}); {int4}::real; round({!numeric}, 9)::real; {float4} {#sign} {int2}::real
        {!float8}::real""",
    "float8": """{float8} {#sign} {int4}; {float8} {#sign} {numeric}; {float4} {#op} {#decimal}; {float4} {#op} {int4}
        {float4} / {#n}; {float4}::float8; {int8}::float8 / {#n}; {numeric}::double precision; -{float8}
        {#rounding}({float8}); sqrt(abs({float8})); |/ abs({float8}); {!float8} * {!float8}; round({int4})
        {!float8} / {!float8}; sqrt(abs({!int4})); pi() * {int2}; {float8}::text::float8
        ln(abs({float8}) + 2); exp({int4} % 20); power({int2}, 3); {!float8} ^ 2; log(abs({float4}) + 2)
        round(cbrt({!float8})::numeric, 6)::float8; sin({!float8}); cos({!float8}); tan({!float8}); cot({!float8}); atan({float8})
        asin({!float8} / 1000); acos({!float8} / 1000); atan2({float8}, {int4}); degrees({!float8}); radians({!float8})
        sind({!float8}); cosd({!float8}); tand({int4} % 80); atand({!float8}); asind({!float8} / 1000)
        acosd({!float8} / 1000); atan2d({!float8}, 2); sinh({!float8} / 10); cosh({!float8} / 10); tanh({float8})
        asinh({!float8}); acosh(abs({!float8}) + 1); atanh({!float8} / 1001)
        round((||/ {!float8})::numeric, 6)::float8""",
}
