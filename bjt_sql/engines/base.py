"""What the rest of the package asks of a database."""

import itertools
import math
import re
import uuid
from abc import ABC, abstractmethod
from collections.abc import Collection, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.dialects import DIALECTS, Dialect
from bjt_sql.engines.sharing import lock_for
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


class TimedOut(EngineError):
    """A query was stopped when the time that we gave it was up. Nothing of it remains."""


Parameters = Sequence[Any] | Mapping[str, Any]


class UserText(str):
    """A query that runs exactly as it is written."""

    parameters: Parameters | None = None
    """Only for an engine that `binds_parameters`."""
    time_limits: Iterable[float] | None = None
    """It is `TimedOut` after the last of these seconds. Only for an engine that `can_time_out`."""

    @classmethod
    def of(
        cls,
        text: str,
        parameters: Parameters | None = None,
        time_limits: Iterable[float] | None = None,
    ) -> "UserText":
        made = cls(text)
        made.parameters, made.time_limits = parameters, time_limits
        return made


@dataclass(frozen=True)
class PlanEstimate:
    """What the database's plan says of a query. The defaults are for a plan that says nothing."""

    rows: float = 0.0
    """An estimate of those that its scans give."""
    filtered: tuple[tuple[str | None, float], ...] = ()
    """The scans that read more than they give, each with its table's name and its estimate."""
    joins: bool = True
    aggregates: bool = True
    streams: bool = False
    """Whether it scans something that may be readable only once."""
    has_effects: bool = False
    """Whether a second run would differ because of the first, as by using up a sequence."""
    joined: float | None = None
    """An estimate of the rows of its largest join."""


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
    grouping_type: ClassVar[str] = "BIGINT"
    exact_digits: ClassVar[int] = 38
    """How many digits after the point a product of decimals keeps."""
    division: ClassVar[Literal["double", "decimal", "typed"]] = "double"
    """What `/` gives for exact numbers: a double, a decimal, or their own type."""
    infers_null_types: ClassVar[bool] = True
    """Whether bare NULLs in a union take the type of the column that they meet."""
    most_gates: ClassVar[int] = 12_000
    """Of a circuit in one statement, whose memory grows with them however few the rows."""
    slowness: ClassVar[tuple[float, float]] = (1.0, 1.0)
    """Roughly how many times as long as DuckDB it takes for a statement, and for a row."""
    shuffles: ClassVar[bool] = False
    """Whether every join moves its rows between machines."""

    rolls_up_no_rows: ClassVar[bool] = True
    """Whether ROLLUP gives a grand total even where there are no rows."""
    binds_parameters: ClassVar[bool] = False
    has_asof_join: ClassVar[bool] = False
    casts_to_enums: ClassVar[bool] = False
    """Whether a cast can spell out an ENUM, which need not have been created."""
    rewriting_seconds: ClassVar[tuple[float, float]] = (0.0, 0.0)
    """Roughly what a rewritten query takes: at the least, and for each row that it scans."""

    file: Path | None = None
    """The database's file, if that is all that users know of it."""

    def __init__(self, connection: object) -> None:
        # Others may be working on the same connection.
        self._prefix, self._numbers = f"bjt_{uuid.uuid4().hex[:8]}", itertools.count(1)
        self._lock, self._calls = lock_for(connection), 0

    def new_name(self) -> str:
        return unquoted(f"{self._prefix}_{next(self._numbers)}")

    @contextmanager
    def working(self) -> Iterator[None]:
        """Surrounds the statements of one call, which has the connection to itself."""
        with self._lock:
            self._calls += 1
            try:
                yield
            finally:
                self._calls -= 1
                if not self._calls:
                    self._end_call()

    def _end_call(self) -> None:  # noqa: B027
        """Forget the state of the session, which the caller may change before the next call."""

    def aborts_on_error(self) -> bool:
        """Whether a statement that fails would abort a transaction of the caller's."""
        return False

    def keeps_tables(self) -> bool:
        """Whether a working table stays in the database, rather than in the client's memory."""
        return True

    def can_time_out(self) -> bool:
        """Whether a query can be stopped without harm to the caller's transaction."""
        return False

    @contextmanager
    def second_connection(self, query: str) -> Iterator["Engine | None"]:
        """Another connection, for another thread to study the query while this one runs it. What
        it is doing at the end is stopped.

        None unless the query is known to read nothing that a stopped run would use up.
        """
        yield None

    def cannot_fail(self, query: exp.Query) -> bool:
        """Whether the plan alone shows that no row can make the query fail."""
        return False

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

    def fetch_frame(self, query: str) -> tuple[Any, pa.Table | None]:
        """None and the result; or a driver's own DataFrame, and by position what it has spoilt."""
        return None, self.fetch(query)

    def expect_arrow(self) -> None:  # noqa: B027
        """For the rest of the call, have results handed over in Arrow's usual types."""

    @abstractmethod
    def describe(self, query: exp.Query | str) -> list[tuple[str, str]]:
        """The name and type of each column, without running the query."""

    @abstractmethod
    def create(self, query: exp.Query) -> TempTable: ...

    def create_from(self, query: UserText) -> TempTable:
        return self.create(self.language().enclosed(query))

    @abstractmethod
    def upload(self, data: pa.Table | pa.RecordBatchReader) -> TempTable: ...

    def upload_indexed(self, data: pa.Table | pa.RecordBatchReader) -> TempTable:
        """For sorted rows, of which each scan wants a small range."""
        return self.upload(data)

    @abstractmethod
    def drop(self, table: TempTable) -> None: ...

    @abstractmethod
    def close(self) -> None:
        """Close the connection if we opened it."""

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
            yield (
                query
                if supplier is self
                else sql.star(temp_tables.copy(supplier, query).reference())
            )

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

    @abstractmethod
    def unusual_functions(self, names: Collection[str]) -> dict[str, str]:
        """Those that are not pure functions of one row, each with what it is: "volatile", say."""

    def why_not_pure(self, call: Expr, rows: exp.Select) -> str | None:
        """What keeps a call from being a pure function of each of these rows, if anything does."""
        names = {node.name.upper() for node in call.find_all(exp.Anonymous)}
        return next(iter(self.unusual_functions(names).values()), None)

    def unusual_comparisons(self, queries: Collection[str] = ()) -> str | None:
        """A setting under which equality or order is not what the SQL seems to say.

        `queries` select the cells that may hold text, whose collations count too.
        """
        return None

    @abstractmethod
    def check_only_reads(self, text: str) -> None:
        """Refuse all but a single query, without running it."""

    @abstractmethod
    def plan_estimate(self, query: UserText) -> PlanEstimate: ...

    def scanned_rows(self, plan_estimate: PlanEstimate) -> float:
        """Before any filter."""
        return plan_estimate.rows

    @abstractmethod
    def mean_the_same(self, a: str, b: str) -> bool:
        """Whether the database itself reads two spellings of a query alike."""

    def view_definition(self, table: exp.Table) -> tuple[str, Sequence[str]] | None:
        """The CREATE VIEW or query that this name stands for, and where its own names are found."""
        return None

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

    def create_from(self, query: UserText) -> TempTable:
        return self.adopt(self.engine.create_from(query))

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
