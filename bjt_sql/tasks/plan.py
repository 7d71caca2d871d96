"""A plan for a user to read: the tree, the steps, and what the binary tree saves."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

from bjt_sql.display.html import plan_html
from bjt_sql.inference.columnar.script import Script
from bjt_sql.inference.conditioning import Conditioned, Finding
from bjt_sql.planner.problem import Domain
from bjt_sql.planner.saving import Work, binary_combinations, non_binary_combinations
from bjt_sql.planner.search import Planned
from bjt_sql.planner.steps import Step


class Plan:
    """The binary join tree for a query, and its pairwise steps. Nothing has been run."""

    def __init__(
        self,
        conditioned: Conditioned,
        planned: Planned,
        script: Callable[[str | None], Script],
        measured: Mapping[Step, tuple[int, float]],
    ) -> None:
        self._posed, self._planned, self._script, self._measured = (
            conditioned,
            planned,
            script,
            measured,
        )
        self._names = conditioned.names

    @cached_property
    def _work(self) -> Work:
        return Work.of(self._posed.problem, binary_combinations(self._planned.schedule))

    @property
    def combinations(self) -> int:
        """How many steps combine two valuations."""
        return self._work.combinations

    def sql(self, dialect: str | None = None) -> str:
        """A script with one query for each step, whose last statement lists the marginals."""
        return self._script(dialect).text()

    def to_dict(self) -> dict[str, Any]:
        """What `bjt plan --format json` prints."""
        problem, planned = self._posed.problem, self._planned
        numbers = {step: number for number, step in enumerate(planned.schedule.steps, 1)}
        baseline = Work.of(problem, non_binary_combinations(problem, planned.sequence))

        def origin(step: Step | None) -> dict[str, Any] | None:
            if step is None:
                return None
            return self._input(step.valuation) or {"step": numbers[step]}

        return {
            "nodes": [
                {
                    "id": node.id,
                    "variables": self._named(node.domain),
                    **self._input(node.valuation),
                }
                for node in planned.tree.nodes
            ],
            "edges": [list(edge) for edge in planned.tree.edges()],
            "edge_configurations": [
                problem.configurations(planned.tree.nodes[a].domain & planned.tree.nodes[b].domain)
                for a, b in planned.tree.edges()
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
                }
                for step, number in numbers.items()
            ],
            "marginals": [
                {"variables": list(target), "from": origin(step)}
                for target, step in zip(
                    self._posed.query.targets, planned.schedule.marginals, strict=True
                )
            ],
        }

    def _with_sql(self) -> dict[str, Any]:
        """With each step's SQL and, if it was run, its rows and seconds."""
        document, queries = self.to_dict(), self._script(None).queries()
        for entry, step in zip(document["steps"], self._planned.schedule.steps, strict=True):
            entry["sql"] = queries.get(step, "-- Done already, when the valuation was read.")
            entry.update(zip(("rows", "seconds"), self._measured.get(step, ()), strict=False))
        return document

    def _repr_html_(self) -> str:
        return plan_html(self.to_dict())

    def _named(self, domain: Domain) -> list[str]:
        return [self._names[variable] for variable in sorted(domain)]

    def _input(self, valuation: int | None) -> dict[str, str]:
        if valuation is None:
            return {}
        one = self._posed.inputs[valuation]
        return {"evidence": one.variable} if isinstance(one, Finding) else {"valuation": one.name}

    def __repr__(self) -> str:
        nodes, steps = len(self._planned.tree.nodes), len(self._planned.schedule.steps)
        return f"<Plan: {nodes:,} nodes, {steps:,} steps, {self.combinations:,} combinations>"
