"""What a SELECT's aggregates ask of its join: some marginals, and totals over each.

The methods of `Requests` record columns, which `rewriting.py` later selects in this order:

    variable, measure    the marginal's own columns
    window               windows over the marginal's rows in each group
    per_row              expressions of those, in each row of the marginal
    total                aggregates of those, with a row for each group
    per_group            expressions of the totals of any marginals
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.relational.context import Names
from bjt_sql.relational.measures import Measure, aggregate_of
from bjt_sql.relational.terms import NO_TABLES, CannotRewrite, Tables, Term
from bjt_sql.rewrite.aggregates.identities import Identity
from bjt_sql.rewrite.parsing.statement import Statement
from bjt_sql.sql import Expr


@dataclass(frozen=True)
class Request:
    """Describes a marginal that is wanted: one for the SELECT's groups and any more `variables`."""

    variables: tuple[Term, ...] = ()
    conditions: tuple[Term, ...] = ()
    """Conditions on this marginal alone, which then lacks the groups where no row meets them."""
    unweighted: Tables = NO_TABLES
    """Tables that decide whether a row has a match, but do not repeat it."""
    identities: tuple[Identity, ...] = ()
    """Under `once`, how the marginal's rows are told apart: one way for each combination of outer
    joins that have found a match or not."""
    is_grouped: bool = False
    """Whether the totals need a single row for each configuration of the groups and variables."""


@dataclass
class Totals:
    """The columns that are computed from one marginal, in the order of these fields."""

    measures: dict[Measure, None] = field(default_factory=dict)
    windows: dict[Expr, str] = field(default_factory=dict)
    """The column name of each window. PARTITION BY is added later, for each grouping set."""
    per_row: dict[Expr, str] = field(default_factory=dict)
    """The column name of each expression that is computed in every row, and may read windows."""
    columns: dict[str, Expr] = field(default_factory=dict)
    """The totals themselves, by name: aggregates over the rows of each group."""


class Requests:
    """Collects the marginals and columns that one SELECT's aggregates need."""

    def __init__(self, statement: Statement) -> None:
        self._statement = statement
        self.names = Names(statement)
        self.totals: dict[Request, Totals] = {}
        self._total_columns: dict[tuple[Request, Expr], Expr] = {}
        self.layers: list[dict[str, Expr]] = []
        """The `per_group` columns by name. Each layer is a SELECT, which reads those before it."""
        self._group_names: dict[Expr, str] = {}
        self._depths: dict[str, int] = {}
        """How many layers must be selected before each `per_group` column can be read."""

    def add(self, request: Request) -> Totals:
        """Ask for a marginal if that has not been done, and return what is computed from it."""
        return self.totals.setdefault(request, Totals())

    def variable(self, term: Term) -> Expr:
        """Return a reference to a variable's column, which has one name in all the marginals."""
        return sql.column(self.names.variable(term))

    def measure(self, request: Request, measure: Measure) -> Expr:
        """Have a marginal carry a measure, and return the measure's column."""
        self.add(request).measures.setdefault(measure)
        return sql.column(self.names.measure(measure))

    def window(self, request: Request, aggregate: Expr, order: Iterable[Expr] = ()) -> Expr:
        """Return a marginal's column for `aggregate OVER (PARTITION BY groups ORDER BY order)`."""
        return self._column(self.add(request).windows, sql.over(aggregate, order=order), "window")

    def per_row(self, request: Request, value: Expr) -> Expr:
        """Return a column that computes a value in each row of a marginal, for totals to share."""
        return self._column(self.add(request).per_row, value, "cell")

    def total(self, request: Request, aggregate: Expr) -> Expr:
        """Return the column for an aggregate over a marginal's rows in each group.

        Equal aggregates share a column. sqlglot can be trusted to compare only the trees that we
        build, so an aggregate with the user's SQL in it needs `new_total`.
        """
        if (request, aggregate) not in self._total_columns:
            self._total_columns[request, aggregate] = self.new_total(request, aggregate)
        return self._total_columns[request, aggregate].copy()

    def new_total(self, request: Request, aggregate: Expr) -> Expr:
        """Return a column like that of `total`, but never a shared one."""
        name = self._statement.new_name("total")
        self.add(request).columns[name] = aggregate
        return sql.column(name)

    def measure_total(self, request: Request, measure: Measure) -> Expr:
        """Return the column for a measure's SUM, MIN or the like over each group of a marginal."""
        return self.total(request, sql.call(aggregate_of(measure), self.measure(request, measure)))

    def per_group(self, value: Expr) -> Expr:
        """Return a column for an expression of totals, so that its SQL need not be repeated."""
        if value not in self._group_names:
            depths = (self._depths.get(column.name, 0) for column in value.find_all(exp.Column))
            depth = max(depths, default=0)
            if depth == len(self.layers):
                self.layers.append({})
            name = self._group_names[value] = self._statement.new_name("value")
            self.layers[depth][name] = value
            self._depths[name] = depth + 1
        return sql.column(self._group_names[value])

    def _column(self, names: dict[Expr, str], value: Expr, stem: str) -> Expr:
        """Return the column that `names` has for a value, after adding a name if it has none."""
        if value not in names:
            names[value] = self._statement.new_name(stem)
        return sql.column(names[value])


def unsupported(aggregate: Term) -> CannotRewrite:
    """Return the error for an aggregate that no request can answer."""
    return CannotRewrite(f"{aggregate} is an aggregate that cannot be built from sums and weights")
