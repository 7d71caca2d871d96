"""A network apart from any format: `Contents` as readers give it, `Export` as writers take it."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa

from bjt_sql.engines.connecting import OpenDatabases
from bjt_sql.engines.duckdb import Limits
from bjt_sql.errors import errors_at
from bjt_sql.model.names import distinct_names
from bjt_sql.model.valuations import DenseValuation, Model
from bjt_sql.model.variables import Variable
from bjt_sql.tables.binding import TableValuation, bind
from bjt_sql.tables.table_scans import READ_FAULTS

Source = DenseValuation | TableValuation
"""Where one valuation comes from: an array of a model file, or a table."""


@dataclass(frozen=True)
class Contents:
    """The variables and valuations that a source lists. Its tables have not been read yet."""

    variables: Mapping[str, Variable]
    """The variables that the source itself describes. Others are found in its tables."""
    valuations: Sequence[Source]
    algebra: str | None = None
    """The name of the source's own algebra, or None if it names none."""
    url: str | None = field(default=None, repr=False)
    """The URL of the server that holds the tables, if a manifest names one."""
    origin: Path | None = None
    """The model file, manifest, store or folder that was read. None for a Python object."""
    measures: Mapping[str, str] = field(default_factory=dict)
    """The SQL of each of a manifest's measures, by its name."""
    keys: Sequence[str] = ()
    """The variables that only link tables, and so are no targets by default."""


def variables_of(
    source: Source, databases: OpenDatabases, declared: Collection[str]
) -> Collection[str]:
    """Return the names of a valuation's variables, without scanning its table.

    `declared` has the names that the network lists, which a file's header may spell otherwise.
    """
    if isinstance(source, DenseValuation):
        return source.variables
    with errors_at(source.place, *READ_FAULTS):
        return bind(source, source.relation.scan(databases), declared).variables


@dataclass(frozen=True)
class StoredNames:
    """The names that a store gives to one valuation's table and columns."""

    table: str
    columns: list[str]
    """The column of each variable, in the order of the valuation's domain."""
    value: str


def _names_in_store(
    domains: Mapping[str, tuple[str, ...]], focal: Collection[str]
) -> dict[str, StoredNames]:
    """Choose distinct names for each valuation's table, and for the columns within each.

    The valuations in `focal` keep the name "focal" free for their column of focal sets.
    """
    names = {}
    for name, table in zip(domains, distinct_names(domains), strict=True):
        reserved = ["focal"] if name in focal else []
        *columns, value = distinct_names([*reserved, *domains[name], "value"])[len(reserved) :]
        names[name] = StoredNames(table, columns, value)
    return names


class Export(ABC):
    """A network as the writers see it: its tables as streams of rows, with states, not codes."""

    inexact: Collection[str] = ()
    """The valuations of doubles whose text the algebra would read back as exact decimals."""
    row_count: float
    """Roughly how many rows all the valuations have."""

    def __init__(
        self,
        limits: Limits,
        algebra: str,
        variables: Mapping[str, Variable],
        domains: Mapping[str, tuple[str, ...]],
        focal: Collection[str] = (),
    ) -> None:
        """Take each valuation's variables in `domains`.

        `focal` names the valuations that have a column which numbers their focal sets.
        """
        self.limits, self.algebra, self.variables = limits, algebra, variables
        self.domains, self.focal = domains, focal
        self.names = _names_in_store(domains, focal)

    @property
    def format_version(self) -> int:
        """The oldest version of the store and manifest formats that can hold this network.

        Writing that version lets earlier releases open all that they can.
        """
        return 2 if any(variable.given_intervals for variable in self.variables.values()) else 1

    def header(self, name: str) -> list[str]:
        """Return the column names of a valuation: its variables, any "focal", and its value."""
        stored = self.names[name]
        return [*stored.columns, *(["focal"] if name in self.focal else []), stored.value]

    @abstractmethod
    def rows(self, name: str, *, as_text: bool) -> AbstractContextManager[pa.RecordBatchReader]:
        """Stream a valuation's nonzero rows, with the columns of `header`.

        With `as_text`, states are text and not of their variables' types.
        """

    @abstractmethod
    def texts(self, name: str) -> pa.Table:
        """Return a valuation's rows, with states and values as text that SQL can cast."""

    @abstractmethod
    def model(self, kind: str) -> tuple[Model, Collection[str]]:
        """Return the network as dense tables, and the names of those that are conditional.

        Raise InputError if a model file cannot hold it. `kind` names the format in that message.
        """
