"""What tells apart the rows that an aggregate counts once: the numbers of its tables' rows.

Where an outer join finds no match, a table has a row of NULLs without a number. That row belongs to
the rows that found no match, and their numbers stand for it. Matched and unmatched rows are
separate disjuncts, so no message needs the numbers of both sides.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from sqlglot import exp

from bjt_sql.relational import terms
from bjt_sql.relational.terms import NO_TABLES, Table, Tables, Term
from bjt_sql.rewrite.binding.selects import Select
from bjt_sql.rewrite.parsing import functions

_SKIP_NULLS = {
    *(*functions.SUMS, *functions.VARIANCES, *functions.COVARIANCES, *functions.QUANTILES),
    "MODE",
}


@dataclass(frozen=True)
class Identity:
    """A rule for which joined rows are repeats of each other.

    Among the joined rows that have the tables `present` and lack those `missing`, two are repeats
    if they agree in the rows of the tables `numbered`.
    """

    numbered: Tables
    present: Tables = NO_TABLES
    missing: Tables = NO_TABLES

    def conditions(self) -> list[Term]:
        """Return the conditions for the joined rows that have `present` and lack `missing`."""
        # IS NOT NULL would make the join an inner one, with a row's number in a WHERE clause.
        present = [Term(exp.Not, this=_lacks(table)) for table in _by_alias(self.present)]
        return present + [_lacks(table) for table in _by_alias(self.missing)]

    def value(self, variable: Term) -> Term:
        """Return a variable with NULL for the missing tables, and for row numbers not needed."""
        is_number = variable.kind is exp.RowNumber
        unread = variable.tables - self.numbered if is_number else self.missing
        return terms.without_rows(variable, unread) if unread else variable


def identities(select: Select, aggregate: Term) -> tuple[Identity, ...]:
    """Return an aggregate's identities, of which exactly one applies to each joined row.

    For `LIST(b.x)` over `a LEFT JOIN b`, b's numbers tell the matched rows apart, and a's the rest.
    """

    def divided(identity: Identity, pending: list[Table]) -> Iterator[Identity]:
        """Split an identity by whether each of the `pending` tables has found a match."""
        for at, table in enumerate(pending):
            if table in select.join.inner or _skips_rows_without(aggregate, table):
                continue
            if owners := select.sources.preserved[table] - identity.numbered - identity.missing:
                rest = pending[at + 1 :]
                yield from divided(replace(identity, present=identity.present | {table}), rest)
                numbered = (identity.numbered - {table}) | owners
                lacking = replace(identity, numbered=numbered, missing=identity.missing | {table})
                yield from divided(lacking, rest + _by_alias(owners))
                return
        yield identity

    return tuple(divided(Identity(aggregate.tables), _by_alias(aggregate.tables)))


def _skips_rows_without(aggregate: Term, table: Table) -> bool:
    """Whether the aggregate surely ignores a table's row of NULLs, as sum(x) does."""
    tables = frozenset([table])
    if aggregate.kind is exp.Filter:
        is_filtered = terms.fails_without(aggregate["expression"]["this"], tables)
        return is_filtered or _skips_rows_without(aggregate["this"], table)
    call = functions.call_of(aggregate)
    values = call.arguments
    if aggregate.kind is exp.WithinGroup:
        values = tuple(key["this"] for key in aggregate["expression"].arguments)
    return call.function in _SKIP_NULLS and any(terms.is_null_without(v, tables) for v in values)


def _lacks(table: Table) -> Term:
    """Return the condition that an outer join has found no row in a table."""
    return terms.is_null(terms.row_number(table))


def _by_alias(tables: Tables) -> list[Table]:
    """Return the tables sorted by alias, so that the SQL is the same in every run."""
    return sorted(tables, key=lambda table: table.alias)
