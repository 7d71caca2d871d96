"""Refusing a plan that the machine cannot hold, before any of it runs."""

from collections.abc import Sequence

from bjt_sql.engines.base import Engine
from bjt_sql.errors import TooLarge, listing
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.planner.steps import Step

_BYTES_PER_ROW = 16
# Below this, asking the engine for its room would be a fair part of the work.
_SURELY_FITS = 1 << 26
# Hours of work, even if no table is stored.
_MOST_JOINED_ROWS = 1e12


def check_capacity(engine: Engine, conditioned: Conditioned, steps: Sequence[Step]) -> None:
    """Sizes come from the tables' real rows, so a plan that is large only if dense passes."""
    if not steps:
        return
    joined = sum(step.joined for step in steps)
    largest = max(steps, key=lambda step: step.rows)
    # Its hash table and its operands lie beside it, and about half of all messages wait.
    need = _BYTES_PER_ROW * (3 * largest.rows + sum(step.rows for step in steps) / 2)
    if (need < _SURELY_FITS and joined <= _MOST_JOINED_ROWS) or (room := engine.room()) is None:
        return
    if need > room:
        excess = f"needs about {_bytes(need)}, but memory and disk hold {_bytes(room)}"
    elif joined > _MOST_JOINED_ROWS:
        largest = max(steps, key=lambda step: step.joined)
        excess = f"joins about {joined:.1e} rows"
    else:
        return
    names, sizes = conditioned.names, conditioned.problem.sizes
    blamed = [names[v] for v in sorted(largest.scope, key=lambda v: (-sizes[v], v))]
    raise TooLarge(
        f"the plan {excess}: one step has an estimated {largest.joined:.1e} rows over "
        f"{listing(blamed)}; observe some of these, ask for fewer targets, "
        "or run it anyway with --force (in Python, force=True)"
    )


def _bytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count < 1e15 else f"{count / 1e9:.1e} GB"
