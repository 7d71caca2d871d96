"""Which targets share a scan of an aggregate's own tables, and how their rows are grouped."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from sqlglot import exp

from bjt_sql.measures.bitsets import Bits
from bjt_sql.measures.definitions import Aggregate
from bjt_sql.measures.paths import Branch, Paths
from bjt_sql.measures.tables import Tables
from bjt_sql.model.questions import Target
from bjt_sql.planner.estimates import Estimate
from bjt_sql.relational.fusion import MOST_GROUPED_VARIABLES, shared_joints
from bjt_sql.settings import SETTINGS

PARTIALS = {
    "SUM": {"SUM": "SUM"},
    "COUNT": {"COUNT": "SUM"},
    "AVG": {"SUM": "SUM", "COUNT": "SUM"},
    "MIN": {"MIN": "MIN"},
    "MAX": {"MAX": "MAX"},
}
"""For each decomposable aggregate, the partial aggregates from which it is computed, each with the
function that merges it over groups."""


@dataclass(frozen=True)
class Part:
    """One query, which gives the aggregates of some own tables by one or more joints."""

    path: Branch
    aggregates: Sequence[Aggregate]
    sources: dict[Target, Target]
    """The joint that each of the part's targets is taken from."""
    is_decomposed: bool
    """Whether it gives the aggregates' `PARTIALS`, so that its rows can be added up further."""
    bits: Mapping[str, Bits] = field(default_factory=dict)
    """If its variables are bitsets, the bits of each. Each joint is then one variable."""

    @property
    def joints(self) -> list[Target]:
        """The part's grouping sets, the widest first."""
        return sorted(dict.fromkeys(self.sources.values()), key=len, reverse=True)

    @property
    def variables(self) -> list[str]:
        """The variables of all its joints."""
        return list(dict.fromkeys(name for joint in self.joints for name in joint))


def is_decomposable(aggregate: Aggregate) -> bool:
    """Whether an aggregate is a plain call of one of the functions in `PARTIALS`."""
    arguments = aggregate.call.expressions
    is_plain = len(arguments) == 1 and not isinstance(arguments[0], exp.Distinct | exp.Order)
    return aggregate.function in PARTIALS and is_plain


def is_look_up(branch: Branch, tables: Tables) -> bool:
    """Whether a branch is one table whose key has been proved unique."""
    return len(branch.tables) == 1 and (branch.tables[0], branch.key) in tables.unique


def is_one_to_many(parent: Branch, branch: Branch, tables: Tables) -> bool:
    """Whether each row of a branch seems to meet one row of its parent. No answer depends on it."""
    return len(parent.tables) == 1 and tables.seems_unique((parent.tables[0], branch.key))


def fanning(path: Branch, names: Sequence[str], tables: Tables) -> Iterator[tuple[Branch, Branch]]:
    """Yield each branch that may give a row several states of these variables, after its parent."""
    for parent in path.walk():
        for branch in parent.branches:
            if branch.reaches(names) and not is_look_up(branch, tables):
                yield parent, branch


def plan_parts(
    paths: Paths,
    aggregates: Sequence[Aggregate],
    targets: Sequence[Target],
    evidence: Sequence[str],
    tables: Tables,
    bits_of: Callable[[str], Bits | None],
    *,
    is_decomposed: bool,
) -> list[Part]:
    """Return the parts that give the aggregates of the same own tables for all the targets.

    `evidence` names the variables that have some. Targets share a part if a row has several states
    of the same variables in each, so that joining for one does not repeat it for another.
    Bitsets repeat no row, so they share one too. `bits_of` gives a variable's bits, if it has any.
    """

    def nodes(group: Sequence[Target]) -> set[tuple[tuple[str, ...], tuple[str, ...]]]:
        path = paths.tree([*evidence, *(name for target in group for name in target)])
        return {(branch.tables, branch.key) for branch in path.walk()}

    def can_share(group: Sequence[Target], target: Target) -> bool:
        """Whether one path serves both, with no cycle that neither has alone."""
        is_few = len(set(target).union(*group)) <= MOST_GROUPED_VARIABLES
        return is_few and nodes([*group, target]) == nodes(group) | nodes([target])

    ignores_repeats = all(aggregate.ignores_repeats for aggregate in aggregates)
    groups: dict[frozenset[object], list[list[Target]]] = {}
    bits: dict[Target, Bits] = {}
    for target in targets:
        fans: set[object] = set()
        most_rows = 0.0
        for parent, branch in fanning(paths.tree([*evidence, *target]), target, tables):
            is_harmless = ignores_repeats and is_one_to_many(parent, branch, tables)
            fans.update([branch.tables] if is_harmless else branch.reaches(target))
            most_rows = max(most_rows, _estimate(branch, tables).rows)
        is_large = bool(fans) and most_rows >= SETTINGS.least_rows_for_bitsets
        if is_decomposed and is_large and len(target) == 1 and (found := bits_of(target[0])):
            bits[target], fans = found, {Bits}
        alike = groups.setdefault(frozenset(fans), [])
        if group := next((group for group in alike if can_share(group, target)), None):
            group.append(target)
        else:
            alike.append([target])

    parts = []
    for group in (group for alike in groups.values() for group in alike):
        path = paths.tree([*evidence, *(name for target in group for name in target)])
        # A variable that cannot be reached is NULL, and no part of any joint.
        reached = {target: tuple(sorted(path.reaches(target))) for target in group}
        as_bits = {target[0]: bits[target] for target in group if target in bits}
        if is_decomposed and not as_bits:
            joints = shared_joints(list(reached.values()), _estimate(path, tables))
            for target, names in reached.items():
                reached[target] = min((j for j in joints if set(names) <= set(j)), key=len)
        parts.append(Part(path, aggregates, reached, is_decomposed, as_bits))
    return parts


def _estimate(path: Branch, tables: Tables) -> Estimate:
    """Roughly estimate a path's joined rows, and the distinct values of its variables."""
    estimates = [tables.estimate(name) for branch in path.walk() for name in branch.tables]
    distinct = {name: count for one in estimates for name, count in one.distinct.items()}
    return Estimate(max(one.rows for one in estimates), distinct)
