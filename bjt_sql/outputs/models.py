"""Writing BIF and UAI files."""

import gzip
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from bjt_sql.errors import InputError, warn
from bjt_sql.outputs.atomic import replacing
from bjt_sql.outputs.export import CodedExport, Export


def write_bif(export: Export, path: Path) -> None:
    _write(path, _bif_lines(export.as_model("BIF")))


def write_uai(export: Export, path: Path) -> None:
    _write(path, _uai_lines(export.as_model("UAI")))


def _write(path: Path, lines: Iterable[str]) -> None:
    opener = gzip.open if path.suffix.lower() == ".gz" else open
    with replacing(path) as draft, opener(draft, "wt", encoding="utf-8", newline="\n") as file:
        file.writelines(f"{line}\n" for line in lines)


def _bif_name(name: str) -> str:
    """Bare where it can be, since some readers know no quotes."""
    if re.fullmatch(r'[^\s,;|"(){}\\]+', name) and "//" not in name and "/*" not in name:
        return name
    if re.search(r"[\n\r\0]", name):
        raise InputError(f"BIF cannot hold the line break in {name!r}; save it as a .duckdb store")
    return '"' + re.sub(r'(["\\])', r"\\\1", name) + '"'


def _bif_lines(export: CodedExport) -> Iterator[str]:
    heads = export.snapshot.heads
    for coded in export.valuations:
        if coded not in heads:
            raise InputError(
                f"BIF holds only Bayesian networks, and {coded.name!r} is not a conditional table "
                "of one; save it as .uai, a .duckdb store or a folder"
            )
    yield "network unknown {\n}"
    for variable in export.variables.values():
        yield f"variable {_bif_name(variable.name)} {{"
        states = ", ".join(map(_bif_name, variable.states))
        yield f"  type discrete [ {len(variable.states)} ] {{ {states} }};\n}}"
    for coded in export.valuations:
        child = heads[coded]
        parents = [export.variables[name] for name in coded.variables if name != child]
        given = " | " + ", ".join(_bif_name(parent.name) for parent in parents) if parents else ""
        yield f"probability ( {_bif_name(child)}{given} ) {{"
        cells = np.moveaxis(export.dense(coded), coded.variables.index(child), -1)
        labels = itertools.product(*([*map(_bif_name, parent.states)] for parent in parents))
        for row, numbers in zip(labels, cells.reshape(-1, cells.shape[-1]).tolist(), strict=True):
            start = f"({', '.join(row)})" if parents else "table"
            yield f"  {start} {', '.join(map(repr, numbers))};"
        yield "}"


def _uai_lines(export: CodedExport) -> Iterator[str]:
    variables = list(export.variables.values())
    numbers = {variable.name: number for number, variable in enumerate(variables)}
    labels = [(v.name, *v.states) for v in variables]
    if labels != [(str(n), *map(str, range(len(v.states)))) for n, v in enumerate(variables)]:
        warn("UAI has no names: variables and states were numbered from 0, in their order")
    heads = export.snapshot.heads
    bayesian = all(coded in heads for coded in export.valuations)
    scopes = {coded: list(coded.variables) for coded in export.valuations}
    if bayesian:  # The child ends its scope, and some readers expect table i to be variable i's.
        ordered = sorted(scopes, key=lambda coded: numbers[heads[coded]])
        scopes = {c: sorted(c.variables, key=heads[c].__eq__) for c in ordered}
    yield "BAYES" if bayesian else "MARKOV"
    yield str(len(variables))
    yield " ".join(str(len(variable.states)) for variable in variables)
    yield str(len(scopes))
    for scope in scopes.values():
        yield " ".join(map(str, [len(scope), *(numbers[name] for name in scope)]))
    for coded, scope in scopes.items():
        cells = export.dense(coded).transpose([coded.variables.index(name) for name in scope])
        yield f"\n{cells.size}"
        for row in np.atleast_1d(cells).reshape(-1, cells.shape[-1] if scope else 1).tolist():
            yield " ".join(map(repr, row))
