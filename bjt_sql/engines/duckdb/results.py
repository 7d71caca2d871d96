"""DuckDB's results in Arrow, with the types that it would hand over wrongly spelt out as text."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import duckdb
import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import LONG_INTEGER, TEXT_OF, Overflow, Rejected
from bjt_sql.engines.query_engine import FrameResult
from bjt_sql.errors import BjtError, EngineError, TooLarge
from bjt_sql.model.types import TEXT

_WHOLE = {"uhugeint", "bignum"}
# Arrow would get their storage: a UHUGEINT turns negative, and a TIMETZ loses its zone.
_SPELT_OUT = {*_WHOLE, "bit", "variant", "time with time zone"}
_MISREAD_BY_DF = {"BIT", "TIME_NS", "TIME_NS[]", "TIMESTAMPTZ_NS"}
_NESTED = {"list", "array", "struct", "tuple", "map", "union"}
_REJECTIONS = (
    duckdb.ProgrammingError,
    duckdb.DataError,
    duckdb.IntegrityError,
    duckdb.NotSupportedError,
)


def arrow_table_of(relation: Any) -> pa.Table:
    """Return all the rows of a relation."""
    kinds = relation.types
    if not any(map(_needs_text, kinds)):
        return relation.to_arrow_table()
    table = _spelt_out(relation).to_arrow_table()
    return pa.table(table.columns, schema=_marked(table.schema, kinds))


def arrow_reader_of(relation: Any, batch_rows: int) -> pa.RecordBatchReader:
    """Return the rows of a relation as a stream."""
    kinds = relation.types
    if not any(map(_needs_text, kinds)):
        return relation.to_arrow_reader(batch_rows)
    reader = _spelt_out(relation).to_arrow_reader(batch_rows)
    return reader.cast(_marked(reader.schema, kinds))


def exact_frame_of(relation: Any, before_arrow: Callable[[], None]) -> FrameResult:
    """Return a materialized relation as a DataFrame, in which no exact number is left as a float.

    Columns that `df()` rounds or misreads are read again through Arrow. `before_arrow` is called
    first wherever the connection's Arrow settings could matter.
    """
    try:
        frame = relation.df()
    except duckdb.NotImplementedException:  # Such as TIMETZ, which Arrow lacks too.
        import pandas as pd

        return FrameResult(pd.DataFrame(relation.fetchall(), columns=relation.columns), None)
    except (duckdb.ConversionException, ValueError):  # Such as the date 'infinity'.
        before_arrow()
        return FrameResult(None, arrow_table_of(relation))
    inexact, names = {}, relation.columns
    for position, type_name in enumerate(map(str, relation.types)):
        doubles = frame.iloc[:, position].array if type_name == "HUGEINT" else None
        if doubles is not None and not (abs(doubles) >= 2**53).any():  # Then they are exact.
            frame.isetitem(position, doubles.astype("Int64" if doubles.isna().any() else "int64"))
        elif type_name.startswith(("HUGEINT", "DECIMAL(")) or type_name in _MISREAD_BY_DF:
            inexact[position] = type_name
    if not all(type_name.startswith("DECIMAL(38") for type_name in inexact.values()):
        before_arrow()
    wanted = [duckdb.ColumnExpression(names[position]) for position in inexact]
    reread = arrow_table_of(relation.select(*wanted)).columns if wanted else []
    copies = {}
    for (position, type_name), values in zip(inexact.items(), reread, strict=True):
        if type_name == "HUGEINT" or type_name in _MISREAD_BY_DF:
            copies[str(position)] = values
        else:
            frame.isetitem(position, values.to_pandas())
    return FrameResult(frame, pa.table(copies) if copies else None)


def _needs_text(kind: Any) -> bool:
    if kind.id not in _NESTED:
        return kind.id in _SPELT_OUT
    return any(_needs_text(child) for _, child in kind.children if hasattr(child, "id"))


def _spelt_out(relation: Any) -> Any:
    """Cast to text each column that needs it. They go by position, since names may repeat."""
    cells = []
    for number, (name, kind) in enumerate(zip(relation.columns, relation.types, strict=True), 1):
        cell: sql.Expr = exp.PositionalColumn(this=sql.literal(number))
        cells.append(sql.named(sql.cast(cell, TEXT) if _needs_text(kind) else cell, name))
    return relation.project(", ".join(map(sql.render, cells)))


def _marked(schema: pa.Schema, kinds: list[Any]) -> pa.Schema:
    """Say which columns of text are whole numbers, so that they become numbers again in Python."""
    return pa.schema(
        field.with_metadata({TEXT_OF: LONG_INTEGER}) if kind.id in _WHOLE else field
        for field, kind in zip(schema, kinds, strict=True)
    )


@contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except duckdb.Error as error:
        if re.search(r"registered as '\w+' failed: KeyboardInterrupt", str(error)):
            raise KeyboardInterrupt from None  # It came while DuckDB was calling Python.
        raise _translate(error) from error
    except RuntimeError as error:
        if str(error) == "Query interrupted":  # DuckDB has swallowed the KeyboardInterrupt.
            raise KeyboardInterrupt from None
        raise


def _summary(error: Exception) -> str:
    return re.sub(r"\s+", " ", re.split(r"\n\s*\n|\nLINE \d|\nPossible", str(error))[0]).strip()


def _translate(error: duckdb.Error) -> BjtError:
    summary = _summary(error)
    if isinstance(error, duckdb.OutOfMemoryException):
        return TooLarge(f"{summary}; raise --memory-limit, or free space in the temporary folder")
    if isinstance(error, duckdb.OutOfRangeException) and "Overflow" in summary:
        return Overflow(
            f"{summary.partition('. You might')[0]}; cast the values to DOUBLE to round them"
        )
    return (Rejected if isinstance(error, _REJECTIONS) else EngineError)(summary)


def of_stream(error: OSError) -> BjtError:
    """Arrow passes on only the text of DuckDB's error."""
    text = _summary(error)
    if text.startswith("Out of Memory"):
        return TooLarge(f"{text}; raise --memory-limit")
    return (EngineError if text.startswith("IO Error") else Rejected)(text)
