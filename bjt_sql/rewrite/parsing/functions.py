"""Which functions are aggregates, and which are *pure*: plain functions of one row.

The common ones are known by their names, in capitals. Of any other, the database is asked.
"""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.relational.joins import Join
from bjt_sql.relational.terms import CannotRewrite, Term

if TYPE_CHECKING:
    from bjt_sql.rewrite.parsing.statement import Statement

# Repeating a row changes none of these, and the aggregate of partial results is the whole's.
IDEMPOTENT = set("MIN MAX BOOL_AND BOOL_OR EVERY BIT_AND BIT_OR ANY_VALUE".split())
# The aggregates that repeats do not change, each with the number of arguments for which that holds.
# With one more argument, MAX lists the largest rows.
_IGNORING_REPEATS = {
    **dict.fromkeys([*IDEMPOTENT, "APPROX_COUNT_DISTINCT"], 1),
    **dict.fromkeys("ARG_MAX ARG_MIN ARGMAX ARGMIN MAX_BY MIN_BY".split(), 2),
}
VARIANCES = set("VARIANCE VAR_SAMP VAR_POP STDDEV STDDEV_SAMP STDDEV_POP".split())
COVARIANCES = set(
    """CORR COVAR_POP COVAR_SAMP REGR_AVGX REGR_AVGY REGR_COUNT REGR_INTERCEPT REGR_R2 REGR_SLOPE
    REGR_SXX REGR_SXY REGR_SYY""".split()
)
QUANTILES = set(
    "MEDIAN QUANTILE QUANTILE_CONT QUANTILE_DISC PERCENTILE PERCENTILE_CONT PERCENTILE_DISC".split()
)
SUMS = set("COUNT COUNT_STAR COUNT_IF COUNTIF SUM AVG MEAN".split())
# Every aggregate that is known by name, whether or not it can be rewritten.
AGGREGATES = (IDEMPOTENT | VARIANCES | COVARIANCES | QUANTILES | SUMS | {"MODE"}) | set(
    """APPROX_COUNT_DISTINCT APPROX_QUANTILE ARBITRARY ARG_MAX ARG_MIN ARGMAX ARGMIN ARRAY_AGG
    BIT_XOR COLLECT_LIST COLLECT_SET ENTROPY FAVG FIRST FSUM GROUP_CONCAT HISTOGRAM JSON_AGG
    JSONB_AGG KAHAN_SUM KURTOSIS KURTOSIS_POP LAST LIST LISTAGG MAD MAX_BY MIN_BY PRODUCT SEM
    SKEWNESS STRING_AGG""".split()
)
GROUPING = ("GROUPING", "GROUPING_ID")
# These make several rows of one, on DuckDB or on Spark. PostgreSQL's catalog names its own.
SET_RETURNING = set(
    """EXPLODE EXPLODE_OUTER GENERATE_SUBSCRIPTS INLINE INLINE_OUTER POSEXPLODE POSEXPLODE_OUTER
    REGEXP_SPLIT_TO_TABLE STACK UNLIST UNNEST""".split()
)
# These are pure wherever they exist, which saves the time of asking.
PURE = set(
    """ABS ALL CEIL CEILING COALESCE CONCAT CONCAT_WS CONTAINS DATE DATE_ADD DATE_DIFF DATE_PART
    DATE_SUB DATE_TRUNC DATEDIFF DAY DAYOFWEEK EPOCH EPOCH_US EXP FLOOR GREATEST HOUR IF IFNULL
    ISFINITE LEAST LEFT LEN LENGTH LN LOG LOWER LTRIM MINUTE MOD MONTH NULLIF POW POWER QUARTER
    REGEXP_EXTRACT REGEXP_REPLACE REPLACE RIGHT ROUND RTRIM SIGN SOME SPLIT_PART
    SQRT STARTS_WITH STRFTIME SUBSTR TO_CHAR UPPER WEEK YEAR""".split()
)
# The result of each of these holds the names of its arguments, which rewriting changes.
NAMING = set(
    "ALIAS ARRAYS_ZIP STRUCT STRUCT_INSERT STRUCT_PACK STRUCT_UPDATE UNION_VALUE XMLFOREST".split()
)
# These bare words have a value of their own where no column has their name.
VALUE_WORDS = set(
    """current_catalog current_date current_role current_schema current_time current_timestamp
    current_user localtime localtimestamp session_user user""".split()
)


def call_of(term: Term) -> Term:
    """Return the call itself, without any FILTER, WITHIN GROUP, IGNORE NULLS or RESPECT NULLS."""
    while term.is_a(exp.Filter, exp.WithinGroup, exp.IgnoreNulls, exp.RespectNulls):
        term = term["this"]
    return term


def is_aggregate(term: Term) -> bool:
    """Whether a term calls a known aggregate, or has a FILTER or WITHIN GROUP."""
    return term.is_a(exp.Filter, exp.WithinGroup) or call_of(term).function in AGGREGATES


def name_ignores_repeats(name: str, argument_count: int) -> bool:
    """Whether repeated rows leave the aggregate with this name and so many arguments unchanged."""
    return _IGNORING_REPEATS.get(name) == argument_count


def ignores_repeats(aggregate: Term) -> bool:
    """Whether repeated rows leave an aggregate unchanged, as they do MAX and any of DISTINCT."""
    call = call_of(aggregate)
    return name_ignores_repeats(call.function or "", len(call.arguments)) or any(
        part.kind is exp.Distinct
        or (part.kind is exp.Order and part["this"] and part["this"].kind is exp.Distinct)
        for part in call.arguments
    )


def has_aggregate_or_window(term: Term) -> bool:
    """Whether a term has an aggregate, a window or GROUPING() outside its subqueries."""
    return any(
        is_aggregate(part) or part.kind is exp.Window or part.function in GROUPING
        for part in term.walk(stop=lambda part: part.is_a(exp.Query))
    )


def check_pure(statement: "Statement", expressions: Iterable[Term], join: Join) -> None:
    """Raise CannotRewrite if these expressions over a join call a function that is not pure.

    Rewritten, an expression is evaluated once for a table's row, not for each joined row.
    """
    engine = statement.engine
    for call in dict.fromkeys(call for term in expressions for call in _unknown_calls(term)):
        if call.is_a(exp.Query):
            called = (part.function for part in call.walk(stop=lambda t: t.kind is exp.Table))
            names = {name for name in called if name} - PURE - AGGREGATES
            unusual = engine.unusual_functions(names) if names else {}
            for name, reason in sorted(unusual.items()):
                # These two change only the subquery's own rows.
                if reason not in ("an aggregate", "set-returning"):
                    raise CannotRewrite(f"{name.lower()}() is {reason}")
            continue
        tables = (table for table in join.ordered if table in call.tables)
        rows = statement.scoped(statement.over(tables, [sql.literal(1)]))
        if what := engine.why_not_pure(call.sql(), rows):
            if what == "an aggregate":
                what += " that cannot be built from sums and weights"
            raise CannotRewrite(f"{(call.function or '').lower()}() is {what}")


def _unknown_calls(term: Term) -> Iterator[Term]:
    """Yield a term's subqueries, and its outermost calls that are not known to be pure.

    A window's own function and a function of an aggregate are left out, since rewriting does not
    change how often they are called.
    """
    is_known = term.function is None or term.function in PURE
    if term.is_a(exp.Query) or not (is_known or has_aggregate_or_window(term)):
        yield term
        return
    window_call = call_of(term["this"]) if term.kind is exp.Window and term["this"] else None
    for child in term.children:
        for part in child.children if child is window_call else [child]:
            yield from _unknown_calls(part)
