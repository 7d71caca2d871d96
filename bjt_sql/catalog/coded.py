"""Integer-coded valuations.

Many share one working table, with the columns `valuation`, `c0`, `c1`, ... and `value`. Column
`ci` holds the code of a valuation's i-th variable, and 0 past its last.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from bjt_sql.catalog.snapshot import Measured, Snapshot
from bjt_sql.engines.base import TempTable
from bjt_sql.model.variables import Variable
from bjt_sql.sql import unquoted

VALUATION = unquoted("valuation")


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


@dataclass(frozen=True)
class ColumnStates:
    """The states that one column of a user's table holds."""

    type: str
    labels: Sequence[str]
    has_null: bool
    only_zero: frozenset[str]
    """Those whose every row has the value zero."""
    respelt: Mapping[str, str]
    """The label for each cell whose text is not its label."""
    levels: Sequence[str] = ()
    """Of a categorical column: its labels, in their own order."""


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
