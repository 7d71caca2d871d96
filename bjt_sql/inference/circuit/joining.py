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
from bjt_sql.inference.circuit.lookups import CASES, Lookup
from bjt_sql.inference.circuit.tabulating import Tabulated, finding_table
from bjt_sql.model.states_sql import BLANK
from bjt_sql.planner.problem import Domain
from bjt_sql.planner.steps import Step
from bjt_sql.sql import Expr, unquoted

# The most evidence columns that are added to a look-up's key. Each doubles its rows.
_MOST_ADDED_COLUMNS = 6


def key_column(variable: int) -> str:
    """Return the name of a keyed variable's column in a stored message."""
    return unquoted(f"x_{variable}")


@dataclass
class FromClause:
    """A block's FROM and WHERE clauses, and where to find its inputs in them."""

    rows: exp.Select
    """A SELECT with those clauses, which has no columns yet."""
    aliases: Mapping[Block | Lookup, str]
    key_sources: dict[int, tuple[str, str]] = field(default_factory=dict)
    """The table alias and the column name of each keyed variable."""

    def key(self, variable: int) -> Expr:
        """Return the column that holds a keyed variable."""
        table, column = self.key_sources[variable]
        return sql.column(column, table)

    def keys(self, variables: Iterable[int]) -> dict[str, Expr]:
        """Return the columns of these keyed variables, by their names in a stored message."""
        return {key_column(variable): self.key(variable) for variable in sorted(variables)}


class BlockInputs:
    """The stored messages, look-ups and findings that one block reads, in the order of joining."""

    def __init__(
        self,
        layout: CaseLayout,
        block: Block,
        tabulated: Mapping[Step, Tabulated],
        stored_by: Mapping[Step, Block],
    ) -> None:
        """Plan the block's joins. `stored_by` has the block that stores each stored message."""
        self._layout, self._block, self._tabulated = layout, block, tabulated
        self._problem = problem = layout.estimates.problem
        self._names, variables = problem.conditioned.names, problem.conditioned.variables
        self._code_ranges = {
            column: range(BLANK if problem.blank_rates[name] else 0, len(variables[name].states))
            for name, column in problem.question.codes.items()
        }
        self._key_ranges = {
            self._names[v]: range(max(problem.positions_by_code(self._names[v]), default=0) + 1)
            for v in block.scope
        }
        total = layout.estimates.schedule.total
        wanted = list(block.outputs)
        if total and block.is_final:
            wanted.append(total)
        wanted += [operand for step in block.steps for operand in step.operands]
        computed = set(block.steps)
        read = [step for step in dict.fromkeys(wanted) if step not in computed]
        self._findings = [step for step in read if problem.is_finding(step)]
        looked_up = [step for step in read if step in tabulated]
        self.blocks = list(
            dict.fromkeys(stored_by[s] for s in read if s in stored_by and s not in looked_up)
        )
        """The earlier blocks whose stored messages this one reads."""
        self.lookups: list[Lookup] = []
        self._lookup_of: dict[Step, Lookup] = {}
        self._order: list[Block | Lookup] = []
        # The joins so far give these keyed variables.
        self._known: set[int] = set()
        # The WHERE clause, and no join, holds these keyed variables to the evidence.
        self._filtered: list[int] = []
        self._order_joins([*self.blocks, *looked_up])

    def _order_joins(self, waiting: list[Block | Step]) -> None:
        """Choose the order of the joins, and make the look-ups. This empties `waiting`.

        `waiting` has blocks with stored messages, and tabulated steps. The largest stored message
        comes first, to stream past the others, and rows multiply as late as they can.
        """
        estimates, keyed = self._layout.estimates, self._layout.keyed

        def keys(source: Block | Step) -> Domain:
            """Return the keyed variables that joining this source would give."""
            return source.keys if isinstance(source, Block) else source.domain & keyed

        def growth(source: Block | Step) -> tuple[float, float]:
            """Return a sort key that is least for the source to join next. Look-ups win ties."""
            rows = estimates.rows(keys(source) - self._known, 1)
            if not isinstance(source, Block):
                return rows, 0
            if not self._order and rows > 1:
                return -rows, 1
            # A stored message has been thinned by the evidence, and by other tables' zeros.
            return math.sqrt(rows), 1

        while waiting:
            source = min(waiting, key=growth)
            waiting.remove(source)
            if isinstance(source, Block):
                self._order.append(source)
                self._known |= source.keys
            else:
                self._lookup_of[source] = self._look_up(self._tabulated[source], keys(source))
        # A keyed variable that no join has given occurs only in its finding.
        for variable in sorted(self._block.scope - self._known):
            self._look_up_finding(variable)

    def _look_up_finding(self, variable: int) -> None:
        """Add a join that gives each case a row for each state that its evidence allows."""
        self._look_up(finding_table(self._problem, self._names[variable]), frozenset([variable]))

    def _look_up(self, message: Tabulated, keys: Domain) -> Lookup:
        """Add a tabulated message, with these keyed variables, as the next join, and return it.

        A keyed variable is held to its evidence where it is first joined: by adding its code column
        to the look-up's key if there is room, or else by a join or filter of its own.
        """
        problem, estimates = self._problem, self._layout.estimates
        pending = [
            variable
            for variable in sorted((keys - self._known) & problem.findings.keys())
            if problem.findings[variable] not in message.cells
        ]
        added = 0
        while pending and (
            added < 2 or (added < _MOST_ADDED_COLUMNS and 2 * len(message) <= MOST_TABULATED_ROWS)
        ):
            message = message.keyed_by_evidence(problem, self._names[pending.pop()])
            added += 1
        # The other findings are joined first, and multiply the cases. But where the message is
        # sparse, it is cheaper to join all its rows and to filter them afterwards.
        if len(message) >> added > estimates.rows(frozenset(pending), 1):
            for variable in pending:
                self._look_up_finding(variable)
        else:
            self._filtered += pending
        known = {self._names[variable] for variable in self._known}
        lookup = Lookup(
            message, self._code_ranges, self._key_ranges, known, keeps_all=not self._block.scope
        )
        self.lookups.append(lookup)
        if lookup.is_needed:
            self._order.append(lookup)
        self._known |= keys
        return lookup

    def from_clause(self, cases: Expr, tables: Mapping[Block, TempTable]) -> FromClause:
        """Return the clauses that join the coded cases to the block's inputs.

        `tables` has the table in which each earlier block stored its messages.
        """
        aliases = {source: f"t{number}" for number, source in enumerate(self._order)}
        clause = FromClause(sql.select([], sql.aliased(cases.copy(), CASES)), aliases)
        numbers = self._problem.conditioned.numbers
        joins = []
        # A case that some message lacks is impossible. Only the results must keep a row for it.
        side = "LEFT" if self._block.is_final and not self._block.scope else None

        def key(name: str) -> Expr:
            return clause.key(numbers[name])

        for source, alias in aliases.items():
            if isinstance(source, Lookup):
                joins.append(source.join(alias, key))
                clause.key_sources |= {
                    numbers[n]: (alias, source.key_column(n)) for n in source.given_keys
                }
                continue
            table = sql.aliased(tables[source].reference(), alias)
            on = sql.matching([CASE], CASES, alias)
            for name, value in clause.keys(source.keys & clause.key_sources.keys()).items():
                on.append(sql.equal(value, sql.column(name, alias)))
            if source.keys and not joins:
                # The message has more rows than the cases, so it goes first and is not hashed.
                clause.rows = sql.select([], table)
                table = sql.aliased(cases.copy(), CASES)
            joins.append(sql.join(table, on, side))
            clause.key_sources = {
                v: (alias, key_column(v)) for v in source.keys
            } | clause.key_sources
        clause.rows.set("joins", joins)
        allowed = []
        for variable in self._filtered:
            code = sql.column(self._problem.findings[variable], CASES)
            allows = sql.less(code, 0), sql.equal(code.copy(), clause.key(variable))
            allowed.append(sql.any_of(allows))
        clause.rows.set("where", exp.Where(this=sql.all_of(allowed)) if allowed else None)
        return clause

    def entries(
        self, circuit: Circuit, from_clause: FromClause
    ) -> dict[Step, Mapping[Configuration, Gate]]:
        """Return the gates, by configuration, of the findings and look-ups that it reads."""
        gates: dict[Step, Mapping[Configuration, Gate]] = {
            step: lookup.entries(circuit, from_clause.aliases.get(lookup, ""))
            for step, lookup in self._lookup_of.items()
        }
        for step in self._findings:
            variable = min(step.domain)
            if variable in self._layout.keyed:  # A join or a filter has applied the evidence.
                gates[step] = {(): circuit.constant(1.0)}
                continue
            code = circuit.column(CASES, self._problem.findings[variable])
            positions = self._problem.table_positions(self._names[variable])
            gates[step] = {(p,): circuit.indicator(code, p, or_blank=True) for p in positions}
        return gates
