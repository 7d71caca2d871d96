"""Marginals as users receive them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING

import pyarrow as pa

from bjt_sql.algebra.algebras import Total
from bjt_sql.display.cards import MOST_STATES
from bjt_sql.display.cells import is_number
from bjt_sql.display.html import marginal_html, measures_html, picture_html
from bjt_sql.display.pictures import IN_A_NOTEBOOK, Picture, Subject, draw
from bjt_sql.errors import InputError, did_you_mean
from bjt_sql.inference.listing import Listing
from bjt_sql.model.questions import Target
from bjt_sql.model.states import label_of
from bjt_sql.tables.frames import to_frame

if TYPE_CHECKING:
    import pandas as pd

# The most tables that a notebook shows below the picture of the network.
_MOST_TABLES_SHOWN = 20


class UnknownTarget(InputError, KeyError):
    """The error for a target that `Marginals` lacks. It is also the KeyError of a mapping."""

    __str__ = InputError.__str__


@dataclass(frozen=True)
class Outcome:
    """All that is known of a query's marginals. `Marginals` shows users a part of it."""

    total: Total
    tables: Mapping[Target, Listing]
    """The marginal for each target, which is named without any given variables."""
    computed: int
    """How many steps were run."""
    reused: int = 0
    """How many more steps an earlier query had made unnecessary."""
    beliefs: Mapping[Target, pa.Table] = field(default_factory=dict)
    """Under `belief`, a table for each target whose last two columns are bel and pl."""
    into_tables: Mapping[Target, str] = field(default_factory=dict)
    """After `into`, the name of the table that holds each marginal. `tables` is then empty."""
    subject: Subject = field(kw_only=True)
    """The network and the query, for pictures."""

    @property
    def measures(self) -> tuple[str, ...]:
        """The names of the measures, or none if the marginals are those of the product."""
        return tuple(self.total.totals or ())

    @cached_property
    def marks(self) -> dict[str, tuple[str, str]]:
        """For each variable whose state is known, that state and the word "observed" or "set"."""
        query = self.subject.query
        return {
            name: (state, "set" if name in query.intervened else "observed")
            for name, state in query.observed.items()
        }

    def picture(self, most: int) -> Picture:
        """Draw at most `most` of the network's variables, with their marginals on their cards."""
        return draw(self.subject, most, self._state_table)

    def fits_a_card(self, name: str) -> bool:
        """Whether the variable's card in the picture says all that its table does."""
        table = None if self.beliefs or self.measures else self._state_table(name)
        return table is not None and len(table) <= MOST_STATES

    def _state_table(self, name: str) -> pa.Table | None:
        """Return a variable's marginal with one row for each state, or None if there is none.

        Under `belief`, each row has the state's bel and pl in place of one value. Of measures, it
        has the first, if that is a number.
        """
        if (table := self.beliefs.get((name,))) is not None:
            return table if table.num_columns == 3 else None
        table = self.tables[name,].table() if (name,) in self.tables else None
        if table is not None and self.measures:
            return table.select([0, 1]) if is_number(table.field(1).type) else None
        return table if table is not None and table.num_columns == 2 else None


class Marginals(Mapping[str | tuple[str, ...], "pd.DataFrame"]):
    """The result of `Network.marginals`: a read-only mapping from each target to a DataFrame.

    A key is a variable's name, or a tuple of names for a joint marginal. Its DataFrame has a column
    for each variable, and then "value" or else a column for each measure. `totals` has the total of
    each of those last columns, by its name.

    `total`, `log_total`, `conflict` and `algebra` are those of `Network.total` for the same
    evidence. `computed` counts the steps that were run, and `reused` those that an earlier query
    had made unnecessary. After `into` the mapping is empty, and `tables` maps each target to the
    name of its table in the database.
    """

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome
        self.algebra, self.total = outcome.total.algebra, outcome.total.total
        self.log_total, self.conflict = outcome.total.log_total, outcome.total.conflict
        self.totals = dict(outcome.total.totals or {"value": self.total})
        """The total of each measure, by its name."""
        self.computed = outcome.computed
        """How many steps this query ran."""
        self.reused = outcome.reused
        """How many of its steps an earlier query had made unnecessary."""
        self.tables = {_as_key(target): name for target, name in outcome.into_tables.items()}
        """After `into`, the name of the table that holds each target's marginal."""

    def __getitem__(self, target: str | tuple[str, ...]) -> "pd.DataFrame":
        """Return a target's marginal as a DataFrame. Any other key raises KeyError."""
        return self._outcome.tables[self._find_target(target)].frame()

    def to_arrow(self, target: str | tuple[str, ...]) -> pa.Table:
        """Return a target's marginal as an Arrow table, with the columns of its DataFrame."""
        return self._outcome.tables[self._find_target(target)].table()

    def bel(self, target: str | tuple[str, ...]) -> "pd.DataFrame":
        """Return each state's belief: the mass that is committed to it alone (`belief` only)."""
        return self._measure(target, -2)

    def pl(self, target: str | tuple[str, ...]) -> "pd.DataFrame":
        """Return each state's plausibility: the mass that does not rule it out (`belief` only)."""
        return self._measure(target, -1)

    def _measure(self, target: object, column: int) -> "pd.DataFrame":
        """Return a target's states, and as "value" this column of its table of bel and pl."""
        names = self._find_target(target)
        if names not in self._outcome.beliefs:
            raise InputError("bel and pl belong to the belief algebra; open the network with it")
        columns = self._outcome.beliefs[names].columns
        return to_frame(pa.table([*columns[:-2], columns[column]], names=[*names, "value"]))

    def _find_target(self, target: object) -> Target:
        """Return a user's key as a tuple of names, or raise UnknownTarget if it has no table."""
        names = _as_target(target)
        text = ",".join(names)
        if names in self._outcome.into_tables:
            raise UnknownTarget(
                f"{text!r} was left in the table {self._outcome.into_tables[names]}; read it there"
            )
        if names not in self._outcome.tables:
            known = [",".join(one) for one in self._outcome.tables]
            raise UnknownTarget(f"{text!r} was not a target; {did_you_mean(text, known)}")
        return names

    def __contains__(self, target: object) -> bool:
        return _as_target(target) in self._outcome.tables

    def __iter__(self) -> Iterator[str | tuple[str, ...]]:
        return map(_as_key, self._outcome.tables)

    def __len__(self) -> int:
        return len(self._outcome.tables)

    def _repr_html_(self) -> str:
        """Show the network's picture in a notebook, and below it the tables that it leaves out."""
        outcome = self._outcome
        picture = outcome.picture(IN_A_NOTEBOOK)
        drawn = {(card.name,) for card in picture.cards if outcome.fits_a_card(card.name)}
        # Joint targets come first, since no card can stand for them.
        rest = sorted((t for t in outcome.tables if t not in drawn), key=lambda t: len(t) == 1)
        parts = [f"<p>{escape(repr(self)[1:-1])}</p>", picture_html(picture)]
        for target in rest[:_MOST_TABLES_SHOWN]:
            table = outcome.tables[target].table()
            if outcome.measures:
                parts.append(measures_html(table, len(target)))
            else:
                parts.append(marginal_html(table, outcome.marks))
        if len(rest) > _MOST_TABLES_SHOWN:
            parts.append(f"<p>and {len(rest) - _MOST_TABLES_SHOWN:,} more tables</p>")
        return "".join(parts)

    def __repr__(self) -> str:
        return f"<Marginals: {len(self) or len(self.tables):,} targets, {self.algebra}>"


def outcome_of(marginals: Marginals) -> Outcome:
    """Return the `Outcome` behind a result, which is for this package and not for its users."""
    return marginals._outcome


def _as_target(target: object) -> Target:
    """Return a user's key, which is one name or several, as a tuple of names."""
    return tuple(map(label_of, target if isinstance(target, tuple | list) else [target]))


def _as_key(target: Target) -> str | tuple[str, ...]:
    """Return the key that users see for a target: a bare name for one variable, else the tuple."""
    return target[0] if len(target) == 1 else target
