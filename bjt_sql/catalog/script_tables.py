"""A network's tables as a script reads them."""

import dataclasses
import itertools
from collections.abc import Mapping

from bjt_sql import sql
from bjt_sql.algebra.belief import FOCAL
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.in_place import InPlaceTable, TableExpression
from bjt_sql.catalog.schemas import has_large_table
from bjt_sql.catalog.snapshot import MeasuredValuation, Snapshot
from bjt_sql.engines.dialects import Dialect
from bjt_sql.errors import TooLarge
from bjt_sql.formats.contents import Export
from bjt_sql.model.valuations import DenseValuation
from bjt_sql.tables.writing import rows_of

# A script that listed more rows would take gigabytes to write.
MOST_LISTED_ROWS = 1_000_000


class ScriptTables:
    """All that is needed to write a network's tables into a script, even once it is closed.

    A script reads them in place, from a saved store, or from VALUES lists, as its dialect allows.
    """

    def __init__(self, catalog: Catalog, snapshot: Snapshot, export: Export) -> None:
        self.dialect = catalog.borrowed.dialect if catalog.borrowed else Dialect.name
        self._algebra = catalog.algebra
        self._snapshot = snapshot.detached()
        self._stored, self._focal = export.names, export.focal
        # Small files are read from a store, so that the script does not depend on their paths.
        may_stay = catalog.is_in_database or has_large_table(snapshot)
        self._in_place = {
            table.name: dataclasses.replace(table.expression, source=table.script_source)
            for table in snapshot.valuations
            if may_stay and isinstance(table, InPlaceTable) and table.script_source is not None
        }
        sources = catalog.sources.items()
        self._dense = {
            name: source for name, source in sources if isinstance(source, DenseValuation)
        }
        tables = [table for table in snapshot.valuations if table.name not in self._dense]
        fits = sum(table.statistics.rows for table in tables) <= MOST_LISTED_ROWS
        self._rows = {table.name: export.texts(table.name) for table in tables if fits}

    def are_in_place(self, dialect: Dialect) -> bool:
        """Whether a script in this dialect reads the user's own tables."""
        has_all = len(self._in_place) == len(self._snapshot.valuations)
        return has_all and dialect.name == self.dialect

    def readable_in(self, dialect: Dialect) -> tuple[Mapping[str, TableExpression], str]:
        """Return how a script reads each valuation, and in words which database it must run on."""
        tables = self._snapshot.valuations
        if self.are_in_place(dialect):
            return self._in_place, "the database that holds its tables"
        if dialect.reads_files:
            return {t.name: self._in_store(t) for t in tables}, "the store that `bjt save` writes"
        return {table.name: self._as_values(table) for table in tables}, "any database"

    def _in_store(self, table: MeasuredValuation) -> TableExpression:
        """Return a valuation as it is read from the store that `bjt save` writes."""
        stored = self._stored[table.name]
        columns = dict(zip(table.variables, map(sql.column, stored.columns), strict=True))
        focal = sql.column(FOCAL) if table.name in self._focal else None
        return TableExpression(sql.table(stored.table), columns, sql.column(stored.value), focal)

    def _as_values(self, table: MeasuredValuation) -> TableExpression:
        """Return a valuation as a VALUES list. Raise TooLarge if the network has too many rows."""
        variables = [self._snapshot.variables[name] for name in table.variables]
        if table.name in self._dense:
            values = self._algebra.read_weights(self._dense[table.name].values).tolist()
            entries = zip(itertools.product(*(v.states for v in variables)), values, strict=True)
            rows = [(*key, repr(value)) for key, value in entries if value != self._algebra.zero]
        elif table.name in self._rows:
            rows = rows_of(self._rows[table.name])
        else:
            raise TooLarge(
                f"the script would have to list over {MOST_LISTED_ROWS:,} rows; load the tables "
                "into that database, and plan there with --database"
            )
        return TableExpression.from_rows(
            rows, {v.name: v.type for v in variables}, table.statistics.value_type
        )
