"""How the cells of a result are shown, whatever their SQL type, in a terminal or on a page."""

from decimal import Decimal

import pyarrow as pa

from bjt_sql.display.text import show
from bjt_sql.model.states import label_of
from bjt_sql.tables.writing import cell_text


def show_measure(value: object) -> str:
    """Format a measure's value, which may be of any SQL type, for people."""
    return show(value if isinstance(value, float | Decimal | None) else cell_text(value))


def state_text(state: object) -> str | None:
    """Return a state of any type as text, or None for NULL."""
    if isinstance(state, bytes | list | dict | pa.MonthDayNano):
        return cell_text(state)
    return None if state is None else label_of(state)


def is_number(arrow_type: pa.DataType) -> bool:
    """Whether a column of this type holds numbers, and so is aligned to the right."""
    return bool(
        pa.types.is_integer(arrow_type)
        or pa.types.is_floating(arrow_type)
        or pa.types.is_decimal(arrow_type)
    )
