"""Choosing and naming the variables and measures of linked tables."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from bjt_sql import sql
from bjt_sql.discovery.conventions import is_additive, is_amount, is_code, is_identifier, key_stem
from bjt_sql.discovery.forests import Forest
from bjt_sql.discovery.links import key_type
from bjt_sql.discovery.surveys import FEW_VALUES, Field, Table
from bjt_sql.model.names import distinct_names
from bjt_sql.model.states import fold
from bjt_sql.model.types import TEXT, is_integer
from bjt_sql.sql import Expr

_FEW_NUMBERS = 12
"""The most values that an integer may have to become a variable, unless it is a code."""
_LONGEST_LABEL = 50
"""The most characters in a state. Longer text is prose."""
_YEARS = range(1900, 2101)


@dataclass(frozen=True)
class Proposal:
    """The variables and measures for some tables."""

    variables: dict[Table, dict[str, Field | Expr]]
    """Each table's variables by name, with the column or expression that gives each its states."""
    keys: list[str]
    """The variables that link tables."""
    measures: dict[Table, dict[str, Field | None]]
    """For each table, the column that each measure sums, or None for the count of rows."""
    idle: dict[Table, list[Field]]
    """Each table's numeric columns that became neither a variable nor a measure. The manifest lists
    them in a comment, for the user to check. Identifiers such as customer_id are left out."""


def propose(tables: Sequence[Table], forest: Forest) -> Proposal:
    """Return the tables' variables and measures, whose names all differ in more than case."""
    owner = {one: table for table in tables for one in table.fields}
    parents = {key for link in forest.links for key in link.keys}
    heads = dict.fromkeys(
        # The name of the parent's column serves, unless it is a bare id.
        min(
            joined,
            key=lambda f: (
                key_stem(f.words) == "",
                f not in parents,
                len(f.name),
                f.name,
                owner[f].name,
            ),
        )
        for one in owner
        if len(joined := forest.joined[one]) > 1
    )
    groupings = [
        (one, value)
        for one, table in owner.items()
        if (len(forest.joined[one]) == 1 or (one.is_date and one in heads))
        and (value := _grouping(table, one)) is not None
    ]
    wanted = [(owner[one], one.name) for one in heads]
    wanted += [(owner[f], f"{f.name}_month" if f in heads else f.name) for f, _ in groupings]
    names = _named(wanted)
    variables: dict[Table, dict[str, Field | Expr]] = {table: {} for table in tables}
    for name, head in zip(names, heads, strict=False):
        sql_type = key_type(forest.joined[head])
        for one in forest.joined[head]:
            # As text, 1.0 would not match 1, nor would two spellings of one date.
            needs_cast = owner[one].is_text and sql_type != TEXT and not is_integer(sql_type)
            cast = sql.cast(sql.column(one.column.alias), sql_type)
            variables[owner[one]][name] = cast if needs_cast else one
    for name, (one, value) in zip(names[len(heads) :], groupings, strict=True):
        variables[owner[one]][name] = value
    links = [*forest.links, *forest.unused]
    linked = {one for link in links for one in (*link.columns, *link.keys)}
    measures, placed = _measures(tables, linked, names), linked | {one for one, _ in groupings}
    idle = {t: _idle(t, placed.union(filter(None, measures[t].values()))) for t in tables}
    return Proposal(variables, names[: len(heads)], measures, idle)


def _idle(table: Table, placed: set[Field]) -> list[Field]:
    """Return a table's numeric columns that have no role, and are not named as identifiers.

    `placed` has the columns that have a role. customer_id is an identifier, but status_id is not.
    """
    numbers = [one for one in table.fields if one.is_number and one not in placed]
    return [one for one in numbers if one.words != ("id",) and not is_identifier(one.words)]


def _measures(
    tables: Sequence[Table], linked: set[Field], variables: Sequence[str]
) -> dict[Table, dict[str, Field | None]]:
    """Return each table's count and sums, named for the table or column unless a variable is."""
    counts: list[tuple[Table, Field | None]] = [(table, None) for table in tables]
    sums = [
        (t, one) for t in tables for one in t.fields if one not in linked and _is_summed(t, one)
    ]
    names = _named([(t, t.name) for t in tables], variables=variables, ending="_count")
    names += _named([(t, one.name) for t, one in sums], names, variables, "_sum")
    measures: dict[Table, dict[str, Field | None]] = {table: {} for table in tables}
    for name, (table, one) in zip(names, [*counts, *sums], strict=True):
        measures[table][name] = one
    return measures


def _named(
    wanted: Sequence[tuple[Table, str]],
    measures: Sequence[str] = (),
    variables: Sequence[str] = (),
    ending: str = "",
) -> list[str]:
    """Return the wanted names, made to differ from each other and from those given.

    A name that a variable has gets `ending`. One that is not unique otherwise follows its table's.
    """
    taken, reserved = [*variables, *measures], set(map(fold, variables))

    def ended(name: str) -> str:
        return name + ending if fold(name) in reserved else name

    wanted = [(table, ended(name)) for table, name in wanted]
    uses = Counter(map(fold, [*taken, *(name for _, name in wanted)]))
    names = [name if uses[fold(name)] == 1 else ended(f"{t.name}_{name}") for t, name in wanted]
    return distinct_names([*taken, *names])[len(taken) :]


def _grouping(table: Table, one: Field) -> Field | Expr | None:
    """Return the column itself or its month, if that is worth grouping by, and otherwise None."""
    if one.is_date and one.distinct:
        month = sql.call("DATE_TRUNC", sql.literal("month"), sql.column(one.column.alias))
        return sql.cast(month, "DATE")
    has_null = one.present < table.rows
    if one.distinct + has_null < 2 or one.distinct > FEW_VALUES:
        return None
    repeats = one.distinct < one.present
    if one.is_label:
        suits = one.most <= _LONGEST_LABEL and (repeats or key_stem(one.words) is None)
    elif is_code(one.words) or _holds_years(one):
        suits = repeats or key_stem(one.words) is None
    else:
        suits = is_integer(one.column.type) and one.distinct <= min(_FEW_NUMBERS, one.present / 4)
    return one if suits else None


def _holds_years(one: Field) -> bool:
    """Whether a column's numbers could all be years, and its name is not that of an amount."""
    fits = one.least is not None and int(one.least) in _YEARS and int(one.most) in _YEARS
    return fits and not is_amount(one.words)


def _is_summed(table: Table, one: Field) -> bool:
    """Whether a column holds numbers to add up, and not codes, years or the rows' own numbers."""
    if one.is_money:
        return True
    if not (one.is_number and is_additive(one.words)) or _holds_years(one):
        return False
    spans_rows = one.least is not None and one.most - one.least + 1 == table.rows
    return not (one.is_first and spans_rows and table.is_unique((one,)))
