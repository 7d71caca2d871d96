"""Dropping impossible states before planning, by arc consistency.

A state is impossible if some valuation has no row for it, once the rows with other impossible
states are left out. Without such states the messages are smaller, the estimates are better, and a
variable with one state left goes from the graph as if it were observed.
"""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

from bjt_sql import sql
from bjt_sql.catalog.coded import VALUATION, Coded, code_columns
from bjt_sql.engines.base import TempTable
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.inference.conditioning import Conditioned, Finding
from bjt_sql.inference.packed.inputs import possible_rows
from bjt_sql.planner.problem import Shape
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import unquoted

# Nanoseconds: what a round takes, and what may be spent for each configuration of the cliques.
_ROUND, _CELL, _STATE = 6e6, 30.0, 1_500.0
_BUDGET_PER_CONFIGURATION = 15.0
_MOST_ROUNDS = 30
_POSITION, _CODE = unquoted("position"), unquoted("code")


def without_impossible_states(engine: DuckDB, conditioned: Conditioned) -> Conditioned:
    """Each round is a statement, so they stop when they would cost more than they can save."""
    budget = _BUDGET_PER_CONFIGURATION * conditioned.problem.rough_size
    if SETTINGS.always_drop_impossible_states:
        budget = math.inf
    if budget < _ROUND:
        return conditioned
    sizes, numbers = conditioned.snapshot.sizes, conditioned.numbers
    possible = {name: set(conditioned.codes(name)) for name in numbers}
    sparse = []
    for one, shape in zip(conditioned.inputs, conditioned.problem.valuations, strict=True):
        if shape.retracted is not None:  # Some marginal needs the states that it rules out.
            continue
        if isinstance(one, Finding):
            codes = conditioned.codebooks[one.name].codes
            possible[one.name] &= {codes[label] for label, _ in one.weights}
        elif one.statistics.rows < math.prod(map(sizes.__getitem__, one.variables)):
            assert isinstance(one, Coded)
            sparse += [one] if one.variables else []

    def held() -> Conditioned:
        if not all(possible.values()):
            conditioned.total({})  # It raises.
        fewer = {n: tuple(sorted(c)) for n, c in possible.items() if len(c) < max(sizes[n], 2)}
        return dataclasses.replace(conditioned, possible=fewer)

    # A conditional table has rows for all states of its parents, and seldom rules out one of its
    # child's before they have lost some.
    known, rows = {*conditioned.query.observed, *conditioned.query.likelihoods}, dict[str, int]()
    due = [
        one
        for one in sparse
        if not (one.statistics.children and one.variables[1:] and known.isdisjoint(one.variables))
    ]
    for _ in range(_MOST_ROUNDS):
        budget -= _ROUND + sum(
            _CELL * one.statistics.rows + _STATE * sizes[v] for one in due for v in one.variables
        )
        if budget < 0 or not due:
            break
        changed = set()
        for one, name, counts in _supported(engine, held(), due):
            rows[one.name] = sum(counts.values())
            if name in possible and not possible[name] <= counts.keys():
                possible[name].intersection_update(counts)
                changed.add(name)
        due = [one for one in sparse if not changed.isdisjoint(one.variables)]
    return _reduced(reduced, rows) if (reduced := held()).possible or rows else conditioned


def _supported(
    engine: DuckDB, conditioned: Conditioned, valuations: Sequence[Coded]
) -> Iterator[tuple[Coded, str, dict[int, int]]]:
    """For each variable of each valuation, how many possible rows have each of its codes."""
    tables: dict[TempTable, list[Coded]] = defaultdict(list)
    for one in valuations:
        tables[one.table].append(one)
    for together in tables.values():
        columns = code_columns(max(len(one.variables) for one in together))
        cells = {
            VALUATION: sql.column(VALUATION),
            _POSITION: sql.stacked(map(sql.literal, range(len(columns)))),
            _CODE: sql.stacked(map(sql.column, columns)),
        }
        counts: dict[tuple[int, int], dict[int, int]] = defaultdict(dict)
        with possible_rows(engine, conditioned, together, {}) as rows:
            query = sql.select([*cells, sql.count()], sql.project(rows, cells), group=cells)
            for number, position, code, count in engine.run(query):
                counts[number, position][code] = count
        for one in together:
            for position, name in enumerate(one.variables):
                yield one, name, counts[one.id, position]


def _reduced(conditioned: Conditioned, rows: dict[str, int]) -> Conditioned:
    """With a problem that has only the possible states. `rows` has those that were counted."""
    problem, possible = conditioned.problem, conditioned.possible
    sizes = [
        len(possible[name]) if name in possible else size
        for name, size in zip(conditioned.numbers, problem.sizes, strict=True)
    ]
    gone = {conditioned.numbers[name] for name, codes in possible.items() if len(codes) == 1}
    shapes = []
    for one, shape in zip(conditioned.inputs, problem.valuations, strict=True):
        counted = shape.rows if isinstance(one, Finding) else rows.get(one.name, shape.rows)
        most = math.prod(map(sizes.__getitem__, shape.domain))
        child = None if shape.child in gone else shape.child
        retracted = shape.retracted and shape.retracted - gone
        shapes.append(Shape(shape.domain - gone, min(counted, most), child, retracted))
    problem = dataclasses.replace(
        problem,
        sizes=sizes,
        valuations=shapes,
        targets=[target - gone for target in problem.targets],
        maximized=problem.maximized and problem.maximized - gone,
    )
    return dataclasses.replace(conditioned, problem=problem)
