"""The two places where a user's text is SQL: a valuation's `query` and its `value`."""

import sqlglot
from sqlglot import exp

from bjt_sql.errors import InputError
from bjt_sql.sql import Expr

_WRITES = (exp.DML, exp.DDL, exp.Command, exp.Into)


def parse_select(text: str) -> exp.Query:
    parsed = _parse_one(text, "SELECT")
    if not isinstance(parsed, exp.Query) or parsed.find(*_WRITES):
        raise InputError(f"{_brief(text)} is not a SELECT; give one that only reads")
    return parsed


def parse_expression(text: str) -> Expr:
    parsed = _parse_one(text, "expression")
    if not isinstance(parsed, exp.Condition | exp.Subquery) or parsed.find(*_WRITES):
        raise InputError(f"{_brief(text)} is not an expression; give one such as price * quantity")
    return parsed


def _parse_one(text: str, kind: str) -> Expr:
    try:
        statements = sqlglot.parse(text, dialect="duckdb")
    except (sqlglot.errors.SqlglotError, RecursionError) as error:
        first = (getattr(error, "errors", None) or [{}])[0]
        where = f" at line {first['line']}, column {first['col']}" if first.get("line") else ""
        raise InputError(f"{_brief(text)} has a syntax error{where}; correct it") from error
    found = [one for one in statements if one is not None and not isinstance(one, exp.Semicolon)]
    if len(found) != 1:
        raise InputError(f"{_brief(text)} holds {len(found)} statements; give exactly one {kind}")
    return found[0]


def _brief(text: str) -> str:
    return repr(text if len(text) <= 60 else f"{text[:57]}...")
