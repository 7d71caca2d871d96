"""The object that users hold."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

import numpy as np

from bjt_sql.algebra.semirings import find_algebra
from bjt_sql.catalog.catalog import Catalog, Snapshot
from bjt_sql.display.progress import progress_bar
from bjt_sql.engines.connecting import connect
from bjt_sql.engines.duckdb import Limits
from bjt_sql.errors import InputError, nearest, warn
from bjt_sql.execution.posing import pose
from bjt_sql.execution.propagator import Propagator
from bjt_sql.model.names import distinct_names
from bjt_sql.model.query import Evidence, Targets, resolve_query
from bjt_sql.model.valuations import DenseValuation
from bjt_sql.outputs.export import Export
from bjt_sql.outputs.saving import save
from bjt_sql.planner.search import plan_from, search
from bjt_sql.sources.contents import Contents, Source
from bjt_sql.sources.opening import read_source
from bjt_sql.sources.tables import TableValuation, Variables, check_value_column, table_valuation
from bjt_sql.tasks.marginals import Marginals, Total
from bjt_sql.tasks.plan import Plan
from bjt_sql.tasks.script import Script, readable_tables


class Network:
    """A valuation network whose arithmetic a database does.

    With a `connection`, its tables can be added by name. They are only read, and the connection
    is never closed, committed or reconfigured. Without one, the database is in memory, and
    spills to a temporary folder past `memory_limit`.
    """

    def __init__(
        self,
        connection: Any = None,
        *,
        algebra: str = "probability",
        memory_limit: str | None = None,
        threads: int | None = None,
    ) -> None:
        self._algebra = find_algebra(algebra)
        self._work, self._borrowed = connect(connection, Limits(memory_limit, threads))
        self._catalog = Catalog(self._work, self._borrowed, self._algebra)
        self._propagator = Propagator(self._work, self._algebra)
        self._closed = False

    @property
    def algebra(self) -> str:
        return self._algebra.name

    @property
    def variables(self) -> dict[str, tuple[str, ...]]:
        """The labels of each variable's states."""
        return {name: variable.states for name, variable in self._snapshot().variables.items()}

    @property
    def valuations(self) -> dict[str, tuple[str, ...]]:
        """The variables of each valuation."""
        return {coded.name: coded.variables for coded in self._snapshot().valuations}

    def add(
        self,
        name: str,
        data: Any = None,
        *,
        variables: Variables = None,
        value: str | None = None,
        query: str | None = None,
        cache: bool = False,
    ) -> None:
        """Add a valuation. Its table is read, and checked, by the next query.

        `data` is a pandas, Polars or Arrow table, a DuckDB relation, a file's path or a table's
        name. `query` is a SELECT. With neither, the connection's table `name` is meant.
        `variables` lists columns, or maps variables to columns. `value` is a column or a SQL
        expression. With `cache`, changes to the table are seen only after `refresh`.
        """
        if name in self._catalog.sources:
            raise InputError(f"there is a valuation {name!r} already; use replace() to change it")
        self._catalog.put(table_valuation(name, data, query, variables, value, cache=cache))

    def replace(
        self,
        name: str,
        data: Any = None,
        *,
        variables: Variables = None,
        value: str | None = None,
        query: str | None = None,
        cache: bool | None = None,
    ) -> None:
        """Give a valuation another table. What `add` was told still holds, unless given anew."""
        earlier = self._source(name)
        new = table_valuation(name, data, query, variables, value, cache=bool(cache))
        if isinstance(earlier, TableValuation):
            new = new.succeeding(earlier, keep_cache=cache is None)
        self._catalog.put(new)

    def remove(self, name: str) -> None:
        """Drop a valuation, and any variable that no other valuation holds."""
        self._catalog.remove(self._source(name).name)

    def refresh(self, name: str | None = None) -> None:
        """Read a table, or all of them, again at the next query."""
        for one in list(self._catalog.sources) if name is None else [name]:
            self._catalog.put(self._source(one))

    def marginals(
        self,
        targets: Targets = None,
        evidence: Evidence = None,
        *,
        order: Iterable[str] | None = None,
        force: bool = False,
    ) -> Marginals:
        """The marginal for each target: a variable, or a tuple of them. By default, every variable.

        `evidence` maps a variable to a state, a list of states, or `{state: likelihood}`.
        `order` starts the deletion sequence. `force` runs a plan that seems too large.
        """
        snapshot = self._snapshot()
        query = resolve_query(snapshot.variables, targets, evidence, order)
        with progress_bar("Passing messages") as progress:
            posed = pose(snapshot, query, skip_ones=True)
            answer = self._propagator.answer(posed, force=force, progress=progress)
        return Marginals(self.algebra, snapshot, query, answer)

    def total(
        self, evidence: Evidence = None, *, order: Iterable[str] | None = None, force: bool = False
    ) -> Total:
        """The marginal for the empty set."""
        return Total(self.algebra, self.marginals([], evidence, order=order, force=force).log_total)

    def plan(
        self,
        targets: Targets = None,
        evidence: Evidence = None,
        *,
        order: Iterable[str] | None = None,
    ) -> Plan:
        """The binary join tree and the pairwise steps for these marginals."""
        snapshot, sources = self._snapshot(), dict(self._catalog.sources)
        query = resolve_query(snapshot.variables, targets, evidence, order)
        posed = pose(snapshot, query, skip_ones=False)
        if query.order is None:
            planned = search(posed.problem)
        else:
            planned = plan_from(posed.problem, posed.numbered(query.order))

        def script() -> str:
            tables, in_place = readable_tables(self._catalog, sources, snapshot)
            return Script(posed, planned.schedule, self._algebra, tables).text(in_place=in_place)

        return Plan(posed, planned, script)

    def save(self, destination: str | os.PathLike[str]) -> None:
        """Write a `.duckdb` store, a `.bif` or `.uai` file, or a folder of CSV files."""
        save(Export(self._work, self._snapshot(), self.algebra), Path(destination))

    def close(self) -> None:
        """Drop the working tables, and close the database if it is not the caller's."""
        self._closed = True
        for engine in filter(None, (self._work, self._borrowed)):
            engine.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Network: {len(self._catalog.sources):,} valuations, {self.algebra}>"

    def _source(self, name: str) -> Source:
        if name not in self._catalog.sources:
            hint = nearest(str(name), self._catalog.sources)
            raise InputError(f"there is no valuation {name!r}; {hint}")
        return self._catalog.sources[name]

    def _snapshot(self) -> Snapshot:
        if self._closed:
            raise InputError("the network is closed; open it again")
        return self._catalog.snapshot()

    def _fill(self, contents: Contents) -> None:
        self._catalog.declare(contents.variables)
        for source in contents.valuations:
            self._catalog.put(source)
        held = self._snapshot().variables
        for name, variable in contents.variables.items():
            if name not in held and variable.declared:
                warn(f"variable {name!r} is declared, but no valuation holds it; it is uniform")
                *_, label = distinct_names([*self._catalog.sources, name])
                self._catalog.put(DenseValuation(label, (name,), np.ones(len(variable.states))))


def open(
    source: str | os.PathLike[str],
    *,
    connection: Any = None,
    algebra: str | None = None,
    memory_limit: str | None = None,
    threads: int | None = None,
    value_column: str | None = None,
) -> Network:
    """Open a model file, a folder of tables, a manifest or a store.

    `algebra` overrides the source's own. `value_column` names the column that holds the value
    in a folder's tables.
    """
    contents = read_source(Path(source), Limits(memory_limit, threads), value_column)
    algebra = algebra or contents.algebra or "probability"
    network = Network(connection, algebra=algebra, memory_limit=memory_limit, threads=threads)
    try:
        network._fill(contents)
        if value_column is not None:
            with network._catalog.reading() as reading:
                check_value_column(reading, contents.valuations, value_column)
    except BaseException:
        network.close()
        raise
    return network
