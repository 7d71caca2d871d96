"""A plan as a SQL script that needs no Python: one query for each step."""

import dataclasses
from collections.abc import Iterator

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import LOG_TOTAL, VALUE, ExtendedRange
from bjt_sql.catalog.coded import code_columns
from bjt_sql.catalog.in_place import InPlaceSnapshot, Readable
from bjt_sql.engines.base import Engine
from bjt_sql.engines.dialects import Dialect
from bjt_sql.inference.columnar.beliefs import FOCAL
from bjt_sql.inference.columnar.statements import POSITION, STATE, Statements
from bjt_sql.io.export import stored_names
from bjt_sql.model.questions import Target
from bjt_sql.model.types import TEXT
from bjt_sql.planner.steps import Step
from bjt_sql.sql import Expr, unquoted

_TARGET, _VARIABLE = unquoted("target"), unquoted("variable")
# Marginals listed by one statement; databases plan a very long union slowly.
_TARGETS_PER_TABLE = 50


def lasting_tables(snapshot: InPlaceSnapshot) -> dict[str, Readable] | None:
    """The valuations where they lie, if all are in a database."""
    found = {
        table.name: dataclasses.replace(table.readable, source=table.lasting)
        for table in snapshot.valuations
        if table.lasting is not None
    }
    return found if len(found) == len(snapshot.valuations) else None


def stored_tables(domains: dict[str, tuple[str, ...]], focal: set[str]) -> dict[str, Readable]:
    """The valuations as `save` would store them."""
    return {
        name: Readable(
            sql.table(stored.table),
            dict(zip(domains[name], map(sql.column, stored.columns), strict=True)),
            sql.column(stored.value),
            sql.column(FOCAL) if name in focal else None,
        )
        for name, stored in stored_names(domains, focal).items()
    }


def inline_tables(engine: Engine, snapshot: InPlaceSnapshot) -> dict[str, Readable]:
    """The valuations as lists of values in the script itself."""
    found = {}
    for table in snapshot.valuations:
        readable, names = table.readable, code_columns(len(table.variables) + 1)
        cells = [sql.cast(cell.copy(), TEXT) for cell in (*readable.cells.values(), readable.value)]
        where = [condition.copy() for condition in readable.where]
        rows = engine.run(sql.select(cells, readable.source.copy(), where=where))
        kinds = [*(snapshot.variables[name].type for name in table.variables), table.value_type]
        *typed, value = map(sql.cast, map(sql.column, names), kinds)
        source = sql.aliased(sql.values(rows or [(None,) * len(names)]), "listed", names)
        empty = () if rows else (sql.literal(False),)
        found[table.name] = Readable(
            source, dict(zip(table.variables, typed, strict=True)), value, where=empty
        )
    return found


class Script:
    def __init__(
        self, statements: Statements, dialect: Dialect, taken: set[str], where: str
    ) -> None:
        """A temporary table would hide any of the user's tables whose names are `taken`."""
        self._statements, self._dialect, self._where = statements, dialect, where
        self._prefix = "bjt_"
        while any(name.lower().startswith(self._prefix) for name in taken):
            self._prefix += "_"
        self._lines: list[Expr] = []
        self._queries: dict[Step, exp.Query] = {}

    def queries(self) -> dict[Step, str]:
        """That of each input and step that has one."""
        self._write()
        return {s: self._dialect.render(query, pretty=True) for s, query in self._queries.items()}

    def text(self) -> str:
        notes = [f"-- Marginals of a valuation network. Run this against {self._where}."]
        if isinstance(self._statements.arithmetic, ExtendedRange):
            notes.append("-- A number is value * 2^exponent, since products may not fit a double.")
        self._write()
        rendered = (f"{self._dialect.render(line, pretty=True)};" for line in self._lines)
        return "\n\n".join(["\n".join(notes), *rendered]) + "\n"

    def _create(self, name: str, query: exp.Query) -> exp.Table:
        table = sql.table(unquoted(self._prefix + name))
        self._lines += self._dialect.temporary_table(table.copy(), query)
        return table

    def _write(self) -> None:
        statements, schedule = self._statements, self._statements.schedule
        names = {step: f"input_{number}" for number, step in enumerate(schedule.inputs, 1)}
        names |= {step: f"step_{number}" for number, step in enumerate(schedule.steps, 1)}

        def create(step: Step, query: exp.Query) -> exp.Table:
            return self._create(names[step], self._queries.setdefault(step, query))

        for _ in statements.define(create):
            pass

        algebra = statements.algebra
        name = LOG_TOTAL if algebra.logarithmic else VALUE
        absent = (
            sql.literal(0) if algebra.exact else self._dialect.refusal("the evidence is impossible")
        )
        total = sql.select(
            {name: exp.Max(this=sql.column(name)), unquoted("found"): sql.count()},
            statements.final(schedule.total),
        )
        chosen = sql.when(sql.less(0, sql.column(unquoted("found"))), sql.column(name), absent)
        last = self._create("total", sql.select({name: chosen}, sql.aliased(total, "total")))

        parts = list(self._listings())
        if not parts:
            self._lines.append(sql.star(last))
            return
        tables = [
            self._create(f"marginals_{number}", sql.union_all(parts[start:][:_TARGETS_PER_TABLE]))
            for number, start in enumerate(range(0, len(parts), _TARGETS_PER_TABLE), 1)
        ]
        # A shell goes on after an error, so impossible evidence must also leave no rows here.
        possible = exp.Exists(this=sql.select([sql.literal(1)], statements.result(schedule.total)))
        whole = sql.union_all([sql.star(table) for table in tables])
        self._lines.append(
            sql.select(
                [_VARIABLE, STATE, *([FOCAL] if algebra.focal else []), VALUE],
                sql.aliased(whole, "marginals"),
                where=[] if algebra.exact else [possible],
                order=[_TARGET, POSITION],
            )
        )

    def _listings(self) -> Iterator[exp.Query]:
        statements = self._statements
        wanted = zip(
            statements.conditioned.query.targets, statements.schedule.marginals, strict=True
        )
        return (self._listing(n, target, step) for n, (target, step) in enumerate(wanted, 1))

    def _listing(self, number: int, target: Target, step: Step | None) -> exp.Query:
        marginal = self._statements.marginal(target, step)
        states, rest = marginal.named_selects[: len(target)], marginal.named_selects[len(target) :]
        texts = [sql.cast(sql.column(unquoted(state)), TEXT) for state in states]
        spelt = (sql.call("COALESCE", text, sql.literal("NULL")) for text in texts)
        columns = {
            _TARGET: sql.literal(number),
            _VARIABLE: sql.literal(",".join(target)),
            STATE: texts[0] if len(texts) == 1 else sql.call("CONCAT_WS", sql.literal(","), *spelt),
        }
        return sql.select(
            columns | sql.columns(map(unquoted, rest)), sql.aliased(marginal, "listed")
        )
