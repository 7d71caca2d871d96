"""Learning the edges: Chow and Liu's tree, naive Bayes, and its tree-augmented form (TAN)."""

import itertools
import logging
import math
from collections.abc import Mapping, Sequence

import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.errors import some_names
from bjt_sql.learning.families import Families
from bjt_sql.learning.training import CELL, FAMILY, N, TrainingCases
from bjt_sql.sql import Expr

_log = logging.getLogger("bjt_sql")
# Mutual information is rounded to this many digits. Sums differ in their last digits between
# engines, which must not decide a tie.
_DIGITS = 12
# A pair has enough cases if it has this many for each of its cells.
_CASES_FOR_A_CELL = 10


def learnt_families(
    work: DuckDB, cases: TrainingCases, structure: str, target: str | None
) -> Families:
    """Return each variable's family in the best structure of this kind: tree, naive or tan.

    A tree grows from the target, or else from the first column.
    """
    given = () if structure == "tree" or target is None else (target,)
    names = sorted((n for n in cases.variables if n not in given), key=lambda n: n != target)
    parents = {}
    if structure != "naive":
        parents = _spanning_tree(names, _mutual_information(work, cases, names, given))
    families = {
        name: (name,) if name in given else (*given, *parents.get(name, ()), name)
        for name in cases.variables
    }
    edges = [f"{parent} -> {family[-1]}" for family in families.values() for parent in family[:-1]]
    _log.info("edges: %s", some_names(edges, 1000) or "none")
    return families


def _mutual_information(
    work: DuckDB, cases: TrainingCases, names: Sequence[str], given: tuple[str, ...]
) -> dict[tuple[str, str], float]:
    """Return the mutual information of each pair of `names`, conditional on `given`.

    `given` holds the class, or nothing. Each pair is measured over the cases that observe it and
    the class.
    """
    pairs = list(itertools.combinations(names, 2))
    sizes = {name: len(variable.states) for name, variable in cases.variables.items()}
    shapes = pa.table(
        {
            FAMILY: pa.array(range(len(pairs)), pa.int64()),
            "a": pa.array([sizes[a] for a, _ in pairs], pa.int64()),
            "b": pa.array([sizes[b] for _, b in pairs], pa.int64()),
        }
    )
    information = dict.fromkeys(pairs, 0.0)
    enough = _CASES_FOR_A_CELL * cases.unit * math.prod(sizes[name] for name in given)
    for counts in cases.counts_in_batches([(*given, *pair) for pair in pairs]):
        with work.register(counts) as counted, work.register(shapes) as shaped:
            rows = work.run(_information_query(counted, shaped, enough, cases.weight))
        information.update({pairs[number]: round(value, _DIGITS) for number, value in rows})
    return information


def _information_query(counts: Expr, shapes: Expr, enough: float, weight: float) -> exp.Select:
    """Return a query for each pair's index and its mutual information, from the pairs' counts.

    `shapes` has the numbers of states `a` and `b` of each pair. A few cases always seem dependent,
    so a pair is scaled down if blanks leave it less weight than a * b * `enough`, or than the total
    `weight` if that is smaller.
    """
    cell, a, b = sql.column(CELL), sql.column("a"), sql.column("b")
    positions = {
        FAMILY: sql.column(FAMILY, "counts"),
        N: sql.column(N),
        "wanted": sql.call("LEAST", sql.multiply(sql.multiply(a.copy(), b.copy()), enough), weight),
        "c": sql.quotient(cell.copy(), sql.multiply(a.copy(), b.copy())),
        "x": sql.remainder(sql.quotient(cell.copy(), b.copy()), a),
        "y": sql.remainder(cell, b),
    }
    joined = sql.join(sql.aliased(shapes, "shapes"), sql.matching([FAMILY], "counts", "shapes"))
    cells = sql.select(positions, sql.aliased(counts, "counts"), joined)

    def total(*keys: str) -> Expr:
        """Return the sum of the pair's counts that agree with this cell on `keys`."""
        return sql.over(exp.Sum(this=sql.column(N)), [FAMILY, *keys])

    ratio = sql.divide(
        sql.divide(sql.column(N), total("c", "x")), sql.divide(total("c", "y"), total("c"))
    )
    share = sql.divide(sql.column(N), sql.call("GREATEST", total(), sql.column("wanted")))
    term = sql.multiply(share, exp.Ln(this=ratio))
    terms = sql.select({FAMILY: sql.column(FAMILY), "term": term}, cells)
    return sql.select([FAMILY, exp.Sum(this=sql.column("term"))], terms, group=[FAMILY])


def _spanning_tree(
    names: Sequence[str], weights: Mapping[tuple[str, str], float]
) -> dict[str, tuple[str]]:
    """Return each name's parent in the heaviest spanning tree, whose root is the first name.

    This is Prim's algorithm. Among equal weights, the earlier name wins.
    """
    nearest = dict.fromkeys(names, (-math.inf, ""))
    parents = {}
    while nearest:
        newest = max(nearest, key=lambda name: nearest[name][0])
        weight, parent = nearest.pop(newest)
        if weight > -math.inf:
            parents[newest] = (parent,)
        for name, (best, _) in nearest.items():
            weight = weights[(newest, name) if (newest, name) in weights else (name, newest)]
            if weight > best:
                nearest[name] = weight, newest
    return parents
