"""`marginals` and `total`."""

import dataclasses

from bjt_sql import sql
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.coded import CodedSnapshot
from bjt_sql.display.pictures import Subject
from bjt_sql.errors import warn
from bjt_sql.inference.backend import Backend, Propagation
from bjt_sql.inference.conditioning import Conditioned, condition
from bjt_sql.inference.interventions import resolved
from bjt_sql.inference.relational.backend import RelationalBackend
from bjt_sql.model.names import distinct_names
from bjt_sql.model.questions import Question
from bjt_sql.tasks.into import Into
from bjt_sql.tasks.results import Outcome


def _condition(backend: Backend, question: Question) -> Conditioned:
    return condition(*resolved(backend, question), backend.algebra)


def _outcome(found: Propagation) -> Outcome:
    total, query = found.total(), found.conditioned.query
    if query.targets and found.conditioned.algebra.is_relative(total):
        warn("the values do not fit a double, so they are relative to the best; see log_total")
    reused = len(found.planned.schedule.steps) - found.computed
    snapshot = found.conditioned.snapshot
    if not isinstance(snapshot, CodedSnapshot):  # Only a coded one holds no connection.
        snapshot = snapshot.detached()
    subject = Subject(snapshot, query, found.conditioned.algebra)
    return Outcome(total, {}, found.computed, reused, subject=subject)


def marginals(backend: Backend, question: Question) -> Outcome:
    conditioned = _condition(backend, question)
    targets = list(enumerate(conditioned.query.asked))
    with backend.propagate(conditioned, force=question.force) as found:
        return dataclasses.replace(
            _outcome(found),
            tables={target: found.marginal(index) for index, target in targets},
            measures={t: table for i, t in targets if (table := found.measures(i)) is not None},
        )


def write_tables(catalog: Catalog, question: Question, into: str) -> Outcome:
    """Leave the marginals in a schema. The tables stay in place, in the user's database."""
    with RelationalBackend.open(catalog, writing=True) as backend:
        conditioned, destination = _condition(backend, question), Into(backend.engine, into)
        query, schema = conditioned.query, destination.schema()
        ending = ("given", *query.given) if query.given else ()
        names = distinct_names(backend.engine.fit_name("_".join(t + ending)) for t in query.asked)
        columns = {
            (*schema, name): backend.columns(conditioned, target)
            for name, target in zip(names, query.targets, strict=True)
        }
        shapes = {
            place: sql.select({name: sql.cast(None, kind) for name, kind in kinds.items()})
            for place, kinds in columns.items()
        }
        destination.check(shapes, catalog, backend.databases)
        with backend.propagate(conditioned, force=question.force) as found:
            outcome = _outcome(found)
            destination.replace({p: found.query(i, columns[p]) for i, p in enumerate(columns)})
    left = {target: f"{into}.{name}" for target, name in zip(query.asked, names, strict=True)}
    return dataclasses.replace(outcome, left=left)
