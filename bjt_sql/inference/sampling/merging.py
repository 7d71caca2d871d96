"""Making several small choices at once, from their joint table: one join, and one random number."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.inference.sampling.choices import Choice

# Laying out this many rows takes about as long as the statement that does it.
MOST_MERGED_ROWS = 1_000
_MOST_MEMBERS = 12
# The next member is sought among this many; among all, the search would be quadratic.
_WINDOW = 64


@dataclass(frozen=True, eq=False)
class Merged(Choice):
    members: Sequence[Choice]

    def shares(self, reached: exp.Query | None = None) -> exp.Select:
        assert reached is None, "it is small"
        keys: dict[str, sql.Expr] = {}
        joins, aliases = [], [f"member{number}" for number in range(len(self.members))]
        for member, alias in zip(self.members, aliases, strict=True):
            on = [
                sql.same_key(keys[k].copy(), sql.column(k, alias))
                for k in member.given
                if k in keys
            ]
            joins.append(sql.join(sql.aliased(member.shares(), alias), on))
            keys = sql.columns([*member.given, *member.new], alias) | keys
        # A draw cannot tell the floor from 0, and with it no product underflows.
        shares = [sql.call("GREATEST", sql.column(VALUE, alias), 1e-25) for alias in aliases]
        product = sql.balanced(sql.multiply, shares)
        return sql.select(keys | {VALUE: product}, joins[0].this, *joins[1:])


def merged(choices: Sequence[Choice], sizes: Mapping[str, float]) -> Iterator[Choice]:
    """Each still after those that it rests on. `sizes` has the states of each column."""
    waiting, chosen = list(choices), set[str]()
    while waiting:
        members = [waiting.pop(0)]
        given, groups, rows = dict.fromkeys(members[0].given), members[0].groups, members[0].rows
        inside = {*given, *members[0].new}
        chosen.update(members[0].new)
        while len(members) < _MOST_MEMBERS:
            grown = []
            for at, one in enumerate(waiting[:_WINDOW]):
                if chosen.issuperset(one.given) and one.rows <= MOST_MERGED_ROWS:
                    more = math.prod(sizes[key] for key in one.given if key not in inside)
                    grown.append((rows * more * max(one.rows / one.groups, 1), at, more))
            if not grown or min(grown)[0] > MOST_MERGED_ROWS:
                break
            rows, at, more = min(grown)
            members.append(one := waiting.pop(at))
            given.update(dict.fromkeys(key for key in one.given if key not in inside))
            inside.update(one.given, one.new)
            chosen.update(one.new)
            groups *= more
        new, widest = [k for one in members for k in one.new], math.prod(m.widest for m in members)
        yield Merged([*given], new, groups, rows, widest, members) if members[1:] else members[0]
