"""The tables that PostgreSQL's functions name in their text.

A trial run shows only the functions that today's rows call, and the catalog records nothing of what
a PL/pgSQL function reads. So this search of their text is the only way to find the rest.
"""

import re
from collections.abc import Iterable, Iterator

from bjt_sql.engines.dialects import array_text
from bjt_sql.engines.postgres.session import Session

_VIEWS = """SELECT pg_get_viewdef(oid) FROM pg_catalog.pg_class
    WHERE oid = ANY ({relations}::oid[]) AND relkind = 'v'"""
_DEFINITIONS = """SELECT pg_get_functiondef(p.oid) FROM pg_catalog.pg_proc p
    JOIN pg_catalog.pg_language l ON l.oid = prolang
    JOIN pg_catalog.pg_namespace n ON n.oid = pronamespace
    WHERE prokind IN ('f', 'p') AND lanname IN ('sql', 'plpgsql') AND nspname <> 'pg_catalog' AND (
        lower(nspname || '.' || proname) = ANY ({names}::text[])
        OR lower(proname) = ANY ({names}::text[]) AND pg_function_is_visible(p.oid))"""
# To look a name up in a schema that the role may not use is an error.
_USABLE = """SELECT name FROM unnest({names}::text[]) name WHERE NOT EXISTS (
    SELECT FROM pg_catalog.pg_namespace
    WHERE nspname = (parse_ident(name))[1] AND NOT has_schema_privilege(oid, 'USAGE'))"""
_WORD = r'(?:[a-z_]\w*|"[^"]+")'
_NAME = rf"(?:{_WORD}\.)?{_WORD}"
_CALL = re.compile(rf"(?i)({_NAME})\s*\(")
_CTE = re.compile(rf"(?i)({_WORD})\s+as\s+(?:(?:not\s+)?materialized\s*)?\(")
_TABLES = re.compile(
    rf"(?i)\b(?:from|join|table)[\s(]+(?:only\s+)?((?:{_NAME}(?:\s+as)?(?:\s+\w+)?\s*,\s*)*{_NAME})"
)
_HEADER = re.compile(r"(?s).*?\n(?=AS |RETURN |BEGIN ATOMIC)")
_NO_TABLE = re.compile(r"(?is)--[^\n]*|/\*.*?\*/|\braise\s[^;]*|\bextract\s*\(\s*\w+\s+from")


def tables_in_functions(session: Session, query: str, relations: Iterable[str]) -> list[str]:
    """Return the tables named by the functions that a query or these views call, at any depth."""
    texts = [
        query,
        *(text for (text,) in session.ask(_VIEWS, relations=array_text(sorted(relations)))),
    ]
    searched: set[str] = set()
    tables: set[str] = set()
    while called := _calls_in(texts) - searched:
        searched |= called
        definitions = session.ask(_DEFINITIONS, names=array_text(sorted(called)))
        texts = [_NO_TABLE.sub(" ", _HEADER.sub("", text, count=1)) for (text,) in definitions]
        tables.update(table for text in texts for table in _tables_in(text))
    return [name for (name,) in session.ask(_USABLE, names=array_text(sorted(tables)))]


def _calls_in(texts: Iterable[str]) -> set[str]:
    return {name.replace('"', "").lower() for text in texts for name in _CALL.findall(text)}


def _tables_in(body: str) -> Iterator[str]:
    ctes = {name.lower() for name in _CTE.findall(body)}
    for listed in _TABLES.findall(body):
        names = re.findall(rf"(?i)(?:^|,\s*)({_NAME})", listed)
        yield from (name for name in names if name.lower() not in ctes)
