"""A network as readers give it and as writers take it."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa

from bjt_sql.engines.duckdb import Limits
from bjt_sql.engines.open_databases import OpenDatabases
from bjt_sql.errors import within
from bjt_sql.model.names import distinct_names
from bjt_sql.model.valuations import DenseValuation, Model
from bjt_sql.model.variables import Variable
from bjt_sql.tables.binding import TableValuation, bind
from bjt_sql.tables.table_scans import READ_FAULTS

Source = DenseValuation | TableValuation


@dataclass(frozen=True)
class Contents:
    variables: Mapping[str, Variable]
    """Those whose states the source lists."""
    valuations: Sequence[Source]
    algebra: str | None = None
    url: str | None = field(default=None, repr=False)
    """Of the server that holds the tables."""
    origin: Path | None = None
    """The model file, manifest, store or folder that lists them."""


def variables_of(
    source: Source, databases: OpenDatabases, declared: Collection[str]
) -> Collection[str]:
    if isinstance(source, DenseValuation):
        return source.variables
    with within(source.place, *READ_FAULTS):
        return bind(source, source.relation.scan(databases), declared).variables


@dataclass(frozen=True)
class StoredNames:
    table: str
    columns: list[str]
    value: str


def stored_names(
    domains: Mapping[str, tuple[str, ...]], focal: Collection[str] = ()
) -> dict[str, StoredNames]:
    """What a store calls each valuation's table and columns. Some have a column "focal"."""
    result = {}
    for name, table in zip(domains, distinct_names(domains), strict=True):
        first = ["focal"] if name in focal else []
        *columns, value = distinct_names([*first, *domains[name], "value"])[len(first) :]
        result[name] = StoredNames(table, columns, value)
    return result


class Export(ABC):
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
        """`domains` has each valuation's variables. Those in `focal` number their focal sets."""
        self.limits, self.algebra, self.variables = limits, algebra, variables
        self.domains, self.focal, self.names = domains, focal, stored_names(domains, focal)

    @property
    def format_version(self) -> int:
        """The oldest that holds the network, so that earlier releases open all that they can."""
        return 2 if any(variable.given_intervals for variable in self.variables.values()) else 1

    def header(self, name: str) -> list[str]:
        stored = self.names[name]
        return [*stored.columns, *(["focal"] if name in self.focal else []), stored.value]

    @abstractmethod
    def rows(self, name: str, *, as_text: bool) -> AbstractContextManager[pa.RecordBatchReader]:
        """A valuation under its header, without its zeros."""

    @abstractmethod
    def texts(self, name: str) -> pa.Table:
        """A valuation's states and values, as text that SQL can cast."""

    @abstractmethod
    def model(self, kind: str) -> tuple[Model, Collection[str]]:
        """For a model file of this kind: dense tables, and the names of the conditional ones."""
