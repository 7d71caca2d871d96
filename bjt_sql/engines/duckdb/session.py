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
    stream_error,
    translated,
)
from bjt_sql.engines.interrupts import cancelling, cancelling_after
from bjt_sql.engines.query_engine import FrameResult, Parameters, QueryEngine, TimedOut
from bjt_sql.engines.threads import closer
from bjt_sql.errors import BjtError
from bjt_sql.sql import Expr

_LEAST_PARALLEL_ROWS = 100_000
"""The fewest rows for which a statement gets more than one thread."""
_BATCH_ROWS = 16_384
"""The rows in each batch of a streamed result."""
_POLL_SECONDS = 0.001
"""The pause between interrupts of a connection that is being abandoned."""
_T = TypeVar("_T")
_ARROW_SETTINGS = {
    "arrow_lossless_conversion": "false",
    "arrow_output_list_view": "false",
    "arrow_output_version": "1.0",
}
"""The settings under which results come in Arrow's usual types. They change no value."""
_OWN_SETTINGS = {
    **_ARROW_SETTINGS,
    "default_collation": "",
    "enable_progress_bar": "false",
    "ieee_floating_point_ops": "true",
    "preserve_identifier_case": "true",
    "preserve_insertion_order": "true",
}
"""The settings of each connection that we open. A second connection to the caller's database would
otherwise inherit whatever was set for all of it."""
_PLAIN_TYPES = set("BOOLEAN TINYINT SMALLINT INTEGER BIGINT FLOAT DOUBLE VARCHAR".split())
"""The types that `df()` always converts, and exactly."""
_NO_TABLES = (type(None), str, int, float, list, tuple, Path, ModuleType, duckdb.DuckDBPyConnection)
"""The types of Python variables that DuckDB cannot read as a table."""
_CALL = compile("_bjt_call()", "<bjt-sql>", "eval")
"""The code by which `Session._call_driver` calls from a stack frame with chosen variables."""
_TRANSACTION_ID_QUERY = "SELECT txid_current()"
_STATE_QUERY = """SELECT txid_current(), epoch_us(now()), current_setting('search_path') <> '',
        current_setting('preserve_identifier_case')::VARCHAR
    UNION ALL SELECT NULL, NULL, true, NULL FROM duckdb_views() WHERE database_name = 'temp'"""
"""Gives the transaction's number and start, whether there is a search path, and the case of names;
then a row for each temporary view. It is most of what a quick query pays, so it is parsed only once
and has no aggregate."""
_ABORTED_ADVICE = "DuckDB has aborted your transaction, so roll it back and do its work again"


class _Transaction(Enum):
    """Whether the caller has a transaction open on the connection."""

    UNKNOWN = auto()
    OPEN = auto()
    NONE = auto()


@dataclass
class _CallerState:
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
    """The layer of the DuckDB engine that runs statements, and tracks the connection's state."""

    _parsed_state_query: ClassVar[Any] = None

    def __init__(self, connection: duckdb.DuckDBPyConnection) -> None:
        super().__init__(connection)
        self.connection = connection
        self._suppliers: list[Engine] = []
        """The engines whose streams this one is reading, which are interrupted with it."""
        self.own_threads: int | None = None
        """The most threads that a database of our own may use. None for any other database."""
        self._is_abandoned = False
        # What is wanted takes effect only before the next statement, which may never come.
        self._wants_one_thread = self._has_one_thread = False
        self._wants_optimizer = self._has_optimizer = True
        self._caller: _CallerState | None = None
        """What this call knows of the caller's connection. None outside a call, before its first
        statement, and on a connection that we opened."""
        self._last_bound: tuple[str, Any] | None = None
        """The last text that was bound in this call, and its relation."""
        self._last_parsed: tuple[str | None, list[Any]] = None, []
        """The last text parsed (None unless it was one statement), and its statements."""
        self._variables: tuple[dict[str, Any], Mapping[str, Any]] = {}, {}
        """The Python globals and locals that a query may read as tables."""

    def take_ownership(self, afterwards: Callable[[], object] | None = None) -> Self:
        """Apply our settings to the connection, have `close` close it, and return this engine.

        `afterwards` is called once the connection is closed.
        """
        connection = self.connection

        def close() -> None:
            try:
                with suppress(duckdb.Error):
                    connection.close()
            finally:  # The clean-up runs after Ctrl-C too.
                if afterwards is not None:
                    afterwards()

        self._release = closer(self, connection, close)
        self._change_settings(_OWN_SETTINGS)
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
        """Read the state of the caller's connection, once in each call. Otherwise do nothing.

        Like any statement, this ends a result that the caller has not read to its end. So it is
        done just before the call's first statement, and no sooner.
        """
        if self._release is not None or not self._call_depth or self._caller is not None:
            return
        self._caller = _CallerState()
        with suppress(duckdb.Error):
            if Session._parsed_state_query is None:
                (Session._parsed_state_query,) = self.connection.extract_statements(_STATE_QUERY)
            before = time.time_ns() // 1000
            rows = self.connection.execute(Session._parsed_state_query).fetchall()
            transaction_id, began, _, name_case = next(row for row in rows if row[0] is not None)
            # A transaction that began with this very statement is not the caller's.
            is_new = before <= began <= time.time_ns() // 1000
            self._caller = _CallerState(
                transaction_id,
                _Transaction.NONE if is_new else _Transaction.UNKNOWN,
                has_private_names=any(row[2] for row in rows),
                capitalises=name_case.lower() == "uppercase",
            )

    def _end_call(self) -> None:
        state = self._caller
        self._caller = self._last_bound = None
        if state is not None and state.restore_settings is not None:
            state.restore_settings.close()

    def aborts_on_error(self) -> bool:
        self.inspect_connection()
        if (state := self._caller) is None:
            return False
        if state.transaction is _Transaction.UNKNOWN:
            # Two statements share a number only within a transaction of the caller's.
            first = state.first_transaction_id or self.ask(_TRANSACTION_ID_QUERY)[0][0]
            is_open = self.ask(_TRANSACTION_ID_QUERY) == [(first,)]
            state.transaction = _Transaction.OPEN if is_open else _Transaction.NONE
        return state.transaction is _Transaction.OPEN

    def _may_be_in_transaction(self) -> bool:
        """Whether a transaction of the caller's has not been ruled out. No statement runs."""
        return self._caller is not None and self._caller.transaction is not _Transaction.NONE

    def can_time_out(self) -> bool:
        return not self.aborts_on_error()

    def _reads_only_shared_tables(self, query: str) -> bool:
        """Whether the query's names are known to mean the same on a second connection.

        Then it reads no frame or stream, since those are temporary views or Python's variables.
        """
        self.inspect_connection()
        if self._caller is None or self._caller.has_private_names:
            return False
        global_names, local_names = self._variables
        words = set(re.findall(r"\w+", query))
        values = (local_names.get(word, global_names.get(word)) for word in words)
        return all(isinstance(value, _NO_TABLES) or callable(value) for value in values)

    @contextmanager
    def with_variables(self, frame: FrameType) -> Iterator[None]:
        """Within the block, let SQL name the DataFrames among a Python stack frame's variables."""
        earlier, self._variables = self._variables, (frame.f_globals, dict(frame.f_locals))
        try:
            if self._release is not None:
                self._change_settings({"python_enable_replacements": "true"})
            yield
        finally:
            self._variables = earlier

    def _call_driver(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Call a method of the driver from a stack frame that has only the user's Python variables.

        DuckDB looks for DataFrames among the variables of whoever calls it, so ours must be hidden.
        """
        global_names, local_names = self._variables
        call = partial(method, *arguments, **options)
        return eval(_CALL, global_names, {**local_names, "_bjt_call": call})

    def use_standard_arrow(self) -> None:
        self.inspect_connection()
        if self._caller is not None and self._caller.restore_settings is None:
            self._caller.restore_settings = ExitStack()
            self._caller.restore_settings.enter_context(self._changing_settings(_ARROW_SETTINGS))

    def _change_settings(self, settings: Mapping[str, str]) -> dict[str, str] | None:
        """Change settings for this connection alone, and return the old values that differed.

        Returns None, and changes nothing, if a change is needed but the configuration is locked.
        """
        *values, locked = self._settings([*settings, "lock_configuration"])
        earlier = {n: v for n, v in zip(settings, values, strict=True) if v != settings[n]}
        if earlier and locked == "true":
            return None
        for name in earlier:
            self._last_bound = None  # A bound relation keeps the earlier setting.
            self.run(sql.setting(name, settings[name], "SESSION"))
        return earlier

    @contextmanager
    def _changing_settings(self, settings: Mapping[str, str]) -> Iterator[bool]:
        """Change settings for the block, and yield whether that was allowed."""
        earlier = self._change_settings(settings)
        try:
            yield earlier is not None
        finally:
            with suppress(BjtError):  # An aborted transaction takes no statement.
                for name in earlier or ():
                    self.run(exp.Command(this="RESET", expression=f"SESSION {name}"))
                if earlier:  # RESET loses what the caller had set for this connection alone.
                    self._change_settings(earlier)

    def _settings(self, names: Iterable[str]) -> list[str]:
        """Return the current values of these settings, as text."""
        calls = [sql.cast(sql.call("CURRENT_SETTING", sql.literal(n)), "VARCHAR") for n in names]
        return list(self.run(sql.select(calls))[0])

    def _setting(self, name: str) -> str:
        return self._settings([name])[0]

    @contextmanager
    def threads_for(self, rows: float) -> Iterator[None]:
        """Within the block, use one thread if statements touch few `rows` at a time, and else all.

        With few rows, waking other threads takes longer than the work. The setting is the whole
        database's, so only a database of our own is changed.
        """
        earlier, self._wants_one_thread = self._wants_one_thread, rows < _LEAST_PARALLEL_ROWS
        try:
            yield
        finally:
            self._wants_one_thread = earlier

    def apply_threads(self) -> None:
        """Set the number of threads that `Session.threads_for` asked for, if it has changed."""
        if self.own_threads is not None and self._has_one_thread != self._wants_one_thread:
            self._has_one_thread = self._wants_one_thread
            self.run(sql.setting("threads", 1 if self._wants_one_thread else self.own_threads))

    def _apply_optimizer(self) -> None:
        """Switch the optimizer on or off as was asked, if that has changed."""
        if self._has_optimizer != self._wants_optimizer:
            switch = "enable_optimizer" if self._wants_optimizer else "disable_optimizer"
            with translated():
                self.connection.execute(sql.render(exp.Pragma(this=exp.Var(this=switch))))
            self._has_optimizer = self._wants_optimizer

    def interrupt(self) -> None:
        """Stop the running statement, and those that stream rows to it.

        Any thread may call this.
        """
        for engine in (self, *self._suppliers):
            with suppress(duckdb.Error):
                if isinstance(engine, Session):
                    engine.connection.interrupt()

    def interruptibly(self, work: Callable[[], _T]) -> _T:
        """Call `work`, which uses the driver, so that Ctrl-C stops it and its errors become ours.

        Pending settings are applied first. Raises TimedOut if the connection has been abandoned.
        """
        if self._is_abandoned:
            raise TimedOut("its work is no longer needed")
        self.inspect_connection()
        self.apply_threads()
        self._apply_optimizer()
        try:
            with cancelling(self.interrupt), translated():
                return work()
        except BjtError as error:
            if self._may_be_in_transaction() and self._is_aborted():
                error.args = (f"{error}; {_ABORTED_ADVICE}",)
            raise

    def _is_aborted(self) -> bool:
        """Whether an error has aborted the connection's transaction."""
        try:
            self.connection.execute("SELECT 1").fetchall()
        except duckdb.Error as error:
            return isinstance(error, duckdb.TransactionException)
        return False

    @contextmanager
    def _time_limited(self, time_limits: Iterable[float] | None) -> Iterator[None]:
        """Interrupt the block and raise TimedOut after the last time limit. None means no limit."""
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
        if self._caller is not None and self._caller.capitalises:
            for name in statement.find_all(exp.Identifier):
                # We read results by our own names. Only a user's names have a line number.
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
        """Run the text of a statement, and return its rows.

        The other arguments are as in `UserText`.
        """

        def work() -> list[tuple[Any, ...]]:
            with self._time_limited(time_limits):
                return list(self._call_driver(self.connection.execute, text, parameters).fetchall())

        return self.interruptibly(work)

    def _parse(self, text: str) -> list[Any]:
        """Return the driver's parsed statements for a text.

        The last text is cached, since it is usually about to be run.
        """
        if self._last_parsed[0] != text:
            with translated():
                statements = self.connection.extract_statements(text)
            self._last_parsed = (text if len(statements) == 1 else None), statements
        return self._last_parsed[1]

    def read_relation(self, query: exp.Query | str, read: Callable[[Any], _T]) -> _T:
        """Bind a query as a lazy DuckDB relation, and return `read(relation)`.

        A `UserText` keeps its parameters and time limits. Unlike with `run`, a query that fails to
        bind leaves the caller's transaction usable.
        """
        text = query if isinstance(query, str) else self.render(query)

        def work() -> _T:
            parameters = getattr(text, "parameters", None)
            if self._may_be_in_transaction():
                self._parse(text)  # A syntax error that `sql` found would abort a transaction.
            with self._time_limited(getattr(text, "time_limits", None)):
                if text is not query or parameters is not None or not self._call_depth:
                    return read(self._call_driver(self.connection.sql, text, params=parameters))
                # A rewritten query is described and then run, and binding it takes time.
                if self._last_bound is None or self._last_bound[0] != text:
                    statements = self._parse(text)
                    given = statements[0] if len(statements) == 1 else text
                    self._last_bound = text, self._call_driver(self.connection.sql, given)
                return read(self._last_bound[1])

        return self.interruptibly(work)

    def fetch(self, query: exp.Query | str) -> pa.Table:
        self.use_standard_arrow()
        return self.read_relation(query, arrow_table_of)

    def only_row(self, query: str) -> Sequence[Any]:
        if self.aborts_on_error():
            return super().only_row(query)
        return self.ask(query, getattr(query, "parameters", None))[0]

    def fetch_frame(self, query: str) -> FrameResult:
        def read(relation: Any) -> Any:
            """Return a DataFrame if all types are plain, or else the materialized relation."""
            if not _PLAIN_TYPES.issuperset(map(str, relation.types)):
                return relation.materialize()
            # A relation would parse the text again. One that has run already has other text.
            is_lazy = self._last_parsed[0] == query and relation.sql_query() == query.strip("; \n")
            if is_lazy and getattr(query, "parameters", None) is None:
                return self._call_driver(self.connection.execute, self._last_parsed[1][0]).df()
            return relation.df()

        result = self.read_relation(query, read)
        if isinstance(result, duckdb.DuckDBPyRelation):
            return exact_frame_of(result, self.use_standard_arrow)
        return FrameResult(result, None)

    @contextmanager
    def stream(self, query: exp.Query) -> Iterator[pa.RecordBatchReader]:
        self.use_standard_arrow()
        with self.read_relation(query, partial(arrow_reader_of, batch_rows=_BATCH_ROWS)) as reader:
            yield reader

    def _next_batch(self, reader: pa.RecordBatchReader) -> pa.RecordBatch | None:
        def read() -> pa.RecordBatch | None:
            try:
                return next(reader, None)
            except OSError as error:
                raise stream_error(error) from error

        return self.interruptibly(read)
