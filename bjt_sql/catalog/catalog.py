"""The valuations of one network: where each comes from, and its coded copy."""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property

from bjt_sql.algebra.semirings import Semiring
from bjt_sql.catalog.coded import Codebook, Coded, ColumnStates
from bjt_sql.catalog.dense import load_dense
from bjt_sql.catalog.heads import find_heads
from bjt_sql.catalog.labels import observed_variable
from bjt_sql.catalog.tables import load_tables
from bjt_sql.engines.duckdb import Engine, WorkTable
from bjt_sql.errors import within
from bjt_sql.model.valuations import DenseValuation
from bjt_sql.model.variables import Variable
from bjt_sql.sources.contents import Source
from bjt_sql.sources.relations import READ_FAULTS, Reading
from bjt_sql.sources.tables import TableValuation

# Tables share a statement, but DuckDB plans a very long union slowly.
_TABLES_PER_STATEMENT = 64


@dataclass(frozen=True)
class Snapshot:
    """The network as it stood when its tables were last read."""

    valuations: tuple[Coded, ...]
    variables: Mapping[str, Variable]
    sizes: Mapping[str, int]
    """How many codes of each variable are in use."""
    codebooks: Mapping[str, Codebook]

    @cached_property
    def heads(self) -> Mapping[Coded, str]:
        return find_heads(self.valuations, self.sizes)


class Catalog:
    def __init__(self, work: Engine, borrowed: Engine | None, algebra: Semiring) -> None:
        self.work, self.algebra = work, algebra
        self._borrowed = borrowed
        self.sources: dict[str, Source] = {}
        self._listed: dict[str, Variable] = {}
        self._codebooks: defaultdict[str, Codebook] = defaultdict(Codebook)
        self._coded: dict[str, Coded] = {}
        self._stamps: dict[str, Hashable] = {}
        self._tables: set[WorkTable] = set()
        self._numbers = itertools.count(1)
        self._snapshot: Snapshot | None = None

    def reading(self) -> Reading:
        return Reading(self.work, self._borrowed)

    def declare(self, variables: Mapping[str, Variable]) -> None:
        self._listed.update(variables)
        self._codebooks.update({name: Codebook(v.states) for name, v in variables.items()})

    def put(self, source: Source) -> None:
        self.sources[source.name] = source
        self._coded.pop(source.name, None)

    def remove(self, name: str) -> None:
        del self.sources[name]
        self._coded.pop(name, None)
        self._stamps.pop(name, None)

    def snapshot(self) -> Snapshot:
        """Load whatever is new or has changed."""
        with self.reading() as reading:
            self._forget_changed(reading)
            self._load(reading)
        valuations = tuple(self._coded[name] for name in self.sources)
        if self._snapshot is None or self._snapshot.valuations != valuations:
            self._snapshot = self._describe(valuations)
            for table in self._tables - {coded.table for coded in valuations}:
                self.work.drop(table)
                self._tables.remove(table)
        return self._snapshot

    def _forget_changed(self, reading: Reading) -> None:
        for name, source in self.sources.items():
            if isinstance(source, TableValuation) and not source.cache:
                # Taken before the table is read, so a change in between is seen next time.
                with within(source.place, *READ_FAULTS):
                    stamp = source.stamp(reading)
                if stamp != self._stamps.get(name):
                    self._coded.pop(name, None)
                    self._stamps[name] = stamp

    def _load(self, reading: Reading) -> None:
        new = {next(self._numbers): s for s in self.sources.values() if s.name not in self._coded}
        if dense := {n: source for n, source in new.items() if isinstance(source, DenseValuation)}:
            self._keep(load_dense(self.work, self.algebra, self._listed, dense))
        tables = [(n, source) for n, source in new.items() if isinstance(source, TableValuation)]
        for start in range(0, len(tables), _TABLES_PER_STATEMENT):
            chunk = dict(tables[start : start + _TABLES_PER_STATEMENT])
            self._keep(load_tables(reading, self.algebra, self._listed, self._codebooks, chunk))

    def _keep(self, loaded: list[Coded]) -> None:
        self._coded.update({coded.name: coded for coded in loaded})
        self._tables.update(coded.table for coded in loaded)

    def _describe(self, valuations: tuple[Coded, ...]) -> Snapshot:
        columns: dict[str, list[ColumnStates]] = {}
        for coded in valuations:
            for name in coded.variables:
                columns.setdefault(name, []).extend([coded.columns[name]] if coded.columns else [])
        variables, sizes = {}, {}
        for name in dict.fromkeys([*self._listed, *columns]):
            if name in columns:
                listed = self._listed.get(name)
                variable = listed if listed and listed.declared else None
                variables[name] = variable or observed_variable(name, columns[name])
                sizes[name] = len(variables[name].states) + sum(c.has_null for c in columns[name])
        return Snapshot(valuations, variables, sizes, self._codebooks)
