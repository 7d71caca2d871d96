"""The types of a text file's columns, for `query`.

The first rows suggest a type, which every cell is checked against as the file is loaded. If one
does not fit, the cells are loaded as text and the type is chosen from them all.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Rejected, Scratch
from bjt_sql.errors import warn, within
from bjt_sql.io.tables.dates import Spelling, cast_to, date_spellings
from bjt_sql.io.tables.numbers import matches
from bjt_sql.io.tables.quantities import NUMBER, WHOLE, plain_spelling, spelt_numbers
from bjt_sql.io.tables.table_scans import Column, Scan
from bjt_sql.model.states import NOT_OBSERVED
from bjt_sql.model.types import TEXT
from bjt_sql.sql import Expr

_SAMPLE_ROWS, _SAMPLE_CELLS = 2000, 20_000
_MISSING = re.compile("(?i)" + "|".join(map(re.escape, [*NOT_OBSERVED, "nat", "(null)"])))
_MISFIT = "a cell does not fit its type"
_TRUTH = Spelling("(?i:true|false)", cast_to("BOOLEAN"))
_MONEY = r"[-(]?([$€£¥] ?-?[0-9][0-9., ]*|[0-9][0-9., ]*\s?[$€£¥])\)?"
_DATELIKE = r"[0-9]{1,4}([-/][0-9]{1,2}[-/]|\.[0-9]{2}\.)[0-9]{2,4}([ T].*)?"


def load_typed(scan: Scan, columns: Sequence[Column], table: exp.Table, place: str) -> None:
    """Make a table of some of the columns."""
    engine, names = scan.engine, [column.alias for column in columns]
    limit = max(200, min(_SAMPLE_ROWS, _SAMPLE_CELLS // len(names)))
    sample = engine.fetch(sql.select(names, scan.rows(), limit=limit))
    texts = [
        _Texts(scan, column, _present(cells.to_pylist()), place)
        for column, cells in zip(columns, sample.columns, strict=True)
        if column.type == TEXT
    ]
    guesses = {text.column.alias: text.guess() for text in texts}
    try:
        _load(scan, names, table, texts, guesses)
    except Rejected as error:
        if _MISFIT not in str(error):
            raise
        guesses = {n: g if isinstance(g, exp.Column) else None for n, g in guesses.items()}
        _load(scan, names, table, texts, guesses)
    for text in texts:
        if isinstance(guesses[text.column.alias], exp.Column):
            text.explain(text.sample)


def _load(
    scan: Scan,
    names: Sequence[str],
    table: exp.Table,
    texts: Sequence["_Texts"],
    guesses: dict[str, Expr | None],
) -> None:
    rows = sql.select({name: guesses.get(name) or sql.column(name) for name in names}, scan.rows())
    if unsettled := [text for text in texts if guesses[text.column.alias] is None]:
        with Scratch.on(scan.engine) as scratch:
            cells = scratch.create(rows).reference()
            settled = {text.column.alias: text.settle(cells) for text in unsettled}
            rows = sql.select({**sql.columns(names), **settled}, cells)
            scan.engine.run(sql.create_table(table.copy(), rows))
    else:
        scan.engine.run(sql.create_table(table.copy(), rows))


def _present(cells: Collection[str | None]) -> list[str]:
    return [cell for cell in dict.fromkeys(cells) if cell and not _MISSING.fullmatch(cell)]


def _all_match(pattern: str, cells: Collection[str]) -> bool:
    return all(map(re.compile(pattern).fullmatch, cells))


@dataclass(frozen=True)
class _Texts:
    """A column of text, and the distinct cells of its first rows."""

    scan: Scan
    column: Column
    sample: list[str]
    place: str

    @property
    def _cell(self) -> Expr:
        return sql.column(self.column.alias)

    @property
    def _is_present(self) -> Expr:
        return sql.negate(matches(self._cell, _MISSING.pattern))

    @property
    def _may_be_numbers(self) -> bool:
        return self.column.name not in self.scan.strings

    def _spellings(self, cells: Collection[str]) -> list[Spelling]:
        known = [*([WHOLE, _TRUTH] if self._may_be_numbers else []), *date_spellings()]
        return [spelling for spelling in known if spelling.fits(cells)]

    def guess(self) -> Expr | None:
        """Its values, or None if the first rows do not tell. One cell of text is proof enough."""
        fitting = self._spellings(self.sample)
        if not self.sample or len({spelling.order for spelling in fitting} - {None}) > 1:
            return None
        if not fitting and self._may_be_numbers and _all_match(NUMBER, self.sample):
            if not (plain := plain_spelling(self.scan, self.sample)):
                return None
            fitting = [plain]
        if not fitting:
            return self._cell
        misfit = sql.call("ERROR", sql.literal(_MISFIT))
        value = exp.Coalesce(this=fitting[0].read(self._cell), expressions=[misfit.copy()])
        tests = [test(self._cell)] if (test := fitting[0].quick_test) else []
        tests.append(matches(self._cell, fitting[0].pattern))
        return sql.case([*((fits, value.copy()) for fits in tests), (self._is_present, misfit)])

    def settle(self, rows: exp.Table) -> Expr:
        """Its values, judging by all the rows."""
        engine, present = self.scan.engine, sql.when(self._is_present, self._cell)
        some = sql.select([self._cell], rows.copy(), where=[self._is_present], limit=_SAMPLE_ROWS)
        if not (sample := _present([cell for (cell,) in engine.run(some)])):
            return self._cell
        fitting: list[Spelling] = []
        misfits = []
        for spelling in self._spellings(sample):
            if not fitting or fitting[0].order not in (None, spelling.order):
                read = sql.not_null(spelling.read(self._cell))
                odd = self._misfit(rows, sql.all_of([matches(self._cell, spelling.pattern), read]))
                fitting += [spelling] if odd is None else []
                misfits += [] if odd is None else [odd]
        if len(fitting) > 1:
            self._warn(
                f"stays text, since {sample[0]!r} could have the day or the month first; read it "
                f"with strptime and {fitting[0].order!r} or {fitting[1].order!r}"
            )
            return self._cell
        if fitting:
            return fitting[0].read(present)
        if self._may_be_numbers and _all_match(NUMBER, sample):
            if (odd := self._misfit(rows, matches(self._cell, NUMBER))) is None:
                with within(f"column {self.column.name!r}"):
                    value, note = spelt_numbers(self.scan, self.column, rows, present)
                if note:
                    self._warn(note)
                return value or self._cell
            misfits = [odd]
        self.explain(sample, misfits[-1] if misfits else None)
        return self._cell

    def _misfit(self, rows: exp.Table, fits: Expr) -> str | None:
        where = [sql.negate(fits), self._is_present]
        found = self.scan.engine.run(sql.select([self._cell], rows.copy(), where=where, limit=1))
        return found[0][0] if found else None

    def explain(self, cells: Sequence[str], odd: str | None = None) -> None:
        """Warn where text would be a surprise, since it sorts otherwise than numbers and dates."""
        if odd is None:
            pattern = re.compile(f"{NUMBER}|{_DATELIKE}" if self._may_be_numbers else _DATELIKE)
            others = [cell for cell in cells if not pattern.fullmatch(cell)]
            is_money = self._may_be_numbers and _all_match(_MONEY, others)
            if len(others) > max(len(cells) // 10, len(cells) > 2) and not is_money:
                return
            if not others and not _all_match(_DATELIKE, cells):
                return
            odd = next(iter(others), None)
        if odd is None:
            self._warn(f"stays text, since dates such as {cells[0]!r} have no one known spelling")
        elif not re.fullmatch("0[0-9]+", odd):  # A code.
            self._warn(f"stays text because of {odd[:40]!r}; correct the cell, or use TRY_CAST")

    def _warn(self, message: str) -> None:
        warn(f"{self.place}: column {self.column.name!r} {message}")
