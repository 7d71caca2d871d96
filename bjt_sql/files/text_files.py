"""Reading and writing a text file, and naming a place in it."""

import codecs
import gzip
import re
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path

from bjt_sql.errors import InputError, warn
from bjt_sql.files.atomic import replacing

MAX_TEXT_BYTES = 1 << 28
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


def read_bytes(path: Path) -> bytes:
    """The contents of a file that may be gzipped."""
    data = bytearray()
    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            while chunk := file.read(1 << 22):
                data += chunk
                if len(data) > MAX_TEXT_BYTES:
                    raise InputError(
                        f"{path}: holds over {MAX_TEXT_BYTES >> 20} MiB; use Parquet tables instead"
                    )
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: is not a whole gzip file ({error}); copy it again") from error
    except OSError as error:
        raise unreadable(path, error) from error
    return bytes(data)


def read_text(path: Path, encoding: str | None = None) -> str:
    return decode(path, read_bytes(path), encoding)


def decode(path: Path, data: bytes, encoding: str | None) -> str:
    """With plain line ends."""
    text = data.decode(choose_encoding(path, lambda: [data, b""], encoding))
    return text.replace("\r\n", "\n").replace("\r", "\n")


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot be read ({error.strerror}); check the path")


class Locator:
    """Names places in a text. It counts lines from the place before, since most come in order."""

    def __init__(self, path: Path, text: str) -> None:
        self._path, self._text, self._last = path, text, (0, 1, 0)

    def __call__(self, offset: int) -> str:
        last, line, start = self._last if self._last[0] <= offset else (0, 1, 0)
        line += self._text.count("\n", last, offset)
        start = max(start, self._text.rfind("\n", last, offset) + 1)
        self._last = offset, line, start
        return f"{self._path}, line {line}, column {offset - start + 1}"


class TokenReader:
    """The base of a parser. A token is the pattern's first group, which a comment leaves empty."""

    def __init__(self, path: Path, text: str, pattern: re.Pattern[str]) -> None:
        self._locate, self._offset, self._end = Locator(path, text), 0, len(text)
        self._tokens = (match for match in pattern.finditer(text) if match[1])

    def _next(self) -> str:
        """Empty at the end of the file."""
        match = next(self._tokens, None)
        self._offset = match.start() if match else self._end
        return match[1] if match else ""

    def _place(self) -> str:
        return self._locate(self._offset)

    def _unexpected(self, token: str, expected: str) -> InputError:
        found = f"found {token[:20]!r}" if token else "the file ends"
        return InputError(f"{self._place()}: expected {expected}, but {found}; correct it")


def unescaped(token: str) -> str:
    """A name, without any double quotes around it and the backslashes that they called for."""
    return re.sub(r'\\(["\\])', r"\1", token[1:-1]) if token.startswith('"') else token


def format_suffix(path: Path) -> str:
    """The ending that names a file's format, under any `.gz`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def write_lines(path: Path, lines: Iterable[str]) -> None:
    opener = gzip.open if path.suffix.lower() == ".gz" else open
    with replacing(path) as draft, opener(draft, "wt", encoding="utf-8", newline="\n") as file:
        file.writelines(f"{line}\n" for line in lines)
