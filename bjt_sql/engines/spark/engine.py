"""The Spark engine, and the process's one SparkSession.

A temporary table is a folder of Parquet files under a temporary view. That cuts the lineage, and
unlike a cache or a local checkpoint it survives the loss of an executor.
"""

import re
import tempfile
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import pyarrow as pa
from py4j.protocol import Py4JError
from pyspark import SparkContext
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import DataFrame, SparkSession
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import ListedTable, Overflow, Rejected, TempTable
from bjt_sql.engines.interrupts import cancelling
from bjt_sql.engines.query_engine import PlanEstimate, QueryEngine, Semantics, UserText
from bjt_sql.engines.threads import closer, lock_for
from bjt_sql.errors import BjtError, EngineError, InputError
from bjt_sql.sql import Expr
from bjt_sql.user_sql import Unreadable, check_only_reads

_TEMP_FOLDER_SETTING = "spark.bjt.scratch"
"""The Spark setting that names the folder for temporary tables."""
_RENAMED_TYPES = {
    "int": "INTEGER",
    "string": "VARCHAR",
    "timestamp_ntz": "TIMESTAMP",
    "timestamp": "TIMESTAMPTZ",
}
"""DuckDB's names for the types that Spark calls otherwise."""
_SAME_IN_DUCKDB = re.compile(r"boolean|(tiny|small|big)int|float|double|date|decimal\(\d+,\d+\)")
_MISREADING_SETTINGS = (
    "spark.sql.parser.escapedStringLiterals",
    "spark.sql.parser.quotedRegexColumnNames",
)
"""The settings under which our quoted text and names would be read as something else."""
_VOLATILE = re.compile(
    r"Rand|Uuid|Shuffle|Uniform|Monotonic|PartitionID|InputFile|Reflect|Explode|Inline|Stack"
)
"""Matches the classes of built-in functions that are volatile or set-returning."""
_BAD_DATA = "SQLSTATE: 22|EXCEED_LIMIT_LENGTH"
"""Matches the errors that blame a value, such as a failed cast or text too long for its column."""
_users: Counter[SparkSession] = Counter()
"""The number of engines that use each session that we started."""


class Spark(QueryEngine):
    """The engine for a classic SparkSession.

    `release` comes with a session that we started, and is called when the engine is closed.
    """

    dialect = "spark"
    # Past these digits, Spark rounds a product of wide decimals to make room before the point.
    exact_digits = 6
    shuffles = True
    slowness = 150.0, 3.0
    semantics = Semantics(
        division="decimal",
        grouping_type="TINYINT",
        rolls_up_no_rows=False,
        merges_commuted_groups=True,
        has_fixed_comma_precedence=False,
        joins_on_subqueries=False,
        reports_collations=False,
    )

    def __init__(self, session: SparkSession, release: Callable[[], None] | None = None) -> None:
        super().__init__(self)  # A session serves any number of threads.
        if "connect" in type(session).__module__ or not hasattr(session, "_jsc"):
            raise InputError("Spark Connect is not supported; pass a classic SparkSession")
        if session.sparkContext._jsc is None:
            raise InputError("the SparkSession has been stopped; start another")
        self.session = session
        self.is_ours = release is not None
        """Whether we started the session, and so will stop it."""
        if release is not None:
            self._release = closer(self, session, release)
        self._has_checked_settings = False
        context = session.sparkContext
        default = context.getCheckpointDir() or session.conf.get("spark.sql.warehouse.dir")
        if context.master.startswith("local"):
            default = Path(tempfile.gettempdir()).as_uri()
        self._temp_folder = str(session.conf.get(_TEMP_FOLDER_SETTING, None) or default).rstrip("/")

    @classmethod
    def at(cls, master: str) -> Self:
        """Return an engine on the running session, or else on a new one at `master`."""
        with translated():
            return cls(*_acquire_session(master))

    def _end_call(self) -> None:
        self._has_checked_settings = False

    @contextmanager
    def cancellable(self) -> Iterator[None]:
        """Tag the block's jobs so that Ctrl-C cancels them and no others.

        Spark's errors in the block are raised as ours.
        """
        context = self.session.sparkContext
        with translated(), cancelling(lambda: context.cancelJobsWithTag(self._prefix)):
            context.addJobTag(self._prefix)
            try:
                yield
            finally:
                context.removeJobTag(self._prefix)

    def frame(self, query: Expr | str) -> DataFrame:
        """Return the DataFrame of a statement. A query is lazy, but a command runs at once.

        Raises InputError if the session has a setting under which a tree of ours would be misread.
        """
        if not self._has_checked_settings and not isinstance(query, str):
            for name in _MISREADING_SETTINGS:
                if str(self.session.conf.get(name)).lower() == "true":
                    raise InputError(f"{name} changes what SQL means; turn it off")
            self._has_checked_settings = True
        return self.session.sql(query if isinstance(query, str) else self.render(query))

    def session_catalog(self) -> Any:
        """Return the JVM's own SessionCatalog object."""
        return self.session._jsparkSession.sessionState().catalog()

    @contextmanager
    def register(self, frame: DataFrame) -> Iterator[exp.Table]:
        """Yield a name by which statements in the block can read a DataFrame in place."""
        name = self.new_name()
        with translated():
            frame.createTempView(name)
        try:
            yield sql.table(name)
        finally:
            with suppress(BjtError), translated():  # The public way would also uncache the frame.
                self.session_catalog().dropTempView(name)

    def frame_of(self, queries: Iterable[exp.Query], *, lazy: bool) -> DataFrame:
        """Return the union of some queries as a DataFrame, which is computed now unless `lazy`.

        It must not be lazy if it reads temporary tables, which end with the call.
        """
        parts = [self.frame(query) if lazy else self._checkpointed(query) for query in queries]
        return sql.balanced(lambda a, b: a.union(b), parts)

    def _checkpointed(self, query: exp.Query) -> DataFrame:
        """Compute a query, and return a DataFrame that no longer needs its temporary tables."""
        with self.cancellable():
            frame = self.frame(query)
            has_folder = self.session.sparkContext.getCheckpointDir()
            return frame.checkpoint() if has_folder else frame.localCheckpoint()

    def run(self, statement: Expr) -> list[tuple[Any, ...]]:
        with self.cancellable():
            return list(map(tuple, self.frame(statement).collect()))

    def fetch(self, query: exp.Query | str) -> pa.Table:
        with self.cancellable():
            frame = self.frame(query)
            numbered = frame.toDF(*(f"c{index}" for index in range(len(frame.columns))))
            return numbered.toArrow().rename_columns(frame.columns)

    def describe(self, query: exp.Query | str) -> list[tuple[str, str]]:
        with translated():
            types = self.frame(query).dtypes

        def our_type(spark_type: str) -> str:
            """Return DuckDB's name for a Spark type, or Spark's own as a `sql.Native`."""
            if _SAME_IN_DUCKDB.fullmatch(spark_type):
                return spark_type.upper()
            return _RENAMED_TYPES.get(spark_type) or sql.Native.of(self.dialect, spark_type)

        return [(name, our_type(spark_type)) for name, spark_type in types]

    def create(self, query: exp.Query) -> TempTable:
        with self.cancellable():
            return self._store(self.frame(query))

    def upload(self, data: pa.Table | pa.RecordBatchReader) -> TempTable:
        table = data if isinstance(data, pa.Table) else data.read_all()
        with self.cancellable():
            return self._store(self.session.createDataFrame(table))

    def _store(self, frame: DataFrame) -> TempTable:
        """Write a DataFrame to a new temporary table.

        Counting its rows, one more job, is left out.
        """
        table = TempTable(self.new_name(), -1)
        try:
            folder = f"{self._temp_folder}/{table.name}"
            frame.write.parquet(folder)
            self.session.read.schema(frame.schema).parquet(folder).createTempView(table.name)
        except BaseException:
            with suppress(BjtError):
                self.drop(table)
            raise
        return table

    def drop(self, table: TempTable) -> None:
        with translated():
            self.session.catalog.dropTempView(table.name)
        self.delete(f"{self._temp_folder}/{table.name}")

    def _hadoop_path(self, name: Any) -> tuple[Any, Any]:
        """Return Hadoop's (FileSystem, Path) for text, a JVM URI or a JVM Path."""
        hadoop = self.session._jvm.org.apache.hadoop.fs
        is_path = not isinstance(name, str) and name.getClass().getSimpleName() == "Path"
        path = name if is_path else hadoop.Path(name)
        return path.getFileSystem(self.session._jsc.hadoopConfiguration()), path

    def canonical_path(self, name: Any) -> str:
        """Return one spelling for a folder: a full URI, with any local links resolved."""
        files, path = self._hadoop_path(name)
        uri = str(files.makeQualified(path).toString())
        return f"file:{Path(uri[5:]).resolve()}" if uri.startswith("file:") else uri

    def exists(self, name: str) -> bool:
        """Whether there is a file or folder at this path or URI."""
        with translated():
            files, path = self._hadoop_path(name)
            return bool(files.exists(path))

    def touch(self, name: str) -> None:
        """Create an empty file at this path or URI, unless there is one."""
        with translated():
            files, path = self._hadoop_path(name)
            files.createNewFile(path)

    def delete(self, name: str) -> None:
        """Remove the file, or the folder and all within it, at this path or URI."""
        with translated():
            files, path = self._hadoop_path(name)
            files.delete(path, True)

    def fit_name(self, name: str) -> str:
        return re.sub(r"[^0-9A-Za-z_]", "_", name)

    def estimated_rows(self, query: exp.Query) -> float:
        return float(self.run(sql.select([sql.count()], query))[0][0])

    def list_tables(self) -> list[ListedTable]:
        with translated():
            return [
                ListedTable((*table.namespace, table.name), table.tableType == "VIEW")
                for table in self.session.catalog.listTables()
                if not table.isTemporary
            ]

    def check_only_reads(self, text: str) -> None:
        try:
            check_only_reads(text, self.dialect)
        except Unreadable as error:
            try:  # Spark runs a command as soon as it is given one, so only its parser is asked.
                with translated():
                    self.session._jsparkSession.sessionState().sqlParser().parseQuery(text)
            except BjtError:
                raise error from None

    def plan_estimate(self, query: UserText) -> PlanEstimate:
        with translated():
            plan = self.frame(str(query))._jdf.queryExecution().analyzed().toString()
        return PlanEstimate(
            joins="Join " in plan, aggregates=bool(re.search("Aggregate|Distinct", plan))
        )

    def mean_the_same(self, a: str, b: str) -> bool:
        with translated():
            # Until it is optimised, a plan holds numbers that differ for each CTE and BETWEEN.
            plans = (self.frame(str(text))._jdf.queryExecution().optimizedPlan() for text in (a, b))
            return bool(next(plans).sameResult(next(plans)))

    def unusual_functions(self, names: Collection[str]) -> dict[str, str]:
        unusual = {}
        for name in names:
            with translated():
                class_name = self.session.catalog.getFunction(name).className or ""
            if ".aggregate." in class_name:
                unusual[name] = "an aggregate"
            elif _VOLATILE.search(class_name) or not class_name.startswith(
                "org.apache.spark.sql.catalyst."
            ):
                unusual[name] = "volatile, or may be"
        return unusual

    def unusual_comparisons(self, queries: Collection[str] = ()) -> str | None:
        return self.why_sums_are_inexact()

    def why_sums_are_inexact(self) -> str | None:
        if str(self.session.conf.get("spark.sql.ansi.enabled")).lower() == "true":
            return None
        return "spark.sql.ansi.enabled is off, so an overflow would pass unnoticed"


@contextmanager
def translated() -> Iterator[None]:
    """Raise the errors of Spark and of its JVM in the block as ours, each on one line."""
    try:
        yield
    except (PySparkException, Py4JError, ConnectionError) as error:
        text = str(error)
        cause = re.search(r"\[[A-Z_.]{8,}\][^\n]*|cancelled[^\n]*", text)
        summary = cause[0] if cause else text.strip().partition("\n")[0]
        message = f"Spark: {summary[:400]}"
        if "NUMERIC_VALUE_OUT_OF_RANGE" in text or "Overflow in sum of decimals" in text:
            raise Overflow(f"{message}; cast the values to DOUBLE to round them") from error
        rejected = isinstance(error, AnalysisException) or re.search(_BAD_DATA, text)
        raise (Rejected if rejected else EngineError)(message) from error


def _acquire_session(master: str) -> tuple[SparkSession, Callable[[], None] | None]:
    """Return (the session that any thread has running or else a new one, its release function).

    The function is None unless we started the session. That is stopped once all have released it.
    """
    with lock_for(SparkSession):
        if (session := _running_session()) is None:
            session = _start_session(master)
        elif session not in _users:
            return session, None
        _users[session] += 1

    def release() -> None:
        with lock_for(SparkSession):
            _users[session] -= 1
            if not _users[session]:
                del _users[session]
                session.stop()

    return session, release


def _running_session() -> SparkSession | None:
    """Return the process's running SparkSession, or None."""
    context = SparkContext._active_spark_context
    # Asked in another way, Spark may give a new wrapper for the same session.
    for session in _users:
        if session.sparkContext is context:
            return session
    with suppress(PySparkException):
        return SparkSession.active()
    return None if context is None else SparkSession(context)


def _start_session(master: str) -> SparkSession:
    """Start a quiet SparkSession without a web UI. A local one listens only on loopback."""
    settings = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "OFF",
    }
    if master.startswith("local"):
        settings |= dict.fromkeys(["spark.driver.bindAddress", "spark.driver.host"], "127.0.0.1")
        settings["spark.sql.shuffle.partitions"] = "8"
    return SparkSession.builder.master(master).appName("bjt-sql").config(map=settings).getOrCreate()
