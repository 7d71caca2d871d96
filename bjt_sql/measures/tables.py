"""Opening the valuations that some measures read, and finding which of their keys are unique."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import find_algebra
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.in_place import InPlaceSnapshot, sample_in_place
from bjt_sql.engines.base import TempTables
from bjt_sql.engines.connecting import OpenDatabases
from bjt_sql.errors import InputError, errors_at
from bjt_sql.model import types
from bjt_sql.model.names import working_name
from bjt_sql.model.states import fold
from bjt_sql.planner.estimates import Estimate
from bjt_sql.settings import SETTINGS
from bjt_sql.tables.binding import Binding, TableValuation, bind
from bjt_sql.tables.column_types import typed_column
from bjt_sql.tables.table_scans import READ_FAULTS, Column, Scan

SUM = find_algebra("sum")
"""Measures match states and take evidence as this algebra does, whichever the network has."""
Key = tuple[str, tuple[str, ...]]
"""A valuation's name, and some of its variables."""
Link = tuple[str, Key]
"""A valuation's name, and the key by which it is joined to another."""


class OpenTables:
    """All the valuations of a network, with their columns and variables known but no rows read."""

    def __init__(self, catalog: Catalog, databases: OpenDatabases) -> None:
        """Open each valuation's table. Raise InputError if one is from a model file."""
        self._databases, self._listed = databases, catalog.listed
        self._valuations = {table.name: table for table in catalog.table_valuations()}
        if not self._valuations or len(self._valuations) < len(catalog.sources):
            raise InputError(
                "measures need a network of tables alone; open a folder or a manifest, or `add` "
                "tables to an empty Network"
            )
        self.scans: dict[str, Scan] = {}
        self.variables: dict[str, Mapping[str, str]] = {}
        """For each valuation, the column or expression of each of its variables."""
        for name, valuation in self._valuations.items():
            with errors_at(valuation.place, *READ_FAULTS):
                self.scans[name] = scan = valuation.relation.scan(databases)
                if valuation.variables is None:
                    columns = bind(valuation, scan, self._listed).variables
                    self.variables[name] = {v: column.name for v, column in columns.items()}
                else:
                    self.variables[name] = valuation.variables

    def reading(self, name: str, columns: Iterable[Column]) -> TableValuation:
        """Return a valuation of the same table, whose variables are these columns."""
        variables = {column.alias: column.name for column in columns}
        return dataclasses.replace(self._valuations[name], variables=variables, value=None)

    def sample(
        self,
        temp_tables: TempTables,
        variables: Mapping[str, Collection[str]],
        columns: Mapping[str, Mapping[Column, str]],
    ) -> InPlaceSnapshot:
        """Return a snapshot of the valuations in `variables`, each with only the variables there.

        `columns` has our name for each further column that a valuation must supply.
        """
        bound = []
        for name, wanted in variables.items():
            texts = {v: text for v, text in self.variables[name].items() if v in wanted}
            valuation = dataclasses.replace(self._valuations[name], variables=texts, value=None)
            with errors_at(valuation.place, *READ_FAULTS):
                bound.append((valuation, self._bind(valuation, columns[name])))
        return sample_in_place(temp_tables, SUM, self._listed, bound)

    def _bind(self, valuation: TableValuation, columns: Mapping[Column, str]) -> Binding:
        """Bind a valuation's variables, and further columns under our names for them.

        A text file is parsed once, into a temporary table, and its further columns get types.
        """
        scan, texts = self.scans[valuation.name], dict(valuation.variables or {})
        if scan.text is not None:
            mentioned = fold(" ".join(texts.values()).replace('""', '"'))
            used = (c for c in scan.columns if c in columns or fold(c.name) in mentioned)
            scan = self._stored(scan, [*used] or scan.columns[:1])
        binding = bind(valuation, scan, self._listed, kept=list(columns))
        if scan.text is None:
            return dataclasses.replace(binding, others={n: c for c, n in columns.items()})
        typed = {name: typed_column(scan, c, valuation.place) for c, name in columns.items()}
        scan, others = binding.scan.selecting([*binding.variables.values()] or scan.columns, typed)
        return dataclasses.replace(binding, scan=self._stored(scan, scan.columns), others=others)

    def _stored(self, scan: Scan, columns: Sequence[Column]) -> Scan:
        """Copy some of a scan's columns to a temporary table of this call, and return its scan."""
        aliases = [column.alias for column in columns]
        temp_tables = self._databases.enter_context(TempTables.on(scan.engine))
        copy = temp_tables.create(sql.select(aliases, scan.rows())).reference()
        return dataclasses.replace(
            scan, source=copy, columns=columns, is_in_place=False, own_names=aliases
        )


class Tables:
    """The tables that a report reads, as SQL over our own names for their columns."""

    def __init__(self, temp_tables: TempTables, snapshot: InPlaceSnapshot) -> None:
        self._engine = temp_tables.engine
        self._tables = {table.name: table for table in snapshot.valuations}
        self.variables = snapshot.variables
        self.names = {name: working_name(f"v {name}", n) for n, name in enumerate(self.variables)}
        """The name of each variable's column."""
        self.unique: set[Key] = set()
        """The keys that `prove_keys` has found to have no value twice."""
        self.matched: set[Link] = set()
        """The links by which every row surely has a match, so that an inner join loses none. Their
        keys are integers without a gap, which DuckDB then looks up in an array."""

    def variables_of(self, name: str) -> tuple[str, ...]:
        """Return the variables that are read from a valuation."""
        return self._tables[name].variables

    def rows(self, name: str, variables: Iterable[str], *, is_own: bool = False) -> exp.Select:
        """Select some variables of a valuation and, if it `is_own`, the columns of aggregates."""
        table = self._tables[name].expression
        columns = [(self.names[variable], table.columns[variable]) for variable in variables]
        copies = {name: cell.copy() for name, cell in [*columns, *(table.others if is_own else ())]}
        return sql.select(copies or {"one": sql.literal(1)}, table.source.copy())

    def holders(self, variable: str) -> list[str]:
        """Return the valuations that have a variable."""
        return [name for name, table in self._tables.items() if variable in table.variables]

    def estimate(self, name: str) -> Estimate:
        """Return a valuation's rows, and the distinct values that its sample suggests."""
        statistics = self._tables[name].statistics
        return Estimate(max(statistics.rows, 1), dict(statistics.distinct.items()))

    def seems_unique(self, key: Key) -> bool:
        """Whether a valuation's sample suggests that few of its rows agree in these variables."""
        return self.estimate(key[0]).is_nearly_unique(key[1])

    def prove_keys(self, links: Iterable[Link]) -> None:
        """Count the keys of these links, and fill in `unique` and `matched`.

        A key whose sample has many repeats is not counted, and is taken to fan out.
        """
        links = [link for link in dict.fromkeys(links) if self.seems_unique(link[1])]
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
