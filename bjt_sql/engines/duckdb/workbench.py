"""A DuckDB of our own, set up for statements that we have planned to the last join."""

from contextlib import closing, suppress
from typing import Self

import duckdb
import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import WorkTable
from bjt_sql.engines.duckdb.engine import DuckDB, Limits
from bjt_sql.engines.duckdb.exceptions import translated

_UNWANTED = "join_order,build_side_probe_side"
_BATCH_ROWS = 4096
_LEAST_BATCHES = 8


class Workbench(DuckDB):
    """It joins tables in the order in which they are written.

    Its working tables are Arrow's while they fit its share of memory. Threads share a scan of
    DuckDB's own only by 122,880 rows, and filling one costs more than many a step.
    """

    def __init__(self, connection: duckdb.DuckDBPyConnection, limits: Limits) -> None:
        super().__init__(connection, limits)
        self._held: dict[WorkTable, int] = {}
        self._budget = 0.0

    @classmethod
    def in_memory(cls, limits: Limits) -> Self:
        engine = super().in_memory(limits)
        engine.run(sql.setting("disabled_optimizers", _UNWANTED))
        engine._budget = engine.share_of_memory()[0]
        return engine

    def _room(self) -> float:
        return self._budget - sum(self._held.values())

    def create(self, query: exp.Query) -> WorkTable:
        parts, room = [], self._room()
        with closing(self.batches(query)) as batches:
            for part in batches:
                parts.append(part)
                if (room := room - part.get_total_buffer_size()) < 0:
                    break
            else:
                return self.upload(pa.concat_tables(parts))
        return super().create(query)

    def upload(self, data: pa.Table | pa.RecordBatchReader) -> WorkTable:
        if not isinstance(data, pa.Table) or (size := data.get_total_buffer_size()) > self._room():
            with self.register(data) as registered:
                return super().create(sql.star(registered))
        table = WorkTable(self.new_name(), data.num_rows)
        batches = data.to_batches(max(data.num_rows // _LEAST_BATCHES, _BATCH_ROWS))
        with translated():
            self.connection.register(table.name, pa.Table.from_batches(batches, data.schema))
        self._held[table] = size
        return table

    def drop(self, table: WorkTable) -> None:
        if self._held.pop(table, None) is None:
            return super().drop(table)
        with suppress(duckdb.Error):
            self.connection.unregister(table.name)
        return None
