"""What a SELECT's aggregates ask of its join: some marginals, and totals over each."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.relational.context import Names
from bjt_sql.relational.measures import Measure, aggregate_of
from bjt_sql.relational.terms import NO_TABLES, Tables, Term
from bjt_sql.rewrite.aggregates.identities import Identity
from bjt_sql.rewrite.parsing.statement import Statement
from bjt_sql.sql import Expr


@dataclass(frozen=True)
class Request:
    """A marginal for a query's groups and some further variables."""

    variables: tuple[Term, ...] = ()
    conditions: tuple[Term, ...] = ()
    """That hold for this marginal alone. It then lacks the groups where no row meets them."""
    unweighted: Tables = NO_TABLES
    """Tables that decide whether a row has a match, but do not repeat it."""
    identities: tuple[Identity, ...] = ()
    """Under `once`, how its rows are told apart: one way for each combination of outer joins that
    have found a match or not."""
    is_merged: bool = False
    """Whether its totals need each configuration to have a single row."""


@dataclass
class Totals:
    """What is computed from a marginal for each group."""

    measures: dict[Measure, None] = field(default_factory=dict)
    windows: dict[Expr, str] = field(default_factory=dict)
    """Over the rows of a group, which is filled in later. Each has its column's name."""
    cells: dict[Expr, str] = field(default_factory=dict)
    """Computed in each row, once it has the windows."""
    columns: dict[str, Expr] = field(default_factory=dict)


class Requests:
    def __init__(self, statement: Statement) -> None:
        self._statement, self.names = statement, Names(statement)
        self.totals: dict[Request, Totals] = {}
        self._known: dict[tuple[Request | None, Expr], Expr] = {}
        self.layers: list[dict[str, Expr]] = []
        """Columns that are computed from the totals, each layer from those before it."""
        self._depths: dict[str, int] = {}

    def of(self, request: Request) -> Totals:
        return self.totals.setdefault(request, Totals())

    def cell(self, term: Term) -> Expr:
        return sql.column(self.names.variable(term))

    def weight(self, request: Request, measure: Measure) -> Expr:
        """A measure in each of the marginal's rows."""
        self.of(request).measures.setdefault(measure)
        return sql.column(self.names.measure(measure))

    def window(self, request: Request, aggregate: Expr, order: Iterable[Expr] = ()) -> Expr:
        windows, node = self.of(request).windows, sql.over(aggregate, order=order)
        if node not in windows:
            windows[node] = self._statement.new_name("window")
        return sql.column(windows[node])

    def each(self, request: Request, value: Expr) -> Expr:
        """A name for a value of each row that several totals use."""
        cells = self.of(request).cells
        if value not in cells:
            cells[value] = self._statement.new_name("cell")
        return sql.column(cells[value])

    def total(self, request: Request, aggregate: Expr) -> Expr:
        """`aggregate` is of our own making, so that sqlglot can tell if it is there already."""
        if (request, aggregate) not in self._known:
            self._known[request, aggregate] = self.written(request, aggregate)
        return self._known[request, aggregate].copy()

    def written(self, request: Request, aggregate: Expr) -> Expr:
        self.of(request).columns[name := self._statement.new_name("total")] = aggregate
        return sql.column(name)

    def sum(self, request: Request, measure: Measure) -> Expr:
        return self.total(request, sql.call(aggregate_of(measure), self.weight(request, measure)))

    def let(self, value: Expr) -> Expr:
        """A name for a value that is used several times."""
        if (None, value) in self._known:
            return self._known[None, value].copy()
        depth = max((self._depths.get(c.name, 0) for c in value.find_all(exp.Column)), default=0)
        if depth == len(self.layers):
            self.layers.append({})
        self.layers[depth][name := self._statement.new_name("value")] = value
        self._depths[name], self._known[None, value] = depth + 1, sql.column(name)
        return sql.column(name)
