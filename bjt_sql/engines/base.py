"""What the rest of the package asks of a database."""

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
"""The key under which a field of text names the type that the database has spelt out in it."""
LONG_INTEGER = "whole number"
"""The type named under `TEXT_OF` for a column of integers that may be too long for Arrow."""


class Rejected(EngineError):
    """The database could not make sense of a statement or of the data that it read."""


class Overflow(TooLarge):
    """An exact number needs more digits than the database has."""


@dataclass(frozen=True, eq=False)
class TempTable:
    name: str
    rows: int
    """Negative where the engine has not counted them."""

    def reference(self) -> exp.Table:
        return sql.table(self.name)


class Engine(ABC):
    """One connection. Statements are written for DuckDB, and each engine adapts them."""

    dialect: ClassVar[str]
    is_embedded: ClassVar[bool] = False
    """Whether it runs in this process, so that its tables are cheap to hash and to copy."""
    widest_integer: ClassVar[str] = "DECIMAL(38,0)"
    widens_sums: ClassVar[bool] = False
    """Whether SUM gives 38 digits for every narrower exact type."""
    exact_digits: ClassVar[int] = 38
    """How many digits after the point a product of decimals keeps."""
    most_gates: ClassVar[int] = 12_000
    """Of a circuit in one statement, whose memory grows with them however few the rows."""
    slowness: ClassVar[tuple[float, float]] = (1.0, 1.0)
    """Roughly how many times as long as DuckDB it takes for a statement, and for a row."""
    changes_rendered_trees: ClassVar[bool] = False
    """Whether `render` may change the tree that it is given, which saves a copy."""
    has_try_cast: ClassVar[bool] = False
    """Whether it has DuckDB's TRY_CAST, which gives NULL where a cast would fail."""
    shuffles: ClassVar[bool] = False
    """Whether every join moves its rows between machines."""

    has_asof_join: ClassVar[bool] = False
    casts_to_enums: ClassVar[bool] = False
    """Whether a cast can spell out an ENUM, which need not have been created."""

    file: Path | None = None
    """The database's file, if that is all that users know of it."""

    def __init__(self, connection: object) -> None:
        # Others may be working on the same connection.
        self._prefix = f"bjt_{uuid.uuid4().hex[:8]}"
        self._name_numbers = itertools.count(1)
        self._lock = lock_for(connection)
        self._call_depth = 0
        self._release: Callable[[], object] | None = None

    def new_name(self) -> str:
        return unquoted(f"{self._prefix}_{next(self._name_numbers)}")

    @contextmanager
    def working(self) -> Iterator[None]:
        """Surrounds the statements of one call, which has the connection to itself."""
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
        """Whether a working table stays in the database, rather than in the client's memory."""
        return True

    @abstractmethod
    def run(self, statement: Expr) -> list[tuple[Any, ...]]: ...

    @abstractmethod
    def fetch(self, query: exp.Query | str) -> pa.Table:
        """A user's own query comes as text, and is run untouched."""

    def first(self, query: exp.Query | str) -> dict[str, Any]:
        """The first row by its columns' names, or nothing."""
        return next(iter(self.fetch(query).to_pylist()), {})

    def row(self, query: str) -> Sequence[Any]:
        """The only row."""
        return list(self.first(query).values())

    def expect_arrow(self) -> None:  # noqa: B027
        """For the rest of the call, have results handed over in Arrow's usual types."""

    @abstractmethod
    def describe(self, query: exp.Query | str) -> list[tuple[str, str]]:
        """The name and type of each column, without running the query."""

    @abstractmethod
    def create(self, query: exp.Query) -> TempTable: ...

    @abstractmethod
    def upload(self, data: pa.Table | pa.RecordBatchReader) -> TempTable: ...

    def upload_indexed(self, data: pa.Table | pa.RecordBatchReader) -> TempTable:
        """For sorted rows, of which each scan wants a small range."""
        return self.upload(data)

    @abstractmethod
    def drop(self, table: TempTable) -> None: ...

    def close(self) -> None:
        """Close the connection if we opened it. One that the caller gave stays open."""
        if self._release is not None:
            self._release()

    @contextmanager
    def stream(self, query: exp.Query) -> Iterator[pa.RecordBatchReader]:
        yield self.fetch(query).to_reader()

    @contextmanager
    def supply(self, query: exp.Query, receiver: "Engine") -> Iterator[pa.RecordBatchReader]:
        """A stream for another engine. If an error would abort that one, the query runs first."""
        with TempTables.on(self) as temp_tables:
            if receiver.aborts_on_error():
                query = sql.star(temp_tables.create(query).reference())
            with self.stream(query) as reader:
                yield reader

    @contextmanager
    def receive(self, supplier: "Engine", query: exp.Query) -> Iterator[exp.Query]:
        """A query that gives, here, the rows of a query on any engine."""
        with TempTables.on(self) as temp_tables:
            if supplier is not self:
                query = sql.star(temp_tables.copy(supplier, query).reference())
            yield query

    def batches(self, query: exp.Query) -> Generator[pa.Table]:
        """A result in parts, of which there is always at least one.

        A column whose Arrow type depends on all its values is text, until `typed` has seen them.
        """
        with self.stream(query) as reader:
            yield pa.Table.from_batches([], reader.schema)
            while (batch := self._next_batch(reader)) is not None:
                yield pa.Table.from_batches([batch])

    def _next_batch(self, reader: pa.RecordBatchReader) -> pa.RecordBatch | None:
        return next(reader, None)

    def typed(self, table: pa.Table) -> pa.Table:
        """All the batches of a result, in their final types."""
        return table

    def typed_for_file(self, tables: Iterable[pa.Table]) -> Iterable[pa.Table]:
        """The same in bounded memory, and in types that Parquet has."""
        return tables

    def key_type(self, kind: str) -> str:
        """The type in which a column of this type is grouped, joined and sorted."""
        return kind

    def merges_unlike_values(self, kind: str) -> bool:
        """Whether values of a type can be equal and still differ, as a month and 30 days do."""
        return isinstance(kind, sql.Native) or bool(
            re.search(r"INTERVAL|VARIANT|(FLOAT|DOUBLE).", kind)
        )

    def label(self, value: object) -> str:
        """Text that the database can cast to this value."""
        return label_of(value)

    def language(self) -> Dialect:
        return DIALECTS[self.dialect]

    def render(self, statement: Expr, *, pretty: bool = False) -> str:
        return self.language().render(statement, pretty=pretty)

    def is_in_utc(self) -> bool:
        """Whether the session is known to be in UTC, where every day has 24 hours."""
        return False

    def catalog_of(self, path: Path) -> str | None:
        """The name under which this database has attached a file, if it has."""
        return None

    def room(self) -> float | None:
        """The bytes of memory and disk that its tables may take, if that is known."""
        return None

    @contextmanager
    def joining_as_written(self) -> Iterator[None]:
        """For statements whose joins we have ordered, with sizes that the database cannot know."""
        yield

    @contextmanager
    def on_few_rows(self, when: bool = True) -> Iterator[None]:
        """For statements that take longer to optimize, or to share among threads, than to run."""
        yield

    def share_of_memory(self) -> float:
        """The bytes that one kind of work may plan to fill: a circuit, say, or its messages."""
        return math.inf

    def fit_threads(self, size: float) -> None:  # noqa: B027
        """Use no more threads than that share holds, if each takes these bytes."""

    def least_distinct(self, number: Expr, rows: float) -> Expr:
        """A quick lower bound on the distinct values of a whole number, in at most these rows."""
        return sql.literal(0)

    @abstractmethod
    def estimated_rows(self, query: exp.Query) -> float: ...

    def is_stored(self, table: exp.Table) -> bool:
        """Whether this is known to be a table, whose rows are the same at each scan."""
        return False

    def inexactness(self) -> str | None:
        """Why exact sums cannot be trusted here, if they cannot."""
        return None

    def check_name(self, name: str) -> None:  # noqa: B027
        """Refuse a name for a table or column that the database would change."""

    def fit_name(self, name: str) -> str:
        """A name for a table or column that the database will neither cut nor refuse."""
        return name

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class TempTables:
    """The working tables of one call, which are dropped when it ends, however it ends."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._tables: dict[TempTable, None] = {}

    def adopt(self, table: TempTable) -> TempTable:
        self._tables[table] = None
        return table

    def create(self, query: exp.Query) -> TempTable:
        return self.adopt(self.engine.create(query))

    def upload(self, data: pa.Table | pa.RecordBatchReader) -> TempTable:
        return self.adopt(self.engine.upload(data))

    def upload_indexed(self, data: pa.Table) -> TempTable:
        return self.adopt(self.engine.upload_indexed(data))

    def copy(self, origin: Engine, query: exp.Query) -> TempTable:
        """The rows of a query on any engine."""
        if origin is self.engine:
            return self.create(query)
        with origin.supply(query, self.engine) as reader:
            return self.upload(reader)

    def drop(self, table: TempTable) -> None:
        del self._tables[table]
        self.engine.drop(table)

    @classmethod
    @contextmanager
    def on(cls, engine: Engine) -> Iterator["TempTables"]:
        temp_tables = cls(engine)
        with engine.working():
            try:
                yield temp_tables
            finally:
                for table in reversed(temp_tables._tables):
                    # After a failure, a rollback or a lost connection may have dropped it.
                    with suppress(BjtError):
                        engine.drop(table)


def arrow_table(rows: Sequence[Sequence[object]], types: Mapping[str, pa.DataType]) -> pa.Table:
    """Rows of Python values as a table that an engine can be given."""
    columns = list(zip(*rows, strict=True)) if rows else [() for _ in types]
    return pa.table(list(map(list, columns)), schema=pa.schema(types))


def first_failing(
    engine: Engine, cells: Iterable[Expr], select: Callable[[Mapping[str, Expr]], exp.Query]
) -> Expr | None:
    """`select` makes a query of some columns over the rows in question.

    It is `Rejected`, harmlessly, if a cell holds a subquery or a volatile function.
    """
    tried = [cell for cell in cells if not isinstance(cell, exp.Column | exp.Literal)]
    if not tried:
        return None
    # TRY gives NULL for an error, and no hash is NULL.
    failures = (sql.is_null(exp.Try(this=sql.call("HASH", cell.copy()))) for cell in tried)
    counts = {
        f"f{index}": exp.Count(this=sql.when(failure, 1)) for index, failure in enumerate(failures)
    }
    found = engine.first(select(counts)).values()
    return next((cell for cell, count in zip(tried, found, strict=True) if count), None)
