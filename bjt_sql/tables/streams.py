"""Writing a stream of rows to a CSV or Parquet file."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pacsv
import pyarrow.parquet as pq

from bjt_sql.engines.background import in_background
from bjt_sql.errors import InputError
from bjt_sql.files.atomic import replacing
from bjt_sql.tables.formulas import neutralise, neutralise_all
from bjt_sql.tables.frames import spelt_out, spelt_type
from bjt_sql.tables.writing import as_texts, for_parquet

_ROW_GROUP, _MOST_CELLS = 100_000, 5_000_000
# With more, Arrow writes a small decimal with an exponent, which is read back as a double.
_MOST_PLAIN_PLACES = 6


def check_stream_output(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{path}: the output's name must end in .csv or .parquet")


def write_stream(
    path: Path,
    tables: Iterable[pa.Table],
    typed: Callable[[Iterable[pa.Table]], Iterable[pa.Table]],
) -> None:
    """There must be at least one table, if only an empty one.

    Only Parquet needs them `typed`: in CSV, a server's own text is the best there is.
    """
    as_csv = path.suffix.lower() == ".csv"
    parts = map(_for_csv, tables) if as_csv else _row_groups(typed(tables))
    with replacing(path) as draft:
        schema = (first := next(parts)).schema
        # Probabilities do not repeat, and trying a dictionary on them is slow.
        texts = [field.name for field in schema if not pa.types.is_floating(field.type)]
        with (
            pacsv.CSVWriter(draft, schema)
            if as_csv
            else pq.ParquetWriter(draft, schema, use_dictionary=texts) as writer,
            in_background() as submit,
        ):
            submit(partial(writer.write_table, first))
            del first
            for table in parts:
                submit(partial(writer.write_table, table))


def _row_groups(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    waiting = []
    for table in tables:
        waiting.append(for_parquet(table))
        cells = sum(map(len, waiting)) * table.num_columns
        if cells >= min(_ROW_GROUP * table.num_columns, _MOST_CELLS):
            yield pa.concat_tables(waiting)
            waiting.clear()
    if waiting:
        yield pa.concat_tables(waiting)


def _for_csv(table: pa.Table) -> pa.Table:
    def cells(field: pa.Field, column: pa.ChunkedArray) -> pa.ChunkedArray:
        kind = column.type
        # Such as -infinity, which is no user's text.
        if spelt_type(field) or (pa.types.is_temporal(kind) and not pa.types.is_interval(kind)):
            return spelt_out(column)
        if pa.types.is_decimal(kind) and kind.scale > _MOST_PLAIN_PLACES:
            texts = column.cast(pa.string())
            return as_texts(column) if pc.any(pc.match_substring(texts, "E")).as_py() else texts
        is_bytes = pa.types.is_binary(kind) or pa.types.is_large_binary(kind)
        if pa.types.is_nested(kind) or is_bytes or pa.types.is_interval(kind):
            column = as_texts(column)
        elif pa.types.is_dictionary(kind):
            column = pc.cast(column, kind.value_type)
        is_text = pa.types.is_string(column.type) or pa.types.is_large_string(column.type)
        return neutralise_all(column) if is_text else column

    return pa.table(
        list(map(cells, table.schema, table.columns)),
        names=list(map(neutralise, table.column_names)),
    )
