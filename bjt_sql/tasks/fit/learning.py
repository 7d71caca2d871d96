"""Counting complete cases, and expectation maximization for the rest."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bjt_sql import sql
from bjt_sql.algebra.algebras import PROBABILITY
from bjt_sql.catalog.coded import Codebook, CodedSnapshot
from bjt_sql.catalog.dense import load_dense
from bjt_sql.engines.base import Scratch, WorkTable, arrow_table
from bjt_sql.engines.duckdb.workbench import Workbench
from bjt_sql.errors import InputError, TooLarge, warn
from bjt_sql.inference.backend import Evaluator
from bjt_sql.inference.cases import Job, code_column
from bjt_sql.io.formats.builder import MAX_CELLS, describe_row
from bjt_sql.model.valuations import DenseValuation
from bjt_sql.model.variables import Variable
from bjt_sql.tasks.fit import counts
from bjt_sql.tasks.fit.expectation import expected_counts
from bjt_sql.tasks.fit.structure import Families
from bjt_sql.tasks.score.parts import CodedCases, Divider, Part

_log = logging.getLogger("bjt_sql")
Tables = Sequence[NDArray[np.float64]]
_Expectation = Callable[[Tables], tuple[pa.Table, float]]


@dataclass(frozen=True)
class Settings:
    pseudo_count: float = 0.0
    seed: int = 0
    tolerance: float = 1e-6
    max_iterations: int = 200

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            kind = int if name in ("seed", "max_iterations") else int | float
            least = int(name == "max_iterations")
            if not isinstance(value, kind) or not least <= value < math.inf:
                raise InputError(f"{name} is {value!r}; give a number, {least} or more")


class Learner:
    """`cases` holds each distinct case once, with its number, its weight and its codes."""

    def __init__(
        self,
        scratch: Scratch,
        evaluator: Evaluator,
        variables: Mapping[str, Variable],
        families: Families,
        evidence: Sequence[str],
        cases: WorkTable,
        settings: Settings,
    ) -> None:
        self._evaluator, self._work = evaluator, evaluator.engine
        self._variables, self._families = variables, families
        self._evidence, self._cases, self._settings = evidence, cases, settings
        self._shapes = [[len(variables[name].states) for name in f] for f in families.values()]
        if sum(map(math.prod, self._shapes)) > MAX_CELLS:
            raise TooLarge(
                f"the tables would have over {MAX_CELLS:,} cells; use fewer parents or states"
            )
        self._normaliser = counts.Normaliser(scratch, self._work, self._shapes, settings.seed)

    def learn(self, *, complete: bool) -> tuple[list[DenseValuation], list[float]]:
        """The tables and, after EM, the log likelihood of each iteration."""
        settings, history = self._settings, list[float]()
        tables, unseen, prior = self._normaliser.tables(
            self._observed(), settings.pseudo_count, perturbed=not complete
        )
        if not complete:
            with self._expectation() as expect:
                tables, unseen = self._iterate(expect, tables, prior, history)
        for family, missing in zip(self._families.values(), unseen, strict=True):
            if missing.any():
                *parents, child = (self._variables[name] for name in family)
                rows = np.flatnonzero(missing[:: len(child.states)])
                others = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
                warn(
                    f"no case has {describe_row(parents, int(rows[0]))}{others} of "
                    f"{child.name!r}; it was made uniform"
                )
        return self._valuations(tables), history

    def _iterate(
        self, expect: _Expectation, tables: Tables, prior: float, history: list[float]
    ) -> tuple[list[NDArray[np.float64]], list[NDArray[np.bool_]]]:
        settings = self._settings
        while True:
            expected, likelihood = expect(tables)
            history.append(likelihood + prior)
            _log.info("iteration %d: log likelihood %.6f", len(history), history[-1])
            tables, unseen, prior = self._normaliser.tables(expected, settings.pseudo_count)
            gain = history[-1] - history[-2] if len(history) > 1 else math.inf
            if gain <= settings.tolerance * max(abs(history[-1]), 1):
                return tables, unseen
            if len(history) == settings.max_iterations:
                warn(
                    f"EM had not converged after {len(history)} iterations; raise --max-iterations"
                )
                return tables, unseen

    def _valuations(self, tables: Tables) -> list[DenseValuation]:
        return [
            DenseValuation(*named, t)
            for named, t in zip(self._families.items(), tables, strict=True)
        ]

    def _observed(self) -> pa.Table:
        codes = {name: code_column(index) for index, name in enumerate(self._evidence)}
        parts = [
            counts.observed_counts(
                self._cases.reference(), number, [codes[name] for name in family], shape
            )
            for number, (family, shape) in enumerate(
                zip(self._families.values(), self._shapes, strict=True)
            )
            if codes.keys() >= set(family)
        ]
        return self._work.fetch(sql.union_all(parts)) if parts else arrow_table([], counts.COUNTS)

    @contextmanager
    def _expectation(self) -> Iterator[_Expectation]:
        """The plans of the first iteration serve all."""
        work, parts = self._work, list[Part]()
        with Workbench.in_memory(work.limits) as engine, Scratch.on(engine) as scratch:
            cases = CodedCases(scratch.copy(work, sql.star(self._cases.reference())).reference())

            def expect(tables: Tables) -> tuple[pa.Table, float]:
                with self._job(tables) as job:
                    parts.extend([] if parts else Divider(job, engine).parts(cases))
                    return expected_counts(engine, self._evaluator, job, cases, parts)

            yield expect

    @contextmanager
    def _job(self, tables: Tables) -> Iterator[Job]:
        work, variables = self._work, self._variables
        coded = load_dense(work, PROBABILITY, variables, dict(enumerate(self._valuations(tables))))
        try:
            sizes = {name: len(variable.states) for name, variable in variables.items()}
            books = {name: Codebook(variable.states) for name, variable in variables.items()}
            snapshot = CodedSnapshot(tuple(coded), variables, sizes, books)
            yield Job(snapshot, self._evidence, list(self._families.values()), adds_up=True)
        finally:
            work.drop(coded[0].table)
