"""Making `score` and EM take one form, whatever it costs."""

import random

import pytest

import bjt_sql as bjt
from bjt_sql.cases import forms, partitions
from bjt_sql.inference.circuit import layouts
from bjt_sql.inference.circuit.program import Program
from bjt_sql.learning import expectation
from bjt_sql.planner.search import search
from bjt_sql.scoring import queries
from bjt_sql.settings import SETTINGS

FORMS = ["columns", "look-ups", "rows", "mixed", "batches", "alone"]


def watch(monkeypatch):
    """A list that gets the form of every chunk of cases that is computed."""
    ran, run, chunks = [], Program.run, partitions.evaluated_chunks

    def watched_run(program, *arguments):
        ran.append(name_of(program.layout))
        return run(program, *arguments)

    def watched_chunks(temp_tables, evaluator, job, cases, part):
        for chunk in chunks(temp_tables, evaluator, job, cases, part):
            ran.append("batches" if part.form else "alone")
            yield chunk

    monkeypatch.setattr(Program, "run", watched_run)
    for module in queries, expectation:
        monkeypatch.setattr(module, "evaluated_chunks", watched_chunks)
    return ran


def name_of(layout):
    held = {variable for step in layout.estimates.order for variable in step.domain}
    if layout.keyed & held:
        return "rows" if held <= layout.keyed else "mixed"
    patterns = layout.estimates.patterns
    return (
        "look-ups" if any(s.operands and patterns[s] > 1 for s in layout.tabulated) else "columns"
    )


def force(monkeypatch, form, *, chunk_bytes=None, seed=0):
    """As `watch`. A network may be too small to tell some forms from others."""

    def choose_form(problem, prices):
        if form in ("batches", "alone"):
            return forms.in_batches(problem, max(prices.cases, 1))
        whole, rng = problem.conditioned.problem, random.Random(seed)
        if seed % 2:
            whole = forms._alternatives(problem, whole)[-1]
        schedule = forms._for_each_target(problem, search(whole).schedule)
        prices = layouts.Prices(1e9 if form == "look-ups" else prices.cases, prices.engine)
        estimates = layouts.Estimates(problem, whole, schedule, prices)
        share = {"rows": 1, "mixed": 0.5}.get(form, 0)
        keyed = frozenset(v for v in range(len(whole.sizes)) if rng.random() < share)
        if form == "look-ups" or (form == "mixed" and seed % 3 == 0):
            return layouts.with_keys(estimates, keyed)
        return layouts._layout(estimates, keyed, dict.fromkeys(schedule.inputs, 0))

    monkeypatch.setattr(partitions, "choose_form", choose_form)
    if form == "alone":
        monkeypatch.setattr(partitions, "heaviness", lambda _: partitions.sql.literal(True))
    if chunk_bytes:
        monkeypatch.setattr(SETTINGS, "most_case_batch_bytes", chunk_bytes)
    return watch(monkeypatch)


def assert_equal_to_marginals(net, cases, scored, targets, rows=None):
    for row in range(len(cases)) if rows is None else rows:
        (case,), found = cases.slice(row, 1).to_pylist(), scored.iloc[row]
        evidence = {v: s for v, s in case.items() if s is not None and v in net.variables}
        try:
            expected = net.marginals(targets, evidence)
        except bjt.ImpossibleEvidence:
            assert found["status"] == "impossible"
            continue
        assert found["log_likelihood"] == pytest.approx(expected.log_total, abs=1e-9)
        for target in targets:
            states, shares = expected[target].to_numpy().T
            assert [found[f"{target}_{s}"] for s in states] == pytest.approx(shares, rel=1e-9)
