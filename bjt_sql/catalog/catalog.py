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
    CodedSnapshot,
    CodedValuation,
    code_columns,
    load_dense,
)
from bjt_sql.catalog.coding import load_tables
from bjt_sql.catalog.labels import ColumnStates, observed_variable
from bjt_sql.catalog.mismatches import warn_of_mismatches, warn_of_near_duplicates
from bjt_sql.engines.base import Engine, Rejected, TempTable
from bjt_sql.engines.connecting import OpenDatabases
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.errors import InputError, did_you_mean, errors_at, holding_warnings, warn
from bjt_sql.formats.contents import Contents, Source, variables_of
from bjt_sql.model.names import distinct_names
from bjt_sql.model.valuations import DenseValuation
from bjt_sql.model.variables import Variable
from bjt_sql.tables.binding import TableValuation, check_value_column
from bjt_sql.tables.bins import Width
from bjt_sql.tables.relations import DatabaseTable, Relation, SparkFrame, StoredTable, TableFile
from bjt_sql.tables.table_scans import READ_FAULTS

# Tables share a statement, but DuckDB plans a very long union slowly.
_TABLES_PER_STATEMENT = 64


@dataclasses.dataclass(frozen=True)
class PickledCatalog:
    """A catalog's contents without its database, as they go into a pickle."""

    sources: dict[str, Source]
    listed: dict[str, Variable]
    codebooks: Mapping[str, Codebook]
    coded: Sequence[CodedValuation]
    rows: Mapping[TempTable, pa.Table]
    """The contents of each temporary table that `coded` refers to."""
    origin: Path | None = None
    measures: Mapping[str, str] | None = None
    keys: Sequence[str] = ()


class Catalog:
    """The sources of one network's valuations, and coded copies that are kept in step with them."""

    def __init__(self, work: DuckDB, borrowed: Engine | None, algebra: Algebra) -> None:
        self.algebra = algebra
        self.work = work
        """The DuckDB that reads files and holds the coded tables."""
        self.borrowed = borrowed
        """The caller's connection, if one was given."""
        self.origin: Path | None = None
        """The model file, manifest, store or folder that the network was opened from."""
        self.sources: dict[str, Source] = {}
        self.listed: dict[str, Variable] = {}
        """The variables that the source or the user described, as opposed to those only found in
        tables."""
        self.measures: Mapping[str, str] = {}
        """The SQL of each of the manifest's measures, by its name."""
        self.keys: Sequence[str] = ()
        """The variables that only link tables, and so are no targets by default."""
        self.is_asked_once = False
        """Whether the network ends with one command, so that only a cache file is worth filling."""
        self.cache_file: Path | None = None
        """The file that `keep` names."""
        self._codebooks: defaultdict[str, Codebook] = defaultdict(Codebook)
        self._coded: dict[str, CodedValuation] = {}
        self._stamps: dict[str, Hashable] = {}
        """For each table, a value that changes whenever the table does, as last seen."""
        self._tables: set[TempTable] = set()
        self._ids = itertools.count(1)
        self._snapshot: CodedSnapshot | None = None
        self._unpickled: set[str] = set()
        """The valuations whose rows came in a pickle. Their files may not be on this machine."""
        self._prefers_copies = False
        """Whether these sources were found not to be a large schema, which is not checked again."""
        self._lock = threading.RLock()
        self._process = os.getpid()

    @property
    def is_forked(self) -> bool:
        """Whether this process is a fork of the one that opened the network."""
        return os.getpid() != self._process

    def lock(self) -> AbstractContextManager[object]:
        """Return the lock that each call holds. Raise InputError if the process has forked."""
        if self.is_forked:
            raise InputError(
                "this network was opened before the process forked, and its database cannot "
                "follow; open it in the child, or pickle it in the parent and load it there"
            )
        return self._lock

    @contextmanager
    def open_databases(self) -> Iterator[OpenDatabases]:
        """Take the lock, and yield the databases of one call, which are opened on demand."""
        with self.lock(), OpenDatabases(self.work, self.borrowed) as databases:
            yield databases

    @property
    def server(self) -> str | None:
        """The dialect of the caller's database, or None if there is none or it is DuckDB."""
        if self.borrowed is None or self.borrowed.is_embedded:
            return None
        return self.borrowed.dialect

    @property
    def is_coded(self) -> bool:
        """Whether queries take the packed form, on coded copies of the tables."""
        return self.server is None and self.algebra.is_codable

    def answers_from_copies(self) -> bool:
        """Whether marginals use the coded copies. A large schema is left in place if it can be.

        Finding out may read the tables, and load the copies.
        """
        tables = self.table_valuations()
        if not self.is_coded:
            return False
        # A pickled or cached table must not be read from its source again. But `keep` and a
        # watermark ask for the messages of tables in place.
        is_kept = self.cache_file is not None or any(table.watermark for table in tables)
        if self._unpickled or (any(table.cache for table in tables) and not is_kept):
            return True
        if not schemas.may_be_schema(self.sources.values(), self.algebra):
            return True
        if not self._prefers_copies:
            with self.open_databases() as databases:
                is_large = schemas.has_large_source(databases, tables)
                self._prefers_copies = not (
                    (is_large or schemas.has_facts(self.snapshot()))
                    and schemas.can_stay_in_place(databases, self.algebra, self.listed, tables)
                )
        return self._prefers_copies

    def check_outputs(self, outputs: Sequence[Path | None], *others: Relation) -> None:
        """Raise InputError if an output would replace a file of the network or of `others`."""
        input_files.check_network_outputs(self, outputs, *others)

    def check_saving(self, destination: Path, others: Iterable[Relation] = ()) -> None:
        """Raise InputError if saving here would replace an input, other than the network itself."""
        input_files.check_saving(self, destination, others)

    def table_valuations(self) -> list[TableValuation]:
        """Return the sources that are tables, as opposed to the arrays of a model file."""
        return [source for source in self.sources.values() if isinstance(source, TableValuation)]

    def reading(self, tables: Mapping[str, TableValuation]) -> "Catalog":
        """Return a view of this catalog for work in place, with these tables replacing its own."""
        view = copy.copy(self)
        view.sources = {**self.sources, **tables}
        return view

    def with_bins(self, widths: Mapping[str, Width]) -> "Catalog":
        """Return a view for work in place, in which these variables' states are their bins' starts.

        Raises InputError unless each variable is undeclared, and lies in one table alone.
        """
        with self.open_databases() as databases, holding_warnings():
            domains = {
                name: source.variables or variables_of(source, databases, self.listed)
                for name, source in self.sources.items()
            }
        tables: dict[str, TableValuation] = {}
        for name, width in widths.items():
            holders = [table for table, names in domains.items() if name in names]
            if not holders:
                known = [variable for names in domains.values() for variable in names]
                raise InputError(f"there is no variable {name!r}; {did_you_mean(name, known)}")
            if len(holders) > 1 or (name in self.listed and self.listed[name].declared):
                raise InputError(
                    f"{name!r} links tables or has declared states, so it cannot have bins; give "
                    "its column a second variable in one table, and bin that"
                )
            table = tables.get(holders[0], self.sources[holders[0]])
            assert isinstance(table, TableValuation)
            binned = {**table.bin_widths, name: width}
            tables[table.name] = dataclasses.replace(table, bin_widths=binned)
        return self.reading(tables)

    def _database_tables(self) -> list[DatabaseTable | StoredTable]:
        """Return the valuations' tables that lie in a database or a store."""
        relations = (valuation.relation for valuation in self.table_valuations())
        return [table for table in relations if isinstance(table, DatabaseTable | StoredTable)]

    @property
    def is_in_database(self) -> bool:
        """Whether every valuation lies in a database or a store."""
        return len(self._database_tables()) == len(self.sources)

    def home_engine(self, databases: OpenDatabases, *, writing: bool) -> Engine:
        """Return the engine that works on the tables in place, and with `writing` can add tables.

        That is the caller's connection, or else the first database file that holds a valuation.
        """
        table = next((table for table in self._database_tables() if table.database), None)
        use = isinstance(table, DatabaseTable)
        return databases.work_in_place(table.database if table else None, use=use, writing=writing)

    def has_table(self, name: str) -> bool:
        """Whether the caller's database has a table or view of this name."""
        with self.open_databases() as databases, suppress(Rejected):
            return self.borrowed is not None and bool(DatabaseTable(name).scan(databases))
        return False

    def variable_names(self) -> set[str]:
        """Return the variables of all valuations, without scanning tables that stay in place."""
        if self.answers_from_copies():
            return set(self.snapshot().variables)
        with self.open_databases() as databases:
            return {
                v for s in self.sources.values() for v in variables_of(s, databases, self.listed)
            }

    def declare(self, variables: Mapping[str, Variable]) -> None:
        """Add variables to `listed`, each with a codebook whose codes are its states' positions."""
        self.listed.update(variables)
        self._codebooks.update({name: Codebook(v.states) for name, v in variables.items()})

    def put(self, source: Source) -> None:
        """Add a valuation, or replace the one of that name. The next `snapshot` reads it."""
        self.sources[source.name] = source
        self._prefers_copies = False
        self._unpickled.discard(source.name)
        self._coded.pop(source.name, None)

    def remove(self, name: str) -> None:
        """Remove the valuation of that name, and forget its coded copy."""
        del self.sources[name]
        self._prefers_copies = False
        self._coded.pop(name, None)
        self._stamps.pop(name, None)

    def snapshot(self) -> CodedSnapshot:
        """Load each valuation that is new or has changed, and return the coded network.

        The snapshot is the same object as last time if nothing has changed. Otherwise the temporary
        tables that no valuation uses any more are dropped.
        """
        with self.open_databases() as databases:
            self._forget_changed(databases)
            self._load(databases)
        valuations = tuple(self._coded[name] for name in self.sources)
        if self._snapshot is None or self._snapshot.valuations != valuations:
            self._snapshot = self._new_snapshot(valuations)
            for table in self._tables - {coded.table for coded in valuations}:
                self.work.drop(table)
                self._tables.remove(table)
        return self._snapshot

    def pickled(self) -> PickledCatalog:
        """Return this catalog's contents in a form that can be pickled.

        If it has coded copies of users' tables, they are brought up to date and their rows
        included. Raises InputError if a source is a Spark DataFrame.
        """
        if any(isinstance(table.relation, SparkFrame) for table in self.table_valuations()):
            raise InputError("a network that holds a Spark DataFrame cannot be pickled; save it")
        valuations = []
        if self.is_coded and self.table_valuations():
            self.snapshot()
            valuations = [self._coded[valuation.name] for valuation in self.table_valuations()]
        rows = {
            table: self.work.fetch(sql.star(table.reference()))
            for table in {coded.table for coded in valuations}
        }
        # These are copied, since another thread may change them before pickle has written them.
        codebooks = copy.deepcopy(dict(self._codebooks))
        sources, listed = dict(self.sources), dict(self.listed)
        return PickledCatalog(
            sources, listed, codebooks, valuations, rows, self.origin, self.measures, self.keys
        )

    def restore(self, pickled: PickledCatalog) -> None:
        """Fill this new catalog from a pickled one, and upload its coded rows."""
        self.sources, self.listed, self.origin = pickled.sources, pickled.listed, pickled.origin
        self.measures, self.keys = pickled.measures or {}, pickled.keys
        self._codebooks.update(pickled.codebooks)
        tables = {table: self.work.upload(rows) for table, rows in pickled.rows.items()}
        self._register(
            [dataclasses.replace(coded, table=tables[coded.table]) for coded in pickled.coded]
        )
        self._unpickled = {coded.name for coded in pickled.coded}
        self._ids = itertools.count(max((coded.id for coded in pickled.coded), default=0) + 1)

    def _forget_changed(self, databases: OpenDatabases) -> None:
        """Discard the coded copy of each changed table, unless it is cached or unpickled."""
        for name, source in self.sources.items():
            if isinstance(source, TableValuation) and not (source.cache or name in self._unpickled):
                # The stamp precedes the reading, so a change in between is seen next time.
                with errors_at(source.place, *READ_FAULTS):
                    stamp = source.stamp(databases)
                if stamp != self._stamps.get(name):
                    self._coded.pop(name, None)
                    self._stamps[name] = stamp

    def _load(self, databases: OpenDatabases) -> None:
        """Make a coded copy of each valuation that has none."""
        new = {next(self._ids): s for s in self.sources.values() if s.name not in self._coded}
        if dense := {n: source for n, source in new.items() if isinstance(source, DenseValuation)}:
            self._register(load_dense(self.work, self.algebra, self.listed, dense))
        tables = [(n, source) for n, source in new.items() if isinstance(source, TableValuation)]
        for start in range(0, len(tables), _TABLES_PER_STATEMENT):
            batch = dict(tables[start : start + _TABLES_PER_STATEMENT])
            self._register(
                load_tables(databases, self.algebra, self.listed, self._codebooks, batch)
            )

    def _register(self, loaded: list[CodedValuation]) -> None:
        """Record newly coded valuations, and the temporary tables that hold them."""
        self._coded.update({coded.name: coded for coded in loaded})
        self._tables.update(coded.table for coded in loaded)

    def _is_named_by_header(self, name: str) -> bool:
        """Whether a valuation is a file whose header alone names its variables."""
        source = self.sources[name]
        return (
            isinstance(source, TableValuation)
            and isinstance(source.relation, TableFile)
            and source.variables is None
        )

    def _are_distinct(self, variable: str, valuation: str, *states: str) -> bool:
        """Whether two rows of a valuation differ only in having these states of the variable."""
        coded, codes = self._coded[valuation], self._codebooks[variable].codes
        others = dict(zip(coded.variables, code_columns(len(coded.variables)), strict=True))
        column = sql.column(others.pop(variable))
        where = [
            sql.equal(sql.column(VALUATION), coded.id),
            column.isin(*(sql.literal(codes[state]) for state in states)),
        ]
        query = sql.select(
            [sql.literal(1)],
            coded.table.reference(),
            where=where,
            group=[VALUATION, *others.values()],
            having=[sql.less(1, sql.count())],
            limit=1,
        )
        return bool(self.work.run(query))

    def _new_snapshot(self, valuations: tuple[CodedValuation, ...]) -> CodedSnapshot:
        """Return the snapshot of these valuations, and warn of likely typos in the new ones."""
        columns: dict[str, dict[str, ColumnStates]] = {}  # By variable, and then by valuation.
        for coded in valuations:
            for name in coded.variables:
                columns.setdefault(name, {})
            for name, column in coded.columns.items():
                columns[name][coded.name] = column
        earlier = set(self._snapshot.valuations if self._snapshot else ())
        fresh = {coded.name for coded in valuations if coded not in earlier}
        variables, sizes = {}, {}
        for name in dict.fromkeys([*self.listed, *columns]):
            if name not in columns:
                continue
            by_table, variable = columns[name], self.listed.get(name)
            if variable is None or not variable.declared:
                variable = observed_variable(name, list(by_table.values()))
                if not fresh.isdisjoint(by_table):
                    labels = {table: column.labels for table, column in by_table.items()}
                    warn_of_mismatches(name, labels, partial(self._are_distinct, name))
            variables[name] = variable
            sizes[name] = len(variable.states) + sum(c.has_null for c in by_table.values())
        files = [coded for coded in valuations if self._is_named_by_header(coded.name)]
        if not fresh.isdisjoint(coded.name for coded in files):
            in_headers = dict.fromkeys(name for coded in files for name in coded.variables)
            warn_of_near_duplicates(variables[name] for name in in_headers)
        return CodedSnapshot(valuations, variables, sizes, self._codebooks)


def fill(catalog: Catalog, contents: Contents, value_column: str | None = None) -> None:
    """Give a new catalog the variables and valuations that were read from a source.

    A declared variable that no valuation holds gets a table of ones, or a warning, or both.
    `value_column` is the value column that the user named, if any, which is checked against the
    tables.
    """
    algebra = catalog.algebra
    if not algebra.is_sum_product and any(v.auxiliary for v in contents.variables.values()):
        raise InputError(
            f"a large noisy-MAX is a sum over auxiliary variables, which {algebra.name!r} "
            "would not take; use probability"
        )
    catalog.origin = contents.origin.resolve() if contents.origin else None
    catalog.measures, catalog.keys = contents.measures, contents.keys
    catalog.declare(contents.variables)
    for source in contents.valuations:
        catalog.put(source)
    if value_column is not None:
        with catalog.open_databases() as databases:
            check_value_column(databases, contents.valuations, value_column)
    in_tables = catalog.variable_names()
    for key in contents.keys:
        if key not in in_tables:
            hint = did_you_mean(key, sorted(in_tables))
            raise InputError(f"{contents.origin}, at keys: there is no variable {key!r}; {hint}")

    # A total is taken over every variable, so one that no table holds gets a table of ones.
    is_model = all(isinstance(source, DenseValuation) for source in contents.valuations)
    unused = [v for v in contents.variables.values() if v.declared and v.name not in in_tables]
    names = distinct_names([*catalog.sources, *(v.name for v in unused)])[len(catalog.sources) :]
    for name, variable in zip(names, unused, strict=True):
        if not is_model:
            warn(f"{variable.name!r} is declared, but no valuation holds it; is it misspelt?")
        if is_model or algebra.is_codable:
            ones = np.full(len(variable.states), float(algebra.one))
            catalog.put(DenseValuation(name, (variable.name,), ones))
