"""Reading SQL that a user wrote: a query, a table's name, or a valuation's `query` or `value`."""

import re
import string
from functools import cache
from typing import Any

import sqlglot
from sqlglot import exp
from sqlglot.dialects.dialect import Dialect

from bjt_sql.errors import InputError
from bjt_sql.sql import Expr

CALL_CLAUSES = (exp.Filter, exp.WithinGroup, exp.IgnoreNulls, exp.RespectNulls)
"""The clauses that may stand around an aggregate's call."""
# Nodes that make a statement write, or whose effect sqlglot does not know.
_WRITES = (exp.DML, exp.DDL, exp.Command, exp.Into)
# sqlglot has parsers of their own for these functions, though their syntax is that of any call.
_PLAIN_CALLS = re.compile("MIN|MAX|QUANTILE|PERCENTILE")
# sqlglot's arguments for a table's catalog, schema and name.
_NAME_PARTS = "catalog", "db", "this"
_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


class Unreadable(InputError):
    """An error for text that sqlglot cannot parse, though the database may."""


@cache
def _verbatim_parser(dialect: str) -> Any:
    """Return a parser class that leaves functions as they were written, untranslated."""
    base = Dialect.get_or_raise(dialect).parser_class
    special = {k: v for k, v in base.FUNCTION_PARSERS.items() if not _PLAIN_CALLS.search(k)}
    return type("Verbatim", (base,), {"FUNCTIONS": {}, "FUNCTION_PARSERS": special})


def parse_select(text: str, dialect: str = "duckdb") -> exp.Query:
    """Parse the text, and raise InputError unless it is one query that only reads."""
    parsed = _parse_one(text, "SELECT", dialect)
    if not isinstance(parsed, exp.Query) or parsed.find(*_WRITES):
        raise not_a_select(text)
    return parsed


def check_only_reads(text: str, dialect: str) -> None:
    """Raise InputError unless the text is one query or VALUES list that only reads.

    If sqlglot cannot parse the text, and so cannot tell, the error is an `Unreadable`.
    """
    parsed = _parse_one(text, "SELECT", dialect)
    if not isinstance(parsed, exp.Query | exp.Values) or parsed.find(*_WRITES):
        raise not_a_select(text)


def not_a_select(text: str) -> InputError:
    """Return the error to raise for text that is not a SELECT that only reads."""
    return InputError(f"{_quote(text)} is not a SELECT; give one that only reads")


def not_one_statement(text: str, count: int, kind: str = "SELECT") -> InputError:
    """Return the error to raise for text with `count` statements in place of one `kind`."""
    return InputError(f"{_quote(text)} holds {count} statements; give exactly one {kind}")


def without_semicolon(query: str, dialect: str) -> str:
    """Return the query up to the semicolon that ends it, so that it can stand in brackets."""
    try:
        tokens = sqlglot.tokenize(query, dialect) if ";" in query else []
    except sqlglot.errors.TokenError:
        return query.rstrip("; \t\r\n")
    ends = [token.start for token in tokens if token.token_type is sqlglot.TokenType.SEMICOLON]
    return query[: min(ends, default=len(query))]


def parse_expression(text: str, dialect: str = "duckdb") -> Expr:
    """Parse the text, and raise InputError unless it is one expression that only reads."""
    parsed = _parse_one(text, "expression", dialect)
    if not isinstance(parsed, (exp.Condition, exp.Subquery, *CALL_CLAUSES)) or parsed.find(
        *_WRITES
    ):
        raise InputError(f"{_quote(text)} is not an expression; give one such as price * quantity")
    return parsed


def _parse_one(text: str, expected: str, dialect: str) -> Expr:
    """Parse text that must hold exactly one statement. `expected` names its sort in the error.

    Raise `Unreadable` for a syntax error, and InputError for any other number of statements.
    """
    language = Dialect.get_or_raise(dialect)
    try:
        parsed = _verbatim_parser(dialect)(dialect=language).parse(language.tokenize(text), text)
    except (sqlglot.errors.SqlglotError, RecursionError) as error:
        first = (getattr(error, "errors", None) or [{}])[0]
        where = f" at line {first['line']}, column {first['col']}" if first.get("line") else ""
        raise Unreadable(f"{_quote(text)} has a syntax error{where}; correct it") from error
    statements: list[Expr] = [
        s for s in parsed if s is not None and not isinstance(s, exp.Semicolon)
    ]
    if len(statements) != 1:
        raise not_one_statement(text, len(statements), expected)
    return statements[0]


def ascii_lower(name: str) -> str:
    """Return the name with only A to Z in lower case, since databases leave other letters alone."""
    return name.translate(_ASCII_LOWER)


def named_tables(query: Expr) -> list[exp.Table]:
    """Return the tables that a query names, without their aliases.

    An unqualified name that is also a CTE's is left out, even where it means a table.
    """
    hidden = {table.alias.lower() for table in query.find_all(exp.CTE)}
    return [
        exp.Table(**{part: table.args[part].copy() for part in _NAME_PARTS if table.args.get(part)})
        for table in query.find_all(exp.Table)
        if isinstance(table.this, exp.Identifier | exp.Dot)
        and (table.db or table.name.lower() not in hidden)
    ]


def is_costly_or_random(query: Expr) -> bool:
    """Whether a query would be slow to run again, or might give other rows."""
    calls = {call.name.upper() for call in query.find_all(exp.Anonymous)}
    if query.find(exp.Limit, exp.TableSample) or calls & {"RANDOM", "RAND"}:
        return True
    # A GROUP BY, DISTINCT or window within a WHERE only filters a table, which may be far larger.
    costly = query.find_all(exp.Group, exp.Distinct, exp.Window)
    return any(not node.find_ancestor(exp.Where) for node in costly)


def _quote(text: str) -> str:
    """Return the text in quotes for an error message, cut to 60 characters."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")
