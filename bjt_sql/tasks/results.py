"""Marginals as users receive them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING

import pyarrow as pa

from bjt_sql.algebra.algebras import Total
from bjt_sql.display.cards import MOST_STATES
from bjt_sql.display.html import marginal_html, picture_html
from bjt_sql.display.pictures import IN_A_NOTEBOOK, Picture, Subject, draw
from bjt_sql.errors import InputError, nearest
from bjt_sql.inference.listing import Listing
from bjt_sql.model.questions import Target
from bjt_sql.model.states import label_of
from bjt_sql.tables.frames import to_frame

if TYPE_CHECKING:
    import pandas as pd

_MOST_SHOWN = 20


class UnknownTarget(InputError, KeyError):
    __str__ = InputError.__str__


@dataclass(frozen=True)
class Outcome:
    """All that is known of a query's marginals. `left` names the tables of `into`."""

    total: Total
    tables: Mapping[Target, Listing]
    computed: int
    reused: int = 0
    measures: Mapping[Target, pa.Table] = field(default_factory=dict)
    left: Mapping[Target, str] = field(default_factory=dict)
    subject: Subject = field(kw_only=True)

    @cached_property
    def marks(self) -> dict[str, tuple[str, str]]:
        """The state of each variable that is known, and "observed" or "set"."""
        query = self.subject.query
        return {
            name: (state, "set" if name in query.intervened else "observed")
            for name, state in query.observed.items()
        }

    def picture(self, most: int) -> Picture:
        return draw(self.subject, most, self._by_state)

    def fits_a_card(self, name: str) -> bool:
        """Whether the variable's card says all that its table does."""
        table = None if self.measures else self._by_state(name)
        return table is not None and len(table) <= MOST_STATES

    def _by_state(self, name: str) -> pa.Table | None:
        """None unless the variable is a target, with one row for each state."""
        if (table := self.measures.get((name,))) is not None:
            return table if table.num_columns == 3 else None
        table = self.tables[name,].table() if (name,) in self.tables else None
        return table if table is not None and table.num_columns == 2 else None


class Marginals(Mapping[str | tuple[str, ...], "pd.DataFrame"]):
    """A DataFrame for each target: the variables' columns, then "value"."""

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome
        self.algebra, self.total = outcome.total.algebra, outcome.total.total
        self.log_total, self.conflict = outcome.total.log_total, outcome.total.conflict
        self.computed = outcome.computed
        """How many steps this query ran."""
        self.reused = outcome.reused
        """How many of its steps an earlier query had made unnecessary."""
        self.tables = {_key(target): name for target, name in outcome.left.items()}
        """After `into`, where each marginal was left."""

    def __getitem__(self, target: str | tuple[str, ...]) -> "pd.DataFrame":
        return self._outcome.tables[self._known(target)].frame()

    def to_arrow(self, target: str | tuple[str, ...]) -> pa.Table:
        """One marginal as an Arrow table."""
        return self._outcome.tables[self._known(target)].table()

    def bel(self, target: str | tuple[str, ...]) -> "pd.DataFrame":
        """Under `belief`, the mass that is committed to each state alone."""
        return self._measure(target, -2)

    def pl(self, target: str | tuple[str, ...]) -> "pd.DataFrame":
        """Under `belief`, the mass that does not rule each state out."""
        return self._measure(target, -1)

    def _measure(self, target: object, position: int) -> "pd.DataFrame":
        names = self._known(target)
        if names not in self._outcome.measures:
            raise InputError("bel and pl belong to the belief algebra; open the network with it")
        columns = self._outcome.measures[names].columns
        return to_frame(pa.table([*columns[:-2], columns[position]], names=[*names, "value"]))

    def _known(self, target: object) -> Target:
        names = _names(target)
        text = ",".join(names)
        if names in self._outcome.left:
            raise UnknownTarget(
                f"{text!r} was left in the table {self._outcome.left[names]}; read it there"
            )
        if names not in self._outcome.tables:
            known = [",".join(one) for one in self._outcome.tables]
            raise UnknownTarget(f"{text!r} was not a target; {nearest(text, known)}")
        return names

    def __contains__(self, target: object) -> bool:
        return _names(target) in self._outcome.tables

    def __iter__(self) -> Iterator[str | tuple[str, ...]]:
        return map(_key, self._outcome.tables)

    def __len__(self) -> int:
        return len(self._outcome.tables)

    def _repr_html_(self) -> str:
        outcome = self._outcome
        picture = outcome.picture(IN_A_NOTEBOOK)
        drawn = {(card.name,) for card in picture.cards if outcome.fits_a_card(card.name)}
        # Joint targets come first, since no card can stand for them.
        rest = sorted((t for t in outcome.tables if t not in drawn), key=lambda t: len(t) == 1)
        parts = [f"<p>{escape(repr(self)[1:-1])}</p>", picture_html(picture)]
        for target in rest[:_MOST_SHOWN]:
            parts.append(marginal_html(outcome.tables[target].table(), outcome.marks))
        if len(rest) > _MOST_SHOWN:
            parts.append(f"<p>and {len(rest) - _MOST_SHOWN:,} more tables</p>")
        return "".join(parts)

    def __repr__(self) -> str:
        return f"<Marginals: {len(self) or len(self.tables):,} targets, {self.algebra}>"


def outcome_of(marginals: Marginals) -> Outcome:
    """For the rest of the package, since users are promised less."""
    return marginals._outcome


def _names(target: object) -> Target:
    return tuple(map(label_of, target if isinstance(target, tuple | list) else [target]))


def _key(target: Target) -> str | tuple[str, ...]:
    return target[0] if len(target) == 1 else target
