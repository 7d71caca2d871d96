"""Networks of pgmpy and pyAgrum, known by the names of their classes and never imported."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bjt_sql.errors import InputError, some_names
from bjt_sql.formats.builder import Builder
from bjt_sql.formats.numeric_states import from_ends, with_infinite_ends
from bjt_sql.model.intervals import Interval
from bjt_sql.model.states import label_of
from bjt_sql.model.valuations import DenseValuation, Model

# The names of each library's classes of Bayesian networks and of Markov networks.
_PGMPY_DIRECTED = {"DiscreteBayesianNetwork", "BayesianNetwork", "BayesianModel"}
_PGMPY_UNDIRECTED = {"DiscreteMarkovNetwork", "MarkovNetwork", "FactorGraph", "ClusterGraph"}
_AGRUM_DIRECTED = {"BayesNet", "BayesNetFragment"}
_AGRUM_UNDIRECTED = {"MarkovRandomField", "MarkovNet"}
_Factor = tuple[list[str], NDArray[np.float64]]
"""The names of a table's variables, and its values with an axis for each."""


def read_object(source: Any) -> Model:
    """Convert a discrete network of pgmpy or pyAgrum. Any other object raises InputError."""

    def classes(library: str) -> set[str]:
        """Return the names of the source's class and base classes that this library defines."""
        bases = type(source).__mro__
        return {c.__name__ for c in bases if c.__module__.split(".")[0].lower() == library}

    pgmpy, agrum = classes("pgmpy"), classes("pyagrum")
    type_name = type(source).__name__
    if pgmpy & (_PGMPY_DIRECTED | _PGMPY_UNDIRECTED):
        builder = Builder(f"the pgmpy {type_name}")
        return _from_pgmpy(builder, source, is_directed=bool(pgmpy & _PGMPY_DIRECTED))
    if agrum & (_AGRUM_DIRECTED | _AGRUM_UNDIRECTED):
        builder = Builder(f"the pyAgrum {type_name}")
        return _from_agrum(builder, source, is_directed=bool(agrum & _AGRUM_DIRECTED))
    remedy = "give a path, or a discrete Bayesian or Markov network of pgmpy or pyAgrum"
    if "DAG" in pgmpy and not hasattr(source, "cpds"):
        remedy = "it has no states, so use Network().fit(cases, edges=list(dag.edges))"
    elif hasattr(source, "columns"):
        remedy = "give a table to Network().add, or cases to Network().fit"
    raise InputError(f"cannot open an object of the type {type_name}; {remedy}")


def _from_pgmpy(builder: Builder, network: Any, is_directed: bool) -> Model:
    """Convert a pgmpy network. A directed one gets a blank table for each node without a CPD."""
    location = builder.origin
    factors = list(network.cpds if is_directed else network.factors)
    states: dict[Any, list[Any]] = {}
    for factor in factors:
        if not hasattr(factor, "cardinality"):
            raise InputError(
                f"{location}: holds a {type(factor).__name__}; only tables can be read"
            )
    # A variable's own table, which lists it first, says how its states are ordered.
    children = [(factor, node) for factor in factors for node in factor.variables[:1]]
    mentions = [(factor, node) for factor in factors for node in factor.variables]
    for factor, node in children + mentions if is_directed else mentions:
        states.setdefault(node, _pgmpy_states(factor, node))
    # The nodes of factor graphs and junction trees are also factors and cliques.
    nodes = [n for n in network.nodes if is_directed or n in states or isinstance(n, str | int)]
    for node in dict.fromkeys([*nodes, *states]):
        if node not in states:
            raise InputError(
                f"{location}: no table holds {node!r}, so its states are not known; add one, or "
                "use Network().fit(cases, edges=list(model.edges))"
            )
        builder.declare(location, label_of(node), states[node])
    tables = [_pgmpy_table(builder, factor) for factor in factors]
    if not is_directed:
        return _markov_network(builder, tables)
    arcs = {label_of(node): list(map(label_of, network.predecessors(node))) for node in nodes}
    for names, values in tables:
        parents = arcs.pop(names[0], names[1:])
        if set(names[1:]) != set(parents):
            raise InputError(
                f"{location}: the CPD of {names[0]!r} is given ({some_names(names[1:])}), but its "
                f"parents are ({some_names(parents)}); make them agree"
            )
        _add_conditional(builder, names, values)
    for name, parents in arcs.items():
        builder.add_words(location, [name, *parents], words=[])
    return builder.finish()


def _pgmpy_states(factor: Any, node: Any) -> list[Any]:
    """Return a factor's states for a node as Python values, or their positions if unnamed."""
    count = int(factor.cardinality[factor.variables.index(node)])
    states = (factor.state_names or {}).get(node, range(count))
    is_scalar = np.number | np.bool_ | np.str_
    return [state.item() if isinstance(state, is_scalar) else state for state in states]


def _pgmpy_table(builder: Builder, factor: Any) -> _Factor:
    """Return a pgmpy factor's names and values, with each axis in its variable's declared order."""
    names, shape = list(map(label_of, factor.variables)), list(map(int, factor.cardinality))
    builder.reserve(builder.origin, math.prod(shape))
    values = np.array(factor.values.tolist(), np.float64).reshape(shape)
    for axis, variable in enumerate(builder.find_variables(builder.origin, names)):
        labels = list(map(label_of, _pgmpy_states(factor, factor.variables[axis])))
        # pgmpy numbers the states of a table that does not name them.
        numbers = list(map(str, range(shape[axis])))
        is_unnamed = numbers in (labels, list(variable.states))
        if sorted(labels) == sorted(variable.states) and len(labels) == shape[axis]:
            positions = {label: at for at, label in enumerate(labels)}
            values = values.take([positions[state] for state in variable.states], axis)
        elif not (is_unnamed and shape[axis] == len(variable.states)):
            raise InputError(
                f"{builder.origin}: the table of {some_names(names)} gives {variable.name!r} the "
                f"states {some_names(labels)}, and another {some_names(variable.states)}; make "
                "them agree"
            )
    return names, values


def _from_agrum(builder: Builder, network: Any, is_directed: bool) -> Model:
    """Convert a pyAgrum Bayesian network or, unless `is_directed`, a Markov random field."""
    nodes = sorted(network.nodes())
    for node in nodes:
        _declare_agrum(builder, network.variable(node))

    def table(tensor: Any) -> _Factor:
        """Return a pyAgrum tensor's names and values, with an axis for each name."""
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
    return builder.finish()


def _declare_agrum(builder: Builder, variable: Any) -> None:
    """Declare a pyAgrum variable: by its labels and any intervals, or by its numbers."""
    variable_type = variable.stype()
    states: Sequence[object] = variable.labels()
    intervals: Sequence[Interval] = ()
    if variable_type == "Discretized":
        # The labels are rounded, and the ticks are not.
        intervals = from_ends(list(map(repr, variable.ticks())))
        if variable.isEmpirical():
            intervals = with_infinite_ends(intervals)
    elif variable_type != "Labelized":
        number = int if variable_type in ("Range", "Integer") else float
        states = [number(variable.numerical(index)) for index in range(variable.domainSize())]
    builder.declare(builder.origin, variable.name(), states, intervals)


def _add_conditional(builder: Builder, names: list[str], values: NDArray[np.float64]) -> None:
    """Add a conditional table whose first name and first axis are the child's."""
    child, *parents = builder.find_variables(builder.origin, names)
    rows = np.moveaxis(values, 0, -1).reshape(-1, len(child.states))
    builder.add_table(builder.origin, child, parents, rows)


def _markov_network(builder: Builder, factors: Sequence[_Factor]) -> Model:
    """Return a model of the builder's variables and these factors, which are not normalised."""
    if not builder.variables:
        raise InputError(f"{builder.origin}: has no variables; add some")
    tables = []
    for index, (names, values) in enumerate(factors):
        if not np.isfinite(values).all():
            raise InputError(
                f"{builder.origin}: the factor of {some_names(names)} has a number that is not "
                "finite; correct it"
            )
        tables.append(DenseValuation(f"table_{index}", tuple(names), values.ravel()))
    return Model(builder.variables, tables)
