"""What the data says: the rows of each table, and the distinct values of its variables."""

import itertools
import math
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.ranges import absolute_double
from bjt_sql.catalog.profiles import clamp_distinct, count_if
from bjt_sql.model.types import DOUBLE, is_integer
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
# A table that is not measured is taken to have this many rows.
_ASSUMED_ROWS = 1e6
# A column that is not measured is taken to have each of its values in this many rows.
_ASSUMED_REPEATS = 10
# A centre must be smaller than this, since it is written as a whole number.
_LARGEST_CENTRE = 2.0**62


@dataclass(frozen=True)
class _ProfileRequest:
    """What `Sizes.measure` asks of one table, in one scan."""

    table: Table
    counted: Sequence[Term]
    """The expressions whose distinct values are estimated."""
    composite_keys: Sequence[Key]
    floats: Sequence[Term]
    """The expressions that must be finite."""
    cancelling: Sequence[Term]
    """The expressions whose least and greatest values are wanted."""

    def aggregates(self) -> dict[str, Expr]:
        """Return the count of rows, and then the aggregates for each field in turn, by name."""
        columns = {"n": sql.count()}
        for index, term in enumerate(self.counted):
            columns[f"d{index}"] = _approximate_count((term,))
        for index, key in enumerate(self.composite_keys):
            columns[f"k{index}"] = _approximate_count(key)
        for index, term in enumerate(self.floats):
            columns[f"f{index}"] = count_if(sql.at_most(math.inf, absolute_double(term.sql())))
        for index, term in enumerate(self.cancelling):
            for end in "min", "max":
                columns[f"{end}{index}"] = sql.call(end.upper(), sql.cast(term.sql(), DOUBLE))
        return columns


class Sizes:
    """The measured or assumed sizes of a join's tables, and the estimates that follow from them.

    A *key* is the expressions of one table on which it is joined. It need not be unique.
    """

    def __init__(self, context: Context, scans: Scans) -> None:
        self._context, self._scans = context, scans
        self.rows: dict[Table, float] = dict.fromkeys(scans.filters, _ASSUMED_ROWS)
        """The rows of each table that pass its filters."""
        self._distinct: dict[Term, float] = {}
        self._key_counts: dict[Variables, float] = {}
        """The number of distinct values of each key that was counted, composite ones too."""
        self._unique_keys: set[Variables] = set()
        self._repeats = 1
        """At most how often the tables that pass for dimensions repeat a fact."""
        self._stored_rows: dict[Table, float] = {}
        """The rows before any filter, of the tables that the caller has described."""
        self.centres: dict[Term, float] = {}
        """The value nearest zero, of each term whose values lie further from zero than apart."""
        self.is_complete = False
        """Whether every table has been measured."""

    def _fetch_rows(self, queries: Sequence[exp.Select]) -> list[list[Any]]:
        """Return the only row of each query. One statement runs them all, as a cross join."""
        if not queries:
            return []
        sources = []
        columns: dict[str, Expr] = {}
        for index, query in enumerate(queries):
            alias = f"part{index}"
            sources.append(sql.aliased(query, alias))
            columns |= {f"{alias}_{name}": sql.column(name, alias) for name in query.named_selects}
        joined = self._scans.whole(sql.select(columns, sources[0], *map(sql.join, sources[1:])))
        values = iter(self._context.fetch_row(joined))
        return [[next(values) for _ in query.named_selects] for query in queries]

    def find_selective(self) -> None:
        """Count the rows that pass each table's filters, and set `selective` on the scans.

        A table is selective if its filters keep a small share of it. Costly ones are not counted.
        """
        scans = self._scans
        tables = [t for t, filters in scans.filters.items() if filters and not t.is_costly]
        queries = []
        for table in tables:
            queries.append(scans.select(table, {"n": sql.count()}))
            queries.append(scans.select(table, {"n": sql.count()}, filters=()))
        counts = [rows for (rows,) in self._fetch_rows(queries)]
        shares = zip(tables, counts[::2], counts[1::2], strict=True)
        scans.selective = frozenset(
            table for table, kept, rows in shares if kept <= SETTINGS.selective_share * rows
        )

    def measure(
        self,
        expressions: Sequence[Term],
        floats: Collection[Term] = (),
        cancelling: Collection[Term] = (),
        *,
        everything: bool,
    ) -> None:
        """Count each table's rows, and the distinct values of its keys and parts of `expressions`.

        The same statement finds the `centres` of `cancelling`, and raises CannotRewrite if one of
        `floats` is infinite or NaN in some row. A costly subquery is skipped unless `everything` is
        true, or a term of `floats` or `cancelling` reads it. `is_complete` then says whether every
        table was measured.
        """
        must_read = {term.tables for term in (*floats, *cancelling)}
        tables = [
            t for t in self.rows if everything or not t.is_costly or frozenset([t]) in must_read
        ]
        requests = []
        for table in tables:
            alone = frozenset([table])
            terms = parts([*self._scans.keys[table], *expressions], alone)
            # With two tables there is no order to choose.
            links = self._scans.links(table).values() if len(self.rows) > 2 else ()
            # A constant is checked along with the first table.
            is_first = table is tables[0]
            requests.append(
                _ProfileRequest(
                    table,
                    counted=[term for term in terms if self._known_distinct(term) is None],
                    composite_keys=list(dict.fromkeys(key for key in links if len(key) > 1)),
                    floats=[f for f in floats if f.tables == alone or (is_first and not f.tables)],
                    cancelling=[term for term in cancelling if term.tables == alone],
                )
            )
        queries = [self._scans.select(request.table, request.aggregates()) for request in requests]
        for request, row in zip(requests, self._fetch_rows(queries), strict=True):
            self._record_profile(request, iter(row))
        self.is_complete = len(tables) == len(self.rows)

    def _record_profile(self, request: _ProfileRequest, values: Iterator[Any]) -> None:
        """Record the values of a request's `aggregates`. Raise CannotRewrite for a bad float."""
        self.rows[request.table] = rows = next(values)
        self._distinct |= {term: clamp_distinct(next(values), rows) for term in request.counted}
        for key in request.composite_keys:
            self._record_distinct(key, next(values))
        for term in request.floats:
            if next(values):
                raise CannotRewrite(f"{term} is infinite or NaN in some row")
        for term in request.cancelling:
            low, high = next(values) or 0, next(values) or 0
            centre = min(low, high, key=abs)
            if high - low < abs(centre) < _LARGEST_CENTRE:
                self.centres[term] = centre

    def assume(self, table: Table, rows: int, share: float, distinct: Mapping[Term, float]) -> None:
        """Take a table's rows and distinct counts from the caller, in place of measuring them.

        `share` estimates the part of the rows that its filters keep.
        """
        self._stored_rows[table], self.rows[table] = rows, rows * share
        self._distinct |= distinct

    def guess_keys(self) -> None:
        """In place of `count_keys`, take for unique each key that seems distinct in every row."""
        for table, rows in self.rows.items():
            for key in self._scans.links(table).values():
                if math.isclose(self.estimate(table, key).groups(key), rows):
                    self._record_count(key, rows, is_unique=True)

    def count_keys(self) -> None:
        """Find out, after `assume`, which tables are unique on the keys that they are joined on.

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
                if frozenset(reference) not in self._key_counts:
                    self._record_distinct(reference, self._stored_rows[small])
            else:  # Its key may be made of its links to several tables.
                doubtful += [reference, tuple(self._scans.keys[small])]
        self._count_distinct(key for key in doubtful if self._is_worth_counting(key))

    def _is_worth_counting(self, key: Key) -> bool:
        """Whether a key has not been counted, and is not known to be unique."""
        known = frozenset(key) in self._key_counts
        return not (known or self.estimate(table_of(key[0]), key).has_key(key))

    def _count_distinct(self, wanted: Iterable[Key]) -> None:
        """Count and record the distinct values of these keys, in at most two statements.

        All are counted roughly, and then exactly those that may be unique and are not yet proved
        so.
        """
        keys, unsure = list(dict.fromkeys(wanted)), []
        rough_counts = self._fetch_rows([self._rough_count(key) for key in keys])
        for key, (rows, rough, least) in zip(keys, rough_counts, strict=True):
            self.rows[table_of(key[0])] = rows
            self._record_count(key, rows if least == rows else rough, is_unique=least == rows)
            if least != rows and rough >= SETTINGS.distinct_share_of_key * rows:
                unsure.append(key)
        exact_counts = self._fetch_rows([self._exact_count(key) for key in unsure])
        for key, (count, most) in zip(unsure, exact_counts, strict=True):
            # One frequent key, such as that for "unknown", can multiply most of the facts. The
            # planner is told of fewer values, so that it does not take this table for a dimension.
            is_skewed = self._repeats * (most or 1) > _MOST_REPEATS
            if not is_skewed:
                self._repeats *= most or 1
            self._record_count(key, count / 2 if is_skewed else count, is_unique=most == 1)

    def _rough_count(self, key: Key) -> exp.Select:
        """Select a table's rows, an estimate of a key's values, and a lower bound on them."""
        table, least = table_of(key[0]), sql.literal(0)
        if len(key) == 1 and is_integer(self._context.type_of(key[0])):
            least = self._context.engine.least_distinct(key[0].sql(), self._stored_rows[table])
        columns = {"n": sql.count(), "rough": _approximate_count(key), "least": least}
        return self._scans.select(table, columns, list(map(not_null, key)))

    def _exact_count(self, key: Key) -> exp.Select:
        """Select the number of a key's values, and the most rows that one of them has."""
        groups = self._scans.select(table_of(key[0]), {"n": sql.count()}, list(map(not_null, key)))
        groups.set("group", exp.Group(expressions=[term.sql() for term in key]))
        return sql.select({"n": sql.count(), "most": exp.Max(this=sql.column("n"))}, groups)

    def _record_count(self, key: Key, count: float, *, is_unique: bool) -> None:
        """Record the distinct values that were counted for a key, and whether it is unique."""
        count = clamp_distinct(count, self.rows[table_of(key[0])])
        self._key_counts[frozenset(key)] = count
        self._record_distinct(key, count)
        if is_unique:
            self._unique_keys.add(frozenset(key))

    def _record_distinct(self, key: Key, count: float) -> None:
        """Record a key's distinct values: for its only term, or else for the key as a whole."""
        if len(key) == 1:
            self._distinct[key[0]] = max(count, 1)
        else:
            self._key_counts[frozenset(key)] = max(count, 1)

    def _known_distinct(self, term: Term) -> float | None:
        """Return the distinct values of a row number or a boolean, or None for any other term."""
        if term.kind is exp.RowNumber:
            return self.rows[table_of(term)]
        return 3 if self._context.known_type(term) == "BOOLEAN" else None

    def distinct(self, term: Term) -> float:
        """Estimate the number of distinct values of an expression that reads one table."""
        if fixed := self._known_distinct(term):
            return fixed
        # One that was not measured is taken to have as many values as a part that was.
        known = (self._distinct[part] for part in term.walk() if part in self._distinct)
        return next(known, max(self.rows[table_of(term)] / _ASSUMED_REPEATS, 1))

    def configurations(self, terms: Iterable[Term]) -> float:
        """Estimate at most how many combinations of values these terms take."""
        terms = list(terms)
        read = tables_of(terms)
        count: float = 1
        for table, rows in self.rows.items():
            of_table = parts(terms, frozenset([table])) if table in read else []
            if of_table:
                count *= min(math.prod(map(self.distinct, of_table)), rows or 1)
        return count

    def estimate(self, table: Table, terms: Iterable[Term]) -> Estimate:
        """Return what the planner is told of a table, with these terms as its variables."""
        distinct: dict[Hashable, float] = {term: self.configurations([term]) for term in terms}
        together = {key: count for key, count in self._key_counts.items() if key <= distinct.keys()}
        keys = frozenset(key for key in self._unique_keys if key <= distinct.keys())
        return Estimate(max(self.rows[table], 1), distinct, together, keys)

    def keys_repeat(self) -> bool:
        """Whether at least two tables repeat each term that they are joined on.

        Otherwise no join can fan out.
        """
        keys = self._scans.keys
        repeating = [all(self.distinct(k) < rows for k in keys[t]) for t, rows in self.rows.items()]
        return sum(repeating) > 1

    def most_rows(self) -> float:
        """Return the rows of the tables' cross product, which no join exceeds."""
        return math.prod(max(rows, 1) for rows in self.rows.values())

    def joined_rows(self) -> float:
        """Estimate the join's rows as if all keys were equally common. A hot key makes more."""
        log_rows = sum(math.log(rows or 1) for rows in self.rows.values())
        for terms in self._scans.classes:
            log_rows -= sum(sorted(math.log(self.distinct(term)) for term in terms)[1:])
        return math.exp(min(log_rows, 700))


def _approximate_count(key: Key) -> Expr:
    """Return the aggregate that estimates the number of a key's distinct values."""
    terms = [term.sql() for term in key]
    return exp.ApproxDistinct(this=sql.call("HASH", *terms) if len(terms) > 1 else terms[0])
