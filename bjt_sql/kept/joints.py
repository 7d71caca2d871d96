"""A kept joint's rows, and the SQL that selects from them and marginalizes them.

A joint is an Arrow table with a column `v0`, `v1`, ... for each variable, and `x0`, `x1`, ... for
each value. The variables' columns are dictionaries. Grouping by their codes, which are small
integers, takes a third of the time that the states would.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.marginalization import marginalization
from bjt_sql.engines.base import TempTables
from bjt_sql.engines.connecting import OpenDatabases
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.model import types
from bjt_sql.model.evidence_sql import fits_evidence
from bjt_sql.model.questions import Query, Target
from bjt_sql.model.variables import Variable
from bjt_sql.planner.estimates import Estimate
from bjt_sql.relational.fusion import shared_joints
from bjt_sql.sql import Expr, unquoted

_CODE, _STATE = unquoted("code"), unquoted("state")
# DuckDB's threads share the scan of an Arrow table by its batches.
_BATCH_ROWS = 1 << 16


@dataclass(frozen=True)
class Value:
    """A column of values in a register's joints."""

    key: str
    """What it holds: the SQL of an aggregate, or the name of an algebra."""
    type: str
    merge: str | None
    """The aggregate function that gives it for a union of groups, or None if none does."""

    def typed(self, value: Expr) -> Expr:
        """Return an expression in this column's type, which a merge may have widened."""
        return value if types.may_be_unbounded(self.type) else sql.cast(value, self.type)


def can_hold(sql_type: str) -> bool:
    """Whether values of a type come back from Arrow as they were, and are equal only if alike."""
    others = "HUGEINT", "TIME", "UUID"
    is_known = types.is_state_type(sql_type) or types.has_zone(sql_type) or sql_type in others
    return (is_known or bool(types.enum_labels(sql_type))) and not isinstance(sql_type, sql.Native)


def column_names(variables: int, values: int) -> list[str]:
    """Return the names of the columns of a joint with so many variables and values."""
    names = [*(f"v{n}" for n in range(variables)), *(f"x{n}" for n in range(values))]
    return list(map(unquoted, names))


def encoded(rows: pa.Table, variables: int) -> pa.Table:
    """Return fetched rows as a joint. Their first columns are the `variables`."""
    states = [_encoded(column) for column in rows.columns[:variables]]
    return _joint(states, rows.columns[variables:])


def _encoded(column: pa.ChunkedArray) -> pa.DictionaryArray:
    """Return a column as codes and a dictionary, in which NULL has a code like any state."""
    cells = column.combine_chunks()
    if not pa.types.is_dictionary(cells.type):
        return pc.dictionary_encode(cells, null_encoding="encode")
    # An ENUM's own dictionary lacks NULL, and may have labels that no row has.
    codes = pc.dictionary_encode(cells.indices, null_encoding="encode")
    return pa.DictionaryArray.from_arrays(codes.indices, cells.dictionary.take(codes.dictionary))


def _joint(states: Sequence[pa.DictionaryArray], values: Sequence[pa.ChunkedArray]) -> pa.Table:
    """Return the joint of these columns, with codes of the narrowest type."""
    columns = []
    for column in states:
        narrow = pa.from_numpy_dtype(np.min_scalar_type(-max(len(column.dictionary), 1)))
        columns.append(
            pa.DictionaryArray.from_arrays(column.indices.cast(narrow), column.dictionary)
        )
    columns += (column.combine_chunks() for column in values)
    return pa.table(columns, names=column_names(len(states), len(values)))


def _column(joint: pa.Table, position: int) -> pa.DictionaryArray:
    """Return the column of a joint's variable as one array."""
    column = joint.column(position)
    return column.chunk(0) if column.num_chunks else column.combine_chunks()


def stacked(joints: Sequence[pa.Table], variables: int) -> pa.Table:
    """Return the rows of several joints for the same variables. A configuration may repeat."""
    states = []
    for position in range(variables):
        columns = [_column(joint, position) for joint in joints]
        union = _encoded(_concatenated([pa.table({_STATE: c.dictionary}) for c in columns])[_STATE])
        starts = np.cumsum([0, *(len(column.dictionary) for column in columns)])
        pairs = zip(starts, columns, strict=False)
        codes = [union.indices[start:].take(column.indices) for start, column in pairs]
        states.append(pa.DictionaryArray.from_arrays(pa.concat_arrays(codes), union.dictionary))
    values = [joint.select(joint.column_names[variables:]) for joint in joints]
    return _joint(states, _concatenated(values).columns)


def _concatenated(tables: Sequence[pa.Table]) -> pa.Table:
    """Return the rows of several tables, whose decimals from PostgreSQL may differ in digits."""
    return pa.concat_tables(tables, promote_options="permissive")


def states_of(joint: pa.Table, position: int) -> pa.Array:
    """Return the states of a joint's variable, without NULL. Some may have no row."""
    return _column(joint, position).dictionary.drop_null()


class JointQueries:
    """The queries over joints, in one call. They run in the database that has the tables."""

    def __init__(self, databases: OpenDatabases, temp_tables: TempTables) -> None:
        self._databases, self._temp_tables = databases, temp_tables
        self.engine = temp_tables.engine

    def _source(self, rows: pa.Table) -> Expr:
        """Return a name by which this call's statements can read an Arrow table."""
        if not isinstance(self.engine, DuckDB):
            return self._temp_tables.upload(rows).reference()
        if len(rows) > _BATCH_ROWS:
            rows = pa.Table.from_batches(rows.to_batches(_BATCH_ROWS))
        return self._databases.enter_context(self.engine.register(rows))

    def _state(self, column: Expr, variable: Variable) -> Expr:
        """Return a column of states in its variable's type, which Arrow may lack."""
        return column if types.is_state_type(variable.type) else sql.cast(column, variable.type)

    def rows(
        self,
        joint: pa.Table,
        variables: Sequence[Variable],
        keys: Mapping[str, str],
        values: Mapping[str, Expr],
        query: Query,
    ) -> exp.Select:
        """Select a joint's rows that fit the evidence on its variables.

        `keys` names the columns of the variables that are wanted. `values` has further columns.
        """
        count = len(variables)
        states = [_column(joint, position).dictionary_decode() for position in range(count)]
        plain = pa.table([*states, *joint.columns[count:]], names=joint.column_names)
        columns, where = {}, []
        for name, variable in zip(column_names(count, 0), variables, strict=True):
            if variable.name in keys:
                columns[keys[variable.name]] = self._state(sql.column(name), variable)
            if variable.name in query.with_evidence:
                state = self._state(sql.column(name), variable)
                where.append(fits_evidence(query, variable, state))
        return sql.select({**columns, **values}, self._source(plain), where=where)

    def marginals(
        self,
        joint: pa.Table,
        variables: Sequence[Variable],
        values: Sequence[Value],
        targets: Sequence[Target],
        query: Query | None = None,
    ) -> list[pa.Table]:
        """Return the joint for each target, from the rows of `joint` that fit the query's evidence.

        Every value must have a merge.
        """
        states = {v.name: _column(joint, position) for position, v in enumerate(variables)}
        codes = [column.indices for column in states.values()]
        coded = pa.table([*codes, *joint.columns[len(states) :]], names=joint.column_names)
        source = self._source(coded)
        names = dict(zip(states, column_names(len(states), 0), strict=True))
        where = [
            sql.is_in(sql.column(names[v.name]), self._fitting_codes(states[v.name], v, query))
            for v in variables
            if query is not None and v.name in query.with_evidence
        ]
        sizes = {name: len(column.dictionary) for name, column in states.items()}
        found: dict[frozenset[str], pa.Table] = {}
        # Several small targets share a scan, and are added up from its result.
        for shared in shared_joints(targets, Estimate(max(len(joint), 1), dict(sizes.items()))):
            inside = {frozenset(t) for t in targets if {*t} <= {*shared}} - found.keys()
            rows = sql.select([], source.copy(), where=[condition.copy() for condition in where])
            rows = marginalization(rows, sql.columns(names[v] for v in shared), _merged(values))
            if inside != {frozenset(shared)}:
                sets = [[names[name] for name in shared if name in one] for one in inside]
                rows = _grouping_sets(rows, sets, _merged(values))
            fetched = self.engine.fetch(rows)
            used = [name for name in shared if names[name] in fetched.column_names]
            for one in inside:
                # No code is NULL, so the NULLs in a row tell its grouping set.
                tests = (pc.equal(fetched[names[name]].is_valid(), name in one) for name in used)
                found[one] = fetched.filter(reduce(pc.and_, tests)) if len(inside) > 1 else fetched
        joints = []
        for target in targets:
            table = found[frozenset(target)]
            columns = [
                pa.DictionaryArray.from_arrays(
                    table[names[n]].combine_chunks(), states[n].dictionary
                )
                for n in target
            ]
            joints.append(_joint(columns, table.columns[-len(values) :]))
        return joints

    def _fitting_codes(
        self, column: pa.DictionaryArray, variable: Variable, query: Query
    ) -> exp.Select:
        """Select the codes of a column's states that fit the evidence on its variable."""
        codes = np.arange(len(column.dictionary), dtype=column.indices.type.to_pandas_dtype())
        source = self._source(pa.table({_CODE: codes, _STATE: column.dictionary}))
        fits = fits_evidence(query, variable, self._state(sql.column(_STATE), variable))
        return sql.select([_CODE], source, where=[fits])


def _merged(values: Sequence[Value]) -> dict[str, Expr]:
    """Return the aggregate that merges each of a joint's values, by the name of its column."""
    return {
        name: value.typed(sql.call(value.merge or "", sql.column(name)))
        for name, value in zip(column_names(0, len(values)), values, strict=True)
    }


def _grouping_sets(
    rows: exp.Select, sets: Sequence[Sequence[str]], totals: Mapping[str, Expr]
) -> exp.Select:
    """Return a query that groups `rows` by each of these sets of columns."""
    keys = sql.columns(name for names in sets for name in names)
    query = sql.select({**keys, **totals}, rows, having=[sql.less(0, sql.count())])
    tuples = [exp.Tuple(expressions=list(map(sql.column, names))) for names in sets]
    query.set("group", exp.Group(expressions=[exp.GroupingSets(expressions=tuples)]))
    return query
