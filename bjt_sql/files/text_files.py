"""Reading and writing text files: their encodings, their tokens, and locations in them."""

import codecs
import gzip
import re
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path

from bjt_sql.errors import InputError, warn
from bjt_sql.files.atomic import replacing

MAX_TEXT_BYTES = 1 << 28
"""The largest file that is read into memory whole, after decompression."""
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950)
]
"""The Windows encodings that are tried for a file that is not UTF-8."""


def _evident_encoding(start: bytes) -> str | None:
    """Return the encoding that a file's first bytes show, or None.

    The signs are a byte-order mark, and the zero bytes of UTF-16.
    """
    for mark, name in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return name
    for name, high in ("utf-16-le", start[1:200:2]), ("utf-16-be", start[:200:2]):
        if high.count(0) > len(high) / 2:
            return name
    return "utf-8-sig" if start.startswith(codecs.BOM_UTF8) else None


def _guess_code_page(path: Path, sample: bytes) -> str:
    """Return the likeliest code page of some bytes of a file, and warn that it was guessed."""
    import charset_normalizer  # Few files need this library.

    guesses = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES)
    best = guesses.best()
    # A few accented letters fit many code pages, and the Western one is the commonest by far.
    western = any(
        "cp1252" in guess.could_be_from_charset and guess.chaos < 0.1 for guess in guesses
    )
    name = "cp1252" if western or best is None else best.encoding
    warn(f"{path}: is not UTF-8, and was read as {name}; if that is wrong, give --encoding")
    return name


def _is_text(chunks: Iterable[bytes], encoding: str) -> bool:
    """Whether all the chunks decode in this encoding, to text without a NUL."""
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        return not any("\0" in decoder.decode(chunk, final=not chunk) for chunk in chunks)
    except UnicodeError:
        return False


def _first_fault(chunks: Iterable[bytes], encoding: str) -> tuple[int, bytes] | None:
    """Find the first bytes that are no text in this encoding, or return None if there are none.

    Return their line's number, and a sample of bytes from the start of that line. The sample is
    empty if the fault is a NUL.
    """
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    for chunk in chunks:
        try:
            text = decoder.decode(chunk, final=not chunk)
        except UnicodeError as error:
            offset = getattr(error, "start", 0)
            line_start = chunk.rfind(b"\n", 0, offset) + 1
            return line + chunk.count(b"\n", 0, offset), chunk[line_start : line_start + (1 << 16)]
        if "\0" in text:
            return line + text.count("\n", 0, text.index("\0")), b""
        line += text.count("\n")
    return None


def _is_mostly_utf8(chunks: Iterable[bytes]) -> bool:
    """Whether the bytes have faults as UTF-8, but more non-ASCII characters that are valid.

    Then a bad byte is damage, and reading the file in a code page would garble the rest.
    """
    foreign = bad = 0
    for text in codecs.iterdecode(chunks, "utf-8", "replace"):
        foreign += len(text) - len(text.encode("ascii", "ignore"))
        bad += text.count("\ufffd")
    return foreign > 2 * bad > 0


def choose_encoding(path: Path, chunks: Callable[[], Iterable[bytes]], given: str | None) -> str:
    """Return an encoding in which the whole file is text, or raise InputError.

    A byte-order mark comes first, then the `given` encoding, then UTF-8, then a guessed code page.
    UTF-8 is returned as "utf-8-sig". Each call of `chunks` yields the file's bytes anew, and last
    an empty chunk.
    """
    if given is not None:
        try:
            b"x".decode(given, "ignore")
        except LookupError as error:
            raise InputError(f"there is no encoding {given!r}; give one such as cp1252") from error
    declared = _evident_encoding(next(iter(chunks()))) or given
    encoding = declared or "utf-8-sig"
    # Counting lines would take longer than decoding them.
    fault = None if _is_text(chunks(), encoding) else _first_fault(chunks(), encoding)
    sample = fault[1] if fault else b""
    if sample and b"\0" not in sample and not (declared or _is_mostly_utf8(chunks())):
        encoding = _guess_code_page(path, sample)
        fault = _first_fault(chunks(), encoding)
    if fault:
        name = encoding.removesuffix("-sig")
        raise InputError(f"{path}, line {fault[0]}: is not {name} text; save the file as UTF-8")
    return "utf-8-sig" if codecs.lookup(encoding).name == "utf-8" else encoding


def read_bytes(path: Path) -> bytes:
    """Return the contents of a file that may be gzipped. Raise InputError beyond MAX_TEXT_BYTES."""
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
    """Return the text of a file that may be gzipped, as `decode` gives it."""
    return decode(path, read_bytes(path), encoding)


def decode(path: Path, data: bytes, encoding: str | None) -> str:
    """Return the bytes of the file `path` as text, with every line end as a line feed.

    An `encoding` of None is inferred.
    """
    text = data.decode(choose_encoding(path, lambda: [data, b""], encoding))
    return text.replace("\r\n", "\n").replace("\r", "\n")


def unreadable(path: Path, error: OSError) -> InputError:
    """Return the InputError to raise for a file that the system could not read."""
    return InputError(f"{path}: cannot be read ({error.strerror}); check the path")


class Locator:
    """A function from an offset in a file's text to a location such as "a.bif, line 3, column 7".

    It counts lines on from the offset before, since most offsets come in order.
    """

    def __init__(self, path: Path, text: str) -> None:
        self._path, self._text = path, text
        self._last = 0, 1, 0
        """The last offset asked for, the number of its line, and the offset of that line."""

    def __call__(self, offset: int) -> str:
        last, line, start = self._last if self._last[0] <= offset else (0, 1, 0)
        line += self._text.count("\n", last, offset)
        start = max(start, self._text.rfind("\n", last, offset) + 1)
        self._last = offset, line, start
        return f"{self._path}, line {line}, column {offset - start + 1}"


class TokenReader:
    """The base of a parser. A token is the pattern's first group, which a comment leaves empty."""

    def __init__(self, path: Path, text: str, pattern: re.Pattern[str]) -> None:
        self._locate = Locator(path, text)
        self._offset, self._end = 0, len(text)
        self._tokens = (match for match in pattern.finditer(text) if match[1])

    def _next(self) -> str:
        """Consume and return the next token, or "" at the end of the file."""
        match = next(self._tokens, None)
        self._offset = match.start() if match else self._end
        return match[1] if match else ""

    def _place(self) -> str:
        """Return the file, line and column of the last token, for a message."""
        return self._locate(self._offset)

    def _unexpected(self, token: str, expected: str) -> InputError:
        """Return the error for having just read `token` in place of what was `expected`."""
        found = f"found {token[:20]!r}" if token else "the file ends"
        return InputError(f"{self._place()}: expected {expected}, but {found}; correct it")


def unescaped(token: str) -> str:
    """Return a token without any double quotes around it, and with its escapes undone."""
    return re.sub(r'\\(["\\])', r"\1", token[1:-1]) if token.startswith('"') else token


def format_suffix(path: Path) -> str:
    """Return the ending that names a file's format, in lower case: ".bif" for a.BIF.gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def write_lines(path: Path, lines: Iterable[str]) -> None:
    """Replace the file with these lines in UTF-8, gzipped if its name ends in .gz."""
    opener = gzip.open if path.suffix.lower() == ".gz" else open
    with replacing(path) as draft, opener(draft, "wt", encoding="utf-8", newline="\n") as file:
        file.writelines(f"{line}\n" for line in lines)
