"""A variable and its state space."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import pyarrow as pa

from bjt_sql.errors import InputError, did_you_mean
from bjt_sql.model.intervals import Interval
from bjt_sql.model.states import Matcher, label_of
from bjt_sql.model.types import TEXT, arrow_type
from bjt_sql.sql import Expr


@dataclass(frozen=True)
class Variable:
    """A variable of a network, and the labels of its states."""

    name: str
    states: tuple[str, ...]
    """The labels, in declared order or else sorted."""
    declared: bool = True
    """Whether the states were listed in an order, rather than collected from the rows of tables."""
    type: str = TEXT
    """The SQL type in which results show the states."""
    auxiliary: bool = False
    """Whether it exists only to break up a large table. It is then no target by default."""
    sorted_as: str | None = None
    """How the labels of undeclared states are sorted: DOUBLE for as numbers, TEXT for as text.

    With None, the states are in their declared order, or in that of their own SQL type.
    """
    given_intervals: tuple[Interval, ...] = ()
    """One for each state, where a model file gives intervals that the labels do not spell."""
    is_open: ClassVar[bool] = False
    """Whether its states stay in the database, so that `states` lists none."""

    @cached_property
    def positions(self) -> dict[str, int]:
        """Each label's index in `states`."""
        return {label: position for position, label in enumerate(self.states)}

    def detached(self) -> "Variable":
        """Return the variable without any tie to a database. Only a subclass has one to drop."""
        return self

    def typed(self, labels: Sequence[str | None]) -> pa.Array:
        """Return labels as an Arrow array of the variable's type, or as text if one won't cast."""
        texts = pa.array(labels, pa.string())
        try:
            return texts.cast(arrow_type(self.type))
        except pa.ArrowInvalid:  # Such as the date "infinity".
            return texts

    @cached_property
    def matcher(self) -> Matcher:
        """The lookup from a user's value, in any spelling, to the state that it names."""
        return Matcher(self.positions, self.type, self.given_intervals)

    @property
    def sample(self) -> Sequence[str]:
        """Some of the labels. Here that is all, since they are listed."""
        return self.states

    @property
    def is_sample_whole(self) -> bool:
        """Whether `sample` has every state."""
        return True

    def labels_where(self, condition: Callable[[Expr], Expr]) -> list[str]:
        """Return at most one label that the database finds by a condition on its column.

        Only an open variable has a column.
        """
        return []

    def find(self, value: object) -> str | None:
        """Return the label of the state that a user's value names, or None if it names none."""
        return self.matcher.match(value)

    def find_all(self, values: Sequence[object]) -> list[str | None]:
        """Return `find` of each value. A subclass may look them all up at once."""
        return list(map(self.find, values))

    def label(self, value: object) -> str:
        """Return the label of the state that a user's value names, or raise InputError."""
        if (label := self.find(value)) is None:
            raise self.no_state(value)
        return label

    def no_state(self, value: object) -> InputError:
        """Return the error for a value that names no state, with the nearest labels."""
        text = label_of(value)
        return InputError(f"{self.name!r} has no state {text!r}; {did_you_mean(text, self.sample)}")


def declare(name: str, states: Sequence[object]) -> Variable:
    """Return a variable with these states, in this order, or raise InputError.

    Its type is BIGINT, BOOLEAN or DOUBLE if the states are all ints, all bools or all floats, and
    otherwise text.
    """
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
    """Return the variable that a user has named, or raise InputError with the nearest names."""
    text = label_of(name)
    if text not in variables:
        raise InputError(f"there is no variable {text!r}; {did_you_mean(text, variables)}")
    return variables[text]
