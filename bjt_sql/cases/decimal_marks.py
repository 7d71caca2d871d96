"""Numbers among cases that have a decimal comma or thousands separators."""

from collections.abc import Iterable

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.errors import warn
from bjt_sql.model import types
from bjt_sql.model.states import as_number
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr
from bjt_sql.tables.table_scans import Column, Scan

_OTHER = {".": ",", ",": "."}


def _is_written(text: Expr, mark: str) -> Expr:
    whole = f"[1-9][0-9]{{0,2}}([{_OTHER[mark]}][0-9]{{3}})+|[0-9]*"
    pattern = f"^ *[+-]?({whole})([{mark}][0-9]+)?([eE][+-]?[0-9]+)? *$"
    return exp.RegexpLike(this=text.copy(), expression=sql.literal(pattern))


def _holds(text: Expr, mark: str) -> Expr:
    return sql.call("CONTAINS", text.copy(), sql.literal(mark))


def without_marks(text: Expr, mark: str) -> Expr:
    """A number as SQL spells it, and any other text as it is."""
    plain = sql.call("TRANSLATE", text.copy(), sql.literal(mark + _OTHER[mark]), sql.literal("."))
    return sql.when(_is_written(text, mark), plain, text)


def has_marks(variable: Variable) -> bool:
    """Whether a number with a mark in it could name one of its states."""
    numbers = (n for label in variable.states if (n := as_number(label)) is not None)
    return bool(variable.matcher.intervals) or (
        variable.matcher.is_numeric and any(abs(n) >= 1000 or n % 1 for n in numbers)
    )


def given_mark(scan: Scan, decimal: str | None) -> str | None:
    """A file's format may overrule the option, as JSON does."""
    return scan.text.decimal if scan.text else decimal


def decimal_mark(
    place: str, scan: Scan, columns: Iterable[Column], is_rereadable: bool
) -> str | None:
    """That of all the cells of these columns. None if they can be read as they stand."""
    texts = [sql.bytewise(sql.column(c.alias)) for c in columns if c.type == types.TEXT]
    if not (texts and is_rereadable and scan.engine.is_embedded):
        return None
    # Most tables have no comma, which is far quicker to see than what each cell could be.
    commas = sql.any_of(_holds(text, ",") for text in texts)
    first = sql.select([sql.literal(1)], scan.rows(), where=[commas], limit=1)
    if not scan.semicolons and not scan.engine.run(first):
        return None
    cell = sql.column("cell")
    point, comma = _is_written(cell, "."), _is_written(cell, ",")
    kinds = {
        ".": [point.copy(), sql.negate(comma.copy())],
        ",": [comma.copy(), sql.negate(point.copy())],
        "grouped": [point.copy(), _holds(cell, ",")],
        "either": [point, comma],
    }
    examples = {k: exp.Min(this=sql.when(sql.all_of(c), cell.copy())) for k, c in kinds.items()}
    cells = sql.select({"cell": sql.stacked(texts)}, scan.rows())
    marked = [sql.any_of([_holds(cell, ","), _holds(cell, ".")])]
    seen = scan.engine.first(sql.select(examples, cells, where=marked))
    if seen[","] and not seen["."]:
        return ","
    if seen["."] and not seen[","]:
        return "." if seen["grouped"] else None
    remedy = "settle it with --decimal . or --decimal ,"
    if seen["."]:
        warn(f"{place}: {seen['.']!r} and {seen[',']!r} have different decimal marks; {remedy}")
    elif odd := seen["grouped"] or (scan.semicolons and seen["either"]):
        warn(f"{place}: {odd!r} could have a decimal mark or a thousands separator; {remedy}")
    return None
