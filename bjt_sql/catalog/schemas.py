"""Which networks are schemas of stored tables, and which are models of many small ones.

The relational core suits a few large, sparse tables. A model is better served by a search for its
join tree, which all its marginals then share.
"""

import math
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence

from bjt_sql import sql
from bjt_sql.algebra.algebras import Algebra
from bjt_sql.algebra.ranges import Statistics
from bjt_sql.catalog.snapshot import MeasuredValuation, Snapshot
from bjt_sql.engines.connecting import OpenDatabases
from bjt_sql.errors import errors_at
from bjt_sql.formats.contents import Source
from bjt_sql.model.states_sql import is_shortened
from bjt_sql.settings import SETTINGS
from bjt_sql.tables.binding import Binding, TableValuation, bind
from bjt_sql.tables.table_scans import READ_FAULTS

# A table whose keys have this many configurations counts as a fact table.
_LARGE_CROSS_PRODUCT = 1e7
# A network with more tables is never taken for a schema.
_MOST_TABLES = 100
# With no facts, and more tables than this, a search finds the quicker plan.
_MOST_SMALL_TABLES = 12
# Greedy choices do for a few tables in cycles, but not for a grid.
_MOST_TABLES_IN_CYCLES = 10


def may_be_schema(sources: Collection[Source], algebra: Algebra) -> bool:
    """Whether these sources pass the tests for a schema that need no table to be read.

    They must all be tables, not too many, and have no focal sets.
    """
    are_tables = all(isinstance(source, TableValuation) for source in sources)
    return are_tables and 0 < len(sources) <= _MOST_TABLES and not algebra.has_focal_sets


def is_schema(bindings: Mapping[str, Binding], algebra: Algebra) -> bool:
    """Whether these tables have few cycles, and are no Bayesian network."""
    tables = [
        MeasuredValuation(name, tuple(binding.variables), Statistics())
        for name, binding in bindings.items()
    ]
    have_values = all(binding.value is not None for binding in bindings.values())
    is_bayesian = len(Snapshot(tables, {}, {}).assign_children(lambda *_: True)) == len(tables)
    if algebra.is_codable and have_values and is_bayesian:
        return False
    # The widest table is left out, since any number of cycles through a fact table do no harm.
    domains = sorted((table.variables for table in tables), key=len)[:-1]
    return tables_in_cycles(domains) <= _MOST_TABLES_IN_CYCLES


def tables_in_cycles(domains: Iterable[Collection[Hashable]]) -> int:
    """Count the tables that the GYO reduction leaves, which is one if they have a join tree.

    It keeps removing a table whose shared variables all lie in one other table.
    """
    remaining, count = list(map(set, domains)), None
    while count != len(remaining):
        count = len(remaining)
        for index in reversed(range(count)):
            others = remaining[:index] + remaining[index + 1 :]
            shared = remaining[index] & set().union(*others)
            if any(shared <= other for other in others):
                remaining = others
    return len(remaining)


def has_large_table(snapshot: Snapshot) -> bool:
    """Whether some valuation has enough rows to be a fact table."""
    return any(table.statistics.rows >= SETTINGS.least_fact_rows for table in snapshot.valuations)


def has_facts(snapshot: Snapshot) -> bool:
    """Whether a table is large, or links keys whose cross product a single join tree might form."""
    # A table of one variable only weighs it, and so is no dimension.
    tables = [table for table in snapshot.valuations if len(table.variables) > 1]
    tables_with = Counter(name for table in tables for name in table.variables)
    keys = ([v for v in table.variables if tables_with[v] > 1] for table in tables)
    products = (math.prod(snapshot.sizes[name] for name in names) for names in keys)
    return has_large_table(snapshot) or max(products, default=0) >= _LARGE_CROSS_PRODUCT


def is_worth_fusing(snapshot: Snapshot, algebra: Algebra) -> bool:
    """Whether the core answers for a schema: if it has facts, or is a few tables under `sum`."""
    is_few = not algebra.is_codable and len(snapshot.valuations) <= _MOST_SMALL_TABLES
    return is_few or has_facts(snapshot)


def has_large_source(databases: OpenDatabases, tables: Iterable[TableValuation]) -> bool:
    """Whether some table has enough rows to be a fact table. None need have been measured."""
    for valuation in tables:
        with errors_at(valuation.place, *READ_FAULTS):
            if valuation.relation.has_rows(databases, SETTINGS.least_fact_rows):
                return True
    return False


def can_stay_in_place(
    databases: OpenDatabases,
    algebra: Algebra,
    declared: Collection[str],
    tables: Sequence[TableValuation],
) -> bool:
    """Whether tables that would be copied are a schema, and mean the same in place."""
    bindings = {}
    for table in tables:
        with errors_at(table.place, *READ_FAULTS):
            bindings[table.name] = bind(table, table.relation.scan(databases), declared)
    if not is_schema(bindings, algebra):
        return False
    for binding in bindings.values():
        others = {
            name for other in bindings.values() if other is not binding for name in other.variables
        }
        if _needs_respelling(binding, others - set(declared)):
            return False
    return True


def _needs_respelling(binding: Binding, shared: Collection[str]) -> bool:
    """Whether a text file has a key such as 1.0, which matches another table's 1 only if copied.

    Only the columns of the `shared` variables are looked at.
    """
    scan = binding.scan
    keys = [scan.cell(column) for name, column in binding.variables.items() if name in shared]
    if scan.text is None or not keys:
        return False
    return scan.has_row_where(sql.any_of(map(is_shortened, keys)))
