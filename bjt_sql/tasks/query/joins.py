"""The FROM and WHERE clauses of a query, as tables that share variables."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine, Rejected
from bjt_sql.model import types
from bjt_sql.sql import Expr


class Unchanged(Exception):
    """The query is to run as it stands. The message says why."""


@dataclass(eq=False)
class Table:
    source: Expr
    name: str
    columns: Mapping[str, str]
    """The type of each, by its name in lower case."""
    filters: list[Expr] = field(default_factory=list)
    cells: dict[int, Expr] = field(default_factory=dict)
    """An expression for each of its variables."""

    def select(self, columns: Mapping[str, Expr], limit: int | None = None) -> exp.Select:
        where = [condition.copy() for condition in self.filters]
        return sql.select(columns, self.source.copy(), where=where, limit=limit)


def conjuncts(condition: Expr | None) -> Iterator[Expr]:
    stack = [condition] if condition is not None else []
    while stack:
        node = bare(stack.pop())
        if isinstance(node, exp.And):
            stack += [node.expression, node.this]
        else:
            yield node


def bare(node: Expr) -> Expr:
    while isinstance(node, exp.Paren):
        node = node.this
    return node


def brief(node: Expr) -> str:
    text = node.sql("duckdb", comments=False)
    return text if len(text) <= 60 else f"{text[:57]}..."


class Join:
    """Users' expressions are never translated: each is evaluated on its own table, as written."""

    def __init__(self, engine: Engine, query: exp.Select) -> None:
        self.engine, self._with = engine, query.args.get("with_")
        self.tables: list[Table] = []
        self.names: list[str] = []
        """Of the variables."""
        self._merged: dict[str, Table] = {}
        self._equalities: list[tuple[tuple[Table, Expr], tuple[Table, Expr]]] = []
        self.conditions: list[Expr] = []
        self.casts_keys = False
        """Whether comparing two keys takes a cast that might fail."""
        if not query.args.get("joins"):
            raise Unchanged("it joins no tables, so rewriting would not help")
        visible = [self._add(query.args["from_"].this)]
        for join in query.args["joins"]:
            if join.side or join.method or join.kind not in ("", "INNER", "CROSS"):
                kind = "an outer" if join.side else f"a {join.method or join.kind}"
                raise Unchanged(f"it has {kind} join")
            table = self._add(join.this)
            if not (join.kind or join.args.get("on") or join.args.get("using")):
                visible = []  # USING does not look back past a comma.
            for name in join.args.get("using") or []:
                self._join_using(name, visible, table)
            visible.append(table)
            self.conditions += conjuncts(join.args.get("on"))

    def _add(self, source: Expr) -> Table:
        plain = {"this", "alias", "db", "catalog", "expressions"}
        extras = {key for key, value in source.args.items() if value} - plain
        inner = source.this if isinstance(source, exp.Subquery) else source
        if (
            extras
            or not isinstance(source, exp.Table | exp.Subquery | exp.Values)
            or (inner is not source and not isinstance(inner, exp.Query))
        ):
            raise Unchanged(f"{brief(source)} is not a plain table, subquery or CTE")
        source = source.copy()
        name = source.alias_or_name.lower() or f"table {len(self.tables) + 1}"
        if any(table.name == name for table in self.tables):
            raise Unchanged(f"two of its tables are called {name}")
        described = self.describe(sql.star(source.copy()))
        if described is None:
            raise Unchanged(f"{name} refers to another of its tables")
        columns = {column.lower(): kind for column, kind in described}
        if len(columns) < len(described):
            raise Unchanged(f"two columns of {name} have the same name")
        self.tables.append(Table(source, name, columns))
        return self.tables[-1]

    def _join_using(self, name: Expr, visible: list[Table], right: Table) -> None:
        left = next((table for table in visible if name.name.lower() in table.columns), None)
        if left is None or self._merged.setdefault(name.name.lower(), left) is not left:
            raise Unchanged(f"USING ({name.name}) is ambiguous")
        cell = exp.Column(this=name.copy()) if isinstance(name, exp.Identifier) else name
        self._equalities.append(((left, cell), (right, cell)))

    def scoped(self, query: exp.Query) -> exp.Query:
        """With the user's CTEs in sight."""
        if self._with is not None:
            ours = query.args.get("with_")
            query.set("with_", self._with.copy())
            for table in list(ours.expressions) if ours else []:
                query.args["with_"].append("expressions", table)
        return query

    def describe(self, query: exp.Select) -> list[tuple[str, str]] | None:
        try:
            return self.engine.describe(self.scoped(query))
        except Rejected:
            return None

    def holders(self, column: exp.Column) -> list[Table]:
        name, qualifier = column.name.lower(), column.table.lower()
        if column.db or not isinstance(column.this, exp.Identifier):
            return []
        if not qualifier and name in self._merged:
            return [self._merged[name]]
        return [t for t in self.tables if name in t.columns and qualifier in ("", t.name)]

    def owners(self, node: Expr) -> list[Table]:
        """The tables that an expression reads: none, one, or else several."""
        found = [self.holders(column) for column in node.find_all(exp.Column)]
        if not node.find(exp.Query, exp.Lambda, exp.Star, exp.Columns) and all(
            len(f) == 1 for f in found
        ):
            return [table for table in self.tables if [table] in found]
        if (
            node.find(exp.Columns)
            or isinstance(node, exp.Star)
            or (isinstance(node, exp.Column) and node.is_star)
        ):
            raise Unchanged(f"{brief(node)} stands for several columns")
        # Subqueries, lambdas and struct fields have scopes of their own, so the database decides.
        for tables in [], *([table] for table in self.tables):
            if self.describe(
                sql.select([node.copy()], tables[0].source.copy() if tables else None)
            ):
                return tables
        return self.tables

    def identity(self, node: Expr) -> str:
        """The same for two spellings of one expression."""

        def canonical(part: Expr) -> Expr:
            found = self.holders(part) if isinstance(part, exp.Column) else []
            return sql.column(part.name.lower(), found[0].name) if len(found) == 1 else part

        node = bare(node)
        plain = node if node.find(exp.Query, exp.Lambda) else node.transform(canonical)
        return plain.sql(self.engine.dialect, comments=False)

    def type_of(self, table: Table, node: Expr) -> str:
        if (
            isinstance(node, exp.Column)
            and node.name.lower() in table.columns
            and not node.db
            and node.table.lower() in ("", table.name)
        ):
            return table.columns[node.name.lower()]
        described = self.describe(sql.select([node.copy()], table.source.copy()))
        if described is None:
            raise Unchanged(f"{brief(node)} cannot be evaluated on {table.name} alone")
        return described[0][1]

    def new_variable(self, name: str) -> int:
        self.names.append(name)
        return len(self.names) - 1

    def connect(self, conditions: list[Expr]) -> None:
        """Give each condition to its table, or turn it into a variable that two tables share."""
        for condition in conditions:
            if len(owners := self.owners(condition)) <= 1:
                (owners or self.tables)[0].filters.append(condition)
                continue
            is_equality = isinstance(condition, exp.EQ)
            sides = [bare(condition.this), bare(condition.expression)] if is_equality else []
            held = [self.owners(side) for side in sides]
            if not sides or any(len(tables) != 1 for tables in held):
                raise Unchanged(f"{brief(condition)} joins tables by more than equality")
            self._equalities.append(((held[0][0], sides[0]), (held[1][0], sides[1])))
        for members in self._classes():
            variable = self.new_variable(brief(members[0][1]))
            for table, cell in members:
                first = table.cells.setdefault(variable, cell)
                table.filters.append(
                    sql.not_null(cell.copy())
                    if first is cell
                    else sql.equal(first.copy(), cell.copy())
                )

    def _classes(self) -> list[list[tuple[Table, Expr]]]:
        """Equal cells. Across types equality is not transitive, so such a pair stays on its own."""
        pairs, classes = [], list[dict[tuple[Table, str], Expr]]()
        for pair in self._equalities:
            kinds = {self.type_of(*side) for side in pair}
            if len(kinds) > 1 and types.common_type(kinds) != "BIGINT":
                # Each side is grouped first, by an equality that may be looser: citext's, say.
                if any(isinstance(kind, sql.Native) for kind in kinds):
                    raise Unchanged(f"it joins columns of the types {' and '.join(sorted(kinds))}")
                self.casts_keys |= not types.compare_safely(kinds)
                pairs.append(list(pair))
                continue
            members = {(table, self.identity(cell)): cell for table, cell in pair}
            for other in [other for other in classes if other.keys() & members.keys()]:
                classes.remove(other)
                members = other | members
            classes.append(members)
        return [[(table, cell) for (table, _), cell in c.items()] for c in classes] + pairs
