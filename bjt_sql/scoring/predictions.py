"""The type and spelling of `predicted_VAR`, which must compare equal to the cases' own VAR."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine, Rejected
from bjt_sql.model import types
from bjt_sql.model.states import value_of_text
from bjt_sql.model.variables import Variable
from bjt_sql.tables.table_scans import Column, Scan

# Spellings are first sought in this many rows, and in all only if those are not enough.
_FIRST_ROWS = 2000
# At most this many distinct texts are fetched for each state.
_SPELLINGS_OF_A_STATE = 100


@dataclass(frozen=True)
class Prediction:
    """How a target's states are written: a text for each, to be cast to one type."""

    type: str
    texts: Sequence[str]


def prediction(
    work: Engine, variable: Variable, scan: Scan, column: Column | None, *, is_rereadable: bool
) -> Prediction:
    """Return how to write a target's predicted states, so that they equal the cases' own.

    `column` is the cases' column for the target, or None. Its type and spellings are followed if it
    can hold every state, and otherwise the model's are. The scan is read only if `is_rereadable`.
    """
    as_in_model = Prediction(variable.type, variable.states)
    is_binned = any(one.low != one.high for one in variable.matcher.intervals.values())
    if column is None or is_binned:
        return as_in_model
    is_whole = types.is_integer(variable.type) or variable.type == "BOOLEAN"
    if is_whole and types.is_number(column.type):  # They compare equal already.
        return as_in_model
    sql_type = types.TEXT if types.enum_labels(column.type) else column.type
    texts = variable.states
    if (
        is_rereadable
        and sql_type != "BOOLEAN"
        and (sql_type == types.TEXT or sql_type != variable.type)
    ):
        spelt = _spellings(variable, scan, column, _FIRST_ROWS)
        is_respelt = any(label != text for label, text in spelt.items())
        if (is_respelt and len(spelt) < len(texts)) or not (spelt or sql_type == variable.type):
            spelt = _spellings(variable, scan, column, None)
        if not spelt:  # The column is blank, as it is in cases that are yet to be predicted.
            return as_in_model
        texts = tuple(spelt.get(label, label) for label in texts)
    wider = ["BIGINT", types.DOUBLE] if types.is_number(sql_type) else []
    choices = (Prediction(one, texts) for one in (sql_type, *wider))
    engine = scan.engine if isinstance(sql_type, sql.Native) else work
    return next((one for one in choices if _survives_cast(engine, one, variable)), as_in_model)


def _spellings(variable: Variable, scan: Scan, column: Column, rows: int | None) -> dict[str, str]:
    """Return the most frequent text of each state that occurs in the first `rows` rows, or all."""
    cells = sql.select({"cell": sql.cast(scan.cell(column), types.TEXT)}, scan.rows(), limit=rows)
    counts = sql.select(
        ["cell"],
        cells,
        where=[sql.not_null(sql.column("cell"))],
        group=["cell"],
        order=[exp.Neg(this=sql.count()), "cell"],
        limit=_SPELLINGS_OF_A_STATE * len(variable.states),
    )
    spellings: dict[str, str] = {}
    for (text,) in scan.engine.run(counts):
        if (label := variable.matcher.match(value_of_text(text, column.type))) is not None:
            spellings.setdefault(label, text)
    return spellings


def _survives_cast(engine: Engine, choice: Prediction, variable: Variable) -> bool:
    """Whether each text of `choice`, once it is cast to its type, still names its own state."""
    if choice.type in (types.TEXT, variable.type):
        return True
    cell = sql.cast(
        sql.cast(sql.column("text"), choice.type, lenient=engine.has_try_cast), types.TEXT
    )
    rows = sql.aliased(sql.values(enumerate(choice.texts)), "states", ["position", "text"])
    with suppress(Rejected):
        texts = [text for (text,) in engine.run(sql.select([cell], rows, order=["position"]))]
        if choice.type == "BOOLEAN":  # Also from yes and no, or 1 and 0.
            return len(set(texts) - {None}) == len(texts)
        named = (t and variable.matcher.match(value_of_text(t, choice.type)) for t in texts)
        return tuple(named) == variable.states
    return False
