"""Calls of aggregates whose results do not depend on the order in which rows arrive."""

from dataclasses import replace
from random import Random

from expressions import comparand, exactly, expression, fill, predicate, term, whole_row
from forms import CHOICES
from items import Item
from kinds import ARRAYS, EXACT, FLOATS, INTEGERS, PLAIN, WITH_MIN
from marks import frozen, optional
from scope import Scope
from statement import FLOAT, REAL_SUM, SPREAD

DIRECTIONS = ["", "", "", " DESC", " DESC", " ASC NULLS FIRST", " DESC NULLS LAST"]
SPREADS = ["stddev", "stddev_pop", "stddev_samp", "variance", "var_pop", "var_samp"]
REGRESSIONS = ["corr", "covar_pop", "covar_samp", "regr_slope", "regr_intercept", "regr_r2", "regr_avgx", "regr_avgy"]
REGRESSIONS += ["regr_sxx", "regr_sxy", "regr_syy"]


def directed(rng: Random, terms: list[str]) -> str:
    return ", ".join(term + rng.choice(DIRECTIONS) for term in terms)


def argument(scope: Scope) -> Item:
    if scope.rng.random() < 0.7:
        return scope.column().item
    kind = scope.kind()
    return Item(expression(scope, kind, 1), kind)


def commutative(scope: Scope, operand: Item, distinct: str = "") -> list[Item]:
    """The aggregates of an operand that take no order, and that may also be called over a window."""
    rng, kind, sql = scope.rng, operand.kind, operand.sql
    # Which of two equal values DISTINCT keeps would show in the scale of a sum.
    summed = distinct + (operand.settled().sql if distinct else sql)
    options = [Item("count(*)", "int8"), Item(f"count({distinct}{sql})", "int8")]
    if scope.whole_rows and rng.random() < 0.3:
        options.append(Item(f"count({whole_row(scope)})", "int8"))
    if kind in WITH_MIN:
        freedom = operand.picked(outermost=True).freedom
        options += [Item(f"{name}({sql})", kind, freedom) for name in ("min", "max")]
    if kind in EXACT:
        options += [Item(f"sum({summed})", "int8" if kind in ("int2", "int4") else "numeric")] * 3
        options += [Item(f"avg({summed})", "numeric"), Item(f"{rng.choice(SPREADS)}({summed})", "numeric")]
    if kind in INTEGERS:
        other = fill(scope, "{!int4}", 0)
        options.append(Item(f"{rng.choice(['bit_and', 'bit_or', 'bit_xor'])}({summed})", kind))
        options.append(Item(f"{rng.choice(REGRESSIONS)}({sql} % 100, {other} % 100)", "float8", SPREAD))
        options.append(Item(f"regr_count({sql}, {other})", "int8"))
    if kind == "interval":
        options += [Item(f"{name}({summed})", kind) for name in ("sum", "avg")]
    if kind in FLOATS:
        moderate = f"{distinct}CASE WHEN {sql} BETWEEN 0.001 AND 1000 THEN {sql} END"
        options.append(Item(f"sum({moderate})", kind, REAL_SUM if kind == "float4" else FLOAT))
        options.append(Item(f"{rng.choice(['avg', *SPREADS])}({moderate})", "float8", SPREAD))
    test = sql if kind == "bool" else f"{sql} >= {comparand(rng, PLAIN[kind])}"
    options.append(Item(f"{rng.choice(['bool_and', 'bool_or', 'every'])}({test})", "bool"))
    return options


def collecting(scope: Scope, operand: Item, order: str = "") -> list[Item]:
    """The aggregates that list their inputs. The caller sees to it that those come in a determined order."""
    rng, kind, sql = scope.rng, operand.kind, operand.sql
    json = rng.choice(["json", "jsonb"])
    options = [
        Item(f"string_agg(CAST({sql} AS TEXT), {rng.choice(CHOICES['separator'])}{order})", "text"),
        Item(f"{json}_agg({sql}{order})", json),
        Item(f"{json}_object_agg(coalesce(left(CAST({sql} AS TEXT), 1), ''), {sql}{order})", json),
    ]
    if kind == "bytea":
        options.append(Item(f"string_agg({sql}, ','{order})", kind))
    if f"_{kind}" in ARRAYS:
        options += [Item(f"array_agg({exactly(sql, kind)}{order})", f"_{kind}")] * 3
    return options


def ordered(scope: Scope, operand: Item) -> list[Item]:
    """The aggregates that sort their inputs."""
    rng, kind = scope.rng, operand.kind
    sql = frozen(operand.sql)
    settled = replace(operand, sql=sql).settled()
    first = [term(scope).sql] * rng.randrange(2)
    if scope.key and rng.random() < 0.5:
        options = collecting(scope, operand, f" ORDER BY {directed(rng, first + [c.sql for c in scope.key])}")
    else:
        options = collecting(scope, settled, f" ORDER BY {directed(rng, [*first, settled.sql])}")
    options.append(Item(f"string_agg(DISTINCT CAST({sql} AS TEXT), ',')", "text"))
    if f"_{kind}" in ARRAYS:
        element = exactly(settled.sql, kind)
        options.append(Item(f"array_agg(DISTINCT {element} ORDER BY {directed(rng, [element])})", f"_{kind}"))
    within = f"WITHIN GROUP (ORDER BY {directed(rng, [sql])})"
    fraction, freedom = rng.choice(CHOICES["fraction"]), operand.picked(outermost=True).freedom
    options += [Item(f"{call} {within}", kind, freedom) for call in (f"percentile_disc({fraction})", "mode()")]
    hypothesis = f"CAST({comparand(rng, PLAIN[kind]) if kind == 'text' else 2} AS {PLAIN[kind].sql})"
    if kind in (*EXACT, "text"):
        name, result = rng.choice(
            [("rank", "int8"), ("dense_rank", "int8"), ("percent_rank", "float8"), ("cume_dist", "float8")]
        )
        options.append(Item(f"{name}({hypothesis}) {within}", result))
    if kind in ("int2", "int4"):
        options.append(Item(f"percentile_cont({fraction}) {within}", "float8"))
    if kind == "date":
        options.append(Item(f"percentile_disc(ARRAY[{fraction}, 0.5]) {within}", "_date"))
    return options


def choose(scope: Scope, options: list[Item], suffix: str, exact: bool, kind: str = "") -> Item:
    """One of the calls, of the kind if there is one, with a FILTER at times and then the suffix."""
    rng = scope.rng
    if exact:
        options = [option for option in options if option.freedom in (None, "any equal value")]
    item = rng.choice([option for option in options if option.kind == kind] or options)
    only = ""
    if rng.random() < 0.12:
        # The scope of a window may have aggregates, which FILTER cannot use.
        columns = replace(scope, columns=[column for column in scope.columns if column.alias])
        only = optional(f" FILTER (WHERE {predicate(columns, 0)})")
    item = replace(item, sql=item.sql + only + suffix)
    return item.settled() if exact and item.freedom else item


def aggregate(scope: Scope, exact: bool = True, kind: str = "") -> Item:
    """An aggregate of this level's rows. An exact one has no freedom. It has the kind only if that comes easily."""
    rng, local = scope.rng, scope.local()
    operand = argument(local)
    if kind and rng.random() < 0.6:
        operand = Item(expression(local, kind, rng.randrange(2)), kind)
    if rng.random() < 0.25:
        return choose(local, ordered(local, operand), "", exact, kind)
    return choose(local, commutative(local, operand, "DISTINCT " * (rng.random() < 0.2)), "", exact, kind)
