"""Each result in its three forms: text to read, one table, and a JSON document."""

from collections.abc import Iterator
from typing import Any, Protocol

import pyarrow as pa

from bjt_sql.display.text import aligned, count, from_logarithm, printable, show
from bjt_sql.model.names import distinct_names
from bjt_sql.model.states import label_of
from bjt_sql.outputs.tables import rows_of
from bjt_sql.tasks.marginals import Marginals, Total
from bjt_sql.tasks.plan import Plan


class Report(Protocol):
    def lines(self) -> Iterator[str]: ...
    def table(self) -> pa.Table: ...
    def document(self) -> dict[str, Any]: ...


def _label(state: object) -> str | None:
    return None if state is None else label_of(state)


class TotalReport:
    def __init__(self, total: Total | Marginals) -> None:
        self._total = total

    def lines(self) -> Iterator[str]:
        yield f"total      {from_logarithm(self._total.log_total)}"
        yield f"log total  {self._total.log_total:.10g}"

    def table(self) -> pa.Table:
        return pa.Table.from_pylist([self.document()])

    def document(self) -> dict[str, Any]:
        return {"algebra": self._total.algebra, "log_total": self._total.log_total}


class MarginalsReport:
    def __init__(self, marginals: Marginals) -> None:
        self._total = TotalReport(marginals)
        self._tables = [marginals.to_arrow(target) for target in marginals]

    def lines(self) -> Iterator[str]:
        for table in self._tables:
            rows = [[*(show(_label(s)) for s in row[:-1]), show(row[-1])] for row in rows_of(table)]
            yield from aligned(table.column_names, rows, [*[False] * (table.num_columns - 1), True])
            yield ""
        yield from self._total.lines()

    def table(self) -> pa.Table:
        """A row for each state of each variable or, with a joint, a column for each variable."""
        targets = [table.column_names[:-1] for table in self._tables]
        if all(len(target) == 1 for target in targets):
            rows = [(t.column_names[0], _label(s), v) for t in self._tables for s, v in rows_of(t)]
            schema = pa.schema(
                {"variable": pa.string(), "state": pa.string(), "value": pa.float64()}
            )
            return pa.table(list(zip(*rows, strict=True)) or [[], [], []], schema=schema)
        variables = list(dict.fromkeys(name for target in targets for name in target))
        *names, value, marginal = distinct_names([*variables, "value", "marginal"])
        renamed = dict(zip(variables, names, strict=True))
        parts = [
            table.rename_columns([*map(renamed.get, target), value]).append_column(
                marginal, pa.repeat(",".join(target), table.num_rows)
            )
            for table, target in zip(self._tables, targets, strict=True)
        ]
        whole = pa.concat_tables(parts, promote_options="default")
        return whole.select([*([marginal] if len(parts) > 1 else []), *names, value])

    def document(self) -> dict[str, Any]:
        marginals = [{"variables": t.column_names[:-1], "rows": rows_of(t)} for t in self._tables]
        return {**self._total.document(), "marginals": marginals}


def _domain(names: list[str]) -> str:
    return "{" + ", ".join(map(printable, names)) + "}"


def _origin(origin: dict[str, Any]) -> str:
    if "step" in origin:
        return f"#{origin['step']}"
    return printable(
        origin["valuation"] if "valuation" in origin else f"evidence on {origin['evidence']}"
    )


class PlanReport:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan.to_dict()

    def lines(self) -> Iterator[str]:
        plan, other = self._plan, self._plan["non_binary"]
        rows = [
            [name, count(work["combinations"]), count(work["configurations"])]
            for name, work in [("binary", plan), ("non-binary", other)]
        ]
        yield from aligned(
            ["join tree", "combinations", "configurations"], rows, [False, True, True]
        )
        yield ""
        yield f"{len(plan['nodes']):,} nodes, {len(plan['steps']):,} steps"
        yield f"deletion sequence: {', '.join(map(printable, plan['order']))}"
        yield ""
        table = self.table()
        rows = [[count(c) if isinstance(c, int) else c for c in row] for row in rows_of(table)]
        yield from aligned(table.column_names, rows, [True, True, False, False, False, True])

    def table(self) -> pa.Table:
        steps = self._plan["steps"]
        return pa.table(
            {
                "step": [step["id"] for step in steps],
                "node": [step["node"] for step in steps],
                "operands": [" * ".join(map(_origin, step["operands"])) for step in steps],
                "combined on": [_domain(step["combined"]) for step in steps],
                "marginalized to": [_domain(step["variables"]) for step in steps],
                "rows": [min(step["estimated_rows"], 2**63 - 1) for step in steps],
            }
        )

    def document(self) -> dict[str, Any]:
        return self._plan
