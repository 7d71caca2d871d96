"""Values for `?`, `$1` and `$name`."""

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
from bjt_sql.engines.query_engine import Parameters, QueryEngine, UserText
from bjt_sql.engines.spelling import array_text, interval_text
from bjt_sql.errors import InputError, listing
from bjt_sql.relational.terms import CannotRewrite
from bjt_sql.sql import Expr

_MARK = re.compile(r"\?|\$\w+")
_COMPARISON = re.compile(r"(?i)(\b(any|all|some)\s*\(|[^=]=|<>|&&|@>|<@)[\s(]*$")


def with_parameters(engine: QueryEngine, text: str, parameters: Parameters | None) -> UserText:
    """A driver that cannot bind them gets each value as a literal."""
    if isinstance(parameters, str | bytes) or not isinstance(parameters, Mapping | Sequence | None):
        raise InputError(f"parameters is {parameters!r}; give a list or a dict")
    if not parameters:
        return UserText(text)
    if engine.binds_parameters:
        is_named = isinstance(parameters, Mapping)
        return UserText.of(text, _by_name(parameters) if is_named else list(parameters))
    if oddity := engine.unusual_comparisons():
        raise InputError(f"parameters cannot be used, since {oddity}; change that back")
    values = _by_name(parameters)
    used = {name for _, name in _marks(text, engine.dialect)}
    if missing := sorted(used - values.keys()):
        raise InputError(f"the query has no value for ${missing[0]}; give one in parameters")
    if extra := sorted(values.keys() - used):
        raise InputError(f"the query has no parameter {listing(extra)}; leave it out")
    return _filled(
        engine, text, {n: _literal(value, engine.dialect) for n, value in values.items()}
    )


def with_literals(engine: QueryEngine, text: UserText) -> UserText:
    """For a plan or a page, which takes no parameters."""
    try:
        return _filled(engine, text, literals(engine, text.parameters)) if text.parameters else text
    except CannotRewrite as reason:
        raise InputError(f"{reason}; give it as text, and cast it in the query") from None


def _filled(engine: QueryEngine, text: str, values: Mapping[str, Expr]) -> UserText:
    pieces, end = [], 0
    for mark, name in _marks(text, engine.dialect):
        value = values[name].copy()
        if engine.types_literals_by_context and _COMPARISON.search(text, end, mark.start()):
            value = _untyped(value)
        is_open = isinstance(value, exp.Neg | exp.Var)  # It could run into what stands beside it.
        pieces += [
            text[end : mark.start()],
            engine.render(exp.Paren(this=value) if is_open else value),
        ]
        end = mark.end()
    return UserText(" ".join([*pieces, text[end:]]))


def _untyped(value: Expr) -> Expr:
    """Write a list of texts so that it takes the type of what it is compared with.

    ARRAY['a'] is always text[], which matches neither an enum nor as citext would.
    """
    if not isinstance(value, exp.Array):
        return value
    if not all(item.is_string or isinstance(item, exp.Null) for item in value.expressions):
        return value
    texts = [item.name if item.is_string else None for item in value.expressions]
    return sql.literal(array_text(texts))


def _by_name(parameters: Parameters) -> dict[str, Any]:
    pairs = parameters.items() if isinstance(parameters, Mapping) else enumerate(parameters, 1)
    return {str(name).lower(): value for name, value in pairs}


def _marks(text: str, dialect: str) -> list[tuple[re.Match[str], str]]:
    try:
        tokens = sqlglot.tokenize(text, dialect)
    except sqlglot.errors.TokenError as error:
        raise InputError("the query's quotes or comments do not end; correct it") from error
    starts = (token.start for token in tokens if not token.token_type.name.endswith("STRING"))
    found = [mark for start in starts if (mark := _MARK.match(text, start))]
    # Beside $1, a question mark is PostgreSQL's operator.
    if named := [(mark, mark[0][1:].lower()) for mark in found if mark[0] != "?"]:
        return named
    return [(mark, str(number)) for number, mark in enumerate(found, 1)]


def _literal(value: Any, dialect: str) -> Expr:
    if isinstance(value, float) and math.isnan(value):
        return sql.cast(sql.literal("NaN"), "DOUBLE")
    if value is None or isinstance(value, str | int | float):
        return sql.literal(float(value) if isinstance(value, float) else value)
    if isinstance(value, Decimal) and dialect == "postgres":  # Or 7 / Decimal(2) would be 3.
        return sql.cast(sql.literal(f"{value:f}"), sql.Native.of(dialect, "numeric"))
    if isinstance(value, Decimal) and value.is_finite():
        return exp.Literal.number(f"{value:f}")
    if isinstance(value, list | tuple):
        items = [_literal(one, dialect) for one in value]
        is_untyped = not items and dialect == "postgres"
        return sql.literal("{}") if is_untyped else exp.Array(expressions=items)
    if isinstance(value, dt.date | dt.time):
        kind = type(value).__name__.upper() if not isinstance(value, dt.datetime) else "TIMESTAMP"
        zone = "TZ" if getattr(value, "tzinfo", None) else ""
        return sql.cast(sql.literal(value.isoformat()), kind + zone)
    if isinstance(value, dt.timedelta):
        return exp.Var(this=f"INTERVAL '{interval_text(value)}'")
    if isinstance(value, bytes | bytearray | memoryview):
        digits = sql.literal(value.hex())
        is_spark = dialect == "spark"
        return (
            sql.call("UNHEX", digits)
            if is_spark
            else sql.call("DECODE", digits, sql.literal("hex"))
        )
    if isinstance(value, UUID):
        return sql.literal(str(value))
    if isinstance(value, np.generic | np.ndarray) and value.dtype.str.endswith("8[ns]"):
        value = value.astype(value.dtype.str.replace("ns", "us"))  # Or it would become a number.
    if hasattr(value, "tolist"):  # NumPy's numbers and arrays.
        return _literal(value.tolist(), dialect)
    raise InputError(f"a parameter is a {type(value).__name__}; give a number, text, date or list")


def literals(engine: QueryEngine, parameters: Parameters) -> dict[str, Expr]:
    """What the driver would bind, as SQL, so that a rewritten query stands on its own."""
    found = {}
    for name, value in _by_name(parameters).items():
        if value is None or isinstance(value, str):
            found[name] = sql.literal(value)
            continue
        kind, spelt = engine.first(UserText.of("SELECT typeof($1), $1::VARCHAR", [value])).values()
        found[name] = sql.cast(sql.literal(spelt), sql.Native.of(engine.dialect, kind))
        check = sql.select([sql.same(found[name].copy(), exp.Placeholder(this="1"))])
        if not all(engine.first(UserText.of(engine.render(check), [value])).values()):
            raise CannotRewrite(f"the value of ${name} cannot be written as a literal")
    return found
