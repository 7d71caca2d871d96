"""`--into`: which tables a name means, and that none of them is an input."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.engines.base import Engine, Rejected
from bjt_sql.engines.connecting import destinations_in
from bjt_sql.engines.destinations import Opaque, Place, shown
from bjt_sql.engines.dialects import DIALECTS
from bjt_sql.engines.open_databases import OpenDatabases
from bjt_sql.errors import InputError, warn
from bjt_sql.formats.store import CATALOG
from bjt_sql.model.names import distinct_names
from bjt_sql.tables.binding import TableValuation, bind
from bjt_sql.tables.data_frames import Frame
from bjt_sql.tables.relations import DatabaseTable, Relation, StoredTable, TableFile
from bjt_sql.user_sql import ascii_lower, named_tables


class Into:
    def __init__(self, engine: Engine, text: str) -> None:
        if not isinstance(text, str) or not text.strip() or "\0" in text:
            raise InputError(f"into is {text!r}; give a name, as text")
        self._engine, self._text = engine, text
        self._destinations = destinations_in(engine)
        # What SQL would not take for a name is one as it stands, as if it were quoted.
        self._parts = DIALECTS[engine.dialect].parse_name(text) or [text]
        self._is_bare = False

    def table(self) -> Place:
        *qualifier, name = self._parts
        self._is_bare = not qualifier
        return *self._destinations.schema(qualifier), name

    def schema(self) -> Place:
        """Read the text as SQL would, unless a schema has exactly that name or SQL finds none.

        The first release always took the text as it stands.
        """
        destinations, text = self._destinations, self._text
        if self._parts == [text]:
            return destinations.schema([text])
        with suppress(InputError):
            if destinations.has_schema(exact := destinations.schema([text])):
                return exact
        try:
            schema = destinations.schema(self._parts)
        except InputError as error:
            if not re.fullmatch(r"[\w$.]+", text) or len(self._parts) == 1:
                raise
            warn(f"{str(error).partition(';')[0]}, so --into makes one schema called {text!r}")
            return destinations.schema([text])
        if self._parts == [ascii_lower(text)] and not destinations.has_schema(schema):
            warn(
                f"--into {text} makes the schema {schema[-1]!r}, since this database folds names; "
                f'write "{text}", with the quotes, to keep its capitals'
            )
        return schema

    def check(
        self,
        shapes: Mapping[Place, exp.Query],
        catalog: Catalog,
        databases: OpenDatabases,
        cases: Iterable[Relation] = (),
    ) -> None:
        """Before any work. `shapes` has a query with the columns of each table."""
        places = list(shapes)
        filled = [place for place in places if self._destinations.holds_rows(place)]
        inputs = [TableValuation("", "the cases", relation) for relation in cases]
        for one in [*inputs, *catalog.table_valuations()]:
            what = f"valuation {one.name!r}" if one.name else one.place
            try:
                for place in self._read_by(one, databases, places, filled):
                    raise InputError(
                        f"{shown(place)}: is also an input, of {what}; "
                        "choose another name for --into"
                    )
            except Opaque as part:
                raise InputError(
                    f"{shown(filled[0])}: may be an input, since {what} reads through {part}; "
                    "drop the table first if it is not, or choose another name for --into"
                ) from None
        for place, shape in shapes.items():
            self._destinations.keeps(place, shape)

    def check_query(self, place: Place, text: str) -> None:
        """Before any work, for the result of a user's own query."""
        engine, destinations = self._engine, self._destinations
        names = [name for name, _ in engine.describe(text)]
        for name, unique in zip(names, distinct_names(names), strict=True):
            if name != unique:
                raise InputError(
                    f"two columns of the query are called {name!r}; rename one with AS"
                )
        query = engine.language().enclosed(text)
        try:
            if destinations.holds_rows(place) and destinations.read_by(query.copy(), [place]):
                raise InputError(
                    f"{shown(place)}: is also an input, of the query; "
                    "choose another name for --into"
                )
        except Opaque as part:
            raise InputError(
                f"{shown(place)}: may be an input, since the query reads through {part}; "
                "drop the table first if it is not, or choose another name for --into"
            ) from None
        destinations.keeps(place, query)

    def typed_like(self, text: str, rows: exp.Table) -> exp.Query:
        """Select the stored result of a user's query, in the types that the query itself has."""
        return self._destinations.typed_like(self._engine.language().enclosed(text), rows)

    def replace(self, queries: Mapping[Place, exp.Query]) -> None:
        self._destinations.replace(queries)

    def _read_by(
        self,
        valuation: TableValuation,
        databases: OpenDatabases,
        places: list[Place],
        filled: list[Place],
    ) -> Iterator[Place]:
        relation, key = valuation.relation, self._destinations.key
        if isinstance(relation, StoredTable):
            if name := self._engine.catalog_of(relation.database):
                own = key((name, "main", relation.name)), key((name, CATALOG))
                yield from (p for p in places if key(p) in own or key(p[:-1]) in own)
        elif isinstance(relation, TableFile):
            files = [f"file:{file.resolve()}" for file in relation.files]
            for place in filled:
                folder = f"{self._destinations.folder(place)}/"
                if any(file.startswith(folder) for file in files):
                    yield place
        elif isinstance(relation, Frame):
            yield from self._read_by_relation(relation.query(), filled)
        else:
            database = relation.database if isinstance(relation, DatabaseTable) else None
            if database is None or self._engine.catalog_of(database):
                yield from self._read_by_query(valuation, databases, places, filled)

    def _read_by_relation(self, text: str | None, filled: list[Place]) -> list[Place]:
        """A DuckDB relation does not tell its connection, so it is taken to be on this one."""
        if text is None or not filled or not self._engine.is_embedded:
            return []
        query = self._engine.language().enclosed(text)
        try:
            self._engine.describe(query.copy())
        except Rejected:  # It also reads a frame of its own.
            names = {ascii_lower(name) for name in re.findall(r"\w+", text)}
            return [place for place in filled if ascii_lower(place[-1]) in names]
        return self._destinations.read_by(query, filled)

    def _read_by_query(
        self,
        valuation: TableValuation,
        databases: OpenDatabases,
        places: list[Place],
        filled: list[Place],
    ) -> Iterator[Place]:
        try:
            scan = valuation.relation.scan(databases)
        except Rejected:
            if valuation.cache:  # It was read earlier, and has gone since.
                return
            raise
        if scan.engine.dialect != self._engine.dialect:
            return
        query = sql.star(scan.rows())
        if valuation.name:  # Unlike the cases, it may have columns that the role may not read.
            binding = bind(valuation, scan, {})
            cells = [sql.column(column.alias) for column in binding.variables.values()]
            query = sql.project(query, [*cells, binding.value or sql.literal(1)])
        destinations = destinations_in(scan.engine)
        if filled:
            yield from destinations.read_by(query.copy(), filled)
        # A new table must not take an input's name either, or the next run would read it.
        bare = {destinations.key((table.name,)) for table in named_tables(query) if not table.db}
        is_ambiguous = self._is_bare and scan.engine is self._engine
        for place in (place for place in places if destinations.key(place[-1:]) in bare):
            if is_ambiguous or destinations.is_found_first(place):
                yield place
