"""Writing the tables of `--into` in Spark.

Spark has no transactions. So a new table is first written in full as a *draft*, and then renamed.
"""

import logging
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.destinations import (
    Destinations,
    Load,
    OpaqueQuery,
    QualifiedName,
    dotted_name,
    select_all,
)
from bjt_sql.engines.loads import fitted, for_new_table
from bjt_sql.engines.spark.engine import Spark, translated
from bjt_sql.engines.spark.loads import (
    FILE_FORMATS,
    TableLoad,
    check_partitions,
    refresh,
    taking_turns,
)
from bjt_sql.engines.threads import lock_for
from bjt_sql.errors import BjtError, EngineError, InputError, warn

_SESSION_CATALOG = "spark_catalog"
_TRIES = 5
"""How many times a draft is renamed while another process takes its name first."""
_AUTOMATIC_PROPERTY = re.compile(
    r"spark\..*|transient_.*|serialization\.format|bucketing_version|path"
)
"""Matches the properties that Spark or Hive gives a table unasked."""
_TEXT_FORMAT = re.compile(r"csv|json|xml|text")
"""Is found in the name of a format that changes values: CSV drops padding and splits a row at a
line break, and JSON rounds timestamps."""
_DEFAULT = "CURRENT_DEFAULT"
"""The key under which a column's metadata has the SQL of its default."""
_MARKER_FILE = "_written_by_bjt_sql"
"""The file that marks a table's folder as ours to replace. Spark reads no file whose name starts
with an underscore."""


class SparkDestinations(Destinations[Spark]):
    """The destinations on a SparkSession, in its session catalog or in any other."""

    def _setting(self, name: str) -> str | None:
        """Return the value of a Spark setting, or None if it is not set."""
        value: str | None = self.engine.session.conf.get(name, None)
        return value

    def _quoted(self, target: QualifiedName) -> str:
        """Return a qualified name as Spark SQL."""
        return self.engine.render(sql.table(*target))

    def key(self, name: QualifiedName) -> QualifiedName:
        """Return a name in lower case, unless its catalog is in memory and case-sensitive."""
        is_sensitive = (self._setting("spark.sql.caseSensitive") or "").lower() == "true"
        if is_sensitive and name[1:] and self._in_memory_catalog(name):
            return _SESSION_CATALOG, *name[1:]
        return super().key(name)

    def schema(self, qualifier: Sequence[str]) -> QualifiedName:
        current, *_ = self.search_path()
        if not qualifier:
            return current
        first, *rest = qualifier
        if first.lower() != _SESSION_CATALOG and not self._setting(f"spark.sql.catalog.{first}"):
            return current[0], *qualifier
        if not rest and first.lower() != current[0]:
            raise InputError(f"{first!r} is a catalog; name one of its schemas too")
        return (first, *rest) if rest else current

    def has_schema(self, schema: QualifiedName) -> bool:
        with translated():
            return bool(self.engine.session.catalog.databaseExists(self._quoted(schema)))

    def search_path(self) -> list[QualifiedName]:
        calls = [sql.call("CURRENT_CATALOG"), sql.call("CURRENT_SCHEMA")]
        return self.engine.run(sql.select(calls))

    def object_type(self, target: QualifiedName) -> str | None:
        if _in_session_catalog(target) and not re.fullmatch(
            r"\w+\.\w+\.\w+", dotted_name(target), re.A
        ):
            raise InputError(
                f"{dotted_name(target)}: Spark's catalog takes SCHEMA.NAME, of letters, digits and "
                "_; choose another name for --into"
            )
        catalog = self.engine.session.catalog
        with translated():
            if not self.has_schema(target[:-1]) or not catalog.tableExists(self._quoted(target)):
                return None
            return (
                "a view" if catalog.getTable(self._quoted(target)).tableType == "VIEW" else "table"
            )

    def _metadata(self, target: QualifiedName) -> Any:
        """Return the JVM's CatalogTable for a table of the session catalog."""
        jvm = self.engine.session._jvm
        name = jvm.org.apache.spark.sql.catalyst.TableIdentifier(
            target[2], jvm.scala.Some(target[1])
        )
        return self.engine.session_catalog().getTableMetadata(name)

    def folder(self, target: QualifiedName) -> str | None:
        if not _in_session_catalog(target):
            return None
        if (existing := self.object_type(target)) == "a view":
            return None
        engine = self.engine
        _, schema, name = self.key(target)
        with translated():
            if existing:
                return engine.canonical_path(self._metadata(target).location())
            if self.has_schema(target[:-1]):
                parent = engine.canonical_path(
                    engine.session_catalog().getDatabaseMetadata(schema).locationUri()
                )
                return f"{parent}/{name}"
            return engine.canonical_path(
                f"{self._setting('spark.sql.warehouse.dir')}/{schema}.db/{name}"
            )

    def holds_rows(self, target: QualifiedName) -> bool:
        """Whether the target or its folder exists.

        A catalog in memory forgets its tables, but their folders stay.
        """
        folder = self.folder(target)
        return super().holds_rows(target) or (folder is not None and self.engine.exists(folder))

    def read_by(self, query: exp.Query, targets: Collection[QualifiedName]) -> list[QualifiedName]:
        names, paths = set(), []
        with translated():
            for leaf in _leaves(self.engine.frame(query)._jdf.queryExecution().analyzed()):
                name, roots = _leaf_source(leaf)
                names.add(self.key(name))
                paths += [self.engine.canonical_path(root) + "/" for root in roots]

        def overlaps(folder: str | None) -> bool:
            """Whether a folder holds, or lies within, a path that the query reads."""
            return bool(folder) and any(
                path.startswith(f"{folder}/") or f"{folder}/".startswith(path) for path in paths
            )

        return [
            target
            for target in targets
            if self.key(target) in names or overlaps(self.folder(target))
        ]

    def dependents(self, target: QualifiedName) -> list[str]:
        """Describe what dropping a table would lose or break.

        Views are looked for only in the table's schema and the current one.
        """
        dependents = []
        if _in_session_catalog(target):
            with translated():
                metadata = self._metadata(target)
                features = {
                    "its location": metadata.tableType().name() == "EXTERNAL",
                    "its partitions": metadata.partitionColumnNames().size() > 0,
                    "its comments": metadata.comment().isDefined(),
                    "its storage settings": self._has_settings(metadata),
                }
            dependents += [feature for feature, is_present in features.items() if is_present]
        for schema in dict.fromkeys([target[:-1], *self.search_path()]):
            with suppress(BjtError), translated():
                views = self.engine.frame(f"SHOW VIEWS IN {self._quoted(schema)}").collect()
                for name in (name for _, name, is_temporary in views if not is_temporary):
                    with suppress(BjtError, OpaqueQuery):
                        if self.read_by(select_all((*schema, name)), [target]):
                            dependents.append(f"view {name}")
        return dependents

    def _usual_provider(self) -> str:
        """Return the format that a new table gets, in lower case."""
        return (self._setting("spark.sql.sources.default") or "parquet").lower()

    def _has_settings(self, metadata: Any) -> bool:
        """Whether a table has a format, buckets or options that a new one would lack."""
        maps = metadata.properties(), metadata.storage().properties()
        keys = [key for properties in maps for key in _items(properties.keys().toSeq())]
        usual = self._usual_provider()
        is_usual = metadata.provider().isDefined() and metadata.provider().get().lower() == usual
        is_set = any(not _AUTOMATIC_PROPERTY.fullmatch(key) for key in keys)
        return is_set or not is_usual or bool(metadata.bucketSpec().isDefined())

    def check_writable(self, target: QualifiedName, *, refill: bool) -> None:
        folder = self.folder(target)
        is_stray = folder and not self.object_type(target) and self.engine.exists(folder)
        if is_stray and not self.engine.exists(f"{folder}/{_MARKER_FILE}"):
            raise InputError(
                f"{dotted_name(target)}: the folder {folder} is in its way, and bjt-sql did not "
                "write it; remove it, or choose another name for --into"
            )
        mode = self._setting("spark.sql.sources.partitionOverwriteMode") or ""
        if refill and mode.lower() == "dynamic":
            with translated():
                columns = self.engine.session.catalog.listColumns(self._quoted(target))
            if any(column.isPartition for column in columns):
                raise InputError(
                    f"{dotted_name(target)}: old partitions would stay; set "
                    "spark.sql.sources.partitionOverwriteMode to static"
                )

    def defaults(self, target: QualifiedName) -> dict[str, str]:
        with translated():
            fields = self.engine.session.table(self._quoted(target)).schema
        return {f.name: f.metadata[_DEFAULT] for f in fields if _DEFAULT in f.metadata}

    def _format(self, target: QualifiedName) -> str:
        """Return the format that a table has or would get, in lower case, or "" if unknown."""
        if not _in_session_catalog(target):
            return ""
        if not self.object_type(target):
            return self._usual_provider()
        with translated():
            metadata = self._metadata(target)
            own = metadata.provider()
            provider: str = own.get().lower() if own.isDefined() else ""
            is_text = "TextInputFormat" in metadata.storage().inputFormat().toString()
        return "text" if provider == "hive" and is_text else provider

    def check_loadable(self, target: QualifiedName, load: Load) -> None:
        provider = self._format(target)
        if _TEXT_FORMAT.search(provider):
            raise InputError(
                f"{dotted_name(target)}: its format, {provider}, does not keep every value as it "
                "is; load into a table that is created USING parquet or orc"
            )
        if load.replace_by and provider not in FILE_FORMATS:
            raise InputError(
                f"{dotted_name(target)}: on Spark, --replace-by needs a table of plain files, such "
                f"as Parquet, in {_SESSION_CATALOG}; choose one, or delete the rows and --append"
            )

    def load(self, target: QualifiedName, query: exp.Query, load: Load) -> tuple[int, int]:
        engine, folder = self.engine, self.folder(target)
        with lock_for(SparkDestinations), taking_turns(folder):
            self._recall(target)
            if not self.has_table(target):
                return self.replace({target: for_new_table(engine, query)})[target], 0
            refresh(engine, target, folder)  # Another process may have changed its files.
            result = fitted(self, target, query, load)
            if _in_session_catalog(target):
                with translated():
                    partitioned_by = _items(self._metadata(target).partitionColumnNames())
                check_partitions(engine, target, result.rows, partitioned_by)
            try:
                deleted = TableLoad(engine, target, result, self.defaults(target)).run()
            finally:
                with suppress(EngineError):
                    refresh(engine, target, folder)
        self._warn_if_in_memory([target])
        return result.count, deleted

    def _recall(self, target: QualifiedName) -> None:
        """Enter a table in the catalog again, if an earlier process has left only its folder."""
        engine, folder = self.engine, self.folder(target)
        if self.object_type(target) or not (folder and engine.exists(f"{folder}/{_MARKER_FILE}")):
            return
        if not self.has_schema(target[:-1]):
            engine.run(sql.create_schema(*target[:-1]))
        with translated():
            rows = engine.session.read.load(folder)._jdf
            if rows.queryExecution().analyzed().relation().partitionSchema().size():
                raise InputError(
                    f"{dotted_name(target)}: the catalog has forgotten this table, whose "
                    f"partitions are in {folder}; create it again with that LOCATION"
                )
            columns = rows.schema().toDDL()
            provider = self._usual_provider()
            state = engine.session._jsparkSession.sessionState()
            statement = f"CREATE TABLE {self._quoted(target)} ({columns}) USING {provider}"
            command = state.analyzer().execute(state.sqlParser().parsePlan(statement))
            # Run as it is, the statement would refuse a folder with files. With LOCATION it would
            # make an external table, whose rows would outlast a DROP TABLE.
            engine.session_catalog().createTable(command.table(), False, False)

    def replace(self, queries: Mapping[QualifiedName, exp.Query]) -> dict[QualifiedName, int]:
        engine = self.engine
        with lock_for(SparkDestinations), ExitStack() as stack:
            refilled = {
                target for target, query in queries.items() if self.check_query(target, query)
            }
            for schema in {target[:-1] for target in queries}:
                if not self.has_schema(schema):
                    engine.run(sql.create_schema(*schema))
            drafts = {
                target: stack.enter_context(self._draft(target, query))
                for target, query in queries.items()
                if target not in refilled and _in_session_catalog(target)
            }
            for target, query in queries.items():
                if target in drafts:
                    self._rename(drafts[target], target)
                    continue
                with engine.cancellable():
                    if target in refilled:
                        engine.frame(query).write.insertInto(self._quoted(target), overwrite=True)
                    else:  # Other catalogs may not rename, but can replace in one step.
                        engine.frame(query).writeTo(self._quoted(target)).createOrReplace()
                self._mark_folder(target)
            counts = {
                t: engine.run(sql.select([sql.count()], sql.table(*t)))[0][0] for t in queries
            }
        self._warn_if_in_memory(list(queries))
        return counts

    @contextmanager
    def _draft(self, target: QualifiedName, query: exp.Query) -> Iterator[QualifiedName]:
        """Write a query's rows to a new table beside the target, and yield that table's name.

        It is dropped at the end of the block, unless it has been renamed.
        """
        engine, draft = self.engine, (*target[:-1], self.engine.new_name())
        try:
            with engine.cancellable():
                engine.frame(query).write.saveAsTable(self._quoted(draft))
            self._mark_folder(draft)
            yield draft
        finally:
            with suppress(BjtError):
                engine.run(sql.drop_table(sql.table(*draft)))

    def _rename(self, draft: QualifiedName, target: QualifiedName) -> None:
        """Drop the target, and any folder of ours in its way, and give the draft its name."""
        # sqlglot would drop the schema from the new name.
        statement = f"ALTER TABLE {self._quoted(draft)} RENAME TO {self._quoted(target[1:])}"
        for remaining in reversed(range(_TRIES)):
            self.engine.run(sql.drop_table(sql.table(*target)))
            if (folder := self.folder(target)) and self.engine.exists(f"{folder}/{_MARKER_FILE}"):
                self.engine.delete(folder)
            try:
                with self.engine.cancellable():
                    self.engine.frame(statement)
                return
            except BjtError as error:  # Another process may have come in between.
                if not remaining or "ALREADY_EXISTS" not in str(error):
                    raise

    def _in_memory_catalog(self, target: QualifiedName) -> bool:
        """Whether the target's catalog is in memory, and so ends with the process."""
        in_memory = self._setting("spark.sql.catalogImplementation") in (None, "in-memory")
        is_plain = not self._setting(f"spark.sql.catalog.{_SESSION_CATALOG}")
        return _in_session_catalog(target) and in_memory and is_plain

    def _mark_folder(self, target: QualifiedName) -> None:
        """Mark a table's folder as ours, if it will outlast the catalog.

        A later run may then replace it.
        """
        if self._in_memory_catalog(target):
            self.engine.touch(f"{self.folder(target)}/{_MARKER_FILE}")

    def _warn_if_in_memory(self, targets: Sequence[QualifiedName]) -> None:
        """Tell the user if the first of these tables will be forgotten when the process ends."""
        if targets and self._in_memory_catalog(targets[0]):
            message = (
                f"Spark's catalog is in memory and will not outlast this process, though the rows "
                f"of {dotted_name(targets[0])} stay in {self.folder(targets[0])}; for a lasting "
                "table, set spark.sql.catalogImplementation to hive, or name another catalog"
            )
            if self.engine.is_ours:
                warn(message)
            else:  # Whoever brought a session can go on to read the table in it.
                logging.getLogger("bjt_sql").warning(message)


def _in_session_catalog(name: QualifiedName) -> bool:
    return name[0].lower() == _SESSION_CATALOG


def _items(sequence: Any) -> list[Any]:
    """Return a Scala sequence as a list."""
    return [sequence.apply(index) for index in range(sequence.size())]


def _leaves(plan: Any) -> Iterator[Any]:
    """Yield the leaves of a JVM logical plan, and those of its subqueries."""
    children = _items(plan.children())
    if not children:
        yield plan
    for child in (*children, *_items(plan.subqueries())):
        yield from _leaves(child)


def _leaf_source(leaf: Any) -> tuple[QualifiedName, list[Any]]:
    """Return (the table that a leaf of a plan reads or else (), the paths that it reads).

    Raises `OpaqueQuery` for a leaf that may read a table without saying which.
    """
    class_name = leaf.getClass().getSimpleName()
    if class_name == "LogicalRelation":
        is_files = leaf.relation().getClass().getSimpleName() == "HadoopFsRelation"
        roots = _items(leaf.relation().location().rootPaths()) if is_files else []
        table = (
            _qualified_name(leaf.catalogTable().get()) if leaf.catalogTable().isDefined() else ()
        )
        return table, roots
    if class_name == "HiveTableRelation":
        return _qualified_name(leaf.tableMeta()), [leaf.tableMeta().location()]
    if class_name == "DataSourceV2Relation" and leaf.catalog().isDefined():
        name = leaf.identifier().get()
        return (leaf.catalog().get().name(), *name.namespace(), name.name()), []
    if class_name == "LogicalRDD" and not re.search(r"Scan|Hadoop", leaf.rdd().toDebugString()):
        return (), []
    if class_name in ("LocalRelation", "OneRowRelation", "Range", "CTERelationRef", "UnionLoopRef"):
        return (), []
    raise OpaqueQuery("an RDD" if class_name == "LogicalRDD" else class_name)


def _qualified_name(table: Any) -> QualifiedName:
    """Return the qualified name of a JVM CatalogTable."""
    return _SESSION_CATALOG, table.database(), table.identifier().table()
