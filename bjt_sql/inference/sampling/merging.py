"""Making several small choices at once, from their joint table: one join, and one random number."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.inference.sampling.choices import Choice

# A merged choice has at most this many rows, which take about as long to store as the statement
# that stores them.
MOST_MERGED_ROWS = 1_000
# A merged choice joins at most this many choices.
_MOST_MEMBERS = 12
# The next member is sought among this many; among all, the search would be quadratic.
_WINDOW = 64


@dataclass(frozen=True, eq=False)
class MergedChoice(Choice):
    """Several choices made as one. A row's share is the product of its members' shares."""

    members: Sequence[Choice]

    def shares(self, reached: exp.Query | None = None) -> exp.Select:
        assert reached is None, "it is small"
        keys: dict[str, sql.Expr] = {}
        aliases = [f"member{number}" for number in range(len(self.members))]
        joins = []
        for member, alias in zip(self.members, aliases, strict=True):
            on = [
                sql.same_key(keys[k].copy(), sql.column(k, alias))
                for k in member.given
                if k in keys
            ]
            joins.append(sql.join(sql.aliased(member.shares(), alias), on))
            keys = sql.columns([*member.given, *member.new], alias) | keys
        # Shares are raised to 1e-25, which a draw cannot tell from 0, so no product underflows.
        shares = [sql.call("GREATEST", sql.column(VALUE, alias), 1e-25) for alias in aliases]
        product = sql.balanced(sql.multiply, shares)
        return sql.select(keys | {VALUE: product}, joins[0].this, *joins[1:])


def merge_small_choices(choices: Sequence[Choice], sizes: Mapping[str, float]) -> Iterator[Choice]:
    """Yield the choices with small ones merged, each still after those that it depends on.

    `sizes` has the number of states of each column. A merged choice grows greedily, by whichever
    choice leaves it the fewest rows.
    """
    waiting = list(choices)
    drawn: set[str] = set()
    while waiting:
        first = waiting.pop(0)
        members = [first]
        given, new = list(first.given), list(first.new)
        groups, rows = first.groups, first.rows
        inside = {*given, *new}
        drawn.update(new)
        while len(members) < _MOST_MEMBERS:
            candidates = []
            for index, choice in enumerate(waiting[:_WINDOW]):
                if drawn.issuperset(choice.given) and choice.rows <= MOST_MERGED_ROWS:
                    factor = math.prod(sizes[key] for key in choice.given if key not in inside)
                    rows_with_it = rows * factor * max(choice.rows / choice.groups, 1)
                    candidates.append((rows_with_it, index, factor))
            if not candidates or min(candidates)[0] > MOST_MERGED_ROWS:
                break
            rows, index, factor = min(candidates)
            groups *= factor
            choice = waiting.pop(index)
            members.append(choice)
            given += [key for key in choice.given if key not in inside]
            new += choice.new
            inside.update(choice.given, choice.new)
            drawn.update(choice.new)
        size = math.prod(member.new_configurations for member in members)
        yield MergedChoice(given, new, groups, rows, size, members) if len(members) > 1 else first
