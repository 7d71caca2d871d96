"""A psycopg connection: its transactions, settings, encoding and errors.

Each statement has a transaction of its own or, inside the caller's, a savepoint. So a failure
undoes only itself, and the caller's work is neither committed nor rolled back. Values come and go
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
_TEXT_SETTINGS = {
    "DateStyle": ("ISO,.*", "ISO"),
    "IntervalStyle": ("postgres", "postgres"),
    "extra_float_digits": ("[1-3]", "1"),
    "bytea_output": ("hex", "hex"),
    "array_nulls": ("on", "on"),
    "xmloption": ("content", "content"),
}
"""The settings under which a value's text is exact and unambiguous. Each has a pattern of the
values that will do, and the value to set otherwise."""
_OTHER_SETTINGS = """client_encoding enable_nestloop jit join_collapse_limit server_encoding
standard_conforming_strings statement_timeout transaction_read_only""".split()
"""The other settings that are read at the start of a call."""
_MOST_COMPILED_CHARACTERS = 10_000
"""The longest statement for which JIT stays on. Compiling more takes far longer than running it."""
_REJECTIONS = (psycopg.ProgrammingError, psycopg.DataError, psycopg.NotSupportedError)
"""The driver's errors that blame the statement or its data."""
_SECONDS_PER_UNIT = {"ms": 0.001, "s": 1, "min": 60, "h": 3600, "d": 86_400}
_CLASH_CODES = {"23505", "42P06", "42P07", "42710", "40001", "40P01"}
"""The SQLSTATEs of a duplicate key, schema, table or object, a serialization failure and a
deadlock."""


class Clash(EngineError):
    """Another session made the same object, or took the same locks, at the same time."""


@dataclass(frozen=True)
class State:
    """The session's settings and rights, as they were at the start of a call."""

    settings: Mapping[str, str]
    can_create_temp_tables: bool
    """Whether temporary tables may be made."""

    @cached_property
    def text_overrides(self) -> dict[str, str]:
        """The new value of each setting that must change before a value's text can be trusted."""
        return {
            name: wanted
            for name, (acceptable, wanted) in _TEXT_SETTINGS.items()
            if not re.fullmatch(acceptable, self.settings[name])
        }

    @property
    def converts_encoding(self) -> bool:
        """Whether the server converts text between its encoding and the client's.

        A database in SQL_ASCII does not: it takes any bytes, and only the client knows their
        encoding.
        """
        return self.settings["server_encoding"] != "SQL_ASCII"

    @cached_property
    def codec(self) -> str:
        """The Python codec of our statements and their results."""
        client = self.settings["client_encoding"]
        return "utf-8" if self.converts_encoding or client == "SQL_ASCII" else _codec(client)

    @cached_property
    def server_codec(self) -> str:
        """The Python codec that has the characters which the server tells apart."""
        return _codec(self.settings["server_encoding"])


def _codec(encoding: str) -> str:
    """Return Python's name for one of PostgreSQL's encodings, or "ascii" if it has none."""
    name = {"SQL_ASCII": "ascii", "KOI8R": "koi8-r", "KOI8U": "koi8-u"}.get(encoding, encoding)
    try:
        return codecs.lookup(name.replace("WIN", "cp")).name
    except LookupError:
        return "ascii"


def connect(url: str) -> Connection:
    """Open an autocommit connection to a URL. No error shows the password."""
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
    """A psycopg connection that runs SQL text, and restores its transaction and settings."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self._state: State | None = None
        self._overrides: dict[str, str] = {}
        """The settings that the enclosing `changing_settings` blocks have changed."""
        self.hints: Mapping[str, str] = {}
        """Settings of the planner, for the statements that come next."""

    @property
    def state(self) -> State:
        """The session's settings and rights, which are read once for each call."""
        if self._state is None:
            names = [*_TEXT_SETTINGS, *_OTHER_SETTINGS]
            settings = ", ".join(f"current_setting('{name}')" for name in names)
            right = "has_database_privilege(current_database(), 'TEMP')"
            with self.transaction():
                result = self._send(f"SELECT {settings}, {right}".encode())
            *values, has_right = (result.get_value(0, i).decode() for i in range(result.nfields))
            current = dict(zip(names, values, strict=True))
            can_write = current["transaction_read_only"] == "off"
            self._state = State(current, has_right == "t" and can_write)
        return self._state

    def forget_state(self) -> None:
        """Have `state` read again when it is next needed."""
        self._state = None

    @contextmanager
    def transaction(self, *, roll_back: bool = False) -> Iterator[None]:
        """Run the block in a transaction, or a savepoint within one, and raise its errors as ours.

        With `roll_back`, nothing of it remains: not even a lock, inside the caller's transaction.
        """
        try:
            if self.connection.pgconn.transaction_status == TransactionStatus.INERROR:
                raise InputError("the connection's transaction has failed; roll it back first")
            if self.connection.pgconn.pipeline_status:
                raise InputError("the connection is in pipeline mode; leave the pipeline first")
            with self.connection.transaction(force_rollback=roll_back):
                yield
        except psycopg.Error as error:
            raise _translate(error) from error

    @contextmanager
    def changing_settings(self, settings: Mapping[str, str]) -> Iterator[None]:
        """Change settings for the block, which must lie within a transaction.

        If the block fails, it is that transaction's rollback that restores them.
        """
        earlier = self._overrides
        current = {**self.state.settings, **earlier}
        changes = {name: value for name, value in settings.items() if current[name] != value}
        self._set(changes)
        self._overrides = {**earlier, **changes}
        try:
            yield
        finally:
            self._overrides = earlier
        self._set({name: current[name] for name in changes})

    def _set(self, settings: Mapping[str, str]) -> None:
        """Change settings until the transaction ends, by one statement or none."""
        if calls := [f"set_config('{n}', '{value}', true)" for n, value in settings.items()]:
            self._send(f"SELECT {', '.join(calls)}".encode())

    @contextmanager
    def configured_transaction(
        self,
        characters: int = 0,
        *,
        exact_text: bool = True,
        roll_back: bool = False,
        read_committed: bool = False,
    ) -> Iterator[None]:
        """Run the block in a `transaction`, under the settings that our statements need.

        `characters` is about their length, which decides on JIT. `exact_text` applies
        `State.text_overrides`. With `read_committed`, each statement sees what others have
        committed, unless the transaction is the caller's.
        """
        state = self.state
        settings = {**self.hints, **(state.text_overrides if exact_text else {})}
        if state.converts_encoding:
            settings["client_encoding"] = "UTF8"
        if characters > _MOST_COMPILED_CHARACTERS:
            settings["jit"] = "off"
        is_outermost = self.connection.pgconn.transaction_status == TransactionStatus.IDLE
        with self.transaction(roll_back=roll_back):
            if read_committed and is_outermost:
                self._send(b"SET TRANSACTION ISOLATION LEVEL READ COMMITTED")
            with self.changing_settings(settings):
                yield

    @contextmanager
    def time_limited(self, time_limits: Iterable[float] | None) -> Iterator[None]:
        """Raise TimedOut if a statement in the block outlasts the largest of the time limits.

        Nothing is changed if there is no limit, or if the session's own statement_timeout comes
        sooner.
        """
        seconds = max(time_limits or [math.inf])
        timeout = self.state.settings["statement_timeout"]
        number, unit = re.findall(r"\d+|[a-z]+", f"{timeout} ms")[:2]  # A bare number is in ms.
        if math.isinf(seconds) or 0 < int(number) * _SECONDS_PER_UNIT[unit] <= seconds:
            yield
            return
        start = time.monotonic()
        limit = str(min(math.ceil(1000 * seconds), 2**31 - 1))
        try:
            with self.transaction(), self.changing_settings({"statement_timeout": limit}):
                yield
        except EngineError as error:
            is_cancelled = isinstance(error.__cause__, psycopg.errors.QueryCanceled)
            if is_cancelled and time.monotonic() - start >= seconds:
                raise TimedOut(f"it took over {seconds:.3f} s") from error
            raise

    def _send(self, statement: bytes) -> Any:
        """Run an encoded statement without preparing it, and return libpq's result."""
        # Prepared, our statements would push the caller's out of psycopg's cache.
        threshold, self.connection.prepare_threshold = self.connection.prepare_threshold, None
        try:
            with psycopg.Cursor(self.connection) as cursor:
                return cursor.execute(statement).pgresult
        finally:
            self.connection.prepare_threshold = threshold

    def execute(self, text: str) -> Any:
        """Run SQL text, and return libpq's result. Call this within `configured_transaction`."""
        return self._send(self.encode(text))

    def describe(self, text: str) -> Any:
        """Return libpq's result for a query's columns, without running it.

        So the role does not need the rights that a run takes.
        """
        server = self.connection.pgconn
        result = server.prepare(b"", self.encode(text))
        if result.status != ExecStatus.COMMAND_OK:
            raise psycopg.errors.error_from_result(result, self.state.codec)
        return server.describe_prepared(b"")

    def drop(self, statement: str) -> None:
        """Run a DROP unseen by psycopg, which would deallocate all prepared statements."""
        with self.configured_transaction():
            result = self.connection.pgconn.exec_(self.encode(statement))
            if result.status != ExecStatus.COMMAND_OK:
                raise EngineError(result.error_message.decode(self.state.codec, "replace").strip())

    def encode(self, text: str) -> bytes:
        """Return text in the connection's encoding, or raise InputError if it cannot be."""
        try:
            return text.encode(self.state.codec)
        except UnicodeEncodeError as error:
            raise InputError(
                f"the connection's encoding has no {error.object[error.start : error.end]!a}; "
                "set client_encoding to one that has"
            ) from error

    def text_table(self, result: Any) -> pa.Table:
        """Return libpq's result as a table of text. Each field's metadata has its server type."""
        codec, rows = self.state.codec, range(result.ntuples)
        fields, columns = [], []
        for position in range(result.nfields):
            name = result.fname(position).decode(codec, "replace")
            cells = list(map(result.get_value, rows, itertools.repeat(position)))
            try:
                if codec != "utf-8":
                    cells = [cell and cell.decode(codec) for cell in cells]  # NULL stays None.
                columns.append(pa.array(cells, pa.string()))
            except (UnicodeError, pa.ArrowInvalid) as error:
                raise InputError(
                    f"PostgreSQL: the database declares no encoding, and its text is not {codec}; "
                    "set client_encoding to what it is, as in "
                    "postgresql://...?client_encoding=LATIN1"
                ) from error
            fields.append(text_field(name, result.ftype(position), result.fmod(position)))
        return pa.table(columns, schema=pa.schema(fields))

    def ask(self, template: str, **values: str) -> list[tuple[Any, ...]]:
        """Run a fixed query of the catalog, with a literal for each {name}.

        Return its rows as text.
        """
        text = template.format_map({name: postgres_text(v) for name, v in values.items()})
        with self.configured_transaction():
            return rows_of(self.text_table(self.execute(text)))


def _translate(error: psycopg.Error) -> BjtError:
    """Return our error for one of psycopg's, with a remedy where there is one."""
    summary = error.diag.message_primary or str(error).partition("\n")[0]
    message, code = f"PostgreSQL: {summary}", error.sqlstate or ""
    if error.diag.source_function == "float_overflow_error":
        return Overflow(f"{message}; scale the values down")
    if code == "22P05":
        return InputError(f"{message}; rename what holds it, or use a database in UTF8")
    if code in ("53200", "53400", "54000"):
        return TooLarge(f"{message}; {error.diag.message_hint or 'ask for less at a time'}")
    # Of a user's own table, the same code means that the rows break its constraint.
    if code in _CLASH_CODES and error.diag.schema_name in (None, "pg_catalog"):
        return Clash(message)
    if isinstance(error, psycopg.IntegrityError):
        return InputError(f"{message}; correct the rows, or drop the constraint")
    return (Rejected if isinstance(error, _REJECTIONS) else EngineError)(message)
