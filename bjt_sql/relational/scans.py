"""Reading a join's tables: their filters, and the semi-joins by which a filter reaches others."""

from collections.abc import Iterator, Mapping, Sequence

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.relational.context import Context
from bjt_sql.relational.joins import Join, is_key_equality
from bjt_sql.relational.terms import NO_TABLES, Table, Tables, Term, tables_of
from bjt_sql.sql import Expr

Key = tuple[Term, ...]
"""The expressions of one table on which it is joined to another."""


class Scans:
    """The filters and keys of each table of a join, and the queries that read those tables."""

    def __init__(self, context: Context, join: Join) -> None:
        self._context = context
        self.filters: dict[Table, list[Term]] = {table: [] for table in join.ordered}
        """The conditions that read each table alone, and that all its joined rows must meet."""
        self.keys: dict[Table, list[Term]] = {table: [] for table in join.ordered}
        """The expressions that each table is joined on."""
        self.classes: list[list[Term]] = []
        """The key classes of the inner joins, and the two sides of each outer join's equalities."""
        self._matches: dict[Table, list[tuple[Term, Term]]] = {table: [] for table in join.ordered}
        """Pairs of a table's key and another's. A row counts only if it has a match in each."""
        self._add(join)
        self.selective: Tables = NO_TABLES
        """The tables whose keys are used to thin out the others."""
        self._ctes: dict[tuple[Table, tuple[Term, ...]], tuple[str, exp.Select]] = {}
        """The name and query of the CTE for a table and those of its filters that it applies."""

    def _add(self, join: Join) -> None:
        """Record the filters, keys and required matches of a join and of its outer joins."""
        type_of = self._context.type_of
        classes, conditions = join.keys(type_of)
        for term in conditions:
            if len(term.tables) == 1 and table_of(term) in join.inner:
                self.filters[table_of(term)].append(term)
        matches = [(a, b) for keys in classes for a in keys for b in keys if a.tables != b.tables]
        for outer in join.outers:
            self._add(outer.join)
            for term in (term for term in outer.on if is_key_equality(term, type_of)):
                classes.append(list(term.sides))
                # Only the rows of an outer join's right side need a match.
                for key, other in term.sides, term.sides[::-1]:
                    is_left_column = other["of"] and not other.tables <= outer.join.tables
                    if table_of(key) in outer.join.inner and is_left_column:
                        matches.append((key, other))
        self.classes += classes
        for key in dict.fromkeys(key for keys in classes for key in keys):
            self.keys[table_of(key)].append(key)
        for key, other in matches:
            self._matches[table_of(key)].append((key, other))

    def links(self, table: Table) -> dict[Table, Key]:
        """Map each table that this one is joined to, to this one's own key in that join."""
        links: dict[Table, dict[Term, None]] = {}
        for keys in self.classes:
            if own_keys := [key for key in keys if table in key.tables]:
                for other in (table_of(key) for key in keys if key not in own_keys):
                    links.setdefault(other, {})[own_keys[0]] = None
        return {other: tuple(keys) for other, keys in links.items()}

    def select(
        self,
        table: Table,
        columns: Mapping[str, Expr],
        filters: Sequence[Term] | None = None,
        visited: Tables = NO_TABLES,
    ) -> exp.Select:
        """Select columns from the table's rows that pass the filters and the semi-joins.

        With `filters` None, the join's own filters for the table apply. No semi-join goes to a
        table of `visited`. The query may read CTEs of this object, which must be added to it.
        """
        filters = self.filters[table] if filters is None else filters
        with_subqueries = tuple(term for term in filters if term.has_subquery())
        where = [term.sql() for term in filters if term not in with_subqueries]
        where += self._semi_joins(table, visited | {table})
        return sql.select(columns, self._source(table, with_subqueries), where=where)

    def _source(self, table: Table, filters: tuple[Term, ...]) -> Expr:
        """Return the FROM item for a table's rows under these filters: the table itself, or a CTE.

        A view or subquery may give other rows each time, so a CTE holds them for all readers.
        """
        if not filters and (table.is_stored or self._context.cte(table.source)):
            return table.source.copy()
        if (table, filters) not in self._ctes:
            rows = sql.star(table.source.copy(), [term.sql() for term in filters])
            self._ctes[table, filters] = self._context.new_name(f"{table.name} rows"), rows
        name, _ = self._ctes[table, filters]
        return sql.aliased(sql.table(name), table.alias)

    def _semi_joins(self, table: Table, visited: Tables) -> Iterator[Expr]:
        """Yield `key IN (SELECT ...)` for each unvisited neighbour that leads to a selective table.

        This is Yannakakis's first pass, along a spanning tree and only from where it may drop rows.
        """
        if not self.selective:
            return
        matches = [(key, other) for key, other in self._matches[table] if other.tables - visited]
        visited |= tables_of(other for _, other in matches)
        for key, other in matches:
            if self._reaches_selective(table_of(other), visited):
                partners = self.select(table_of(other), {"k": other.sql()}, visited=visited)
                yield sql.is_in(key.sql(), partners)

    def _reaches_selective(self, table: Table, visited: Tables) -> bool:
        """Whether a table has a selective filter, or is joined to one that has.

        Only joins that drop unmatched rows are followed, and none through `visited`.
        """
        neighbours = tables_of(other for _, other in self._matches[table]) - visited
        return table in self.selective or any(
            self._reaches_selective(neighbour, visited | neighbours) for neighbour in neighbours
        )

    def whole(self, query: exp.Query, named: Mapping[str, exp.Query] | None = None) -> exp.Query:
        """Add to a query, in place, the scans' CTEs that are read and then the CTEs `named`.

        Returns the query. A scan's CTE has only the columns that are used, since the role may lack
        the right to read others.
        """
        named = named or {}
        readers = [query, *named.values()] if self._ctes else []
        tables_read = {table.name for reader in readers for table in reader.find_all(exp.Table)}
        columns_read = [column for reader in readers for column in reader.find_all(exp.Column)]
        scans = {}
        for (table, _), (name, rows) in self._ctes.items():
            if name in tables_read:
                used = {column.name for column in columns_read if column.table == table.alias}
                columns = [sql.column(column, table.alias) for column in sorted(used)]
                scans[name] = sql.project(rows.copy(), columns or [sql.literal(1)])
        return sql.with_tables(query, {**scans, **named})


def table_of(term: Term) -> Table:
    """Return the table of a term that reads exactly one."""
    (table,) = term.tables
    return table
