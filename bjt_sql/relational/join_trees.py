"""The tree in which a join's tables are combined, with each condition at its place.

The planner orders the inner tables. An expression that reads several tables keeps their parts of
it until they have all met. An outer join follows the tables that its condition reads.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from sqlglot import exp

from bjt_sql.planner.join_orders import Meeting, Order, join_order
from bjt_sql.relational.joins import Join, TypeOf, is_value
from bjt_sql.relational.sizes import Sizes
from bjt_sql.relational.terms import NO_TABLES, Table, Tables, Term, binary, parts


@dataclass(frozen=True)
class Leaf:
    table: Table
    filters: tuple[Term, ...]
    is_unweighted: bool = False

    @cached_property
    def tables(self) -> Tables:
        return frozenset([self.table])


@dataclass(frozen=True)
class BinaryJoin:
    left: "JoinNode"
    right: "JoinNode"
    on: tuple[Term, ...]
    is_outer: bool = False
    after: tuple[Term, ...] = ()
    """Conditions that also see the rows for which an outer join found no match."""
    must_match: bool | None = None
    """Of an outer join that is a semi join if True, and an anti join if False."""

    @cached_property
    def tables(self) -> Tables:
        return self.left.tables | self.right.tables

    def split(self, term: Term) -> tuple[Term, Term] | None:
        """A comparison's operands, the left branch's first, if each reads just one branch."""
        if term.is_a(exp.Binary) and all(side.tables and is_value(side) for side in term.sides):
            for a, b in term.sides, term.sides[::-1]:
                if a.tables <= self.left.tables and b.tables <= self.right.tables:
                    return a, b
        return None

    @cached_property
    def keys(self) -> dict[Term, tuple[Term, Term]]:
        """The conditions that a hash join can use."""
        equalities = (term for term in self.on if term.is_a(exp.EQ, exp.NullSafeEQ))
        return {term: sides for term in equalities if (sides := self.split(term))}


JoinNode = Leaf | BinaryJoin


def on_keys(branch: JoinNode) -> JoinNode:
    """The join that a plain plan enumerates before it tests its other conditions."""
    if isinstance(branch, Leaf):
        return replace(branch, is_unweighted=False)
    on = (term for term in branch.keys if len(term.tables) == 2)
    return BinaryJoin(on_keys(branch.left), on_keys(branch.right), tuple(on), branch.is_outer)


@dataclass(frozen=True)
class JoinOrderer:
    sizes: Sizes
    type_of: TypeOf
    unweighted: Tables = NO_TABLES
    start: Sequence[Term] = ()
    """Cells whose variables are to be deleted first, in this order."""

    def arrange(
        self, join: Join, targets: Sequence[Sequence[Term]], factors: Sequence[Term] = ()
    ) -> list[JoinNode]:
        """A tree for each target. They share what the planner's messages share."""
        classes, conditions = join.keys(self.type_of)
        wanted = {term for target in targets for term in target}
        # A cell that is wanted anyway stands for its class.
        classes = [sorted(cells, key=lambda cell: cell not in wanted) for cells in classes]
        orders = self._orders(join, classes, [*conditions, *factors], targets)
        return [
            _Builder(self, join, classes, conditions, target, factors).build(order)
            for order, target in zip(orders, targets, strict=True)
        ]

    def _orders(
        self,
        join: Join,
        classes: list[list[Term]],
        expressions: list[Term],
        targets: Sequence[Sequence[Term]],
    ) -> list[Order]:
        """Describe the join to the planner, for which each class of equal cells is one variable."""
        if len(join.inner) <= 2:
            return [0 if len(join.inner) == 1 else (0, 1)] * len(targets)
        # The table of an outer join belongs to the inner tables that its condition reads.
        owners = {table: frozenset([at]) for at, table in enumerate(join.inner)}

        def owning(tables: Tables) -> frozenset[int]:
            return frozenset().union(*(owners[table] for table in tables)) or frozenset([0])

        for outer in join.outers:
            owners |= dict.fromkeys(outer.join.tables, owning(outer.reads))
        variable_of = {cell: cells[0] for cells in classes for cell in cells}
        held: list[dict[Hashable, Term]] = [{} for _ in join.inner]

        def variables(terms: Sequence[Term], tables: Tables) -> frozenset[Hashable]:
            """Give each table its parts of the terms as variables, and return all of those."""
            found = []
            for table in (table for table in join.ordered if table in tables):
                for cell in parts(terms, frozenset([table])):
                    found.append(variable_of.get(cell, cell))
                    held[min(owners[table])].setdefault(found[-1], cell)
            return frozenset(found)

        variables(list(variable_of), join.tables)
        read = [([term], term.tables) for term in expressions]
        read += [(list(outer.on), outer.reads) for outer in join.outers]
        meetings = [
            Meeting(owning(tables), variables(terms, tables))
            for terms, tables in read
            if len(owning(tables)) > 1
        ]
        kept = [variables(target, join.tables) for target in targets]
        estimates = [
            self.sizes.estimate(table, cells.values()).renamed(cells)
            for table, cells in zip(join.inner, held, strict=True)
        ]
        start = [variable_of.get(cell, cell) for cell in self.start]
        return [join_order(estimates, target, meetings, start) for target in kept]


@dataclass(frozen=True)
class _Builder:
    """Puts each condition and outer join at the first branch that has what it reads."""

    arranger: JoinOrderer
    join: Join
    classes: list[list[Term]]
    conditions: list[Term]
    target: Sequence[Term]
    factors: Sequence[Term]

    def _reads(self, tables: Tables) -> Tables:
        return tables or frozenset(self.join.inner[:1])

    def _new(self, tables: Tables, *earlier: Tables) -> Iterator[Term]:
        for term in self.conditions:
            reads = self._reads(term.tables)
            if reads <= tables and not any(reads <= some for some in earlier):
                yield term

    def build(self, order: Order) -> JoinNode:
        branch: JoinNode
        if isinstance(order, int):
            table = self.join.inner[order]
            tables = frozenset([table])
            own = ([cell for cell in cells if cell.tables == tables] for cells in self.classes)
            equal = [binary(exp.EQ, cells[0], cell) for cells in own for cell in cells[1:]]
            branch = Leaf(table, (*self._new(tables), *equal), table in self.arranger.unweighted)
        else:
            left, right = map(self.build, order)
            on = list(self._new(left.tables | right.tables, left.tables, right.tables))
            for cells in self.classes:
                a, b = (
                    next((c for c in cells if c.tables <= side.tables), None)
                    for side in (left, right)
                )
                on += [binary(exp.EQ, a, b)] if a and b else []
            branch = BinaryJoin(left, right, tuple(on))
        for outer in self.join.outers:
            tables = outer.join.tables
            if self._reads(outer.reads) <= branch.tables and not tables <= branch.tables:
                ons = (term for other in self.join.outers for term in other.on)
                wanted = parts([*self.target, *self.conditions, *ons], tables)
                (right,) = self.arranger.arrange(outer.join, [wanted], parts(self.factors, tables))
                after = self._new(branch.tables | tables, branch.tables)
                branch = BinaryJoin(branch, right, outer.on, True, tuple(after), outer.must_match)
        return branch
