"""Fitting a result to the table that a load adds it to, and finding the rows that it replaces."""

from collections.abc import Sequence
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine
from bjt_sql.engines.conversions import Conversion
from bjt_sql.engines.destinations import Destinations, Load, QualifiedName, dotted_name, select_all
from bjt_sql.engines.key_spellings import respelt_key
from bjt_sql.errors import InputError, did_you_mean, some_names
from bjt_sql.model import types
from bjt_sql.sql import Expr

OLD, _NEW = "bjt_old", "bjt_new"
"""The aliases of the table and of the result, where their rows are compared."""
_UNTYPED = ('"NULL"', "NULL", "void")
"""What the databases call the type of a column that can hold only NULL."""


@dataclass(frozen=True)
class Fitted:
    """A result that is ready to be added to a table."""

    rows: exp.Select
    """The result, with the names and types of the table's columns."""
    count: int
    is_replaced: Expr | None
    """The condition that a row of the table, as OLD, is to be deleted. None if no row can be."""


def _namesake(name: str, names: Sequence[str]) -> str | None:
    """Return the name if it is among `names`, or else the only one that differs just by case."""
    if name in names:
        return name
    alike = [other for other in names if other.lower() == name.lower()]
    return alike[0] if len(alike) == 1 else None


def _keys(load: Load, names: Sequence[str]) -> list[str]:
    """Return those of a result's columns that `replace_by` names, or raise InputError."""
    keys = []
    for name in load.replace_by:
        if (key := _namesake(name, names)) is None:
            raise InputError(
                f"--replace-by: the result has no column {name!r}; {did_you_mean(name, names)}"
            )
        keys.append(key)
    return list(dict.fromkeys(keys))


def _matched(
    destinations: Destinations[Engine], target: QualifiedName, names: Sequence[str]
) -> dict[str, str]:
    """Return the table's name for each of a result's columns, or raise InputError."""
    own_types = dict(destinations.columns(target))
    own = list(own_types)
    matched = {name: found for name in names if (found := _namesake(name, own)) is not None}
    if extra := [name for name in names if name not in matched]:
        raise InputError(
            f"{dotted_name(target)}: has no column for the result's {some_names(extra)}; alter "
            "the table, or choose another name for --into"
        )
    left = [name for name in own if name not in matched.values()]
    defaults = destinations.defaults(target) if left else {}
    if missing := [name for name in left if name not in defaults]:
        null = destinations.null_default(own_types[missing[0]])
        raise InputError(
            f"{dotted_name(target)}: the result has no column for its {some_names(missing)}; "
            f"give each a default, such as DEFAULT {null}, or choose another name for --into"
        )
    return matched


def check_load(
    destinations: Destinations[Engine], target: QualifiedName, shape: exp.Query, load: Load
) -> None:
    """Raise InputError if no result with the columns of `shape` could be added to the target.

    Types are left to `fitted`, which has the values.
    """
    names = [name for name, _ in destinations.columns(shape)]
    _keys(load, names)
    destinations.check_loadable(target, load)
    if destinations.has_table(target):
        _matched(destinations, target, names)
    else:
        destinations.check_writable(target, refill=False)


def for_new_table(engine: Engine, query: exp.Query) -> exp.Select:
    """Return a result as the first rows of a table that later results must fit.

    A column without a type becomes text, and so does an ENUM, which may list only today's labels.
    """
    columns = {}
    for name, sql_type in engine.describe(query.copy()):
        columns[name] = sql.column(name)
        if sql_type in _UNTYPED or types.enum_labels(sql_type):
            columns[name] = sql.cast(columns[name], types.TEXT)
    return sql.select(columns, query.copy())


def fitted(
    destinations: Destinations[Engine], target: QualifiedName, query: exp.Query, load: Load
) -> Fitted:
    """Return a result in the columns of the target, which exists, or raise InputError.

    The query is run several times, so it should read temporary tables.
    """
    engine = destinations.engine
    destinations.check_loadable(target, load)
    given, wanted = dict(destinations.columns(query.copy())), dict(destinations.columns(target))
    matched, keys = _matched(destinations, target, list(given)), _keys(load, list(given))
    unlike = [name for name in given if given[name] != wanted[matched[name]]]
    counts = [exp.Count(this=sql.column(name)) for name in [*unlike, *keys]]
    ((count, *counted),) = engine.run(sql.select([sql.count(), *counts], query.copy()))
    filled = dict(zip([*unlike, *keys], counted, strict=True))

    old, new = dict(engine.describe(query.copy())), dict(engine.describe(select_all(target)))
    values = sql.columns(given)
    for name in unlike:
        own = matched[name]
        conversion = Conversion(engine, name, (old[name], given[name]), (new[own], wanted[own]))
        if filled[name] and (misfit := conversion.misfit(query, filled[name])) is not None:
            raise InputError(
                f"{dotted_name(target)}: its column {own!r} is {wanted[own]} and the result's is "
                f"{given[name]}, so it cannot hold {misfit[:60]!r} unchanged; correct such values "
                f"in the input, or alter the table's column to {given[name]}"
            )
        values[name] = conversion.stored() if filled[name] else sql.cast(None, wanted[own])
    rows = sql.select({matched[name]: value for name, value in values.items()}, query.copy())

    compared, tests = {}, []
    for name in keys:
        own = matched[name]
        value = values[name].copy()
        compared[own] = destinations.without_collation(value) if new[own] == types.TEXT else value
        if filled[name] == count:  # Plain equality can use an index, and skip partitions.
            tests += sql.matching([own], OLD, _NEW)
        else:
            stored = sql.cast(sql.column(own, OLD), wanted[own])
            tests.append(sql.same_key(stored, sql.column(own, _NEW)))
    if not (keys and count):
        return Fitted(rows, count, None)
    source = sql.aliased(sql.select(compared, query.copy()), _NEW)
    is_replaced = exp.Exists(this=sql.select([sql.literal(1)], source, where=tests))
    for own in compared:
        if new[own] == types.TEXT:
            _check_spelling(engine, target, own, rows, is_replaced)
    return Fitted(rows, count, is_replaced)


def _check_spelling(
    engine: Engine, target: QualifiedName, key: str, rows: exp.Select, is_replaced: Expr
) -> None:
    """Raise InputError if rows may stay only because their text key is spelt in another way."""
    text = sql.bytewise(sql.cast(sql.column(key), types.TEXT))
    table, stays = sql.aliased(sql.table(*target), OLD), sql.negate(is_replaced.copy())
    old = sql.select({"text": text.copy()}, table, where=[stays])
    if pair := respelt_key(engine, old, sql.select({"text": text}, rows.copy())):
        raise InputError(
            f"{dotted_name(target)}: its column {key!r} is text, and has {pair[0]!r} where the "
            f"result has {pair[1]!r}, so a rerun would not find the rows to replace; spell both "
            "one way, or give the table's column a type such as DATE or BIGINT"
        )


def deletion(table: exp.Table, is_replaced: Expr) -> exp.Delete:
    """Return the statement that deletes the rows of a table for which `is_replaced` holds."""
    return exp.Delete(this=sql.aliased(table.copy(), OLD), where=exp.Where(this=is_replaced.copy()))
