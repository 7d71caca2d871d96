"""Settings that make a pass run on the smallest network, and a way to see that it did."""

from bjt_sql.inference.packed import jobs
from bjt_sql.settings import SETTINGS

ALONE = SETTINGS, "large_step_rows", -1
ALWAYS_PIVOT = SETTINGS, "pivots", True
ALWAYS_SORT = SETTINGS, "always_sort", True
ALWAYS_DROP_STATES = SETTINGS, "always_drop_impossible_states", True
ALWAYS_ANNEAL = SETTINGS, "always_anneal", True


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
