"""The valuations of one network: where each comes from, and its coded copy."""

import copy
import dataclasses
import itertools
import os
import threading
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from bjt_sql import sql
from bjt_sql.algebra.algebras import Algebra
from bjt_sql.catalog import input_files, schemas
from bjt_sql.catalog.coded import (
    VALUATION,
    Codebook,
    Coded,
    CodedSnapshot,
    code_columns,
    load_dense,
)
from bjt_sql.catalog.coding import load_tables
from bjt_sql.catalog.labels import ColumnStates, observed_variable
from bjt_sql.catalog.mismatches import warn_of_mismatches, warn_of_twins
from bjt_sql.engines.base import Engine, Rejected, TempTable
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.engines.open_databases import OpenDatabases
from bjt_sql.errors import InputError, warn, within
from bjt_sql.formats.contents import Contents, Source, variables_of
from bjt_sql.model.names import distinct_names
from bjt_sql.model.valuations import DenseValuation
from bjt_sql.model.variables import Variable
from bjt_sql.tables.binding import TableValuation, check_value_column
from bjt_sql.tables.data_frames import SparkFrame
from bjt_sql.tables.relations import DatabaseTable, Relation, StoredTable, TableFile
from bjt_sql.tables.table_scans import READ_FAULTS

# Tables share a statement, but DuckDB plans a very long union slowly.
_TABLES_PER_STATEMENT = 64


@dataclasses.dataclass(frozen=True)
class PickledCatalog:
    """A catalog without its database, for a pickle."""

    sources: dict[str, Source]
    listed: dict[str, Variable]
    codebooks: Mapping[str, Codebook]
    coded: Sequence[Coded]
    rows: Mapping[TempTable, pa.Table]
    origin: Path | None = None


class Catalog:
    def __init__(self, work: DuckDB, borrowed: Engine | None, algebra: Algebra) -> None:
        self.work, self.algebra = work, algebra
        self.borrowed = borrowed
        self.origin: Path | None = None
        """The model file, manifest, store or folder that the network was opened from."""
        self.sources: dict[str, Source] = {}
        self.listed: dict[str, Variable] = {}
        self._codebooks: defaultdict[str, Codebook] = defaultdict(Codebook)
        self._coded: dict[str, Coded] = {}
        self._stamps: dict[str, Hashable] = {}
        self._tables: set[TempTable] = set()
        self._numbers = itertools.count(1)
        self._snapshot: CodedSnapshot | None = None
        self._carried: set[str] = set()
        """Valuations whose rows came in a pickle. Their files may not be on this machine."""
        self._suits_copies = False
        """Whether these sources were found to be no large schema, which is not asked again."""
        self._lock, self._process = threading.RLock(), os.getpid()

    @property
    def is_forked(self) -> bool:
        return os.getpid() != self._process

    def lock(self) -> AbstractContextManager[object]:
        """Held for each call, so that threads take turns."""
        if self.is_forked:
            raise InputError(
                "this network was opened before the process forked, and its database cannot "
                "follow; open it in the child, or pickle it in the parent and load it there"
            )
        return self._lock

    @contextmanager
    def open_databases(self) -> Iterator[OpenDatabases]:
        with self.lock(), OpenDatabases(self.work, self.borrowed) as databases:
            yield databases

    @property
    def server(self) -> str | None:
        """The dialect of the caller's database, unless that is DuckDB."""
        if self.borrowed is None or self.borrowed.is_embedded:
            return None
        return self.borrowed.dialect

    @property
    def is_coded(self) -> bool:
        """Whether queries take the packed form, on coded copies of the tables."""
        return self.server is None and self.algebra.is_codable

    def answers_from_copies(self) -> bool:
        """Whether marginals use the coded copies. A large schema is left in place if it can be."""
        tables = self.table_valuations()
        if not self.is_coded:
            return False
        if self._carried or any(table.cache for table in tables):  # These must be read only once.
            return True
        if not schemas.may_be_schema(self.sources.values(), self.algebra):
            return True
        if not self._suits_copies:
            with self.open_databases() as databases:
                is_large = schemas.has_large_source(databases, tables)
                self._suits_copies = not (
                    (is_large or schemas.has_facts(self.snapshot()))
                    and schemas.can_stay_in_place(databases, self.algebra, self.listed, tables)
                )
        return self._suits_copies

    def check_outputs(self, outputs: Sequence[Path | None], *others: Relation) -> None:
        """Raise InputError if an output would replace a file of the network or of `others`."""
        input_files.check_network_outputs(self, outputs, *others)

    def check_saving(self, destination: Path, others: Iterable[Relation] = ()) -> None:
        """Raise InputError if saving here would replace an input, other than the network itself."""
        input_files.check_saving(self, destination, others)

    def table_valuations(self) -> list[TableValuation]:
        return [source for source in self.sources.values() if isinstance(source, TableValuation)]

    def _database_tables(self) -> list[DatabaseTable | StoredTable]:
        relations = (valuation.relation for valuation in self.table_valuations())
        return [table for table in relations if isinstance(table, DatabaseTable | StoredTable)]

    @property
    def is_in_database(self) -> bool:
        return len(self._database_tables()) == len(self.sources)

    def home(self, databases: OpenDatabases, *, writing: bool) -> Engine:
        """The engine that works on the tables where they lie."""
        table = next((table for table in self._database_tables() if table.database), None)
        use = isinstance(table, DatabaseTable)
        return databases.work_in_place(table.database if table else None, use=use, writing=writing)

    def has_table(self, name: str) -> bool:
        """Whether the caller's database has one."""
        with self.open_databases() as databases, suppress(Rejected):
            return self.borrowed is not None and bool(DatabaseTable(name).scan(databases))
        return False

    def variable_names(self) -> set[str]:
        """Without scanning tables that stay in place, which may be huge."""
        if self.answers_from_copies():
            return set(self.snapshot().variables)
        with self.open_databases() as databases:
            return {
                v for s in self.sources.values() for v in variables_of(s, databases, self.listed)
            }

    def declare(self, variables: Mapping[str, Variable]) -> None:
        self.listed.update(variables)
        self._codebooks.update({name: Codebook(v.states) for name, v in variables.items()})

    def put(self, source: Source) -> None:
        self.sources[source.name] = source
        self._suits_copies = False
        self._carried.discard(source.name)
        self._coded.pop(source.name, None)

    def remove(self, name: str) -> None:
        del self.sources[name]
        self._suits_copies = False
        self._coded.pop(name, None)
        self._stamps.pop(name, None)

    def snapshot(self) -> CodedSnapshot:
        """Load whatever is new or has changed."""
        with self.open_databases() as databases:
            self._forget_changed(databases)
            self._load(databases)
        valuations = tuple(self._coded[name] for name in self.sources)
        if self._snapshot is None or self._snapshot.valuations != valuations:
            self._snapshot = self._describe(valuations)
            for table in self._tables - {coded.table for coded in valuations}:
                self.work.drop(table)
                self._tables.remove(table)
        return self._snapshot

    def carry(self) -> PickledCatalog:
        if any(isinstance(table.relation, SparkFrame) for table in self.table_valuations()):
            raise InputError("a network that holds a Spark DataFrame cannot be pickled; save it")
        coded = []
        if self.is_coded and self.table_valuations():
            self.snapshot()
            coded = [self._coded[valuation.name] for valuation in self.table_valuations()]
        rows = {
            table: self.work.fetch(sql.star(table.reference()))
            for table in {one.table for one in coded}
        }
        # Copies, since another thread may change them before pickle has written them.
        codebooks = copy.deepcopy(dict(self._codebooks))
        return PickledCatalog(
            dict(self.sources), dict(self.listed), codebooks, coded, rows, self.origin
        )

    def restore(self, carried: PickledCatalog) -> None:
        self.sources, self.listed, self.origin = carried.sources, carried.listed, carried.origin
        self._codebooks.update(carried.codebooks)
        tables = {table: self.work.upload(rows) for table, rows in carried.rows.items()}
        self._keep([dataclasses.replace(one, table=tables[one.table]) for one in carried.coded])
        self._carried = {one.name for one in carried.coded}
        self._numbers = itertools.count(max((one.id for one in carried.coded), default=0) + 1)

    def _forget_changed(self, databases: OpenDatabases) -> None:
        for name, source in self.sources.items():
            if isinstance(source, TableValuation) and not (source.cache or name in self._carried):
                # Taken before the table is read, so a change in between is seen next time.
                with within(source.place, *READ_FAULTS):
                    stamp = source.stamp(databases)
                if stamp != self._stamps.get(name):
                    self._coded.pop(name, None)
                    self._stamps[name] = stamp

    def _load(self, databases: OpenDatabases) -> None:
        new = {next(self._numbers): s for s in self.sources.values() if s.name not in self._coded}
        if dense := {n: source for n, source in new.items() if isinstance(source, DenseValuation)}:
            self._keep(load_dense(self.work, self.algebra, self.listed, dense))
        tables = [(n, source) for n, source in new.items() if isinstance(source, TableValuation)]
        for start in range(0, len(tables), _TABLES_PER_STATEMENT):
            chunk = dict(tables[start : start + _TABLES_PER_STATEMENT])
            self._keep(load_tables(databases, self.algebra, self.listed, self._codebooks, chunk))

    def _keep(self, loaded: list[Coded]) -> None:
        self._coded.update({coded.name: coded for coded in loaded})
        self._tables.update(coded.table for coded in loaded)

    def _is_headed(self, name: str) -> bool:
        """Whether a file's header alone names the valuation's variables."""
        source = self.sources[name]
        is_file = isinstance(source, TableValuation) and isinstance(source.relation, TableFile)
        return is_file and isinstance(source, TableValuation) and source.variables is None

    def _are_distinct(self, variable: str, valuation: str, *states: str) -> bool:
        """Whether two rows of a table differ only in having these states of the variable."""
        coded, codes = self._coded[valuation], self._codebooks[variable].codes
        others = dict(zip(coded.variables, code_columns(len(coded.variables)), strict=True))
        own = sql.column(others.pop(variable))
        where = [
            sql.equal(sql.column(VALUATION), coded.id),
            own.isin(*(sql.literal(codes[state]) for state in states)),
        ]
        shared = sql.select(
            [sql.literal(1)],
            coded.table.reference(),
            where=where,
            group=[VALUATION, *others.values()],
            having=[sql.less(1, sql.count())],
            limit=1,
        )
        return bool(self.work.run(shared))

    def _describe(self, valuations: tuple[Coded, ...]) -> CodedSnapshot:
        columns: dict[str, dict[str, ColumnStates]] = {}
        for coded in valuations:
            for name in coded.variables:
                columns.setdefault(name, {}).update(
                    {coded.name: coded.columns[name]} if coded.columns else {}
                )
        earlier = set(self._snapshot.valuations if self._snapshot else ())
        fresh = {coded.name for coded in valuations if coded not in earlier}
        variables, sizes = {}, {}
        for name in dict.fromkeys([*self.listed, *columns]):
            if name in columns:
                listed = self.listed.get(name)
                variable = listed if listed and listed.declared else None
                held = list(columns[name].values())
                variables[name] = variable or observed_variable(name, held)
                if variable is None and not fresh.isdisjoint(columns[name]):
                    labels = {table: column.labels for table, column in columns[name].items()}
                    warn_of_mismatches(name, labels, partial(self._are_distinct, name))
                sizes[name] = len(variables[name].states) + sum(c.has_null for c in held)
        files = [coded for coded in valuations if self._is_headed(coded.name)]
        if not fresh.isdisjoint(coded.name for coded in files):
            warn_of_twins(
                variables[v] for v in dict.fromkeys(v for c in files for v in c.variables)
            )
        return CodedSnapshot(valuations, variables, sizes, self._codebooks)


def fill(catalog: Catalog, contents: Contents, value_column: str | None = None) -> None:
    algebra = catalog.algebra
    if not algebra.is_sum_product and any(v.auxiliary for v in contents.variables.values()):
        raise InputError(
            f"a large noisy-MAX is a sum over auxiliary variables, which {algebra.name!r} "
            "would not take; use probability"
        )
    catalog.origin = contents.origin and contents.origin.resolve()
    catalog.declare(contents.variables)
    for source in contents.valuations:
        catalog.put(source)
    if value_column is not None:
        with catalog.open_databases() as databases:
            check_value_column(databases, contents.valuations, value_column)
    held = catalog.variable_names()

    # A total is taken over every variable, so one that no table holds gets a table of ones.
    is_model = all(isinstance(source, DenseValuation) for source in contents.valuations)
    lone = [v for v in contents.variables.values() if v.declared and v.name not in held]
    names = distinct_names([*catalog.sources, *(v.name for v in lone)])[len(catalog.sources) :]
    for name, variable in zip(names, lone, strict=True):
        if not is_model:
            warn(f"{variable.name!r} is declared, but no valuation holds it; is it misspelt?")
        if is_model or algebra.is_codable:
            ones = np.full(len(variable.states), float(algebra.one))
            catalog.put(DenseValuation(name, (variable.name,), ones))
