"""The DuckDB engine: its capabilities, databases and temporary tables."""

import datetime as dt
import math
import re
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import duckdb
import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine, ForeignKey, ListedTable, TempTable
from bjt_sql.engines.dialects import interval_text
from bjt_sql.engines.duckdb.inspecting import Inspector
from bjt_sql.engines.duckdb.results import translated
from bjt_sql.engines.query_engine import Semantics, TimedOut, UserText
from bjt_sql.errors import EngineError, InputError
from bjt_sql.sql import Expr, unquoted
from bjt_sql.user_sql import ascii_lower

ATTACHED = unquoted("bjt_file")
"""The catalog name of an attached file that does not go by its own name."""
_MOST_LISTED_ROWS = 400
"""The most rows for which reading numbers from a statement is quicker than registering them."""
_SPILLING_SHARE = 0.9
"""The share of the free disk at which DuckDB stops spilling, unless it is given a limit."""
_UNITS = {"bytes": 1, "KiB": 1 << 10, "MiB": 1 << 20, "GiB": 1 << 30, "TiB": 1 << 40}
"""The bytes in each unit that DuckDB's settings use."""


@dataclass(frozen=True)
class Limits:
    """What a DuckDB that we open may use: memory, such as "4GB", and threads.

    None is its default.
    """

    memory: str | None = None
    threads: int | None = None


@dataclass(frozen=True, eq=False)
class _SharedTable(TempTable):
    """A temporary table, stored as an ordinary one in `catalog`, for all connections to see."""

    catalog: str


class DuckDB(Inspector):
    """The engine for a connection to DuckDB."""

    dialect = "duckdb"
    is_embedded = scans_cheaply = reads_streams = True
    widest_integer = "HUGEINT"
    most_gates = 16_000
    most_joins = 100
    binds_parameters = has_asof_join = widens_sums = casts_to_enums = True
    changes_rendered_trees = has_try_cast = True
    plans_show_unnesting = interrupts_range_joins_late = True
    has_column_privileges = False
    rewriting_seconds = 0.022, 40e-9
    semantics = Semantics(
        division="double",
        has_macros=True,
        has_exact_type_names=True,
        subtracts_times_as_integers=True,
        confuses_copied_groups=False,
        widens_using_columns=False,
        compensated_sum="FSUM",
        flat_regression="NaN",
        counts_if_without_tests=False,
        rounds_averages_once=True,
        averages_intervals_by_parts=True,
        quantiles="fused",
    )

    def __init__(self, connection: duckdb.DuckDBPyConnection, limits: Limits) -> None:
        super().__init__(connection)
        self.limits = limits
        self.catalog: str = ATTACHED
        """The catalog name of the database file that this engine reads or writes."""
        self.folder: Path | None = None
        """The temporary folder to which a database of our own spills, or None."""
        self.own_catalog: str | None = None
        """The catalog name of a database of our own, whose tables nobody else sees, or None."""

    @classmethod
    def in_memory(cls, limits: Limits) -> Self:
        """Open a new database of our own, which spills to a temporary folder until it is closed."""
        if limits.threads is not None and (type(limits.threads) is not int or limits.threads < 1):
            raise InputError(f"threads is {limits.threads!r}; give a whole number, 1 or more")
        try:
            folder = tempfile.mkdtemp(prefix="bjt-")
        except OSError as error:
            raise EngineError(f"cannot make a temporary folder ({error}); set TMPDIR") from error
        try:
            return cls._connect_in_memory(folder, limits)
        except BaseException:  # Ctrl-C may come too, since connecting takes a while.
            shutil.rmtree(folder, ignore_errors=True)
            raise

    @classmethod
    def _connect_in_memory(cls, folder: str, limits: Limits) -> Self:
        """Open a database of our own that spills to `folder`, and removes it on closing."""
        config: dict[str, Any] = {
            "temp_directory": folder,
            "python_enable_replacements": False,
            "autoinstall_known_extensions": False,
        }
        if limits.threads is not None:
            config["threads"] = limits.threads
        if limits.memory is not None:
            config["memory_limit"] = str(limits.memory)
        try:
            connection = duckdb.connect(config=config)
        except duckdb.Error as error:
            raise InputError(
                f"the memory limit {limits.memory!r} cannot be used; give one such as 500MB or 4GB"
            ) from error
        engine = cls(connection, limits)
        engine.take_ownership(lambda: shutil.rmtree(folder, ignore_errors=True))
        engine.folder, engine.own_catalog = Path(folder), "memory"
        engine.own_threads = int(engine._setting("threads"))
        return engine

    def sibling(
        self, catalog: str = ATTACHED, afterwards: Callable[[], object] | None = None
    ) -> Self:
        """Open another connection to the database, with its own transaction and temporary tables.

        `catalog` becomes the new engine's, and `afterwards` is called once that engine is closed.
        """
        with translated():
            engine = type(self)(self.connection.cursor(), self.limits).take_ownership(afterwards)
        engine.catalog = catalog
        return engine

    @contextmanager
    def second_connection(self, query: str) -> Iterator[Self | None]:
        if not self._reads_only_shared_tables(query) or re.search("(?i)(next|set)val", query):
            yield None
            return
        with translated():
            second = type(self)(self.connection.cursor(), self.limits)
        try:
            yield second
        finally:
            second.abandon()

    def attach(self, path: Path, *options: tuple[str, str | int], name: str = ATTACHED) -> None:
        """Attach a DuckDB file under `name`, with options such as ("READ_ONLY", True).

        It becomes this engine's `catalog`.
        """
        file = exp.Alias(this=sql.literal(str(path.absolute())), alias=sql.identifier(name))
        settings = [
            exp.AttachOption(this=exp.Var(this=option), expression=sql.literal(value))
            for option, value in (("TYPE", "duckdb"), *options)
        ]
        self.run(exp.Attach(this=file, expressions=settings))
        self.catalog = name

    def detach(self) -> None:
        """Detach the file that `catalog` names."""
        self.run(exp.Detach(this=sql.identifier(self.catalog)))

    def schemas(self) -> dict[int, tuple[str, ...]]:
        """Return each schema's qualified name by its oid: (catalog, outer schemas, name)."""
        names = "oid", "database_name", "schema_name", "parent_schema_oid"
        rows = {number: rest for number, *rest in self.system_rows("schemas", *names)}

        def path(number: int) -> tuple[str, ...]:
            catalog, name, parent = rows[number]
            return *((catalog,) if parent is None else path(parent)), name

        return {number: path(number) for number in rows}

    def list_tables(self) -> list[ListedTable]:
        schemas = self.schemas()

        def rows(what: str, *names: str, only: Expr) -> list[tuple[Any, ...]]:
            """Return the schema's oid and these columns, for objects of the current database."""
            here = sql.equal(sql.column("database_name"), sql.call("CURRENT_DATABASE"))
            return self.system_rows(what, "schema_oid", *names, where=[here, only])

        def qualified(schema: int, name: str) -> tuple[str, ...]:
            return (name,) if schemas[schema][1:] == ("main",) else (*schemas[schema][1:], name)

        is_users = sql.negate(sql.column("internal"))
        tables = rows("tables", "table_name", only=is_users.copy())
        views = rows("views", "view_name", only=is_users)
        # A constraint spells its parent as the user did, in any letter case.
        names = {(schema, ascii_lower(name)): qualified(schema, name) for schema, name in tables}
        parts = "table_name", "constraint_column_names", "referenced_column_names"
        is_foreign = sql.equal(sql.column("constraint_type"), sql.literal("FOREIGN KEY"))
        keys = defaultdict(list)
        for schema, parent, name, own, theirs in rows(
            "constraints", "referenced_table", *parts, only=is_foreign
        ):
            parent_name = names.get((schema, ascii_lower(parent)), ())
            keys[schema, name].append(ForeignKey(own, parent_name, theirs))
        listed = [ListedTable(qualified(*table), foreign_keys=keys[table]) for table in tables]
        return listed + [ListedTable(qualified(*view), is_view=True) for view in views]

    def catalog_of(self, path: Path) -> str | None:
        with self.sibling() as other:  # The caller may be in the middle of a result.
            for name, file in other.system_rows("databases", "database_name", "path"):
                with suppress(OSError):
                    if file and path.samefile(file):
                        return str(name)
        return None

    def using_file(self) -> Self:
        """Run USE, so that bare names mean the attached file's tables and macros.

        Returns this engine.
        """
        self.run(exp.Use(this=sql.table(self.catalog)))
        return self

    @contextmanager
    def receive(self, supplier: Engine, query: exp.Query) -> Iterator[exp.Query]:
        if supplier is self:
            yield query
            return
        with supplier.stream_to(query, self) as reader, self.register(reader) as table:
            self._suppliers.append(supplier)
            try:
                yield sql.star(table)
            finally:
                self._suppliers.pop()

    def computed_tables(self) -> set[tuple[str, str]]:
        """Return (schema, name) for each table of the attached file that has a generated column."""
        where = [
            sql.equal(sql.column("database_name"), sql.literal(self.catalog)),
            sql.column("is_generated"),
        ]
        return set(self.system_rows("columns", "schema_name", "table_name", where=where))

    def create(self, query: exp.Query) -> TempTable:
        self._check_binds(query)
        name = self.new_name()
        ((rows,),) = self.run(sql.create_table(sql.table(name), query, temporary=True))
        return TempTable(name, rows)

    def create_shared(self, query: exp.Query) -> TempTable:
        """Store a query's rows in a table that all connections to a database of our own can read.

        In any other database, it is an ordinary temporary table.
        """
        if self.own_catalog is None:
            return self.create(query)
        name = self.new_name()
        ((rows,),) = self.run(sql.create_table(sql.table(self.own_catalog, "main", name), query))
        return _SharedTable(name, rows, self.own_catalog)

    def create_from(self, query: UserText) -> TempTable:
        name = self.new_name()
        text = sql.render(self._create_statement(name, query))
        try:
            self.ask(text, query.parameters, query.time_limits)
        except TimedOut:  # The time may have run out just after the table was made.
            self.drop(TempTable(name, 0))
            raise
        return TempTable(name, -1)

    def upload(self, data: pa.Table | pa.RecordBatchReader) -> TempTable:
        with self.register(data) as registered:
            return self.create(sql.star(registered))

    def drop(self, table: TempTable) -> None:
        catalog = table.catalog if isinstance(table, _SharedTable) else unquoted("temp")
        with self.threads_for(0 if self._has_one_thread else math.inf):
            self.run(sql.drop_table(sql.table(catalog, unquoted("main"), table.name)))

    @contextmanager
    def register(self, data: Any) -> Iterator[exp.Table]:
        """Yield a name by which the block's statements read an Arrow table or stream in place."""
        name = self.new_name()
        self.inspect_connection()
        with translated():
            self.connection.register(name, data)
        try:
            yield sql.table(name)
        finally:
            with suppress(duckdb.Error):
                self.connection.unregister(name)

    @contextmanager
    def integer_table(self, columns: Mapping[str, Sequence[int | None]]) -> Iterator[Expr]:
        """Yield a table or subquery with these columns of BIGINT, for statements in the block."""
        if len(next(iter(columns.values()))) > _MOST_LISTED_ROWS:
            arrays = {name: pa.array(values, pa.int64()) for name, values in columns.items()}
            with self.register(pa.table(arrays)) as registered:
                yield registered
            return
        texts = {
            name: str(list(values)).replace("None", "NULL") for name, values in columns.items()
        }
        lists = {name: sql.cast(sql.literal(text), "BIGINT[]") for name, text in texts.items()}
        yield sql.select({name: sql.call("UNNEST", values) for name, values in lists.items()})

    @contextmanager
    def as_written(self, when: bool = True) -> Iterator[None]:
        """If `when` is true, skip the optimizer within the block, in a database of our own only.

        The optimizer takes longer than a small statement. Without it, tables are joined from left
        to right, and the one on the right is hashed.
        """
        earlier = self._wants_optimizer
        self._wants_optimizer = not when or self.own_catalog is None
        try:
            yield
        finally:
            self._wants_optimizer = earlier

    @contextmanager
    def on_few_rows(self, when: bool = True) -> Iterator[None]:
        with self.threads_for(0 if when else math.inf), self.as_written(when):
            yield

    def castable_text(self, value: object) -> str:
        if isinstance(value, bytes):
            return "".join(f"\\x{byte:02X}" for byte in value)
        if isinstance(value, dt.timedelta):
            return interval_text(value)
        return super().castable_text(value)

    def least_distinct(self, number: Expr, rows: float) -> Expr:
        """Return an aggregate that counts the distinct low bits of an integer, by a bitmap.

        That lower bound on its distinct values is exact for keys that are numbered with small gaps.
        Grouping by the number takes six times as long. `rows` sizes the bitmap.
        """
        last = (1 << min(max(int(4 * rows).bit_length(), 16), 29)) - 1
        bit = sql.cast(sql.bit_and(number, sql.literal(last)), "INTEGER")
        return sql.call("BIT_COUNT", sql.call("BITSTRING_AGG", bit, 0, last))

    def memory_bytes(self) -> float:
        """Return the database's memory limit in bytes, or a huge number if it has none."""
        return _parse_bytes(self._setting("memory_limit")) or float(1 << 50)

    def space_for_tables(self) -> float:
        if not (setting := self._setting("temp_directory")):
            return self.memory_bytes()
        folder = next(p for p in (Path(setting).absolute() / "_").parents if p.exists())
        disk = _SPILLING_SHARE * shutil.disk_usage(folder).free
        limit = _parse_bytes(self._setting("max_temp_directory_size"))
        return self.memory_bytes() + (disk if limit is None else min(limit, disk))


def _parse_bytes(setting: str) -> float | None:
    """Return the bytes in a setting such as "1.8 GiB", or None if it names no size."""
    number, _, unit = setting.partition(" ")
    return float(number) * _UNITS[unit] if unit in _UNITS else None
