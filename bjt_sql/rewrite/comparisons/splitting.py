"""Splitting a join's rows into disjuncts, in each of which a comparison is simply required.

Under OR, CASE or GREATEST, a comparison across tables needs every pair of values. As one of several
conditions that must all hold, it is answered by a running sum. A *disjunct* is such a list of
conditions, and no row is in two. So `p OR a.x < b.y` has the disjuncts `p` and
`p IS NOT TRUE AND a.x < b.y`, whose aggregates can be combined.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql.model import types
from bjt_sql.relational import terms
from bjt_sql.relational.inequalities import OPPOSITE, are_ordered_alike
from bjt_sql.relational.terms import NULL, Term, binary
from bjt_sql.rewrite.comparisons.recasting import is_separate, separated_conjuncts
from bjt_sql.rewrite.parsing.statement import Statement

_MOST_DISJUNCTS = 16
# These nodes are not NULL unless an operand is.
_NEVER_NULL = (exp.Literal, exp.Var, exp.Neg, exp.Add, exp.Sub, exp.Mul, exp.Cast, exp.DataType)
Alternatives = list[tuple[list[Term], Term]]
"""The values of an expression, each after the conditions for it. Elsewhere it is NULL."""


@dataclass(frozen=True)
class Disjunct:
    """A disjunct: the rows of a join that meet all these conditions."""

    conditions: list[Term]
    values: dict[Term, Term]
    """For some variables, the simpler expression that each equals in these rows."""

    def carried(self, variable: Term) -> Term | None:
        """Return the term that a message carries for a variable.

        Return None if the variable reads tables but is constant in this disjunct, and needs no
        column.
        """
        value = self.values[variable]
        return value if value.tables or not variable.tables else None


def _is_not_true(condition: Term) -> Term:
    return Term(exp.Not, this=binary(exp.Is, condition, terms.TRUE))


def negated(term: Term) -> Term | None:
    """Return p if the term is `NOT (p IS TRUE)`, or else None."""
    inner = term["this"] if term.kind is exp.Not else None
    if inner is None or inner.kind is not exp.Is or inner["negate"]:
        return None
    return inner.sides[0] if inner.sides[1] == terms.TRUE else None


def null_source(term: Term) -> Term:
    """Return the innermost expression that is NULL exactly where the term is.

    For `CAST(a.x AS BIGINT) + 1` it is `a.x`.
    """
    if term.kind is exp.Cast or (
        term.is_a(exp.Add, exp.Sub) and all(map(_is_never_null, term["expression"].walk()))
    ):
        return null_source(term["this"])
    return term


def _is_never_null(part: Term) -> bool:
    """Whether a node is a literal other than NULL, or arithmetic or a cast that makes no NULL.

    Verbatim SQL, which is a `Var`, counts only if it is an INTERVAL literal.
    """
    is_word = part.kind is exp.Var and not part["this"].upper().startswith("INTERVAL")
    return part.is_a(*_NEVER_NULL) and not is_word


class Splitter:
    """Splits conditions into disjuncts, and expressions into the values that they choose among."""

    def __init__(self, statement: Statement, *, is_wanted: bool) -> None:
        """Split at comparisons only if that `is_wanted`, and the engine has ASOF JOIN.

        Otherwise only a CASE or IF is split, into the values that are summed.
        """
        self._statement = statement
        self._splits = is_wanted and statement.engine.has_asof_join

    def conditions(self, term: Term) -> list[Term]:
        """Split a condition at its ANDs, with one table on each side of a comparison if it can."""
        return separated_conjuncts(term, self._statement)

    def is_separate(self, term: Term) -> bool:
        """Whether a term is an inequality that a running sum can take on this engine."""
        may_sum = self._statement.engine.has_asof_join or term.kind is exp.NEQ
        return may_sum and is_separate(term, self._statement)

    def disjuncts(self, conditions: Sequence[Term]) -> list[list[Term]]:
        """Return one or more disjuncts that together have the rows where all conditions hold.

        A condition stays whole if to split it would give too many disjuncts, or none.
        """
        splits = {term: self._disjuncts_of(term) for term in conditions}
        found = [[term for term in conditions if splits[term] == [[term]]]]
        for term, own in splits.items():
            if own != [[term]]:
                more = [old + new for old in found for new in own if self._is_possible(old + new)]
                fits = 0 < len(more) <= _MOST_DISJUNCTS
                found = more if fits else [[*old, term] for old in found]
        return [list(dict.fromkeys(disjunct)) for disjunct in found]

    def _disjuncts_of(self, term: Term) -> list[list[Term]]:
        """Return the disjuncts of one condition, or `[[term]]` if it is not split.

        Two forms are split: `NOT (p IS TRUE)` where p has a separate comparison, and an OR of which
        exactly one operand has one.
        """
        if len(term.tables) < 2 or not self._splits:
            return [[term]]
        if (inner := negated(term)) is not None:
            return list(self._failures(self.conditions(inner))) or [[term]]
        either = terms.operands(term, exp.Or)
        compared = [one for one in either if any(map(self.is_separate, self.conditions(one)))]
        if len(either) == 1 or len(compared) != 1:
            return [[term]]
        rest = terms.chain(exp.Or, (one for one in either if one != compared[0]))
        return [[rest], [_is_not_true(rest), *self.conditions(compared[0])]]

    def _failures(self, conditions: list[Term]) -> Iterator[list[Term]]:
        """Yield the disjuncts in which not all conditions hold, if any of them is separate.

        A comparison fails in three ways, in this order: its opposite holds, its left side is NULL,
        or only its right side is.
        """
        compared = [term for term in conditions if self.is_separate(term)]
        passed = [term for term in conditions if term not in compared]
        if compared and passed:
            yield [_is_not_true(terms.all_of(passed))]
        for term in compared:
            left, right = map(null_source, term.sides)
            opposite = binary(OPPOSITE[term.kind], *term.sides)
            only_right_is_null = [terms.not_null(left), terms.is_null(right)]
            failures = [opposite], [terms.is_null(left)], only_right_is_null
            yield from filter(self._is_possible, [passed + failure for failure in failures])
            passed = [*passed, term]

    def alternatives(self, value: Term) -> Alternatives:
        """Return the values other than NULL that an expression across tables chooses among.

        `CASE WHEN p THEN a.x ELSE b.y END` gives `a.x` under p, and `b.y` where p is not true. Any
        other expression is its own one alternative, without conditions.
        """
        found = self._branches(value) if len(value.tables) > 1 else []
        return [(required, result) for required, result in found if result != NULL] or [([], value)]

    def _branches(self, value: Term) -> Alternatives:
        """Return the branches of a CASE, IF, COALESCE, ABS, GREATEST or LEAST, NULLs included.

        The list is empty if the expression is not split.
        """
        name, arguments = value.function, value.arguments
        if name == "IF" and len(arguments) == 3:
            return self._first_match([(arguments[0], arguments[1])], arguments[2])
        if value.kind is exp.Case and not value["this"]:
            pairs = [(one["this"], one["true"]) for one in value["ifs"]]
            return self._first_match(pairs, value["default"] or NULL)
        if not self._splits:
            return []
        if name in ("COALESCE", "IFNULL"):
            pairs = [(terms.not_null(term), term) for term in arguments[:-1]]
            return self._first_match(pairs, arguments[-1])
        if name == "ABS" and types.is_exact(self._statement.type_of(arguments[0])):
            test = binary(exp.GTE, arguments[0], terms.number(0))
            return self._by_comparison(test, arguments[0], Term(exp.Neg, this=arguments[0]))
        if name in ("GREATEST", "LEAST") and len(arguments) == 2:
            a, b = sorted(arguments, key=lambda term: -len(term.tables))
            test = binary(exp.GT if name == "GREATEST" else exp.LT, a, b)
            sql_types = set(map(self._statement.type_of, arguments))
            if are_ordered_alike(sql_types) and self.is_separate(self.conditions(test)[0]):
                # These functions skip NULLs, so a is also the result where b is NULL.
                lacking = [] if b.kind is exp.Literal else [(terms.is_null(b), a)]
                return self._first_match([*lacking, (test, a)], b)
        return []

    def _by_comparison(self, comparison: Term, if_true: Term, if_false: Term) -> Alternatives:
        """Return the branches of a value that a comparison decides. A NULL comparison gives NULL.

        The list is empty unless the comparison can be recast as one that is separate.
        """
        test, *more = self.conditions(comparison)
        if more or not self.is_separate(test):
            return []
        otherwise = zip(self._failures([test]), [if_false, NULL, NULL], strict=True)
        return [([test], if_true), *otherwise]

    def _first_match(self, pairs: list[tuple[Term, Term]], default: Term) -> Alternatives:
        """Return the branches of a CASE with these (WHEN, THEN) pairs and this ELSE.

        Each branch requires that no earlier WHEN is true.
        """
        found = []
        earlier: list[Term] = []
        for condition, result in pairs:
            found.append((earlier + self.conditions(condition), result))
            earlier = [*earlier, _is_not_true(condition)]
        return [*found, (earlier, default)]

    def disjuncts_by_value(
        self, conditions: Sequence[Term], variables: Sequence[Term]
    ) -> list[Disjunct]:
        """Return the disjuncts of the conditions, split further by the values of the variables.

        A variable such as `a.x < b.y` is then TRUE, FALSE or NULL throughout each disjunct. It
        stays whole if to split it would give too many.
        """
        found = [Disjunct(disjunct, {}) for disjunct in self.disjuncts(conditions)]
        for variable in variables:
            more = [
                Disjunct(disjunct, one.values | {variable: value})
                for required, value in self._outcomes(variable)
                for one in found
                if self._is_possible(one.conditions + required)
                for disjunct in self.disjuncts(one.conditions + required)
            ]
            found = more if 0 < len(more) <= _MOST_DISJUNCTS else found
        return found

    def _outcomes(self, variable: Term) -> Alternatives:
        """Return all branches of a variable that compares across tables, NULLs included.

        Each value is cast to the variable's type. The list is empty if no separate comparison
        decides the variable, or if a value still reads several tables.
        """
        if len(variable.tables) < 2 or not self._splits:
            return []
        truths = (Term(exp.Boolean, this=value) for value in (True, False))
        found = self._branches(variable) or self._by_comparison(variable, *truths)
        compares = any(self.is_separate(term) for required, _ in found for term in required)
        if not compares or any(len(value.tables) > 1 for _, value in found):
            return []
        sql_type = self._statement.type_of(variable)
        return [(required, terms.cast(value, sql_type)) for required, value in found]

    def _is_possible(self, conditions: list[Term]) -> bool:
        """Return False if the conditions need one expression to be both NULL and not NULL."""
        not_null: set[Term] = set()
        null: set[Term] = set()
        for condition in conditions:
            inner = negated(condition)
            term = inner or condition
            if term.kind is exp.Is and term["expression"] == NULL:
                needs_null = bool(term["negate"]) == bool(inner)  # Two negations cancel.
                (null if needs_null else not_null).add(term["this"])
            elif not inner and self.is_separate(term):
                not_null.update(map(null_source, term.sides))
        return not_null.isdisjoint(null)
