"""Drawing some rows at a time. Each draw is a row, and each choice a join that gives it more cells.

A draw's random numbers are hashes of its number and the seed, so they depend neither on threads
nor on how the rows are divided.
"""

import hashlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import TempTable, TempTables
from bjt_sql.errors import InputError
from bjt_sql.inference.sampling.choices import Choice
from bjt_sql.inference.sampling.cutpoints import Cutpoints
from bjt_sql.progress import progress_bar
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import Expr, unquoted

DRAW = unquoted("draw")
# The time to plan a statement grows faster than its joins.
MOST_JOINS = 12
# A larger choice is laid out only for the groups that draws have reached, unless each part of
# the draws might reach most of them again.
MOST_EAGER_ROWS = 10_000
_CELLS_AT_A_TIME = 40_000_000
_BYTES_PER_CELL = 25


@dataclass(frozen=True)
class Drawn:
    """Some draws. Each table has DRAW, and some of their columns."""

    count: int
    first: TempTable
    homes: Mapping[str, TempTable]

    def source(self, columns: Collection[str]) -> tuple[exp.Select, dict[str, Expr]]:
        """A query for the draws that selects nothing yet, and its cells for DRAW and these."""
        tables = list(dict.fromkeys(self.homes[name] for name in columns)) or [self.first]
        aliases = {table: f"drawn{number}" for number, table in enumerate(tables)}
        first, *rest = (sql.aliased(table.reference(), name) for table, name in aliases.items())
        joins = [sql.join(one, sql.matching([DRAW], first.alias, one.alias)) for one in rest]
        cells = {name: sql.column(name, aliases[self.homes[name]]) for name in columns}
        return sql.select([], first, *joins), {DRAW: sql.column(DRAW, first.alias), **cells}


class Sampler:
    def __init__(
        self,
        temp_tables: TempTables,
        choices: Sequence[Choice],
        count: int,
        seed: int,
        memory: float,
    ) -> None:
        self._temp_tables, self._count, self._seed = temp_tables, count, seed
        columns = max(sum(len(choice.new) for choice in choices), 1)
        cells = int(min(_CELLS_AT_A_TIME, memory / _BYTES_PER_CELL))
        fewest, most = SETTINGS.draws_per_batch
        self._at_a_time = max(min(cells // columns, most), fewest)
        self._stages: list[list[Choice]] = []
        for choice in choices:
            if (
                not self._stages
                or len(self._stages[-1]) == MOST_JOINS
                or self.is_built_on_demand(choice)
            ):
                self._stages.append([])
            self._stages[-1].append(choice)
        self._cutpoints: dict[Choice, Cutpoints] = {}
        eager = [choice for choice in choices if not self.is_built_on_demand(choice)]
        with progress_bar("Preparing to draw", len(eager)) as advance:
            for choice in eager:
                with temp_tables.engine.on_few_rows(choice.rows <= MOST_EAGER_ROWS):
                    self._cutpoints[choice] = Cutpoints.of(temp_tables, choice)
                advance(1)

    def is_built_on_demand(self, choice: Choice) -> bool:
        is_repeated = len(self.starts()) > 1 and choice.groups < self._count
        return choice.rows > MOST_EAGER_ROWS and bool(choice.given) and not is_repeated

    def starts(self) -> range:
        """The number of the first draw of each part. Even without draws there is one part."""
        return range(0, max(self._count, 1), self._at_a_time)

    @contextmanager
    def part(self, start: int) -> Iterator[Drawn]:
        count, homes = min(self._at_a_time, self._count - start), dict[str, TempTable]()
        numbers = self._temp_tables.engine.language().counting(DRAW, start, start + count)
        with TempTables.on(self._temp_tables.engine) as temp_tables:
            # Stored, since threads do not share the counting.
            drawn = Drawn(count, temp_tables.create(numbers), homes)
            for stage in self._stages:
                query = self._stage(temp_tables, drawn, stage)
                with temp_tables.engine.joining_as_written():
                    table = temp_tables.create(query)
                if table.rows not in (count, -1):
                    raise InputError(
                        "a key matches otherwise in one table than in another, so draws cannot "
                        "follow it; give its columns one type and one collation"
                    )
                homes.update({name: table for choice in stage for name in choice.new})
            yield drawn

    def _stage(self, temp_tables: TempTables, drawn: Drawn, stage: Sequence[Choice]) -> exp.Select:
        given = dict.fromkeys(name for one in stage for name in one.given if name in drawn.homes)
        query, known = drawn.source(given)
        language, made = temp_tables.engine.language(), {DRAW: known[DRAW].copy()}
        for number, choice in enumerate(stage):
            alias, random = f"choice{number}", language.random_bits(known[DRAW], self._key(choice))
            for join in self._laid_out(temp_tables, drawn, choice).joins(alias, known, random):
                query.append("joins", join)
            known |= sql.columns(choice.new, alias)
            made |= sql.columns(choice.new, alias)
        return sql.project(query, made)

    def _laid_out(self, temp_tables: TempTables, drawn: Drawn, choice: Choice) -> Cutpoints:
        if choice in self._cutpoints:
            return self._cutpoints[choice]
        query, cells = drawn.source(choice.given)
        reached = sql.project(query, {name: cells[name] for name in choice.given})
        return Cutpoints.of(temp_tables, choice, reached.distinct(copy=False))

    def _key(self, choice: Choice) -> tuple[int, int]:
        digest = hashlib.blake2b(f"{self._seed}:{choice.new[0]}".encode(), digest_size=16).digest()
        return int.from_bytes(digest[:8]) >> 1, int.from_bytes(digest[8:]) >> 1
