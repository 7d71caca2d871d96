"""Sums over a join as sums of products, with at most one factor for each set of tables."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce

from sqlglot import exp

from bjt_sql.model import types
from bjt_sql.relational import terms
from bjt_sql.relational.measures import Factor, Measure
from bjt_sql.relational.terms import CannotRewrite, Table, Tables, Term
from bjt_sql.rewrite.comparisons.differences import as_difference
from bjt_sql.rewrite.parsing.statement import Statement

_MOST_TERMS = 64
_ONE = terms.cast(terms.ONE, types.DOUBLE)
Product = tuple[int, tuple[Term, ...]]
"""A sign, and the expressions that are multiplied."""


class Measures:
    def __init__(self, statement: Statement, anchor: Table, centres: Mapping[Term, float]) -> None:
        """`anchor` is a table of every joined row, which takes the constants. `centres` has a
        typical value for each of `cancelling` that is large beside its spread."""
        self._centres = centres
        self.cancelling: dict[Term, None] = {}
        """The cells whose sums of doubles are subtracted from others."""
        self._statement, self._anchor = statement, frozenset([anchor])
        self._type_of = statement.type_of
        self.floats: dict[Term, None] = {}
        """The cells that must be finite, for a product to distribute over a sum."""

    def single(self, aggregate: str, term: Term) -> Measure:
        return frozenset([Factor(term, term.tables or self._anchor, aggregate)])

    def count(self, conditions: Iterable[Term]) -> Measure:
        return self.product(conditions, ())

    def expanded(self, term: Term) -> tuple[list[Product], list[Term]]:
        """Its products, and the conditions under which it is not NULL."""
        is_inexact = len(term.tables) > 1 and types.is_float(self._type_of(term))
        products = self._expand(term, is_inexact)
        atoms = list(dict.fromkeys(atom for _, product in products for atom in product))
        if len(atoms) > 1 and any(types.is_float(self._type_of(atom)) for atom in atoms):
            if any(len(atom.tables) > 1 for atom in atoms):
                products, atoms = [(1, (term,))], [term]
            else:
                self.floats |= dict.fromkeys(a for a in atoms if types.is_float(self._type_of(a)))
        return products, [terms.not_null(atom) for atom in atoms if atom.kind is not exp.Literal]

    def _expand(self, term: Term, is_inexact: bool) -> list[Product]:
        """What cannot be multiplied out stays whole, and its parts are carried until they meet."""
        whole: list[Product] = [(1, (term,))]
        if len(term.tables) <= 1:
            return whole
        term = as_difference(term, self._statement)
        if not term.is_a(exp.Neg, exp.Add, exp.Sub, exp.Mul, exp.Div):
            return whole
        # A product of FLOATs is rounded in each row.
        kinds = {self._type_of(part) for part in term.children}
        if not all(map(types.is_number, kinds)) or "FLOAT" in kinds:
            return whole
        if is_inexact and term.kind is exp.Sub and all(len(s.tables) == 1 for s in term.sides):
            term = terms.binary(exp.Sub, *self.centred(*term.sides))
        left = self._expand(term["this"], is_inexact)
        if term.kind is exp.Neg:
            return [(-sign, product) for sign, product in left]
        if term.kind is exp.Div:
            if term["typed"] or self._statement.engine.semantics.division != "double":
                return whole
            right: list[Product] = [(1, (terms.binary(exp.Div, _ONE, term["expression"]),))]
        else:
            right = self._expand(term["expression"], is_inexact)
        if term.is_a(exp.Add, exp.Sub):
            flip = -1 if term.kind is exp.Sub else 1
            return left + [(flip * sign, product) for sign, product in right]
        if is_inexact and min(len(left), len(right)) > 1:
            return whole  # Multiplied out, the square of a small difference has no digit left.
        found = [(a * b, p + q) for (a, p), (b, q) in itertools.product(left, right)]
        return found if len(found) <= _MOST_TERMS else whole

    def centred(self, *cells: Term) -> Sequence[Term]:
        """Each less one constant, so that their sums keep the digits in which they differ."""
        self.cancelling[cells[0]] = None
        if not (centre := self._centres.get(cells[0])):
            return cells
        shift = terms.number(int(centre))
        if any(types.is_float(self._type_of(cell)) for cell in cells):
            # So an exact number is rounded first, as it is when it meets a double.
            shift = terms.cast(terms.text(repr(centre)), types.DOUBLE)
        return [terms.binary(exp.Sub, cell, shift) for cell in cells]

    def product(
        self,
        conditions: Iterable[Term],
        atoms: Sequence[Term],
        *,
        inexact: bool = False,
        aggregate: str = "SUM",
    ) -> Measure:
        """The sum of the atoms' product, over the joined rows that meet the conditions."""
        by_tables: dict[Tables, tuple[list[Term], list[Term]]] = {}
        # A NULL factor leaves its row out by itself.
        implied = set(map(terms.not_null, atoms))
        for side, some in enumerate(
            [dict.fromkeys(c for c in conditions if c not in implied), atoms]
        ):
            for term in some:
                by_tables.setdefault(term.tables or self._anchor, ([], []))[side].append(term)
        factors = []
        for tables, (own, cells) in by_tables.items():
            value, kind = self._multiplied(cells, inexact=inexact)
            factors.append(
                Factor(terms.only_if(own, value), tables, aggregate if cells else "SUM", kind)
            )
        return frozenset(factors)

    def _multiplied(self, atoms: list[Term], *, inexact: bool) -> tuple[Term, str]:
        """Their product, and the type of its sum."""
        cells, digits = [], 0
        for atom in atoms:
            if (kind := self._type_of(atom)) == "BOOLEAN":
                atom = terms.cast(atom, "INTEGER")
            elif not types.is_number(kind):
                raise CannotRewrite(f"{atom} is not of a type whose sums can be regrouped exactly")
            digits += (scale := types.scale(kind) or 0)
            is_alone = len(atoms) == 1 and not inexact
            cells.append(
                atom
                if is_alone
                else terms.cast(atom, types.DOUBLE if inexact else self._exact(scale))
            )
        value = reduce(lambda a, b: terms.binary(exp.Mul, a, b), cells or [terms.ONE])
        return value, types.DOUBLE if inexact and cells else self._exact(digits)

    def _exact(self, digits: int) -> str:
        return types.exact(digits) if digits else self._statement.engine.widest_integer
