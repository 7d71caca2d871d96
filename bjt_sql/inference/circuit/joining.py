"""What a block reads, and the order in which it joins that to the cases."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import TempTable
from bjt_sql.inference.case_problems import CASE, Configuration
from bjt_sql.inference.circuit.blocks import Block
from bjt_sql.inference.circuit.gates import Circuit, Gate
from bjt_sql.inference.circuit.layouts import MOST_TABULATED_ROWS, CaseLayout
from bjt_sql.inference.circuit.lookups import Lookup
from bjt_sql.inference.circuit.tabulating import Tabulated, finding_of
from bjt_sql.model.states_sql import BLANK
from bjt_sql.planner.problem import Domain
from bjt_sql.planner.steps import Step
from bjt_sql.sql import Expr, unquoted

CASES = "cases"
# Each doubles the rows of a look-up.
_MOST_CUTS = 6


def key_column(variable: int) -> str:
    return unquoted(f"x_{variable}")


@dataclass
class Joined:
    """A block's FROM clause."""

    rows: exp.Select
    aliases: Mapping[Block | Lookup, str]
    places: dict[int, tuple[str, str]] = field(default_factory=dict)
    """The table and the column of each keyed variable."""

    def keys(self, variables: Iterable[int]) -> dict[str, Expr]:
        return {key_column(v): sql.column(*self.places[v][::-1]) for v in sorted(variables)}


class BlockInputs:
    def __init__(
        self,
        layout: CaseLayout,
        block: Block,
        tabulated: Mapping[Step, Tabulated],
        makers: Mapping[Step, Block],
    ) -> None:
        """`makers` has the block of each message that is stored."""
        self._layout, self._block, self._tabulated = layout, block, tabulated
        self._problem = problem = layout.estimates.problem
        self._names, variables = problem.conditioned.names, problem.conditioned.variables
        self._ranges = {
            column: range(BLANK if problem.blanks[name] else 0, len(variables[name].states))
            for name, column in problem.job.codes.items()
        }
        self._keyed = {
            self._names[v]: range(max(problem.positions(self._names[v]), default=0) + 1)
            for v in block.scope
        }
        total = layout.estimates.schedule.total
        wanted = [*block.outputs, *([total] if total and block.is_final else [])]
        wanted += [operand for step in block.steps for operand in step.operands]
        own = set(block.steps)
        read = [step for step in dict.fromkeys(wanted) if step not in own]
        self._findings = [step for step in read if problem.is_finding(step)]
        looked_up = [step for step in read if step in tabulated]
        self.blocks = list(
            dict.fromkeys(makers[s] for s in read if s in makers and s not in looked_up)
        )
        self.lookups: list[Lookup] = []
        self._of_step: dict[Step, Lookup] = {}
        self._order: list[Block | Lookup] = []
        self._bound: set[int] = set()
        self._filtered: list[int] = []
        self._arrange([*self.blocks, *looked_up])

    def _arrange(self, waiting: list[Block | Step]) -> None:
        """The largest message streams past the others, and rows multiply as late as they can."""
        estimates, keyed = self._layout.estimates, self._layout.keyed

        def keys(source: Block | Step) -> Domain:
            return source.keys if isinstance(source, Block) else source.domain & keyed

        def growth(source: Block | Step) -> tuple[float, float]:
            rows = estimates.rows(keys(source) - self._bound, 1)
            if isinstance(source, Block):
                # Its rows have been through the zeros of other tables, and through the evidence.
                return (-rows if not self._order and rows > 1 else math.sqrt(rows)), 1
            return rows, 0

        while waiting:
            waiting.remove(source := min(waiting, key=growth))
            if isinstance(source, Block):
                self._order.append(source)
                self._bound |= source.keys
            else:
                self._of_step[source] = self._look_up(self._tabulated[source], keys(source))
        for variable in sorted(self._block.scope - self._bound):  # Only its finding holds it.
            self._look_up(finding_of(self._problem, self._names[variable]), frozenset([variable]))

    def _look_up(self, message: Tabulated, keys: Domain) -> Lookup:
        """A keyed variable meets its evidence in the join that first gives it."""
        problem, estimates, cuts = self._problem, self._layout.estimates, 0
        uncut = [
            variable
            for variable in sorted((keys - self._bound) & problem.findings.keys())
            if problem.findings[variable] not in message.cells
        ]
        while uncut and (
            cuts < 2 or (cuts < _MOST_CUTS and 2 * len(message) <= MOST_TABULATED_ROWS)
        ):
            name, cuts = self._names[variable := uncut.pop()], cuts + 1
            states = len(problem.conditioned.variables[name].states)
            message = message.cut_by(problem.findings[variable], name, states)
        # The rest multiply the cases before the join. But a sparse table has fewer rows to try.
        if len(message) >> cuts > estimates.rows(frozenset(uncut), 1):
            for variable in uncut:
                self._look_up(finding_of(problem, self._names[variable]), frozenset([variable]))
        else:
            self._filtered += uncut
        bound = {self._names[variable] for variable in self._bound}
        lookup = Lookup(message, self._ranges, self._keyed, bound, keeps_all=not self._block.scope)
        self.lookups.append(lookup)
        self._order += [lookup] if lookup.is_needed else []
        self._bound |= keys
        return lookup

    def joined(self, cases: Expr, tables: Mapping[Block, TempTable]) -> Joined:
        aliases = {source: f"t{number}" for number, source in enumerate(self._order)}
        found = Joined(sql.select([], sql.aliased(cases.copy(), CASES)), aliases)
        numbers, joins = self._problem.conditioned.numbers, []
        # A case that some message lacks is impossible, which only its own results must say.
        side = "LEFT" if self._block.is_final and not self._block.scope else None

        def key(name: str) -> Expr:
            return sql.column(*found.places[numbers[name]][::-1])

        for source, alias in aliases.items():
            if isinstance(source, Lookup):
                joins.append(source.join(alias, lambda name: sql.column(name, CASES), key))
                found.places |= {numbers[n]: (alias, source.key_column(n)) for n in source.given}
                continue
            table, on = (
                sql.aliased(tables[source].reference(), alias),
                sql.matching([CASE], CASES, alias),
            )
            for name, value in found.keys(source.keys & found.places.keys()).items():
                on.append(sql.equal(value, sql.column(name, alias)))
            if source.keys and not joins:
                found.rows, table = sql.select([], table), sql.aliased(cases.copy(), CASES)
            joins.append(sql.join(table, on, side))
            found.places = {v: (alias, key_column(v)) for v in source.keys} | found.places
        found.rows.set("joins", joins)
        allowed = []
        for variable in self._filtered:
            cell = sql.column(self._problem.findings[variable], CASES)
            allows = sql.less(cell, 0), sql.equal(cell.copy(), key(self._names[variable]))
            allowed.append(sql.any_of(allows))
        found.rows.set("where", exp.Where(this=sql.all_of(allowed)) if allowed else None)
        return found

    def entries(self, circuit: Circuit, joined: Joined) -> dict[Step, Mapping[Configuration, Gate]]:
        """Those of the findings, and of the messages that are tabulated."""
        found: dict[Step, Mapping[Configuration, Gate]] = {
            step: lookup.entries(circuit, joined.aliases.get(lookup, ""))
            for step, lookup in self._of_step.items()
        }
        for step in self._findings:
            if (variable := min(step.domain)) in self._layout.keyed:
                found[step] = {(): circuit.constant(1.0)}
                continue
            cell = circuit.column(CASES, self._problem.findings[variable])
            positions = self._problem.held(self._names[variable])
            found[step] = {(at,): circuit.indicator(cell, at, or_blank=True) for at in positions}
        return found
