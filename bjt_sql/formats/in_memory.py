"""Networks of pgmpy and pyAgrum, known by the names of their classes and never imported."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bjt_sql.errors import InputError, listing
from bjt_sql.formats.builder import Builder
from bjt_sql.formats.numeric_states import from_ends, unbounded
from bjt_sql.model.states import label_of
from bjt_sql.model.valuations import DenseValuation, Model
from bjt_sql.model.variables import Variable

_PGMPY_DIRECTED = {"DiscreteBayesianNetwork", "BayesianNetwork", "BayesianModel"}
_PGMPY_UNDIRECTED = {"DiscreteMarkovNetwork", "MarkovNetwork", "FactorGraph", "ClusterGraph"}
_AGRUM_DIRECTED = {"BayesNet", "BayesNetFragment"}
_AGRUM_UNDIRECTED = {"MarkovRandomField", "MarkovNet"}
_Factor = tuple[list[str], NDArray[np.float64]]
"""Variables, and values with an axis for each."""


def read_object(source: Any) -> Model:
    def classes(library: str) -> set[str]:
        own = (c for c in type(source).__mro__ if c.__module__.split(".")[0].lower() == library)
        return {one.__name__ for one in own}

    pgmpy, agrum, kind = classes("pgmpy"), classes("pyagrum"), type(source).__name__
    if pgmpy & (_PGMPY_DIRECTED | _PGMPY_UNDIRECTED):
        return _from_pgmpy(Builder(f"the pgmpy {kind}"), source, bool(pgmpy & _PGMPY_DIRECTED))
    if agrum & (_AGRUM_DIRECTED | _AGRUM_UNDIRECTED):
        return _from_agrum(Builder(f"the pyAgrum {kind}"), source, bool(agrum & _AGRUM_DIRECTED))
    remedy = "give a path, or a discrete Bayesian or Markov network of pgmpy or pyAgrum"
    if "DAG" in pgmpy and not hasattr(source, "cpds"):
        remedy = "it has no states, so use Network().fit(cases, edges=list(dag.edges))"
    elif hasattr(source, "columns"):
        remedy = "give a table to Network().add, or cases to Network().fit"
    raise InputError(f"cannot open an object of the type {kind}; {remedy}")


def _from_pgmpy(builder: Builder, network: Any, is_directed: bool) -> Model:
    place, factors = builder.origin, list(network.cpds if is_directed else network.factors)
    states: dict[Any, list[Any]] = {}
    for factor in factors:
        if not hasattr(factor, "cardinality"):
            raise InputError(f"{place}: holds a {type(factor).__name__}; only tables can be read")
    # A variable's own table says how its states are ordered.
    for own in slice(1 if is_directed else 0), slice(None):
        for factor in factors:
            for node in factor.variables[own]:
                states.setdefault(node, _pgmpy_states(factor, node))
    # The nodes of factor graphs and junction trees are also factors and cliques.
    nodes = [n for n in network.nodes if is_directed or n in states or isinstance(n, str | int)]
    for node in dict.fromkeys([*nodes, *states]):
        if node not in states:
            raise InputError(
                f"{place}: no table holds {node!r}, so its states are not known; add one, or use "
                "Network().fit(cases, edges=list(model.edges))"
            )
        builder.declare(place, label_of(node), states[node])
    tables = [_pgmpy_table(builder, factor) for factor in factors]
    if not is_directed:
        return _markov_network(builder, tables)
    arcs = {label_of(node): list(map(label_of, network.predecessors(node))) for node in nodes}
    for names, values in tables:
        if set(names[1:]) != set(parents := arcs.pop(names[0], names[1:])):
            raise InputError(
                f"{place}: the CPD of {names[0]!r} is given ({listing(names[1:])}), but its "
                f"parents are ({listing(parents)}); make them agree"
            )
        _add_conditional(builder, names, values)
    for name, parents in arcs.items():
        builder.add_words(place, [name, *parents], [])
    return builder.model()


def _pgmpy_states(factor: Any, node: Any) -> list[Any]:
    count = int(factor.cardinality[factor.variables.index(node)])
    states = (factor.state_names or {}).get(node, range(count))
    is_scalar = np.number | np.bool_ | np.str_
    return [state.item() if isinstance(state, is_scalar) else state for state in states]


def _pgmpy_table(builder: Builder, factor: Any) -> _Factor:
    """With the states of each axis in their variable's order."""
    names, shape = list(map(label_of, factor.variables)), list(map(int, factor.cardinality))
    builder.reserve(builder.origin, math.prod(shape))
    values = np.array(factor.values.tolist(), np.float64).reshape(shape)
    for axis, variable in enumerate(builder.family(builder.origin, names)):
        labels = list(map(label_of, _pgmpy_states(factor, factor.variables[axis])))
        # pgmpy numbers the states of a table that does not name them.
        numbers = list(map(str, range(shape[axis])))
        is_unnamed = numbers in (labels, list(variable.states))
        if sorted(labels) == sorted(variable.states) and len(labels) == shape[axis]:
            positions = {label: at for at, label in enumerate(labels)}
            values = values.take([positions[state] for state in variable.states], axis)
        elif not (is_unnamed and shape[axis] == len(variable.states)):
            raise InputError(
                f"{builder.origin}: the table of {listing(names)} gives {variable.name!r} the "
                f"states {listing(labels)}, and another {listing(variable.states)}; make them agree"
            )
    return names, values


def _from_agrum(builder: Builder, network: Any, is_directed: bool) -> Model:
    nodes = sorted(network.nodes())
    for node in nodes:
        _declare_agrum(builder, network.variable(node))

    def table(tensor: Any) -> _Factor:
        variables = [tensor.variable(at) for at in range(tensor.nbrDim())]
        shape = [variable.domainSize() for variable in variables]
        builder.reserve(builder.origin, math.prod(shape))
        # The first variable changes fastest. `toarray` gives stray memory for a noisy-OR.
        values = np.array(tensor.tolist(), np.float64).reshape(shape[::-1]).T
        return [variable.name() for variable in variables], values

    if not is_directed:
        return _markov_network(builder, [table(network.factor(f)) for f in network.factors()])
    for node in nodes:
        _add_conditional(builder, *table(network.cpt(node)))
    return builder.model()


def _declare_agrum(builder: Builder, variable: Any) -> None:
    place, kind, positions = builder.origin, variable.stype(), range(variable.domainSize())
    states: Sequence[object] = variable.labels()
    if kind == "Discretized":
        # The labels are rounded, and the ticks are not.
        intervals = from_ends(list(map(repr, variable.ticks())))
        intervals = unbounded(intervals) if variable.isEmpirical() else intervals
        builder.declare(place, variable.name(), states, intervals)
        return
    if kind != "Labelized":
        states = [
            (int if kind in ("Range", "Integer") else float)(variable.numerical(at))
            for at in positions
        ]
    builder.declare(place, variable.name(), states)


def _add_conditional(builder: Builder, names: list[str], values: NDArray[np.float64]) -> None:
    """The child is the first variable."""
    child, *parents = builder.family(builder.origin, names)
    rows = np.moveaxis(values, 0, -1).reshape(-1, len(child.states))
    builder.add(builder.origin, child, parents, rows)


def _markov_network(builder: Builder, factors: Sequence[_Factor]) -> Model:
    variables: Mapping[str, Variable] = builder.variables
    if not variables:
        raise InputError(f"{builder.origin}: has no variables; add some")
    tables = []
    for index, (names, values) in enumerate(factors):
        if not np.isfinite(values).all():
            raise InputError(
                f"{builder.origin}: the factor of {listing(names)} has a number that is not "
                "finite; correct it"
            )
        tables.append(DenseValuation(f"table_{index}", tuple(names), values.ravel()))
    return Model(variables, tables)
