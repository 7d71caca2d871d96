"""`Engine`, which is all that inference asks of a database, and the temporary tables of a call."""

import itertools
import math
import re
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.dialects import DIALECTS, Dialect
from bjt_sql.engines.threads import lock_for
from bjt_sql.errors import BjtError, EngineError, TooLarge
from bjt_sql.model.states import label_of
from bjt_sql.sql import Expr, unquoted

TEXT_OF = b"text_of"
"""The key of Arrow metadata that marks a column as text which stands for another type. The value
names that type."""
LONG_INTEGER = "whole number"
"""The value under `TEXT_OF` for a column of integers that may be too long for Arrow."""


class Rejected(EngineError):
    """The database refused a statement, or the data that it read, as invalid."""


class Overflow(TooLarge):
    """A number is too large for its type in the database."""


@dataclass(frozen=True, eq=False)
class TempTable:
    """A temporary table that an engine has made. It equals only itself."""

    name: str
    rows: int
    """The number of rows, or a negative number if the engine has not counted them."""

    def reference(self) -> exp.Table:
        """Return a new node that names the table in a FROM clause."""
        return sql.table(self.name)


@dataclass(frozen=True)
class ForeignKey:
    """A table's declaration that some of its columns refer to those of the table `parent`."""

    columns: Sequence[str]
    parent: tuple[str, ...]
    """The `name` of a `ListedTable`."""
    parent_columns: Sequence[str]


@dataclass(frozen=True)
class ListedTable:
    """A user's table or view, as the database's catalog lists it."""

    name: tuple[str, ...]
    """The parts of the name by which a statement finds it, such as ("sales", "orders")."""
    is_view: bool = False
    foreign_keys: Sequence[ForeignKey] = ()


class Engine(ABC):
    """One connection to a database.

    Statements are written for DuckDB, and each engine adapts them.
    """

    dialect: ClassVar[str]
    """sqlglot's name for the database's SQL: "duckdb", "postgres" or "spark"."""
    is_embedded: ClassVar[bool] = False
    """Whether the database runs in this process, so that its tables are cheap to hash and copy."""
    scans_cheaply: ClassVar[bool] = False
    """Whether one more scan of a few columns costs little, so that it is worth a look ahead."""
    reads_streams: ClassVar[bool] = False
    """Whether a table or view may stand for a text file, or for a stream that can be read once."""
    widest_integer: ClassVar[str] = "DECIMAL(38,0)"
    """The SQL type that holds the largest whole numbers."""
    widens_sums: ClassVar[bool] = False
    """Whether SUM gives 38 digits for every narrower exact type."""
    exact_digits: ClassVar[int] = 38
    """How many digits after the point a product of decimals keeps."""
    most_gates: ClassVar[int] = 12_000
    """The most gates of a circuit in one statement, whose memory grows with them however few the
    rows."""
    most_joins: ClassVar[int] = 40
    """The most joins in one statement of a circuit, since the database plans more too slowly."""
    slowness: ClassVar[tuple[float, float]] = (1.0, 1.0)
    """Roughly how many times as long as DuckDB the database takes: (for a statement, for a row)."""
    changes_rendered_trees: ClassVar[bool] = False
    """Whether `render` may change the tree that it is given, which saves a copy."""
    has_try_cast: ClassVar[bool] = False
    """Whether the database has DuckDB's TRY_CAST, which gives NULL where a cast would fail."""
    shuffles: ClassVar[bool] = False
    """Whether every join moves its rows between machines."""
    has_asof_join: ClassVar[bool] = False
    """Whether the database has ASOF JOIN, which matches a row to the nearest by an inequality."""
    casts_to_enums: ClassVar[bool] = False
    """Whether a cast can list the labels of an ENUM, without a CREATE TYPE beforehand."""

    file: Path | None = None
    """The database's file, if the engine was opened by that path and not given a connection."""

    def __init__(self, connection: object) -> None:
        """Set up an engine. Engines that are given the same `connection` share one lock."""
        # The prefix is random, since other engines may make tables on the same connection.
        self._prefix = f"bjt_{uuid.uuid4().hex[:8]}"
        self._name_numbers = itertools.count(1)
        self._lock = lock_for(connection)
        self._call_depth = 0
        self._release: Callable[[], object] | None = None
        """Closes the connection. None if the connection is the caller's."""

    def new_name(self) -> str:
        """Return a name for a table, view or cursor that nothing else on the connection has."""
        return unquoted(f"{self._prefix}_{next(self._name_numbers)}")

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the connection's lock for the statements of one call.

        Blocks may nest. When the outermost ends, the engine forgets what it has cached of the
        session, and restores the caller's settings.
        """
        with self._lock:
            self._call_depth += 1
            try:
                yield
            finally:
                self._call_depth -= 1
                if not self._call_depth:
                    self._end_call()

    def _end_call(self) -> None:  # noqa: B027
        """Forget the state of the session, which the caller may change before the next call."""

    def aborts_on_error(self) -> bool:
        """Whether a statement that fails would abort a transaction of the caller's."""
        return False

    def keeps_tables(self) -> bool:
        """Whether temporary tables are stored in the database, and not in the client's memory."""
        return True

    @abstractmethod
    def run(self, statement: Expr) -> list[tuple[Any, ...]]:
        """Run any statement, and return its rows as tuples of Python values."""

    @abstractmethod
    def fetch(self, query: exp.Query | str) -> pa.Table:
        """Run a query, and return its rows in Arrow. A query given as text is not respelt."""

    def first_row(self, query: exp.Query | str) -> dict[str, Any]:
        """Run a query, and return its first row by column name, or {} if it has no rows."""
        return next(iter(self.fetch(query).to_pylist()), {})

    def only_row(self, query: str) -> Sequence[Any]:
        """Run the text of a query that gives exactly one row, and return that row's values."""
        return list(self.first_row(query).values())

    def use_standard_arrow(self) -> None:  # noqa: B027
        """Have results handed over in Arrow's usual types for the rest of the call."""

    @abstractmethod
    def describe(self, query: exp.Query | str) -> list[tuple[str, str]]:
        """Return the name and SQL type of each column of a query, without running it.

        Types have DuckDB's names. One that DuckDB lacks is a `sql.Native`.
        """

    @abstractmethod
    def create(self, query: exp.Query) -> TempTable:
        """Run a query, and store its rows in a new temporary table."""

    @abstractmethod
    def upload(self, data: pa.Table | pa.RecordBatchReader) -> TempTable:
        """Store Arrow data in a new temporary table."""

    def upload_indexed(self, data: pa.Table | pa.RecordBatchReader) -> TempTable:
        """Store sorted Arrow data in a new temporary table, for scans of small ranges."""
        return self.upload(data)

    @abstractmethod
    def drop(self, table: TempTable) -> None:
        """Drop a temporary table that this engine made."""

    def close(self) -> None:
        """Close the connection if we opened it. One that the caller gave stays open."""
        if self._release is not None:
            self._release()

    @contextmanager
    def stream(self, query: exp.Query) -> Iterator[pa.RecordBatchReader]:
        """Run a query, and yield a reader of its rows. By default they are all fetched first."""
        yield self.fetch(query).to_reader()

    @contextmanager
    def stream_to(self, query: exp.Query, receiver: "Engine") -> Iterator[pa.RecordBatchReader]:
        """Yield a reader of a query's rows, for the engine `receiver` to consume.

        If an error in the stream would abort a transaction of the receiver's, the rows are first
        stored in a temporary table.
        """
        with TempTables.on(self) as temp_tables:
            if receiver.aborts_on_error():
                query = sql.star(temp_tables.create(query).reference())
            with self.stream(query) as reader:
                yield reader

    @contextmanager
    def receive(self, supplier: "Engine", query: exp.Query) -> Iterator[exp.Query]:
        """Yield a query that gives, on this engine, the rows of `query` on the engine `supplier`.

        The rows may be streamed, so the yielded query must be run only once, and within the block.
        """
        with TempTables.on(self) as temp_tables:
            if supplier is not self:
                query = sql.star(temp_tables.copy(supplier, query).reference())
            yield query

    def batches(self, query: exp.Query) -> Generator[pa.Table]:
        """Run a query, and yield its rows in batches. There is at least one, which may be empty.

        A column whose Arrow type depends on all its values comes as text. `Engine.typed` converts
        it.
        """
        with self.stream(query) as reader:
            yield pa.Table.from_batches([], reader.schema)
            while (batch := self._next_batch(reader)) is not None:
                yield pa.Table.from_batches([batch])

    def _next_batch(self, reader: pa.RecordBatchReader) -> pa.RecordBatch | None:
        """Return the next batch of one of this engine's streams, or None at its end."""
        return next(reader, None)

    def typed(self, table: pa.Table) -> pa.Table:
        """Return the concatenated `batches` of a whole result, with each column's final type."""
        return table

    def typed_for_file(self, tables: Iterable[pa.Table]) -> Iterable[pa.Table]:
        """Return the `batches` of a result in final types that Parquet has, in bounded memory."""
        return tables

    def key_type(self, sql_type: str) -> str:
        """Return the type in which a column of this type can be grouped, joined and sorted."""
        return sql_type

    def merges_unlike_values(self, sql_type: str) -> bool:
        """Whether values of a type can compare equal yet differ, as a month and 30 days do."""
        return isinstance(sql_type, sql.Native) or bool(
            re.search(r"INTERVAL|VARIANT|(FLOAT|DOUBLE).", sql_type)
        )

    def castable_text(self, value: object) -> str:
        """Return text that the database can cast to this Python value."""
        return label_of(value)

    def language(self) -> Dialect:
        """Return the `Dialect` that spells statements for this connection."""
        return DIALECTS[self.dialect]

    def render(self, statement: Expr, *, pretty: bool = False) -> str:
        """Return a statement as this database's SQL text. See `changes_rendered_trees`."""
        return self.language().render(statement, pretty=pretty)

    def is_in_utc(self) -> bool:
        """Whether the session is known to be in UTC, where every day has 24 hours."""
        return False

    def catalog_of(self, path: Path) -> str | None:
        """Return the name under which this database has attached a file, or None if it has not."""
        return None

    def space_for_tables(self) -> float | None:
        """Return the bytes of memory and disk that tables may take, or None if that is unknown."""
        return None

    @contextmanager
    def joining_as_written(self) -> Iterator[None]:
        """Ask the database to keep the written order of joins within the block, if it needs asking.

        This is for joins that we have ordered by sizes which the database cannot know.
        """
        yield

    @contextmanager
    def on_few_rows(self, when: bool = True) -> Iterator[None]:
        """If `when` is true, let statements in the block skip the optimizer and use one thread.

        This is a hint, for statements that take longer to optimize, or to share out, than to run.
        """
        yield

    def share_of_memory(self) -> float:
        """Return the bytes that one use, such as a circuit or its messages, may plan to fill."""
        return math.inf

    def fit_threads(self, bytes_per_thread: float) -> None:  # noqa: B027
        """Limit the threads to as many as fit in `Engine.share_of_memory`, if the engine can."""

    def least_distinct(self, number: Expr, rows: float) -> Expr:
        """Return an aggregate that quickly gives a lower bound on an integer's distinct values.

        `rows` is at least the number of rows that it will read. By default the bound is 0.
        """
        return sql.literal(0)

    @abstractmethod
    def estimated_rows(self, query: exp.Query) -> float:
        """Estimate how many rows a query gives. An engine without a good estimate counts them."""

    @abstractmethod
    def list_tables(self) -> list[ListedTable]:
        """Return the users' tables and views in the current database, but no temporary ones."""

    def is_stored(self, table: exp.Table) -> bool:
        """Whether a name is known to mean a stored table, whose rows are the same at each scan."""
        return False

    def why_sums_are_inexact(self) -> str | None:
        """Return why exact sums cannot be trusted in this session, or None if they can."""
        return None

    def check_name(self, name: str) -> None:  # noqa: B027
        """Raise InputError if the database would change this name of a table or column."""

    def fit_name(self, name: str) -> str:
        """Return a table's or column's name, changed so that the database will accept it whole."""
        return name

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class TempTables:
    """The temporary tables of one call, which are dropped when it ends, however it ends.

    Open it with `TempTables.on`. Its methods are the engine's, but remember each table that they
    make.
    """

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._tables: dict[TempTable, None] = {}

    def adopt(self, table: TempTable) -> TempTable:
        """Have a table that was made elsewhere dropped with the others, and return it."""
        self._tables[table] = None
        return table

    def create(self, query: exp.Query) -> TempTable:
        """Store a query's rows in a table that is dropped with the others."""
        return self.adopt(self.engine.create(query))

    def upload(self, data: pa.Table | pa.RecordBatchReader) -> TempTable:
        """Upload rows to a table that is dropped with the others."""
        return self.adopt(self.engine.upload(data))

    def upload_indexed(self, data: pa.Table) -> TempTable:
        """Call `Engine.upload_indexed`, and have its table dropped with the others."""
        return self.adopt(self.engine.upload_indexed(data))

    def copy(self, origin: Engine, query: exp.Query) -> TempTable:
        """Store the rows of a query on the engine `origin`, which may be another, in a table."""
        if origin is self.engine:
            return self.create(query)
        with origin.stream_to(query, self.engine) as reader:
            return self.upload(reader)

    def drop(self, table: TempTable) -> None:
        """Drop one of the tables now, before the call ends."""
        del self._tables[table]
        self.engine.drop(table)

    @classmethod
    @contextmanager
    def on(cls, engine: Engine) -> Iterator["TempTables"]:
        """Hold the engine for one call, yield an empty set of tables, and drop them at the end."""
        temp_tables = cls(engine)
        with engine.locked():
            try:
                yield temp_tables
            finally:
                for table in reversed(temp_tables._tables):
                    # After a failure, a rollback or a lost connection may have dropped it.
                    with suppress(BjtError):
                        engine.drop(table)


def arrow_table(rows: Sequence[Sequence[object]], types: Mapping[str, pa.DataType]) -> pa.Table:
    """Return rows of Python values as an Arrow table. `types` has each column's name and type."""
    columns = list(zip(*rows, strict=True)) if rows else [() for _ in types]
    return pa.table(list(map(list, columns)), schema=pa.schema(types))


def first_failing(
    engine: Engine, expressions: Iterable[Expr], select: Callable[[Mapping[str, Expr]], exp.Query]
) -> Expr | None:
    """Return the first expression that raises an error on some row, or None, without raising it.

    `select` takes named aggregates, and returns a query of them over the rows in question. The
    probe uses DuckDB's TRY. It raises `Rejected`, which leaves a transaction usable, if an
    expression holds a subquery or a volatile function.
    """
    tried = [value for value in expressions if not isinstance(value, exp.Column | exp.Literal)]
    if not tried:
        return None
    # TRY gives NULL for an error, and no hash is NULL.
    failures = (sql.is_null(exp.Try(this=sql.call("HASH", value.copy()))) for value in tried)
    counts = {
        f"f{index}": exp.Count(this=sql.when(failure, 1)) for index, failure in enumerate(failures)
    }
    failure_counts = engine.first_row(select(counts)).values()
    return next((value for value, count in zip(tried, failure_counts, strict=True) if count), None)
