"""A SELECT as groupings and aggregates over a join, with an outer query that finishes it."""

import itertools
from collections.abc import Iterator

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine
from bjt_sql.sql import Expr, unquoted
from bjt_sql.tasks.query.joins import Join, Unchanged, bare, brief, conjuncts
from bjt_sql.tasks.query.measures import function_name, is_aggregate

_CLAUSES = "with_ distinct expressions from_ joins where group having order limit offset".split()
_MOST_SETS = 4096
Grouping = frozenset[int]


def group_column(variable: int) -> str:
    return unquoted(f"bjt_group_{variable}")


def absent_column(variable: int) -> str:
    """1 where the variable is not part of the row's grouping set."""
    return unquoted(f"bjt_absent_{variable}")


def aggregate_column(index: int) -> str:
    return unquoted(f"bjt_aggregate_{index}")


def _outside_subqueries(node: Expr) -> Iterator[Expr]:
    return node.walk(prune=lambda part: isinstance(part, exp.Query))


def _has_aggregate(node: Expr) -> bool:
    return any(is_aggregate(p) or function_name(p) == "GROUPING" for p in _outside_subqueries(node))


class Select:
    def __init__(self, engine: Engine, query: exp.Query, names: list[str]) -> None:
        """`names` are those that the database gives the result's columns."""
        if not isinstance(query, exp.Select) or not query.args.get("from_"):
            raise Unchanged("it is not one plain SELECT over tables")
        parts = [*query.expressions, *filter(None, map(query.args.get, ["order", "qualify"]))]
        if any(isinstance(p, exp.Window) for part in parts for p in _outside_subqueries(part)):
            raise Unchanged("it has a window function")
        if other := sorted(
            key for key, value in query.args.items() if value and key not in _CLAUSES
        ):
            raise Unchanged(f"it has a {other[0].rstrip('s_').upper()} clause")
        if (distinct := query.args.get("distinct")) and distinct.args.get("on"):
            raise Unchanged("it has DISTINCT ON")
        if len(names) != len(query.expressions) or query.is_star:
            raise Unchanged("it selects all of a table's columns")
        self.query, self.join = query, Join(engine, query)
        self.groups: dict[str, int] = {}
        self.aggregates: dict[str, Expr] = {}
        self._aliases: dict[str, list[int]] = {}
        self._items: list[Expr] = []
        for index, item in enumerate(query.expressions):
            self._items.append(self._expanded(item.unalias()))
            if item.alias:
                self._aliases.setdefault(item.alias.lower(), []).append(index)
        where = query.args.get("where")
        conditions = [*self.join.conditions, *conjuncts(where.this if where else None)]
        self.join.connect([self._expanded(condition) for condition in conditions])
        self.sets = self._grouping_sets()
        self.outer = self._outer(names)

    def _aliased(self, node: Expr) -> int | None:
        """The select item that a bare name may stand for."""
        is_bare = isinstance(node, exp.Column) and not node.table
        found = self._aliases.get(node.name.lower(), []) if is_bare else []
        if len(found) > 1:
            raise Unchanged(f"two of its columns are called {node.name}")
        return found[0] if found else None

    def _expanded(self, node: Expr) -> Expr:
        """With each name that is no table's column replaced by the select item that has it."""
        root = exp.Paren(this=node.copy())
        for part in list(root.walk(prune=lambda p: isinstance(p, exp.Query | exp.Lambda))):
            if (
                isinstance(part, exp.Column)
                and not self.join.holders(part)
                and (index := self._aliased(part)) is not None
            ):
                part.replace(exp.Paren(this=self._items[index].copy()))
        return bare(root)

    def _group(self, node: Expr) -> int:
        if (identity := self.join.identity(node)) not in self.groups:
            if len(owners := self.join.owners(node)) > 1:
                raise Unchanged(f"it groups by {brief(node)}, which reads several tables")
            self.groups[identity] = self.join.new_variable(brief(node))
            (owners or self.join.tables)[0].cells[self.groups[identity]] = bare(node)
        return self.groups[identity]

    def _grouping_sets(self) -> list[Grouping]:
        group, having = self.query.args.get("group"), self.query.args.get("having")
        plain = [item for item in self._items if not _has_aggregate(item)]
        if group is None:
            if len(plain) < len(self._items) or having:
                return [frozenset()]
            if not self.query.args.get("distinct"):
                raise Unchanged("it neither aggregates nor is DISTINCT, so it needs every row")
            if not (cells := [cell for item in plain for cell in self._one_table_parts(item)]):
                raise Unchanged("it selects only constants")
            return [frozenset(map(self._group, cells))]
        if group.args.get("all") is False:
            raise Unchanged("it has GROUP BY DISTINCT")
        if group.args.get("all"):
            chosen = frozenset(self._group(item) for item in plain if self.join.owners(item))
            if not chosen and len(plain) == len(self._items):
                raise Unchanged("it selects only constants")
            return [chosen]
        if any(value for key, value in group.args.items() if key != "expressions"):
            raise Unchanged(f"{brief(group)} is not standard SQL")
        return self._crossed(group.expressions)

    def _one_table_parts(self, node: Expr) -> Iterator[Expr]:
        if len(owners := self.join.owners(node)) == 1:
            yield node
        elif owners and not isinstance(node, exp.Query | exp.Lambda | exp.Column):
            for part in node.iter_expressions():
                if part.find(exp.Column):
                    yield from self._one_table_parts(part)

    def _crossed(self, elements: list[Expr]) -> list[Grouping]:
        sets: list[Grouping] = [frozenset()]
        for element in elements:
            sets = [a | b for a, b in itertools.product(sets, self._sets_of(element))]
            if len(sets) > _MOST_SETS:
                raise Unchanged(f"it has over {_MOST_SETS} grouping sets")
        return sets

    def _sets_of(self, element: Expr) -> list[Grouping]:
        element = bare(element)
        if isinstance(element, exp.GroupingSets):
            return [one for part in element.expressions for one in self._sets_of(part)]
        if isinstance(element, exp.Tuple):
            return self._crossed(element.expressions)
        if isinstance(element, exp.Rollup | exp.Cube):
            parts = [self._sets_of(part)[0] for part in element.expressions]
            if not parts or 2 ** len(parts) > _MOST_SETS:
                raise Unchanged(f"{brief(element)} has no parts, or too many")
            counts = range(len(parts), -1, -1)
            rolled = isinstance(element, exp.Rollup)
            chosen = (
                [parts[:n] for n in counts]
                if rolled
                else [list(c) for n in counts for c in itertools.combinations(parts, n)]
            )
            return [frozenset().union(*some) for some in chosen]
        if isinstance(element, exp.Literal) and element.is_int:
            return [frozenset([self._group(self._items[int(element.name) - 1])])]
        if isinstance(element, exp.PositionalColumn):
            raise Unchanged(f"it groups by {brief(element)}")
        return [frozenset([self._group(self._expanded(element))])]

    def _outer(self, names: list[str]) -> exp.Select:
        """The query over one row for each group. It still lacks its FROM clause."""
        items = zip(self._items, names, strict=True)
        outer = sql.select([sql.named(self._grouped(item), n) for item, n in items])
        if having := self.query.args.get("having"):
            outer.set("where", exp.Where(this=self._grouped(having.this, late=True)))
        for clause in "distinct", "order", "limit", "offset":
            outer.set(clause, part.copy() if (part := self.query.args.get(clause)) else None)
        for ordered in order.expressions if (order := outer.args.get("order")) else []:
            ordered.set("this", self._sort_key(ordered.this))
        return outer

    def _sort_key(self, key: Expr) -> Expr:
        key = bare(key)
        if isinstance(key, exp.Literal | exp.Var):
            return key
        if (index := self._aliased(key)) is None:
            # By position where it can be, as SELECT DISTINCT demands.
            identities = [self.join.identity(item) for item in self._items]
            if (identity := self.join.identity(key)) not in identities:
                return self._grouped(key, late=True)
            index = identities.index(identity)
        return sql.literal(index + 1)

    def _grouped(self, node: Expr, *, late: bool = False) -> Expr:
        """In terms of groups and aggregates. `late` clauses may use the select items' names."""
        if late:
            self._check_unambiguous(node)
        if isinstance(node, exp.Paren):
            return exp.Paren(this=self._grouped(node.this, late=late))
        if is_aggregate(node):
            node = self._expanded(node)
            self.aggregates.setdefault(identity := self.join.identity(node), node)
            return sql.column(aggregate_column(list(self.aggregates).index(identity)))
        if function_name(node) in ("GROUPING", "GROUPING_ID"):
            return self._grouping(node)
        if (
            node.find(exp.Column)
            and (variable := self.groups.get(self.join.identity(node))) is not None
        ):
            return sql.column(group_column(variable))
        if late and (index := self._aliased(node)) is not None:
            return exp.Paren(this=self._grouped(self._items[index]))
        if isinstance(node, exp.Column | exp.Query | exp.Lambda | exp.PositionalColumn):
            if isinstance(node, exp.Query) and not self.join.owners(
                exp.Exists(this=node.unnest().copy())
            ):
                return node.copy()
            raise Unchanged(
                f"{brief(node)} is neither grouped nor in an aggregate that can be rewritten"
            )
        if (
            not node.find(exp.Column)
            and (variable := self.groups.get(self.join.identity(node))) is not None
            and len(self.sets) > 1
        ):
            raise Unchanged(f"it has the constant {brief(node)} in a grouping set")
        copy = node.copy()
        for part in list(copy.iter_expressions()):
            part.replace(self._grouped(part, late=late))
        return copy

    def _check_unambiguous(self, node: Expr) -> None:
        """Databases differ on a name that is both a select item's and a grouped column's."""
        if (index := self._aliased(node)) is None or not isinstance(node, exp.Column):
            return
        identity = self.join.identity(node)
        if (
            self.join.holders(node)
            and identity != self.join.identity(self._items[index])
            and any(identity in g for g in self.groups)
        ):
            raise Unchanged(f"{node.name} is both a column and an alias")

    def _grouping(self, call: Expr) -> Expr:
        bits = []
        for place, argument in enumerate(reversed(call.expressions)):
            if (variable := self.groups.get(self.join.identity(self._expanded(argument)))) is None:
                raise Unchanged(f"{brief(argument)} is not among its groups")
            bits.append(sql.multiply(sql.column(absent_column(variable)), 1 << place))
        if not bits:
            raise Unchanged("it has GROUPING() without arguments")
        return sql.cast(sql.balanced(sql.add, bits), self.join.engine.grouping_type)
