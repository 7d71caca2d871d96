"""A row of the combination of two messages, in which expressions and measures are evaluated."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.relational import terms
from bjt_sql.relational.context import Names
from bjt_sql.relational.join_trees import BinaryJoin
from bjt_sql.relational.measures import COUNT, Factor, Measure, combined, is_sum, within
from bjt_sql.relational.terms import Term
from bjt_sql.sql import Expr


def new_factors(measure: Measure, pair: BinaryJoin) -> list[Factor]:
    """Those whose tables meet here."""
    return _sorted(measure - within(measure, pair.left.tables) - within(measure, pair.right.tables))


def _sorted(factors: Iterable[Factor]) -> list[Factor]:
    return sorted(factors, key=lambda factor: sorted(table.alias for table in factor.tables))


def _widened(factor: Factor) -> Term:
    return terms.cast(factor.term, factor.type) if factor.type else factor.term


@dataclass(frozen=True)
class JoinedRow:
    """Each sequence has an entry for each operand."""

    names: Names
    pair: BinaryJoin
    variables: Sequence[Sequence[Term]]
    aliases: Sequence[str]
    renamed: Sequence[Mapping[str, str]]
    """The measures that do not have their usual names."""
    counts_one: Sequence[bool]
    """Whether each of the operand's rows stands for exactly one row of its join."""
    count_type: str

    def cell(self, term: Term) -> Expr | None:
        """As the join's own condition sees it."""
        for variables, alias in zip(self.variables, self.aliases, strict=True):
            if term in variables:
                return sql.column(self.names.cell(term), alias)
        return None

    def padded(self, term: Term) -> Expr | None:
        value = self.cell(term)
        return value and (self._or_default(value, term) if term in self.variables[1] else value)

    def product(self, measure: Measure) -> Expr:
        values = [_widened(factor).sql(self.padded) for factor in new_factors(measure, self.pair)]
        weighted = [self.pair.left, self.pair.right][: 2 if self.pair.must_match is None else 1]
        for at, branch in enumerate(weighted):
            share = within(measure, branch.tables)
            if share or (is_sum(measure) and not self.counts_one[at]):
                value = self._measure(share, at)
                if at and share:
                    factors = map(_widened, _sorted(share))
                    meaning = reduce(lambda a, b: terms.binary(exp.Mul, a, b), factors)
                    value = self._or_default(value, meaning)
                elif at and self.pair.is_outer:
                    value = sql.call("COALESCE", value, 1)
                values.append(value)
        return combined(measure, values) if values else sql.cast(1, self.count_type)

    def _measure(self, measure: Measure, at: int) -> Expr:
        name = self.names.measure(measure)
        return sql.column(self.renamed[at].get(name, name), self.aliases[at])

    def _or_default(self, value: Expr, meaning: Term) -> Expr:
        """Where an outer join finds no match, the message is that of one row of NULLs."""
        tables = self.pair.right.tables
        if not self.pair.is_outer or terms.is_null_without(meaning, tables):
            return value
        default = terms.without_rows(meaning, tables).sql()
        return sql.when(sql.is_null(self._measure(COUNT, 1)), default, value)
