"""The queries that score cases: batch by batch, or in one SELECT that holds the whole network."""

from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence

import numpy as np
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.cases.partitions import (
    Batch,
    CodedCases,
    Partition,
    Partitioner,
    batch_bytes,
    evaluated_chunks,
    split_into_batches,
)
from bjt_sql.engines.base import TempTables
from bjt_sql.engines.dialects import Dialect
from bjt_sql.errors import TooLarge
from bjt_sql.inference.backend import Evaluator
from bjt_sql.inference.case_problems import (
    CASE,
    LOG_LIKELIHOOD,
    CaseProblem,
    CaseQuestion,
    Configuration,
    probability_column,
)
from bjt_sql.inference.circuit import lookups
from bjt_sql.inference.circuit.gates import Circuit, Gate
from bjt_sql.inference.circuit.layers import Layers, build_layers
from bjt_sql.inference.circuit.layouts import CaseLayout, Estimates, Prices, without_joins
from bjt_sql.inference.circuit.lookups import CASES
from bjt_sql.inference.circuit.program import FinalBlock, Program
from bjt_sql.inference.circuit.tabulating import Tabulated, tabulate_by_pattern
from bjt_sql.planner.deletion_sequences import min_fill
from bjt_sql.planner.search import plan_for_sequence, search
from bjt_sql.planner.steps import Schedule
from bjt_sql.scoring.columns import ScoreColumns
from bjt_sql.sql import Expr
from bjt_sql.tables.table_scans import Scan

# The memory that one value of the scores takes while they are sorted.
_SORTED_CELL_BYTES = 20
_Gates = Mapping[Configuration, Gate]


def _score_gates(
    question: CaseQuestion, circuit: Circuit, marginals: Iterable[_Gates], total: _Gates
) -> dict[str, Gate]:
    """Return the gates for the log likelihood and each target's probabilities, by column name.

    `marginals` has each target's unnormalised gates, and `total` has the gate for (), unless the
    total is zero in every case.
    """
    results = {LOG_LIKELIHOOD: circuit.log_likelihood(total.get(()))}
    for index, ((name,), gates) in enumerate(zip(question.targets, marginals, strict=True)):
        whole = circuit.sum(list(gates.values())) if gates else None
        for position in range(len(question.snapshot.variables[name].states)):
            gate = gates.get((position,))
            probability = (
                circuit.quotient(gate, whole) if gate and whole else circuit.fixed_output(0.0)
            )
            results[probability_column(index, (position,))] = probability
    return results


def _score_layers(question: CaseQuestion, final: FinalBlock, carried: Sequence[str]) -> Layers:
    """Return the layers that compute a final block's scores, carrying these columns of cases."""
    # A variable that every case has observed has no marginal, and needs none.
    gates = {n: one.gates for n, one in final.marginals.items()}
    marginals = (gates.get(index, {}) for index in range(len(question.targets)))
    return final.layers(
        _score_gates(question, final.circuit, marginals, final.total.gates), carried
    )


class Scorer:
    """Scores tables of coded cases, one after another, in temporary tables on one engine.

    Each of its queries gives CASE, the `carried` columns, the log likelihood and the probabilities.
    """

    def __init__(
        self,
        temp_tables: TempTables,
        evaluator: Evaluator,
        question: CaseQuestion,
        carried: Sequence[str],
    ) -> None:
        self._temp_tables, self._evaluator, self._question = temp_tables, evaluator, question
        self._carried = [CASE, *carried]
        self._partitioner = Partitioner(question, temp_tables.engine)
        self._programs: dict[int, Program] = {}

    def queries(self, cases: CodedCases) -> Generator[exp.Query]:
        """Yield a query for each range of case numbers in turn. Its rows come in any order.

        Each query must be read before the next is taken, since its temporary tables are then
        dropped.
        """
        main, *others = self._partitioner.partitions(cases)
        with TempTables.on(self._temp_tables.engine) as temp_tables:
            # The smaller partitions are stored first, and each batch then takes those in its range.
            waiting = []
            for partition in others:
                waiting += [
                    temp_tables.create(query) for _, query in self._batch_queries(cases, partition)
                ]
            for batch, query in self._batch_queries(cases, main):
                rest = [sql.star(t.reference(), [n.copy() for n in batch.numbers]) for t in waiting]
                yield sql.union_all([sql.star(query), *rest]) if rest else query

    def _batch_queries(
        self, cases: CodedCases, partition: Partition
    ) -> Iterator[tuple[Batch, exp.Select]]:
        """Yield each batch of a partition, with the query that scores it."""
        if isinstance(partition.form, CaseLayout):
            return self._by_layout(cases, partition, partition.form)
        return self._by_evaluator(cases, partition)

    def _select(self, chain: Layers) -> exp.Select:
        """Return the query for the carried columns and all the layers' results."""
        return chain.select(sql.columns(self._carried) | chain.values)

    def streaming_plan(self, sample: CodedCases, times: float) -> Partition | None:
        """Plan for `times` as many cases as the sample, and return the plan if they can stream.

        They can if they form one partition, whose circuit is one statement. Otherwise this returns
        None.
        """
        partition, *others = self._partitioner.partitions(sample, times)
        if not isinstance(partition.form, CaseLayout):
            return None
        is_one = len(self._program(partition, partition.form).blocks.in_order) == 1
        return partition if is_one and not others and not partition.where else None

    def streamed(self, cases: Expr, partition: Partition) -> exp.Query:
        """Return the one query that scores a stream of cases, by a plan from `streaming_plan`."""
        assert isinstance(partition.form, CaseLayout)
        (final,) = self._program(partition, partition.form).run(self._temp_tables, cases)
        return self._select(_score_layers(self._question, final, self._carried))

    def _program(self, partition: Partition, layout: CaseLayout) -> Program:
        """Return the layout's program, whose look-ups are computed and uploaded only once."""
        if id(layout) not in self._programs:
            tabulated = tabulate_by_pattern(self._evaluator, partition.problem, layout.looked_up)
            self._programs[id(layout)] = Program(self._temp_tables, layout, tabulated)
        return self._programs[id(layout)]

    def _by_layout(
        self, cases: CodedCases, partition: Partition, layout: CaseLayout
    ) -> Iterator[tuple[Batch, exp.Select]]:
        """Yield each batch of a partition, with a query that scores it by the layout's circuit."""
        engine, question = self._temp_tables.engine, self._question
        program = self._program(partition, layout)
        width = (
            sum(question.snapshot.sizes[name] for (name,) in question.targets)
            + len(self._carried)
            + 1
        )
        size = program.blocks.bytes_for_a_case() + _SORTED_CELL_BYTES * width
        for batch in split_into_batches(engine, cases, partition, batch_bytes(engine) / size):
            with TempTables.on(engine) as temp_tables:
                for final in program.run(temp_tables, batch.rows()):
                    yield batch, self._select(_score_layers(question, final, self._carried))

    def _by_evaluator(
        self, cases: CodedCases, partition: Partition
    ) -> Iterator[tuple[Batch, exp.Select]]:
        """Yield each batch of a partition, with a query that looks up the evaluator's results."""
        question = self._question
        for batch, numbers, results in evaluated_chunks(
            self._temp_tables, self._evaluator, question, cases, partition
        ):
            together = Tabulated.concatenated(
                list(map(_with_result_index, results, range(len(results))))
            )
            lookup = lookups.Lookup(together, {CASE: numbers}, {}, (), keeps_all=True)
            with TempTables.on(self._temp_tables.engine) as temp_tables:
                lookups.upload(temp_tables, [lookup])
                circuit = Circuit()
                gates = [dict[Configuration, Gate]() for _ in results]
                for (index, position), gate in lookup.entries(circuit, "found").items():
                    gates[index][(position,) if index < len(question.targets) else ()] = gate
                joined = lookup.join("found", sql.column)
                rows = sql.select([], sql.aliased(batch.rows(), CASES), joined)
                outputs = _score_gates(question, circuit, gates[:-1], gates[-1])
                carried = sql.columns(self._carried, CASES)
                yield batch, self._select(build_layers(circuit, outputs, rows, carried))


def _with_result_index(result: Tabulated, index: int) -> Tabulated:
    """Return a marginal or the total over (result, state), so that all can share one look-up.

    The result is `index` in every row, and the total's state is 0.
    """
    (states,) = result.positions.values() or [np.zeros(len(result), np.int64)]
    positions = {"result": np.full(len(result), index), "state": states}
    return Tabulated(result.cells, positions, result.mantissas, result.exponents)


def _layout_without_joins(
    problem: CaseProblem, prices: Prices, *, shallow: bool = False
) -> CaseLayout:
    """Plan a layout for one statement that reads no table but the cases.

    With `shallow`, a chain is folded in halves, which takes more gates but fewer layers.
    """
    whole = problem.conditioned.problem

    def layout(schedule: Schedule) -> CaseLayout:
        return without_joins(Estimates(problem, whole, schedule, prices))

    if shallow:
        return layout(plan_for_sequence(whole, min_fill(whole, shallow=True), absorb=True).schedule)

    def cost(schedule: Schedule) -> float:
        return prices.gate_cost * min(layout(schedule).gates, 1e6)

    return layout(search(whole, cost).schedule)


class Unfit(TooLarge):
    """One SELECT cannot hold the network."""

    def __init__(self, excess: str) -> None:
        """`excess` says in words what the SELECT would need too much of."""
        super().__init__(
            f"one SELECT would need {excess}; "
            "score without --sql, or use fewer targets and evidence columns"
        )


def one_select(
    evaluator: Evaluator,
    question: CaseQuestion,
    columns: ScoreColumns,
    scan: Scan,
    prices: Prices,
    language: Dialect,
    most_gates: float,
) -> exp.Query:
    """Return one SELECT that holds the whole network, and gives the scores of any cases.

    Raises Unfit if it would need more than `most_gates`, or more columns or layers than the dialect
    allows.
    """
    problem = question.problem()
    coded = columns.coder.query(scan.rows())

    def check_width(*widths: int) -> None:
        """Raise Unfit if any of these numbers of columns is too many for the dialect."""
        if max(widths) > language.most_columns:
            raise Unfit(
                f"{max(widths):,} columns, and {language.name} allows {language.most_columns:,}"
            )

    check_width(columns.width)
    for shallow in False, True:
        layout = _layout_without_joins(problem, prices, shallow=shallow)
        if layout.gates > most_gates:
            raise Unfit(f"about {layout.gates:.1e} operations for each case")
        if layout.depth > 3 * language.most_layers and not shallow:
            continue
        with TempTables.on(evaluator.engine) as unused:
            tabulated = tabulate_by_pattern(evaluator, problem, layout.looked_up)
            (final,) = Program(unused, layout, tabulated, whole=True).run(unused, coded)
        chain = _score_layers(question, final, columns.passed)
        check_width(*(len(table.selects) for table in chain.tables.values()))
        if len(chain.tables) <= language.most_layers:
            last = chain.last(sql.columns(columns.passed) | chain.values)
            return sql.with_tables(columns.output(sql.fenced(last)), chain.tables)
    raise Unfit(f"{len(chain.tables):,} subqueries, each inside the next")
