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
from bjt_sql.inference.circuit.gates import LOG_RANGE, Circuit, Gate
from bjt_sql.inference.circuit.tabulating import Integers, Tabulated
from bjt_sql.sql import Expr, unquoted

CASES = "cases"
"""The alias of the table of coded cases in a block's statement."""
# This column tells apart the look-ups that share a table.
_LOOKUP = unquoted("lookup")
# Each integer of a packed key, called a word, stays below this.
_WORD = 1 << 62
# A look-up of up to this many values is padded with zeros, so that every key has a row. It can then
# take an inner join, which is faster than an outer one, and still drop no case.
_MOST_ADDED_ZEROS = 1_000_000
_GateMaker = Callable[[Circuit, str], Gate]
"""Makes the gate that reads one configuration of a look-up, given the look-up's alias."""


@dataclass(frozen=True)
class _Digit:
    """One value within a word of a packed key, to which it adds (value - low) * stride."""

    name: str
    is_case_column: bool
    """Whether `name` is a column of the cases, rather than a keyed variable."""
    low: int
    stride: int


class Lookup:
    """A tabulated message, arranged as a table that is joined to the cases."""

    def __init__(
        self,
        message: Tabulated,
        ranges: Mapping[str, range],
        keyed: Mapping[str, range],
        known: Collection[str],
        *,
        keeps_all: bool,
    ) -> None:
        """Arrange the message's rows by key, with a column for each spread configuration.

        `ranges` has the values that each column of the cases may hold, and `keyed` the positions of
        each keyed variable. The join matches the keyed variables that are `known` from earlier
        joins, and gives the others. With `keeps_all`, it keeps a case even where the message is
        zero.
        """
        digits = [(n, True, codes, ranges[n]) for n, codes in message.cells.items()]
        digits += [
            (n, False, values, keyed[n]) for n, values in message.positions.items() if n in known
        ]
        self._words, keys, key_count = _packed_keys(digits, len(message))
        self.given_keys = [
            name for name in message.positions if name in keyed and name not in known
        ]
        """The keyed variables that the join gives."""
        spread = [values for name, values in message.positions.items() if name not in keyed]
        given = [message.positions[name] for name in self.given_keys]
        rows, row_of = _distinct([*keys, *given], len(message))
        configurations, column_of = _distinct(spread, len(message))
        if (
            keeps_all
            and len(keys) == 1
            and key_count * configurations.shape[1] <= _MOST_ADDED_ZEROS
        ):
            rows, row_of = np.arange(key_count)[None], keys[0]
        self.is_outer = keeps_all and rows.shape[1] < key_count
        """Whether it needs a LEFT JOIN, to keep the cases whose key has no row."""
        self.is_needed = bool(digits or self.given_keys)
        """Whether it must be joined at all. Otherwise all its values are constants."""
        self.table: exp.Table | None = None
        self.number = 0
        """The number that marks this look-up's rows in `table`. `upload` sets both."""
        self.rows = rows.shape[1]
        is_narrow = key_count < 1 << 31
        self._key_type = "INTEGER" if is_narrow else "BIGINT"
        self.columns: dict[str, NDArray[np.generic]] = {}
        """The data to upload."""
        for number, word in enumerate(rows[: len(keys)]):
            self.columns[f"word{number}"] = word.astype(np.int32 if is_narrow else np.int64)
        for name, positions in zip(self.given_keys, rows[len(keys) :], strict=True):
            dtype = np.int16 if len(keyed[name]) < 1 << 15 else np.int32
            self.columns[self.key_column(name)] = positions.astype(dtype)
        self._gate_makers: dict[Configuration, _GateMaker] = {}
        self._column_names: dict[bytes, str] = {}
        order = np.argsort(column_of, kind="stable")
        ends = np.searchsorted(column_of[order], range(1, configurations.shape[1]))
        for configuration, members in zip(
            configurations.T.tolist(), np.split(order, ends), strict=False
        ):
            self._gate_makers[tuple(configuration)] = self._gate_maker(
                row_of[members], message.mantissas[members], message.exponents[members]
            )

    def _gate_maker(
        self, rows: Integers, mantissas: NDArray[np.float64], exponents: Integers
    ) -> _GateMaker:
        """Add the columns for one configuration, and return a function that makes its gate.

        The configuration has these values in these `rows` of the look-up, and is zero elsewhere. A
        constant needs no column, and values beyond the range of a double need two.
        """
        is_everywhere = len(rows) == self.rows and not self.is_outer
        if is_everywhere and not (np.ptp(mantissas) or np.ptp(exponents)):
            return lambda circuit, _: circuit.constant(float(mantissas[0]), int(exponents[0]))
        logs = np.log(mantissas) + exponents * math.log(2)
        low, high = float(logs.min()), float(logs.max())
        if max(-low, high) < LOG_RANGE:
            name = self._add_column(rows, np.ldexp(mantissas, exponents))
            return lambda circuit, alias: circuit.column(alias, name, low, high)
        names = self._add_column(rows, mantissas), self._add_column(rows, exponents)
        return lambda circuit, alias: circuit.from_mantissa(
            *(circuit.column(alias, name) for name in names), low=low, high=high
        )

    def _add_column(self, rows: Integers, values: NDArray[np.generic]) -> str:
        """Add a column with these values in these rows and zero elsewhere, and return its name.

        Equal columns are stored once, so that the circuit shares what follows from them.
        """
        column = np.zeros(self.rows)
        column[rows] = values
        name = self._column_names.setdefault(
            column.tobytes(), unquoted(f"v{len(self._column_names)}")
        )
        self.columns[name] = column
        return name

    def key_column(self, name: str) -> str:
        """Return the name of the column for a keyed variable that the join gives."""
        return unquoted(f"x{self.given_keys.index(name)}")

    def entries(self, circuit: Circuit, alias: str) -> dict[Configuration, Gate]:
        """Return the gate of each configuration, reading the look-up under this alias."""
        return {key: make(circuit, alias) for key, make in self._gate_makers.items()}

    def join(self, alias: str, key: Callable[[str], Expr]) -> exp.Join:
        """Return the JOIN of the uploaded look-up to the cases, under this alias.

        `key` gives the column of a keyed variable that is known from an earlier join.

            JOIN (SELECT * FROM uploaded WHERE lookup = 3) AS t1
              ON CAST(cases.e0 AS INT) + CAST(t0.x_2 AS INT) * 3 + 1 = t1.word0
        """
        assert self.table is not None
        on = []
        for number, word in enumerate(self._words):
            terms = []
            for digit in word:
                source = sql.column(digit.name, CASES) if digit.is_case_column else key(digit.name)
                value = sql.cast(source, self._key_type)
                terms.append(sql.multiply(value, digit.stride) if digit.stride > 1 else value)
            if offset := -sum(digit.low * digit.stride for digit in word):
                terms.append(sql.literal(offset))
            column = sql.column(unquoted(f"word{number}"), alias)
            on.append(sql.equal(sql.balanced(sql.add, terms), column))
        rows = sql.star(self.table.copy(), [sql.equal(sql.column(_LOOKUP), self.number)])
        return sql.join(sql.aliased(rows, alias), on, "LEFT" if self.is_outer else None)


def upload(temp_tables: TempTables, lookups: Sequence[Lookup]) -> None:
    """Store the look-ups in temporary tables, set each one's `table`, and free its `columns`.

    Look-ups with the same columns share a table, since there may be thousands.
    """
    alike = defaultdict[object, list[Lookup]](list)
    for lookup in lookups:
        if lookup.is_needed:
            alike[tuple((n, a.dtype) for n, a in lookup.columns.items())].append(lookup)
    for group in alike.values():
        numbers = np.repeat(np.arange(len(group), dtype=np.int32), [one.rows for one in group])
        columns = {n: np.concatenate([one.columns[n] for one in group]) for n in group[0].columns}
        table = temp_tables.upload_indexed(pa.table({_LOOKUP: numbers, **columns}))
        for number, lookup in enumerate(group):
            lookup.table, lookup.number = table.reference(), number
            lookup.columns = {}


def _packed_keys(
    digits: Sequence[tuple[str, bool, Integers, range]], count: int
) -> tuple[list[list[_Digit]], list[Integers], int]:
    """Pack the keys of `count` rows into as few integers, called words, as hold them.

    Each of `digits` is a name, whether that is a column of the cases, its value in each row, and
    its range. Returns the digits of each word, each word's value in each row, and the number of
    possible keys.
    """
    words: list[list[_Digit]] = []
    keys: list[Integers] = []
    stride = _WORD
    for name, is_case_column, values, allowed in digits:
        if stride * max(len(allowed), allowed.stop, 1) >= _WORD:
            words.append([])
            keys.append(np.zeros(count, np.int64))
            stride = 1
        words[-1].append(_Digit(name, is_case_column, allowed.start, stride))
        keys[-1] += (values - allowed.start) * stride
        stride *= max(len(allowed), 1)
    return words, keys, math.prod(len(allowed) for *_, allowed in digits)


def _distinct(columns: Sequence[Integers], count: int) -> tuple[Integers, Integers]:
    """Return the distinct rows of these columns, and each of the `count` rows' index among them.

    The distinct rows are sorted, and come as columns again.
    """
    if not columns or not count:
        return np.zeros((len(columns), min(count, 1)), np.int64), np.zeros(count, int)
    order = np.lexsort(columns[::-1])
    ordered = np.array(columns)[:, order]
    is_first = np.concatenate([[True], (ordered[:, 1:] != ordered[:, :-1]).any(axis=0)])
    which = np.empty(len(order), np.int64)
    which[order] = np.cumsum(is_first) - 1
    return ordered[:, is_first], which
