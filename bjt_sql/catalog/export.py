"""A network's valuations with their states restored, for the writers."""

import dataclasses
import math
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np
import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import Algebra
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.algebra.marginalization import marginalization_of
from bjt_sql.catalog.coded import VALUATION, CodedSnapshot, CodedValuation, code_columns
from bjt_sql.catalog.in_place import InPlaceSnapshot
from bjt_sql.engines.base import Engine
from bjt_sql.engines.duckdb import DuckDB, Limits
from bjt_sql.errors import InputError
from bjt_sql.formats.builder import MAX_CELLS
from bjt_sql.formats.contents import Export
from bjt_sql.model.types import DOUBLE, TEXT, arrow_type, is_state_type
from bjt_sql.model.valuations import DenseValuation, Model
from bjt_sql.model.variables import Variable

# The advice that ends each error about a format which cannot hold the network.
_REMEDY = "save it as a .duckdb store or a folder"


class InPlaceExport(Export):
    """An export that reads the valuations where they lie. It cannot give a model file."""

    def __init__(
        self, engine: Engine, limits: Limits, snapshot: InPlaceSnapshot, algebra: Algebra
    ) -> None:
        variables = {
            name: v if is_state_type(v.type) else dataclasses.replace(v, type=TEXT)
            for name, v in snapshot.variables.items()
        }
        self._tables = {table.name: table.expression for table in snapshot.valuations}
        focal = {name for name, table in self._tables.items() if table.focal}
        super().__init__(limits, algebra.name, variables, snapshot.domains, focal)
        self._engine, self._algebra = engine, algebra
        self.row_count = sum(table.statistics.rows for table in snapshot.valuations)
        self._unchecked = {name for name, variable in variables.items() if variable.type == TEXT}
        """The variables of text whose spellings are yet to be checked."""
        if algebra.value_type(None) != DOUBLE:
            self.inexact = [
                t.name for t in snapshot.valuations if t.statistics.value_type == DOUBLE
            ]

    def _check_spellings(self, name: str) -> None:
        """Raise InputError if the database takes two spellings of this variable for one state.

        A saved network matches text by its bytes, which a collation or a type may not do.
        """
        tables = (table for table in self._tables.values() if name in table.columns)
        parts = [sql.project(t.select({}), {"cell": t.columns[name].copy()}) for t in tables]
        both = sql.column("cell"), sql.bytewise(sql.cast(sql.column("cell"), TEXT))
        counts = [exp.Count(this=exp.Distinct(expressions=[column])) for column in both]
        if len(set(self._engine.run(sql.select(counts, sql.union_all(parts)))[0])) > 1:
            raise InputError(
                f"the database takes several spellings of {name!r} for one state, and a saved "
                "network would not; spell them alike, as with LOWER() in a query"
            )

    def rows(self, name: str, *, as_text: bool) -> AbstractContextManager[pa.RecordBatchReader]:
        table, algebra = self._tables[name], self._algebra
        for variable in sorted(self._unchecked.intersection(table.columns)):
            self._check_spellings(variable)
            self._unchecked.remove(variable)
        columns = [
            sql.cast(c.copy(), TEXT if as_text else self.variables[v].type)
            for v, c in table.columns.items()
        ]
        if table.focal:
            columns.append(table.focal.copy())
        keys, where = code_columns(len(columns)), algebra.nonzero(table.value)
        rows = table.select(dict(zip(keys, columns, strict=True)), where)
        value = sql.column(VALUE)  # The rows of one focal set repeat its mass.
        value = exp.Max(this=value) if table.focal else algebra.marginalize(value)
        totals = sql.aliased(marginalization_of(rows, keys, {VALUE: value}), "totals")
        named = dict(zip(self.header(name), map(sql.column, [*keys, VALUE]), strict=True))
        order = [sql.column(key, "totals") for key in keys]
        return self._engine.stream(sql.select(named, totals, order=order))

    def texts(self, name: str) -> pa.Table:
        table = self._tables[name]
        texts = [sql.cast(column.copy(), TEXT) for column in (*table.columns.values(), table.value)]
        return self._engine.fetch(sql.project(table.select({}), texts))

    def model(self, kind: str) -> tuple[Model, Collection[str]]:
        raise InputError(f"{kind} is written only from DuckDB, under probability; {_REMEDY}")


class CodedExport(Export):
    """An export that reads coded tables, and turns their codes back into states."""

    def __init__(self, engine: DuckDB, snapshot: CodedSnapshot, algebra: Algebra) -> None:
        # Zeros are not written, so a state that has only zeros survives by being declared.
        nonzero: dict[str, set[str]] = {name: set() for name in snapshot.variables}
        for coded in snapshot.valuations:
            for name, column in coded.columns.items():
                nonzero[name].update(set(column.labels) - column.zero_labels)
        variables = {
            name: dataclasses.replace(v, declared=v.declared or len(nonzero[name]) < len(v.states))
            for name, v in snapshot.variables.items()
        }
        super().__init__(engine.limits, algebra.name, variables, snapshot.domains)
        self._engine, self._coded, self._algebra = engine, snapshot, algebra
        self.row_count = sum(table.statistics.rows for table in snapshot.valuations)
        self._tables = {table.name: table for table in snapshot.valuations}

    def _coded_rows(self, table: CodedValuation) -> exp.Select:
        """Select a valuation's codes and values, sorted by the codes."""
        names = code_columns(len(table.variables))
        return sql.select(
            [*names, VALUE],
            table.table.reference(),
            where=[sql.equal(sql.column(VALUATION), table.id)],
            order=names,
        )

    def _labels(self, variable: Variable) -> list[str | None]:
        """Return the label of each of a variable's codes: None for NULL or a vanished state."""
        labels = self._coded.codebooks[variable.name].labels
        return [label if label in variable.positions else None for label in labels]

    @contextmanager
    def rows(self, name: str, *, as_text: bool) -> Iterator[pa.RecordBatchReader]:
        variables = [self.variables[v] for v in self.domains[name]]
        if as_text:
            variables = [dataclasses.replace(variable, type=TEXT) for variable in variables]
        states = [variable.typed(self._labels(variable)) for variable in variables]
        value_type = arrow_type(self._algebra.shown_type)
        schema = pa.schema(
            zip(self.header(name), [*(array.type for array in states), value_type], strict=True)
        )

        def decode(batch: pa.RecordBatch) -> pa.RecordBatch:
            columns = [
                array.take(codes) for array, codes in zip(states, batch.columns, strict=False)
            ]
            return pa.record_batch([*columns, batch.column(VALUE).cast(value_type)], schema=schema)

        with self._engine.stream(self._coded_rows(self._tables[name])) as reader:
            yield pa.RecordBatchReader.from_batches(schema, map(decode, reader))

    def texts(self, name: str) -> pa.Table:
        with self.rows(name, as_text=True) as reader:
            table = reader.read_all()
        values = table.columns[-1].cast(pa.float64()).cast(pa.string())
        return table.set_column(table.num_columns - 1, VALUE, values)

    def model(self, kind: str) -> tuple[Model, Collection[str]]:
        if not self._algebra.has_conditionals:
            raise InputError(f"{kind} cannot hold the {self._algebra.name!r} algebra; {_REMEDY}")
        cells = 0.0
        for coded in self._coded.valuations:
            if any(column.has_null for column in coded.columns.values()):
                raise InputError(f"{kind} cannot hold the NULL states of {coded.name!r}; {_REMEDY}")
            cells += np.prod([len(self.variables[v].states) for v in coded.variables], dtype=float)
            if cells > MAX_CELLS:
                raise InputError(f"{kind} would need over {MAX_CELLS:,} cells; {_REMEDY}")
        if empty := [name for name, variable in self.variables.items() if not variable.states]:
            raise InputError(f"{kind} cannot hold {empty[0]!r}, which has no states; {_REMEDY}")
        conditional = {table.name for table in self._coded.children}
        return Model(self.variables, list(map(self._as_array, self._tables.values()))), conditional

    def _as_array(self, table: CodedValuation) -> DenseValuation:
        """Return a valuation as a flat array, zeros included, with any child as last variable."""
        *codes, values = self._engine.fetch(self._coded_rows(table)).columns
        columns = dict(zip(table.variables, codes, strict=True))
        child = self._coded.children.get(table)
        variables = [self.variables[v] for v in sorted(columns, key=lambda v: v == child)]
        flat = np.zeros(len(values), np.int64)
        for variable in variables:
            positions = np.array(
                [variable.positions.get(s or "", 0) for s in self._labels(variable)]
            )
            flat = flat * len(variable.states) + positions[columns[variable.name].to_numpy()]
        cells = np.zeros(math.prod(len(variable.states) for variable in variables))
        cells[flat] = values.to_numpy()
        return DenseValuation(table.name, tuple(v.name for v in variables), cells)
