"""Running a layout's blocks, with one statement for each.

In this block, B is keyed and deleted, and A is spread over two columns:

    SELECT case_number, SUM(n1 * n3) AS m0, SUM(n2 * n3) AS m1 FROM (
      SELECT cases.case_number, t1.v0 AS n1, t1.v1 AS n2, t2.m0 AS n3 FROM message AS t2
      JOIN cases USING (case_number) JOIN lookup AS t1 ON t2.x_1 + cases.e3 * 4 = t1.word0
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
from bjt_sql.inference.circuit.gates import (
    LOG_RANGE,
    Circuit,
    Entries,
    Gate,
    identity,
    relative_exp,
    unroll_step,
)
from bjt_sql.inference.circuit.joining import BlockInputs, FromClause
from bjt_sql.inference.circuit.layers import Layers, build_layers
from bjt_sql.inference.circuit.layouts import GATE_BYTES, CaseLayout
from bjt_sql.inference.circuit.lookups import CASES
from bjt_sql.inference.circuit.tabulating import Tabulated
from bjt_sql.planner.problem import Domain
from bjt_sql.planner.search import collector_paused
from bjt_sql.planner.steps import Step
from bjt_sql.sql import Expr, unquoted

# A stored column is measured if a bound on its natural logarithm is further than this from zero.
# That keeps most messages out of logarithms.
_LOOSE = 120.0


@dataclass(frozen=True)
class _Column:
    """A column of a stored message, with the bounds and the form of a `Gate`."""

    name: str
    low: float
    high: float
    is_log: bool


@dataclass(frozen=True)
class _Stored:
    """The table of a block's outputs, and its column for each configuration of each output."""

    table: TempTable
    columns: Mapping[Step, Mapping[Configuration, _Column]]


@dataclass(frozen=True)
class FinalBlock:
    """A block that gives results, unrolled into gates. The caller chooses what to select."""

    circuit: Circuit
    from_clause: FromClause
    keys: Domain
    """The keyed variables of its rows."""
    marginals: Mapping[int, Entries]
    """The unnormalised marginals that it gives, by the index of the target."""
    total: Entries
    is_first: bool
    """Whether this is block 0, which has exactly one row for each case."""

    def layers(self, results: Mapping[str, Gate], carried: Sequence[str]) -> Layers:
        """Return the layers for these results, carrying the keys and these columns of the cases."""
        columns = sql.columns(carried, CASES) | self.from_clause.keys(self.keys)
        return build_layers(self.circuit, results, self.from_clause.rows, columns)


class Program:
    """A layout, divided into blocks and with its look-ups uploaded, ready to run on any batch."""

    def __init__(
        self,
        temp_tables: TempTables,
        layout: CaseLayout,
        tabulated: Mapping[Step, Tabulated],
        *,
        whole: bool = False,
    ) -> None:
        """Plan the blocks, and upload their look-ups to `temp_tables`.

        With `whole`, a block is never split for its size, so a layout without keys is one
        statement.
        """
        self.layout, self.problem = layout, layout.estimates.problem
        self.blocks = Blocks(layout, whole=whole)
        storing = (block for block in self.blocks.in_order if not block.is_final)
        stored_by = {step: block for block in storing for step in block.outputs}
        self._inputs = {
            block: BlockInputs(layout, block, tabulated, stored_by)
            for block in self.blocks.in_order
        }
        all_lookups = [lookup for inputs in self._inputs.values() for lookup in inputs.lookups]
        lookups.upload(temp_tables, all_lookups)

    def run(self, temp_tables: TempTables, cases: Expr) -> Iterator[FinalBlock]:
        """Store the messages for a table of coded cases, and yield each block that gives results.

        The caller must run each block's query before taking the next, since its inputs are then
        dropped.
        """
        stored: dict[Block, _Stored] = {}
        readers = Counter(read for inputs in self._inputs.values() for read in inputs.blocks)
        for block in self.blocks.in_order:
            temp_tables.engine.fit_threads(GATE_BYTES * block.gates)
            if block.is_final:
                yield self._final_block(block, cases, stored)
            else:
                stored[block] = self._store(temp_tables, block, cases, stored)
            for read in self._inputs[block].blocks:
                readers[read] -= 1
                if not readers[read]:
                    temp_tables.drop(stored.pop(read).table)

    def _spread_variables(self, step: Step) -> list[int]:
        """Return, in order, the variables of a step's message that are spread over columns."""
        return sorted(step.domain - self.layout.estimates.keys(step, self.layout.keyed))

    @collector_paused()
    def _unroll(
        self, block: Block, cases: Expr, stored: Mapping[Block, _Stored]
    ) -> tuple[Circuit, FromClause, dict[Step, Entries]]:
        """Return a block's circuit, its FROM clause, and the gates of its inputs and steps."""
        circuit, inputs = Circuit(), self._inputs[block]
        from_clause = inputs.from_clause(cases, {one: stored[one].table for one in inputs.blocks})
        gates = inputs.entries(circuit, from_clause)
        for earlier in inputs.blocks:
            alias = from_clause.aliases[earlier]
            for step, columns in stored[earlier].columns.items():
                gates[step] = {
                    key: circuit.column(alias, c.name, c.low, c.high, is_log=c.is_log)
                    for key, c in columns.items()
                }
        entries = {
            step: Entries(self._spread_variables(step), by_key) for step, by_key in gates.items()
        }
        for step in reversed(block.steps):
            operands = [entries[operand] for operand in step.operands]
            # A result has a column for each state, even of a variable that has been keyed.
            for variable in sorted(self.layout.keyed.intersection(self._spread_variables(step))):
                key = circuit.column(*from_clause.key_sources[variable])
                positions = self.problem.table_positions(self.problem.conditioned.names[variable])
                indicators = Entries(
                    [variable], {(p,): circuit.indicator(key, p) for p in positions}
                )
                both = [*operands, indicators]
                operands = [unroll_step(circuit, both, [*operands[0].variables, variable])]
            entries[step] = unroll_step(circuit, operands, self._spread_variables(step))
        return circuit, from_clause, entries

    def _final_block(
        self, block: Block, cases: Expr, stored: Mapping[Block, _Stored]
    ) -> FinalBlock:
        """Unroll a block that gives results, without running it."""
        circuit, from_clause, entries = self._unroll(block, cases, stored)
        estimates, outputs = self.layout.estimates, set(block.outputs)
        marginals = {n: entries[s] for n, s in enumerate(estimates.outputs) if s in outputs}
        total = estimates.schedule.total
        total_entries = entries[total] if total else identity(circuit)
        return FinalBlock(
            circuit, from_clause, block.keys, marginals, total_entries, block.number == 0
        )

    def _store(
        self, temp_tables: TempTables, block: Block, cases: Expr, stored: Mapping[Block, _Stored]
    ) -> _Stored:
        """Run a block that gives messages, and store its outputs in a temporary table."""
        circuit, from_clause, entries = self._unroll(block, cases, stored)
        log_terms = math.fsum(self.layout.estimates.log_sizes[v] for v in block.scope - block.keys)
        gates: dict[Gate, Gate] = {}
        for step in block.outputs:
            for gate in entries[step].gates.values():
                gates[gate] = gate if gate.high + log_terms < LOG_RANGE else circuit.logarithm(gate)
        results = {unquoted(f"m{number}"): gate for number, gate in enumerate(gates.values())}
        keys = sql.columns([CASE], CASES) | from_clause.keys(block.keys)
        chain = build_layers(circuit, results, from_clause.rows, keys)
        if block.scope == block.keys:
            query = chain.select(sql.columns(keys) | chain.values)
        else:
            query = _grouped_sums(
                chain, list(keys), [n for n, gate in results.items() if gate.is_log]
            )
        table = temp_tables.create(query)
        columns = [_Column(n, g.low, g.high + log_terms, g.is_log) for n, g in results.items()]
        by_gate = dict(zip(gates, _with_measured_bounds(temp_tables, table, columns), strict=True))
        by_step = {}
        for step in block.outputs:
            by_step[step] = {key: by_gate[gate] for key, gate in entries[step].gates.items()}
        return _Stored(table, by_step)


def _grouped_sums(chain: Layers, keys: Sequence[str], logs: Collection[str]) -> exp.Select:
    """Return a query that sums each of the layers' results, grouped by `keys`.

    The results named in `logs` are logarithms, and so are their sums. With `top` as the largest in
    its group, such a sum is `MAX(top) + LN(SUM(EXP(m0 - top)))`.
    """
    if not logs:
        sums = {name: exp.Sum(this=value) for name, value in chain.values.items()}
        return chain.select(sql.columns(keys) | sums, keys)
    rows = sql.fenced(chain.select(sql.columns(keys) | chain.values))
    tops = {unquoted(f"top_{n}"): sql.over(exp.Max(this=sql.column(n)), keys) for n in logs}
    totals: dict[str, Expr] = {name: exp.Sum(this=sql.column(name)) for name in chain.values}
    for name, top in zip(logs, tops, strict=True):
        rest = exp.Ln(this=exp.Sum(this=relative_exp(sql.column(name), sql.column(top))))
        totals[name] = sql.add(exp.Max(this=sql.column(top)), rest)
    topped = sql.select(sql.columns([*keys, *chain.values]) | tops, rows)
    return sql.select(sql.columns(keys) | totals, topped, group=keys)


def _with_measured_bounds(
    temp_tables: TempTables, table: TempTable, columns: Sequence[_Column]
) -> list[_Column]:
    """Return the columns, with any loose bounds replaced by the extremes found in the table."""
    loose = {c for c in columns if not c.is_log and max(-c.low, c.high) > _LOOSE}
    if not loose:
        return list(columns)
    names = sorted(c.name for c in loose)
    least = sql.call("LEAST", *(sql.call("NULLIF", sql.column(n), 0) for n in names), 1.0)
    most = sql.call("GREATEST", *map(sql.column, names), 1.0)
    extremes = sql.select([exp.Min(this=least), exp.Max(this=most)], table.reference())
    low, high = (math.log(value or 1) for value in temp_tables.engine.run(extremes)[0])
    return [_Column(c.name, low, high, False) if c in loose else c for c in columns]
