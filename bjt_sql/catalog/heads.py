"""Which valuations are the conditional tables of a Bayesian network."""

import math
from collections.abc import Mapping, Sequence

from bjt_sql.catalog.coded import Coded


def find_heads(valuations: Sequence[Coded], sizes: Mapping[str, int]) -> dict[Coded, str]:
    """The head of each conditional table, parents before children.

    Summing to one is not enough: P(A | B) P(B | A) does not. So a table counts only once each of
    its other variables is the head of an earlier table, or lies in a table that has no head.
    """
    possible = {
        coded: [
            head
            for head, count in coded.statistics.heads.items()
            if count == math.prod(sizes[other] for other in coded.variables if other != head)
        ]
        for coded in valuations
    }
    holders: dict[str, list[Coded]] = {}
    for coded in valuations:
        for variable in coded.variables:
            holders.setdefault(variable, []).append(coded)
    settled = {v for coded in valuations if not possible[coded] for v in coded.variables}
    settled -= {head for candidates in possible.values() for head in candidates}
    heads: dict[Coded, str] = {}
    queue = list(valuations)
    for coded in queue:
        unsettled = [variable for variable in coded.variables if variable not in settled]
        if len(unsettled) == 1 and (head := unsettled[0]) in possible[coded]:
            heads[coded] = head
            settled.add(head)
            queue += holders[head]
    return heads
