"""Listings for every state of the observed variables, of which a question takes a slice.

Running a statement for each target would take most of the time of a question that differs from the
last only in an observed state. So the database lists all the states at once, sorted and finished.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc

from bjt_sql.errors import BjtError
from bjt_sql.kept.keeper import Answer
from bjt_sql.kept.registers import evidence_key
from bjt_sql.kept.store import Store
from bjt_sql.model import types
from bjt_sql.model.questions import Target
from bjt_sql.settings import SETTINGS

# A network holds the listings of this many questions.
_MOST_QUESTIONS = 8

Lister = Callable[[Sequence[str]], Mapping[Target, pa.Table]]
"""Lists each target, and the empty one, without the evidence on the given variables. A table has
the columns of `widened(target, those)`, and then the values."""


def widened(target: Target, lifted: Sequence[str]) -> Target:
    """Return the lifted variables, and then the target's other ones."""
    return tuple(dict.fromkeys([*lifted, *target]))


@dataclass(frozen=True)
class _AllStates:
    """One target's listing for all the states of some variables."""

    labels: Mapping[str, pa.ChunkedArray]
    """Each row's state of each of those variables, as text."""
    rows: pa.Table
    """The target's own columns, and the values."""

    @classmethod
    def of(cls, table: pa.Table, target: Target, lifted: Sequence[str]) -> "_AllStates":
        names = widened(target, lifted)
        labels = {name: table.column(names.index(name)).cast(pa.string()) for name in lifted}
        positions = [*map(names.index, target), *range(len(names), table.num_columns)]
        return cls(labels, table.select(positions))

    def slice(self, observed: Mapping[str, str]) -> pa.Table:
        """Return the rows of these observed states."""
        tests = [pc.equal(column, observed[name]) for name, column in self.labels.items()]
        return self.rows.filter(reduce(pc.and_, tests)) if tests else self.rows


def sliced(
    store: Store, answer: Answer, question: Hashable, lister: Lister
) -> dict[Target, pa.Table] | None:
    """Return each target's listing and the empty one's, or None if statements must list them.

    `question` tells apart all that the listings depend on, but for registers and evidence.
    """
    query, registers = answer.query, tuple(served.register for served in answer.served)
    lifted, *others = ([n for n in one.lifted(query) if n in query.observed] for one in registers)
    if any(other != lifted for other in others):
        return None
    if not all(_is_spelt_alike(answer.snapshot.variables[name].type) for name in lifted):
        return None
    if sum(served.rows for served in answer.served) > SETTINGS.most_sliced_rows:
        return None
    rest = frozenset((n, evidence_key(query, n)) for n in query.with_evidence if n not in lifted)
    key = registers, frozenset(lifted), rest, query.targets, query.given, question
    if was_listed := key in store.listings:
        listings = store.listings.pop(key)
    else:
        listings = {}
        # An expression may fail only for another state.
        with suppress(BjtError, pa.ArrowException):
            listings = {t: _AllStates.of(rows, t, lifted) for t, rows in lister(lifted).items()}
    store.listings[key] = listings
    if len(store.listings) > _MOST_QUESTIONS:
        del store.listings[next(iter(store.listings))]
    tables = {target: listing.slice(query.observed) for target, listing in listings.items()}
    # Without a row, a total is 0, NULL or an error, as the statements have it.
    if not (tables and len(tables[()])):
        return None
    if was_listed:
        answer.sums = 0
    return tables


def _is_spelt_alike(sql_type: str) -> bool:
    """Whether Arrow's text for a state of this type is the state's label."""
    is_plain = sql_type in (types.TEXT, "BOOLEAN", "DATE") or types.is_integer(sql_type)
    return is_plain or bool(types.enum_labels(sql_type))
