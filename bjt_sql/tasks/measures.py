"""`marginals` and `total` with measures: in memory, as tables in the database, or as a page."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

import pyarrow as pa

from bjt_sql import sql
from bjt_sql.algebra.algebras import Total
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.display.html import measures_page
from bjt_sql.display.pictures import IN_A_NOTEBOOK, Subject
from bjt_sql.engines.base import Engine, Rejected
from bjt_sql.engines.query_engine import QueryEngine
from bjt_sql.errors import InputError, errors_at, some_names
from bjt_sql.files.atomic import replacing
from bjt_sql.inference.capacity import check_fetch_size
from bjt_sql.inference.listing import Fetched, state_columns
from bjt_sql.kept.aggregates import KeptGroups, kept_groups
from bjt_sql.kept.keeper import Keeper
from bjt_sql.kept.store import Store
from bjt_sql.measures.definitions import Definitions
from bjt_sql.measures.listings import Groups, listing
from bjt_sql.measures.opening import SUM, OpenTables, reading
from bjt_sql.measures.report import Report
from bjt_sql.measures.sampling import SampledPaths, check_query, join_paths, named_variables
from bjt_sql.model.names import distinct_names
from bjt_sql.model.questions import Question, Target
from bjt_sql.model.types import narrowed
from bjt_sql.tables.writing import rows_of
from bjt_sql.tasks.into import Into
from bjt_sql.tasks.results import Outcome


@dataclasses.dataclass(frozen=True)
class _Measured:
    """The groups of a question's measures, and what is told of how they were computed."""

    groups: Groups
    definitions: Definitions
    subject: Subject
    report: Report | None = None
    """The report that read the tables, unless the groups were kept."""

    def steps(self) -> tuple[int, int]:
        """Return the numbers of steps that were computed and reused, once the groups are listed."""
        if isinstance(self.groups, KeptGroups):
            return self.groups.answer.computed, self.groups.answer.reused
        return len(self.report.parts) if self.report else 0, 0


def measure(
    catalog: Catalog,
    store: Store,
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
    question = question.without_iterators()
    with Keeper.open(store, catalog, writing=into is not None) as keeper:
        engine = keeper.engine
        destination = None if into is None else Into(engine, into)
        # A page shows the statements that read the tables.
        measured = None if html else _from_kept_messages(keeper, question, measures)
        measured = measured or _from_tables(keeper, question, measures)
        groups, expressions = measured.groups, measured.definitions.expressions
        targets = measured.subject.query.targets
        with errors_at(f"measures {some_names(measures)}", Rejected):
            fetched = targets if destination is None else ()
            if top is None and not question.force:
                _check_size(engine, groups, len(measures), fetched)
            tables = _fetch(keeper, measured, [(), *fetched], top)
        totals = tables.pop(())
        into_tables = {}
        if destination is not None:
            schema, queries = destination.schema(), {}
            names = distinct_names(engine.fit_name("_".join(target)) for target in targets)
            for target, name in zip(targets, names, strict=True):
                # The measures keep their names, so a variable called "value" is numbered.
                header = distinct_names(map(engine.fit_name, [*measures, *target]))
                header = header[len(measures) :] + header[: len(measures)]
                queries[*schema, name] = listing(groups, expressions, target, header, top)
                into_tables[target] = f"{into}.{name}"
            used = measured.definitions.columns.items()
            read = [reading(keeper.tables[name], columns) for name, columns in used]
            destination.check(queries, catalog, keeper.databases, others=read)
            destination.replace(queries)
        statements = measured.report.statements() if html and measured.report else []

    (values,) = rows_of(totals)
    outcome = Outcome(
        Total(SUM.name, values[0], totals=dict(zip(measures, values, strict=True))),
        {target: Fetched(table) for target, table in tables.items()},
        *measured.steps(),
        into_tables=into_tables,
        subject=measured.subject,
    )
    if html is not None:
        page = measures_page(outcome.picture(IN_A_NOTEBOOK), totals, tables, statements)
        with replacing(html) as draft:
            draft.write_text(page, encoding="utf-8")
    return outcome


def _from_kept_messages(
    keeper: Keeper, question: Question, measures: Mapping[str, str]
) -> _Measured | None:
    """Return the measures' groups from kept messages, or None if none can be kept."""
    if (groups := kept_groups(keeper, question, measures)) is None:
        return None
    answer = groups.answer
    subject = Subject(answer.snapshot.detached(), answer.query, SUM)
    return _Measured(groups, groups.definitions, subject)


def _from_tables(keeper: Keeper, question: Question, measures: Mapping[str, str]) -> _Measured:
    """Compute the measures' groups from the tables, and keep nothing."""
    assert isinstance(keeper.engine, QueryEngine)
    opened = OpenTables(keeper.catalog, keeper.databases)
    definitions = Definitions(keeper.engine, measures, keeper.catalog.measures, opened.columns)
    paths = join_paths(opened, definitions.aggregates)
    question, names = named_variables(opened, question)
    sampled = SampledPaths(keeper.temp_tables, opened, definitions, paths, names)
    query = question.resolve(sampled.snapshot.variables, SUM)
    check_query(query, measures, paths)
    with_total = dataclasses.replace(query, targets=(*query.targets, ()))
    report = Report(keeper.temp_tables, sampled, definitions.aggregates, with_total)
    subject = Subject(sampled.snapshot.detached(), query, SUM)
    return _Measured(report.run(), definitions, subject, report)


def _fetch(
    keeper: Keeper, measured: _Measured, targets: Sequence[Target], top: int | None
) -> dict[Target, pa.Table]:
    """Return the targets' listings, with columns named after their variables and the measures."""
    groups, measures, tables = measured.groups, measured.definitions.expressions, {}
    slices = groups.slices(keeper, top) if isinstance(groups, KeptGroups) else None
    for target in targets:
        names = [*target, *measures]
        if slices is None:
            columns, most = state_columns(len(names)), top if target else None
            table = keeper.engine.fetch(listing(groups, measures, target, columns, most))
        else:
            table = slices[target]
        for index in range(len(target), len(names)):
            values = narrowed(table.column(index))
            table = table.set_column(index, table.field(index).with_type(values.type), values)
        tables[target] = table.rename_columns(names)
    return tables


def _check_size(engine: Engine, groups: Groups, measures: int, targets: Sequence[Target]) -> None:
    """Raise TooLarge if fetching these targets, with so many measures, would exhaust our memory."""
    if not groups.may_be_huge:
        return
    cells = 0
    for target in targets:
        ((rows,),) = engine.run(sql.select([sql.count()], groups.select(target)))
        cells += rows * (len(target) + measures)
    check_fetch_size(cells)
