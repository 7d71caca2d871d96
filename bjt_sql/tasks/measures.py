"""`marginals` and `total` with measures: in memory, as tables in the database, or as a page."""

from collections.abc import Mapping
from pathlib import Path

import pyarrow as pa

from bjt_sql import sql
from bjt_sql.algebra.algebras import Total
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.display.html import measures_page
from bjt_sql.display.pictures import IN_A_NOTEBOOK, Subject
from bjt_sql.engines.base import Engine, Rejected, TempTables
from bjt_sql.engines.query_engine import QueryEngine
from bjt_sql.errors import InputError, errors_at, some_names
from bjt_sql.files.atomic import replacing
from bjt_sql.inference.capacity import check_fetch_size
from bjt_sql.inference.listing import Fetched, state_columns
from bjt_sql.measures.definitions import Definitions
from bjt_sql.measures.listings import Listings
from bjt_sql.measures.opening import SUM, OpenTables
from bjt_sql.measures.report import Report
from bjt_sql.model.names import distinct_names
from bjt_sql.model.questions import Question, Target
from bjt_sql.model.types import narrowed
from bjt_sql.settings import SETTINGS
from bjt_sql.tables.writing import rows_of
from bjt_sql.tasks.into import Into
from bjt_sql.tasks.results import Outcome


def measure(
    catalog: Catalog,
    question: Question,
    measures: Mapping[str, str],
    *,
    top: int | None,
    into: str | None,
    html: Path | None,
) -> Outcome:
    """Compute the measures, whose SQL is given by name, for each target and in total.

    With `into`, each marginal is left as a table in that schema. `html` names a page to write.
    """
    if question.do or question.given:
        raise InputError(
            "`do` and `given` belong to the product of the valuations, and not to measures; use "
            "evidence or a joint target, or ask for that product with --measure '' (in Python, "
            "measures=[])"
        )
    with (
        catalog.open_databases() as databases,
        TempTables.on(catalog.home_engine(databases, writing=into is not None)) as temp_tables,
    ):
        engine, opened = temp_tables.engine, OpenTables(catalog, databases)
        assert isinstance(engine, QueryEngine)
        destination = None if into is None else Into(engine, into)
        columns = {name: scan.columns for name, scan in opened.scans.items()}
        definitions = Definitions(engine, measures, catalog.measures, columns)
        report = Report(temp_tables, opened, definitions, question)
        listings, targets = report.run(), report.query.targets
        with errors_at(f"measures {some_names(measures)}", Rejected):
            totals = _fetch(engine, listings, (), None)
            fetched = targets if destination is None else ()
            if top is None and not question.force:
                _check_size(engine, listings, fetched)
            tables = {target: _fetch(engine, listings, target, top) for target in fetched}
        into_tables = {}
        if destination is not None:
            schema, queries = destination.schema(), {}
            names = distinct_names(engine.fit_name("_".join(target)) for target in targets)
            for target, name in zip(targets, names, strict=True):
                # The measures keep their names, so a variable called "value" is numbered.
                header = distinct_names(map(engine.fit_name, [*measures, *target]))
                header = header[len(measures) :] + header[: len(measures)]
                queries[*schema, name] = listings.select(target, header, top)
                into_tables[target] = f"{into}.{name}"
            read = [opened.reading(name, used) for name, used in definitions.columns.items()]
            destination.check(queries, catalog, databases, others=read)
            destination.replace(queries)
        statements = report.statements() if html else []

    (values,) = rows_of(totals)
    outcome = Outcome(
        Total(SUM.name, values[0], totals=dict(zip(measures, values, strict=True))),
        {target: Fetched(table) for target, table in tables.items()},
        len(report.parts),
        into_tables=into_tables,
        subject=Subject(report.snapshot.detached(), report.query, SUM),
    )
    if html is not None:
        page = measures_page(outcome.picture(IN_A_NOTEBOOK), totals, tables, statements)
        with replacing(html) as draft:
            draft.write_text(page, encoding="utf-8")
    return outcome


def _fetch(engine: Engine, listings: Listings, target: Target, top: int | None) -> pa.Table:
    """Fetch a target's listing, with its columns named after its variables and the measures."""
    names = [*target, *listings.definitions.expressions]
    table = engine.fetch(listings.select(target, state_columns(len(names)), top))
    for index in range(len(target), len(names)):
        values = narrowed(table.column(index))
        table = table.set_column(index, table.field(index).with_type(values.type), values)
    return table.rename_columns(names)


def _check_size(engine: Engine, listings: Listings, targets: tuple[Target, ...]) -> None:
    """Raise TooLarge if fetching these targets' listings would exhaust our memory."""
    if 0 <= listings.rows.rows <= SETTINGS.most_uncounted_rows:
        return
    cells = 0
    for target in targets:
        ((rows,),) = engine.run(sql.select([sql.count()], listings.groups(target)))
        cells += rows * (len(target) + len(listings.definitions.expressions))
    check_fetch_size(cells)
