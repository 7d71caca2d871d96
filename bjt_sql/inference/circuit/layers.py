"""Writing a circuit as a chain of SELECTs, called layers, each of which reads the one before.

A gate that is used twice gets a column, so that it is computed once:

    WITH layer_0 AS (SELECT cases.case_number, t0.v0 AS n0, t0.v1 AS n1 FROM ...),
         layer_1 AS (SELECT case_number, n0, n0 + n1 AS n2 FROM layer_0)
    SELECT case_number, n0 / n2, LN(n2) FROM layer_1
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.inference.circuit.gates import Circuit, Gate
from bjt_sql.planner.search import collector_paused
from bjt_sql.planner.steps import needed
from bjt_sql.sql import Expr, unquoted

# A gate gets a column of its own if its expression would be nested deeper than this.
_MOST_INLINED = 12


@dataclass(frozen=True)
class Layers:
    """A circuit's SQL, all but the final SELECT."""

    tables: dict[str, exp.Select]
    """The query of each layer by its name, from first to last."""
    values: dict[str, Expr]
    """The expression of each result, over the columns of the last layer."""

    def last(self, columns: Mapping[str, Expr], group: Sequence[str] = ()) -> exp.Select:
        """Return a SELECT from the last layer, without the WITH clause that defines the layers."""
        return sql.select(columns, _last_table(self.tables), group=group)

    def select(self, columns: Mapping[str, Expr], group: Sequence[str] = ()) -> exp.Select:
        """Return a complete query: a SELECT from the last layer, with the layers as its CTEs."""
        query = self.last(columns, group)
        sql.with_tables(query, self.tables)
        return query


def _last_table(tables: dict[str, exp.Select]) -> exp.Table:
    """Return a reference to the CTE that was added last."""
    return sql.table(next(reversed(tables)))


@collector_paused()
def build_layers(
    circuit: Circuit, results: Mapping[str, Gate], rows: exp.Select, carried: Mapping[str, Expr]
) -> Layers:
    """Return the layers that compute the named `results` for each row of `rows`.

    `rows` has the FROM clause that the circuit's columns refer to, and is changed in place into the
    first layer. `carried` names expressions over it that pass through all the layers.
    """
    order = needed(results.values())
    names = _column_names(order, circuit.reread, results.values())
    computed_in, last_use = _lifetimes(order, names, results.values())

    def expression(gate: Gate) -> Expr:
        """Return the SQL that computes a gate."""
        return gate.build(*map(operand, gate.operands))

    def operand(gate: Gate) -> Expr:
        """Return the SQL that reads a gate: its column if it has one, or else its expression."""
        # Most of a circuit's text only passes columns on, and a Var has half of a Column's nodes.
        return exp.Var(this=names[gate]) if gate in names else expression(gate)

    tables: dict[str, exp.Select] = {}
    live: list[Gate] = []
    for layer, new in enumerate(computed_in):
        live = [gate for gate in live if last_use[gate] > layer]
        if layer == 0:
            query, columns = rows, list(map(sql.named, carried.values(), carried))
        else:
            query = sql.select([], _last_table(tables))
            columns = [*sql.columns(carried).values(), *map(operand, live)]
        columns += [sql.named(expression(gate), names[gate]) for gate in new]
        tables[unquoted(f"layer_{layer}")] = sql.fenced(sql.project(query, columns))
        live += new
    return Layers(tables, {name: operand(gate) for name, gate in results.items()})


def _column_names(
    order: Sequence[Gate], reread: Collection[Gate], results: Collection[Gate]
) -> dict[Gate, str]:
    """Choose the gates that get a column, and return the name of each.

    Those are the inputs, and the gates that are read more than once or nested too deep. Any other
    is written out inside its reader. `order` has each gate after its operands.
    """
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
    """Return the named gates that each layer computes, and the last layer that reads each gate.

    A column is computed as late as it can be, so that few must be carried along. The first layer
    only names the circuit's inputs, and the results count as read one past the last layer.
    """
    earliest: dict[Gate, int] = {}
    for gate in order:
        earliest[gate] = max([earliest[o] + (o in names) for o in gate.operands], default=0)
    count = max([1, *(earliest[gate] + (gate in names) for gate in results)])
    layer = {gate: count - (gate in names) for gate in order}
    last_use = dict.fromkeys(results, count)
    for gate in reversed(order):
        for operand in gate.operands:
            layer[operand] = min(layer[operand], layer[gate] - (operand in names))
            last_use[operand] = max(last_use.get(operand, 0), layer[gate])
    computed_in: list[list[Gate]] = [[] for _ in range(count)]
    for gate in names:
        computed_in[layer[gate] if gate.operands else 0].append(gate)
    return computed_in, last_use
