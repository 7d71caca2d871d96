"""`--into`: resolving its name, checking that no input would be replaced, and writing tables."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.engines.base import Engine, Rejected
from bjt_sql.engines.connecting import OpenDatabases, destinations_in
from bjt_sql.engines.destinations import Load, OpaqueQuery, QualifiedName, dotted_name
from bjt_sql.engines.dialects import DIALECTS
from bjt_sql.engines.loads import check_load
from bjt_sql.errors import InputError, warn
from bjt_sql.formats.store import CATALOG
from bjt_sql.model.names import distinct_names
from bjt_sql.tables.binding import TableValuation, bind
from bjt_sql.tables.relations import DatabaseTable, Frame, Relation, StoredTable, TableFile
from bjt_sql.tasks.written import Written, announce
from bjt_sql.user_sql import ascii_lower, named_tables


def requested_load(
    into: str | None, append: bool, replace_by: str | Iterable[str] | None
) -> Load | None:
    """Check a user's arguments, and return their load, or None if any table is to be replaced."""
    if not append and replace_by is None:
        return None
    if into is None:
        option = "--append" if append else "--replace-by"
        raise InputError(f"{option} adds rows to a table; name one with --into")
    if replace_by is None:
        return Load()
    if append:
        raise InputError("--append deletes no rows, and --replace-by does; give only one of them")
    is_list = isinstance(replace_by, Iterable) and not isinstance(replace_by, str)
    names = tuple(replace_by) if is_list else (replace_by,)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"replace_by is {replace_by!r}; give the names of one or more columns")
    return Load(tuple(map(str, names)))


def null_row(types: Mapping[str, str]) -> exp.Select:
    """Return a query with these column names and SQL types, as a shape for `Into.check`.

    SELECT CAST(NULL AS TEXT) AS rain, CAST(NULL AS DOUBLE) AS value
    """
    return sql.select({name: sql.cast(None, sql_type) for name, sql_type in types.items()})


@contextmanager
def _explaining_opaque(filled: Sequence[QualifiedName], reader: str) -> Iterator[None]:
    """Turn `OpaqueQuery` into an InputError: `reader` may read the first of `filled`."""
    try:
        yield
    except OpaqueQuery as part:
        raise InputError(
            f"{dotted_name(filled[0])}: may be an input, since {reader} reads through {part}; "
            "drop the table first if it is not, or choose another name for --into"
        ) from None


def _also_an_input(table: QualifiedName, reader: str) -> InputError:
    """Return the error to raise for a destination that `reader` reads."""
    return InputError(
        f"{dotted_name(table)}: is also an input, of {reader}; choose another name for --into"
    )


class Into:
    """The destination that the text of `--into` names in one database.

    A task resolves the text with `table` or `schema`, calls `check` or `check_query` before any
    work, and at the end `write` for one table or `replace` for several. With a `load`, `write`
    adds to the table's rows.
    """

    def __init__(self, engine: Engine, text: str, load: Load | None = None) -> None:
        if not isinstance(text, str) or not text.strip() or "\0" in text:
            raise InputError(f"into is {text!r}; give a name, as text")
        self._engine, self._text, self._load = engine, text, load
        self._destinations = destinations_in(engine)
        # Text that SQL would not parse as a name is taken as it stands, as if it were quoted.
        self._parts = DIALECTS[engine.dialect].parse_name(text) or [text]
        self._is_bare = False
        """Whether `table` found a name without a schema."""

    def table(self) -> QualifiedName:
        """Read the text as the name of a table, and return its fully qualified name."""
        *qualifier, name = self._parts
        self._is_bare = not qualifier
        return *self._destinations.schema(qualifier), name

    def schema(self) -> QualifiedName:
        """Read the text as the name of a schema, and return its fully qualified name.

        The text is read as SQL would read it, unless a schema has exactly that name or SQL finds
        none. It is then taken as it stands, as the first release always took it.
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
        shapes: Mapping[QualifiedName, exp.Query],
        catalog: Catalog,
        databases: OpenDatabases,
        cases: Iterable[Relation] = (),
        others: Iterable[TableValuation] = (),
    ) -> None:
        """Raise InputError if a table to be written is, or may be, an input, or cannot be replaced.

        `shapes` maps each table to a query with the columns that it will have. The inputs are the
        catalog's valuations, any `others`, and any `cases`.
        """
        tables = list(shapes)
        filled = [table for table in tables if self._destinations.holds_rows(table)]
        inputs = [TableValuation("", "the cases", relation) for relation in cases]
        for valuation in [*inputs, *catalog.table_valuations(), *others]:
            reader = f"valuation {valuation.name!r}" if valuation.name else valuation.place
            with _explaining_opaque(filled, reader):
                for table in self._read_by(valuation, databases, tables, filled):
                    raise _also_an_input(table, reader)
        for table, shape in shapes.items():
            self._check_shape(table, shape)

    def _check_shape(self, table: QualifiedName, shape: exp.Query) -> None:
        """Raise InputError unless a result with the columns of `shape` can go in the table."""
        if self._load is None:
            self._destinations.check_query(table, shape)
        else:
            check_load(self._destinations, table, shape, self._load)

    def check_query(self, table: QualifiedName, text: str) -> None:
        """Raise InputError unless the result of the user's query `text` can be left in `table`.

        Its columns need distinct names, it must not read that table, and the table must be
        replaceable.
        """
        engine = self._engine
        names = [name for name, _ in engine.describe(text)]
        for name, unique in zip(names, distinct_names(names), strict=True):
            if name != unique:
                raise InputError(
                    f"two columns of the query are called {name!r}; rename one with AS"
                )
        query = engine.language().enclosed(text)
        self.check_unread(table, query, "the query")
        self._check_shape(table, query)

    def check_unread(self, table: QualifiedName, query: exp.Query, reader: str) -> None:
        """Raise InputError if a query on this database reads the table. `reader` describes it."""
        destinations = self._destinations
        with _explaining_opaque([table], reader):
            if destinations.holds_rows(table) and destinations.read_by(query.copy(), [table]):
                raise _also_an_input(table, reader)

    def typed_like(self, text: str, rows: exp.Table) -> exp.Query:
        """Return a SELECT of `rows`, the stored result of query `text`, in the query's types."""
        return self._destinations.typed_like(self._engine.language().enclosed(text), rows)

    def replace(self, queries: Mapping[QualifiedName, exp.Query]) -> None:
        """Create or replace each table with the rows of its query: all of them, or none."""
        for table, rows in self._destinations.replace(queries).items():
            announce(Written(dotted_name(table), rows))

    def write(self, table: QualifiedName, query: exp.Query) -> None:
        """Load the table with the rows of a query of temporary tables, or else replace it."""
        if self._load is None:
            self.replace({table: query})
            return
        try:
            rows, deleted = self._destinations.load(table, query, self._load)
        except Rejected as error:
            raise InputError(f"{dotted_name(table)}: {error}") from error
        announce(Written(dotted_name(table), rows, deleted if self._load.replace_by else None))

    def _read_by(
        self,
        valuation: TableValuation,
        databases: OpenDatabases,
        tables: list[QualifiedName],
        filled: list[QualifiedName],
    ) -> Iterator[QualifiedName]:
        """Yield those of the destination `tables` that a valuation reads, or would read once made.

        `filled` lists the ones that have rows to lose now. A valuation without a name stands for
        the cases. Raise `OpaqueQuery` if the database cannot tell.
        """
        relation, key = valuation.relation, self._destinations.key
        if isinstance(relation, StoredTable):
            if name := self._engine.catalog_of(relation.database):
                # A store's valuation needs both its own table and the schema of the catalog.
                needed = key((name, "main", relation.name)), key((name, CATALOG))
                yield from (p for p in tables if key(p) in needed or key(p[:-1]) in needed)
        elif isinstance(relation, TableFile):
            files = [f"file:{file.resolve()}" for file in relation.files]
            for table in filled:
                folder = f"{self._destinations.folder(table)}/"
                if any(file.startswith(folder) for file in files):
                    yield table
        elif isinstance(relation, Frame):
            yield from self._read_by_relation(relation.query(), filled)
        else:
            database = relation.database if isinstance(relation, DatabaseTable) else None
            if database is None or self._engine.catalog_of(database):
                yield from self._read_by_query(valuation, databases, tables, filled)

    def _read_by_relation(
        self, text: str | None, filled: list[QualifiedName]
    ) -> list[QualifiedName]:
        """Return the tables in `filled` that a DuckDB relation with the SQL `text` reads.

        `text` is None for a frame that has no SQL. A relation does not tell its connection, so it
        is taken to be on this one.
        """
        if text is None or not filled or not self._engine.is_embedded:
            return []
        query = self._engine.language().enclosed(text)
        try:
            self._engine.describe(query.copy())
        except Rejected:  # The relation also reads a frame of its own, so its words must tell.
            names = {ascii_lower(name) for name in re.findall(r"\w+", text)}
            return [table for table in filled if ascii_lower(table[-1]) in names]
        return self._destinations.read_by(query, filled)

    def _read_by_query(
        self,
        valuation: TableValuation,
        databases: OpenDatabases,
        tables: list[QualifiedName],
        filled: list[QualifiedName],
    ) -> Iterator[QualifiedName]:
        """Yield the destinations that a table or query of a database reads, or that would hide it.

        The arguments are those of `_read_by`.
        """
        try:
            scan = valuation.relation.scan(databases)
        except Rejected:
            if valuation.cache:  # The table was read earlier, and has gone since.
                return
            raise
        if scan.engine.dialect != self._engine.dialect:
            return
        query = sql.star(scan.rows())
        # Unlike the cases, a valuation's table may have columns that the role may not read.
        if valuation.name:
            binding = bind(valuation, scan, {})
            columns = [sql.column(column.alias) for column in binding.variables.values()]
            query = sql.select([*columns, binding.value or sql.literal(1)], binding.scan.rows())
        destinations = destinations_in(scan.engine)
        if filled:
            yield from destinations.read_by(query.copy(), filled)
        # A new table must not take an input's name either, or the next run would read it.
        bare = {destinations.key((named.name,)) for named in named_tables(query) if not named.db}
        is_ambiguous = self._is_bare and scan.engine is self._engine
        for table in (table for table in tables if destinations.key(table[-1:]) in bare):
            if is_ambiguous or destinations.is_found_first(table):
                yield table
