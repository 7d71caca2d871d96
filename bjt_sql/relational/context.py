"""What the relational core needs of its caller: an engine, types, and names that are free."""

import itertools
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

from sqlglot import exp

from bjt_sql.engines.base import Engine
from bjt_sql.model.names import safe_stem
from bjt_sql.relational.measures import COUNT, Measure, aggregate_of
from bjt_sql.relational.terms import COMPARISONS, CannotRewrite, Term
from bjt_sql.sql import Expr, unquoted

# These operators always give a BOOLEAN.
_PREDICATES = (*COMPARISONS, exp.Connector, exp.Not, exp.Is, exp.In, exp.Between, exp.Exists)
# These types have no time zone.
_PLAIN_TIMES = ("DATE", "TIMESTAMP", "TIMESTAMP_S", "TIMESTAMP_MS", "TIMESTAMP_NS")


class Context:
    """The engine, types and free names for a join whose terms are plain columns.

    `query` extends it to any SQL.
    """

    def __init__(self, engine: Engine, users_text: str) -> None:
        """Choose a prefix for our names that is not in `users_text`, which has all the user's."""
        self.engine = engine
        folded = users_text.lower()
        prefixes = (f"bjt{number or ''}_" for number in itertools.count())
        self.prefix = next(prefix for prefix in prefixes if prefix not in folded)
        """The start of each name that we make up."""
        self._numbers = itertools.count(1)

    def new_name(self, stem: str) -> str:
        """Return an unused name for a CTE or column, such as `bjt_orders_3` for "orders"."""
        return unquoted(f"{self.prefix}{safe_stem(stem)}_{next(self._numbers)}")

    def cte(self, table: Expr) -> exp.CTE | None:
        """Return the user's CTE that a table reference names, or None if it names none."""
        return None

    def fetch_row(self, query: Expr) -> Sequence[Any]:
        """Run a query that gives exactly one row, and return that row."""
        return self.engine.only_row(self.engine.render(query))

    def known_type(self, term: Term) -> str | None:
        """Return a term's SQL type, or None if only the database could tell it."""
        if term["of"]:
            return term["of"].columns[term["name"]] if term["name"] else "BIGINT"
        return "BOOLEAN" if term.is_a(*_PREDICATES) else None

    def type_of(self, term: Term) -> str:
        """Return a term's SQL type. Raise CannotRewrite if it cannot be found."""
        if (sql_type := self.known_type(term)) is None:
            raise CannotRewrite(f"{term} means nothing apart from the rest of the query")
        return sql_type

    def is_plain_time(self, sql_type: str) -> bool:
        """Whether a type is a date or time whose days all have 24 hours."""
        return (
            self._is_in_utc if sql_type == "TIMESTAMP WITH TIME ZONE" else sql_type in _PLAIN_TIMES
        )

    @cached_property
    def _is_in_utc(self) -> bool:
        return self.engine.is_in_utc()


class Names:
    """The column name of each variable and measure, which is the same in every message."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._variables: dict[Term, str] = {}
        self._measures: dict[Measure, str] = {COUNT: unquoted(f"{context.prefix}rows")}

    def variable(self, term: Term) -> str:
        """Return the name of a variable's column, which is made up on first use."""
        if term not in self._variables:
            columns_read = (part["name"] or "row" for part in term.walk() if part["of"])
            stem = next(columns_read, "value")
            self._variables[term] = self._context.new_name(f"{term.function or ''} {stem}")
        return self._variables[term]

    def variables(self, terms: Iterable[Term]) -> list[str]:
        """Return the names of these variables' columns."""
        return list(map(self.variable, terms))

    def measure(self, measure: Measure) -> str:
        """Return the name of a measure's column, which is made up on first use."""
        if measure not in self._measures:
            self._measures[measure] = self._context.new_name(aggregate_of(measure))
        return self._measures[measure]
