"""Interventions: a variable that is set is as if observed, and its own table is cut out.

That has a meaning only in a Bayesian network, so this is also where a network is shown to be one.
"""

import dataclasses
import math
from collections.abc import Mapping

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import require_probability
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.catalog.coded import code_columns
from bjt_sql.catalog.snapshot import MeasuredValuation, Snapshot
from bjt_sql.errors import ImpossibleEvidence, InputError, some_names
from bjt_sql.formats.blank_rows import warn_of_reached_rows
from bjt_sql.formats.builder import ROW_TOLERANCE
from bjt_sql.inference.backend import Backend
from bjt_sql.inference.conditioning import condition
from bjt_sql.model.questions import Query, Question
from bjt_sql.model.valuations import DenseValuation

# Tables are checked together, but a database plans a very long union slowly.
_TABLES_PER_STATEMENT = 64
# The error in a sum of probabilities that is put down to floating-point arithmetic.
_ROUNDING = 1e-9
# The start of each error about a network that is not Bayesian.
_NEEDS = "an intervention needs a Bayesian network, with one conditional table for each variable"


def resolved(backend: Backend, question: Question) -> tuple[Snapshot, Query]:
    """Return the back end's snapshot, and the question with its names and states found in it.

    For an intervention, the query also names the tables to cut out, and InputError is raised unless
    the network is a Bayesian network.
    """
    snapshot, algebra = backend.snapshot(), backend.algebra
    query = question.resolve(snapshot.variables, algebra)
    snapshot = snapshot.with_checked_order({name for target in query.targets for name in target})
    if query.given:
        require_probability(algebra, "a conditional table")
    if not query.intervened:
        return snapshot, query
    require_probability(algebra, "an intervention")
    children = _network_children(snapshot)
    cut = frozenset(table.name for table, child in children.items() if child in query.intervened)
    query = dataclasses.replace(query, cut=cut)
    states = {name: query.observed[name] for name in query.intervened}
    unproved = {t: child for t, child in children.items() if snapshot.children.get(t) != child}
    if unproved:
        alone = Query((), states, {}, frozenset(), None, query.intervened, cut)
        _check_distributions(backend, snapshot, alone, unproved, force=question.force)
    dense = [source for source in backend.sources if isinstance(source, DenseValuation)]
    warn_of_reached_rows(snapshot.variables, dense, states)
    return snapshot, query


def _network_children(snapshot: Snapshot) -> dict[MeasuredValuation, str]:
    """Return the child of each table, as the tables' variables alone determine it.

    Raise InputError if they do not have the structure of a Bayesian network.
    """
    children = snapshot.assign_children(lambda *_: True)
    if rest := [table.name for table in snapshot.valuations if table not in children]:
        defined = set(children.values())
        lacking = [name for name in snapshot.variables if name not in defined]
        also = f" and no table for {some_names(lacking)}" if lacking else ""
        raise InputError(
            f"{_NEEDS} and no cycle, which leaves no place for {some_names(rest)}{also}; "
            "observe the variable instead (-e, or evidence=), or `fit` a Bayesian network"
        )
    return children


def _check_distributions(
    backend: Backend,
    snapshot: Snapshot,
    intervention: Query,
    children: Mapping[MeasuredValuation, str],
    *,
    force: bool,
) -> None:
    """Raise InputError unless each table of `children` sums to one over its child.

    Tables may be rounded. They may also lack rows, but only for parents' states that cannot be
    reached under the intervention, which one propagation checks.
    """
    tables = list(children)
    slack = _ROUNDING  # Rounding in the tables may lower the log total by this much.
    with_gaps = []
    for start in range(0, len(tables), _TABLES_PER_STATEMENT):
        batch = enumerate(tables[start : start + _TABLES_PER_STATEMENT], start)
        sums = [_child_sums(backend, number, table, children[table]) for number, table in batch]
        for number, count, low, high in sorted(backend.engine.run(sql.union_all(sums))):
            table = tables[number]
            worst = max(low or 1, high or 1, key=lambda total: abs(total - 1))
            if abs(worst - 1) > ROW_TOLERANCE + _ROUNDING:
                raise InputError(
                    f"{_NEEDS}, but over {children[table]!r} the values of {table.name!r} sum to "
                    f"{worst:.6g} and not to 1; correct them, or observe the variable instead"
                )
            slack += abs(math.log(worst))
            parents = (name for name in table.variables if name != children[table])
            if count < math.prod(snapshot.sizes[v] for v in parents):
                with_gaps.append(table.name)
    try:
        conditioned = condition(snapshot, intervention, backend.algebra)
        with backend.propagate(conditioned, force=force) as propagation:
            log_total = propagation.total().log_total or 0.0
    except ImpossibleEvidence:
        log_total = -math.inf
    if log_total < -slack:
        raise InputError(
            f"under this intervention, with probability {-math.expm1(log_total):.3g}, some "
            f"variable's parents are in states for which its table has no rows; add them to "
            f"{some_names(with_gaps or [table.name for table in tables])}"
        )


def _child_sums(backend: Backend, number: int, table: MeasuredValuation, child: str) -> exp.Select:
    """Select one row about a table's sums over its child, one for each configuration of parents.

    The row has `number`, how many such sums there are, the least and the greatest.
    """
    keys = dict(zip(table.variables, code_columns(len(table.variables)), strict=True))
    value = sql.column(VALUE)
    # Values are capped, since an overflow is an error on PostgreSQL.
    total = exp.Sum(this=sql.call("LEAST", value, 1e100))
    sums = sql.select(
        {VALUE: total},
        backend.table_rows(table, list(keys.values())),
        group=[key for name, key in keys.items() if name != child],
    )
    ends = (aggregate(this=value.copy()) for aggregate in (exp.Min, exp.Max))
    return sql.select([sql.literal(number), exp.Count(this=value.copy()), *ends], sums)
