"""Tables that a program holds: pandas, Polars, Arrow and Spark, and DuckDB relations."""

import dataclasses
import hashlib
import sys
from collections.abc import Hashable, Sized
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import duckdb
import pyarrow as pa

from bjt_sql.engines.duckdb.arrow_results import arrow_table_of
from bjt_sql.engines.open_databases import OpenDatabases
from bjt_sql.errors import InputError
from bjt_sql.model.names import distinct_names
from bjt_sql.tables.pandas_types import from_pandas, levels_of, readable
from bjt_sql.tables.relations import Relation
from bjt_sql.tables.table_scans import Scan, described


@dataclass(frozen=True, eq=False)
class Frame(Relation):
    """A pandas, Polars or Arrow table, or a DuckDB relation."""

    data: Any

    @classmethod
    def of(cls, data: Any) -> Relation:
        if type(data).__module__.startswith("pyspark.sql") and hasattr(type(data), "sparkSession"):
            return SparkFrame(data)
        if isinstance(data, pa.RecordBatchReader):  # It can be read only once.
            return cls(data.read_all())
        if not is_frame(data) or type(data).__name__ in ("Series", "ChunkedArray"):
            raise InputError(
                f"a {type(data).__name__} is not a table; "
                "give a pandas, Polars or Arrow table, a DuckDB relation, a path or a table's name"
            )
        return cls(data)

    def query(self) -> str | None:
        """That of a DuckDB relation."""
        return self.data.sql_query() if isinstance(self.data, duckdb.DuckDBPyRelation) else None

    def __reduce__(self) -> tuple[Any, ...]:
        """A relation stays with its connection, so its rows go in its place."""
        is_relation = isinstance(self.data, duckdb.DuckDBPyRelation)
        return Frame, (arrow_table_of(self.data) if is_relation else self.data,)

    def _arrow(self, databases: OpenDatabases) -> pa.Table:
        data = self.data
        if isinstance(data, duckdb.DuckDBPyRelation):
            databases.make_way()
            data = arrow_table_of(data)
        if is_pandas(data):
            data = with_index_columns(data)
            arrays = [from_pandas(series) for _, series in data.items()]
            return pa.table(arrays, names=[str(name) for name in data.columns])
        try:
            table = pa.table(data.collect() if hasattr(type(data), "collect") else data)
        except pa.ArrowInvalid as error:
            raise InputError(f"{error}; cast that column to a type that Arrow has") from error
        return pa.table(list(map(readable, table.columns)), names=table.column_names)

    def scan(self, databases: OpenDatabases) -> Scan:
        table = self._arrow(databases)
        if not table.num_columns:
            raise InputError("the table has no columns; give it at least one")
        renamed = table.rename_columns(distinct_names(table.column_names))
        source = databases.enter_context(databases.work.register(renamed))
        scan = described(databases.work, source, table.column_names)
        # Any other dictionary only saves space, and may hold what the column never did.
        columns = [
            dataclasses.replace(column, levels=levels_of(cells))
            if getattr(cells.type, "ordered", False)
            else column
            for column, cells in zip(scan.columns, table.columns, strict=True)
        ]
        return dataclasses.replace(scan, columns=columns)

    def stamp(self, databases: OpenDatabases) -> Hashable:
        table, sink = self._arrow(databases), _Digest()
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        return sink.hash.digest()

    def has_rows(self, databases: OpenDatabases, count: int) -> bool:
        if isinstance(self.data, Sized) and self.query() is None:
            return len(self.data) >= count
        return super().has_rows(databases, count)


@dataclass(frozen=True, eq=False)
class SparkFrame(Relation):
    """It is read by its own session, where it lies."""

    data: Any

    def scan(self, databases: OpenDatabases) -> Scan:
        engine, names = databases.spark(self.data.sparkSession), self.data.columns
        source = databases.enter_context(engine.register(self.data.toDF(*distinct_names(names))))
        return described(engine, source, names)

    def stamp(self, databases: OpenDatabases) -> Hashable:
        return object()  # Hashing it would cost as much as reading it.

    def local_files(self) -> list[Path]:
        """Return those of the files that it reads which are on this machine."""
        addresses = map(urlsplit, self.data.inputFiles())
        return [Path(unquote(one.path)) for one in addresses if one.scheme == "file"]


class _Digest:
    """A file that keeps only a hash of what is written to it."""

    closed = False

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.write = self.hash.update


def is_frame(data: object) -> bool:
    return any(hasattr(type(data), name) for name in ("__arrow_c_stream__", "collect"))


def is_pandas(data: object) -> bool:
    return isinstance(data, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def with_index_columns(frame: Any) -> Any:
    """A named index counts as columns, unless the frame has those too."""
    names = list(frame.index.names)
    if all(name is None or name in frame.columns for name in names):
        return frame
    if repeated := [name for name in names if name is not None and name in frame.columns]:
        frame = frame.droplevel(repeated)
    return frame.reset_index(allow_duplicates=True)
