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

# The others have nothing to gain here, and some take gigabytes over a circuit.
_OPTIMIZERS = (
    "column_lifetime",
    "cte_inlining",
    "filter_pushdown",
    "materialized_cte",
    "unused_columns",
)
_BATCH_ROWS = 4096
_LEAST_BATCHES = 8


class PrivateDuckDB(DuckDB):
    """It joins tables in the order in which they are written. Left to itself, DuckDB would
    multiply small look-ups with each other before it joined them to the cases.

    Its working tables are Arrow's while they fit its share of memory. Threads share a scan of
    DuckDB's own only by 122,880 rows, and filling one costs more than many a step.
    """

    def __init__(self, connection: duckdb.DuckDBPyConnection, limits: Limits) -> None:
        super().__init__(connection, limits)
        self._held: dict[TempTable, int] = {}
        self._budget = 0.0
        self._all_threads = 1

    @classmethod
    def in_memory(cls, limits: Limits) -> Self:
        engine = super().in_memory(limits)
        others = [
            name for (name,) in engine.listing("optimizers", "name") if name not in _OPTIMIZERS
        ]
        engine.run(sql.setting("disabled_optimizers", ",".join(others)))
        engine._budget = engine.memory_bytes() / 3
        engine._all_threads = engine.own_threads or 1
        return engine

    def upload_indexed(self, data: pa.Table | pa.RecordBatchReader) -> TempTable:
        with self.register(data) as registered:
            return super().create(sql.star(registered))

    def share_of_memory(self) -> float:
        return self._budget

    def fit_threads(self, size: float) -> None:
        threads = max(min(int(self._budget / max(size, 1)), self._all_threads), 1)
        if threads != self.own_threads:
            self.own_threads = threads
            self.run(sql.setting("threads", threads))

    def free_bytes(self) -> float:
        return self._budget - sum(self._held.values())

    def _gathered(self, tables: Iterable[pa.Table]) -> tuple[pa.Table, bool]:
        """As many as there is room for, and whether that is all."""
        parts, room = [], self.free_bytes()
        for part in tables:
            parts.append(part)
            room -= part.get_total_buffer_size()
            if room < 0:
                break
        return pa.concat_tables(parts), room >= 0

    def create(self, query: exp.Query) -> TempTable:
        with closing(self.batches(query)) as batches:
            table, is_all = self._gathered(batches)
        if is_all:
            return self.upload(table)
        del table
        return super().create(query)

    def upload(self, data: pa.Table | pa.RecordBatchReader) -> TempTable:
        if not isinstance(data, pa.Table):
            reader = data
            rest = (pa.Table.from_batches([batch]) for batch in reader)
            data, is_all = self._gathered(itertools.chain([reader.schema.empty_table()], rest))
            if not is_all:
                batches = itertools.chain(data.to_batches(), reader)
                return self.upload_indexed(
                    pa.RecordBatchReader.from_batches(reader.schema, batches)
                )
        size = data.get_total_buffer_size()
        if size > self.free_bytes():
            return self.upload_indexed(data)
        table = TempTable(self.new_name(), data.num_rows)
        parts = data.to_batches(max(data.num_rows // _LEAST_BATCHES, _BATCH_ROWS))
        with translated():
            self.connection.register(table.name, pa.Table.from_batches(parts, data.schema))
        self._held[table] = size
        return table

    def drop(self, table: TempTable) -> None:
        if self._held.pop(table, None) is None:
            super().drop(table)
        else:
            with suppress(duckdb.Error):
                self.connection.unregister(table.name)
