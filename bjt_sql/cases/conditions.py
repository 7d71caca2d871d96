"""`where`: choosing the cases that meet a user's condition."""

import dataclasses
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.cases.case_tables import Cases
from bjt_sql.catalog.input_files import files_read
from bjt_sql.engines.base import Rejected, TempTables
from bjt_sql.errors import InputError, errors_at
from bjt_sql.model.names import distinct_names
from bjt_sql.model.types import TEXT
from bjt_sql.sql import Expr
from bjt_sql.tables.binding import check_evaluates, find_column
from bjt_sql.tables.column_types import is_present, typed_column
from bjt_sql.tables.csv_files import PADDING
from bjt_sql.tables.dates import any_date
from bjt_sql.tables.numbers import matches
from bjt_sql.tables.relations import DatabaseTable
from bjt_sql.tables.table_scans import Column, Scan
from bjt_sql.user_sql import is_costly_or_random, parse_expression

_PLACE = "where"
_COMPARISONS = (
    *(exp.EQ, exp.NEQ, exp.NullSafeEQ, exp.NullSafeNEQ),
    *(exp.LT, exp.LTE, exp.GT, exp.GTE, exp.Between, exp.In),
)


def _check_not_dates(scan: Scan, column: Column) -> None:
    """Raise InputError if at least half the cells of a column that stays text are dates.

    Compared as text, they would be chosen by their spelling, and the job would miss cases.
    """
    cell = sql.column(column.alias)
    is_date = matches(cell, any_date())
    dates, strays = (
        sql.when(is_date, cell.copy()),
        sql.when(sql.negate(is_date.copy()), cell.copy()),
    )
    facts = [sql.count(), exp.Count(this=dates), exp.Min(this=dates.copy()), exp.Min(this=strays)]
    query = sql.select(facts, scan.rows(), where=[is_present(cell)])
    ((count, date_count, date, stray),) = scan.engine.run(query)
    if 2 * date_count < count:
        return
    fault = f"{stray[:40]!r} is no date" if stray else f"dates such as {date!r} have no one reading"
    raise InputError(
        f"column {column.name!r} would be compared as text, since {fault}; correct the cells, or "
        "read the column with try_strptime and its format, or cast it to TEXT"
    )


class Condition:
    """A user's condition on the rows of an open table of cases.

    It sees a text file's columns in the types that their cells have, though the chosen cases keep
    their text. So the rows that it is tried on have those columns twice.
    """

    def __init__(self, text: str, cases: Cases, scan: Scan) -> None:
        """Raise InputError unless `text` is a condition in the SQL of the scan's engine."""
        if not isinstance(text, str) or not text.strip():
            raise InputError(f"where is {text!r}; give a condition in SQL, such as age >= 18")
        self._scan = scan
        self._alias = scan.source.name if isinstance(cases.relation, DatabaseTable) else "cases"
        """What the condition may call the cases."""
        with errors_at(_PLACE, Rejected):
            self._test = exp.Paren(this=parse_expression(text, scan.engine.dialect))
            named = {column.name.lower() for column in self._test.find_all(exp.Column)}
            self._typed = {
                column: self._in_own_type(column, cases.location)
                for column in scan.columns
                if scan.text and column.type == TEXT and column.alias.lower() in named
            }
            aliases = [column.alias for column in scan.columns]
            wanted = [*aliases, *(f"bjt_text_{n}" for n in range(len(self._typed))), "bjt_position"]
            *spare, self._position = distinct_names(wanted)[len(aliases) :]
            self._text_names = dict(zip(self._typed, spare, strict=True))
            """The name under which each of the typed columns keeps its text."""
            self._check(text)
            if scan.engine.aborts_on_error() and cases.is_rereadable(scan):
                rows = sql.star(self._rows())
                tried = dataclasses.replace(scan, source=rows, columns=[], own_names=())
                check_evaluates(tried, self._test, "the condition")

    def _in_own_type(self, column: Column, location: str) -> Expr:
        """Return a text file's column in the type of its cells, or a NULL that fits any type.

        Cases keep their padding, so it is dropped here, as `query` would drop it.
        """
        cell = sql.column(column.alias)
        tidy = sql.call("NULLIF", sql.call("TRIM", cell, sql.literal(PADDING)), sql.literal(""))
        rows = sql.select({column.alias: tidy.copy()}, self._scan.rows())
        scan = dataclasses.replace(self._scan, source=rows, columns=[column], own_names=())
        if not scan.has_row_where(is_present(cell.copy())):
            return exp.Null()
        typed = typed_column(scan, column, location)
        if typed == cell and self._is_compared(column):
            _check_not_dates(scan, column)
        return typed.transform(lambda node: tidy.copy() if node == cell else node)

    def _is_compared(self, column: Column) -> bool:
        """Whether the condition compares a column, as it stands, with what may be a date."""
        for mention in self._test.find_all(exp.Column):
            if mention.name.lower() != column.alias.lower():
                continue
            comparison = mention.parent
            while isinstance(comparison, exp.Paren | exp.Tuple):
                comparison = comparison.parent
            if isinstance(comparison, _COMPARISONS):
                operands: list[Expr] = list(comparison.iter_expressions())
                others = (node for node in operands if node is not mention)
                if any(not n.is_string or re.fullmatch(any_date(), n.name) for n in others):
                    return True
        return False

    def _check(self, text: str) -> None:
        """Raise InputError or Rejected unless the condition is true or false of each row."""
        engine = self._scan.engine
        try:
            ((_, sql_type),) = engine.describe(sql.select([self._test.copy()], self._rows()))
        except Rejected:
            for column in () if self.reads_tables else self._test.find_all(exp.Column):
                if not column.table:  # This names the nearest columns, if it is misspelt.
                    find_column(column.name, self._scan.columns)
            raise
        if sql_type != "BOOLEAN":
            raise InputError(
                f"{text!r} is {sql_type}, not true or false; give a condition, such as age >= 18"
            )
        engine.describe(self._chosen_rows())  # An aggregate is refused only in a WHERE clause.

    @property
    def reads_tables(self) -> bool:
        """Whether the condition has a subquery, or calls a function that may hide one."""
        return bool(self._test.find(exp.Query, exp.Anonymous))

    def files_read(self) -> Iterator[Path]:
        """Yield the files that the condition's subqueries name."""
        engine = self._scan.engine
        yield from files_read(engine, [engine.render(sql.select([self._test.copy()]))])

    def _rows(self, *, numbered: bool = False) -> Expr:
        """Return the cases as the condition sees them, for a FROM clause."""
        columns = {
            c.alias: self._typed.get(c, sql.column(c.alias)).copy() for c in self._scan.columns
        }
        for column, name in self._text_names.items():
            columns[name] = sql.column(column.alias, "source")
        if numbered:
            columns[self._position] = sql.subtract(sql.over(exp.RowNumber()), 1)
        rows = exp.Subquery(this=sql.select(columns, self._scan.rows()))
        rows.set("alias", exp.TableAlias(this=sql.identifier(self._alias)))
        return rows

    def _chosen_rows(self, *, numbered: bool = False) -> exp.Select:
        """Return a query of the cases that meet the condition, with positions if `numbered`."""
        names = {c.alias: self._text_names.get(c, c.alias) for c in self._scan.columns}
        columns = {alias: sql.column(name) for alias, name in names.items()}
        last = [self._position] if numbered else []
        rows = self._rows(numbered=numbered)
        return sql.select(columns | sql.columns(last), rows, where=[self._test.copy()], order=last)

    def _scan_of(self, rows: exp.Query) -> Scan:
        """Return the cases' scan with other rows, whose columns have the aliases for names."""
        aliases = [column.alias for column in self._scan.columns]
        return dataclasses.replace(self._scan, source=rows, own_names=aliases)

    def filtered(self) -> Scan:
        """Return a scan that tries the condition whenever it is read."""
        return self._scan_of(self._chosen_rows())

    @contextmanager
    def chosen(self, *, numbered: bool) -> Iterator[tuple[Scan, Any]]:
        """Yield a scan of the chosen cases, in their order, and if `numbered` their positions.

        Positions count from 0 among all the cases, and need DuckDB. There the chosen cases are also
        stored if a subquery could put them out of order, or a second reading could choose others.
        """
        engine = self._scan.engine
        is_unsteady = self._test.find(exp.Query) or is_costly_or_random(self._test)
        if not (numbered or (engine.is_embedded and is_unsteady)):
            yield self.filtered(), None
            return
        with TempTables.on(engine) as temp_tables:
            with errors_at(_PLACE, Rejected):
                table = temp_tables.create(self._chosen_rows(numbered=True))
            positions = None
            if numbered:
                positions = engine.fetch(sql.select([self._position], table.reference()))[
                    0
                ].to_numpy()
            aliases = [column.alias for column in self._scan.columns]
            yield self._scan_of(sql.select(aliases, table.reference())), positions
