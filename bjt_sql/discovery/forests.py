"""Choosing the links that give the tables a join tree, and saying what follows from the choice."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from bjt_sql.catalog.schemas import tables_in_cycles
from bjt_sql.discovery.links import Clue, Link
from bjt_sql.discovery.surveys import Field, Table

Variable = frozenset[Field]
"""The columns that links make one variable."""
_Joined = Mapping[Field, Variable]


@dataclass(frozen=True)
class Overlap:
    """Tables that all have the keys of several `dimensions`, and so each join those."""

    tables: list[Table]
    columns: list[Field]
    """The first table's columns for those keys."""
    dimensions: list[Table]


class Forest:
    """The links that leave the tables a join tree, and the candidates that were passed over."""

    def __init__(self, tables: Sequence[Table], candidates: Sequence[Link]) -> None:
        self.links: list[Link] = []
        """The links that are used, including any that the other links already imply."""
        self.unused: list[Link] = []
        """The candidates that the values do not confirm, or that would close a cycle."""
        self.joined: _Joined = {one: frozenset([one]) for table in tables for one in table.fields}
        """Maps each column to the columns that the links make one variable with it."""
        self._tree = {table: {table} for table in tables}
        """Maps each table to the tables that the links so far connect it with, itself included."""
        named = [link for link in candidates if link.clue != Clue.SHARED]
        cut = self._add_all(_by_priority([link for link in named if link.is_confirmed]))
        for link in [*cut, *(link for link in named if not link.is_confirmed)]:
            if not any(link.mirrors(other) for other in self.unused):
                self.unused.append(link)
        # Every pair of tables may share a name such as tenant_id, so only useful ones are measured.
        for link in (k for k in candidates if k.clue == Clue.SHARED):
            is_useful = link.parent not in self._tree[link.child]
            if is_useful and not link.child.is_unique(link.columns) and link.is_confirmed:
                self._add(link)

    def trees(self) -> list[list[Table]]:
        """Return the tables of each tree, the largest first."""
        trees = dict.fromkeys(
            tuple(t for t in self._tree if t in tree) for tree in self._tree.values()
        )
        return sorted(map(list, trees), key=lambda tree: (-len(tree), -sum(t.rows for t in tree)))

    def shared_columns(self, table: Table, other: Table) -> list[Field]:
        """Return the columns by which a table joins another."""
        return [one for one in table.fields if not self.joined[one].isdisjoint(other.fields)]

    def between(self, start: Table, end: Table) -> list[Table]:
        """Return the tables on the shortest way from `start` to `end`, in order, without those two.

        Both must be in one tree.
        """
        keys = _keys(self._tree, self.joined)
        ways: dict[Table, list[Table]] = {start: []}
        queue = [start]
        for table in queue:
            for other in keys:
                if other not in ways and keys[table] & keys[other]:
                    ways[other] = [*ways[table], other]
                    queue.append(other)
        return ways[end][:-1]

    def overlaps(self) -> Iterator[Overlap]:
        """Yield each group of tables that share the keys of two or more other tables."""
        keys = _keys(self._tree, self.joined)
        for shared in dict.fromkeys(a & b for a, b in itertools.combinations(keys.values(), 2)):
            tables = [table for table in keys if shared <= keys[table]]
            parents = {
                link.parent
                for link in self.links
                if link.child in tables and all(self.joined[key] in shared for key in link.keys)
            }
            dimensions = [table for table in keys if table in parents and table not in tables]
            if len(dimensions) > 1:
                columns = [one for one in tables[0].fields if self.joined[one] in shared]
                yield Overlap(tables, columns, dimensions)

    def _add_all(self, links: list[Link]) -> list[Link]:
        """Try these links in order until no more can be used, and return those that are left."""
        # A cycle stops being one when a later link gives one table all of its keys.
        while True:
            left = [link for link in links if not self._add(link)]
            if len(left) == len(links):
                return left
            links = left

    def _add(self, link: Link) -> bool:
        """Use a link if it joins two trees or does no harm within one. Return whether it holds."""
        joined = dict(self.joined)
        for one, key in link.pairs:
            variable = joined[one] | joined[key]
            joined.update(dict.fromkeys(variable, variable))
        if link.parent not in self._tree[link.child]:
            tables = self._tree[link.child] | self._tree[link.parent]
            self._tree.update(dict.fromkeys(tables, tables))
        elif joined != self.joined and not self._is_harmless(link, joined):
            return False
        self.joined = joined
        if not any(link.mirrors(other) for other in self.links):
            self.links.append(link)
        return True

    def _is_harmless(self, link: Link, joined: _Joined) -> bool:
        """Whether a link within a tree, which gives the variables `joined`, changes no other link.

        It must keep the columns of each table apart, widen no link's key, and leave a join tree.
        """
        tree = self._tree[link.child]
        before, after = _keys(tree, self.joined), _keys(tree, joined)
        widths = {k: len(before[k.child] & before[k.parent]) for k in self.links if k.child in tree}
        widths[link] = len(link.keys)
        return (
            all(len({joined[one] for one in t.fields}) == len(t.fields) for t in tree)
            and all(len(after[k.child] & after[k.parent]) == width for k, width in widths.items())
            and tables_in_cycles(after.values()) <= 1
        )


def _keys(tables: Iterable[Table], joined: _Joined) -> dict[Table, frozenset[Variable]]:
    """Return the variables that each table has in common with any other."""
    return {t: frozenset(joined[f] for f in t.fields if len(joined[f]) > 1) for t in tables}


def _by_priority(links: Sequence[Link]) -> list[Link]:
    """Return the links in the order in which they are tried, so that a cycle is cut at its last."""
    depths = {t: _depth(t, links) for link in links for t in (link.child, link.parent)}
    ends = {(link.child, link.parent) for link in links}

    def use(link: Link) -> float:
        """Return the share of the child's rows that find their key in the parent.

        It is rounded to a tenth, so that a few orphans do not change the order.
        """
        return round(link.counts[1] / link.child.rows, 1) if link.child.rows else 1

    def priority(link: Link) -> tuple[float, ...]:
        siblings = [other for other in links if other.child is link.child]
        # Links nearer the facts go first, so that a cycle is cut at a shared lookup table. But none
        # goes before a link that more of the same rows use.
        fuller = [other for other in siblings if use(other) > use(link)]
        depth = max(depths[other.parent] for other in [link, *fuller])
        # Without a shortcut past a larger table, each row still reaches one row of the parent.
        is_shortcut = any(
            (other.parent, link.parent) in ends and other.parent.rows > link.parent.rows
            for other in siblings
            if other.parent is not link.child
        )
        return (
            link.clue != Clue.DECLARED,
            -len(link.keys),
            depth,
            -use(link),
            link.clue,
            is_shortcut,
            # Other tables reach the parent through this child, and would lose their way too.
            not depths[link.child],
            -link.counts[1],
            -link.parent.rows,
        )

    return sorted(links, key=priority)


def _depth(table: Table, links: Sequence[Link]) -> int:
    """Return how far a table is from the facts, as the number of tables whose links lead to it."""
    found = [table]
    for parent in found:
        found += {link.child for link in links if link.parent is parent}.difference(found)
    return len(found) - 1
