"""The bytes of a table file: decompressing them, profiling them in one pass, and copying them."""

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
_CHUNK_BYTES = 120_000
"""The size of a read. A chunk and its masks fit the processor's cache, and the allocator reuses
their memory.
"""
_TAIL_BYTES = 1 << 16
"""How much of the end of a file is kept, to look for a footer in."""
_EDGES = b',;|\t\r\n"'
"""The bytes that may lie at the edge of a cell."""
_SPACES = b" \xc2\xa0"
"""The bytes of a space and of a no-break space."""
_PADDED_QUOTE = re.compile(rb'[,;|\t\n]  +"')
_RULE = re.compile(rb"\n[-=]{3}[-=+,;| \t]*\r?\n")
_BLANK_ROW = re.compile(rb'\n[,;|\t" \xc2\xa0]+\r?(\n|\Z)')


def _only_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    """Return the archive's one visible file, or raise InputError if it is not alone and
    unlocked.
    """
    members = [
        member
        for member in archive.infolist()
        if not (member.is_dir() or Path(member.filename).name.startswith("."))
    ]
    if len(members) != 1 or members[0].flag_bits & 1:
        raise InputError(f"{archive.filename}: is not one file without a password; unpack it")
    return members[0]


def _open_zip(path: Path) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:  # The member keeps the file open.
        return archive.open(_only_member(archive))


_OPENERS: dict[str, Callable[[Path], Any]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
    ".zst": lambda path: io.BufferedReader(pa.CompressedInputStream(path.open("rb"), "zstd")),
    ".zip": _open_zip,
}
"""The function that opens a compressed file, by the file's ending."""


_DECOMPRESSION_ERRORS = (
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    NotImplementedError,
)


def compression_suffix(path: Path) -> str:
    """Return the ending that names a file's compression, such as ".gz", or "" if it has none."""
    return path.suffix.lower() if path.suffix.lower() in _OPENERS else ""


def without_compression(path: Path) -> Path:
    """Return the path without the ending of its compression: a.csv for a.csv.gz."""
    return path.with_suffix("") if compression_suffix(path) else path


def table_suffix(path: Path) -> str:
    """Return the ending that names a file's format, in lower case: ".csv" for a.CSV.gz."""
    return without_compression(path).suffix.lower()


def duckdb_can_decompress(path: Path) -> bool:
    """Whether the file is uncompressed, or compressed in a way that DuckDB reads by itself.

    DuckDB knows the endings only in lower case.
    """
    return not compression_suffix(path) or path.suffix in (".gz", ".zst")


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Open a file for reading its decompressed bytes. A fault in reading raises InputError."""
    try:
        with (
            _OPENERS[compression_suffix(path)](path)
            if compression_suffix(path)
            else path.open("rb") as file
        ):
            yield file
    except (OSError, *_DECOMPRESSION_ERRORS) as error:
        if isinstance(error, OSError) and error.errno:
            raise unreadable(path, error) from error
        raise InputError(
            f"{path}: is not a whole {compression_suffix(path)} file ({error}); copy it again"
        ) from error


@dataclass
class ByteProfile:
    """The irregularities that a text file may have, as one pass over its bytes finds them.

    Exhausting `chunks()` fills in the fields. A flag may be set needlessly, which only costs time.
    """

    path: Path
    encoding: str = UTF8
    size: int = 0
    """The number of bytes after decompression."""
    longest_chunk: int = 0
    """The bytes in the longest chunk, which no line exceeds."""
    tail: bytes = b""
    """The last bytes of the file."""
    has_lf: bool = False
    """Whether a line ends in a line feed alone. The next two are for the other line ends."""
    has_crlf: bool = False
    has_cr: bool = False
    has_tabs: bool = False
    has_quotes: bool = False
    has_empty_quotes: bool = False
    """Whether two double quotes are adjacent."""
    has_apostrophes: bool = False
    has_padding: bool = False
    """Whether a space lies at the edge of a cell."""
    has_padded_quotes: bool = False
    """Whether several spaces come before an opening quote."""
    has_escaped_quotes: bool = False
    """Whether a backslash comes before a double quote."""
    has_runs: bool = False
    """Whether there are consecutive spaces, or a space that starts a line."""
    has_blank_rows: bool = False
    """Whether a line holds only delimiters, quotes and spaces."""
    has_rules: bool = False
    """Whether there is a line such as `----+----`."""
    repeats_first_line: bool = False

    @property
    def ends_lines_alike(self) -> bool:
        """Whether all lines end in LF, or all in CRLF."""
        return not (self.has_cr or (self.has_lf and self.has_crlf))

    @contextmanager
    def lines(self) -> Iterator[TextIO]:
        """Open the file as text, with its line ends untranslated."""
        with open_bytes(self.path) as file, io.TextIOWrapper(file, self.encoding, newline="") as f:
            yield f

    def chunks(self) -> Iterator[bytes]:
        """Yield the file in chunks of whole lines, then an empty one, and fill in the profile."""
        self.size = 0
        first_line = b""
        last_chunks = deque[bytes](maxlen=2)
        with open_bytes(self.path) as file:
            while chunk := file.read(_CHUNK_BYTES) + file.readline(1 << 30):
                first_line = first_line or b"\n" + chunk[: chunk.find(b"\n") + 1].lstrip(
                    b"\xef\xbb\xbf"
                )
                lines = b"\n" + chunk
                self._note_features(lines)
                if len(first_line) > 3 and not self.repeats_first_line:
                    # Files that were joined may each have had a byte-order mark.
                    bare = lines.replace(b"\n\xef\xbb\xbf", b"\n") if b"\xef" in lines else lines
                    self.repeats_first_line = bare.find(first_line, 0 if self.size else 1) >= 0
                self.size += len(chunk)
                self.longest_chunk = max(self.longest_chunk, len(chunk))
                last_chunks.append(chunk)
                yield chunk
        self.tail = b"".join(last_chunks)[-_TAIL_BYTES:]
        yield b""

    def is_rectangular(self, delimiter: str, width: int) -> bool:
        """Whether the file has no quotes, and `width` cells on every line.

        This is quicker than having DuckDB check the file.
        """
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

    def _note_features(self, lines: bytes) -> None:
        """Set the flag of each irregularity in `lines`, which is a line feed and then a chunk.

        NumPy masks, one for each byte of interest, are quicker than searches. So a regular
        expression runs only where the masks show that it might match.
        """
        data = np.frombuffer(lines, np.uint8)
        masks = {chr(mark): data == mark for mark in _EDGES + _SPACES if mark in lines}
        line_feeds, crlf_count = masks["\n"], 0
        if "\r" in masks:
            crlf_count = int(np.count_nonzero(masks["\r"][:-1] & line_feeds[1:]))
            self.has_cr |= bool(np.count_nonzero(masks["\r"]) > crlf_count)
        self.has_crlf |= bool(crlf_count)
        self.has_lf = self.has_lf or bool(np.count_nonzero(line_feeds) - 1 > crlf_count)
        self.has_tabs |= "\t" in masks
        self.has_apostrophes |= b"'" in lines
        if '"' in masks:
            self.has_quotes = True
            self.has_empty_quotes |= _precedes(masks['"'], masks['"'])
            self.has_escaped_quotes |= b"\\" in lines and b'\\"' in lines
        blanks = reduce(operator.or_, (masks[c] for c in masks if ord(c) in _EDGES))
        if space_masks := [masks[c] for c in masks if ord(c) in _SPACES]:
            spaces = reduce(operator.or_, space_masks)
            if spaces[-1] or _precedes(blanks, spaces) or _precedes(spaces, blanks):
                self.has_padding = True
            if _precedes(spaces, spaces) or (self.has_padding and _precedes(line_feeds, spaces)):
                self.has_runs = True
                if '"' in masks and _precedes(spaces, masks['"']):
                    self.has_padded_quotes |= bool(_PADDED_QUOTE.search(lines))
            blanks = blanks | spaces
        for stroke in (data == mark for mark in b"-=" if mark in lines and not self.has_rules):
            if _precedes(line_feeds, stroke):
                self.has_rules = bool(_RULE.search(lines))
        if not self.has_blank_rows and (starts := line_feeds[:-1] & blanks[1:]).any():
            is_likely = starts[-1] or _precedes(starts, blanks[1:])
            self.has_blank_rows = bool(is_likely and _BLANK_ROW.search(lines))


def _precedes(first: NDArray[np.bool_], second: NDArray[np.bool_]) -> bool:
    """Whether a byte in the mask `first` comes directly before one in the mask `second`."""
    return bool((first[:-1] & second[1:]).any())


def profile_as_utf8(
    path: Path, encoding: str | None, stack: ExitStack, *, name: Path
) -> ByteProfile:
    """Return the profile of a text file or, if it is not UTF-8, of a temporary copy in UTF-8.

    An `encoding` of None is inferred. The copy lasts until `stack` closes. Messages call the file
    `name`.
    """
    profile = ByteProfile(path)
    profile.encoding = choose_encoding(name, profile.chunks, encoding)
    if profile.encoding == UTF8:
        return profile
    with profile.lines() as file:
        copy = temporary_copy(name, iter(lambda: file.read(_CHUNK_BYTES), ""), stack)
    return profile_as_utf8(copy, UTF8, stack, name=name)


def temporary_copy(name: Path, texts: Iterable[str], stack: ExitStack) -> Path:
    """Write the texts to a UTF-8 file that lasts until `stack` closes, and return its path.

    `name` is the original file, for messages.
    """
    with temporary_file(name, stack) as (path, file):
        file.writelines(texts)
    return path


@contextmanager
def temporary_path(name: Path, stack: ExitStack) -> Iterator[Path]:
    """Yield a path at which to write a copy of the file `name`, which lasts until `stack` closes.

    An OSError in the block is reported as a lack of room.
    """
    try:
        yield Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="bjt-"))) / "copy"
    except OSError as error:
        raise EngineError(f"{name}: no room for a working copy ({error}); set TMPDIR") from error


@contextmanager
def temporary_file(name: Path, stack: ExitStack) -> Iterator[tuple[Path, TextIO]]:
    """Yield a `temporary_path`, and the file there open for writing UTF-8 text."""
    with temporary_path(name, stack) as path, path.open("w", encoding="utf-8", newline="") as file:
        yield path, file
