"""A plan as a SQL script that needs no Python: one query for each step."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import LOG_TOTAL, VALUE, Plain, Wide
from bjt_sql.algebra.semirings import Semiring
from bjt_sql.catalog.catalog import Catalog, Snapshot
from bjt_sql.catalog.coded import Coded
from bjt_sql.compiler.columns import Columnar, working_name
from bjt_sql.execution.posing import Finding, Posed
from bjt_sql.execution.ranges import is_surely_in_range
from bjt_sql.model.query import Target
from bjt_sql.model.variables import TEXT, Variable
from bjt_sql.planner.schedule import Schedule
from bjt_sql.planner.steps import Step
from bjt_sql.sources.contents import Source
from bjt_sql.sources.relations import DatabaseTable, StoredTable
from bjt_sql.sources.store import stored_names
from bjt_sql.sources.tables import Binding, TableValuation, bind
from bjt_sql.sql import Expr, own

_POSITION, _TARGET, _STATE = own("position"), own("target"), own("state")


@dataclass(frozen=True)
class Readable:
    """How a script reads one valuation."""

    source: Expr
    cells: Mapping[str, Expr]
    value: Expr


def readable_tables(
    catalog: Catalog, sources: Mapping[str, Source], snapshot: Snapshot
) -> tuple[dict[str, Readable], bool]:
    """The valuations where they lie if all are in a database, and otherwise in their store."""
    tables = {
        name: source
        for name, source in sources.items()
        if isinstance(source, TableValuation)
        and isinstance(source.relation, DatabaseTable | StoredTable)
    }
    if len(tables) < len(sources):
        stored = stored_names({coded.name: coded.variables for coded in snapshot.valuations})
        return {
            coded.name: Readable(
                sql.table(names.table),
                dict(zip(coded.variables, map(sql.column, names.columns), strict=True)),
                sql.column(names.value),
            )
            for coded, names in zip(snapshot.valuations, stored.values(), strict=True)
        }, False
    found = {}
    with catalog.reading() as reading:
        for coded in snapshot.valuations:
            table = tables[coded.name]
            binding = bind(table, table.relation.scan(reading, reading))
            value = binding.value or sql.literal(catalog.algebra.one)
            found[coded.name] = Readable(
                sql.table(table.relation.name)
                if isinstance(table.relation, StoredTable)
                else binding.scan.rows(),
                {v: _cell(binding, coded, snapshot.variables[v]) for v in coded.variables},
                sql.cast(value, "DOUBLE"),
            )
    return found, True


def _cell(binding: Binding, coded: Coded, variable: Variable) -> Expr:
    """A column in its variable's type, so that every table spells a state alike."""
    column, states = binding.variables[variable.name], coded.columns[variable.name]
    if column.type == variable.type:
        return sql.column(column.alias)
    text = sql.cast(sql.column(column.alias), TEXT)
    respelt = [
        (sql.equal(text.copy(), sql.literal(cell)), sql.literal(label))
        for cell, label in states.respelt.items()
    ]
    label = sql.case(respelt, text)
    return label if variable.type == TEXT else sql.cast(label, variable.type)


def _state(variable: Variable, label: str) -> Expr:
    text = sql.literal(label)
    return text if variable.type == TEXT else sql.cast(text, variable.type)


class Script:
    def __init__(
        self, posed: Posed, schedule: Schedule, algebra: Semiring, tables: Mapping[str, Readable]
    ) -> None:
        self._posed, self._schedule, self._readable = posed, schedule, tables
        self._variables = posed.snapshot.variables
        self._arithmetic = (Plain if is_surely_in_range(posed) else Wide)(algebra)
        names = [working_name(name, number) for name, number in posed.numbers.items()]
        self._columnar = Columnar(names, self._arithmetic)
        # A temporary table would hide a user's table of the same name.
        taken = {t.name.lower() for one in tables.values() for t in one.source.find_all(exp.Table)}
        self._prefix = "bjt_"
        while any(name.startswith(self._prefix) for name in taken):
            self._prefix += "_"
        self._names = {s: f"input_{number}" for number, s in enumerate(schedule.inputs, 1)}
        self._names |= {s: f"step_{number}" for number, s in enumerate(schedule.steps, 1)}

    def text(self, *, in_place: bool) -> str:
        where = (
            "the database that holds its tables" if in_place else "the store that `bjt save` writes"
        )
        notes = [f"Marginals of a valuation network. Run this against {where}."]
        if isinstance(self._arithmetic, Wide):
            notes.append(
                "A number is value * 2^exponent, since these products may not fit a double."
            )
        parts = ["\n".join(f"-- {note}" for note in notes)]
        parts += [f"{sql.render(statement, pretty=True)};" for statement in self._statements()]
        return "\n\n".join(parts) + "\n"

    def _table(self, name: str) -> exp.Table:
        return sql.table(own(self._prefix + name))

    def _create(self, name: str, query: exp.Query) -> Expr:
        statement = sql.create_table(self._table(name), query, temporary=True)
        statement.set("replace", True)
        return statement

    def _statements(self) -> Iterator[Expr]:
        for step in self._schedule.inputs:
            yield self._create(self._names[step], self._input(step))
        for step in self._schedule.steps:
            tables = [self._table(self._names[operand]) for operand in step.operands]
            yield self._create(self._names[step], self._columnar.step(step, tables))

        logarithm = exp.Max(this=sql.column(LOG_TOTAL))
        refusal = sql.call("ERROR", sql.literal("the evidence is impossible"))
        total = {LOG_TOTAL: sql.call("COALESCE", logarithm, refusal)}
        yield self._create("total", sql.select(total, self._shares(self._schedule.total)))

        types = {_TARGET: "INTEGER", _POSITION: "BIGINT", "variable": TEXT, _STATE: TEXT}
        empty = {n: sql.cast(exp.Null(), t) for n, t in {**types, VALUE: "DOUBLE"}.items()}
        yield self._create("marginals", sql.select(empty, limit=0))
        wanted = zip(self._posed.query.targets, self._schedule.marginals, strict=True)
        for number, (target, marginal) in enumerate(wanted, 1):
            yield sql.insert(self._table("marginals"), self._marginal(number, target, marginal))
        # A shell goes on after an error, so impossible evidence must also leave no rows here.
        yield sql.select(
            sql.columns([own("variable"), _STATE, VALUE]),
            self._table("marginals"),
            where=[
                exp.Exists(this=sql.select([sql.literal(1)], self._result(self._schedule.total)))
            ],
            order=map(sql.column, [_TARGET, _POSITION]),
        )

    def _input(self, step: Step) -> exp.Select:
        """A valuation with the evidence applied, each configuration once, and no zeros."""
        assert step.valuation is not None
        one, numbers = self._posed.inputs[step.valuation], self._posed.numbers
        table = self._finding(one) if isinstance(one, Finding) else self._readable[one.name]
        cells = {name: cell.copy() for name, cell in table.cells.items()}
        where = [
            sql.equal(cell, _state(self._variables[name], self._posed.query.observed[name]))
            for name, cell in cells.items()
            if name not in numbers
        ]
        algebra = self._arithmetic.algebra
        where.append(sql.unequal(table.value.copy(), sql.literal(algebra.zero)))
        keys = {self._columnar.names[numbers[n]]: cell for n, cell in cells.items() if n in numbers}
        return sql.select(
            keys | self._arithmetic.lift(algebra.marginalize(table.value.copy())),
            table.source.copy(),
            where=where,
            group=[key.copy() for key in keys.values()],
            having=[] if keys else [sql.less(sql.literal(0), sql.count())],
        )

    def _finding(self, finding: Finding) -> Readable:
        variable = self._variables[finding.variable]
        rows = sql.values(finding.weights or [(None, self._arithmetic.algebra.zero)])
        source = sql.aliased(rows, own("evidence"), [_STATE, own("likelihood")])
        cells = {variable.name: sql.cast(sql.column(_STATE), variable.type)}
        return Readable(source, cells, sql.column(own("likelihood")))

    def _result(self, step: Step | None) -> Expr:
        if step is not None:
            return self._table(self._names[step])
        one = self._arithmetic.lift(sql.literal(self._arithmetic.algebra.one))
        return sql.aliased(sql.select(one), own("one"))

    def _shares(self, step: Step | None) -> Expr:
        keys = self._columnar.keys(step.domain) if step else []
        return sql.aliased(self._arithmetic.normalise(self._result(step), keys, []), own("shares"))

    def _marginal(self, number: int, target: Target, step: Step | None) -> exp.Select:
        variables = [self._variables[name] for name in target]
        cells = [
            sql.column(self._columnar.names[self._posed.numbers[variable.name]])
            if variable.name in self._posed.numbers
            else _state(variable, self._posed.query.observed[variable.name])
            for variable in variables
        ]
        first = [sql.literal(number), sql.column(_POSITION), sql.literal(",".join(target))]
        if len(variables) == 1 and variables[0].declared:
            rows = sql.values(enumerate(variables[0].states))
            on = sql.equal(sql.cast(sql.column(_STATE), variables[0].type), cells[0])
            return sql.select(
                [
                    *first,
                    sql.column(_STATE),
                    sql.call("COALESCE", sql.column(VALUE), sql.literal(0)),
                ],
                sql.aliased(rows, own("states"), [_POSITION, _STATE]),
                sql.join(self._shares(step), [on], side="LEFT"),
            )
        texts = [sql.cast(cell, TEXT) for cell in cells]
        first[1] = sql.over(exp.RowNumber(), order=[cell.copy() for cell in cells])
        spelt = (sql.call("COALESCE", text, sql.literal("NULL")) for text in texts)
        state = texts[0] if len(texts) == 1 else sql.call("CONCAT_WS", sql.literal(","), *spelt)
        return sql.select([*first, state, sql.column(VALUE)], self._shares(step))
