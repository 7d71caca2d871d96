"""A connection to DuckDB: its owner, settings and transaction, and running a statement on it."""

import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any, ClassVar, Self, TypeVar

import duckdb
import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine
from bjt_sql.engines.duckdb.results import (
    arrow_reader_of,
    arrow_table_of,
    exact_frame_of,
    of_stream,
    translated,
)
from bjt_sql.engines.interrupts import cancelling, cancelling_after
from bjt_sql.engines.query_engine import FrameResult, Parameters, QueryEngine, TimedOut
from bjt_sql.engines.threads import closer
from bjt_sql.errors import BjtError
from bjt_sql.sql import Expr

_PARALLEL_ROWS = 100_000
_BATCH_ROWS = 16_384
_POLL_SECONDS = 0.001
_T = TypeVar("_T")
# These change how a result is handed over, and not what it is.
_ARROW_SETTINGS = {
    "arrow_lossless_conversion": "false",
    "arrow_output_list_view": "false",
    "arrow_output_version": "1.0",
}
# A second connection to the caller's database inherits whatever was set for all of it.
_OWN_SETTINGS = {
    **_ARROW_SETTINGS,
    "default_collation": "",
    "enable_progress_bar": "false",
    "ieee_floating_point_ops": "true",
    "preserve_identifier_case": "true",
    "preserve_insertion_order": "true",
}
# The types that `df()` always converts, and exactly.
_PLAIN_TYPES = set("BOOLEAN TINYINT SMALLINT INTEGER BIGINT FLOAT DOUBLE VARCHAR".split())
# It gives the storage of the first, and drops digits or the zone of the others.
_NO_TABLES = (type(None), str, int, float, list, tuple, Path, ModuleType, duckdb.DuckDBPyConnection)
_CALL = compile("_bjt_call()", "<bjt-sql>", "eval")
_TRANSACTION = "SELECT txid_current()"
# It is most of what a quick query pays, so it is parsed only once and has no aggregate.
_VISIT = """SELECT txid_current(), epoch_us(now()), current_setting('search_path') <> '',
        current_setting('preserve_identifier_case')::VARCHAR
    UNION ALL SELECT NULL, NULL, true, NULL FROM duckdb_views() WHERE database_name = 'temp'"""
_ABORTED = "DuckDB has aborted your transaction, so roll it back and do its work again"


class _Transaction(Enum):
    """Whether the caller has a transaction open on the connection."""

    UNKNOWN = auto()
    OPEN = auto()
    NONE = auto()


@dataclass
class _CallState:
    """What one call has learnt of the caller's connection, and what it must undo there."""

    first_transaction_id: int | None = None
    """The number of the transaction that the call's first statement ran in."""
    transaction: _Transaction = _Transaction.UNKNOWN
    has_private_names: bool = True
    """Whether it has temporary views or a search path, which another connection would not see."""
    capitalises: bool = False
    """Whether the connection turns unquoted names into capitals."""
    restore_settings: ExitStack | None = None
    """Restores the caller's Arrow settings when it is closed. None until those are looked at."""


class Session(QueryEngine):
    _parsed_visit: ClassVar[Any] = None

    def __init__(self, connection: duckdb.DuckDBPyConnection) -> None:
        super().__init__(connection)
        self.connection = connection
        self._suppliers: list[Engine] = []
        self.own_threads: int | None = None
        self._is_abandoned = False
        # What is wanted takes effect only before the next statement, which may never come.
        self._serial = self._is_serial = False
        self._wants_optimizer = self._has_optimizer = True
        self._visit: _CallState | None = None
        self._bound: tuple[str, Any] | None = None
        self._parsed: tuple[str | None, list[Any]] = None, []
        self._variables: tuple[dict[str, Any], Mapping[str, Any]] = {}, {}

    def owned(self, afterwards: Callable[[], object] | None = None) -> Self:
        """Take the connection for our own, to set up and to close."""
        connection = self.connection

        def close() -> None:
            try:
                with suppress(duckdb.Error):
                    connection.close()
            finally:  # Also after Ctrl-C.
                if afterwards is not None:
                    afterwards()

        self._release = closer(self, connection, close)
        self._change(_OWN_SETTINGS)
        return self

    def abandon(self) -> None:
        """Stop the call that another thread is making, and close the connection."""
        self._is_abandoned = True
        while not self._lock.acquire(timeout=_POLL_SECONDS):
            self.interrupt()
        try:
            with suppress(duckdb.Error):
                self.connection.close()
        finally:
            self._lock.release()

    def inspect_connection(self) -> None:
        if self._release is not None or not self._call_depth or self._visit is not None:
            return
        self._visit = _CallState()
        with suppress(duckdb.Error):
            if Session._parsed_visit is None:
                (Session._parsed_visit,) = self.connection.extract_statements(_VISIT)
            before = time.time_ns() // 1000
            rows = self.connection.execute(Session._parsed_visit).fetchall()
            transaction_id, began, _, name_case = next(row for row in rows if row[0] is not None)
            # A transaction that began with this very statement is not the caller's.
            is_new = before <= began <= time.time_ns() // 1000
            self._visit = _CallState(
                transaction_id,
                _Transaction.NONE if is_new else _Transaction.UNKNOWN,
                has_private_names=any(row[2] for row in rows),
                capitalises=name_case.lower() == "uppercase",
            )

    def _end_call(self) -> None:
        state = self._visit
        self._visit = self._bound = None
        if state is not None and state.restore_settings is not None:
            state.restore_settings.close()

    def aborts_on_error(self) -> bool:
        self.inspect_connection()
        if (state := self._visit) is None:
            return False
        if state.transaction is _Transaction.UNKNOWN:
            # Two statements share a number only within a transaction of the caller's.
            first = state.first_transaction_id or self.ask(_TRANSACTION)[0][0]
            is_open = self.ask(_TRANSACTION) == [(first,)]
            state.transaction = _Transaction.OPEN if is_open else _Transaction.NONE
        return state.transaction is _Transaction.OPEN

    def _may_be_in_transaction(self) -> bool:
        """Whether a transaction of the caller's has not been ruled out. No statement runs."""
        return self._visit is not None and self._visit.transaction is not _Transaction.NONE

    def can_time_out(self) -> bool:
        return not self.aborts_on_error()

    def _is_shared(self, query: str) -> bool:
        """Whether it reads no frame or stream: those are temporary views, or Python's variables."""
        self.inspect_connection()
        if self._visit is None or self._visit.has_private_names:
            return False
        outer, inner = self._variables
        values = (inner.get(word, outer.get(word)) for word in set(re.findall(r"\w+", query)))
        return all(isinstance(value, _NO_TABLES) or callable(value) for value in values)

    @contextmanager
    def seeing(self, frame: FrameType) -> Iterator[None]:
        """Let a name that is no table mean a variable of this frame, as in DuckDB's own calls."""
        earlier, self._variables = self._variables, (frame.f_globals, dict(frame.f_locals))
        try:
            if self._release is not None:
                self._change({"python_enable_replacements": "true"})
            yield
        finally:
            self._variables = earlier

    def _call(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """DuckDB looks for frames among the variables of whoever calls it, so ours are hidden."""
        outer, inner = self._variables
        return eval(_CALL, outer, {**inner, "_bjt_call": partial(method, *arguments, **options)})

    def use_standard_arrow(self) -> None:
        self.inspect_connection()
        if self._visit is not None and self._visit.restore_settings is None:
            self._visit.restore_settings = ExitStack()
            self._visit.restore_settings.enter_context(self._changed(_ARROW_SETTINGS))

    def _change(self, settings: Mapping[str, str]) -> dict[str, str] | None:
        """For this connection alone. Returns what they were, or None if they are locked."""
        *values, locked = self._settings([*settings, "lock_configuration"])
        earlier = {n: v for n, v in zip(settings, values, strict=True) if v != settings[n]}
        if earlier and locked == "true":
            return None
        for name in earlier:
            self._bound = None  # It would keep what it found under the earlier setting.
            self.run(sql.setting(name, settings[name], "SESSION"))
        return earlier

    @contextmanager
    def _changed(self, settings: Mapping[str, str]) -> Iterator[bool]:
        earlier = self._change(settings)
        try:
            yield earlier is not None
        finally:
            with suppress(BjtError):  # An aborted transaction takes no statement.
                for name in earlier or ():
                    self.run(exp.Command(this="RESET", expression=f"SESSION {name}"))
                if earlier:  # For those that the caller had set for this connection alone.
                    self._change(earlier)

    def _settings(self, names: Iterable[str]) -> list[str]:
        calls = [sql.cast(sql.call("CURRENT_SETTING", sql.literal(n)), "VARCHAR") for n in names]
        return list(self.run(sql.select(calls))[0])

    def _setting(self, name: str) -> str:
        return self._settings([name])[0]

    @contextmanager
    def working_on(self, rows: float) -> Iterator[None]:
        """Say how many rows the statements here touch at a time.

        With few, waking other threads takes longer than the work. The setting is the whole
        database's, so a caller's database is left as it is.
        """
        earlier, self._serial = self._serial, rows < _PARALLEL_ROWS
        try:
            yield
        finally:
            self._serial = earlier

    def set_threads(self) -> None:
        if self.own_threads is not None and self._is_serial != self._serial:
            self._is_serial = self._serial
            self.run(sql.setting("threads", 1 if self._serial else self.own_threads))

    def _set_optimizer(self) -> None:
        if self._has_optimizer != self._wants_optimizer:
            switch = "enable_optimizer" if self._wants_optimizer else "disable_optimizer"
            with translated():
                self.connection.execute(sql.render(exp.Pragma(this=exp.Var(this=switch))))
            self._has_optimizer = self._wants_optimizer

    def interrupt(self) -> None:
        for engine in (self, *self._suppliers):
            with suppress(duckdb.Error):
                if isinstance(engine, Session):
                    engine.connection.interrupt()

    def interruptibly(self, work: Callable[[], _T]) -> _T:
        if self._is_abandoned:
            raise TimedOut("its work is no longer needed")
        self.inspect_connection()
        self.set_threads()
        self._set_optimizer()
        try:
            with cancelling(self.interrupt), translated():
                return work()
        except BjtError as error:
            if self._may_be_in_transaction() and self._is_aborted():
                error.args = (f"{error}; {_ABORTED}",)
            raise

    def _is_aborted(self) -> bool:
        try:
            self.connection.execute("SELECT 1").fetchall()
        except duckdb.Error as error:
            return isinstance(error, duckdb.TransactionException)
        return False

    @contextmanager
    def _within(self, time_limits: Iterable[float] | None) -> Iterator[None]:
        if time_limits is None:
            yield
            return
        with cancelling_after(time_limits, self.interrupt) as is_up:
            try:
                yield
            except duckdb.Error as error:
                # A Python scan that is interrupted fails in words of its own.
                if is_up.is_set():
                    raise TimedOut("its time was up") from error
                raise

    def render(self, statement: Expr, *, pretty: bool = False) -> str:
        self.inspect_connection()
        if self._visit is not None and self._visit.capitalises:
            for name in statement.find_all(exp.Identifier):
                # Results are read by our own names. A user's have a place in the parsed text.
                if "line" not in name.meta:
                    name.set("quoted", True)
        return sql.render(statement, pretty=pretty)

    def run(self, statement: Expr) -> list[tuple[Any, ...]]:
        return self.ask(self.render(statement))

    def ask(
        self,
        text: str,
        parameters: Parameters | None = None,
        time_limits: Iterable[float] | None = None,
    ) -> list[tuple[Any, ...]]:
        def work() -> list[tuple[Any, ...]]:
            with self._within(time_limits):
                return list(self._call(self.connection.execute, text, parameters).fetchall())

        return self.interruptibly(work)

    def _parse(self, text: str) -> list[Any]:
        """DuckDB's statements. The last are kept, since they are about to be run."""
        if self._parsed[0] != text:
            with translated():
                found = self.connection.extract_statements(text)
            self._parsed = (text if len(found) == 1 else None), found
        return self._parsed[1]

    def relation(self, query: exp.Query | str, read: Callable[[Any], _T]) -> _T:
        """Unlike `run`, a query that fails to bind leaves the caller's transaction usable."""
        text = query if isinstance(query, str) else self.render(query)

        def work() -> _T:
            parameters = getattr(text, "parameters", None)
            if self._may_be_in_transaction():
                self._parse(text)  # Found by `sql`, a syntax error would abort a transaction.
            with self._within(getattr(text, "time_limits", None)):
                if text is not query or parameters is not None or not self._call_depth:
                    return read(self._call(self.connection.sql, text, params=parameters))
                # A rewritten query is described and then run, and binding it takes time.
                if self._bound is None or self._bound[0] != text:
                    statements = self._parse(text)
                    given = statements[0] if len(statements) == 1 else text
                    self._bound = text, self._call(self.connection.sql, given)
                return read(self._bound[1])

        return self.interruptibly(work)

    def fetch(self, query: exp.Query | str) -> pa.Table:
        self.use_standard_arrow()
        return self.relation(query, arrow_table_of)

    def row(self, query: str) -> Sequence[Any]:
        if self.aborts_on_error():
            return super().row(query)
        return self.ask(query, getattr(query, "parameters", None))[0]

    def fetch_frame(self, query: str) -> FrameResult:
        def read(relation: Any) -> Any:
            if not _PLAIN_TYPES.issuperset(map(str, relation.types)):
                return relation.materialize()
            # A relation would parse the text again. One that has run already has other text.
            is_lazy = self._parsed[0] == query and relation.sql_query() == query.strip("; \n")
            if is_lazy and getattr(query, "parameters", None) is None:
                return self._call(self.connection.execute, self._parsed[1][0]).df()
            return relation.df()

        result = self.relation(query, read)
        if isinstance(result, duckdb.DuckDBPyRelation):
            return exact_frame_of(result, self.use_standard_arrow)
        return FrameResult(result, None)

    @contextmanager
    def stream(self, query: exp.Query) -> Iterator[pa.RecordBatchReader]:
        self.use_standard_arrow()
        with self.relation(query, partial(arrow_reader_of, batch_rows=_BATCH_ROWS)) as reader:
            yield reader

    def _next_batch(self, reader: pa.RecordBatchReader) -> pa.RecordBatch | None:
        def read() -> pa.RecordBatch | None:
            try:
                return next(reader, None)
            except OSError as error:
                raise of_stream(error) from error

        return self.interruptibly(read)
