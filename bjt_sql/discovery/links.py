"""Finding the links that keys declare or names suggest, and checking them against the values."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.discovery.conventions import (
    KEY_WORDS,
    NATURAL_KEYS,
    is_code,
    is_identifier,
    key_stem,
    row_nouns,
    words,
)
from bjt_sql.discovery.surveys import FEW_VALUES, Field, Table
from bjt_sql.model.types import TEXT, common_timestamp, common_type, is_integer
from bjt_sql.tables.binding import matching_columns

_LEAST_SHARE = 0.5
"""The share of a child's keys that must be in the parent, to confirm what names suggest."""
_LEAST_COMPOSITE_SHARE = 0.9
"""The same for several columns, which two tables often share only because both refer to others."""
_LEAST_LIKENESS = 0.75
"""The share of their columns that tables such as orders_2023 and orders_2024 must have in common,
to be taken for parts of one table."""
_MOST_STRAYS = 0.1
"""The share of a table's rows that may repeat its key by accident."""
_SHORTEST_ENDING = 6
"""The fewest letters that are taken for a key's name at the end of a longer word, as userid is."""


class Clue(IntEnum):
    """What suggests a link, the surest first."""

    DECLARED = 0
    NAME = 1
    """The child's column has the name of the parent's, or of the parent itself."""
    ROLE = 2
    """It has that name after other words, as billing_address_id does."""
    SHARED = 3
    """Both columns are named for something that has no table."""


@dataclass(frozen=True, eq=False)
class Link:
    """Columns of the table `child` that may refer to those of `parent`."""

    child: Table
    columns: tuple[Field, ...]
    parent: Table
    keys: tuple[Field, ...]
    clue: Clue
    narrower: "Link | None" = None
    """The link on one column that this one widens, as (tenant_id, id) widens id."""

    @property
    def pairs(self) -> list[tuple[Field, Field]]:
        """Each of the child's columns, with the parent's key column that it refers to."""
        return list(zip(self.columns, self.keys, strict=True))

    def mirrors(self, other: "Link") -> bool:
        """Whether another link pairs the same columns, either way round."""
        return set(map(frozenset, self.pairs)) == set(map(frozenset, other.pairs))

    @cached_property
    def counts(self) -> tuple[int, int]:
        """The numbers of the child's rows that have a key, and that find it in the parent."""
        types = {f"k{index}": key_type(pair) for index, pair in enumerate(self.pairs)}

        def keys_of(table: Table, fields: Sequence[Field]) -> exp.Select:
            cells = {k: one.cell(to) for (k, to), one in zip(types.items(), fields, strict=True)}
            present = [sql.not_null(one.cell()) for one in fields]
            return sql.select(cells, table.scan.rows(), where=present)

        known = sql.select(list(types), keys_of(self.parent, self.keys), group=types)
        query = sql.select(
            {"keyed": sql.count(), "found": exp.Count(this=sql.column("k0", "p"))},
            sql.aliased(keys_of(self.child, self.columns), "c"),
            sql.join(sql.aliased(known, "p"), sql.matching(types, "c", "p"), "LEFT"),
        )
        keyed, found = self.child.scan.engine.run(query)[0]
        return keyed, found

    @property
    def orphans(self) -> int:
        """The number of the child's rows whose key is not NULL, and is not in the parent."""
        return self.counts[0] - self.counts[1]

    @property
    def is_confirmed(self) -> bool:
        """Whether the link is declared, or enough of the child's keys are in the parent."""
        share = _LEAST_SHARE if len(self.keys) == 1 else _LEAST_COMPOSITE_SHARE
        if self.clue == Clue.DECLARED:
            return True
        keyed, found = self.counts
        if self.narrower:  # Rows that are orphans anyway do not count against widening.
            keyed = min(keyed, self.narrower.counts[1])
        return found >= max(1, share * keyed)

    @property
    def kind(self) -> str:
        """The link's kind by today's rows, such as "many to one"."""
        sides = self.child.is_unique(self.columns), self.parent.is_unique(self.keys)
        return " to ".join("one" if is_unique else "many" for is_unique in sides)


def key_type(fields: Iterable[Field]) -> str:
    """Return the SQL type in which these columns are matched."""
    found = [TEXT if one.is_label else one.column.type for one in fields]
    return common_timestamp(found) or common_type(found)


def find_links(tables: Sequence[Table]) -> list[Link]:
    """Return the declared links and those that names suggest, confirmed or not."""
    links = list(_declared(tables))
    declared = {one for link in links for one in link.columns}
    keys = defaultdict(list)
    for parent in tables:
        for key in filter(_may_be_key, parent.fields):
            for name in _names_for(parent, key):
                keys[name].append((parent, key))
    for child in tables:
        for one in child.fields:
            if one not in declared and (link := _best_parent(child, one, keys)):
                links.append(link)
    linked = {one for link in links if link.is_confirmed for one in (*link.columns, *link.keys)}
    settled = [{link.child, link.parent} for link in links if link.clue == Clue.DECLARED]
    for child, parent in itertools.permutations(tables, 2):
        if {child, parent} not in settled:
            links += _shared_names(child, parent, linked)
    return links


def _declared(tables: Sequence[Table]) -> Iterator[Link]:
    """Yield the foreign keys whose tables and columns can all be used."""

    def fields(table: Table, names: Sequence[str]) -> tuple[Field, ...]:
        columns = [c for name in names for c in matching_columns(name, table.scan.columns)]
        return tuple(one for column in columns for one in table.fields if one.column is column)

    by_name = {table.listed.name: table for table in tables}
    for child in tables:
        for key in child.listed.foreign_keys:
            if parent := by_name.get(key.parent):
                columns, keys = fields(child, key.columns), fields(parent, key.parent_columns)
                if len(set(columns)) == len(keys) == len(key.columns):
                    yield Link(child, columns, parent, keys, Clue.DECLARED)


def _nouns(table: Table) -> set[str]:
    """Return what one row of a table may be called, going by the table's name."""
    return row_nouns(table.listed.name[-1])


def _is_own_key(table: Table, one: Field) -> bool:
    """Whether a column is named as its table's key is: id, customer_id or customer in customers."""
    stem = key_stem(one.words)
    return stem == "" or (stem or one.joined_words) in _nouns(table)


def _names_for(parent: Table, key: Field) -> set[str]:
    """Return the names, run together, that a column which refers to this one may have."""
    own, nouns = key.joined_words, _nouns(parent)
    names = {noun + own for noun in nouns} if key.is_label or _is_own_key(parent, key) else set()
    # In a small table any column may happen to be unique, as the city is among a few stores.
    is_likely = key.is_first or own in NATURAL_KEYS or (key.is_label and key.distinct > FEW_VALUES)
    if own not in KEY_WORDS | {"name"} and (is_likely or key_stem(key.words)):
        names |= {own, "".join(words(key.name))}
    if _is_own_key(parent, key):
        names |= {noun + ending for noun in nouns for ending in ("id", "key", "code", "fk")}
    if _is_own_key(parent, key) or own == "name":
        # A plural, as in posts.comments, is a count.
        names |= {noun for noun in nouns if noun[:-1] not in nouns or noun.endswith(("ss", "us"))}
    return names


def _spellings(one: Field) -> dict[str, Clue]:
    """Return the names, run together, by which a column may refer to a key, each with its clue."""
    whole, is_key = one.joined_words, key_stem(one.words) is not None
    endings = ["".join(one.words[start:]) for start in range(1, len(one.words))]
    if is_key and not endings:  # PostgreSQL turns OwnerUserId into owneruserid.
        endings = [whole[start:] for start in range(1, len(whole) - _SHORTEST_ENDING + 1)]
    roles = dict.fromkeys(endings if is_key or not one.is_number else (), Clue.ROLE)
    return roles | dict.fromkeys([whole, "".join(words(one.name))], Clue.NAME)


def _may_be_key(key: Field) -> bool:
    """Whether a column's type suits a key.

    Fractions do only if its name says so, and timestamps then or if it is its table's first column.
    """
    is_discrete = key.is_label or key.column.type == "DATE" or is_integer(key.column.type)
    return is_discrete or (key.is_date and key.is_first) or key_stem(key.words) is not None


def _best_parent(
    child: Table, one: Field, keys: Mapping[str, Sequence[tuple[Table, Field]]]
) -> Link | None:
    """Return the likeliest link that a column's name suggests, or None.

    `keys` has the columns that each name may refer to. A link that the values refute is returned
    only if the column is named as a key.
    """
    if _is_own_key(child, one) and child.is_unique((one,)):
        return None
    links = [
        Link(child, (one,), parent, (key,), clue)
        for name, clue in _spellings(one).items()
        for parent, key in keys.get(name, ())
        if not are_alike(child, parent)
        and one.is_date == key.is_date
        # A table's own key may have a stray repeat.
        and (_is_own_key(parent, key) or parent.is_unique((key,)))
    ]
    links.sort(
        key=lambda link: (
            link.clue,
            link.parent.listed.name[:-1] != child.listed.name[:-1],
            _edition(link.parent) != _edition(child),
            not _is_own_key(link.parent, link.keys[0]),
            -len(set(words(link.parent.name)) & set(words(child.name))),
            link.keys[0].words[-1] != one.words[-1],
            not link.keys[0].is_first,
            -link.parent.rows,
        )
    )
    refuted = links[0] if links and key_stem(one.words) else None
    return next((_completed(link) for link in links if link.is_confirmed), refuted)


def _edition(table: Table) -> list[str]:
    """Return the numbers in a table's name, such as the year of orders_2023."""
    return re.findall(r"\d+", table.name)


def are_alike(table: Table, other: Table) -> bool:
    """Whether two tables hold rows of one kind, as orders_2023 and orders_2024 do."""
    ours, theirs = ({one.joined_words for one in t.fields} for t in (table, other))
    is_series = re.sub(r"\d+", "", table.name) == re.sub(r"\d+", "", other.name)
    if is_series and (ours <= theirs or theirs <= ours):
        return True
    return len(ours & theirs) >= (_LEAST_LIKENESS if is_series else 1) * len(ours | theirs)


def _completed(link: Link) -> Link:
    """Widen a link whose key repeats in the parent, by columns that tell the repeats apart.

    Those are columns that both tables have, and on which their rows agree. One that is named as a
    key, as tenant_id is, need only tell some repeats apart. Any other must leave only strays.
    """
    parent = link.parent
    if parent.is_unique(link.keys):
        return link

    def is_scope(key: Field) -> bool:
        return bool(key_stem(key.words) or (key.is_first and not _is_own_key(parent, key)))

    repeats, strays = parent.count_repeats(link.keys), max(1, _MOST_STRAYS * parent.rows)
    for one, key in sorted(_namesakes(link.child, parent), key=lambda pair: not is_scope(pair[1])):
        is_candidate = is_scope(key) or (_may_be_key(key) and repeats > strays)
        if not is_candidate or one in link.columns or key in link.keys:
            continue
        columns, keys = (one, *link.columns), (key, *link.keys)
        wider = Link(link.child, columns, parent, keys, link.clue, link.narrower or link)
        left = parent.count_repeats(wider.keys)
        if left < repeats and (is_scope(key) or left <= strays) and wider.is_confirmed:
            link, repeats = wider, left
            if not repeats:
                break
    return link


def _namesakes(child: Table, parent: Table) -> list[tuple[Field, Field]]:
    """Return the pairs of the two tables' columns that have the same name."""
    theirs = {key.joined_words: key for key in parent.fields}
    return [(one, key) for one in child.fields if (key := theirs.get(one.joined_words))]


def _shared_names(child: Table, parent: Table, linked: set[Field]) -> Iterator[Link]:
    """Yield the links between like-named columns that are no key of `parent` alone.

    Several may be its key together. One that is not yet `linked` may join many rows to many.
    """
    pairs = _namesakes(child, parent)
    keys = [pair for pair in pairs if key_stem(pair[0].words)]
    days = [pair for pair in pairs if {one.column.type for one in pair} == {"DATE"}]
    for chosen in [keys, keys + days] if keys and not are_alike(child, parent) else ():
        columns, parts = zip(*chosen, strict=True)
        link = Link(child, columns, parent, parts, Clue.NAME)
        is_minimal = len(parts) > 1 and not any(parent.is_unique((part,)) for part in parts)
        if is_minimal and parent.is_unique(parts) and link.is_confirmed:
            yield link
            return
    for one, key in pairs:
        leads = one.is_first and key.is_first and not (one.is_date or is_code(one.words))
        if (is_identifier(one.words) or leads) and not {one, key} & linked:
            yield Link(child, (one,), parent, (key,), Clue.SHARED)
