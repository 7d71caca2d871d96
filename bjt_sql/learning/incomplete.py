"""The cases that need inference, held where EM can go through them again and again."""

import graphlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bjt_sql import sql
from bjt_sql.algebra.algebras import PROBABILITY
from bjt_sql.cases.coded_cases import as_stream
from bjt_sql.cases.partitions import CodedCases, Partition, Partitioner
from bjt_sql.catalog.coded import Codebook, CodedSnapshot, load_dense
from bjt_sql.engines.base import TempTables
from bjt_sql.engines.duckdb.private import PrivateDuckDB
from bjt_sql.inference.backend import Evaluator
from bjt_sql.inference.case_problems import CASE, CaseQuestion, code_column
from bjt_sql.inference.circuit.tabulating import Integers
from bjt_sql.learning.expectation import expected_counts, weight_column
from bjt_sql.learning.families import Families
from bjt_sql.learning.training import WEIGHT, TrainingCases
from bjt_sql.model.states_sql import BLANK
from bjt_sql.model.valuations import DenseValuation
from bjt_sql.model.variables import Variable


class Expectation:
    """EM's expectation step over one table of cases, to be run for one set of tables after another.

    The partitions and plans of the first run serve all the later ones.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        engine: PrivateDuckDB,
        variables: Mapping[str, Variable],
        families: Families,
        evidence: Sequence[str],
        cases: CodedCases,
        weights: Sequence[str],
    ) -> None:
        """Keep the cases. `weights` names the column by which each family weights them."""
        self._evaluator, self._engine = evaluator, engine
        self._variables, self._families = variables, families
        self._evidence, self._cases, self._weights = evidence, cases, weights
        self._partitions: list[Partition] = []

    def run(self, tables: Sequence[NDArray[np.float64]]) -> tuple[pa.Table, float]:
        """Return the expected counts and the log likelihood, given a flat table for each family.

        A cell may come several times in the counts.
        """
        work, variables = self._evaluator.engine, self._variables
        named = zip(self._families.items(), tables, strict=True)
        dense = dict(enumerate(DenseValuation(*family, table) for family, table in named))
        coded = load_dense(work, PROBABILITY, variables, dense)
        try:
            sizes = {name: len(variable.states) for name, variable in variables.items()}
            books = {name: Codebook(variable.states) for name, variable in variables.items()}
            snapshot = CodedSnapshot(tuple(coded), variables, sizes, books)
            question = CaseQuestion(
                snapshot, self._evidence, list(self._families.values()), sums_over_cases=True
            )
            if not self._partitions:
                self._partitions = Partitioner(question, self._engine).partitions(self._cases)
            return expected_counts(
                self._engine,
                self._evaluator,
                question,
                self._cases,
                self._partitions,
                self._weights,
            )
        finally:
            work.drop(coded[0].table)


@contextmanager
def blank_case(
    evaluator: Evaluator, variables: Mapping[str, Variable], families: Families, weight: float
) -> Iterator[Expectation]:
    """Yield the expectation step for one case of this weight that observes nothing.

    Its expected counts are the marginals of the families, times its weight.
    """
    with (
        PrivateDuckDB.in_memory(evaluator.engine.limits) as engine,
        TempTables.on(engine) as temp_tables,
    ):
        case = pa.table({CASE: [1], WEIGHT: [weight], code_column(0): [BLANK]})
        cases, evidence = CodedCases(temp_tables.upload(case).reference()), [next(iter(variables))]
        weights = [WEIGHT] * len(families)
        yield Expectation(evaluator, engine, variables, families, evidence, cases, weights)


@contextmanager
def incomplete_cases(
    evaluator: Evaluator, cases: TrainingCases, families: Families
) -> Iterator[Expectation]:
    """Copy the incomplete cases to a private DuckDB, and yield the expectation step for them.

    A case counts for a family only if it has observed the child or a descendant. Otherwise the
    child is barren: the case's likelihood does not depend on its table, and its expected counts
    would only repeat that table and hold EM back.
    """
    codes = {name: code_column(index) for index, name in enumerate(cases.codes)}
    columns = {codes[name]: sql.column(code) for name, code in cases.codes.items()}
    columns[WEIGHT] = sql.cast(sql.column(WEIGHT), "DOUBLE")
    query = sql.select(columns, cases.source.copy(), where=[sql.negate(cases.is_complete())])
    parents = {family[-1]: family[:-1] for family in families.values()}
    upwards = list(graphlib.TopologicalSorter(parents).static_order())[::-1]
    sometimes_barren: set[str] = set()
    done = 0

    def with_weights(table: pa.Table) -> pa.Table:
        """Return the next cases with their numbers, and with a weight for each family."""
        nonlocal done
        weight = table[WEIGHT].to_numpy()
        informed = defaultdict[str, Integers](lambda: np.zeros(len(table), bool))
        for name in upwards:
            if name in codes:
                informed[name] |= table[codes[name]].to_numpy() != BLANK
            for parent in parents[name]:
                informed[parent] |= informed[name]
        sometimes_barren.update(name for name in parents if not informed[name].all())
        family_weights = {
            weight_column(n): np.where(informed[v], weight, 0) for n, v in enumerate(parents)
        }
        numbers = np.arange(done, done + len(table)) + 1
        done += len(table)
        return pa.table(
            {**dict(zip(columns, table.columns, strict=True)), **family_weights, CASE: numbers}
        )

    with (
        PrivateDuckDB.in_memory(evaluator.engine.limits) as engine,
        TempTables.on(engine) as temp_tables,
    ):
        with closing(cases.engine.batches(query)) as batches:
            uploaded = temp_tables.upload(as_stream(map(with_weights, batches)))
        weights = [
            weight_column(n) if v in sometimes_barren else WEIGHT for n, v in enumerate(parents)
        ]
        coded = CodedCases(uploaded.reference())
        yield Expectation(evaluator, engine, cases.variables, families, [*codes], coded, weights)
