"""`score`: the marginals of some targets for every row of a table."""

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from bjt_sql import sql
from bjt_sql.algebra.algebras import require_probability
from bjt_sql.cases.case_tables import Cases, reading_cases
from bjt_sql.cases.conditions import Condition
from bjt_sql.cases.decimal_marks import given_mark
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.input_files import check_outputs
from bjt_sql.engines.base import Engine, Rejected, TempTables
from bjt_sql.engines.destinations import Load
from bjt_sql.engines.dialects import find_dialect
from bjt_sql.errors import InputError, TooLarge, errors_at, warn
from bjt_sql.inference.backend import Evaluator
from bjt_sql.inference.circuit.layouts import Prices
from bjt_sql.model.questions import Targets
from bjt_sql.progress import progress_bar
from bjt_sql.scoring.columns import prepare_scoring
from bjt_sql.scoring.outputs import (
    Tally,
    align_with_pandas,
    score_tables,
    spark_frame,
    store_scores,
)
from bjt_sql.scoring.queries import one_select
from bjt_sql.scoring.routes import Route
from bjt_sql.tables.frames import to_frame
from bjt_sql.tables.relations import DatabaseTable, is_pandas
from bjt_sql.tables.table_scans import Scan
from bjt_sql.tables.writing import check_stream_output, write_stream
from bjt_sql.tasks.into import Into

# The most gates in the SELECT that `score_sql` writes.
_MOST_GATES_IN_SQL = 200_000
# Plans are made for this many cases where they cannot be counted.
_USUAL_CASES = 1e6


@dataclass(frozen=True)
class Scored:
    """How many cases were written, by their status."""

    ok: int
    impossible: int
    unknown_state: int


def score_sql(
    catalog: Catalog,
    evaluator: Evaluator,
    cases: Cases,
    targets: Targets,
    *,
    where: str | None,
    impute: bool,
    dialect: str | None,
    decimal: str | None,
) -> str:
    """Return the text of one SELECT that scores the cases, in this dialect or their engine's."""
    require_probability(catalog.algebra, "score")
    with reading_cases(catalog, cases, in_database=False) as (home, scan, _):
        language = home.language() if dialect in (None, home.dialect) else find_dialect(dialect)
        sql_can_read = isinstance(cases.relation, DatabaseTable) or (
            language.reads_files and cases.files and scan.is_in_place
        )
        if not sql_can_read:
            raise InputError(
                f"{cases.location}: SQL alone cannot read it; give a table of --database, "
                "or for DuckDB a Parquet or plain UTF-8 CSV file"
            )
        question, columns = prepare_scoring(
            catalog, cases, scan, targets, decimal, impute=impute, force=False
        )
        mark = columns.coder.mark
        if mark and not given_mark(scan, decimal):
            warn(
                f"{cases.location}: the SQL takes {mark!r} for the decimal mark of all later "
                "rows too; say so with --decimal"
            )
        if where is not None:
            scan = Condition(where, cases, scan).filtered()
        prices = Prices(_USUAL_CASES, catalog.work)
        query = one_select(evaluator, question, columns, scan, prices, language, _MOST_GATES_IN_SQL)
        return language.render(query, pretty=True) + "\n"


def score(
    catalog: Catalog,
    evaluator: Evaluator,
    cases: Cases,
    targets: Targets,
    *,
    where: str | None,
    output: Path | None,
    into: str | None,
    load: Load | None,
    impute: bool,
    strict: bool,
    force: bool,
    decimal: str | None,
) -> Any:
    """Score the cases, and return a DataFrame or, with `output` or `into`, the counts.

    The arguments are those of `Network.score`. `decimal` is the decimal mark that the user gave.
    """
    require_probability(catalog.algebra, "score")
    if output is not None:
        if into is not None:
            raise InputError("give an output file or a table to leave the scores in, not both")
        check_stream_output(output)
        catalog.check_outputs([output], cases.relation)
    location = cases.location if where is None else f"{cases.location} where {where}"
    tally = Tally(location, strict=strict)
    given: Any = getattr(cases.relation, "data", None)
    keeps_index = is_pandas(given) and output is None and into is None
    stays_on_spark = cases.is_on_spark and output is None and into is None
    with (
        reading_cases(catalog, cases, in_database=into is not None) as (home, scan, databases),
        TempTables.on(home) as temp_tables,
    ):
        condition = None if where is None else Condition(where, cases, scan)
        # This reads all the cases, so that no type or decimal mark depends on which are chosen.
        question, columns = prepare_scoring(
            catalog, cases, scan, targets, decimal, impute=impute, force=force
        )
        is_rereadable = cases.is_rereadable(scan)
        if condition is not None:
            check_outputs([output], condition.files_read())
            scan, positions = databases.enter_context(condition.chosen(numbered=keeps_index))
            given = given.iloc[positions] if keeps_index else given
        # Counting a Spark DataFrame would compute it, which is for its owner to ask.
        count = (
            _USUAL_CASES if stays_on_spark else scan.engine.estimated_rows(sql.star(scan.rows()))
        )
        route = Route(temp_tables, evaluator, question, columns, scan, count, is_rereadable)
        if into is not None:
            destination = Into(home, into, load)
            table_name = destination.table()
            _check_storable(home, columns.names)
            if load is not None:
                _check_partition_keys(cases, scan, load)
            with errors_at(cases.location, Rejected):
                shape = route.shape
            destination.check({table_name: shape.copy()}, catalog, databases, [cases.relation])
            if condition is not None and condition.reads_tables and scan.engine is home:
                destination.check_unread(table_name, sql.star(condition.filtered().rows()), "where")
        # The generators are closed here, since an open result holds its connection.
        with (
            errors_at(cases.location, Rejected),
            progress_bar("Scoring", count, rows=True) as advance,
        ):
            if into is None and not stays_on_spark:
                with closing(score_tables(route, tally, advance)) as tables:
                    if output is not None:
                        write_stream(output, tables, home.typed_for_file)
                        return Scored(*tally.report())
                    frame = to_frame(home.typed(pa.concat_tables(tables)))
                tally.report()
                return align_with_pandas(frame, given, scan, columns) if keeps_index else frame
            with closing(route.queries()) as queries:
                if stays_on_spark:
                    return spark_frame(route, queries, tally if strict else None)
                stored = store_scores(temp_tables, queries, tally, advance)
        destination.write(table_name, stored)
    return Scored(*tally.report())


def _check_partition_keys(cases: Cases, scan: Scan, load: Load) -> None:
    """Raise InputError if a key of the load is only in the name of a folder above the cases."""
    names = {column.name.lower() for column in scan.columns}
    for key in load.replace_by:
        if key.lower() not in names and (folder := cases.unread_partition(key)):
            raise InputError(
                f"--replace-by: the cases have no column {key!r}, since {folder.name} adds one "
                "only if its files have names such as part-0.csv, and only partitions lie beside "
                f"it; give {folder.parent} as the cases, and choose the rows with --where"
            )


def _check_storable(engine: Engine, names: list[str]) -> None:
    """Raise an error unless the engine can store a table with these columns."""
    for name in names:
        engine.check_name(name)
    if len(names) > engine.language().most_stored_columns:
        raise TooLarge(
            f"the scores have {len(names):,} columns, too many for a table of "
            f"{engine.dialect}; write them to a file with -o, or use fewer targets"
        )
