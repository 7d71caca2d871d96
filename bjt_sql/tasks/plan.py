"""`plan`: the tree, the steps, and what the binary tree saves."""

import copy
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.script_tables import ScriptTables
from bjt_sql.display.html import page, plan_html
from bjt_sql.display.pictures import ON_A_PAGE, Subject, draw
from bjt_sql.engines.dialects import find_dialect
from bjt_sql.files.atomic import replacing
from bjt_sql.inference.backend import Backend
from bjt_sql.inference.columnar.script import Script
from bjt_sql.inference.conditioning import Conditioned, Finding, condition
from bjt_sql.inference.interventions import resolved
from bjt_sql.inference.relational.backend import FusedScript, RelationalBackend, can_fuse
from bjt_sql.inference.relational.translation import FusedPlan
from bjt_sql.kept.keeper import Keeper
from bjt_sql.kept.store import Store
from bjt_sql.model.questions import Question
from bjt_sql.planner.operation_counts import Work, binary_combinations, non_binary_combinations
from bjt_sql.planner.problem import Domain
from bjt_sql.planner.search import PlannedTree
from bjt_sql.planner.steps import Step


class Plan:
    """The binary join tree for a query and its pairwise steps, as `Network.plan` returns them.

    Nothing has been run. A plan is a value: changing or closing the network leaves it as it was.
    """

    def __init__(
        self, conditioned: Conditioned, planned: PlannedTree, tables: ScriptTables
    ) -> None:
        self._conditioned, self._planned, self._tables = conditioned, planned, tables
        self._names = conditioned.names
        self._kept: list[dict[str, Any]] = []

    @cached_property
    def _work(self) -> Work:
        """The number of combinations in the binary tree, and of the configurations they cover."""
        return Work.of(self._conditioned.problem, binary_combinations(self._planned.schedule))

    @property
    def combinations(self) -> int:
        """The number of steps that combine two valuations."""
        return self._work.combinations

    def sql(self, dialect: str | None = None) -> str:
        """Return a SQL script that runs the plan, and whose last statement lists the marginals.

        `dialect` is "duckdb", "postgres" or "spark", and by default that of the network's database.
        """
        return self._script(dialect).text()

    def _script(self, dialect: str | None) -> Script:
        """Build the script in this dialect, with steps fused if it reads the user's own tables."""
        language = find_dialect(dialect or self._tables.dialect)
        self._conditioned.algebra.check_dialect(language)
        # A store has merged the rows that a fused plan would count one by one.
        is_fused = isinstance(self._planned, FusedPlan) and self._tables.are_in_place(language)
        script = FusedScript if is_fused else Script
        return script(
            self._conditioned, self._planned, language, *self._tables.readable_in(language)
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the plan as the document that `bjt plan --format json` prints.

        It has the tree's "nodes" and "edges", the deletion sequence as "order", the "steps", and
        where the "marginals" come from. "combinations" and "configurations" measure the work, and
        "non_binary" has the same two for a join tree that is not binary. If there are kept
        messages, "kept" describes them.
        """
        problem, planned = self._conditioned.problem, self._planned
        numbers = {step: number for number, step in enumerate(planned.schedule.steps, 1)}
        baseline = Work.of(problem, non_binary_combinations(problem, planned.sequence))

        def origin(step: Step | None) -> dict[str, Any] | None:
            """Describe an operand or a result: as an input, or by the number of its step."""
            if step is None:
                return None
            return self._describe_input(step.valuation) or {"step": numbers[step]}

        statements = self._statement_numbers()
        nodes, edges = planned.tree.nodes, planned.tree.edges()
        wanted = zip(self._conditioned.query.targets, planned.schedule.marginals, strict=True)
        return {
            "nodes": [
                {
                    "id": node.id,
                    "variables": self._variable_names(node.domain),
                    **self._describe_input(node.valuation),
                }
                for node in nodes
            ],
            "edges": list(map(list, edges)),
            "edge_configurations": [
                problem.configurations(nodes[a].domain & nodes[b].domain) for a, b in edges
            ],
            "combinations": self._work.combinations,
            "configurations": self._work.configurations,
            "non_binary": vars(baseline),
            "order": [self._names[variable] for variable in planned.sequence],
            "steps": [
                {
                    "id": number,
                    "node": step.node,
                    "operands": [origin(operand) for operand in step.operands],
                    "combined": self._variable_names(step.scope),
                    "configurations": problem.configurations(step.scope),
                    "variables": self._variable_names(step.domain),
                    "estimated_rows": round(step.rows),
                    **({"statements": statements.get(step, [])} if statements else {}),
                }
                for step, number in numbers.items()
            ],
            "marginals": [{"variables": list(t), "from": origin(step)} for t, step in wanted],
            **({"kept": copy.deepcopy(self._kept)} if self._kept else {}),
        }

    def _statement_numbers(self) -> dict[Step, list[int]]:
        """Return the numbers of the statements that compute each step. Empty unless fused."""
        planned = self._planned
        numbers: dict[Step, list[int]] = {}
        if isinstance(planned, FusedPlan) and can_fuse(self._conditioned.arithmetic()):
            for number, stage in enumerate(planned.fusion.stages, 1):
                for step in planned.steps_of(stage):
                    numbers.setdefault(step, []).append(number)
        return numbers

    def _repr_html_(self) -> str:
        """Show the plan's join tree in a notebook."""
        return plan_html(self.to_dict())

    def _variable_names(self, domain: Domain) -> list[str]:
        return [self._names[variable] for variable in sorted(domain)]

    def _describe_input(self, valuation: int | None) -> dict[str, str]:
        """Return {"valuation": name} or {"evidence": name} for an input's index; {} for None."""
        if valuation is None:
            return {}
        source = self._conditioned.inputs[valuation]
        return {"evidence" if isinstance(source, Finding) else "valuation": source.name}

    def __repr__(self) -> str:
        nodes, steps = len(self._planned.tree.nodes), len(self._planned.schedule.steps)
        return f"<Plan: {nodes:,} nodes, {steps:,} steps, {self.combinations:,} combinations>"


def _condition(
    catalog: Catalog, backend: Backend, question: Question
) -> tuple[Conditioned, ScriptTables]:
    """Return the problem under the evidence, and its tables as a script reads them.

    Barren nodes are kept, so that a plan shows every step. Neither result holds a connection.
    """
    snapshot, query = resolved(backend, question)
    conditioned = condition(snapshot.detached(), query, backend.algebra, prune_barren=False)
    return conditioned, ScriptTables(catalog, snapshot, backend.export())


def make_plan(catalog: Catalog, backend: Backend, question: Question) -> Plan:
    """Plan the marginals that the question asks for, and run nothing."""
    conditioned, tables = _condition(catalog, backend, question)
    return Plan(conditioned, backend.plan(conditioned), tables)


def add_kept_messages(plan: Plan, catalog: Catalog, store: Store) -> None:
    """Have a plan describe the network's kept messages, and whether each is current."""
    if store.registers:
        with Keeper.open(store, catalog, writing=False) as keeper:
            plan._kept = keeper.described()


def timed_plan_document(catalog: Catalog, question: Question) -> dict[str, Any]:
    """Run the plan where the tables lie, and return its document with SQL, rows and seconds."""
    with RelationalBackend.open(catalog) as backend:
        conditioned, tables = _condition(catalog, backend, question)
        with backend.propagate(conditioned, force=question.force) as propagation:
            plan = Plan(conditioned, propagation.planned, tables)
            return _document_with_sql(plan, propagation.timings)


def write_plan_page(path: Path, plan: Plan) -> None:
    """Write the HTML page of a plan that has not been run: the network, the tree and the SQL."""
    conditioned = plan._conditioned
    subject = Subject(conditioned.snapshot, conditioned.query, conditioned.algebra)
    html = page(draw(subject, ON_A_PAGE), _document_with_sql(plan, {}))
    with replacing(path) as draft:
        draft.write_text(html, encoding="utf-8")


def _document_with_sql(plan: Plan, timings: Mapping[Step, tuple[int, float]]) -> dict[str, Any]:
    """Return `plan.to_dict()` with each step's "sql", and any "rows" and "seconds" in `timings`."""
    document, script = plan.to_dict(), plan._script(None)
    for entry, step in zip(document["steps"], plan._planned.schedule.steps, strict=True):
        entry["sql"] = script.query(step) or "-- It has no query of its own."
        if step in timings:
            entry["rows"], entry["seconds"] = timings[step]
    return document
