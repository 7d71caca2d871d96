"""What is known of functions by their names. Of any other, the database is asked."""

from sqlglot import exp

from bjt_sql.relational.terms import Term

# Repeating a row changes nothing, and the aggregate of partial results is the whole's.
IDEMPOTENT = set("MIN MAX BOOL_AND BOOL_OR EVERY BIT_AND BIT_OR ANY_VALUE".split())
# Repeats change none of these with so many arguments. With one more, MAX lists the largest rows.
_BLIND = {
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
AGGREGATES = (IDEMPOTENT | VARIANCES | COVARIANCES | QUANTILES | SUMS | {"MODE"}) | set(
    """APPROX_COUNT_DISTINCT APPROX_QUANTILE ARBITRARY ARG_MAX ARG_MIN ARGMAX ARGMIN ARRAY_AGG
    BIT_XOR COLLECT_LIST COLLECT_SET ENTROPY FAVG FIRST FSUM GROUP_CONCAT HISTOGRAM JSON_AGG
    JSONB_AGG KAHAN_SUM KURTOSIS KURTOSIS_POP LAST LIST LISTAGG MAD MAX_BY MIN_BY PRODUCT SEM
    SKEWNESS STRING_AGG""".split()
)
GROUPING = ("GROUPING", "GROUPING_ID")
# Each makes several rows of one, on DuckDB or on Spark. PostgreSQL's catalog names its own.
SET_RETURNING = set(
    """EXPLODE EXPLODE_OUTER GENERATE_SUBSCRIPTS INLINE INLINE_OUTER POSEXPLODE POSEXPLODE_OUTER
    REGEXP_SPLIT_TO_TABLE STACK UNLIST UNNEST""".split()
)
# Pure functions of one row wherever they exist, which saves the time of asking.
PURE = set(
    """ABS ALL CEIL CEILING COALESCE CONCAT CONCAT_WS CONTAINS DATE DATE_ADD DATE_DIFF DATE_PART
    DATE_SUB DATE_TRUNC DATEDIFF DAY DAYOFWEEK EPOCH EPOCH_US EXP FLOOR GREATEST HOUR IF IFNULL
    ISFINITE LEAST LEFT LEN LENGTH LN LOG LOWER LTRIM MINUTE MOD MONTH NULLIF POW POWER QUARTER
    REGEXP_EXTRACT REGEXP_REPLACE REPLACE RIGHT ROUND RTRIM SIGN SOME SPLIT_PART
    SQRT STARTS_WITH STRFTIME SUBSTR TO_CHAR UPPER WEEK YEAR""".split()
)
# Their result holds the names of their arguments, which rewriting changes.
NAMING = set(
    "ALIAS ARRAYS_ZIP STRUCT STRUCT_INSERT STRUCT_PACK STRUCT_UPDATE UNION_VALUE XMLFOREST".split()
)
# Bare words that have a value where no column has their name.
VALUE_WORDS = set(
    """current_catalog current_date current_role current_schema current_time current_timestamp
    current_user localtime localtimestamp session_user user""".split()
)


def call_of(term: Term) -> Term:
    """Without its FILTER or WITHIN GROUP."""
    while term.is_a(exp.Filter, exp.WithinGroup, exp.IgnoreNulls, exp.RespectNulls):
        term = term["this"]
    return term


def is_aggregate(term: Term) -> bool:
    return term.is_a(exp.Filter, exp.WithinGroup) or call_of(term).function in AGGREGATES


def is_blind(name: str, arguments: int) -> bool:
    return _BLIND.get(name) == arguments


def ignores_repeats(aggregate: Term) -> bool:
    call = call_of(aggregate)
    return is_blind(call.function or "", len(call.arguments)) or any(
        part.kind is exp.Distinct
        or (part.kind is exp.Order and part["this"] and part["this"].kind is exp.Distinct)
        for part in call.arguments
    )
