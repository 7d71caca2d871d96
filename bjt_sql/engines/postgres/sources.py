"""Finding the tables that a query reads on PostgreSQL, so that `--into` overwrites none of them.

The catalog records what views read, but nothing of what a PL/pgSQL function reads. A trial run
shows only the functions that today's rows call. So the functions' text is searched too.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.destinations import OpaqueQuery
from bjt_sql.engines.dialects import array_text
from bjt_sql.engines.postgres.engine import Postgres
from bjt_sql.engines.postgres.session import Session
from bjt_sql.sql import unquoted
from bjt_sql.user_sql import named_tables

_SOURCES = """
    WITH RECURSIVE needs(relation, kind, other) AS NOT MATERIALIZED (
        SELECT ev_class, refclassid, refobjid FROM pg_catalog.pg_rewrite r JOIN pg_catalog.pg_depend
            ON classid = 'pg_catalog.pg_rewrite'::regclass AND objid = r.oid
        WHERE rulename = '_RETURN'
            AND (refobjsubid = 0 OR strpos(ev_action::text, ':relid ' || refobjid || ' ') > 0)
        UNION ALL SELECT inhparent, 'pg_catalog.pg_class'::regclass, inhrelid
        FROM pg_catalog.pg_inherits
    ), reached(relation) AS (
        SELECT to_regclass(name)::oid FROM unnest({names}::text[]) name
        UNION SELECT other FROM reached JOIN needs USING (relation)
        WHERE kind = 'pg_catalog.pg_class'::regclass
    )
    SELECT c.oid, c.oid::regclass,
        relrowsecurity OR EXISTS (
            SELECT FROM needs WHERE needs.relation = c.oid
            AND kind IN ('pg_catalog.pg_proc'::regclass, 'pg_catalog.pg_operator'::regclass))
        OR EXISTS (
            SELECT FROM pg_catalog.pg_rewrite WHERE ev_class = c.oid
            AND pg_get_ruledef(oid) ~ '_to_xml|ts_stat|ts_rewrite'),
        EXISTS (
            SELECT FROM needs JOIN pg_catalog.pg_proc p ON p.oid = other
            WHERE needs.relation = c.oid AND kind = 'pg_catalog.pg_proc'::regclass
            AND proname = 'dblink')
        OR EXISTS (
            SELECT FROM pg_catalog.pg_foreign_table JOIN pg_catalog.pg_foreign_server s
            ON s.oid = ftserver WHERE ftrelid = c.oid
            AND 'dbname=' || current_database() = ANY (srvoptions))
    FROM reached JOIN pg_catalog.pg_class c ON c.oid = reached.relation"""
"""Gives a `Source` for the named relations and all that they rest on: what views read, and the
children of tables. A function or a policy may read anything, and so may a foreign table of this
very database. A view also depends on the columns of a table that is only a function's row type, and
reads none of it."""
_SCANS = """SELECT relid::regclass, 'reads', reads FROM pg_catalog.pg_stat_xact_user_tables,
    LATERAL (SELECT seq_scan + coalesce(idx_scan, 0) + pg_stat_get_xact_blocks_fetched(relid))
        r(reads) WHERE reads > 0
    UNION ALL SELECT relid::regclass, mode, 0 FROM pg_catalog.pg_locks
    JOIN pg_catalog.pg_stat_xact_user_tables ON relid = relation WHERE pid = pg_backend_pid()"""
"""Gives each table's reads and locks in this transaction. A lock shows every way of reading a
table, unless the caller's transaction held it already."""
_PREPARE_COUNTING = """SELECT current_setting('track_counts'),
    set_config('max_parallel_workers_per_gather', '0', true)"""
"""Gives whether the server counts scans, and turns off parallel workers for the transaction."""
_VIEW_DEFINITIONS = """SELECT pg_get_viewdef(oid) FROM pg_catalog.pg_class
    WHERE oid = ANY ({relations}::oid[]) AND relkind = 'v'"""
_FUNCTION_DEFINITIONS = """SELECT pg_get_functiondef(p.oid) FROM pg_catalog.pg_proc p
    JOIN pg_catalog.pg_language l ON l.oid = prolang
    JOIN pg_catalog.pg_namespace n ON n.oid = pronamespace
    WHERE prokind IN ('f', 'p') AND lanname IN ('sql', 'plpgsql') AND nspname <> 'pg_catalog' AND (
        lower(nspname || '.' || proname) = ANY ({names}::text[])
        OR lower(proname) = ANY ({names}::text[]) AND pg_function_is_visible(p.oid))"""
_USABLE_NAMES = """SELECT name FROM unnest({names}::text[]) name WHERE NOT EXISTS (
    SELECT FROM pg_catalog.pg_namespace
    WHERE nspname = (parse_ident(name))[1] AND NOT has_schema_privilege(oid, 'USAGE'))"""
"""Gives the names that can be looked up. In a schema that the role may not use, a look-up would
raise an error."""
_WORD = r'(?:[a-z_]\w*|"[^"]+")'
_NAME = rf"(?:{_WORD}\.)?{_WORD}"
_CALL = re.compile(rf"(?i)({_NAME})\s*\(")
_CTE = re.compile(rf"(?i)({_WORD})\s+as\s+(?:(?:not\s+)?materialized\s*)?\(")
_TABLES = re.compile(
    rf"(?i)\b(?:from|join|table)[\s(]+(?:only\s+)?((?:{_NAME}(?:\s+as)?(?:\s+\w+)?\s*,\s*)*{_NAME})"
)
_HEADER = re.compile(r"(?s).*?\n(?=AS |RETURN |BEGIN ATOMIC)")
"""Matches what comes before the body in a function's definition."""
_IRRELEVANT_TEXT = re.compile(r"(?is)--[^\n]*|/\*.*?\*/|\braise\s[^;]*|\bextract\s*\(\s*\w+\s+from")
"""Matches comments, RAISE and EXTRACT(... FROM, in which FROM names no table."""


class Source(NamedTuple):
    """A table or view that a query reads."""

    oid: str
    name: str
    calls_functions: bool
    """Whether reading it may run a function or a policy, which may read any other table."""
    is_remote: bool
    """Whether it may read this database over another connection: by dblink, or a foreign table."""


def sources_of(engine: Postgres, query: exp.Query) -> list[Source]:
    """Return the tables and views that a query reads, however indirectly. Some may repeat.

    Where functions may be involved, the query is run and rolled back.
    """
    can_make_view = engine.keeps_tables()
    if can_make_view:
        sources = _sources_of_a_view(engine, query)
    else:
        sources = _with_dependencies(engine, list(map(engine.render, named_tables(query))))
    if not can_make_view or any(source.calls_functions for source in sources):
        oids = [source.oid for source in sources]
        named = _tables_in_functions(engine.session, engine.render(query), oids)
        sources += _with_dependencies(engine, named)
        sources += _with_dependencies(engine, _scanned_in_a_run(engine, query))
    return sources


def _sources_of_a_view(engine: Postgres, query: exp.Query) -> list[Source]:
    """Return what the catalog says that a query reads, by making a view of it and rolling back.

    The server records all that a view names, even what a plan would prune.
    """
    view = sql.table(unquoted("pg_temp"), engine.new_name())
    rows = sql.select([sql.literal(1)], query.copy())
    with engine.session.configured_transaction(exact_text=False, roll_back=True):
        statement = exp.Create(this=view.copy(), kind="VIEW", expression=rows)
        engine.session.execute(engine.render(statement))
        return _with_dependencies(engine, [engine.render(view)])


def _with_dependencies(engine: Postgres, names: Sequence[str]) -> list[Source]:
    """Return the named tables and views, all that the views read, and the tables' children."""
    rows = engine.session.ask(_SOURCES, names=array_text(names))
    return [Source(oid, name, calls == "t", remote == "t") for oid, name, calls, remote in rows]


def _scanned_in_a_run(engine: Postgres, query: exp.Query) -> list[str]:
    """Run a query, roll it back, and return the names of the tables that it scanned or locked.

    The server counts the scans of each table, whatever function makes them. Raises `OpaqueQuery` if
    that counting is turned off.
    """
    session = engine.session
    text = f"EXPLAIN (ANALYZE, TIMING OFF) {engine.render(query)}"
    with session.configured_transaction(roll_back=True):
        if session.ask(_PREPARE_COUNTING)[0][0] != "on":
            raise OpaqueQuery("a function, while track_counts is off")
        before = set(session.ask(_SCANS))
        session.execute(text)
        return [name for name, *_ in set(session.ask(_SCANS)) - before]


def _tables_in_functions(session: Session, query: str, relations: Iterable[str]) -> list[str]:
    """Return the tables named by the functions that a query or some views call, at any depth.

    `relations` are the oids of the views. Those of tables among them are ignored.
    """
    views = session.ask(_VIEW_DEFINITIONS, relations=array_text(sorted(relations)))
    texts = [query, *(text for (text,) in views)]
    searched: set[str] = set()
    tables: set[str] = set()
    while called := _calls_in(texts) - searched:
        searched |= called
        definitions = session.ask(_FUNCTION_DEFINITIONS, names=array_text(sorted(called)))
        texts = [
            _IRRELEVANT_TEXT.sub(" ", _HEADER.sub("", text, count=1)) for (text,) in definitions
        ]
        tables.update(table for text in texts for table in _tables_in(text))
    return [name for (name,) in session.ask(_USABLE_NAMES, names=array_text(sorted(tables)))]


def _calls_in(texts: Iterable[str]) -> set[str]:
    """Return each name that stands before a bracket in the texts, unquoted and in lower case."""
    return {name.replace('"', "").lower() for text in texts for name in _CALL.findall(text)}


def _tables_in(body: str) -> Iterator[str]:
    """Yield the names that follow FROM, JOIN or TABLE in a function's body, except CTEs."""
    ctes = {name.lower() for name in _CTE.findall(body)}
    for listed in _TABLES.findall(body):
        names = re.findall(rf"(?i)(?:^|,\s*)({_NAME})", listed)
        yield from (name for name in names if name.lower() not in ctes)
