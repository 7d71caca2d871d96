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

# Column names: a variable's number, the target's state, the variable's state, a term of a sum.
_NUMBER, _TARGET, _STATE, _TERM = map(unquoted, ["number", "target", "state", "term"])
_INFORMATION = unquoted("information")
# Information of no more than this is rounding error, and is reported as zero.
_NOISE_BITS = 1e-14


def influence(work: DuckDB, backend: Backend, question: Question) -> "pd.DataFrame":
    """Return the DataFrame of `Network.influence`, for a question with one variable as its target.

    `backend` computes the marginals, and the DuckDB `work` sums the information in them.
    """
    require_probability(backend.algebra, "influence")
    snapshot = backend.snapshot()
    query = question.resolve(snapshot.variables, backend.algebra)
    if len(query.targets) != 1 or len(query.targets[0]) != 1:
        raise InputError("influence takes one variable as its target; name just one")
    ((target,),) = query.targets
    if target in query.observed:
        raise InputError(f"{target!r} is observed, so nothing bears on it; retract that evidence")
    seen = set(query.with_evidence)
    names = [
        n for n, v in snapshot.variables.items() if n in seen or not (v.auxiliary or n == target)
    ]
    numbers = {name: number for number, name in enumerate(names)}
    unseen = [name for name in names if name not in seen]
    joints, retracted = list[pa.Table](), list[pa.Table]()
    posterior = None
    for conditioned, about in _propagation_problems(backend, snapshot, query, unseen):
        with backend.propagate(conditioned, force=question.force) as propagation:
            propagation.total()  # This raises if the evidence is impossible.
            posterior = _numbered_rows(-1, propagation.marginal(0).table())
            for index, name in enumerate(about, 1):
                table = _numbered_rows(numbers[name], propagation.marginal(index).table())
                (retracted if name in seen else joints).append(table)
    # A filter is no valuation, and so has no node at which it could be retracted.
    for name in query.filters:
        others = {other: kept for other, kept in query.filters.items() if other != name}
        without = condition(snapshot, dataclasses.replace(query, filters=others), backend.algebra)
        with backend.propagate(without, force=question.force) as propagation:
            retracted.append(_numbered_rows(numbers[name], propagation.marginal(0).table()))
    assert posterior is not None
    ranked = _rank_by_information(work, posterior, joints, retracted)
    order = [names[number] for number in ranked[_NUMBER].to_pylist()]
    columns = {
        "variable": pa.array(order, pa.string()),
        "observed": pa.array([name in seen for name in order], pa.bool_()),
        "information": ranked[_INFORMATION],
    }
    frame = to_frame(pa.table(columns))
    # The method is set on this frame alone, so that it is a plain DataFrame in every other way.
    object.__setattr__(frame, "_repr_html_", partial(influence_html, frame))
    return frame


def _propagation_problems(
    backend: Backend, snapshot: Snapshot, query: Query, unseen: Sequence[str]
) -> Iterator[tuple[Conditioned, list[str]]]:
    """Yield the problems to propagate, each as `_condition_retracting` returns it.

    Together they give the target's joint with each `unseen` variable, and its marginal without each
    observation and likelihood. One problem does for all, unless the observations are what keeps the
    tree narrow. Then they are split into 2, 4, ... groups, whichever seems cheapest, and each
    problem retracts one group.
    """
    retracting = partial(_condition_retracting, backend, snapshot, query)
    observed = list(query.observed)
    best_groups = 1
    best = retracting(unseen, observed, query.likelihoods)
    per_query, per_variable = SETTINGS.query_overhead
    overhead = per_query + per_variable * len(snapshot.variables)
    best_cost = best[0].problem.rough_size + overhead
    for power in range(1, len(observed).bit_length() + 1):
        groups = min(2**power, len(observed))
        if groups * overhead >= best_cost:
            break
        other = retracting(unseen, observed[::groups], query.likelihoods)
        cost = groups * (other[0].problem.rough_size + overhead)
        if cost < best_cost:
            best, best_cost, best_groups = other, cost, groups
    yield best
    yield from (retracting((), observed[start::best_groups], ()) for start in range(1, best_groups))


def _condition_retracting(
    backend: Backend,
    snapshot: Snapshot,
    query: Query,
    unseen: Sequence[str],
    observations: Collection[str],
    likelihoods: Collection[str],
) -> tuple[Conditioned, list[str]]:
    """Return a problem for the query's one target, and the variables that its marginals are about.

    Marginal 0 is the target's posterior. Each later one belongs to the next name in the list: first
    the target's joint with each of `unseen`, then the target without the evidence on each of
    `observations` and `likelihoods`. Those observations stay in the tree as findings.
    """
    (target,) = query.targets
    retracted = {*observations, *likelihoods}
    findings = {name: {query.observed[name]: 1.0} for name in observations}
    query = dataclasses.replace(
        query,
        targets=(target, *((*target, name) for name in unseen)),
        observed={name: state for name, state in query.observed.items() if name not in findings},
        likelihoods={**query.likelihoods, **findings},
    )
    conditioned = condition(snapshot, query, backend.algebra)
    problem = conditioned.problem
    shapes = list(problem.valuations)
    names = []
    for index, source in enumerate(conditioned.inputs):
        if isinstance(source, Finding) and source.name in retracted:
            shapes[index] = dataclasses.replace(shapes[index], retracted=problem.targets[0])
            names.append(source.name)
    query = dataclasses.replace(query, targets=query.targets + (target,) * len(names))
    problem = dataclasses.replace(problem, valuations=shapes)
    return dataclasses.replace(conditioned, query=query, problem=problem), [*unseen, *names]


def _numbered_rows(number: int, marginal: pa.Table) -> pa.Table:
    """Return a marginal as rows of (number, target, state, value), with the states as text.

    Marginals of any types can then be stacked. For the target alone, `state` repeats `target`.
    """
    *states, values = marginal.columns
    texts = [column if column.type == pa.string() else as_texts(column) for column in states]
    columns = [pa.repeat(number, len(values)), texts[0], texts[-1], values]
    return pa.table(columns, names=[_NUMBER, _TARGET, _STATE, VALUE])


def _rank_by_information(
    work: DuckDB, posterior: pa.Table, joints: list[pa.Table], retracted: list[pa.Table]
) -> pa.Table:
    """Return each variable's number and its information in bits, largest first.

    All tables come from `_numbered_rows`. A joint gives the mutual information, and a `retracted`
    marginal the divergence of the posterior from it. Both are a sum of p * (log p - log q). For a
    joint, q is the product of its two marginals.
    """

    def stacked(tables: list[pa.Table]) -> pa.Table:
        """Concatenate the tables, of which there may be none."""
        return pa.concat_tables([posterior.slice(0, 0), *tables]).combine_chunks()

    def log(value: Expr) -> Expr:
        """Return the SQL for a logarithm to base 2, which is minus infinity at zero."""
        return sql.when(sql.less(0, value), sql.call("LOG2", value.copy()), -math.inf)

    def term(p: Expr, *logs: Expr) -> Expr:
        """Return the SQL for p * (log p - the sum of `logs`)."""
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
        bits = sql.when(sql.less(_NOISE_BITS, total), total.copy(), 0.0)
        query = sql.select(
            {_NUMBER: sql.column(_NUMBER), _INFORMATION: bits},
            sql.union_all([mutual, divergence]),
            group=[_NUMBER],
        )
        order = [exp.Ordered(this=sql.column(_INFORMATION), desc=True), sql.column(_NUMBER)]
        return work.fetch(sql.select([_NUMBER, _INFORMATION], query, order=order))
