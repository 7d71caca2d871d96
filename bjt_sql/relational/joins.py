"""The FROM and WHERE clauses of a query, as inner joins with outer joins hung on them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from itertools import chain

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
"""A function that gives a term's SQL type."""


class JoinType(Enum):
    """What a join does with each row of its left side. The values are as `--explain` names them."""

    INNER = "inner join"
    LEFT = "outer join"
    SEMI = "semi join"
    """The row is kept once if it has a match, as by EXISTS."""
    ANTI = "anti join"
    """The row is kept if it has no match, as by NOT EXISTS."""

    @property
    def only_filters(self) -> bool:
        """Whether this is a semi or anti join, which neither repeats a row nor adds columns."""
        return self in (JoinType.SEMI, JoinType.ANTI)


@dataclass(frozen=True)
class OuterJoin:
    """A LEFT, semi or anti join, without its left side. A RIGHT JOIN has its sides swapped."""

    join: "Join"
    """The right side."""
    on: tuple[Term, ...]
    type: JoinType = JoinType.LEFT

    @property
    def reads(self) -> Tables:
        """The tables of the left side that its condition reads, which must be joined before it."""
        return tables_of(self.on) - self.join.tables


@dataclass(frozen=True)
class Join:
    """A FROM and WHERE clause: the inner tables' product, each outer join, and the conditions."""

    inner: tuple[Table, ...]
    outers: tuple[OuterJoin, ...] = ()
    conditions: tuple[Term, ...] = ()

    @cached_property
    def ordered(self) -> tuple[Table, ...]:
        """All tables: the inner ones, and then those of each outer join."""
        return (*self.inner, *(table for outer in self.outers for table in outer.join.ordered))

    @cached_property
    def tables(self) -> Tables:
        return frozenset(self.ordered)

    def times(self, other: "Join") -> "Join":
        """Return the cross join with another join."""
        return Join(
            self.inner + other.inner, self.outers + other.outers, self.conditions + other.conditions
        )

    def where(self, conditions: Iterable[Term]) -> "Join":
        """Return the join with these further conditions, of which repeats are dropped."""
        return replace(self, conditions=tuple(dict.fromkeys((*self.conditions, *conditions))))

    def outer_join(self, other: "Join", on: Sequence[Term], join_type: JoinType) -> "Join":
        """Return this join with a LEFT, semi or anti join to another.

        The conditions of `on` that read only the other side become that side's filters.
        """
        filters = [term for term in on if term.tables <= other.tables]
        across = tuple(term for term in on if term not in filters)
        outer = OuterJoin(other.where(filters), across, join_type)
        return replace(self, outers=(*self.outers, outer))

    def all_conditions(self) -> Iterator[Term]:
        """Yield the WHERE and ON conditions, those inside outer joins included."""
        yield from self.conditions
        for outer in self.outers:
            yield from (*outer.on, *outer.join.all_conditions())

    def simplified(self, type_of: TypeOf, present: Tables = NO_TABLES) -> "Join":
        """Return the join with outer joins made inner or nested, wherever that keeps its rows.

        An outer join becomes inner if a condition rejects its row of NULLs. It also does if it has
        a table of `present`, which drops the rows that lack that table.
        """
        for index, outer in enumerate(self.outers):
            tables = outer.join.tables
            if tables & present or any(fails_without(term, tables) for term in self.conditions):
                before, after = self.outers[:index], self.outers[index + 1 :]
                join = replace(self, outers=before).times(outer.join).where(outer.on)
                return replace(join, outers=join.outers + after).simplified(type_of, present)
        outers: list[OuterJoin] = []
        for outer in self.outers:
            for index, earlier in enumerate(outers):
                if nested := _nest(earlier, outer, type_of):
                    outers[index] = nested
                    break
            else:
                outers.append(outer)
        simplified = (replace(outer, join=outer.join.simplified(type_of)) for outer in outers)
        return replace(self, outers=tuple(simplified))

    def pruned(self, read: Tables) -> "Join":
        """Return the join without the LEFT joins that only repeat rows.

        Those are the joins whose tables are not in `read`, and are read by no condition that stays.
        The result serves aggregates that repeats do not change.
        """
        read |= tables_of(self.conditions)
        kept: list[OuterJoin] = []
        for outer in reversed(self.outers):
            if outer.join.tables & read or outer.type.only_filters:
                read |= tables_of(outer.on)
                kept.insert(0, replace(outer, join=outer.join.pruned(read)))
        return replace(self, outers=tuple(kept))

    def keys(self, type_of: TypeOf) -> tuple[list[list[Term]], list[Term]]:
        """Return the key classes of the inner tables, and the conditions that are not in them.

        `a.k = b.k AND b.k = c.k AND a.x > 0` gives the class [a.k, b.k, c.k], and `a.x > 0`.
        """
        classes: list[list[Term]] = []
        others = []
        for term in self.conditions:
            if not (term.tables <= set(self.inner) and is_key_equality(term, type_of)):
                others.append(term)
                continue
            touched = [keys for keys in classes if not set(keys).isdisjoint(term.sides)]
            classes = [keys for keys in classes if keys not in touched]
            classes.append(list(dict.fromkeys(chain(*touched, term.sides))))
        return classes, others


def is_key_equality(term: Term, type_of: TypeOf) -> bool:
    """Whether a term is an equality such as `a.k = b.k`, with one table on each side.

    The sides must have one type, or be integers that BIGINT holds. Across other types, equality is
    not transitive.
    """
    if term.kind is not exp.EQ or len(term.tables) != 2:
        return False
    if any(len(side.tables) != 1 or not is_value(side) for side in term.sides):
        return False
    sql_types = set(map(type_of, term.sides))
    return len(sql_types) == 1 or types.common_type(sql_types) == "BIGINT"


def is_value(term: Term) -> bool:
    """Whether a comparison's operand is one value, and not ANY (...), a row or a subquery."""
    is_quantifier = term.is_a(exp.Any, exp.All) or term.function in ("ALL", "SOME", "ROW")
    return not (is_quantifier or term.is_a(exp.Tuple, exp.Query))


def _nest(first: OuterJoin, second: OuterJoin, type_of: TypeOf) -> OuterJoin | None:
    """Return `LEFT JOIN (b LEFT JOIN c)` for `first`, a join to b, and `second`, a join to c.

    Then c can be summed into b before b meets the rest. Returns None unless the rows stay the same,
    as they do if c's condition reads only b, and finds nothing where b is missing.
    """
    tables = first.join.tables
    if second.type.only_filters or not any(fails_without(t, tables) for t in second.on):
        return None
    # Where b has a row, its keys equal a's, so c's condition may read them instead.
    pairs = (term.sides for term in first.on if is_key_equality(term, type_of))
    equal = {a: b for pair in pairs for a, b in (pair, pair[::-1]) if b.tables <= tables}
    on = tuple(
        binary(exp.EQ, *(equal.get(side, side) for side in term.sides))
        if is_key_equality(term, type_of)
        else term
        for term in second.on
    )
    moved = OuterJoin(second.join, on)
    if not moved.reads <= tables:
        return None
    return OuterJoin(replace(first.join, outers=(*first.join.outers, moved)), first.on)
