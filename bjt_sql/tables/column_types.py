"""The types of a text file's columns, for `query`.

The first rows suggest a type, which every cell is checked against as the file is loaded. If one
does not fit, the cells are loaded as text and the type is chosen from them all.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Rejected, TempTables
from bjt_sql.errors import warn, within
from bjt_sql.model.states import NOT_OBSERVED
from bjt_sql.model.types import DOUBLE, TEXT
from bjt_sql.sql import Expr
from bjt_sql.tables.dates import INTEGERS, NUMBER, Spelling, cast_to, date_spellings, plain_spelling
from bjt_sql.tables.numbers import (
    COMMA_FRACTION,
    find_examples,
    matches,
    number_column,
)
from bjt_sql.tables.table_scans import Column, Scan

_SAMPLE_ROWS, _SAMPLE_CELLS = 2000, 20_000
_MISSING = re.compile(f"(?i:{'|'.join(map(re.escape, [*NOT_OBSERVED, 'nat', '(null)']))})")
_CELLS_PER_MATCH = 16
_MISFIT = "a cell does not fit its type"
_TRUTH = Spelling("(?i:true|false)", cast_to("BOOLEAN"))
_MONEY = r"[-(]?([$€£¥] ?-?[0-9][0-9., ]*|[0-9][0-9., ]*\s?[$€£¥])\)?"
_DATELIKE = r"[0-9]{1,4}([-/][0-9]{1,2}[-/]|\.[0-9]{2}\.)[0-9]{2,4}([ T].*)?"
# A leading zero, a phone number, or more digits than any count has.
_CODE = r"[+-]?0[0-9].*|\+[0-9 ]{8,}|[0-9]{19,}"
_LABELS = (
    r"(?i)(.*[\W_])?(id|code|version|release|section|(tele)?phone|tel|tel[eé]fono?|mobile|fax"
    r"|contact|ip|host)s?([\W_].*)?"
)


def load_typed(scan: Scan, columns: Sequence[Column], table: exp.Table, place: str) -> list[Column]:
    """Make a table of some of the columns.

    Returns those that are left as text because cells such as 1E5 could be codes or numbers.
    """
    engine, names = scan.engine, [column.alias for column in columns]
    limit = max(200, min(_SAMPLE_ROWS, _SAMPLE_CELLS // len(names)))
    sample = engine.fetch(sql.select(names, scan.rows(), limit=limit))
    texts = [
        _Texts(scan, column, _present(cells.to_pylist()), place)
        for column, cells in zip(columns, sample.columns, strict=True)
        if column.type == TEXT
    ]
    typed = [text for text in texts if not text.is_text]
    guesses = {text.column.alias: guess for text in typed if (guess := text.guess())}
    try:
        _load(scan, names, table, typed, guesses)
    except Rejected as error:
        if _MISFIT not in str(error):
            raise
        _load(scan, names, table, typed, {})
    for text in texts:
        if text.is_text:
            text.explain(text.sample)
    kinds = dict(engine.describe(sql.star(table.copy())))
    return [t.column for t in typed if kinds[t.column.alias] == TEXT and t.has_exponents(table)]


def read_as_numbers(column: Column) -> Expr:
    """Return the numbers in a column that `load_typed` has left in doubt."""
    cell = sql.column(column.alias)
    return sql.cast(sql.when(_is_present(cell), cell), DOUBLE)


def _load(
    scan: Scan,
    names: Sequence[str],
    table: exp.Table,
    texts: Sequence["_Texts"],
    guesses: Mapping[str, Spelling],
) -> None:
    """Of `texts`, those without a guess are settled once they are loaded."""
    rows = _checked(scan, names, guesses)
    with TempTables.on(scan.engine) as temp_tables:
        if unsettled := [text for text in texts if text.column.alias not in guesses]:
            cells = temp_tables.create(rows).reference()
            settled = {text.column.alias: text.settle(cells) for text in unsettled}
            rows = sql.select({**sql.columns(names), **settled}, cells)
        scan.engine.run(sql.create_table(table.copy(), rows))


def _checked(scan: Scan, names: Sequence[str], guesses: Mapping[str, Spelling]) -> exp.Select:
    """The rows with their guessed types, or an error at the first cell that does not fit."""
    misfit, columns = sql.call("ERROR", sql.literal(_MISFIT)), sql.columns(names)
    for name, guess in guesses.items():
        cell, columns[name] = columns[name], guess.read(sql.column(name))
        if not guess.is_sure:
            value = exp.Coalesce(this=columns[name], expressions=[misfit.copy()])
            tests = [guess.quick_test(cell.copy())] if guess.quick_test else []
            branches = [(test, value.copy()) for test in (*tests, matches(cell, guess.pattern))]
            columns[name] = sql.case([*branches, (_is_present(cell), misfit.copy())])
    # Starting a match costs more than going on with it, so cells are matched several at a time.
    sure, checks = [name for name, guess in guesses.items() if guess.is_sure], []
    for start in range(0, len(sure), _CELLS_PER_MATCH):
        batch = sure[start : start + _CELLS_PER_MATCH]
        cells = [part for name in batch for part in (sql.literal("|"), sql.column(name))][1:]
        pattern = r"\|".join(f"({guesses[name].pattern}|{_MISSING.pattern})" for name in batch)
        fits = matches(sql.call("CONCAT", *cells) if batch[1:] else cells[0], pattern)
        checks.append(sql.when(sql.negate(fits), misfit.copy(), sql.literal(True)))
    return sql.select(columns, scan.rows(), where=checks)


def _is_present(cell: Expr) -> Expr:
    return sql.negate(matches(cell, _MISSING.pattern))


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
    def _may_be_numbers(self) -> bool:
        return self.column.name not in self.scan.strings

    def _spellings(self, cells: Collection[str]) -> list[Spelling]:
        known = [*([*INTEGERS, _TRUTH] if self._may_be_numbers else []), *date_spellings()]
        return [spelling for spelling in known if spelling.fits(cells)]

    @cached_property
    def _fitting(self) -> list[Spelling]:
        return self._spellings(self.sample)

    @cached_property
    def is_text(self) -> bool:
        """One cell of text is proof enough."""
        return not (self._fitting or (self._may_be_numbers and _all_match(NUMBER, self.sample)))

    def guess(self) -> Spelling | None:
        """None if the first rows do not tell."""
        if not self.sample or len({spelling.order for spelling in self._fitting} - {None}) > 1:
            return None
        return self._fitting[0] if self._fitting else plain_spelling(self.scan, self.sample)

    def settle(self, rows: exp.Table) -> Expr:
        """Its values, judging by all the rows."""
        engine, present = self.scan.engine, sql.when(_is_present(self._cell), self._cell)
        some = sql.select(
            [self._cell], rows.copy(), where=[_is_present(self._cell)], limit=_SAMPLE_ROWS
        )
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

    def has_exponents(self, rows: exp.Table) -> bool:
        """Whether all its cells are whole numbers, some of them with an exponent."""
        whole = "-?(0|[1-9][0-9]{0,17})"
        if not self._may_be_numbers or not _all_match(f"{whole}([eE][0-9]+)?", self.sample):
            return False
        is_odd = self._misfit(rows, matches(self._cell, f"{whole}([eE][0-9]+)?"))
        return is_odd is None and self._misfit(rows, matches(self._cell, "[^eE]*")) is not None

    def _misfit(self, rows: exp.Table, fits: Expr) -> str | None:
        where = [sql.negate(fits), _is_present(self._cell)]
        # Dates repeat, and parsing one costs far more than hashing it.
        cells = sql.select([self._cell], rows.copy(), group=[self._cell])
        failing = exp.Min(this=sql.when(sql.all_of(where), self._cell))
        odd: str | None = self.scan.engine.run(sql.select([failing], cells))[0][0]
        return odd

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


def names_labels(name: str) -> bool:
    """Whether a column's name, such as `order_id`, says that its cells are no quantities."""
    return bool(re.fullmatch(_LABELS, re.sub("(?<=[a-z])(?=[A-Z])", "_", name)))


def spelt_numbers(
    scan: Scan, column: Column, rows: exp.Table, text: Expr
) -> tuple[Expr | None, str | None]:
    """The values of cells that all look like numbers, or None if they are not; and any doubt."""
    assert scan.text is not None
    patterns = {
        "code": _CODE,
        "short": "[0-9]+[eE][0-9]+",
        "fraction": ".*([.,]|[eE][+-]).*",
        "comma": ".*,.*",
        "list": COMMA_FRACTION,
        "decimal": r"(-|0,).*|.*,0.*|.*[%. ].*",
        "grouped": r"[0-9]+([ .][0-9]{3}){2,}",
    }
    tests = {name: matches(text, pattern) for name, pattern in patterns.items()}
    tests["uneven"] = sql.negate(matches(text, ".*,[0-9]{2}"))
    seen = find_examples(scan.engine, rows, text, tests)
    is_label = names_labels(column.name)
    is_told = scan.text.decimal or scan.semicolons
    is_address = seen["grouped"] and "." in seen["grouped"] and not (is_told or seen["comma"])
    if seen["code"] or (seen["short"] and not seen["fraction"]):
        return None, None
    is_listed = seen["comma"] and not is_told and column.name.lower().endswith(("ids", "codes"))
    if is_address or is_listed or (is_label and seen["grouped"]):
        return None, None
    may_be_list = seen["list"] and seen["uneven"] and not (is_told or seen["decimal"])
    doubt = f"{seen['list']!r} could be a list or a number; --decimal , makes it a number"
    if may_be_list and scan.delimiter == ",":
        return None, f"stays text, since {doubt}"
    found = number_column(scan, rows, text)
    if not found.complete:
        return None, "stays text, since its numbers are not all spelt one way; correct them"
    twins = _twins(scan, rows, text, found.value)
    if twins and (is_label or may_be_list):
        return None, None
    if twins and max(map(len, twins)) > 17 and found.type == DOUBLE:
        return None, f"stays text, since a DOUBLE cannot tell {twins[0]!r} from {twins[1]!r}"
    if twins:
        return found.value, f"was read as numbers, so {twins[0]!r} and {twins[1]!r} are equal"
    return found.value, f"was read as numbers, though {doubt}" if may_be_list else None


def _twins(scan: Scan, rows: exp.Table, text: Expr, value: Expr) -> tuple[str, ...]:
    """Two fractions that are one number, as the versions 1.1 and 1.10 would be."""
    ends = [exp.Min(this=text.copy()), exp.Max(this=text.copy())]
    query = sql.select(
        ends,
        rows.copy(),
        where=[matches(text, "[0-9]+[.,][0-9]*[1-9]0*")],
        group=[value.copy()],
        having=[sql.unequal(ends[0].copy(), ends[1].copy())],
        limit=1,
    )
    return next(iter(scan.engine.run(query)), ())
