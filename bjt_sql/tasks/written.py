"""What a job has written, as it is told to the log and gathered for the job's summary."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Written:
    """A table or a file that a job has finished writing."""

    place: str | Path
    """A table's name in full, or a file's path."""
    rows: int | None
    """How many rows were written, or None for a file that is no table."""
    deleted: int | None = None
    """How many rows `replace_by` deleted, or None if it was not given."""

    def document(self) -> dict[str, object]:
        """Return its entry in a job's JSON summary."""
        kind = "file" if isinstance(self.place, Path) else "table"
        deleted = {} if self.deleted is None else {"deleted": self.deleted}
        return {kind: str(self.place), "rows": self.rows, **deleted}


_collected: ContextVar[list[Written]] = ContextVar("collected")


def announce(table: Written) -> None:
    """Log how many rows a table has been given, and tell any `collecting` block."""
    rows = "1 row" if table.rows == 1 else f"{table.rows:,} rows"
    replaced = "" if table.deleted is None else f", in place of {table.deleted:,}"
    logging.getLogger("bjt_sql").info("wrote %s to %s%s", rows, table.place, replaced)
    _collected.get([]).append(table)


@contextmanager
def collecting() -> Iterator[list[Written]]:
    """Yield a list that gains each table which this thread announces within the block.

    This is how the command line learns of them, since the public calls do not return them.
    """
    tables: list[Written] = []
    token = _collected.set(tables)
    try:
        yield tables
    finally:
        _collected.reset(token)
