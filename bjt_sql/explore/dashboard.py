"""The views of stored tables: a chart for each variable, which obeys every filter but its own."""

import datetime as dt
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import pyarrow as pa

from bjt_sql.display.cells import is_number, state_text
from bjt_sql.errors import InputError
from bjt_sql.explore.axes import Axis, axis_for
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
from bjt_sql.model.states import label_of
from bjt_sql.tables.writing import cell_text, rows_of
from bjt_sql.tasks.results import Marginals, outcome_of

# A chart has at most this many states, the largest.
_MOST_STATES = 2000
# Numbers and dates with fewer states are bars, since they are often codes.
_LEAST_FOR_AXIS = 6
# Bins are chosen from some states, and may prove too narrow for all. They are widened this often.
_MOST_WIDENINGS = 12
_ADDS_UP = re.compile(r"(?is)\s*(count|sum)\s*\((?!\s*distinct)[^()]*\)\s*")
_COUNT_OF_ROWS = re.compile(r"(?is)\s*count\s*\([^()]*\*\s*\)\s*")


@dataclass(frozen=True)
class _Charts:
    """The charts for one measure."""

    axes: Mapping[str, Axis | None]
    """Each variable's axis, or None if it has bars."""
    is_cut: bool
    """Whether some variable has more states than a chart takes."""
    tables: Mapping[str, str]
    """The valuation that holds each variable, if the network has several."""

    @property
    def widths(self) -> dict[str, Any]:
        """The `bin_width` of each variable that needs bins."""
        return _widths(self.axes)


def _widths(axes: Mapping[str, Axis | None]) -> dict[str, Any]:
    """Return the `bin_width` argument for these axes, with numbers as a user would write them."""
    widths: dict[str, Any] = {}
    for name, axis in axes.items():
        if axis and axis.needs_bins:
            width = axis.width
            is_whole = isinstance(width, Decimal) and width == int(width)
            widths[name] = width if isinstance(width, str) else (int if is_whole else float)(width)
    return widths


class Dashboard(Views):
    """The views of a network with measures, or under `sum`."""

    script = "dashboard.js"

    def __init__(
        self, network: Questions, source: Sequence[str] | None, measures: Mapping[str, str]
    ) -> None:
        """`measures` has the SQL of each that can be chosen. Without any, the product is shown."""
        self._network, self._source, self._measures = network, source, measures
        self._charts: dict[str, _Charts] = {}
        self._totals: dict[str, Any] = {}

    def _argument(self, names: Sequence[str]) -> list[str] | dict[str, str]:
        """Return the `measures` argument for some measures, with those that they refer to."""
        defined = self._network.measures
        if not self._measures or all(defined.get(n) == sql for n, sql in self._measures.items()):
            return list(names) if self._measures else []
        wanted = list(names)
        for name in wanted:
            words = {word.lower() for word in re.findall(r"(?<![.\w])\w+", self._measures[name])}
            wanted += [n for n in self._measures if n.lower() in words and n not in wanted]
        return {name: self._measures[name] for name in wanted}

    def model(self) -> Document:
        self._charts.clear()
        self._totals = self._network.marginals(
            [], measures=self._argument([*self._measures])
        ).totals
        return {
            "measures": [{"name": name, "sql": self._measures.get(name)} for name in self._totals],
            "measure": self._first_measure(),
        }

    def _first_measure(self) -> str:
        """Return the first measure or, if that counts a table's rows, the largest such count.

        A manifest from `init` has a count for each table, and the largest is that of the facts.
        """
        counts = [name for name, sql in self._measures.items() if _COUNT_OF_ROWS.fullmatch(sql)]
        first = next(iter(self._totals))
        return max(counts, key=self._totals.__getitem__) if first in counts else first

    def _charts_for(self, measure: str) -> _Charts:
        """Return the charts for a measure, which are chosen from its marginals without evidence."""
        if measure in self._charts:
            return self._charts[measure]
        options = {"measures": self._argument([measure]), "top": _MOST_STATES}
        result = self._network.marginals(**options)
        states, axes = _states(result), dict[str, Axis | None]()
        for name, some in states.items():
            # A column's height can show only a number.
            has_axis = len(some) >= _LEAST_FOR_AXIS and is_number(
                result.to_arrow(name).field(1).type
            )
            axes[name] = axis_for(some, are_all=len(some) < _MOST_STATES - 1) if has_axis else None
        for name, width in _widths(axes).items():
            try:
                self._network.marginals([], bin_width={name: width}, **options)
            except InputError:  # It links tables, or has declared states.
                axes[name] = None
        unsure = [name for name in _widths(axes) if len(states[name]) >= _MOST_STATES - 1]
        for _ in range(_MOST_WIDENINGS):
            if unsure:
                starts = _states(
                    self._network.marginals(unsure, bin_width=_widths(axes), **options)
                )
                missed = {
                    name: some for name, some in starts.items() if not _covers(axes[name], some)
                }
                axes |= {n: axis_for(states[n] + some, are_all=False) for n, some in missed.items()}
                unsure = [name for name in missed if axes[name]]
        axes |= dict.fromkeys(unsure)
        is_cut = any(len(states[name]) >= _MOST_STATES - 1 for name in axes if not axes[name])
        domains = outcome_of(result).subject.snapshot.domains
        tables = {v: table for table, names in domains.items() for v in names if len(domains) > 1}
        self._charts[measure] = _Charts(axes, is_cut, tables)
        return self._charts[measure]

    def _calls(self, selection: Selection) -> tuple[str, _Charts, list[Call]]:
        """Return a selection's measure, its charts, and the calls that fill them.

        The first call has all the evidence, and so the total. Each filtered variable has its own.
        """
        if not self._totals:
            self.model()
        measure = selection.measure or self._first_measure()
        check_names([measure], self._totals, "measure")
        charts, evidence = self._charts_for(measure), selection.evidence
        check_names(evidence, charts.axes)
        options: dict[str, Any] = {"measures": self._argument([measure])}
        options |= {"top": _MOST_STATES} if charts.is_cut else {}

        def call(targets: list[str], findings: Mapping[str, Finding]) -> Call:
            # Evidence on a binned variable selects whole bins, which is right only at their edges.
            widths = {
                name: width
                for name, width in charts.widths.items()
                if name not in findings or _is_at_edges(findings[name], charts.axes[name])
            }
            return Call(
                "marginals", targets, findings, options | ({"bin_width": widths} if widths else {})
            )

        calls = [call([name for name in charts.axes if name not in evidence], evidence)]
        for name in evidence:
            calls.append(
                call([name], {other: one for other, one in evidence.items() if other != name})
            )
        return measure, charts, calls

    def _results(self, calls: Sequence[Call], checkpoint: Checkpoint) -> Iterator[Marginals]:
        for call in calls:
            checkpoint()
            yield self._network.marginals(call.targets, call.evidence, **call.options)

    def view(self, selection: Selection, checkpoint: Checkpoint) -> Document:
        for is_last_try in False, True:
            measure, charts, calls = self._calls(selection)
            results = list(self._results(calls, checkpoint))
            rows = {name: some for result in results for name, some in _rows(result).items()}
            states = {name: [state for state, _ in some] for name, some in rows.items()}
            if is_last_try or all(_covers(a, states[n]) for n, a in charts.axes.items() if a):
                break
            del self._charts[measure]  # The tables have gained states since the axes were chosen.
        totals = {name: _figure(result.totals[measure]) for result in results for name in result}
        unfiltered = results[-1]
        if calls[-1].evidence:
            (unfiltered,) = self._results([replace(calls[0], targets=[], evidence={})], checkpoint)
        return {
            "measure": measure,
            "total": _figure(results[0].totals[measure]),
            "unfiltered": _figure(unfiltered.totals[measure]),
            "adds_up": bool(_ADDS_UP.fullmatch(self._measures.get(measure, ""))),
            "charts": [
                {
                    "name": name,
                    "table": charts.tables.get(name),
                    "edges": axis and axis.edges,
                    "width": axis and label_of(axis.width),
                    "is_binned": bool(axis and axis.needs_bins),
                    "is_cut": charts.is_cut and len(rows[name]) >= _MOST_STATES,
                    "ranges": _far_ranges(axis, states[name]),
                    "total": totals[name],
                    "rows": [(state_text(state), *_figure(value)) for state, value in rows[name]],
                }
                for name, axis in charts.axes.items()
            ],
            **spelt(calls, self._source),
        }

    def rows(self, selection: Selection) -> tuple[list[str], list[Sequence[object]]]:
        measure, charts, calls = self._calls(selection)
        uncut = [replace(call, options={**call.options, "top": None}) for call in calls]
        results = self._results(uncut, lambda: None)
        found = {name: some for result in results for name, some in _rows(result).items()}
        rows = [(n, state_text(state), value) for n in charts.axes for state, value in found[n]]
        return ["variable", "state", measure], list(rows)


def _rows(result: Marginals) -> dict[str, list[tuple[Any, Any]]]:
    """Return each marginal's states with the first measure's values."""
    rows = {}
    for name in map(str, result):
        table = result.to_arrow(name)
        pairs = [(state, value) for state, value, *_ in rows_of(table)]
        if pa.types.is_date(table.field(0).type) or pa.types.is_timestamp(table.field(0).type):
            pairs = [(_as_date(state), value) for state, value in pairs]
        rows[name] = pairs
    return rows


def _as_date(state: Any) -> Any:
    """Return a date that has come as text, as all do beside 'infinity', as a date if it can be."""
    with suppress(TypeError, ValueError):
        return (dt.date if len(state) == 10 else dt.datetime).fromisoformat(state)
    return state


def _states(result: Marginals) -> dict[str, list[Any]]:
    """Return each marginal's states, without NULL."""
    return {
        n: [state for state, _ in rows if state is not None] for n, rows in _rows(result).items()
    }


def _covers(axis: Axis | None, states: Sequence[Any]) -> bool:
    """Whether each state that belongs on an axis is the start of one of its steps."""
    if axis is None:
        return False
    return {state_text(s) for s in states if not axis.leaves_out(s)} <= {*axis.edges[:-1]}


def _far_ranges(axis: Axis | None, states: Sequence[Any]) -> dict[str | None, dict[str, str]]:
    """Return the range of each bin of dates that an axis leaves out.

    The page chooses such a bin by its range, since its start means something else at another width.
    """
    if axis is None or not axis.needs_bins:
        return {}
    far = [state for state in states if isinstance(state, dt.date) and axis.leaves_out(state)]
    return {state_text(state): axis.range_of(state) for state in far}


def _is_at_edges(finding: Finding, axis: Axis | None) -> bool:
    """Whether a finding selects whole bins of an axis. On the page, a state is always a bin's."""
    if not isinstance(finding, dict) or axis is None:
        return True
    return finding.keys() <= {">=", "<"} and {*finding.values()} <= {*axis.edges}


def _figure(value: Any) -> tuple[str | None, float | None]:
    """Return a value as exact text, and as a float if it is a number that has a length."""
    has_length = type(value) in (int, float, Decimal) and math.isfinite(value)
    return None if value is None else cell_text(value), float(value) if has_length else None
