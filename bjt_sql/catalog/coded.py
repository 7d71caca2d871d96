"""Integer-coded valuations.

Many share one working table, with the columns `valuation`, `c0`, `c1`, ... and `value`. Column
`ci` holds the code of a valuation's i-th variable, and 0 past its last.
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
from bjt_sql.catalog.labels import ColumnStates as ColumnStates  # moved
from bjt_sql.catalog.snapshot import Measured, Snapshot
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
    return [unquoted(f"c{position}") for position in range(count)]


class Codebook:
    """A variable's codes. None is ever reassigned, so loading one table never recodes another."""

    def __init__(self, labels: Sequence[str] = ()) -> None:
        self.labels: list[str | None] = list(labels)
        self.codes = {label: code for code, label in enumerate(labels)}

    def positions(self, variable: Variable) -> list[int]:
        """By code. Each NULL comes after the states, and a state that has gone is -1."""
        known = variable.positions
        return [
            len(known) + c if s is None else known.get(s, -1) for c, s in enumerate(self.labels)
        ]

    def code(self, label: str | None) -> int:
        """Each NULL gets a new code: as in SQL, it is a group that matches nothing elsewhere."""
        if label is not None and label in self.codes:
            return self.codes[label]
        if label is not None:
            self.codes[label] = len(self.labels)
        self.labels.append(label)
        return len(self.labels) - 1


@dataclass(frozen=True, eq=False)
class Coded(Measured):
    id: int
    """New with every load, so that equal ids mean equal contents."""
    table: TempTable
    columns: Mapping[str, ColumnStates] = field(default_factory=dict)
    """Empty for a model file's table."""


@dataclass(frozen=True)
class CodedSnapshot(Snapshot):
    valuations: tuple[Coded, ...]
    codebooks: Mapping[str, Codebook]


def dense_rows(
    algebra: Algebra, variables: Mapping[str, Variable], valuations: Mapping[int, DenseValuation]
) -> pa.Table:
    """The cells that are not zero. A declared state's code is its position."""
    values = {number: algebra.read_weights(v.values) for number, v in valuations.items()}
    cells = {number: np.flatnonzero(own != algebra.zero) for number, own in values.items()}
    counts = [len(kept) for kept in cells.values()]
    codes = np.zeros((max(len(v.variables) for v in valuations.values()), sum(counts)), np.int32)
    start = 0
    for number, kept in cells.items():
        valuation = valuations[number]
        for extreme in values[number].min(), values[number].max():
            if not algebra.accepts(extreme):
                raise InputError(
                    f"table {valuation.name!r} holds {extreme}, but under {algebra.name!r} a value "
                    f"must be {algebra.requirement}; choose another algebra"
                )
        for position, name in reversed(list(enumerate(valuation.variables))):
            kept, codes[position, start : start + len(kept)] = np.divmod(
                kept, len(variables[name].states)
            )
        start += len(kept)
    return pa.table(
        {
            VALUATION: np.repeat(np.array(list(valuations), np.int32), counts),
            **dict(zip(code_columns(len(codes)), codes, strict=True)),
            VALUE: np.concatenate([values[number][kept] for number, kept in cells.items()]),
        }
    )


def load_dense(
    engine: DuckDB,
    algebra: Algebra,
    variables: Mapping[str, Variable],
    valuations: Mapping[int, DenseValuation],
) -> list[Coded]:
    sizes = {
        number: {name: len(variables[name].states) for name in valuation.variables}
        for number, valuation in valuations.items()
    }
    data = dense_rows(algebra, variables, valuations)
    with engine.working_on(data.num_rows):
        table = engine.upload(data)
        statistics = measure(engine, table, sizes, last_only=True)
    return [Coded(v.name, v.variables, statistics[n], n, table) for n, v in valuations.items()]


def measure(
    engine: DuckDB, table: TempTable, sizes: Mapping[int, Mapping[str, int]], *, last_only: bool
) -> dict[int, Statistics]:
    """`sizes` counts the states in each column of each valuation.

    With `last_only`, no variable but a valuation's last is tried as its child.
    """
    summary = [kind(this=sql.column(VALUE)) for kind in (exp.Count, exp.Min, exp.Max, exp.Sum)]
    query = sql.select([VALUATION, *summary], table.reference(), group=[VALUATION])
    found = {row[0]: (row[1], row[2], row[3], row[4]) for row in engine.run(query)}
    candidates = []
    for valuation, (rows, _, _, total) in found.items():
        counts = list(sizes[valuation].values())
        whole = math.prod(counts)
        for position in range(len(counts))[-1 if last_only else 0 :]:
            others = whole // counts[position]
            if others <= rows and math.isclose(total, others):
                candidates.append((valuation, position))
    children: dict[int, dict[str, int]] = {valuation: {} for valuation in sizes}
    width = max(map(len, sizes.values()))
    for valuation, at, count in (
        _sums_to_one(engine, table, width, candidates) if candidates else ()
    ):
        children[valuation][list(sizes[valuation])[at]] = count
    return {n: Statistics(*found[n], children[n]) if n in found else Statistics() for n in sizes}


def _sums_to_one(
    engine: DuckDB, table: TempTable, width: int, candidates: list[tuple[int, int]]
) -> list[tuple[int, ...]]:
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
