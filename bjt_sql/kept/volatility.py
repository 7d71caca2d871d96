"""Whether a user's SQL gives the same result whenever its tables hold the same rows.

Only functions that are listed here count as *steady*. The databases' own catalogs do not tell: to
DuckDB, now() is as stable as year().
"""

import re
from collections.abc import Iterable

from sqlglot import exp

from bjt_sql.engines.query_engine import QueryEngine
from bjt_sql.errors import InputError
from bjt_sql.rewrite.parsing import functions
from bjt_sql.rewrite.parsing.statement import view_body
from bjt_sql.sql import Expr
from bjt_sql.user_sql import named_tables, parse_select

_STEADY = (functions.PURE | functions.AGGREGATES) | set(
    """ACOS ARRAY_CONTAINS ARRAY_LENGTH ASCII ASIN ATAN ATAN2 BTRIM CARDINALITY CBRT CENTURY
    CHAR_LENGTH CHR COS DATE_FORMAT DATEPART DATESUB DATETRUNC DAYNAME DAYOFMONTH DAYOFYEAR DECADE
    DEGREES DENSE_RANK ENDS_WITH EPOCH_MS EVEN FORMAT FROM_UNIXTIME GENERATE_SERIES HASH INITCAP
    INSTR ISINF ISNAN ISODOW ISOYEAR JSON_EXTRACT JSON_EXTRACT_STRING LAG LAST_DAY LCASE LEAD
    LIST_CONTAINS LIST_EXTRACT LOG10 LOG2 LPAD MAKE_DATE MAKE_TIME MAKE_TIMESTAMP MD5 MILLISECOND
    MONTHNAME NVL PARQUET_SCAN PI PREFIX PRINTF RADIANS RANGE RANK READ_CSV READ_CSV_AUTO READ_JSON
    READ_PARQUET REGEXP_FULL_MATCH REGEXP_LIKE REGEXP_MATCHES REPEAT REVERSE ROUND_EVEN ROW_NUMBER
    RPAD SECOND SIN SPLIT STR_SPLIT STRING_SPLIT STRIP_ACCENTS STRLEN STRPOS STRPTIME SUBSTRING
    SUFFIX TAN TIME_BUCKET TIMEZONE TO_DATE TO_DAYS TO_HOURS TO_MINUTES TO_MONTHS TO_SECONDS
    TO_TIMESTAMP TO_YEARS TRANSLATE TRIM TRUNC TRY_STRPTIME UCASE UNNEST WEEKDAY WEEKOFYEAR
    WIDTH_BUCKET YEARWEEK""".split()
)
_ACROSS_ROWS = (
    *(exp.Join, exp.Window, exp.Group, exp.AggFunc, exp.Distinct, exp.Pivot),
    *(exp.Limit, exp.Offset, exp.Fetch, exp.Except, exp.Intersect),
)
# PostgreSQL and Spark read the clock when they cast one of these texts to a date or a time.
_RELATIVE_TIME = re.compile(r"(?i)\s*(now|today|tomorrow|yesterday)\b[\s\d:.]*")


def view_definitions(engine: QueryEngine, query: Expr) -> list[str]:
    """Return the queries of the views that a query reads, directly or through other views.

    Raise InputError if one cannot be parsed.
    """
    texts: list[str] = []
    queries = [query]
    for one in queries:
        for table in named_tables(one):
            view = engine.view_definition(table)
            if view and (text := view_body(view[0]) or view[0]) not in texts:
                texts.append(text)
                queries.append(parse_select(text, engine.dialect))
    return texts


def is_row_by_row(engine: QueryEngine, source: Expr) -> bool:
    """Whether each row of a query comes from one row of a table, whatever the other rows are.

    Only then does the query just gain rows when its tables do.
    """
    views = (parse_select(text, engine.dialect) for text in view_definitions(engine, source))
    for node in (node for tree in (source, *views) for node in tree.walk()):
        is_aggregate = isinstance(node, exp.Anonymous) and node.name.upper() in functions.AGGREGATES
        if is_aggregate or isinstance(node, _ACROSS_ROWS):
            return False
        if isinstance(node, exp.Union) and node.args.get("distinct"):
            return False
        if isinstance(node, exp.Select):
            clause = node.find_ancestor(exp.Select, exp.From, exp.CTE)
            if isinstance(clause, exp.Select):  # It is a subquery within an expression.
                return False
    return True


def why_unsteady(
    engine: QueryEngine, sources: Iterable[Expr], expressions: Iterable[Expr]
) -> str | None:
    """Return why this SQL may give another result on the same rows, or None if it is steady.

    `sources` are queries, whose views are looked into. `expressions` must each depend on the
    columns that they name, in one row, and on nothing else.
    """
    trees = list(expressions)
    for tree in trees:
        stars = (star for star in tree.find_all(exp.Star) if not star.find_ancestor(exp.Anonymous))
        if any(stars) or tree.find(exp.Query, exp.Window, exp.Columns, exp.PositionalColumn):
            return "an expression reads more than the columns that it names"
    for source in sources:
        try:
            views = view_definitions(engine, source)
        except InputError:
            return "the definition of a view cannot be read"
        trees += [source, *(parse_select(text, engine.dialect) for text in views)]
    nodes = [node for tree in trees for node in tree.walk()]
    for node in nodes:
        if isinstance(node, exp.Collate):
            return "text has a collation"
        if isinstance(node, exp.TableSample) or _reads_clock(node, engine):
            return f"{node.sql(engine.dialect).strip()} is volatile"
    names = {node.name.upper() for node in nodes if isinstance(node, exp.Anonymous)}
    if unknown := sorted(names - _STEADY):
        return f"{unknown[0].lower()}() may be volatile"
    # A macro may hide a built-in function.
    for name, what in engine.unusual_functions(names).items() if names else ():
        if "volatile" in what:
            return f"{name.lower()}() is {what}"
    return None


def _reads_clock(node: Expr, engine: QueryEngine) -> bool:
    """Whether a node is a word such as CURRENT_DATE, or a text such as 'today'."""
    if isinstance(node, exp.Literal):
        return not engine.is_embedded and bool(_RELATIVE_TIME.fullmatch(node.name))
    if isinstance(node, exp.Column):
        return node.name.lower() in functions.VALUE_WORDS - {"user"}
    is_keyword = isinstance(node, exp.Func) and not isinstance(node, exp.Anonymous)
    return is_keyword and node.key.startswith(("current", "local", "session", "rand", "uuid"))
