"""Where the cases are scored: in one SELECT, in working tables where they lie, or here."""

import dataclasses
import itertools
import math
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.cases.coded_cases import coded_batches, coded_table, in_order
from bjt_sql.cases.columns import SCORED, ScoreColumns
from bjt_sql.cases.partitions import CodedCases, Partition, chunk_bytes
from bjt_sql.engines.background import Feed
from bjt_sql.engines.base import Engine, TempTable, TempTables
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.engines.duckdb.private import PrivateDuckDB
from bjt_sql.inference.backend import Evaluator
from bjt_sql.inference.case_problems import CASE, CaseQuestion
from bjt_sql.inference.circuit.layouts import Prices
from bjt_sql.model.names import distinct_names
from bjt_sql.model.states_sql import BLANK
from bjt_sql.scoring.one_select import Unfit, one_select
from bjt_sql.scoring.queries import Scorer
from bjt_sql.sql import unquoted
from bjt_sql.tables.table_scans import Scan

# A result's cell may take a mantissa, an exponent, a logarithm and a share.
_COLUMNS_FOR_A_RESULT = 4
_PORTIONS_IN_A_CHUNK, _PORTIONS_PLANNED_FOR = 4, 3
# With fewer cases than this many batches, there is no time to gain by planning from the first.
_LEAST_SAMPLES = 4
_WIDE, _MOST_FETCHED_CELLS = 500, 50_000_000
Queries = Generator[tuple[Engine, exp.Query]]


@dataclasses.dataclass(frozen=True)
class Route:
    temp_tables: TempTables
    """On the engine that is home to the call."""
    evaluator: Evaluator
    job: CaseQuestion
    columns: ScoreColumns
    scan: Scan
    count: float
    """An estimate of the cases."""
    rereadable: bool

    @cached_property
    def shape(self) -> exp.Select:
        """A query on the home engine with the columns of the scores. It needs no plan."""
        rows = self.scan.rows()
        if self.scan.engine is not self.temp_tables.engine:
            empty = self.temp_tables.copy(self.scan.engine, sql.star(rows, limit=0))
            rows = sql.aliased(empty.reference(), "source")
        return self.columns.shape(rows)

    def queries(self) -> Generator[exp.Query]:
        """On the home engine. Each has the next cases in order, and lasts until the next comes."""
        home = self.temp_tables.engine
        if (whole := self.whole) is not None:
            yield whole
            return
        with closing(self._queries()) as queries:
            for engine, query in queries:
                if engine is home:
                    yield _sorted(query)
                    continue
                # Spark does not keep the order of what it is sent.
                number = unquoted(distinct_names([*self.columns.names, CASE])[-1])
                query.select(sql.named(sql.column(CASE, SCORED), number), copy=False)
                with home.receive(engine, query) as received:
                    yield self._retyped(received, number)

    def _retyped(self, received: exp.Query, number: str) -> exp.Query:
        """With the types that only the server has, whose values have come here as text."""
        kinds = self.temp_tables.engine.describe(self.shape.copy())
        cells = sql.columns(self.columns.names, SCORED)
        for name, (_, kind) in zip(self.columns.names, kinds, strict=True):
            cells[name] = (
                sql.cast(cells[name], kind) if isinstance(kind, sql.Native) else cells[name]
            )
        return sql.select(cells, sql.aliased(received, SCORED), order=[sql.column(number, SCORED)])

    def tables(self) -> Generator[pa.Table]:
        """The scores in order, in at least one table."""
        if (whole := self.whole) is not None:
            yield from self.temp_tables.engine.batches(whole)
            return
        done = 0
        with closing(self._queries()) as queries:
            for engine, query in queries:
                if is_ours := isinstance(engine, PrivateDuckDB):
                    query.select(sql.column(CASE, SCORED), copy=False)
                with closing(engine.batches(query if is_ours else _sorted(query))) as tables:
                    for table in in_order(tables, done) if is_ours else tables:
                        done += table.num_rows
                        yield table

    @cached_property
    def _is_wide_and_short(self) -> bool:
        """Spark takes minutes to plan over hundreds of columns, which few cases do not repay."""
        engine, width = self.scan.engine, self.columns.width
        if not engine.shuffles or width <= _WIDE:
            return False
        most = _MOST_FETCHED_CELLS // width
        first = sql.select([sql.literal(1)], self.scan.rows(), limit=most)
        return bool(engine.run(sql.select([sql.count()], first))[0][0] < most)

    @cached_property
    def whole(self) -> exp.Query | None:
        """One SELECT, where that is best: working tables cost a server more than they save."""
        home, columns = self.temp_tables.engine, self.columns
        if self.scan.engine is home and not home.is_embedded and not self._is_wide_and_short:
            limits = Prices(self.count, home), home.language(), home.most_gates
            with suppress(Unfit):
                return one_select(self.evaluator, self.job, columns, self.scan, *limits)
        return None

    def _queries(self) -> Queries:
        home, columns, scan = self.temp_tables.engine, self.columns, self.scan
        if scan.engine is not home:
            yield from self._here(scan, self.count)
            return
        shares = sum(self.job.snapshot.sizes[name] for name in columns.asked)
        width = max(columns.width, len(columns.passed) + _COLUMNS_FOR_A_RESULT * (shares + 1))
        if width >= home.language().most_stored_columns or self._is_wide_and_short:
            yield from self._fetched()
            return
        table = coded_table(
            self.temp_tables,
            scan,
            columns.codes,
            lambda exact: columns.coded(scan.rows(), exact=exact),
            twice=self.rereadable,
        )
        if home.is_embedded:
            yield from self._finished(home, self._beside(table))
            return
        scorer = Scorer(self.temp_tables, self.evaluator, self.job, columns.passed)
        with home.joining_as_written():
            yield from self._finished(home, scorer.queries(CodedCases(table.reference())))

    @contextmanager
    def _workbench(self, carried: Sequence[str]) -> Iterator[tuple[PrivateDuckDB, Scorer]]:
        with (
            PrivateDuckDB.in_memory(self.evaluator.engine.limits) as engine,
            TempTables.on(engine) as temp_tables,
        ):
            yield engine, Scorer(temp_tables, self.evaluator, self.job, carried)

    def _beside(self, table: TempTable) -> Generator[exp.Query]:
        """For the caller's DuckDB, whose settings are not ours to change. Only the codes leave it,
        since Arrow lacks some of the types that the other columns may have.
        """
        home, columns = self.temp_tables.engine, self.columns
        with self._workbench([]) as (engine, scorer):
            bytes_for_a_case = 2 * len(columns.codes) + 8
            size = math.ceil(chunk_bytes(engine) / _PORTIONS_IN_A_CHUNK / bytes_for_a_case)
            for start in range(0, max(table.rows, 1), size):
                rows = sql.star(
                    table.reference(),
                    [
                        sql.less(start, sql.column(CASE)),
                        sql.at_most(sql.column(CASE), start + size),
                    ],
                )
                codes = home.fetch(sql.select([CASE, *columns.codes], rows.copy()))
                for query in _scored(engine, scorer, codes):
                    with home.receive(engine, query) as scores:
                        on = sql.matching([CASE], "cases", "scores")
                        selected = [
                            *sql.columns(columns.passed, "cases").values(),
                            exp.Column(this=exp.Star(), table=exp.to_identifier("scores")),
                        ]
                        joined = sql.join(sql.aliased(scores, "scores"), on)
                        yield sql.select(selected, sql.aliased(rows.copy(), "cases"), joined)

    def _finished(self, engine: Engine, scored: Generator[exp.Query]) -> Queries:
        with closing(scored):
            for query in scored:
                yield engine, self.columns.finished(query)

    def _here(self, scan: Scan, count: float) -> Queries:
        """Cases that one DuckDB reads, and another scores a portion at a time."""
        with ExitStack() as held:
            engine, scorer = held.enter_context(self._workbench(self.columns.passed))
            size = chunk_bytes(engine) / _PORTIONS_IN_A_CHUNK
            feed = Feed(coded_batches(self.columns, scan, count), size / 2)
            assert isinstance(scan.engine, DuckDB)
            held.callback(feed.close, scan.engine.interrupt)
            if (sample := feed.peek()) and count > _LEAST_SAMPLES * len(sample):
                with engine.register(sample) as registered:
                    times = min(count / len(sample), _PORTIONS_PLANNED_FOR * size / sample.nbytes)
                    part = scorer.streaming(CodedCases(registered, sample), times)
                if part is not None:
                    with engine.register(self._stream(feed, sample.schema, part)) as stream:
                        yield engine, self.columns.finished(scorer.streamed(stream, part))
            for portion in _portions(feed, size):
                yield from self._finished(engine, _scored(engine, scorer, portion))

    def _stream(self, feed: Feed, schema: pa.Schema, part: Partition) -> pa.RecordBatchReader:
        """It ends before the first batch for which the part's plan would be wrong."""
        blanks = {self.job.codes[n]: share for n, share in part.problem.blanks.items()}

        def is_alike(table: pa.Table) -> bool:
            has_none = (pc.min(table[c]).as_py() > BLANK for c, n in blanks.items() if n == 0)
            has_only = (pc.max(table[c]).as_py() == BLANK for c, n in blanks.items() if n == 1)
            return all(has_none) and all(has_only)

        def batches() -> Iterator[pa.RecordBatch]:
            while (table := feed.peek()) is not None and is_alike(table):
                yield from next(feed).to_batches()

        return pa.RecordBatchReader.from_batches(schema, batches())

    def _fetched(self) -> Queries:
        """For a job with too many columns for the server."""
        home, scan = self.temp_tables.engine, self.scan
        with (
            DuckDB.in_memory(self.evaluator.engine.limits) as reader,
            closing(home.batches(sql.star(scan.rows()))) as batches,
        ):
            tables = iter(home.typed_for_file(batches))
            parts = itertools.chain([first := next(tables)], tables)
            stream = (batch for table in parts for batch in table.to_batches())
            table = reader.upload(pa.RecordBatchReader.from_batches(first.schema, stream))
            copied = dataclasses.replace(scan, engine=reader, source=table.reference())
            yield from self._here(copied, table.rows)


def _scored(engine: PrivateDuckDB, scorer: Scorer, portion: pa.Table) -> Generator[exp.Query]:
    with TempTables.on(engine) as temp_tables:
        yield from scorer.queries(CodedCases(temp_tables.upload(portion).reference(), portion))


def _portions(tables: Iterable[pa.Table], size: float) -> Iterator[pa.Table]:
    waiting, held = [], 0
    for table in tables:
        waiting.append(table)
        if (held := held + table.get_total_buffer_size()) >= size:
            yield pa.concat_tables(waiting)
            waiting, held = [], 0
    if waiting:
        yield pa.concat_tables(waiting)


def _sorted(finished: exp.Query) -> exp.Query:
    return finished.order_by(sql.ascending(sql.column(CASE, SCORED)), copy=False)
