"""Whether a result's values can be stored, unchanged, in a column of another type.

The values decide and not the types, since those vary from run to run: pandas turns integers with a
blank into floats, and all the cells of a CSV file are text.
"""

from bisect import bisect_left
from contextlib import suppress

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine, Overflow, Rejected
from bjt_sql.model import types
from bjt_sql.sql import Expr

_TEXT, _NUMBER, _TIME, _ZONED_TIME, _TRUTH, _OTHER = range(6)
_MOST_EXACT_CHARACTERS = 15
"""Numbers of up to this length are equal if they are equal as doubles."""


def _kind(sql_type: str) -> int:
    """Return the kind of value that a type holds. The type has the name that DuckDB gives it."""
    if sql_type == types.TEXT or types.enum_labels(sql_type):
        return _TEXT
    if types.is_number(sql_type):
        return _NUMBER
    if types.is_date_or_timestamp(sql_type):
        return _ZONED_TIME if types.has_zone(sql_type) else _TIME
    return _TRUTH if sql_type == "BOOLEAN" else _OTHER


class Conversion:
    """The cast of one column of a result to the type of a table's column."""

    def __init__(self, engine: Engine, name: str, old: tuple[str, str], new: tuple[str, str]):
        """`old` and `new` each have a type's name from `Engine.describe`, and its name in full."""
        self._engine, self._name = engine, name
        self._old_kind, self._old = _kind(old[0]), old[1]
        self._new_kind, self._new = _kind(new[0]), new[1]
        # An error would abort a transaction of the caller's in DuckDB, and cost Spark many jobs.
        self._is_lenient = engine.has_try_cast or engine.dialect == "spark"
        # The servers cast the text 1.0 to a decimal, but not to an integer.
        is_parsed = self._old_kind == _TEXT and types.is_integer(new[0])
        self._by_decimal = is_parsed and not engine.is_embedded

    def stored(self, *, lenient: bool = False) -> Expr:
        """Return the column in the table's type. With `lenient`, a cast that fails gives NULL."""
        value = sql.column(self._name)
        if self._by_decimal:
            value = sql.cast(value, self._engine.widest_integer, lenient=lenient)
        return sql.cast(value, self._new, lenient=lenient)

    def misfit(self, rows: exp.Query, count: int) -> str | None:
        """Return the text of a value that the cast would change, or None if there is none.

        The column has a value in `count` of the `rows`, and in at least one.
        """
        value = sql.column(self._name)
        text = {"text": sql.cast(value.copy(), types.TEXT)}

        def first(limit: int | None) -> exp.Select:
            """Return a query of the first values, or of all."""
            where = [sql.not_null(value.copy())]
            return sql.select([value.copy()], rows.copy(), where=where, limit=limit)

        def changed(limit: int | None) -> list[tuple[str]] | None:
            """Return a row for one of the first values that changes, or None if a cast fails."""
            is_changed = sql.negate(sql.call("COALESCE", self._is_kept(), sql.literal(False)))
            query = sql.select(text, first(limit), where=[is_changed], limit=1)
            with suppress(Rejected, Overflow):
                return self._engine.run(query.copy())
            return None

        position, kinds = 0, {self._old_kind, self._new_kind}
        if len(kinds) == 1 or _TEXT in kinds:
            if (found := changed(None)) is not None:
                return found[0][0] if found else None
            # The database's error need not name the value, so it is found by halving.
            position = bisect_left(range(1, count), True, key=lambda n: changed(n) != [])
        query = sql.select(text, first(position + 1), limit=1)
        query.set("offset", exp.Offset(expression=sql.literal(position)))
        return str(self._engine.run(query)[0][0])

    def _cast(self, value: Expr, to: str) -> Expr:
        """Return a cast that gives NULL where it fails, if the database has one."""
        return sql.cast(value.copy(), to, lenient=self._is_lenient)

    def _is_kept(self) -> Expr:
        """Return the condition that the value comes back from its new type as it was."""
        value = sql.column(self._name)
        stored = self.stored(lenient=self._is_lenient)
        if self._old_kind != _TEXT or self._new_kind == _TEXT:
            return sql.equal(self._cast(stored, self._old), value)
        text = exp.Trim(this=sql.cast(value, types.TEXT))
        is_same = sql.equal(exp.Lower(this=sql.cast(stored, types.TEXT)), exp.Lower(this=text))

        def is_like(pattern: str) -> Expr:
            return exp.Like(this=text.copy(), expression=sql.literal(pattern))

        # Text may spell a value in another way than the database does, as 1.50 does.
        if self._new_kind == _NUMBER:
            common = types.DOUBLE
            is_short = sql.at_most(exp.Length(this=text.copy()), _MOST_EXACT_CHARACTERS)
            is_no_code = sql.any_of([sql.negate(is_like("0_%")), is_like("0.%")])
            is_plain = sql.all_of([is_short, is_no_code])
        elif self._new_kind in (_TIME, _ZONED_TIME):
            common, is_plain = "TIMESTAMPTZ", is_like("____-__-__%")
        else:
            return is_same
        is_equal = sql.equal(self._cast(stored, common), self._cast(text, common))
        return sql.any_of([is_same, sql.all_of([is_plain, is_equal])])
