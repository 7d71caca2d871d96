"""Dividing a join's rows into disjoint cases, in each of which a comparison is simply required.

Under OR, CASE or GREATEST, a comparison across tables needs every pair of values. As one of several
conditions that must all hold, it is answered by a running sum.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

from sqlglot import exp

from bjt_sql.model import types
from bjt_sql.relational import terms
from bjt_sql.relational.inequalities import OPPOSITE, are_ordered_alike
from bjt_sql.relational.terms import NULL, Term, binary
from bjt_sql.rewrite.comparisons.recasting import all_separated, is_separate
from bjt_sql.rewrite.parsing.statement import Statement

_MOST_CASES = 16
_NEVER_NULL = (exp.Literal, exp.Var, exp.Neg, exp.Add, exp.Sub, exp.Mul, exp.Cast, exp.DataType)
Alternatives = list[tuple[list[Term], Term]]
"""The values that an expression takes, each with its conditions. Elsewhere it is NULL."""


@dataclass(frozen=True)
class Case:
    conditions: list[Term]
    values: dict[Term, Term]
    """What some variables come to in it."""

    def carried(self, variable: Term) -> Term | None:
        """What a message has for it. A constant needs none."""
        value = self.values[variable]
        return value if value.tables or not variable.tables else None


def is_not_true(condition: Term) -> Term:
    return Term(exp.Not, this=binary(exp.Is, condition, terms.TRUE))


def negated(term: Term) -> Term | None:
    """The condition of an `is_not_true`."""
    inner = term["this"] if term.kind is exp.Not else None
    is_true = inner is not None and inner.kind is exp.Is and inner.sides[1] == terms.TRUE
    return inner["this"] if inner and is_true and not inner["negate"] else None


def null_with(cell: Term) -> Term:
    """The innermost expression that is NULL exactly where it is."""
    if cell.kind is exp.Cast or (
        cell.is_a(exp.Add, exp.Sub) and all(map(_is_never_null, cell["expression"].walk()))
    ):
        return null_with(cell["this"])
    return cell


def _is_never_null(part: Term) -> bool:
    is_word = part.kind is exp.Var and not part["this"].upper().startswith("INTERVAL")
    return part.is_a(*_NEVER_NULL) and not is_word


def _is_null(cell: Term) -> Term:
    return binary(exp.Is, cell, NULL)


class Splitter:
    def __init__(self, statement: Statement, *, is_wanted: bool) -> None:
        """Unless it `is_wanted`, only a CASE is divided, into the values that are summed."""
        self._statement, self._splits = statement, is_wanted and statement.engine.has_asof_join

    def conditions(self, term: Term) -> list[Term]:
        return all_separated(term, self._statement)

    def is_separate(self, term: Term) -> bool:
        may_sum = self._statement.engine.has_asof_join or term.kind is exp.NEQ
        return may_sum and is_separate(term, self._statement)

    def cases(self, conditions: Sequence[Term]) -> list[list[Term]]:
        """The cases in which all these hold. There is at least one."""
        options = {term: self._options(term) for term in conditions}
        found = [[term for term in conditions if options[term] == [[term]]]]
        for term, own in options.items():
            if own != [[term]]:
                more = [
                    case + one for case in found for one in own if self._is_possible(case + one)
                ]
                fits = 0 < len(more) <= _MOST_CASES
                found = more if fits else [[*case, term] for case in found]
        return [list(dict.fromkeys(case)) for case in found]

    def _options(self, term: Term) -> list[list[Term]]:
        if len(term.tables) < 2 or not self._splits:
            return [[term]]
        if (inner := negated(term)) is not None:
            return list(self._failing(self.conditions(inner))) or [[term]]
        either = [one for one in term.walk(stop=_is_not_or) if _is_not_or(one)]
        compared = [one for one in either if any(map(self.is_separate, self.conditions(one)))]
        if len(either) == 1 or len(compared) != 1:
            return [[term]]
        rest = reduce(lambda a, b: binary(exp.Or, a, b), (t for t in either if t != compared[0]))
        return [[rest], [is_not_true(rest), *self.conditions(compared[0])]]

    def _failing(self, conditions: list[Term]) -> Iterator[list[Term]]:
        """The cases in which not all of them hold, if any is a comparison across tables."""
        compared = [term for term in conditions if self.is_separate(term)]
        passed = [term for term in conditions if term not in compared]
        if compared and passed:
            yield [is_not_true(terms.all_of(passed))]
        for term in compared:
            left, right = map(null_with, term.sides)
            failures = [binary(OPPOSITE[term.kind], *term.sides)], [_is_null(left)]
            for failure in *failures, [terms.not_null(left), _is_null(right)]:
                if self._is_possible(case := passed + failure):
                    yield case
            passed = [*passed, term]

    def alternatives(self, value: Term) -> Alternatives:
        """Of an expression of several tables that chooses among values. Any other has one."""
        found = self._alternatives(value) if len(value.tables) > 1 else []
        return [(some, result) for some, result in found if result != NULL] or [([], value)]

    def _alternatives(self, value: Term) -> Alternatives:
        name, cells = value.function, value.arguments
        if name == "IF" and len(cells) == 3:
            return self._first_of([(cells[0], cells[1])], cells[2])
        if value.kind is exp.Case and not value["this"]:
            pairs = [(one["this"], one["true"]) for one in value["ifs"]]
            return self._first_of(pairs, value["default"] or NULL)
        if not self._splits:
            return []
        if name in ("COALESCE", "IFNULL"):
            return self._first_of([(terms.not_null(cell), cell) for cell in cells[:-1]], cells[-1])
        if name == "ABS" and types.scale(self._statement.type_of(cells[0])) is not None:
            test = binary(exp.GTE, cells[0], terms.number(0))
            return self._either(test, cells[0], Term(exp.Neg, this=cells[0]))
        if name in ("GREATEST", "LEAST") and len(cells) == 2:
            a, b = sorted(cells, key=lambda cell: -len(cell.tables))
            test = binary(exp.GT if name == "GREATEST" else exp.LT, a, b)
            kinds = set(map(self._statement.type_of, cells))
            if are_ordered_alike(kinds) and self.is_separate(self.conditions(test)[0]):
                # NULLs are skipped.
                lacking = [] if b.kind is exp.Literal else [(_is_null(b), a)]
                return self._first_of([*lacking, (test, a)], b)
        return []

    def _either(self, comparison: Term, if_true: Term, if_false: Term) -> Alternatives:
        test, *more = self.conditions(comparison)
        if more or not self.is_separate(test):
            return []
        return [([test], if_true), *zip(self._failing([test]), [if_false, NULL, NULL], strict=True)]

    def _first_of(self, pairs: list[tuple[Term, Term]], default: Term) -> Alternatives:
        found, earlier = [], list[Term]()
        for condition, result in pairs:
            found.append((earlier + self.conditions(condition), result))
            earlier = [*earlier, is_not_true(condition)]
        return [*found, (earlier, default)]

    def by_value(self, conditions: Sequence[Term], variables: Sequence[Term]) -> list[Case]:
        """Divided further, so that no variable is left with a comparison across tables."""
        found = [Case(case, {}) for case in self.cases(conditions)]
        for variable in variables:
            more = [
                Case(case, one.values | {variable: value})
                for some, value in self._outcomes(variable)
                for one in found
                if self._is_possible(one.conditions + some)
                for case in self.cases(one.conditions + some)
            ]
            found = more if 0 < len(more) <= _MOST_CASES else found
        return found

    def _outcomes(self, variable: Term) -> Alternatives:
        """All of them, NULL included, if it compares across tables."""
        if len(variable.tables) < 2 or not self._splits:
            return []
        truths = (Term(exp.Boolean, this=value) for value in (True, False))
        found = self._alternatives(variable) or self._either(variable, *truths)
        compares = any(self.is_separate(term) for some, _ in found for term in some)
        if not compares or any(len(value.tables) > 1 for _, value in found):
            return []
        kind = self._statement.type_of(variable)
        return [(some, terms.cast(value, kind)) for some, value in found]

    def _is_possible(self, conditions: list[Term]) -> bool:
        """Unless they need one cell to be both NULL and not NULL."""
        present: set[Term] = set()
        absent: set[Term] = set()
        for term in conditions:
            is_failed = (inner := negated(term)) is not None
            term = inner or term
            if term.kind is exp.Is and term["expression"] == NULL:
                (present if bool(term["negate"]) != is_failed else absent).add(term["this"])
            elif not is_failed and self.is_separate(term):
                present.update(map(null_with, term.sides))
        return present.isdisjoint(absent)


def _is_not_or(term: Term) -> bool:
    return term.kind is not exp.Or
