"""The columns of a scoring: the cases coded on the way in, and the results named on the way out."""

from collections.abc import Collection, Mapping, Sequence

import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.cases.case_tables import variable_columns
from bjt_sql.cases.decimal_marks import has_marks, without_marks
from bjt_sql.cases.predictions import Prediction
from bjt_sql.errors import InputError, listing, nearest
from bjt_sql.inference.case_problems import LOG_LIKELIHOOD, code_column, share_column
from bjt_sql.model import types
from bjt_sql.model.names import distinct_names
from bjt_sql.model.states import as_number
from bjt_sql.model.states_sql import BLANK, UNKNOWN, code_of, code_type, exact_code_of, exact_codes
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr, unquoted
from bjt_sql.tables.table_scans import Column, Scan

STATUS, OK, IMPOSSIBLE, UNKNOWN_STATE = unquoted("status"), "ok", "impossible", "unknown state: "
FAULT, SCORED = unquoted("fault"), "scored"
_ONE_IF_OK = unquoted("one_if_ok")
_ARROW_TYPES = {"TINYINT": pa.int8(), "SMALLINT": pa.int16(), "INTEGER": pa.int32()}


class ScoreColumns:
    def __init__(
        self,
        place: str,
        scan: Scan,
        variables: Mapping[str, Variable],
        targets: Mapping[str, Prediction],
        *,
        impute: bool,
        mark: str | None = None,
    ) -> None:
        """`mark` is the decimal mark of numbers that are written as text."""
        self.mark = mark
        self._variables, self._targets, self._impute = variables, targets, impute
        named = variable_columns(scan.columns, variables)
        self.evidence = {name: column for name, column in named.items() if name not in targets}
        if not self.evidence:
            found = [column.name for column in scan.columns]
            if scan.text is not None and not named and _are_states(found, variables.values()):
                raise InputError(
                    f"{place}: has no header, since its first row ({listing(found)}) holds states; "
                    "add one that names the variables"
                )
            hint = nearest(found[0], [name for name in variables if name not in targets])
            raise InputError(
                f"{place}: no column ({listing(found)}) is named after a variable that is not a "
                f"target, so there is no evidence; {hint}"
            )
        self.answers = {name: named[name] for name in targets if name in named}
        """The cases' own columns for the targets."""
        read = set(self.evidence.values())
        self.carried = [c for c in scan.columns if c not in read]
        self.kept = {
            c: unquoted(f"k{n}") for n, c in enumerate(scan.columns) if impute or c not in read
        }
        """The cases' own columns, with which the output starts."""
        self.asked = [*targets, *(self.evidence if impute else [])]
        """The variables whose marginals are needed."""
        self.codes = [code_column(index) for index in range(len(self.evidence))]
        self.passed = [*self.kept.values(), FAULT, *(self.codes if impute else [])]
        """What goes through the tree untouched."""
        ours = []
        for name in targets:
            ours += [*(f"{name}_{state}" for state in variables[name].states), f"predicted_{name}"]
        last = [LOG_LIKELIHOOD, STATUS]
        unique = distinct_names([*last, *ours, *(column.name for column in self.kept)])
        self.names = [*unique[2 + len(ours) :], *unique[2 : 2 + len(ours)], *map(str, last)]
        self.predicted = {
            name: len(self.kept) + ours.index(f"predicted_{name}") for name in targets
        }
        """The position in the output of each target's most probable state."""
        self.renamed = {
            c.name: n for c, n in zip(self.kept, self.names, strict=False) if c.name != n
        }

    def coded(
        self,
        rows: Expr,
        more: Mapping[str, Expr] | None = None,
        *,
        exact: Collection[str] = (),
        as_text: bool = False,
    ) -> exp.Select:
        """The kept columns, the code of each evidence cell, and the first unknown state.

        The codes in `exact` are NULL for a cell that is not spelt as its state is, which needs
        DuckDB. With `as_text`, they are left to `looked_up`. An unknown state's code is BLANK.
        """
        inner = {name: sql.column(column.alias) for column, name in self.kept.items()}
        inner |= more or {}
        outer, faults, exact = sql.columns(inner), [], set(exact)
        plain: dict[str, Expr] = {}
        for code, (name, column) in zip(self.codes, self.evidence.items(), strict=True):
            cell, variable = sql.column(column.alias), self._variables[name]
            if code in exact and (as_text or not types.is_number(column.type)):
                text = cell if column.type == types.TEXT else sql.cast(cell, types.TEXT)
                inner[code] = text if as_text else exact_code_of(text, variable)
                outer[code] = sql.column(code)
                continue
            read = cell
            if self.mark and column.type == types.TEXT and has_marks(variable):
                name_of_plain = unquoted(f"bjt_plain_{code}")
                is_label = sql.is_in(sql.bytewise(cell), variable.states)
                number = without_marks(sql.bytewise(cell), self.mark)
                plain[name_of_plain] = sql.when(is_label, sql.bytewise(cell), number)
                read = sql.column(name_of_plain)
            inner[code] = code_of(read, column.type, variable)
            inner[original := unquoted(f"t_{code}")] = cell.copy()
            known = sql.call("GREATEST", sql.column(code), BLANK)
            outer[code] = sql.cast(known, code_type(variable))
            start = sql.literal(f"{UNKNOWN_STATE}{name}=")
            message = sql.call("CONCAT", start, sql.cast(sql.column(original), types.TEXT))
            faults.append((sql.equal(sql.column(code, "coded"), UNKNOWN), message))
        fault = {FAULT: sql.case(faults, sql.cast(None, types.TEXT))}
        if plain:
            more_columns = map(sql.named, plain.values(), plain)
            rows = sql.fenced(sql.select([exp.Star(), *more_columns], rows))
        if not faults:
            return sql.select(inner | fault, rows)
        source = sql.aliased(sql.fenced(sql.select(inner, rows)), "coded")
        return sql.fenced(sql.select(outer | fault, source))

    def looked_up(self, batch: pa.Table, exact: Collection[str]) -> pa.Table:
        """The codes of cells that `coded` has left as text."""
        found, exact = dict(zip(batch.column_names, batch.columns, strict=True)), set(exact)
        for code, name in zip(self.codes, self.evidence, strict=True):
            if code in exact:
                codes = exact_codes(variable := self._variables[name])
                numbers = pa.array(codes.values(), _ARROW_TYPES[code_type(variable)])
                found[code] = numbers.take(pc.index_in(found[code], pa.array(codes, pa.string())))
        return pa.table(found)

    @property
    def width(self) -> int:
        """The most columns that coding or finishing selects at a time."""
        shares = sum(len(self._variables[name].states) + 1 for name in self.asked)
        return max(len(self.kept) + 2 * len(self.codes), len(self.passed) + shares + 3)

    def shape(self, rows: Expr) -> exp.Select:
        """A query with the output's columns, which needs no plan."""
        cells = {column: sql.column(column.alias, "source") for column in self.kept}
        for name, column in self.evidence.items() if self._impute else ():
            cells[column] = sql.cast(cells[column], _filled_type(column, self._variables[name]))
        kinds = []
        for predicted in self._targets.values():
            kinds += [*[types.DOUBLE] * len(predicted.texts), predicted.type]
        nulls = [sql.cast(None, kind) for kind in (*kinds, types.DOUBLE, types.TEXT)]
        return sql.select(dict(zip(self.names, [*cells.values(), *nulls], strict=True)), rows)

    def finished(self, scored: Expr) -> exp.Select:
        """The output, from rows that have the passed columns, the shares and the log likelihood."""

        # DuckDB would take a bare name for an earlier output column, which the user has named.
        def column_of(name: str) -> Expr:
            return sql.column(name, SCORED)

        def if_ok(value: Expr) -> Expr:
            return sql.multiply(value, column_of(_ONE_IF_OK))

        shares = {
            name: [share_column(index, (at,)) for at in range(len(self._variables[name].states))]
            for index, name in enumerate(self.asked)
        }
        tops = {name: unquoted(f"top{index}") for index, name in enumerate(self.asked)}

        def likeliest(name: str, kind: str, texts: Sequence[str]) -> Expr:
            """The first state among equals."""
            states = zip(map(column_of, shares[name]), map(sql.literal, texts), strict=True)
            return sql.cast(sql.case(states, of=column_of(tops[name])), kind)

        cells = {column: column_of(name) for column, name in self.kept.items()}
        imputed = zip(self.codes, self.evidence.items(), strict=True) if self._impute else ()
        for code, (name, column) in imputed:
            kind = _filled_type(column, self._variables[name])
            state = likeliest(name, kind, self._variables[name].states)
            filled = sql.when(sql.equal(column_of(code), BLANK), state)
            cells[column] = sql.call("COALESCE", filled, sql.cast(cells[column], kind))
        values = list(cells.values())
        for name, predicted in self._targets.items():
            values += (if_ok(column_of(share)) for share in shares[name])
            values.append(likeliest(name, predicted.type, predicted.texts))
        values.append(if_ok(column_of(LOG_LIKELIHOOD)))
        status = sql.when(
            sql.is_null(column_of(LOG_LIKELIHOOD)), sql.literal(IMPOSSIBLE), sql.literal(OK)
        )
        values.append(sql.call("COALESCE", column_of(FAULT), status))
        good = sql.all_of(
            [sql.is_null(sql.column(FAULT)), sql.not_null(sql.column(LOG_LIKELIHOOD))]
        )
        more = [sql.named(sql.when(good, 1.0), _ONE_IF_OK)]
        for name, top in tops.items():
            largest = sql.call("GREATEST", *map(sql.column, shares[name]), 0.0)
            more.append(sql.named(sql.when(good.copy(), largest), top))
        rows = sql.fenced(sql.select([exp.Star(), *more], scored))
        return sql.select(dict(zip(self.names, values, strict=True)), sql.aliased(rows, SCORED))


def _are_states(names: Sequence[str], variables: Collection[Variable]) -> bool:
    """Whether at least half of these names are states."""
    named = (any(v.matcher.match(name) is not None for v in variables) for name in names[:20])
    return 2 * sum(named) >= len(names[:20])


def _filled_type(column: Column, variable: Variable) -> str:
    """The column's own, if it can hold every state."""
    if types.is_number(column.type):
        numbers = [as_number(label) for label in variable.states]
        wider = "BIGINT" if types.is_whole(column.type) else types.DOUBLE
        for kind in column.type, wider:
            if all(number is not None and types.holds(kind, number) for number in numbers):
                return kind
    words = {state.lower() for state in variable.states}
    is_truth = column.type == "BOOLEAN" and words <= {"true", "false"}
    return column.type if is_truth or column.type == variable.type else types.TEXT
