"""Each result in its three forms: text to read, one table, and a JSON document."""

from collections.abc import Iterator
from decimal import Decimal
from typing import Any, Protocol

import pyarrow as pa

from bjt_sql.algebra.algebras import Total
from bjt_sql.display.text import (
    aligned,
    bar,
    count,
    from_logarithm,
    full_scale,
    largest,
    printable,
    show,
)
from bjt_sql.display.trees import domain, draw_tree
from bjt_sql.engines.base import arrow_table
from bjt_sql.errors import InputError
from bjt_sql.model.names import distinct_names
from bjt_sql.model.questions import Target
from bjt_sql.model.states import label_of
from bjt_sql.tables.frames import cells_of
from bjt_sql.tables.writing import cell_text, rows_of
from bjt_sql.tasks.best import Best
from bjt_sql.tasks.plan import Plan
from bjt_sql.tasks.results import Marginals, outcome_of


class Report(Protocol):
    def lines(self, *, terminal: bool = False) -> Iterator[str]: ...
    def table(self) -> pa.Table: ...
    def document(self) -> dict[str, Any]: ...


def _label(state: object) -> str | None:
    if isinstance(state, bytes | list | dict | pa.MonthDayNano):
        return cell_text(state)
    return None if state is None else label_of(state)


def _is_number(kind: pa.DataType) -> bool:
    return bool(
        pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    )


def _amount(name: str, value: object, logarithm: float | None) -> Iterator[str]:
    if logarithm is None:
        yield f"{name}  {label_of(value)}"
    else:
        yield f"{name}      {from_logarithm(logarithm)}"
        yield f"log {name}  {logarithm:.10g}"


def _one_row(cells: dict[str, Any]) -> pa.Table:
    """Arrow infers no integer of over 64 bits, but takes a decimal."""
    huge = {k: Decimal(v) for k, v in cells.items() if type(v) is int and abs(v) >= 2**63}
    return pa.Table.from_pylist([cells | huge])


class TotalReport:
    def __init__(self, total: Total) -> None:
        self._total = total

    def lines(self, *, terminal: bool = False) -> Iterator[str]:
        total = self._total
        yield from _amount("total", total.total, total.log_total)
        if total.conflict is not None:
            yield f"conflict   {total.conflict:.6g}"

    def table(self) -> pa.Table:
        return _one_row(self.document())

    def document(self) -> dict[str, Any]:
        found = {name: value for name, value in vars(self._total).items() if value is not None}
        if "log_total" in found and "conflict" not in found:
            del found["total"]  # It may have left the range of a double.
        return found


class BestReport:
    def __init__(self, best: Best) -> None:
        self._best = best

    def lines(self, *, terminal: bool = False) -> Iterator[str]:
        rows = [list(map(show, row)) for row in rows_of(self.table())]
        yield from aligned(["variable", "state"], rows, [False, False])
        yield ""
        yield from _amount("value", self._best.value, self._best.log_value)

    def table(self) -> pa.Table:
        rows = [(name, _label(state)) for name, state in self._best.configuration.items()]
        return arrow_table(rows, {"variable": pa.string(), "state": pa.string()})

    def document(self) -> dict[str, Any]:
        best = self._best
        value = {"value": best.value} if best.log_value is None else {"log_value": best.log_value}
        return {"algebra": best.algebra, **value, "configuration": best.configuration}


class QueryReport:
    def __init__(self, table: pa.Table) -> None:
        self._table = table

    def lines(self, *, terminal: bool = False) -> Iterator[str]:
        rows = [
            [show(None if cell is None else cell_text(cell)) for cell in row]
            for row in rows_of(self._table)
        ]
        yield from aligned(
            self._table.column_names, rows, list(map(_is_number, self._table.schema.types))
        )

    def table(self) -> pa.Table:
        return self._table

    def document(self) -> dict[str, Any]:
        return {"columns": self._table.column_names, "rows": rows_of(self._table, documents=True)}


def table_of(frame: Any) -> pa.Table:
    return pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()


class InfluenceReport(QueryReport):
    def lines(self, *, terminal: bool = False) -> Iterator[str]:
        rows, table = rows_of(self._table), self._table
        cells = [list(map(show, row)) for row in rows]
        head, *body = aligned(table.column_names, cells, [False, False, True])
        yield head
        scale = largest(bits for *_, bits in rows)
        for line, (*_, bits) in zip(body, rows, strict=True):
            yield f"{line}  {bar(bits, scale)}".rstrip() if terminal else line


class MarginalsReport:
    def __init__(self, marginals: Marginals, measure: str = "mass") -> None:
        self._outcome = outcome = outcome_of(marginals)
        self._total = TotalReport(outcome.total)
        if measure != "mass" and outcome.total.conflict is None:
            raise InputError(
                f"--measure {measure} belongs to the belief algebra; add --algebra belief"
            )
        self._given = outcome.subject.query.given
        self._tables = {
            self._given + target: listing.table()
            if measure == "mass"
            else self._measure(target, measure)
            for target, listing in outcome.tables.items()
        }

    def _pictures(self, table: pa.Table) -> Iterator[str]:
        """What a terminal shows after each row."""
        scale, marks = full_scale(table.columns[-1].to_pylist()), self._outcome.marks
        for *states, value in rows_of(table):
            marked: dict[str, list[str]] = {}
            for name, state in zip(table.column_names, states, strict=False):
                if name in marks and marks[name][0] == _label(state):
                    marked.setdefault(marks[name][1], []).append(printable(name))
            notes = (f"{', '.join(n)} {word}" if states[1:] else word for word, n in marked.items())
            yield f"  {bar(value, scale)} {'; '.join(notes)}".rstrip()

    def _measure(self, target: Target, measure: str) -> pa.Table:
        table = self._outcome.measures[target]
        return pa.table([*table.columns[: len(target)], table[measure]], names=[*target, "value"])

    def lines(self, *, terminal: bool = False) -> Iterator[str]:
        for table in self._tables.values():
            rows = [[*(show(_label(s)) for s in row[:-1]), show(row[-1])] for row in rows_of(table)]
            head, *body = aligned(
                table.column_names, rows, [*[False] * (table.num_columns - 1), True]
            )
            yield head
            yield from (
                map("".join, zip(body, self._pictures(table), strict=True)) if terminal else body
            )
            yield ""
        for target, name in self._outcome.left.items():
            yield printable(f"{','.join(target)} is in the table {name}")
        yield from self._total.lines()

    def table(self) -> pa.Table:
        """A row for each state of each variable or, with a joint, a column for each variable."""
        if not self._tables:
            return self._total.table()
        if all(len(target) == 1 for target in self._tables):
            parts = []
            for (name,), table in self._tables.items():
                states = pa.array(map(_label, cells_of(table.field(0), table[0])), pa.string())
                rest = table.set_column(0, "state", states)
                parts.append(rest.add_column(0, "variable", pa.repeat(name, len(table))))
            return pa.concat_tables(parts, promote_options="permissive")
        variables = list(dict.fromkeys(name for target in self._tables for name in target))
        *names, focal, value, marginal = distinct_names([*variables, "focal", "value", "marginal"])
        renamed, parts = dict(zip(variables, names, strict=True)), []
        for target, table in self._tables.items():
            last = [focal, value][len(target) - table.num_columns :]
            named = table.rename_columns([*map(renamed.get, target), *last])
            parts.append(named.append_column(marginal, pa.repeat(",".join(target), len(table))))
        whole = pa.concat_tables(parts, promote_options="permissive")
        return whole.select([*([marginal] if len(parts) > 1 else []), *names, *last])

    def document(self) -> dict[str, Any]:
        marginals: list[dict[str, Any]] = []
        for target, table in self._tables.items():
            measures = ("bel", "pl") if self._outcome.measures else ()
            others = {name: rows_of(self._measure(target, name)) for name in measures}
            marginals.append({"variables": target, "rows": rows_of(table), **others})
        for target, name in self._outcome.left.items():
            marginals.append({"variables": self._given + target, "table": name})
        given = {"given": self._given} if self._given else {}
        return {**self._total.document(), **given, "marginals": marginals}


def _origin(origin: dict[str, Any]) -> str:
    if "step" in origin:
        return f"#{origin['step']}"
    return printable(
        origin["valuation"] if "valuation" in origin else f"evidence on {origin['evidence']}"
    )


class PlanReport:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan.to_dict()

    def _node(self, number: int) -> str:
        node = self._plan["nodes"][number]
        held = f"  {_origin(node)}" if "valuation" in node or "evidence" in node else ""
        return f"{number} {domain(node['variables'])}{held}"

    def lines(self, *, terminal: bool = False) -> Iterator[str]:
        plan, other = self._plan, self._plan["non_binary"]
        rows = [
            [name, count(work["combinations"]), count(work["configurations"])]
            for name, work in [("binary", plan), ("non-binary", other)]
        ]
        yield from aligned(
            ["join tree", "combinations", "configurations"], rows, [False, True, True]
        )
        yield ""
        largest = max((step["estimated_rows"] for step in plan["steps"]), default=0)
        yield (
            f"{len(plan['nodes']):,} nodes, {len(plan['steps']):,} steps, largest table "
            f"about {count(largest)} rows"
        )
        yield f"deletion sequence: {', '.join(map(printable, plan['order']))}"
        yield ""
        yield from draw_tree(len(plan["nodes"]), plan["edges"], self._node)
        yield ""
        table = self.table()
        rows = [[count(c) if isinstance(c, int) else c for c in row] for row in rows_of(table)]
        yield from aligned(table.column_names, rows, list(map(_is_number, table.schema.types)))

    def table(self) -> pa.Table:
        steps = self._plan["steps"]
        table = pa.table(
            {
                "step": [step["id"] for step in steps],
                "node": [step["node"] for step in steps],
                "operands": [" * ".join(map(_origin, step["operands"])) for step in steps],
                "combined on": [domain(step["combined"]) for step in steps],
                "marginalized to": [domain(step["variables"]) for step in steps],
                "rows": [min(step["estimated_rows"], 2**63 - 1) for step in steps],
            }
        )
        if not any("statements" in step for step in steps):
            return table
        statements = [", ".join(map(str, step["statements"])) for step in steps]
        return table.append_column("in statement", pa.array(statements))

    def document(self) -> dict[str, Any]:
        return self._plan
