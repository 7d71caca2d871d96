"""The order in which a join's tables are combined, as the planner chooses it.

An expression that reads several tables is a variable that they share, and that can be deleted only
where they have all met. An outer join follows the tables that its condition reads.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from sqlglot import exp

from bjt_sql.planner.problem import Problem, Shape
from bjt_sql.planner.search import search
from bjt_sql.planner.steps import Step
from bjt_sql.relational.joins import Join, TypeOf, is_value
from bjt_sql.relational.sizes import Sizes
from bjt_sql.relational.terms import NO_TABLES, Table, Tables, Term, binary, parts

# The planner takes a table's variables to be independent, and would search for longer than it pays.
_OVERESTIMATE = 30


@dataclass(frozen=True)
class Leaf:
    table: Table
    filters: tuple[Term, ...]
    is_unweighted: bool = False

    @cached_property
    def tables(self) -> Tables:
        return frozenset([self.table])


@dataclass(frozen=True)
class Pair:
    left: "Branch"
    right: "Branch"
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


Branch = Leaf | Pair
_Order = Table | tuple["_Order", "_Order"]


def on_keys(branch: Branch) -> Branch:
    """The join that a plain plan enumerates before it tests its other conditions."""
    if isinstance(branch, Leaf):
        return replace(branch, is_unweighted=False)
    on = (term for term in branch.keys if len(term.tables) == 2)
    return Pair(on_keys(branch.left), on_keys(branch.right), tuple(on), branch.is_outer)


@dataclass(frozen=True)
class Arranger:
    sizes: Sizes
    type_of: TypeOf
    unweighted: Tables = NO_TABLES

    def arrange(
        self, join: Join, targets: Sequence[Sequence[Term]], factors: Sequence[Term] = ()
    ) -> list[Branch]:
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
    ) -> list[_Order]:
        if len(join.inner) <= 2:
            return [
                join.inner[0] if len(join.inner) == 1 else (join.inner[0], join.inner[1])
            ] * len(targets)
        owners = {table: frozenset([table]) for table in join.inner}

        def owning(tables: Tables) -> Tables:
            return NO_TABLES.union(*(owners[table] for table in tables)) or owners[join.inner[0]]

        for outer in join.outers:
            owners |= dict.fromkeys(outer.join.tables, owning(outer.reads))
        sizes: list[int] = []
        domains: dict[Table, set[int]] = {table: set() for table in join.inner}

        def variable(tables: Tables, size: float) -> int:
            for table in tables:
                domains[table].add(len(sizes))
            sizes.append(max(int(size), 2))
            return len(sizes) - 1

        # Where values must meet, a few common keys make most pairs. So keys are taken to be few.
        power = 0.5 if any(len(term.tables) > 1 for term in expressions) else 1
        numbers: dict[Term, int] = {}
        for cells in classes:
            holders = NO_TABLES.union(*(cell.tables for cell in cells))
            size = max(map(self.sizes.distinct, cells)) ** power
            numbers |= dict.fromkeys(cells, variable(holders, size))
        wanted = list(dict.fromkeys(term for target in targets for term in target))
        meetings = [(term.tables, [term]) for term in dict.fromkeys([*expressions, *wanted])]
        for tables, some in [*meetings, *((outer.reads, list(outer.on)) for outer in join.outers)]:
            if len(holders := owning(tables)) > 1:
                carried = (parts(some, frozenset([table])) for table in tables)
                variable(holders, max(map(self.sizes.configurations, carried)))
        for term in (term for term in wanted if term not in numbers):
            first = next(table for table in join.inner if table in owning(term.tables))
            numbers[term] = variable(frozenset([first]), self.sizes.configurations([term]))
        bare = Problem(sizes, [], [])
        shapes = [
            Shape(frozenset(domain), min(self.sizes.rows[table], bare.configurations(domain)))
            for table, domain in domains.items()
        ]
        problem = Problem(sizes, shapes, [frozenset(map(numbers.__getitem__, t)) for t in targets])

        def order(step: Step | None) -> _Order:
            assert step is not None
            if step.valuation is not None:
                return join.inner[step.valuation]
            first, *rest = map(order, step.operands)
            return (first, rest[0]) if rest else first

        planned = search(problem, lambda schedule: schedule.cost() / _OVERESTIMATE)
        return list(map(order, planned.schedule.marginals))


@dataclass(frozen=True)
class _Builder:
    """Puts each condition and outer join at the first branch that has what it reads."""

    arranger: Arranger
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

    def build(self, order: _Order) -> Branch:
        branch: Branch
        if isinstance(order, Table):
            tables = frozenset([order])
            own = ([cell for cell in cells if cell.tables == tables] for cells in self.classes)
            equal = [binary(exp.EQ, cells[0], cell) for cells in own for cell in cells[1:]]
            branch = Leaf(order, (*self._new(tables), *equal), order in self.arranger.unweighted)
        else:
            left, right = map(self.build, order)
            on = list(self._new(left.tables | right.tables, left.tables, right.tables))
            for cells in self.classes:
                a, b = (
                    next((c for c in cells if c.tables <= side.tables), None)
                    for side in (left, right)
                )
                on += [binary(exp.EQ, a, b)] if a and b else []
            branch = Pair(left, right, tuple(on))
        for outer in self.join.outers:
            tables = outer.join.tables
            if self._reads(outer.reads) <= branch.tables and not tables <= branch.tables:
                ons = (term for other in self.join.outers for term in other.on)
                wanted = parts([*self.target, *self.conditions, *ons], tables)
                (right,) = self.arranger.arrange(outer.join, [wanted], parts(self.factors, tables))
                after = self._new(branch.tables | tables, branch.tables)
                branch = Pair(branch, right, outer.on, True, tuple(after), outer.must_match)
        return branch
