"""Whether a result's values can be stored, unchanged, in a column of another type.

The values decide and not the types, since those vary from run to run: pandas turns integers with a
blank into floats, and all the cells of a CSV file are text.
"""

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

    def misfit(self, rows: exp.Query) -> str | None:
        """Describe a value of `rows` that the cast would change, or return None if there is none.

        The column must have a value in some row.
        """
        kinds = {self._old_kind, self._new_kind}
        if len(kinds) > 1 and _TEXT not in kinds:
            return "its values"
        value = sql.column(self._name)
        is_changed = sql.negate(sql.call("COALESCE", self._is_kept(), sql.literal(False)))
        where = [sql.not_null(value.copy()), is_changed]
        query = sql.select({"text": sql.cast(value, types.TEXT)}, rows, where=where, limit=1)
        try:
            found = self._engine.first_row(query)
        except (Rejected, Overflow):
            return "its values"
        return repr(found["text"][:60]) if found else None

    def _cast(self, value: Expr, to: str) -> Expr:
        """Return a cast that gives NULL where it fails, if the database has one.

        An error would abort a transaction of the caller's in DuckDB.
        """
        return sql.cast(value.copy(), to, lenient=self._engine.has_try_cast)

    def _is_kept(self) -> Expr:
        """Return the condition that the value comes back from its new type as it was."""
        value = sql.column(self._name)
        stored = self._cast(value, self._new)
        if self._old_kind != _TEXT or self._new_kind == _TEXT:
            return sql.equal(self._cast(stored, self._old), value)
        text = sql.cast(value, types.TEXT)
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
