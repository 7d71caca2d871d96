"""Reading a join's tables: their filters, and the semi-joins by which a filter reaches others."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.relational.context import Context
from bjt_sql.relational.joins import Join, is_key_equality
from bjt_sql.relational.terms import NO_TABLES, Table, Tables, Term
from bjt_sql.sql import Expr

Key = tuple[Term, ...]
"""The cells of one table on which it is joined to another."""


class Scans:
    def __init__(self, context: Context, join: Join) -> None:
        self._context = context
        self.filters: dict[Table, list[Term]] = {table: [] for table in join.ordered}
        self.keys: dict[Table, list[Term]] = {table: [] for table in join.ordered}
        """The cells that each table is joined on."""
        self.classes: list[list[Term]] = []
        self._matches: dict[Table, list[tuple[Term, Term]]] = {table: [] for table in join.ordered}
        """Pairs of a table's cell and another's. A row counts only if it has a match in each."""
        self._add(join)
        self.selective: Tables = NO_TABLES
        """The tables whose keys are used to thin out the others."""
        self.ctes: dict[str, exp.Select] = {}
        self._names: dict[tuple[Table, tuple[Term, ...]], str] = {}

    def _add(self, join: Join) -> None:
        classes, conditions = join.keys(self._context.type_of)
        for term in conditions:
            if len(term.tables) == 1 and (table := table_of(term)) in join.inner:
                self.filters[table].append(term)
        pairs = [(a, b) for cells in classes for a in cells for b in cells if a.tables != b.tables]
        for outer in join.outers:
            self._add(outer.join)
            for term in (term for term in outer.on if is_key_equality(term, self._context.type_of)):
                classes.append(list(term.sides))
                both = term.sides, term.sides[::-1]
                own = set(outer.join.inner)
                pairs += [
                    (a, b)
                    for a, b in both
                    if a.tables <= own and not b.tables <= outer.join.tables and b["of"]
                ]
        self.classes += classes
        for cell in dict.fromkeys(cell for cells in classes for cell in cells):
            self.keys[table_of(cell)].append(cell)
        for a, b in pairs:
            self._matches[table_of(a)].append((a, b))

    def links(self, table: Table) -> dict[Table, Key]:
        """For each table that this one is joined to, the cells of its own that it is joined on."""
        found: dict[Table, dict[Term, None]] = {}
        for cells in self.classes:
            if own := [cell for cell in cells if table in cell.tables]:
                for other in (table_of(cell) for cell in cells if cell not in own):
                    found.setdefault(other, {})[own[0]] = None
        return {other: tuple(cells) for other, cells in found.items()}

    def select(
        self, table: Table, columns: Mapping[str, Expr], filters: Sequence[Term] | None = None
    ) -> exp.Select:
        """Some cells of the rows that pass the filters, by default those of the query itself."""
        return self._select(table, columns, filters, frozenset([table]))

    def _select(
        self,
        table: Table,
        columns: Mapping[str, Expr],
        filters: Sequence[Term] | None,
        seen: Tables,
    ) -> exp.Select:
        filters = self.filters[table] if filters is None else filters
        nested = tuple(term for term in filters if any(one.is_a(exp.Query) for one in term.walk()))
        where = [term.sql() for term in filters if term not in nested]
        where += self._semi_joins(table, seen)
        return sql.select(columns, self._source(table, nested), where=where)

    def _source(self, table: Table, nested: tuple[Term, ...]) -> Expr:
        """A view or subquery may give other rows each time, so a CTE holds them for all readers."""
        if not nested and (table.is_stored or self._context.cte(table.source)):
            return table.source.copy()
        if (table, nested) not in self._names:
            name = self._names[table, nested] = self._context.new_name(f"{table.name} rows")
            self.ctes[name] = sql.star(table.source.copy(), [term.sql() for term in nested])
        return sql.aliased(sql.table(self._names[table, nested]), table.alias)

    def _semi_joins(self, table: Table, seen: Tables) -> Iterator[Expr]:
        """Yannakakis's first pass, along a spanning tree and only from where it may drop rows."""
        matches = [(a, b) for a, b in self._matches[table] if not b.tables <= seen]
        seen = seen.union(*(b.tables for _, b in matches))
        for cell, theirs in matches if self.selective else ():
            if self._reaches_selective(other := table_of(theirs), seen):
                yield sql.is_in(cell.sql(), self._select(other, {"k": theirs.sql()}, None, seen))

    def _reaches_selective(self, table: Table, seen: Tables) -> bool:
        further = {table_of(b) for _, b in self._matches[table]} - seen
        return table in self.selective or any(
            self._reaches_selective(t, seen | further) for t in further
        )

    def whole(self, query: exp.Query, named: Mapping[str, exp.Query] | None = None) -> exp.Query:
        """Return the query with the CTEs that it reads.

        Each has only the columns that are used, since the role may lack the right to read others.
        """
        named = named or {}
        readers = [query, *named.values()] if self.ctes else []
        read, own = _tables_in(readers), {}
        cells = [cell for reader in readers for cell in reader.find_all(exp.Column)]
        for (table, _), name in self._names.items():
            if name in read:
                used = sorted({cell.name for cell in cells if cell.table == table.alias})
                columns = [sql.column(one, table.alias) for one in used] or [sql.literal(1)]
                own[name] = sql.project(self.ctes[name].copy(), columns)
        return sql.with_tables(query, {**own, **named})


def table_of(cell: Term) -> Table:
    (table,) = cell.tables
    return table


def _tables_in(queries: Iterable[Expr]) -> set[str]:
    return {table.name for query in queries for table in query.find_all(exp.Table)}
