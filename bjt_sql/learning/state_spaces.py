"""Variables whose states are whatever the cases hold, with warnings where those look wrong."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from shlex import quote

from bjt_sql import sql
from bjt_sql.catalog.labels import column_states, observed_variable
from bjt_sql.catalog.mismatches import near_miss
from bjt_sql.errors import InputError, warn
from bjt_sql.formats.numeric_states import from_points
from bjt_sql.learning.raw_cases import RawCases
from bjt_sql.learning.training import is_stacked
from bjt_sql.model.intervals import Interval
from bjt_sql.model.states import as_number, is_surely_blank, shortened, spelling_key
from bjt_sql.model.types import TEXT
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr, unquoted
from bjt_sql.tables.numbers import COMMA_FRACTION, rough_pattern, with_point
from bjt_sql.tables.table_scans import Column

_TAGGED, _ROWS = unquoted("tagged"), unquoted("times")
_MOST_COMPARED = 200
"""How many of a variable's states are compared with each other for misspellings."""
_MOST_POINTS = 1000
"""The most states that are matched by their values as numbers."""
_MANY_FRACTIONS = 10
"""The most distinct numbers with fractions that could well be states."""
_MANY = 20
"""The most distinct values of any other sort that could well be states."""
_MARKED_NUMBER = re.compile(rough_pattern())


def variables_from_data(
    sample: RawCases, columns: Mapping[str, Column], optional: Collection[str] = ()
) -> dict[str, Variable]:
    """Return a variable for each of `columns`, whose states are the texts that the cases hold.

    A variable named in `optional` is left out, with a warning, if it could not tell anything about
    another case: it is all blank, or differs in nearly every row. Any other that is all blank
    raises InputError, unless its column has levels.
    """
    variables = {}
    for (name, column), counts in zip(columns.items(), _count_texts(sample, columns), strict=True):
        blanks = {""} if column.levels else set(filter(is_surely_blank, counts))
        if words := {text for text in blanks if spelling_key(text) not in ("", "nan")}:
            warn(f"{sample.place}: in {name!r}, {min(words)!r} was taken to mean not observed")
        texts = {text: rows for text, rows in counts.items() if text not in blanks}
        is_key = len(texts) >= _MANY and sum(texts.values()) < 1.05 * len(texts)
        # A weight may stand for the rows that are not there.
        if name in optional and (not texts or (is_key and not sample.is_weighted)):
            _warn_left_out(sample.place, name, texts)
            continue
        if not texts and not "".join(column.levels).strip():
            raise InputError(
                f"column {name!r} is all blank, so its states are not known; "
                "take it out of the edges, or drop the column and give it with --hidden"
            )
        variables[name] = variable = _make_variable(name, column, texts)
        if not column.levels:
            _warn_of_odd_states(sample.place, variable, sum(texts.values()))
    return variables


def _count_texts(cases: RawCases, columns: Mapping[str, Column]) -> list[dict[str, int]]:
    """Return, for each column, how many rows have each text, once stripped. NULL is left out.

    Rows of no weight count too, since they also name states.
    """
    scan = cases.scan

    def tagged(index: int, expression: Expr) -> Expr:
        """Return a column's text after its index, as in '2:yes', so that one query serves all."""
        return sql.call("CONCAT", sql.literal(f"{index}:"), sql.cast(expression.copy(), TEXT))

    expressions = list(enumerate(map(scan.cell, columns.values())))
    if expressions and is_stacked(scan.engine, scan.engine.estimated_rows(sql.star(scan.rows()))):
        stack = sql.stacked(sql.bytewise(tagged(*pair)) for pair in expressions)
        counted = {_TAGGED: sql.column(_TAGGED), _ROWS: sql.count()}
        queries = [sql.select(counted, sql.select({_TAGGED: stack}, scan.rows()), group=[_TAGGED])]
    else:
        queries = [
            sql.select(
                {_TAGGED: tagged(n, expression), _ROWS: sql.count()},
                scan.rows(),
                group=[expression],
            )
            for n, expression in expressions
        ]
    counts: list[dict[str, int]] = [defaultdict(int) for _ in expressions]
    for query in queries:
        for text, rows in scan.engine.run(query):
            if text is not None:
                index, _, text = text.partition(":")
                counts[int(index)][text.strip()] += rows
    return counts


def _make_variable(name: str, column: Column, texts: Collection[str]) -> Variable:
    """Return the variable whose states are the column's levels, if any, and these texts."""
    # The shortest of 1 and 1.0, or of a day and its midnight, stands for both.
    spellings = {shortened(text): text for text in sorted(texts, key=lambda t: (-len(t), t))}
    cells: dict[str | None, bool] = dict.fromkeys(
        texts if column.levels else spellings.values(), True
    )
    levels = [level.strip() for level in column.levels if level.strip()]
    observed = observed_variable(name, [column_states(cells, column.type, None, levels)])
    return Variable(
        name, observed.states, type=observed.type, given_intervals=_point_intervals(observed.states)
    )


def _point_intervals(labels: Sequence[str]) -> tuple[Interval, ...]:
    """Return an interval of one point for each label, so that cells can match states by value.

    Files spell 1.5 and 100000 in many ways, and a model file keeps no type to match them by. The
    result is empty unless the labels are distinct numbers, no codes, and some have such spellings.
    """
    has_commas = any(re.fullmatch(f"-?{COMMA_FRACTION}", label) for label in labels)
    if has_commas:
        labels = [with_point(label, drop_points=True) for label in labels]
    is_code = any(re.match("[+]|-?0[0-9]|[0-9]{16}", label) for label in labels)
    if is_code or len(labels) > _MOST_POINTS or None in map(as_number, labels):
        return ()
    has_spellings = has_commas or any(n % 1 or abs(n) >= 1000 for n in map(float, labels))
    return from_points(labels) if has_spellings else ()


def _are_numbers(texts: Collection[str]) -> bool:
    """Whether over 90% of the texts look like numbers. --bins would point out a stray word."""
    return sum(bool(_MARKED_NUMBER.fullmatch(text)) for text in texts) > 0.9 * len(texts)


def _warn_left_out(place: str, name: str, texts: Collection[str]) -> None:
    """Warn that a column was left out: as all blank if it has no `texts`, or else as a key."""
    what = "has another value in nearly every row" if texts else "is all blank"
    cut = f"cut it with --bins {quote(name)}=5, or " if _are_numbers(texts) else ""
    warn(f"{place}: {name!r} {what}, and was left out; {cut}say so with --ignore {quote(name)}")


def _warn_of_odd_states(place: str, variable: Variable, rows: int) -> None:
    """Warn if a variable seems continuous, has too many states for `rows`, or two spelt alike."""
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
