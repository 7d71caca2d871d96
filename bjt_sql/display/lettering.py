"""Names in SVG, which neither measures nor cuts its text."""

import math
from functools import lru_cache
from html import escape

from rich.cells import cell_len

from bjt_sql.display.text import printable

FONT = "Helvetica, Arial, sans-serif"


def tooltip(text: str) -> str:
    return escape(printable(text[:1000]))


@lru_cache(4096)
def text_width(text: str, size: int) -> float:
    """A generous estimate, since the font is the reader's."""

    def ems(letter: str) -> float:
        if not letter.isascii():
            return {0: 0.0, 1: 1.0 if letter == "…" else 0.72}.get(cell_len(letter), 1.1)
        if letter in "MWmw@%":
            return 0.92
        return 0.3 if letter in "ijlftI.,:;!|' " else 0.7 if letter.isupper() else 0.57

    return size * math.fsum(map(ems, text))


def fitted(text: str, room: int, size: int) -> str:
    """Cut in the middle, since long names tend to differ at their ends."""
    text = short = printable(text)
    half = min(len(text) // 2, 30)
    while len(short) > 61 or text_width(short, size) > room:
        short, half = f"{text[:half]}…{text[-half:]}", half - 1
    return short
