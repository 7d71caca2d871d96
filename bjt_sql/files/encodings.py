"""Which encoding a user's file has."""

import codecs
from collections.abc import Callable, Iterable
from pathlib import Path

from bjt_sql.errors import InputError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950)
]


def _marked(start: bytes) -> str | None:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    for name, high in ("utf-16-le", start[1:200:2]), ("utf-16-be", start[:200:2]):
        if high.count(0) > len(high) / 2:
            return name
    return "utf-8-sig" if start.startswith(codecs.BOM_UTF8) else None


def _code_page(path: Path, sample: bytes) -> str:
    import charset_normalizer  # Few files need it.

    found = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES)
    best = found.best()
    # A few accented letters fit many code pages, and the Western one is the commonest by far.
    western = any("cp1252" in one.could_be_from_charset and one.chaos < 0.1 for one in found)
    name = "cp1252" if western or best is None else best.encoding
    warn(f"{path}: is not UTF-8, and was read as {name}; if that is wrong, give --encoding")
    return name


def _is_text(chunks: Iterable[bytes], encoding: str) -> bool:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        return not any("\0" in decoder.decode(chunk, final=not chunk) for chunk in chunks)
    except UnicodeError:
        return False


def _first_fault(chunks: Iterable[bytes], encoding: str) -> tuple[int, bytes] | None:
    """The line and the surroundings of the first bytes that the encoding cannot hold."""
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    for chunk in chunks:
        try:
            text = decoder.decode(chunk, final=not chunk)
        except UnicodeError as error:
            at = getattr(error, "start", 0)
            return line + chunk.count(b"\n", 0, at), chunk[chunk.rfind(b"\n", 0, at) + 1 :][
                : 1 << 16
            ]
        if "\0" in text:
            return line + text.count("\n", 0, text.index("\0")), b""
        line += text.count("\n")
    return None


def _is_mostly_utf8(chunks: Iterable[bytes]) -> bool:
    """Then a bad byte is damage, and reading the file in a code page would garble the rest."""
    foreign = bad = 0
    for text in codecs.iterdecode(chunks, "utf-8", "replace"):
        foreign += len(text) - len(text.encode("ascii", "ignore"))
        bad += text.count("\ufffd")
    return foreign > 2 * bad > 0


def choose_encoding(path: Path, chunks: Callable[[], Iterable[bytes]], given: str | None) -> str:
    """An encoding in which the whole file is text. `chunks` ends with an empty one."""
    if given is not None:
        try:
            b"x".decode(given, "ignore")
        except LookupError as error:
            raise InputError(f"there is no encoding {given!r}; give one such as cp1252") from error
    declared = _marked(next(iter(chunks()))) or given
    encoding = declared or "utf-8-sig"
    # Counting lines would take longer than decoding them.
    fault = None if _is_text(chunks(), encoding) else _first_fault(chunks(), encoding)
    if fault and fault[1] and b"\0" not in fault[1] and not (declared or _is_mostly_utf8(chunks())):
        fault = _first_fault(chunks(), encoding := _code_page(path, fault[1]))
    if fault:
        name = encoding.removesuffix("-sig")
        raise InputError(f"{path}, line {fault[0]}: is not {name} text; save the file as UTF-8")
    return "utf-8-sig" if codecs.lookup(encoding).name == "utf-8" else encoding
