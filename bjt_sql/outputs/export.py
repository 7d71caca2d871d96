"""A network's valuations with their states restored, for the writers."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.algebra.semirings import Algebra
from bjt_sql.catalog.coded import VALUATION, Coded, CodedSnapshot, code_columns
from bjt_sql.catalog.decoding import typed_states
from bjt_sql.catalog.snapshot import Measured, Snapshot
from bjt_sql.engines.base import Engine
from bjt_sql.engines.duckdb import DuckDB, Limits
from bjt_sql.errors import InputError
from bjt_sql.inplace.tables import InPlace, InPlaceSnapshot
from bjt_sql.model.types import TEXT, is_state_type
from bjt_sql.model.variables import Variable
from bjt_sql.sources.conditionals import MAX_CELLS
from bjt_sql.sources.store import stored_names

_REMEDY = "save it as a .duckdb store or a folder"


class Export(ABC):
    def __init__(
        self,
        limits: Limits,
        snapshot: Snapshot,
        algebra: Algebra,
        variables: Mapping[str, Variable],
        focal: frozenset[str] = frozenset(),
    ) -> None:
        self.limits, self.snapshot, self.algebra = limits, snapshot, algebra
        self.valuations, self.variables, self.focal = snapshot.valuations, variables, focal
        self.names = stored_names({table.name: table.variables for table in self.valuations}, focal)

    def header(self, table: Measured) -> list[str]:
        stored = self.names[table.name]
        return [*stored.columns, *(["focal"] if table.name in self.focal else []), stored.value]

    @abstractmethod
    def rows(
        self, table: Measured, *, as_text: bool = False
    ) -> AbstractContextManager[pa.RecordBatchReader]:
        """The valuation as a stream, under its header."""

    def as_model(self, kind: str) -> "CodedExport":
        """Refuse what a model file cannot hold."""
        raise InputError(f"{kind} is written only from DuckDB, under probability; {_REMEDY}")


class InPlaceExport(Export):
    def __init__(
        self, engine: Engine, limits: Limits, snapshot: InPlaceSnapshot, algebra: Algebra
    ) -> None:
        variables = {
            name: Variable(
                name, v.states, v.declared, v.type if is_state_type(v.type) else TEXT, v.auxiliary
            )
            for name, v in snapshot.variables.items()
        }
        focal = frozenset(table.name for table in snapshot.valuations if table.readable.focal)
        super().__init__(limits, snapshot, algebra, variables, focal)
        self._engine = engine

    def rows(
        self, table: Measured, *, as_text: bool = False
    ) -> AbstractContextManager[pa.RecordBatchReader]:
        assert isinstance(table, InPlace)
        readable, algebra = table.readable, self.algebra
        cells = [
            sql.cast(c.copy(), TEXT if as_text else self.variables[v].type)
            for v, c in readable.cells.items()
        ]
        cells += [readable.focal.copy()] if readable.focal else []
        keys = code_columns(len(cells))
        where = [condition.copy() for condition in readable.where]
        if not algebra.exact:
            where.append(sql.unequal(readable.value.copy(), sql.literal(algebra.zero)))
        columns = dict(zip(keys, cells, strict=True)) | {VALUE: readable.value.copy()}
        source = sql.aliased(sql.select(columns, readable.source.copy(), where=where), "cells")
        # The rows of one focal set repeat its mass.
        value = (
            exp.Max(this=sql.column(VALUE))
            if readable.focal
            else algebra.marginalize(sql.column(VALUE))
        )
        grouped = [sql.column(key, "cells") for key in keys]
        query = sql.select(
            dict(zip(self.header(table), [*(key.copy() for key in grouped), value], strict=True)),
            source,
            group=grouped,
            having=[sql.less(sql.literal(0), sql.count())],
            order=[key.copy() for key in grouped],
        )
        return self._engine.stream(query)


class CodedExport(Export):
    def __init__(self, engine: DuckDB, snapshot: CodedSnapshot, algebra: Algebra) -> None:
        # Zeros are not written, so a state that has only zeros survives by being declared.
        live: dict[str, set[str]] = {name: set() for name in snapshot.variables}
        for coded in snapshot.valuations:
            for name, column in coded.columns.items():
                live[name].update(set(column.labels) - column.only_zero)
        variables = {
            name: dataclasses.replace(v, declared=v.declared or len(live[name]) < len(v.states))
            for name, v in snapshot.variables.items()
        }
        super().__init__(engine.limits, snapshot, algebra, variables)
        self._engine, self._coded = engine, snapshot

    def _query(self, table: Measured) -> exp.Select:
        assert isinstance(table, Coded)
        names = code_columns(len(table.variables))
        return sql.select(
            sql.columns([*names, VALUE]),
            table.table.reference(),
            where=[sql.equal(sql.column(VALUATION), sql.literal(table.id))],
            order=map(sql.column, names),
        )

    def _labels(self, variable: Variable) -> list[str | None]:
        """By code, with None for a code that no table uses any more."""
        labels = self._coded.codebooks[variable.name].labels
        return [label if label in variable.positions else None for label in labels]

    @contextmanager
    def rows(self, table: Measured, *, as_text: bool = False) -> Iterator[pa.RecordBatchReader]:
        variables = [self.variables[name] for name in table.variables]
        if as_text:
            variables = [dataclasses.replace(variable, type=TEXT) for variable in variables]
        states = [typed_states(variable, self._labels(variable)) for variable in variables]
        kind = pa.bool_() if self.algebra.truth else pa.float64()
        schema = pa.schema(
            zip(self.header(table), [*(one.type for one in states), kind], strict=True)
        )

        def decode(batch: pa.RecordBatch) -> pa.RecordBatch:
            columns = [one.take(codes) for one, codes in zip(states, batch.columns, strict=False)]
            return pa.record_batch([*columns, batch.column(VALUE).cast(kind)], schema=schema)

        with self._engine.stream(self._query(table)) as reader:
            yield pa.RecordBatchReader.from_batches(schema, map(decode, reader))

    def as_model(self, kind: str) -> "CodedExport":
        if not self.algebra.normalised:
            raise InputError(f"{kind} cannot hold the {self.algebra.name!r} algebra; {_REMEDY}")
        cells = 0.0
        for coded in self._coded.valuations:
            if any(column.has_null for column in coded.columns.values()):
                raise InputError(f"{kind} cannot hold the NULL states of {coded.name!r}; {_REMEDY}")
            cells += np.prod([len(self.variables[v].states) for v in coded.variables], dtype=float)
            if cells > MAX_CELLS:
                raise InputError(f"{kind} would need over {MAX_CELLS:,} cells; {_REMEDY}")
        if empty := [name for name, variable in self.variables.items() if not variable.states]:
            raise InputError(f"{kind} cannot hold {empty[0]!r}, which has no states; {_REMEDY}")
        return self

    def dense(self, table: Measured) -> NDArray[np.float64]:
        """The valuation with an axis for each variable, zeros included."""
        *codes, values = self._engine.fetch(self._query(table)).columns
        variables = [self.variables[name] for name in table.variables]
        cells = np.zeros([len(variable.states) for variable in variables])
        flat = np.zeros(len(values), np.int64)
        for variable, column in zip(variables, codes, strict=True):
            positions = [variable.positions.get(label or "", 0) for label in self._labels(variable)]
            flat = flat * len(variable.states) + np.array(positions)[column.to_numpy()]
        cells.flat[flat] = values.to_numpy()
        return cells
