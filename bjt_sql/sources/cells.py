"""Keeping text from running as a formula when a spreadsheet opens our CSV files."""

import re

# Signs alone, and signed numbers, are safe. Leading apostrophes are matched so that a label
# which already looks neutralised gets one more, and comes back unchanged.
_FORMULA = re.compile(
    r"'*+(?:[\t\r]|\s*+(?:[=@].|[+-](?![+-]*\Z|(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?%?\Z)))",
    re.DOTALL,
)


def neutralise(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) else text


def restore(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
