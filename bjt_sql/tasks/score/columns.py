"""The columns of a scoring: the cases coded on the way in, and the results named on the way out."""

from collections.abc import Collection, Mapping, Sequence

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.errors import InputError, listing, nearest
from bjt_sql.inference.cases import LOG_LIKELIHOOD, code_column, share_column
from bjt_sql.io.tables.relations import Column, Scan
from bjt_sql.model import types
from bjt_sql.model.names import distinct_names
from bjt_sql.model.states import as_number
from bjt_sql.model.states_sql import BLANK, UNKNOWN, code_of
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr, unquoted
from bjt_sql.tasks.score.case_tables import variable_columns

STATUS, OK, IMPOSSIBLE, UNKNOWN_STATE = unquoted("status"), "ok", "impossible", "unknown state: "
FAULT = unquoted("fault")


class ScoreColumns:
    def __init__(
        self,
        place: str,
        scan: Scan,
        variables: Mapping[str, Variable],
        targets: Sequence[str],
        *,
        impute: bool,
    ) -> None:
        self._variables, self._targets, self._impute = variables, targets, impute
        named = variable_columns(scan.columns, variables)
        self.evidence = {name: column for name, column in named.items() if name not in targets}
        if not self.evidence:
            found = [column.name for column in scan.columns]
            hint = nearest(found[0], [name for name in variables if name not in targets])
            raise InputError(
                f"{place}: no column ({listing(found)}) is named after a variable that is not a "
                f"target, so there is no evidence; {hint}"
            )
        self.carried = [c for c in scan.columns if c not in self.evidence.values()]
        self._kept = {
            c: unquoted(f"k{n}") for n, c in enumerate(scan.columns) if impute or c in self.carried
        }
        self.asked = [*targets, *(self.evidence if impute else [])]
        """The variables whose marginals are needed."""
        self.passed = [*self._kept.values(), FAULT]
        """What goes through the tree untouched, beside the codes."""
        ours = []
        for name in targets:
            ours += [*(f"{name}_{state}" for state in variables[name].states), f"predicted_{name}"]
        last = [LOG_LIKELIHOOD, STATUS]
        unique = distinct_names([*last, *ours, *(column.name for column in self._kept)])
        self.names = [*unique[2 + len(ours) :], *unique[2 : 2 + len(ours)], *map(str, last)]
        self.renamed = {
            c.name: n for c, n in zip(self._kept, self.names, strict=False) if c.name != n
        }

    def coded(self, rows: Expr, more: Mapping[str, Expr] | None = None) -> exp.Select:
        """The kept columns, the code of each evidence cell, and the first unknown state."""
        codes, texts, faults = {}, {}, []
        for index, (name, column) in enumerate(self.evidence.items()):
            cell = texts[text := unquoted(f"t{index}")] = sql.column(column.alias)
            codes[code_column(index)] = code_of(cell, column.type, self._variables[name])
            start = sql.literal(f"{UNKNOWN_STATE}{name}=")
            message = sql.call("CONCAT", start, sql.cast(sql.column(text), types.TEXT))
            faults.append((sql.equal(sql.column(code_column(index)), UNKNOWN), message))
        kept = {name: sql.column(column.alias) for column, name in self._kept.items()}
        kept |= more or {}
        inner = sql.aliased(sql.fenced(sql.select(kept | codes | texts, rows)), "coded")
        return sql.fenced(
            sql.select(sql.columns([*kept, *codes]) | {FAULT: sql.case(faults)}, inner)
        )

    def shape(self, rows: Expr) -> exp.Select:
        """A query with the output's columns, which needs no plan."""
        unknown = sql.named(sql.cast(None, types.DOUBLE), LOG_LIKELIHOOD)
        scored = sql.select([exp.Star(), unknown], self.coded(rows))
        return self.finished(scored, ())

    def finished(self, scored: Expr, available: Collection[str]) -> exp.Select:
        """The output. `available` names the shares that are not always zero."""
        status = sql.when(
            sql.is_null(sql.column(LOG_LIKELIHOOD)), sql.literal(IMPOSSIBLE), sql.literal(OK)
        )

        def if_ok(value: Expr) -> Expr:
            good = [sql.is_null(sql.column(FAULT)), sql.not_null(sql.column(LOG_LIKELIHOOD))]
            return sql.when(sql.all_of(good), value)

        def shares(name: str) -> list[Expr]:
            index, count = self.asked.index(name), len(self._variables[name].states)
            columns = (share_column(index, (position,)) for position in range(count))
            return [sql.column(c) if c in available else sql.literal(0.0) for c in columns]

        def likeliest(name: str) -> Expr:
            """The first state among equals."""
            states = zip(shares(name), map(sql.literal, self._variables[name].states), strict=True)
            return sql.case(states, of=sql.call("GREATEST", *shares(name), 0.0))

        cells = {column: sql.column(name) for column, name in self._kept.items()}
        for index, (name, column) in enumerate(self.evidence.items() if self._impute else ()):
            kind = _filled_type(column, self._variables[name])
            blank = sql.equal(sql.column(code_column(index)), BLANK)
            filled = sql.when(blank, if_ok(sql.cast(likeliest(name), kind)))
            cells[column] = sql.call("COALESCE", filled, sql.cast(cells[column], kind))
        values = list(cells.values())
        for name in self._targets:
            values += map(if_ok, shares(name))
            values.append(if_ok(sql.cast(likeliest(name), self._variables[name].type)))
        values.append(if_ok(sql.column(LOG_LIKELIHOOD)))
        values.append(sql.call("COALESCE", sql.column(FAULT), status))
        source = sql.aliased(scored, "scored")
        # DuckDB would take a bare name for an earlier output column, which the user has named.
        for value in values:
            for column_node in value.find_all(exp.Column):
                column_node.set("table", sql.identifier(unquoted("scored")))
        return sql.select(dict(zip(self.names, values, strict=True)), source)


def _filled_type(column: Column, variable: Variable) -> str:
    """The column's own, if it can hold every state."""
    numbers = [as_number(label) for label in variable.states]
    if types.is_number(column.type) and all(
        n is not None and (types.is_float(column.type) or n == int(n)) for n in numbers
    ):
        return column.type
    words = {state.lower() for state in variable.states}
    is_truth = column.type == "BOOLEAN" and words <= {"true", "false"}
    return column.type if is_truth or column.type == variable.type else types.TEXT
