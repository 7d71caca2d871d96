"""Variables whose states are whatever the cases hold."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from shlex import quote

from bjt_sql import sql
from bjt_sql.catalog.labels import column_states, observed_variable
from bjt_sql.catalog.mismatches import near_miss
from bjt_sql.errors import InputError, warn
from bjt_sql.formats.numeric_states import from_points
from bjt_sql.learning.counts import is_stacked
from bjt_sql.learning.raw_cases import RawCases
from bjt_sql.model.intervals import Interval
from bjt_sql.model.states import as_number, is_surely_blank, loose, shortened
from bjt_sql.model.types import TEXT
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr, unquoted
from bjt_sql.tables.numbers import COMMA_FRACTION, rough_pattern, with_point
from bjt_sql.tables.table_scans import Column

_TAGGED, _ROWS = unquoted("tagged"), unquoted("times")
_MOST_COMPARED, _MOST_POINTS = 200, 1000
# Fewer distinct values than these could well be states: of numbers with fractions, and of others.
_MANY_FRACTIONS, _MANY = 10, 20
_MARKED_NUMBER = re.compile(rough_pattern())


def variables_from_data(
    sample: RawCases, columns: Mapping[str, Column], optional: Collection[str] = ()
) -> dict[str, Variable]:
    """An `optional` one is left out if it could not tell anything about another case."""
    variables = {}
    for (name, column), cells in zip(columns.items(), _cells(sample, columns), strict=True):
        blanks = {""} if column.levels else set(filter(is_surely_blank, cells))
        if words := {text for text in blanks if loose(text) not in ("", "nan")}:
            warn(f"{sample.place}: in {name!r}, {min(words)!r} was taken to mean not observed")
        texts = {text: rows for text, rows in cells.items() if text not in blanks}
        is_key = len(texts) >= _MANY and sum(texts.values()) < 1.05 * len(texts)
        # A weight may stand for the rows that are not there.
        if name in optional and (not texts or (is_key and not sample.is_weighted)):
            _warn_of_leaving(sample.place, name, texts)
            continue
        if not texts and not "".join(column.levels).strip():
            raise InputError(
                f"column {name!r} is all blank, so its states are not known; "
                "take it out of the edges, or drop the column and give it with --hidden"
            )
        variables[name] = variable = _variable(name, column, texts)
        if not column.levels:
            _warn_of_odd_states(sample.place, variable, sum(texts.values()))
    return variables


def _cells(sample: RawCases, columns: Mapping[str, Column]) -> list[dict[str, int]]:
    """For each column, how many rows have each text. Those of no weight name states too."""
    scan = sample.scan

    def tagged(index: int, cell: Expr) -> Expr:
        return sql.call("CONCAT", sql.literal(f"{index}:"), sql.cast(cell.copy(), TEXT))

    cells = list(enumerate(map(scan.cell, columns.values())))
    if cells and is_stacked(scan.engine, scan.engine.estimated_rows(sql.star(scan.rows()))):
        stack = sql.stacked(sql.bytewise(tagged(*pair)) for pair in cells)
        counted = {_TAGGED: sql.column(_TAGGED), _ROWS: sql.count()}
        queries = [sql.select(counted, sql.select({_TAGGED: stack}, scan.rows()), group=[_TAGGED])]
    else:
        queries = [
            sql.select({_TAGGED: tagged(n, cell), _ROWS: sql.count()}, scan.rows(), group=[cell])
            for n, cell in cells
        ]
    found: list[dict[str, int]] = [defaultdict(int) for _ in cells]
    for query in queries:
        for text, rows in scan.engine.run(query):
            if text is not None:
                index, _, text = text.partition(":")
                found[int(index)][text.strip()] += rows
    return found


def _variable(name: str, column: Column, texts: Collection[str]) -> Variable:
    # The shortest of 1 and 1.0, or of a day and its midnight, stands for both.
    spellings = {shortened(text): text for text in sorted(texts, key=lambda t: (-len(t), t))}
    cells: dict[str | None, bool] = dict.fromkeys(
        texts if column.levels else spellings.values(), True
    )
    levels = [level.strip() for level in column.levels if level.strip()]
    found = observed_variable(name, [column_states(cells, column.type, None, levels)])
    return Variable(name, found.states, type=found.type, given_intervals=_points(found.states))


def _points(labels: Sequence[str]) -> tuple[Interval, ...]:
    """Files spell 1.5 and 100000 in many ways, and a model file keeps no type to match them by."""
    has_commas = any(re.fullmatch(f"-?{COMMA_FRACTION}", label) for label in labels)
    if has_commas:
        labels = [with_point(label, drop_points=True) for label in labels]
    is_code = any(re.match("[+]|-?0[0-9]|[0-9]{16}", label) for label in labels)
    if is_code or len(labels) > _MOST_POINTS or None in map(as_number, labels):
        return ()
    has_spellings = has_commas or any(n % 1 or abs(n) >= 1000 for n in map(float, labels))
    return from_points(labels) if has_spellings else ()


def _are_numbers(texts: Collection[str]) -> bool:
    """Allowing for a stray word, which --bins would then point out."""
    return sum(bool(_MARKED_NUMBER.fullmatch(text)) for text in texts) > 0.9 * len(texts)


def _warn_of_leaving(place: str, name: str, texts: Collection[str]) -> None:
    what = "has another value in nearly every row" if texts else "is all blank"
    cut = f"cut it with --bins {quote(name)}=5, or " if _are_numbers(texts) else ""
    warn(f"{place}: {name!r} {what}, and was left out; {cut}say so with --ignore {quote(name)}")


def _warn_of_odd_states(place: str, variable: Variable, rows: int) -> None:
    name, states = variable.name, variable.states
    if _are_numbers(states):
        has_fractions = any(re.search("[.,][0-9]*[1-9]", state) for state in states)
        if len(states) > (_MANY_FRACTIONS if has_fractions else _MANY):
            warn(
                f"{place}: {name!r} seems continuous, and each of its {len(states):,} numbers "
                f"became a state; cut it with --bins {quote(name)}=5 (in Python, bins=)"
            )
            return
    elif len(states) > max(_MANY, rows / 2):
        warn(
            f"{place}: {name!r} has {len(states):,} states in {rows:,} rows, so new cases will "
            "have others; take it out of the edges, or use --ignore"
        )
        return
    for index, label in enumerate(states[:_MOST_COMPARED]):
        if pair := near_miss([label], list(states[index + 1 : _MOST_COMPARED]), exact=True):
            both = f"{pair[0]!r} and {pair[1]!r}"
            warn(f"{place}: {name!r} has both {both} as states; is one misspelt?")
