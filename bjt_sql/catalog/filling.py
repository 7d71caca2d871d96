"""Giving a new network the contents of a source."""

import numpy as np

from bjt_sql.catalog.catalog import Catalog
from bjt_sql.errors import InputError, warn
from bjt_sql.formats.contents import Contents
from bjt_sql.model.names import distinct_names
from bjt_sql.model.valuations import DenseValuation
from bjt_sql.tables.binding import check_value_column


def fill(catalog: Catalog, contents: Contents, value_column: str | None = None) -> None:
    algebra = catalog.algebra
    if not algebra.is_sum_product and any(v.auxiliary for v in contents.variables.values()):
        raise InputError(
            f"a large noisy-MAX is a sum over auxiliary variables, which {algebra.name!r} "
            "would not take; use probability"
        )
    catalog.origin = contents.origin and contents.origin.resolve()
    catalog.declare(contents.variables)
    for source in contents.valuations:
        catalog.put(source)
    if value_column is not None:
        with catalog.open_databases() as databases:
            check_value_column(databases, contents.valuations, value_column)
    held = catalog.variable_names()

    # A total is taken over every variable, so one that no table holds gets a table of ones.
    is_model = all(isinstance(source, DenseValuation) for source in contents.valuations)
    lone = [v for v in contents.variables.values() if v.declared and v.name not in held]
    names = distinct_names([*catalog.sources, *(v.name for v in lone)])[len(catalog.sources) :]
    for name, variable in zip(names, lone, strict=True):
        if not is_model:
            warn(f"{variable.name!r} is declared, but no valuation holds it; is it misspelt?")
        if is_model or algebra.is_codable:
            ones = np.full(len(variable.states), float(algebra.one))
            catalog.put(DenseValuation(name, (variable.name,), ones))
