"""Writers that lay a table's numbers out in another order than their format has."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from bjt_sql.errors import InputError, listing, warn
from bjt_sql.formats.builder import ROW_TOLERANCE
from bjt_sql.model.valuations import DenseValuation, Model

# aGrUM does not sign a UAI file, but its comments are its own.
_AGRUM_BAYES = re.compile(r"\s*+BAYES\s++(?:[\d ]++\n){3}((?:\d++(?: \d++)++   # .*+\n)++)\n")
_AGRUM_MARKOV = re.compile(r"\s*+MARKOV\s++\d++ # nbr Nodes\s[\d\s]++# nbr Factors")
_AGRUM_FACTOR = re.compile(r"^\d++ # \{([\d, ]*+)\}", re.MULTILINE)


def agrum_order(tables: str) -> str:
    """Worth a warning: a file that pyAgrum only read and wrote again has the usual order."""
    return (
        f"pyAgrum wrote this file, so the tables of {tables} were read in its order, with the "
        "first variable given changing fastest; other programs misread them, so prefer .bifxml"
    )


def in_uai_order(path: Path, text: str, model: Model, is_bayesian: bool) -> Model:
    """With each table's variables listed as its numbers really run: the last fastest."""
    tables = model.valuations
    signed = _AGRUM_BAYES.match(text)
    if signed and signed[1].count("\n") == len(tables):
        scopes = [(*table.variables[-2::-1], *table.variables[-1:]) for table in tables]
    elif _AGRUM_MARKOV.match(text):
        # Only the comment before a table's numbers has its variables in their order.
        scopes = [tuple(re.findall(r"\d+", own)[::-1]) for own in _AGRUM_FACTOR.findall(text)]
        if list(map(sorted, scopes)) != [sorted(table.variables) for table in tables]:
            raise InputError(
                f"{path}: pyAgrum wrote this file, and the comments that give its tables' order "
                "are missing; write it again"
            )
    else:
        return _in_pgmpy_order(path, model) if is_bayesian else model
    pairs = list(zip(tables, scopes, strict=True))
    if changed := [table.name for table, scope in pairs if table.variables != scope]:
        warn(f"{path}: {agrum_order(listing(changed))}")
    return Model(model.variables, [dataclasses.replace(t, variables=scope) for t, scope in pairs])


def _in_pgmpy_order(path: Path, model: Model) -> Model:
    """pgmpy writes the child slowest. It shows if the rows sum to one (or zero) only that way."""

    def sizes(table: DenseValuation) -> list[int]:
        return [n for v in table.variables if (n := len(model.variables[v].states)) > 1]

    def is_conditional(table: DenseValuation) -> bool:
        width = len(model.variables[table.variables[-1]].states) if table.variables else 1
        with np.errstate(over="ignore"):
            sums = table.values.reshape(-1, width).sum(axis=1)
        return bool(((abs(sums - 1) <= ROW_TOLERANCE / 10) | (sums == 0)).all())

    if all(map(is_conditional, model.valuations)):
        return model
    turned = [
        dataclasses.replace(table, values=table.values.reshape(sizes(table)[::-1]).T.ravel())
        for table in model.valuations
    ]
    if not all(map(is_conditional, turned)):
        return model
    warn(
        f"{path}: its rows sum to one only with the child changing slowest, as pgmpy writes them, "
        "and were read so; other programs misread them, so prefer .bif"
    )
    return Model(model.variables, turned)
