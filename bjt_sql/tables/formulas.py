"""Keeping text from running as a formula when a spreadsheet opens our CSV files.

Such text gets a leading apostrophe. So does text that looks as if it had got one, and therefore
every label comes back unchanged.
"""

import re

import pyarrow as pa

from bjt_sql import sql
from bjt_sql.sql import Expr
from bjt_sql.tables.numbers import matches

_RISKY = r"(?s)'*([\t\r]|[ \n]*([=@].|[+-])).*"
"""Text that a spreadsheet may take for a formula, after any apostrophes."""
_HARMLESS = r"'*[ \n]*([+-]+|[+-]([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?%?)"
"""The exceptions to that: signs alone, and signed numbers."""


def _is_formula(text: str) -> bool:
    """Whether a spreadsheet could run the text as a formula, but for any leading apostrophes."""
    return bool(re.fullmatch(_RISKY, text)) and not re.fullmatch(_HARMLESS, text)


def neutralise(text: str) -> str:
    """Return the text, with an apostrophe before it if it looks like a formula."""
    return f"'{text}" if _is_formula(text) else text


def restore(text: str) -> str:
    """Return the text without the apostrophe that `neutralise` gave it, if any."""
    return text[1:] if text.startswith("'") and _is_formula(text) else text


def neutralise_all(texts: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return an Arrow column of text with `neutralise` applied to each cell."""
    import pyarrow.compute as pc  # This module is slow to import.

    risky, harmless = (pc.match_substring_regex(texts, f"^(?:{p})$") for p in (_RISKY, _HARMLESS))
    formula = pc.and_not(risky, harmless)
    return pc.if_else(formula, pc.utf8_replace_slice(texts, 0, 0, "'"), texts)


def restore_sql(text: Expr) -> Expr:
    """Return SQL that does to `text` what `restore` does."""
    is_formula = sql.all_of([matches(text, _RISKY), sql.negate(matches(text, _HARMLESS))])
    bare = sql.when(is_formula, sql.call("SUBSTR", text.copy(), 2), text.copy())
    return sql.when(sql.call("STARTS_WITH", text.copy(), sql.literal("'")), bare, text)
