"""Writing the tables of `--into` in PostgreSQL."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.destinations import (
    Columns,
    Destinations,
    OpaqueQuery,
    QualifiedName,
    dotted_name,
)
from bjt_sql.engines.postgres.engine import Postgres
from bjt_sql.engines.postgres.session import Clash
from bjt_sql.engines.postgres.sources import sources_of
from bjt_sql.engines.postgres.values import type_of
from bjt_sql.errors import EngineError, InputError

_TRIES = 20
"""How many times a write is tried while it clashes with another job's."""
_KINDS = {
    "r": "table",
    "p": "table",
    "v": "a view",
    "m": "a materialized view",
    "f": "a foreign table",
    "t": "a type",
}
"""Words for each relkind of pg_class. "t" is what `_KIND` gives for a type."""
_CURRENT_SCHEMAS = """SELECT current_database(), current_schema(),
    (SELECT nspname FROM pg_catalog.pg_namespace WHERE oid = pg_my_temp_schema())"""
_SEARCH_PATH = "SELECT current_database(), unnest(current_schemas(true))"
_MAY_CREATE = """SELECT has_schema_privilege(oid, 'CREATE') AND has_schema_privilege(oid, 'USAGE')
    FROM pg_catalog.pg_namespace WHERE nspname = {schema}"""
"""Gives whether the role may create tables in a schema, or no row if there is no such schema."""
_MAY_ADD_SCHEMA = "SELECT has_database_privilege(current_database(), 'CREATE')"
_TABLE_OID = """(SELECT t.oid FROM pg_catalog.pg_class t
    JOIN pg_catalog.pg_namespace n ON n.oid = t.relnamespace
    WHERE n.nspname = {schema} AND t.relname = {name})"""
_KIND = """SELECT relkind FROM pg_catalog.pg_class WHERE oid = {table}
    UNION ALL SELECT 't' FROM pg_catalog.pg_type JOIN pg_catalog.pg_namespace n
    ON n.oid = typnamespace WHERE nspname = {schema} AND typname = {name}
        AND typrelid = 0 AND typelem = 0"""
_COLUMNS = """WITH RECURSIVE typed(number, name, kind, modifier) AS (
        SELECT attnum, attname, atttypid, atttypmod FROM pg_catalog.pg_attribute
        WHERE attrelid = {table} AND attnum > 0 AND NOT attisdropped
        UNION ALL SELECT number, name, typbasetype, typtypmod
        FROM typed JOIN pg_catalog.pg_type t ON t.oid = kind WHERE typtype = 'd'
    )
    SELECT name, kind, modifier FROM typed JOIN pg_catalog.pg_type t ON t.oid = kind
    WHERE typtype <> 'd' ORDER BY number"""
"""Gives each column's name, type and modifier. A domain is given as its base type, through any
domains in between, since that is how a query's result reports it."""
_RIGHTS = """SELECT pg_has_role(relowner, 'USAGE'), has_any_column_privilege(oid, 'INSERT'),
        has_table_privilege(oid, 'TRUNCATE') AND NOT row_security_active(oid),
        has_table_privilege(oid, 'DELETE')
            AND (has_table_privilege(oid, 'SELECT') OR NOT row_security_active(oid)),
        row_security_active(oid)
    FROM pg_catalog.pg_class WHERE oid = {table}"""
"""Gives whether the role owns a table, may insert, may truncate, may delete, and is under row
security. TRUNCATE would also remove the rows that a policy hides from this role."""
_TIED_TABLES = """SELECT 'the foreign key of ' || conrelid::regclass FROM pg_catalog.pg_constraint
    WHERE confrelid = {table} AND conrelid <> confrelid
    UNION SELECT 'its child table ' || inhrelid::regclass FROM pg_catalog.pg_inherits
    JOIN pg_catalog.pg_class c ON c.oid = inhrelid
    WHERE inhparent = {table} AND NOT relispartition"""
"""Describes the tables that would lose rows, or be left pointing at none, if one were emptied."""
_DEPENDENTS = """
    SELECT coalesce('view ' || ev_class::regclass, pg_describe_object(classid, objid, objsubid))
    FROM pg_catalog.pg_depend LEFT JOIN pg_catalog.pg_rewrite r
        ON classid = 'pg_catalog.pg_rewrite'::regclass AND r.oid = objid AND rulename = '_RETURN'
    WHERE refclassid = 'pg_catalog.pg_class'::regclass AND refobjid = {table} AND deptype <> 'i'
    UNION SELECT 'its place in ' || inhparent::regclass FROM pg_catalog.pg_inherits
    WHERE inhrelid = {table}
    UNION SELECT pg_describe_object(classid, objid, objsubid) FROM pg_catalog.pg_depend
    WHERE refclassid = 'pg_catalog.pg_type'::regclass AND deptype = 'n'
        AND refobjid = (SELECT reltype FROM pg_catalog.pg_class WHERE oid = {table})
    UNION SELECT 'its owner ' || pg_get_userbyid(relowner) FROM pg_catalog.pg_class
    WHERE oid = {table} AND pg_get_userbyid(relowner) <> current_user
    UNION SELECT 'its storage settings' FROM pg_catalog.pg_class
    WHERE oid = {table} AND (reloptions IS NOT NULL OR relpersistence = 'u' OR relreplident <> 'd'
        OR reltablespace <> 0
        OR EXISTS (
            SELECT FROM pg_catalog.pg_class toast
            WHERE toast.oid = pg_class.reltoastrelid AND toast.reloptions IS NOT NULL)
        OR EXISTS (
            SELECT FROM pg_catalog.pg_attribute a JOIN pg_catalog.pg_type t ON t.oid = atttypid
            WHERE attrelid = pg_class.oid AND attnum > 0 AND (
                attstorage <> typstorage OR attstattarget >= 0 OR attoptions IS NOT NULL
                OR to_jsonb(a) ->> 'attcompression' <> '')))
    UNION SELECT 'NOT NULL on ' || attname FROM pg_catalog.pg_attribute
    WHERE attrelid = {table} AND attnum > 0 AND attnotnull AND NOT attisdropped
    UNION SELECT 'its comments' FROM pg_catalog.pg_description
    WHERE classoid = 'pg_catalog.pg_class'::regclass AND objoid = {table}
    UNION SELECT 'its row security' FROM pg_catalog.pg_class WHERE oid = {table} AND relrowsecurity
    UNION SELECT 'its grants' FROM pg_catalog.pg_attribute
    WHERE attrelid = {table} AND attacl IS NOT NULL
    UNION SELECT 'its grants' FROM (
        SELECT grantee, privilege_type, 1 AS sign FROM pg_catalog.pg_class, aclexplode(relacl)
        WHERE oid = {table} AND grantee <> relowner
        UNION SELECT grantee, privilege_type, -1
        FROM pg_catalog.pg_class c, pg_catalog.pg_default_acl, aclexplode(defaclacl)
        WHERE c.oid = {table} AND grantee <> relowner AND defaclrole = relowner
            AND defaclobjtype = 'r' AND defaclnamespace IN (0, relnamespace)
    ) rights GROUP BY grantee, privilege_type HAVING sum(sign) <> 0
    ORDER BY 1"""
"""Describes what dropping a table would lose or break. A new table gets the default privileges, so
grants are in the way only if they differ from those."""
_MAY_HAVE_UNSEEN_ROWS = """SELECT current_setting('transaction_isolation') <> 'read committed'
    AND pg_relation_size({table}) > 0"""
"""Gives whether a table may hold rows that were committed after this transaction's snapshot."""
_FAMILY = """WITH RECURSIVE family(relation) AS (
        SELECT {table}::oid
        UNION SELECT inhrelid FROM family JOIN pg_catalog.pg_inherits ON inhparent = relation
    ) SELECT relation FROM family"""
"""Gives the oids of a table and all its descendants, by inheritance or partitioning."""


class PostgresDestinations(Destinations[Postgres]):
    """The destinations on a PostgreSQL connection. A target is (database, schema, table)."""

    def _ask(self, template: str, **values: str) -> list[tuple[Any, ...]]:
        """Return the rows of a query of the catalog as text, with a literal for each {name}."""
        return self.engine.session.ask(template, **values)

    def key(self, name: QualifiedName) -> QualifiedName:
        return name

    def schema(self, qualifier: Sequence[str]) -> QualifiedName:
        ((database, current, temporary),) = self._ask(_CURRENT_SCHEMAS)
        *catalog, schema = qualifier or [current]
        if catalog not in ([], [database]):
            raise InputError(
                f"{'.'.join(catalog)!r} is not the database of this connection, {database!r}; "
                "connect to it, or leave it out of the name"
            )
        if schema is None:
            raise InputError("search_path names no schema that exists; give --into as SCHEMA.NAME")
        self.engine.check_name(schema)
        return database, temporary if schema == "pg_temp" and temporary else schema

    def has_schema(self, schema: QualifiedName) -> bool:
        return schema[-1] == "pg_temp" or bool(self._ask(_MAY_CREATE, schema=schema[-1]))

    def search_path(self) -> list[QualifiedName]:
        return self._ask(_SEARCH_PATH)

    def _ask_about(self, target: QualifiedName, template: str) -> list[tuple[Any, ...]]:
        """Run a query of the catalog in which {table} is the target's oid. Return its rows as text.

        The table is looked up by name in the same statement, since another job may be replacing it.
        """
        return self._ask(
            template.replace("{table}", _TABLE_OID), schema=target[-2], name=target[-1]
        )

    def object_type(self, target: QualifiedName) -> str | None:
        self.engine.check_name(target[-1])
        kinds = (_KINDS.get(kind, "no table") for (kind,) in self._ask_about(target, _KIND))
        return next(kinds, None)

    def read_by(self, query: exp.Query, targets: Collection[QualifiedName]) -> list[QualifiedName]:
        sources = sources_of(self.engine, query)
        oids = {source.oid for source in sources}
        read = [
            target
            for target in targets
            if any(oid in oids for (oid,) in self._ask_about(target, _FAMILY))
        ]
        remote = [source.name for source in sources if source.is_remote]
        if re.search(r"(?i)\bdblink\s*\(", self.engine.render(query)):
            remote = ["dblink"]
        if remote and not read:
            raise OpaqueQuery(f"{remote[0]}, over another connection")
        return read

    def columns(self, source: exp.Query | QualifiedName) -> Columns:
        if isinstance(source, tuple):
            rows = self._ask_about(source, _COLUMNS)
            types = [(name, int(oid), int(modifier)) for name, oid, modifier in rows]
        else:
            types = [(field.name, *type_of(field)) for field in self.engine.fields(source)]
        return [(name, self.engine.type_name(oid, modifier)[0]) for name, oid, modifier in types]

    def typed_like(self, query: exp.Query, rows: exp.Table) -> exp.Query:
        stored = dict(self.columns(sql.star(rows.copy())))
        columns = {}
        for name, sql_type in self.columns(query):
            columns[name] = sql.column(name)
            if sql_type != stored[name] and "(" in sql_type:
                native = sql.Native.of(self.engine.dialect, sql_type)
                columns[name] = sql.cast(columns[name], native)
        return sql.select(columns, rows)

    def dependents(self, target: QualifiedName) -> list[str]:
        return [what for (what,) in self._ask_about(target, _DEPENDENTS)]

    def check_writable(self, target: QualifiedName, *, refill: bool) -> None:
        def refuse(fault: str, remedy: str = "ask for it, or choose another place") -> InputError:
            return InputError(f"{dotted_name(target)}: {fault}; {remedy}")

        if self.engine.session.state.settings["transaction_read_only"] == "on":
            raise refuse("the connection is read-only", "use one that can write, or -o FILE")
        for owns, inserts, truncates, deletes, _ in self._ask_about(target, _RIGHTS):
            if refill and (tied := self._ask_about(target, _TIED_TABLES)):
                raise refuse(f"emptying it would affect {tied[0][0]}", "choose another table")
            if refill and (inserts == "f" or truncates == deletes == "f"):
                raise refuse(
                    "this role lacks the right to INSERT into it, or to empty it, which under row "
                    "security takes DELETE and SELECT on the whole table"
                )
            if not refill and owns == "f":
                raise refuse("its columns would change, and this role lacks the right to drop it")
        if not refill and target[-2] != "pg_temp":
            may_create = self._ask(_MAY_CREATE, schema=target[-2]) or self._ask(_MAY_ADD_SCHEMA)
            if may_create[0][0] != "t":
                raise refuse("this role lacks the right to CREATE it")

    def replace(self, queries: Mapping[QualifiedName, exp.Query]) -> None:
        for remaining in reversed(range(_TRIES)):
            try:
                with self.engine.session.configured_transaction(read_committed=True):
                    for target in sorted(queries):  # Two jobs must lock in the same order.
                        self._write_table(target, queries[target])
                return
            except Clash as error:
                if not remaining:
                    raise EngineError(
                        f"{error}; another job has changed the destination since your "
                        "transaction began, so run this in a new one"
                    ) from error

    def _write_table(self, target: QualifiedName, query: exp.Query) -> None:
        """Check the target, and create, refill or recreate it with a query's rows.

        This must run within a transaction. It raises Clash if another job got in the way.
        """
        engine, table = self.engine, sql.table(*target[-2:])
        if self.object_type(target) is None:  # If another job is making it, we clash and try again.
            self.check_writable(target, refill=False)
            # Even IF NOT EXISTS would need the right to create schemas.
            if not self.has_schema(target[:-1]):
                engine.run(sql.create_schema(target[-2]))
            engine.run(sql.create_table(table, query.copy()))
            return
        # The lock comes first, or another job might change the columns after they are compared.
        engine.session.execute(f"LOCK TABLE {engine.render(table)}")
        if not self.check_query(target, query):
            engine.run(sql.drop_table(table.copy()))
            engine.run(sql.create_table(table, query.copy()))
            return
        name = engine.render(table)
        ((_, _, truncates, _, has_policies),) = self._ask_about(target, _RIGHTS)
        if truncates != "f":
            engine.run(exp.TruncateTable(expressions=[table]))
        else:
            # Only a DELETE that reads a column is confined to the rows that the role may see.
            seen = "WHERE ctid IS NOT NULL" if has_policies == "t" else ""
            deleted = engine.session.execute(f"DELETE FROM {name} {seen}").command_tuples
            if not deleted and self._ask_about(target, _MAY_HAVE_UNSEEN_ROWS) == [("t",)]:
                raise Clash(f"{dotted_name(target)} holds rows that this transaction cannot see")
            if has_policies == "t" and engine.run(sql.select([sql.literal(1)], table, limit=1)):
                raise InputError(
                    f"{dotted_name(target)}: its row security shows this role rows that it may not "
                    "delete, which would stay beside the new ones; choose another table"
                )
        columns = ", ".join(engine.render(sql.identifier(f.name)) for f in engine.fields(query))
        rows = engine.render(query)
        engine.session.execute(f"INSERT INTO {name} ({columns}) OVERRIDING SYSTEM VALUE {rows}")
