"""A table's values in an algebra's terms, and the row to blame when one is not allowed."""

from collections.abc import Sequence

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.semirings import Algebra
from bjt_sql.catalog.coded import code_columns
from bjt_sql.errors import InputError
from bjt_sql.io.tables.binding import Binding
from bjt_sql.model import types
from bjt_sql.sql import Expr


def value_type(algebra: Algebra, binding: Binding) -> str:
    digits = 0 if binding.value_type in (None, "BOOLEAN") else types.scale(binding.value_type or "")
    return types.exact(digits) if algebra.exact and digits is not None else types.DOUBLE


def value_of(algebra: Algebra, binding: Binding) -> Expr:
    """NULL where a cell is no number."""
    if binding.value is None or binding.written is None:
        return sql.cast(
            sql.literal(1 if algebra.exact else algebra.one), value_type(algebra, binding)
        )
    value = binding.value.copy()
    if algebra.truth and binding.value_type != "BOOLEAN":
        as_truth = sql.cast(sql.cast(binding.written.copy(), types.TEXT), "BOOLEAN", lenient=True)
        as_number = sql.unequal(sql.cast(value, types.DOUBLE, lenient=True), 0)
        value = sql.call("COALESCE", as_number, as_truth)
    if algebra.truth or binding.value_type == "BOOLEAN":
        value = sql.cast(value, "INTEGER")
    is_number = types.is_number(binding.value_type or "") or binding.value_type == "BOOLEAN"
    return sql.cast(value, value_type(algebra, binding), lenient=not is_number)


def is_allowed(algebra: Algebra, value: Expr) -> Expr:
    return sql.call("COALESCE", algebra.allows(value), False)


def is_valid_row(algebra: Algebra, binding: Binding) -> Expr:
    allowed = is_allowed(algebra, sql.cast(value_of(algebra, binding), types.DOUBLE))
    if algebra.exact and binding.written is not None:
        return sql.any_of([sql.is_null(binding.written.copy()), allowed])
    return allowed


def bad_value(algebra: Algebra, place: str, binding: Binding) -> InputError:
    cells = [sql.column(column.alias) for column in binding.variables.values()]
    written = exp.Null() if binding.written is None else binding.written.copy()
    names = code_columns(len(cells) + 1)
    columns = {
        "row": sql.over(exp.RowNumber()),
        **{n: sql.cast(cell, types.TEXT) for n, cell in zip(names, [*cells, written], strict=True)},
        "valid": is_valid_row(algebra, binding),
    }
    query = sql.select(
        ["row", *names],
        sql.aliased(sql.select(columns, binding.scan.rows()), "numbered"),
        where=[sql.negate(sql.column("valid"))],
        order=["row"],
        limit=1,
    )
    for found in binding.scan.engine.fetch(query).to_pylist():
        row, *states, text = found.values()
        return InputError(
            f"{place}, row {row:,} ({describe_states(binding, states)}): the value is "
            f"{'missing' if text is None else repr(text)}; give {algebra.requirement}"
        )
    return InputError(f"{place}: the rows of one configuration add up to too much; scale them down")


def describe_states(binding: Binding, states: Sequence[str | None]) -> str:
    return ", ".join(
        f"{name}={'NULL' if state is None else repr(state)}"
        for name, state in zip(binding.variables, states, strict=True)
    )
