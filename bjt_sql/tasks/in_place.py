"""Marginals and best configurations over tables where they lie."""

import dataclasses
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import LOG_TOTAL, VALUE
from bjt_sql.algebra.semirings import Algebra
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.in_place import InPlaceSnapshot, Readable, matches_text, measure_in_place
from bjt_sql.engines.base import Scratch
from bjt_sql.engines.reading import Reading
from bjt_sql.errors import InputError
from bjt_sql.inference.bounds import statistics_of
from bjt_sql.inference.capacity import check_capacity
from bjt_sql.inference.columnar.backend import InPlaceRun
from bjt_sql.inference.columnar.beliefs import BeliefStatements
from bjt_sql.inference.columnar.statements import Statements
from bjt_sql.inference.conditioning import Conditioned, condition, condition_for_best
from bjt_sql.inference.packed.run import Progress
from bjt_sql.io.tables.writing import rows_of
from bjt_sql.model import types
from bjt_sql.model.questions import Question
from bjt_sql.planner.search import plan
from bjt_sql.planner.steps import Schedule
from bjt_sql.tasks.into import Into
from bjt_sql.tasks.results import Best, Outcome, Total, total_of


@contextmanager
def measured(catalog: Catalog) -> Iterator[tuple[Scratch, InPlaceSnapshot]]:
    with catalog.reading() as reading, _measured(catalog, reading, writing=False) as found:
        yield found


@contextmanager
def _measured(
    catalog: Catalog, reading: Reading, *, writing: bool
) -> Iterator[tuple[Scratch, InPlaceSnapshot]]:
    with Scratch.on(catalog.home(reading, writing=writing)) as scratch:
        sources = catalog.sources.values()
        yield scratch, measure_in_place(scratch, reading, catalog.algebra, catalog.listed, sources)


def statements_for(
    conditioned: Conditioned, schedule: Schedule, algebra: Algebra, tables: dict[str, Readable]
) -> Statements:
    return (BeliefStatements if algebra.focal else Statements)(
        conditioned, schedule, algebra, tables
    )


def prepare(
    scratch: Scratch,
    snapshot: InPlaceSnapshot,
    conditioned: Conditioned,
    schedule: Schedule,
    *,
    force: bool,
) -> InPlaceRun:
    engine = scratch.engine
    tables = {table.name: table.readable for table in snapshot.valuations}
    statements = statements_for(conditioned, schedule, conditioned.algebra, tables)
    statements.matches_text = matches_text(engine, conditioned.algebra)
    if conditioned.algebra.exact:
        digits = statements.digits or sum(
            types.scale(t.value_type) or 0 for t in snapshot.valuations
        )
        if digits > engine.exact_digits:
            raise InputError(
                f"the product has {digits} digits after the point, and {engine.dialect} keeps "
                f"{engine.exact_digits}; cast a value to DOUBLE"
            )
        if reason := engine.inexactness():
            raise InputError(f"{reason}; turn it on for the sum algebra")
    if not force:
        check_capacity(engine, conditioned, schedule.steps)
    return InPlaceRun(scratch, statements)


def _total(run: InPlaceRun) -> Total:
    found: dict[str, Any] = run.total()
    conditioned = run.statements.conditioned
    total = total_of(conditioned.algebra, found[VALUE], found.get(LOG_TOTAL))
    if not conditioned.algebra.focal:
        return total
    offered = math.fsum(math.log(statistics_of(one).total) for one in conditioned.inputs)
    return dataclasses.replace(total, conflict=max(-math.expm1(found[LOG_TOTAL] - offered), 0.0))


def marginals(
    catalog: Catalog, question: Question, into: str | None, progress: Progress | None
) -> Outcome:
    algebra = catalog.algebra
    with (
        catalog.reading() as reading,
        _measured(catalog, reading, writing=into is not None) as (scratch, snapshot),
    ):
        query = question.resolve(snapshot.variables, algebra)
        conditioned = condition(snapshot, query, algebra, prune_barren=True)
        schedule = plan(conditioned.problem, conditioned.start).schedule
        run = prepare(scratch, snapshot, conditioned, schedule, force=question.force)
        if into is not None:
            destination, names = Into(scratch.engine, into), run.table_names()
            schema = destination.schema()
            places = {(*schema, name): target for target, name in names.items()}
            destination.check({p: run.shape(t) for p, t in places.items()}, catalog, reading)
        run.compute(progress)
        statements = run.statements
        outcome = Outcome(_total(run), {}, len(statements.schedule.steps), observed=query.observed)
        if into is not None:
            destination.replace({place: run.table(target) for place, target in places.items()})
            return dataclasses.replace(outcome, left={t: f"{into}.{n}" for t, n in names.items()})
        measures = {
            target: scratch.engine.fetch(statements.measures(target, step))
            for target, step in zip(query.targets, statements.schedule.marginals, strict=True)
            if isinstance(statements, BeliefStatements)
        }
        tables = {target: run.fetch(target).slice for target in query.targets}
        return dataclasses.replace(outcome, tables=tables, measures=measures)


def best(catalog: Catalog, question: Question, progress: Progress | None) -> Best:
    algebra = catalog.algebra
    with measured(catalog) as (scratch, snapshot):
        query = question.resolve(snapshot.variables, algebra)
        conditioned = condition_for_best(snapshot, query, algebra)
        schedule = plan(conditioned.problem, conditioned.start).schedule
        run = prepare(scratch, snapshot, conditioned, schedule, force=question.force)
        run.compute(progress, keep_all=True)
        total, states = _total(run), run.trace()
        names = [name for target in query.targets for name in target]
        typed = {
            f"s{i}": states.get(name) or run.statements.observed(name)
            for i, name in enumerate(names)
        }
        found = rows_of(scratch.engine.fetch(sql.select(typed)))[0] if names else ()
    return Best(algebra.name, dict(zip(names, found, strict=True)), total.total, total.log_total)
