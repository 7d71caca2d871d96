"""Bringing one variable's columns, which may have different types, to types in which they match."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.errors import InputError
from bjt_sql.model import types
from bjt_sql.sql import Expr
from bjt_sql.tables.column_types import is_present
from bjt_sql.tables.table_scans import Scan


@dataclass(frozen=True)
class Cell:
    """A variable's value in the rows of one table."""

    scan: Scan
    value: Expr
    type: str

    @property
    def is_blank(self) -> bool:
        """Whether it is text, and NULL in every row. In a text file, a word such as NA is NULL."""
        test = is_present if self.scan.text else sql.not_null
        return self.type == types.TEXT and not self.scan.has_row_where(test(self.value.copy()))


def matchable(cells: Mapping[str, Cell]) -> dict[str, Expr]:
    """Return the SQL by which each table reads one variable, so that equal values match.

    `cells` and the result are keyed by table. The result is empty if the values must be matched as
    text, as when one table holds text. Raises InputError if a cast would make two keys one.
    """
    if all(cell.type == types.TEXT for cell in cells.values()):
        return {}
    filled = {name: cell for name, cell in cells.items() if not cell.is_blank}
    found = {cell.type for cell in filled.values()}
    values, common = {name: cell.value for name, cell in filled.items()}, types.common_type(found)
    if timestamp := types.common_timestamp(found):
        common = timestamp
        values = {name: sql.cast(value, common) for name, value in values.items()}
    if common == types.TEXT:
        return {}
    if common == types.DOUBLE:
        values = {name: _beside_floats(name, cell, found) for name, cell in filled.items()}
    return {name: values.get(name) or sql.cast(None, common) for name in cells}


def _beside_floats(table: str, cell: Cell, found: Collection[str]) -> Expr:
    """Return the SQL by which a table reads a variable whose types, `found`, meet in DOUBLE.

    Raises InputError if the table has exact keys that a DOUBLE cannot tell apart.
    """
    if cell.type == "FLOAT" and any(map(types.scale, found)):
        # Widened directly, the FLOAT 0.1 would not equal the DECIMAL 0.1.
        return sql.cast(sql.cast(cell.value, types.TEXT), types.DOUBLE)
    if not types.is_float(cell.type) and cell.scan.has_row_where(_is_too_long(cell.value)):
        raise InputError(
            f"{table!r} has keys that are too long to match another table's floating-point "
            "ones; cast those to BIGINT in its `variables`"
        )
    return cell.value


def _is_too_long(number: Expr) -> Expr:
    """Return the condition that a DOUBLE cannot tell a number from the next integer."""
    return sql.less(2**53 - 1, exp.Abs(this=sql.cast(number.copy(), types.DOUBLE)))
