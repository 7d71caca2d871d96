"""Having the evaluator compute messages for every pattern of some evidence, or for a few cases.

Either way, the evidence becomes extra variables that are never deleted, and the evaluator runs the
same steps with those added to their domains.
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
from bjt_sql.catalog.coded import VALUATION, Codebook, CodedSnapshot, CodedValuation, code_columns
from bjt_sql.catalog.snapshot import MeasuredValuation
from bjt_sql.engines.base import TempTable, TempTables
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.inference.backend import Evaluated, Evaluator
from bjt_sql.inference.case_problems import CASE, CaseProblem
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.model.names import distinct_names
from bjt_sql.model.states_sql import BLANK
from bjt_sql.planner.problem import EMPTY, Domain
from bjt_sql.planner.steps import Schedule, Step, needed

Integers = NDArray[np.int64]


@dataclass(frozen=True)
class Tabulated:
    """The nonzero rows of a message, as arrays. A row's value is mantissa * 2^exponent."""

    cells: Mapping[str, Integers]
    """For some columns of the coded cases, the value that a case must have for each row to apply.
    """
    positions: Mapping[str, Integers]
    """For each of the message's variables, the position of each row's state."""
    mantissas: NDArray[np.float64]
    exponents: Integers

    def __len__(self) -> int:
        return len(self.mantissas)

    def take(self, rows: NDArray[np.int64 | np.bool_]) -> "Tabulated":
        """Return the rows that these indices, or this mask, select."""
        cells = {name: values[rows] for name, values in self.cells.items()}
        positions = {name: values[rows] for name, values in self.positions.items()}
        return Tabulated(cells, positions, self.mantissas[rows], self.exponents[rows])

    def keyed_by_evidence(self, problem: CaseProblem, name: str) -> "Tabulated":
        """Return the message keyed also by the code column of one of its variables.

        Each row appears twice: for cases that leave the variable blank, and for those that observe
        the row's state. So a join on that column gives a case only the rows that it allows.
        """
        states = len(problem.conditioned.variables[name].states)
        """For each cell of a variable's column, the rows that it allows."""
        named = np.flatnonzero(self.positions[name] < states)  # The others are NULLs.
        both = self.take(np.concatenate([np.arange(len(self)), named]))
        cells = np.concatenate([np.full(len(self), BLANK), self.positions[name][named]])
        return dataclasses.replace(both, cells={**both.cells, problem.question.codes[name]: cells})

    @classmethod
    def ones(cls, cells: Mapping[str, Integers], positions: Mapping[str, Integers]) -> "Tabulated":
        """Return a message with these rows, each with the value 1."""
        count = len(next(iter({**cells, **positions}.values())))
        return cls(cells, positions, np.ones(count), np.zeros(count, np.int64))

    @classmethod
    def concatenated(cls, messages: Sequence["Tabulated"]) -> "Tabulated":
        """Return all the rows of one or more messages that have the same columns."""
        return cls(
            {n: np.concatenate([one.cells[n] for one in messages]) for n in messages[0].cells},
            {
                n: np.concatenate([one.positions[n] for one in messages])
                for n in messages[0].positions
            },
            np.concatenate([one.mantissas for one in messages]),
            np.concatenate([one.exponents for one in messages]),
        )


def finding_table(problem: CaseProblem, name: str) -> Tabulated:
    """Return a variable's finding as a table: for each code of a case, the states it allows."""
    positions = np.array(problem.table_positions(name), np.int64)
    return Tabulated.ones({}, {name: positions}).keyed_by_evidence(problem, name)


def tabulate_by_pattern(
    evaluator: Evaluator, problem: CaseProblem, steps: Sequence[Step]
) -> dict[Step, Tabulated]:
    """Compute each step's message for every pattern of the evidence that it depends on."""
    if not steps:
        return {}
    conditioned, inputs = problem.conditioned, problem.conditioned.inputs
    findings = [inputs[s.valuation or 0] for s in needed(steps) if problem.is_finding(s)]
    fresh = distinct_names([*conditioned.variables, *(f"{one.name} cell" for one in findings)])
    # Each finding gains a variable for the case's cell, whose first state is the blank.
    cell_names = fresh[len(conditioned.variables) :]
    cell_of = {finding.name: cell for finding, cell in zip(findings, cell_names, strict=True)}
    counts = {cell: len(conditioned.variables[name].states) + 1 for name, cell in cell_of.items()}
    observed = {name: conditioned.snapshot.sizes[name] for name in conditioned.query.observed}
    wider = _with_variables(conditioned, observed | counts, conditioned.problem.sizes)

    def added(step: Step) -> Domain:
        """Return the evidence variables that a valuation gains."""
        return frozenset(wider.numbers[cell_of.get(n, n)] for n in problem.columns_read(step))

    with TempTables.on(evaluator.engine) as temp_tables:
        coded = _coded_findings(temp_tables, problem, findings, cell_of) if findings else {}
        wider = dataclasses.replace(wider, inputs=[coded.get(one, one) for one in inputs])
        messages = _evaluate_widened(evaluator, wider, steps, added, force=problem.question.force)
    names = wider.names
    variable_of = {cell: name for name, cell in cell_of.items()}

    def tabulated(message: Evaluated) -> Tabulated:
        """Turn the codes of the network's tables into positions and the codes of cases."""
        cells, positions = {}, {}
        kept = np.ones(len(message.mantissas), bool)
        for variable, codes in sorted(message.codes.items()):
            name = names[variable]
            if name in variable_of:
                cells[problem.question.codes[variable_of[name]]] = codes + BLANK
            elif name in observed:
                states = np.take(problem.positions_by_code(name), codes)
                cells[problem.question.codes[name]] = states
                kept &= states < len(conditioned.variables[name].states)  # No case observes a NULL.
            else:
                positions[name] = np.take(problem.positions_by_code(name), codes)
        return Tabulated(cells, positions, message.mantissas, message.exponents).take(kept)

    return dict(zip(steps, map(tabulated, messages), strict=True))


def _coded_findings(
    temp_tables: TempTables,
    problem: CaseProblem,
    findings: Sequence[MeasuredValuation],
    cell_of: Mapping[str, str],
) -> dict[MeasuredValuation, CodedValuation]:
    """Upload each finding as a valuation for its variable and that variable's cell in a case.

    The valuation is 1 where the cell is blank or names the state. `cell_of` names the extra
    variable that stands for each cell. Returns the uploaded valuation for each finding.
    """
    arrays = []
    for number, finding in enumerate(findings):
        allowed = finding_table(problem, finding.name)
        code_of = {
            position: code for code, position in enumerate(problem.positions_by_code(finding.name))
        }
        codes = [code_of[position] for position in allowed.positions[finding.name]]
        (cells,) = allowed.cells.values()
        arrays.append(np.array([np.full(len(codes), -1 - number), cells - BLANK, codes]))
    columns = dict(zip([VALUATION, *code_columns(2)], np.hstack(arrays), strict=True))
    table = temp_tables.upload(pa.table(columns | {VALUE: np.ones(len(columns[VALUATION]))}))
    coded = {}
    for number, finding in enumerate(findings):
        statistics = dataclasses.replace(finding.statistics, rows=arrays[number].shape[1])
        coded[finding] = CodedValuation(
            finding.name, (cell_of[finding.name], finding.name), statistics, -1 - number, table
        )
    return coded


def evaluate_by_case(
    evaluator: Evaluator, problem: CaseProblem, schedule: Schedule, cases: Mapping[str, Integers]
) -> list[Tabulated]:
    """Return each target's marginal and then the total, for all these cases in one evaluation.

    The case is one more variable, and the results are keyed by CASE. `cases` has the CASE column
    and the code columns, and `schedule` was planned for `problem.typical`.
    """
    conditioned, question = problem.conditioned, problem.question
    count = len(cases[CASE])
    # After filtering by the evidence, a dummy with one state replaces each observed variable.
    *_, case, dummy = distinct_names([*conditioned.variables, "case", "observed"])
    wider = _with_variables(conditioned, {case: count, dummy: 1}, problem.typical.sizes)
    observed = conditioned.query.observed
    results = [*schedule.marginals, schedule.total]
    steps = list(dict.fromkeys(step for step in results if step))

    def added(step: Step) -> Domain:
        """Return the case variable if evidence can filter this valuation, or else nothing."""
        is_filtered = any(
            problem.blank_rates.get(n, 1) < 1 for n in conditioned.input(step).variables
        )
        return frozenset([wider.numbers[case]]) if is_filtered else EMPTY

    with TempTables.on(evaluator.engine) as temp_tables:
        inputs = list(conditioned.inputs)
        read = [step for step in schedule.inputs if added(step)]
        for step, filtered in _filtered_by_case(
            evaluator.engine, temp_tables, problem, read, cases
        ).items():
            names = case, *(dummy if name in observed else name for name in filtered.variables)
            inputs[step.valuation or 0] = dataclasses.replace(filtered, variables=names)
        query = dataclasses.replace(wider.query, observed={dummy: "0"})
        wider = dataclasses.replace(wider, inputs=inputs, query=query)
        evaluated = (
            _evaluate_widened(evaluator, wider, steps, added, force=question.force) if steps else []
        )
    message_of = dict(zip(steps, evaluated, strict=True))

    def tabulated(step: Step | None, target: Sequence[str]) -> Tabulated:
        """Return a result's rows for each case. A step of None is the constant 1."""
        message = message_of[step] if step else Evaluated({}, np.ones(1), np.zeros(1, np.int64))
        rows = np.arange(len(message.mantissas))
        owners = message.codes.get(wider.numbers[case])
        if owners is None:  # The message is the same for all the cases.
            rows, owners = np.tile(rows, count), np.repeat(np.arange(count), len(rows))
        positions = {
            name: cases[question.codes[name]][owners]
            if name in observed
            else np.take(problem.positions_by_code(name), message.codes[wider.numbers[name]][rows])
            for name in target
        }
        cells = {CASE: cases[CASE][owners]}
        return Tabulated(cells, positions, message.mantissas[rows], message.exponents[rows])

    return list(map(tabulated, results, [*question.targets, ()]))


def _filtered_by_case(
    engine: DuckDB,
    temp_tables: TempTables,
    problem: CaseProblem,
    steps: Sequence[Step],
    cases: Mapping[str, Integers],
) -> dict[Step, CodedValuation]:
    """Return each step's valuation with a copy, for each case, of the rows that the case allows.

    The first code column of each new table holds the case's index, which the valuation's
    `variables` do not yet name.
    """
    conditioned, count = problem.conditioned, len(cases[CASE])
    wanted = {}
    for name, column in problem.question.codes.items():
        # A state that no table holds has no code, and then allows no row.
        code_of = np.full(len(conditioned.variables[name].states) + 1, -2)
        for code, position in enumerate(problem.positions_by_code(name)):
            if 0 <= position < len(code_of) - 1:
                code_of[position] = code
        code_of[BLANK] = BLANK
        wanted[name] = code_of[cases[column]]

    by_table: dict[TempTable, dict[Step, CodedValuation]] = {}
    for step in steps:
        valuation = conditioned.input(step)
        assert isinstance(valuation, CodedValuation)
        by_table.setdefault(valuation.table, {})[step] = valuation
    filtered = {}
    for table, group in by_table.items():
        with engine.threads_for(table.rows * count / 10):
            filtered_table = _filtered_table(
                engine, temp_tables, problem, list(group.values()), wanted, count
            )
        for step, valuation in group.items():
            statistics = dataclasses.replace(
                valuation.statistics, rows=math.ceil(step.rows * count)
            )
            filtered[step] = CodedValuation(
                valuation.name, valuation.variables, statistics, valuation.id, filtered_table
            )
    return filtered


def _filtered_table(
    engine: DuckDB,
    temp_tables: TempTables,
    problem: CaseProblem,
    valuations: Sequence[CodedValuation],
    wanted: Mapping[str, Integers],
    count: int,
) -> TempTable:
    """Store, for each of `count` cases, the rows that it allows of valuations that share a table.

    `wanted` has, for each evidence variable, the table's code that each case observed, or BLANK.
    The case's index becomes the first code column, and an observed variable's code becomes 0.
    """
    observed = problem.conditioned.query.observed
    blank = np.full(count, BLANK)
    # For each code column, this has the variable that each valuation keeps there, or None.
    column_variables = list(
        itertools.zip_longest(*(one.variables for one in valuations), fillvalue=None)
    )
    first, *shifted = code_columns(len(column_variables) + 1)
    filters = {
        VALUATION: np.repeat([one.id for one in valuations], count),
        CASE: np.tile(np.arange(count), len(valuations)),
    }
    columns = {VALUATION: sql.column(VALUATION, "cells"), first: sql.column(CASE)}
    where = []
    for old, new, names in zip(
        code_columns(len(column_variables)), shifted, column_variables, strict=True
    ):
        cell, kept = f"cell_{old}", f"kept_{old}"
        filters[cell] = np.concatenate(
            [blank if n is None else wanted.get(n, blank) for n in names]
        )
        filters[kept] = np.repeat([int(n not in observed) for n in names], count)
        allows = sql.equal(sql.column(cell), BLANK), sql.equal(sql.column(cell), sql.column(old))
        where.append(sql.any_of(allows))
        columns[new] = sql.multiply(sql.column(old), sql.column(kept))
    with engine.register(pa.table(filters)) as registered:
        joined = sql.join(sql.aliased(registered, "how"), sql.matching([VALUATION], "cells", "how"))
        source = sql.aliased(valuations[0].table.reference(), "cells")
        return temp_tables.create(
            sql.select(columns | sql.columns([VALUE]), source, joined, where=where)
        )


def _with_variables(
    conditioned: Conditioned,
    added: Mapping[str, int],
    sizes: Sequence[float],
) -> Conditioned:
    """Return the problem with extra variables, and with nothing marked as observed.

    `added` has the number of states of each extra variable, and `sizes` those of the existing ones.
    """
    books = {name: Codebook(list(map(str, range(size)))) for name, size in added.items()}
    snapshot = CodedSnapshot((), conditioned.variables, {}, books | dict(conditioned.codebooks))
    return dataclasses.replace(
        conditioned,
        snapshot=snapshot,
        query=dataclasses.replace(conditioned.query, observed={}),
        numbers={name: number for number, name in enumerate([*conditioned.numbers, *added])},
        problem=dataclasses.replace(conditioned.problem, sizes=[*sizes, *added.values()]),
    )


def _evaluate_widened(
    evaluator: Evaluator,
    wider: Conditioned,
    results: Sequence[Step],
    added: Callable[[Step], Domain],
    *,
    force: bool,
) -> list[Evaluated]:
    """Evaluate the `results`, with extra variables carried through every step, and never deleted.

    `wider` is the problem with those variables, and `added` gives the ones that a valuation gains.
    """
    gained: dict[Step, Domain] = {}
    copies: dict[Step, Step] = {}
    for step in needed(results):
        if step.operands:
            more = EMPTY.union(*(gained[operand] for operand in step.operands))
        else:
            more = added(step)
        gained[step] = more
        times = wider.problem.configurations(more)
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
