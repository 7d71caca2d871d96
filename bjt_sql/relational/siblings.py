"""Sibling marginals: those that one scan of a table can serve.

A table's *star* is that table and all that it looks up by their keys, directly or through others.
The variables of a star can be carried to its centre without adding a row. So the targets that lie
in one star are drawn from one message, by GROUPING SETS.
"""

from collections.abc import Mapping, Sequence

from bjt_sql.planner.estimates import Estimate
from bjt_sql.relational.scans import Scans
from bjt_sql.relational.sizes import Sizes
from bjt_sql.relational.terms import Table, Tables, Term, tables_of
from bjt_sql.settings import SETTINGS

Target = tuple[Term, ...]

# In the grouping sets of one statement. Spark allows no more.
_MOST_VARIABLES = 64


def siblings(targets: Sequence[Target], scans: Scans, sizes: Sizes) -> list[list[Target]]:
    """Divide the targets among the stars. One that spans several stars stands alone."""
    holders = {cell: tables_of(cells) for cells in scans.classes for cell in cells}

    def lies_in(target: Target, star: Tables) -> bool:
        return all(holders.get(cell, cell.tables) & star for cell in target)

    stars, left, found = _stars(scans, sizes), list(targets), []
    while left:
        members = ([target for target in left if lies_in(target, star)] for star in stars)
        group = max(members, key=len, default=[]) or left[:1]
        while group[1:] and len({cell for target in group for cell in target}) > _MOST_VARIABLES:
            group.pop()
        found.append(group)
        left = [target for target in left if target not in found[-1]]
    return found


def _stars(scans: Scans, sizes: Sizes) -> list[Tables]:
    """Return the stars that lie in no other, from the smallest centre to the largest."""
    links = {table: scans.links(table) for table in sizes.rows}
    estimates = {table: sizes.estimate(table, scans.keys[table]) for table in sizes.rows}
    stars: list[Tables] = []
    for centre in sorted(sizes.rows, key=lambda table: -sizes.rows[table]):
        if not any(centre in star for star in stars):
            stars.append(_star(centre, links, estimates))
    return stars[::-1]


def _star(
    centre: Table,
    links: Mapping[Table, Mapping[Table, Sequence[Term]]],
    estimates: Mapping[Table, Estimate],
) -> Tables:
    star = [centre]
    for member in star:
        for table in links[member]:
            key = {cell for other in star for cell in links[table].get(other, ())}
            if table not in star and estimates[table].is_nearly_unique(key):
                star.append(table)
    return frozenset(star)


def joints(targets: Sequence[Target], rows: Estimate) -> list[Target]:
    """Pack the targets into grouping sets, of which none lies within another.

    Each set costs a hash for every row, so small targets share one, and are summed from it later.
    """
    packed: list[Target] = []
    for target in sorted(targets, key=lambda target: (-rows.groups(target), -len(target))):
        if any(set(target) <= set(joint) for joint in packed):
            continue
        unions = [tuple(dict.fromkeys((*joint, *target))) for joint in packed]
        at = next(
            (
                at
                for at, one in enumerate(unions)
                if rows.groups(one) <= SETTINGS.most_shared_joint_rows
            ),
            None,
        )
        if at is None:
            packed.append(target)
        else:
            packed[at] = unions[at]
    sets = {frozenset(joint): joint for joint in packed}
    return [joint for cells, joint in sets.items() if not any(cells < other for other in sets)]
