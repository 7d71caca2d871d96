"""A connection to DuckDB: its owner, settings and transaction, and running a statement on it."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import duckdb
import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine
from bjt_sql.engines.duckdb.exceptions import of_stream, translated
from bjt_sql.engines.interrupts import cancelling
from bjt_sql.engines.sharing import closer
from bjt_sql.errors import BjtError
from bjt_sql.sql import Expr

_PARALLEL_ROWS = 100_000
_BATCH_ROWS = 16_384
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
_ABORTED = "DuckDB has aborted your transaction, so roll it back and do its work again"


@dataclass
class _Visit:
    """What one call has learnt of the caller's connection, and what it must undo there."""

    in_transaction: bool | None = None
    settings: ExitStack | None = None


class Session(Engine):
    def __init__(self, connection: duckdb.DuckDBPyConnection) -> None:
        super().__init__(connection)
        self.connection = connection
        self._suppliers: list[Engine] = []
        self._threads: int | None = None
        self._serial = self._is_serial = False
        self._release: Callable[[], object] | None = None
        self._visit: _Visit | None = None

    def owned(self, afterwards: Callable[[], object] | None = None) -> Self:
        """Take the connection for our own, to set up and to close."""
        connection = self.connection

        def close() -> None:
            with suppress(duckdb.Error):
                connection.close()
            if afterwards is not None:
                afterwards()

        self._release = closer(self, connection, close)
        self._change(_OWN_SETTINGS)
        return self

    def close(self) -> None:
        """Close the connection if we opened it. The working tables go with it."""
        if self._release is not None:
            self._release()

    def begin_visit(self) -> None:
        """Before a call's first statement on the caller's connection, and no sooner."""
        if self._release is None and self._calls and self._visit is None:
            self._visit = _Visit()
            self._is_aborted()  # Like any execute(), it ends a result that was not read to its end.

    def _end_call(self) -> None:
        visit, self._visit = self._visit, None
        if visit is not None and visit.settings is not None:
            visit.settings.close()

    def aborts_on_error(self) -> bool:
        self.begin_visit()
        if self._visit is not None and self._visit.in_transaction is None:
            number = sql.select([sql.call("TXID_CURRENT")])
            self._visit.in_transaction = self.run(number.copy()) == self.run(number)
        return self._visit is not None and bool(self._visit.in_transaction)

    def expect_arrow(self) -> None:
        self.begin_visit()
        if self._visit is not None and self._visit.settings is None:
            self._visit.settings = ExitStack()
            self._visit.settings.enter_context(self._changed(_ARROW_SETTINGS))

    def _change(self, settings: Mapping[str, str]) -> dict[str, str] | None:
        """For this connection alone. Returns what they were, or None if they are locked."""
        *values, locked = self._settings([*settings, "lock_configuration"])
        earlier = {n: v for n, v in zip(settings, values, strict=True) if v != settings[n]}
        if earlier and locked == "true":
            return None
        for name in earlier:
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

    def _set_threads(self) -> None:
        if self._threads is not None and self._is_serial != self._serial:
            self._is_serial = self._serial
            self.run(sql.setting("threads", 1 if self._serial else self._threads))

    def _interrupt(self) -> None:
        for engine in (self, *self._suppliers):
            with suppress(duckdb.Error):
                if isinstance(engine, Session):
                    engine.connection.interrupt()

    def _interruptibly(self, work: Callable[[], _T]) -> _T:
        self.begin_visit()
        self._set_threads()
        try:
            with cancelling(self._interrupt), translated():
                return work()
        except BjtError as error:
            if self._visit and self._visit.in_transaction is not False and self._is_aborted():
                error.args = (f"{error}; {_ABORTED}",)
            raise

    def _is_aborted(self) -> bool:
        try:
            self.connection.execute("SELECT 1").fetchall()
        except duckdb.Error as error:
            return isinstance(error, duckdb.TransactionException)
        return False

    def run(self, statement: Expr) -> list[tuple[Any, ...]]:
        text = sql.render(statement)
        return self._interruptibly(lambda: self.connection.execute(text).fetchall())

    def relation(self, query: exp.Query | str, read: Callable[[Any], _T]) -> _T:
        """Unlike `run`, a query that fails to bind leaves the caller's transaction usable."""
        text = query if isinstance(query, str) else sql.render(query)
        return self._interruptibly(lambda: read(self.connection.sql(text)))

    def fetch(self, query: exp.Query | str) -> pa.Table:
        self.expect_arrow()
        return self.relation(query, lambda relation: relation.to_arrow_table())

    def fetch_frame(self, query: str) -> tuple[Any, pa.Table]:
        result = self.relation(query, lambda relation: relation.materialize())
        try:
            frame = result.df()
        except duckdb.ConversionException:  # Such as the date 'infinity'.
            self.expect_arrow()
            return None, result.to_arrow_table()
        whole = {}
        for at, (name, kind) in enumerate(zip(result.columns, map(str, result.types), strict=True)):
            if kind.startswith(("HUGEINT", "DECIMAL(")):
                self.expect_arrow()
                values = result.select(duckdb.ColumnExpression(name)).to_arrow_table().column(0)
                if kind == "HUGEINT":
                    whole[str(at)] = values
                else:
                    frame.isetitem(at, values.to_pandas())
        return frame, pa.table(whole)

    @contextmanager
    def stream(self, query: exp.Query) -> Iterator[pa.RecordBatchReader]:
        self.expect_arrow()
        with self.relation(query, lambda relation: relation.to_arrow_reader(_BATCH_ROWS)) as reader:
            yield reader

    def _next_batch(self, reader: pa.RecordBatchReader) -> pa.RecordBatch | None:
        def read() -> pa.RecordBatch | None:
            try:
                return next(reader, None)
            except OSError as error:
                raise of_stream(error) from error

        return self._interruptibly(read)
