"""Sums over a join as sums of products, with at most one factor for each set of tables.

`SUM((a.x - b.y) * a.z)` is multiplied out to the products `a.x * a.z` and `-(b.y * a.z)`. The
expressions that a product multiplies are its *atoms*, and each product becomes a measure.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence

from sqlglot import exp

from bjt_sql.model import types
from bjt_sql.relational import terms
from bjt_sql.relational.measures import Factor, Measure
from bjt_sql.relational.terms import CannotRewrite, Table, Term
from bjt_sql.rewrite.comparisons.differences import as_difference
from bjt_sql.rewrite.parsing.statement import Statement

_MOST_PRODUCTS = 64
_ONE = terms.cast(terms.ONE, types.DOUBLE)
Product = tuple[int, tuple[Term, ...]]
"""A sign, and the atoms that are multiplied."""


class Measures:
    """Builds a SELECT's measures, and records what `Sizes.measure` must find out for them."""

    def __init__(self, statement: Statement, anchor: Table, centres: Mapping[Term, float]) -> None:
        """Take the table at which constants enter, `anchor`, which every joined row must have.

        `centres` has a typical value for each of `cancelling` that is large beside its spread. It
        is empty until the tables have been measured.
        """
        self._statement, self._type_of = statement, statement.type_of
        self._anchor, self._centres = frozenset([anchor]), centres
        self.cancelling: dict[Term, None] = {}
        """The expressions whose sums of doubles are subtracted from others, and may lose digits."""
        self.floats: dict[Term, None] = {}
        """The expressions that must be finite, for a product to distribute over a sum."""

    def extreme(self, aggregate: str, term: Term) -> Measure:
        """Return the measure for a term's MIN, MAX or other aggregate that ignores repeats."""
        return frozenset([Factor(term, term.tables or self._anchor, aggregate)])

    def count(self, conditions: Iterable[Term]) -> Measure:
        """Return the measure that counts the joined rows that meet the conditions."""
        return self.product(conditions, ())

    def expanded(self, term: Term) -> tuple[list[Product], list[Term]]:
        """Return the products that add up to a term, and the conditions for it not to be NULL.

        Atoms that must be finite for this to hold are added to `floats`.
        """
        is_inexact = len(term.tables) > 1 and types.is_float(self._type_of(term))
        products = self._multiply_out(term, is_inexact)
        atoms = list(dict.fromkeys(atom for _, product in products for atom in product))
        if len(atoms) > 1 and any(types.is_float(self._type_of(atom)) for atom in atoms):
            if any(len(atom.tables) > 1 for atom in atoms):  # No scan can show that it is finite.
                products, atoms = [(1, (term,))], [term]
            else:
                self.floats |= dict.fromkeys(a for a in atoms if types.is_float(self._type_of(a)))
        return products, [terms.not_null(atom) for atom in atoms if atom.kind is not exp.Literal]

    def _multiply_out(self, term: Term, is_inexact: bool) -> list[Product]:
        """Return a term as a sum of products. `is_inexact` says that they are summed as doubles.

        What cannot be multiplied out is one atom, whose parts are carried until their tables meet.
        """
        whole: list[Product] = [(1, (term,))]
        if len(term.tables) <= 1:
            return whole
        term = as_difference(term, self._statement)
        if not term.is_a(exp.Neg, exp.Add, exp.Sub, exp.Mul, exp.Div):
            return whole
        # A product of FLOATs is rounded in each row.
        operand_types = {self._type_of(part) for part in term.children}
        if not all(map(types.is_number, operand_types)) or "FLOAT" in operand_types:
            return whole
        if is_inexact and term.kind is exp.Sub and all(len(s.tables) == 1 for s in term.sides):
            term = terms.binary(exp.Sub, *self.centred(*term.sides))
        left = self._multiply_out(term["this"], is_inexact)
        if term.kind is exp.Neg:
            return [(-sign, product) for sign, product in left]
        if term.kind is exp.Div:
            if term["typed"] or self._statement.engine.semantics.division != "double":
                return whole
            right: list[Product] = [(1, (terms.binary(exp.Div, _ONE, term["expression"]),))]
        else:
            right = self._multiply_out(term["expression"], is_inexact)
        if term.is_a(exp.Add, exp.Sub):
            flip = -1 if term.kind is exp.Sub else 1
            return left + [(flip * sign, product) for sign, product in right]
        if is_inexact and min(len(left), len(right)) > 1:
            return whole  # Multiplied out, the square of a small difference has no digit left.
        products = [(a * b, p + q) for (a, p), (b, q) in itertools.product(left, right)]
        return products if len(products) <= _MOST_PRODUCTS else whole

    def centred(self, *values: Term) -> Sequence[Term]:
        """Return each value less the centre of the first, or unchanged if that has no centre.

        Their sums then keep the digits in which they differ. The first is added to `cancelling`.
        """
        self.cancelling[values[0]] = None
        if not (centre := self._centres.get(values[0])):
            return values
        shift = terms.number(int(centre))
        if any(types.is_float(self._type_of(value)) for value in values):
            # So an exact number is rounded first, as it is when it meets a double.
            shift = terms.cast(terms.text(repr(centre)), types.DOUBLE)
        return [terms.binary(exp.Sub, value, shift) for value in values]

    def product(
        self,
        conditions: Iterable[Term],
        atoms: Sequence[Term],
        *,
        inexact: bool = False,
        aggregate: str = "SUM",
    ) -> Measure:
        """Return the measure that sums the atoms' product over the rows that meet the conditions.

        Atoms and conditions that read the same tables make one factor, such as `CASE WHEN a.ok THEN
        a.x * a.z END`. With `inexact`, atoms are multiplied as doubles. `aggregate` adds them up.
        """
        # A NULL factor leaves its row out by itself.
        implied = set(map(terms.not_null, atoms))
        conditions = [term for term in dict.fromkeys(conditions) if term not in implied]
        entry = {t: t.tables or self._anchor for t in (*conditions, *atoms)}
        factors = []
        for tables in dict.fromkeys(entry.values()):
            own_atoms = [atom for atom in atoms if entry[atom] == tables]
            value, sum_type = self._multiplied(own_atoms, inexact=inexact)
            value = terms.only_if([term for term in conditions if entry[term] == tables], value)
            factors.append(Factor(value, tables, aggregate if own_atoms else "SUM", sum_type))
        return frozenset(factors)

    def _multiplied(self, atoms: list[Term], *, inexact: bool) -> tuple[Term, str]:
        """Return the atoms' product, or 1 if there are none, and the SQL type of its sum."""
        operands, digits = [], 0
        for atom in atoms:
            atom_type = self._type_of(atom)
            if atom_type == "BOOLEAN":
                atom = terms.cast(atom, "INTEGER")
            elif not types.is_number(atom_type):
                raise CannotRewrite(f"{atom} is not of a type whose sums can be regrouped exactly")
            scale = types.scale(atom_type) or 0
            digits += scale
            if inexact or len(atoms) > 1:
                atom = terms.cast(atom, types.DOUBLE if inexact else self._exact_type(scale))
            operands.append(atom)
        value = terms.chain(exp.Mul, operands or [terms.ONE])
        return value, types.DOUBLE if inexact and atoms else self._exact_type(digits)

    def _exact_type(self, digits: int) -> str:
        """Return the widest exact type that has this many digits after the point."""
        return types.exact(digits) if digits else self._statement.engine.widest_integer
