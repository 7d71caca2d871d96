"""`sample`: exact, independent draws, as a DataFrame, a file or a table."""

import logging
import secrets
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.coded import code_columns
from bjt_sql.catalog.snapshot import Snapshot
from bjt_sql.engines.base import TempTable, TempTables
from bjt_sql.engines.destinations import Load
from bjt_sql.errors import ImpossibleEvidence, InputError, TooLarge, whole_number
from bjt_sql.inference.backend import Backend
from bjt_sql.inference.columnar.backend import ColumnarBackend
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.inference.interventions import resolved
from bjt_sql.inference.sampling.choices import choices, column_of, for_sampling
from bjt_sql.inference.sampling.drawing import DRAW, Drawn, Sampler
from bjt_sql.inference.sampling.merging import merge_small_choices
from bjt_sql.model.names import distinct_names
from bjt_sql.model.questions import Question
from bjt_sql.model.variables import Variable
from bjt_sql.progress import progress_bar
from bjt_sql.tables.frames import to_frame
from bjt_sql.tables.writing import check_stream_output, write_stream
from bjt_sql.tasks.into import Into, null_row

if TYPE_CHECKING:
    import pandas as pd

_log = logging.getLogger("bjt_sql")
# The most cells, as rows times variables, in one Arrow table of draws.
_CELLS_IN_A_BATCH = 5_000_000


@dataclass(frozen=True)
class SampleRequest:
    """How many draws to make from which seed, and the file or table for them, if any."""

    count: int
    seed: int
    output: Path | None
    into: str | None
    load: Load | None

    @classmethod
    def of(
        cls, count: object, seed: object, output: Path | None, into: str | None, load: Load | None
    ) -> "SampleRequest":
        """Check a user's arguments and return the request. A seed of None is chosen at random."""
        if output is not None:
            if into is not None:
                raise InputError("give an output file or a table to leave the draws in, not both")
            check_stream_output(output)
        seed = secrets.randbits(32) if seed is None else seed
        count = whole_number("n", count, 0, or_bool=False)
        return cls(count, whole_number("the seed", seed, 0, or_bool=False), output, into, load)


def sample(
    catalog: Catalog, backend: Backend, question: Question, request: SampleRequest
) -> "pd.DataFrame | None":
    """Draw the question's targets given its evidence, and log the seed.

    Return a DataFrame with a row for each draw, or None if the request names a file or a table.
    """
    if not backend.algebra.is_sum_product:
        raise InputError(
            f"sample needs the probability or the sum algebra, not {backend.algebra.name!r}"
        )
    catalog.check_outputs([request.output])
    snapshot, query = resolved(backend, question)
    names = dict.fromkeys(name for target in query.targets for name in target)
    variables = [snapshot.variables[name] for name in names]
    if not variables:
        raise InputError("there is no variable to draw; name one, or leave the list out for all")
    if not backend.algebra.is_normalised:
        _check_signs(backend, snapshot)
    frame = None
    with ExitStack() as stack:
        table = None
        if request.into is not None:
            table = _DestinationTable(
                stack, catalog, backend, variables, request.into, request.load
            )
        conditioned = for_sampling(snapshot, query, backend)
        propagation = stack.enter_context(
            backend.propagate(conditioned, force=question.force, keep_all=True)
        )
        total = propagation.total()
        if total.log_total is None and not total.total:
            raise ImpossibleEvidence(
                "no row of the join has a value above 0, so there is none to draw; "
                "check the evidence, and that the tables spell their states alike"
            )
        temp_tables = stack.enter_context(TempTables.on(backend.engine))
        sizes = {column_of(conditioned, name): snapshot.sizes[name] for name in conditioned.names}
        chosen = list(merge_small_choices(choices(backend, propagation, names), sizes))
        sampler = Sampler(
            temp_tables, chosen, request.count, request.seed, catalog.work.memory_bytes()
        )
        advance = stack.enter_context(progress_bar("Drawing", request.count, rows=True))
        draws = _Draws(backend, propagation.conditioned, variables, sampler, advance)
        tables = draws.tables(
            catalog.work.own_threads or 1, for_pandas=not (request.output or table)
        )
        stack.callback(tables.close)  # The generator holds temporary tables.
        if table is not None:
            table.fill(draws, tables)
        elif request.output is not None:
            write_stream(request.output, tables, backend.engine.typed_for_file)
        else:
            frame = to_frame(backend.engine.typed(pa.concat_tables(tables)))
    _log.info(f"{request.count:,} draws, with the seed {request.seed}")
    return frame


def _check_signs(backend: Backend, snapshot: Snapshot) -> None:
    """Raise InputError if a valuation has a negative value, since values weigh the draws."""
    for table in snapshot.valuations:
        rows = backend.table_rows(table, code_columns(len(table.variables)))
        negative = sql.select([VALUE], rows, where=[sql.less(sql.column(VALUE), 0)], limit=1)
        for (value,) in backend.engine.run(negative):
            raise InputError(
                f"valuation {table.name!r} has the value {value}, but rows are drawn in proportion "
                "to values of 0 or more; filter its rows, or give another value"
            )


@dataclass(frozen=True)
class _Draws:
    """The draws of one call, which the sampler makes batch by batch as they are read."""

    backend: Backend
    conditioned: Conditioned
    variables: Sequence[Variable]
    sampler: Sampler
    advance: Callable[[float], None]
    """Moves the progress bar on by a number of draws."""

    def query(self, drawn: Drawn, positions: Sequence[int]) -> exp.Select:
        """Return the SELECT of a batch's stand-ins, in the order of the draws.

        It has a column for each of these positions in `variables`. A variable whose state is
        certain is a constant.
        """
        certain = self.conditioned.certain
        variables = [self.variables[position] for position in positions]
        free = {
            v.name: column_of(self.conditioned, v.name) for v in variables if v.name not in certain
        }
        rows, columns = drawn.source(free.values())
        chosen = [
            columns[free[v.name]] if v.name in free else self.backend.stand_in(v, certain[v.name])
            for v in variables
        ]
        rows.set("order", exp.Order(expressions=[sql.ascending(columns[DRAW])]))
        return sql.project(rows, dict(zip(code_columns(len(chosen)), chosen, strict=True)))

    def tables(self, threads: int, *, for_pandas: bool) -> Generator[pa.Table]:
        """Yield all draws as Arrow tables of states, with a column named after each variable.

        There is at least one table. `threads` turn stand-ins into states. With `for_pandas`, text
        has the type that pandas takes without a copy.
        """
        height = max(_CELLS_IN_A_BATCH // len(self.variables), 1)
        states = list(map(self.backend.states, self.variables))
        for position, array in enumerate(states):
            if for_pandas and array and array.type == pa.string():  # pandas would copy such text.
                states[position] = array.cast(pa.large_string())
        with ThreadPoolExecutor(threads, "bjt-sql-states") as pool:
            for start in self.sampler.starts():
                with self.sampler.batch(start) as drawn:
                    fields, columns = zip(*self._fetch_columns(drawn), strict=True)
                for offset in range(0, max(drawn.count, 1), height):
                    slices = (column.slice(offset, height) for column in columns)
                    decoded = list(pool.map(_states_of, slices, states))
                    named = zip(fields, self.variables, decoded, strict=True)
                    schema = pa.schema(f.with_name(v.name).with_type(c.type) for f, v, c in named)
                    yield pa.table(decoded, schema=schema)
                    self.advance(len(decoded[0]))

    def _fetch_columns(self, drawn: Drawn) -> list[tuple[pa.Field, pa.ChunkedArray]]:
        """Fetch a batch's stand-ins, and return the field and the column of each variable.

        Each temporary table is fetched on its own: sorted alike, their rows need no join.
        """
        by_table: dict[TempTable | None, list[int]] = {}
        for position, variable in enumerate(self.variables):
            is_free = variable.name not in self.conditioned.certain
            home = drawn.homes[column_of(self.conditioned, variable.name)] if is_free else None
            by_table.setdefault(home, []).append(position)
        fetched: dict[int, tuple[pa.Field, pa.ChunkedArray]] = {}
        for positions in by_table.values():
            with closing(self.backend.engine.batches(self.query(drawn, positions))) as batches:
                table = pa.concat_tables(batches)
            for index, position in enumerate(positions):
                fetched[position] = table.field(index), table.column(index)
        return [fetched[position] for position in range(len(self.variables))]


def _states_of(stand_ins: pa.ChunkedArray, states: pa.Array | None) -> pa.ChunkedArray:
    """Look up the state of each stand-in. If `states` is None, each stands for itself."""
    return stand_ins if states is None else states.take(stand_ins)


class _DestinationTable:
    """The table that `into` names for the draws. Making one checks it, before any work is done.

    What it opens lasts as long as the `stack` that it is given.
    """

    def __init__(
        self,
        stack: ExitStack,
        catalog: Catalog,
        backend: Backend,
        variables: Sequence[Variable],
        into: str,
        load: Load | None,
    ) -> None:
        if isinstance(backend, ColumnarBackend):
            home, databases = backend.engine, backend.databases
        else:
            databases = stack.enter_context(catalog.open_databases())
            home = catalog.home_engine(databases, writing=True)
        if len(variables) > home.language().most_stored_columns:
            raise TooLarge(
                f"{len(variables):,} columns are too many for a table of {home.dialect}; "
                "write the draws to a file with -o, or name fewer variables"
            )
        self._temp_tables = stack.enter_context(TempTables.on(home))
        self._is_in_place = home is backend.engine
        self._destination = Into(home, into, load)
        self._name = self._destination.table()
        names = distinct_names(home.fit_name(variable.name) for variable in variables)
        self._types = {name: v.type for name, v in zip(names, variables, strict=True)}
        self._destination.check({self._name: null_row(self._types)}, catalog, databases)

    def fill(self, draws: _Draws, tables: Iterable[pa.Table]) -> None:
        """Make all draws and write them to the table.

        `tables` is read only if the draws are made in another database. They are gathered in
        temporary tables first, so that the destination is held only for a copy.
        """
        columns = code_columns(len(self._types))
        if self._is_in_place:
            batches = []
            for start in draws.sampler.starts():
                with draws.sampler.batch(start) as drawn:
                    query = draws.query(drawn, range(len(columns)))
                    batches.append(self._temp_tables.create(query))
                draws.advance(drawn.count)
        else:
            batches = [self._temp_tables.upload(table.rename_columns(columns)) for table in tables]
        casts = map(sql.cast, map(sql.column, columns), self._types.values())
        rows = sql.union_all([sql.star(batch.reference()) for batch in batches])
        typed = sql.select(dict(zip(self._types, casts, strict=True)), rows)
        self._destination.write(self._name, typed)
