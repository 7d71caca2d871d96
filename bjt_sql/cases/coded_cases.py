"""Coding cases: turning each cell of evidence into the position of its state.

Matching unusual spellings takes long to compile, and most tables have none. So a table that can be
read twice is first read with exact spellings alone, and again if a cell turns out to need more.
"""

import itertools
from collections.abc import Callable, Collection, Generator, Iterable, Mapping, Sequence
from contextlib import closing

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.cases.case_tables import variable_columns
from bjt_sql.cases.decimal_marks import has_marks
from bjt_sql.engines.base import TempTable, TempTables
from bjt_sql.errors import InputError, did_you_mean, some_names
from bjt_sql.inference.case_problems import CASE, code_column
from bjt_sql.model import types
from bjt_sql.model.states_sql import BLANK, UNKNOWN, code_of, code_type, exact_code_of, exact_codes
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr, unquoted
from bjt_sql.tables.numbers import without_marks
from bjt_sql.tables.table_scans import Scan

FAULT = unquoted("fault")
"""The column that describes a case's first unknown state. It is NULL if there is none."""
# With fewer cases, compiling even the exact spellings takes longer than fetching the cells' text.
_FEW_CASES = 10_000
_ARROW_TYPES = {"TINYINT": pa.int8(), "SMALLINT": pa.int16(), "INTEGER": pa.int32()}


class CaseCoder:
    """Finds the evidence columns of a table of cases, and turns their cells into codes."""

    def __init__(
        self,
        location: str,
        scan: Scan,
        variables: Mapping[str, Variable],
        mark: str | None,
        *,
        targets: Collection[str] = (),
        keeps_evidence: bool = False,
    ) -> None:
        """Take each column that is named after a variable, other than a target, as evidence.

        Raises InputError, starting with `location`, if there is none. `mark` is the decimal mark
        of numbers that are written as text, or None to read them as they stand.
        """
        self.variables, self.mark = variables, mark
        named = variable_columns(scan.columns, variables)
        self.evidence = {name: column for name, column in named.items() if name not in targets}
        """The column of each evidence variable."""
        if not self.evidence:
            headers = [column.name for column in scan.columns]
            if scan.text is not None and not named and _are_states(headers, variables.values()):
                raise InputError(
                    f"{location}: has no header, since its first row ({some_names(headers)}) holds "
                    "states; add one that names the variables"
                )
            hint = did_you_mean(headers[0], [name for name in variables if name not in targets])
            raise InputError(
                f"{location}: no column ({some_names(headers)}) is named after a variable that is "
                f"not a target, so there is no evidence; {hint}"
            )
        self.codes = [code_column(index) for index in range(len(self.evidence))]
        """The name of each evidence variable's code column."""
        dropped = set() if keeps_evidence else set(self.evidence.values())
        self.kept = {c: unquoted(f"k{n}") for n, c in enumerate(scan.columns) if c not in dropped}
        """The columns that pass through unchanged, each with its name in the coded rows."""

    def query(
        self,
        rows: Expr,
        extra: Mapping[str, Expr] | None = None,
        *,
        exact: Collection[str] = (),
        as_text: bool = False,
    ) -> exp.Select:
        """Return a query for the kept columns, any `extra` ones, the codes, and FAULT.

        An unknown state's code is BLANK. The code columns in `exact` take a shortcut that needs
        DuckDB, and are NULL for a cell that is not spelt exactly as its state is. With `as_text`,
        they hold the cells' text instead, for `code_texts` to finish.
        """
        inner = {name: sql.column(column.alias) for column, name in self.kept.items()}
        inner |= extra or {}
        outer = sql.columns(inner)
        exact = set(exact)
        faults = []
        unmarked: list[Expr] = []
        for code, (name, column) in zip(self.codes, self.evidence.items(), strict=True):
            cell, variable = sql.column(column.alias), self.variables[name]
            if code in exact and (as_text or not types.is_number(column.type)):
                text = cell if column.type == types.TEXT else sql.cast(cell, types.TEXT)
                inner[code] = text if as_text else exact_code_of(text, variable)
                outer[code] = sql.column(code)
                continue
            value = cell
            if self.mark and column.type == types.TEXT and has_marks(variable):
                is_label = sql.is_in(sql.bytewise(cell), variable.states)
                number = without_marks(sql.bytewise(cell), self.mark)
                plain = unquoted(f"bjt_plain_{code}")
                unmarked.append(sql.named(sql.when(is_label, sql.bytewise(cell), number), plain))
                value = sql.column(plain)
            original = unquoted(f"t_{code}")
            inner[code] = code_of(value, column.type, variable)
            inner[original] = cell.copy()
            known = sql.call("GREATEST", sql.column(code), BLANK)
            outer[code] = sql.cast(known, code_type(variable))
            start = sql.literal(f"unknown state: {name}=")
            message = sql.call("CONCAT", start, sql.cast(sql.column(original), types.TEXT))
            faults.append((sql.equal(sql.column(code, "coded"), UNKNOWN), message))
        fault = {FAULT: sql.case(faults, sql.cast(None, types.TEXT))}
        if unmarked:
            rows = sql.fenced(sql.select([exp.Star(), *unmarked], rows))
        if not faults:
            return sql.select(inner | fault, rows)
        source = sql.aliased(sql.fenced(sql.select(inner, rows)), "coded")
        return sql.fenced(sql.select(outer | fault, source))

    def code_texts(self, batch: pa.Table, exact: Collection[str]) -> pa.Table:
        """Return the batch with codes in the `exact` columns, which `query` has left as text."""
        columns = dict(zip(batch.column_names, batch.columns, strict=True))
        exact = set(exact)
        for code, name in zip(self.codes, self.evidence, strict=True):
            if code in exact:
                variable = self.variables[name]
                codes = exact_codes(variable)
                numbers = pa.array(codes.values(), _ARROW_TYPES[code_type(variable)])
                indices = pc.index_in(columns[code], pa.array(codes, pa.string()))
                columns[code] = numbers.take(indices)
        return pa.table(columns)


def _are_states(names: Sequence[str], variables: Collection[Variable]) -> bool:
    """Whether at least half of the first 20 names are states of some variable."""
    matches = (any(v.matcher.match(name) is not None for v in variables) for name in names[:20])
    return 2 * sum(matches) >= len(names[:20])


def _numbered(coded: exp.Select) -> exp.Select:
    """Return the rows of a query with a first column, CASE, that numbers them from 1."""
    number = sql.named(sql.over(exp.RowNumber()), CASE)
    return sql.select([number, exp.Star()], coded)


def coded_table(
    temp_tables: TempTables,
    scan: Scan,
    codes: Sequence[str],
    query_for: Callable[[Collection[str]], exp.Select],
    *,
    is_rereadable: bool,
) -> TempTable:
    """Store the coded cases, numbered from 1, in a temporary table.

    `query_for` returns the query that codes them, given those of the `codes` that may take the
    shortcut of exact spellings. That is tried only if the scan can be read a second time.
    """
    exact = codes if is_rereadable and scan.engine.scans_cheaply else []
    table = temp_tables.copy(scan.engine, _numbered(query_for(exact)))
    if exact:
        counts = [exp.Count(this=sql.column(code)) for code in codes]
        (counted,) = temp_tables.engine.run(sql.select(counts, table.reference()))
        exact = [code for code, count in zip(codes, counted, strict=True) if count == table.rows]
        if len(exact) < len(codes):
            temp_tables.drop(table)
            return temp_tables.copy(scan.engine, _numbered(query_for(exact)))
    return table


def coded_batches(coder: CaseCoder, scan: Scan, count: float) -> Generator[pa.Table]:
    """Yield the coded cases of a file or a frame in order, with a last column, CASE, from 0.

    `count` is an estimate of the cases. A batch is empty only if there are no cases at all.
    """
    done = 0
    exact = coder.codes
    while True:
        with closing(_read_batches(coder, scan, exact, count, skip=done)) as batches:
            empty = next(batches)
            for batch in batches:
                if inexact := {code for code in exact if batch[code].null_count}:
                    # Only the first batch may keep the shortcut for the other columns, so that a
                    # long file is never read three times.
                    is_first = not done and exact == coder.codes
                    exact = [code for code in exact if code not in inexact] if is_first else []
                    break
                yield batch.append_column(CASE, pa.array(np.arange(done, done + len(batch))))
                done += len(batch)
            else:
                if not done:
                    yield empty.append_column(CASE, pa.array([], pa.int64()))
                return


def _read_batches(
    coder: CaseCoder, scan: Scan, exact: Collection[str], count: float, skip: int
) -> Generator[pa.Table]:
    """Yield an empty batch, and then the coded cases that follow the first `skip`.

    `exact` is as in `CaseCoder.query`, and `count` is an estimate of the cases.
    """
    is_few = count < _FEW_CASES
    query = coder.query(scan.rows(), exact=exact, as_text=is_few)
    with closing(scan.engine.batches(query)) as batches:
        coded = (coder.code_texts(batch, exact) if is_few else batch for batch in batches)
        yield next(coded)
        for batch in coded:
            if skip < len(batch):
                yield batch.slice(skip)
            skip = max(skip - len(batch), 0)


def as_stream(tables: Iterable[pa.Table]) -> pa.RecordBatchReader:
    """Return one stream of the rows of one or more tables. Only the first is read at once."""
    rest = iter(tables)
    first = next(rest)
    batches = (batch for table in itertools.chain([first], rest) for batch in table.to_batches())
    return pa.RecordBatchReader.from_batches(first.schema, batches)
