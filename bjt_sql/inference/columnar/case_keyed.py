"""Case-keyed tables: the paper's form with the number of the case as one more key.

    SELECT a.case_number, a.x, SUM(a.value * b.value) FROM a
    JOIN b ON a.case_number = b.case_number AND a.y = b.y GROUP BY a.case_number, a.x

Each valuation is first cut down to the rows that each case allows, so the work follows what a case
leaves open, not the width of the tree.
"""

from collections.abc import Iterator, Sequence

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import LOG_TOTAL
from bjt_sql.algebra.combination import Operand, combination
from bjt_sql.engines.base import Engine, Scratch, WorkTable
from bjt_sql.inference.cases import CASE, LOG_LIKELIHOOD, code_columns_of, dependents
from bjt_sql.inference.columnar.positions import PositionWalker
from bjt_sql.inference.columnar.walker import WorkingTables
from bjt_sql.inference.conditioning import Conditioned, Finding
from bjt_sql.planner.problem import Domain
from bjt_sql.planner.steps import Schedule, Step
from bjt_sql.sql import Expr

_ROWS_IN_A_CHUNK = 8_000_000


class CaseKeyed(PositionWalker):
    def __init__(
        self, scratch: Scratch, work: Engine, conditioned: Conditioned, schedule: Schedule
    ) -> None:
        super().__init__(scratch, work, conditioned)
        self._schedule, self._codes = schedule, code_columns_of(conditioned)
        self._varying = dependents(schedule, lambda step: not step.domain.isdisjoint(self._codes))
        # The valuations, and the messages that no case changes, serve every chunk.
        once = [s for s in schedule.inputs if not isinstance(conditioned.input(s), Finding)]
        once += [step for step in schedule.steps if step not in self._varying]
        constants = PositionWalker(scratch, work, conditioned)
        constants.walk(once, WorkingTables(scratch).keep)
        self._constants = constants.messages

    def chunks(self, cases: WorkTable) -> Iterator[tuple[WorkTable, exp.Query, list[exp.Select]]]:
        """For coded cases numbered from 1: each chunk, its log likelihoods, and its marginals."""
        engine, schedule = self._scratch.engine, self._schedule
        size = max(int(_ROWS_IN_A_CHUNK / max(sum(step.rows for step in self._varying), 1)), 1)
        ((count,),) = engine.run(sql.select([sql.count()], cases.reference()))
        for start in range(0, max(count, 1), size):
            with Scratch.on(engine) as scratch:
                within = (
                    sql.less(start, sql.column(CASE)),
                    sql.at_most(sql.column(CASE), start + size),
                )
                self._chunk = scratch.create(sql.star(cases.reference(), within))
                self._pass_messages(WorkingTables(scratch))
                total, *marginals = map(self._final, (schedule.total, *schedule.marginals))
                logs = {CASE: sql.column(CASE), LOG_LIKELIHOOD: sql.column(LOG_TOTAL)}
                yield self._chunk, sql.select(logs, total), marginals

    def _pass_messages(self, tables: WorkingTables) -> None:
        def keep(step: Step, query: exp.Query) -> Expr:
            return tables.keep(step, query) if step.operands else query

        self.messages = {s: m for s, m in self._constants.items() if s not in self._varying}
        self.walk(self._schedule.results, keep, tables.drop)

    def read(self, step: Step, wanted: Domain) -> tuple[exp.Query, Sequence[str]]:
        """A valuation's rows for each case."""
        joins, cells = [], {CASE: sql.column(CASE, "cases")}
        for variable in sorted(step.domain & self._codes.keys()):
            # A row for each code and each position that it allows.
            positions = sorted(set(self.positions(self.conditioned.names[variable])) - {-1})
            pairs = [(position, position) for position in positions] + [(-1, p) for p in positions]
            allowed = sql.aliased(sql.values(pairs), alias := f"allowed_{variable}", ["code", "at"])
            code = sql.call("GREATEST", sql.column(self._codes[variable], "cases"), -1)
            joins.append(sql.join(allowed, [sql.equal(code, sql.column("code", alias))]))
            cells[self.columns[variable]] = sql.column("at", alias)
        rows = sql.select(cells, sql.aliased(self._chunk.reference(), "cases"), *joins)
        if step not in self._constants:  # The evidence itself.
            return sql.project(rows, cells | self.arithmetic.lift(sql.literal(1.0))), list(cells)
        return self._for_each(self._constants[step], Operand(rows, list(cells)))

    def _for_each(self, constant: Operand, cases: Operand) -> tuple[exp.Query, Sequence[str]]:
        joined = combination([cases, constant])
        values = sql.columns(self.arithmetic.columns, joined.aliases[1])
        return sql.project(joined.rows, {**joined.keys, **values}), [CASE, *constant.keys]

    def _final(self, step: Step | None) -> exp.Select:
        message = self.messages[step] if step else Operand(self.arithmetic.identity(), [])
        if CASE not in message.keys:
            message = Operand(*self._for_each(message, Operand(self._chunk.reference(), [CASE])))
        return self.arithmetic.finalize(message.source.copy(), message.keys, [CASE])

    def keys_of(self, target: Sequence[str]) -> list[str]:
        return [self.columns[self.conditioned.numbers[name]] for name in target]
