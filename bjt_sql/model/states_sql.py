"""The rules of `states.py` as SQL expressions, for values that stay in the database.

A state's *code* is its position among the variable's states. Start reading at `code_of`.
"""

from collections.abc import Collection, Iterable, Mapping
from functools import cache

import numpy as np
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.model import states, types
from bjt_sql.model.states import as_number, label_of, spelling_key
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr

# The codes for a missing value, and for a value that names no state.
BLANK, UNKNOWN = -1, -2
_USUAL_BLANKS = "", "NA", "?"
# The ranges of Unicode whose letters have capitals or other forms. A scan of all takes a second.
_FOLDED_BLOCKS = (0x80, 0x590), (0x1E00, 0x2190), (0x3000, 0x3001), (0xFB00, 0xFFF0)


def label_of_column(column: Expr, sql_type: str) -> Expr:
    """Return SQL for the label of a column's value, as `label_of` spells it.

    So 2.50 is "2.5", 2.0 is "2", and a midnight is its date.
    """
    text = column.copy() if sql_type == types.TEXT else sql.cast(column.copy(), types.TEXT)
    if types.is_float(sql_type) or types.scale(sql_type):
        return keep_first_group(keep_first_group(text, "([.][0-9]*[1-9])0+$"), "([0-9])[.]0+$")
    return keep_first_group(text, "(.) 00:00:00$") if sql_type.startswith("TIMESTAMP") else text


def spells_number(text: Expr) -> Expr:
    """Return the condition that text spells a number, as `as_number` has it."""
    # Digits and signs sort before ":". That test is far cheaper, and most words fail it.
    first = sql.less(sql.bytewise(text), sql.literal(":"))
    return sql.when(first, matches(sql.bytewise(text), states.NUMBER), False)


def is_word(column: Expr, sql_type: str) -> Expr:
    """Return the condition that a column's value is not NULL and does not spell a number."""
    number = spells_number(label_of_column(column, sql_type))
    return sql.negate(sql.any_of([sql.is_null(column.copy()), number]))


def is_shortened(column: Expr) -> Expr:
    """Return the condition that `shortened` would change the text of a column's value."""
    pattern = f"^({states.LONG_FORM}|{'|'.join(states.CAPITALISED)})$"
    return matches(sql.cast(column, types.TEXT), pattern)


def sort_keys(column: Expr, variable: Variable) -> list[Expr]:
    """Return the ORDER BY keys that sort a column of states as `sorted_labels` does.

    Numbers in text are sorted as doubles, then as decimals for integers with more digits than a
    double holds, then as text.
    """
    if variable.sorted_as is None:
        return [column]
    text = sql.bytewise(sql.cast(column, types.TEXT))
    sql_types = [types.DOUBLE, types.exact(0)] if variable.sorted_as == types.DOUBLE else []
    return [*(sql.cast(text.copy(), sql_type, lenient=True) for sql_type in sql_types), text]


def code_of(column: Expr, sql_type: str, variable: Variable) -> Expr:
    """Return SQL for the code of the state that a column's value names, as `Matcher.match` does.

    It is BLANK for a missing value, and UNKNOWN for any other that names no state.
    """
    if types.is_number(sql_type):
        code = _code_of_number(column, sql_type, variable)
    else:
        text = column if sql_type == types.TEXT else sql.cast(column.copy(), types.TEXT)
        # A collation might take two states for one, or refuse a regular expression.
        code = _code_of_text(sql.bytewise(text), variable)
    return sql.when(sql.is_null(column.copy()), BLANK, code)


def _code_of_text(text: Expr, variable: Variable) -> Expr:
    """Return `code_of` for text that is not NULL.

    The SQL tries the exact labels first, so that only unusual values pay for more. Then come
    looser spellings, and last instants and numbers.
    """
    matcher, codes = variable.matcher, variable.positions
    words = [*matcher.by_spelling, *matcher.ambiguous_labels]
    # If a number can name nothing but an interval, it need not be tried as a word.
    numbers_first = bool(matcher.intervals) and all(as_number(word) is None for word in words)
    code = sql.literal(UNKNOWN)
    if matcher.is_numeric and not numbers_first:
        code = sql.when(spells_number(text), _code_of_numeric_text(text.copy(), variable), UNKNOWN)
    if matcher.by_instant:
        is_zoned = matches(text, states.ZONED_TIMESTAMP)
        code = sql.when(is_zoned, _code_of_instant(text, variable), code)
    spelt = {key: codes[label] for key, label in matcher.by_spelling.items()}
    taken = set(map(spelling_key, variable.states))
    spelt |= {word: BLANK for word in states.NOT_OBSERVED if word not in taken}
    # Only text with a character outside printable ASCII needs folding.
    folded = sql.when(matches(text, "[^ -~]"), _folded(text.copy(), spelt), text.copy())
    keys = lower_trimmed(text), keep_first_group(lower_trimmed(folded), states.WHOLE_NUMBER)
    tries = [_lookup(key, spelt) for key in keys]
    if ambiguous := {label: codes[label] for label in matcher.ambiguous_labels}:
        tries.append(_lookup(trimmed(text.copy()), ambiguous))
    exact = [(sql.literal(label), position) for label, position in codes.items()]
    code = sql.case(exact, sql.call("COALESCE", *tries, code), of=text.copy())
    if numbers_first:
        code = sql.when(spells_number(text), _code_of_numeric_text(text.copy(), variable), code)
    return code


def exact_codes(variable: Variable) -> dict[str | None, int]:
    """Return the code of each state's own label, and BLANK for None and the usual blank texts."""
    blanks = [None, *(word for word in _USUAL_BLANKS if variable.matcher.match(word) is None)]
    return dict([*variable.positions.items(), *((blank, BLANK) for blank in blanks)])


def exact_code_of(text: Expr, variable: Variable) -> Expr:
    """Return DuckDB SQL for the code of text that is among `exact_codes`, or else NULL.

    It uses list functions, which unlike a CASE look at each entry of a Parquet dictionary once.
    """
    codes = exact_codes(variable)
    position = sql.call("LIST_POSITION", _array(codes), sql.bytewise(text))
    typed_codes = sql.cast(_array(codes.values()), f"{code_type(variable)}[]")
    return sql.call("LIST_EXTRACT", typed_codes, position)


def code_type(variable: Variable) -> str:
    """Return the smallest integer type that holds the variable's codes."""
    count = len(variable.states)
    if count < 1 << 7:
        return "TINYINT"
    return "SMALLINT" if count < 1 << 15 else "INTEGER"


def _code_of_number(column: Expr, sql_type: str, variable: Variable) -> Expr:
    """Return `code_of` for a numeric column that is not NULL. NaN is BLANK."""
    matcher, codes = variable.matcher, variable.positions
    # A state that a floating-point type would round must not match the rounded value.
    rounded = {"FLOAT": np.float32, types.DOUBLE: float}.get(sql_type)
    pairs: list[tuple[Expr, int]] = [
        (exp.Literal.number(f"{number:f}"), codes[label])
        for number, label in matcher.by_number.items()
        if rounded is None or as_number(label_of(rounded(number))) == number
    ]
    if types.is_float(sql_type):
        found = {word: matcher.by_spelling.get(word.lower()) for word in ("Infinity", "-Infinity")}
        pairs += [(sql.literal(word), codes[label]) for word, label in found.items() if label]
        pairs.append((sql.literal("NaN"), BLANK))
        pairs = [(sql.cast(key, sql_type), code) for key, code in pairs]
    other = _code_of_interval(double_of(column, sql_type), variable)
    if sql_type.startswith("DECIMAL"):  # PostgreSQL's may be NaN.
        is_nan = sql.equal(sql.cast(column.copy(), types.TEXT), sql.literal("NaN"))
        other = sql.when(is_nan, BLANK, other)
    return sql.case(pairs, other, of=column.copy())


def double_of(column: Expr, sql_type: str) -> Expr:
    """Return SQL for the double that is nearest to a value as it is printed.

    A FLOAT or DECIMAL is cast through text, so that a FLOAT of 0.1 is not above a cut at 0.1.
    """
    is_direct = sql_type == types.DOUBLE or types.is_integer(sql_type)
    value = column.copy() if is_direct else sql.cast(column.copy(), types.TEXT)
    return sql.cast(value, types.DOUBLE)


def _code_of_interval(value: Expr, variable: Variable) -> Expr:
    """Return SQL for the code of the interval that holds a double, or UNKNOWN.

    The CASE goes from the lowest interval up, so it tests a lower end only where there is a gap.
    """
    branches: list[tuple[Expr, int]] = []
    reached = None  # The upper end of the last interval, and whether it belongs to that.
    intervals = variable.matcher.intervals.items()
    for label, one in sorted(intervals, key=lambda pair: (pair[1].low, pair[1].high)):
        if reached != (one.low, not one.has_low):
            is_under = sql.less if one.has_low else sql.at_most
            branches.append((is_under(value.copy(), float(one.low)), UNKNOWN))
        is_within = sql.at_most if one.has_high else sql.less
        branches.append((is_within(value.copy(), float(one.high)), variable.positions[label]))
        reached = one.high, one.has_high
    return sql.case(branches, UNKNOWN)


def _code_of_numeric_text(text: Expr, variable: Variable) -> Expr:
    """Return SQL for the code of text that spells a number: an equal state's, or an interval's.

    Long numbers may round to one double, so to be equal their significant digits must agree too.
    """
    value = sql.cast(text, types.DOUBLE, lenient=True)
    others = sql.literal("[eE].*|[^0-9]")  # The exponent, and all else that is no digit.
    digits = exp.RegexpReplace(this=text.copy(), expression=others, replacement=sql.literal(""))
    significant = exp.Trim(this=digits, expression=sql.literal("0"))
    branches = []
    for number, label in variable.matcher.by_number.items():
        wanted = sql.literal("".join(map(str, number.as_tuple().digits)).strip("0"))
        same = [sql.equal(value.copy(), float(number)), sql.equal(significant.copy(), wanted)]
        branches.append((sql.all_of(same), variable.positions[label]))
    return sql.case(branches, _code_of_interval(value, variable))


def _code_of_instant(text: Expr, variable: Variable) -> Expr:
    """Return SQL for the code of the state at the same instant as a zoned timestamp, or UNKNOWN."""
    branches = [
        (sql.cast(sql.literal(label), "TIMESTAMPTZ"), variable.positions[label])
        for label in variable.matcher.by_instant.values()
    ]
    return sql.case(branches, UNKNOWN, of=sql.cast(text.copy(), "TIMESTAMPTZ", lenient=True))


def _lookup(text: Expr, codes: Mapping[str, int]) -> Expr:
    """Return SQL for `codes[text]`, or NULL if there is no such key.

    It uses a MAP, since for each branch of a CASE DuckDB would bind and compute the text anew.
    """
    code_map = sql.call("MAP", _array(codes), _array(codes.values()))
    return sql.call("MAP_EXTRACT_VALUE", code_map, text)


def _array(constants: Iterable[str | int | None]) -> Expr:
    return exp.Array(expressions=list(map(sql.literal, constants)))


def matches(text: Expr, pattern: str) -> Expr:
    """Return the condition that a regular expression is found in a copy of the text."""
    return exp.RegexpLike(this=text.copy(), expression=sql.literal(pattern))


def keep_first_group(text: Expr, pattern: str) -> Expr:
    """Return SQL that replaces a pattern's match in the text by the match's first group."""
    first_group = sql.literal(r"\1")
    return exp.RegexpReplace(this=text, expression=sql.literal(pattern), replacement=first_group)


def lower_trimmed(text: Expr) -> Expr:
    """Return SQL for the text in lower case, without its padding."""
    return exp.Lower(this=trimmed(text))


def trimmed(text: Expr) -> Expr:
    """Return SQL for the text without its padding."""
    return exp.Trim(this=text, expression=sql.literal(states.PADDING))


def _folded(text: Expr, keys: Collection[str]) -> Expr:
    """Return SQL that does to text as much of `fold` as is needed to match these keys.

    No database has `fold`, so it replaces each character whose folded form occurs in a key.
    """
    words = " ".join([*keys, ".,0"]).replace("\\", " ")  # A dialect may respell a backslash.
    capitals = {c.upper(): c for c in words if not c.isascii() and len(c.upper()) == 1}
    folds = capitals | _character_folds()
    needed = {old: new for old, new in folds.items() if old != new and new in words}
    single = {}
    for old, new in needed.items():
        if len(old) == len(new) == 1:
            single[old] = new
        else:
            text = sql.call("REPLACE", text, sql.literal(old), sql.literal(new))
    pair = (sql.literal("".join(side)) for side in (single, single.values()))
    return sql.call("NFC_NORMALIZE", exp.Lower(this=sql.call("TRANSLATE", text, *pair)))


@cache
def _character_folds() -> dict[str, str]:
    """Map each non-ASCII character that `spelling_key` changes to what it becomes."""
    characters = [chr(point) for block in _FOLDED_BLOCKS for point in range(*block)]
    # The underscores keep a character that folds to a space from being stripped.
    folds = {c: spelling_key(f"_{c}_")[1:-1] for c in [*characters, "i\u0307", "I\u0307"]}
    return {old: new for old, new in folds.items() if old != new}
