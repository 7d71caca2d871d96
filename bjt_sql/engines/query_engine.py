"""What `query` asks of a database, beyond what inference does.

A rewritten query must give exactly what the database itself would give. So `rewrite/` asks the
database about the user's SQL, and reads in `Semantics` how this database differs from the others.
"""

from abc import abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType
from typing import Any, ClassVar, Literal, NamedTuple

import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine, TempTable
from bjt_sql.errors import EngineError
from bjt_sql.sql import Expr

Parameters = Sequence[Any] | Mapping[str, Any]
"""The values of a query's placeholders, by position or by name."""


class TimedOut(EngineError):
    """A query was stopped at its time limit. Nothing of it remains."""


class UserText(str):
    """The text of a query that runs exactly as it is written, with its parameters."""

    parameters: Parameters | None = None
    """The values of its placeholders, on an engine that `binds_parameters`."""
    time_limits: Iterable[float] | None = None
    """Seconds from its start, in rising order, on an engine that `can_time_out`. Each is asked
    for once the one before has passed, and after the last the query raises `TimedOut`."""

    @classmethod
    def of(
        cls,
        text: str,
        parameters: Parameters | None = None,
        time_limits: Iterable[float] | None = None,
    ) -> "UserText":
        """Return the text with these parameters and time limits."""
        query = cls(text)
        query.parameters, query.time_limits = parameters, time_limits
        return query


@dataclass(frozen=True)
class PlanEstimate:
    """What the database's own plan says of a query. The defaults suit a plan that says nothing."""

    rows: float = 0.0
    """The estimated rows that the plan's scans give. On DuckDB they are counted after the scans'
    filters, and a row of a text file counts as several. On PostgreSQL they come from the scans'
    costs."""
    filtered: tuple[tuple[str | None, float], ...] = ()
    """The table's name, if it has one, and the estimated rows kept, for each scan with a filter."""
    joins: bool = True
    """Whether the plan may join tables."""
    aggregates: bool = True
    """Whether the plan may group or aggregate rows."""
    streams: bool = False
    """Whether the plan scans something that may be readable only once."""
    has_effects: bool = False
    """Whether a second run would differ because of the first, as by using up a sequence."""
    joined: float | None = None
    """The estimated rows of the plan's largest join, or None if the engine gives no estimate."""


@dataclass(frozen=True)
class Semantics:
    """The points on which databases give the same SQL different meanings. Defaults are ANSI's."""

    division: Literal["double", "decimal", "typed"] = "typed"
    """What `/` gives for exact numbers: a double, a decimal, or the operands' own type."""
    infers_null_types: bool = True
    """Whether bare NULLs in a union take the type of the column that they meet."""
    has_macros: bool = False
    """Whether a user's macro can hide a built-in function, or hold a subquery."""
    has_exact_type_names: bool = False
    """Whether a cast to the type that `describe` names gives exactly the column's type."""
    subtracts_times_as_integers: bool = False
    """Whether a difference of dates or times equals that of their days or microseconds."""

    grouping_type: str = "BIGINT"
    """The type that GROUPING() returns."""
    rolls_up_no_rows: bool = True
    """Whether ROLLUP gives a grand total even where there are no rows."""
    merges_commuted_groups: bool = False
    """Whether grouping sets may take `a + b` and `b + a` for one expression."""
    confuses_copied_groups: bool = True
    """Whether grouping sets may take a subquery's column for its copy under another name."""

    widens_using_columns: bool = True
    """Whether the merged column of `JOIN ... USING` gets a type common to both sides."""
    has_fixed_comma_precedence: bool = True
    """Whether `a, b RIGHT JOIN c` means the same under all of the session's settings."""
    joins_on_subqueries: bool = True
    """Whether a join's condition may hold a subquery that reads both sides."""
    reports_collations: bool = True
    """Whether `unusual_comparisons` finds the collations of the queries that it is given."""

    compensated_sum: str = "SUM"
    """The aggregate that adds doubles with the least rounding."""
    flat_regression: Literal["NaN"] | None = None
    """What REGR_SLOPE and CORR give where the values have no spread. None stands for NULL."""
    counts_if_without_tests: bool = True
    """Whether COUNT_IF is 0, and not NULL, where its test is NULL in every row."""
    rounds_averages_once: bool = False
    """Whether AVG of exact numbers divides their exact sum, and rounds only then, to a double."""
    averages_intervals_by_parts: bool = False
    """Whether AVG of intervals divides their months, days and microseconds separately."""
    quantiles: Literal["fused", "linear"] = "linear"
    """How quantiles are computed. "linear" is `low + share * (high - low)` in doubles. "fused"
    finds the rank in decimals, and interpolates with a fused multiply-add."""


class FrameResult(NamedTuple):
    """The result of a query that is wanted as a DataFrame."""

    frame: Any
    """The driver's own DataFrame, or None if it cannot make one."""
    exact: pa.Table | None
    """The whole result if there is no frame. Otherwise exact copies of the columns that the driver
    rounded or misread, named by their positions, or None if there are no such columns."""


class QueryEngine(Engine):
    """An engine that can also study and time a user's own query."""

    semantics: ClassVar[Semantics]
    rewriting_seconds: ClassVar[tuple[float, float]] = (0.0, 0.0)
    """Roughly the seconds that a rewritten query takes: (at the least, for each row scanned)."""
    binds_parameters: ClassVar[bool] = False
    """Whether the driver takes a query's parameters. Otherwise they are written into its text."""
    types_literals_by_context: ClassVar[bool] = False
    """Whether a quoted literal takes the type of the expression that it is compared with."""
    has_column_privileges: ClassVar[bool] = True
    """Whether a role may be allowed to read only some of a table's columns."""
    plans_show_unnesting: ClassVar[bool] = False
    """Whether `unnests` can be trusted when it answers False."""
    interrupts_range_joins_late: ClassVar[bool] = False
    """Whether a join on an inequality may run for seconds after it was told to stop."""

    def can_time_out(self) -> bool:
        """Whether a query can be stopped without harm to the caller's transaction."""
        return False

    @contextmanager
    def second_connection(self, query: str) -> Iterator["QueryEngine | None"]:
        """Open a connection on which another thread can study the query while this one runs it.

        Yields None unless the query is known to read nothing that a stopped run would use up.
        Whatever the connection is doing when the block ends is stopped.
        """
        yield None

    @contextmanager
    def with_variables(self, frame: FrameType) -> Iterator[None]:
        """Within the block, let a name that is no table mean a variable of this Python stack frame.

        Only DuckDB's driver can do so. Other engines ignore the frame.
        """
        yield

    def fetch_frame(self, query: str) -> FrameResult:
        """Run the text of a query whose result is wanted as a pandas DataFrame."""
        return FrameResult(None, self.fetch(query))

    def create_from(self, query: UserText) -> TempTable:
        """Store the result of a user's query in a temporary table, whose rows may be uncounted."""
        return self.create(self.language().enclosed(query))

    def _create_statement(self, name: str, query: UserText) -> exp.Create:
        """Return CREATE TEMPORARY TABLE name AS SELECT * FROM (the user's query)."""
        return sql.create_table(sql.table(name), self.language().enclosed(query), temporary=True)

    @abstractmethod
    def check_only_reads(self, text: str) -> None:
        """Raise InputError unless the text is one query that changes nothing. It is not run."""

    @abstractmethod
    def plan_estimate(self, query: UserText) -> PlanEstimate:
        """Return what the database's plan says of a query, without running the query."""

    def scanned_rows(self, estimate: PlanEstimate) -> float:
        """Estimate the rows that a plan's scans read, before their filters."""
        return estimate.rows

    def cannot_fail(self, query: exp.Query) -> bool:
        """Whether the plan alone shows that no row can make the query fail."""
        return False

    def unnests(self, query: UserText) -> bool:
        """Whether the plan shows that the query expands rows, by unnest() or UNPIVOT."""
        return False

    def is_dynamic_pivot(self, text: str) -> bool:
        """Whether the text has a PIVOT that must run a query to find its own columns."""
        return False

    def has_true_averages(self, query: exp.Query) -> bool:
        """Whether the plan keeps an AVG that rounds once.

        The optimizer may replace it by a quotient of two doubles, which rounds three times.
        """
        return False

    @abstractmethod
    def mean_the_same(self, a: str, b: str) -> bool:
        """Whether the database itself reads two spellings of a query alike."""

    @abstractmethod
    def unusual_functions(self, names: Collection[str]) -> dict[str, str]:
        """Return what each function is, such as "volatile", if it is no pure function of one row.

        `names` and the result's keys are in capitals. Pure functions are left out.
        """

    def why_not_pure(self, call: Expr, rows: exp.Select) -> str | None:
        """Return what a call is, such as "an aggregate", or None if it is a pure function of a row.

        `rows` selects from the tables that the call reads. It may be changed in place.
        """
        names = {node.name.upper() for node in call.find_all(exp.Anonymous)}
        return next(iter(self.unusual_functions(names).values()), None)

    def macros(self, name: str, function_type: str) -> list[str]:
        """Return the definitions of the macros with this name, which is given in capitals.

        `function_type` is "macro" or "table_macro".
        """
        return []

    def unusual_comparisons(self, queries: Collection[str] = ()) -> str | None:
        """Describe a setting or collation that changes equality or order, or return None.

        `queries` select the expressions that may hold text, whose collations are looked at too.
        """
        return None

    def view_definition(self, table: exp.Table) -> tuple[str, Sequence[str]] | None:
        """Return a view's definition, and the (catalog, schema) where its names are sought first.

        The definition is a SELECT or a whole CREATE VIEW, as the engine keeps it. The pair is empty
        if the session's search path applies. Returns None unless `table` is known to be a view
        whose definition can stand in for it.
        """
        return None
