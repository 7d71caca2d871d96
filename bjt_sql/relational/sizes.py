"""What the data says: the rows of each table, and the distinct values of its variables."""

import itertools
import math
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.ranges import absolute_double
from bjt_sql.catalog.profiles import clamp_distinct, count_if
from bjt_sql.model.types import DOUBLE, is_whole
from bjt_sql.planner.estimates import Estimate, Variables
from bjt_sql.relational.context import Context
from bjt_sql.relational.scans import Key, Scans, table_of
from bjt_sql.relational.terms import CannotRewrite, Table, Term, not_null, parts, tables_of
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import Expr

# Below this many rows any plan takes no time, and what matters is how the query would grow.
TINY = 20_000
# Tables with repeated keys are still looked up while, together, they repeat no fact more often.
_MOST_REPEATS = 4
# What is assumed of a table that is not measured.
_ROWS, _REPEATS = 1e6, 10
# It is written as a whole number.
_LARGEST_CENTRE = 2.0**62


class Sizes:
    def __init__(self, context: Context, scans: Scans) -> None:
        self._context, self._scans = context, scans
        self.rows: dict[Table, float] = dict.fromkeys(scans.filters, _ROWS)
        self._distinct: dict[Term, float] = {}
        self._together: dict[Variables, float] = {}
        """The distinct values of the keys that were counted, composite ones too."""
        self._keys: set[Variables] = set()
        self._repeats = 1
        """At most how often the tables that pass for dimensions repeat a fact."""
        self._stored_rows: dict[Table, float] = {}
        """The rows before any filter, of the tables that the caller has described."""
        self.centres: dict[Term, float] = {}
        """For a cell whose values are all further from zero than from each other, the nearest."""
        self.is_complete = False
        """Whether every table has been measured."""

    def _ask(self, questions: Iterable[exp.Select]) -> list[list[Any]]:
        """The only row of each query, in one statement."""
        if not (queries := list(questions)):
            return []
        sources = [sql.aliased(part, f"part{index}") for index, part in enumerate(queries)]
        cells = [
            [(f"part{at}", name) for name in part.named_selects] for at, part in enumerate(queries)
        ]
        columns = {
            f"{part}_{name}": sql.column(name, part) for some in cells for part, name in some
        }
        query = self._scans.whole(sql.select(columns, sources[0], *map(sql.join, sources[1:])))
        row = iter(self._context.fetch_row(query))
        return [[next(row) for _ in some] for some in cells]

    def find_selective(self) -> None:
        scans = self._scans
        tables = [
            table for table, filters in scans.filters.items() if filters and not table.is_costly
        ]
        counts = [scans.select(t, {"n": sql.count()}, some) for t in tables for some in (None, ())]
        found = [rows for (rows,) in self._ask(counts)]
        shares = zip(tables, found[::2], found[1::2], strict=True)
        scans.selective = frozenset(
            t for t, kept, rows in shares if kept <= SETTINGS.selective_share * rows
        )

    def measure(
        self,
        expressions: Sequence[Term],
        floats: Collection[Term] = (),
        cancelling: Collection[Term] = (),
        *,
        everything: bool,
    ) -> None:
        """Unless `everything` is asked for, a costly subquery is not run just to be measured."""
        tables = [
            t
            for t in self.rows
            if everything or not t.is_costly or any(f.tables == {t} for f in (*floats, *cancelling))
        ]
        cells = {
            table: [
                cell
                for cell in parts([*self._scans.keys[table], *expressions], frozenset([table]))
                if self._fixed(cell) is None
            ]
            for table in tables
        }
        # A constant is checked along with the first table.
        own = {
            t: [f for f in floats if f.tables == {t} or (not f.tables and t is tables[0])]
            for t in tables
        }
        spread = {t: [cell for cell in cancelling if cell.tables == {t}] for t in tables}
        # With two tables there is no order to choose.
        links = {t: self._scans.links(t).values() if len(self.rows) > 2 else () for t in tables}
        composite = {t: list(dict.fromkeys(key for key in links[t] if key[1:])) for t in tables}
        queries = [
            self._scans.select(t, _summaries(cells[t], composite[t], own[t], spread[t]))
            for t in tables
        ]
        for table, row in zip(tables, map(iter, self._ask(queries)), strict=True):
            self.rows[table] = rows = next(row)
            self._distinct |= {cell: clamp_distinct(next(row), rows) for cell in cells[table]}
            self._together |= {frozenset(key): max(next(row), 1) for key in composite[table]}
            for cell in own[table]:
                if next(row):
                    raise CannotRewrite(f"{cell} is infinite or NaN in some row")
            for cell in spread[table]:
                low, high = next(row) or 0, next(row) or 0
                if high - low < abs(centre := min(low, high, key=abs)) < _LARGEST_CENTRE:
                    self.centres[cell] = centre
        self.is_complete = len(tables) == len(self.rows)

    def assume(self, table: Table, rows: int, share: float, distinct: Mapping[Term, float]) -> None:
        """Take a table's sizes from the caller. `share` estimates what its filters keep."""
        self._stored_rows[table], self.rows[table] = rows, rows * share
        self._distinct |= distinct

    def count_keys(self) -> None:
        """After `assume`, find out which tables are unique on the cells that they are joined on.

        The smaller table of a link is counted first. If that is a dimension, the larger holds the
        facts that refer to it, and is not scanned.
        """
        tables = sorted(self.rows, key=self._stored_rows.__getitem__)
        links = {table: self._scans.links(table) for table in tables}
        pairs = [(a, b) for a, b in itertools.combinations(tables, 2) if b in links[a]]
        self._count_distinct(links[small][large] for small, large in pairs)
        doubtful: list[Key] = []
        for small, large in pairs:
            key, reference = links[small][large], links[large][small]
            if self.estimate(small, key).is_nearly_unique(key):
                if frozenset(reference) not in self._together:
                    self._note_distinct(reference, self._stored_rows[small])
            else:  # Its key may be made of its links to several tables.
                doubtful += [reference, tuple(self._scans.keys[small])]
        self._count_distinct(key for key in doubtful if self._is_open(key))

    def _is_open(self, key: Key) -> bool:
        """Whether counting these cells could tell anything new."""
        known = frozenset(key) in self._together
        return not (known or self.estimate(table_of(key[0]), key).has_key(key))

    def _count_distinct(self, wanted: Iterable[Key]) -> None:
        """Count roughly, and then exactly where a key may be unique and is not yet proven so."""
        keys, unsure = list(dict.fromkeys(wanted)), []
        for key, (rows, rough, least) in zip(keys, self._ask(map(self._rough, keys)), strict=True):
            self.rows[table_of(key[0])] = rows
            self._note_count(key, rows if least == rows else rough, is_unique=least == rows)
            if least != rows and rough >= SETTINGS.distinct_share_of_key * rows:
                unsure.append(key)
        for key, (count, most) in zip(unsure, self._ask(map(self._exact, unsure)), strict=True):
            # One frequent key, such as that for "unknown", can multiply most of the facts. The
            # planner is told of fewer values, so that it does not take this table for a dimension.
            is_skewed = self._repeats * (most or 1) > _MOST_REPEATS
            self._repeats *= 1 if is_skewed else most or 1
            self._note_count(key, count / 2 if is_skewed else count, is_unique=most == 1)

    def _rough(self, key: Key) -> exp.Select:
        """Select a table's rows, an estimate of a key's values, and a lower bound on them."""
        table, least = table_of(key[0]), sql.literal(0)
        if len(key) == 1 and is_whole(self._context.type_of(key[0])):
            least = self._context.engine.least_distinct(key[0].sql(), self._stored_rows[table])
        columns = {"n": sql.count(), "rough": _approximate_count(key), "least": least}
        return self._scans.select(table, columns, list(map(not_null, key)))

    def _exact(self, key: Key) -> exp.Select:
        """Select the number of a key's values, and the most rows that one of them has."""
        groups = self._scans.select(table_of(key[0]), {"n": sql.count()}, list(map(not_null, key)))
        groups.set("group", exp.Group(expressions=[cell.sql() for cell in key]))
        return sql.select({"n": sql.count(), "most": exp.Max(this=sql.column("n"))}, groups)

    def _note_count(self, key: Key, count: float, *, is_unique: bool) -> None:
        count = clamp_distinct(count, self.rows[table_of(key[0])])
        self._together[frozenset(key)] = count
        self._note_distinct(key, count)
        if is_unique:
            self._keys.add(frozenset(key))

    def _note_distinct(self, key: Key, count: float) -> None:
        if len(key) == 1:
            self._distinct[key[0]] = max(count, 1)
        else:
            self._together[frozenset(key)] = max(count, 1)

    def _fixed(self, cell: Term) -> float | None:
        if cell.kind is exp.RowNumber:
            return self.rows[table_of(cell)]
        return 3 if self._context.known_type(cell) == "BOOLEAN" else None

    def distinct(self, cell: Term) -> float:
        """Of an expression that reads one table."""
        if fixed := self._fixed(cell):
            return fixed
        # One that was not measured is taken to have as many values as a part that was.
        known = (self._distinct[part] for part in cell.walk() if part in self._distinct)
        return next(known, max(self.rows[table_of(cell)] / _REPEATS, 1))

    def configurations(self, terms: Iterable[Term]) -> float:
        """At most how many combinations of values these take."""
        terms = list(terms)
        read = tables_of(terms)
        each = ((table, parts(terms, frozenset([table]))) for table in self.rows if table in read)
        return math.prod(
            min(math.prod(map(self.distinct, cells)), self.rows[t] or 1)
            for t, cells in each
            if cells
        )

    def estimate(self, table: Table, cells: Iterable[Term]) -> Estimate:
        """What the planner is told of a table, with these cells as its variables."""
        distinct: dict[Hashable, float] = {cell: self.configurations([cell]) for cell in cells}
        together = {key: count for key, count in self._together.items() if key <= distinct.keys()}
        keys = frozenset(key for key in self._keys if key <= distinct.keys())
        return Estimate(max(self.rows[table], 1), distinct, together, keys)

    def keys_repeat(self) -> bool:
        """Whether two tables have no unique key, without which no join can fan out."""
        keys = self._scans.keys
        return (
            sum(all(self.distinct(k) < rows for k in keys[t]) for t, rows in self.rows.items()) > 1
        )

    def most_rows(self) -> float:
        return math.prod(max(rows, 1) for rows in self.rows.values())

    def joined_rows(self) -> float:
        """The size of the join if all keys were equally common. A hot key makes it larger."""
        size = sum(math.log(rows or 1) for rows in self.rows.values())
        for cells in self._scans.classes:
            size -= sum(sorted(math.log(self.distinct(cell)) for cell in cells)[1:])
        return math.exp(min(size, 700))


def _approximate_count(key: Key) -> Expr:
    cells = [cell.sql() for cell in key]
    return exp.ApproxDistinct(this=sql.call("HASH", *cells) if cells[1:] else cells[0])


def _summaries(
    cells: Sequence[Term], keys: Sequence[Key], floats: Sequence[Term], spread: Sequence[Term]
) -> Mapping[str, Expr]:
    columns = {"n": sql.count()}
    columns |= {f"d{at}": exp.ApproxDistinct(this=cell.sql()) for at, cell in enumerate(cells)}
    columns |= {f"k{at}": _approximate_count(key) for at, key in enumerate(keys)}
    for at, cell in enumerate(floats):
        odd = sql.at_most(math.inf, absolute_double(cell.sql()))
        columns[f"f{at}"] = count_if(odd)
    for at, cell in enumerate(spread):
        for end in "min", "max":
            columns[f"{end}{at}"] = sql.call(end.upper(), sql.cast(cell.sql(), DOUBLE))
    return columns
