"""CSV files as DuckDB scans."""

import csv
from pathlib import Path

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.errors import InputError
from bjt_sql.model.variables import TEXT
from bjt_sql.sources.cells import restore
from bjt_sql.sql import Expr, own


def scan_csv(path: Path, pattern: str) -> tuple[Expr, list[str]]:
    """A scan that leaves every cell as text, and the names in the header."""
    with path.open("rb") as file:
        first = file.readline()
    try:
        line = first.decode("utf-8-sig").splitlines()[0]
    except (UnicodeDecodeError, IndexError) as error:
        raise InputError(f"{path}, line 1: expected a header in UTF-8; save it so") from error
    delimiter = max(",\t;", key=lambda d: len(next(csv.reader([line], delimiter=d), [])))
    names = next(csv.reader([line], delimiter=delimiter), [])
    if not names or not all(names):
        raise InputError(f"{path}, line 1: a column has no name; name it or remove it")
    fields = [
        exp.PropertyEQ(this=sql.identifier(f"c{index}"), expression=sql.literal(TEXT))
        for index in range(len(names))
    ]
    options = {
        "columns": exp.Struct(expressions=fields),
        "header": sql.literal(True),
        "auto_detect": sql.literal(False),
        "delim": sql.literal(delimiter),
        "quote": sql.literal('"'),
        "escape": sql.literal('"'),
        "allow_quoted_nulls": sql.literal(False),
        "hive_partitioning": sql.literal(False),
    }
    named = [sql.equal(sql.column(own(name)), value) for name, value in options.items()]
    return sql.call("READ_CSV", sql.literal(pattern), *named), list(map(restore, names))
