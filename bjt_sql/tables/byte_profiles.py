"""One quick pass over all the bytes of a text file, and working copies of it."""

import bz2
import gzip
import io
import lzma
import operator
import re
import tempfile
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import IO, Any, TextIO

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bjt_sql.errors import EngineError, InputError
from bjt_sql.files.text_files import choose_encoding, unreadable

UTF8 = "utf-8-sig"
# A chunk and its masks fit the processor's cache, and the allocator reuses their memory.
_CHUNK_BYTES, _TAIL_BYTES = 120_000, 1 << 16
_EDGES, _SPACES = b',;|\t\r\n"', b" \xc2\xa0"
_PADDED_QUOTE = re.compile(rb'[,;|\t\n]  +"')
_RULE = re.compile(rb"\n[-=]{3}[-=+,;| \t]*\r?\n")
_BLANK_ROW = re.compile(rb'\n[,;|\t" \xc2\xa0]+\r?(\n|\Z)')


def _only_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    members = [
        member
        for member in archive.infolist()
        if not (member.is_dir() or Path(member.filename).name.startswith("."))
    ]
    if len(members) != 1 or members[0].flag_bits & 1:
        raise InputError(f"{archive.filename}: is not one file without a password; unpack it")
    return members[0]


def _unzipped(path: Path) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:  # The member keeps the file open.
        return archive.open(_only_member(archive))


_OPENERS: dict[str, Callable[[Path], Any]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
    ".zst": lambda path: io.BufferedReader(pa.CompressedInputStream(path.open("rb"), "zstd")),
    ".zip": _unzipped,
}


_DAMAGE = EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError


def packing(path: Path) -> str:
    """The ending that names a file's compression, if it has one."""
    return path.suffix.lower() if path.suffix.lower() in _OPENERS else ""


def unpacked(path: Path) -> Path:
    return path.with_suffix("") if packing(path) else path


def table_suffix(path: Path) -> str:
    """The ending that names a file's format, under any compression."""
    return unpacked(path).suffix.lower()


def duckdb_unpacks(path: Path) -> bool:
    """It knows these endings only in lower case."""
    return not packing(path) or path.suffix in (".gz", ".zst")


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    try:
        with _OPENERS[packing(path)](path) if packing(path) else path.open("rb") as file:
            yield file
    except (OSError, *_DAMAGE) as error:
        if isinstance(error, OSError) and error.errno:
            raise unreadable(path, error) from error
        raise InputError(
            f"{path}: is not a whole {packing(path)} file ({error}); copy it again"
        ) from error


@dataclass
class ByteProfile:
    """What a file may hold. A false alarm only costs time."""

    path: Path
    encoding: str = UTF8
    size: int = 0
    """After decompression."""
    longest_chunk: int = 0
    tail: bytes = b""
    has_lf: bool = False
    has_crlf: bool = False
    has_cr: bool = False
    has_tabs: bool = False
    has_quotes: bool = False
    has_empty_quotes: bool = False
    has_apostrophes: bool = False
    has_padding: bool = False
    has_padded_quotes: bool = False
    has_escaped_quotes: bool = False
    has_runs: bool = False
    """Of spaces, or a space that starts a line."""
    has_blank_rows: bool = False
    has_rules: bool = False
    repeats_first_line: bool = False

    @property
    def ends_lines_alike(self) -> bool:
        return not (self.has_cr or (self.has_lf and self.has_crlf))

    @contextmanager
    def lines(self) -> Iterator[TextIO]:
        with open_bytes(self.path) as file, io.TextIOWrapper(file, self.encoding, newline="") as f:
            yield f

    def chunks(self) -> Iterator[bytes]:
        """Whole lines, and last an empty chunk."""
        self.size, first, last = 0, b"", deque[bytes](maxlen=2)
        with open_bytes(self.path) as file:
            while chunk := file.read(_CHUNK_BYTES) + file.readline(1 << 30):
                first = first or b"\n" + chunk[: chunk.find(b"\n") + 1].lstrip(b"\xef\xbb\xbf")
                self._look(lines := b"\n" + chunk)
                if len(first) > 3 and not self.repeats_first_line:
                    # Files that were joined may each have had a byte-order mark.
                    bare = lines.replace(b"\n\xef\xbb\xbf", b"\n") if b"\xef" in lines else lines
                    self.repeats_first_line = bare.find(first, 0 if self.size else 1) >= 0
                self.size += len(chunk)
                self.longest_chunk = max(self.longest_chunk, len(chunk))
                last.append(chunk)
                yield chunk
        self.tail = b"".join(last)[-_TAIL_BYTES:]
        yield b""

    def is_rectangular(self, delimiter: str, width: int) -> bool:
        """Whether there are no quotes, and every line has so many cells. DuckDB takes longer."""
        if self.has_quotes or not delimiter.isascii():
            return False
        line = delimiter.encode() * (width - 1) + b"\n"
        others = bytes(set(range(256)) - set(line) - set(delimiter.encode()))
        with open_bytes(self.path) as file:
            while chunk := file.read(_CHUNK_BYTES) + file.readline():
                marks = chunk.translate(None, others) + (b"" if chunk.endswith(b"\n") else b"\n")
                if marks != line * (len(marks) // len(line)):
                    return False
        return True

    def _look(self, lines: bytes) -> None:
        """They start with a line feed that is not the file's. Masks are quicker than searches."""
        data = np.frombuffer(lines, np.uint8)
        masks = {chr(mark): data == mark for mark in _EDGES + _SPACES if mark in lines}
        feeds, pairs = masks["\n"], 0
        if "\r" in masks:
            pairs = int(np.count_nonzero(masks["\r"][:-1] & feeds[1:]))
            self.has_cr |= bool(np.count_nonzero(masks["\r"]) > pairs)
        self.has_crlf |= bool(pairs)
        self.has_lf = self.has_lf or bool(np.count_nonzero(feeds) - 1 > pairs)
        self.has_tabs |= "\t" in masks
        self.has_apostrophes |= b"'" in lines
        if '"' in masks:
            self.has_quotes = True
            self.has_empty_quotes |= _precedes(masks['"'], masks['"'])
            self.has_escaped_quotes |= b"\\" in lines and b'\\"' in lines
        blanks = reduce(operator.or_, (masks[c] for c in masks if ord(c) in _EDGES))
        if found := [masks[c] for c in masks if ord(c) in _SPACES]:
            spaces = reduce(operator.or_, found)
            if spaces[-1] or _precedes(blanks, spaces) or _precedes(spaces, blanks):
                self.has_padding = True
            if _precedes(spaces, spaces) or (self.has_padding and _precedes(feeds, spaces)):
                self.has_runs = True
                if '"' in masks and _precedes(spaces, masks['"']):
                    self.has_padded_quotes |= bool(_PADDED_QUOTE.search(lines))
            blanks = blanks | spaces
        for stroke in (data == mark for mark in b"-=" if mark in lines and not self.has_rules):
            if _precedes(feeds, stroke):
                self.has_rules = bool(_RULE.search(lines))
        if not self.has_blank_rows and (starts := feeds[:-1] & blanks[1:]).any():
            is_likely = starts[-1] or _precedes(starts, blanks[1:])
            self.has_blank_rows = bool(is_likely and _BLANK_ROW.search(lines))


def _precedes(first: NDArray[np.bool_], second: NDArray[np.bool_]) -> bool:
    return bool((first[:-1] & second[1:]).any())


def in_utf8(path: Path, encoding: str | None, held: ExitStack, *, name: Path) -> ByteProfile:
    """The survey of the file, or of a copy if it has another encoding. Messages use `name`."""
    profile = ByteProfile(path)
    profile.encoding = choose_encoding(name, profile.chunks, encoding)
    if profile.encoding == UTF8:
        return profile
    with profile.lines() as file:
        copy = working_copy(name, iter(lambda: file.read(_CHUNK_BYTES), ""), held)
    return in_utf8(copy, UTF8, held, name=name)


def working_copy(name: Path, texts: Iterable[str], held: ExitStack) -> Path:
    """A UTF-8 file that lasts as long as `held`."""
    with working_file(name, held) as (path, file):
        file.writelines(texts)
    return path


@contextmanager
def working_path(name: Path, held: ExitStack) -> Iterator[Path]:
    """Where to write a copy that lasts as long as `held`."""
    try:
        yield Path(held.enter_context(tempfile.TemporaryDirectory(prefix="bjt-"))) / "copy"
    except OSError as error:
        raise EngineError(f"{name}: no room for a working copy ({error}); set TMPDIR") from error


@contextmanager
def working_file(name: Path, held: ExitStack) -> Iterator[tuple[Path, TextIO]]:
    with working_path(name, held) as path, path.open("w", encoding="utf-8", newline="") as file:
        yield path, file
