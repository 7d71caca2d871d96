"""The arguments of `fit`, checked. `Network.fit` says what each means."""

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from bjt_sql.errors import InputError, did_you_mean, whole_number
from bjt_sql.model.states import label_of

Bins = int | Sequence[float]
"""How many intervals to cut a column into, or where to cut it."""
MOST_WEIGHT = 1e100
"""The largest weight of a row or a prior. It leaves room for sums, times their logarithms."""
_STRUCTURES = ("tree", "naive", "tan")
_MOST_HIDDEN_STATES = 1_000_000
_MOST_BINS = 10_000


@dataclass(frozen=True)
class FitOptions:
    """How the tables are learnt."""

    pseudo_count: float
    prior_weight: float | None
    """How many earlier cases the network's own tables count as. With None, they are not used."""
    seed: int
    tolerance: float
    max_iterations: int

    @classmethod
    def of(
        cls, pseudo_count: Any, prior_weight: Any, seed: Any, tolerance: Any, max_iterations: Any
    ) -> "FitOptions":
        """Return the options for a user's arguments, or raise InputError if one is invalid."""
        return cls(
            _amount("pseudo_count", pseudo_count),
            None if prior_weight is None else _amount("prior_weight", prior_weight),
            whole_number("seed", seed, 0),
            _amount("tolerance", tolerance),
            whole_number("max_iterations", max_iterations, 1),
        )


def _amount(name: str, value: Any) -> float:
    """Return the argument `name` as a float, or raise InputError unless it is 0 to MOST_WEIGHT."""
    is_real = isinstance(value, numbers.Real) or (isinstance(value, Decimal) and value.is_finite())
    if is_real and 0 <= value <= MOST_WEIGHT:
        return float(value)
    raise InputError(f"{name} is {value!r}; give a number from 0 to {MOST_WEIGHT:g}")


@dataclass(frozen=True)
class Design:
    """Which variables the network has, and where its edges come from."""

    edges: object
    """The edges as the user gave them, in a list, a frame or a file, or None."""
    structure: str | None
    """The kind of structure to learn, or None if the edges are known."""
    target: str | None
    ignore: Sequence[str]
    hidden: Mapping[str, int]
    """The number of states of each variable that has no column."""
    bins: Mapping[str, Bins]

    @classmethod
    def of(
        cls, edges: object, structure: Any, target: Any, ignore: Any, hidden: Any, bins: Any
    ) -> "Design":
        """Return the design for a user's arguments, or raise InputError if they are invalid."""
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
        design = cls(
            edges,
            structure,
            next(iter(targets), None),
            _names(ignore),
            sizes,
            _bins_by_column(bins),
        )
        design._check()
        return design

    @property
    def is_new(self) -> bool:
        """Whether the edges are given or learnt, so that nothing comes from the old network."""
        return self.edges is not None or self.structure is not None

    def _check(self) -> None:
        """Raise InputError if the arguments do not go together."""
        if self.structure is None:
            if self.target is not None or self.ignore:
                raise InputError("a target and --ignore are for --structure; add it, or drop them")
            if self.hidden and self.edges is None:
                raise InputError(
                    "--hidden is for a variable of the edges; a network's variable is hidden "
                    "if it has no column"
                )
            return
        if self.structure not in _STRUCTURES:
            hint = did_you_mean(str(self.structure), _STRUCTURES)
            raise InputError(f"there is no structure {self.structure!r}; {hint}")
        if self.edges is not None:
            raise InputError("give edges or a structure to learn, not both")
        if self.target is None and self.structure != "tree":
            raise InputError(f"the structure {self.structure!r} needs a target; give it with -t")
        if self.hidden and (self.structure != "naive" or list(self.hidden) != [self.target]):
            raise InputError("only the target of a naive structure can be hidden; or give edges")


def _names(given: Any) -> list[str]:
    """Return an argument that is None, one name or several as a list of names."""
    if given is None:
        return []
    is_many = isinstance(given, Iterable) and not isinstance(given, str)
    return list(map(label_of, given if is_many else [given]))


def _bins_by_column(bins: object) -> dict[str, Bins]:
    """Return the checked `bins` argument, by column name. None gives no bins."""
    if not isinstance(bins, Mapping | None):
        raise InputError("bins must map columns to a count or to cuts, as in {'age': 5}")
    return {label_of(name): _checked_bins(name, one) for name, one in (bins or {}).items()}


def _checked_bins(name: object, bins: object) -> Bins:
    """Return one column's count of intervals, or its finite cuts, or raise InputError."""
    if isinstance(bins, numbers.Integral) and not isinstance(bins, bool):
        if 1 <= int(bins) <= _MOST_BINS:
            return int(bins)
    elif isinstance(bins, Iterable) and not isinstance(bins, str | bytes):
        given = list(bins)
        if given and all(isinstance(cut, numbers.Real | Decimal) for cut in given):
            cuts = [float(label_of(cut)) for cut in given if not isinstance(cut, bool)]
            rises = all(a < b for a, b in itertools.pairwise(cuts))
            if rises and len(cuts) == len(given) and not any(map(math.isnan, cuts)):
                return [cut for cut in cuts if math.isfinite(cut)]
    raise InputError(
        f"the bins of {name!r} are {bins!r}; give a count from 1 to {_MOST_BINS:,}, "
        "or a list of cuts in rising order"
    )
