"""The columns of the scores: their names and types, and the SQL that fills them."""

import logging
from collections.abc import Mapping, Sequence

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import PROBABILITY
from bjt_sql.cases.case_tables import Cases, variable_columns
from bjt_sql.cases.coded_cases import FAULT, CaseCoder
from bjt_sql.cases.decimal_marks import decimal_mark, given_mark, has_marks
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.engines.base import Rejected
from bjt_sql.errors import InputError, errors_at, some_names, warn
from bjt_sql.inference.case_problems import LOG_LIKELIHOOD, CaseQuestion, probability_column
from bjt_sql.model import types
from bjt_sql.model.names import distinct_names
from bjt_sql.model.questions import Question, Targets
from bjt_sql.model.states import as_number
from bjt_sql.model.states_sql import BLANK
from bjt_sql.model.variables import Variable
from bjt_sql.scoring.predictions import Prediction, prediction
from bjt_sql.sql import Expr, unquoted
from bjt_sql.tables.table_scans import Column, Scan

_log = logging.getLogger("bjt_sql")
STATUS = unquoted("status")
"""The last column of the scores. It holds OK, IMPOSSIBLE, or the case's FAULT."""
OK, IMPOSSIBLE = "ok", "impossible"
SCORED = "scored"
"""The alias of the subquery that `ScoreColumns.output` reads, which also has the CASE column."""
# This column is 1 for a case that is OK, and otherwise NULL, so multiplying by it blanks a value.
_ONE_IF_OK = unquoted("one_if_ok")


class ScoreColumns:
    """The columns of the scores for one table of cases, with the SQL that fills them.

    In order, they are the kept columns of the cases, each target's probabilities and most probable
    state, the log likelihood, and the status.
    """

    def __init__(
        self, coder: CaseCoder, scan: Scan, targets: Mapping[str, Prediction], *, impute: bool
    ) -> None:
        """Name the columns. With `impute`, the evidence is kept, and its blanks are filled in."""
        self.coder, self._variables = coder, coder.variables
        self._targets = targets
        self._imputed = dict(zip(coder.evidence, coder.codes, strict=True)) if impute else {}
        named = variable_columns(scan.columns, coder.variables)
        self.answers = {name: named[name] for name in targets if name in named}
        """The cases' own columns for the targets."""
        evidence = set(coder.evidence.values())
        self.carried = [column for column in scan.columns if column not in evidence]
        """The cases' columns that are not evidence, and so reach the output unchanged."""
        self.asked = [*targets, *self._imputed]
        """The variables whose marginals are needed."""
        self.passed = [*coder.kept.values(), FAULT, *self._imputed.values()]
        """The columns of the coded cases that must pass through inference, for `output` to read."""
        added = []
        for name in targets:
            added += [f"{name}_{state}" for state in self._variables[name].states]
            added.append(f"predicted_{name}")
        # Where two names clash, the earlier in this list keeps its name.
        last = [LOG_LIKELIHOOD, STATUS]
        unique = distinct_names([*last, *added, *(column.name for column in coder.kept)])
        added_names, kept_names = unique[2 : 2 + len(added)], unique[2 + len(added) :]
        self.names = [*kept_names, *added_names, *map(str, last)]
        """The names of the output's columns."""
        self.predicted = {
            name: len(coder.kept) + added.index(f"predicted_{name}") for name in targets
        }
        """The position in the output of each target's most probable state."""
        self.renamed = {
            c.name: name for c, name in zip(coder.kept, kept_names, strict=True) if c.name != name
        }
        """The new name of each kept column whose own name was taken."""

    @property
    def width(self) -> int:
        """The most columns that the coding or the output selects at a time."""
        probabilities = sum(len(self._variables[name].states) + 1 for name in self.asked)
        return max(
            len(self.coder.kept) + 2 * len(self.coder.codes), len(self.passed) + probabilities + 3
        )

    def shape(self, rows: Expr) -> exp.Select:
        """Return a query with the output's names and types, and NULL for every result.

        It needs no plan. `rows` is the uncoded cases, under the alias `source`.
        """
        kept = {column: sql.column(column.alias, "source") for column in self.coder.kept}
        for name in self._imputed:
            column = self.coder.evidence[name]
            kept[column] = sql.cast(kept[column], _filled_type(column, self._variables[name]))
        sql_types = []
        for predicted in self._targets.values():
            sql_types += [*[types.DOUBLE] * len(predicted.texts), predicted.type]
        nulls = [sql.cast(None, sql_type) for sql_type in (*sql_types, types.DOUBLE, types.TEXT)]
        return sql.select(dict(zip(self.names, [*kept.values(), *nulls], strict=True)), rows)

    def output(self, scored: Expr) -> exp.Select:
        """Return the query for the output, in which the results are NULL unless a case is OK.

        `scored` has the `passed` columns, each asked variable's probabilities, and the log
        likelihood.
        """

        # DuckDB would take a bare name for an earlier output column, which the user has named.
        def column_of(name: str) -> Expr:
            return sql.column(name, SCORED)

        def if_ok(value: Expr) -> Expr:
            """Return the value where the case is OK, and otherwise NULL."""
            return sql.multiply(value, column_of(_ONE_IF_OK))

        probabilities = {
            name: [
                probability_column(index, (i,)) for i in range(len(self._variables[name].states))
            ]
            for index, name in enumerate(self.asked)
        }
        tops = {name: unquoted(f"top{index}") for index, name in enumerate(self.asked)}

        def likeliest(name: str, sql_type: str, texts: Sequence[str]) -> Expr:
            """Return the text of a variable's most probable state, cast. The first wins a tie."""
            states = zip(map(column_of, probabilities[name]), map(sql.literal, texts), strict=True)
            return sql.cast(sql.case(states, of=column_of(tops[name])), sql_type)

        kept = {column: column_of(name) for column, name in self.coder.kept.items()}
        for name, code in self._imputed.items():
            column = self.coder.evidence[name]
            sql_type = _filled_type(column, self._variables[name])
            state = likeliest(name, sql_type, self._variables[name].states)
            filled = sql.when(sql.equal(column_of(code), BLANK), state)
            kept[column] = sql.call("COALESCE", filled, sql.cast(kept[column], sql_type))
        values = list(kept.values())
        for name, predicted in self._targets.items():
            values += (if_ok(column_of(p)) for p in probabilities[name])
            values.append(likeliest(name, predicted.type, predicted.texts))
        values.append(if_ok(column_of(LOG_LIKELIHOOD)))
        status = sql.when(
            sql.is_null(column_of(LOG_LIKELIHOOD)), sql.literal(IMPOSSIBLE), sql.literal(OK)
        )
        values.append(sql.call("COALESCE", column_of(FAULT), status))
        is_ok = sql.all_of(
            [sql.is_null(sql.column(FAULT)), sql.not_null(sql.column(LOG_LIKELIHOOD))]
        )
        helpers = [sql.named(sql.when(is_ok, 1.0), _ONE_IF_OK)]
        for name, top in tops.items():
            largest = sql.call("GREATEST", *map(sql.column, probabilities[name]), 0.0)
            helpers.append(sql.named(sql.when(is_ok.copy(), largest), top))
        rows = sql.fenced(sql.select([exp.Star(), *helpers], scored))
        return sql.select(dict(zip(self.names, values, strict=True)), sql.aliased(rows, SCORED))


def _filled_type(column: Column, variable: Variable) -> str:
    """Return the type for an imputed column: its own if that holds every state, or a wider one."""
    if types.is_number(column.type):
        numbers = [as_number(label) for label in variable.states]
        wider = "BIGINT" if types.is_integer(column.type) else types.DOUBLE
        for sql_type in column.type, wider:
            if all(number is not None and types.holds(sql_type, number) for number in numbers):
                return sql_type
    words = {state.lower() for state in variable.states}
    is_truth = column.type == "BOOLEAN" and words <= {"true", "false"}
    return column.type if is_truth or column.type == variable.type else types.TEXT


def prepare_scoring(
    catalog: Catalog,
    cases: Cases,
    scan: Scan,
    targets: Targets,
    decimal: str | None,
    *,
    impute: bool,
    force: bool,
) -> tuple[CaseQuestion, ScoreColumns]:
    """Match the cases' columns to the network, and return what to ask and what to output.

    This may read the cases, for their decimal mark and their spellings of the targets. `decimal`
    is the mark that the user gave, if any.
    """
    snapshot = catalog.snapshot()
    variables = snapshot.variables
    asked = Question([] if targets is None else targets, None).resolve(variables, PROBABILITY)
    if any(len(target) > 1 for target in asked.targets):
        raise InputError("give single variables as targets (-t VAR); score has no joint marginals")
    names = [name for (name,) in asked.targets]
    named = variable_columns(scan.columns, variables)
    is_rereadable = cases.is_rereadable(scan)
    marked = [c for name, c in named.items() if name not in names and has_marks(variables[name])]
    with errors_at(cases.location, Rejected):
        mark = given_mark(scan, decimal) or decimal_mark(
            cases.location, scan, marked, is_rereadable
        )
        may_read = is_rereadable or not (scan.engine.reads_streams or cases.is_on_spark)
        predictions = {
            n: prediction(catalog.work, variables[n], scan, named.get(n), is_rereadable=may_read)
            for n in names
        }
    coder = CaseCoder(cases.location, scan, variables, mark, targets=names, keeps_evidence=impute)
    columns = ScoreColumns(coder, scan, predictions, impute=impute)
    _log.info("evidence: %s", some_names([c.name for c in coder.evidence.values()], 1000))
    _log.info(
        "carried through: %s", some_names([c.name for c in columns.carried], 1000) or "nothing"
    )
    for name, instead in columns.renamed.items():
        warn(
            f"{cases.location}: the output has a column {name!r} of its own; "
            f"yours is now {instead!r}"
        )
    for name in columns.asked:
        if any(one.columns[name].has_null for one in snapshot.valuations if name in one.columns):
            warn(f"{name!r} is NULL in some of the model's rows, whose share the scores leave out")
    wanted = [(name,) for name in columns.asked]
    return CaseQuestion(snapshot, list(coder.evidence), wanted, force=force), columns
