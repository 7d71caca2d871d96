"""Users' database files.

DuckDB lets a process attach a file once, and lets a writer have it alone. So all who need a file
share one attachment, and a job waits while another job of ours is in its way.
"""

import logging
import os
import re
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import duckdb

from bjt_sql import sql
from bjt_sql.engines.duckdb.engine import ATTACHED, DuckDB, Limits
from bjt_sql.engines.duckdb.results import translated
from bjt_sql.engines.threads import lock_for
from bjt_sql.errors import BjtError, EngineError, InputError

_RESERVED = ("memory", "main", "temp", "system", "information_schema", "pg_catalog")
_PAUSE_SECONDS = 0.2


@dataclass
class _Attachment:
    root: DuckDB
    writing: bool
    is_new: bool
    """Whether attaching it made the file."""
    users: list[int] = field(default_factory=list)
    """Their threads."""


_attachments: dict[tuple[int, Path], _Attachment] = {}
"""By process, since a forked child cannot use its parent's."""


class _Busy(Exception):
    pass


def open_file(
    path: Path, limits: Limits, *, writing: bool = False, host: DuckDB | None = None
) -> DuckDB:
    """A connection of its own to the file. Unless `writing`, the file is left exactly as it is.

    `host` is a connection that may have it attached already.
    """
    if host is not None and (catalog := host.catalog_of(path)):
        return host.sibling(catalog)
    if not path.is_file() and not (writing and path.absolute().parent.is_dir()):
        raise InputError(f"{path}: there is no such database file; check the path")
    key, announced = (os.getpid(), path.resolve()), False
    while True:
        with suppress(_Busy), lock_for(_Attachment):
            return _join(key, path, limits, writing=writing)
        if not announced:
            logging.getLogger("bjt_sql").info("waiting for another job to finish with %s", path)
            announced = True
        time.sleep(_PAUSE_SECONDS)


def _join(key: tuple[int, Path], path: Path, limits: Limits, *, writing: bool) -> DuckDB:
    thread = threading.get_ident()
    # Whoever waits while holding a file may wait for ever.
    may_wait = not any(
        process == key[0] and thread in other.users
        for (process, _), other in [*_attachments.items()]
    )
    if key not in _attachments:
        is_new = not path.exists()
        root = _attach(path, limits, writing=writing, may_wait=may_wait)
        _attachments[key] = _Attachment(root, writing, is_new)
    attachment = _attachments[key]
    if writing and not attachment.writing:
        if may_wait:
            raise _Busy
        raise InputError(f"{path}: is open for reading in this process; close it there first")

    def leave() -> None:
        with lock_for(_Attachment):
            attachment.users.remove(thread)
            if not attachment.users:
                _close(_attachments.pop(key), key[1])

    attachment.users.append(thread)
    engine = attachment.root.sibling(attachment.root.catalog, afterwards=leave)
    engine.file = path.absolute()
    return engine


def _close(attachment: _Attachment, path: Path) -> None:
    """Let go of a file. A new one is removed if the job failed before it had left a table there."""
    with attachment.root as root, suppress(BjtError):
        here = sql.equal(sql.column("database_name"), sql.literal(root.catalog))
        if attachment.is_new and not root.listing("tables", "table_name", where=[here]):
            path.unlink(missing_ok=True)  # While it is locked, so that no other job has filled it.


def _attach(path: Path, limits: Limits, *, writing: bool, may_wait: bool) -> DuckDB:
    engine = DuckDB.in_memory(limits)
    try:
        assert engine.folder is not None
        (engine.folder / _sign(os.getpid())).touch()
        for is_last in False, True:  # The holder may have gone before we looked for its sign.
            try:
                return _named(engine, path, writing=writing)
            except EngineError as error:
                if isinstance(error.__cause__, duckdb.ResourceInUseException):
                    engine.close()
                    return _the_callers(path, limits)
                _diagnose(path, error, may_wait=may_wait, is_last=is_last)
        raise AssertionError
    except BaseException:
        engine.close()
        raise


def _sign(process: object) -> str:
    """A file in our temporary folder, by which other jobs know that we will soon let go."""
    return f"attached-by-{process}"


def _diagnose(path: Path, error: EngineError, *, may_wait: bool, is_last: bool) -> None:
    if "lock" not in str(error).lower().replace("block", ""):
        raise InputError(f"{path}: is damaged or not a DuckDB file ({error})") from error
    holder = re.search(r"\(PID (\d+)\)", str(error))
    if may_wait and holder and any(Path(tempfile.gettempdir()).glob(f"bjt-*/{_sign(holder[1])}")):
        raise _Busy
    if is_last:
        raise EngineError(f"{path} is locked by another program; close it there") from error


def _named(engine: DuckDB, path: Path, *, writing: bool) -> DuckDB:
    """Under the name that DuckDB gives the file, unless that would hide something else."""
    name = next(filter(None, path.name.split(".")), "main")
    engine.attach(
        path, ("READ_ONLY", not writing), name=ATTACHED if name.lower() in _RESERVED else name
    )
    if any(schema[1].lower() == name.lower() for schema in engine.schemas().values()):
        engine.detach()
        engine.attach(path, ("READ_ONLY", not writing))
    return engine


def _the_callers(path: Path, limits: Limits) -> DuckDB:
    """This process has the file open already, and may let us share its instance."""
    for read_only in False, True:
        with suppress(BjtError), translated():
            engine = DuckDB(duckdb.connect(path, read_only=read_only), limits).owned()
            engine.catalog = engine.run(sql.select([sql.call("CURRENT_DATABASE")]))[0][0]
            return engine
    raise InputError(f"{path}: is attached to a connection in this process; pass that connection")
