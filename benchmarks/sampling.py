"""Cases drawn from a Bayesian network, with text states and blank cells."""

import graphlib

import numpy as np
import pyarrow as pa


def sample(model, count, *, blank=0.3, seed=0, without=()):
    rng, codes = np.random.default_rng(seed), {}
    tables = {table.name: table for table in model.valuations}
    parents = {name: table.variables[:-1] for name, table in tables.items()}
    for name in graphlib.TopologicalSorter(parents).static_order():
        shape = [len(model.variables[v].states) for v in tables[name].variables]
        rows = tables[name].values.reshape(shape).cumsum(-1)[tuple(codes[p] for p in parents[name])]
        codes[name] = np.minimum((rng.random((count, 1)) >= rows).sum(-1), shape[-1] - 1)
    return pa.table(
        {
            name: pa.array(variable.states).take(
                pa.array(codes[name], mask=rng.random(count) < blank)
            )
            for name, variable in model.variables.items()
            if name not in without
        }
    )


def roots(model):
    return [table.name for table in model.valuations if len(table.variables) == 1][:3]
