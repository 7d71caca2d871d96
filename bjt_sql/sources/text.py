"""Reading a text file, and naming a place in it."""

import codecs
import gzip
import zlib
from pathlib import Path

from bjt_sql.errors import InputError

MAX_TEXT_BYTES = 1 << 30

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(start: bytes) -> str:
    """The encoding that a file's first bytes declare; without a mark, UTF-8."""
    return next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")


def read_text(path: Path) -> str:
    """The text of a file that may be gzipped, with plain line ends."""
    data = bytearray()
    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            while chunk := file.read(1 << 22):
                data += chunk
                if len(data) > MAX_TEXT_BYTES:
                    raise InputError(
                        f"{path}: holds over 1 GiB of text; use Parquet tables instead"
                    )
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: is not a whole gzip file ({error}); copy it again") from error
    except OSError as error:
        raise unreadable(path, error) from error
    try:
        text = data.decode(encoding_of(bytes(data[:4])))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: is not UTF-8 text; save it as UTF-8") from error
    if "\0" in text:
        raise InputError(f"{place(path, text, text.index(chr(0)))}: is not text; save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot be read ({error.strerror}); check the path")


def place(path: Path, text: str, offset: int) -> str:
    line, column = text.count("\n", 0, offset) + 1, offset - text.rfind("\n", 0, offset)
    return f"{path}, line {line}, column {column}"


def format_suffix(path: Path) -> str:
    """The ending that names a file's format, under any `.gz`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix
