"""A query for each message, which reads the message's operands by their names:

SELECT a.x, SUM(a.rows * b.rows), SUM(a.amount * b.rows)
FROM a JOIN b ON a.y = b.y GROUP BY a.x
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.marginalization import marginalization_of
from bjt_sql.relational import terms
from bjt_sql.relational.context import Context, Names
from bjt_sql.relational.inequalities import other_conditions
from bjt_sql.relational.join_trees import BinaryJoin, Leaf
from bjt_sql.relational.joins import JoinType
from bjt_sql.relational.measures import (
    COUNT,
    Factor,
    Measure,
    aggregated,
    combined,
    is_sum,
    new_factors,
    sorted_factors,
    within,
)
from bjt_sql.relational.messages import JoinMessage
from bjt_sql.relational.running_sums import RunningSums
from bjt_sql.relational.scans import Scans
from bjt_sql.relational.terms import Tables, Term
from bjt_sql.sql import Expr


def message_queries(
    messages: Iterable[JoinMessage], context: Context, scans: Scans, names: Names, count_type: str
) -> dict[str, exp.Query]:
    """Return the queries of planned messages and their running sums by name, operands first.

    `count_type` is the SQL type in which joined rows are counted.
    """
    writer = _Writer(context, scans, names, count_type)
    for message in messages:
        writer.add(message)
    return writer.queries


def grouped(rows: exp.Query, keys: Iterable[str], measures: Mapping[str, Measure]) -> exp.Select:
    """Group the rows by the keys, and aggregate each measure's column, which is given by name."""
    totals = {name: aggregated(measure, sql.column(name)) for name, measure in measures.items()}
    return marginalization_of(rows, keys, totals)


@dataclass
class _Writer:
    """Collects the queries of messages, each of which must be added after its operands."""

    context: Context
    scans: Scans
    names: Names
    count_type: str
    queries: dict[str, exp.Query] = field(default_factory=dict)
    counting_one: set[JoinMessage] = field(default_factory=set)
    """The messages whose count is 1 in every row, so that nothing is multiplied by it."""

    def add(self, message: JoinMessage) -> None:
        """Write a message's query into `queries`, after that of any running sums that it reads."""
        if isinstance(message.node, Leaf):
            self.queries[message.name] = self._leaf_query(message, message.node)
        else:
            self.queries[message.name] = self._join_query(message, message.node)
        merges_rows = message.is_grouped or message.comparisons
        if not merges_rows and self.counting_one.issuperset(message.operands):
            self.counting_one.add(message)

    def _leaf_query(self, message: JoinMessage, leaf: Leaf) -> exp.Query:
        """Select a message's variables and measures from one table, grouped if the plan says so."""
        keys = {self.names.variable(term): term.sql() for term in message.variables}
        factors, values = {}, {}
        for measure in (measure for measure in message.measures if measure != COUNT):
            name = self.names.measure(measure)
            (factor,) = measure
            factors[name] = factor.term.sql()
            value = aggregated(measure, sql.column(name)) if message.is_grouped else factors[name]
            # A valuation is read in its type already.
            needs_cast = factor.arithmetic is None
            values[name] = sql.cast(value, factor.type) if factor.type and needs_cast else value
        if COUNT in message.measures:
            count = sql.count() if message.is_grouped and not leaf.is_unweighted else 1
            values[self.names.measure(COUNT)] = sql.cast(count, self.count_type)
        if not message.is_grouped:
            return self.scans.select(leaf.table, keys | values, leaf.filters)
        columns = (keys | factors) or {"one": sql.literal(1)}
        rows = self.scans.select(leaf.table, columns, leaf.filters)
        return marginalization_of(rows, keys, values)

    def _join_query(self, message: JoinMessage, join: BinaryJoin) -> exp.Query:
        """Select a message from the join of its two operands, grouped if the plan says so.

        Under comparisons, running sums take the place of the summed operand.
        """
        names, comparisons = self.names, message.comparisons
        on = other_conditions(join, comparisons)
        sources = [operand.name for operand in message.operands]
        aliases = [sql.unquoted(f"{self.context.prefix}{letter}") for letter in "ab"]
        renamed: list[dict[str, str]] = [{}, {}]
        same_probes = []
        if comparisons and join.is_outer:
            sources[1], sums = self._add_running_sums(message, join, None)
            same_probes = sql.matching(names.variables(sums.probes), *aliases)
        elif comparisons:  # The sums are found for the probing rows themselves, so no join follows.
            probing = 1 - message.summed
            measures = map(names.measure, message.sides[probing].measures)
            renamed[probing] = {name: sql.unquoted(f"{name}_other") for name in measures}
            passed = {name: name for name in names.variables(message.sides[probing].carried)}
            passed |= {new: old for old, new in renamed[probing].items()}
            sources = [self._add_running_sums(message, join, passed)[0]]
            aliases[1] = aliases[0]
            on = [term for term in on if term not in join.keys]
        left, right = (
            _Operand(
                node.tables,
                side.carried,
                alias,
                new_names,
                counts_one=not comparisons and side.message in self.counting_one,
            )
            for node, side, alias, new_names in zip(
                (join.left, join.right), message.sides, aliases, renamed, strict=True
            )
        )
        row = _JoinedRow(names, join.type, left, right, self.count_type)
        keys = {names.variable(term): term.sql(row.after_join) for term in message.variables}
        values = {names.measure(measure): row.product(measure) for measure in message.measures}
        first, *second = map(sql.aliased, map(sql.table, sources), aliases)
        matching = [*(term.sql(row.column) for term in on), *same_probes]
        if not second:
            rows = sql.select(keys | values, first, where=matching)
        elif join.type.only_filters:
            exists = exp.Exists(this=sql.select([sql.literal(1)], second[0], where=matching))
            test = exists if join.type is JoinType.SEMI else sql.negate(exists)
            rows = sql.select(keys | values, first, where=[test])
        else:
            clause = sql.join(second[0], matching, "LEFT" if join.is_outer else None)
            where = [term.sql(row.after_join) for term in join.after]
            rows = sql.select(keys | values, first, clause, where=where)
        if any(value.meta_get("ieee") for value in values.values()):
            sql.fenced(rows)  # A guard repeats its operands, so guards must not nest.
        if not message.is_grouped:
            return rows
        return grouped(rows, keys, {names.measure(m): m for m in message.measures})

    def _add_running_sums(
        self, message: JoinMessage, join: BinaryJoin, passed: Mapping[str, str] | None
    ) -> tuple[str, RunningSums]:
        """Add the query for a message's running sums, and return its name and their description.

        `passed` is as in `RunningSums`.
        """
        summed, probing = message.summed, 1 - message.summed
        sums = RunningSums(
            self.names,
            self.context,
            message.comparisons,
            summed=message.operands[summed].name,
            kept=message.sides[summed].carried,
            measures=list(dict.fromkeys(message.sides[summed].measures)),
            keys=[(keys[summed], keys[probing], term.kind) for term, keys in join.keys.items()],
            probing=message.operands[probing].name,
            passed=passed,
        )
        query = sums.query()
        name = self.context.new_name("running")
        self.queries[name] = query
        return name, sums


@dataclass(frozen=True)
class _Operand:
    """One side of a join, as the join's query sees it."""

    tables: Tables
    variables: list[Term]
    alias: str
    renamed: Mapping[str, str]
    """The columns of the measures that do not have their usual names, as usual name to new."""
    counts_one: bool
    """Whether each of its rows stands for exactly one row of the join of its tables."""


@dataclass(frozen=True)
class _JoinedRow:
    """A row of the join of two messages, in which variables and measures are evaluated."""

    names: Names
    join_type: JoinType
    left: _Operand
    right: _Operand
    count_type: str

    def column(self, term: Term) -> Expr | None:
        """Return the operand's column that carries a term, or None if neither carries it."""
        for operand in self.left, self.right:
            if term in operand.variables:
                return sql.column(self.names.variable(term), operand.alias)
        return None

    def after_join(self, term: Term) -> Expr | None:
        """Return a carried term's value after the join, or None if neither operand carries it.

        Unlike the term's column, this is also right where an outer join found no match.
        """
        column = self.column(term)
        if column is not None and term in self.right.variables:
            return self._or_unmatched(column, term)
        return column

    def product(self, measure: Measure) -> Expr:
        """Return a measure's value: the factors that enter here, times each operand's share.

        An operand with no factor of a sum gives its count, as in `a.amount * b.rows`.
        """
        factors = new_factors(measure, self.left.tables, self.right.tables)
        values = [_widened(factor).sql(self.after_join) for factor in factors]
        for operand in [self.left] if self.join_type.only_filters else [self.left, self.right]:
            share = within(measure, operand.tables)
            if share == COUNT and (operand.counts_one or not is_sum(measure)):
                continue
            value = self._measure_column(share, operand)
            if operand is self.right and share != COUNT:
                product = terms.chain(exp.Mul, map(_widened, sorted_factors(share)))
                value = self._or_unmatched(value, product)
            elif operand is self.right and self.join_type is JoinType.LEFT:
                value = sql.call("COALESCE", value, 1)
            values.append(value)
        return combined(measure, values) if values else sql.cast(1, self.count_type)

    def _measure_column(self, measure: Measure, operand: _Operand) -> Expr:
        """Return the column in which an operand holds a measure."""
        name = self.names.measure(measure)
        return sql.column(operand.renamed.get(name, name), operand.alias)

    def _or_unmatched(self, column: Expr, term: Term) -> Expr:
        """Return the right operand's column for a term, corrected for the rows without a match.

        There the term is computed from one row of NULLs, and need not be NULL itself:

            CASE WHEN b.rows IS NULL THEN COALESCE(NULL, 0) ELSE b.coalesce_x END
        """
        tables = self.right.tables
        if self.join_type is JoinType.INNER or terms.is_null_without(term, tables):
            return column
        unmatched = terms.without_rows(term, tables).sql()
        return sql.when(sql.is_null(self._measure_column(COUNT, self.right)), unmatched, column)


def _widened(factor: Factor) -> Term:
    """Return a factor's term, cast to the type of its sum if it has one."""
    return terms.cast(factor.term, factor.type) if factor.type else factor.term
