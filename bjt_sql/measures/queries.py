"""The SQL for one part: its own tables, joined to their branches' messages, and then grouped.

For `sum(orders.amount)` by the region of a customer and by the channel of a visit:

    SELECT region, channel, SUM(amount) FROM orders
    LEFT JOIN (SELECT customer, region FROM customers) ON ...
    LEFT JOIN (SELECT DISTINCT customer, channel FROM visits) ON ...
    GROUP BY region, channel

A look-up needs no DISTINCT. Where evidence rejects NULL, the joins that lead to it are inner ones.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.measures.bitsets import BIT, STATE, Bits, or_null_bit
from bjt_sql.measures.definitions import Aggregate
from bjt_sql.measures.parts import PARTIALS, Part, fanning, is_look_up, is_one_to_many
from bjt_sql.measures.paths import Branch
from bjt_sql.measures.tables import Tables
from bjt_sql.model.evidence_sql import fits_evidence, selects_null, with_evidence
from bjt_sql.model.questions import Query
from bjt_sql.sql import Expr, unquoted

JOINT = unquoted("joint")
"""The column that has the number of a row's joint."""
# In a message, whether the row fits the evidence that a missing row would fit too.
_FITS = unquoted("fits")
_Operand = tuple[exp.Select, Sequence[str]]
"""A query that is to be joined, and its variables."""


@dataclass
class _Joined:
    """A FROM and WHERE clause that is being built, and the variables that it has."""

    source: Expr | None = None
    joins: list[exp.Join] = field(default_factory=list)
    columns: dict[str, Expr] = field(default_factory=dict)
    """The column of each variable, from the first operand that has it."""
    bitsets: dict[str, Expr] = field(default_factory=dict)
    """The set of each variable's states that a row reaches, in a part that has bitsets."""
    where: list[Expr] = field(default_factory=list)
    fits: list[Expr] = field(default_factory=list)
    """The conditions of evidence that selects NULL. Only the root may filter by them, since a row
    that was dropped any earlier would come back as a missing one."""

    def add(self, rows: exp.Select, names: Mapping[str, str], side: str | None = None) -> str:
        """Join a query on the variables that are here already, and return its alias.

        `names` has the column of each of the query's variables.
        """
        alias = f"t{len(self.joins) + (self.source is not None)}"
        own = {variable: sql.column(name, alias) for variable, name in names.items()}
        on = [sql.equal(self.column(v), own[v].copy()) for v in own if v in self.columns]
        if self.source is None:
            self.source = sql.aliased(rows, alias)
        else:
            self.joins.append(sql.join(sql.aliased(rows, alias), on, side))
        self.columns = own | self.columns
        return alias

    def column(self, variable: str) -> Expr:
        """Return a new node for a variable's column."""
        return self.columns[variable].copy()

    def add_bit(self, variable: str, bits: Bits) -> None:
        """Look up the bit of a variable's state, which is then that variable's bitset."""
        alias = f"t{len(self.joins) + 1}"
        on = sql.equal(self.column(variable), sql.column(STATE, alias))
        self.joins.append(sql.join(sql.aliased(bits.rows(), alias), [on], "LEFT"))
        self.bitsets[variable] = or_null_bit(sql.column(BIT, alias))

    def group_key(self, variable: str) -> Expr:
        """Return a new node for a variable's bitset if it has one, and otherwise for its column."""
        return self.bitsets[variable].copy() if variable in self.bitsets else self.column(variable)


def partial_name(aggregate: Aggregate, function: str) -> str:
    """Return the name of the column that holds one of an aggregate's `PARTIALS`."""
    return unquoted(f"{aggregate.name}_{function.lower()}")


def _bitset_name(column: str) -> str:
    """Return the name under which a message has the bitset of the variable with this column."""
    return unquoted(f"{column}_bits")


def merged(aggregate: Aggregate, function: str) -> Expr:
    """Return the SQL that merges one of an aggregate's `PARTIALS` over the rows of a group."""
    merge = PARTIALS[aggregate.function][function]
    return sql.call(merge, sql.column(partial_name(aggregate, function)))


class PartQuery:
    """The writer of one part's query, under the evidence of `query`."""

    def __init__(self, part: Part, tables: Tables, query: Query) -> None:
        self._part, self._tables, self._query = part, tables, query
        self._evidence = with_evidence(query)
        self._ignores_repeats = all(aggregate.ignores_repeats for aggregate in part.aggregates)
        path = part.path
        joins = fanning(path, [] if part.bits else part.variables, tables)
        is_many_to_many = any(not is_one_to_many(*pair, tables) for pair in joins)
        self._adds_up_first = is_many_to_many and part.is_decomposed and len(path.tables) == 1
        self.may_multiply = len(path.tables) > 1 or (is_many_to_many and not self._adds_up_first)
        """Whether the query's join may have far more rows than its tables."""

    def select(self, first_joint: int) -> exp.Select:
        """Select the part's variables, its aggregates, and JOINT counted from `first_joint`."""
        part, joined = self._part, self._joined(self._part.path)
        values = self._merged() if self._adds_up_first else self._values()
        keys = {self._tables.names[name]: joined.group_key(name) for name in part.variables}

        def is_grouped_by(joint: Sequence[str]) -> Expr:
            keys = map(joined.group_key, joint)
            return sql.all_of(sql.equal(sql.call("GROUPING", key), 0) for key in keys)

        # The widest joint comes first, so a row is of the first whose variables it all has.
        *wider, last = part.joints
        branches = ((is_grouped_by(joint), n) for n, joint in enumerate(wider, first_joint))
        number = sql.case(branches, first_joint + len(wider))
        query = self._select(joined, {JOINT: number} | keys | values)
        if wider:
            sets = [exp.Tuple(expressions=list(map(joined.group_key, j))) for j in part.joints]
            query.set("group", exp.Group(expressions=[exp.GroupingSets(expressions=sets)]))
        elif last:
            query.set("group", exp.Group(expressions=list(map(joined.group_key, last))))
        # The empty joint has a row even if nothing fits, which must not make a NULL group.
        if any(target and not joint for target, joint in part.sources.items()):
            query.set("having", exp.Having(this=sql.less(0, sql.count())))
        return query

    def by_states(self, rows: exp.Table, first_joint: int) -> Iterator[exp.Select]:
        """Yield a query for each joint of bitsets, which adds up the stored `rows` by state."""
        for number, (name,) in enumerate(self._part.joints, first_joint):
            column, state = self._tables.names[name], sql.column(STATE)
            holds = sql.unequal(sql.bit_and(sql.column(column), sql.column(BIT)), 0)
            yield sql.select(
                {JOINT: sql.literal(number), column: state} | self._merged(),
                sql.star(rows.copy(), where=[sql.equal(sql.column(JOINT), number)]),
                sql.join(sql.aliased(self._part.bits[name].rows(), "bits"), [holds]),
                group=[STATE],
            )

    def over_own_rows(self, columns: Mapping[str, Expr]) -> exp.Select:
        """Select expressions over the own tables' columns, from all the rows of their join."""
        self._adds_up_first = False
        return self._select(self._joined(self._part.path), columns)

    def _select(self, joined: _Joined, columns: Mapping[str, Expr]) -> exp.Select:
        """Select these columns from the rows of the root's join that fit the evidence."""
        return sql.select(columns, joined.source, *joined.joins, where=joined.where + joined.fits)

    def _values(self) -> dict[str, Expr]:
        """Return the part's aggregates, or their partial aggregates, by their columns' names."""
        if not self._part.is_decomposed:
            return {one.name: one.expression.copy() for one in self._part.aggregates}
        return {
            partial_name(aggregate, function): aggregate.calling(function).expression
            for aggregate in self._part.aggregates
            for function in PARTIALS[aggregate.function]
        }

    def _merged(self) -> dict[str, Expr]:
        """Return the SQL that merges each partial aggregate of the part, by its column's name."""
        return {
            partial_name(aggregate, function): merged(aggregate, function)
            for aggregate in self._part.aggregates
            for function in PARTIALS[aggregate.function]
        }

    def _joined(self, branch: Branch, parent: Branch | None = None) -> _Joined:
        """Return the join of a branch's tables with the messages of the branches below it."""
        inner = [self._table(name, branch) for name in branch.tables]
        if parent is not None and len(inner) > 1:
            inner = [*self._parent_keys(parent, branch), *inner]
        outer: list[_Operand] = []
        for below in branch.branches:
            reached = below.reaches(self._evidence)
            is_inner = below.is_bridge or not all(selects_null(self._query, v) for v in reached)
            is_inner |= (branch.tables[0], (below.tables[0], below.key)) in self._tables.matched
            (inner if is_inner else outer).append(self._message(below, branch))

        joined = _Joined()
        while inner or outer:
            side = None if inner else "LEFT"
            waiting = inner or outer
            linked = (n for n, (_, names) in enumerate(waiting) if joined.columns.keys() & names)
            rows, names = waiting.pop(next(linked, 0))
            alias = joined.add(rows, {name: self._tables.names[name] for name in names}, side)
            if _FITS in rows.named_selects:
                fits = sql.call("COALESCE", sql.column(_FITS, alias), sql.literal(True))
                joined.fits.append(fits)
            for name in self._part.bits:
                if _bitset_name(self._tables.names[name]) in rows.named_selects:
                    bitset = sql.column(_bitset_name(self._tables.names[name]), alias)
                    joined.bitsets[name] = or_null_bit(bitset)
        for name, bits in self._part.bits.items():
            if name in branch.variables:
                joined.add_bit(name, bits)
        for name in self._evidence:
            selects = selects_null(self._query, name)
            if name in branch.variables:
                variable = self._tables.variables[name]
                condition = fits_evidence(self._query, variable, joined.column(name))
                (joined.fits if selects else joined.where).append(condition)
            elif parent is None and not (selects or branch.reaches([name])):
                joined.where.append(sql.literal(False))
        return joined

    def _table(self, name: str, branch: Branch) -> _Operand:
        """Return the query for one of a branch's tables, and its variables.

        Before a join of many rows to many, an own table is added up by the variables that are used.
        """
        used = {*self._part.variables, *self._evidence, *branch.key}
        used.update(variable for below in branch.branches for variable in below.key)
        used.update(v for t in branch.tables if t != name for v in self._tables.variables_of(t))
        variables = [variable for variable in self._tables.variables_of(name) if variable in used]
        rows = self._tables.rows(name, variables, is_own=branch is self._part.path)
        if branch is not self._part.path or not self._adds_up_first:
            return rows, variables
        columns = [self._tables.names[variable] for variable in variables]
        return sql.select(sql.columns(columns) | self._values(), rows, group=columns), variables

    def _parent_keys(self, parent: Branch, cycle: Branch) -> list[_Operand]:
        """Return the distinct keys with which a parent's table enters a cycle, if one has them all.

        Joined without them, the cycle's tables could pair all customers with all suppliers.
        """
        for name in parent.tables:
            if set(cycle.key) <= set(self._tables.variables_of(name)):
                return [(self._tables.rows(name, cycle.key).distinct(copy=False), cycle.key)]
        return []

    def _message(self, branch: Branch, parent: Branch) -> _Operand:
        """Return the query for the states that each key reaches in a branch, and its variables."""
        joined, carried = self._joined(branch, parent), branch.reaches(self._part.variables)
        variables = [*branch.key, *(name for name in carried if name not in joined.bitsets)]
        columns = {self._tables.names[name]: joined.column(name) for name in variables}
        if joined.fits:
            columns[_FITS] = sql.all_of(joined.fits)
        bitsets = {_bitset_name(self._tables.names[v]): bits for v, bits in joined.bitsets.items()}
        rows = sql.select(columns | bitsets, joined.source, *joined.joins, where=joined.where)
        if is_look_up(branch, self._tables):
            return rows, variables
        if bitsets:
            unions = {name: sql.call("BIT_OR", sql.column(name)) for name in bitsets}
            return sql.select(sql.columns(columns) | unions, rows, group=columns), variables
        if carried and self._ignores_repeats and is_one_to_many(parent, branch, self._tables):
            return rows, variables
        return rows.distinct(copy=False), variables
