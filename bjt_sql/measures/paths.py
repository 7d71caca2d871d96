"""Join paths: which tables lie on the way from an aggregate's own tables to some variables.

Only the tables' variables decide this, and no row is read. One table *cuts off* others if they
could reach the start and the goal only through its variables. Those that none cuts off are on the
way. So a dimension is left out where the facts hold its key themselves, but a cycle stays whole.
"""

from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from bjt_sql.errors import InputError, some_names

_Variables = frozenset[Hashable]


@dataclass(frozen=True)
class Branch:
    """A node in the tree of a join path, whose root has the own tables."""

    tables: tuple[str, ...]
    """One table, or several that have an inner join: a cycle, or an aggregate's own tables."""
    key: tuple[str, ...]
    """The variables on which it is joined to its parent."""
    variables: tuple[str, ...]
    """The other variables of its tables. No branch above it has them."""
    branches: tuple["Branch", ...]
    is_bridge: bool = False
    """Whether it links own tables to each other, so that their rows need a match in it."""

    def walk(self) -> Iterator["Branch"]:
        """Yield this branch, and then all that lie below it."""
        yield self
        for branch in self.branches:
            yield from branch.walk()

    def reaches(self, names: Iterable[str]) -> list[str]:
        """Return those of these variables that this branch, or one below it, supplies."""
        supplied = {name for branch in self.walk() for name in branch.variables}
        return [name for name in names if name in supplied]


class Paths:
    """The join paths that start from one aggregate's own tables."""

    def __init__(self, domains: Mapping[str, Sequence[str]], own: tuple[str, ...]) -> None:
        """Take the variables of every valuation. Raise InputError if `own` cannot be joined."""
        self._domains, self._own = domains, own
        # Each table gets a variable of its own, so that a way can lead to a table too.
        self._sets = {table: frozenset([*names, (table,)]) for table, names in domains.items()}
        self._ways: dict[Hashable, list[str]] = {}
        self._bridges: set[str] = set()
        for other in own[1:]:
            if not (way := self._way(own[:1], (other,))):
                raise InputError(
                    f"nothing links {some_names([own[0], other])}; give them a variable in common"
                )
            self._bridges.update(table for table in way if table not in own)

    def tree(self, names: Iterable[Hashable]) -> Branch:
        """Return the join path to these variables. It leaves out any that cannot be reached."""
        tables = set(self._bridges)
        for name in names:
            if name not in self._ways:
                self._ways[name] = self._way(self._own, name)
            tables.update(self._ways[name])
        below = [table for table in self._domains if table in tables]
        return self._branch(self._own, below, frozenset())

    def tree_to_tables(self, tables: Iterable[str]) -> Branch:
        """Return the join path to these tables."""
        return self.tree((table,) for table in tables)

    def _branch(self, tables: Sequence[str], below: Sequence[str], above: _Variables) -> Branch:
        """Return the branch of these tables, with the tables `below` it arranged as its branches.

        `above` has the variables of the branches that lead to it.
        """
        names = dict.fromkeys(name for table in tables for name in self._domains[table])
        bound = above | frozenset(names)
        branches = []
        for component in self._components(below, bound):
            top = self._uncut(component, bound)
            branches.append(self._branch(top, [t for t in component if t not in top], bound))
        return Branch(
            tuple(tables),
            tuple(name for name in names if name in above),
            tuple(name for name in names if name not in above),
            tuple(branches),
            is_bridge=bool(above) and not self._bridges.isdisjoint([*tables, *below]),
        )

    def _way(self, start: Sequence[str], goal: Hashable) -> list[str]:
        """Return the tables on the way from some tables to a variable.

        There are none if those hold the variable themselves, or cannot reach it.
        """
        bound = self._variables(start)
        others = [table for table in self._domains if table not in start]
        for component in self._components(others, bound) if goal not in bound else ():
            variables = self._variables(component)
            if goal in variables and variables & bound:
                return self._uncut(component, bound | {goal})
        return []

    def _uncut(self, tables: Sequence[str], ends: _Variables) -> list[str]:
        """Return the tables that no other cuts off from all the variables `ends`.

        Two that cut each other off are two ways between the same variables, and both stay.
        """
        cut_off = {}
        for table in tables:
            own = self._sets[table]
            components = self._components([other for other in tables if other != table], own)
            apart = (one for one in components if not self._variables(one) & (ends - own))
            cut_off[table] = {other for one in apart for other in one}
        return [
            table
            for table in tables
            if not any(table in cut_off[other] and other not in cut_off[table] for other in tables)
        ]

    def _components(self, tables: Sequence[str], ignored: _Variables) -> list[list[str]]:
        """Divide the tables into the sets that are linked by variables other than `ignored`."""
        components, remaining = [], list(tables)
        while remaining:
            component = [remaining.pop(0)]
            for member in component:
                links = self._sets[member] - ignored
                component += [table for table in remaining if links & self._sets[table]]
                remaining = [table for table in remaining if table not in component]
            components.append([table for table in tables if table in component])
        return components

    def _variables(self, tables: Collection[str]) -> _Variables:
        """Return all the variables of these tables."""
        return frozenset().union(*(self._sets[table] for table in tables))
