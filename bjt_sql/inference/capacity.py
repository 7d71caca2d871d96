"""Refusing a plan, a step or a result that the machine cannot hold, before it is made."""

from collections.abc import Sequence

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.algebra.combination import Operand, combination
from bjt_sql.engines.base import Engine
from bjt_sql.engines.duckdb import DuckDB, Limits
from bjt_sql.errors import TooLarge, listing
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.model.types import DOUBLE
from bjt_sql.planner.steps import Step
from bjt_sql.settings import SETTINGS

_BYTES_PER_ROW = 16
# Below this, asking the engine for its room would be a fair part of the work.
_SURELY_FITS = 1 << 26
# Hours of work, even if no table is stored.
_MOST_JOINED_ROWS = 1e12
# About a minute's work. More pairs must fit, since the database may store what we would stream.
_MOST_STREAMED_PAIRS = 2e9
# A server does not tell its free space. This is what one step may take there without being forced.
_SERVER_ROOM = 1e11


def check_capacity(
    engine: Engine,
    conditioned: Conditioned,
    steps: Sequence[Step],
    room_if_unknown: float | None = None,
) -> None:
    """Sizes come from the tables' real rows, so a plan that is large only if dense passes."""
    if not steps:
        return
    joined, need = sum(step.joined for step in steps), _needed_bytes(steps)
    largest = max(steps, key=lambda step: step.rows)
    if need < _SURELY_FITS and joined <= _MOST_JOINED_ROWS:
        return
    if (room := engine.room() or room_if_unknown) is None:
        return
    if need > room:
        excess = f"needs up to {_bytes(need)}, but there is room for {_bytes(room)}"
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


def check_join_size(
    engine: Engine,
    conditioned: Conditioned,
    step: Step,
    operands: Sequence[Operand],
    *,
    is_stored: bool = True,
) -> None:
    """Count the pairs of rows that a step would join, and refuse it if they cannot fit.

    A few very frequent keys can make far more pairs than any estimate says.
    """
    shared = [key for key in operands[0].keys if key in operands[1].keys]
    rows = {VALUE: sql.cast(sql.count(), DOUBLE)}
    counts = [
        Operand(sql.select(sql.columns(shared) | rows, one.source.copy(), group=shared), shared)
        for one in operands
    ]
    both = combination(counts)
    pairs = sql.project(both.rows, [exp.Sum(this=both.product(sql.multiply, VALUE))])
    step.joined = step.rows = float(engine.run(pairs)[0][0] or 0)
    if not is_stored and step.joined <= _MOST_STREAMED_PAIRS:
        return
    if _needed_bytes([step]) >= _SURELY_FITS:
        # The result has at most a row for each pair of the operands' kept configurations.
        kept, most = {conditioned.columns[v] for v in step.domain}, 1.0
        for operand in operands:
            if keys := [key for key in operand.keys if key in kept]:
                groups = sql.select(keys, operand.source.copy(), group=keys)
                most *= engine.run(sql.select([sql.count()], groups))[0][0]
                kept.difference_update(keys)
        step.rows = min(step.rows, most)
    check_capacity(engine, conditioned, [step], room_if_unknown=_SERVER_ROOM)


def check_fetch_size(cells: int) -> None:
    """Refuse results with so many cells that this process would run out of memory for them."""
    if (need := SETTINGS.bytes_per_fetched_cell * cells) < _SURELY_FITS:
        return
    with DuckDB.in_memory(Limits()) as unlimited:  # It knows the limit of a container too.
        memory = unlimited.memory_bytes()
    if need > memory:
        raise TooLarge(
            f"the marginals have {cells:.1e} cells and need about {_bytes(need)}, but this machine "
            f"can spare {_bytes(memory)}; name fewer targets, or leave them in a database "
            "with --into"
        )


def _needed_bytes(steps: Sequence[Step]) -> float:
    """The largest step's hash table and operands lie beside it, and half of all messages wait."""
    rows = [step.rows for step in steps]
    return _BYTES_PER_ROW * (3 * max(rows) + sum(rows) / 2)


def _bytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count < 1e15 else f"{count / 1e9:.1e} GB"
