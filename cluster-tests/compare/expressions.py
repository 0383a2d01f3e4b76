"""Typed expression trees that cannot fail, whatever the rows hold, and so may stand anywhere in a statement."""

import re
from random import Random

from forms import CHOICES, FORMS, GUARDS, HOLE
from items import Item
from kinds import EXACT, INTEGERS, NUMBERS, PLAIN, Type, family, narrower
from marks import bindable, frozen, marked
from scope import Scope
from values import bare, quoted, value

CALL = re.compile(r"[\w{#}]+\([^()]*\)")
COMPARISONS = ["=", "=", "<>", "<>", "<", "<=", ">", ">", ">=", ">="]
STRANGE_NUMBERS = ["0.5", "2.0", "-1.5", "0.1", "1e3", "32768", "-32769", "2147483648", "-2147483649", "16777217"]
STRANGE_NUMBERS += ["9007199254740993", "9223372036854775808", "-9223372036854775809", "1.000001", "2.5::float8"]
STRANGERS = dict.fromkeys(NUMBERS, STRANGE_NUMBERS) | {
    "date": ["'0001-01-01'", "'9999-12-31'", "TIMESTAMP '2024-01-12 00:00:01'"],
    "text": ["'a text longer than any column'", "'a  '"],
    "bpchar": ["'a      '", "'abcdefg'"],
}


def untyped(rng: Random, kind: str) -> str:
    return bindable(kind, value(rng, PLAIN[kind]))


def typed(rng: Random, kind: str) -> str:
    """A literal that has this kind wherever it stands."""
    text = value(rng, PLAIN[kind], canonical=kind in (*INTEGERS, "bool"))
    name, roll = PLAIN[kind].sql, rng.random()
    if roll < 0.3:
        return f"CAST({bindable(kind, text)} AS {name})"
    if bare(kind, text) == text and (kind in ("int4", "bool") or (kind == "numeric" and "." in text)):
        return f"({text})" if text.startswith("-") else text
    return f"{name} {quoted(text)}" if roll < 0.6 and not name.endswith("]") else f"{quoted(text)}::{name}"


def leaf(scope: Scope, kind: str, stored: bool = False) -> str:
    rng = scope.rng
    columns = [column for column in scope.columns if column.kind == kind and column.stored >= stored]
    if columns and rng.random() < 0.88:
        return scope.spell(rng.choice(columns))
    return typed(rng, kind) if rng.random() < 0.95 else f"CAST(NULL AS {PLAIN[kind].sql})"


def guarded(scope: Scope, name: str, depth: int) -> str:
    kind, guard = GUARDS[name]
    return guard.replace("$", expression(scope, kind, depth) if guard.count("$") == 1 else leaf(scope, kind))


def exactly(sql: str, kind: str) -> str:
    """An expression cast out of any domain or VARCHAR, which would make an array of it another type."""
    return f"CAST({sql} AS {PLAIN[kind].sql})" if kind in ("int4", "numeric", "text") else sql


def fill(scope: Scope, form: str, depth: int) -> str:
    def hole(match: re.Match[str]) -> str:
        sigil, name = match.groups()
        match sigil:
            case "#":
                return scope.rng.choice(CHOICES[name])
            case "?":
                return untyped(scope.rng, name)
            case "@":
                return leaf(scope, name, stored=True)
            case "!":
                return guarded(scope, name, depth)
            case "=":
                return exactly(expression(scope, name, depth), name)
        return expression(scope, name, depth)

    return HOLE.sub(hole, form)


def expression(scope: Scope, kind: str, depth: int = 2) -> str:
    """An expression that needs no brackets around it."""
    rng, roll = scope.rng, scope.rng.random()
    if depth <= 0 or roll < (0.25 if kind in scope.kinds else 0.05):
        sql = leaf(scope, kind)
    elif scope.may_nest and kind != "json" and rng.random() < 0.07:
        sql = scope.subqueries.scalar(scope, kind)
    elif scope.whole_rows and kind in ("text", "json", "jsonb", "bool") and rng.random() < 0.04:
        sql = of_whole_row(scope, kind)
    elif kind == "bool" and roll < 0.5:
        sql = f"({predicate(scope, depth - 1)})"
    elif roll < 0.85:
        sql = call(scope, kind, depth - 1)
    else:
        sql = conditional(scope, kind, depth - 1)
    return marked("expression", sql, kind)


def call(scope: Scope, kind: str, depth: int) -> str:
    """A function or operator, most often one whose operand a column can fill."""
    rng = scope.rng
    fitting = [entry for entry in FORMS[kind] if entry[1] in scope.kinds]
    form, _ = rng.choice(fitting if fitting and rng.random() < 0.8 else FORMS[kind])
    sql = fill(scope, form, depth)
    return sql if CALL.fullmatch(form) else f"({sql})"


def conditional(scope: Scope, kind: str, depth: int) -> str:
    """A construct that must find a common type for its branches."""
    rng, first = scope.rng, expression(scope, kind, depth)
    if kind not in ("json", "bpchar") and rng.random() < 0.15:
        return f"nullif({first}, {leaf(scope, kind)})"
    other = untyped(rng, kind) if rng.random() < 0.25 else expression(scope, rng.choice(narrower(kind)), depth)
    a, b = rng.sample([first, other], 2)
    match rng.randrange(3 if kind == "json" else 4):
        case 0:
            return f"coalesce({a}, {b})"
        case 1:
            return f"CASE WHEN {predicate(scope, depth)} THEN {a} ELSE {b} END"
        case 2:
            return f"CASE {leaf(scope, 'int4')} WHEN 1 THEN {a} WHEN 2 THEN {b} END"
    return f"{rng.choice(['greatest', 'least'])}({a}, {b})"


def whole_row(scope: Scope) -> str:
    alias = scope.rng.choice(scope.whole_rows)
    return f"{alias}.*" if alias in scope.column_names or scope.rng.random() < 0.4 else alias


def of_whole_row(scope: Scope, kind: str) -> str:
    forms = {
        "text": ["CAST($ AS TEXT)", "ROW($)::text", "(to_jsonb($) ->> 'a')"],
        "json": ["row_to_json($)", "to_json($)"],
        "jsonb": ["to_jsonb($)"],
        "bool": ["($ IS NULL)", "($ IS NOT NULL)"],
    }
    return scope.rng.choice(forms[kind]).replace("$", whole_row(scope))


def term(scope: Scope) -> Item:
    """Something to sort or group by. It has no marks, and cannot be taken for the position or name of an output."""
    local = scope.local().flat()
    if scope.rng.random() < 0.3:
        kind = local.kind()
        sql = frozen(call(local, kind, 0))
        if any(column.sql in sql for column in local.columns):
            return Item(sql, kind)
    return local.column().item


def comparand(rng: Random, type_: Type) -> str:
    """A constant to compare with a column, at times of another type or out of its range."""
    if type_.kind in STRANGERS and rng.random() < 0.2:
        return rng.choice(STRANGERS[type_.kind])
    return "NULL" if rng.random() < 0.02 else bindable(type_.kind, value(rng, type_))


def predicate(scope: Scope, depth: int = 2) -> str:
    """A condition. It needs brackets beside anything but AND, OR and NOT."""
    rng = scope.rng
    if scope.may_nest and rng.random() < 0.15:
        sql = scope.subqueries.test(scope)
    elif depth > 0 and rng.random() < 0.35:
        left, right = predicate(scope, depth - 1), predicate(scope, depth - 1)
        sql = rng.choice([f"({left} AND {right})", f"({left} OR {right})", f"({left} OR {right})", f"(NOT {left})"])
    else:
        sql = comparison(scope, depth)
    return marked("expression", sql, "condition")


def comparison(scope: Scope, depth: int) -> str:
    rng, column = scope.rng, scope.column()
    name, negated, operator = scope.spell(column), rng.choice(["", "NOT "]), rng.choice(COMPARISONS)
    match rng.randrange(11):
        case 0 | 1 | 2:
            return f"{name} {operator} {comparand(rng, column.type)}"
        case 3:
            members = ", ".join(comparand(rng, column.type) for _ in range(rng.randint(1, 5)))
            return f"{name} {negated}IN ({members})"
        case 4:
            return f"{name} {negated}BETWEEN {comparand(rng, column.type)} AND {comparand(rng, column.type)}"
        case 5:
            return f"{name} IS {negated}NULL"
        case 6:
            return call(scope, "bool", depth)
        case 7:
            return row_comparison(scope)
    if rng.random() < 0.25:
        operator = f"IS {negated}DISTINCT FROM"
    other = expression(scope, rng.choice(family(column.kind)), depth)
    return f"{expression(scope, column.kind, depth)} {operator} {other}"


def row_comparison(scope: Scope) -> str:
    rng = scope.rng
    columns = [scope.column() for _ in range(rng.randint(2, 3))]

    def row() -> str:
        fields = (comparand(rng, c.type) if rng.random() < 0.6 else leaf(scope, c.kind) for c in columns)
        return f"{rng.choice(['', 'ROW'])}({', '.join(fields)})"

    left = f"({', '.join(map(scope.spell, columns))})"
    if rng.random() < 0.25:
        return f"{left} {rng.choice(['IN', 'NOT IN'])} ({row()}, {row()})"
    return f"{left} {rng.choice([*COMPARISONS, 'IS DISTINCT FROM', 'IS NOT DISTINCT FROM'])} {row()}"


def matching_pair(left: Scope, right: Scope) -> tuple[str, str] | None:
    """A column of each side that compare with each other, most often exact numbers, which tend to meet."""
    pairs = [(a, b) for a in left.columns for b in right.columns if a.kind != "json" and b.kind in family(a.kind)]
    exact = [(a, b) for a, b in pairs if a.kind in EXACT and b.kind in EXACT]
    if not pairs:
        return None
    a, b = exact[0] if exact and left.rng.random() < 0.5 else left.rng.choice(pairs)
    return left.spell(a), right.spell(b)
