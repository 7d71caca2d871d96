"""Running a SELECT rewritten where that is safe and helps, and otherwise as it stands."""

import re
from collections.abc import Callable
from typing import TypeVar

from sqlglot import exp

from bjt_sql.engines.base import Engine, Rejected
from bjt_sql.errors import InputError, within
from bjt_sql.model.types import TEXT
from bjt_sql.tasks.query.joins import Unchanged, brief
from bjt_sql.tasks.query.measures import AGGREGATES, function_name
from bjt_sql.tasks.query.rewriting import Rewriting
from bjt_sql.tasks.query.selects import Select
from bjt_sql.tasks.query.sizes import check_fans_out
from bjt_sql.tasks.query.transactions import check_tables
from bjt_sql.user_sql import Unreadable, parse_select

_T = TypeVar("_T")
# Functions that every database has as pure, which saves the time of asking.
_PURE = AGGREGATES | set(
    """ABS CEIL COALESCE CONCAT DATE_PART DATE_TRUNC DAY EXP FLOOR GREATEST GROUPING LEAST LEFT
    LENGTH LN LOWER MONTH NULLIF POWER RIGHT ROUND SQRT STRFTIME SUBSTR UPPER YEAR""".split()
)


class UserQuery:
    """A user's SELECT, checked by the database before anything is run."""

    def __init__(self, engine: Engine, text: str) -> None:
        if not isinstance(text, str):
            raise InputError("the query must be text, and comes after the database")
        self._engine, self.text = engine, text
        self.rewriting: Rewriting | None = None
        self.reason = ""
        """Why it is not rewritten."""
        parsed = self._parse()
        with within("the query", Rejected):
            self._columns = engine.describe(text)
        self.names = [name for name, _ in self._columns]
        try:
            if parsed is None:
                raise Unchanged("it has syntax that sqlglot does not read")
            select = Select(engine, parsed, self.names)
            if engine.aborts_on_error():
                check_tables(select.join)
            check_fans_out(select.join)
            self._check_is_repeatable(select)
            rewriting = Rewriting(select)
            if [kind for _, kind in engine.describe(rewriting.statement())] != [
                k for _, k in self._columns
            ]:
                raise Unchanged("rewriting would change the type of a column")
            self.rewriting = rewriting
        except Unchanged as reason:
            self.reason = str(reason)
        except (Rejected, RecursionError) as error:
            self.reason = f"a part of it fails on its own ({error})"

    def _parse(self) -> exp.Query | None:
        try:
            return parse_select(self.text, self._engine.dialect)
        except Unreadable:
            words = re.sub(r"'[^']*'|\"[^\"]*\"|--.*", " ", self.text)
            # Some databases let a SELECT's CTE write.
            if re.search(
                r"(?i)\b(insert|update|delete|merge|copy)\b", words
            ) or not self._engine.is_one_select(self.text):
                raise
            return None

    def _check_is_repeatable(self, select: Select) -> None:
        """Rewritten, an expression is evaluated once for a table's row, not for each joined row."""
        query, join = select.query, select.join
        if sample := query.find(exp.TableSample):
            raise Unchanged(f"it draws a sample, {brief(sample)}")
        calls = (
            node for node in query.find_all(exp.Anonymous) if not isinstance(node.parent, exp.Table)
        )
        names = {name for node in calls if (name := function_name(node))} - _PURE
        inner = {
            function_name(n)
            for q in query.find_all(exp.Select)
            if q is not query
            for n in q.find_all(exp.Anonymous)
        }
        outer = {
            function_name(n)
            for n in query.walk(prune=lambda p: isinstance(p, exp.Query) and p is not query)
        }
        for name, kind in sorted(self._engine.unusual_functions(names).items() if names else []):
            if kind != "an aggregate" or name in outer or name not in inner:
                why = " that cannot be built from sums, minima and maxima" * (
                    kind == "an aggregate"
                )
                raise Unchanged(f"{name.lower()}() is {kind}{why}")
        has_text = any(
            join.type_of(t, cell) == TEXT for t in join.tables for cell in t.cells.values()
        )
        if oddity := self._engine.unusual_comparisons(text=has_text):
            raise Unchanged(oddity)
        if query.find(exp.Collate):
            raise Unchanged("it has a collation")

    def run(self, read: Callable[[str], _T]) -> _T:
        """`read` runs a statement."""
        for statement in self._statements():
            try:
                return read(statement)
            except Rejected as error:
                # Perhaps on a row that the join would have dropped before evaluating it.
                self.reason = f"rewritten, it failed ({error})"
        self.rewriting = None
        with within("the query", Rejected):
            return read(self.text)

    def _statements(self, *, pretty: bool = False) -> list[str]:
        if self.rewriting is None:
            return []
        widths = [False, True] if self.rewriting.may_overflow else [False]
        if self._engine.aborts_on_error():  # There is no second try.
            widths = widths[-1:]
        trees = (self.rewriting.statement(wide_counts=wide) for wide in widths)
        return [self._engine.render(tree, pretty=pretty) for tree in trees]

    def statement(self) -> str:
        """What runs. Only where a count might overflow does finding out run anything."""
        *narrow, last = self._statements(pretty=True) or [self.text]
        for statement in narrow:
            try:
                self._engine.fetch(statement)
            except Rejected:
                continue
            return statement
        return last
