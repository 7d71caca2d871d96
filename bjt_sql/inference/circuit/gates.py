"""The gates of an arithmetic circuit, and the unrolling of a step into gates.

Every gate has bounds on its logarithm, which hold wherever it is not zero. A gate stays a plain
double while those prove it safe, and is otherwise held as a logarithm.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.inference.case_problems import Configuration
from bjt_sql.sql import Expr

# A value stays a plain double while its natural logarithm is within this much of zero.
LOG_RANGE = 660.0
# This stands for log(0). Some databases refuse -inf, and it would turn differences into NaN.
LOG_ZERO = -1e280
# EXP is given no smaller argument than this, since underflow is an error in some databases.
LEAST_LOG = -700


@dataclass(eq=False, repr=False, slots=True)
class Gate:
    """One value that a circuit computes for each row."""

    build: Callable[..., Expr]
    """Makes the gate's SQL from the SQL of its operands."""
    operands: tuple["Gate", ...]
    low: float
    high: float
    """`low` and `high` bound the natural logarithm of the value, where it is not zero."""
    is_log: bool = False
    """Whether the SQL gives the value's logarithm, rather than the value."""
    is_constant: bool = False
    is_one: bool = False


class Circuit:
    """Builds gates. Equal sums, products, columns and constants are built once, and shared."""

    def __init__(self) -> None:
        self._gates: dict[object, Gate] = {}
        self.reread: set[Gate] = set()
        """The gates that one expression reads more than once, and that therefore need a column."""

    def _cached(self, key: object, make: Callable[[], Gate]) -> Gate:
        """Return the gate with this key, calling `make` only the first time."""
        if key not in self._gates:
            self._gates[key] = make()
        return self._gates[key]

    def constant(self, mantissa: float, exponent: int = 0) -> Gate:
        """Return the gate for the positive number mantissa * 2^exponent."""
        logarithm = math.log(mantissa) + exponent * math.log(2)
        is_log = abs(logarithm) >= LOG_RANGE
        value = logarithm if is_log else math.ldexp(mantissa, exponent)
        gate = Gate(lambda: sql.literal(value), (), logarithm, logarithm, is_log, is_constant=True)
        gate.is_one = not is_log and value == 1
        return self._cached((value, is_log), lambda: gate)

    def column(
        self, table: str, name: str, low: float = 0.0, high: float = 0.0, *, is_log: bool = False
    ) -> Gate:
        """Return the gate that reads a column of the joined rows. The bounds are as in `Gate`."""
        return self._cached(
            (table, name), lambda: Gate(lambda: sql.column(name, table), (), low, high, is_log)
        )

    def from_mantissa(self, mantissa: Gate, exponent: Gate, *, low: float, high: float) -> Gate:
        """Return a gate for mantissa * 2^exponent, held as a logarithm with these bounds."""

        def build(logarithm: Expr, power: Expr) -> Expr:
            return sql.add(logarithm, sql.multiply(power, math.log(2)))

        return Gate(build, (self.logarithm(mantissa), exponent), low, high, True)

    def indicator(self, code: Gate, position: int, *, or_blank: bool = False) -> Gate:
        """Return a gate that is 1 where `code` equals `position`, and otherwise 0.

        With `or_blank`, it is also 1 where the code is BLANK.
        """

        def build(cell: Expr) -> Expr:
            blank = [sql.less(cell.copy(), 0)] if or_blank else []
            holds = sql.any_of([*blank, sql.equal(cell, position)])
            return sql.cast(sql.cast(holds, "INTEGER"), "DOUBLE")

        return self._cached((code, position, or_blank), lambda: Gate(build, (code,), 0.0, 0.0))

    def derived(self, build: Callable[..., Expr], *operands: Gate) -> Gate:
        """Return a gate for any expression, which may use each operand several times.

        The gate has no real bounds, so it must not enter a sum or a product.
        """
        self.reread.update(operands)
        return Gate(build, operands, 0.0, 0.0)

    def fixed_output(self, value: float | None) -> Gate:
        """Return a gate for an output that is the same in every case: zero, or NULL for None."""
        gate = Gate(lambda: sql.cast(value, "DOUBLE"), (), 0.0, 0.0, is_constant=True)
        return self._cached(("nothing", value), lambda: gate)

    def log_likelihood(self, total: Gate | None) -> Gate:
        """Return a gate for the logarithm of the total, which is NULL where the total is zero.

        None stands for a total that is zero in every case.
        """

        def build(logarithm: Expr) -> Expr:
            return sql.when(sql.less(LOG_ZERO / 2, logarithm), logarithm.copy())

        return (
            self.fixed_output(None) if total is None else self.derived(build, self.logarithm(total))
        )

    def logarithm(self, gate: Gate) -> Gate:
        """Return a gate that holds the same value as a logarithm, with LOG_ZERO for zero."""

        def build(value: Expr) -> Expr:
            positive = sql.less(0, value)
            return sql.when(positive, exp.Ln(this=value.copy()), LOG_ZERO)

        if gate.is_log:
            return gate
        self.reread.add(gate)
        return self._cached(("log", gate), lambda: Gate(build, (gate,), gate.low, gate.high, True))

    def product(self, a: Gate, b: Gate) -> Gate:
        """Return the gate for a * b, held as a logarithm if a double might not hold it."""
        if a.is_one or b.is_one:
            return b if a.is_one else a
        low, high = a.low + b.low, a.high + b.high
        is_log = a.is_log or b.is_log or max(-low, high) >= LOG_RANGE
        operands = (self.logarithm(a), self.logarithm(b)) if is_log else (a, b)
        build = sql.add if is_log else sql.multiply
        return self._cached(
            ("product", frozenset([a, b])), lambda: Gate(build, operands, low, high, is_log)
        )

    def sum_of_products(self, pairs: Iterable[tuple[Gate, Gate]]) -> Gate:
        """Return the gate for the sum of each pair's product.

        Factors that share a constant are added up before they are multiplied by it.
        """
        by_constant: dict[Gate, list[Gate]] = {}
        terms = []
        for a, b in pairs:
            if a.is_constant:
                by_constant.setdefault(a, []).append(b)
            elif b.is_constant:
                by_constant.setdefault(b, []).append(a)
            else:
                terms.append(self.product(a, b))
        for constant, factors in by_constant.items():
            terms.append(self.product(constant, self.sum(factors)))
        return self.sum(terms)

    def quotient(self, part: Gate, whole: Gate) -> Gate:
        """Return an output gate for part / whole as a plain double, even if they are logarithms."""

        def from_logs(log_part: Expr, log_whole: Expr) -> Expr:
            gap = sql.subtract(log_part, log_whole)
            return sql.when(sql.less(LEAST_LOG, gap), exp.Exp(this=gap.copy()), 0.0)

        if whole.is_log or part.low - whole.high < LEAST_LOG:
            return self.derived(from_logs, self.logarithm(part), self.logarithm(whole))
        divisor = self._cached(
            ("divisor", whole), lambda: self.derived(lambda x: sql.call("NULLIF", x, 0), whole)
        )
        return Gate(sql.divide, (part, divisor), 0.0, 0.0)

    def sum(self, terms: Sequence[Gate]) -> Gate:
        """Return the gate for a sum of one or more terms, held as a logarithm if it must be."""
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

        is_safe = high < LOG_RANGE and not any(term.is_log for term in terms)
        return self._cached(
            ("sum", frozenset(Counter(terms).items())), plain if is_safe else in_logs
        )


def _log_of_sum(top: Expr, *logs: Expr) -> Expr:
    """Return SQL for the logarithm of a sum, from its terms' logarithms and the largest, `top`."""
    terms = [relative_exp(log, top.copy()) for log in logs]
    return sql.add(top, exp.Ln(this=sql.balanced(sql.add, terms)))


def relative_exp(logarithm: Expr, top: Expr) -> Expr:
    """Return SQL for EXP(logarithm - top), raised where needed so that it cannot underflow."""
    return exp.Exp(this=sql.call("GREATEST", sql.subtract(logarithm, top), LEAST_LOG))


@dataclass(frozen=True)
class Entries:
    """One row of a message, with a gate for each configuration of its spread variables.

    A configuration that is surely zero has no gate.
    """

    variables: Sequence[int]
    gates: Mapping[Configuration, Gate]


def identity(circuit: Circuit) -> Entries:
    """Return the entries of the constant 1, which has no variables."""
    return Entries((), {(): circuit.constant(1.0)})


def unroll_step(circuit: Circuit, operands: Sequence[Entries], kept: Sequence[int]) -> Entries:
    """Return the combination of one or two operands, marginalized to the `kept` variables."""
    a, b = (*operands, identity(circuit))[:2]
    shared = [v for v in b.variables if v in a.variables]
    in_a, in_b = ([side.variables.index(v) for v in shared] for side in (a, b))
    offsets = [[*a.variables, *b.variables].index(v) for v in kept]
    matches: dict[Configuration, list[tuple[Configuration, Gate]]] = {}
    for key, gate in b.gates.items():
        matches.setdefault(tuple([key[i] for i in in_b]), []).append((key, gate))
    terms: dict[Configuration, list[tuple[Gate, Gate]]] = {}
    for key, gate in a.gates.items():
        for other_key, other in matches.get(tuple([key[i] for i in in_a]), ()):
            both = key + other_key
            terms.setdefault(tuple([both[i] for i in offsets]), []).append((gate, other))
    return Entries(kept, {key: circuit.sum_of_products(pairs) for key, pairs in terms.items()})
