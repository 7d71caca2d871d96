"""A circuit as a chain of projections, each of which reads the one before."""

from collections import Counter
from collections.abc import Collection, Container, Mapping, Sequence

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.inference.circuit.gates import Circuit, Gate
from bjt_sql.planner.search import collector_paused
from bjt_sql.planner.steps import needed
from bjt_sql.sql import Expr, unquoted

SCORED = unquoted("scored")
_MOST_INLINED = 12


@collector_paused()
def layers(
    circuit: Circuit, results: Mapping[str, Gate], source: Expr, carried: Sequence[str]
) -> dict[str, exp.Query]:
    """CTEs over `source`. The last has the results, beside the carried columns."""
    order = needed(results.values())
    names = _named(order, {*(g for g in circuit.reread if not g.is_constant), *results.values()})
    born, last_use = _lifetimes(order, names, results.values())

    def expression(gate: Gate) -> Expr:
        return gate.build(
            *(sql.column(names[o]) if o in names else expression(o) for o in gate.operands)
        )

    queries: dict[str, exp.Query] = {}
    live: list[Gate] = []
    for layer, new in enumerate(born):
        live = [gate for gate in live if last_use[gate] > layer]
        columns = sql.columns([*carried, *(names[gate] for gate in live)])
        columns |= {names[gate]: expression(gate) for gate in new}
        queries[name := unquoted(f"layer_{layer + 1}")] = sql.fenced(sql.select(columns, source))
        source, live = sql.table(name), live + new
    final = sql.columns(carried) | {key: sql.column(names[gate]) for key, gate in results.items()}
    return queries | {SCORED: sql.select(final, source)}


def _named(order: Sequence[Gate], wanted: Container[Gate]) -> dict[Gate, str]:
    """The gates that get a column. All others are written out inside their one reader."""
    readers = Counter(operand for gate in order for operand in gate.operands)
    names: dict[Gate, str] = {}
    depth: dict[Gate, int] = {}
    for number, gate in enumerate(order):
        depth[gate] = 1 + max((depth[o] for o in gate.operands if o not in names), default=0)
        is_shared = not gate.is_constant and (readers[gate] > 1 or not gate.operands)
        if is_shared or gate in wanted or depth[gate] > _MOST_INLINED:
            names[gate] = unquoted(f"n{number}")
    return names


def _lifetimes(
    order: Sequence[Gate], names: Mapping[Gate, str], results: Collection[Gate]
) -> tuple[list[list[Gate]], dict[Gate, int]]:
    """The columns that each layer computes, and the last layer that reads each.

    A column is computed as late as it can be, so that few must be carried along.
    """
    earliest: dict[Gate, int] = {}
    for gate in order:
        earliest[gate] = max((earliest[o] + (o in names) for o in gate.operands), default=0)
    count = max(earliest[gate] for gate in results) + 1
    layer, last_use = dict.fromkeys(order, count - 1), dict.fromkeys(results, count)
    for gate in reversed(order):
        for operand in gate.operands:
            layer[operand] = min(layer[operand], layer[gate] - (operand in names))
            last_use[operand] = max(last_use.get(operand, 0), layer[gate])
    born: list[list[Gate]] = [[] for _ in range(count)]
    for gate in names:
        born[layer[gate]].append(gate)
    return born, last_use
