"""A variable and its state space."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from bjt_sql.errors import InputError, nearest
from bjt_sql.model.intervals import Interval
from bjt_sql.model.states import Matcher, label_of
from bjt_sql.model.types import TEXT, arrow_type


@dataclass(frozen=True)
class Variable:
    name: str
    states: tuple[str, ...]
    """Labels, in declared order or else sorted."""
    declared: bool = True
    type: str = TEXT
    """The SQL type in which results show the states."""
    auxiliary: bool = False
    """Whether it only breaks up a large table, and is left out unless asked for."""
    sorted_as: str | None = None
    """For states that are not declared, DOUBLE or TEXT if they are sorted by their text."""
    given_intervals: tuple[Interval, ...] = ()
    """One for each state, where a model file gives intervals that the labels do not spell."""

    @cached_property
    def positions(self) -> dict[str, int]:
        return {label: position for position, label in enumerate(self.states)}

    def detached(self) -> "Variable":
        return self

    def typed(self, labels: Sequence[str | None]) -> pa.Array:
        """Labels as values of its type."""
        texts = pa.array(labels, pa.string())
        try:
            return texts.cast(arrow_type(self.type))
        except pa.ArrowInvalid:  # Such as the date "infinity".
            return texts

    @cached_property
    def matcher(self) -> Matcher:
        return Matcher(self.positions, self.type, self.given_intervals)

    def label(self, value: object) -> str:
        """The state that a user's value names."""
        if (label := self.matcher.match(value)) is None:
            text = label_of(value)
            raise InputError(f"{self.name!r} has no state {text!r}; {nearest(text, self.states)}")
        return label

    def labels(self, values: Sequence[object]) -> list[str]:
        """The state that each of these values names."""
        return list(map(self.label, values))


def declare(name: str, states: Sequence[object]) -> Variable:
    """A variable with the given states, which keep their type if they share one."""
    labels = tuple(map(label_of, states))
    if not labels:
        raise InputError(f"variable {name!r} has no states; give it at least one")
    seen = set()
    for label in labels:
        if label in seen:
            raise InputError(f"variable {name!r} lists the state {label!r} twice; drop one")
        seen.add(label)
    types = {frozenset([int]): "BIGINT", frozenset([bool]): "BOOLEAN", frozenset([float]): "DOUBLE"}
    return Variable(name, labels, type=types.get(frozenset(map(type, states)), TEXT))


def find_variable(variables: Mapping[str, Variable], name: object) -> Variable:
    text = label_of(name)
    if text not in variables:
        raise InputError(f"there is no variable {text!r}; {nearest(text, variables)}")
    return variables[text]
