"""The arguments of `fit`, checked."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from bjt_sql.errors import InputError, nearest, whole_number
from bjt_sql.learning.binning import Bins, checked_bins
from bjt_sql.learning.raw_cases import MOST_WEIGHT
from bjt_sql.learning.structure import STRUCTURES
from bjt_sql.model.states import label_of

_MOST_HIDDEN_STATES = 1_000_000


@dataclass(frozen=True)
class FitOptions:
    """How the tables are learnt."""

    pseudo_count: float
    prior_weight: float | None
    seed: int
    tolerance: float
    max_iterations: int

    @classmethod
    def of(
        cls, pseudo_count: Any, prior_weight: Any, seed: Any, tolerance: Any, max_iterations: Any
    ) -> "FitOptions":
        return cls(
            _amount("pseudo_count", pseudo_count),
            None if prior_weight is None else _amount("prior_weight", prior_weight),
            whole_number("seed", seed, 0),
            _amount("tolerance", tolerance),
            whole_number("max_iterations", max_iterations, 1),
        )


def _amount(name: str, value: Any) -> float:
    is_real = isinstance(value, numbers.Real) or (isinstance(value, Decimal) and value.is_finite())
    if is_real and 0 <= value <= MOST_WEIGHT:
        return float(value)
    raise InputError(f"{name} is {value!r}; give a number from 0 to {MOST_WEIGHT:g}")


@dataclass(frozen=True)
class Design:
    """Which variables the network has, and where its edges come from."""

    edges: object
    structure: str | None
    target: str | None
    ignore: Sequence[str]
    hidden: Mapping[str, int]
    bins: Mapping[str, Bins]

    @classmethod
    def of(
        cls, edges: object, structure: Any, target: Any, ignore: Any, hidden: Any, bins: Any
    ) -> "Design":
        if not isinstance(hidden, Mapping | None):
            raise InputError("hidden must map variables to counts of states, as in {'kind': 3}")
        sizes = {
            label_of(v): whole_number(f"hidden {v!r}", n, 1) for v, n in (hidden or {}).items()
        }
        if max(sizes.values(), default=0) > _MOST_HIDDEN_STATES:
            raise InputError(f"a hidden variable may have {_MOST_HIDDEN_STATES:,} states at most")
        targets = _names(target)
        if len(targets) > 1:
            raise InputError("a structure has one target; give only one")
        found = cls(
            edges, structure, next(iter(targets), None), _names(ignore), sizes, checked_bins(bins)
        )
        found._check()
        return found

    @property
    def is_new(self) -> bool:
        """Whether it takes nothing from the network that is fitted."""
        return self.edges is not None or self.structure is not None

    def _check(self) -> None:
        if self.structure is None:
            if self.target is not None or self.ignore:
                raise InputError("a target and --ignore are for --structure; add it, or drop them")
            if self.hidden and self.edges is None:
                raise InputError(
                    "--hidden is for a variable of the edges; a network's variable is hidden "
                    "if it has no column"
                )
            return
        if self.structure not in STRUCTURES:
            hint = nearest(str(self.structure), STRUCTURES)
            raise InputError(f"there is no structure {self.structure!r}; {hint}")
        if self.edges is not None:
            raise InputError("give edges or a structure to learn, not both")
        if self.target is None and self.structure != "tree":
            raise InputError(f"the structure {self.structure!r} needs a target; give it with -t")
        if self.hidden and (self.structure != "naive" or list(self.hidden) != [self.target]):
            raise InputError("only the target of a naive structure can be hidden; or give edges")


def _names(given: Any) -> list[str]:
    is_many = isinstance(given, Iterable) and not isinstance(given, str)
    return list(map(label_of, given if is_many else [] if given is None else [given]))
