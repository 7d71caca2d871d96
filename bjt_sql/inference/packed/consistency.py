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
from bjt_sql.catalog.coded import VALUATION, CodedValuation, code_columns
from bjt_sql.engines.base import TempTable
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.inference.conditioning import Conditioned, Finding
from bjt_sql.inference.packed.inputs import possible_rows
from bjt_sql.planner.problem import Shape
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import unquoted

# A round takes these nanoseconds: once, for each cell that it reads, and for each state.
_ROUND_COST = 6e6
_CELL_COST = 30.0
_STATE_COST = 1_500.0
# The nanoseconds that may be spent for each configuration of the problem's `rough_size`.
_BUDGET_PER_CONFIGURATION = 15.0
# The rounds stop after this many, even if states are still being dropped.
_MOST_ROUNDS = 30
_POSITION, _CODE = unquoted("position"), unquoted("code")


def without_filtered_states(conditioned: Conditioned) -> Conditioned:
    """Return the conditioned query without the states that its filters drop.

    Raise ImpossibleEvidence if a variable has no state left.
    """
    possible = {}
    for name, kept in conditioned.query.filters.items():
        assert kept.labels is not None  # Coded tables list their states.
        labels = conditioned.codebooks[name].labels
        wanted = {*kept.labels, *[None] * kept.has_null}
        possible[name] = tuple(code for code in conditioned.codes(name) if labels[code] in wanted)
        if not possible[name]:
            conditioned.total({})  # This raises ImpossibleEvidence.
    if not possible:
        return conditioned
    return _with_reduced_problem(dataclasses.replace(conditioned, possible=possible), {})


def without_impossible_states(engine: DuckDB, conditioned: Conditioned) -> Conditioned:
    """Return the conditioned query without the states that arc consistency rules out.

    Raise ImpossibleEvidence if a variable has no state left. Each round is a statement, so the
    rounds stop when they would cost more than they can save.
    """
    budget = _BUDGET_PER_CONFIGURATION * conditioned.problem.rough_size
    if SETTINGS.always_drop_impossible_states:
        budget = math.inf
    if budget < _ROUND_COST:
        return conditioned
    sizes, numbers = conditioned.snapshot.sizes, conditioned.numbers
    possible = {name: set(conditioned.codes(name)) for name in numbers}
    sparse = []
    for table, shape in zip(conditioned.inputs, conditioned.problem.valuations, strict=True):
        if shape.retracted is not None:  # Some marginal needs the states that it rules out.
            continue
        if isinstance(table, Finding):
            codes = conditioned.codebooks[table.name].codes
            possible[table.name] &= {codes[label] for label, _ in table.weights}
        elif table.statistics.rows < math.prod(map(sizes.__getitem__, table.variables)):
            assert isinstance(table, CodedValuation)
            if table.variables:
                sparse.append(table)

    def restricted() -> Conditioned:
        """Return the query with the states that are possible so far, or raise if there are none."""
        if not all(possible.values()):
            conditioned.total({})  # This raises ImpossibleEvidence.
        # A variable with one state is listed even if it has lost none, so that it becomes fixed.
        fewer = {n: tuple(sorted(c)) for n, c in possible.items() if len(c) < max(sizes[n], 2)}
        return dataclasses.replace(conditioned, possible={**conditioned.possible, **fewer})

    # A conditional table has rows for all states of its parents, and seldom rules out one of its
    # child's before they have lost some.
    has_evidence = set(conditioned.query.with_evidence)
    due = []
    for table in sparse:
        has_parents = bool(table.statistics.children) and len(table.variables) > 1
        if not has_parents or not has_evidence.isdisjoint(table.variables):
            due.append(table)
    rows: dict[str, int] = {}
    for _ in range(_MOST_ROUNDS):
        budget -= _ROUND_COST + sum(
            _CELL_COST * table.statistics.rows + _STATE_COST * sizes[v]
            for table in due
            for v in table.variables
        )
        if budget < 0 or not due:
            break
        changed = set()
        for table, name, counts in _count_codes(engine, restricted(), due):
            rows[table.name] = sum(counts.values())
            if name in possible and not possible[name] <= counts.keys():
                possible[name].intersection_update(counts)
                changed.add(name)
        due = [table for table in sparse if not changed.isdisjoint(table.variables)]
    reduced = restricted()
    return _with_reduced_problem(reduced, rows) if reduced.possible or rows else conditioned


def _count_codes(
    engine: DuckDB, conditioned: Conditioned, valuations: Sequence[CodedValuation]
) -> Iterator[tuple[CodedValuation, str, dict[int, int]]]:
    """Yield (valuation, variable, counts) for each variable of each valuation.

    `counts` maps a code to the number of the valuation's possible rows that have it.
    """
    tables: dict[TempTable, list[CodedValuation]] = defaultdict(list)
    for valuation in valuations:
        tables[valuation.table].append(valuation)
    for together in tables.values():
        columns = code_columns(max(len(valuation.variables) for valuation in together))
        stacked = {
            VALUATION: sql.column(VALUATION),
            _POSITION: sql.stacked(map(sql.literal, range(len(columns)))),
            _CODE: sql.stacked(map(sql.column, columns)),
        }
        counts: dict[tuple[int, int], dict[int, int]] = defaultdict(dict)
        with possible_rows(engine, conditioned, together, {}) as rows:
            query = sql.select([*stacked, sql.count()], sql.project(rows, stacked), group=stacked)
            for number, position, code, count in engine.run(query):
                counts[number, position][code] = count
        for valuation in together:
            for position, name in enumerate(valuation.variables):
                yield valuation, name, counts[valuation.id, position]


def _with_reduced_problem(conditioned: Conditioned, rows: dict[str, int]) -> Conditioned:
    """Return the query with its problem cut down to the possible states.

    A variable with one state left leaves every domain. `rows` has the possible rows of those
    valuations that were counted, by name.
    """
    problem, possible = conditioned.problem, conditioned.possible
    sizes = [
        len(possible[name]) if name in possible else size
        for name, size in zip(conditioned.numbers, problem.sizes, strict=True)
    ]
    fixed = {conditioned.numbers[name] for name, codes in possible.items() if len(codes) == 1}
    shapes = []
    for table, shape in zip(conditioned.inputs, problem.valuations, strict=True):
        counted = shape.rows if isinstance(table, Finding) else rows.get(table.name, shape.rows)
        most = math.prod(map(sizes.__getitem__, shape.domain))
        child = None if shape.child in fixed else shape.child
        retracted = None if shape.retracted is None else shape.retracted - fixed
        shapes.append(Shape(shape.domain - fixed, min(counted, most), child, retracted))
    problem = dataclasses.replace(
        problem,
        sizes=sizes,
        valuations=shapes,
        targets=[target - fixed for target in problem.targets],
        maximized=None if problem.maximized is None else problem.maximized - fixed,
    )
    return dataclasses.replace(conditioned, problem=problem)
