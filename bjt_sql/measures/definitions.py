"""Reading the SQL of measures: their aggregates, and the tables and columns that those read."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Rejected
from bjt_sql.engines.query_engine import QueryEngine
from bjt_sql.errors import InputError, did_you_mean, errors_at, some_names
from bjt_sql.model.names import distinct_names, working_name
from bjt_sql.rewrite.parsing import functions
from bjt_sql.sql import Expr, unquoted
from bjt_sql.tables.binding import find_column, matching_columns
from bjt_sql.tables.table_scans import Column
from bjt_sql.user_sql import CALL_CLAUSES, parse_expression

Measures = Mapping[str, str | None] | Iterable[str] | str | None
"""A user's `measures` argument: the SQL of each by its name, or names from the manifest."""
_COUNTS = ("COUNT", "COUNT_IF", "COUNTIF", "REGR_COUNT", "APPROX_COUNT_DISTINCT")


@dataclass(frozen=True, eq=False)
class Aggregate:
    """One call of an aggregate function, which several measures may share."""

    name: str
    """The name of its column in our statements."""
    expression: Expr
    """The call with any FILTER, over our names for the tables' columns."""
    qualified: Expr
    """The same over `valuation.column`, which is alike in every question that has the call."""
    tables: tuple[str, ...]
    """Its own valuations, in the network's order."""
    measure: str
    """The name of the first measure that has it, for errors."""
    filter_tables: tuple[str, ...] = ()
    """The valuations that only its FILTER reads: visits, in `sum(orders.amount) FILTER (WHERE
    visits.channel = 'ad')`. There are none if the call reads no column, as in `count(*)`."""

    @cached_property
    def call(self) -> Expr:
        """The call itself, without any FILTER or WITHIN GROUP."""
        node = self.expression
        while isinstance(node, CALL_CLAUSES):
            node = node.this
        return node

    def calling(self, function: str) -> "Aggregate":
        """Return the aggregate that has this one's arguments and FILTER, but another function."""
        trees = self.expression.copy(), self.qualified.copy()
        for tree in trees:
            (tree.this if isinstance(tree, exp.Filter) else tree).set("this", function)
        name = unquoted(f"{self.name}_{function.lower()}")
        return Aggregate(name, *trees, self.tables, self.measure, self.filter_tables)

    @property
    def arguments(self) -> list[Expr]:
        """The call's arguments, without any DISTINCT or ORDER BY."""
        arguments = (a.this if isinstance(a, exp.Order) else a for a in self.call.expressions)
        lists = (a.expressions if isinstance(a, exp.Distinct) else [a] for a in arguments)
        return [argument for some in lists for argument in some if not argument.is_star]

    @property
    def function(self) -> str:
        """The function's name, in capitals."""
        return _function_name(self.call) or ""

    @property
    def is_count(self) -> bool:
        """Whether it is 0, and not NULL, in a group that has none of its rows."""
        return self.function in _COUNTS

    @property
    def ignores_repeats(self) -> bool:
        """Whether repeated rows leave it unchanged, as they do MAX and any of DISTINCT."""
        arguments = self.call.expressions
        is_distinct = any(isinstance(argument, exp.Distinct) for argument in arguments)
        return is_distinct or functions.name_ignores_repeats(self.function, len(arguments))


def chosen_measures(asked: Measures, defined: Mapping[str, str]) -> dict[str, str]:
    """Return the SQL of each measure that a user asks for, by its name, or raise InputError.

    A name without SQL is looked up among those that the manifest has `defined`.
    """
    if not isinstance(asked, Iterable):
        raise InputError("measures must map names to SQL, as in {'revenue': 'sum(orders.amount)'}")
    if not isinstance(asked, Mapping):
        asked = dict.fromkeys([asked] if isinstance(asked, str) else asked)
    chosen = {}
    for name, text in asked.items():
        if not (isinstance(name, str) and name and isinstance(text, str | None)):
            raise InputError(f"the measure {name!r} needs a name and SQL, both as text")
        if text is None and name not in defined:
            raise InputError(
                f"the manifest has no measure {name!r}; {did_you_mean(name, defined)}. To define "
                "one, write --measure NAME=SQL (in Python, measures={NAME: SQL})"
            )
        chosen[name] = defined[name] if text is None else text
    for name, unique in zip(chosen, distinct_names(chosen), strict=True):
        if name != unique:
            raise InputError(f"SQL cannot tell the measure {name!r} from another; rename it")
    return chosen


class Definitions:
    """Some measures, taken apart into their aggregates and the expressions over those."""

    def __init__(
        self,
        engine: QueryEngine,
        chosen: Mapping[str, str],
        defined: Mapping[str, str],
        tables: Mapping[str, Sequence[Column]],
    ) -> None:
        """Parse the `chosen` measures, which may name each other or those `defined` in a manifest.

        `tables` has the columns of each valuation. Raises InputError for a measure that cannot be
        computed.
        """
        self._engine, self._tables = engine, tables
        self._texts = {**defined, **chosen}
        self._aggregates: dict[tuple[str, tuple[str, ...]], Aggregate] = {}
        self.columns: dict[str, dict[Column, str]] = {name: {} for name in tables}
        """For each valuation, our name for each of its columns that an aggregate reads."""
        self.expressions = {name: self._expression([name]) for name in chosen}
        """Each measure, with a column of the aggregate's name in place of each aggregate."""

    @property
    def aggregates(self) -> list[Aggregate]:
        """The distinct aggregates of all the measures."""
        return list(self._aggregates.values())

    def _expression(self, names: Sequence[str]) -> Expr:
        """Return the last of these measures over its aggregates. Each refers to the next."""
        name = names[-1]
        with errors_at(f"measure {name!r}", Rejected):
            if name in names[:-1]:
                raise InputError("is defined by itself; write out its aggregates")
            root = exp.Paren(this=parse_expression(self._texts[name], self._engine.dialect))
            if root.find(exp.Window, exp.Query):
                raise InputError(
                    "has a window or a subquery, which a measure cannot; compute that in the "
                    "valuation's `query`, or from the result"
                )
            known = self._aggregate_functions(root)

            def is_operand(node: Expr) -> bool:
                is_call = isinstance(node, CALL_CLAUSES) or _function_name(node) in known
                return is_call or isinstance(node, exp.Column)

            operands = list(filter(is_operand, root.walk(bfs=False, prune=is_operand)))
            if not operands:
                raise InputError("has no aggregate; give one such as sum(orders.amount)")
            for node in operands:
                if isinstance(node, exp.Column):
                    node.replace(self._expression([*names, self._measure_named(node)]))
                else:
                    node.replace(sql.column(self._aggregate(node, name).name))
        return root

    def _aggregate_functions(self, root: Expr) -> set[str]:
        """Return the names of the functions in a measure that aggregate, and perhaps of others.

        The database is asked about any that is not known by name, and has a table's column in it.
        A macro is taken for an aggregate.
        """
        known = functions.AGGREGATES | set(_COUNTS)
        known |= {_function_name(node) or "" for node in root.find_all(exp.AggFunc)}

        def is_known(node: Expr) -> bool:
            return isinstance(node, CALL_CLAUSES) or _function_name(node) in known

        unknown = set()
        for node in root.walk(prune=is_known):
            if isinstance(node, exp.Column) and (node.table or node.name not in self._texts):
                while (parent := node.find_ancestor(exp.Anonymous)) is not None:
                    unknown.add(parent.name.upper())
                    node = parent
        unknown -= functions.PURE
        found = self._engine.unusual_functions(unknown) if unknown else {}
        return known | {n for n, what in found.items() if what.startswith(("an agg", "a macro"))}

    def _measure_named(self, column: exp.Column) -> str:
        """Return the measure that a name outside all aggregates means, or raise InputError."""
        found = [] if column.table else _matching(column.name, self._texts)
        if len(found) != 1:
            text = sql.render(column.copy(), self._engine.dialect)
            raise InputError(
                f"{text} is outside every aggregate, and names no measure; write sum({text}) or "
                "the like"
            )
        return found[0]

    def _aggregate(self, call: Expr, measure: str) -> Aggregate:
        """Return the aggregate for a call in a measure, which equal calls share."""
        expression, qualified, own, in_call = call.copy(), call.copy(), set(), set()
        columns = zip(expression.find_all(exp.Column), qualified.find_all(exp.Column), strict=True)
        for column, twin in list(columns):
            table, replacement = self._resolved(column)
            twin.replace(self._qualified(table, replacement))
            own.add(table)
            if column.find_ancestor(exp.Where) is None:
                in_call.add(table)
            column.replace(replacement)
        if not own and len(self._tables) > 1:
            raise InputError(
                f"{sql.render(call.copy(), self._engine.dialect)} does not say whose rows it "
                f"takes; name a valuation, as in count({next(iter(self._tables))}.*)"
            )
        tables = tuple(name for name in self._tables if name in own or not own)
        name = working_name(f"a {measure}", len(self._aggregates))
        filter_tables = tuple(table for table in tables if in_call and table not in in_call)
        key = sql.render(expression.copy(), self._engine.dialect), tables
        aggregate = Aggregate(name, expression, qualified, tables, measure, filter_tables)
        return self._aggregates.setdefault(key, aggregate)

    def _resolved(self, column: exp.Column) -> tuple[str, Expr]:
        """Return the valuation that a column in an aggregate belongs to, and our SQL for it.

        It is `valuation.column` with any fields of a struct after it, `valuation.*` in a count, or
        a bare name that only one valuation has.
        """
        first, *rest = column.parts
        named = _matching(first.name, self._tables) if rest else []
        if len(named) == 1:
            (table,), (first, *rest) = named, rest
        else:
            table = self._table_with(first.name, is_qualifier=bool(rest))
        if isinstance(first, exp.Star):
            if _function_name(column.parent or column) != "COUNT":
                raise InputError(f"only count() takes {table}.*; name a column")
            return table, exp.Star()
        with errors_at(f"valuation {table!r}"):
            found = find_column(first.name, self._tables[table])
        number = sum(map(len, self.columns.values()))
        name = self.columns[table].setdefault(found, working_name(f"c {found.name}", number))
        value = sql.column(name)
        for field in rest:
            value = exp.Dot(this=exp.Paren(this=value), expression=field.copy())
        return table, value

    def _qualified(self, table: str, value: Expr) -> Expr:
        """Return our SQL for a column of a valuation, with `valuation.column` for our name."""
        names = {ours: column.name for column, ours in self.columns[table].items()}
        return value.transform(
            lambda n: sql.column(names[n.name], table) if isinstance(n, exp.Column) else n
        )

    def _table_with(self, name: str, *, is_qualifier: bool) -> str:
        """Return the one valuation that has a column of this name, or raise InputError."""
        holders = [t for t, columns in self._tables.items() if matching_columns(name, columns)]
        if len(holders) > 1:
            raise InputError(f"{some_names(holders)} each have {name!r}; write VALUATION.{name}")
        if not holders and is_qualifier:
            raise InputError(f"there is no valuation {name!r}; {did_you_mean(name, self._tables)}")
        if not holders:
            known = {column.name: None for columns in self._tables.values() for column in columns}
            raise InputError(f"no valuation has a column {name!r}; {did_you_mean(name, known)}")
        return holders[0]


def _matching(name: str, known: Iterable[str]) -> list[str]:
    """Return this name if it is known or else, as in SQL, all that differ from it only by case."""
    alike = [other for other in known if other.lower() == name.lower()]
    return [name] if name in alike else alike


def _function_name(node: Expr) -> str | None:
    """Return the name, in capitals, of the function that a node calls, or None if it calls none."""
    if isinstance(node, exp.Anonymous):
        return node.name.upper()
    return node.sql_name() if isinstance(node, exp.Func) else None
