"""The types of a text file's columns, for `query`, measures and variables that are expressions.

The first rows suggest a type, which every cell is checked against as the file is loaded. If one
does not fit, the cells are loaded as text and the type is chosen from them all.
"""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Rejected, TempTables
from bjt_sql.errors import InputError, errors_at, warn
from bjt_sql.model.states import NOT_OBSERVED
from bjt_sql.model.types import DOUBLE, TEXT
from bjt_sql.sql import Expr
from bjt_sql.tables.dates import (
    INTEGERS,
    NUMBER,
    Spelling,
    cast_to,
    date_spellings,
    fraction_spelling,
)
from bjt_sql.tables.numbers import (
    COMMA_FRACTION,
    find_examples,
    matches,
    number_column,
)
from bjt_sql.tables.table_scans import Column, Scan

_SAMPLE_ROWS = 2000
"""The most rows that suggest a type."""
_SAMPLE_CELLS = 20_000
"""The size of that sample in cells, for a wide table."""
_MISSING = re.compile(f"(?i:{'|'.join(map(re.escape, [*NOT_OBSERVED, 'nat', '(null)']))})")
"""The words for a missing value, such as NA."""
_CELLS_PER_MATCH = 16
"""How many cells of a row are joined, to be checked by one regular expression."""
_MISFIT = "a cell does not fit its type"
"""The error that the database is made to raise when a guessed type is wrong."""
_TRUTH = Spelling("(?i:true|false)", cast_to("BOOLEAN"))
_MONEY = r"[-(]?([$€£¥] ?-?[0-9][0-9., ]*|[0-9][0-9., ]*\s?[$€£¥])\)?"
_DATELIKE = r"[0-9]{1,4}([-/][0-9]{1,2}[-/]|\.[0-9]{2}\.)[0-9]{2,4}([ T].*)?"
_CODE = r"[+-]?0[0-9].*|\+[0-9 ]{8,}|[0-9]{19,}"
"""Digits that are no quantity: with a leading zero, a phone number, or more than any count has."""
_LABEL_NAME = (
    r"(?i)(.*[\W_])?(id|code|version|release|section|(tele)?phone|tel|tel[eé]fono?|mobile|fax"
    r"|contact|ip|host)s?([\W_].*)?"
)


def load_typed(scan: Scan, columns: Sequence[Column], table: exp.Table, place: str) -> list[Column]:
    """Create `table` from these columns of a text file, each in the type that its cells have.

    Return the columns that are left as text because cells such as 1E5 could be codes or numbers.
    Warnings start with `place`.
    """
    engine, names = scan.engine, [column.alias for column in columns]
    limit = max(200, min(_SAMPLE_ROWS, _SAMPLE_CELLS // len(names)))
    sample = engine.fetch(sql.select(names, scan.rows(), limit=limit))
    text_columns = [
        _TextColumn(scan, column, _distinct_present(cells.to_pylist()), place)
        for column, cells in zip(columns, sample.columns, strict=True)
        if column.type == TEXT
    ]
    typed = [text for text in text_columns if not text.is_text]
    guesses = {text.column.alias: guess for text in typed if (guess := text.guess())}
    try:
        _load(scan, names, table, typed, guesses)
    except Rejected as error:
        if _MISFIT not in str(error):
            raise
        _load(scan, names, table, typed, {})
    for text in text_columns:
        if text.is_text:
            text.warn_if_surprising(text.sample)
    types = dict(engine.describe(sql.star(table.copy())))
    return [t.column for t in typed if types[t.column.alias] == TEXT and t.has_exponents(table)]


def typed_column(scan: Scan, column: Column, place: str) -> Expr:
    """Return SQL for a column of `scan.rows()` in the type that `load_typed` would give it.

    A column that is not a text file's text is returned as it is. Warnings start with `place`.
    """
    if scan.text is None or column.type != TEXT:
        return sql.column(column.alias)
    return _TextColumn(scan, column, [], place).convert(scan.rows())


def typed_if_sure(scan: Scan, column: Column) -> Expr:
    """Return `typed_column` for a text file's text, or the text itself if there is any doubt."""
    doubts: list[str] = []
    try:
        typed = _TextColumn(scan, column, [], "", doubts.append).convert(scan.rows())
    except InputError:
        return sql.column(column.alias)
    return sql.column(column.alias) if doubts else typed


def read_as_numbers(column: Column) -> Expr:
    """Return the numbers in a column that `load_typed` has left in doubt."""
    cell = sql.column(column.alias)
    return sql.cast(sql.when(is_present(cell), cell), DOUBLE)


def _load(
    scan: Scan,
    names: Sequence[str],
    table: exp.Table,
    texts: Sequence["_TextColumn"],
    guesses: Mapping[str, Spelling],
) -> None:
    """Create `table` from the columns `names`, converting each of `texts` to its type.

    A column with a guess is checked as it is read, and a misfit raises `Rejected`. Any other is
    loaded as text first, and its type is chosen from all its cells.
    """
    rows = _typed_rows(scan, names, guesses)
    with TempTables.on(scan.engine) as temp_tables:
        if unsettled := [text for text in texts if text.column.alias not in guesses]:
            loaded = temp_tables.create(rows).reference()
            settled = {text.column.alias: text.convert(loaded) for text in unsettled}
            rows = sql.select({**sql.columns(names), **settled}, loaded)
        scan.engine.run(sql.create_table(table.copy(), rows))


def _typed_rows(scan: Scan, names: Sequence[str], guesses: Mapping[str, Spelling]) -> exp.Select:
    """Return a query of the columns `names` in their guessed types, which fails at any misfit.

        CASE WHEN <cell matches> THEN COALESCE(<its value>, ERROR(...))
             WHEN <cell is present> THEN ERROR(...) END

    Columns whose spelling `is_sure` are only cast, and are checked together in the WHERE clause.
    """
    misfit = sql.call("ERROR", sql.literal(_MISFIT))
    columns = sql.columns(names)
    for name, guess in guesses.items():
        cell = sql.column(name)
        columns[name] = guess.read(cell.copy())
        if not guess.is_sure:
            value = exp.Coalesce(this=columns[name], expressions=[misfit.copy()])
            tests = [guess.quick_test(cell.copy())] if guess.quick_test else []
            branches = [(test, value.copy()) for test in (*tests, matches(cell, guess.pattern))]
            columns[name] = sql.case([*branches, (is_present(cell), misfit.copy())])
    # Starting a match costs more than going on with it, so cells are matched several at a time.
    sure = [name for name, guess in guesses.items() if guess.is_sure]
    checks = []
    for start in range(0, len(sure), _CELLS_PER_MATCH):
        batch = sure[start : start + _CELLS_PER_MATCH]
        cells = [part for name in batch for part in (sql.literal("|"), sql.column(name))][1:]
        pattern = r"\|".join(f"({guesses[name].pattern}|{_MISSING.pattern})" for name in batch)
        fits = matches(sql.call("CONCAT", *cells) if len(batch) > 1 else cells[0], pattern)
        checks.append(sql.when(sql.negate(fits), misfit.copy(), sql.literal(True)))
    return sql.select(columns, scan.rows(), where=checks)


def is_present(cell: Expr) -> Expr:
    """Return the condition that a cell is no word for a missing value."""
    return sql.negate(matches(cell, _MISSING.pattern))


def _distinct_present(cells: Collection[str | None]) -> list[str]:
    """Return the distinct cells in order, without NULL and the words for a missing value."""
    return [cell for cell in dict.fromkeys(cells) if cell and not _MISSING.fullmatch(cell)]


def _all_match(pattern: str, cells: Collection[str]) -> bool:
    """Whether a regular expression matches the whole of every cell."""
    return all(map(re.compile(pattern).fullmatch, cells))


@dataclass(frozen=True)
class _TextColumn:
    """A column of text whose type is to be chosen."""

    scan: Scan
    column: Column
    sample: list[str]
    """The distinct cells of the first rows, without missing values."""
    place: str
    """What warnings call the file."""
    on_doubt: Callable[[str], None] = warn

    @property
    def _reference(self) -> Expr:
        """Return the column as SQL."""
        return sql.column(self.column.alias)

    @property
    def _may_be_numbers(self) -> bool:
        """Whether numbers and truth values are possible, as they are not in JSON's strings."""
        return self.column.name not in self.scan.strings

    def _fitting_spellings(self, cells: Collection[str]) -> list[Spelling]:
        """Return the spellings of integers, truth values and dates that all these cells fit."""
        known = [*([*INTEGERS, _TRUTH] if self._may_be_numbers else []), *date_spellings()]
        return [spelling for spelling in known if spelling.fits(cells)]

    @cached_property
    def _sample_spellings(self) -> list[Spelling]:
        """The spellings that the whole sample fits, the narrowest first."""
        return self._fitting_spellings(self.sample)

    @cached_property
    def is_text(self) -> bool:
        """Whether the sample already proves the column to be text, which one cell can do."""
        return not (
            self._sample_spellings or (self._may_be_numbers and _all_match(NUMBER, self.sample))
        )

    def guess(self) -> Spelling | None:
        """Return the spelling that the sample suggests, or None if the sample does not tell."""
        if (
            not self.sample
            or len({spelling.order for spelling in self._sample_spellings} - {None}) > 1
        ):
            return None
        return (
            self._sample_spellings[0]
            if self._sample_spellings
            else fraction_spelling(self.scan, self.sample)
        )

    def convert(self, rows: Expr) -> Expr:
        """Return SQL for the column in the type that all its cells in `rows` fit, or else as text.

        This runs queries over `rows`, and warns of any doubt.
        """
        engine, present = self.scan.engine, sql.when(is_present(self._reference), self._reference)
        first_cells = sql.select(
            [self._reference], rows.copy(), where=[is_present(self._reference)], limit=_SAMPLE_ROWS
        )
        if not (sample := _distinct_present([cell for (cell,) in engine.run(first_cells)])):
            return self._reference
        fitting: list[Spelling] = []
        misfits = []
        for spelling in self._fitting_spellings(sample):
            # Once a spelling fits, only another order of day and month is worth trying.
            if not fitting or fitting[0].order not in (None, spelling.order):
                is_readable = sql.not_null(spelling.read(self._reference))
                misfit = self._find_misfit(
                    rows, sql.all_of([matches(self._reference, spelling.pattern), is_readable])
                )
                if misfit is None:
                    fitting.append(spelling)
                else:
                    misfits.append(misfit)
        if len(fitting) > 1:
            self._warn(
                f"stays text, since {sample[0]!r} could have the day or the month first; read it "
                f"with strptime and {fitting[0].order!r} or {fitting[1].order!r}"
            )
            return self._reference
        if fitting:
            return fitting[0].read(present)
        if self._may_be_numbers and _all_match(NUMBER, sample):
            if (misfit := self._find_misfit(rows, matches(self._reference, NUMBER))) is None:
                with errors_at(f"column {self.column.name!r}"):
                    value, note = _numbers_unless_codes(self.scan, self.column, rows, present)
                if note:
                    self._warn(note)
                return value or self._reference
            misfits = [misfit]
        self.warn_if_surprising(sample, misfits[-1] if misfits else None)
        return self._reference

    def has_exponents(self, rows: exp.Table) -> bool:
        """Whether the column's cells in `rows` are all whole numbers, some with an exponent."""
        whole = "-?(0|[1-9][0-9]{0,17})"
        if not self._may_be_numbers or not _all_match(f"{whole}([eE][0-9]+)?", self.sample):
            return False
        misfit = self._find_misfit(rows, matches(self._reference, f"{whole}([eE][0-9]+)?"))
        return (
            misfit is None
            and self._find_misfit(rows, matches(self._reference, "[^eE]*")) is not None
        )

    def _find_misfit(self, rows: Expr, fits: Expr) -> str | None:
        """Return the least cell in `rows` that is present and fails the test `fits`, or None."""
        where = [sql.negate(fits), is_present(self._reference)]
        # Dates repeat, and parsing one costs far more than hashing it.
        cells = sql.select([self._reference], rows.copy(), group=[self._reference])
        failing = exp.Min(this=sql.when(sql.all_of(where), self._reference))
        misfit: str | None = self.scan.engine.run(sql.select([failing], cells))[0][0]
        return misfit

    def warn_if_surprising(self, cells: Sequence[str], misfit: str | None = None) -> None:
        """Warn that the column stays text, if most of `cells` look like numbers, money or dates.

        Text sorts otherwise than those do. `misfit` is a cell that is already known to be at fault.
        A code with a leading zero gets no warning.
        """
        if misfit is None:
            pattern = re.compile(f"{NUMBER}|{_DATELIKE}" if self._may_be_numbers else _DATELIKE)
            others = [cell for cell in cells if not pattern.fullmatch(cell)]
            is_money = self._may_be_numbers and _all_match(_MONEY, others)
            most_strays = max(len(cells) // 10, 1) if len(cells) > 2 else 0
            if len(others) > most_strays and not is_money:
                return
            if not others and not _all_match(_DATELIKE, cells):
                return
            misfit = next(iter(others), None)
        if misfit is None:
            self._warn(f"stays text, since dates such as {cells[0]!r} have no one known spelling")
        elif not re.fullmatch("0[0-9]+", misfit):
            self._warn(f"stays text because of {misfit[:40]!r}; correct the cell, or use TRY_CAST")

    def _warn(self, message: str) -> None:
        """Report a doubt about this column. The message follows its place and name."""
        self.on_doubt(f"{self.place}: column {self.column.name!r} {message}")


def is_label_name(name: str) -> bool:
    """Whether a column's name, such as `order_id`, says that its cells are no quantities."""
    return bool(re.fullmatch(_LABEL_NAME, re.sub("(?<=[a-z])(?=[A-Z])", "_", name)))


def _numbers_unless_codes(
    scan: Scan, column: Column, rows: Expr, text: Expr
) -> tuple[Expr | None, str | None]:
    """Decide whether a column whose cells all look like numbers holds quantities.

    Return SQL for the numbers, or None if the column stays text as codes, lists or addresses do;
    and the end of a warning that starts with the column's name, or None. `text` is the column's
    expression in `rows`.
    """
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
    is_label = is_label_name(column.name)
    is_mark_known = bool(scan.text.decimal) or scan.semicolons
    is_address = seen["grouped"] and "." in seen["grouped"] and not (is_mark_known or seen["comma"])
    if seen["code"] or (seen["short"] and not seen["fraction"]):
        return None, None
    is_list_by_name = (
        seen["comma"] and not is_mark_known and column.name.lower().endswith(("ids", "codes"))
    )
    if is_address or is_list_by_name or (is_label and seen["grouped"]):
        return None, None
    may_be_list = seen["list"] and seen["uneven"] and not (is_mark_known or seen["decimal"])
    doubt = f"{seen['list']!r} could be a list or a number; --decimal , makes it a number"
    if may_be_list and scan.delimiter == ",":
        return None, f"stays text, since {doubt}"
    numbers = number_column(scan, rows, text)
    if not numbers.complete:
        return None, "stays text, since its numbers are not all spelt one way; correct them"
    alike = _two_spellings(scan, rows, text, numbers.value)
    if alike and (is_label or may_be_list):
        return None, None
    if alike and max(map(len, alike)) > 17 and numbers.type == DOUBLE:
        return None, f"stays text, since a DOUBLE cannot tell {alike[0]!r} from {alike[1]!r}"
    if alike:
        return numbers.value, f"was read as numbers, so {alike[0]!r} and {alike[1]!r} are equal"
    return numbers.value, f"was read as numbers, though {doubt}" if may_be_list else None


def _two_spellings(scan: Scan, rows: Expr, text: Expr, value: Expr) -> tuple[str, ...]:
    """Return two texts that have the same `value`, as the versions 1.1 and 1.10 do, or else ()."""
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
