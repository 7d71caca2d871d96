"""Reading cases as codes, with their numbers.

Matching odd spellings takes long to compile, and most tables have none. So what can be read twice
is first read with exact spellings alone, and again if a cell turns out to need more.
"""

import itertools
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Sequence
from contextlib import closing

import numpy as np
import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.cases.columns import ScoreColumns
from bjt_sql.engines.base import TempTable, TempTables
from bjt_sql.inference.case_problems import CASE
from bjt_sql.tables.table_scans import Scan

# With fewer, compiling even the exact spellings takes longer than fetching the cells' text.
_FEW_CASES = 10_000
_SORTED_CELLS = 1_000_000


def _numbered(coded: exp.Select) -> exp.Select:
    number = sql.named(sql.over(exp.RowNumber()), CASE)
    return sql.select([number, exp.Star()], coded)


def coded_table(
    temp_tables: TempTables,
    scan: Scan,
    codes: Sequence[str],
    coded: Callable[[Collection[str]], exp.Select],
    *,
    twice: bool,
) -> TempTable:
    """`coded` is given the codes for which exact spellings do. `twice` allows a second reading."""
    exact = codes if twice and scan.engine.is_embedded else []
    table = temp_tables.copy(scan.engine, _numbered(coded(exact)))
    if exact:
        counts = [exp.Count(this=sql.column(code)) for code in codes]
        (found,) = temp_tables.engine.run(sql.select(counts, table.reference()))
        exact = [code for code, count in zip(codes, found, strict=True) if count == table.rows]
        if len(exact) < len(codes):
            temp_tables.drop(table)
            return temp_tables.copy(scan.engine, _numbered(coded(exact)))
    return table


def coded_batches(columns: ScoreColumns, scan: Scan, count: float) -> Generator[pa.Table]:
    """Of a file or a frame, numbered from 0. Only where there are no cases is one empty."""
    done, exact = 0, columns.codes
    while True:
        with closing(_after(done, _batches(columns, scan, exact, count))) as batches:
            empty = next(batches)
            for batch in batches:
                if odd := {code for code in exact if batch[code].null_count}:
                    # Only the first batch is trusted to tell, so nothing long is read thrice.
                    is_first = not done and exact == columns.codes
                    exact = [code for code in exact if code not in odd and is_first]
                    break
                yield batch.append_column(CASE, pa.array(np.arange(done, done + len(batch))))
                done += len(batch)
            else:
                if not done:
                    yield empty.append_column(CASE, pa.array([], pa.int64()))
                return


def _batches(
    columns: ScoreColumns, scan: Scan, exact: Collection[str], count: float
) -> Generator[pa.Table]:
    is_few = count < _FEW_CASES
    query = columns.coded(scan.rows(), exact=exact, as_text=is_few)
    with closing(scan.engine.batches(query)) as batches:
        for batch in batches:
            yield columns.looked_up(batch, exact) if is_few else batch


def _after(done: int, batches: Generator[pa.Table]) -> Generator[pa.Table]:
    """The first is empty."""
    with closing(batches):
        yield next(batches)
        for batch in batches:
            rest, done = batch.slice(min(done, len(batch))), max(done - len(batch), 0)
            if len(rest):
                yield rest


def in_order(tables: Iterable[pa.Table], start: int) -> Iterator[pa.Table]:
    """Rows whose last column numbers them from `start`, sorted by it and then without it.

    They come nearly in order, so few must wait, and the file is written while the rest are scored.
    """
    waiting, count, due = list[pa.Table](), 0, 0
    for table in itertools.chain(tables, [None]):
        if table is not None:
            waiting.append(table)
            if (count := count + table.num_rows) < due:
                continue
        rows = pa.concat_tables(waiting)
        numbers = rows.column(rows.num_columns - 1).to_numpy()
        order = np.argsort(numbers, kind="stable")
        ready = int(np.count_nonzero(numbers[order] == np.arange(start, start + count)))
        yield rows.remove_column(rows.num_columns - 1).take(order[:ready])
        waiting, start, count = [rows.take(order[ready:])], start + ready, count - ready
        due = 2 * count + _SORTED_CELLS // rows.num_columns
    assert not count, f"case {start} was not scored"
