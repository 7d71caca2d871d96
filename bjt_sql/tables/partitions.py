"""A table in many files, and the columns that Hive keeps in the names of their folders."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote

from bjt_sql.errors import InputError
from bjt_sql.files.text_files import unreadable
from bjt_sql.tables.byte_profiles import table_suffix

PLAIN_SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx")
TABLE_SUFFIXES = (*PLAIN_SUFFIXES, ".tab", ".jsonl", ".ndjson", ".xlsm")
VAGUE_SUFFIXES = (".txt", ".dat", ".json")
"""Of files that often hold something other than a table."""
Partition = dict[str, str | None]
_PARTITION = re.compile(r"([^=]+)=(.*)")
# As Spark, Hive, Dask, Arrow, Polars and DuckDB name them.
_PART = re.compile(r"(part[-.]\d|data_\d|\d{6}_\d|\d{8}\.parquet|[0-9a-f]{32}).*")
_NULL = "__HIVE_DEFAULT_PARTITION__"


def _is_marker(name: str) -> bool:
    is_data = "=" in name or table_suffix(Path(name)) in TABLE_SUFFIXES
    return name.startswith((".", "~$")) or (name.startswith("_") and not is_data)


def _entries(folder: Path) -> list[Path]:
    try:
        return sorted(entry for entry in folder.iterdir() if not _is_marker(entry.name))
    except OSError as error:
        raise unreadable(folder, error) from error


def _files(folder: Path) -> Iterator[Path]:
    logs = "_delta_log", ".hoodie", "metadata/*.metadata.json"
    if any(any(folder.glob(log)) for log in logs):
        raise InputError(f"{folder}: may hold files of earlier versions; export it as Parquet")
    for entry in _entries(folder):
        if not entry.is_dir():
            yield entry
        elif not (entry.is_symlink() and folder.resolve().is_relative_to(entry.resolve())):
            yield from _files(entry)


def parts_of(folder: Path) -> list[Path]:
    """The files of the table that a folder holds, in the order of their names."""
    files = list(_files(folder))
    sure = [f for f in files if table_suffix(f) in TABLE_SUFFIXES or _is_part(f)]
    return sure or [file for file in files if table_suffix(file) in VAGUE_SUFFIXES]


def matched_parts(paths: Sequence[Path], root: Path) -> list[Path]:
    """The files that a pattern's matches stand for, without markers such as `_SUCCESS`."""
    wanted = [p for p in paths if not any(map(_is_marker, p.relative_to(root).parts))] or paths
    files = (file for path in wanted for file in (parts_of(path) if path.is_dir() else [path]))
    return list(dict.fromkeys(files))


def _is_part(file: Path) -> bool:
    suffix = table_suffix(file)
    is_table = suffix in (*TABLE_SUFFIXES, *VAGUE_SUFFIXES) or not suffix[1:].isalpha()
    return is_table and bool(_PART.fullmatch(file.name))


def is_written_in_parts(folder: Path) -> bool:
    """Whether it holds nothing but what a program such as Spark writes for one table."""
    if not os.access(folder, os.R_OK | os.X_OK) or not (entries := _entries(folder)):
        return False
    if folder.suffix.lower() in TABLE_SUFFIXES:
        return True
    # People too call their files data_1.csv.
    is_marked = "=" in folder.name or (folder / "_SUCCESS").exists()
    return all(
        _PARTITION.fullmatch(entry.name) and is_written_in_parts(entry)
        if entry.is_dir()
        else _is_part(entry) and (is_marked or not entry.name.startswith("data_"))
        for entry in entries
    )


def table_root(folder: Path, files: Sequence[Path]) -> Path:
    """Where a table starts, if a user has named only one of its partitions."""
    if not all(map(_is_part, files)):
        return folder
    while (named := _PARTITION.fullmatch(folder.name)) and os.access(folder.parent, os.R_OK):
        if not all(entry.name.startswith(f"{named[1]}=") for entry in _entries(folder.parent)):
            break
        folder = folder.parent
    return folder


def partitions(root: Path, files: Sequence[Path]) -> list[Partition]:
    """For each file, what the folders between it and the root say. All have the same keys."""
    found = [
        {
            unquote(named[1]): None if named[2] in (_NULL, "") else unquote(named[2])
            for folder in file.relative_to(root).parts[:-1]
            if (named := _PARTITION.fullmatch(folder))
        }
        for file in files
    ]
    for file, partition in zip(files, found, strict=True):
        if partition.keys() != found[0].keys():
            raise InputError(f"{file}: is not partitioned like {files[0]}; move one of them")
    return found
