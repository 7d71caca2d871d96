"""A psycopg connection: its transactions, settings, encoding and errors.

Each statement has a transaction of its own or, inside the caller's, a savepoint. So a failure
undoes only itself, and the caller's work is neither committed nor rolled back. Cells come and go
as the server's own text, so that no adapter of the caller's has a say.
"""

import codecs
import itertools
import math
import re
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import psycopg
import pyarrow as pa
from psycopg.conninfo import conninfo_to_dict
from psycopg.pq import ExecStatus, TransactionStatus

from bjt_sql.engines.base import Overflow, Rejected
from bjt_sql.engines.dialects import postgres_text
from bjt_sql.engines.postgres.values import rows_of, text_field
from bjt_sql.engines.query_engine import TimedOut
from bjt_sql.errors import BjtError, EngineError, InputError, TooLarge

Connection = psycopg.Connection[Any]
# Under these, text is exact and means one thing. Each has the values that will do, and one to set.
_TEXT_SETTINGS = {
    "DateStyle": ("ISO,.*", "ISO"),
    "IntervalStyle": ("postgres", "postgres"),
    "extra_float_digits": ("[1-3]", "1"),
    "bytea_output": ("hex", "hex"),
    "array_nulls": ("on", "on"),
    "xmloption": ("content", "content"),
}
_OTHER_SETTINGS = """client_encoding enable_nestloop jit join_collapse_limit server_encoding
standard_conforming_strings statement_timeout transaction_read_only""".split()
# Compiling a longer statement to machine code takes far longer than running it.
_MOST_COMPILED_CHARACTERS = 10_000
_REJECTIONS = (psycopg.ProgrammingError, psycopg.DataError, psycopg.NotSupportedError)
_SECONDS = {"ms": 0.001, "s": 1, "min": 60, "h": 3600, "d": 86_400}
_CLASHES = {"23505", "42P06", "42P07", "42710", "40001", "40P01"}


class Clash(EngineError):
    """Another session made the same object, or took the same locks, at the same time."""


@dataclass(frozen=True)
class State:
    settings: Mapping[str, str]
    makes_tables: bool
    """Whether temporary tables may be made."""

    @cached_property
    def styles(self) -> dict[str, str]:
        """The settings that must change before a value's text can be trusted."""
        return {
            name: wanted
            for name, (fine, wanted) in _TEXT_SETTINGS.items()
            if not re.fullmatch(fine, self.settings[name])
        }

    @property
    def converts(self) -> bool:
        """A database in SQL_ASCII takes any bytes, and only the client knows their encoding."""
        return self.settings["server_encoding"] != "SQL_ASCII"

    @cached_property
    def codec(self) -> str:
        """Of our statements and their results."""
        client = self.settings["client_encoding"]
        return "utf-8" if self.converts or client == "SQL_ASCII" else _codec(client)

    @cached_property
    def repertoire(self) -> str:
        """A codec for the characters that the server tells apart."""
        return _codec(self.settings["server_encoding"])


def _codec(encoding: str) -> str:
    name = {"SQL_ASCII": "ascii", "KOI8R": "koi8-r", "KOI8U": "koi8-u"}.get(encoding, encoding)
    try:
        return codecs.lookup(name.replace("WIN", "cp")).name
    except LookupError:
        return "ascii"


def connect(url: str) -> Connection:
    # The driver's errors may quote the URL, password and all, so none is chained.
    try:
        password = str(conninfo_to_dict(url).get("password") or "")
    except psycopg.Error:
        raise InputError(
            "the database's URL is malformed; write postgresql://USER@HOST/NAME"
        ) from None
    try:
        connection = psycopg.connect(url, autocommit=True)
    except (psycopg.Error, UnicodeError) as error:
        message = str(error).partition("\n")[0]
        secrets = [password, *re.findall(r"//[^:/]*:(.*)@", url)]
        parts = {part for s in secrets for part in (s, *re.split("[@/:]", s)) if part}
        for secret in sorted(parts, key=len, reverse=True):
            message = message.replace(secret, "***")
        raise EngineError(f"cannot connect to PostgreSQL: {message}") from None
    if connection.pgconn.parameter_status(b"server_encoding") != b"SQL_ASCII":
        connection.pgconn.exec_(b"SET client_encoding TO UTF8")  # Python lacks some of the others.
    return connection


class Session:
    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self._state: State | None = None
        self._changed: dict[str, str] = {}
        self.hints: Mapping[str, str] = {}
        """Settings of the planner, for the statements that come next."""

    @property
    def state(self) -> State:
        """Read once for each call."""
        if self._state is None:
            names = [*_TEXT_SETTINGS, *_OTHER_SETTINGS]
            settings = ", ".join(f"current_setting('{name}')" for name in names)
            right = "has_database_privilege(current_database(), 'TEMP')"
            with self.transaction():
                result = self._send(f"SELECT {settings}, {right}".encode())
            *values, may = (result.get_value(0, at).decode() for at in range(result.nfields))
            found = dict(zip(names, values, strict=True))
            self._state = State(found, may == "t" and found["transaction_read_only"] == "off")
        return self._state

    def forget(self) -> None:
        self._state = None

    @contextmanager
    def transaction(self, *, undo: bool = False) -> Iterator[None]:
        """With `undo`, nothing of it remains: not even a lock, inside the caller's transaction."""
        try:
            if self.connection.pgconn.transaction_status == TransactionStatus.INERROR:
                raise InputError("the connection's transaction has failed; roll it back first")
            if self.connection.pgconn.pipeline_status:
                raise InputError("the connection is in pipeline mode; leave the pipeline first")
            with self.connection.transaction(force_rollback=undo):
                yield
        except psycopg.Error as error:
            raise _translate(error) from error

    @contextmanager
    def changing(self, settings: Mapping[str, str]) -> Iterator[None]:
        """Within a transaction, whose rollback restores them if the statements fail."""
        earlier = self._changed
        current = {**self.state.settings, **earlier}
        changes = {name: value for name, value in settings.items() if current[name] != value}
        self._set(changes)
        self._changed = {**earlier, **changes}
        try:
            yield
        finally:
            self._changed = earlier
        self._set({name: current[name] for name in changes})

    def _set(self, settings: Mapping[str, str]) -> None:
        if calls := [f"set_config('{n}', '{value}', true)" for n, value in settings.items()]:
            self._send(f"SELECT {', '.join(calls)}".encode())

    @contextmanager
    def statements(
        self, size: int = 0, *, styled: bool = True, undo: bool = False, fresh: bool = False
    ) -> Iterator[None]:
        """A transaction under the settings that our statements, of about this size, need.

        With `fresh`, each sees what others have committed, unless the transaction is the caller's.
        """
        state = self.state
        settings = {**self.hints, **(state.styles if styled else {})}
        if state.converts:
            settings["client_encoding"] = "UTF8"
        if size > _MOST_COMPILED_CHARACTERS:
            settings["jit"] = "off"
        is_ours = self.connection.pgconn.transaction_status == TransactionStatus.IDLE
        with self.transaction(undo=undo):
            if fresh and is_ours:
                self._send(b"SET TRANSACTION ISOLATION LEVEL READ COMMITTED")
            with self.changing(settings):
                yield

    @contextmanager
    def within(self, time_limits: Iterable[float] | None) -> Iterator[None]:
        """Stop a statement after this time, unless the session's own limit comes sooner."""
        seconds = max(time_limits or [math.inf])
        timeout = self.state.settings["statement_timeout"]
        number, unit = re.findall(r"\d+|[a-z]+", f"{timeout} ms")[:2]  # A bare number is in ms.
        if math.isinf(seconds) or 0 < int(number) * _SECONDS[unit] <= seconds:
            yield
            return
        start = time.monotonic()
        limit = str(min(math.ceil(1000 * seconds), 2**31 - 1))
        try:
            with self.transaction(), self.changing({"statement_timeout": limit}):
                yield
        except EngineError as error:
            is_cancelled = isinstance(error.__cause__, psycopg.errors.QueryCanceled)
            if is_cancelled and time.monotonic() - start >= seconds:
                raise TimedOut(f"it took over {seconds:.3f} s") from error
            raise

    def _send(self, statement: bytes) -> Any:
        # Or our statements would push the caller's out of psycopg's cache of prepared ones.
        threshold, self.connection.prepare_threshold = self.connection.prepare_threshold, None
        try:
            with psycopg.Cursor(self.connection) as cursor:
                return cursor.execute(statement).pgresult
        finally:
            self.connection.prepare_threshold = threshold

    def execute(self, text: str) -> Any:
        """Within `statements`."""
        return self._send(self.encode(text))

    def prepared(self, text: str) -> Any:
        """Return a query's result without rows, and without the rights that running it takes."""
        server = self.connection.pgconn
        result = server.prepare(b"", self.encode(text))
        if result.status != ExecStatus.COMMAND_OK:
            raise psycopg.errors.error_from_result(result, self.state.codec)
        return server.describe_prepared(b"")

    def drop(self, statement: str) -> None:
        """Run a DROP unseen by psycopg, which would deallocate all prepared statements."""
        with self.statements():
            result = self.connection.pgconn.exec_(self.encode(statement))
            if result.status != ExecStatus.COMMAND_OK:
                raise EngineError(result.error_message.decode(self.state.codec, "replace").strip())

    def encode(self, text: str) -> bytes:
        try:
            return text.encode(self.state.codec)
        except UnicodeEncodeError as error:
            raise InputError(
                f"the connection's encoding has no {error.object[error.start : error.end]!a}; "
                "set client_encoding to one that has"
            ) from error

    def texts(self, result: Any) -> pa.Table:
        """A result as text. Each field says what type it was."""
        codec, rows = self.state.codec, range(result.ntuples)
        fields, columns = [], []
        for at in range(result.nfields):
            name = result.fname(at).decode(codec, "replace")
            cells = list(map(result.get_value, rows, itertools.repeat(at)))
            try:
                if codec != "utf-8":
                    cells = [cell and cell.decode(codec) for cell in cells]
                columns.append(pa.array(cells, pa.string()))
            except (UnicodeError, pa.ArrowInvalid) as error:
                raise InputError(
                    f"PostgreSQL: the database declares no encoding, and its text is not {codec}; "
                    "set client_encoding to what it is, as in postgresql://...?client_encoding=LATIN1"
                ) from error
            fields.append(text_field(name, result.ftype(at), result.fmod(at)))
        return pa.table(columns, schema=pa.schema(fields))

    def ask(self, template: str, **values: str) -> list[tuple[Any, ...]]:
        """Rows of text from a fixed query of the catalog, with a literal for each {name}."""
        text = template.format_map({name: postgres_text(v) for name, v in values.items()})
        with self.statements():
            return rows_of(self.texts(self.execute(text)))


def _translate(error: psycopg.Error) -> BjtError:
    summary = error.diag.message_primary or str(error).partition("\n")[0]
    message, code = f"PostgreSQL: {summary}", error.sqlstate or ""
    if error.diag.source_function == "float_overflow_error":
        return Overflow(f"{message}; scale the values down")
    if code == "22P05":
        return InputError(f"{message}; rename what holds it, or use a database in UTF8")
    if code in ("53200", "53400", "54000"):
        return TooLarge(f"{message}; {error.diag.message_hint or 'ask for less at a time'}")
    # Of a user's own table, the same code means that the rows break its constraint.
    if code in _CLASHES and error.diag.schema_name in (None, "pg_catalog"):
        return Clash(message)
    if isinstance(error, psycopg.IntegrityError):
        return InputError(f"{message}; correct the rows, or drop the constraint")
    return (Rejected if isinstance(error, _REJECTIONS) else EngineError)(message)
