"""DuckDB's errors as ours."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import duckdb

from bjt_sql.engines.base import Overflow, Rejected
from bjt_sql.errors import BjtError, EngineError, TooLarge

_REJECTIONS = (
    duckdb.ProgrammingError,
    duckdb.DataError,
    duckdb.IntegrityError,
    duckdb.NotSupportedError,
)


@contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except duckdb.Error as error:
        if re.search(r"registered as '\w+' failed: KeyboardInterrupt", str(error)):
            raise KeyboardInterrupt from None  # It came while DuckDB was calling Python.
        raise _translate(error) from error
    except RuntimeError as error:
        if str(error) == "Query interrupted":  # DuckDB has swallowed the KeyboardInterrupt.
            raise KeyboardInterrupt from None
        raise


def _summary(error: Exception) -> str:
    return re.sub(r"\s+", " ", re.split(r"\n\s*\n|\nLINE \d|\nPossible", str(error))[0]).strip()


def _translate(error: duckdb.Error) -> BjtError:
    summary = _summary(error)
    if isinstance(error, duckdb.OutOfMemoryException):
        return TooLarge(f"{summary}; raise --memory-limit, or free space in the temporary folder")
    if isinstance(error, duckdb.OutOfRangeException) and "Overflow" in summary:
        return Overflow(
            f"{summary.partition('. You might')[0]}; cast the values to DOUBLE to round them"
        )
    return (Rejected if isinstance(error, _REJECTIONS) else EngineError)(summary)


def of_stream(error: OSError) -> BjtError:
    """Arrow passes on only the text of DuckDB's error."""
    text = _summary(error)
    if text.startswith("Out of Memory"):
        return TooLarge(f"{text}; raise --memory-limit")
    return (EngineError if text.startswith("IO Error") else Rejected)(text)
