"""Leaving tables in Spark, which has no transactions: so all rows are computed first."""

import logging
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.destinations import Destinations, Opaque, Place, select_all, shown
from bjt_sql.engines.spark.engine import Spark, translated
from bjt_sql.engines.threads import lock_for
from bjt_sql.errors import BjtError, InputError, warn

_SESSION_CATALOG = "spark_catalog"
_TRIES = 5
# Those that Spark or Hive gives a table unasked.
_OWN_PROPERTY = re.compile(r"spark\..*|transient_.*|serialization\.format|bucketing_version|path")
_SIGN = "_written_by_bjt_sql"
"""A file in a table's folder. Spark reads no file whose name starts with an underscore."""


class SparkDestinations(Destinations[Spark]):
    def _setting(self, name: str) -> str | None:
        value: str | None = self.engine.session.conf.get(name, None)
        return value

    def _name(self, place: Place) -> str:
        return self.engine.render(sql.table(*place))

    def key(self, place: Place) -> Place:
        """Fold a name's case, unless the session is case-sensitive and its catalog is in memory."""
        is_sensitive = (self._setting("spark.sql.caseSensitive") or "").lower() == "true"
        if is_sensitive and place[1:] and self._is_fleeting(place):
            return _SESSION_CATALOG, *place[1:]
        return super().key(place)

    def schema(self, qualifier: Sequence[str]) -> Place:
        current, *_ = self.search_path()
        if not qualifier:
            return current
        first, *rest = qualifier
        if first.lower() != _SESSION_CATALOG and not self._setting(f"spark.sql.catalog.{first}"):
            return current[0], *qualifier
        if not rest and first.lower() != current[0]:
            raise InputError(f"{first!r} is a catalog; name one of its schemas too")
        return (first, *rest) if rest else current

    def has_schema(self, schema: Place) -> bool:
        with translated():
            return bool(self.engine.session.catalog.databaseExists(self._name(schema)))

    def search_path(self) -> list[Place]:
        calls = [sql.call("CURRENT_CATALOG"), sql.call("CURRENT_SCHEMA")]
        return self.engine.run(sql.select(calls))

    def kind(self, place: Place) -> str | None:
        if _in_session_catalog(place) and not re.fullmatch(r"\w+\.\w+\.\w+", shown(place), re.A):
            raise InputError(
                f"{shown(place)}: Spark's catalog takes SCHEMA.NAME, of letters, digits and _; "
                "choose another name for --into"
            )
        catalog = self.engine.session.catalog
        with translated():
            if not self.has_schema(place[:-1]) or not catalog.tableExists(self._name(place)):
                return None
            return "a view" if catalog.getTable(self._name(place)).tableType == "VIEW" else "table"

    def _details(self, place: Place) -> Any:
        """What Spark's own catalog knows of a table."""
        jvm = self.engine.session._jvm
        name = jvm.org.apache.spark.sql.catalyst.TableIdentifier(place[2], jvm.scala.Some(place[1]))
        return self.engine.catalog().getTableMetadata(name)

    def folder(self, place: Place) -> str | None:
        if not _in_session_catalog(place):
            return None
        if (kind := self.kind(place)) == "a view":
            return None
        engine = self.engine
        _, schema, name = self.key(place)
        with translated():
            if kind:
                return engine.qualified(self._details(place).location())
            if self.has_schema(place[:-1]):
                parent = engine.qualified(
                    engine.catalog().getDatabaseMetadata(schema).locationUri()
                )
                return f"{parent}/{name}"
            return engine.qualified(
                f"{self._setting('spark.sql.warehouse.dir')}/{schema}.db/{name}"
            )

    def holds_rows(self, place: Place) -> bool:
        """A catalog in memory forgets its tables, but their folders stay."""
        folder = self.folder(place)
        return super().holds_rows(place) or (folder is not None and self.engine.exists(folder))

    def read_by(self, query: exp.Query, places: Collection[Place]) -> list[Place]:
        names, paths = set(), []
        with translated():
            for leaf in _leaves(self.engine.frame(query)._jdf.queryExecution().analyzed()):
                name, roots = _read_by(leaf)
                names.add(self.key(name))
                paths += [self.engine.qualified(root) + "/" for root in roots]

        def overlaps(folder: str | None) -> bool:
            return bool(folder) and any(
                path.startswith(f"{folder}/") or f"{folder}/".startswith(path) for path in paths
            )

        return [p for p in places if self.key(p) in names or overlaps(self.folder(p))]

    def dependents(self, place: Place) -> list[str]:
        """Views are looked for in the table's schema and the current one."""
        found = []
        if _in_session_catalog(place):
            with translated():
                details = self._details(place)
                features = {
                    "its location": details.tableType().name() == "EXTERNAL",
                    "its partitions": details.partitionColumnNames().size() > 0,
                    "its comments": details.comment().isDefined(),
                    "its storage settings": self._has_settings(details),
                }
            found += [feature for feature, is_present in features.items() if is_present]
        for schema in dict.fromkeys([place[:-1], *self.search_path()]):
            with suppress(BjtError), translated():
                views = self.engine.frame(f"SHOW VIEWS IN {self._name(schema)}").collect()
                for name in (name for _, name, is_temporary in views if not is_temporary):
                    with suppress(BjtError, Opaque):
                        if self.read_by(select_all((*schema, name)), [place]):
                            found.append(f"view {name}")
        return found

    def _has_settings(self, details: Any) -> bool:
        """Whether a table has a format, buckets or options that a new one would lack."""
        maps = details.properties(), details.storage().properties()
        keys = [key for one in maps for key in _items(one.keys().toSeq())]
        usual = (self._setting("spark.sql.sources.default") or "parquet").lower()
        is_usual = details.provider().isDefined() and details.provider().get().lower() == usual
        is_set = any(not _OWN_PROPERTY.fullmatch(key) for key in keys)
        return is_set or not is_usual or bool(details.bucketSpec().isDefined())

    def check_writable(self, place: Place, *, refill: bool) -> None:
        folder = self.folder(place)
        is_stray = folder and not self.kind(place) and self.engine.exists(folder)
        if is_stray and not self.engine.exists(f"{folder}/{_SIGN}"):
            raise InputError(
                f"{shown(place)}: the folder {folder} is in its way, and bjt-sql did not write it; "
                "remove it, or choose another name for --into"
            )
        mode = self._setting("spark.sql.sources.partitionOverwriteMode") or ""
        if refill and mode.lower() == "dynamic":
            with translated():
                columns = self.engine.session.catalog.listColumns(self._name(place))
            if any(column.isPartition for column in columns):
                raise InputError(
                    f"{shown(place)}: old partitions would stay; set "
                    "spark.sql.sources.partitionOverwriteMode to static"
                )

    def replace(self, queries: Mapping[Place, exp.Query]) -> None:
        engine = self.engine
        with lock_for(SparkDestinations), ExitStack() as held:
            kept = {place for place, query in queries.items() if self.keeps(place, query)}
            for schema in {place[:-1] for place in queries}:
                if not self.has_schema(schema):
                    engine.run(sql.create_schema(*schema))
            drafts = {
                place: held.enter_context(self._draft(place, query))
                for place, query in queries.items()
                if place not in kept and _in_session_catalog(place)
            }
            for place, query in queries.items():
                if place in drafts:
                    self._rename(drafts[place], place)
                    continue
                with engine.running():
                    if place in kept:
                        engine.frame(query).write.insertInto(self._name(place), overwrite=True)
                    else:  # Other catalogs may not rename, but can replace in one step.
                        engine.frame(query).writeTo(self._name(place)).createOrReplace()
                self._sign(place)
        self._say_if_fleeting(list(queries))

    @contextmanager
    def _draft(self, place: Place, query: exp.Query) -> Iterator[Place]:
        engine, draft = self.engine, (*place[:-1], self.engine.new_name())
        try:
            with engine.running():
                engine.frame(query).write.saveAsTable(self._name(draft))
            self._sign(draft)
            yield draft
        finally:
            with suppress(BjtError):
                engine.run(sql.drop_table(sql.table(*draft)))

    def _rename(self, draft: Place, place: Place) -> None:
        # sqlglot would drop the schema from the new name.
        statement = f"ALTER TABLE {self._name(draft)} RENAME TO {self._name(place[1:])}"
        for remaining in reversed(range(_TRIES)):
            self.engine.run(sql.drop_table(sql.table(*place)))
            if (folder := self.folder(place)) and self.engine.exists(f"{folder}/{_SIGN}"):
                self.engine.delete(folder)
            try:
                with self.engine.running():
                    self.engine.frame(statement)
                return
            except BjtError as error:  # Another process may have come in between.
                if not remaining or "ALREADY_EXISTS" not in str(error):
                    raise

    def _is_fleeting(self, place: Place) -> bool:
        in_memory = self._setting("spark.sql.catalogImplementation") in (None, "in-memory")
        is_plain = not self._setting(f"spark.sql.catalog.{_SESSION_CATALOG}")
        return _in_session_catalog(place) and in_memory and is_plain

    def _sign(self, place: Place) -> None:
        if self._is_fleeting(place):
            self.engine.touch(f"{self.folder(place)}/{_SIGN}")

    def _say_if_fleeting(self, places: Sequence[Place]) -> None:
        if places and self._is_fleeting(places[0]):
            message = (
                f"Spark's catalog is in memory and will not outlast this process, though the rows "
                f"of {shown(places[0])} stay in {self.folder(places[0])}; for a lasting table, set "
                "spark.sql.catalogImplementation to hive, or name another catalog"
            )
            if self.engine.is_ours:
                warn(message)
            else:  # Whoever brought a session can go on to read the table in it.
                logging.getLogger("bjt_sql").warning(message)


def _in_session_catalog(place: Place) -> bool:
    return place[0].lower() == _SESSION_CATALOG


def _items(sequence: Any) -> list[Any]:
    return [sequence.apply(index) for index in range(sequence.size())]


def _leaves(plan: Any) -> Iterator[Any]:
    children = _items(plan.children())
    if not children:
        yield plan
    for child in (*children, *_items(plan.subqueries())):
        yield from _leaves(child)


def _read_by(leaf: Any) -> tuple[Place, list[Any]]:
    """The table that a leaf of a plan reads, if it reads one, and its folders."""
    kind = leaf.getClass().getSimpleName()
    if kind == "LogicalRelation":
        is_files = leaf.relation().getClass().getSimpleName() == "HadoopFsRelation"
        roots = _items(leaf.relation().location().rootPaths()) if is_files else []
        table = _place(leaf.catalogTable().get()) if leaf.catalogTable().isDefined() else ()
        return table, roots
    if kind == "HiveTableRelation":
        return _place(leaf.tableMeta()), [leaf.tableMeta().location()]
    if kind == "DataSourceV2Relation" and leaf.catalog().isDefined():
        name = leaf.identifier().get()
        return (leaf.catalog().get().name(), *name.namespace(), name.name()), []
    if kind == "LogicalRDD" and not re.search(r"Scan|Hadoop", leaf.rdd().toDebugString()):
        return (), []
    if kind in ("LocalRelation", "OneRowRelation", "Range", "CTERelationRef", "UnionLoopRef"):
        return (), []
    raise Opaque("an RDD" if kind == "LogicalRDD" else kind)


def _place(table: Any) -> Place:
    return _SESSION_CATALOG, table.database(), table.identifier().table()
