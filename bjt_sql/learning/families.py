"""Which variables are whose parents: from a network, or from a list of edges."""

import dataclasses
import graphlib
import math
import os
from collections.abc import Iterable
from pathlib import Path

from bjt_sql import sql
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.snapshot import Snapshot
from bjt_sql.engines.connecting import OpenDatabases
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.errors import InputError, did_you_mean, errors_at
from bjt_sql.learning.options import Design
from bjt_sql.model.states import fold, label_of
from bjt_sql.model.variables import Variable
from bjt_sql.tables.relations import Frame, TableFile, is_frame
from bjt_sql.tables.table_scans import READ_FAULTS, TextOptions

Families = dict[str, tuple[str, ...]]
"""For each table's name, its parents and then its child."""
# A table of edges may have one of these headers, or its reverse. Otherwise a file's first row is an
# edge.
_HEADERS = [("parent", "child"), ("from", "to"), ("source", "target")]


def _checked_acyclic(families: Families, location: str) -> Families:
    """Return the families, or raise InputError, starting with `location`, if they have a cycle."""
    try:
        graphlib.TopologicalSorter({f[-1]: f[:-1] for f in families.values()}).prepare()
    except graphlib.CycleError as error:
        raise InputError(
            f"{location}: {' -> '.join(error.args[1])} is a cycle; remove an arc"
        ) from error
    return families


def _families_of_network(snapshot: Snapshot) -> Families:
    """Return the families of a network's tables, or raise InputError unless it is Bayesian.

    Where a table does not sum to one, its last variable is taken for its child.
    """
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
    return _checked_acyclic(families, "the network")


def _checked_edge(edge: object) -> tuple[object, ...]:
    """Return an edge as a tuple of two names, or raise InputError if it is not one."""
    names = tuple(edge) if isinstance(edge, Iterable) and not isinstance(edge, str) else (edge,)
    if len(names) != 2 or any(isinstance(name, list | tuple | set) for name in names):
        raise InputError(f"{edge!r} is not an edge; give (parent, child), or (name, None)")
    return names


def _is_named(name: object) -> bool:
    """Whether one end of an edge has a name, rather than None or NaN."""
    return name is not None and not (isinstance(name, float) and math.isnan(name))


def _families_from_edges(work: DuckDB, edges: object, text: TextOptions) -> Families:
    """Return the families for edges that come as pairs, as a frame, or as a file's path.

    A row with only one name gives a variable that has no edges.
    """
    location = os.fspath(edges) if isinstance(edges, str | os.PathLike) else "the edges"
    with errors_at(location, *READ_FAULTS), OpenDatabases(work) as databases:
        if isinstance(edges, Iterable) and not (is_frame(edges) or isinstance(edges, str)):
            rows = list(map(_checked_edge, edges))
        else:
            relation = (
                TableFile(Path(edges), dataclasses.replace(text, needs_header=False))
                if isinstance(edges, str | os.PathLike)
                else Frame.of(edges)
            )
            scan = relation.scan(databases)
            header = tuple(fold(column.name) for column in scan.columns)
            rows = scan.engine.run(sql.star(scan.rows()))
            if header[::-1] in _HEADERS:
                rows = [row[::-1] for row in rows]
            elif header not in _HEADERS and isinstance(relation, TableFile):
                rows.insert(0, tuple(column.name for column in scan.columns))
        rows = [row for row in rows if any(map(_is_named, row))]
        if not rows or any(len(row) != 2 for row in rows):
            raise InputError("expected two columns, parent and child, and at least one row")
    parents: dict[str, dict[str, None]] = {}
    for row in rows:
        *before, child = (label_of(name) for name in row if _is_named(name))
        for name in (*before, child):
            parents.setdefault(name, {})
        parents[child].update(dict.fromkeys(before))
    return _checked_acyclic(
        {child: (*own_parents, child) for child, own_parents in parents.items()}, location
    )


def given_structure(
    catalog: Catalog, design: Design, text: TextOptions
) -> tuple[Families, dict[str, Variable]]:
    """Return the families, and the variables whose states are known before any case is read.

    There are no families if they are to be learnt. The variables are the network's own or, for a
    new design, the hidden ones.
    """
    if not design.is_new:
        snapshot = catalog.snapshot()
        declared = {
            name: Variable(name, v.states, type=v.type, given_intervals=v.given_intervals)
            for name, v in snapshot.variables.items()
        }
        return _families_of_network(snapshot), declared
    families = (
        {} if design.edges is None else _families_from_edges(catalog.work, design.edges, text)
    )
    for name in design.hidden:
        if families and name not in families:
            raise InputError(f"the edges have no {name!r} to hide; {did_you_mean(name, families)}")
    sizes = design.hidden.items()
    return families, {name: Variable(name, tuple(map(str, range(size)))) for name, size in sizes}
