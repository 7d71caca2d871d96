"""Marginals and totals as users receive them."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from bjt_sql.catalog.catalog import Snapshot
from bjt_sql.catalog.decoding import typed_states
from bjt_sql.errors import InputError, nearest
from bjt_sql.execution.answers import Answer, CodedMarginal
from bjt_sql.model.query import Query, Target
from bjt_sql.model.states import label_of

if TYPE_CHECKING:
    import pandas as pd


class UnknownTarget(InputError, KeyError):
    __str__ = InputError.__str__


@dataclass(frozen=True)
class Total:
    """The marginal for the empty set: the probability of the evidence, or a partition function."""

    algebra: str
    log_total: float

    def __float__(self) -> float:
        """The total itself, which unlike its logarithm may not fit a double."""
        try:
            return math.exp(self.log_total)
        except OverflowError:
            return math.inf


class Marginals(Mapping[str | tuple[str, ...], "pd.DataFrame"]):
    """A DataFrame for each target: the variables' columns, then "value"."""

    def __init__(self, algebra: str, snapshot: Snapshot, query: Query, answer: Answer) -> None:
        self.algebra = algebra
        self.log_total = answer.log_total
        self.computed = answer.computed
        """How many steps this query ran."""
        self.reused = answer.reused
        """How many of its steps an earlier query had made unnecessary."""
        self._snapshot, self._observed = snapshot, query.observed
        self._coded = dict(zip(query.targets, answer.marginals, strict=True))

    def __getitem__(self, target: str | tuple[str, ...]) -> "pd.DataFrame":
        table = self.to_arrow(target)
        # By position, since a variable may itself be called "value".
        numbered = table.rename_columns([str(index) for index in range(table.num_columns)])
        frame: pd.DataFrame = numbered.to_pandas(integer_object_nulls=True)
        return frame.set_axis(table.column_names, axis="columns")

    def to_arrow(self, target: str | tuple[str, ...]) -> pa.Table:
        """One marginal as an Arrow table."""
        names = _names(target)
        if names not in self._coded:
            known = [",".join(one) for one in self._coded]
            text = ",".join(names)
            raise UnknownTarget(f"{text!r} was not a target; {nearest(text, known)}")
        return self._decode(names, self._coded[names])

    def _decode(self, names: Target, coded: CodedMarginal) -> pa.Table:
        variables = [self._snapshot.variables[name] for name in names]
        positions = []
        for variable, codes in zip(variables, coded.codes, strict=True):
            last = len(variable.states)  # Where NULL sorts.
            labels = self._snapshot.codebooks[variable.name].labels
            by_code = [last if s is None else variable.positions.get(s, last) for s in labels]
            positions.append(np.array(by_code)[codes])
        values = coded.values
        if len(variables) == 1 and variables[0].declared:
            values = np.zeros(max(len(variables[0].states), positions[0].max() + 1))
            values[positions[0]] = coded.values
            positions = [np.arange(len(values))]
        order = np.lexsort(positions[::-1])
        columns = [
            typed_states(variable, [*variable.states, None]).take(at[order])
            for variable, at in zip(variables, positions, strict=True)
        ]
        return pa.table([*columns, values[order]], names=[*names, "value"])

    def __contains__(self, target: object) -> bool:
        return _names(target) in self._coded

    def __iter__(self) -> Iterator[str | tuple[str, ...]]:
        return (target[0] if len(target) == 1 else target for target in self._coded)

    def __len__(self) -> int:
        return len(self._coded)

    def __repr__(self) -> str:
        return f"<Marginals: {len(self):,} targets, log total {self.log_total:.6g}>"


def _names(target: object) -> Target:
    return tuple(map(label_of, target if isinstance(target, tuple | list) else [target]))
