"""Opening users' DuckDB files.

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

_RESERVED_NAMES = ("memory", "main", "temp", "system", "information_schema", "pg_catalog")
"""The names of DuckDB's own catalogs and schemas, which an attached file must not take."""
_PAUSE_SECONDS = 0.2
"""The pause between tries at a file that another job has."""


@dataclass
class _Attachment:
    """A file that this process has attached, and who is using it."""

    root: DuckDB
    """The engine that holds the file open. Each user gets a sibling of it."""
    writing: bool
    is_new: bool
    """Whether attaching the file created it."""
    users: list[int] = field(default_factory=list)
    """The thread id of each open sibling."""


_attachments: dict[tuple[int, Path], _Attachment] = {}
"""The attachments by process id and resolved path. A forked child cannot use its parent's."""


class _Busy(Exception):
    """Another job of ours has the file, and will let go of it."""


def open_file(
    path: Path, limits: Limits, *, writing: bool = False, host: DuckDB | None = None
) -> DuckDB:
    """Open a new connection to a DuckDB file, waiting while another job of ours is in the way.

    Unless `writing`, the file must exist, and is left exactly as it is. If the connection `host`
    has the file attached already, the result is a sibling of it.
    """
    if host is not None and (catalog := host.catalog_of(path)):
        return host.sibling(catalog)
    if not path.is_file() and not (writing and path.absolute().parent.is_dir()):
        raise InputError(f"{path}: there is no such database file; check the path")
    key, announced = (os.getpid(), path.resolve()), False
    while True:
        with suppress(_Busy), lock_for(_Attachment):
            return _share_attachment(key, path, limits, writing=writing)
        if not announced:
            logging.getLogger("bjt_sql").info("waiting for another job to finish with %s", path)
            announced = True
        time.sleep(_PAUSE_SECONDS)


def _share_attachment(
    key: tuple[int, Path], path: Path, limits: Limits, *, writing: bool
) -> DuckDB:
    """Return a new connection to a file, which is attached first if this process has not done so.

    `key` is the file's in `_attachments`, whose lock must be held. Raises _Busy if the caller
    should wait and try again. Closing the last connection detaches the file.
    """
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
        """Give up this use of the file, and detach it if that was the last."""
        with lock_for(_Attachment):
            attachment.users.remove(thread)
            if not attachment.users:
                _detach(_attachments.pop(key), key[1])

    attachment.users.append(thread)
    engine = attachment.root.sibling(attachment.root.catalog, afterwards=leave)
    engine.file = path.absolute()
    return engine


def _detach(attachment: _Attachment, path: Path) -> None:
    """Close an attachment. A file that it created is removed if no table was left there."""
    with attachment.root as root, suppress(BjtError):
        here = sql.equal(sql.column("database_name"), sql.literal(root.catalog))
        if attachment.is_new and not root.system_rows("tables", "table_name", where=[here]):
            path.unlink(missing_ok=True)  # It is still locked, so no other job has filled it.


def _attach(path: Path, limits: Limits, *, writing: bool, may_wait: bool) -> DuckDB:
    """Return a new engine that has the file attached.

    If another job of ours has the file locked and `may_wait`, raises _Busy.
    """
    engine = DuckDB.in_memory(limits)
    try:
        assert engine.folder is not None
        (engine.folder / _marker_name(os.getpid())).touch()
        for is_last in False, True:  # The holder may have gone before we looked for its marker.
            try:
                return _attach_by_name(engine, path, writing=writing)
            except EngineError as error:
                if isinstance(error.__cause__, duckdb.ResourceInUseException):
                    engine.close()
                    return _share_callers_instance(path, limits)
                _raise_unless_retryable(path, error, may_wait=may_wait, is_last=is_last)
        raise AssertionError
    except BaseException:
        engine.close()
        raise


def _marker_name(process: object) -> str:
    """Return the name of the file by which other jobs know that a process is ours, and will let go.

    The marker lies in the temporary folder of the engine that has attached the database.
    """
    return f"attached-by-{process}"


def _raise_unless_retryable(
    path: Path, error: EngineError, *, may_wait: bool, is_last: bool
) -> None:
    """Raise the right error for a failed ATTACH, or return if a lock is worth one more try at once.

    It is _Busy if a job of ours holds the lock and `may_wait`. With `is_last`, this always raises.
    """
    if "lock" not in str(error).lower().replace("block", ""):
        raise InputError(f"{path}: is damaged or not a DuckDB file ({error})") from error
    holder = re.search(r"\(PID (\d+)\)", str(error))
    if may_wait and holder:
        markers = Path(tempfile.gettempdir()).glob(f"bjt-*/{_marker_name(holder[1])}")
        if any(markers):
            raise _Busy
    if is_last:
        raise EngineError(f"{path} is locked by another program; close it there") from error


def _attach_by_name(engine: DuckDB, path: Path, *, writing: bool) -> DuckDB:
    """Attach a file under the name that DuckDB would give it, and return the engine.

    If that name would hide a schema or a catalog, `ATTACHED` is used.
    """
    name = next(filter(None, path.name.split(".")), "main")
    catalog = ATTACHED if name.lower() in _RESERVED_NAMES else name
    engine.attach(path, ("READ_ONLY", not writing), name=catalog)
    if any(schema[1].lower() == name.lower() for schema in engine.schemas().values()):
        engine.detach()
        engine.attach(path, ("READ_ONLY", not writing))
    return engine


def _share_callers_instance(path: Path, limits: Limits) -> DuckDB:
    """Connect to a file that the caller has open in this process, or raise InputError.

    DuckDB shares its instance if the file was opened by `duckdb.connect`, in the same mode.
    """
    for read_only in False, True:
        with suppress(BjtError), translated():
            engine = DuckDB(duckdb.connect(path, read_only=read_only), limits).take_ownership()
            engine.catalog = engine.run(sql.select([sql.call("CURRENT_DATABASE")]))[0][0]
            return engine
    raise InputError(f"{path}: is attached to a connection in this process; pass that connection")
