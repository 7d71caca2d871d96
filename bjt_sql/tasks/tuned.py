"""Marginals and best configurations on the tuned path."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from bjt_sql.catalog.catalog import Catalog
from bjt_sql.inference.conditioning import Conditioned, condition, condition_for_best
from bjt_sql.inference.packed.answers import CodedMarginal
from bjt_sql.inference.packed.backend import Propagator
from bjt_sql.inference.packed.run import Progress
from bjt_sql.io.tables.frames import typed_states
from bjt_sql.model.questions import Question, Target
from bjt_sql.tasks.results import Best, Outcome, total_of


def marginals(
    catalog: Catalog, propagator: Propagator, question: Question, progress: Progress | None
) -> Outcome:
    snapshot, algebra = catalog.snapshot(), catalog.algebra
    query = question.resolve(snapshot.variables, algebra)
    conditioned = condition(snapshot, query, algebra, prune_barren=True)
    answer = propagator.answer(conditioned, force=question.force, progress=progress)
    tables = {
        target: functools.partial(_decode, conditioned, target, coded)
        for target, coded in zip(query.targets, answer.marginals, strict=True)
    }
    total = total_of(algebra, answer.total, answer.log_total)
    return Outcome(total, tables, answer.computed, answer.reused, observed=query.observed)


def best(
    catalog: Catalog, propagator: Propagator, question: Question, progress: Progress | None
) -> Best:
    snapshot, algebra = catalog.snapshot(), catalog.algebra
    query = question.resolve(snapshot.variables, algebra)
    conditioned = condition_for_best(snapshot, query, algebra)
    answer, codes = propagator.best(conditioned, force=question.force, progress=progress)

    def state(name: str) -> Any:
        label: str | None = query.observed.get(name)
        if label is None:
            label = snapshot.codebooks[name].labels[codes[conditioned.numbers[name]]]
        return typed_states(snapshot.variables[name], [label])[0].as_py()

    total = total_of(algebra, answer.total, answer.log_total)
    names: Iterable[str] = (name for target in query.targets for name in target)
    return Best(algebra.name, {name: state(name) for name in names}, total.total, total.log_total)


def _decode(conditioned: Conditioned, names: Target, coded: CodedMarginal) -> pa.Table:
    algebra = conditioned.algebra
    variables = [conditioned.snapshot.variables[name] for name in names]
    # A combination of other values may itself be zero.
    kept = algebra.logarithmic | (coded.values != algebra.zero)
    positions, values = [], coded.values[kept]
    for variable, codes in zip(variables, coded.codes, strict=True):
        last = len(variable.states)  # Where NULL sorts.
        labels = conditioned.codebooks[variable.name].labels
        by_code = [
            last if label is None else variable.positions.get(label, last) for label in labels
        ]
        positions.append(np.array(by_code)[codes[kept]])
    if len(variables) == 1 and variables[0].declared:
        every = np.full(max(len(variables[0].states), positions[0].max() + 1), algebra.zero)
        every[positions[0]] = values
        positions, values = [np.arange(len(every))], every
    order = np.lexsort(positions[::-1])
    columns = [
        typed_states(variable, [*variable.states, None]).take(at[order])
        for variable, at in zip(variables, positions, strict=True)
    ]
    shown = values[order] != 0 if algebra.truth else values[order]
    return pa.table([*columns, shown], names=[*names, "value"])
