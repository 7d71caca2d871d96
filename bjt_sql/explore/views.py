"""What the page asks for, checked, and what a view of either kind must give."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol, Self

from bjt_sql.errors import InputError, did_you_mean
from bjt_sql.model.points import COMPARISONS
from bjt_sql.tasks.results import Marginals

if TYPE_CHECKING:
    import pandas as pd

Document = dict[str, Any]
"""A JSON object."""
Finding = str | list[str | None] | dict[str, str]
"""The evidence on one variable: a state, a list of states and perhaps NULL, or a range."""
Checkpoint = Callable[[], None]
"""Called between questions. It raises if a newer request has replaced this one."""


class Questions(Protocol):
    """The public members of `Network` that the server uses."""

    @property
    def algebra(self) -> str: ...

    @property
    def measures(self) -> dict[str, str]: ...

    @property
    def marginals(self) -> Callable[..., Marginals]: ...

    def influence(
        self, target: str, evidence: Mapping[Any, Any] | None = None
    ) -> "pd.DataFrame": ...


@dataclass(frozen=True)
class Selection:
    """What the page asks about. It holds only names and states."""

    evidence: Mapping[str, Finding] = field(default_factory=dict)
    do: Mapping[str, str] = field(default_factory=dict)
    measure: str | None = None
    target: str | None = None
    """The variable whose influences are wanted."""
    shown: Sequence[str] | None = None
    """The variables whose marginals are wanted, or None for all."""
    priors: Sequence[str] = ()
    """The variables whose priors the page lacks."""

    @classmethod
    def of(cls, document: object) -> Self:
        """Return the selection in a request's JSON, or raise InputError for any other shape."""
        tests: dict[str, Callable[[Any], bool]] = {
            "evidence": lambda given: _maps_to(given, _is_finding),
            "do": lambda given: _maps_to(given, _is_text),
            "measure": _is_text,
            "target": _is_text,
            "shown": _is_texts,
            "priors": _is_texts,
        }
        if not isinstance(document, dict):
            raise InputError("a request must be a JSON object")
        given = {key: value for key, value in document.items() if value is not None}
        for key, value in given.items():
            if key not in tests or not tests[key](value):
                raise InputError(
                    f"the request's {key[:60]!r} is not understood; give names and states"
                )
        return cls(**given)


def _is_text(value: object) -> bool:
    return isinstance(value, str)


def _is_texts(value: object) -> bool:
    return isinstance(value, list) and all(map(_is_text, value))


def _maps_to(value: object, test: Callable[[object], bool]) -> bool:
    return isinstance(value, dict) and all(map(test, value.values()))


def _is_finding(value: object) -> bool:
    if isinstance(value, list):
        return bool(value) and all(state is None or _is_text(state) for state in value)
    if isinstance(value, dict):
        return bool(value) and value.keys() <= COMPARISONS.keys() and _maps_to(value, _is_text)
    return _is_text(value)


def check_names(names: Collection[str], known: Collection[str], what: str = "variable") -> None:
    """Raise InputError unless each name is among those that the page was given."""
    for name in names:
        if name not in known:
            raise InputError(f"the page has no {what} {name!r}; {did_you_mean(name, known)}")


class Views(ABC):
    """The answers to one kind of page."""

    script: str
    """The name of the file of JavaScript that draws it."""

    @abstractmethod
    def model(self) -> Document:
        """Describe what the page draws whatever the selection. It is asked for at each reload."""

    @abstractmethod
    def view(self, selection: Selection, checkpoint: Checkpoint) -> Document:
        """Return the numbers for a selection, and the calls that give them."""

    @abstractmethod
    def rows(self, selection: Selection) -> tuple[list[str], list[Sequence[object]]]:
        """Return the header and the rows of a view's CSV file."""

    def influence(self, selection: Selection) -> Document:
        """Return how much each variable tells of the selection's target."""
        raise InputError("influence belongs to a Bayesian network")
