"""What the relational core needs of its caller: an engine, types, and names that are free."""

import itertools
import re
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

from sqlglot import exp

from bjt_sql.engines.base import Engine
from bjt_sql.relational.measures import COUNT, Measure, aggregate_of
from bjt_sql.relational.terms import COMPARISONS, CannotRewrite, Term
from bjt_sql.sql import Expr, unquoted

_TRUTHS = (*COMPARISONS, exp.Connector, exp.Not, exp.Is, exp.In, exp.Between, exp.Exists)
_PLAIN_TIMES = ("DATE", "TIMESTAMP", "TIMESTAMP_S", "TIMESTAMP_MS", "TIMESTAMP_NS")


class Context:
    """The surroundings of a join whose terms are plain columns. `query` extends it to any SQL."""

    def __init__(self, engine: Engine, users_text: str) -> None:
        """`users_text` holds every name of the user's that our own names must not hide."""
        self.engine, folded = engine, users_text.lower()
        prefixes = (f"bjt{number or ''}_" for number in itertools.count())
        self.prefix = next(prefix for prefix in prefixes if prefix not in folded)
        """The start of each name that we make up."""
        self._numbers = itertools.count(1)

    def new_name(self, stem: str) -> str:
        stem = re.sub(r"[^a-z0-9]+", "_", stem.lower()).strip("_")[:24]
        return unquoted(f"{self.prefix}{stem}_{next(self._numbers)}")

    def cte(self, table: Expr) -> exp.CTE | None:
        """The user's CTE that this table names, if it names one."""
        return None

    def fetch_row(self, query: Expr) -> Sequence[Any]:
        """Run a query that gives exactly one row."""
        return self.engine.row(self.engine.render(query))

    def known_type(self, term: Term) -> str | None:
        """A term's type, if that is known without asking the database."""
        if term["of"]:
            return term["of"].columns[term["name"]] if term["name"] else "BIGINT"
        return "BOOLEAN" if term.is_a(*_TRUTHS) else None

    def type_of(self, term: Term) -> str:
        if (kind := self.known_type(term)) is None:
            raise CannotRewrite(f"{term} means nothing apart from the rest of the query")
        return kind

    def is_plain_time(self, kind: str) -> bool:
        """Whether a type is a date or time whose days all have 24 hours."""
        return self._is_in_utc if kind == "TIMESTAMP WITH TIME ZONE" else kind in _PLAIN_TIMES

    @cached_property
    def _is_in_utc(self) -> bool:
        return self.engine.is_in_utc()


class Names:
    """The column for each variable and measure, which is the same in every message."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._cells: dict[Term, str] = {}
        self._measures: dict[Measure, str] = {COUNT: unquoted(f"{context.prefix}rows")}

    def cell(self, term: Term) -> str:
        if term not in self._cells:
            named = (part["name"] or "row" for part in term.walk() if part["of"])
            stem = next(named, "value")
            self._cells[term] = self._context.new_name(f"{term.function or ''} {stem}")
        return self._cells[term]

    def cells(self, terms: Iterable[Term]) -> list[str]:
        return list(map(self.cell, terms))

    def measure(self, measure: Measure) -> str:
        if measure not in self._measures:
            self._measures[measure] = self._context.new_name(aggregate_of(measure))
        return self._measures[measure]
