"""Which variables are whose parents: from a network, or from a list of edges."""

import graphlib
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from bjt_sql import sql
from bjt_sql.catalog.labels import column_states, observed_variable
from bjt_sql.catalog.mismatches import near_miss
from bjt_sql.catalog.snapshot import Snapshot
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.engines.reading import Reading
from bjt_sql.errors import InputError, nearest, warn, within
from bjt_sql.io.tables.csv_files import TextOptions
from bjt_sql.io.tables.data_frames import Frame
from bjt_sql.io.tables.relations import READ_FAULTS, Scan, TableFile
from bjt_sql.model.states import fold, is_surely_blank, label_of
from bjt_sql.model.types import TEXT
from bjt_sql.model.variables import Variable
from bjt_sql.tasks.score.case_tables import variable_columns

Families = dict[str, tuple[str, ...]]
"""For each table's name, its parents and then its child."""
_HEADERS = [("parent", "child"), ("from", "to"), ("source", "target")]


def _check_acyclic(families: Families, place: str) -> Families:
    try:
        graphlib.TopologicalSorter({f[-1]: f[:-1] for f in families.values()}).prepare()
    except graphlib.CycleError as error:
        raise InputError(
            f"{place}: {' -> '.join(error.args[1])} is a cycle; remove an arc"
        ) from error
    return families


def families_of(snapshot: Snapshot) -> Families:
    """Where a table does not sum to one, its last variable is taken for its child."""
    if any(variable.auxiliary for variable in snapshot.variables.values()):
        raise InputError(
            "fit learns whole tables, and this noisy-MAX is too large for one; give edges"
        )
    families = {}
    for table in snapshot.valuations:
        child = snapshot.children.get(table, table.variables[-1] if table.variables else "")
        families[table.name] = (*(name for name in table.variables if name != child), child)
    if not families or sorted(f[-1] for f in families.values()) != sorted(snapshot.variables):
        raise InputError(
            "fit needs a Bayesian network, with one table for each variable as its "
            "last; or give edges"
        )
    return _check_acyclic(families, "the network")


def families_from_edges(work: DuckDB, edges: object, text: TextOptions) -> Families:
    """A row with one name gives a variable that has no edges."""
    place = os.fspath(edges) if isinstance(edges, str | os.PathLike) else "the edges"
    with within(place, *READ_FAULTS), Reading(work) as reading:
        if isinstance(edges, list | tuple | set):
            rows = [tuple(edge) for edge in edges]
        else:
            relation = (
                TableFile(Path(edges), text)
                if isinstance(edges, str | os.PathLike)
                else Frame.of(edges)
            )
            scan = relation.scan(reading)
            header, rows = (
                tuple(fold(c.name) for c in scan.columns),
                scan.engine.run(sql.star(scan.rows())),
            )
            if header[::-1] in _HEADERS:
                rows = [row[::-1] for row in rows]
            elif header not in _HEADERS and isinstance(relation, TableFile):
                rows.insert(0, tuple(column.name for column in scan.columns))
        if not rows or any(len(row) != 2 for row in rows):
            raise InputError("expected two columns, parent and child, and at least one row")
    parents: dict[str, dict[str, None]] = {}
    for row in rows:
        *before, child = (label_of(name) for name in row if name is not None)
        for name in (*before, child):
            parents.setdefault(name, {})
        parents[child].update(dict.fromkeys(before))
    return _check_acyclic({child: (*held, child) for child, held in parents.items()}, place)


def variables_from_data(place: str, scan: Scan, names: Iterable[str]) -> Mapping[str, Variable]:
    """Their states are those that the cases hold, but for the words that mean "not observed"."""
    names = list(names)
    columns, variables = variable_columns(scan.columns, names), {}
    for name in names:
        if name not in columns:
            hint = nearest(name, [column.name for column in scan.columns])
            raise InputError(f"{place}: has no column {name!r} to take its states from; {hint}")
        cell = scan.cell(columns[name])
        query = sql.select({"text": sql.cast(cell, TEXT)}, scan.rows(), group=[cell.copy()])
        texts = {text.strip() for text in scan.engine.fetch(query)["text"].to_pylist() if text}
        blanks = set(filter(is_surely_blank, texts))
        if blanks - {"", "nan"}:
            warn(
                f"{place}: in {name!r}, {min(blanks - {'', 'nan'})!r} was taken to "
                "mean not observed"
            )
        states = column_states(dict.fromkeys(texts - blanks, True), columns[name].type, None)
        found = observed_variable(name, [states])
        if not found.states:
            raise InputError(f"{place}: column {name!r} is all blank, so its states are not known")
        for index, label in enumerate(found.states[:200]):
            if pair := near_miss([label], list(found.states[index + 1 : 200]), exact=True):
                warn(
                    f"{place}: {name!r} has both {pair[0]!r} and {pair[1]!r} as "
                    "states; is one misspelt?"
                )
        variables[name] = Variable(name, found.states, type=found.type)
    return variables
