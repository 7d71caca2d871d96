"""Aggregates as sums of products, with one factor from each table."""

import itertools
from dataclasses import dataclass, field
from functools import reduce

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.model import types
from bjt_sql.sql import Expr
from bjt_sql.tasks.query.joins import Join, Table, Unchanged, bare, brief, conjuncts

AGGREGATES = {"COUNT", "SUM", "AVG", "MEAN", "MIN", "MAX"}
_MOST_TERMS = 64


@dataclass(frozen=True, eq=False)
class Factor:
    """One table's part in a measure."""

    table: Table
    cell: Expr
    aggregate: str
    type: str | None = None
    """To which its sum is widened."""


Measure = frozenset[Factor]
"""The sum over the join of the factors' product, or one MIN or MAX. With no factors, the count."""
COUNT: Measure = frozenset()
Term = tuple[int, tuple[Expr, ...]]


def function_name(node: Expr) -> str | None:
    return node.name.upper() if isinstance(node, exp.Anonymous) else None


def is_aggregate(node: Expr) -> bool:
    return isinstance(node, exp.Filter | exp.AggFunc) or function_name(node) in AGGREGATES


@dataclass
class Aggregate:
    """COUNT reads `count`, AVG both, and the others `terms`."""

    function: str
    type: str
    terms: list[tuple[int, Measure]] = field(default_factory=list)
    count: Measure | None = None


class Measures:
    def __init__(self, join: Join) -> None:
        self._join = join
        self._factors: dict[tuple[Table, str, str], Factor] = {}
        self.floats: list[tuple[Table, Expr]] = []
        """The cells that must be finite, for a product to distribute over a sum."""

    def aggregate(self, node: Expr, kind: str) -> Aggregate:
        """`kind` is the type that the database gives it."""
        conditions = list(conjuncts(node.expression.this)) if isinstance(node, exp.Filter) else []
        call = node.this if isinstance(node, exp.Filter) else node
        name, arguments = function_name(call), call.expressions
        if (
            name not in AGGREGATES
            or len(arguments) > 1
            or any(isinstance(a, exp.Distinct | exp.Order) for a in arguments)
        ):
            raise Unchanged(f"{brief(node)} cannot be built from sums, minima and maxima")
        present: dict[Table, list[Expr]] = {}
        for condition in conditions:
            present.setdefault(self._owner(condition), []).append(condition)
        if name == "COUNT" and (not arguments or isinstance(arguments[0], exp.Star)):
            return Aggregate(name, kind, count=self._product(present, ()))
        argument = bare(arguments[0])
        if name in ("MIN", "MAX"):
            table = self._owner(argument)
            if set(present) - {table}:
                raise Unchanged(f"{brief(node)} is filtered by another table")
            cell = _only_if(present.get(table, []), argument)
            return Aggregate(name, kind, [(1, frozenset([self._factor(table, cell, name)]))])

        terms = self._expand(argument)
        # The whole is NULL as soon as any part is, so every term counts only the rows that count.
        atoms = {self._join.identity(atom): atom for _, product in terms for atom in product}
        for atom in atoms.values():
            present.setdefault(self._owner(atom), []).append(sql.not_null(atom.copy()))
        count = None if name == "SUM" else self._product(present, ())
        if name == "COUNT":
            return Aggregate(name, kind, count=count)
        kinds = {self._join.type_of(self._owner(atom), atom) for atom in atoms.values()}
        if not all(map(types.is_number, kinds - {"BOOLEAN"})) or (
            len(atoms) > 1 and "FLOAT" in kinds
        ):
            raise Unchanged(f"{brief(node)} is not of a type whose sums can be regrouped exactly")
        inexact = any(map(types.is_float, kinds))
        if inexact and len(atoms) > 1:
            self.floats += [(self._owner(atom), atom) for atom in atoms.values()]
        sums = [(sign, self._product(present, product, inexact=inexact)) for sign, product in terms]
        return Aggregate("SUM" if name == "SUM" else "AVG", kind, sums, count)

    def _owner(self, node: Expr) -> Table:
        if len(owners := self._join.owners(node)) > 1:
            raise Unchanged(f"{brief(node)} is not a sum or product of one-table expressions")
        return (owners or self._join.tables)[0]

    def _expand(self, node: Expr) -> list[Term]:
        node = bare(node)
        if len(self._join.owners(node)) <= 1:
            return [(1, (node,))]
        if isinstance(node, exp.Neg):
            return [(-sign, product) for sign, product in self._expand(node.this)]
        if isinstance(node, exp.Add | exp.Sub):
            flip = -1 if isinstance(node, exp.Sub) else 1
            return self._expand(node.this) + [
                (flip * s, p) for s, p in self._expand(node.expression)
            ]
        if (
            isinstance(node, exp.Div)
            and not node.args.get("typed")
            and self._join.engine.division == "double"
        ):
            self._owner(node.expression)
            right: list[Term] = [(1, (sql.divide(1.0, node.expression.copy()),))]
        elif isinstance(node, exp.Mul):
            right = self._expand(node.expression)
        else:
            raise Unchanged(f"{brief(node)} is not a sum or product of one-table expressions")
        terms = [
            (a * b, p + q) for (a, p), (b, q) in itertools.product(self._expand(node.this), right)
        ]
        if len(terms) > _MOST_TERMS:
            raise Unchanged(f"{brief(node)} has over {_MOST_TERMS} terms when multiplied out")
        return terms

    def _product(
        self, present: dict[Table, list[Expr]], atoms: tuple[Expr, ...], *, inexact: bool = False
    ) -> Measure:
        factors = []
        for table, conditions in present.items():
            cells, digits = [], 0
            for atom in (atom for atom in atoms if self._owner(atom) is table):
                kind = self._join.type_of(table, atom)
                digits += types.scale(kind) or 0
                cell = sql.cast(atom.copy(), "INTEGER") if kind == "BOOLEAN" else atom.copy()
                cells.append(
                    (cell, types.DOUBLE if inexact else self._exact(types.scale(kind) or 0))
                )
            if len(cells) == 1 and not inexact:
                value = cells[0][0]
            else:
                value = reduce(
                    sql.multiply, [sql.cast(*cell) for cell in cells] or [sql.literal(1)]
                )
            wide = types.DOUBLE if inexact and cells else self._exact(digits)
            factors.append(self._factor(table, _only_if(conditions, value), "SUM", wide))
        return frozenset(factors)

    def _exact(self, digits: int) -> str:
        return types.exact(digits) if digits else self._join.engine.widest_integer

    def _factor(self, table: Table, cell: Expr, aggregate: str, kind: str | None = None) -> Factor:
        key = table, self._join.identity(cell), aggregate
        return self._factors.setdefault(key, Factor(table, cell, aggregate, kind))


def _only_if(conditions: list[Expr], value: Expr) -> Expr:
    branch = sql.all_of(condition.copy() for condition in conditions), value.copy()
    return sql.case([branch]) if conditions else value.copy()
