"""Loading users' tables into a coded table.

The tables are first *staged*: read into one temporary table with the layout of a coded one, but
with text for states. Their values are checked and their states found there, and a join then
replaces each text by its code.
"""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import ExitStack

import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import Algebra
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.algebra.marginalization import marginalization_of
from bjt_sql.catalog.coded import VALUATION, Codebook, CodedValuation, code_columns, measure_coded
from bjt_sql.catalog.fractions import warn_of_fractions
from bjt_sql.catalog.labels import ColumnStates, column_states, respell_to_match
from bjt_sql.catalog.profiles import bad_value_error, describe_configuration, value_of
from bjt_sql.engines.base import Engine, Rejected, TempTable, arrow_table
from bjt_sql.engines.connecting import OpenDatabases
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.errors import errors_at, warn
from bjt_sql.model.types import TEXT, enum_labels
from bjt_sql.model.variables import Variable
from bjt_sql.sql import unquoted
from bjt_sql.tables.binding import VALUE_NAMES, Binding, TableValuation, bind
from bjt_sql.tables.relations import TableFile
from bjt_sql.tables.table_scans import READ_FAULTS

_POSITION, _TEXT, _CODE = unquoted("position"), unquoted("text"), unquoted("code")
_MAPPING = {VALUATION: pa.int32(), _POSITION: pa.int32(), _TEXT: pa.string(), _CODE: pa.int32()}
"""The columns of the table that gives the code for each text in each column of each valuation."""
_REPEATS, _VALID = unquoted("repeats"), unquoted("valid")


def load_tables(
    databases: OpenDatabases,
    algebra: Algebra,
    declared: Mapping[str, Variable],
    codebooks: defaultdict[str, Codebook],
    valuations: Mapping[int, TableValuation],
) -> list[CodedValuation]:
    """Copy users' tables, keyed by id, into one coded table, and check and measure them.

    New states are added to `codebooks`.
    """
    work, bindings = databases.work, {}
    for number, valuation in valuations.items():
        with errors_at(valuation.place, *READ_FAULTS):
            bindings[number] = bind(valuation, valuation.scan(databases), declared)
        _warn_of_unused_value(valuation, bindings[number])
    width = max(len(binding.variables) for binding in bindings.values())
    staged = _stage_or_blame(work, algebra, valuations, bindings)
    try:
        _check_values(work, algebra, staged, valuations, bindings)
        bound = [(valuations[number], binding) for number, binding in bindings.items()]
        warn_of_fractions(algebra, bound, declared, codebooks)

        texts_by_column = _distinct_texts(work, algebra, staged, width)
        columns: dict[int, dict[str, ColumnStates]] = {number: {} for number in bindings}
        mapping = []
        # Typed tables come first, so that text files take their spellings.
        for number, binding in sorted(bindings.items(), key=lambda pair: bool(pair[1].scan.text)):
            for position, (name, column) in enumerate(binding.variables.items()):
                texts = texts_by_column[number, position]
                # A database's enum is sorted as text, as it is where tables stay in place.
                levels = () if enum_labels(column.type) else column.levels
                with errors_at(f"{valuations[number].place}, column {column.name!r}"):
                    states = column_states(texts, column.type, declared.get(name), levels)
                codebook = codebooks[name]
                if binding.scan.text and binding.scan.text.trim and name not in declared:
                    states = respell_to_match(states, codebook.codes)
                columns[number][name] = states
                for text in texts:
                    label = states.respelt.get(text, text) if text else text
                    mapping.append((number, position, text, codebook.code(label)))
                for level in states.levels:
                    codebook.code(level)
        table = _encode(work, algebra, staged, width, mapping)
    finally:
        work.drop(staged)

    sizes = {
        number: {name: len(c.labels) + c.has_null for name, c in by_name.items()}
        for number, by_name in columns.items()
    }
    statistics = measure_coded(work, table, sizes, last_only=False)
    return [
        CodedValuation(valuation.name, tuple(columns[n]), statistics[n], n, table, columns[n])
        for n, valuation in valuations.items()
    ]


def _warn_of_unused_value(valuation: TableValuation, binding: Binding) -> None:
    """Warn if each row counts 1, although an unused column is named like a value column."""
    for column in binding.scan.columns if binding.value is None else ():
        if column.name in VALUE_NAMES and column not in binding.variables.values():
            warn(
                f"{valuation.place}: each row counts 1; to use {column.name!r}, give it as `value`"
            )


def _stage_or_blame(
    work: DuckDB,
    algebra: Algebra,
    valuations: Mapping[int, TableValuation],
    bindings: Mapping[int, Binding],
) -> TempTable:
    """Stage all the tables together. If that fails, stage each alone to name the one at fault."""
    try:
        return _stage(work, algebra, bindings)
    except Rejected:
        for number, binding in bindings.items():
            with errors_at(valuations[number].place, Rejected):
                work.drop(_stage(work, algebra, {number: binding}))
        raise


def _distinct_texts(
    work: DuckDB, algebra: Algebra, staged: TempTable, width: int
) -> defaultdict[tuple[int, int], dict[str | None, bool]]:
    """Return the distinct texts of each staged column, by valuation id and column position.

    Each text, or None for NULL, is mapped to whether one of its rows has a value other than zero.
    """
    texts: defaultdict[tuple[int, int], dict[str | None, bool]] = defaultdict(dict)
    any_nonzero = sql.call("BOOL_OR", sql.unequal(sql.column(VALUE), algebra.zero))
    parts = [
        sql.select(
            [VALUATION, sql.literal(position), name, any_nonzero.copy()],
            staged.reference(),
            group=[VALUATION, name],
        )
        for position, name in enumerate(code_columns(width))
    ]
    # They are sorted, so that the same tables get the same codes on every run.
    rows = work.run(sql.union_all(parts)) if parts else []
    for number, position, text, has_nonzero in sorted(rows, key=lambda row: row[2] or ""):
        texts[number, position][text] = has_nonzero
    return texts


def _encode(
    work: DuckDB,
    algebra: Algebra,
    staged: TempTable,
    width: int,
    mapping: list[tuple[int, int, str | None, int]],
) -> TempTable:
    """Create the coded table from the staged one, without the rows whose value is zero.

    `mapping` has rows of (valuation id, column position, text, code), and `width` is the number of
    code columns.
    """
    with work.register(arrow_table(mapping, _MAPPING)) as registered:
        keys, joins = {VALUATION: sql.column(VALUATION, "staged")}, []
        for position, name in enumerate(code_columns(width)):
            alias = f"codes_{position}"
            on = [
                sql.equal(sql.column(VALUATION, "staged"), sql.column(VALUATION, alias)),
                sql.equal(sql.column(_POSITION, alias), position),
                sql.same(sql.column(name, "staged"), sql.column(_TEXT, alias)),
            ]
            joins.append(sql.join(sql.aliased(registered.copy(), alias), on, side="LEFT"))
            keys[name] = sql.call("COALESCE", sql.column(_CODE, alias), 0)
        # Two spellings of one state leave a configuration with two rows.
        must_group = len({(number, index, code) for number, index, _, code in mapping}) < len(
            mapping
        )
        value: sql.Expr = sql.column(VALUE, "staged")
        query = sql.select(
            {**keys, VALUE: algebra.marginalize(value) if must_group else value},
            sql.aliased(staged.reference(), "staged"),
            *joins,
            where=[sql.unequal(value.copy(), algebra.zero)],
            group=[key.copy() for key in keys.values()] if must_group else [],
        )
        return work.create(query)


def _stage(work: DuckDB, algebra: Algebra, bindings: Mapping[int, Binding]) -> TempTable:
    """Read tables, keyed by id, into one temporary table with text for states.

    It takes one statement for each database that holds some of them.
    """
    width = max(len(binding.variables) for binding in bindings.values())
    queries: dict[Engine, list[exp.Query]] = {}
    for number, binding in bindings.items():
        query = _staged_rows(algebra, number, binding, width)
        queries.setdefault(binding.scan.engine, []).append(query)
    with ExitStack() as stack:
        parts = [stack.enter_context(work.receive(e, sql.union_all(q))) for e, q in queries.items()]
        return work.create(sql.union_all(parts))


def _staged_rows(algebra: Algebra, number: int, binding: Binding, width: int) -> exp.Select:
    """Select a table's staged rows: its id `number`, `width` columns of text, and its value.

    Each configuration comes once, with how many rows it had and whether all their values are valid.
    """
    names = code_columns(width)
    keys = dict(zip(names, map(binding.scan.cell, binding.variables.values()), strict=False))
    rows = sql.select({**keys, VALUE: value_of(algebra, binding)}, binding.scan.rows())
    totals = {
        VALUE: algebra.marginalize(sql.column(VALUE)),
        _REPEATS: sql.count(),
        _VALID: sql.call("BOOL_AND", algebra.is_allowed(sql.column(VALUE))),
    }
    states = {n: sql.cast(sql.column(n) if n in keys else exp.Null(), TEXT) for n in names}
    columns = {VALUATION: sql.literal(number), **states, **sql.columns(totals)}
    return sql.select(columns, marginalization_of(rows, keys, totals))


def _check_values(
    work: DuckDB,
    algebra: Algebra,
    staged: TempTable,
    valuations: Mapping[int, TableValuation],
    bindings: Mapping[int, Binding],
) -> None:
    """Raise InputError if a staged value is not valid in the algebra.

    Warn if a file of probabilities repeats a configuration.
    """
    valid = sql.all_of([sql.column(_VALID), algebra.is_allowed(sql.column(VALUE))])
    summary = [sql.call("BOOL_AND", valid), exp.Max(this=sql.column(_REPEATS))]
    query = sql.select([VALUATION, *summary], staged.reference(), group=[VALUATION])
    for number, all_valid, repeats in sorted(work.run(query)):
        valuation, binding = valuations[number], bindings[number]
        if not all_valid:
            raise bad_value_error(algebra, valuation.place, binding)
        if (
            repeats > 1
            and algebra.has_conditionals
            and binding.value
            and isinstance(valuation.relation, TableFile)
        ):
            names = code_columns(len(binding.variables))
            where = [sql.equal(sql.column(VALUATION), number), sql.less(1, sql.column(_REPEATS))]
            first = sql.select(
                [*names, _REPEATS], staged.reference(), where=where, order=names, limit=1
            )
            *states, count = work.run(first)[0]
            warn(
                f"{valuation.place}: {count} rows repeat the configuration "
                f"({describe_configuration(binding, states)}); their values were added up"
            )
