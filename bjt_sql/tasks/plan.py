"""`plan`: the tree, the steps, and what the binary tree saves."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.script_tables import ScriptTables
from bjt_sql.display.html import plan_html
from bjt_sql.display.pictures import Subject
from bjt_sql.engines.dialects import find_dialect
from bjt_sql.inference.backend import Backend
from bjt_sql.inference.columnar.script import Script
from bjt_sql.inference.conditioning import Conditioned, Finding, condition
from bjt_sql.inference.interventions import resolved
from bjt_sql.inference.relational.backend import FusedScript, RelationalBackend, can_fuse
from bjt_sql.inference.relational.translation import FusedPlan
from bjt_sql.model.questions import Question
from bjt_sql.planner.operation_counts import Work, binary_combinations, non_binary_combinations
from bjt_sql.planner.problem import Domain
from bjt_sql.planner.search import PlannedTree
from bjt_sql.planner.steps import Step


class Plan:
    """The binary join tree for a query, and its pairwise steps. Nothing has been run.

    It is a value: changing or closing the network leaves it as it was.
    """

    def __init__(
        self, conditioned: Conditioned, planned: PlannedTree, tables: ScriptTables
    ) -> None:
        self._conditioned, self._planned, self._tables = conditioned, planned, tables
        self._names = conditioned.names

    @cached_property
    def _work(self) -> Work:
        return Work.of(self._conditioned.problem, binary_combinations(self._planned.schedule))

    @property
    def combinations(self) -> int:
        """How many steps combine two valuations."""
        return self._work.combinations

    def sql(self, dialect: str | None = None) -> str:
        """A script that runs the plan, and whose last statement lists the marginals."""
        return self._script(dialect).text()

    def _script(self, dialect: str | None) -> Script:
        language = find_dialect(dialect or self._tables.dialect)
        self._conditioned.algebra.check_dialect(language)
        # A store has merged the rows that a fused plan would count one by one.
        is_fused = isinstance(self._planned, FusedPlan) and self._tables.are_in_place(language)
        script = FusedScript if is_fused else Script
        return script(
            self._conditioned, self._planned, language, *self._tables.readable_in(language)
        )

    def to_dict(self) -> dict[str, Any]:
        """What `bjt plan --format json` prints."""
        problem, planned = self._conditioned.problem, self._planned
        numbers = {step: number for number, step in enumerate(planned.schedule.steps, 1)}
        baseline = Work.of(problem, non_binary_combinations(problem, planned.sequence))

        def origin(step: Step | None) -> dict[str, Any] | None:
            if step is None:
                return None
            return self._input(step.valuation) or {"step": numbers[step]}

        statements = self._statements()
        nodes, edges = planned.tree.nodes, planned.tree.edges()
        wanted = zip(self._conditioned.query.targets, planned.schedule.marginals, strict=True)
        return {
            "nodes": [
                {
                    "id": node.id,
                    "variables": self._named(node.domain),
                    **self._input(node.valuation),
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
                    "combined": self._named(step.scope),
                    "configurations": problem.configurations(step.scope),
                    "variables": self._named(step.domain),
                    "estimated_rows": round(step.rows),
                    **({"statements": statements.get(step, [])} if statements else {}),
                }
                for step, number in numbers.items()
            ],
            "marginals": [{"variables": list(t), "from": origin(step)} for t, step in wanted],
        }

    def _statements(self) -> dict[Step, list[int]]:
        """Number the statements that compute each step, if steps are fused."""
        planned, found = self._planned, dict[Step, list[int]]()
        if isinstance(planned, FusedPlan) and can_fuse(self._conditioned.arithmetic()):
            for number, stage in enumerate(planned.fusion.stages, 1):
                for step in planned.steps_of(stage):
                    found.setdefault(step, []).append(number)
        return found

    def _repr_html_(self) -> str:
        return plan_html(self.to_dict())

    def _named(self, domain: Domain) -> list[str]:
        return [self._names[variable] for variable in sorted(domain)]

    def _input(self, valuation: int | None) -> dict[str, str]:
        if valuation is None:
            return {}
        one = self._conditioned.inputs[valuation]
        return {"evidence": one.name} if isinstance(one, Finding) else {"valuation": one.name}

    def __repr__(self) -> str:
        nodes, steps = len(self._planned.tree.nodes), len(self._planned.schedule.steps)
        return f"<Plan: {nodes:,} nodes, {steps:,} steps, {self.combinations:,} combinations>"


def _condition(
    catalog: Catalog, backend: Backend, question: Question
) -> tuple[Conditioned, ScriptTables]:
    (snapshot, query), algebra = resolved(backend, question), backend.algebra
    conditioned = condition(snapshot.detached(), query, algebra, prune_barren=False)
    return conditioned, ScriptTables(catalog, snapshot, backend.export())


def make_plan(catalog: Catalog, backend: Backend, question: Question) -> Plan:
    conditioned, tables = _condition(catalog, backend, question)
    return Plan(conditioned, backend.plan(conditioned), tables)


def timed_plan(catalog: Catalog, question: Question) -> dict[str, Any]:
    """As `with_queries`, after running the plan where the tables lie."""
    with RelationalBackend.open(catalog) as backend:
        conditioned, tables = _condition(catalog, backend, question)
        with backend.propagate(conditioned, force=question.force) as found:
            return with_queries(Plan(conditioned, found.planned, tables), found.timings)


def subject_of(planned: Plan) -> Subject:
    conditioned = planned._conditioned
    return Subject(conditioned.snapshot, conditioned.query, conditioned.algebra)


def with_queries(planned: Plan, timings: Mapping[Step, tuple[int, float]]) -> dict[str, Any]:
    """The plan's document, with each step's SQL and, if it was run, its rows and seconds."""
    document, script = planned.to_dict(), planned._script(None)
    for entry, step in zip(document["steps"], planned._planned.schedule.steps, strict=True):
        entry["sql"] = script.query(step) or "-- It has no query of its own."
        entry.update(zip(("rows", "seconds"), timings.get(step, ()), strict=False))
    return document
