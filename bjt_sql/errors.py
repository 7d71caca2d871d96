"""The errors and the warning that the package raises."""

import difflib
import numbers
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class BjtError(Exception):
    """The base of every error that bjt-sql raises on purpose."""


class InputError(BjtError):
    """A file, table, name or option is wrong. The message gives the location and the remedy."""


class ImpossibleEvidence(BjtError):
    """No configuration that agrees with the evidence has a value other than zero."""


class TooLarge(BjtError):
    """The work does not fit this machine."""


class EngineError(BjtError):
    """The database or the disk failed."""


class InputWarning(UserWarning):
    """The input can be used, but is probably not what its author meant."""


_held_warnings: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


def warn(message: str) -> None:
    """Issue an `InputWarning`, or add it to the list of `holding_warnings`."""
    if (held := _held_warnings.get()) is None:
        warnings.warn(message, InputWarning, stacklevel=2)
    elif message not in held:
        held.append(message)


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Yield a list that gets the messages of this thread's warnings, which are not issued."""
    held: list[str] = []
    token = _held_warnings.set(held)
    try:
        yield held
    finally:
        _held_warnings.reset(token)


@contextmanager
def errors_at(place: str, *faults: type[Exception]) -> Iterator[None]:
    """Re-raise an InputError, or any of `faults`, from the block as an InputError about `place`.

    The message is the first line of the original one, after "place: " unless it names the place
    already.
    """
    caught: tuple[type[Exception], ...] = (InputError, *faults)
    try:
        yield
    except caught as error:
        message = str(error).partition("\n")[0]
        raise InputError(message if place in message else f"{place}: {message}") from error


def whole_number(name: str, value: object, least: int, *, or_bool: bool = True) -> int:
    """Return the option `name` as an int, or raise InputError unless it is an integer >= `least`.

    True and False count as integers only with `or_bool`.
    """
    is_refused = isinstance(value, bool) and not or_bool
    if isinstance(value, numbers.Integral) and not is_refused and int(value) >= least:
        return int(value)
    raise InputError(f"{name} is {value!r}; give a whole number, {least} or more")


def some_names(names: Collection[str], most: int = 8) -> str:
    """Return the first few names in quotes for a message, such as "'a', 'b' and 3 more"."""
    shown = ", ".join(repr(name) for name, _ in zip(names, range(most), strict=False))
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


def did_you_mean(name: str, known: Collection[str]) -> str:
    """Return a clause for an error about an unknown name, such as "choose from 'a', 'b'".

    If the known names are few, it lists them all. Otherwise it lists those most like `name`, or
    the first few if none is like it.
    """
    if not known:
        return "there are none"
    if len(known) > 8:
        folded = {other.casefold(): other for other in known}
        if close := difflib.get_close_matches(name.casefold(), folded, n=5, cutoff=0.5):
            return f"the nearest are {some_names([folded[match] for match in close])}"
    return f"choose from {some_names(known)}"
