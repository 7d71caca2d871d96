"""The tables that a report reads, as SQL, and which of their keys are unique."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.catalog.in_place import InPlaceSnapshot
from bjt_sql.catalog.open_variables import OpenVariable
from bjt_sql.engines.base import Rejected
from bjt_sql.engines.query_engine import QueryEngine
from bjt_sql.errors import errors_at, some_names
from bjt_sql.model import types
from bjt_sql.model.names import working_name
from bjt_sql.planner.estimates import Estimate
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import Expr

Key = tuple[str, tuple[str, ...]]
"""A valuation's name, and some of its variables."""
Link = tuple[str, Key]
"""A valuation's name, and the key by which it is joined to another."""


class Tables:
    """The tables that a report reads, as SQL over our own names for their columns."""

    def __init__(self, engine: QueryEngine, snapshot: InPlaceSnapshot) -> None:
        self._engine = engine
        self._tables = {table.name: table for table in snapshot.valuations}
        self.variables = snapshot.variables
        self.names = {name: working_name(f"v {name}", n) for n, name in enumerate(self.variables)}
        """The name of each variable's column."""
        self.unique: set[Key] = set()
        """The keys that `prove_keys` has found to have no value twice."""
        self.matched: set[Link] = set()
        """The links by which every row surely has a match, so that an inner join loses none. Their
        keys are integers without a gap, which DuckDB then looks up in an array."""
        self.enums: dict[str, exp.DataType] = {}
        """The ENUM that each of some variables is cast to, which fails on any other label."""
        self._counted: set[Link] = set()
        self._collated: dict[str, Expr] = {}
        """A NULL that carries the collation, for each variable that has one in any of the tables
        that share it. COALESCE with that NULL gives the other tables' columns the collation too."""
        for name, variable in self.variables.items():
            if variable.type == types.TEXT and (null := self._collated_null(name)) is not None:
                self._collated[name] = null

    def _collated_null(self, variable: str) -> Expr | None:
        """Return a NULL with the collation of a variable's columns, if they need one in common.

        Raises InputError if two have different ones.
        """
        holders = self.holders(variable)
        if len(holders) < 2:
            return None
        columns = [self.rows(name, [variable]) for name in holders]
        texts = [self._engine.render(column.copy()) for column in columns]
        if not self._engine.unusual_comparisons(texts):
            return None
        nulls = [exp.Subquery(this=column.limit(0)) for column in columns]
        joins = (sql.equal(a.copy(), b.copy()) for a, b in itertools.combinations(nulls, 2))
        with errors_at(f"variable {variable!r} in {some_names(holders)}", Rejected):
            self._engine.describe(sql.select([sql.all_of(joins)]))
        return sql.call("COALESCE", *nulls)

    def variables_of(self, name: str) -> tuple[str, ...]:
        """Return the variables that are read from a valuation."""
        return self._tables[name].variables

    def rows(self, name: str, variables: Iterable[str], *, is_own: bool = False) -> exp.Select:
        """Select some variables of a valuation and, if it `is_own`, the columns of aggregates."""
        table = self._tables[name].expression
        columns = {}
        for variable in variables:
            cell = table.columns[variable].copy()
            if variable in self._collated:
                # Each table must then group its states as a join would match them.
                cell = sql.call("COALESCE", self._collated[variable].copy(), cell)
            elif variable in self.enums:
                cell = exp.Cast(this=cell, to=self.enums[variable].copy())
            columns[self.names[variable]] = cell
        columns |= {name: cell.copy() for name, cell in table.others if is_own}
        return sql.select(columns or {"one": sql.literal(1)}, table.source.copy())

    def holders(self, variable: str) -> list[str]:
        """Return the valuations that have a variable."""
        return [name for name, table in self._tables.items() if variable in table.variables]

    def estimate(self, name: str) -> Estimate:
        """Return a valuation's rows, and the distinct values that its sample suggests."""
        statistics = self._tables[name].statistics
        return Estimate(max(statistics.rows, 1), dict(statistics.distinct.items()))

    def sampled_labels(self, variable: str) -> list[str]:
        """Return a variable's labels if it is text in one table, whose sample seems to have all."""
        states, (holder, *others) = self.variables[variable], self.holders(variable)
        if others or states.type != types.TEXT or not isinstance(states, OpenVariable):
            return []
        is_whole = self.estimate(holder).distinct[variable] <= len(states.known) + 1  # With NULL.
        return sorted(states.known) if is_whole else []

    def seems_unique(self, key: Key) -> bool:
        """Whether a valuation's sample suggests that few of its rows agree in these variables."""
        return self.estimate(key[0]).is_nearly_unique(key[1])

    def has_repeats(self, key: Key) -> bool:
        """Whether some rows of a valuation agree in these variables. This may scan them all."""
        return key not in self.unique and self._engine.run(self._repeats(key))[0][0] > 0

    def has_match(self, name: str, key: Key) -> bool:
        """Whether some row of a valuation has the same value of a key as some row of its table."""
        on = sql.matching([self.names[variable] for variable in key[1]], "a", "b")
        match = sql.select([sql.literal(1)], sql.aliased(self.rows(*key), "b"), where=on)
        rows = sql.aliased(self.rows(name, key[1]), "a")
        return bool(self._engine.run(sql.star(rows, [exp.Exists(this=match)], limit=1)))

    def assume_unique(self, links: Iterable[Link]) -> None:
        """Record that the keys of these links were proved unique earlier, so none is counted."""
        for link in links:
            self._counted.add(link)
            self.unique.add(link[1])

    def prove_keys(self, links: Iterable[Link]) -> None:
        """Count the keys of these links, and fill in `unique` and `matched`.

        A key whose sample has many repeats is not counted, and is taken to fan out.
        """
        links = [link for link in dict.fromkeys(links) if link not in self._counted]
        self._counted.update(links)
        links = [link for link in links if self.seems_unique(link[1])]
        keys = list(dict.fromkeys(key for _, key in links))
        integers = list(filter(self._is_integer, keys)) if self._engine.scans_cheaply else []
        gapless = {}
        spans = self._single_rows([self._span(key, counts_distinct=True) for key in integers])
        for key, (low, high, count, distinct) in zip(integers, spans, strict=True):
            if distinct == count:
                self.unique.add(key)
                if count == high - low + 1:
                    gapless[key] = low, high
        unsure = [key for key in keys if key not in self.unique]
        repeats = self._single_rows(list(map(self._repeats, unsure)))
        self.unique.update(key for key, (count,) in zip(unsure, repeats, strict=True) if not count)

        least = SETTINGS.least_rows_to_match_keys
        links = [(t, key) for t, key in links if key in gapless and self.estimate(t).rows >= least]
        links = [(t, key) for t, key in links if key[1][0] in self.variables_of(t)]
        spans = self._single_rows([self._span((parent, key[1])) for parent, key in links])
        for (parent, key), (low, high, count, rows) in zip(links, spans, strict=True):
            if 0 < count == rows and gapless[key][0] <= low and high <= gapless[key][1]:
                self.matched.add((parent, key))

    def _is_integer(self, key: Key) -> bool:
        """Whether a key is one variable, whose states are integers."""
        return len(key[1]) == 1 and types.is_integer(self.variables[key[1][0]].type)

    def _span(self, key: Key, *, counts_distinct: bool = False) -> exp.Select:
        """Select an integer key's least and greatest value, its values' count, and the rows'.

        With `counts_distinct`, the last is a lower bound on the distinct values instead.
        """
        column = sql.column(self.names[key[1][0]])
        ends = [sql.call("COALESCE", sql.call(end, column.copy()), 0) for end in ("MIN", "MAX")]
        last = sql.count()
        if counts_distinct:
            last = self._engine.least_distinct(column.copy(), self.estimate(key[0]).rows)
        return sql.select([*ends, exp.Count(this=column), last], self.rows(key[0], key[1]))

    def _repeats(self, key: Key) -> exp.Select:
        """Select how many of a key's values have several rows. A NULL matches nothing anyway."""
        columns = [self.names[variable] for variable in key[1]]
        repeated = sql.select(
            {"one": sql.literal(1)},
            self.rows(*key),
            where=[sql.not_null(sql.column(name)) for name in columns],
            group=columns,
            having=[sql.less(1, sql.count())],
        )
        return sql.select([sql.count()], repeated)

    def _single_rows(self, queries: Sequence[exp.Select]) -> list[tuple[Any, ...]]:
        """Return the one row of each query, by one statement. Their columns must be alike."""
        numbered = [sql.project(q, [sql.literal(n), *q.selects]) for n, q in enumerate(queries)]
        rows = self._engine.run(sql.union_all(numbered)) if queries else []
        return [row[1:] for row in sorted(rows)]
