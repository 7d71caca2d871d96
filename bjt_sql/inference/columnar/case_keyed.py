"""A `case` column in every message, for schedules too wide to lie sideways.

Each table is first cut down to the rows that each case allows, so the work follows what a case
leaves open, not the width of the tree.
"""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import LOG_TOTAL, VALUE
from bjt_sql.engines.base import Engine, Scratch, WorkTable
from bjt_sql.inference.columnar.positions import LOG_LIKELIHOOD, Messages, code_column
from bjt_sql.inference.conditioning import Conditioned, Finding
from bjt_sql.planner.problem import Problem
from bjt_sql.planner.steps import Schedule, Step
from bjt_sql.sql import Expr, unquoted

CASE = unquoted("case_number")
_ROWS_IN_A_CHUNK = 8_000_000


def typical_problem(conditioned: Conditioned, blanks: Mapping[str, float]) -> Problem:
    """The problem of one case that leaves each evidence column blank at the given rate."""
    problem, sizes = conditioned.problem, list(conditioned.problem.sizes)
    for name, rate in blanks.items():
        number = conditioned.numbers[name]
        sizes[number] = math.ceil(1 + rate * (sizes[number] - 1))
    shapes = [
        dataclasses.replace(
            shape, rows=shape.rows * math.prod(sizes[v] / problem.sizes[v] for v in shape.domain)
        )
        for shape in problem.valuations
    ]
    return dataclasses.replace(problem, sizes=sizes, valuations=shapes)


class CaseKeyed:
    def __init__(
        self,
        scratch: Scratch,
        work: Engine,
        conditioned: Conditioned,
        schedule: Schedule,
        evidence: Sequence[str],
    ) -> None:
        self._scratch, self._posed, self._schedule = scratch, conditioned, schedule
        self._messages = Messages(scratch, work, conditioned)
        self._codes = {
            conditioned.numbers[name]: code_column(index) for index, name in enumerate(evidence)
        }
        self._varying = {
            step for step in schedule.inputs if not step.domain.isdisjoint(self._codes)
        }
        for step in schedule.steps:
            if not self._varying.isdisjoint(step.operands):
                self._varying.add(step)
        self._messages.compute(s for s in schedule.inputs if not self._is_finding(s))
        self._messages.compute(step for step in schedule.steps if step not in self._varying)
        held = sum(step.rows for step in self._varying)
        self.chunk = max(int(_ROWS_IN_A_CHUNK / max(held, 1)), 1)
        """How many cases go through the tree at a time."""

    def _is_finding(self, step: Step) -> bool:
        return step.valuation is not None and isinstance(
            self._posed.inputs[step.valuation], Finding
        )

    def chunks(self, cases: WorkTable) -> Iterator[tuple[WorkTable, Expr, list[Expr]]]:
        """For coded cases numbered from 1: each chunk, its log likelihoods, and its marginals."""
        ((count,),) = self._scratch.engine.run(sql.select([sql.count()], cases.reference()))
        for start in range(1, max(count, 1) + 1, self.chunk):
            with Scratch.on(self._scratch.engine) as scratch:
                within = exp.Between(
                    this=sql.column(CASE),
                    low=sql.literal(start),
                    high=sql.literal(start + self.chunk - 1),
                )
                chunk = scratch.create(sql.star(cases.reference(), where=[within]))
                tables = self._pass_messages(scratch, chunk)
                total, *marginals = (
                    self._final(step, tables, chunk)
                    for step in (self._schedule.total, *self._schedule.marginals)
                )
                logs = {CASE: sql.column(CASE), LOG_LIKELIHOOD: sql.column(LOG_TOTAL)}
                yield chunk, sql.select(logs, sql.aliased(total, "total")), marginals

    def keys(self, target: Sequence[str]) -> list[str]:
        return [self._messages.columnar.names[self._posed.numbers[name]] for name in target]

    def _pass_messages(self, scratch: Scratch, chunk: WorkTable) -> dict[Step, WorkTable]:
        schedule, messages = self._schedule, self._messages
        readers = Counter([*schedule.results, *(o for s in schedule.steps for o in s.operands)])
        tables = {
            step: table for step, table in messages.tables.items() if step not in self._varying
        }
        for step in (step for step in schedule.steps if step in self._varying):
            sources = [self._source(operand, tables, chunk) for operand in step.operands]
            rows, keys, aliases = messages.columnar.joined(step, sources)
            cases = [
                sql.column(CASE, a)
                for a, o in zip(aliases, step.operands, strict=True)
                if o in self._varying
            ]
            if len(cases) == 2:
                join = rows.args["joins"][0]
                on = [join.args["on"]] if join.args.get("on") else []
                join.replace(sql.join(join.this, [sql.equal(cases[0].copy(), cases[1]), *on]))
            query = messages.arithmetic.step(
                rows, {CASE: cases[0], **keys}, aliases, group=step.domain != step.scope
            )
            tables[step] = scratch.create(query)
            for operand in step.operands:
                readers[operand] -= 1
                if not readers[operand] and operand.operands and operand in self._varying:
                    scratch.drop(tables.pop(operand))
        return tables

    def _source(self, step: Step, tables: dict[Step, WorkTable], chunk: WorkTable) -> Expr:
        return tables[step].reference() if step in tables else self._allowed(step, chunk)

    def _allowed(self, step: Step, chunk: WorkTable) -> exp.Select:
        """An input's rows for each case."""
        messages, names = self._messages, self._messages.columnar.names
        observed = sorted(step.domain & self._codes.keys())
        one = messages.arithmetic.lift(sql.literal(1.0))
        joins, cells = [], {}
        for variable in observed:  # A row for each code and each position that it allows.
            positions = sorted(set(messages.positions(self._posed.names[variable])) - {-1})
            pairs = [(position, position) for position in positions] + [(-1, p) for p in positions]
            alias = unquoted(f"allowed_{variable}")
            code = sql.call("GREATEST", sql.column(self._codes[variable], "cases"), -1)
            allowed = sql.aliased(
                sql.values(pairs), alias, [unquoted("code"), unquoted("position")]
            )
            joins.append(sql.join(allowed, [sql.equal(code, sql.column(unquoted("code"), alias))]))
            cells[names[variable]] = sql.column(unquoted("position"), alias)
        columns = {CASE: sql.column(CASE, "cases"), **cells}
        cases = sql.aliased(chunk.reference(), "cases")
        if self._is_finding(step):
            return sql.select(columns | one, cases, *joins)
        expanded = sql.aliased(sql.select(columns, cases, *joins), "expanded")
        on = [sql.equal(sql.column(name, "expanded"), sql.column(name, "cells")) for name in cells]
        stored = sql.columns(
            [*messages.columnar.keys(step.domain), *messages.arithmetic.columns], "cells"
        )
        table = sql.aliased(messages.tables[step].reference(), "cells")
        return sql.select({CASE: sql.column(CASE), **stored}, expanded, sql.join(table, on))

    def _final(self, step: Step | None, tables: dict[Step, WorkTable], chunk: WorkTable) -> Expr:
        arithmetic = self._messages.arithmetic
        keys = self._messages.columnar.keys(step.domain) if step else []
        if step is None:
            source: Expr = sql.select(arithmetic.lift(sql.literal(1.0)))
        else:
            source = self._source(step, tables, chunk)
        if step not in self._varying:
            columns = sql.columns([CASE], "cases") | sql.columns(
                [*keys, *arithmetic.columns], "same"
            )
            source = sql.select(
                columns,
                sql.aliased(chunk.reference(), "cases"),
                sql.join(sql.aliased(source, "same")),
            )
        return arithmetic.finalize(sql.aliased(source, "message"), [CASE, *keys], [CASE])


def share(keys: Sequence[str], configuration: Sequence[int]) -> Expr:
    """An aggregate that picks one configuration's value from a case's rows."""
    match = sql.all_of(map(sql.equal, map(sql.column, keys), map(sql.literal, configuration)))
    return exp.Sum(this=sql.when(match, sql.column(VALUE), 0.0))
