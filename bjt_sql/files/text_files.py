"""Reading and writing a text file, and naming a place in it."""

import gzip
import re
import zlib
from collections.abc import Iterable
from pathlib import Path

from bjt_sql.errors import InputError
from bjt_sql.files.atomic import replacing
from bjt_sql.files.encodings import choose_encoding

MAX_TEXT_BYTES = 1 << 28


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
