"""One row for each case and one column for each configuration: a single statement with no join."""

import functools
import itertools
from collections.abc import Sequence
from operator import itemgetter

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import EXPONENT, VALUE
from bjt_sql.catalog.coded import VALUATION, code_columns
from bjt_sql.engines.base import Scratch
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.inference.cases import case_dependent
from bjt_sql.inference.circuit.gates import Circuit, Gate, exponential, is_possible
from bjt_sql.inference.circuit.layers import layers
from bjt_sql.inference.columnar.positions import (
    LOG_LIKELIHOOD,
    Configuration,
    Messages,
    code_column,
    share_column,
)
from bjt_sql.inference.conditioning import Conditioned, Finding
from bjt_sql.planner.steps import Schedule, Step, needed
from bjt_sql.sql import Expr

Entries = dict[Configuration, Gate]
"""A message without its zeros. The variables are in the order of their numbers."""


def operations(conditioned: Conditioned, schedule: Schedule) -> float:
    """About how many products and sums each case takes."""
    varying = case_dependent(conditioned, schedule)
    return sum(len(s.operands) * s.joined - s.rows + 1 for s in schedule.steps if s in varying)


class CircuitCompiler:
    def __init__(
        self, work: DuckDB, conditioned: Conditioned, schedule: Schedule, evidence: Sequence[str]
    ) -> None:
        self._posed, self._circuit = conditioned, Circuit()
        self._codes = {name: code_column(index) for index, name in enumerate(evidence)}
        varying = case_dependent(conditioned, schedule)
        read = [*schedule.results, *(o for s in schedule.steps if s in varying for o in s.operands)]
        entries = self._constants(work, list(dict.fromkeys(s for s in read if s not in varying)))
        for step in (*schedule.inputs, *schedule.steps):
            if step in varying:
                entries[step] = (
                    self._step(step, entries) if step.operands else self._indicators(step)
                )
        self.results: dict[str, Gate] = {}
        """The share of each configuration of each target, but for those that are always zero."""
        total = (
            {(): self._circuit.constant(1.0)} if schedule.total is None else entries[schedule.total]
        )
        if not total:
            self.results[LOG_LIKELIHOOD] = self._circuit.derived(
                lambda: sql.cast(exp.Null(), "DOUBLE")
            )
            return
        self.results[LOG_LIKELIHOOD] = self._circuit.derived(
            lambda log: sql.when(is_possible(log), log.copy()),
            self._circuit.logarithm(total[()]),
        )
        for index, (target, marginal) in enumerate(
            zip(conditioned.query.targets, schedule.marginals, strict=True)
        ):
            assert marginal is not None
            order = [sorted(marginal.domain).index(conditioned.numbers[name]) for name in target]
            whole = self._circuit.sum(list(entries[marginal].values()))
            for key, part in entries[marginal].items():
                self.results[share_column(index, tuple(key[at] for at in order))] = self._share(
                    part, whole
                )

    def _share(self, part: Gate, whole: Gate) -> Gate:
        circuit = self._circuit
        if whole.is_log or whole.high - part.low > 700:
            logs = circuit.logarithm(part), circuit.logarithm(whole)
            return circuit.derived(lambda a, b: exponential(sql.subtract(a, b)), *logs)
        return circuit.derived(lambda a, b: sql.divide(a, sql.call("NULLIF", b, 0)), part, whole)

    def _constants(self, work: DuckDB, wanted: list[Step]) -> dict[Step, Entries]:
        """The database computes them once, and they enter the statement as numbers."""
        found: dict[Step, Entries] = {step: {} for step in wanted}
        with Scratch.on(work) as scratch, work.working_on(0):
            messages = Messages(scratch, work, self._posed)
            computed = [step for step in wanted if step.operands]
            messages.compute(needed(computed))
            for step in computed:
                keys = messages.columnar.keys(step.domain)
                exponent = (
                    sql.column(EXPONENT) if len(messages.arithmetic.columns) > 1 else sql.literal(0)
                )
                columns = [*map(sql.column, keys), sql.column(VALUE), exponent]
                for *key, value, power in sorted(
                    work.run(sql.select(columns, messages.tables[step].reference()))
                ):
                    found[step][tuple(key)] = self._circuit.constant(value, int(power))
            inputs = {messages.valuation(step).id: step for step in wanted if not step.operands}
            coded = [messages.valuation(step) for step in inputs.values()]
            for table in {one.table for one in coded}:
                names = code_columns(max(len(one.variables) for one in coded if one.table is table))
                query = sql.select(
                    [VALUATION, *names, VALUE],
                    table.reference(),
                    where=[sql.is_in(sql.column(VALUATION), inputs)],
                )
                for number, rows in itertools.groupby(sorted(work.run(query)), itemgetter(0)):
                    variables = messages.valuation(inputs[number]).variables
                    order = sorted(
                        range(len(variables)), key=lambda at: self._posed.numbers[variables[at]]
                    )
                    positions = [messages.positions(name) for name in variables]
                    for _, *codes, value in rows:
                        key_of = tuple(positions[at][codes[at]] for at in order)
                        found[inputs[number]][key_of] = self._circuit.constant(value)
        return found

    def _indicators(self, step: Step) -> Entries:
        finding = self._posed.inputs[step.valuation or 0]
        assert isinstance(finding, Finding)
        column, variable = (
            self._codes[finding.variable],
            self._posed.snapshot.variables[finding.variable],
        )

        def allows(position: int) -> Expr:
            blank = sql.less(sql.column(column), 0)
            return sql.any_of([blank, sql.equal(sql.column(column), position)])

        positions = [*range(len(variable.states))]
        labels = self._posed.codebooks[variable.name].labels
        positions += [
            len(variable.states) + code for code, label in enumerate(labels) if label is None
        ]
        return {
            (p,): self._circuit.indicator((column, p), functools.partial(allows, p))
            for p in positions
        }

    def _step(self, step: Step, entries: dict[Step, Entries]) -> Entries:
        a, *rest = step.operands
        left, right = sorted(a.domain), sorted(rest[0].domain) if rest else []
        others = entries[rest[0]] if rest else {(): self._circuit.constant(1.0)}
        shared = [v for v in right if v in a.domain]
        in_left, in_right = ([side.index(v) for v in shared] for side in (left, right))
        kept = [[*left, *right].index(v) for v in sorted(step.domain)]
        matches: dict[Configuration, list[tuple[Configuration, Gate]]] = {}
        for key, gate in others.items():
            matches.setdefault(tuple(key[at] for at in in_right), []).append((key, gate))
        terms: dict[Configuration, list[tuple[Gate, Gate]]] = {}
        for key, gate in entries[a].items():
            for other_key, other in matches.get(tuple(key[at] for at in in_left), ()):
                both = key + other_key
                terms.setdefault(tuple(both[at] for at in kept), []).append((gate, other))
        return {key: self._circuit.sum_of_products(pairs) for key, pairs in terms.items()}

    def over(self, cases: Expr, carried: Sequence[str]) -> dict[str, exp.Query]:
        """CTEs over coded cases. SCORED has the results, beside the carried columns."""
        return layers(self._circuit, self.results, cases, [*carried, *self._codes.values()])
