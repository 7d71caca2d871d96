"""A network's tables as a script reads them. Nothing here is tied to the network."""

import dataclasses
import itertools
from collections.abc import Mapping

from bjt_sql import sql
from bjt_sql.algebra.belief import FOCAL
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.in_place import InPlaceTable, TableExpression
from bjt_sql.catalog.schemas import has_large_table
from bjt_sql.catalog.snapshot import Measured, Snapshot
from bjt_sql.engines.dialects import Dialect
from bjt_sql.errors import TooLarge
from bjt_sql.formats.export import Export
from bjt_sql.model.valuations import DenseValuation
from bjt_sql.tables.writing import rows_of

# A script that listed more would take gigabytes to write.
MOST_LISTED_ROWS = 1_000_000


class ScriptTables:
    def __init__(self, catalog: Catalog, snapshot: Snapshot, export: Export) -> None:
        self.dialect = catalog.borrowed.dialect if catalog.borrowed else Dialect.name
        self._algebra, self._snapshot = catalog.algebra, snapshot.detached()
        self._stored, self._focal = export.names, export.focal
        # Small files are read from a store, so that the script does not depend on their paths.
        may_last = catalog.is_in_database or has_large_table(snapshot)
        self._lasting = {
            table.name: dataclasses.replace(table.readable, source=table.lasting)
            for table in snapshot.valuations
            if may_last and isinstance(table, InPlaceTable) and table.lasting is not None
        }
        sources = catalog.sources.items()
        self._dense = {name: one for name, one in sources if isinstance(one, DenseValuation)}
        tables = [table for table in snapshot.valuations if table.name not in self._dense]
        fits = sum(table.statistics.rows for table in tables) <= MOST_LISTED_ROWS
        self._rows = {table.name: export.texts(table.name) for table in tables if fits}

    def are_in_place(self, dialect: Dialect) -> bool:
        """Whether a script in this dialect reads the user's own tables."""
        has_all = len(self._lasting) == len(self._snapshot.valuations)
        return has_all and dialect.name == self.dialect

    def readable_in(self, dialect: Dialect) -> tuple[Mapping[str, TableExpression], str]:
        """The tables, and in words the database that has them."""
        tables = self._snapshot.valuations
        if self.are_in_place(dialect):
            return self._lasting, "the database that holds its tables"
        if dialect.reads_files:
            return {t.name: self._in_store(t) for t in tables}, "the store that `bjt save` writes"
        return {table.name: self._listed(table) for table in tables}, "any database"

    def _in_store(self, table: Measured) -> TableExpression:
        stored = self._stored[table.name]
        cells = dict(zip(table.variables, map(sql.column, stored.columns), strict=True))
        focal = sql.column(FOCAL) if table.name in self._focal else None
        return TableExpression(sql.table(stored.table), cells, sql.column(stored.value), focal)

    def _listed(self, table: Measured) -> TableExpression:
        variables = [self._snapshot.variables[name] for name in table.variables]
        if table.name in self._dense:
            values = self._algebra.read_weights(self._dense[table.name].values).tolist()
            cells = zip(itertools.product(*(v.states for v in variables)), values, strict=True)
            rows = [(*key, repr(value)) for key, value in cells if value != self._algebra.zero]
        elif table.name in self._rows:
            rows = rows_of(self._rows[table.name])
        else:
            raise TooLarge(
                f"the script would have to list over {MOST_LISTED_ROWS:,} rows; load the tables "
                "into that database, and plan there with --database"
            )
        return TableExpression.of_texts(
            rows, {v.name: v.type for v in variables}, table.statistics.value_type
        )
