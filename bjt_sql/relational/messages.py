"""A CTE for each message, with a column for each variable and each measure:

    SELECT a.x, SUM(a.rows * b.rows), SUM(a.amount * b.rows)
    FROM a JOIN b ON a.y = b.y GROUP BY a.x

A message keeps whatever is still to be read further up: groups, keys, and its tables' parts of
expressions that read other tables too.
"""

import heapq
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.marginalization import marginalization_of
from bjt_sql.model import types
from bjt_sql.relational import terms
from bjt_sql.relational.branches import Branch, Leaf, Pair
from bjt_sql.relational.context import Context, Names
from bjt_sql.relational.joined_rows import JoinedRow, new_factors
from bjt_sql.relational.measures import (
    COUNT,
    Measure,
    aggregate_of,
    is_exact,
    is_sum,
    within,
)
from bjt_sql.relational.running_sums import Comparison, RunningSums, choices, is_band
from bjt_sql.relational.scans import Scans
from bjt_sql.relational.sizes import Sizes
from bjt_sql.relational.terms import Term, parts

# A variable with fewer values than this is carried, which is cheaper than sorting by it.
FEW_VALUES = 50


@dataclass(eq=False)
class JoinMessage:
    name: str
    branch: Branch
    variables: list[Term]
    measures: dict[Measure, None] = field(default_factory=dict)
    readers: int = 0
    must_be_merged: bool = False
    """Whether a configuration may have only one row, lest a join multiply them."""
    is_last: bool = False
    operands: list["JoinMessage"] = field(default_factory=list)
    sorts: int = 0
    """How often its operands are sorted for running sums."""
    has_running_sums: bool = False


class Messages:
    def __init__(
        self, context: Context, scans: Scans, sizes: Sizes, names: Names, count_type: str
    ) -> None:
        self._context, self._scans, self._sizes, self._names = context, scans, sizes, names
        self._count_type = count_type
        self._aliases = [sql.unquoted(f"{context.prefix}{side}") for side in "ab"]
        self._known: dict[tuple[Branch, frozenset[Term]], JoinMessage] = {}
        self._waiting: list[tuple[int, int, JoinMessage]] = []
        self._order = itertools.count()
        self._queries: dict[str, exp.Query] = {}
        self.pairings: list[tuple[Pair, float, float]] = []
        """The steps where many rows meet many, with the configurations on each side of a key."""

    def ask(
        self, branch: Branch, variables: Iterable[Term], measures: Iterable[Measure]
    ) -> JoinMessage:
        variables = list(dict.fromkeys(variables))
        if (message := self._known.get(key := (branch, frozenset(variables)))) is None:
            stem = branch.table.name if isinstance(branch, Leaf) else "step"
            message = self._known[key] = JoinMessage(
                self._context.new_name(stem), branch, variables
            )
            heapq.heappush(self._waiting, (-len(branch.tables), next(self._order), message))
        message.measures |= dict.fromkeys(measures)
        message.readers += 1
        return message

    def all(self) -> list[JoinMessage]:
        return list(self._known.values())

    def queries(self) -> dict[str, exp.Query]:
        """Each after those that it reads. They are made the other way, so all needs are known."""
        while self._waiting:
            *_, message = heapq.heappop(self._waiting)
            if not (message.variables or message.measures):
                message.measures[COUNT] = None
            self._queries[message.name] = exp.Select()  # Holds its place.
            if isinstance(branch := message.branch, Leaf):
                self._queries[message.name] = self._read(message, branch)
            else:
                self._queries[message.name] = self._combine(message, branch)
        return dict(reversed(self._queries.items()))

    def _is_merged(self, message: JoinMessage, *, is_bounded: bool) -> bool:
        """GROUP BY is left out where it would merge little, or where the reader groups anyway."""
        if message.must_be_merged:
            return True
        if message.is_last and message.readers == 1:
            return False
        return not (is_bounded and any(map(self._sizes.is_nearly_unique, message.variables)))

    def _read(self, message: JoinMessage, leaf: Leaf) -> exp.Query:
        names = self._names
        keys = {names.cell(term): term.sql() for term in message.variables}
        factors = {names.measure(m): next(iter(m)) for m in message.measures if m}
        is_merged = leaf.is_unweighted or self._is_merged(message, is_bounded=True)
        cells = {name: factor.term.sql() for name, factor in factors.items()}
        values = (
            {n: sql.call(f.aggregate, sql.column(n)) for n, f in factors.items()}
            if is_merged
            else cells
        )
        values = {
            n: sql.cast(v, kind) if (kind := factors[n].type) else v for n, v in values.items()
        }
        if COUNT in message.measures:
            count = sql.count() if is_merged and not leaf.is_unweighted else 1
            values[names.measure(COUNT)] = sql.cast(count, self._count_type)
        if not is_merged:
            return self._scans.select(leaf.table, keys | values, leaf.filters)
        rows = self._scans.select(leaf.table, keys | cells or {"one": sql.literal(1)}, leaf.filters)
        return marginalization_of(rows, keys, values)

    def _combine(self, message: JoinMessage, pair: Pair) -> exp.Query:
        branches = pair.left, pair.right
        shares = [
            [
                within(measure, branch.tables)
                for measure in message.measures
                if is_sum(measure) or within(measure, branch.tables)
            ]
            for branch in branches
        ]
        factors = [f.term for m in message.measures for f in new_factors(m, pair)]
        later = [*message.variables, *pair.after, *factors]
        side, comparisons = self._choose_running_sums(pair, later, shares)
        on = [term for term in pair.on if term not in {one.term for one in comparisons}]
        carried = [self._carried(pair, branch, [*on, *later]) for branch in branches]
        if pair.is_outer or comparisons:
            shares[1 if pair.is_outer else side].append(COUNT)
        more = [[c.summed if at == side else c.probe for c in comparisons] for at in (0, 1)]
        message.operands = [
            self.ask(branch, [*carried[at], *more[at]], shares[at])
            for at, branch in enumerate(branches)
        ]
        sources = [operand.name for operand in message.operands]
        aliases, renamed, links = list(self._aliases), list[dict[str, str]]([{}, {}]), []
        if comparisons:
            message.has_running_sums = True
            bounds = sum(one.kind is not exp.NEQ for one in comparisons)
            message.sorts = bounds if bounds == len(comparisons) else 2 * bounds
            passed = None
            if (
                not pair.is_outer
            ):  # The sums are found for the other's own rows, so no join follows.
                counts = map(self._names.measure, shares[1 - side])
                renamed[1 - side] = {name: sql.unquoted(f"{name}_other") for name in counts}
                passed = {name: name for name in self._names.cells(carried[1 - side])}
                passed |= {new: old for old, new in renamed[1 - side].items()}
                aliases[1], on = aliases[0], [term for term in on if term not in pair.keys]
            sums = self._running_sums(
                message, side, comparisons, carried[side], shares[side], passed
            )
            self._queries[name := self._context.new_name("running")] = sums.query()
            sources = [sources[0], name] if pair.is_outer else [name]
            links = sql.matching(self._names.cells(sums.probes), *aliases) if pair.is_outer else []
        is_bounded = self._look_up(message, pair, carried, side if comparisons else None)
        row = JoinedRow(self._names, pair, carried, aliases, renamed)
        keys = {self._names.cell(term): term.sql(row.padded) for term in message.variables}
        values = {
            self._names.measure(measure): row.product(measure) for measure in message.measures
        }
        first, *second = map(sql.aliased, map(sql.table, sources), aliases)
        matched = [*(term.sql(row.cell) for term in on), *links]
        if pair.must_match is None:
            joins = [sql.join(one, matched, "LEFT" if pair.is_outer else None) for one in second]
            where = [term.sql(row.padded) for term in pair.after] if joins else matched
        else:
            exists = exp.Exists(this=sql.select([sql.literal(1)], second[0], where=matched))
            joins, where = [], [exists if pair.must_match else sql.negate(exists)]
        rows = sql.select(keys | values, first, *joins, where=where)
        if not self._is_merged(message, is_bounded=is_bounded):
            return rows
        return merged(rows, keys, {self._names.measure(m): m for m in message.measures})

    def _carried(self, pair: Pair, branch: Branch, needed: Sequence[Term]) -> list[Term]:
        """What a branch must supply. Equal values that an expression can tell apart, such as a
        month and 30 days, must not be merged, so their text comes along."""
        found = parts(needed, branch.tables)
        for term in needed:
            if term.tables <= branch.tables:
                continue
            is_compared = term.is_a(*terms.COMPARISONS, exp.NullSafeEQ) and pair.split(term)
            if is_compared and len(set(map(self._context.type_of, term.sides))) == 1:
                continue
            for part in parts([term], branch.tables):
                kind, spelt = self._context.type_of(part), terms.cast(part, types.TEXT)
                if types.is_float(kind) and not is_compared:
                    found.append(
                        terms.only_if([terms.binary(exp.EQ, part, terms.number(0))], spelt)
                    )
                elif self._context.engine.merges_unlike_values(kind):
                    found.append(spelt)
        return list(dict.fromkeys(found))

    def _beyond_keys(self, pair: Pair, at: int, carried: Iterable[Term]) -> list[Term]:
        keys = {cells[at] for cells in pair.keys.values()}
        return [term for term in carried if term not in keys]

    def _look_up(
        self, message: JoinMessage, pair: Pair, carried: list[list[Term]], summed: int | None
    ) -> bool:
        """Whether one operand has a single row for each key. The other then need not be merged."""
        others = [self._beyond_keys(pair, at, carried[at]) for at in (0, 1)]
        operands, sizes = message.operands, self._sizes
        if summed is not None:
            operands[1 - summed].must_be_merged |= bool(others[summed])
            return not others[summed]
        if unique := [at for at in (0, 1) if not others[at]]:
            at = min(unique, key=lambda at: any(map(sizes.is_nearly_unique, carried[at])))
            operands[at].must_be_merged = True
            return True
        operands[0].must_be_merged = operands[1].must_be_merged = True
        self.pairings.append(
            (pair, sizes.configurations(others[0]), sizes.configurations(others[1]))
        )
        return False

    def _choose_running_sums(
        self, pair: Pair, later: list[Term], shares: list[list[Measure]]
    ) -> tuple[int, tuple[Comparison, ...]]:
        """The side to sum and its comparisons, where that leaves it the fewest configurations."""
        options = []
        for side, branch in list(enumerate([pair.left, pair.right]))[pair.is_outer :]:
            may_subtract = all(map(is_exact, shares[side]))
            for comparisons in choices(pair, self._context, side=side, may_subtract=may_subtract):
                rest = [term for term in pair.on if term not in {one.term for one in comparisons}]
                kept = parts([*rest, *later], branch.tables)
                cells = [one.summed for one in comparisons]
                left = self._sizes.configurations(self._beyond_keys(pair, side, kept))
                before = self._sizes.configurations(self._beyond_keys(pair, side, [*kept, *cells]))
                if set(cells).isdisjoint(kept) and before >= FEW_VALUES * left:
                    is_framed = is_band(comparisons) and not may_subtract
                    options.append((left, is_framed, -before, side, comparisons))
        return min(options, key=lambda option: option[:3])[3:] if options else (0, ())

    def _running_sums(
        self,
        message: JoinMessage,
        side: int,
        comparisons: tuple[Comparison, ...],
        kept: list[Term],
        measures: list[Measure],
        passed: Mapping[str, str] | None,
    ) -> RunningSums:
        pair, summed, other = message.branch, message.operands[side], message.operands[1 - side]
        assert isinstance(pair, Pair)
        summed.readers, other.readers = summed.readers + 1, other.readers + 1
        measures = list(dict.fromkeys(measures))
        keys = [(cells[side], cells[1 - side], term.kind) for term, cells in pair.keys.items()]
        return RunningSums(
            self._names,
            self._context,
            comparisons,
            summed.name,
            kept,
            measures,
            all(map(is_exact, measures)),
            keys,
            other.name,
            passed,
        )


def merged(rows: exp.Query, keys: Iterable[str], measures: Mapping[str, Measure]) -> exp.Select:
    totals = {name: sql.call(aggregate_of(m), sql.column(name)) for name, m in measures.items()}
    return marginalization_of(rows, keys, totals)
