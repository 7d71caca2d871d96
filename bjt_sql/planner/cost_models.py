"""Cost models: the time that a step takes, from its sizes alone.

Times are nanoseconds of DuckDB on two cores. A search calls these functions millions of times, so
they compare where `min` and `max` would read better.
"""

from collections.abc import Callable

# The nanoseconds for each row that passes through a join.
JOINED_ROW = 15.0
# The nanoseconds for each row that goes into a hash table.
HASHED_ROW = 55.0
# The nanoseconds that any step takes, however small.
STEP = 50_000.0
# The nanoseconds for each round of steps that must wait for the round before.
ROUND = 300_000.0

# Sizes are capped where floats would overflow; nothing near the cap can be run anyway.
HUGE = 10**100

# The constants and factors of the packed form were fitted to the steps of public networks.
# A pivoted step turns at most this many configurations into columns.
MOST_COLUMNS = 32
# A step is considered for pivoting only if it joins more rows than this.
LEAST_PIVOTED_ROWS = 100_000
# The nanoseconds that a statement takes, however small.
_STATEMENT = 3e6
# The extra nanoseconds for each row that a step reads or joins in a batch.
_BATCHED_ROW = 20.0
# A hash table of more rows misses the cache, and DuckDB does not make it an array.
_CACHED_ROWS = 1 << 20

CostModel = Callable[[float, float, float, float, bool, float, float], float]
"""A function from the sizes of a step to its cost.

The arguments are `a` and `b`, the rows of the operands (0 for an absent one); `joined`, the rows of
their combination; `rows`, those of the result; `groups`, whether the step has a GROUP BY; and
`own_a` and `own_b`, the configurations of the variables that only that operand holds.
"""


def columnar_cost(a: float, b: float, joined: float, rows: float, groups: bool, *_: float) -> float:
    """Return the cost of a step in the paper's form. `CostModel` explains the arguments."""
    hashed = min(a, b) + (rows if groups else 0.0)
    return STEP + JOINED_ROW * max(joined, a, b) + HASHED_ROW * hashed


def packed_cost(
    a: float, b: float, joined: float, rows: float, groups: bool, own_a: float, own_b: float
) -> float:
    """Return the cost of a step in the packed form. `CostModel` explains the arguments.

    A small step runs in a batch. A large one has a statement of its own, which is pivoted if that
    is cheaper.
    """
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
    """Return the cost of a packed step's hash join and GROUP BY, without its statement's cost."""
    built, probed = (b, a) if a > b else (a, b)
    if joined > probed:
        probed = joined
    if built > _CACHED_ROWS:
        built *= 3
    if groups:
        return 25 * probed + 45 * built + 60 * rows
    return 10 * probed + 25 * built + 5 * rows


def pivoted_cost(pivoted: float, other: float, joined: float, columns: float, rows: float) -> float:
    """Return the cost of a packed step in which one operand is pivoted into `columns` columns.

    `pivoted` and `other` are the rows of the two operands, `joined` is the rows that are left to
    join after pivoting, and `rows` is those of the result.
    """
    planning = 4e6 + 4e5 * columns
    return planning + 85 * pivoted + 10 * other + joined * (10 + 1.2 * columns) + 40 * rows
