"""What the names of tables and columns usually mean."""

import re
from collections.abc import Sequence

from bjt_sql.model.states import fold

Words = tuple[str, ...]
"""A name's words, in lower case."""
KEY_WORDS = frozenset("id key sk pk fk uuid guid code cd no nr num number".split())
"""The words that end the name of a key or a code. Alone, they do not say of what."""
NATURAL_KEYS = frozenset("sku isbn ean upc email username login slug ticker".split())
"""Names that are a key's without any such ending."""
_RUN_TOGETHER_KEY = re.compile(r".+(id|key|code|number)")
_NO_KEY = re.compile(r".*(paid|valid|liquid|hybrid)|(a|ac|b|flu|gr|hum|k|lip|m|rap|sol|vo|cov)id")
"""Ordinary words that only end as a key does."""
_TABLE_AFFIXES = frozenset("dim dimension fact fct tbl table stg raw ref lookup d f t".split())
_PLURALS = ("s", ""), ("es", ""), ("ies", "y"), ("people", "person"), ("children", "child")
_CLASS = re.compile(r".*(type|status|state|kind|class|category|level|priority|flag|group)")
_PERIOD_OR_PLACE = re.compile(r"year|yr|quarter|month|week|weekday|day|hour|zip|rank|version")
_NOT_ADDITIVE = re.compile(
    r"lat|latitude|lon|lng|longitude|phone|fax|date|timestamp|at|age|rate|ratio|pct|percent(age)?"
    r"|by|to|via|ssn|pin|ext|extension|line|seq|sequence|position"
    r"|ts|created|updated|period|rating|temperature"
)
_AMOUNT = re.compile(
    r"(amount|amt|total|sum|price|cost|revenue|sale|profit|income|fee|rent|salary|wage|pay(ment)?"
    r"|paid|tax|balance|budget|spend|quantity|qty|count|unit|weight|cent|usd|eur|gbp)s?"
)
_OVER_A_PERIOD = re.compile(
    r" ((per|last|this|next|prior|prev|previous|current) (year|yr|quarter|month|week|day|hour)"
    r"|(year|quarter|month) to date)$"
)
"""Matches the words that say over what time something was measured."""


def words(name: str) -> Words:
    """Return the words of a name such as owner_user_id or OwnerUserID."""
    spaced = re.sub(r"(?<=[a-z\d])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)
    return tuple(re.findall(r"[^\W_]+", fold(spaced).replace("%", " percent "))) or (name,)


def without_prefix(columns: Sequence[str]) -> list[Words]:
    """Return the words of a table's columns, less any short first word, as in o_orderkey."""
    split = list(map(words, columns))
    has_prefix = len(split) > 1 and all(
        len(name) > 1 and name[0] == split[0][0] and len(name[0]) <= 3 for name in split
    )
    return [name[1:] if has_prefix else name for name in split]


def row_nouns(table: str) -> set[str]:
    """Return what one row of a table may be called, such as "category" for dim_categories."""
    name = "".join(word for word in words(table) if word not in _TABLE_AFFIXES) or fold(table)
    singulars = {name.removesuffix(end) + new for end, new in _PLURALS if name.endswith(end)}
    return {name, *singulars} - {""}


def key_stem(name: Words) -> str | None:
    """Return what a key's name says before its ending: "customer" for customer_id, "" for id.

    Return None if the name is not that of a key or a code.
    """
    if name[-1] in KEY_WORDS:
        return "".join(name[:-1])
    if (match := _RUN_TOGETHER_KEY.fullmatch(name[-1])) and not _NO_KEY.fullmatch(name[-1]):
        return "".join(name).removesuffix(match[1])
    return None


def is_identifier(name: Words) -> bool:
    """Whether a name, such as customer_id but not status_id or zip_code, singles one thing out."""
    stem = key_stem(name)
    return bool(stem and name[-1].endswith(("id", "key", "sk")) and not _CLASS.fullmatch(stem))


def is_code(name: Words) -> bool:
    """Whether a name says that the column's numbers are labels: keys, classes, years and so on."""
    name = _without_period(name)
    is_period = _PERIOD_OR_PLACE.fullmatch(name[-1]) and "per" not in name
    is_key = key_stem(name) is not None or name[-1] in NATURAL_KEYS
    return bool(is_key or is_period or _CLASS.fullmatch(name[-1]))


def is_additive(name: Words) -> bool:
    """Whether the numbers of a column with this name may well have a meaningful sum."""
    is_average = not {"avg", "average", "mean", "median"}.isdisjoint(name)
    return not (is_average or is_code(name) or _NOT_ADDITIVE.fullmatch(_without_period(name)[-1]))


def is_amount(name: Words) -> bool:
    """Whether a name, such as rent or total_cents, says outright that its numbers are amounts."""
    return bool(_AMOUNT.fullmatch(_without_period(name)[-1]))


def _without_period(name: Words) -> Words:
    """Return the words for what was measured: "revenue" for revenue_last_year."""
    return tuple(_OVER_A_PERIOD.sub("", " ".join(name)).split(" "))
