"""Each result in its three forms: text to read, one table, and a JSON document."""

from collections.abc import Iterator
from decimal import Decimal
from typing import Any, Protocol

import pyarrow as pa

from bjt_sql.algebra.algebras import Total
from bjt_sql.display.cells import is_number, show_measure, state_text
from bjt_sql.display.text import (
    aligned,
    bar,
    count,
    domain,
    draw_tree,
    from_logarithm,
    full_scale,
    largest,
    printable,
    show,
)
from bjt_sql.engines.base import arrow_table
from bjt_sql.errors import InputError
from bjt_sql.model.names import distinct_names
from bjt_sql.model.questions import Target
from bjt_sql.model.states import label_of
from bjt_sql.tables.frames import python_values
from bjt_sql.tables.writing import cell_text, rows_of
from bjt_sql.tasks.best import Best
from bjt_sql.tasks.plan import Plan
from bjt_sql.tasks.results import Marginals, outcome_of


class Report(Protocol):
    """A command's result, in each of the forms that --format and -o can ask for."""

    def lines(self, *, terminal: bool = False) -> Iterator[str]:
        """Yield the lines of text to read. A `terminal` may also get bars."""

    def table(self) -> pa.Table:
        """Return the result as one table, for CSV and Parquet."""

    def document(self) -> dict[str, Any]:
        """Return the result as a JSON document."""


def _amount_lines(name: str, value: object, logarithm: float | None) -> Iterator[str]:
    """Yield the line for a total or a value, and one for its logarithm if it has one.

    The amount is then written from the logarithm, since `value` may have left the range of a
    double.
    """
    if logarithm is None:
        yield f"{name}  {label_of(value)}"
    else:
        yield f"{name}      {from_logarithm(logarithm)}"
        yield f"log {name}  {logarithm:.10g}"


def _one_row(cells: dict[str, Any]) -> pa.Table:
    """Return a table of one row, with a column for each key.

    An integer of over 64 bits becomes a decimal, since Arrow infers no type for it.
    """
    huge = {k: Decimal(v) for k, v in cells.items() if type(v) is int and abs(v) >= 2**63}
    return pa.Table.from_pylist([cells | huge])


class TotalReport:
    """The report of `bjt total`, which also ends that of `bjt marginals`."""

    def __init__(self, total: Total) -> None:
        self._total = total

    def lines(self, *, terminal: bool = False) -> Iterator[str]:
        total = self._total
        if total.totals is not None:
            rows = [[printable(name), show_measure(value)] for name, value in total.totals.items()]
            yield from aligned(["measure", "total"], rows, [False, True])
            return
        yield from _amount_lines("total", total.total, total.log_total)
        if total.conflict is not None:
            yield f"conflict   {total.conflict:.6g}"

    def table(self) -> pa.Table:
        return _one_row(dict(self._total.totals or self.document()))

    def document(self) -> dict[str, Any]:
        document = {name: value for name, value in vars(self._total).items() if value is not None}
        if "log_total" in document and "conflict" not in document:
            del document["total"]  # Unlike its logarithm, it may have left the range of a double.
        return document


class BestReport:
    """The report of `bjt best`: each variable's state, and the value."""

    def __init__(self, best: Best) -> None:
        self._best = best

    def lines(self, *, terminal: bool = False) -> Iterator[str]:
        rows = [list(map(show, row)) for row in rows_of(self.table())]
        yield from aligned(["variable", "state"], rows, [False, False])
        yield ""
        yield from _amount_lines("value", self._best.value, self._best.log_value)

    def table(self) -> pa.Table:
        rows = [(name, state_text(state)) for name, state in self._best.configuration.items()]
        return arrow_table(rows, {"variable": pa.string(), "state": pa.string()})

    def document(self) -> dict[str, Any]:
        best = self._best
        value = {"value": best.value} if best.log_value is None else {"log_value": best.log_value}
        return {"algebra": best.algebra, **value, "configuration": best.configuration}


class TableReport:
    """The report of a plain table, for `bjt query` and `bjt sample`."""

    def __init__(self, table: pa.Table) -> None:
        self._table = table

    def lines(self, *, terminal: bool = False) -> Iterator[str]:
        rows = [
            [show(None if cell is None else cell_text(cell)) for cell in row]
            for row in rows_of(self._table)
        ]
        yield from aligned(
            self._table.column_names, rows, list(map(is_number, self._table.schema.types))
        )

    def table(self) -> pa.Table:
        return self._table

    def document(self) -> dict[str, Any]:
        return {"columns": self._table.column_names, "rows": rows_of(self._table, documents=True)}


def table_of(frame: Any) -> pa.Table:
    """Convert a pandas DataFrame to an Arrow table, without its index or pandas' metadata."""
    return pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()


class InfluenceReport(TableReport):
    """The report of `bjt influence`: its table, with a bar for each row on a terminal."""

    def lines(self, *, terminal: bool = False) -> Iterator[str]:
        rows = rows_of(self._table)
        cells = [list(map(show, row)) for row in rows]
        head, *body = aligned(self._table.column_names, cells, [False, False, True])
        yield head
        scale = largest(bits for *_, bits in rows)
        for line, (*_, bits) in zip(body, rows, strict=True):
            yield f"{line}  {bar(bits, scale)}".rstrip() if terminal else line


class MarginalsReport:
    """The report of `bjt marginals`. Under `belief`, `measure` lists "mass", "bel" or "pl"."""

    def __init__(self, marginals: Marginals, measure: str = "mass") -> None:
        self._outcome = outcome = outcome_of(marginals)
        self._total = TotalReport(outcome.total)
        if measure != "mass" and outcome.total.conflict is None:
            raise InputError(
                f"--measure {measure} belongs to the belief algebra; add --algebra belief"
            )
        self._values = outcome.measures or ("value",)
        """The names of each table's last columns."""
        self._given = outcome.subject.query.given
        self._tables = {
            self._given + target: listing.table()
            if measure == "mass"
            else self._measure(target, measure)
            for target, listing in outcome.tables.items()
        }
        """Each marginal's table, by its variables, of which the given ones come first."""

    def _bars_and_marks(self, table: pa.Table) -> Iterator[str]:
        """Yield what a terminal shows after each row: a bar, and "observed" or "set" if so.

        The bar is that of the first measure.
        """
        table = table.select(range(table.num_columns - len(self._values) + 1))
        has_bars = is_number(table.field(-1).type) or not self._outcome.measures
        scale = full_scale(table.columns[-1].to_pylist() if has_bars else [])
        marks = self._outcome.marks
        for *states, value in rows_of(table):
            marked: dict[str, list[str]] = {}
            for name, state in zip(table.column_names, states, strict=False):
                if name in marks and marks[name][0] == state_text(state):
                    marked.setdefault(marks[name][1], []).append(printable(name))
            notes = list(marked)
            if len(states) > 1:
                notes = [f"{', '.join(names)} {word}" for word, names in marked.items()]
            yield f"  {bar(value if has_bars else 0, scale)} {'; '.join(notes)}".rstrip()

    def _measure(self, target: Target, measure: str) -> pa.Table:
        """Return a target's states, with their "bel" or "pl" as the column "value"."""
        table = self._outcome.beliefs[target]
        return pa.table([*table.columns[: len(target)], table[measure]], names=[*target, "value"])

    def lines(self, *, terminal: bool = False) -> Iterator[str]:
        for table in self._tables.values():
            states = table.num_columns - len(self._values)
            rows = [
                [*(show(state_text(s)) for s in row[:states]), *map(show_measure, row[states:])]
                for row in rows_of(table)
            ]
            is_value = [index >= states for index in range(table.num_columns)]
            head, *body = aligned(table.column_names, rows, is_value)
            yield head
            if terminal:
                yield from map("".join, zip(body, self._bars_and_marks(table), strict=True))
            else:
                yield from body
            yield ""
        for target, name in self._outcome.into_tables.items():
            yield printable(f"{','.join(target)} is in the table {name}")
        yield from self._total.lines()

    def table(self) -> pa.Table:
        """Return all marginals as one table, or the total if there are none.

        Single variables give the columns variable, state (as text) and value. With a joint, each
        variable has a column of its own, after a column "marginal" if there are several targets,
        and belief adds a column "focal". Measures take the place of the value. Names that would
        clash are made distinct.
        """
        if not self._tables:
            return self._total.table()
        if all(len(target) == 1 for target in self._tables):
            *_, variable, state = distinct_names([*self._values, "variable", "state"])
            parts = []
            for (name,), table in self._tables.items():
                states = map(state_text, python_values(table.field(0), table[0]))
                rest = table.set_column(0, state, pa.array(states, pa.string()))
                parts.append(rest.add_column(0, variable, pa.repeat(name, len(table))))
            return pa.concat_tables(parts, promote_options="permissive")
        variables = list(dict.fromkeys(name for target in self._tables for name in target))
        *names, focal, marginal = distinct_names([*variables, *self._values, "focal", "marginal"])
        names, values = names[: len(variables)], names[len(variables) :]
        renamed = dict(zip(variables, names, strict=True))
        parts = []
        for target, table in self._tables.items():
            last = values if table.num_columns == len(target) + len(values) else [focal, *values]
            named = table.rename_columns([*map(renamed.get, target), *last])
            parts.append(named.append_column(marginal, pa.repeat(",".join(target), len(table))))
        whole = pa.concat_tables(parts, promote_options="permissive")
        return whole.select([*([marginal] if len(parts) > 1 else []), *names, *last])

    def document(self) -> dict[str, Any]:
        marginals: list[dict[str, Any]] = []
        for target, table in self._tables.items():
            measures = ("bel", "pl") if self._outcome.beliefs else ()
            others = {name: rows_of(self._measure(target, name)) for name in measures}
            marginals.append({"variables": target, "rows": rows_of(table), **others})
        for target, name in self._outcome.into_tables.items():
            marginals.append({"variables": self._given + target, "table": name})
        given = {"given": self._given} if self._given else {}
        named = {"measures": self._values} if self._outcome.measures else {}
        return {**self._total.document(), **named, **given, "marginals": marginals}


def _operand_name(origin: dict[str, Any]) -> str:
    """Name an operand of a plan's document: "#3" for a step, a valuation, or "evidence on x"."""
    if "step" in origin:
        return f"#{origin['step']}"
    return printable(
        origin["valuation"] if "valuation" in origin else f"evidence on {origin['evidence']}"
    )


class PlanReport:
    """The report of `bjt plan`: the work saved, the tree, and a table of the steps."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan.to_dict()

    def _node_line(self, number: int) -> str:
        """Return a node's line in the drawn tree: its number, its variables and any valuation."""
        node = self._plan["nodes"][number]
        valuation = f"  {_operand_name(node)}" if "valuation" in node or "evidence" in node else ""
        return f"{number} {domain(node['variables'])}{valuation}"

    def lines(self, *, terminal: bool = False) -> Iterator[str]:
        plan = self._plan
        rows = [
            [name, count(work["combinations"]), count(work["configurations"])]
            for name, work in [("binary", plan), ("non-binary", plan["non_binary"])]
        ]
        yield from aligned(
            ["join tree", "combinations", "configurations"], rows, [False, True, True]
        )
        yield ""
        most_rows = max((step["estimated_rows"] for step in plan["steps"]), default=0)
        yield (
            f"{len(plan['nodes']):,} nodes, {len(plan['steps']):,} steps, largest table "
            f"about {count(most_rows)} rows"
        )
        yield f"deletion sequence: {', '.join(map(printable, plan['order']))}"
        yield ""
        yield from draw_tree(len(plan["nodes"]), plan["edges"], self._node_line)
        yield ""
        table = self.table()
        rows = [[count(c) if isinstance(c, int) else c for c in row] for row in rows_of(table)]
        yield from aligned(table.column_names, rows, list(map(is_number, table.schema.types)))
        if "kept" in plan:
            yield ""
            yield from self._kept_lines()

    def _kept_lines(self) -> Iterator[str]:
        """Yield a table of the kept messages, with a line for each joint."""
        rows = []
        for register in self._plan["kept"]:
            evidence = ", ".join(f"{name} {text}" for name, text in register["evidence"].items())
            shared = [evidence, ", ".join(register["values"]), register["state"]]
            for joint in register["joints"]:
                size = count(joint["rows"])
                rows.append([domain(joint["variables"]), size, *map(printable, shared)])
        header = ["kept message", "rows", "under evidence", "of", "state"]
        yield from aligned(header, rows, [False, True, False, False, False])
        yield f"{count(sum(register['bytes'] for register in self._plan['kept']))} bytes are kept"

    def table(self) -> pa.Table:
        steps = self._plan["steps"]
        table = pa.table(
            {
                "step": [step["id"] for step in steps],
                "node": [step["node"] for step in steps],
                "operands": [" * ".join(map(_operand_name, step["operands"])) for step in steps],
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
