"""Writing the tables of `--into` in PostgreSQL."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeVar

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.destinations import (
    Columns,
    Destinations,
    Load,
    OpaqueQuery,
    QualifiedName,
    dotted_name,
)
from bjt_sql.engines.loads import OLD, deletion, fitted, for_new_table
from bjt_sql.engines.postgres.engine import Postgres
from bjt_sql.engines.postgres.session import Clash
from bjt_sql.engines.postgres.sources import sources_of
from bjt_sql.engines.postgres.values import type_of
from bjt_sql.errors import EngineError, InputError
from bjt_sql.sql import Expr

_T = TypeVar("_T")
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
_LOAD_RIGHTS = """SELECT has_table_privilege(oid, 'INSERT'),
        has_table_privilege(oid, 'DELETE') AND has_any_column_privilege(oid, 'SELECT'),
        row_security_active(oid)
    FROM pg_catalog.pg_class WHERE oid = {table}"""
"""Gives whether the role may insert into all of a table, may choose rows to delete, and is under
row security."""
_ISOLATION = "SELECT current_setting('transaction_isolation')"
_DEFAULTS = """SELECT attname, coalesce(pg_get_expr(adbin, adrelid), typdefault, 'DEFAULT')
    FROM pg_catalog.pg_attribute JOIN pg_catalog.pg_type t ON t.oid = atttypid
    LEFT JOIN pg_catalog.pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
    WHERE attrelid = {table} AND (atthasdef OR attidentity <> '' OR typdefault IS NOT NULL)"""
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
        engine = self.engine
        return [
            (name, sql.Native.of(engine.dialect, engine.type_name(oid, modifier)[0]))
            for name, oid, modifier in types
        ]

    def typed_like(self, query: exp.Query, rows: exp.Table) -> exp.Query:
        stored = dict(self.columns(sql.star(rows.copy())))
        columns = {}
        for name, sql_type in self.columns(query):
            columns[name] = sql.column(name)
            if sql_type != stored[name] and "(" in sql_type:
                columns[name] = sql.cast(columns[name], sql_type)
        return sql.select(columns, rows)

    def dependents(self, target: QualifiedName) -> list[str]:
        return [what for (what,) in self._ask_about(target, _DEPENDENTS)]

    def _check_not_read_only(self, target: QualifiedName) -> None:
        if self.engine.session.state.settings["transaction_read_only"] == "on":
            remedy = "use one that can write, or -o FILE"
            raise _refusal(target, "the connection is read-only", remedy)

    def _check_not_tied(self, target: QualifiedName, action: str) -> None:
        """Raise InputError if `action`, which deletes rows of the target, reaches other tables."""
        for (tied,) in self._ask_about(target, _TIED_TABLES):
            raise _refusal(target, f"{action} would affect {tied}", "choose another table")

    def check_writable(self, target: QualifiedName, *, refill: bool) -> None:
        self._check_not_read_only(target)
        for owns, inserts, truncates, deletes, _ in self._ask_about(target, _RIGHTS):
            if refill:
                self._check_not_tied(target, "emptying it")
            if refill and (inserts == "f" or truncates == deletes == "f"):
                raise _refusal(
                    target,
                    "this role lacks the right to INSERT into it, or to empty it, which under row "
                    "security takes DELETE and SELECT on the whole table",
                )
            if not refill and owns == "f":
                raise _refusal(
                    target, "its columns would change, and this role lacks the right to drop it"
                )
        if not refill and target[-2] != "pg_temp":
            may_create = self._ask(_MAY_CREATE, schema=target[-2]) or self._ask(_MAY_ADD_SCHEMA)
            if may_create[0][0] != "t":
                raise _refusal(target, "this role lacks the right to CREATE it")

    def defaults(self, target: QualifiedName) -> dict[str, str]:
        return dict(self._ask_about(target, _DEFAULTS))

    def null_default(self, sql_type: str) -> str:
        return f"COALESCE(NULL::{sql_type})"  # PostgreSQL does not record a plain NULL.

    def without_collation(self, text: Expr) -> Expr:
        # Outside its subquery, the default collation yields to any other.
        return exp.Collate(this=text, expression=sql.identifier("default"))

    def check_loadable(self, target: QualifiedName, load: Load) -> None:
        self._check_not_read_only(target)
        for inserts, deletes, _ in self._ask_about(target, _LOAD_RIGHTS):
            if inserts == "f" or (load.replace_by and deletes == "f"):
                right = "INSERT into" if inserts == "f" else "SELECT and DELETE from"
                raise _refusal(target, f"this role lacks the right to {right} it")
        if not load.replace_by:
            return
        self._check_not_tied(target, "deleting its rows")
        with self.engine.session.configured_transaction(read_committed=True):
            ((isolation,),) = self._ask(_ISOLATION)
        if isolation in ("repeatable read", "serializable"):
            raise _refusal(
                target,
                f"your transaction is {isolation.upper()}, so --replace-by would miss the rows "
                "that another job has added since it began",
                "use READ COMMITTED, or no transaction",
            )

    def replace(self, queries: Mapping[QualifiedName, exp.Query]) -> dict[QualifiedName, int]:
        # Two jobs must lock in the same order.
        return self._atomically(
            lambda: {target: self._replace(target, queries[target]) for target in sorted(queries)}
        )

    def load(self, target: QualifiedName, query: exp.Query, load: Load) -> tuple[int, int]:
        return self._atomically(lambda: self._load(target, query, load))

    def _atomically(self, write: Callable[[], _T]) -> _T:
        """Return what `write` does, called in a transaction or a savepoint.

        It is tried again if it raises Clash, which means that another job got in the way.
        """
        for remaining in reversed(range(_TRIES)):
            try:
                with self.engine.session.configured_transaction(read_committed=True):
                    return write()
            except Clash as error:
                if not remaining:
                    raise EngineError(
                        f"{error}; another job has changed the destination since your "
                        "transaction began, so run this in a new one"
                    ) from error
        raise AssertionError

    def _count(self, statement: Expr) -> int:
        """Run a statement that writes, and return how many rows it wrote or deleted."""
        return int(self.engine.session.execute(self.engine.render(statement)).command_tuples)

    def _create(self, target: QualifiedName, query: exp.Query) -> int:
        """Make the target from a query, and return how many rows it has.

        This raises Clash if another job is making it.
        """
        self.check_writable(target, refill=False)
        # Even IF NOT EXISTS would need the right to create schemas.
        if not self.has_schema(target[:-1]):
            self.engine.run(sql.create_schema(target[-2]))
        return self._count(sql.create_table(sql.table(*target[-2:]), query.copy()))

    def _insert(self, table: exp.Table, query: exp.Query) -> int:
        """Add a query's rows to the table's columns of the same names, and return how many."""
        engine = self.engine
        columns = ", ".join(engine.render(sql.identifier(f.name)) for f in engine.fields(query))
        start = f"INSERT INTO {engine.render(table)} ({columns}) OVERRIDING SYSTEM VALUE"
        return int(engine.session.execute(f"{start} {engine.render(query)}").command_tuples)

    def _load(self, target: QualifiedName, query: exp.Query, load: Load) -> tuple[int, int]:
        """Do the work of `load`, within a transaction."""
        engine, table = self.engine, sql.table(*target[-2:])
        if not self.has_table(target):
            return self._create(target, for_new_table(engine, query)), 0
        # Neither lock stops readers. The stronger makes other loads wait, so that two which replace
        # one day cannot both miss the other's rows.
        mode = "SHARE ROW EXCLUSIVE" if load.replace_by else "ROW EXCLUSIVE"
        engine.session.execute(f"LOCK TABLE {engine.render(table)} IN {mode} MODE")
        result, deleted = fitted(self, target, query, load), 0
        if result.is_replaced is not None:
            deleted = self._count(deletion(table, result.is_replaced))
            ((*_, has_policies),) = self._ask_about(target, _LOAD_RIGHTS)
            if has_policies == "t":
                self._check_none_left(target, [result.is_replaced])
        return self._insert(table, result.rows), deleted

    def _check_none_left(self, target: QualifiedName, where: Sequence[Expr] = ()) -> None:
        """Raise InputError if the role still sees rows, as OLD, that it has tried to delete."""
        rows = sql.aliased(sql.table(*target[-2:]), OLD)
        if self.engine.run(sql.select([sql.literal(1)], rows, where=where, limit=1)):
            raise InputError(
                f"{dotted_name(target)}: its row security shows this role rows that it may not "
                "delete, which would stay beside the new ones; choose another table"
            )

    def _replace(self, target: QualifiedName, query: exp.Query) -> int:
        """Check the target, and create, refill or recreate it with a query's rows. Count them.

        This must run within a transaction.
        """
        engine, table = self.engine, sql.table(*target[-2:])
        if self.object_type(target) is None:
            return self._create(target, query)
        # The lock comes first, or another job might change the columns after they are compared.
        engine.session.execute(f"LOCK TABLE {engine.render(table)}")
        if not self.check_query(target, query):
            engine.run(sql.drop_table(table.copy()))
            return self._count(sql.create_table(table, query.copy()))
        name = engine.render(table)
        ((_, _, truncates, _, has_policies),) = self._ask_about(target, _RIGHTS)
        if truncates != "f":
            engine.run(exp.TruncateTable(expressions=[table.copy()]))
        else:
            # Only a DELETE that reads a column is confined to the rows that the role may see.
            seen = "WHERE ctid IS NOT NULL" if has_policies == "t" else ""
            deleted = engine.session.execute(f"DELETE FROM {name} {seen}").command_tuples
            if not deleted and self._ask_about(target, _MAY_HAVE_UNSEEN_ROWS) == [("t",)]:
                raise Clash(f"{dotted_name(target)} holds rows that this transaction cannot see")
            if has_policies == "t":
                self._check_none_left(target)
        return self._insert(table, query)


def _refusal(
    target: QualifiedName, fault: str, remedy: str = "ask for it, or choose another place"
) -> InputError:
    """Return the error for a target that cannot be written. The usual fault is a missing right."""
    return InputError(f"{dotted_name(target)}: {fault}; {remedy}")
