"""Writing the tables of `--into` in DuckDB."""

import re
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, TypeVar

import sqlglot
from sqlglot import exp
from sqlglot.errors import SqlglotError

from bjt_sql import sql
from bjt_sql.engines.base import Rejected
from bjt_sql.engines.destinations import (
    Destinations,
    Load,
    OpaqueQuery,
    QualifiedName,
    dotted_name,
    select_all,
)
from bjt_sql.engines.dialects import Dialect
from bjt_sql.engines.duckdb.engine import DuckDB
from bjt_sql.engines.loads import deletion, fitted, for_new_table
from bjt_sql.engines.threads import lock_for
from bjt_sql.errors import BjtError, EngineError, InputError, some_names
from bjt_sql.sql import Expr
from bjt_sql.user_sql import ascii_lower, named_tables

_RETRY_SECONDS = 60
"""How long to retry while a caller's transaction on another connection holds a destination."""
_T = TypeVar("_T")


class DuckDBDestinations(Destinations[DuckDB]):
    """The destinations on a DuckDB connection. A schema may be nested in others."""

    def _catalogs(self) -> dict[str, tuple[Any, ...]]:
        """Return (name, is read-only) by lower-case name, for each catalog that may be named.

        If the engine was opened from a file, that is the only one, since the others would not last.
        """
        databases = self.engine.system_rows("databases", "database_name", "readonly")
        lasting = (
            row for row in databases if not self.engine.file or row[0] == self.engine.catalog
        )
        return {ascii_lower(row[0]): row for row in lasting if row[0] != "system"}

    def search_path(self) -> list[QualifiedName]:
        if self.engine.file:  # A store is not made current, or its macros would hide functions.
            return [("temp", "main"), (self.engine.catalog, "main")]
        calls = [sql.call("CURRENT_DATABASE"), sql.call("CURRENT_SCHEMA")]
        calls.append(sql.call("CURRENT_SETTING", sql.literal("search_path")))
        ((catalog, schema, setting),) = self.engine.run(sql.select(calls))
        named = (Dialect().parse_name(text) for text in re.findall(r'(?:"[^"]*"|[^,])+', setting))
        path = [tuple(parts) if len(parts) > 1 else (catalog, *parts) for parts in named if parts]
        return [("temp", "main"), *(path or [(catalog, schema)]), (catalog, "main")]

    def schema(self, qualifier: Sequence[str]) -> QualifiedName:
        _, current, *_ = path = self.search_path()
        if not qualifier:
            return current
        first, *rest = qualifier
        catalog = self._catalogs().get(ascii_lower(first))
        listed = (entry for entry in path[1:] if self.key(entry[1:]) == self.key((first,)))
        schema = next(listed, (current[0], first))
        if catalog and rest:
            return catalog[0], *rest
        if catalog and not self.has_schema(schema):
            return next((entry for entry in path if entry[0] == catalog[0]), (catalog[0], "main"))
        if catalog and catalog[0] != schema[0]:
            raise InputError(f"{first!r} is both a catalog and a schema; give the name in full")
        if rest and not self.has_schema(schema):
            known = some_names([row[0] for row in self._catalogs().values()])
            raise InputError(f"there is no catalog {first!r}; choose from {known}")
        return *schema, *rest

    def _schema_oid(self, schema: QualifiedName) -> int | None:
        """Return the oid of a schema, or None if it does not exist."""
        oids = (
            oid for oid, name in self.engine.schemas().items() if self.key(name) == self.key(schema)
        )
        return next(oids, None)

    def has_schema(self, schema: QualifiedName) -> bool:
        return self._schema_oid(schema) is not None

    def _catalog_rows(
        self, target: QualifiedName, what: str, name_column: str, *columns: str
    ) -> list[tuple[Any, ...]]:
        """Return the rows about the target in `duckdb_<what>()`, as (`name_column`, *`columns`).

        They are the rows of the target's schema whose `name_column` holds the target's name.
        """
        in_schema = sql.equal(sql.column("schema_oid"), sql.literal(self._schema_oid(target[:-1])))
        rows = self.engine.system_rows(what, name_column, *columns, where=[in_schema])
        return [row for row in rows if row[0] and self.key(row[:1]) == self.key(target[-1:])]

    def object_type(self, target: QualifiedName) -> str | None:
        if self._catalog_rows(target, "tables", "table_name"):
            return "table"
        return "a view" if self._catalog_rows(target, "views", "view_name") else None

    def read_by(self, query: exp.Query, targets: Collection[QualifiedName]) -> list[QualifiedName]:
        read = set()
        for operator, table in self.engine.scans(query):
            if table is None:
                raise OpaqueQuery(operator)
            read.add(self.key(tuple(table)))
        # A table of another system comes without its catalog.
        return [
            target
            for target in targets
            if any(self.key(target)[-len(name) :] == name for name in read)
        ]

    def dependents(self, target: QualifiedName) -> list[str]:
        def named(what: str, column: str) -> list[str]:
            """Return one column of the rows about the target in `duckdb_<what>()`."""
            return [row[1] for row in self._catalog_rows(target, what, "table_name", column)]

        dependents = [f"index {name}" for name in named("indexes", "index_name")]
        dependents += [f"trigger {name}" for name in named("triggers", "trigger_name")]
        dependents += [f"constraint {text}" for text in named("constraints", "constraint_text")]
        notes = self._catalog_rows(target, "columns", "table_name", "comment", "column_default")
        table_notes = self._catalog_rows(target, "tables", "table_name", "comment")
        notes += [(*row, None) for row in table_notes]
        if any(comment for _, comment, _ in notes):
            dependents.append("its comments")
        if any(default for _, _, default in notes):
            dependents.append("its defaults")
        if any(" USING COMPRESSION " in text for text in named("tables", "sql")):
            dependents.append("its storage settings")
        for view, _ in self._views_mentioning(target):
            with suppress(BjtError, OpaqueQuery):  # A view that is broken already cannot break.
                if self.read_by(select_all(view), [target]):
                    dependents.append(f"view {view[-1]}")
        return dependents

    def _views_mentioning(self, target: QualifiedName) -> list[tuple[QualifiedName, str]]:
        """Return the qualified name and SQL of each user's view that mentions the target's name."""
        word = ascii_lower(target[-1]).replace('"', '""')
        schemas = self.engine.schemas()
        not_internal = [sql.negate(sql.column("internal"))]
        views = self.engine.system_rows(
            "views", "schema_oid", "view_name", "sql", where=not_internal
        )
        return [
            ((*schemas[oid], name), text)
            for oid, name, text in views
            if word in ascii_lower(text or "")
        ]

    def _misled_views(self, target: QualifiedName) -> Iterator[QualifiedName]:
        """Yield the working views that would read the new target in place of its namesake.

        A view looks its names up anew each time, in its own schema first.
        """
        on_path = self.key(target[:-1]) in map(self.key, self.search_path())
        for view, text in self._views_mentioning(target):
            is_near = self.key(view[:-1]) == self.key(target[:-1])
            if not is_near and (not on_path or self.object_type((*view[:-1], target[-1]))):
                continue
            with suppress(BjtError, SqlglotError):  # One that is broken may await this very table.
                tables = named_tables(sqlglot.parse_one(text, "duckdb").expression)
                if any(not t.db and self.key((t.name,)) == self.key(target[-1:]) for t in tables):
                    self.columns(view)
                    if is_near or self.is_found_first(target):
                        yield view

    def _check_not_read_only(self, target: QualifiedName) -> None:
        if self._catalogs()[ascii_lower(target[0])][1]:
            raise InputError("the database is read-only; open it for writing")

    def check_writable(self, target: QualifiedName, *, refill: bool) -> None:
        self._check_not_read_only(target)
        is_internal = ascii_lower(target[1]) in ("information_schema", "pg_catalog")
        if is_internal or (target[0] == "temp" and not self.has_schema(target[:-1])):
            raise InputError(
                f"{dotted_name(target)}: DuckDB allows no table there; choose another schema"
            )
        if not self.object_type(target) and (view := next(self._misled_views(target), None)):
            raise InputError(
                f"{dotted_name(target)}: the view {dotted_name(view)} would read it in place of "
                "its namesake; choose another name for --into"
            )
        self._check_not_referred_to(target, "emptying it")

    def _check_not_referred_to(self, target: QualifiedName, action: str) -> None:
        """Raise InputError if a foreign key refers to the target, and so `action` is unsafe."""
        for _, table in self._catalog_rows(target, "constraints", "referenced_table", "table_name"):
            raise InputError(
                f"{dotted_name(target)}: {action} would affect the foreign key of {table}; "
                "choose another table"
            )

    def defaults(self, target: QualifiedName) -> dict[str, str]:
        rows = self._catalog_rows(target, "columns", "table_name", "column_name", "column_default")
        return {name: default for _, name, default in rows if default is not None}

    def without_collation(self, text: Expr) -> Expr:
        return sql.call("DECODE", sql.call("ENCODE", text))  # A cast would keep it.

    def check_loadable(self, target: QualifiedName, load: Load) -> None:
        self._check_not_read_only(target)
        if load.replace_by:
            self._check_not_referred_to(target, "deleting its rows")

    def replace(self, queries: Mapping[QualifiedName, exp.Query]) -> dict[QualifiedName, int]:
        def write() -> dict[QualifiedName, int]:
            # All are checked first, since the caller's transaction has no savepoints.
            refills = {target: self.check_query(target, query) for target, query in queries.items()}
            return {
                target: (self._refill if refills[target] else self._create)(target, query.copy())
                for target, query in queries.items()
            }

        return self._atomically(write)

    def load(self, target: QualifiedName, query: exp.Query, load: Load) -> tuple[int, int]:
        def write() -> tuple[int, int]:
            if not self.has_table(target):
                self.check_writable(target, refill=False)
                return self._create(target, for_new_table(self.engine, query)), 0
            result, table, deleted = fitted(self, target, query, load), sql.table(*target), 0
            if result.is_replaced is not None:
                self._claim(target)
                deleted = self._count(deletion(table, result.is_replaced))
            names = list(map(sql.identifier, result.rows.named_selects))
            columns = exp.Schema(this=table, expressions=names)
            return self._count(exp.Insert(this=columns, expression=result.rows)), deleted

        return self._atomically(write)

    def _atomically(self, write: Callable[[], _T]) -> _T:
        """Return what `write` does, called in the caller's transaction or else in a new one.

        A new one is tried again while it conflicts with another connection's.
        """
        owns_transaction = not self.engine.aborts_on_error()
        deadline = time.monotonic() + _RETRY_SECONDS
        while True:
            try:
                transaction = self._transaction() if owns_transaction else nullcontext()
                # One process has the database, so this lock keeps our own transactions apart.
                with lock_for(DuckDBDestinations), transaction:
                    return write()
            except EngineError as error:
                if isinstance(error, Rejected) or "read-only" in str(error):
                    raise InputError(f"--into: {error}") from error
                if "conflict" not in str(error).lower():
                    raise
                if not owns_transaction or time.monotonic() > deadline:
                    raise EngineError(
                        f"--into: another transaction has changed the destination; run this again "
                        f"once it has ended ({error})"
                    ) from error
            time.sleep(0.1)

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        """Run the block in a new transaction, and commit it, or roll back on any exception."""
        self.engine.run(exp.Transaction())
        try:
            yield
            self.engine.run(exp.Commit())
        except BaseException:
            with suppress(BjtError):
                self.engine.run(exp.Rollback())
            raise

    def _count(self, statement: Expr) -> int:
        """Run a statement that writes, and return how many rows it wrote or deleted."""
        return int(self.engine.run(statement)[0][0])

    def _claim(self, target: QualifiedName) -> None:
        """Make this transaction conflict with any other that claims the table.

        Two that delete no row in common would otherwise both add theirs.
        """
        ((_, comment),) = self._catalog_rows(target, "tables", "table_name", "comment")
        unchanged = sql.literal(comment)
        self.engine.run(exp.Comment(this=sql.table(*target), kind="TABLE", expression=unchanged))

    def _refill(self, target: QualifiedName, query: exp.Query) -> int:
        """Replace a table's rows with those of a query, and return how many those are."""
        if not self._count(exp.Delete(this=sql.table(*target))):
            self._claim(target)
        return self._count(sql.insert(sql.table(*target), query))

    def _create(self, target: QualifiedName, query: exp.Query) -> int:
        """Make the target anew from a query, and return how many rows it has."""
        if not self.has_schema(target[:-1]):
            self.engine.run(sql.create_schema(*target[:-1]))
        statement = sql.create_table(sql.table(*target), query, temporary=target[0] == "temp")
        statement.set("replace", True)
        return self._count(statement)
