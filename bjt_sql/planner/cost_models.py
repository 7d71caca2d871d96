"""What a step takes, from its sizes alone, in nanoseconds of DuckDB on two cores.

A search calls these millions of times, so they compare where `min` and `max` would read better.
"""

from collections.abc import Callable

JOINED_ROW = 15.0
HASHED_ROW = 55.0
STEP = 50_000.0
ROUND = 300_000.0

# Sizes are capped where floats would overflow; nothing near the cap can be run anyway.
HUGE = 10**100

# The packed form's, fitted to the steps of public networks.
MOST_COLUMNS = 32
_STATEMENT, _BATCHED_ROW = 3e6, 20.0
LEAST_PIVOTED_ROWS = 100_000
# A larger hash table misses the cache, and DuckDB does not make it an array.
_CACHED_ROWS = 1 << 20

CostModel = Callable[[float, float, float, float, bool, float, float], float]
"""Its arguments are the rows of each operand, of their combination and of the result; whether the
step groups; and, for each operand, the configurations of the variables that it alone holds."""


def columnar_cost(a: float, b: float, joined: float, rows: float, groups: bool, *_: float) -> float:
    hashed = min(a, b) + (rows if groups else 0.0)
    return STEP + JOINED_ROW * max(joined, a, b) + HASHED_ROW * hashed


def packed_cost(
    a: float, b: float, joined: float, rows: float, groups: bool, own_a: float, own_b: float
) -> float:
    """The least of three ways: in a batch, in a statement of its own, and pivoted."""
    work = unpivoted_cost(a, b, joined, rows, groups)
    batched = _BATCHED_ROW * (a + b + joined)
    if batched < _STATEMENT:
        return STEP + work + batched
    if groups and joined > LEAST_PIVOTED_ROWS:
        for pivoted, other, own in (a, b, own_a), (b, a, own_b):
            columns = own if own < MOST_COLUMNS else MOST_COLUMNS
            if (cost := pivoted_cost(pivoted, other, joined / columns, columns, rows)) < work:
                work = cost
    return _STATEMENT + work


def unpivoted_cost(a: float, b: float, joined: float, rows: float, groups: bool) -> float:
    built, probed = (b, a) if a > b else (a, b)
    if joined > probed:
        probed = joined
    if built > _CACHED_ROWS:
        built *= 3
    if groups:
        return 25 * probed + 45 * built + 60 * rows
    return 10 * probed + 25 * built + 5 * rows


def pivoted_cost(pivoted: float, other: float, joined: float, columns: float, rows: float) -> float:
    """`joined` counts the rows that are left to join once `pivoted` has that many columns."""
    planning = 4e6 + 4e5 * columns
    return planning + 85 * pivoted + 10 * other + joined * (10 + 1.2 * columns) + 40 * rows
