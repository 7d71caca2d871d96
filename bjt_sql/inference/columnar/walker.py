"""The one walk over a schedule in the paper's form: a query for each valuation and step.

Marginals, scripts and case-keyed scoring differ only in how they read a valuation, in the
values that a step computes, and in where they keep its result.
"""

import time
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence

from sqlglot import exp

from bjt_sql.algebra.combination import Operand
from bjt_sql.engines.base import TempTable, TempTables
from bjt_sql.model.names import working_name
from bjt_sql.planner.problem import Domain
from bjt_sql.planner.steps import Step, needed
from bjt_sql.sql import Expr

Keep = Callable[[Step, exp.Query], Expr]
"""Gives a query's rows a home, such as a working table or a CTE, and returns how to read them."""


class Walker(ABC):
    def __init__(self, variables: Iterable[str]) -> None:
        self.columns = [working_name(name, number) for number, name in enumerate(variables)]
        self.messages: dict[Step, Operand] = {}
        self._variables = set(self.columns)

    def keys(self, domain: Iterable[int]) -> list[str]:
        return [self.columns[variable] for variable in sorted(domain)]

    @abstractmethod
    def read(self, step: Step, wanted: Domain) -> tuple[exp.Query, Sequence[str]]:
        """A valuation over at least these variables, and its keys.

        A key that is no variable, such as the number of a case, is joined on and never deleted.
        """

    @abstractmethod
    def compute(self, step: Step, operands: Sequence[Operand], keys: Sequence[str]) -> exp.Query:
        """Combine the operands, and marginalize to the keys."""

    def walk(
        self, results: Sequence[Step], keep: Keep, drop: Callable[[Step], object] | None = None
    ) -> None:
        """Add what the results need to `messages`. `drop` is told when a kept step is done with."""
        steps = needed(results, known=self.messages)
        wanted = _variables_read(steps, results)
        readers = Counter([*results, *(operand for step in steps for operand in step.operands)])
        # A step with nothing to do passes its operand on, so reads are counted by message.
        makers: dict[Operand, Step] = {}
        waiting: Counter[Operand] = Counter()
        for step in steps:
            operands = [self.messages[operand] for operand in step.operands]
            message = self.messages[step] = self._message(step, operands, wanted[step], keep)
            if message not in operands:
                makers[message] = step
            waiting[message] += readers[step]
            for operand in operands:
                waiting[operand] -= 1
                if drop is not None and operand in makers and not waiting[operand]:
                    drop(makers[operand])

    def _message(self, step: Step, operands: list[Operand], wanted: Domain, keep: Keep) -> Operand:
        if not operands:
            query, keys = self.read(step, wanted)
            return Operand(keep(step, query), keys)
        extra = {key: None for one in operands for key in one.keys if key not in self._variables}
        keys = [*extra, *self.keys(step.domain)]
        if len(operands) == 1 and operands[0].keys == keys:  # Reading it has marginalized it.
            return operands[0]
        return Operand(keep(step, self.compute(step, operands, keys)), keys)


def _variables_read(steps: Sequence[Step], results: Sequence[Step]) -> dict[Step, Domain]:
    """So that a valuation is read without the variables that every step would sum out."""
    read = defaultdict(frozenset, {step: step.domain for step in results})
    for step in steps:
        for operand in step.operands:
            is_whole = len(step.operands) == 2 or step.maximizes
            read[operand] |= operand.domain if is_whole else step.domain
    return read


class WorkingTables:
    """Keeps each message in a table of its own."""

    def __init__(self, temp_tables: TempTables) -> None:
        self._temp_tables, self._tables = temp_tables, dict[Step, TempTable]()
        self.timings: dict[Step, tuple[int, float]] = {}
        """The rows and the seconds of each step, where the engine counts rows."""

    def keep(self, step: Step, query: exp.Query) -> Expr:
        start = time.perf_counter()
        table = self._tables[step] = self._temp_tables.create(query)
        if table.rows >= 0:
            self.timings[step] = table.rows, time.perf_counter() - start
        return table.reference()

    def drop(self, step: Step) -> None:
        if step in self._tables:
            self._temp_tables.drop(self._tables.pop(step))
