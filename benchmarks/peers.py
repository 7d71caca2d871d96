"""pyAgrum's models, built in code because its readers refuse or round some files."""

import numpy as np
import pyagrum as gum

MEMORY = 12 << 30


def _fill(tensor, model, names, values):
    cells = values.reshape([len(model.variables[name].states) for name in names])
    axes = [names.index(name) for name in reversed(tensor.names)]
    tensor.fillWith(cells.transpose(axes).ravel().tolist())


def _add_variables(network, model):
    for variable in model.variables.values():
        network.add(gum.RangeVariable(variable.name, "", 0, len(variable.states) - 1))


def bayesian_network(model):
    network = gum.BayesNet()
    _add_variables(network, model)
    for table in model.valuations:
        for parent in table.variables[:-1]:
            network.addArc(parent, table.name)
        _fill(network.cpt(table.name), model, table.variables, table.values)
    return network


def markov_network(model):
    network, merged = gum.MarkovRandomField(), {}
    _add_variables(network, model)
    for table in model.valuations:  # pyAgrum takes one factor for each set of variables.
        cells = table.values.reshape([len(model.variables[v].states) for v in table.variables])
        scope = tuple(sorted(table.variables))
        merged[scope] = merged.get(scope, 1) * cells.transpose(np.argsort(table.variables))
    for scope, cells in merged.items():
        _fill(network.addFactor(list(scope)), model, scope, cells)
    return network


def posteriors(inference, nodes):
    try:
        inference.makeInference()
        return [inference.posterior(node) for node in nodes]
    except Exception as error:
        if "bad_alloc" in str(error):
            raise MemoryError from error
        raise


def first_query(engine, threads, network, model, evidence):
    inference = engine(network)
    inference.setNumberOfThreads(threads)
    inference.setEvidence({v: model.variables[v].positions[s] for v, s in evidence.items()})
    posteriors(inference, network.nodes())
    return inference


def second_query(inference, network, model, changed):
    for name, state in changed.items():
        inference.chgEvidence(name, model.variables[name].positions[state])
    posteriors(inference, network.nodes())


def labelled_network(model):
    """Return the model's structure in pyAgrum, with the states' own names but no tables."""
    network = gum.BayesNet()
    for variable in model.variables.values():
        network.add(gum.LabelizedVariable(variable.name, "", list(variable.states)))
    for table in model.valuations:
        for parent in table.variables[:-1]:
            network.addArc(parent, table.name)
    return network
