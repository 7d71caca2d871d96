"""A layout's blocks as statements. Here B is keyed and deleted, and A is spread over two columns.

SELECT case_number, SUM(n1 * n3) AS m0, SUM(n2 * n3) AS m1 FROM (
  SELECT cases.case_number, t1.v0 AS n1, t1.v1 AS n2, t2.m0 AS n3 FROM message AS t2
  JOIN cases USING (case_number) JOIN lookup AS t1 ON t2.b_1 + cases.e3 * 4 = t1.word0
) GROUP BY case_number
"""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import TempTable, TempTables
from bjt_sql.inference.case_problems import CASE, Configuration
from bjt_sql.inference.circuit import lookups
from bjt_sql.inference.circuit.blocks import Block, Blocks
from bjt_sql.inference.circuit.gates import RANGE, Circuit, Entries, Gate, identity, unrolled
from bjt_sql.inference.circuit.joining import CASES, BlockInputs, Joined
from bjt_sql.inference.circuit.layers import Layers, layers
from bjt_sql.inference.circuit.layouts import GATE_BYTES, CaseLayout
from bjt_sql.inference.circuit.tabulating import Tabulated
from bjt_sql.planner.problem import Domain
from bjt_sql.planner.search import collector_paused
from bjt_sql.planner.steps import Step
from bjt_sql.sql import Expr, unquoted

# Bounds that are looser than this are measured, which keeps most messages out of logarithms.
_LOOSE = 120.0


@dataclass(frozen=True)
class _Column:
    name: str
    low: float
    high: float
    is_log: bool


@dataclass(frozen=True)
class _Stored:
    table: TempTable
    columns: Mapping[Step, Mapping[Configuration, _Column]]


@dataclass(frozen=True)
class Final:
    """A block that gives results, up to its last projection."""

    circuit: Circuit
    joined: Joined
    keys: Domain
    marginals: Mapping[int, Entries]
    """By the number of the target."""
    total: Entries
    is_first: bool
    """One block is, and it has one row for each case."""

    def layers(self, results: Mapping[str, Gate], carried: Sequence[str]) -> Layers:
        """They carry the block's keys, and these columns of the cases."""
        columns = sql.columns(carried, CASES) | self.joined.keys(self.keys)
        return layers(self.circuit, results, self.joined.rows, columns)


class Program:
    def __init__(
        self,
        temp_tables: TempTables,
        layout: CaseLayout,
        tabulated: Mapping[Step, Tabulated],
        *,
        whole: bool = False,
    ) -> None:
        """`whole` asks for one statement, however large."""
        self.layout, self.problem = layout, layout.estimates.problem
        self.blocks = Blocks(layout, whole=whole)
        storing = (block for block in self.blocks.in_order if not block.is_final)
        makers = {step: block for block in storing for step in block.outputs}
        self._sources = {
            block: BlockInputs(layout, block, tabulated, makers) for block in self.blocks.in_order
        }
        lookups.upload(
            temp_tables, [one for found in self._sources.values() for one in found.lookups]
        )

    def run(self, temp_tables: TempTables, cases: Expr) -> Iterator[Final]:
        """Store the messages of some coded cases. Each result must be read before the next."""
        stored: dict[Block, _Stored] = {}
        readers = Counter(one for found in self._sources.values() for one in found.blocks)
        for block in self.blocks.in_order:
            temp_tables.engine.fit_threads(GATE_BYTES * block.gates)
            if block.is_final:
                yield self._final(block, cases, stored)
            else:
                stored[block] = self._store(temp_tables, block, cases, stored)
            for read in self._sources[block].blocks:
                readers[read] -= 1
                if not readers[read]:
                    temp_tables.drop(stored.pop(read).table)

    def _spread(self, step: Step) -> list[int]:
        return sorted(step.domain - self.layout.estimates.keys(step, self.layout.keyed))

    @collector_paused()
    def _unroll(
        self, block: Block, cases: Expr, stored: Mapping[Block, _Stored]
    ) -> tuple[Circuit, Joined, dict[Step, Entries]]:
        circuit, sources = Circuit(), self._sources[block]
        joined = sources.joined(cases, {one: stored[one].table for one in sources.blocks})
        gates = sources.entries(circuit, joined)
        for maker in sources.blocks:
            for step, columns in stored[maker].columns.items():
                gates[step] = {
                    key: circuit.column(
                        joined.aliases[maker], c.name, c.low, c.high, is_log=c.is_log
                    )
                    for key, c in columns.items()
                }
        entries = {step: Entries(self._spread(step), found) for step, found in gates.items()}
        for step in reversed(block.steps):
            operands = [entries[operand] for operand in step.operands]
            # A result has a column for each state, even of a variable that has been keyed.
            for variable in sorted(self.layout.keyed.intersection(self._spread(step))):
                key = circuit.column(*joined.places[variable])
                positions = self.problem.held(self.problem.conditioned.names[variable])
                marks = Entries([variable], {(p,): circuit.indicator(key, p) for p in positions})
                both = [*operands, marks]
                operands = [unrolled(circuit, both, [*operands[0].variables, variable])]
            entries[step] = unrolled(circuit, operands, self._spread(step))
        return circuit, joined, entries

    def _final(self, block: Block, cases: Expr, stored: Mapping[Block, _Stored]) -> Final:
        circuit, joined, entries = self._unroll(block, cases, stored)
        estimates, outputs = self.layout.estimates, set(block.outputs)
        marginals = {n: entries[s] for n, s in enumerate(estimates.finishes) if s in outputs}
        total = entries[step] if (step := estimates.schedule.total) else identity(circuit)
        return Final(circuit, joined, block.keys, marginals, total, not block.number)

    def _store(
        self, temp_tables: TempTables, block: Block, cases: Expr, stored: Mapping[Block, _Stored]
    ) -> _Stored:
        circuit, joined, entries = self._unroll(block, cases, stored)
        growth = math.fsum(self.layout.estimates.logs[v] for v in block.scope - block.keys)
        gates: dict[Gate, Gate] = {}
        for step in block.outputs:
            for gate in entries[step].gates.values():
                gates[gate] = gate if gate.high + growth < RANGE else circuit.logarithm(gate)
        results = {unquoted(f"m{number}"): gate for number, gate in enumerate(gates.values())}
        keys = sql.columns([CASE], CASES) | joined.keys(block.keys)
        found = layers(circuit, results, joined.rows, keys)
        if block.scope == block.keys:
            query = found.select(sql.columns(keys) | found.values)
        else:
            query = _summed(found, list(keys), [n for n, gate in results.items() if gate.is_log])
        table = temp_tables.create(query)
        columns = [_Column(n, g.low, g.high + growth, g.is_log) for n, g in results.items()]
        by_gate = dict(zip(gates, _measured(temp_tables, table, columns), strict=True))
        return _Stored(
            table,
            {
                step: {key: by_gate[gate] for key, gate in entries[step].gates.items()}
                for step in block.outputs
            },
        )


def _summed(found: Layers, keys: Sequence[str], logs: Collection[str]) -> exp.Select:
    if not logs:
        sums = {name: exp.Sum(this=value) for name, value in found.values.items()}
        return found.select(sql.columns(keys) | sums, keys)
    rows = sql.fenced(found.select(sql.columns(keys) | found.values))
    tops = {unquoted(f"top_{n}"): sql.over(exp.Max(this=sql.column(n)), keys) for n in logs}
    totals: dict[str, Expr] = {name: exp.Sum(this=sql.column(name)) for name in found.values}
    for name, top in zip(logs, tops, strict=True):
        gap = sql.call("GREATEST", sql.subtract(sql.column(name), sql.column(top)), -700)
        rest = exp.Ln(this=exp.Sum(this=exp.Exp(this=gap)))
        totals[name] = sql.add(exp.Max(this=sql.column(top)), rest)
    topped = sql.select(sql.columns([*keys, *found.values]) | tops, rows)
    return sql.select(sql.columns(keys) | totals, topped, group=keys)


def _measured(
    temp_tables: TempTables, table: TempTable, columns: Sequence[_Column]
) -> list[_Column]:
    """With their bounds made tight, where they are loose."""
    loose = {c for c in columns if not c.is_log and max(-c.low, c.high) > _LOOSE}
    if not loose:
        return list(columns)
    names = sorted(c.name for c in loose)
    least = sql.call("LEAST", *(sql.call("NULLIF", sql.column(n), 0) for n in names), 1.0)
    most = sql.call("GREATEST", *map(sql.column, names), 1.0)
    extremes = sql.select([exp.Min(this=least), exp.Max(this=most)], table.reference())
    low, high = (math.log(value or 1) for value in temp_tables.engine.run(extremes)[0])
    return [_Column(c.name, low, high, False) if c in loose else c for c in columns]
