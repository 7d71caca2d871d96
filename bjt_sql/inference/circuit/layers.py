"""A circuit as a chain of projections, each of which reads the one before."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.inference.circuit.gates import Circuit, Gate
from bjt_sql.planner.search import collector_paused
from bjt_sql.planner.steps import needed
from bjt_sql.sql import Expr, unquoted

_MOST_INLINED = 12


@dataclass(frozen=True)
class Layers:
    tables: dict[str, exp.Select]
    values: dict[str, Expr]
    """The results, over the last of the tables."""

    def last(self, columns: Mapping[str, Expr], group: Sequence[str] = ()) -> exp.Select:
        """Without the tables that it reads."""
        return sql.select(columns, sql.table(next(reversed(self.tables))), group=group)

    def select(self, columns: Mapping[str, Expr], group: Sequence[str] = ()) -> exp.Select:
        sql.with_tables(query := self.last(columns, group), self.tables)
        return query


@collector_paused()
def layers(
    circuit: Circuit, results: Mapping[str, Gate], rows: exp.Select, carried: Mapping[str, Expr]
) -> Layers:
    """`rows` has the circuit's columns, and those that are carried through all the layers."""
    order = needed(results.values())
    names = _named(order, circuit.reread, results.values())
    born, last_use = _lifetimes(order, names, results.values())

    def expression(gate: Gate) -> Expr:
        return gate.build(*map(operand, gate.operands))

    def operand(gate: Gate) -> Expr:
        return exp.Var(this=names[gate]) if gate in names else expression(gate)

    tables: dict[str, exp.Select] = {}
    live: list[Gate] = []
    for layer, new in enumerate(born):
        live = [gate for gate in live if last_use[gate] > layer]
        # Most of a circuit's text only passes columns on, and a Var is half of a Column's nodes.
        columns = [*sql.columns(carried).values(), *map(operand, live)] if layer else []
        values = ({} if layer else {**carried}) | {names[gate]: expression(gate) for gate in new}
        columns += map(sql.named, values.values(), values)
        query = sql.select([], sql.table(next(reversed(tables)))) if layer else rows
        tables[unquoted(f"layer_{layer}")] = sql.fenced(sql.project(query, columns))
        live += new
    return Layers(tables, {name: operand(gate) for name, gate in results.items()})


def _named(
    order: Sequence[Gate], reread: Collection[Gate], results: Collection[Gate]
) -> dict[Gate, str]:
    """The gates that get a column. All others are written out inside their one reader."""
    readers = Counter([*results, *(operand for gate in order for operand in gate.operands)])
    names: dict[Gate, str] = {}
    depth: dict[Gate, int] = {}
    for number, gate in enumerate(order):
        depth[gate] = 1 + max([depth[o] for o in gate.operands if o not in names], default=0)
        is_shared = readers[gate] > 1 or gate in reread or not gate.operands
        if (is_shared and not gate.is_constant) or depth[gate] > _MOST_INLINED:
            names[gate] = unquoted(f"n{number}")
    return names


def _lifetimes(
    order: Sequence[Gate], names: Mapping[Gate, str], results: Collection[Gate]
) -> tuple[list[list[Gate]], dict[Gate, int]]:
    """The columns that each layer computes, and the last layer that reads each.

    A column is computed as late as it can be, so that few must be carried along. The first layer
    only names the columns that the circuit reads, and the results are one past the last.
    """
    earliest: dict[Gate, int] = {}
    for gate in order:
        earliest[gate] = max([earliest[o] + (o in names) for o in gate.operands], default=0)
    count = max([1, *(earliest[gate] + (gate in names) for gate in results)])
    layer, last_use = (
        {gate: count - (gate in names) for gate in order},
        dict.fromkeys(results, count),
    )
    for gate in reversed(order):
        for operand in gate.operands:
            layer[operand] = min(layer[operand], layer[gate] - (operand in names))
            last_use[operand] = max(last_use.get(operand, 0), layer[gate])
    born: list[list[Gate]] = [[] for _ in range(count)]
    for gate in names:
        born[layer[gate] if gate.operands else 0].append(gate)
    return born, last_use
