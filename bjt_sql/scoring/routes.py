"""Choosing where cases are scored: in one SELECT, on their server, or in a private DuckDB."""

import dataclasses
import itertools
import math
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.cases.coded_cases import as_stream, coded_batches, coded_table
from bjt_sql.cases.partitions import CodedCases, Partition, batch_bytes
from bjt_sql.engines.base import Engine, TempTable, TempTables
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.engines.duckdb.private import PrivateDuckDB
from bjt_sql.engines.threads import Feed
from bjt_sql.inference.backend import Evaluator
from bjt_sql.inference.case_problems import CASE, CaseQuestion
from bjt_sql.inference.circuit.layouts import Prices
from bjt_sql.model.names import distinct_names
from bjt_sql.model.states_sql import BLANK
from bjt_sql.scoring.columns import SCORED, ScoreColumns
from bjt_sql.scoring.queries import Scorer, Unfit, one_select
from bjt_sql.sql import unquoted
from bjt_sql.tables.table_scans import Scan

# Each probability may take four columns: a mantissa, an exponent, a logarithm, and itself.
_COLUMNS_FOR_A_RESULT = 4
# The cases that are read in at one time may take this fraction of a batch's memory.
_INPUT_SHARE = 1 / 4
# A stream is planned for at most this many batches of input.
_BATCHES_PLANNED_FOR = 3
# Unless the cases are this many times the first that are read, streaming them gains no time.
_LEAST_SAMPLES = 4
# Cases are fetched from Spark if they need more columns than this, and have fewer cells than this.
_WIDE = 500
_MOST_FETCHED_CELLS = 50_000_000
# Scores wait to be sorted until at least this many cells have come.
_SORTED_CELLS = 1_000_000
Queries = Generator[tuple[Engine, exp.Query]]
"""Queries for successive ranges of the scores, unsorted, each with the engine that must run it."""


@dataclasses.dataclass(frozen=True)
class Route:
    """The way from one table of cases to their scores, as SQL queries or as Arrow tables."""

    temp_tables: TempTables
    """The call's temporary tables. Their engine is the home engine."""
    evaluator: Evaluator
    question: CaseQuestion
    columns: ScoreColumns
    scan: Scan
    count: float
    """An estimate of the number of cases."""
    is_rereadable: bool

    @cached_property
    def shape(self) -> exp.Select:
        """A query on the home engine with the names and types of the scores. It needs no plan."""
        rows = self.scan.rows()
        if self.scan.engine is not self.temp_tables.engine:
            empty = self.temp_tables.copy(self.scan.engine, sql.star(rows, limit=0))
            rows = sql.aliased(empty.reference(), "source")
        return self.columns.shape(rows)

    def queries(self) -> Generator[exp.Query]:
        """Yield queries on the home engine that together give the scores, in order.

        Each query is valid only until the next is taken.
        """
        home = self.temp_tables.engine
        if self.whole is not None:
            yield self.whole
            return
        with closing(self._unsorted_queries()) as queries:
            for engine, query in queries:
                if engine is home:
                    yield _sorted(query)
                    continue
                # Spark does not keep the order of what it is sent.
                number = unquoted(distinct_names([*self.columns.names, CASE])[-1])
                query.select(sql.named(sql.column(CASE, SCORED), number), copy=False)
                with home.receive(engine, query) as received:
                    yield self._with_server_types(received, number)

    def _with_server_types(self, received: exp.Query, number: str) -> exp.Query:
        """Return the received scores, sorted by the column `number`, in the home engine's types.

        Values of the types that only the server has have travelled as text.
        """
        described = self.temp_tables.engine.describe(self.shape.copy())
        selected = sql.columns(self.columns.names, SCORED)
        for name, (_, sql_type) in zip(self.columns.names, described, strict=True):
            if isinstance(sql_type, sql.Native):
                selected[name] = sql.cast(selected[name], sql_type)
        return sql.select(
            selected, sql.aliased(received, SCORED), order=[sql.column(number, SCORED)]
        )

    def tables(self) -> Generator[pa.Table]:
        """Yield the scores in order, as at least one Arrow table."""
        if self.whole is not None:
            yield from self.temp_tables.engine.batches(self.whole)
            return
        done = 0
        with closing(self._unsorted_queries()) as queries:
            for engine, query in queries:
                # A private DuckDB streams its rows nearly in order, so they are sorted here.
                is_ours = isinstance(engine, PrivateDuckDB)
                if is_ours:
                    query.select(sql.column(CASE, SCORED), copy=False)
                with closing(engine.batches(query if is_ours else _sorted(query))) as tables:
                    for table in _in_case_order(tables, done) if is_ours else tables:
                        done += table.num_rows
                        yield table

    @cached_property
    def _is_wide_and_short(self) -> bool:
        """Whether the cases are on Spark, need hundreds of columns, and are few enough to fetch.

        Spark takes minutes to plan over so many columns, which few cases do not repay.
        """
        engine, width = self.scan.engine, self.columns.width
        if not engine.shuffles or width <= _WIDE:
            return False
        most = _MOST_FETCHED_CELLS // width
        first = sql.select([sql.literal(1)], self.scan.rows(), limit=most)
        return bool(engine.run(sql.select([sql.count()], first))[0][0] < most)

    @cached_property
    def whole(self) -> exp.Query | None:
        """One SELECT for all the scores, or None unless the cases are on a server and it fits.

        Temporary tables cost a server more than they save.
        """
        home, columns = self.temp_tables.engine, self.columns
        if self.scan.engine is home and not home.is_embedded and not self._is_wide_and_short:
            prices, language = Prices(self.count, home), home.language()
            with suppress(Unfit):
                return one_select(
                    self.evaluator,
                    self.question,
                    columns,
                    self.scan,
                    prices,
                    language,
                    home.most_gates,
                )
        return None

    def _unsorted_queries(self) -> Queries:
        """Choose the engine that scores the cases, and yield it with each query for the output."""
        home, columns, scan = self.temp_tables.engine, self.columns, self.scan
        if scan.engine is not home:
            yield from self._score_streamed(scan, self.count)
            return
        probabilities = sum(self.question.snapshot.sizes[name] for name in columns.asked)
        width = max(
            columns.width, len(columns.passed) + _COLUMNS_FOR_A_RESULT * (probabilities + 1)
        )
        if width >= home.language().most_stored_columns or self._is_wide_and_short:
            yield from self._score_fetched()
            return
        table = coded_table(
            self.temp_tables,
            scan,
            columns.coder.codes,
            lambda exact: columns.coder.query(scan.rows(), exact=exact),
            is_rereadable=self.is_rereadable,
        )
        if home.is_embedded:
            yield from self._outputs(home, self._score_callers_table(table))
            return
        scorer = Scorer(self.temp_tables, self.evaluator, self.question, columns.passed)
        with home.joining_as_written():
            yield from self._outputs(home, scorer.queries(CodedCases(table.reference())))

    @contextmanager
    def _private_scorer(self, carried: Sequence[str]) -> Iterator[tuple[PrivateDuckDB, Scorer]]:
        """Open a DuckDB of our own, and yield it with a scorer that passes these columns on."""
        with (
            PrivateDuckDB.in_memory(self.evaluator.engine.limits) as engine,
            TempTables.on(engine) as temp_tables,
        ):
            yield engine, Scorer(temp_tables, self.evaluator, self.question, carried)

    def _score_callers_table(self, table: TempTable) -> Generator[exp.Query]:
        """Score coded cases that lie in the caller's DuckDB, and yield queries that run there.

        A private DuckDB does the work, since the caller's settings are not ours to change. Only the
        codes go to it, since Arrow lacks some of the types that the other columns may have.
        """
        home, columns = self.temp_tables.engine, self.columns
        with self._private_scorer([]) as (engine, scorer):
            bytes_for_a_case = 2 * len(columns.coder.codes) + 8
            size = math.ceil(batch_bytes(engine) * _INPUT_SHARE / bytes_for_a_case)
            for start in range(0, max(table.rows, 1), size):
                after_start = sql.less(start, sql.column(CASE))
                up_to_end = sql.at_most(sql.column(CASE), start + size)
                rows = sql.star(table.reference(), [after_start, up_to_end])
                codes = home.fetch(sql.select([CASE, *columns.coder.codes], rows.copy()))
                for query in _score_batch(engine, scorer, codes):
                    with home.receive(engine, query) as scores:
                        on = sql.matching([CASE], "cases", "scores")
                        selected = [
                            *sql.columns(columns.passed, "cases").values(),
                            exp.Column(this=exp.Star(), table=exp.to_identifier("scores")),
                        ]
                        joined = sql.join(sql.aliased(scores, "scores"), on)
                        yield sql.select(selected, sql.aliased(rows.copy(), "cases"), joined)

    def _outputs(self, engine: Engine, scored: Generator[exp.Query]) -> Queries:
        """Turn each query of a `Scorer` into one for the output, and yield it with the engine."""
        with closing(scored):
            for query in scored:
                yield engine, self.columns.output(query)

    def _score_streamed(self, scan: Scan, count: float) -> Queries:
        """Yield queries that score the cases in a private DuckDB, while another DuckDB reads them.

        The cases stream through one statement for as long as the plan for the first of them holds.
        The rest are scored a batch at a time. `count` is an estimate of their number.
        """
        with ExitStack() as stack:
            engine, scorer = stack.enter_context(self._private_scorer(self.columns.passed))
            size = batch_bytes(engine) * _INPUT_SHARE
            feed = Feed(coded_batches(self.columns.coder, scan, count), size / 2)
            assert isinstance(scan.engine, DuckDB)
            stack.callback(feed.close, scan.engine.interrupt)
            sample = feed.peek()
            if sample and count > _LEAST_SAMPLES * len(sample):
                with engine.register(sample) as registered:
                    times = min(count / len(sample), _BATCHES_PLANNED_FOR * size / sample.nbytes)
                    partition = scorer.streaming_plan(CodedCases(registered, sample), times)
                if partition is not None:
                    alike = self._stream_while_alike(feed, sample.schema, partition)
                    with engine.register(alike) as stream:
                        yield engine, self.columns.output(scorer.streamed(stream, partition))
            for batch in _regrouped(feed, size):
                yield from self._outputs(engine, _score_batch(engine, scorer, batch))

    def _stream_while_alike(
        self, feed: Feed, schema: pa.Schema, partition: Partition
    ) -> pa.RecordBatchReader:
        """Return a stream of the feed's cases that ends before any for which the plan is wrong.

        The cases from there on stay in the feed.
        """
        codes, rates = self.question.codes, partition.problem.blank_rates
        never_blank = [codes[name] for name, rate in rates.items() if rate == 0]
        always_blank = [codes[name] for name, rate in rates.items() if rate == 1]

        def is_alike(table: pa.Table) -> bool:
            has_none = (pc.min(table[code]).as_py() > BLANK for code in never_blank)
            has_only = (pc.max(table[code]).as_py() == BLANK for code in always_blank)
            return all(has_none) and all(has_only)

        def batches() -> Iterator[pa.RecordBatch]:
            while (table := feed.peek()) is not None and is_alike(table):
                yield from next(feed).to_batches()

        return pa.RecordBatchReader.from_batches(schema, batches())

    def _score_fetched(self) -> Queries:
        """Copy cases too wide for their server to a DuckDB, and yield the queries to score them."""
        home, scan = self.temp_tables.engine, self.scan
        with (
            DuckDB.in_memory(self.evaluator.engine.limits) as reader,
            closing(home.batches(sql.star(scan.rows()))) as batches,
        ):
            table = reader.upload(as_stream(home.typed_for_file(batches)))
            copied = dataclasses.replace(scan, engine=reader, source=table.reference())
            yield from self._score_streamed(copied, table.rows)


def _score_batch(engine: PrivateDuckDB, scorer: Scorer, batch: pa.Table) -> Generator[exp.Query]:
    """Upload a batch of coded cases, and yield the scorer's queries for it."""
    with TempTables.on(engine) as temp_tables:
        yield from scorer.queries(CodedCases(temp_tables.upload(batch).reference(), batch))


def _regrouped(tables: Iterable[pa.Table], size: float) -> Iterator[pa.Table]:
    """Concatenate successive tables into batches of at least `size` bytes, but for the last."""
    waiting, waiting_bytes = [], 0
    for table in tables:
        waiting.append(table)
        waiting_bytes += table.get_total_buffer_size()
        if waiting_bytes >= size:
            yield pa.concat_tables(waiting)
            waiting, waiting_bytes = [], 0
    if waiting:
        yield pa.concat_tables(waiting)


def _sorted(output: exp.Query) -> exp.Query:
    """Add ORDER BY the case number to a query of `ScoreColumns.output`, in place."""
    return output.order_by(sql.ascending(sql.column(CASE, SCORED)), copy=False)


def _in_case_order(tables: Iterable[pa.Table], start: int) -> Iterator[pa.Table]:
    """Yield the rows sorted by their last column, and without that column.

    It numbers them from `start`, with no gaps. They come nearly in order, so few must wait, and a
    file can be written while the rest are scored.
    """
    waiting: list[pa.Table] = []
    count = due = 0  # The rows that are waiting, and how many there must be for the next sort.
    for table in itertools.chain(tables, [None]):
        if table is not None:
            waiting.append(table)
            count += table.num_rows
            if count < due:
                continue
        rows = pa.concat_tables(waiting)
        numbers = rows.column(rows.num_columns - 1).to_numpy()
        order = np.argsort(numbers, kind="stable")
        ready = int(np.count_nonzero(numbers[order] == np.arange(start, start + count)))
        yield rows.remove_column(rows.num_columns - 1).take(order[:ready])
        waiting = [rows.take(order[ready:])]
        start += ready
        count -= ready
        due = 2 * count + _SORTED_CELLS // rows.num_columns
    assert not count, f"case {start} was not scored"
