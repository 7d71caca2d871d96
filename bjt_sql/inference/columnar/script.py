"""A plan as a SQL script that needs no Python: one query for each step."""

from collections.abc import Mapping

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.catalog.in_place import TableExpression
from bjt_sql.engines.dialects import Dialect
from bjt_sql.inference.columnar.statements import Statements
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.inference.listing import POSITION, STATE, state_columns
from bjt_sql.model.questions import Target
from bjt_sql.model.types import TEXT
from bjt_sql.planner.search import PlannedTree
from bjt_sql.planner.steps import Step
from bjt_sql.sql import Expr, unquoted

_TARGET, _VARIABLE, _FOUND = map(unquoted, ["target", "variable", "found"])
# One statement lists this many marginals, since databases plan a very long union slowly.
_TARGETS_PER_TABLE = 50


class Script:
    """The SQL script of a plan. `database` says in words where it must be run."""

    def __init__(
        self,
        conditioned: Conditioned,
        planned: PlannedTree,
        dialect: Dialect,
        tables: Mapping[str, TableExpression],
        database: str,
    ) -> None:
        self._notes = [f"Marginals of a valuation network. Run this against {database}."]
        self._statements = Statements(conditioned, tables)
        self._planned, self._schedule = planned, planned.schedule
        self._dialect = dialect
        self._lines: list[Expr] = []
        """The statements of the script so far."""
        self._prefix = "bjt_"
        # A temporary table would hide a user's table of the same name.
        taken = {
            t.name.lower() for table in tables.values() for t in table.source.find_all(exp.Table)
        }
        while any(name.startswith(self._prefix) for name in taken):
            self._prefix += "_"
        self._queries: dict[Step, exp.Query] = {}
        self._pass_messages()

    def _pass_messages(self) -> None:
        """Add the statements that compute the messages, and note each step's query."""
        schedule = self._schedule
        names = {step: f"input_{number}" for number, step in enumerate(schedule.inputs, 1)}
        names |= {step: f"step_{number}" for number, step in enumerate(schedule.steps, 1)}
        self._statements.walk(
            schedule.results,
            lambda step, query: self._create(names[step], self._queries.setdefault(step, query)),
        )

    def query(self, step: Step) -> str | None:
        """Return the SQL of one step, or None if it has no query of its own."""
        query = self._queries.get(step)
        return None if query is None else self._dialect.render(query, pretty=True)

    def text(self) -> str:
        """Add the statements for the total and marginals, and return the script. Call it once."""
        self._list_marginals(self._create_total())
        notes = filter(None, [*self._notes, self._statements.arithmetic.note])
        rendered = (f"{self._dialect.render(line, pretty=True)};" for line in self._lines)
        return "\n\n".join(["\n".join(f"-- {note}" for note in notes), *rendered]) + "\n"

    def _create(self, name: str, query: exp.Query) -> exp.Table:
        """Add the statements that store a query in a temporary table, and return that table."""
        table = sql.table(unquoted(self._prefix + name))
        self._lines += self._dialect.temporary_table(table.copy(), query)
        return table

    def _create_total(self) -> exp.Table:
        """Add the table that holds the total, and return it. Impossible evidence makes it fail."""
        final = self._statements.final(self._schedule.total)
        name = unquoted(final.named_selects[-1])  # Its logarithm, if it has one.
        summary = {name: exp.Max(this=sql.column(name)), _FOUND: sql.count()}
        refusal = self._dialect.failure("the evidence is impossible")
        absent = refusal if self._statements.algebra.impossibility else 0
        total = sql.when(sql.less(0, sql.column(_FOUND)), sql.column(name), absent)
        source = sql.aliased(sql.select(summary, final), "total")
        return self._create("total", sql.select({name: total}, source))

    def _list_marginals(self, total: exp.Table) -> None:
        """Add the statements that list all marginals, or the total if there are no targets."""
        statements, schedule = self._statements, self._schedule
        wanted = zip(statements.conditioned.query.targets, schedule.marginals, strict=True)
        parts = [self._listing(n, target, step) for n, (target, step) in enumerate(wanted, 1)]
        if not parts:
            self._lines.append(sql.star(total))
            return
        tables = [
            self._create(f"marginals_{number}", sql.union_all(parts[start:][:_TARGETS_PER_TABLE]))
            for number, start in enumerate(range(0, len(parts), _TARGETS_PER_TABLE), 1)
        ]
        # A shell goes on after an error, so impossible evidence must also leave no rows here.
        possible = exp.Exists(this=statements.final(schedule.total))
        where = [possible] if statements.algebra.impossibility else []
        whole = sql.aliased(sql.union_all(list(map(sql.star, tables))), "marginals")
        columns = [_VARIABLE, STATE, *statements.arithmetic.sets, VALUE]
        self._lines.append(sql.select(columns, whole, where=where, order=[_TARGET, POSITION]))

    def _listing(self, number: int, target: Target, step: Step | None) -> exp.Query:
        """Select a target's marginal with its number and name, and its states as one text."""
        marginal = self._statements.marginal(target, step)
        texts = [sql.cast(sql.column(state), TEXT) for state in state_columns(len(target))]
        spelt = (sql.call("COALESCE", text, sql.literal("NULL")) for text in texts)
        columns = {
            _TARGET: sql.literal(number),
            _VARIABLE: sql.literal(",".join(target)),
            STATE: texts[0] if len(texts) == 1 else sql.call("CONCAT_WS", sql.literal(","), *spelt),
        }
        rest = sql.columns(map(unquoted, marginal.named_selects[len(target) :]))
        return sql.select(columns | rest, marginal)
