"""Making the draws, a batch at a time. A draw is a row, and a choice is a join that adds columns.

A draw's random numbers are hashes of its number and the seed, so they depend neither on threads nor
on how the draws are divided into batches.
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

# The column that numbers the draws.
DRAW = unquoted("draw")
# A statement makes at most this many choices, since planning time grows faster than its joins.
MOST_JOINS = 12
# A choice of more rows is stored only for the groups that draws have reached, unless each batch of
# draws might reach most of them again.
MOST_EAGER_ROWS = 10_000
# A batch has about this many cells at most, draws times columns, and fewer if memory is short.
_CELLS_PER_BATCH = 40_000_000
_BYTES_PER_CELL = 25


@dataclass(frozen=True)
class Drawn:
    """A batch of draws, in temporary tables that each have DRAW and some of the drawn columns."""

    count: int
    first: TempTable
    """The table that has only the draws' numbers."""
    homes: Mapping[str, TempTable]
    """The table that holds each drawn column."""

    def source(self, columns: Collection[str]) -> tuple[exp.Select, dict[str, Expr]]:
        """Return a join of the tables that hold these columns, and the columns' expressions in it.

        The join is a query that selects nothing yet. The expressions are by name, and include DRAW.
        """
        tables = list(dict.fromkeys(self.homes[name] for name in columns)) or [self.first]
        aliases = {table: f"drawn{number}" for number, table in enumerate(tables)}
        first, *rest = (sql.aliased(table.reference(), name) for table, name in aliases.items())
        joins = [sql.join(table, sql.matching([DRAW], first.alias, table.alias)) for table in rest]
        expressions = {name: sql.column(name, aliases[self.homes[name]]) for name in columns}
        return sql.select([], first, *joins), {DRAW: sql.column(DRAW, first.alias), **expressions}


class Sampler:
    """Makes `count` draws from a list of choices, in batches that fit `memory` bytes."""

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
        cells = int(min(_CELLS_PER_BATCH, memory / _BYTES_PER_CELL))
        fewest, most = SETTINGS.draws_per_batch
        self._batch_size = max(min(cells // columns, most), fewest)
        self._stages: list[list[Choice]] = []
        """The choices of each statement. One that is built on demand starts a new stage."""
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
        """Whether the choice's cutpoints are stored for each batch, for only the groups it reached.

        Otherwise they are stored once, for all groups.
        """
        is_repeated = len(self.starts()) > 1 and choice.groups < self._count
        return choice.rows > MOST_EAGER_ROWS and bool(choice.given) and not is_repeated

    def starts(self) -> range:
        """Return the number of the first draw of each batch. Even without draws there is one."""
        return range(0, max(self._count, 1), self._batch_size)

    @contextmanager
    def batch(self, start: int) -> Iterator[Drawn]:
        """Make the batch of draws that begins at `start`. Its tables last until the block ends."""
        count = min(self._batch_size, self._count - start)
        homes: dict[str, TempTable] = {}
        numbers = self._temp_tables.engine.language().integer_range(DRAW, start, start + count)
        with TempTables.on(self._temp_tables.engine) as temp_tables:
            # The numbers are stored, since threads cannot share the work of generating them.
            drawn = Drawn(count, temp_tables.create(numbers), homes)
            for stage in self._stages:
                query = self._stage_query(temp_tables, drawn, stage)
                with temp_tables.engine.joining_as_written():
                    table = temp_tables.create(query)
                if table.rows not in (count, -1):
                    raise InputError(
                        "a key matches otherwise in one table than in another, so draws cannot "
                        "follow it; give its columns one type and one collation"
                    )
                homes.update({name: table for choice in stage for name in choice.new})
            yield drawn

    def _stage_query(
        self, temp_tables: TempTables, drawn: Drawn, stage: Sequence[Choice]
    ) -> exp.Select:
        """Return the query that makes a stage's choices for each draw: DRAW and the new columns."""
        given = [name for choice in stage for name in choice.given if name in drawn.homes]
        query, known = drawn.source(dict.fromkeys(given))
        language = temp_tables.engine.language()
        selected = {DRAW: known[DRAW].copy()}
        for number, choice in enumerate(stage):
            alias = f"choice{number}"
            random = language.random_bits(known[DRAW], self._hash_key(choice))
            for join in self._cutpoints_for(temp_tables, drawn, choice).joins(alias, known, random):
                query.append("joins", join)
            known |= sql.columns(choice.new, alias)
            selected |= sql.columns(choice.new, alias)
        return sql.project(query, selected)

    def _cutpoints_for(self, temp_tables: TempTables, drawn: Drawn, choice: Choice) -> Cutpoints:
        """Return the choice's stored cutpoints, or store them for the groups `drawn` reached."""
        if choice in self._cutpoints:
            return self._cutpoints[choice]
        query, columns = drawn.source(choice.given)
        reached = sql.project(query, {name: columns[name] for name in choice.given})
        return Cutpoints.of(temp_tables, choice, reached.distinct(copy=False))

    def _hash_key(self, choice: Choice) -> tuple[int, int]:
        """Return two 63-bit numbers, from the seed, that give the choice its own randomness."""
        digest = hashlib.blake2b(f"{self._seed}:{choice.new[0]}".encode(), digest_size=16).digest()
        return int.from_bytes(digest[:8]) >> 1, int.from_bytes(digest[8:]) >> 1
