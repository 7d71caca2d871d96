"""The bytes of a table file, which may be compressed."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from bjt_sql.errors import InputError
from bjt_sql.files.text_files import unreadable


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
