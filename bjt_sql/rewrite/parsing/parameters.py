"""Giving values to a query's placeholders: `?`, `$1` and `$name`."""

import datetime as dt
import math
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import sqlglot
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.dialects import array_text, interval_text
from bjt_sql.engines.query_engine import Parameters, QueryEngine, UserText
from bjt_sql.errors import InputError, some_names
from bjt_sql.relational.terms import CannotRewrite
from bjt_sql.sql import Expr

_PLACEHOLDER = re.compile(r"\?|\$\w+")
# This matches text that ends in a comparison's operator, so that an operand comes next.
_COMPARISON = re.compile(r"(?i)(\b(any|all|some)\s*\(|[^=]=|<>|&&|@>|<@)[\s(]*$")


def with_parameters(engine: QueryEngine, text: str, parameters: Parameters | None) -> UserText:
    """Return the text with its parameters attached, or as literals if the driver cannot bind them.

    Raises InputError for parameters that cannot be used.
    """
    if isinstance(parameters, str | bytes) or not isinstance(parameters, Mapping | Sequence | None):
        raise InputError(f"parameters is {parameters!r}; give a list or a dict")
    if not parameters:
        return UserText(text)
    if engine.binds_parameters:
        is_named = isinstance(parameters, Mapping)
        return UserText.of(text, _by_name(parameters) if is_named else list(parameters))
    if reason := engine.unusual_comparisons():
        raise InputError(f"parameters cannot be used, since {reason}; change that back")
    values = _by_name(parameters)
    used = {name for _, name in _placeholders(text, engine.dialect)}
    if missing := sorted(used - values.keys()):
        raise InputError(f"the query has no value for ${missing[0]}; give one in parameters")
    if extra := sorted(values.keys() - used):
        raise InputError(f"the query has no parameter {some_names(extra)}; leave it out")
    literals = {name: _literal(value, engine.dialect) for name, value in values.items()}
    return _substitute(engine, text, literals)


def with_literals(engine: QueryEngine, text: UserText) -> UserText:
    """Return the text with its attached parameters as literals, for where none can be bound."""
    if not text.parameters:
        return text
    try:
        return _substitute(engine, text, typed_literals(engine, text.parameters))
    except CannotRewrite as reason:
        raise InputError(f"{reason}; give it as text, and cast it in the query") from None


def _substitute(engine: QueryEngine, text: str, values: Mapping[str, Expr]) -> UserText:
    """Replace each placeholder in the text by the SQL that `values` has for its name."""
    pieces, end = [], 0
    for mark, name in _placeholders(text, engine.dialect):
        value = values[name].copy()
        if engine.types_literals_by_context and _COMPARISON.search(text, end, mark.start()):
            value = _untyped(value)
        if isinstance(value, exp.Neg | exp.Var):
            value = exp.Paren(this=value)  # The value could run into what stands beside it.
        pieces += [text[end : mark.start()], engine.render(value)]
        end = mark.end()
    return UserText(" ".join([*pieces, text[end:]]))


def _untyped(value: Expr) -> Expr:
    """Turn a list of texts into a literal that takes the type of what it is compared with.

    ARRAY['a'] is always text[], which matches neither an enum nor as citext would, so it becomes
    '{"a"}'. Any other value is returned as it is.
    """
    if not isinstance(value, exp.Array):
        return value
    if not all(item.is_string or isinstance(item, exp.Null) for item in value.expressions):
        return value
    texts = [item.name if item.is_string else None for item in value.expressions]
    return sql.literal(array_text(texts))


def _by_name(parameters: Parameters) -> dict[str, Any]:
    """Key the parameters by their names in lower case, or those of a list by "1", "2" and so on."""
    pairs = parameters.items() if isinstance(parameters, Mapping) else enumerate(parameters, 1)
    return {str(name).lower(): value for name, value in pairs}


def _placeholders(text: str, dialect: str) -> list[tuple[re.Match[str], str]]:
    """Find the placeholders outside quotes and comments, with their names. The first ? is "1"."""
    try:
        tokens = sqlglot.tokenize(text, dialect)
    except sqlglot.errors.TokenError as error:
        raise InputError("the query's quotes or comments do not end; correct it") from error
    starts = (token.start for token in tokens if not token.token_type.name.endswith("STRING"))
    matches = [mark for start in starts if (mark := _PLACEHOLDER.match(text, start))]
    # Beside $1, a question mark is PostgreSQL's operator.
    if named := [(mark, mark[0][1:].lower()) for mark in matches if mark[0] != "?"]:
        return named
    return [(mark, str(number)) for number, mark in enumerate(matches, 1)]


def _literal(value: Any, dialect: str) -> Expr:
    """Write a Python value as SQL, or raise InputError if its type is not supported."""
    if isinstance(value, float) and math.isnan(value):
        return sql.cast(sql.literal("NaN"), "DOUBLE")
    if value is None or isinstance(value, str | int | float):
        return sql.literal(float(value) if isinstance(value, float) else value)
    if isinstance(value, Decimal) and dialect == "postgres":
        # Without the cast, 7 divided by Decimal(2) would be 3.
        return sql.cast(sql.literal(f"{value:f}"), sql.Native.of(dialect, "numeric"))
    if isinstance(value, Decimal) and value.is_finite():
        return exp.Literal.number(f"{value:f}")
    if isinstance(value, list | tuple):
        items = [_literal(one, dialect) for one in value]
        is_untyped = not items and dialect == "postgres"
        return sql.literal("{}") if is_untyped else exp.Array(expressions=items)
    if isinstance(value, dt.date | dt.time):
        sql_type = "TIMESTAMP" if isinstance(value, dt.datetime) else type(value).__name__.upper()
        zone = "TZ" if getattr(value, "tzinfo", None) else ""
        return sql.cast(sql.literal(value.isoformat()), sql_type + zone)
    if isinstance(value, dt.timedelta):
        return exp.Var(this=f"INTERVAL '{interval_text(value)}'")
    if isinstance(value, bytes | bytearray | memoryview):
        digits = sql.literal(value.hex())
        if dialect == "spark":
            return sql.call("UNHEX", digits)
        return sql.call("DECODE", digits, sql.literal("hex"))
    if isinstance(value, UUID):
        return sql.literal(str(value))
    if isinstance(value, np.generic | np.ndarray) and value.dtype.str.endswith("8[ns]"):
        # In nanoseconds, `tolist` would turn a time into a number.
        value = value.astype(value.dtype.str.replace("ns", "us"))
    if hasattr(value, "tolist"):  # NumPy's numbers and arrays have it.
        return _literal(value.tolist(), dialect)
    raise InputError(f"a parameter is a {type(value).__name__}; give a number, text, date or list")


def typed_literals(engine: QueryEngine, parameters: Parameters) -> dict[str, Expr]:
    """Write each parameter as SQL for exactly the value and type that the driver would bind.

    A rewritten query then stands on its own. Raises CannotRewrite for a value that does not survive
    being cast to text and back.
    """
    literals = {}
    for name, value in _by_name(parameters).items():
        if value is None or isinstance(value, str):
            literals[name] = sql.literal(value)
            continue
        described = engine.first_row(UserText.of("SELECT typeof($1), $1::VARCHAR", [value]))
        sql_type, spelt = described.values()
        literals[name] = sql.cast(sql.literal(spelt), sql.Native.of(engine.dialect, sql_type))
        check = sql.select([sql.same(literals[name].copy(), exp.Placeholder(this="1"))])
        if not all(engine.first_row(UserText.of(engine.render(check), [value])).values()):
            raise CannotRewrite(f"the value of ${name} cannot be written as a literal")
    return literals
