"""A table's values in an algebra's terms, and the row to blame when one is not allowed."""

from collections.abc import Sequence

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import Algebra
from bjt_sql.catalog.coded import code_columns
from bjt_sql.errors import InputError
from bjt_sql.model import types
from bjt_sql.sql import Expr
from bjt_sql.tables.binding import Binding


def value_of(algebra: Algebra, binding: Binding) -> Expr:
    """NULL where a cell is no number."""
    if binding.value is None or binding.written is None:
        return sql.cast(algebra.one, algebra.value_type(None))
    return algebra.read(binding.value.copy(), binding.written.copy(), binding.value_type or "")


def is_valid_row(algebra: Algebra, binding: Binding) -> Expr:
    value = value_of(algebra, binding)
    return algebra.is_valid(value, (binding.written or value).copy())


def bad_value(
    algebra: Algebra, place: str, binding: Binding, is_valid: Expr | None = None
) -> InputError:
    """Return the error that names the first row which is not valid, by default in the algebra."""
    cells = [sql.column(column.alias) for column in binding.variables.values()]
    written = exp.Null() if binding.written is None else binding.written.copy()
    names = code_columns(len(cells) + 1)
    columns = {
        "row": sql.over(exp.RowNumber()),
        **{n: sql.cast(cell, types.TEXT) for n, cell in zip(names, [*cells, written], strict=True)},
        "valid": is_valid or is_valid_row(algebra, binding),
    }
    query = sql.select(
        ["row", *names],
        sql.select(columns, binding.scan.rows()),
        where=[sql.negate(sql.column("valid"))],
        order=["row"],
        limit=1,
    )
    for found in binding.scan.engine.fetch(query).to_pylist():
        row, *states, text = found.values()
        cells_of_row = f" ({describe_states(binding, states)})" if states else ""
        return InputError(
            f"{place}, row {row:,}{cells_of_row}: the value is "
            f"{'missing' if text is None else repr(text)}; give {algebra.requirement}"
        )
    return InputError(f"{place}: the rows of one configuration add up to too much; scale them down")


def describe_states(binding: Binding, states: Sequence[str | None]) -> str:
    return ", ".join(
        f"{name}={'NULL' if state is None else repr(state)}"
        for name, state in zip(binding.variables, states, strict=True)
    )
