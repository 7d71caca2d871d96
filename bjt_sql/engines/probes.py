"""Finding out whether an expression fails on some row, without letting it fail."""

from collections.abc import Callable, Iterable, Mapping

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine
from bjt_sql.sql import Expr


def first_failing(
    engine: Engine, cells: Iterable[Expr], select: Callable[[Mapping[str, Expr]], exp.Query]
) -> Expr | None:
    """`select` makes a query of some columns over the rows in question.

    It is `Rejected`, harmlessly, if a cell holds a subquery or a volatile function.
    """
    tried = [cell for cell in cells if not isinstance(cell, exp.Column | exp.Literal)]
    if not tried:
        return None
    # TRY gives NULL for an error, and no hash is NULL.
    failures = (sql.is_null(exp.Try(this=sql.call("HASH", cell.copy()))) for cell in tried)
    counts = {
        f"f{index}": exp.Count(this=sql.when(failure, 1)) for index, failure in enumerate(failures)
    }
    found = engine.first(select(counts)).values()
    return next((cell for cell, count in zip(tried, found, strict=True) if count), None)
