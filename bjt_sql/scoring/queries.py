"""The queries that score coded cases. Each gives the shares and the log likelihood."""

from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence

import numpy as np
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.cases.partitions import (
    Chunk,
    CodedCases,
    Divider,
    Partition,
    chunk_bytes,
    chunks,
    evaluated_chunks,
)
from bjt_sql.engines.base import TempTables
from bjt_sql.inference.backend import Evaluator
from bjt_sql.inference.case_problems import (
    CASE,
    LOG_LIKELIHOOD,
    CaseQuestion,
    Configuration,
    share_column,
)
from bjt_sql.inference.circuit import lookups
from bjt_sql.inference.circuit.gates import Circuit, Gate
from bjt_sql.inference.circuit.layers import Layers, layers
from bjt_sql.inference.circuit.layouts import CaseLayout
from bjt_sql.inference.circuit.lookups import CASES
from bjt_sql.inference.circuit.program import Final, Program
from bjt_sql.inference.circuit.tabulating import Tabulated, by_pattern
from bjt_sql.sql import Expr

_SORTED_CELL_BYTES = 20
_Gates = Mapping[Configuration, Gate]


def _results(
    job: CaseQuestion, circuit: Circuit, marginals: Iterable[_Gates], total: _Gates
) -> dict[str, Gate]:
    results = {LOG_LIKELIHOOD: circuit.log_likelihood(total.get(()))}
    for index, ((name,), gates) in enumerate(zip(job.targets, marginals, strict=True)):
        whole = circuit.sum(list(gates.values())) if gates else None
        for position in range(len(job.snapshot.variables[name].states)):
            part = gates.get((position,))
            share = circuit.share(part, whole) if part and whole else circuit.nothing(0.0)
            results[share_column(index, (position,))] = share
    return results


def scores_of(job: CaseQuestion, final: Final, carried: Sequence[str]) -> Layers:
    # A variable that every case has observed has no marginal, and needs none.
    found = {n: one.gates for n, one in final.marginals.items()}
    marginals = (found.get(index, {}) for index in range(len(job.targets)))
    return final.layers(_results(job, final.circuit, marginals, final.total.gates), carried)


class Scorer:
    """Scores tables of coded cases, one after another, in working tables on one engine."""

    def __init__(
        self,
        temp_tables: TempTables,
        evaluator: Evaluator,
        job: CaseQuestion,
        carried: Sequence[str],
    ) -> None:
        self._temp_tables, self._evaluator, self._job = temp_tables, evaluator, job
        self._carried, self._divider = [CASE, *carried], Divider(job, temp_tables.engine)
        self._programs: dict[int, Program] = {}

    def queries(self, cases: CodedCases) -> Generator[exp.Query]:
        """Each has the next range of cases, in any order, and must be read before the next."""
        main, *others = self._divider.parts(cases)
        with TempTables.on(self._temp_tables.engine) as temp_tables:
            waiting = [
                temp_tables.create(q) for part in others for _, q in self._scored(cases, part)
            ]
            for chunk, query in self._scored(cases, main):
                rest = [sql.star(t.reference(), [n.copy() for n in chunk.numbers]) for t in waiting]
                yield sql.union_all([sql.star(query), *rest]) if rest else query

    def _scored(self, cases: CodedCases, part: Partition) -> Iterator[tuple[Chunk, exp.Select]]:
        if isinstance(part.form, CaseLayout):
            return self._by_layout(cases, part, part.form)
        return self._by_evaluator(cases, part)

    def _select(self, found: Layers) -> exp.Select:
        return found.select(sql.columns(self._carried) | found.values)

    def streaming(self, sample: CodedCases, times: float) -> Partition | None:
        """Plan for `times` as many cases. Their part, if it is the only one and one statement."""
        part, *others = self._divider.parts(sample, times)
        if not isinstance(part.form, CaseLayout):
            return None
        is_one = len(self._program(part, part.form).blocks.in_order) == 1
        return part if is_one and not others and not part.where else None

    def streamed(self, cases: Expr, part: Partition) -> exp.Query:
        assert isinstance(part.form, CaseLayout)
        (final,) = self._program(part, part.form).run(self._temp_tables, cases)
        return self._select(scores_of(self._job, final, self._carried))

    def _program(self, part: Partition, layout: CaseLayout) -> Program:
        if id(layout) not in self._programs:
            tabulated = by_pattern(self._evaluator, part.problem, layout.looked_up)
            self._programs[id(layout)] = Program(self._temp_tables, layout, tabulated)
        return self._programs[id(layout)]

    def _by_layout(
        self, cases: CodedCases, part: Partition, layout: CaseLayout
    ) -> Iterator[tuple[Chunk, exp.Select]]:
        engine, job, program = self._temp_tables.engine, self._job, self._program(part, layout)
        width = sum(job.snapshot.sizes[name] for (name,) in job.targets) + len(self._carried) + 1
        size = program.blocks.bytes_for_a_case() + _SORTED_CELL_BYTES * width
        for chunk in chunks(engine, cases, part, chunk_bytes(engine) / size):
            with TempTables.on(engine) as temp_tables:
                for final in program.run(temp_tables, chunk.rows()):
                    yield chunk, self._select(scores_of(job, final, self._carried))

    def _by_evaluator(
        self, cases: CodedCases, part: Partition
    ) -> Iterator[tuple[Chunk, exp.Select]]:
        job = self._job
        for chunk, numbers, found in evaluated_chunks(
            self._temp_tables, self._evaluator, job, cases, part
        ):
            together = Tabulated.concatenated(list(map(_numbered, found, range(len(found)))))
            lookup = lookups.Lookup(together, {CASE: numbers}, {}, (), keeps_all=True)
            with TempTables.on(self._temp_tables.engine) as temp_tables:
                lookups.upload(temp_tables, [lookup])
                circuit, gates = Circuit(), [dict[Configuration, Gate]() for _ in found]
                for (index, position), gate in lookup.entries(circuit, "found").items():
                    gates[index][(position,) if index < len(job.targets) else ()] = gate
                joined = lookup.join("found", sql.column)
                rows = sql.select([], sql.aliased(chunk.rows(), CASES), joined)
                results = _results(job, circuit, gates[:-1], gates[-1])
                carried = sql.columns(self._carried, CASES)
                yield chunk, self._select(layers(circuit, results, rows, carried))


def _numbered(result: Tabulated, index: int) -> Tabulated:
    """So that all the results can share one look-up."""
    (states,) = result.positions.values() or [np.zeros(len(result), np.int64)]
    positions = {"result": np.full(len(result), index), "state": states}
    return Tabulated(result.cells, positions, result.mantissas, result.exponents)
