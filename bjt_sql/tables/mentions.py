"""Which tables and columns a query may read, so that no others are loaded."""

from dataclasses import dataclass

from sqlglot import exp

from bjt_sql.errors import InputError
from bjt_sql.user_sql import parse_select


@dataclass(frozen=True)
class Mentions:
    """Names in lower case. None stands for all."""

    tables: frozenset[str] | None = None
    columns: frozenset[str] | None = None
    undefined: frozenset[str] = frozenset()
    """The columns that only a table can supply."""

    @classmethod
    def of(cls, text: str) -> "Mentions":
        try:
            query = parse_select(text)
        except InputError:  # The database will judge it.
            return cls()
        sources = list(query.find_all(exp.Table))
        if any(not isinstance(table.this, exp.Identifier) for table in sources):
            return cls()
        tables = frozenset(table.name.lower() for table in sources)
        aliases = {alias.name.lower() for alias in query.find_all(exp.TableAlias)}
        columns = {column.name.lower() for column in query.find_all(exp.Column)} - {"*"}
        # A table's name stands for its whole row.
        if columns & (tables | aliases) or any(map(_reads_unnamed, query.walk())):
            return cls(tables)
        names = frozenset(name.name.lower() for name in query.find_all(exp.Identifier))
        defined = {alias.alias.lower() for alias in query.find_all(exp.Alias)}
        for alias in query.find_all(exp.TableAlias):
            defined.update(column.name.lower() for column in alias.columns)
        return cls(tables, names, frozenset(columns - defined))

    def has_column(self, name: str) -> bool:
        return self.columns is None or name.lower() in self.columns


def _reads_unnamed(node: exp.Expr) -> bool:
    if isinstance(node, exp.Star):
        call = node.parent
        is_count = isinstance(call, exp.Count) or (call and call.name.lower() == "count")
        return not (is_count or _only_passes_on(node))
    if isinstance(node, exp.Join):
        return node.method == "NATURAL"
    if isinstance(node, exp.TableAlias) and node.columns:  # They go by position.
        return isinstance(node.parent, exp.Table) or bool(
            node.parent and node.parent.find(exp.Star)
        )
    if isinstance(node, exp.Anonymous):
        return node.name.lower() == "columns"
    return isinstance(
        node, exp.Columns | exp.Pivot | exp.PositionalColumn | exp.Summarize | exp.Describe
    )


def _only_passes_on(star: exp.Star) -> bool:
    """Whether the columns go to an outer query, which must name those that it wants."""
    item = star.parent if isinstance(star.parent, exp.Column) else star
    select = item.parent
    if not isinstance(select, exp.Select) or any(
        map(select.args.get, ("distinct", "group", "order"))
    ):
        return False
    outer = select.parent
    is_source = isinstance(outer, exp.Subquery) and isinstance(outer.parent, exp.From | exp.Join)
    return is_source or isinstance(outer, exp.CTE | exp.Exists)
