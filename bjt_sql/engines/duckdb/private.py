"""A DuckDB of our own, set up for statements that we have planned to the last join."""

import itertools
from collections.abc import Iterable
from contextlib import closing, suppress
from typing import Self

import duckdb
import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import TempTable
from bjt_sql.engines.duckdb.engine import DuckDB, Limits
from bjt_sql.engines.duckdb.results import translated

_KEPT_OPTIMIZERS = (
    "column_lifetime",
    "cte_inlining",
    "filter_pushdown",
    "materialized_cte",
    "unused_columns",
)
"""The optimizers that stay on. The others gain nothing, and some take gigabytes over a circuit."""
_LEAST_BATCH_ROWS = 4096
"""The fewest rows in the batches into which an Arrow table is cut."""
_LEAST_BATCHES = 8
"""The batches into which a large Arrow table is cut, so that threads can share its scan."""


class PrivateDuckDB(DuckDB):
    """A database of our own that joins tables in written order, and keeps them in Arrow.

    Left to itself, DuckDB would multiply small look-ups with each other before it joined them to
    the cases.

    Temporary tables are Arrow tables while they fit in a third of the memory limit. Threads share a
    scan of DuckDB's own tables only by 122,880 rows, and filling one costs more than many a step.
    """

    def __init__(self, connection: duckdb.DuckDBPyConnection, limits: Limits) -> None:
        super().__init__(connection, limits)
        self._arrow_bytes: dict[TempTable, int] = {}
        """The size of each temporary table that is kept in Arrow."""
        self._budget = 0.0
        self._all_threads = 1

    @classmethod
    def in_memory(cls, limits: Limits) -> Self:
        engine = super().in_memory(limits)
        others = [
            name
            for (name,) in engine.system_rows("optimizers", "name")
            if name not in _KEPT_OPTIMIZERS
        ]
        engine.run(sql.setting("disabled_optimizers", ",".join(others)))
        engine._budget = engine.memory_bytes() / 3
        engine._all_threads = engine.own_threads or 1
        return engine

    def upload_indexed(self, data: pa.Table | pa.RecordBatchReader) -> TempTable:
        """Store the data in a table of DuckDB's own, whose scans can skip rows."""
        with self.register(data) as registered:
            return super().create(sql.star(registered))

    def share_of_memory(self) -> float:
        return self._budget

    def fit_threads(self, bytes_per_thread: float) -> None:
        threads = max(min(int(self._budget / max(bytes_per_thread, 1)), self._all_threads), 1)
        if threads != self.own_threads:
            self.own_threads = threads
            self.run(sql.setting("threads", threads))

    def free_bytes(self) -> float:
        """Return the bytes of the memory budget that tables in Arrow do not take yet."""
        return self._budget - sum(self._arrow_bytes.values())

    def _gather(self, tables: Iterable[pa.Table]) -> tuple[pa.Table, bool]:
        """Read tables until they end or exceed `free_bytes`.

        Returns those that were read as one table, and whether they fit, so that none is left.
        """
        parts, room = [], self.free_bytes()
        for part in tables:
            parts.append(part)
            room -= part.get_total_buffer_size()
            if room < 0:
                break
        return pa.concat_tables(parts), room >= 0

    def create(self, query: exp.Query) -> TempTable:
        """Keep a query's rows in Arrow or, if they prove too many, run it again into DuckDB."""
        with closing(self.batches(query)) as batches:
            table, is_all = self._gather(batches)
        if is_all:
            return self.upload(table)
        del table
        return super().create(query)

    def upload(self, data: pa.Table | pa.RecordBatchReader) -> TempTable:
        """Keep the data in Arrow if it fits in `free_bytes`, and otherwise store it in DuckDB."""
        if not isinstance(data, pa.Table):
            reader = data
            rest = (pa.Table.from_batches([batch]) for batch in reader)
            data, is_all = self._gather(itertools.chain([reader.schema.empty_table()], rest))
            if not is_all:
                batches = itertools.chain(data.to_batches(), reader)
                stream = pa.RecordBatchReader.from_batches(reader.schema, batches)
                return self.upload_indexed(stream)
        size = data.get_total_buffer_size()
        if size > self.free_bytes():
            return self.upload_indexed(data)
        table = TempTable(self.new_name(), data.num_rows)
        parts = data.to_batches(max(data.num_rows // _LEAST_BATCHES, _LEAST_BATCH_ROWS))
        with translated():
            self.connection.register(table.name, pa.Table.from_batches(parts, data.schema))
        self._arrow_bytes[table] = size
        return table

    def drop(self, table: TempTable) -> None:
        if self._arrow_bytes.pop(table, None) is None:
            super().drop(table)
        else:
            with suppress(duckdb.Error):
                self.connection.unregister(table.name)
