"""Which joints to compute for a question, so that they also answer the likely next ones."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from bjt_sql.model.evidence_sql import with_weights
from bjt_sql.model.questions import Query, Target
from bjt_sql.relational.fusion import MOST_GROUPED_VARIABLES
from bjt_sql.settings import SETTINGS

# Lifting a variable that is not free may multiply the work by its states, so it must have few.
_MOST_FANNING_STATES = 100


@dataclass(frozen=True)
class Shape:
    """What is known of the tables that a question's joints would be computed from."""

    rows: float
    """The rows of the largest."""
    states: Mapping[str, float]
    """An estimate of each variable's number of states."""
    free: Collection[str]
    """The variables of which each of those rows reaches one state."""
    most_rows: float
    """The most rows that one joint may have."""

    def joint_rows(self, names: Collection[str]) -> float:
        """Estimate the rows of the joint for these variables."""
        free = math.prod(self.states[name] for name in names if name in self.free)
        others = math.prod(self.states[name] for name in names if name not in self.free)
        return min(free, self.rows) * others

    def fits(self, names: Collection[str], share: float = 1) -> bool:
        """Whether a joint would be at most half as large as this share of the rows."""
        most = min(max(self.rows * share / 2, SETTINGS.small_table_rows), self.most_rows)
        return len(names) <= MOST_GROUPED_VARIABLES and self.joint_rows(names) <= most


def lifted_evidence(shape: Shape, targets: Sequence[Target], query: Query) -> list[str]:
    """Return the variables whose evidence can be lifted, with every target's joint still small."""
    lifted: list[str] = []
    for name in sorted(query.with_evidence, key=shape.states.__getitem__):
        is_narrow = name in query.observed and shape.states[name] <= _MOST_FANNING_STATES
        can_lift = (name in shape.free or is_narrow) and name not in with_weights(query)
        if can_lift and all(shape.fits({*target, *lifted, name}) for target in targets):
            lifted.append(name)
    return lifted


def choose_joints(
    shape: Shape, targets: Sequence[Target], query: Query, lifted: Sequence[str], share: float
) -> list[Target]:
    """Return the variables of the joints for these targets, each with the `lifted` ones.

    The targets whose variables are all free share one wide joint, the smallest first, while it
    fits this `share` of the rows. It then serves evidence on any of them. If it cannot take them
    all, such evidence must read the tables anyway, and so it stays small.
    """
    for name in query.observed.keys() - set(lifted):
        share /= shape.states[name]
    free = [target for target in targets if all(name in shape.free for name in target)]
    if not shape.fits({*lifted, *itertools.chain(*free)}, share):
        share = 0
    wide: Target | None = None
    joints = []
    for target in sorted(targets, key=shape.joint_rows):
        union = tuple(dict.fromkeys([*(lifted if wide is None else wide), *target]))
        if target in free and (not target or shape.fits(union, share)):
            wide = union
        else:
            joints.append(tuple(dict.fromkeys([*lifted, *target])))
    by_variables = {frozenset(joint): joint for joint in [wide, *joints] if joint is not None}
    return list(by_variables.values())
