"""Reading SQL that a user wrote: a query, a table's name, or a valuation's `query` or `value`."""

import string
from functools import cache
from typing import Any

import sqlglot
from sqlglot import exp
from sqlglot.dialects.dialect import Dialect

from bjt_sql.errors import InputError
from bjt_sql.sql import Expr

_WRITES = (exp.DML, exp.DDL, exp.Command, exp.Into)
_PARTS = "catalog", "db", "this"
_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


class Unreadable(InputError):
    """sqlglot cannot parse the text, though the database may."""


@cache
def _verbatim(dialect: str) -> Any:
    """A parser that leaves functions as they were written, rather than translating them."""
    base = Dialect.get_or_raise(dialect).parser_class
    special = {k: v for k, v in base.FUNCTION_PARSERS.items() if k not in ("MIN", "MAX")}
    return type("Verbatim", (base,), {"FUNCTIONS": {}, "FUNCTION_PARSERS": special})


def parse_select(text: str, dialect: str = "duckdb") -> exp.Query:
    parsed = _parse_one(text, "SELECT", dialect)
    if not isinstance(parsed, exp.Query) or parsed.find(*_WRITES):
        raise not_a_select(text)
    return parsed


def check_only_reads(text: str, dialect: str) -> None:
    """As far as sqlglot can tell: it may be `Unreadable`."""
    parsed = _parse_one(text, "SELECT", dialect)
    if not isinstance(parsed, exp.Query | exp.Values) or parsed.find(*_WRITES):
        raise not_a_select(text)


def not_a_select(text: str) -> InputError:
    return InputError(f"{_brief(text)} is not a SELECT; give one that only reads")


def not_one_statement(text: str, count: int, kind: str = "SELECT") -> InputError:
    return InputError(f"{_brief(text)} holds {count} statements; give exactly one {kind}")


def without_semicolon(query: str, dialect: str) -> str:
    """So that it can stand in brackets."""
    try:
        tokens = sqlglot.tokenize(query, dialect) if ";" in query else []
    except sqlglot.errors.TokenError:
        return query.rstrip("; \t\r\n")
    ends = [token.start for token in tokens if token.token_type is sqlglot.TokenType.SEMICOLON]
    return query[: min(ends, default=len(query))]


def parse_expression(text: str, dialect: str = "duckdb") -> Expr:
    parsed = _parse_one(text, "expression", dialect)
    if not isinstance(parsed, exp.Condition | exp.Subquery) or parsed.find(*_WRITES):
        raise InputError(f"{_brief(text)} is not an expression; give one such as price * quantity")
    return parsed


def _parse_one(text: str, kind: str, dialect: str) -> Expr:
    language = Dialect.get_or_raise(dialect)
    try:
        statements = _verbatim(dialect)(dialect=language).parse(language.tokenize(text), text)
    except (sqlglot.errors.SqlglotError, RecursionError) as error:
        first = (getattr(error, "errors", None) or [{}])[0]
        where = f" at line {first['line']}, column {first['col']}" if first.get("line") else ""
        raise Unreadable(f"{_brief(text)} has a syntax error{where}; correct it") from error
    found: list[Expr] = [
        s for s in statements if s is not None and not isinstance(s, exp.Semicolon)
    ]
    if len(found) != 1:
        raise not_one_statement(text, len(found), kind)
    return found[0]


def ascii_lower(name: str) -> str:
    """Databases leave the case of other letters alone."""
    return name.translate(_LOWER)


def named_tables(query: Expr) -> list[exp.Table]:
    """The tables that a query names, without their aliases. A CTE's name may hide one."""
    hidden = {table.alias.lower() for table in query.find_all(exp.CTE)}
    return [
        exp.Table(**{part: t.args[part].copy() for part in _PARTS if t.args.get(part)})
        for t in query.find_all(exp.Table)
        if isinstance(t.this, exp.Identifier | exp.Dot) and (t.db or t.name.lower() not in hidden)
    ]


def is_costly_or_random(query: Expr) -> bool:
    """Whether a query would be slow to run again, or might give other rows."""
    calls = {call.name.upper() for call in query.find_all(exp.Anonymous)}
    if query.find(exp.Limit, exp.TableSample) or calls & {"RANDOM", "RAND"}:
        return True
    # One of these in a WHERE only filters a table, which may be far larger.
    costly = query.find_all(exp.Group, exp.Distinct, exp.Window)
    return any(not node.find_ancestor(exp.Where) for node in costly)


def _brief(text: str) -> str:
    return repr(text if len(text) <= 60 else f"{text[:57]}...")
