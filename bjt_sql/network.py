"""`Network`, the object that users hold, and `open`. Each method hands its work to `tasks/`."""

import dataclasses
import functools
import os
import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, Self, TypeVar

from bjt_sql.algebra.algebras import Total, find_algebra
from bjt_sql.algebra.semirings import Semiring
from bjt_sql.cases.case_tables import Cases
from bjt_sql.catalog.catalog import Catalog, fill
from bjt_sql.catalog.snapshot import Snapshot
from bjt_sql.display.html import MOST_ROWS, table_html
from bjt_sql.engines.base import Engine
from bjt_sql.engines.connecting import connect
from bjt_sql.engines.dialects import DIALECTS
from bjt_sql.engines.duckdb import Limits
from bjt_sql.engines.interrupts import interruptible
from bjt_sql.errors import InputError, TooLarge, did_you_mean, warn, whole_number
from bjt_sql.explore.calls import source_words
from bjt_sql.formats.contents import Source
from bjt_sql.formats.sources import read_source, write_network
from bjt_sql.inference.backend import Backend
from bjt_sql.inference.columnar.backend import ColumnarBackend
from bjt_sql.inference.packed.backend import PackedBackend
from bjt_sql.inference.relational.backend import RelationalBackend
from bjt_sql.kept.store import Store
from bjt_sql.learning.options import Design, FitOptions
from bjt_sql.measures.definitions import Measures, chosen_measures
from bjt_sql.model.questions import Evidence, Question, Targets
from bjt_sql.tables.binding import TableValuation, Variables, table_valuation
from bjt_sql.tables.bins import read_widths
from bjt_sql.tables.table_scans import TextOptions
from bjt_sql.tasks.best import Best, best
from bjt_sql.tasks.fit import fit
from bjt_sql.tasks.influence import influence
from bjt_sql.tasks.into import requested_load
from bjt_sql.tasks.marginals import (
    marginals,
    marginals_in_place,
    with_largest,
    write_marginals_page,
    write_tables,
)
from bjt_sql.tasks.measures import measure
from bjt_sql.tasks.plan import (
    Plan,
    add_kept_messages,
    make_plan,
    timed_plan_document,
    write_plan_page,
)
from bjt_sql.tasks.results import Marginals, Outcome, outcome_of
from bjt_sql.tasks.sample import SampleRequest, sample
from bjt_sql.tasks.score import Scored, score, score_sql

if TYPE_CHECKING:
    import pandas as pd

    from bjt_sql.explore.server import Explorer

_P = ParamSpec("_P")
_T = TypeVar("_T")


def _locked(
    method: Callable[Concatenate["Network", _P], _T],
) -> Callable[Concatenate["Network", _P], _T]:
    """Make a method of `Network` hold the network's lock, and let Ctrl-C stop its statements."""

    @functools.wraps(method)
    def locked(self: "Network", /, *arguments: _P.args, **options: _P.kwargs) -> _T:
        with interruptible(), self._catalog.lock():
            return method(self, *arguments, **options)

    return locked


class Network:
    """A valuation network: tables over variables, whose arithmetic a database does.

    Get one from `bjt_sql.open`, or make an empty one and `add` tables to it. Use it in a `with`
    block, or `close` it. Threads may share it, and take turns. It can be pickled, unless it holds a
    connection object.

    The methods that ask questions share these arguments:

    - `evidence` maps a variable to a state, to a list of possible states, to a range such as
      `{">=": 18, "<": 65}`, or to `{state: likelihood}`. None means not observed, and in a list it
      is the NULL group.
    - `do` maps a variable to the state that an intervention sets.
    - `order` lists the variables to delete first. The planner chooses the rest.
    - `force` runs a plan that seems too large, which would otherwise raise `TooLarge`.

    A wrong file, name or option raises `InputError`, and evidence that cannot occur raises
    `ImpossibleEvidence`.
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
        keep: str | os.PathLike[str] | None = None,
    ) -> None:
        """Make a network without any valuations.

        `connection` is one of DuckDB or psycopg 3, a SparkSession, or a URL such as
        "postgresql://..." or "spark:MASTER". That database's tables can then be added by name. They
        are only read, and your connection is never closed, committed or reconfigured. Without one,
        the database is a DuckDB in memory, which uses `threads` and spills to a temporary folder
        past `memory_limit`, such as "1GB".

        `algebra` says how values combine and marginalize: "probability", "sum", "max-product",
        "min-sum", "boolean", "possibility", "belief", or a `Semiring`. `encoding` and the `decimal`
        mark settle how text files are read, and `sheet` chooses among a workbook's sheets.

        `keep` names a file in which the messages of tables in place outlast the process. It is a
        cache, which may be deleted at any time.
        """
        if not isinstance(keep, str | os.PathLike | None):
            raise InputError(f"keep is {keep!r}; give the path of a file, such as 'kept.duckdb'")
        cache_file = None if keep is None else Path(keep).absolute()
        self._options: dict[str, Any] = {
            "connection": connection,
            "algebra": algebra,
            "memory_limit": memory_limit,
            "threads": threads,
            "encoding": encoding,
            "decimal": decimal,
            "sheet": sheet,
            "keep": cache_file,
        }
        """The arguments that make an empty network like this one, for `fit` and for pickles."""
        self._text = TextOptions(encoding, decimal, sheet)
        self._algebra = find_algebra(algebra)
        self._store = Store(cache_file)
        self._work, self._borrowed = connect(connection, Limits(memory_limit, threads))
        self._catalog = Catalog(self._work, self._borrowed, self._algebra)
        self._catalog.cache_file = cache_file
        self._packed = PackedBackend(self._catalog)
        self._closed = False
        self._explorers: list[Explorer] = []
        self._opening: dict[str, Any] | None = None
        """The options by which a command would open this very network, if one could."""
        try:
            self._algebra.check_dialect(DIALECTS[(self._borrowed or self._work).dialect])
        except InputError:
            self.close()
            raise
        self.log_likelihoods: tuple[float, ...] = ()
        """The log likelihood at each iteration, if EM has fitted this network."""

    @property
    def algebra(self) -> str:
        """The name of the network's algebra, such as "probability"."""
        return self._algebra.name

    @property
    def variables(self) -> dict[str, tuple[str, ...]]:
        """The labels of each variable's states, by the variable's name.

        Where tables stay in place, only declared states are listed.
        """
        return {name: v.states for name, v in self._snapshot().variables.items() if not v.auxiliary}

    @property
    def valuations(self) -> dict[str, tuple[str, ...]]:
        """The names of each valuation's variables, by the valuation's name."""
        return self._snapshot().domains

    @property
    def measures(self) -> dict[str, str]:
        """The SQL of each of the manifest's measures, by its name."""
        return dict(self._catalog.measures)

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
        watermark: str | None = None,
        sheet: str | None = None,
    ) -> None:
        """Add a valuation called `name`. The next query reads and checks its table.

        `data` is a pandas, Polars or Arrow table, a DuckDB relation, a file's path or a table's
        name. `query` is a SELECT to use in its place. With neither, the connection's table `name`
        is meant.

        `variables` lists the columns that are variables, or maps each variable to a column or a
        SQL expression. `value` is a column or an expression too. `sheet` chooses among a workbook's
        sheets.

        `cache` says that the table does not change until you call `refresh`. `watermark` says that
        it only gains rows, with larger values in that column. Either lets messages be kept.
        """
        if name in self._catalog.sources:
            raise InputError(f"there is a valuation {name!r} already; use replace() to change it")
        new = self._valuation(name, data, query, variables, value, sheet)
        self._catalog.put(new.promising(cache=cache, watermark=watermark))
        self._opening = None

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
        watermark: str | None = None,
        sheet: str | None = None,
    ) -> None:
        """Give the valuation `name` another table. The arguments are those of `add`.

        The `variables`, `value`, `cache` and `watermark` that `add` was given still hold, unless
        given anew.
        """
        earlier = self._source(name)
        new = self._valuation(name, data, query, variables, value, sheet)
        new = new.promising(cache=bool(cache), watermark=watermark)
        if isinstance(earlier, TableValuation):
            new = new.replacing(earlier, keep_cache=cache is None)
        self._catalog.put(new)
        self._store.forget([name])
        self._opening = None

    @_locked
    def remove(self, name: str) -> None:
        """Drop a valuation, and any variable that no other valuation holds."""
        self._catalog.remove(self._source(name).name)
        self._store.forget([name])
        self._opening = None

    @_locked
    def refresh(self, name: str | None = None) -> None:
        """Have the next query read the table of the valuation `name` again, or by default all.

        The messages that depend on it are dropped, also from the file of `keep`.
        """
        names = list(self._catalog.sources) if name is None else [name]
        for valuation in names:
            self._catalog.put(self._source(valuation))
        self._store.forget(names)

    @_locked
    def marginals(
        self,
        targets: Targets = None,
        evidence: Evidence = None,
        *,
        measures: Measures = None,
        top: int | None = None,
        bin_width: Mapping[str, float | str] | None = None,
        do: Evidence = None,
        given: str | Iterable[str] | None = None,
        order: Iterable[str] | None = None,
        into: str | None = None,
        html: str | os.PathLike[str] | None = None,
        force: bool = False,
    ) -> Marginals:
        """Return the marginal for each target, given the evidence.

        A target is a variable, or a tuple of variables for their joint marginal. By default, every
        variable is one. The result maps each target to a DataFrame:

            net.marginals(["cancer", ("smoker", "asia")], {"xray": "abnormal"})["cancer"]

        `measures` maps names to SQL over aggregates, such as {"revenue": "sum(orders.amount)"}, or
        lists names from the manifest, whose measures are the default. Each is a column of every
        marginal, and counts each row of its own table once. Without any, a marginal is that of the
        product of all valuations. `top` keeps so many of each marginal's rows, the largest by its
        first value. `bin_width` maps a variable to a number, or to a unit such as "month": its
        states are then the starts of bins of that width, in evidence too.

        With `given`, each marginal is conditional on those variables. `into` names a schema of the
        database in which to leave the marginals as tables, instead of fetching them. `html` names a
        page to write as well, with pictures of the network and the join tree.

        `help(Network)` describes `evidence`, `do`, `order` and `force`.
        """
        catalog = self._open_catalog()
        question = Question(targets, evidence, order, force, do, given, catalog.keys)
        top = None if top is None else whole_number("top", top, 1, or_bool=False)
        page = None if html is None else Path(html)
        if page is not None:
            catalog.check_outputs([page])
        chosen = self._measures(measures)
        if bin_width:
            if not chosen and (self.algebra != "sum" or page is not None):
                raise InputError("bin_width needs measures, or else the sum algebra and no html")
            catalog = catalog.with_bins(read_widths(bin_width))
        if chosen:
            outcome = measure(catalog, self._store, question, chosen, top=top, into=into, html=page)
            return Marginals(outcome)
        if top is not None and self._algebra.has_focal_sets:
            raise InputError("top would cut focal sets apart; leave it out")
        if into is not None:
            outcome = write_tables(catalog, self._store, question, into, top)
        else:
            if catalog.answers_from_copies():
                outcome = marginals(self._packed, question)
            else:
                outcome = marginals_in_place(catalog, self._store, question)
            outcome = outcome if top is None else with_largest(outcome, top)
        if page is not None:
            # The names are taken from the query, since the user's iterators are used up.
            query = outcome.subject.query
            question = dataclasses.replace(
                question, targets=query.asked, given=query.given, order=query.order
            )
            timed = timed_plan_document(catalog, question)
            write_marginals_page(page, timed, outcome, self._prior(question))
        return Marginals(outcome)

    def _measures(self, asked: Measures) -> dict[str, str]:
        """Return the SQL of each measure that is asked for. Under `sum`, None means all."""
        if asked is None:
            return dict(self._catalog.measures) if self.algebra == "sum" else {}
        return chosen_measures(asked, self._catalog.measures)

    def _prior(self, question: Question) -> Outcome | None:
        """Return the question's marginals without its evidence and interventions, for a page.

        Return None if it has neither, if the algebra has focal sets, or, with a warning, if the
        work is too large.
        """
        # Focal sets are numbered anew in each result, so their rows could not be paired.
        if not (question.evidence or question.do) or self._algebra.has_focal_sets:
            return None
        try:
            return outcome_of(self.marginals(question.targets, measures=[], given=question.given))
        except TooLarge:
            warn("without the evidence the network is too large, so the page shows no priors")
            return None

    def total(
        self,
        evidence: Evidence = None,
        *,
        measures: Measures = None,
        do: Evidence = None,
        order: Iterable[str] | None = None,
        force: bool = False,
    ) -> Total:
        """Return the marginal for the empty set, as a `Total`.

        For a Bayesian network that is the probability of the evidence. In general it is a partition
        function, a sum over the join, or an optimum, as the algebra has it. `measures` are as for
        `marginals`, and the result's `totals` has the total of each.
        """
        result = self.marginals([], evidence, measures=measures, do=do, order=order, force=force)
        return outcome_of(result).total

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
        """Return a best configuration of these variables, or by default of all, as a `Best`.

        Under `probability`, the other variables are summed out first (marginal MAP). Under the
        other algebras that have a best, the result is a part of the best whole configuration.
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
        append: bool = False,
        replace_by: str | Iterable[str] | None = None,
        force: bool = False,
    ) -> "pd.DataFrame | None":
        """Return `n` exact, independent draws of these variables, or by default of all.

        The result is a DataFrame with a row for each draw. With `output` (a .csv or .parquet file)
        or `into` (a table), the draws stream there, and the result is None. The same `seed` repeats
        them. The algebra must be `probability` or `sum`. Under `sum`, the draws are rows of the
        join, in proportion to their values. `append` and `replace_by` are as for `score`.
        """
        load = requested_load(into, append, replace_by)
        request = SampleRequest.of(n, seed, None if output is None else Path(output), into, load)
        with self._marginals_backend(writing=into is not None) as backend:
            question = Question(variables, evidence, None, force, do)
            return sample(self._catalog, backend, question, request)

    @_locked
    def influence(
        self, target: str, evidence: Evidence = None, *, force: bool = False
    ) -> "pd.DataFrame":
        """Return how much each variable tells of the `target`, as a DataFrame, largest first.

        The columns are "variable", "observed" and "information", in bits. For a variable that is
        not observed, that is its mutual information with the target, given the evidence. For one
        that is, it is the divergence of the target's posterior from what it would be without that
        observation.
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
        """Return the `Plan` for these marginals: the binary join tree and its pairwise steps.

        The plan is not run. `targets` are as for `marginals`. `html` names a page to write as well,
        with pictures of the network and the tree.
        """
        if html is not None:
            self._open_catalog().check_outputs([Path(html)])
        if self._measures(None):
            warn("this is the plan of the valuations' product; --html shows the SQL of measures")
        question = Question(targets, evidence, order, keys=self._catalog.keys)
        # A script reads a database's tables where they lie.
        with self._marginals_backend(in_place=self._catalog.is_in_database) as backend:
            plan = make_plan(self._catalog, backend, question)
        add_kept_messages(plan, self._catalog, self._store)
        if html is not None:
            write_plan_page(Path(html), plan)
        return plan

    @_locked
    def score(
        self,
        cases: Any,
        targets: Targets = None,
        *,
        where: str | None = None,
        output: str | os.PathLike[str] | None = None,
        into: str | None = None,
        append: bool = False,
        replace_by: str | Iterable[str] | None = None,
        impute: bool = False,
        strict: bool = False,
        force: bool = False,
        sheet: str | None = None,
    ) -> "pd.DataFrame | Scored | Any":
        """Return the marginals of the targets for each case, as a DataFrame with a row for each.

        `cases` is a frame, a file, a pattern of files or a table's name. A column named after a
        variable is evidence, and a blank cell is not observed. A Spark DataFrame gives a Spark
        DataFrame. With `output` (a .csv or .parquet file) or `into` (a table), the scores stream
        there, and the result is a `Scored`, which counts the cases.

        `where` is a condition in SQL, and only the cases that meet it are scored. With `append`,
        the table `into` keeps its rows and gains the scores. `replace_by` names columns, and first
        deletes the rows whose values in them occur in the scores, so that a rerun is safe.

        `impute` fills each blank cell with its most probable state. With `strict`, a case that
        cannot be scored is an error. `sheet` chooses among a workbook's sheets.
        """
        return score(
            self._open_catalog(),
            self._packed,
            self._cases(cases, sheet),
            targets,
            where=where,
            output=None if output is None else Path(output),
            into=into,
            load=requested_load(into, append, replace_by),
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
        where: str | None = None,
        impute: bool = False,
        dialect: str | None = None,
        sheet: str | None = None,
    ) -> str:
        """Return one SELECT that scores a table or file of cases, and needs no other table.

        `dialect` is "duckdb", "postgres" or "spark", and by default that of the network's database.
        The other arguments are those of `score`.
        """
        table = self._cases(cases, sheet)
        return score_sql(
            self._open_catalog(),
            self._packed,
            table,
            targets,
            where=where,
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
        """Return a new Bayesian network whose tables are learnt from the cases.

        `cases` are as for `score`. The edges are this network's, or `edges` (a table of parent and
        child, or a list of such pairs), or are learnt as a `structure`: "tree", or "naive" or "tan"
        for a `target`, over all columns but those to `ignore`. For `edges` or `structure`, call
        this on an empty `Network()`.

        `hidden` gives the number of states of each variable that has no column. `bins` gives a
        column of numbers a count of intervals, or a list of cuts. `weight` names a column of row
        weights. `pseudo_count` is added to every cell's count. With `prior_weight`, this network
        counts as so many earlier cases.

        With blank cells or a hidden variable, EM runs until it has converged to within `tolerance`,
        or for `max_iterations`. `seed` chooses its start for hidden variables. The new network's
        `log_likelihoods` has a value for each iteration.
        """
        design = Design.of(edges, structure, target, ignore, hidden, bins)
        settings = FitOptions.of(pseudo_count, prior_weight, seed, tolerance, max_iterations)
        table = self._cases(cases, sheet)
        contents, log_likelihoods = fit(
            self._open_catalog(), self._packed, table, weight, design, settings, self._text
        )
        # An engine that the command line opened closes with this network, so it is not passed on.
        options = {name: value for name, value in self._options.items() if name != "keep"}
        if isinstance(options["connection"], Engine):
            del options["connection"]
        fitted = Network(**options)
        fitted.log_likelihoods = tuple(log_likelihoods)
        fill(fitted._catalog, contents)
        return fitted

    def explore(self, *, measures: Measures = None, port: int | None = None) -> "Explorer":
        """Serve a page on which a click is evidence, in the background, and return its `Explorer`.

        That has the page's `url`, shows the page in a notebook, and stops at `close`, or when the
        network closes. `measures` are those that the page offers, by default the manifest's. The
        server listens on 127.0.0.1, on this `port` or on a free one.
        """
        from bjt_sql.explore.server import start, work  # Only this needs the server's library.

        self._open_catalog()
        explorer = start(
            self,
            source_words(self._opening) if self._opening else None,
            self._measures(measures),
            port,
        )
        self._explorers.append(explorer)
        threading.Thread(target=work, args=[explorer], name="bjt-explore", daemon=True).start()
        return explorer

    @_locked
    def save(self, destination: str | os.PathLike[str]) -> None:
        """Write the network as a `.duckdb` store, a `.bif` or `.uai` file, or a folder of CSVs.

        The name of the destination decides the format. It appears whole or not at all.
        """
        self._open_catalog().check_saving(Path(destination))
        if self._catalog.measures:
            warn("measures are not saved, nor the columns that only they read; keep the manifest")
        with self._backend() as backend:
            write_network(backend.export(), Path(destination))

    def close(self) -> None:
        """Drop the temporary tables, and close the database unless it is your own connection."""
        if self._catalog.is_forked:  # The databases belong to the parent process.
            return
        for explorer in self._explorers:
            explorer.close()
        with self._catalog.lock():
            self._closed = True
            try:
                self._store.close()
            finally:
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
            "catalog": self._open_catalog().pickled(),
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
        """Show the first valuations in a notebook, as a table."""

        def describe(source: Source) -> str:
            """Return a valuation's variables or, if it does not list them, where its table is."""
            location = source.place if isinstance(source, TableValuation) else ""
            return ", ".join(source.variables or ()) or location

        sources = list(self._catalog.sources.values())[:MOST_ROWS]
        rows = [[escape(source.name), escape(describe(source))] for source in sources]
        return f"<p>{escape(repr(self)[1:-1])}</p>{table_html(['valuation', 'over'], rows)}"

    def _text_options(self, sheet: str | None) -> TextOptions:
        """Return the network's options for reading files, with this sheet if one is given."""
        return self._text if sheet is None else dataclasses.replace(self._text, sheet=sheet)

    def _valuation(
        self,
        name: str,
        data: Any,
        query: str | None,
        variables: Variables,
        value: str | None,
        sheet: str | None,
    ) -> TableValuation:
        """Interpret the arguments of `add` or `replace` as a valuation."""
        text, has_table = self._text_options(sheet), self._catalog.has_table
        return table_valuation(name, data, query, variables, value, text=text, has_table=has_table)

    def _cases(self, cases: Any, sheet: str | None) -> Cases:
        """Interpret a user's `cases` argument: a frame, a file, a pattern or a table's name."""
        return Cases.of(cases, self._text_options(sheet), self._open_catalog().has_table)

    def _source(self, name: str) -> Source:
        """Return where the valuation `name` comes from, or raise InputError if there is none."""
        if name not in self._catalog.sources:
            hint = did_you_mean(str(name), self._catalog.sources)
            raise InputError(f"there is no valuation {name!r}; {hint}")
        return self._catalog.sources[name]

    def _open_catalog(self) -> Catalog:
        """Return the catalog, or raise InputError if the network has been closed."""
        if self._closed:
            raise InputError("the network is closed; open it again")
        return self._catalog

    def _backend(self, *, in_place: bool = False) -> AbstractContextManager[Backend]:
        """Open the back end for a task that passes messages in one binary join tree.

        That is the packed form if the tables can be coded and `in_place` is false, and otherwise
        the paper's form.
        """
        if self._open_catalog().is_coded and not in_place:
            return nullcontext(self._packed)
        return ColumnarBackend.open(self._catalog)

    def _marginals_backend(
        self, *, in_place: bool = False, writing: bool = False
    ) -> AbstractContextManager[Backend]:
        """Open the back end for marginals and draws, which may use the relational core.

        That is the packed form if coded copies suit the tables and `in_place` is false. Otherwise
        the tables are read where they lie. `writing` opens their database for `into`.
        """
        catalog = self._open_catalog()
        as_copied = catalog.is_coded and not in_place
        if as_copied and catalog.answers_from_copies():
            return nullcontext(self._packed)
        return RelationalBackend.open(catalog, writing=writing, as_copied=as_copied)

    @_locked
    def _snapshot(self) -> Snapshot:
        """Return the variables and tables as they stand, reading any table that has changed."""
        with self._backend() as backend:
            return backend.snapshot()


def catalog_of(network: Network) -> Catalog:
    """Return a network's catalog, for the command line to learn its files and names early."""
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
    keep: str | os.PathLike[str] | None = None,
) -> Network:
    """Open a model file, a folder of tables, a manifest, a store, or a pgmpy or pyAgrum network.

    Return a `Network`, which should be closed or used in a `with` block. A model file is BIF,
    XMLBIF, UAI, Hugin's .net, GeNIe's .xdsl or Netica's .dne. A manifest is a .toml file that names
    tables, and a store is a .duckdb file that `Network.save` wrote.

    `algebra` overrides the source's own, and without either it is "probability". `value_column`
    names the column that holds the value in a folder's tables. The other arguments are those of
    `Network`.
    """
    limits, text = Limits(memory_limit, threads), TextOptions(encoding, decimal, sheet)
    contents = read_source(source, limits, value_column, text, connection)
    network = Network(
        contents.url if connection is None else connection,
        algebra=algebra or contents.algebra or "probability",
        memory_limit=memory_limit,
        threads=threads,
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
        keep=keep,
    )
    try:
        fill(network._catalog, contents, value_column)
    except BaseException:
        network.close()
        raise
    if isinstance(source, str | os.PathLike) and isinstance(connection, str | None):
        options = {"algebra": algebra, "value_column": value_column, "database": connection}
        network._opening = network._options | options | {"source": os.fspath(source)}
    return network
