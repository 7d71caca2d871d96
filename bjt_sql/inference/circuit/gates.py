"""The gates of an arithmetic circuit: sums and products of a case's cells, each built once.

Every gate knows bounds on its logarithm where it is not zero. It stays a plain double while those
prove it safe, and is otherwise held as a logarithm.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.inference.case_problems import Configuration
from bjt_sql.sql import Expr

RANGE = 660.0
# Not -inf, which some databases refuse, and which turns differences into NaN.
LOG_ZERO = -1e280


@dataclass(eq=False, repr=False, slots=True)
class Gate:
    build: Callable[..., Expr]
    operands: tuple["Gate", ...]
    low: float
    high: float
    is_log: bool = False
    is_constant: bool = False
    is_one: bool = False


def is_possible(logarithm: Expr) -> Expr:
    return sql.less(LOG_ZERO / 2, logarithm)


def exponential(logarithm: Expr) -> Expr:
    """0 for what would underflow, which is an error in some databases."""
    fits = sql.less(-700, logarithm)
    return sql.when(fits, exp.Exp(this=logarithm.copy()), 0.0)


class Circuit:
    def __init__(self) -> None:
        self._gates: dict[object, Gate] = {}
        self.reread: set[Gate] = set()
        """The gates that one expression reads more than once."""

    def _gate(self, key: object, make: Callable[[], Gate]) -> Gate:
        if key not in self._gates:
            self._gates[key] = make()
        return self._gates[key]

    def constant(self, mantissa: float, exponent: int = 0) -> Gate:
        logarithm = math.log(mantissa) + exponent * math.log(2)
        is_log = abs(logarithm) >= RANGE
        value = logarithm if is_log else math.ldexp(mantissa, exponent)
        gate = Gate(lambda: sql.literal(value), (), logarithm, logarithm, is_log, is_constant=True)
        gate.is_one = not is_log and value == 1
        return self._gate((value, is_log), lambda: gate)

    def column(
        self, table: str, name: str, low: float = 0.0, high: float = 0.0, *, is_log: bool = False
    ) -> Gate:
        return self._gate(
            (table, name), lambda: Gate(lambda: sql.column(name, table), (), low, high, is_log)
        )

    def extended(self, mantissa: Gate, exponent: Gate, *, low: float, high: float) -> Gate:
        """The logarithm of mantissa * 2^exponent."""

        def build(logarithm: Expr, power: Expr) -> Expr:
            return sql.add(logarithm, sql.multiply(power, math.log(2)))

        return Gate(build, (self.logarithm(mantissa), exponent), low, high, True)

    def indicator(self, code: Gate, position: int, *, or_blank: bool = False) -> Gate:
        def build(cell: Expr) -> Expr:
            blank = [sql.less(cell.copy(), 0)] if or_blank else []
            holds = sql.any_of([*blank, sql.equal(cell, position)])
            return sql.cast(sql.cast(holds, "INTEGER"), "DOUBLE")

        return self._gate((code, position, or_blank), lambda: Gate(build, (code,), 0.0, 0.0))

    def derived(self, build: Callable[..., Expr], *operands: Gate) -> Gate:
        """A result, which may use each operand several times."""
        self.reread.update(operands)
        return Gate(build, operands, 0.0, 0.0)

    def nothing(self, value: float | None) -> Gate:
        """A result that is zero or NULL for every case."""
        gate = Gate(lambda: sql.cast(value, "DOUBLE"), (), 0.0, 0.0, is_constant=True)
        return self._gate(("nothing", value), lambda: gate)

    def log_likelihood(self, total: Gate | None) -> Gate:
        """NULL where the total is zero."""
        if total is None:
            return self.nothing(None)
        return self.derived(lambda x: sql.when(is_possible(x), x.copy()), self.logarithm(total))

    def logarithm(self, gate: Gate) -> Gate:
        def build(value: Expr) -> Expr:
            positive = sql.less(0, value)
            return sql.when(positive, exp.Ln(this=value.copy()), LOG_ZERO)

        if gate.is_log:
            return gate
        self.reread.add(gate)
        return self._gate(("log", gate), lambda: Gate(build, (gate,), gate.low, gate.high, True))

    def product(self, a: Gate, b: Gate) -> Gate:
        if a.is_one or b.is_one:
            return b if a.is_one else a
        low, high = a.low + b.low, a.high + b.high
        is_log = a.is_log or b.is_log or max(-low, high) >= RANGE
        operands = (self.logarithm(a), self.logarithm(b)) if is_log else (a, b)
        build = sql.add if is_log else sql.multiply
        return self._gate(
            ("product", frozenset([a, b])), lambda: Gate(build, operands, low, high, is_log)
        )

    def sum_of_products(self, pairs: Iterable[tuple[Gate, Gate]]) -> Gate:
        """Terms that share a constant are added up before they are multiplied by it."""
        by_constant: dict[Gate, list[Gate]] = {}
        terms = []
        for a, b in pairs:
            if a.is_constant or b.is_constant:
                by_constant.setdefault(a if a.is_constant else b, []).append(
                    b if a.is_constant else a
                )
            else:
                terms.append(self.product(a, b))
        return self.sum([*terms, *(self.product(c, self.sum(n)) for c, n in by_constant.items())])

    def share(self, part: Gate, whole: Gate) -> Gate:
        if whole.is_log or whole.high - part.low > 700:
            logs = self.logarithm(part), self.logarithm(whole)
            return self.derived(lambda a, b: exponential(sql.subtract(a, b)), *logs)
        divisor = self._gate(
            ("divisor", whole), lambda: self.derived(lambda x: sql.call("NULLIF", x, 0), whole)
        )
        return Gate(sql.divide, (part, divisor), 0.0, 0.0)

    def sum(self, terms: Sequence[Gate]) -> Gate:
        if len(terms) == 1:
            return terms[0]
        low, high = min(t.low for t in terms), max(t.high for t in terms) + math.log(len(terms))

        def plain() -> Gate:
            return Gate(lambda *values: sql.balanced(sql.add, values), tuple(terms), low, high)

        def in_logs() -> Gate:
            logs = tuple(map(self.logarithm, terms))
            top = Gate(lambda *values: sql.call("GREATEST", *values), logs, low, high, True)
            self.reread.update([top, *logs])
            return Gate(_log_of_sum, (top, *logs), low, high, True)

        safe = high < RANGE and not any(term.is_log for term in terms)
        return self._gate(("sum", frozenset(Counter(terms).items())), plain if safe else in_logs)


def _log_of_sum(top: Expr, *logs: Expr) -> Expr:
    terms = [
        exp.Exp(this=sql.call("GREATEST", sql.subtract(log, top.copy()), -700)) for log in logs
    ]
    return sql.add(top, exp.Ln(this=sql.balanced(sql.add, list[Expr](terms))))


@dataclass(frozen=True)
class Entries:
    """A message, or one row of it, without its zeros."""

    variables: Sequence[int]
    gates: Mapping[Configuration, Gate]


def identity(circuit: Circuit) -> Entries:
    return Entries((), {(): circuit.constant(1.0)})


def unrolled(circuit: Circuit, operands: Sequence[Entries], kept: Sequence[int]) -> Entries:
    """The combination of one or two operands, marginalized."""
    a, b = (*operands, identity(circuit))[:2]
    shared = [v for v in b.variables if v in a.variables]
    in_a, in_b = ([side.variables.index(v) for v in shared] for side in (a, b))
    places = [[*a.variables, *b.variables].index(v) for v in kept]
    matches: dict[Configuration, list[tuple[Configuration, Gate]]] = {}
    for key, gate in b.gates.items():
        matches.setdefault(tuple([key[at] for at in in_b]), []).append((key, gate))
    terms: dict[Configuration, list[tuple[Gate, Gate]]] = {}
    for key, gate in a.gates.items():
        for other_key, other in matches.get(tuple([key[at] for at in in_a]), ()):
            both = key + other_key
            terms.setdefault(tuple([both[at] for at in places]), []).append((gate, other))
    return Entries(kept, {key: circuit.sum_of_products(pairs) for key, pairs in terms.items()})
