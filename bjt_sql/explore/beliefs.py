"""The views of a Bayesian network: each variable's card, with its posterior and its prior."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from bjt_sql.display.cells import state_text
from bjt_sql.display.layout import Point, TooTangled
from bjt_sql.display.pictures import LINKS_FOR_EACH, ON_A_PAGE, Graph, Layout, lay_out
from bjt_sql.display.svg import text_width
from bjt_sql.display.text import from_logarithm
from bjt_sql.errors import ImpossibleEvidence, InputError
from bjt_sql.explore.calls import Call, spelt
from bjt_sql.explore.views import (
    Checkpoint,
    Document,
    Finding,
    Questions,
    Selection,
    Views,
    check_names,
)
from bjt_sql.tables.writing import rows_of
from bjt_sql.tasks.results import Marginals, outcome_of

# A card's measures in pixels, which `page.css` has too. It scrolls if it has more lines than fit.
_HEAD_HEIGHT, _LINE_HEIGHT, _PADDING, _MOST_LINES = 26, 20, 8, 8.5
_LEAST_WIDTH, _MOST_WIDTH = 136, 240
# The room for a card's button beside its name, and for a figure beside a state.
_BUTTON_WIDTH, _FIGURE_WIDTH = 46, 72
_GAP = 20


class Beliefs(Views):
    """The views of a network under `probability`."""

    script = "beliefs.js"

    def __init__(self, network: Questions, source: Sequence[str] | None) -> None:
        self._network, self._source = network, source
        self._names: dict[str, None] = {}

    def model(self) -> Document:
        snapshot = outcome_of(self._network.marginals([])).subject.snapshot
        graph = Graph.of(snapshot, (), mixed=True)
        variables = [snapshot.variables[name] for name in graph.variables]
        states: dict[str, Sequence[str | None]] = {v.name: v.states for v in variables}
        # Only the marginals show the states that stay in a database, or a NULL group.
        if found := [variable.name for variable in variables if not variable.declared]:
            priors = _marginals(self._network.marginals(found), found)
            states |= {name: [state for state, _ in rows] for name, rows in priors.items()}
        sizes = [_card_size(name, labels) for name, labels in states.items()]
        layout, note = _grid(sizes), "The network has too many links to draw."
        if len(sizes) <= ON_A_PAGE:
            with suppress(TooTangled):
                layout, note = lay_out(graph, sizes, LINKS_FOR_EACH * ON_A_PAGE), ""
        self._names = dict.fromkeys(states)
        return {
            "size": layout.size,
            "cards": [
                {"name": name, "states": labels, "box": [*layout.corners[number], *sizes[number]]}
                for number, (name, labels) in enumerate(states.items())
            ],
            "links": [
                {"ends": ends, "path": path, "head": layout.arrowheads.get(ends)}
                for ends, path in layout.links.items()
            ],
            "squares": [
                {"name": name, "corner": layout.corners[number]}
                for number, name in enumerate(layout.squares, len(sizes))
            ],
            "note": note,
        }

    def _check(self, selection: Selection) -> list[str]:
        """Check a selection's names, and return the variables whose marginals it asks for."""
        if not self._names:
            self.model()
        shown = list(self._names if selection.shown is None else selection.shown)
        check_names([*shown, *selection.priors, *selection.evidence, *selection.do], self._names)
        return shown

    def view(self, selection: Selection, checkpoint: Checkpoint) -> Document:
        shown = self._check(selection)
        try:
            result = self._network.marginals(shown, selection.evidence, do=selection.do)
        except ImpossibleEvidence as error:
            if not selection.evidence:
                raise
            raise ImpossibleEvidence(self._explanation(selection, checkpoint)) from error
        marginals, priors = _marginals(result, shown), {}
        if not (selection.evidence or selection.do):
            priors = marginals
        elif selection.priors:
            checkpoint()
            priors = _marginals(self._network.marginals(selection.priors), selection.priors)
        assert result.log_total is not None
        options = {"do": dict(selection.do)} if selection.do else {}
        calls = [Call("marginals", None, selection.evidence, options)]
        if selection.target is not None and not selection.do:
            calls.append(Call("influence", [selection.target], selection.evidence))
        return {
            "marginals": marginals,
            "priors": priors,
            "total": from_logarithm(result.log_total),
            "log_total": result.log_total,
            **spelt(calls, self._source),
        }

    def _explanation(self, selection: Selection, checkpoint: Checkpoint) -> str:
        """Say which of some impossible findings conflict. Without any of those, none would."""
        evidence: dict[str, Any] = dict(selection.evidence)
        do: dict[str, Any] = dict(selection.do)
        for findings in evidence, do:
            for name in list(findings):
                checkpoint()
                finding = findings.pop(name)
                if self._is_possible(evidence, do):
                    findings[name] = finding
        words = [_finding_text(name, finding) for name, finding in evidence.items()]
        words += (f"do({name} = {state})" for name, state in do.items())
        if len(words) == 1:
            return f"{words[0]} has probability 0."
        together = "both" if len(words) == 2 else "all"
        return f"{', '.join(words[:-1])} and {words[-1]} cannot {together} hold."

    def _is_possible(self, evidence: Mapping[str, object], do: Mapping[str, str]) -> bool:
        try:
            self._network.marginals([], evidence, do=do)
        except ImpossibleEvidence:
            return False
        return True

    def rows(self, selection: Selection) -> tuple[list[str], list[Sequence[object]]]:
        self._check(selection)
        names = list(self._names)
        posterior = self._network.marginals(names, selection.evidence, do=selection.do)
        priors = _marginals(self._network.marginals(names), names)
        rows: list[Sequence[object]] = []
        for name, marginal in _marginals(posterior, names).items():
            values, before = dict(marginal), dict(priors[name])
            rows += ((name, s, values.get(s, 0.0), before.get(s, 0.0)) for s in before | values)
        return ["variable", "state", "value", "prior"], rows

    def influence(self, selection: Selection) -> Document:
        self._check(selection)
        if selection.target is None or selection.do:
            raise InputError(
                "Influence is computed for observations alone. Take back the intervention."
            )
        frame = self._network.influence(selection.target, selection.evidence)
        return {
            "rows": [
                [name, bool(is_observed), bits if math.isfinite(bits) else None]
                for name, is_observed, bits in frame.itertuples(index=False)
                if name in self._names
            ]
        }


def _marginals(
    result: Marginals, names: Sequence[str]
) -> dict[str, list[tuple[str | None, float]]]:
    """Return each variable's states, as text, with their probabilities."""
    return {
        name: [(state_text(state), value) for state, value in rows_of(result.to_arrow(name))]
        for name in names
    }


def _finding_text(name: str, finding: Finding) -> str:
    """Return a finding in words, such as "xray = normal or abnormal"."""
    if isinstance(finding, dict):
        return " and ".join(f"{name} {sign} {bound}" for sign, bound in finding.items())
    states: Sequence[str | None] = finding if isinstance(finding, list) else [finding]
    return f"{name} = {' or '.join('NULL' if state is None else state for state in states)}"


def _card_size(name: str, states: Sequence[str | None]) -> Point:
    """Return the width and height of a variable's card. The page cuts text that is too long."""
    labels = (text_width((state or "NULL")[:60], 12) + _FIGURE_WIDTH for state in states[:200])
    width = max(_LEAST_WIDTH, text_width(name[:60], 13) + _BUTTON_WIDTH, *labels)
    height = _HEAD_HEIGHT + _LINE_HEIGHT * min(len(states), _MOST_LINES) + _PADDING
    return 2 * math.ceil(min(width, _MOST_WIDTH) / 2), round(height)


def _grid(sizes: Sequence[Point]) -> Layout:
    """Place cards in rows, without their links."""
    width, height = (max(extents) + _GAP for extents in zip(*sizes or [(0, 0)], strict=True))
    columns = math.isqrt(len(sizes)) + 1
    corners = {n: (n % columns * width, n // columns * height) for n in range(len(sizes))}
    return Layout((columns * width, math.ceil(len(sizes) / columns) * height), corners, {}, {}, [])
