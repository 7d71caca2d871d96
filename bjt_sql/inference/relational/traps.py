"""Warnings for a product under `sum` that is probably not the total that its author meant.

The *facts* are the only table that holds a value. *Links* lead from them to the other tables, as a
tree. Some links *keep* a fact if it has a match along all of them at once, which nested semi-joins
tell without forming the join:

    SELECT COUNT(*) FROM sales WHERE EXISTS (SELECT 1 FROM orders WHERE ... AND EXISTS (...))
"""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.catalog.coded import code_columns
from bjt_sql.catalog.in_place import BoundTables, InPlaceSnapshot, InPlaceTable
from bjt_sql.catalog.mismatches import near_miss
from bjt_sql.engines.base import Engine
from bjt_sql.errors import some_names, warn
from bjt_sql.model.evidence_sql import fits_evidence, with_evidence
from bjt_sql.model.questions import Query
from bjt_sql.model.states import fold
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import Expr
from bjt_sql.tables.binding import VALUE_NAMES, Binding, TableValuation

# Beside another name for the value, "weight" is more likely to be what a thing weighs.
_FACTOR_NAMES = set(VALUE_NAMES) - {"weight"}


@dataclass(frozen=True)
class _Link:
    """The join of a table to its parent, which is one step nearer to the root."""

    parent: InPlaceTable
    table: InPlaceTable

    @property
    def key(self) -> list[str]:
        """The variables that the two tables share."""
        return [name for name in self.table.variables if name in self.parent.variables]

    def __str__(self) -> str:
        return f"from {self.parent.name!r} to {self.table.name!r} on {some_names(self.key)}"


def _links_from(root: InPlaceTable, tables: Sequence[InPlaceTable]) -> list[_Link]:
    """Return a link to each table that is connected to the root, parents first.

    The widest keys are taken first, so the links hold every condition of a join without cycles.
    """
    best = {table: _Link(root, table) for table in tables if table is not root}
    links = []
    while best and (link := max(best.values(), key=lambda link: len(link.key))).key:
        links.append(best.pop(link.table))
        for table, known in best.items():
            best[table] = max(known, _Link(link.table, table), key=lambda link: len(link.key))
    return links


def _cyclic_variables(root: InPlaceTable, links: Sequence[_Link]) -> list[str]:
    """Return the variables that some tables share without a path of links that holds them."""
    new = [name for link in links for name in link.table.variables if name not in link.key]
    return [name for name, count in Counter([*root.variables, *new]).items() if count > 1]


def _value_name(valuation: TableValuation, binding: Binding) -> str:
    """Return a table's value as the user or the table spells it, or "" if it has none."""
    alias = binding.written.name if binding.written else None
    return valuation.value or next((c.name for c in binding.scan.columns if c.alias == alias), "")


def may_have_traps(bound: BoundTables, snapshot: InPlaceSnapshot) -> bool:
    """Whether several tables are joined, and are not the factors of a model.

    Factors may be independent, and a row that one lacks is a zero that was meant. They come from a
    model file, or each has a value under a name that models use.
    """
    names = [fold(_value_name(table, binding)) for table, binding in bound if binding.variables]
    are_factors = set(names) <= _FACTOR_NAMES or set(names) == {"weight"}
    return len(names) > 1 and len(bound) == len(snapshot.valuations) and not are_factors


class Traps:
    """The checks of one question about tables that `may_have_traps`."""

    def __init__(
        self, engine: Engine, bound: BoundTables, snapshot: InPlaceSnapshot, query: Query
    ) -> None:
        self._engine, self._variables, self._query = engine, snapshot.variables, query
        self._tables = [table for table in snapshot.valuations if table.variables]
        self._bound = {pair[0].name: pair for pair in bound if pair[1].variables}
        self._values = {name: _value_name(*pair) for name, pair in self._bound.items()}
        self._evidence = set(with_evidence(query))
        self._columns = dict(zip(self._variables, code_columns(len(self._variables)), strict=True))

    def warn_of_cross_joins(self) -> None:
        """Warn if some tables have no path of shared variables to the first."""
        first = self._tables[0]
        linked = [first, *(link.table for link in _links_from(first, self._tables))]
        if not (others := [table for table in self._tables if table not in linked]):
            return
        ours, theirs = ({v: t.name for t in part for v in t.variables} for part in (linked, others))
        remedy = "give the columns that should match one name, or one variable in `variables`"
        if pair := near_miss(list(ours), list(theirs)):
            a, b = pair
            remedy = f"{a!r} in {ours[a]!r} is not {b!r} in {theirs[b]!r}; {remedy}"
        warn(
            f"no variable links {some_names([table.name for table in linked])} to "
            f"{some_names([table.name for table in others])}, "
            f"so each row is joined to every row: {remedy}"
        )

    def warn_of_unnamed_factors(self) -> None:
        """Warn of each column that is a factor only because of its name.

        If the user has named no value, that of the main table is taken to be meant: the largest
        table with a column `value`, or else the largest.
        """
        values = {name: fold(value) for name, value in self._values.items()}
        unnamed = {
            name: valuation.place
            for name, (valuation, _) in self._bound.items()
            if valuation.value is None
            and values[name] not in ("", fold(valuation.value_column or ""))
        }
        if len(unnamed) == sum(map(bool, values.values())):
            ranks = {
                table.name: (
                    values[table.name] == "value",
                    table.statistics.rows,
                    table.name in unnamed,
                )
                for table in self._tables
            }
            unnamed.pop(max(ranks, key=ranks.__getitem__), None)
        for name, place in unnamed.items():
            warn(
                f"{place}: the column {self._values[name]!r} multiplies every sum, only because of "
                "its name; name the table's `variables` if it should not, "
                "or its `value` if it should"
            )

    def warn_of_dropped_rows(self, joined: int | None, *, needs_sign: bool = False) -> None:
        """Warn if the join drops facts that fit the evidence.

        `joined` is the number of the join's rows, if it is known. With `needs_sign`, even few facts
        are matched only if there is a sign that some are dropped.
        """
        valued = [table for table in self._tables if self._values[table.name]]
        if len(valued) != 1:
            return
        (facts,) = valued
        links = _links_from(facts, self._tables)
        filtering, cyclic = self._links_to_evidence(links), _cyclic_variables(facts, links)
        others = [link for link in links if link not in filtering]
        causes, kept = [], None if self._evidence else facts.statistics.rows
        # A cycle loses rows by itself, so there a loss is no reason to suspect a link.
        are_few = facts.statistics.rows <= SETTINGS.most_rows_to_match and not needs_sign
        if are_few or self._has_sign(facts, others, None if cyclic or self._evidence else joined):
            stops = range(len(others) + 1)
            counts = self._counts([self._kept(facts, filtering + others[:n]) for n in stops])
            for link, (before, after) in zip(others, itertools.pairwise(counts), strict=True):
                if after < before:
                    causes.append(f"{before - after:,} with no match {link}")
            kept = counts[-1]
        if cyclic and joined is not None and kept is not None and joined < kept:
            causes.append(f"at least {kept - joined:,} whose tables differ on {some_names(cyclic)}")
        if causes:
            value = self._values[facts.name]
            measure = f"sum({facts.name}.{value if value.isidentifier() else 'COLUMN'})"
            warn(
                f"the join drops rows of {facts.name!r}: {', and '.join(causes)}; "
                f"to keep such rows, ask for --measure 'NAME={measure}' (in Python, measures=)"
            )

    def _links_to_evidence(self, links: Sequence[_Link]) -> list[_Link]:
        """Return the links on the way to evidence. A fact with no match there does not fit it."""
        found: list[_Link] = []
        for link in reversed(links):
            has_evidence = self._evidence & set(link.table.variables) - set(link.key)
            if has_evidence or any(other.parent is link.table for other in found):
                found.append(link)
        return found

    def _has_sign(self, facts: InPlaceTable, links: Sequence[_Link], joined: int | None) -> bool:
        """Whether there is a sign that one of these links drops some of the facts.

        The sign is a join with fewer rows than the facts. If the join has more, or has not been
        counted, it is a row without a match among the first rows of a link's parent.
        """
        if joined is not None and joined <= facts.statistics.rows:
            return joined < facts.statistics.rows
        limit, first = SETTINGS.sampled_rows_to_match, {}
        for link in links:
            if link.parent not in first:
                first[link.parent] = self._rows(link.parent).limit(limit, copy=False)
            first[link.parent] = self._matched(first[link.parent], link, self._rows(link.table))
        tried = [min(limit, parent.statistics.rows) for parent in first]
        return bool(first) and self._counts(list(first.values())) != tried

    def _kept(self, table: InPlaceTable, links: Sequence[_Link]) -> exp.Select:
        """Select a table's rows that fit the evidence on them, and that the links below it keep."""
        fitting = [
            fits_evidence(self._query, self._variables[name], column.copy())
            for name, column in table.expression.columns.items()
            if name in self._evidence
        ]
        rows = self._rows(table, fitting)
        for link in links:
            if link.parent is table:
                rows = self._matched(rows, link, self._kept(link.table, links))
        return rows

    def _rows(self, table: InPlaceTable, where: Sequence[Expr] = ()) -> exp.Select:
        """Select the variables of a table's rows that meet these conditions."""
        keys = {self._columns[name]: key.copy() for name, key in table.expression.columns.items()}
        return table.expression.select(keys, where)

    def _matched(self, rows: exp.Select, link: _Link, matches: exp.Select) -> exp.Select:
        """Select those rows of a link's parent that have one of `matches`, rows of its table."""
        on = sql.matching([self._columns[name] for name in link.key], "a", "b")
        match = sql.select([sql.literal(1)], sql.aliased(matches, "b"), where=on)
        return sql.star(sql.aliased(rows, "a"), [exp.Exists(this=match)])

    def _counts(self, queries: Sequence[exp.Select]) -> list[int]:
        """Return how many rows each query selects. One statement counts them all."""
        counts = (exp.Subquery(this=sql.select([sql.count()], query)) for query in queries)
        columns = dict(zip(code_columns(len(queries)), counts, strict=True))
        return list(self._engine.run(sql.select(columns))[0])
