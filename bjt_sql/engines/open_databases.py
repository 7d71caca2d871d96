"""The databases that one call has open."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from bjt_sql.engines.base import Engine
from bjt_sql.engines.connecting import open_database
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.engines.duckdb.files import open_file
from bjt_sql.errors import InputError


class OpenDatabases(ExitStack):
    """What must stay open while users' tables are read. No lock outlasts it."""

    def __init__(self, work: DuckDB, borrowed: Engine | None = None) -> None:
        super().__init__()
        self.work = work
        """Where files and frames are read."""
        self._borrowed = borrowed
        self._files: dict[Path, DuckDB] = {}

    def __enter__(self) -> Self:
        if self._borrowed is not None:
            self.enter_context(self._borrowed.working())
        return self

    def database(self, path: Path | None, *, use: bool = True, writing: bool = False) -> Engine:
        """With `use`, bare names mean the file's own tables and macros."""
        if path is None:
            return self._borrowed or self.work
        if path not in self._files:
            host = self._borrowed if isinstance(self._borrowed, DuckDB) else None
            if host is not None and host.file and host.catalog_of(path):
                self._files[path] = host
                return host
            engine = open_file(path, self.work.limits, writing=writing, host=host)
            self._files[path] = self.enter_context(engine)
            if use:
                engine.using_file()
        return self._files[path]

    def spark(self, session: Any) -> Any:
        """The engine of a DataFrame's session."""
        if getattr(self._borrowed, "session", None) is session:
            return self._borrowed
        return open_database(session, self.work.limits)

    def make_way(self) -> None:
        """For a DuckDB relation, which cannot run beside an unfinished result."""
        if self._borrowed is not None:
            self._borrowed.expect_arrow()

    def work_in_place(self, file: Path | None, *, use: bool = True, writing: bool) -> Engine:
        """The engine that then does all the work: the caller's, or else that of this file."""
        if writing and not (self._borrowed or file):
            raise InputError("there is no database to leave tables in; give one with --database")
        home = self._borrowed or self.database(file, use=use, writing=writing)
        if isinstance(home, DuckDB):
            # A fault in a file must not abort the caller's transaction.
            self.work = self.enter_context(home.sibling()) if home.aborts_on_error() else home
        return home
