"""`marginals` and `total`: in memory, as tables in the database, or as an HTML page."""

import dataclasses
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import pyarrow.compute as pc
from sqlglot import exp

from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.coded import CodedSnapshot
from bjt_sql.display.html import marginal_html, page
from bjt_sql.display.pictures import ON_A_PAGE, Subject
from bjt_sql.errors import warn
from bjt_sql.files.atomic import replacing
from bjt_sql.inference.backend import Backend, Propagation
from bjt_sql.inference.columnar.backend import ColumnarPropagation, table_columns
from bjt_sql.inference.conditioning import Conditioned, condition
from bjt_sql.inference.interventions import resolved
from bjt_sql.inference.listing import Fetched
from bjt_sql.inference.relational.backend import RelationalBackend
from bjt_sql.kept.keeper import Keeper
from bjt_sql.kept.products import kept_propagation
from bjt_sql.kept.store import Store
from bjt_sql.model.names import distinct_names
from bjt_sql.model.questions import Question
from bjt_sql.tasks.into import Into, null_row
from bjt_sql.tasks.results import Outcome


def _outcome_without_tables(propagation: Propagation) -> Outcome:
    """Return a propagation's total, its counts of steps and its subject, but no marginal yet.

    Warn if the values leave the range of a double, and so are only relative.
    """
    total = propagation.total()
    query = propagation.conditioned.query
    if query.targets and propagation.conditioned.algebra.is_relative(total):
        warn("the values do not fit a double, so they are relative to the best; see log_total")
    snapshot = propagation.conditioned.snapshot
    if not isinstance(snapshot, CodedSnapshot):  # Any other snapshot holds a connection.
        snapshot = snapshot.detached()
    subject = Subject(snapshot, query, propagation.conditioned.algebra)
    return Outcome(total, {}, propagation.computed, propagation.reused, subject=subject)


def marginals(backend: Backend, question: Question) -> Outcome:
    """Compute the marginal for each target of the question, and the total."""
    conditioned = condition(*resolved(backend, question), backend.algebra)
    with backend.propagate(conditioned, force=question.force) as propagation:
        return _outcome(propagation)


def _outcome(propagation: Propagation) -> Outcome:
    """Fetch a propagation's total and marginals."""
    targets = list(enumerate(propagation.conditioned.query.asked))
    outcome = _outcome_without_tables(propagation)
    tables = {target: propagation.marginal(index) for index, target in targets}
    beliefs = {target: propagation.beliefs(index) for index, target in targets}
    present = {target: table for target, table in beliefs.items() if table is not None}
    return dataclasses.replace(outcome, tables=tables, beliefs=present)


def marginals_in_place(catalog: Catalog, store: Store, question: Question) -> Outcome:
    """Compute the marginals and the total of tables in place, from kept messages if they serve."""
    with Keeper.open(store, catalog, writing=False) as keeper:
        _, propagating = _prepare(keeper, question, as_copied=catalog.is_coded)
        with propagating as propagation:
            return _outcome(propagation)


def _prepare(
    keeper: Keeper, question: Question, *, as_copied: bool
) -> tuple[Conditioned, AbstractContextManager[ColumnarPropagation]]:
    """Return a question about tables in place under its evidence, and the block that answers it."""
    question = question.without_iterators()
    if kept := kept_propagation(keeper, question, as_copied=as_copied):
        return kept.conditioned, nullcontext(kept)
    parts = keeper.catalog, keeper.databases, keeper.temp_tables
    backend = RelationalBackend(*parts, as_copied=as_copied)
    conditioned = condition(*resolved(backend, question), backend.algebra)
    return conditioned, backend.propagate(conditioned, force=question.force)


def with_largest(outcome: Outcome, top: int) -> Outcome:
    """Return the outcome with only each marginal's `top` largest rows, the largest first."""
    tables = {}
    for target, listing in outcome.tables.items():
        table = listing.table()
        order = pc.array_sort_indices(table.columns[-1], order="descending")
        tables[target] = Fetched(table.take(order[:top]))
    return dataclasses.replace(outcome, tables=tables)


def _largest_rows(marginal: exp.Select, top: int | None) -> exp.Select:
    """Change a marginal's query to keep its `top` largest rows, unless that is None."""
    if top is None:
        return marginal
    value = exp.Ordered(this=marginal.selects[-1].unalias().copy(), desc=True, nulls_first=False)
    marginal.args["order"].expressions.insert(0, value)
    return marginal.limit(top, copy=False)


def write_tables(
    catalog: Catalog, store: Store, question: Question, into: str, top: int | None
) -> Outcome:
    """Leave each marginal as a table in the schema `into`, and return an outcome that names them.

    The work is done in place, in the user's database. A table is named after its variables, as in
    `rain_wet` or `rain_given_slip`. With `top`, it has only so many of the largest rows.
    """
    with Keeper.open(store, catalog, writing=True) as keeper:
        conditioned, propagating = _prepare(keeper, question, as_copied=False)
        query, engine = conditioned.query, keeper.engine
        destination = Into(engine, into)
        schema = destination.schema()
        ending = ("given", *query.given) if query.given else ()
        names = distinct_names(engine.fit_name("_".join(t + ending)) for t in query.asked)
        columns = {
            (*schema, name): table_columns(engine, conditioned, target)
            for name, target in zip(names, query.targets, strict=True)
        }
        shapes = {table: null_row(types) for table, types in columns.items()}
        destination.check(shapes, catalog, keeper.databases)
        with propagating as propagation:
            outcome = _outcome_without_tables(propagation)
            queries = {t: propagation.query(i, columns[t]) for i, t in enumerate(columns)}
            destination.replace({t: _largest_rows(query, top) for t, query in queries.items()})
    tables = {target: f"{into}.{name}" for target, name in zip(query.asked, names, strict=True)}
    return dataclasses.replace(outcome, into_tables=tables)


def write_marginals_page(
    path: Path, plan: dict[str, Any], posterior: Outcome, prior: Outcome | None
) -> None:
    """Write the HTML page of the network, a plan's document and the marginals.

    `prior` has the same marginals without the evidence, to show beside them, or is None.
    """
    tables = []
    for target, listing in posterior.tables.items():
        before = None if prior is None else prior.tables[target].table()
        tables.append(marginal_html(listing.table(), posterior.marks, before))
    html = page(posterior.picture(ON_A_PAGE), plan, tables)
    with replacing(path) as draft:
        draft.write_text(html, encoding="utf-8")
