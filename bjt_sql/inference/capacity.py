"""Refusing a plan, a step or a result that the machine cannot hold, before it is made."""

from collections.abc import Sequence

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.algebra.combination import Operand, combination
from bjt_sql.engines.base import Engine
from bjt_sql.engines.duckdb import DuckDB, Limits
from bjt_sql.errors import TooLarge, some_names
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.model.types import DOUBLE
from bjt_sql.planner.steps import Step
from bjt_sql.settings import SETTINGS

# The bytes that one row of a message is taken to need.
_BYTES_PER_ROW = 16
# Below this, asking the engine for its room would be a fair part of the work.
_BYTES_THAT_SURELY_FIT = 1 << 26
# Joining this many rows takes hours, even if no table is stored.
_MOST_JOINED_ROWS = 1e12
# Streaming this many pairs of rows takes about a minute. More pairs must also fit the room, since
# the database may store what we would stream.
_MOST_STREAMED_PAIRS = 2e9
# A server does not tell its free space. This is what one step may take there without being forced.
_SERVER_BYTES = 1e11


def check_capacity(
    engine: Engine,
    conditioned: Conditioned,
    steps: Sequence[Step],
    room_if_unknown: float | None = None,
) -> None:
    """Raise TooLarge if these steps seem to need more room than the engine has, or hours of work.

    Sizes come from the tables' real rows, so a plan that is large only if dense passes. If the
    engine does not tell its room, `room_if_unknown` gives the bytes, and with None every plan
    passes.
    """
    if not steps:
        return
    joined = sum(step.joined for step in steps)
    need = _needed_bytes(steps)
    largest = max(steps, key=lambda step: step.rows)
    if need < _BYTES_THAT_SURELY_FIT and joined <= _MOST_JOINED_ROWS:
        return
    if (room := engine.space_for_tables() or room_if_unknown) is None:
        return
    if need > room:
        excess = f"needs up to {_in_gigabytes(need)}, but there is room for {_in_gigabytes(room)}"
    elif joined > _MOST_JOINED_ROWS:
        largest = max(steps, key=lambda step: step.joined)
        excess = f"joins about {joined:.1e} rows"
    else:
        return
    names, sizes = conditioned.names, conditioned.problem.sizes
    blamed = [names[v] for v in sorted(largest.scope, key=lambda v: (-sizes[v], v))]
    raise TooLarge(
        f"the plan {excess}: one step has an estimated {largest.joined:.1e} rows over "
        f"{some_names(blamed)}; observe some of these, ask for fewer targets, "
        "or run it anyway with --force (in Python, force=True)"
    )


def check_pairs(
    engine: Engine,
    conditioned: Conditioned,
    step: Step,
    operands: Sequence[Operand],
    *,
    is_stored: bool = True,
) -> None:
    """Count the pairs of rows that a step would join, and raise TooLarge if they cannot fit.

    A few very frequent keys can make far more pairs than any estimate says. `step.joined` and
    `step.rows` are corrected in place. `is_stored` is False if the pairs only stream into a later
    step.
    """
    shared = [key for key in operands[0].keys if key in operands[1].keys]
    rows = {VALUE: sql.cast(sql.count(), DOUBLE)}
    counts = [
        Operand(sql.select(sql.columns(shared) | rows, side.source.copy(), group=shared), shared)
        for side in operands
    ]
    both = combination(counts)
    pairs = sql.project(both.rows, [exp.Sum(this=both.product(sql.multiply, VALUE))])
    step.joined = step.rows = float(engine.run(pairs)[0][0] or 0)
    if not is_stored and step.joined <= _MOST_STREAMED_PAIRS:
        return
    if _needed_bytes([step]) >= _BYTES_THAT_SURELY_FIT:
        # The result has at most a row for each pair of the operands' kept configurations.
        kept = {conditioned.columns[v] for v in step.domain}
        most = 1.0
        for operand in operands:
            if keys := [key for key in operand.keys if key in kept]:
                groups = sql.select(keys, operand.source.copy(), group=keys)
                most *= engine.run(sql.select([sql.count()], groups))[0][0]
                kept.difference_update(keys)
        step.rows = min(step.rows, most)
    check_capacity(engine, conditioned, [step], room_if_unknown=_SERVER_BYTES)


def check_fetch_size(cells: int) -> None:
    """Raise TooLarge if fetching results with this many cells would exhaust our memory."""
    if (need := SETTINGS.bytes_per_fetched_cell * cells) < _BYTES_THAT_SURELY_FIT:
        return
    with DuckDB.in_memory(Limits()) as unlimited:  # It knows the limit of a container too.
        memory = unlimited.memory_bytes()
    if need > memory:
        raise TooLarge(
            f"the marginals have {cells:.1e} cells and need about {_in_gigabytes(need)}, but this "
            f"machine can spare {_in_gigabytes(memory)}; name fewer targets, or leave them in a "
            "database with --into"
        )


def _needed_bytes(steps: Sequence[Step]) -> float:
    """Estimate the most bytes that these steps hold at one time.

    The largest step's hash table and operands lie beside it, and half of all messages wait.
    """
    rows = [step.rows for step in steps]
    return _BYTES_PER_ROW * (3 * max(rows) + sum(rows) / 2)


def _in_gigabytes(count: float) -> str:
    """Return a number of bytes as text, such as `1.5 GB`."""
    return f"{count / 1e9:,.1f} GB" if count < 1e15 else f"{count / 1e9:.1e} GB"
