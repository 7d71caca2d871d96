"""The DuckDB file in which registers outlast the process.

The table `bjt_kept_messages` has each register's description and checksum, and a table named after
the register has its joints, in Arrow's stream format. The file is never changed in place: a new
copy takes its name. So a reader needs no lock, and a writer that fails leaves it as it was.
"""

import hashlib
import mmap
import shutil
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import duckdb
import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.duckdb import DuckDB, Limits, open_file
from bjt_sql.engines.threads import lock_for
from bjt_sql.errors import BjtError, InputError, warn
from bjt_sql.files.atomic import check_destination, replacing
from bjt_sql.kept.registers import Register
from bjt_sql.settings import SETTINGS

_INDEX = "bjt_kept_messages"
_MAGIC = b"DUCK"
_MAGIC_AT = 8


class _Damaged(Exception):
    """The file is a DuckDB file that cannot be read."""


class CacheFile:
    """The file of `keep=`. Once `read` has accepted it, no fault of the file's is an error."""

    def __init__(self, path: Path) -> None:
        check_destination(path)
        self.path = path.absolute()
        self._engine: DuckDB | None = None
        """A database of our own, to which the file is attached while it is read."""
        self._checksums: dict[str, str] = {}
        """The checksum of the rows of each register that has been seen in the file, by its name."""

    def read(self) -> list[Register]:
        """Return the file's registers without their rows. Raise InputError if it is no cache."""
        try:
            return self._registers()
        except _Damaged as error:
            remedy = "it will be written anew" if self._is_ours() else "delete it if it is a cache"
            warn(f"{self.path}: is damaged or in use ({error}), so no message is read; {remedy}")
            return []

    def load(self, register: Register) -> bool:
        """Read a register's rows into it, and return whether they were there, and whole."""
        with suppress(BjtError, _Damaged, OSError, KeyError), self._opened() as engine:
            query = sql.select(["rows"], _table(engine, register.name), order=["joint"])
            streams = [cell.as_buffer() for cell in engine.fetch(query)["rows"]]
            if _checksum(streams) == self._checksums.get(register.name):
                register.tables = [pa.ipc.open_stream(stream).read_all() for stream in streams]
        return register.tables is not None

    def write(
        self, new: Sequence[Register], choose: Callable[[list[Register]], Collection[Register]]
    ) -> None:
        """Replace the file by one with those that `choose` picks, of its registers and the `new`.

        Any fault gives only a warning, and leaves the file as it was.
        """
        try:
            with lock_for(CacheFile), replacing(self.path) as draft:
                try:
                    self._write(draft, self._registers(), new, choose)
                except _Damaged:
                    if not self._is_ours():
                        raise
                    draft.unlink(missing_ok=True)
                    self._write(draft, [], new, choose)
        except (BjtError, _Damaged) as error:
            warn(f"the messages were not kept, and the answer is whole without them: {error}")

    def _write(
        self,
        draft: Path,
        old: list[Register],
        new: Sequence[Register],
        choose: Callable[[list[Register]], Collection[Register]],
    ) -> None:
        """Build the new file at `draft`, from a copy of the file if `old` lists any registers."""
        chosen = choose([*old, *new])
        if any(register in chosen for register in old):
            shutil.copyfile(self.path, draft)
        with self._attached(draft, writing=True) as engine:
            try:
                # Another job may have replaced the file since `old` was read.
                there = _table_names(engine)
                chosen = [one for one in chosen if one in new or one.name in there]
                for name in there - {register.name for register in chosen}:
                    engine.run(sql.drop_table(_table(engine, name)))
            except BjtError as error:
                raise _Damaged(str(error)) from error
            for register in filter(new.__contains__, chosen):
                streams = list(map(_stream, register.tables or ()))
                self._checksums[register.name] = _checksum(streams)
                cells = pa.array([s.to_pybytes() for s in streams], pa.large_binary())
                _create(engine, register.name, {"joint": range(len(streams)), "rows": cells})
            index = {
                "name": [register.name for register in chosen],
                "description": [register.description for register in chosen],
                "checksum": [self._checksums[register.name] for register in chosen],
            }
            _create(engine, _INDEX, {k: pa.array(v, pa.string()) for k, v in index.items()})
            engine.run(exp.Command(this="CHECKPOINT", expression=engine.catalog))

    def _registers(self) -> list[Register]:
        """Return the registers whose descriptions are whole.

        Raise InputError if the file is no cache, and _Damaged if it cannot be read.
        """
        if not self.path.exists() or (self.path.is_file() and not self.path.stat().st_size):
            return []
        with self._opened() as engine:
            try:
                names = _table_names(engine)
                is_cache = _INDEX in names and all(len(n) == 64 for n in names - {_INDEX})
                rows = engine.run(sql.star(_table(engine, _INDEX))) if is_cache else []
            except BjtError as error:
                raise _Damaged(str(error)) from error
        if not is_cache:
            raise self._refusal()
        registers = []
        for row in rows:
            # Another version of the product may describe its registers in another way.
            with suppress(ValueError, TypeError, KeyError, AttributeError):
                name, description, self._checksums[row[0]] = row
                if (register := Register.from_description(description)).name == name:
                    registers.append(register)
        return registers

    @contextmanager
    def _attached(self, path: Path, *, writing: bool) -> Iterator[DuckDB]:
        """Attach a file for the block. Raise _Damaged if that fails."""
        # DuckDB lets a process attach a file once, and another network may have the same.
        with lock_for(CacheFile):
            self._engine = engine = self._engine or DuckDB.in_memory(Limits(threads=1))
            try:
                try:
                    engine.attach(path, ("READ_ONLY", not writing))
                except BjtError as error:
                    raise _Damaged(str(error).partition("\n")[0]) from error
                yield engine
                engine.detach()
            except BaseException:
                self.close()  # A fault in a file may have spoilt the whole database.
                raise

    @contextmanager
    def _opened(self) -> Iterator[DuckDB]:
        """Open the file for reading. Raise _Damaged, or InputError if it is no DuckDB file."""
        with ExitStack() as stack:
            try:
                engine = stack.enter_context(self._attached(self.path, writing=False))
            except _Damaged as error:
                engine = stack.enter_context(self._shared(error))
            yield engine

    def _shared(self, error: _Damaged) -> DuckDB:
        """Return a connection to the file if the caller has it open. Otherwise raise the error.

        It is InputError if the file cannot be a cache, or is in use and shows no sign of being one.
        """
        cause = error.__cause__ and error.__cause__.__cause__
        if isinstance(cause, duckdb.ResourceInUseException):
            with suppress(BjtError):
                return open_file(self.path, Limits())
        is_locked = "lock" in str(error).replace("block", "")
        if self._is_ours() or (self._has_magic() and not is_locked):
            raise error
        raise self._refusal() from error

    def close(self) -> None:
        """Close the database in which the file was read. It opens again when it is needed."""
        if self._engine is not None:
            self._engine.close()
        self._engine = None

    def _has_magic(self) -> bool:
        """Whether the file starts as DuckDB's do."""
        with suppress(OSError), self.path.open("rb") as file:
            return file.read(_MAGIC_AT + len(_MAGIC))[_MAGIC_AT:] == _MAGIC
        return False

    def _is_ours(self) -> bool:
        """Whether a file that DuckDB cannot read is a cache, by the name of its index in it."""
        with (
            suppress(OSError, ValueError),
            self.path.open("rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as contents,
        ):
            is_small = len(contents) <= 4 * SETTINGS.most_kept_bytes + (1 << 24)
            return is_small and self._has_magic() and contents.find(_INDEX.encode()) >= 0
        return False

    def _refusal(self) -> InputError:
        return InputError(
            f"{self.path}: is not a cache of kept messages, and would never be replaced; give "
            "`keep` a new name, or delete the file yourself"
        )


def _table(engine: DuckDB, name: str) -> exp.Table:
    return sql.table(engine.catalog, "main", name)


def _table_names(engine: DuckDB) -> set[str]:
    """Return the names of the tables in the engine's file."""
    here = sql.equal(sql.column("database_name"), sql.literal(engine.catalog))
    return {name for (name,) in engine.system_rows("tables", "table_name", where=[here])}


def _create(engine: DuckDB, name: str, columns: dict[str, object]) -> None:
    """Make a table with these columns in the engine's file."""
    with engine.register(pa.table(columns)) as rows:
        engine.run(sql.create_table(_table(engine, name), sql.star(rows)))


def _stream(table: pa.Table) -> pa.Buffer:
    """Return a table in Arrow's stream format, compressed."""
    sink, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression="lz4")
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return sink.getvalue()


def _checksum(streams: Sequence[pa.Buffer]) -> str:
    """Return a hash of a register's joints."""
    parts = (hashlib.sha256(stream).digest() for stream in streams)
    return hashlib.sha256(b"".join(parts)).hexdigest()
