"""Leaving tables in DuckDB."""

import re
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import sqlglot
from sqlglot import exp
from sqlglot.errors import SqlglotError

from bjt_sql import sql
from bjt_sql.engines.base import Rejected
from bjt_sql.engines.destinations import Destinations, Opaque, Place, select_all, shown
from bjt_sql.engines.dialects import Dialect
from bjt_sql.engines.duckdb.engine import DuckDB
from bjt_sql.engines.threads import lock_for
from bjt_sql.errors import BjtError, EngineError, InputError, listing
from bjt_sql.user_sql import ascii_lower, named_tables

# For a transaction of the caller's, on another connection, that holds the destination.
_PATIENCE_SECONDS = 60


class DuckDBDestinations(Destinations[DuckDB]):
    def _catalogs(self) -> dict[str, tuple[Any, ...]]:
        """The name and read-only flag of each. What lies beside a file would not last."""
        found = self.engine.listing("databases", "database_name", "readonly")
        lasting = (row for row in found if not self.engine.file or row[0] == self.engine.catalog)
        return {ascii_lower(row[0]): row for row in lasting if row[0] != "system"}

    def search_path(self) -> list[Place]:
        if self.engine.file:  # A store is not made current, or its macros would hide functions.
            return [("temp", "main"), (self.engine.catalog, "main")]
        calls = [sql.call("CURRENT_DATABASE"), sql.call("CURRENT_SCHEMA")]
        calls.append(sql.call("CURRENT_SETTING", sql.literal("search_path")))
        ((catalog, schema, setting),) = self.engine.run(sql.select(calls))
        named = (Dialect().parse_name(text) for text in re.findall(r'(?:"[^"]*"|[^,])+', setting))
        path = [tuple(p) if len(p) > 1 else (catalog, *p) for p in named if p]
        return [("temp", "main"), *(path or [(catalog, schema)]), (catalog, "main")]

    def schema(self, qualifier: Sequence[str]) -> Place:
        _, current, *_ = path = self.search_path()
        if not qualifier:
            return current
        first, *rest = qualifier
        catalog = self._catalogs().get(ascii_lower(first))
        listed = (p for p in path[1:] if self.key(p[1:]) == self.key((first,)))
        schema = next(listed, (current[0], first))
        if catalog and rest:
            return catalog[0], *rest
        if catalog and not self.has_schema(schema):
            return next((p for p in path if p[0] == catalog[0]), (catalog[0], "main"))
        if catalog and catalog[0] != schema[0]:
            raise InputError(f"{first!r} is both a catalog and a schema; give the name in full")
        if rest and not self.has_schema(schema):
            known = listing([row[0] for row in self._catalogs().values()])
            raise InputError(f"there is no catalog {first!r}; choose from {known}")
        return *schema, *rest

    def _number(self, schema: Place) -> int | None:
        found = (n for n, one in self.engine.schemas().items() if self.key(one) == self.key(schema))
        return next(found, None)

    def has_schema(self, schema: Place) -> bool:
        return self._number(schema) is not None

    def _about(self, place: Place, listing: str, name: str, *columns: str) -> list[tuple[Any, ...]]:
        """The rows of the place's schema whose column `name` holds its name."""
        here = sql.equal(sql.column("schema_oid"), sql.literal(self._number(place[:-1])))
        found = self.engine.listing(listing, name, *columns, where=[here])
        return [row for row in found if row[0] and self.key(row[:1]) == self.key(place[-1:])]

    def kind(self, place: Place) -> str | None:
        if self._about(place, "tables", "table_name"):
            return "table"
        return "a view" if self._about(place, "views", "view_name") else None

    def read_by(self, query: exp.Query, places: Collection[Place]) -> list[Place]:
        read = set()
        for operator, table in self.engine.scans(query):
            if table is None:
                raise Opaque(operator)
            read.add(self.key(tuple(table)))
        # A table of another system comes without its catalog.
        return [p for p in places if any(self.key(p)[-len(one) :] == one for one in read)]

    def dependents(self, place: Place) -> list[str]:
        def named(listing: str, column: str) -> list[str]:
            return [row[1] for row in self._about(place, listing, "table_name", column)]

        found = [f"index {name}" for name in named("indexes", "index_name")]
        found += [f"trigger {name}" for name in named("triggers", "trigger_name")]
        found += [f"constraint {text}" for text in named("constraints", "constraint_text")]
        notes = self._about(place, "columns", "table_name", "comment", "column_default")
        notes += [(*row, None) for row in self._about(place, "tables", "table_name", "comment")]
        if any(comment for _, comment, _ in notes):
            found.append("its comments")
        if any(default for _, _, default in notes):
            found.append("its defaults")
        if any(" USING COMPRESSION " in text for text in named("tables", "sql")):
            found.append("its storage settings")
        for view, _ in self._views_mentioning(place):
            with suppress(BjtError, Opaque):  # A view that is broken already cannot break.
                if self.read_by(select_all(view), [place]):
                    found.append(f"view {view[-1]}")
        return found

    def _views_mentioning(self, place: Place) -> list[tuple[Place, str]]:
        """Those whose SQL holds the place's name."""
        word = ascii_lower(place[-1]).replace('"', '""')
        schemas = self.engine.schemas()
        users = [sql.negate(sql.column("internal"))]
        found = self.engine.listing("views", "schema_oid", "view_name", "sql", where=users)
        return [
            ((*schemas[oid], name), text)
            for oid, name, text in found
            if word in ascii_lower(text or "")
        ]

    def _misled_views(self, place: Place) -> Iterator[Place]:
        """A view looks its names up anew each time, in its own schema first."""
        on_path = self.key(place[:-1]) in map(self.key, self.search_path())
        for view, text in self._views_mentioning(place):
            is_near = self.key(view[:-1]) == self.key(place[:-1])
            if not is_near and (not on_path or self.kind((*view[:-1], place[-1]))):
                continue
            with suppress(BjtError, SqlglotError):  # One that is broken may await this very table.
                tables = named_tables(sqlglot.parse_one(text, "duckdb").expression)
                if any(not t.db and self.key((t.name,)) == self.key(place[-1:]) for t in tables):
                    self.columns(view)
                    if is_near or self.is_found_first(place):
                        yield view

    def check_writable(self, place: Place, *, refill: bool) -> None:
        if self._catalogs()[ascii_lower(place[0])][1]:
            raise InputError("the database is read-only; open it for writing")
        is_internal = ascii_lower(place[1]) in ("information_schema", "pg_catalog")
        if is_internal or (place[0] == "temp" and not self.has_schema(place[:-1])):
            raise InputError(f"{shown(place)}: DuckDB allows no table there; choose another schema")
        if not self.kind(place) and (view := next(self._misled_views(place), None)):
            raise InputError(
                f"{shown(place)}: the view {shown(view)} would read it in place of its namesake; "
                "choose another name for --into"
            )
        for _, table in self._about(place, "constraints", "referenced_table", "table_name"):
            raise InputError(
                f"{shown(place)}: emptying it would affect the foreign key of {table}; "
                "choose another table"
            )

    def replace(self, queries: Mapping[Place, exp.Query]) -> None:
        ours = not self.engine.aborts_on_error()
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while True:
            try:
                # One process has the database, so this keeps our own transactions apart.
                with lock_for(DuckDBDestinations), self._transaction() if ours else nullcontext():
                    # All are checked first, since the caller's transaction has no savepoints.
                    kept = {place: self.keeps(place, query) for place, query in queries.items()}
                    for place, query in queries.items():
                        self._replace(place, query.copy(), refill=kept[place])
                return
            except EngineError as error:
                if isinstance(error, Rejected) or "read-only" in str(error):
                    raise InputError(f"--into: {error}") from error
                if "conflict" not in str(error).lower():
                    raise
                if not ours or time.monotonic() > deadline:
                    raise EngineError(
                        f"--into: another transaction has changed the destination; run this again "
                        f"once it has ended ({error})"
                    ) from error
            time.sleep(0.1)

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        self.engine.run(exp.Transaction())
        try:
            yield
            self.engine.run(exp.Commit())
        except BaseException:
            with suppress(BjtError):
                self.engine.run(exp.Rollback())
            raise

    def _replace(self, place: Place, query: exp.Query, *, refill: bool) -> None:
        table = sql.table(*place)
        if refill:
            if self.engine.run(exp.Delete(this=table.copy())) == [(0,)]:
                # With no row to conflict over, two transactions would both fill it.
                ((_, comment),) = self._about(place, "tables", "table_name", "comment")
                same = sql.literal(comment)
                self.engine.run(exp.Comment(this=table.copy(), kind="TABLE", expression=same))
            self.engine.run(sql.insert(table, query))
            return
        if not self.has_schema(place[:-1]):
            self.engine.run(sql.create_schema(*place[:-1]))
        statement = sql.create_table(table, query, temporary=place[0] == "temp")
        statement.set("replace", True)
        self.engine.run(statement)
