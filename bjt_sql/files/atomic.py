"""Writing outputs so that they appear whole or not at all."""

import ctypes
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bjt_sql.errors import EngineError, InputError


def check_destination(path: Path) -> None:
    """Raise InputError if the folder that is to hold `path` does not exist."""
    if not path.absolute().parent.is_dir():
        raise InputError(f"{path}: there is no folder {str(path.parent)!r}; create it first")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path at which to build a file or folder, which takes the place of `path` afterwards.

    If the block raises, `path` is left as it was. An OSError is reported as an EngineError.
    """
    check_destination(path)
    target = path.resolve()
    try:
        draft_folder = Path(tempfile.mkdtemp(prefix=".bjt-", dir=target.parent))
        try:
            draft = draft_folder / "draft"
            yield draft
            for file in filter(Path.is_file, [draft, *draft.rglob("*")]):
                with file.open("rb+") as written:
                    os.fsync(written.fileno())
            if target.exists():
                if target.is_dir() != draft.is_dir() or not (target.is_dir() or target.is_file()):
                    raise InputError(f"{path}: is in the way; remove it or choose another name")
                shutil.copymode(target, draft)
            if target.is_dir():
                _exchange(draft, target)
            else:
                draft.replace(target)
        finally:
            shutil.rmtree(draft_folder, ignore_errors=True)
    except OSError as error:
        reason = error.strerror or str(error)
        raise EngineError(
            f"{path}: could not be written ({reason}); nothing was changed"
        ) from error


def _exchange(draft: Path, target: Path) -> None:
    """Put the folder `draft` in place of the folder `target`, which moves into the draft's parent.

    On Linux this is one atomic step, and elsewhere two.
    """
    at_cwd, exchange = -100, 2  # These are Linux's AT_FDCWD and RENAME_EXCHANGE.
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    if rename and not rename(at_cwd, bytes(draft), at_cwd, bytes(target), exchange):
        return
    earlier = target.rename(draft.with_name("earlier"))
    try:
        draft.rename(target)
    except BaseException:
        earlier.rename(target)
        raise
