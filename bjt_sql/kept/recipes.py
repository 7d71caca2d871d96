"""What the keeper asks of a recipe: the tables that it reads, and the queries for its joints."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from enum import Enum, auto
from typing import Generic, NamedTuple, Protocol, TypeVar

from sqlglot import exp

from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.in_place import InPlaceSnapshot
from bjt_sql.kept.registers import Register
from bjt_sql.model.questions import Query
from bjt_sql.sql import Expr


class NotKept(Exception):
    """No message can be kept for this question, for the reason given. It is answered as usual."""

    def __init__(self, reason: str, *, is_lasting: bool = True) -> None:
        super().__init__(reason)
        self.is_lasting = is_lasting
        """Whether it is no use trying again for the same question."""


class CannotUpdate(Exception):
    """A register cannot be brought up to date from the new rows alone."""


class Rows(Enum):
    """Which rows of a table that has grown are read."""

    OLD = auto()
    NEW = auto()


class OpenedTables(Protocol):
    """Some tables, opened and sampled."""

    @property
    def snapshot(self) -> InPlaceSnapshot: ...


Opened = TypeVar("Opened", bound=OpenedTables)


class Computed(NamedTuple):
    """The queries for some joints, and the number of steps behind them."""

    joints: Sequence[exp.Select]
    """Each selects a target's variables, and then the recipe's values."""
    steps: int


class Recipe(ABC, Generic[Opened]):
    """How one kind of value is computed for joints."""

    key: str
    """The same for all recipes whose values can share a register."""
    merges: Mapping[str, str | None]
    """The `Value.merge` of each value that is wanted, by its `Value.key`."""
    expressions: Sequence[Expr] = ()
    """The user's SQL that it evaluates, other than the valuations' own."""

    @abstractmethod
    def depends_on(self, names: Sequence[str]) -> list[str]:
        """Return the valuations on which a joint for these variables depends."""

    @abstractmethod
    def open(self, catalog: Catalog, names: Sequence[str], *, to_update: bool) -> Opened:
        """Open the tables for these variables: for a whole question, or `to_update` a register."""

    @abstractmethod
    def free(self, opened: Opened, names: Sequence[str]) -> tuple[int, set[str]]:
        """Return the rows of the main table, and the variables of which each has one state."""

    def fixed(self, joint: Sequence[str], free: Collection[str]) -> list[str]:
        """Return the variables that cannot be summed out of a joint."""
        return []

    @abstractmethod
    def compute(self, opened: Opened, query: Query) -> AbstractContextManager[Computed]:
        """Compute the joint for each of the query's targets, of which one may be empty."""

    @abstractmethod
    def additions(
        self,
        register: Register,
        grown: Sequence[str],
        open_rows: Callable[[dict[str, Rows]], Opened],
    ) -> Iterator[tuple[Opened, bool]]:
        """Yield the tables whose joints must be added to a register, now that some have `grown`.

        Each comes with whether its warnings are meaningful. `open_rows` opens all the rows of the
        tables, but those given for some. Raise CannotUpdate if adding is not enough.
        """
