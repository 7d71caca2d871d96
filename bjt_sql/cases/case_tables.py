"""A table of cases: where it is, how it is opened, and which of its columns name variables."""

import dataclasses
import glob
import itertools
import os
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from sqlglot import exp

from bjt_sql.catalog.catalog import Catalog
from bjt_sql.engines.base import Engine
from bjt_sql.engines.connecting import OpenDatabases
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.errors import InputError, errors_at
from bjt_sql.model.states import variables_named
from bjt_sql.tables.partitions import matched_parts, parts_of, table_root
from bjt_sql.tables.relations import DatabaseTable, Frame, Relation, SparkFrame, TableFile, is_path
from bjt_sql.tables.table_scans import READ_FAULTS, Column, Scan, TextOptions


@dataclass(frozen=True)
class Cases:
    """A table of cases as the user gave it, not yet opened."""

    location: str
    """What messages call the table, such as its path or "the cases"."""
    relation: Relation

    @classmethod
    def of(cls, cases: object, text: TextOptions, has_table: Callable[[str], bool]) -> "Cases":
        """Return the cases for a frame, a table's name, a file, a folder or a pattern of files.

        `text` says how to read text files, and `has_table` whether the database has a table of some
        name. Raises InputError if a path or pattern names no file.
        """
        if not isinstance(cases, str | os.PathLike):
            return cls("the cases", Frame.of(cases))
        name = os.fspath(cases)
        is_bare = isinstance(cases, str) and os.sep not in name and "*" not in name
        if is_bare and not is_path(name, has_table):
            return cls(f"table {name!r}", DatabaseTable(name))
        path = Path(name).absolute()
        if path.is_file():
            root, files = path.parent, [path]
        elif path.is_dir():
            root, files = path, parts_of(path)
        else:
            fixed = itertools.takewhile(lambda part: not glob.has_magic(part), Path(name).parts)
            root = Path(*fixed).absolute()
            matches = sorted(glob.glob(name, recursive=True))  # noqa: PTH207
            files = matched_parts([Path(match).absolute() for match in matches], root)
        if not files:
            raise InputError(f"{name}: names no file; give a file, or a pattern such as 'in/*.csv'")
        options = dataclasses.replace(text, trim=False, cases=True)
        return cls(name, TableFile(table_root(root, files), options, tuple(files)))

    @property
    def files(self) -> list[Path]:
        """The files that hold the cases. There are none for a frame or a database's table."""
        return self.relation.files if isinstance(self.relation, TableFile) else []

    @property
    def is_on_spark(self) -> bool:
        """Whether the cases are a Spark DataFrame."""
        return isinstance(self.relation, SparkFrame)

    def unread_partition(self, key: str) -> Path | None:
        """Return a folder such as `key=1` that holds the cases but adds no column, or None."""
        if not isinstance(self.relation, TableFile):
            return None
        folders = self.relation.path, *self.relation.path.parents
        return next((f for f in folders if f.name.lower().startswith(f"{key.lower()}=")), None)

    def is_rereadable(self, scan: Scan) -> bool:
        """Whether the scan of these cases may safely be run more than once.

        A database's view may not: it may read a stream, which a second reading would find empty.
        """
        if not isinstance(self.relation, DatabaseTable):
            return not self.is_on_spark
        return isinstance(scan.source, exp.Table) and scan.engine.is_stored(scan.source)

    def scan(self, databases: OpenDatabases) -> Scan:
        """Open the cases for reading, and raise InputError if two columns share a name.

        Several files follow each other in the order of their names.
        """
        with errors_at(self.location, *READ_FAULTS):
            scan = self.relation.scan(databases)
            names = Counter(column.name for column in scan.columns)
            if max(names.values()) > 1:
                raise InputError(
                    f"two columns are named {names.most_common(1)[0][0]!r}; rename one"
                )
        return scan


def variable_columns(columns: Iterable[Column], variables: Collection[str]) -> dict[str, Column]:
    """Return the column of each of these variables that has one, in the order of the columns."""
    by_name = {column.name: column for column in columns}
    named = variables_named(by_name, variables)
    return {named[name]: column for name, column in by_name.items() if name in named}


@contextmanager
def reading_cases(
    catalog: Catalog, cases: Cases, *, in_database: bool
) -> Iterator[tuple[Engine, Scan, OpenDatabases]]:
    """Open the cases, and yield the engine to work on, their scan, and the open databases.

    The scan may be on another engine, from which the cases must then be copied. `in_database` says
    that a table will be left in the caller's database, which is then the engine to work on.
    """
    with ExitStack() as stack:
        if cases.is_on_spark and not (in_database and catalog.borrowed):
            databases = stack.enter_context(catalog.open_databases())
            scan = cases.scan(databases)
            yield scan.engine, scan, databases
            return
        is_table = isinstance(cases.relation, DatabaseTable)
        if (in_database or is_table) and catalog.borrowed is None:
            purpose = "leave a table in" if in_database else f"hold {cases.location}"
            raise InputError(f"there is no database to {purpose}; give one with --database")
        home = catalog.borrowed if in_database else catalog.work
        if is_table or (in_database and isinstance(home, DuckDB)):
            databases = stack.enter_context(catalog.open_databases())
            home = databases.work_in_place(None, writing=in_database)
        else:
            # On an engine of their own, the cases arrive in small batches that all threads share,
            # however a file is divided. Also, the caller's settings might not keep their order.
            reader = stack.enter_context(DuckDB.in_memory(catalog.work.limits))
            databases = stack.enter_context(OpenDatabases(reader, catalog.borrowed))
        assert home is not None
        stack.enter_context(home.locked())
        yield home, cases.scan(databases), databases
