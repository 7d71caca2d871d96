"""A query for each message, which reads the message's operands by their names:

SELECT a.x, SUM(a.rows * b.rows), SUM(a.amount * b.rows)
FROM a JOIN b ON a.y = b.y GROUP BY a.x
"""

from collections.abc import Iterable, Mapping

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.marginalization import marginalization_of
from bjt_sql.relational.context import Context, Names
from bjt_sql.relational.join_trees import BinaryJoin, Leaf
from bjt_sql.relational.joined_rows import JoinedRow
from bjt_sql.relational.measures import COUNT, Measure, aggregated, is_exact
from bjt_sql.relational.messages import JoinMessage
from bjt_sql.relational.running_sums import RunningSums
from bjt_sql.relational.scans import Scans


def message_queries(
    messages: Iterable[JoinMessage], context: Context, scans: Scans, names: Names, count_type: str
) -> dict[str, exp.Query]:
    """Return the queries by name, each after those that it reads."""
    writer = _Writer(context, scans, names, count_type)
    for message in messages:
        writer.add(message)
    return writer.queries


class _Writer:
    def __init__(self, context: Context, scans: Scans, names: Names, count_type: str) -> None:
        self._context, self._scans, self._names = context, scans, names
        self._count_type = count_type
        self._counts_one: set[JoinMessage] = set()
        """The messages whose count is 1 in every row, so that nothing is multiplied by it."""
        self.queries: dict[str, exp.Query] = {}

    def add(self, message: JoinMessage) -> None:
        if isinstance(branch := message.branch, Leaf):
            self.queries[message.name] = self._read(message, branch)
        else:
            self.queries[message.name] = self._combine(message, branch)
        is_plain = not (message.is_grouped or message.comparisons)
        if is_plain and self._counts_one.issuperset(message.operands):
            self._counts_one.add(message)

    def _read(self, message: JoinMessage, leaf: Leaf) -> exp.Query:
        names = self._names
        keys = {names.cell(term): term.sql() for term in message.variables}
        cells, values = {}, {}
        for measure in filter(None, message.measures):
            name, (factor,) = names.measure(measure), measure
            cells[name] = factor.term.sql()
            value = aggregated(measure, sql.column(name)) if message.is_grouped else cells[name]
            kind = None if factor.arithmetic else factor.type  # A valuation is read in its type.
            values[name] = sql.cast(value, kind) if kind else value
        if COUNT in message.measures:
            count = sql.count() if message.is_grouped and not leaf.is_unweighted else 1
            values[names.measure(COUNT)] = sql.cast(count, self._count_type)
        if not message.is_grouped:
            return self._scans.select(leaf.table, keys | values, leaf.filters)
        rows = self._scans.select(leaf.table, keys | cells or {"one": sql.literal(1)}, leaf.filters)
        return marginalization_of(rows, keys, values)

    def _combine(self, message: JoinMessage, pair: BinaryJoin) -> exp.Query:
        names, sides, comparisons = self._names, message.sides, message.comparisons
        on = [term for term in pair.on if term not in {one.term for one in comparisons}]
        sources = [operand.name for operand in message.operands]
        aliases = [sql.unquoted(f"{self._context.prefix}{side}") for side in "ab"]
        renamed: list[dict[str, str]] = [{}, {}]
        links = []
        if comparisons and pair.is_outer:
            sources[1], sums = self._running_sums(message, pair, None)
            links = sql.matching(names.cells(sums.probes), *aliases)
        elif comparisons:  # The sums are found for the other's own rows, so no join follows.
            other = 1 - message.summed
            measures = map(names.measure, sides[other].measures)
            renamed[other] = {name: sql.unquoted(f"{name}_other") for name in measures}
            passed = {name: name for name in names.cells(sides[other].carried)}
            passed |= {new: old for old, new in renamed[other].items()}
            sources = [self._running_sums(message, pair, passed)[0]]
            aliases[1], on = aliases[0], [term for term in on if term not in pair.keys]
        counts_one = [not comparisons and one in self._counts_one for one in message.operands]
        carried = [side.carried for side in sides]
        row = JoinedRow(names, pair, carried, aliases, renamed, counts_one, self._count_type)
        keys = {names.cell(term): term.sql(row.padded) for term in message.variables}
        values = {names.measure(measure): row.product(measure) for measure in message.measures}
        first, *second = map(sql.aliased, map(sql.table, sources), aliases)
        matched = [*(term.sql(row.cell) for term in on), *links]
        if pair.must_match is None:
            joins = [sql.join(one, matched, "LEFT" if pair.is_outer else None) for one in second]
            where = [term.sql(row.padded) for term in pair.after] if joins else matched
        else:
            exists = exp.Exists(this=sql.select([sql.literal(1)], second[0], where=matched))
            joins, where = [], [exists if pair.must_match else sql.negate(exists)]
        rows = sql.select(keys | values, first, *joins, where=where)
        if any(value.meta_get("ieee") for value in values.values()):
            sql.fenced(rows)  # A guard repeats its operands, so guards must not nest.
        if not message.is_grouped:
            return rows
        return merged(rows, keys, {names.measure(m): m for m in message.measures})

    def _running_sums(
        self, message: JoinMessage, pair: BinaryJoin, passed: Mapping[str, str] | None
    ) -> tuple[str, RunningSums]:
        """Add the query for a message's running sums. Returns its name, and their description."""
        at = message.summed
        summed, other = message.sides[at], message.sides[1 - at]
        measures = list(dict.fromkeys(summed.measures))
        sums = RunningSums(
            self._names,
            self._context,
            message.comparisons,
            summed.message.name,
            summed.carried,
            measures,
            all(map(is_exact, measures)),
            [(cells[at], cells[1 - at], term.kind) for term, cells in pair.keys.items()],
            other.message.name,
            passed,
        )
        self.queries[name := self._context.new_name("running")] = sums.query()
        return name, sums


def merged(rows: exp.Query, keys: Iterable[str], measures: Mapping[str, Measure]) -> exp.Select:
    """Group the rows by the keys, and aggregate each measure's column."""
    totals = {name: aggregated(measure, sql.column(name)) for name, measure in measures.items()}
    return marginalization_of(rows, keys, totals)
