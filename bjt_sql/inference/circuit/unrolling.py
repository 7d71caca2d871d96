"""A step unrolled into gates, one for each configuration of the variables that are in columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bjt_sql.inference.case_problems import Configuration
from bjt_sql.inference.circuit.gates import Circuit, Gate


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
