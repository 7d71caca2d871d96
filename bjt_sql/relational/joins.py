"""The FROM and WHERE clauses of a query, as inner joins with outer joins hung on them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from sqlglot import exp

from bjt_sql.model import types
from bjt_sql.relational.terms import (
    NO_TABLES,
    Table,
    Tables,
    Term,
    binary,
    fails_without,
    tables_of,
)

TypeOf = Callable[[Term], str]


@dataclass(frozen=True)
class Outer:
    """A LEFT JOIN. A RIGHT JOIN is one with its sides swapped."""

    join: "Join"
    on: tuple[Term, ...]
    must_match: bool | None = None
    """True makes it a semi join, and False an anti join."""

    @property
    def reads(self) -> Tables:
        """The tables that must be joined before it."""
        return tables_of(self.on) - self.join.tables


@dataclass(frozen=True)
class Join:
    """The product of the inner tables, then each outer join, and then the conditions."""

    inner: tuple[Table, ...]
    outers: tuple[Outer, ...] = ()
    conditions: tuple[Term, ...] = ()

    @cached_property
    def ordered(self) -> tuple[Table, ...]:
        return (*self.inner, *(table for outer in self.outers for table in outer.join.ordered))

    @cached_property
    def tables(self) -> Tables:
        return frozenset(self.ordered)

    def times(self, other: "Join") -> "Join":
        return Join(
            self.inner + other.inner, self.outers + other.outers, self.conditions + other.conditions
        )

    def where(self, conditions: Iterable[Term]) -> "Join":
        return replace(self, conditions=tuple(dict.fromkeys((*self.conditions, *conditions))))

    def left_join(
        self, other: "Join", on: Iterable[Term], must_match: bool | None = None
    ) -> "Join":
        """What the condition says of the other side alone is that side's filter."""
        own = [term for term in on if term.tables <= other.tables]
        outer = Outer(other.where(own), tuple(term for term in on if term not in own), must_match)
        return replace(self, outers=(*self.outers, outer))

    def all_conditions(self) -> Iterator[Term]:
        yield from self.conditions
        for outer in self.outers:
            yield from (*outer.on, *outer.join.all_conditions())

    def simplified(self, type_of: TypeOf, present: Tables = NO_TABLES) -> "Join":
        """The same rows, less those that lack a table of `present`, with fewer outer joins."""
        for at, outer in enumerate(self.outers):
            tables = outer.join.tables
            if tables & present or any(fails_without(term, tables) for term in self.conditions):
                before, after = self.outers[:at], self.outers[at + 1 :]
                join = replace(self, outers=before).times(outer.join).where(outer.on)
                return replace(join, outers=join.outers + after).simplified(type_of, present)
        outers: list[Outer] = []
        for outer in self.outers:
            for at, earlier in enumerate(outers):
                if nested := _nested(earlier, outer, type_of):
                    outers[at] = nested
                    break
            else:
                outers.append(outer)
        simple = (replace(outer, join=outer.join.simplified(type_of)) for outer in outers)
        return replace(self, outers=tuple(simple))

    def pruned(self, read: Tables) -> "Join":
        """Without the outer joins that only repeat rows, for when repeats do not matter."""
        read |= tables_of(self.conditions)
        kept: list[Outer] = []
        for outer in reversed(self.outers):
            if outer.join.tables & read or outer.must_match is not None:
                read |= tables_of(outer.on)
                kept.insert(0, replace(outer, join=outer.join.pruned(read)))
        return replace(self, outers=tuple(kept))

    def keys(self, type_of: TypeOf) -> tuple[list[list[Term]], list[Term]]:
        """The classes of cells that its inner tables are joined on, and the other conditions."""
        classes: list[list[Term]] = []
        others = []
        for term in self.conditions:
            if not (term.tables <= set(self.inner) and is_key_equality(term, type_of)):
                others.append(term)
                continue
            touched = [cells for cells in classes if not set(cells).isdisjoint(term.sides)]
            classes = [cells for cells in classes if cells not in touched]
            classes.append(
                [*dict.fromkeys([*(c for cells in touched for c in cells), *term.sides])]
            )
        return classes, others


def is_key_equality(term: Term, type_of: TypeOf) -> bool:
    """Of cells of two tables. Across types equality is not transitive, so that is left out."""
    if term.kind is not exp.EQ or len(term.tables) != 2:
        return False
    if any(len(side.tables) != 1 or not is_value(side) for side in term.sides):
        return False
    kinds = set(map(type_of, term.sides))
    return len(kinds) == 1 or types.common_type(kinds) == "BIGINT"


def is_value(term: Term) -> bool:
    """As an operand of a comparison, rather than ANY (...) or a row of several."""
    is_quantifier = term.is_a(exp.Any, exp.All) or term.function in ("ALL", "SOME", "ROW")
    return not (is_quantifier or term.is_a(exp.Tuple, exp.Query))


def _nested(first: Outer, second: Outer, type_of: TypeOf) -> Outer | None:
    """(a LEFT JOIN b) LEFT JOIN c as a LEFT JOIN (b LEFT JOIN c), so that c is summed into b.

    That holds if c's condition reads only b, and finds nothing where b is missing.
    """
    tables = first.join.tables
    if second.must_match is not None or not any(fails_without(t, tables) for t in second.on):
        return None
    # Where b is there, its keys are as good as a's.
    pairs = (term.sides for term in first.on if is_key_equality(term, type_of))
    equal = {a: b for pair in pairs for a, b in (pair, pair[::-1]) if b.tables <= tables}
    on = tuple(
        binary(exp.EQ, *(equal.get(side, side) for side in term.sides))
        if is_key_equality(term, type_of)
        else term
        for term in second.on
    )
    moved = Outer(second.join, on)
    if not moved.reads <= tables:
        return None
    return Outer(replace(first.join, outers=(*first.join.outers, moved)), first.on)
