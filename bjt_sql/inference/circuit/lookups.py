"""A tabulated message as a table to join: a packed key, and a column for each configuration."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import TempTables
from bjt_sql.inference.case_problems import Configuration
from bjt_sql.inference.circuit.gates import RANGE, Circuit, Gate
from bjt_sql.inference.circuit.tabulating import Numbers, Tabulated
from bjt_sql.sql import Expr, unquoted

_LOOKUP = unquoted("lookup")
_WORD = 1 << 62
# An inner join is the faster, and drops no case if every key has a row.
_MOST_ADDED_ZEROS = 1_000_000


@dataclass(frozen=True)
class _Digit:
    name: str
    is_cell: bool
    """Whether `name` is a column of the cases, rather than a keyed variable."""
    low: int
    stride: int


class Lookup:
    def __init__(
        self,
        message: Tabulated,
        ranges: Mapping[str, range],
        keyed: Mapping[str, range],
        bound: Collection[str],
        *,
        keeps_all: bool,
    ) -> None:
        """`ranges` has what each column of the cases may hold, and `keyed` each keyed variable.

        The join matches those that are `bound`, and gives the others. With `keeps_all`, it must
        keep a case even if the message is zero there.
        """
        digits = [(n, True, cells, ranges[n]) for n, cells in message.cells.items()]
        digits += [(n, False, at, keyed[n]) for n, at in message.positions.items() if n in bound]
        self._words, keys, size = _packed(digits, len(message))
        self.given = [name for name in message.positions if name in keyed and name not in bound]
        """The keyed variables that the join gives."""
        spread = [at for name, at in message.positions.items() if name not in keyed]
        rows, row_of = _distinct([*keys, *map(message.positions.__getitem__, self.given)], message)
        configurations, column_of = _distinct(spread, message)
        if keeps_all and len(keys) == 1 and size * configurations.shape[1] <= _MOST_ADDED_ZEROS:
            rows, row_of = np.arange(size)[None], keys[0]
        self.is_outer = keeps_all and rows.shape[1] < size
        self.is_needed = bool(digits or self.given)
        """Otherwise all its cells are constants."""
        self.table: exp.Table | None = None
        self.number = 0
        names = [*(f"word{n}" for n in range(len(keys))), *map(self.key_column, self.given)]
        kinds = [np.int32 if size < 1 << 31 else np.int64] * len(keys)
        narrow = (np.int16 if len(keyed[name]) < 1 << 15 else np.int32 for name in self.given)
        self.columns: dict[str, NDArray[np.generic]] = {
            name: cells.astype(kind)
            for name, cells, kind in zip(names, rows, [*kinds, *narrow], strict=True)
        }
        self._kind, self.rows = "INTEGER" if size < 1 << 31 else "BIGINT", rows.shape[1]
        self._cells: dict[Configuration, Callable[[Circuit, str], Gate]] = {}
        self._names: dict[bytes, str] = {}
        order = np.argsort(column_of, kind="stable")
        ends = np.searchsorted(column_of[order], range(1, configurations.shape[1]))
        for configuration, own in zip(
            configurations.T.tolist(), np.split(order, ends), strict=False
        ):
            self._cells[tuple(configuration)] = self._cell(
                row_of[own], message.mantissas[own], message.exponents[own]
            )

    def _cell(
        self, rows: Numbers, mantissas: NDArray[np.float64], exponents: Numbers
    ) -> Callable[[Circuit, str], Gate]:
        is_everywhere = len(rows) == self.rows and not self.is_outer
        if is_everywhere and not (np.ptp(mantissas) or np.ptp(exponents)):
            return lambda circuit, _: circuit.constant(float(mantissas[0]), int(exponents[0]))
        logs = np.log(mantissas) + exponents * math.log(2)
        low, high = float(logs.min()), float(logs.max())
        if max(-low, high) < RANGE:
            name = self._stored(rows, np.ldexp(mantissas, exponents))
            return lambda circuit, alias: circuit.column(alias, name, low, high)
        names = self._stored(rows, mantissas), self._stored(rows, exponents)
        return lambda circuit, alias: circuit.extended(
            *(circuit.column(alias, name) for name in names), low=low, high=high
        )

    def _stored(self, rows: Numbers, values: NDArray[np.generic]) -> str:
        """Equal columns are stored once, so that the circuit shares what follows from them."""
        cells = np.zeros(self.rows)
        cells[rows] = values
        name = self._names.setdefault(cells.tobytes(), unquoted(f"v{len(self._names)}"))
        self.columns[name] = cells
        return name

    def key_column(self, name: str) -> str:
        return unquoted(f"x{self.given.index(name)}")

    def entries(self, circuit: Circuit, alias: str) -> dict[Configuration, Gate]:
        return {key: cell(circuit, alias) for key, cell in self._cells.items()}

    def join(self, alias: str, cell: Callable[[str], Expr], key: Callable[[str], Expr]) -> exp.Join:
        """`cell` gives a column of the cases, and `key` a keyed variable that is bound."""
        assert self.table is not None
        on = []
        for number, word in enumerate(self._words):
            terms = []
            for digit in word:
                value = sql.cast((cell if digit.is_cell else key)(digit.name), self._kind)
                terms.append(sql.multiply(value, digit.stride) if digit.stride > 1 else value)
            if offset := -sum(digit.low * digit.stride for digit in word):
                terms.append(sql.literal(offset))
            column = sql.column(unquoted(f"word{number}"), alias)
            on.append(sql.equal(sql.balanced(sql.add, terms), column))
        rows = sql.star(self.table.copy(), [sql.equal(sql.column(_LOOKUP), self.number)])
        return sql.join(sql.aliased(rows, alias), on, "LEFT" if self.is_outer else None)


def upload(temp_tables: TempTables, lookups: Sequence[Lookup]) -> None:
    """Those with the same columns share a table, since there may be thousands."""
    alike = defaultdict[object, list[Lookup]](list)
    for lookup in lookups:
        if lookup.is_needed:
            alike[tuple((n, a.dtype) for n, a in lookup.columns.items())].append(lookup)
    for group in alike.values():
        numbers = np.repeat(np.arange(len(group), dtype=np.int32), [one.rows for one in group])
        columns = {n: np.concatenate([one.columns[n] for one in group]) for n in group[0].columns}
        table = temp_tables.upload_indexed(pa.table({_LOOKUP: numbers, **columns}))
        for number, lookup in enumerate(group):
            lookup.table, lookup.number, lookup.columns = table.reference(), number, {}


def _packed(
    digits: Sequence[tuple[str, bool, Numbers, range]], count: int
) -> tuple[list[list[_Digit]], list[Numbers], int]:
    """The digits in as few words as hold them, each word's value, and how many keys there are."""
    words: list[list[_Digit]] = []
    keys: list[Numbers] = []
    stride = _WORD
    for name, is_cell, values, allowed in digits:
        if stride * max(len(allowed), allowed.stop, 1) >= _WORD:
            words, keys, stride = [*words, []], [*keys, np.zeros(count, np.int64)], 1
        words[-1].append(_Digit(name, is_cell, allowed.start, stride))
        keys[-1] += (values - allowed.start) * stride
        stride *= max(len(allowed), 1)
    return words, keys, math.prod(len(allowed) for *_, allowed in digits)


def _distinct(columns: Sequence[Numbers], message: Tabulated) -> tuple[Numbers, Numbers]:
    """Their distinct rows, as columns again, and which of those each row is."""
    if not columns or not len(message):
        return np.zeros((len(columns), min(len(message), 1)), np.int64), np.zeros(len(message), int)
    order = np.lexsort(columns[::-1])
    ordered = np.array(columns)[:, order]
    is_first = np.concatenate([[True], (ordered[:, 1:] != ordered[:, :-1]).any(axis=0)])
    which = np.empty(len(order), np.int64)
    which[order] = np.cumsum(is_first) - 1
    return ordered[:, is_first], which
