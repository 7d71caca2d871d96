"""`influence`: what each observation would tell of a target, or has told.

One propagation gives the target's joint with each variable that is not observed. It also gives the
target's marginal without each observation, if those stay in the tree as findings: that is the
message which comes to the finding's node.
"""

import dataclasses
import math
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import require_probability
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.catalog.snapshot import Snapshot
from bjt_sql.display.html import influence_html
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.errors import InputError
from bjt_sql.inference.backend import Backend
from bjt_sql.inference.conditioning import Conditioned, Finding, condition
from bjt_sql.model.questions import Query, Question
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import Expr, unquoted
from bjt_sql.tables.frames import to_frame
from bjt_sql.tables.writing import as_texts

if TYPE_CHECKING:
    import pandas as pd

_NUMBER, _TARGET, _STATE, _TERM = map(unquoted, ["number", "target", "state", "term"])
_INFORMATION = unquoted("information")
# Fewer bits than this are rounding.
_NOISE = 1e-14


def influence(work: DuckDB, backend: Backend, question: Question) -> "pd.DataFrame":
    require_probability(backend.algebra, "influence")
    snapshot = backend.snapshot()
    query = question.resolve(snapshot.variables, backend.algebra)
    if len(query.targets) != 1 or len(query.targets[0]) != 1:
        raise InputError("influence takes one variable as its target; name just one")
    ((target,),) = query.targets
    if target in query.observed:
        raise InputError(f"{target!r} is observed, so nothing bears on it; retract that evidence")
    seen = {*query.observed, *query.likelihoods}
    names = [
        n for n, v in snapshot.variables.items() if n in seen or not (v.auxiliary or n == target)
    ]
    numbers = {name: number for number, name in enumerate(names)}
    joints, retracted, posterior = list[pa.Table](), list[pa.Table](), None
    for conditioned, about in _runs(backend, snapshot, query, [n for n in names if n not in seen]):
        with backend.propagate(conditioned, force=question.force) as found:
            found.total()
            posterior = _labelled(-1, found.marginal(0).table())
            for index, name in enumerate(about, 1):
                table = _labelled(numbers[name], found.marginal(index).table())
                (retracted if name in seen else joints).append(table)
    assert posterior is not None
    ranked = _ranked(work, posterior, joints, retracted)
    order = [names[number] for number in ranked[_NUMBER].to_pylist()]
    columns = {
        "variable": pa.array(order, pa.string()),
        "observed": pa.array([name in seen for name in order], pa.bool_()),
        "information": ranked[_INFORMATION],
    }
    frame = to_frame(pa.table(columns))
    # On this frame alone, so that it is a plain DataFrame in every other way.
    object.__setattr__(frame, "_repr_html_", partial(influence_html, frame))
    return frame


def _runs(
    backend: Backend, snapshot: Snapshot, query: Query, unseen: Sequence[str]
) -> Iterator[tuple[Conditioned, list[str]]]:
    """Each with the variables that its marginals are about, after the first."""
    run = partial(_retracting, backend, snapshot, query)
    observed, count = list(query.observed), 1
    best = run(unseen, observed, query.likelihoods)
    per_query, per_variable = SETTINGS.query_overhead
    fixed = per_query + per_variable * len(snapshot.variables)
    least = best[0].problem.rough_size + fixed
    # The observations may be what keeps the tree narrow. Then they go back in several groups.
    for groups in (
        min(2**power, len(observed)) for power in range(1, len(observed).bit_length() + 1)
    ):
        if groups * fixed >= least:
            break
        other = run(unseen, observed[::groups], query.likelihoods)
        if (size := groups * (other[0].problem.rough_size + fixed)) < least:
            best, least, count = other, size, groups
    yield best
    yield from (run((), observed[start::count], ()) for start in range(1, count))


def _retracting(
    backend: Backend,
    snapshot: Snapshot,
    query: Query,
    unseen: Sequence[str],
    observations: Collection[str],
    likelihoods: Collection[str],
) -> tuple[Conditioned, list[str]]:
    (alone,), retracted = query.targets, {*observations, *likelihoods}
    findings = {name: {query.observed[name]: 1.0} for name in observations}
    query = dataclasses.replace(
        query,
        targets=(alone, *((*alone, name) for name in unseen)),
        observed={name: state for name, state in query.observed.items() if name not in findings},
        likelihoods={**query.likelihoods, **findings},
    )
    conditioned = condition(snapshot, query, backend.algebra)
    shapes, names = list(conditioned.problem.valuations), []
    for at, one in enumerate(conditioned.inputs):
        if isinstance(one, Finding) and one.name in retracted:
            shapes[at] = dataclasses.replace(shapes[at], retracted=conditioned.problem.targets[0])
            names.append(one.name)
    return dataclasses.replace(
        conditioned,
        query=dataclasses.replace(query, targets=(*query.targets, *[alone] * len(names))),
        problem=dataclasses.replace(conditioned.problem, valuations=shapes),
    ), [*unseen, *names]


def _labelled(number: int, marginal: pa.Table) -> pa.Table:
    """In one shape for all, whatever the types of the states."""
    *states, values = marginal.columns
    texts = [one if one.type == pa.string() else as_texts(one) for one in states]
    cells = [pa.repeat(number, len(values)), texts[0], texts[-1], values]
    return pa.table(cells, names=[_NUMBER, _TARGET, _STATE, VALUE])


def _ranked(
    work: DuckDB, posterior: pa.Table, joints: list[pa.Table], retracted: list[pa.Table]
) -> pa.Table:
    """Both measures are a sum of p * (log p - log q). For a joint, q is the product of its sums."""

    def stacked(tables: list[pa.Table]) -> pa.Table:
        return pa.concat_tables([posterior.slice(0, 0), *tables]).combine_chunks()

    def log(value: Expr) -> Expr:
        return sql.when(sql.less(0, value), sql.call("LOG2", value.copy()), -math.inf)

    def term(p: Expr, *logs: Expr) -> Expr:
        return sql.multiply(p.copy(), sql.subtract(log(p), sql.balanced(sql.add, logs)))

    with (
        work.register(stacked(joints)) as pairs,
        work.register(stacked(retracted)) as others,
        work.register(posterior) as present,
    ):
        value, now = sql.column(VALUE), sql.column(VALUE, "present")
        sums = [sql.over(exp.Sum(this=value.copy()), [_NUMBER, by]) for by in (_TARGET, _STATE)]
        mutual = sql.select(
            {_NUMBER: sql.column(_NUMBER), _TERM: term(value, *map(log, sums))},
            pairs,
            where=[sql.less(0, value.copy())],
        )
        on = [sql.same(sql.column(_TARGET, "present"), sql.column(_TARGET, "others"))]
        divergence = sql.select(
            [sql.column(_NUMBER, "others"), term(now, log(sql.column(VALUE, "others")))],
            sql.aliased(others, "others"),
            sql.join(sql.aliased(present, "present"), on),
            where=[sql.less(0, now.copy())],
        )
        total = exp.Sum(this=sql.column(_TERM))
        bits = sql.when(sql.less(_NOISE, total), total.copy(), 0.0)
        query = sql.select(
            {_NUMBER: sql.column(_NUMBER), _INFORMATION: bits},
            sql.union_all([mutual, divergence]),
            group=[_NUMBER],
        )
        order = [exp.Ordered(this=sql.column(_INFORMATION), desc=True), sql.column(_NUMBER)]
        return work.fetch(sql.select([_NUMBER, _INFORMATION], query, order=order))
