"""The rules of `states.py`, for cells that stay in the database."""

from collections.abc import Collection, Mapping
from functools import cache

import numpy as np
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.model import types
from bjt_sql.model.states import (
    CAPITALISED,
    NOT_OBSERVED,
    NUMBER,
    PADDED,
    PADDING,
    WHOLE_NUMBER,
    ZONED_MOMENT,
    as_number,
    label_of,
    loose,
)
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr

# A state's code is its position. These two are no states.
BLANK, UNKNOWN = -1, -2
_USUAL_BLANKS = "", "NA", "?"
# Where letters have capitals or other forms. Scanning all of Unicode would take a second.
_FOLDED_BLOCKS = (0x80, 0x590), (0x1E00, 0x2190), (0x3000, 0x3001), (0xFB00, 0xFFF0)


def label_of_cell(cell: Expr, kind: str) -> Expr:
    """As `label_of` spells it: 2.50 is 2.5, 2.0 is 2, and midnight is its day."""
    text = cell.copy() if kind == types.TEXT else sql.cast(cell.copy(), types.TEXT)
    if types.is_float(kind) or types.scale(kind):
        return _cut(_cut(text, "([.][0-9]*[1-9])0+$"), "([0-9])[.]0+$")
    return _cut(text, "(.) 00:00:00$") if kind.startswith("TIMESTAMP") else text


def spells_number(text: Expr) -> Expr:
    # Most words fail the first test, which costs far less than the second.
    first = sql.less(sql.bytewise(text), sql.literal(":"))
    return sql.when(first, _matches(sql.bytewise(text), NUMBER), False)


def is_word(cell: Expr, kind: str) -> Expr:
    """Whether a cell is neither NULL nor spells a number."""
    number = spells_number(label_of_cell(cell, kind))
    return sql.negate(sql.any_of([sql.is_null(cell.copy()), number]))


def is_shortened(cell: Expr) -> Expr:
    """Whether `shortened` would change a cell's text."""
    return _matches(sql.cast(cell, types.TEXT), f"^({PADDED}|{'|'.join(CAPITALISED)})$")


def sort_keys(cell: Expr, variable: Variable) -> list[Expr]:
    """As `sorted_labels`. The second key is for whole numbers with more digits than a double."""
    if variable.sorted_as is None:
        return [cell]
    text = sql.bytewise(sql.cast(cell, types.TEXT))
    kinds = [types.DOUBLE, types.exact(0)] if variable.sorted_as == types.DOUBLE else []
    return [*(sql.cast(text.copy(), kind, lenient=True) for kind in kinds), text]


def code_of(cell: Expr, kind: str, variable: Variable) -> Expr:
    """As `Matcher.match`, or BLANK. Exact spellings come first, so only odd cells pay for more."""
    matcher, codes = variable.matcher, variable.positions
    code = sql.literal(UNKNOWN)
    if types.is_number(kind):
        code = _by_number(cell, kind, variable)
    else:
        # A collation might take two states for one, or refuse a regular expression.
        text = sql.bytewise(cell if kind == types.TEXT else sql.cast(cell.copy(), types.TEXT))
        words = [*matcher.by_spelling, *matcher.twins]
        # Then a number can name nothing but an interval, and need not be tried as a word.
        is_direct = bool(matcher.intervals) and {None} >= set(map(as_number, words))
        if matcher.is_numeric and not is_direct:
            code = sql.when(spells_number(text), _by_digits(text.copy(), variable), UNKNOWN)
        if matcher.by_instant:
            code = sql.when(_matches(text, ZONED_MOMENT), _by_instant(text, variable), code)
        spelt = {key: codes[label] for key, label in matcher.by_spelling.items()}
        states = set(map(loose, variable.states))
        spelt |= {word: BLANK for word in NOT_OBSERVED if word not in states}
        folded = sql.when(_matches(text, "[^ -~]"), _folded(text.copy(), spelt), text.copy())
        tries = [_lookup(key, spelt) for key in (_plain(text), _cut(_plain(folded), WHOLE_NUMBER))]
        if twins := {label: codes[label] for label in matcher.twins}:
            tries.append(_lookup(_trimmed(text.copy()), twins))
        exact = [(sql.literal(label), position) for label, position in codes.items()]
        code = sql.case(exact, sql.call("COALESCE", *tries, code), of=text.copy())
        if is_direct:
            code = sql.when(spells_number(text), _by_digits(text.copy(), variable), code)
    return sql.when(sql.is_null(cell.copy()), BLANK, code)


def exact_codes(variable: Variable) -> dict[str | None, int]:
    """Those of the states' own labels, and of the usual blanks."""
    blanks = [None, *(word for word in _USUAL_BLANKS if variable.matcher.match(word) is None)]
    return dict([*variable.positions.items(), *((blank, BLANK) for blank in blanks)])


def exact_code_of(text: Expr, variable: Variable) -> Expr:
    """One of `exact_codes`, or NULL. DuckDB only.

    Unlike a CASE, these functions look at each entry of a Parquet dictionary once.
    """
    codes = exact_codes(variable)
    texts, numbers = (
        exp.Array(expressions=[*map(sql.literal, s)]) for s in (codes, codes.values())
    )
    typed = sql.cast(numbers, f"{code_type(variable)}[]")
    return sql.call("LIST_EXTRACT", typed, sql.call("LIST_POSITION", texts, sql.bytewise(text)))


def code_type(variable: Variable) -> str:
    count = len(variable.states)
    return "TINYINT" if count < 1 << 7 else "SMALLINT" if count < 1 << 15 else "INTEGER"


def _by_number(cell: Expr, kind: str, variable: Variable) -> Expr:
    matcher, codes = variable.matcher, variable.positions
    rounded = {"FLOAT": np.float32, types.DOUBLE: float}.get(kind)
    pairs: list[tuple[Expr, int]] = [
        (exp.Literal.number(f"{number:f}"), codes[label])
        for number, label in matcher.by_number.items()
        if rounded is None or as_number(label_of(rounded(number))) == number
    ]
    if types.is_float(kind):
        found = {word: matcher.by_spelling.get(word.lower()) for word in ("Infinity", "-Infinity")}
        pairs += [(sql.literal(word), codes[label]) for word, label in found.items() if label]
        pairs = [(sql.cast(key, kind), code) for key, code in [*pairs, (sql.literal("NaN"), BLANK)]]
    other = _by_interval(double_of(cell, kind), variable)
    if kind.startswith("DECIMAL"):  # PostgreSQL's may be NaN.
        is_nan = sql.equal(sql.cast(cell.copy(), types.TEXT), sql.literal("NaN"))
        other = sql.when(is_nan, BLANK, other)
    return sql.case(pairs, other, of=cell.copy())


def double_of(cell: Expr, kind: str) -> Expr:
    """The one nearest to what a cell shows, so that a FLOAT of 0.1 is not above a cut at 0.1."""
    is_direct = kind == types.DOUBLE or types.is_whole(kind)
    return sql.cast(cell.copy() if is_direct else sql.cast(cell.copy(), types.TEXT), types.DOUBLE)


def _by_interval(value: Expr, variable: Variable) -> Expr:
    """From below, so that a gap between two intervals is the only other test."""
    branches: list[tuple[Expr, int]] = []
    reached = None
    for label, one in sorted(
        variable.matcher.intervals.items(), key=lambda pair: (pair[1].low, pair[1].high)
    ):
        if reached != (one.low, not one.has_low):
            is_under = sql.less if one.has_low else sql.at_most
            branches.append((is_under(value.copy(), float(one.low)), UNKNOWN))
        is_within = sql.at_most if one.has_high else sql.less
        branches.append((is_within(value.copy(), float(one.high)), variable.positions[label]))
        reached = one.high, one.has_high
    return sql.case(branches, UNKNOWN)


def _by_digits(text: Expr, variable: Variable) -> Expr:
    """Long numbers may round to one double, so their significant digits must agree too."""
    value, others = sql.cast(text, types.DOUBLE, lenient=True), sql.literal("[eE].*|[^0-9]")
    digits = exp.RegexpReplace(this=text.copy(), expression=others, replacement=sql.literal(""))
    significant, branches = exp.Trim(this=digits, expression=sql.literal("0")), []
    for number, label in variable.matcher.by_number.items():
        wanted = sql.literal("".join(map(str, number.as_tuple().digits)).strip("0"))
        same = [sql.equal(value.copy(), float(number)), sql.equal(significant.copy(), wanted)]
        branches.append((sql.all_of(same), variable.positions[label]))
    return sql.case(branches, _by_interval(value, variable))


def _by_instant(text: Expr, variable: Variable) -> Expr:
    branches = [
        (sql.cast(sql.literal(label), "TIMESTAMPTZ"), variable.positions[label])
        for label in variable.matcher.by_instant.values()
    ]
    return sql.case(branches, UNKNOWN, of=sql.cast(text.copy(), "TIMESTAMPTZ", lenient=True))


def _lookup(text: Expr, codes: Mapping[str, int]) -> Expr:
    """Not a CASE, for each of whose branches DuckDB would bind and compute the text anew."""
    sides = (exp.Array(expressions=list(map(sql.literal, one))) for one in (codes, codes.values()))
    return sql.call("MAP_EXTRACT_VALUE", sql.call("MAP", *sides), text)


def _matches(text: Expr, pattern: str) -> Expr:
    return exp.RegexpLike(this=text.copy(), expression=sql.literal(pattern))


def _cut(text: Expr, pattern: str) -> Expr:
    """Keep only the first group of what the pattern matches."""
    return exp.RegexpReplace(
        this=text, expression=sql.literal(pattern), replacement=sql.literal(r"\1")
    )


def _plain(text: Expr) -> Expr:
    return exp.Lower(this=_trimmed(text))


def _trimmed(text: Expr) -> Expr:
    return exp.Trim(this=text, expression=sql.literal(PADDING))


def _folded(text: Expr, keys: Collection[str]) -> Expr:
    """No database has `fold`, so this replaces the characters that could lead to these keys."""
    words = " ".join([*keys, ".,0"]).replace("\\", " ")  # A dialect may respell a backslash.
    folds = {c.upper(): c for c in words if not c.isascii() and len(c.upper()) == 1} | _folds()
    single = {}
    for old, new in ((old, new) for old, new in folds.items() if old != new and new in words):
        if len(old) == len(new) == 1:
            single[old] = new
        else:
            text = sql.call("REPLACE", text, sql.literal(old), sql.literal(new))
    pair = (sql.literal("".join(side)) for side in (single, single.values()))
    return sql.call("NFC_NORMALIZE", exp.Lower(this=sql.call("TRANSLATE", text, *pair)))


@cache
def _folds() -> dict[str, str]:
    characters = [chr(point) for block in _FOLDED_BLOCKS for point in range(*block)]
    return {
        c: one for c in [*characters, "i\u0307", "I\u0307"] if (one := loose(f"_{c}_")[1:-1]) != c
    }
