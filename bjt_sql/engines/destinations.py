"""The tables that `--into` names, as the database resolves them, and how they are replaced."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Generic, TypeVar

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine
from bjt_sql.errors import InputError
from bjt_sql.user_sql import ascii_lower

Place = tuple[str, ...]
"""A schema or a table in full, starting with its catalog."""
Columns = Sequence[tuple[str, str]]
_E = TypeVar("_E", bound=Engine, covariant=True)


class Opaque(Exception):
    """The database cannot say what a query reads. The message names the part that hides it."""


class Destinations(ABC, Generic[_E]):
    def __init__(self, engine: _E) -> None:
        self.engine = engine

    def key(self, place: Place) -> Place:
        """Equal for two spellings of one place."""
        return tuple(map(ascii_lower, place))

    @abstractmethod
    def schema(self, qualifier: Sequence[str]) -> Place:
        """Where CREATE TABLE would put a table whose name follows these parts."""

    @abstractmethod
    def has_schema(self, schema: Place) -> bool: ...

    @abstractmethod
    def search_path(self) -> list[Place]:
        """The schemas in which a bare name is looked for, in order."""

    @abstractmethod
    def kind(self, place: Place) -> str | None:
        """What has this name: "table", something else in words, or nothing."""

    def holds_rows(self, place: Place) -> bool:
        """Whether there is anything to lose."""
        return self.kind(place) is not None

    def folder(self, place: Place) -> str | None:
        """Where a table is kept as files that others can read."""
        return None

    @abstractmethod
    def read_by(self, query: exp.Query, places: Collection[Place]) -> list[Place]:
        """Those of these tables that the query reads, however indirectly. It may be `Opaque`."""

    def columns(self, source: exp.Query | Place) -> Columns:
        return self.engine.describe(select_all(source) if isinstance(source, tuple) else source)

    def typed_like(self, query: exp.Query, rows: exp.Table) -> exp.Query:
        """Select a query's stored rows, with any length or precision that rewriting has lost.

        Otherwise a table's columns would depend on whether the run that made it was rewritten.
        """
        return sql.star(rows)

    @abstractmethod
    def dependents(self, place: Place) -> list[str]:
        """What dropping a table would lose or break."""

    @abstractmethod
    def check_writable(self, place: Place, *, refill: bool) -> None:
        """Refuse what the database would refuse, or what would change other tables."""

    @abstractmethod
    def replace(self, queries: Mapping[Place, exp.Query]) -> None:
        """All or none, and within the caller's transaction if there is one."""

    def is_found_first(self, place: Place) -> bool:
        """Whether its bare name would mean this table, once it is there."""
        for schema in self.search_path():
            if self.key(schema) == self.key(place[:-1]):
                return True
            if self.kind((*schema, place[-1])):
                break
        return False

    def keeps(self, place: Place, query: exp.Query) -> bool:
        """Whether a table is there whose rows alone need change. It refuses what cannot be done."""
        kind = self.kind(place)
        if kind not in (None, "table"):
            raise InputError(f"{shown(place)}: is {kind}; choose another name for --into")
        refill = False
        if kind is not None:
            old, new = self.columns(place), self.columns(query.copy())
            refill = old == new
            if not refill and (dependents := self.dependents(place)):
                raise InputError(
                    f"{shown(place)}: its columns would change ({_change(old, new)}), which would "
                    f"lose or break {', '.join(dependents)}; drop the table first, or choose "
                    "another name for --into"
                )
        self.check_writable(place, refill=refill)
        return refill


def select_all(place: Place) -> exp.Select:
    return sql.star(sql.table(*place))


def shown(place: Place) -> str:
    return ".".join(place)


def _change(old: Columns, new: Columns) -> str:
    before, after = dict(old), dict(new)
    for name in {**after, **before}:
        if name not in before or name not in after:
            return f"{name!r} would {'come' if name in after else 'go'}"
        if before[name] != after[name]:
            return f"{name!r} from {before[name]} to {after[name]}"
    return "in their order"
