"""Positions in place of states. Unlike codes, they do not depend on what was loaded earlier."""

import pyarrow as pa

from bjt_sql import sql
from bjt_sql.catalog.coded import CodedSnapshot
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr


def of_code(snapshot: CodedSnapshot, name: str, code: Expr) -> Expr:
    positions = snapshot.codebooks[name].positions(snapshot.variables[name])
    if positions != list(range(len(positions))):
        listed = sql.cast(sql.literal(str(positions)), "INTEGER[]")
        code = sql.call("LIST_EXTRACT", listed, sql.add(code, 1))
    return sql.cast(code, "TINYINT" if max(positions, default=0) < 128 else "INTEGER")


def states(snapshot: CodedSnapshot, variable: Variable) -> pa.Array:
    """By position. Any past the last is NULL."""
    last = max(snapshot.codebooks[variable.name].positions(variable), default=0)
    return variable.typed([*variable.states, *[None] * (last + 1 - len(variable.states))])
