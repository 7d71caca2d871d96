"""Converting what DuckDB's driver hands back: Arrow tables, DataFrames and errors.

Types that Arrow would get wrongly are cast to text. Columns that pandas would round are read again.
"""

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

_LONG_INTEGER_TYPES = {"uhugeint", "bignum"}
_TEXT_TYPES = {*_LONG_INTEGER_TYPES, "bit", "variant", "time with time zone"}
"""The types that are handed over as text. Arrow would get their storage: a UHUGEINT would turn
negative, and a TIMETZ lose its zone."""
_MISREAD_BY_DF = {"BIT", "TIME_NS", "TIME_NS[]", "TIMESTAMPTZ_NS"}
"""The types that `df()` spoils. It gives the storage of BIT, and drops digits or the zone of the
others."""
_NESTED_TYPES = {"list", "array", "struct", "tuple", "map", "union"}
_REJECTIONS = (
    duckdb.ProgrammingError,
    duckdb.DataError,
    duckdb.IntegrityError,
    duckdb.NotSupportedError,
)
"""The driver's errors that blame the statement or its data."""


def arrow_table_of(relation: Any) -> pa.Table:
    """Return the rows of a DuckDB relation, with text for the types that Arrow would misread."""
    types = relation.types
    if not any(map(_needs_text, types)):
        return relation.to_arrow_table()
    table = _cast_to_text(relation).to_arrow_table()
    return pa.table(table.columns, schema=_mark_long_integers(table.schema, types))


def arrow_reader_of(relation: Any, batch_rows: int) -> pa.RecordBatchReader:
    """Return a stream of a relation's rows, with text for the types that Arrow would misread."""
    types = relation.types
    if not any(map(_needs_text, types)):
        return relation.to_arrow_reader(batch_rows)
    reader = _cast_to_text(relation).to_arrow_reader(batch_rows)
    return reader.cast(_mark_long_integers(reader.schema, types))


def exact_frame_of(relation: Any, before_arrow: Callable[[], None]) -> FrameResult:
    """Return a materialized relation as a DataFrame, with exact copies of what `df()` spoils.

    Decimals, and HUGEINTs that a double holds, are mended in the frame itself. `before_arrow` is
    called before any reading that the connection's Arrow settings could affect.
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


def _needs_text(duckdb_type: Any) -> bool:
    """Whether a type is one that Arrow would misread, or holds one at any depth."""
    if duckdb_type.id not in _NESTED_TYPES:
        return duckdb_type.id in _TEXT_TYPES
    return any(_needs_text(child) for _, child in duckdb_type.children if hasattr(child, "id"))


def _cast_to_text(relation: Any) -> Any:
    """Return the relation with each column that Arrow would misread cast to text.

    Columns are selected by position, since names may repeat.
    """
    columns = []
    for number, (name, duckdb_type) in enumerate(
        zip(relation.columns, relation.types, strict=True), 1
    ):
        column: sql.Expr = exp.PositionalColumn(this=sql.literal(number))
        columns.append(
            sql.named(sql.cast(column, TEXT) if _needs_text(duckdb_type) else column, name)
        )
    return relation.project(", ".join(map(sql.render, columns)))


def _mark_long_integers(schema: pa.Schema, types: list[Any]) -> pa.Schema:
    """Return the schema with `TEXT_OF` on each column of text whose DuckDB type is an integer.

    Such a column becomes numbers again in Python.
    """
    return pa.schema(
        field.with_metadata({TEXT_OF: LONG_INTEGER})
        if duckdb_type.id in _LONG_INTEGER_TYPES
        else field
        for field, duckdb_type in zip(schema, types, strict=True)
    )


@contextmanager
def translated() -> Iterator[None]:
    """Raise DuckDB's errors in the block as ours, or as KeyboardInterrupt if Ctrl-C caused them."""
    try:
        yield
    except duckdb.Error as error:
        if re.search(r"registered as '\w+' failed: KeyboardInterrupt", str(error)):
            raise KeyboardInterrupt from None  # Ctrl-C came while DuckDB was calling Python.
        raise _translate(error) from error
    except RuntimeError as error:
        if str(error) == "Query interrupted":  # DuckDB has swallowed the KeyboardInterrupt.
            raise KeyboardInterrupt from None
        raise


def _summary(error: Exception) -> str:
    """Return an error's first paragraph on one line, without the quoted SQL or suggestions."""
    return re.sub(r"\s+", " ", re.split(r"\n\s*\n|\nLINE \d|\nPossible", str(error))[0]).strip()


def _translate(error: duckdb.Error) -> BjtError:
    """Return our error for one of DuckDB's, with a remedy where there is one."""
    summary = _summary(error)
    if isinstance(error, duckdb.OutOfMemoryException):
        return TooLarge(f"{summary}; raise --memory-limit, or free space in the temporary folder")
    if isinstance(error, duckdb.OutOfRangeException) and "Overflow" in summary:
        return Overflow(
            f"{summary.partition('. You might')[0]}; cast the values to DOUBLE to round them"
        )
    return (Rejected if isinstance(error, _REJECTIONS) else EngineError)(summary)


def stream_error(error: OSError) -> BjtError:
    """Return our error for a failed Arrow stream, which gives only the text of DuckDB's error."""
    text = _summary(error)
    if text.startswith("Out of Memory"):
        return TooLarge(f"{text}; raise --memory-limit")
    return (EngineError if text.startswith("IO Error") else Rejected)(text)
