"""A schedule unrolled into a circuit: one statement with no join, over a row for each case.

SELECT CAST(e0 < 0 OR e0 = 0 AS DOUBLE) AS n1, CAST(e0 < 0 OR e0 = 1 AS DOUBLE) AS n2 ...
SELECT 0.9 * n1 + 0.1 * n2 AS n7, 0.2 * n1 + 0.8 * n2 AS n8 FROM layer_1
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from operator import itemgetter

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.catalog.coded import VALUATION, Coded, code_columns
from bjt_sql.engines.base import Scratch, WorkTable
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.inference.cases import (
    LOG_LIKELIHOOD,
    Configuration,
    code_columns_of,
    dependents,
    share_column,
)
from bjt_sql.inference.circuit.gates import Circuit, Gate, is_possible
from bjt_sql.inference.circuit.layers import layers
from bjt_sql.inference.columnar.positions import PositionWalker
from bjt_sql.inference.columnar.walker import WorkingTables
from bjt_sql.inference.conditioning import Conditioned, Finding
from bjt_sql.planner.steps import Schedule, Step
from bjt_sql.sql import Expr

Entries = dict[Configuration, Gate]
"""A message without its zeros. The variables are in the order of their numbers."""


def _varying(conditioned: Conditioned, schedule: Schedule) -> set[Step]:
    return dependents(schedule, lambda step: isinstance(conditioned.input(step), Finding))


def operations(conditioned: Conditioned, schedule: Schedule) -> float:
    """About how many products and sums each case takes."""
    varying = _varying(conditioned, schedule)
    return sum(len(s.operands) * s.joined - s.rows + 1 for s in schedule.steps if s in varying)


class Unrolled:
    def __init__(self, work: DuckDB, conditioned: Conditioned, schedule: Schedule) -> None:
        self._conditioned, self._circuit = conditioned, Circuit()
        self._codes, varying = code_columns_of(conditioned), _varying(conditioned, schedule)
        read = [*schedule.results, *(o for s in schedule.steps if s in varying for o in s.operands)]
        constants = list(dict.fromkeys(step for step in read if step not in varying))
        entries: dict[Step, Entries] = {step: {} for step in constants}
        # The database computes these once, and they enter the statement as numbers.
        with Scratch.on(work) as scratch, work.working_on(0):
            walker = PositionWalker(scratch, work, conditioned)
            for step, key, value, exponent in itertools.chain(
                _message_rows(scratch, walker, [s for s in constants if s.operands]),
                _valuation_rows(work, walker, [s for s in constants if not s.operands]),
            ):
                entries[step][key] = self._circuit.constant(value, exponent)
        for step in filter(varying.__contains__, (*schedule.inputs, *schedule.steps)):
            entries[step] = (
                self._step(step, entries) if step.operands else self._evidence(step, walker)
            )
        self.results = self._results(schedule, entries)
        """The log likelihood, and each share of each target that is not always zero."""

    def over(self, cases: Expr, carried: Sequence[str]) -> dict[str, exp.Query]:
        """CTEs over coded cases. SCORED has the results, beside the carried columns."""
        return layers(self._circuit, self.results, cases, [*carried, *self._codes.values()])

    def _evidence(self, step: Step, walker: PositionWalker) -> Entries:
        column = self._codes[min(step.domain)]

        def allows(position: int) -> Expr:
            blank = sql.less(sql.column(column), 0)
            return sql.any_of([blank, sql.equal(sql.column(column), position)])

        positions = sorted(set(walker.positions(self._conditioned.input(step).name)) - {-1})
        return {(p,): self._circuit.indicator((column, p), partial(allows, p)) for p in positions}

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

    def _results(self, schedule: Schedule, entries: dict[Step, Entries]) -> dict[str, Gate]:
        circuit, numbers = self._circuit, self._conditioned.numbers
        total = entries[schedule.total] if schedule.total else {(): circuit.constant(1.0)}
        if not total:
            return {LOG_LIKELIHOOD: circuit.derived(lambda: sql.cast(None, "DOUBLE"))}
        logarithm = circuit.logarithm(total[()])
        results = {
            LOG_LIKELIHOOD: circuit.derived(lambda x: sql.when(is_possible(x), x.copy()), logarithm)
        }
        wanted = zip(self._conditioned.query.targets, schedule.marginals, strict=True)
        for index, (target, marginal) in enumerate(wanted):
            assert marginal is not None
            order = [sorted(marginal.domain).index(numbers[name]) for name in target]
            whole = circuit.sum(list(entries[marginal].values()))
            for key, part in entries[marginal].items():
                name = share_column(index, tuple(key[at] for at in order))
                results[name] = circuit.share(part, whole)
        return results


_Rows = Iterator[tuple[Step, Configuration, float, int]]
"""Each value as a mantissa and a binary exponent."""


def _message_rows(scratch: Scratch, walker: PositionWalker, steps: list[Step]) -> _Rows:
    walker.walk(steps, WorkingTables(scratch).keep)
    for step in steps:
        message, width = walker.messages[step], len(step.domain)
        query = sql.select([*message.keys, *walker.arithmetic.columns], message.source.copy())
        for row in sorted(scratch.engine.run(query)):
            yield step, row[:width], row[width], int(sum(row[width + 1 :]))


def _valuation_rows(work: DuckDB, walker: PositionWalker, steps: list[Step]) -> _Rows:
    """In one query for each coded table, since EM asks anew in every iteration."""
    numbers, by_table = walker.conditioned.numbers, defaultdict[WorkTable, dict[int, Step]](dict)
    for step in steps:
        coded = walker.conditioned.input(step)
        assert isinstance(coded, Coded)
        by_table[coded.table][coded.id] = step
    for table, by_id in by_table.items():
        names = code_columns(max(len(step.domain) for step in by_id.values()))
        where = [sql.is_in(sql.column(VALUATION), by_id)]
        found = work.run(sql.select([VALUATION, *names, VALUE], table.reference(), where=where))
        for number, rows in itertools.groupby(sorted(found), itemgetter(0)):
            variables = enumerate(walker.conditioned.input(by_id[number]).variables)
            order = sorted((numbers[v], at, walker.positions(v)) for at, v in variables)
            for _, *codes, value in rows:
                yield by_id[number], tuple(by_code[codes[at]] for _, at, by_code in order), value, 0
