"""`score`: the marginals of some targets for every row of a table."""

import logging
from collections import Counter
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import PROBABILITY, require_probability
from bjt_sql.cases.case_tables import Cases, reading_cases, variable_columns
from bjt_sql.cases.columns import IMPOSSIBLE, OK, STATUS, ScoreColumns
from bjt_sql.cases.decimal_marks import decimal_mark, given_mark, has_marks
from bjt_sql.cases.predictions import prediction
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.engines.base import Engine, Rejected, TempTables
from bjt_sql.engines.dialects import find_dialect
from bjt_sql.errors import ImpossibleEvidence, InputError, TooLarge, listing, warn, within
from bjt_sql.inference.backend import Evaluator
from bjt_sql.inference.case_problems import CaseQuestion
from bjt_sql.inference.circuit.layouts import Prices
from bjt_sql.model.questions import Question, Targets
from bjt_sql.progress import progress_bar
from bjt_sql.scoring.one_select import one_select
from bjt_sql.scoring.pandas_scores import aligned
from bjt_sql.scoring.routes import Route
from bjt_sql.tables.data_frames import is_pandas
from bjt_sql.tables.frames import to_frame
from bjt_sql.tables.relations import DatabaseTable
from bjt_sql.tables.streams import check_stream_output, write_stream
from bjt_sql.tables.table_scans import Scan
from bjt_sql.tasks.into import Into

_log = logging.getLogger("bjt_sql")
_MOST_GATES_IN_SQL = 200_000
_USUAL_CASES = 1e6


@dataclass(frozen=True)
class Scored:
    """How many cases were written, by their status."""

    ok: int
    impossible: int
    unknown_state: int


def _job(
    catalog: Catalog,
    cases: Cases,
    scan: Scan,
    targets: Targets,
    decimal: str | None,
    *,
    impute: bool,
    force: bool,
) -> tuple[CaseQuestion, ScoreColumns]:
    snapshot = catalog.snapshot()
    question = Question([] if targets is None else targets, None)
    asked = question.resolve(snapshot.variables, PROBABILITY).targets
    if any(len(target) > 1 for target in asked):
        raise InputError("give single variables as targets (-t VAR); score has no joint marginals")
    variables, names = snapshot.variables, [name for (name,) in asked]
    named, is_rereadable = variable_columns(scan.columns, variables), cases.is_rereadable(scan)
    marked = [c for name, c in named.items() if name not in names and has_marks(variables[name])]
    with within(cases.place, Rejected):
        mark = given_mark(scan, decimal)
        mark = mark or decimal_mark(cases.place, scan, marked, is_rereadable)
        # Only DuckDB's views can read a stream.
        may_read = is_rereadable or not (scan.engine.is_embedded or cases.is_on_spark)
        predictions = {
            n: prediction(catalog.work, variables[n], scan, named.get(n), is_rereadable=may_read)
            for n in names
        }
    columns = ScoreColumns(cases.place, scan, variables, predictions, impute=impute, mark=mark)
    _log.info("evidence: %s", listing([c.name for c in columns.evidence.values()], 1000))
    _log.info("carried through: %s", listing([c.name for c in columns.carried], 1000) or "nothing")
    for name, instead in columns.renamed.items():
        warn(
            f"{cases.place}: the output has a column {name!r} of its own; yours is now {instead!r}"
        )
    for name in columns.asked:
        if any(one.columns[name].has_null for one in snapshot.valuations if name in one.columns):
            warn(f"{name!r} is NULL in some of the model's rows, whose share the scores leave out")
    wanted = [(name,) for name in columns.asked]
    return CaseQuestion(snapshot, list(columns.evidence), wanted, force=force), columns


def score_sql(
    catalog: Catalog,
    evaluator: Evaluator,
    cases: Cases,
    targets: Targets,
    *,
    impute: bool,
    dialect: str | None,
    decimal: str | None,
) -> str:
    require_probability(catalog.algebra, "score")
    with reading_cases(catalog, cases, in_database=False) as (home, scan, _):
        language = home.language() if dialect in (None, home.dialect) else find_dialect(dialect)
        lasting = isinstance(cases.relation, DatabaseTable) or (
            language.reads_files and cases.files and scan.is_in_place
        )
        if not lasting:
            raise InputError(
                f"{cases.place}: SQL alone cannot read it; give a table of --database, "
                "or for DuckDB a Parquet or plain UTF-8 CSV file"
            )
        job, columns = _job(catalog, cases, scan, targets, decimal, impute=impute, force=False)
        if columns.mark and not given_mark(scan, decimal):
            warn(
                f"{cases.place}: the SQL takes {columns.mark!r} for the decimal mark of all later "
                "rows too; say so with --decimal"
            )
        prices = Prices(_USUAL_CASES, catalog.work)
        query = one_select(evaluator, job, columns, scan, prices, language, _MOST_GATES_IN_SQL)
        return language.render(query, pretty=True) + "\n"


class _Tally:
    def __init__(self, place: str, *, strict: bool) -> None:
        self._place, self._strict = place, strict
        self.counts: Counter[str] = Counter()

    def add(self, status: str, count: int, row: int | None) -> None:
        if self._strict and status != OK:
            where = f"{self._place}, " + (f"row {row:,}" if row else f"{count:,} rows")
            fault = ImpossibleEvidence if status == IMPOSSIBLE else InputError
            raise fault(f"{where}: {status}; correct the case, or drop --strict to flag it")
        self.counts[status if status in (OK, IMPOSSIBLE) else "unknown"] += count

    def add_rows(self, table: pa.Table) -> None:
        statuses, before = table.column(table.num_columns - 1), self.counts.total()
        for found in pc.value_counts(statuses).to_pylist():
            row = before + 1 + pc.index(statuses, found["values"]).as_py() if self._strict else None
            self.add(found["values"], found["counts"], row)

    def report(self) -> Scored:
        counts = [self.counts[status] for status in (OK, IMPOSSIBLE, "unknown")]
        text = "{:,} cases: {:,} ok, {:,} impossible, {:,} with an unknown state"
        _log.info(text.format(sum(counts), *counts))
        return Scored(*counts)


def score(
    catalog: Catalog,
    evaluator: Evaluator,
    cases: Cases,
    targets: Targets,
    *,
    output: Path | None,
    into: str | None,
    impute: bool,
    strict: bool,
    force: bool,
    decimal: str | None,
) -> Any:
    require_probability(catalog.algebra, "score")
    if output is not None:
        if into is not None:
            raise InputError("give an output file or a table to leave the scores in, not both")
        check_stream_output(output)
        catalog.check_outputs([output], cases.relation)
    tally = _Tally(cases.place, strict=strict)
    stays_on_spark = cases.is_on_spark and output is None and into is None
    with (
        reading_cases(catalog, cases, in_database=into is not None) as (home, scan, databases),
        TempTables.on(home) as temp_tables,
    ):
        job, columns = _job(catalog, cases, scan, targets, decimal, impute=impute, force=force)
        # Counting a Spark DataFrame would compute it, which is for its owner to ask.
        count = (
            _USUAL_CASES if stays_on_spark else scan.engine.estimated_rows(sql.star(scan.rows()))
        )
        route = Route(temp_tables, evaluator, job, columns, scan, count, cases.is_rereadable(scan))
        if into is not None:
            destination = Into(home, into)
            place = destination.table()
            for name in columns.names:
                home.check_name(name)
            if len(columns.names) > home.language().most_stored_columns:
                raise TooLarge(
                    f"the scores have {len(columns.names):,} columns, too many for a table of "
                    f"{home.dialect}; write them to a file with -o, or use fewer targets"
                )
            with within(cases.place, Rejected):
                shape = route.shape
            destination.check({place: shape.copy()}, catalog, databases, [cases.relation])
        # The generators are closed here, since an open result holds its connection.
        with within(cases.place, Rejected), progress_bar("Scoring", count, rows=True) as advance:
            if into is None and not stays_on_spark:
                with closing(_tables(route, tally, advance)) as tables:
                    if output is not None:
                        write_stream(output, tables, home.typed_for_file)
                        return tally.report()
                    frame = to_frame(home.typed(pa.concat_tables(tables)))
                tally.report()
                given: Any = getattr(cases.relation, "data", None)
                return aligned(frame, given, scan, columns) if is_pandas(given) else frame
            with closing(route.queries()) as queries:
                if stays_on_spark:
                    return _spark_frame(route, queries, tally if strict else None)
                stored = _stored(temp_tables, queries, tally, advance)
        destination.replace({place: stored})
    return tally.report()


def _tables(route: Route, tally: _Tally, advance: Callable[[int], None]) -> Generator[pa.Table]:
    with closing(route.tables()) as tables:
        for table in tables:
            tally.add_rows(table)
            advance(table.num_rows)
            yield table.rename_columns(route.columns.names)


def _count(engine: Engine, table: exp.Table, tally: _Tally) -> int:
    # An unknown state's status quotes its cell, so those are too many to fetch.
    kind = sql.call("LEFT", sql.column(STATUS), len(IMPOSSIBLE))
    found = engine.run(
        sql.select([exp.Min(this=sql.column(STATUS)), sql.count()], table, group=[kind])
    )
    for status, count in found:
        tally.add(status, count, None)
    return sum(count for _, count in found)


def _stored(
    temp_tables: TempTables,
    queries: Iterable[exp.Query],
    tally: _Tally,
    advance: Callable[[int], None],
) -> exp.Query:
    """All the scores, in working tables, so that the destination is held only for a copy."""
    parts: list[exp.Query] = []
    for query in queries:
        table = temp_tables.create(query)
        advance(_count(temp_tables.engine, table.reference(), tally))
        parts.append(sql.star(table.reference()))
    return sql.union_all(parts)


def _spark_frame(route: Route, queries: Iterable[exp.Query], tally: _Tally | None) -> Any:
    engine: Any = route.temp_tables.engine
    frame = engine.frame_of(queries, lazy=route.whole is not None)
    if tally is not None:
        with engine.register(frame) as table:
            _count(engine, table, tally)
    return frame
