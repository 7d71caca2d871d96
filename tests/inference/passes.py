"""Settings that make a pass run on the smallest network, and a way to see that it did."""

import math

from bjt_sql.inference.packed import batching, consistency, jobs, pivoting
from bjt_sql.planner import annealing, planning

ALONE = batching, "LARGE_ROWS", -1
ALWAYS_PIVOT = pivoting, "unpivoted_cost", lambda *_: math.inf
ALWAYS_SORT = [(pivoting, "_GROUPS_AT_HAND", 0), (pivoting, "_SORTED_ROWS_SAVED", 0)]
ALWAYS_DROP_STATES = [(consistency, name, 0) for name in ("_ROUND", "_CELL", "_STATE")]
ALWAYS_ANNEAL = [
    (planning, "_LEAST_COST_PER_EFFORT", 0),
    (planning, "_ANNEALING", (1e9, 2e6)),
    (annealing, "STEP", 0),
]


def apply(monkeypatch, *settings):
    for setting in settings:
        monkeypatch.setattr(*setting)


def outcomes(monkeypatch, owner, name):
    """A list that gets what the function returns, each time."""
    found, function = [], getattr(owner, name)

    def watched(*arguments, **options):
        found.append(outcome := function(*arguments, **options))
        return outcome

    monkeypatch.setattr(owner, name, watched)
    return found


def statements(monkeypatch):
    """A list that gets what each statement of the packed form has made."""
    return outcomes(monkeypatch, jobs.PackedJob, "run")


def is_extended(done):
    return any(message.is_extended for message in done.messages.values())
