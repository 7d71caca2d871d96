"""A network's valuations with their states restored, for the writers."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.catalog.catalog import Snapshot
from bjt_sql.catalog.coded import VALUATION, Coded, code_columns
from bjt_sql.catalog.decoding import typed_states
from bjt_sql.engines.duckdb import Engine
from bjt_sql.errors import InputError
from bjt_sql.model.variables import TEXT, Variable
from bjt_sql.sources.conditionals import MAX_CELLS


class Export:
    def __init__(self, engine: Engine, snapshot: Snapshot, algebra: str) -> None:
        self.engine, self.snapshot, self.algebra = engine, snapshot, algebra
        self.valuations = snapshot.valuations
        # Zeros are not written, so a state that has only zeros survives by being declared.
        live: dict[str, set[str]] = {name: set() for name in snapshot.variables}
        for coded in snapshot.valuations:
            for name, column in coded.columns.items():
                live[name].update(set(column.labels) - column.only_zero)
        self.variables = {
            name: dataclasses.replace(v, declared=v.declared or len(live[name]) < len(v.states))
            for name, v in snapshot.variables.items()
        }

    def _query(self, coded: Coded) -> exp.Select:
        names = code_columns(len(coded.variables))
        return sql.select(
            sql.columns([*names, VALUE]),
            coded.table.reference(),
            where=[sql.equal(sql.column(VALUATION), sql.literal(coded.id))],
            order=map(sql.column, names),
        )

    def _labels(self, variable: Variable) -> list[str | None]:
        """By code, with None for a code that no table uses any more."""
        labels = self.snapshot.codebooks[variable.name].labels
        return [label if label in variable.positions else None for label in labels]

    @contextmanager
    def rows(
        self, coded: Coded, names: list[str], *, as_text: bool = False
    ) -> Iterator[pa.RecordBatchReader]:
        """The valuation as a stream, with the given names for its variables and its value."""
        variables = [self.variables[name] for name in coded.variables]
        if as_text:
            variables = [dataclasses.replace(variable, type=TEXT) for variable in variables]
        states = [typed_states(variable, self._labels(variable)) for variable in variables]
        schema = pa.schema(zip(names, [*(one.type for one in states), pa.float64()], strict=True))

        def decode(batch: pa.RecordBatch) -> pa.RecordBatch:
            columns = [one.take(codes) for one, codes in zip(states, batch.columns, strict=False)]
            return pa.record_batch([*columns, batch.column(VALUE)], schema=schema)

        with self.engine.stream(self._query(coded)) as reader:
            yield pa.RecordBatchReader.from_batches(schema, map(decode, reader))

    def check_dense(self, kind: str) -> None:
        """Refuse what a model file cannot hold."""
        remedy = "save it as a .duckdb store or a folder"
        if self.algebra != "probability":
            raise InputError(f"{kind} cannot hold the {self.algebra!r} algebra; {remedy}")
        cells = 0.0
        for coded in self.valuations:
            if any(column.has_null for column in coded.columns.values()):
                raise InputError(f"{kind} cannot hold the NULL states of {coded.name!r}; {remedy}")
            cells += np.prod([len(self.variables[v].states) for v in coded.variables], dtype=float)
            if cells > MAX_CELLS:
                raise InputError(f"{kind} would need over {MAX_CELLS:,} cells; {remedy}")
        if empty := [name for name, variable in self.variables.items() if not variable.states]:
            raise InputError(f"{kind} cannot hold {empty[0]!r}, which has no states; {remedy}")

    def dense(self, coded: Coded) -> NDArray[np.float64]:
        """The valuation with an axis for each variable, zeros included."""
        *codes, values = self.engine.fetch(self._query(coded)).columns
        variables = [self.variables[name] for name in coded.variables]
        cells = np.zeros([len(variable.states) for variable in variables])
        flat = np.zeros(len(values), np.int64)
        for variable, column in zip(variables, codes, strict=True):
            positions = [variable.positions.get(label or "", 0) for label in self._labels(variable)]
            flat = flat * len(variable.states) + np.array(positions)[column.to_numpy()]
        cells.flat[flat] = values.to_numpy()
        return cells
