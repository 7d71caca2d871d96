"""The object that users hold."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, Self, TypeVar

from bjt_sql.algebra.algebras import Total, find_algebra
from bjt_sql.algebra.semirings import Semiring
from bjt_sql.cases.case_tables import Cases
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.filling import fill
from bjt_sql.catalog.snapshot import Snapshot
from bjt_sql.display.html import MOST_ROWS, table_html
from bjt_sql.engines.base import Engine
from bjt_sql.engines.connecting import connect
from bjt_sql.engines.dialects import DIALECTS
from bjt_sql.engines.duckdb import Limits
from bjt_sql.engines.interrupts import interruptible
from bjt_sql.errors import InputError, TooLarge, nearest, warn
from bjt_sql.formats.contents import Source
from bjt_sql.formats.sources import read_source, write_network
from bjt_sql.inference.backend import Backend
from bjt_sql.inference.columnar.backend import ColumnarBackend
from bjt_sql.inference.packed.backend import PackedBackend
from bjt_sql.inference.relational.backend import RelationalBackend
from bjt_sql.learning.options import Design, FitOptions
from bjt_sql.model.questions import Evidence, Question, Targets
from bjt_sql.tables.binding import TableValuation, Variables, table_valuation
from bjt_sql.tables.csv_files import TextOptions
from bjt_sql.tasks.best import Best, best
from bjt_sql.tasks.fit import fit
from bjt_sql.tasks.influence import influence
from bjt_sql.tasks.marginals import marginals, write_tables
from bjt_sql.tasks.pages import write_marginals_page, write_plan_page
from bjt_sql.tasks.plan import Plan, make_plan, timed_plan
from bjt_sql.tasks.results import Marginals, Outcome, outcome_of
from bjt_sql.tasks.sample import SampleRequest, sample
from bjt_sql.tasks.score import Scored, score, score_sql

if TYPE_CHECKING:
    import pandas as pd

_P = ParamSpec("_P")
_T = TypeVar("_T")


def _locked(
    method: Callable[Concatenate["Network", _P], _T],
) -> Callable[Concatenate["Network", _P], _T]:
    @functools.wraps(method)
    def locked(self: "Network", /, *arguments: _P.args, **options: _P.kwargs) -> _T:
        with interruptible(), self._catalog.lock():
            return method(self, *arguments, **options)

    return locked


class Network:
    """A valuation network whose arithmetic a database does.

    With a `connection`, its tables can be added by name. They are only read, and the connection
    is never closed, committed or reconfigured. Without one, the database is in memory, and
    spills to a temporary folder past `memory_limit`.

    Threads may share it, and take turns. It can be pickled, unless it holds a `connection`.
    """

    @interruptible()
    def __init__(
        self,
        connection: Any = None,
        *,
        algebra: str | Semiring = "probability",
        memory_limit: str | None = None,
        threads: int | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> None:
        self._options: dict[str, Any] = {
            "connection": connection,
            "algebra": algebra,
            "memory_limit": memory_limit,
        }
        self._options |= {
            "threads": threads,
            "encoding": encoding,
            "decimal": decimal,
            "sheet": sheet,
        }
        self._text = TextOptions(encoding, decimal, sheet)
        self._algebra = find_algebra(algebra)
        self._work, self._borrowed = connect(connection, Limits(memory_limit, threads))
        self._catalog = Catalog(self._work, self._borrowed, self._algebra)
        self._packed = PackedBackend(self._catalog)
        self._closed = False
        try:
            self._algebra.check_dialect(DIALECTS[(self._borrowed or self._work).dialect])
        except InputError:
            self.close()
            raise
        self.log_likelihoods: tuple[float, ...] = ()
        """For a network that EM has fitted, that of each iteration."""

    @property
    def algebra(self) -> str:
        return self._algebra.name

    @property
    def variables(self) -> dict[str, tuple[str, ...]]:
        """The labels of each variable's states. Where tables stay in place, only declared ones."""
        return {name: v.states for name, v in self._snapshot().variables.items() if not v.auxiliary}

    @property
    def valuations(self) -> dict[str, tuple[str, ...]]:
        """The variables of each valuation."""
        return self._snapshot().domains

    @_locked
    def add(
        self,
        name: str,
        data: Any = None,
        *,
        variables: Variables = None,
        value: str | None = None,
        query: str | None = None,
        cache: bool = False,
        sheet: str | None = None,
    ) -> None:
        """Add a valuation. Its table is read, and checked, by the next query.

        `data` is a pandas, Polars or Arrow table, a DuckDB relation, a file's path or a table's
        name. `query` is a SELECT. With neither, the connection's table `name` is meant.
        `variables` lists columns, or maps variables to columns. `value` is a column or a SQL
        expression. With `cache`, changes to the table are seen only after `refresh`.
        """
        if name in self._catalog.sources:
            raise InputError(f"there is a valuation {name!r} already; use replace() to change it")
        self._catalog.put(
            table_valuation(
                name,
                data,
                query,
                variables,
                value,
                cache=cache,
                text=self._reading(sheet),
                has_table=self._catalog.has_table,
            )
        )

    @_locked
    def replace(
        self,
        name: str,
        data: Any = None,
        *,
        variables: Variables = None,
        value: str | None = None,
        query: str | None = None,
        cache: bool | None = None,
        sheet: str | None = None,
    ) -> None:
        """Give a valuation another table. What `add` was told still holds, unless given anew."""
        earlier = self._source(name)
        new = table_valuation(
            name,
            data,
            query,
            variables,
            value,
            cache=bool(cache),
            text=self._reading(sheet),
            has_table=self._catalog.has_table,
        )
        if isinstance(earlier, TableValuation):
            new = new.succeeding(earlier, keep_cache=cache is None)
        self._catalog.put(new)

    @_locked
    def remove(self, name: str) -> None:
        """Drop a valuation, and any variable that no other valuation holds."""
        self._catalog.remove(self._source(name).name)

    @_locked
    def refresh(self, name: str | None = None) -> None:
        """Read a table, or all of them, again at the next query."""
        for one in list(self._catalog.sources) if name is None else [name]:
            self._catalog.put(self._source(one))

    @_locked
    def marginals(
        self,
        targets: Targets = None,
        evidence: Evidence = None,
        *,
        do: Evidence = None,
        given: str | Iterable[str] | None = None,
        order: Iterable[str] | None = None,
        into: str | None = None,
        html: str | os.PathLike[str] | None = None,
        force: bool = False,
    ) -> Marginals:
        """The marginal for each target: a variable, or a tuple of them. By default, every variable.

        `evidence` maps a variable to a state, a list of states, or `{state: likelihood}`. `do` sets
        variables by intervention. With `given`, each table is conditional on those variables.
        `order` starts the deletion sequence. `into` names a schema in which to leave the marginals
        as tables. `html` names a page to write. `force` runs a plan that seems too large.
        """
        catalog, question = (
            self._open_catalog(),
            Question(targets, evidence, order, force, do, given),
        )
        if html is not None:
            catalog.check_outputs([Path(html)])
        if into is not None:
            outcome = write_tables(catalog, question, into)
        else:
            with self._marginals_backend() as backend:
                outcome = marginals(backend, question)
        if html is not None:
            query = outcome.subject.query  # The user's iterators are used up.
            question = dataclasses.replace(
                question, targets=query.asked, given=query.given, order=query.order
            )
            timed = timed_plan(catalog, question)
            write_marginals_page(Path(html), timed, outcome, self._prior(question))
        return Marginals(outcome)

    def _prior(self, question: Question) -> Outcome | None:
        # Focal sets are numbered anew in each result, so their rows could not be paired.
        if not (question.evidence or question.do) or self._algebra.has_focal_sets:
            return None
        try:
            return outcome_of(self.marginals(question.targets, given=question.given))
        except TooLarge:
            warn("without the evidence the network is too large, so the page shows no priors")
            return None

    def total(
        self,
        evidence: Evidence = None,
        *,
        do: Evidence = None,
        order: Iterable[str] | None = None,
        force: bool = False,
    ) -> Total:
        """The marginal for the empty set."""
        return outcome_of(self.marginals([], evidence, do=do, order=order, force=force)).total

    @_locked
    def best(
        self,
        variables: Targets = None,
        evidence: Evidence = None,
        *,
        do: Evidence = None,
        order: Iterable[str] | None = None,
        force: bool = False,
    ) -> Best:
        """A best configuration of these variables, or of all.

        Under `probability`, the others are summed out first.
        """
        with self._backend() as backend:
            return best(backend, Question(variables, evidence, order, force, do))

    @_locked
    def sample(
        self,
        n: int,
        variables: Targets = None,
        evidence: Evidence = None,
        *,
        seed: int | None = None,
        do: Evidence = None,
        output: str | os.PathLike[str] | None = None,
        into: str | None = None,
        force: bool = False,
    ) -> "pd.DataFrame | None":
        """Exact, independent draws of these variables, or of all: a row for each, in a DataFrame.

        With `output` (a file) or `into` (a table), they stream there. A `seed` repeats them.
        Under `sum`, they are rows of the join, in proportion to their values.
        """
        request = SampleRequest.of(n, seed, None if output is None else Path(output), into)
        with self._marginals_backend(writing=into is not None) as backend:
            question = Question(variables, evidence, None, force, do)
            return sample(self._catalog, backend, question, request)

    @_locked
    def influence(
        self, target: str, evidence: Evidence = None, *, force: bool = False
    ) -> "pd.DataFrame":
        """The bits of `information` that each `variable` has on the target, largest first.

        For one that is not `observed`, it is their mutual information given the evidence. For one
        that is, it is the divergence of the target's posterior from what it would be without it.
        """
        with self._backend() as backend:
            return influence(self._work, backend, Question([target], evidence, None, force))

    @_locked
    def plan(
        self,
        targets: Targets = None,
        evidence: Evidence = None,
        *,
        order: Iterable[str] | None = None,
        html: str | os.PathLike[str] | None = None,
    ) -> Plan:
        """The binary join tree and the pairwise steps for these marginals, also as a page."""
        if html is not None:
            self._open_catalog().check_outputs([Path(html)])
        # A script reads a database's tables where they lie.
        with self._marginals_backend(in_place=self._catalog.is_in_database) as backend:
            plan = make_plan(self._catalog, backend, Question(targets, evidence, order))
        if html is not None:
            write_plan_page(Path(html), plan)
        return plan

    @_locked
    def score(
        self,
        cases: Any,
        targets: Targets = None,
        *,
        output: str | os.PathLike[str] | None = None,
        into: str | None = None,
        impute: bool = False,
        strict: bool = False,
        force: bool = False,
        sheet: str | None = None,
    ) -> "pd.DataFrame | Scored | Any":
        """The marginals of the targets for each case, as a DataFrame.

        `cases` is a frame, a file, a pattern of files or a table's name. With `output` (a file) or
        `into` (a table), the scores stream there, and their counts are returned. `impute` fills in
        the blank cells. With `strict`, a case that cannot be scored is an error. A Spark DataFrame
        gives a Spark DataFrame.
        """
        return score(
            self._open_catalog(),
            self._packed,
            self._cases(cases, sheet),
            targets,
            output=None if output is None else Path(output),
            into=into,
            impute=impute,
            strict=strict,
            force=force,
            decimal=self._text.decimal,
        )

    @_locked
    def score_sql(
        self,
        cases: Any,
        targets: Targets = None,
        *,
        impute: bool = False,
        dialect: str | None = None,
        sheet: str | None = None,
    ) -> str:
        """The scoring of a table or file as one SELECT that needs nothing else."""
        found = self._cases(cases, sheet)
        return score_sql(
            self._open_catalog(),
            self._packed,
            found,
            targets,
            impute=impute,
            dialect=dialect,
            decimal=self._text.decimal,
        )

    @_locked
    def fit(
        self,
        cases: Any,
        *,
        edges: Any = None,
        structure: str | None = None,
        target: str | None = None,
        ignore: Iterable[str] | None = None,
        hidden: Mapping[str, int] | None = None,
        bins: Mapping[str, int | Iterable[float]] | None = None,
        weight: str | None = None,
        pseudo_count: float = 0.0,
        prior_weight: float | None = None,
        seed: int = 0,
        tolerance: float = 1e-6,
        max_iterations: int = 200,
        sheet: str | None = None,
    ) -> "Network":
        """A new network with tables from the cases.

        Its edges are this one's, or `edges`, or are learnt as a `structure`: "tree", or "naive" or
        "tan" for a `target`, over all columns but those to `ignore`. `hidden` gives the number of
        states of variables without a column, and `bins` a count of intervals or a list of cuts for
        columns of numbers. `weight` names a column of row weights. With `prior_weight`, this
        network counts as so many earlier cases. With blank cells or a hidden variable, EM runs
        until it has converged to within `tolerance`.
        """
        design = Design.of(edges, structure, target, ignore, hidden, bins)
        settings = FitOptions.of(pseudo_count, prior_weight, seed, tolerance, max_iterations)
        found = self._cases(cases, sheet)
        contents, history = fit(
            self._open_catalog(), self._packed, found, weight, design, settings, self._text
        )
        # The command line's engine is closed with this network.
        options = dict(self._options)
        if isinstance(options["connection"], Engine):
            del options["connection"]
        fitted = Network(**options)
        fitted.log_likelihoods = tuple(history)
        fill(fitted._catalog, contents)
        return fitted

    @_locked
    def save(self, destination: str | os.PathLike[str]) -> None:
        """Write a `.duckdb` store, a `.bif` or `.uai` file, or a folder of CSV files."""
        self._open_catalog().check_saving(Path(destination))
        with self._backend() as backend:
            write_network(backend.export(), Path(destination))

    def close(self) -> None:
        """Drop the working tables, and close the database if it is not the caller's."""
        if self._catalog.is_forked:  # They are the parent's.
            return
        with self._catalog.lock():
            self._closed = True
            for engine in filter(None, (self._work, self._borrowed)):
                engine.close()

    @_locked
    def __getstate__(self) -> dict[str, Any]:
        if not isinstance(self._options["connection"], str | None):
            raise InputError(
                "a network that holds your connection cannot be pickled; open it in each "
                "worker, or give it the database's URL"
            )
        return {
            "options": self._options,
            "catalog": self._open_catalog().carry(),
            "log_likelihoods": self.log_likelihoods,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        Network.__init__(self, **state["options"])
        self._catalog.restore(state["catalog"])
        self.log_likelihoods = state["log_likelihoods"]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Network: {len(self._catalog.sources):,} valuations, {self.algebra}>"

    def _repr_html_(self) -> str:
        def held(source: Source) -> str:
            return ", ".join(source.variables or ()) or getattr(source, "place", "")

        sources = list(self._catalog.sources.values())[:MOST_ROWS]
        rows = [[escape(source.name), escape(held(source))] for source in sources]
        return f"<p>{escape(repr(self)[1:-1])}</p>{table_html(['valuation', 'over'], rows)}"

    def _reading(self, sheet: str | None) -> TextOptions:
        return self._text if sheet is None else dataclasses.replace(self._text, sheet=sheet)

    def _cases(self, cases: Any, sheet: str | None) -> Cases:
        return Cases.of(cases, self._reading(sheet), self._open_catalog().has_table)

    def _source(self, name: str) -> Source:
        if name not in self._catalog.sources:
            hint = nearest(str(name), self._catalog.sources)
            raise InputError(f"there is no valuation {name!r}; {hint}")
        return self._catalog.sources[name]

    def _open_catalog(self) -> Catalog:
        if self._closed:
            raise InputError("the network is closed; open it again")
        return self._catalog

    def _backend(self, *, in_place: bool = False) -> AbstractContextManager[Backend]:
        """The back end for a task that passes messages in one binary join tree."""
        if self._open_catalog().is_coded and not in_place:
            return nullcontext(self._packed)
        return ColumnarBackend.open(self._catalog)

    def _marginals_backend(
        self, *, in_place: bool = False, writing: bool = False
    ) -> AbstractContextManager[Backend]:
        """The back end for marginals and draws, which over stored tables is the relational core."""
        catalog = self._open_catalog()
        as_copied = catalog.is_coded and not in_place
        if as_copied and catalog.answers_from_copies():
            return nullcontext(self._packed)
        return RelationalBackend.open(catalog, writing=writing, as_copied=as_copied)

    @_locked
    def _snapshot(self) -> Snapshot:
        with self._backend() as backend:
            return backend.snapshot()


def catalog_of(network: Network) -> Catalog:
    """For the command line, which must know a network's files and names before a query."""
    return network._catalog


@interruptible()
def open(
    source: str | os.PathLike[str] | Any,
    *,
    connection: Any = None,
    algebra: str | Semiring | None = None,
    memory_limit: str | None = None,
    threads: int | None = None,
    value_column: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Network:
    """Open a model file, a folder of tables, a manifest, a store, or a pgmpy or pyAgrum network.

    `algebra` overrides the source's own. `value_column` names the column that holds the value
    in a folder's tables. `encoding` and `decimal` settle how text files are read, and `sheet`
    chooses among a workbook's.
    """
    limits, text = Limits(memory_limit, threads), TextOptions(encoding, decimal, sheet)
    contents = read_source(source, limits, value_column, text, connection)
    algebra = algebra or contents.algebra or "probability"
    network = Network(
        contents.url if connection is None else connection,
        algebra=algebra,
        memory_limit=memory_limit,
        threads=threads,
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
    )
    try:
        fill(network._catalog, contents, value_column)
    except BaseException:
        network.close()
        raise
    return network
