"""Messages computed ahead: for each pattern of a few cells, or for each of a few cases.

Either way the evidence becomes variables that are never deleted, and the evaluator runs the same
steps with those added to their domains.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.catalog.coded import VALUATION, Codebook, Coded, CodedSnapshot, code_columns
from bjt_sql.catalog.snapshot import Measured
from bjt_sql.engines.base import TempTable, TempTables
from bjt_sql.inference.backend import Evaluated, Evaluator
from bjt_sql.inference.case_problems import CASE, CaseProblem
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.model.names import distinct_names
from bjt_sql.model.states_sql import BLANK
from bjt_sql.planner.problem import EMPTY, Domain
from bjt_sql.planner.steps import Schedule, Step, needed

Numbers = NDArray[np.int64]


@dataclass(frozen=True)
class Tabulated:
    """A message without its zeros. Each array has an element for each of its rows."""

    cells: Mapping[str, Numbers]
    """What a case must hold in some of its columns for the row to be its own."""
    positions: Mapping[str, Numbers]
    mantissas: NDArray[np.float64]
    exponents: Numbers

    def __len__(self) -> int:
        return len(self.mantissas)

    def take(self, rows: NDArray[np.int64 | np.bool_]) -> "Tabulated":
        cells, positions = (
            {n: a[rows] for n, a in d.items()} for d in (self.cells, self.positions)
        )
        return Tabulated(cells, positions, self.mantissas[rows], self.exponents[rows])

    def cut_by(self, column: str, name: str, states: int) -> "Tabulated":
        """For each cell of a variable's column, the rows that it allows."""
        named = np.flatnonzero(self.positions[name] < states)  # The others are NULLs.
        both = self.take(np.concatenate([np.arange(len(self)), named]))
        cells = np.concatenate([np.full(len(self), BLANK), self.positions[name][named]])
        return dataclasses.replace(both, cells={**both.cells, column: cells})

    @classmethod
    def ones(cls, cells: Mapping[str, Numbers], positions: Mapping[str, Numbers]) -> "Tabulated":
        count = len(next(iter({**cells, **positions}.values())))
        return cls(cells, positions, np.ones(count), np.zeros(count, np.int64))

    @classmethod
    def concatenated(cls, parts: Sequence["Tabulated"]) -> "Tabulated":
        return cls(
            {n: np.concatenate([one.cells[n] for one in parts]) for n in parts[0].cells},
            {n: np.concatenate([one.positions[n] for one in parts]) for n in parts[0].positions},
            np.concatenate([one.mantissas for one in parts]),
            np.concatenate([one.exponents for one in parts]),
        )


def finding_of(problem: CaseProblem, name: str) -> Tabulated:
    positions = np.array(problem.held(name), np.int64)
    states = len(problem.conditioned.variables[name].states)
    return Tabulated.ones({}, {name: positions}).cut_by(problem.job.codes[name], name, states)


def by_pattern(
    evaluator: Evaluator, problem: CaseProblem, steps: Sequence[Step]
) -> dict[Step, Tabulated]:
    """Each message for all the cells that the columns below it may hold."""
    if not steps:
        return {}
    conditioned, inputs = problem.conditioned, list(problem.conditioned.inputs)
    findings = [inputs[s.valuation or 0] for s in needed(steps) if problem.is_finding(s)]
    fresh = distinct_names([*conditioned.variables, *(f"{one.name} cell" for one in findings)])
    # A finding's cell is a variable of its own, whose first state is the blank.
    cell_of = dict(
        zip((f.name for f in findings), fresh[len(conditioned.variables) :], strict=True)
    )
    counts = {cell: len(conditioned.variables[name].states) + 1 for name, cell in cell_of.items()}
    observed = {name: conditioned.snapshot.sizes[name] for name in conditioned.query.observed}
    wider = _with_variables(conditioned, observed | counts, conditioned.problem.sizes)

    def added(step: Step) -> Domain:
        return frozenset(wider.numbers[cell_of.get(n, n)] for n in problem.columns_read(step))

    with TempTables.on(evaluator.engine) as temp_tables:
        coded = _coded_findings(temp_tables, problem, findings, cell_of) if findings else {}
        wider = dataclasses.replace(wider, inputs=[coded.get(one, one) for one in inputs])
        found = _evaluated(evaluator, wider, steps, added, force=problem.job.force)
    names, variable_of = wider.names, {cell: name for name, cell in cell_of.items()}

    def tabulated(one: Evaluated) -> Tabulated:
        cells, positions, kept = {}, {}, np.ones(len(one.mantissas), bool)
        for variable, codes in sorted(one.codes.items()):
            if (name := names[variable]) in variable_of:
                cells[problem.job.codes[variable_of[name]]] = codes + BLANK
            elif name in observed:
                cells[problem.job.codes[name]] = at = np.take(problem.positions(name), codes)
                kept &= at < len(conditioned.variables[name].states)
            else:
                positions[name] = np.take(problem.positions(name), codes)
        return Tabulated(cells, positions, one.mantissas, one.exponents).take(kept)

    return dict(zip(steps, map(tabulated, found), strict=True))


def _coded_findings(
    temp_tables: TempTables,
    problem: CaseProblem,
    findings: Sequence[Measured],
    cell_of: Mapping[str, str],
) -> dict[Measured, Coded]:
    parts = []
    for number, one in enumerate(findings):
        allowed = finding_of(problem, one.name)
        code_of = {position: code for code, position in enumerate(problem.positions(one.name))}
        codes = [code_of[position] for position in allowed.positions[one.name]]
        (cells,) = allowed.cells.values()
        parts.append(np.array([np.full(len(codes), -1 - number), cells - BLANK, codes]))
    columns = dict(zip([VALUATION, *code_columns(2)], np.hstack(parts), strict=True))
    table = temp_tables.upload(pa.table(columns | {VALUE: np.ones(len(columns[VALUATION]))}))
    return {
        one: Coded(one.name, (cell_of[one.name], one.name), statistics, -1 - number, table)
        for number, one in enumerate(findings)
        for statistics in [dataclasses.replace(one.statistics, rows=parts[number].shape[1])]
    }


def by_case(
    evaluator: Evaluator, problem: CaseProblem, schedule: Schedule, cases: Mapping[str, Numbers]
) -> list[Tabulated]:
    """The marginals and the total of some coded cases, by a schedule for `problem.typical`."""
    conditioned, job, count = problem.conditioned, problem.job, len(cases[CASE])
    # The cut leaves `gone`, which has one state, in place of each observed variable.
    *_, case, gone = distinct_names([*conditioned.variables, "case", "observed"])
    wider = _with_variables(conditioned, {case: count, gone: 1}, problem.typical.sizes)
    observed = conditioned.query.observed
    results = [*schedule.marginals, schedule.total]
    steps = list(dict.fromkeys(step for step in results if step))

    def added(step: Step) -> Domain:
        is_cut = any(problem.blanks.get(n, 1) < 1 for n in conditioned.input(step).variables)
        return frozenset([wider.numbers[case]]) if is_cut else EMPTY

    with TempTables.on(evaluator.engine) as temp_tables:
        inputs = list(conditioned.inputs)
        read = [step for step in schedule.inputs if added(step)]
        for step, cut in _cut_by_cases(evaluator, temp_tables, problem, read, cases).items():
            names = case, *(gone if name in observed else name for name in cut.variables)
            inputs[step.valuation or 0] = dataclasses.replace(cut, variables=names)
        query = dataclasses.replace(wider.query, observed={gone: "0"})
        wider = dataclasses.replace(wider, inputs=inputs, query=query)
        evaluated = _evaluated(evaluator, wider, steps, added, force=job.force) if steps else []
    found = dict(zip(steps, evaluated, strict=True))

    def tabulated(step: Step | None, target: Sequence[str]) -> Tabulated:
        one = found[step] if step else Evaluated({}, np.ones(1), np.zeros(1, np.int64))
        rows, owners = np.arange(len(one.mantissas)), one.codes.get(wider.numbers[case])
        if owners is None:  # It is the same for all.
            rows, owners = np.tile(rows, count), np.repeat(np.arange(count), len(rows))
        positions = {
            name: cases[job.codes[name]][owners]
            if name in observed
            else np.take(problem.positions(name), one.codes[wider.numbers[name]][rows])
            for name in target
        }
        cells = {CASE: cases[CASE][owners]}
        return Tabulated(cells, positions, one.mantissas[rows], one.exponents[rows])

    return list(map(tabulated, results, [*job.targets, ()]))


def _cut_by_cases(
    evaluator: Evaluator,
    temp_tables: TempTables,
    problem: CaseProblem,
    steps: Sequence[Step],
    cases: Mapping[str, Numbers],
) -> dict[Step, Coded]:
    """Valuations with a copy, for each case, of the rows that it allows. The case comes first."""
    conditioned, count = problem.conditioned, len(cases[CASE])
    wanted = {}
    for name, column in problem.job.codes.items():
        # A state that no table holds has no code, and then allows no row.
        code_of = np.full(len(conditioned.variables[name].states) + 1, -2)
        for code, position in enumerate(problem.positions(name)):
            if 0 <= position < len(code_of) - 1:
                code_of[position] = code
        code_of[BLANK] = BLANK
        wanted[name] = code_of[cases[column]]
    valuations = {step: conditioned.input(step) for step in steps}
    by_table: dict[TempTable, dict[Step, Coded]] = {}
    for step, one in valuations.items():
        assert isinstance(one, Coded)
        by_table.setdefault(one.table, {})[step] = one
    cut = {}
    for table, group in by_table.items():
        with evaluator.engine.working_on(table.rows * count / 10):
            made = _cut_table(evaluator, temp_tables, problem, list(group.values()), wanted, count)
        for step, one in group.items():
            statistics = dataclasses.replace(one.statistics, rows=math.ceil(step.rows * count))
            cut[step] = Coded(one.name, one.variables, statistics, one.id, made)
    return cut


def _cut_table(
    evaluator: Evaluator,
    temp_tables: TempTables,
    problem: CaseProblem,
    valuations: Sequence[Coded],
    wanted: Mapping[str, Numbers],
    count: int,
) -> TempTable:
    observed, blank = problem.conditioned.query.observed, np.full(count, BLANK)
    places = list(itertools.zip_longest(*(one.variables for one in valuations), fillvalue=None))
    first, *shifted = code_columns(len(places) + 1)
    how = {
        VALUATION: np.repeat([one.id for one in valuations], count),
        CASE: np.tile(np.arange(count), len(valuations)),
    }
    columns = {VALUATION: sql.column(VALUATION, "cells"), first: sql.column(CASE)}
    where = []
    for old, new, names in zip(code_columns(len(places)), shifted, places, strict=True):
        how[cell := f"cell_{old}"] = np.concatenate([wanted.get(n, blank) for n in names])  # type: ignore[arg-type]
        how[kept := f"kept_{old}"] = np.repeat([int(n not in observed) for n in names], count)
        allows = sql.equal(sql.column(cell), BLANK), sql.equal(sql.column(cell), sql.column(old))
        where.append(sql.any_of(allows))
        columns[new] = sql.multiply(sql.column(old), sql.column(kept))
    with evaluator.engine.register(pa.table(how)) as registered:
        joined = sql.join(sql.aliased(registered, "how"), sql.matching([VALUATION], "cells", "how"))
        cells = sql.aliased(valuations[0].table.reference(), "cells")
        return temp_tables.create(
            sql.select(columns | sql.columns([VALUE]), cells, joined, where=where)
        )


def _with_variables(
    conditioned: Conditioned,
    added: Mapping[str, int],
    sizes: Sequence[float],
) -> Conditioned:
    """`added` counts the states of each, and `sizes` those of the others."""
    books = {name: Codebook(list(map(str, range(size)))) for name, size in added.items()}
    snapshot = CodedSnapshot((), conditioned.variables, {}, books | dict(conditioned.codebooks))
    return dataclasses.replace(
        conditioned,
        snapshot=snapshot,
        query=dataclasses.replace(conditioned.query, observed={}),
        numbers={name: number for number, name in enumerate([*conditioned.numbers, *added])},
        problem=dataclasses.replace(conditioned.problem, sizes=[*sizes, *added.values()]),
    )


def _evaluated(
    evaluator: Evaluator,
    wider: Conditioned,
    results: Sequence[Step],
    added: Callable[[Step], Domain],
    *,
    force: bool,
) -> list[Evaluated]:
    """`added` gives the variables that a valuation has gained."""
    gained: dict[Step, Domain] = {}
    copies: dict[Step, Step] = {}
    for step in needed(results):
        more = (
            EMPTY.union(*map(gained.__getitem__, step.operands)) if step.operands else added(step)
        )
        gained[step], times = more, wider.problem.configurations(more)
        copies[step] = Step(
            step.domain | more,
            step.rows * times,
            step.valuation,
            tuple(map(copies.__getitem__, step.operands)),
            step.scope | more if step.operands else EMPTY,
            step.joined * times,
        )
    inputs = [step for step in copies.values() if not step.operands]
    steps = [step for step in copies.values() if step.operands]
    schedule = Schedule(inputs, steps, [copies[step] for step in results], None)
    return evaluator.evaluate(wider, schedule, force=force)
