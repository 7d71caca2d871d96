"""Refusing a load whose text keys are padded, or spell dates or numbers, unlike the table's.

Keys are compared as text, so a rerun that spells its day in a new way would leave the old rows. The
*form* of a date is its spelling without the digits, such as 9/9/y for 3/13/2026. Dates of two forms
cannot be compared, since the order of day and month is unknown.
"""

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine
from bjt_sql.model.states_sql import keep_first_group, lower_trimmed, matches
from bjt_sql.sql import Expr

_YEAR, _PART = "(19|20)[0-9]{2}", "[0-9]{1,2}"
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAYS = (
    f"{_YEAR}[-/.]{_PART}[-/.]{_PART}",
    f"{_YEAR}[01][0-9][0-3][0-9]",
    f"{_PART}[-/.]{_PART}[-/.]({_YEAR}|[0-9]{{2}})",
    f"({_PART}[-/ ]?{_MONTH}[-/ ]?|{_MONTH}[- ]{_PART},?[- ])({_YEAR}|[0-9]{{2}})",
)
_DAY = f"({'|'.join(_DAYS)})"
_DATE = f"^{_DAY}([t, ]+{_PART}:.*|[.]0+)?$"
"""A day in lower case, with any time. pandas writes 20260313 as 20260313.0 beside a blank."""
_WHOLE_NUMBER = "^-?[0-9]+([.]0+)?$"
_UNSEEN = "[ \t\n\v\f\r\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}]+"
_PADDING = f"^{_UNSEEN}|{_UNSEEN}$"
_IDLE_END = "(^0?0(:00)+([.]0+)?(z|[-+][0-9:]+)?|^12(:00)+ ?am|(:00)*([.]0+)?)$"
"""The end of a time or a number that adds nothing to its value: midnight, or zeros."""


def _replaced(text: Expr, pattern: str, by: str = "") -> Expr:
    """Return SQL that replaces every match of a regular expression."""
    return exp.RegexpReplace(
        this=text, expression=sql.literal(pattern), replacement=sql.literal(by)
    )


def _readings(keys: exp.Query) -> exp.Select:
    """Return a query of the distinct keys in the column `text` of `keys`.

    It has each one's `text`, its `form` if it is a date, and its `value`, which is the same for all
    spellings of one form, and whatever the padding.
    """
    text, tidy = sql.column("text"), sql.column("tidy")
    distinct = sql.select(
        {"text": text.copy(), "tidy": lower_trimmed(text.copy())}, keys.copy(), group=["text"]
    )
    is_date = matches(tidy.copy(), _DATE)
    day = keep_first_group(tidy.copy(), f"^{_DAY}.*$")
    form = _replaced(_replaced(day.copy(), "[a-z]+", "m"), "[0-9]{4}", "y")
    short_day = keep_first_group(keep_first_group(day, "([a-z]{3})[a-z]+"), "(^|[^0-9])0")
    time = _replaced(_replaced(tidy.copy(), f"^{_DAY}[t, ]*"), _IDLE_END)
    date = sql.call("CONCAT", short_day, sql.literal(" "), time)
    number = matches(tidy.copy(), _WHOLE_NUMBER), _replaced(tidy, _IDLE_END)
    columns = {
        "text": text,
        "form": sql.when(is_date.copy(), _replaced(form, "[0-9]+", "9")),
        "value": sql.case(
            [(is_date, date), number], exp.Trim(this=_replaced(text.copy(), _PADDING))
        ),
    }
    return sql.select(columns, distinct, where=[sql.not_null(text.copy())])


def respelt_key(engine: Engine, old: exp.Query, new: exp.Query) -> tuple[str, str] | None:
    """Return a key of `old` and one of `new` that are equal but spelt apart, or of two forms.

    Each query has one column of bytewise text, `text`.
    """

    def examples(keys: exp.Query) -> dict[str | None, str]:
        """Return one key of each form."""
        columns: list[sql.Key] = ["form", exp.Min(this=sql.column("text"))]
        return dict(engine.run(sql.select(columns, _readings(keys), group=["form"])))

    if not (new_forms := examples(new)):
        return None
    if dates := {form: key for form, key in new_forms.items() if form}:
        for old_form, old_key in examples(old).items():
            for new_form, new_key in dates.items():
                if old_form not in (None, new_form):
                    return old_key, new_key
    texts = [sql.column("text", "a"), sql.column("text", "b")]
    pairs = sql.select(
        texts,
        sql.aliased(_readings(old), "a"),
        sql.join(sql.aliased(_readings(new), "b"), sql.matching(["value"], "a", "b")),
        where=[sql.unequal(*(text.copy() for text in texts))],
        limit=1,
    )
    return next(iter(engine.run(pairs)), None)
