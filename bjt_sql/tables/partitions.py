"""A table in many files, and the columns that Hive keeps in the names of their folders.

A *part* is one of those files. A *partition* is what folders such as `year=2024` say of its rows.
"""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote

from bjt_sql.errors import InputError
from bjt_sql.files.text_files import unreadable
from bjt_sql.tables.byte_profiles import table_suffix

PLAIN_SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx")
"""The endings that mark a file as a table wherever it lies."""
TABLE_SUFFIXES = (*PLAIN_SUFFIXES, ".tab", ".jsonl", ".ndjson", ".xlsm")
"""The endings of all formats that hold only tables."""
VAGUE_SUFFIXES = (".txt", ".dat", ".json")
"""The endings of files that may hold a table, but often hold something else."""
Partition = dict[str, str | None]
"""The value of each partition column for one file. None is NULL."""
_KEY_AND_VALUE = re.compile(r"([^=]+)=(.*)")
_PART_NAME = re.compile(r"(part[-.]\d|data_\d|\d{6}_\d|\d{8}\.parquet|[0-9a-f]{32}).*")
"""The names that Spark, Hive, Dask, Arrow, Polars and DuckDB give to parts."""
_NULL = "__HIVE_DEFAULT_PARTITION__"


def _is_marker(name: str) -> bool:
    """Whether a name is that of a hidden file, a lock file or a marker such as `_SUCCESS`."""
    is_data = "=" in name or table_suffix(Path(name)) in TABLE_SUFFIXES
    return name.startswith((".", "~$")) or (name.startswith("_") and not is_data)


def _entries(folder: Path) -> list[Path]:
    """Return a folder's files and folders in order, without markers."""
    try:
        return sorted(entry for entry in folder.iterdir() if not _is_marker(entry.name))
    except OSError as error:
        raise unreadable(folder, error) from error


def _walk(folder: Path) -> Iterator[Path]:
    """Yield all the files under a folder, without markers.

    Raise InputError for a Delta, Hudi or Iceberg table, whose files may be of earlier versions.
    """
    logs = "_delta_log", ".hoodie", "metadata/*.metadata.json"
    if any(any(folder.glob(log)) for log in logs):
        raise InputError(f"{folder}: may hold files of earlier versions; export it as Parquet")
    for entry in _entries(folder):
        if not entry.is_dir():
            yield entry
        elif not (entry.is_symlink() and folder.resolve().is_relative_to(entry.resolve())):
            yield from _walk(entry)


def parts_of(folder: Path) -> list[Path]:
    """Return the files of the table that a folder holds, in the order of their names.

    Files with VAGUE_SUFFIXES and no part's name count only if there are no others.
    """
    files = list(_walk(folder))
    sure = [f for f in files if table_suffix(f) in TABLE_SUFFIXES or _is_part(f)]
    return sure or [file for file in files if table_suffix(file) in VAGUE_SUFFIXES]


def matched_parts(paths: Sequence[Path], root: Path) -> list[Path]:
    """Return the files that a glob's matches under `root` stand for: a folder stands for its parts.

    Markers such as `_SUCCESS` are left out, unless nothing else matched.
    """
    wanted = [p for p in paths if not any(map(_is_marker, p.relative_to(root).parts))] or paths
    files = (file for path in wanted for file in (parts_of(path) if path.is_dir() else [path]))
    return list(dict.fromkeys(files))


def _is_part(file: Path) -> bool:
    """Whether a file is named as programs name the parts of a table, such as part-0.csv."""
    suffix = table_suffix(file)
    is_table = suffix in (*TABLE_SUFFIXES, *VAGUE_SUFFIXES) or not suffix[1:].isalpha()
    return is_table and bool(_PART_NAME.fullmatch(file.name))


def holds_only_parts(folder: Path) -> bool:
    """Whether a folder holds only the parts and partitions of one table, as Spark writes them.

    A folder that is named like a table file, such as sales.parquet, is taken to do so.
    """
    if not os.access(folder, os.R_OK | os.X_OK) or not (entries := _entries(folder)):
        return False
    if folder.suffix.lower() in TABLE_SUFFIXES:
        return True
    # People too call their files data_1.csv.
    is_marked = "=" in folder.name or (folder / "_SUCCESS").exists()
    return all(
        _KEY_AND_VALUE.fullmatch(entry.name) and holds_only_parts(entry)
        if entry.is_dir()
        else _is_part(entry) and (is_marked or not entry.name.startswith("data_"))
        for entry in entries
    )


def table_root(folder: Path, files: Sequence[Path]) -> Path:
    """Return the top folder of the table whose `files` lie in `folder`.

    That is above `folder` if the user has named only one partition, such as sales/year=2024.
    """
    if not all(map(_is_part, files)):
        return folder
    while (named := _KEY_AND_VALUE.fullmatch(folder.name)) and os.access(folder.parent, os.R_OK):
        if not all(entry.name.startswith(f"{named[1]}=") for entry in _entries(folder.parent)):
            break
        folder = folder.parent
    return folder


def partitions(root: Path, files: Sequence[Path]) -> list[Partition]:
    """Return each file's partition, from the folders between the file and `root`.

    Raise InputError unless all have the same keys.
    """
    all_partitions = [
        {
            unquote(match[1]): None if match[2] in (_NULL, "") else unquote(match[2])
            for folder in file.relative_to(root).parts[:-1]
            if (match := _KEY_AND_VALUE.fullmatch(folder))
        }
        for file in files
    ]
    for file, partition in zip(files, all_partitions, strict=True):
        if partition.keys() != all_partitions[0].keys():
            raise InputError(f"{file}: is not partitioned like {files[0]}; move one of them")
    return all_partitions
