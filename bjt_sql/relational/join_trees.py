"""The tree in which a join's tables are combined, with each condition at its place.

The planner orders the inner tables. An expression that reads several tables keeps their parts of
it until they have all met. An outer join follows the tables that its condition reads.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from sqlglot import exp

from bjt_sql.planner.join_orders import CrossTableTerm, Order, join_order
from bjt_sql.relational.joins import Join, JoinType, TypeOf, is_value
from bjt_sql.relational.sizes import Sizes
from bjt_sql.relational.terms import NO_TABLES, Table, Tables, Term, binary, parts


@dataclass(frozen=True)
class Leaf:
    """A node of a join tree that reads one table, and keeps the rows that pass its filters."""

    table: Table
    filters: tuple[Term, ...]
    is_unweighted: bool = False
    """Whether each configuration counts as one row, however many rows of the table have it."""

    @cached_property
    def tables(self) -> Tables:
        return frozenset([self.table])


@dataclass(frozen=True)
class BinaryJoin:
    """A node of a join tree that joins two others."""

    left: "JoinNode"
    right: "JoinNode"
    on: tuple[Term, ...]
    type: JoinType = JoinType.INNER
    after: tuple[Term, ...] = ()
    """The WHERE conditions after an outer join, which also see the rows that found no match."""

    @property
    def is_outer(self) -> bool:
        """Whether this is a LEFT, semi or anti join."""
        return self.type is not JoinType.INNER

    @cached_property
    def tables(self) -> Tables:
        return self.left.tables | self.right.tables

    def split(self, term: Term) -> tuple[Term, Term] | None:
        """Return a comparison's operands: first the one from the left child, then the right's.

        Returns None unless each operand is a single value that reads just one child.
        """
        if term.is_a(exp.Binary) and all(side.tables and is_value(side) for side in term.sides):
            for a, b in term.sides, term.sides[::-1]:
                if a.tables <= self.left.tables and b.tables <= self.right.tables:
                    return a, b
        return None

    @cached_property
    def keys(self) -> dict[Term, tuple[Term, Term]]:
        """The equalities that a hash join can use, each with its left and its right key."""
        equalities = (term for term in self.on if term.is_a(exp.EQ, exp.NullSafeEQ))
        return {term: sides for term in equalities if (sides := self.split(term))}


JoinNode = Leaf | BinaryJoin


def on_keys(node: JoinNode) -> JoinNode:
    """Return the tree with only its filters and its equalities between two tables.

    That is the join whose rows a plain plan enumerates before it tests its other conditions. So
    every row has its weight, and semi and anti joins become LEFT joins.
    """
    if isinstance(node, Leaf):
        return replace(node, is_unweighted=False)
    on = tuple(term for term in node.keys if len(term.tables) == 2)
    join_type = JoinType.LEFT if node.is_outer else JoinType.INNER
    return BinaryJoin(on_keys(node.left), on_keys(node.right), on, join_type)


@dataclass(frozen=True)
class JoinOrderer:
    """Turns a `Join` into binary join trees, in the orders that the planner chooses."""

    sizes: Sizes
    type_of: TypeOf
    unweighted: Tables = NO_TABLES
    """The tables that decide whether a row has a match, but do not repeat it."""
    start: Sequence[Term] = ()
    """The variables that are to be deleted first, in this order."""

    def arrange(
        self, join: Join, targets: Sequence[Sequence[Term]], factors: Sequence[Term] = ()
    ) -> list[JoinNode]:
        """Return a join tree for each target, which lists the variables of one marginal.

        `factors` are expressions that the measures read across tables. Subtrees that the planner
        orders alike are equal, so that their messages can be shared.
        """
        classes, conditions = join.keys(self.type_of)
        wanted = {term for target in targets for term in target}
        # A key that is wanted anyway comes first, and so stands for its class.
        classes = [sorted(keys, key=lambda key: key not in wanted) for keys in classes]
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
        """Return the planner's order of the inner tables for each target.

        To the planner, each key class is one variable. `expressions` are the other conditions and
        the factors, whose parts must be kept until their tables have met.
        """
        if len(join.inner) <= 2:
            return [0 if len(join.inner) == 1 else (0, 1)] * len(targets)
        # The table of an outer join belongs to the inner tables that its condition reads.
        owners = {table: frozenset([index]) for index, table in enumerate(join.inner)}

        def owners_of(tables: Tables) -> frozenset[int]:
            """Return the positions of the inner tables that these belong to, or else the first."""
            return frozenset().union(*(owners[table] for table in tables)) or frozenset([0])

        for outer in join.outers:
            owners |= dict.fromkeys(outer.join.tables, owners_of(outer.reads))
        variable_of = {key: keys[0] for keys in classes for key in keys}
        # For each inner table, this maps the planner's variables to the table's own expressions.
        domains: list[dict[Hashable, Term]] = [{} for _ in join.inner]

        def add_variables(terms: Sequence[Term], tables: Tables) -> frozenset[Hashable]:
            """Add each table's parts of the terms to `domains`, and return them as variables."""
            variables = []
            for table in (table for table in join.ordered if table in tables):
                for part in parts(terms, frozenset([table])):
                    variable = variable_of.get(part, part)
                    domains[min(owners[table])].setdefault(variable, part)
                    variables.append(variable)
            return frozenset(variables)

        add_variables(list(variable_of), join.tables)
        readers = [([term], term.tables) for term in expressions]
        readers += [(list(outer.on), outer.reads) for outer in join.outers]
        meetings = [
            CrossTableTerm(owners_of(tables), add_variables(terms, tables))
            for terms, tables in readers
            if len(owners_of(tables)) > 1
        ]
        kept = [add_variables(target, join.tables) for target in targets]
        estimates = [
            self.sizes.estimate(table, domain.values()).renamed(domain)
            for table, domain in zip(join.inner, domains, strict=True)
        ]
        start = [variable_of.get(term, term) for term in self.start]
        return [join_order(estimates, target, meetings, start) for target in kept]


@dataclass(frozen=True)
class _Builder:
    """Builds one target's tree, with each condition and outer join as low in it as can be."""

    orderer: JoinOrderer
    join: Join
    classes: list[list[Term]]
    conditions: list[Term]
    """The join's conditions, other than the equalities of the key classes."""
    target: Sequence[Term]
    factors: Sequence[Term]

    def build(self, order: Order) -> JoinNode:
        """Return the tree for an order of inner tables, with the outer joins that they allow."""
        node = self._leaf(order) if isinstance(order, int) else self._inner_join(*order)
        for outer in self.join.outers:
            tables = outer.join.tables
            if self._or_first_table(outer.reads) <= node.tables and not tables <= node.tables:
                all_on = (term for other in self.join.outers for term in other.on)
                wanted = parts([*self.target, *self.conditions, *all_on], tables)
                (right,) = self.orderer.arrange(outer.join, [wanted], parts(self.factors, tables))
                after = self._new_conditions(node.tables | tables, node.tables)
                node = BinaryJoin(node, right, outer.on, outer.type, tuple(after))
        return node

    def _leaf(self, position: int) -> JoinNode:
        """Return an inner table's leaf. Two keys of one class in that table become a filter."""
        table = self.join.inner[position]
        tables = frozenset([table])
        filters = list(self._new_conditions(tables))
        for keys in self.classes:
            own_keys = [key for key in keys if key.tables == tables]
            filters += [binary(exp.EQ, own_keys[0], key) for key in own_keys[1:]]
        return Leaf(table, tuple(filters), table in self.orderer.unweighted)

    def _inner_join(self, left_order: Order, right_order: Order) -> JoinNode:
        """Build two subtrees, and join them on one equality for each key class that they share."""
        left, right = self.build(left_order), self.build(right_order)
        on = list(self._new_conditions(left.tables | right.tables, left.tables, right.tables))
        for keys in self.classes:
            left_key = next((key for key in keys if key.tables <= left.tables), None)
            right_key = next((key for key in keys if key.tables <= right.tables), None)
            if left_key and right_key:
                on.append(binary(exp.EQ, left_key, right_key))
        return BinaryJoin(left, right, tuple(on))

    def _new_conditions(self, tables: Tables, *children: Tables) -> Iterator[Term]:
        """Yield the conditions that a node with these tables can test, and no child of it can."""
        for term in self.conditions:
            reads = self._or_first_table(term.tables)
            if reads <= tables and not any(reads <= child for child in children):
                yield term

    def _or_first_table(self, tables: Tables) -> Tables:
        """Return the tables, or the first inner one if there are none, as for a constant."""
        return tables or frozenset(self.join.inner[:1])
