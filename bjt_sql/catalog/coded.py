"""Coded valuations: their layout, their statistics, and loading them from a model file's arrays.

Many valuations share one temporary table, with the columns `valuation`, `c0`, `c1`, ... and
`value`. Column `ci` holds the code of a valuation's i-th variable, and 0 past its last.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import Algebra
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.algebra.ranges import Statistics
from bjt_sql.catalog.labels import ColumnStates
from bjt_sql.catalog.snapshot import MeasuredValuation, Snapshot
from bjt_sql.engines.base import TempTable
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.errors import InputError
from bjt_sql.model.valuations import DenseValuation
from bjt_sql.model.variables import Variable
from bjt_sql.sql import unquoted

VALUATION = unquoted("valuation")
# Only rounding may separate a sum from one: the difference is dropped from the answer.
_ONE_TOLERANCE = 1e-14
_CHILD = unquoted("child")


def code_columns(count: int) -> list[str]:
    """Return the column names `c0`, `c1`, and so on."""
    return [unquoted(f"c{position}") for position in range(count)]


class Codebook:
    """The codes of one variable's states, which are their positions in `labels`.

    No code is ever reassigned, so loading one table never recodes another.
    """

    def __init__(self, labels: Sequence[str] = ()) -> None:
        self.labels: list[str | None] = list(labels)
        self.codes = {label: code for code, label in enumerate(labels)}

    def positions(self, variable: Variable) -> list[int]:
        """Return, for each code, the position of its state among the variable's states.

        Each NULL gets a position of its own after the states, and a state that has gone gets -1.
        """
        known = variable.positions
        return [
            len(known) + code if label is None else known.get(label, -1)
            for code, label in enumerate(self.labels)
        ]

    def code(self, label: str | None) -> int:
        """Return a label's code, and assign the next one if it has none.

        None stands for NULL, and gets a new code each time: as in SQL, it is a group that matches
        nothing in other tables.
        """
        if label is not None and label in self.codes:
            return self.codes[label]
        if label is not None:
            self.codes[label] = len(self.labels)
        self.labels.append(label)
        return len(self.labels) - 1


@dataclass(frozen=True, eq=False)
class CodedValuation(MeasuredValuation):
    """A valuation whose rows lie in a coded table, without those whose value is zero."""

    id: int
    """Its number in the column `valuation`. Each load gives a new one, so equal ids mean equal
    contents."""
    table: TempTable
    columns: Mapping[str, ColumnStates] = field(default_factory=dict)
    """The states that each variable's column holds. It is empty for a model file's table."""


@dataclass(frozen=True)
class CodedSnapshot(Snapshot):
    """A snapshot of coded valuations, with the codebook of each variable."""

    valuations: tuple[CodedValuation, ...]
    codebooks: Mapping[str, Codebook]


def coded_rows(
    algebra: Algebra, variables: Mapping[str, Variable], valuations: Mapping[int, DenseValuation]
) -> pa.Table:
    """Return the nonzero entries of a model file's arrays, in the layout of a coded table.

    `valuations` is keyed by id, and a state's code is its position. Raise InputError if the algebra
    does not accept a value.
    """
    values = {number: algebra.read_weights(v.values) for number, v in valuations.items()}
    nonzero = {number: np.flatnonzero(array != algebra.zero) for number, array in values.items()}
    counts = [len(offsets) for offsets in nonzero.values()]
    codes = np.zeros((max(len(v.variables) for v in valuations.values()), sum(counts)), np.int32)
    start = 0
    for number, offsets in nonzero.items():
        valuation = valuations[number]
        for extreme in values[number].min(), values[number].max():
            if not algebra.accepts(extreme):
                raise InputError(
                    f"table {valuation.name!r} holds {extreme}, but under {algebra.name!r} a value "
                    f"must be {algebra.requirement}; choose another algebra"
                )
        for position, name in reversed(list(enumerate(valuation.variables))):
            offsets, codes[position, start : start + len(offsets)] = np.divmod(
                offsets, len(variables[name].states)
            )
        start += len(offsets)
    return pa.table(
        {
            VALUATION: np.repeat(np.array(list(valuations), np.int32), counts),
            **dict(zip(code_columns(len(codes)), codes, strict=True)),
            VALUE: np.concatenate([values[number][offsets] for number, offsets in nonzero.items()]),
        }
    )


def load_dense(
    engine: DuckDB,
    algebra: Algebra,
    variables: Mapping[str, Variable],
    valuations: Mapping[int, DenseValuation],
) -> list[CodedValuation]:
    """Upload a model file's arrays, keyed by id, to one coded table, and measure them."""
    sizes = {
        number: {name: len(variables[name].states) for name in valuation.variables}
        for number, valuation in valuations.items()
    }
    data = coded_rows(algebra, variables, valuations)
    with engine.threads_for(data.num_rows):
        table = engine.upload(data)
        statistics = measure_coded(engine, table, sizes, last_only=True)
    return [
        CodedValuation(v.name, v.variables, statistics[n], n, table) for n, v in valuations.items()
    ]


def measure_coded(
    engine: DuckDB, table: TempTable, sizes: Mapping[int, Mapping[str, int]], *, last_only: bool
) -> dict[int, Statistics]:
    """Return the statistics of the valuations in a coded table, by their ids.

    `sizes` gives, by id, the number of states in each of a valuation's columns. With `last_only`,
    only its last variable is tried as a child, over which the values sum to one.
    """
    aggregates = [call(this=sql.column(VALUE)) for call in (exp.Count, exp.Min, exp.Max, exp.Sum)]
    query = sql.select([VALUATION, *aggregates], table.reference(), group=[VALUATION])
    statistics = dict.fromkeys(sizes, Statistics())
    children: dict[int, dict[str, int]] = {valuation: {} for valuation in sizes}
    candidates = []
    for valuation, rows, smallest, largest, total in engine.run(query):
        statistics[valuation] = Statistics(rows, smallest, largest, total, children[valuation])
        counts = list(sizes[valuation].values())
        configurations = math.prod(counts)
        for position in range(len(counts))[-1 if last_only else 0 :]:
            # A conditional table adds up to one for each configuration of its parents.
            parents = configurations // counts[position]
            if parents <= rows and math.isclose(total, parents):
                candidates.append((valuation, position))
    if candidates:
        width = max(map(len, sizes.values()))
        for valuation, position, count in _summing_to_one(engine, table, width, candidates):
            children[valuation][list(sizes[valuation])[position]] = count
    return statistics


def _summing_to_one(
    engine: DuckDB, table: TempTable, width: int, candidates: list[tuple[int, int]]
) -> list[tuple[int, ...]]:
    """Return the candidates, each (valuation id, column position), whose values sum to one.

    The sum is over that column, for each configuration of the others that has rows. The number of
    those configurations is added to each tuple. `width` is the number of code columns.
    """
    valuations, positions = zip(*candidates, strict=True)
    with engine.register(pa.table({"candidate": valuations, _CHILD: positions})) as registered:
        others = [
            sql.when(sql.unequal(sql.column(_CHILD), position), sql.column(name))
            for position, name in enumerate(code_columns(width))
        ]
        keys = VALUATION, _CHILD
        error = sql.call("ABS", sql.subtract(exp.Sum(this=sql.column(VALUE)), 1))
        sums = sql.select(
            {**sql.columns(keys), "error": error},
            table.reference(),
            sql.join(registered, [sql.equal(sql.column(VALUATION), sql.column("candidate"))]),
            group=[*keys, *others],
        )
        query = sql.select(
            [*keys, sql.count()],
            sums,
            group=keys,
            having=[sql.at_most(exp.Max(this=sql.column("error")), _ONE_TOLERANCE)],
        )
        return sorted(engine.run(query))
