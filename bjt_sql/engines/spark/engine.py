"""Spark SQL.

A working table is a folder of Parquet files under a temporary view. That cuts the lineage, and
unlike a cache or a local checkpoint it survives the loss of an executor.
"""

import re
import tempfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import pyarrow as pa
from py4j.protocol import Py4JError
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import DataFrame, SparkSession
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine, Overflow, Rejected, WorkTable
from bjt_sql.engines.interrupts import cancelling
from bjt_sql.errors import BjtError, EngineError, InputError
from bjt_sql.sql import Expr

SCRATCH_SETTING = "spark.bjt.scratch"
_TYPES = {
    "INT": "INTEGER",
    "STRING": "VARCHAR",
    "TIMESTAMP_NTZ": "TIMESTAMP",
    "TIMESTAMP": "TIMESTAMPTZ",
}
_VOLATILE = re.compile(
    r"Rand|Uuid|Shuffle|Uniform|Monotonic|PartitionID|InputFile|Reflect|Explode|Inline|Stack"
)


class Spark(Engine):
    dialect = "spark"
    grouping_type = "TINYINT"
    # Past this, Spark rounds a product of wide decimals to make room before the point.
    exact_digits = 6

    def __init__(self, session: SparkSession, *, owned: bool = False) -> None:
        super().__init__()
        if not hasattr(session, "_jsc") or "connect" in type(session).__module__:
            raise InputError("Spark Connect is not supported; pass a classic SparkSession")
        self._session, self._owned = session, owned
        context = session.sparkContext
        shared = context.getCheckpointDir() or session.conf.get("spark.sql.warehouse.dir")
        default = (
            Path(tempfile.gettempdir()).as_uri() if context.master.startswith("local") else shared
        )
        self._scratch = str(session.conf.get(SCRATCH_SETTING, None) or default).rstrip("/")

    @classmethod
    def at(cls, master: str) -> Self:
        if (running := SparkSession.getActiveSession()) is not None:
            return cls(running)
        builder = SparkSession.builder.master(master).appName("bjt-sql")
        settings = {
            "spark.ui.enabled": "false",
            "spark.ui.showConsoleProgress": "false",
            "spark.log.level": "OFF",
        }
        if master.startswith("local"):
            settings |= dict.fromkeys(
                ["spark.driver.bindAddress", "spark.driver.host"], "127.0.0.1"
            )
            settings["spark.sql.shuffle.partitions"] = "8"
        with _translated():
            return cls(builder.config(map=dict(settings)).getOrCreate(), owned=True)

    def close(self) -> None:
        if self._owned:
            self._owned = False
            self._session.stop()

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Ctrl-C cancels our own jobs, and no others."""
        context = self._session.sparkContext
        with _translated(), cancelling(lambda: context.cancelJobsWithTag(self._prefix)):
            context.addJobTag(self._prefix)
            try:
                yield
            finally:
                context.removeJobTag(self._prefix)

    def _frame(self, query: Expr | str) -> DataFrame:
        return self._session.sql(query if isinstance(query, str) else self.render(query))

    def run(self, statement: Expr) -> list[tuple[Any, ...]]:
        with self._running():
            return list(map(tuple, self._frame(statement).collect()))

    def fetch(self, query: exp.Query | str) -> pa.Table:
        with self._running():
            frame = self._frame(query)
            numbered = frame.toDF(*(f"c{index}" for index in range(len(frame.columns))))
            return numbered.toArrow().rename_columns(frame.columns)

    def describe(self, query: exp.Query | str) -> list[tuple[str, str]]:
        with _translated():
            kinds = [(name, kind.upper()) for name, kind in self._frame(query).dtypes]
        return [(name, _TYPES.get(kind, kind)) for name, kind in kinds]

    def create(self, query: exp.Query) -> WorkTable:
        with self._running():
            return self._stored(self._frame(query))

    def upload(self, data: pa.Table | pa.RecordBatchReader) -> WorkTable:
        table = data if isinstance(data, pa.Table) else data.read_all()
        with self._running():
            return self._stored(self._session.createDataFrame(table))

    def _stored(self, frame: DataFrame) -> WorkTable:
        """Its rows are not counted, since that would be one more job."""
        table = WorkTable(self.new_name(), -1)
        try:
            frame.write.parquet(folder := f"{self._scratch}/{table.name}")
            self._session.read.schema(frame.schema).parquet(folder).createTempView(table.name)
        except BaseException:
            with suppress(BjtError):
                self.drop(table)
            raise
        return table

    def drop(self, table: WorkTable) -> None:
        with _translated():
            self._session.catalog.dropTempView(table.name)
            jvm: Any = self._session._jvm
            folder = jvm.org.apache.hadoop.fs.Path(f"{self._scratch}/{table.name}")
            folder.getFileSystem(self._session._jsc.hadoopConfiguration()).delete(folder, True)

    def replace_tables(self, schema: str | None, queries: Mapping[str, exp.Query]) -> None:
        """Spark has no transactions. All tables are built first, and only then renamed."""
        schema = schema or self.current_schema()
        self.run(sql.create_schema(schema))
        drafts = {name: sql.table(schema, self.new_name()) for name in queries}
        try:
            for name, query in queries.items():
                with self._running():
                    self._frame(query).write.saveAsTable(self.render(drafts[name]))
            for name, draft in drafts.items():
                self.run(sql.drop_table(sql.table(schema, name)))
                with self._running():  # sqlglot would drop the schema from the new name.
                    self._frame(
                        f"ALTER TABLE {self.render(draft)} RENAME TO "
                        f"{self.render(sql.table(schema, name))}"
                    )
        finally:
            for draft in drafts.values():
                with suppress(BjtError):
                    self.run(sql.drop_table(draft))

    def fit_name(self, name: str) -> str:
        return re.sub(r"[^0-9A-Za-z_]", "_", name)

    def estimated_rows(self, query: exp.Query) -> float:
        return float(self.run(sql.select([sql.count()], sql.aliased(query, "counted")))[0][0])

    def unusual_functions(self, names: Collection[str]) -> dict[str, str]:
        unusual = {}
        for name in names:
            with _translated():
                kind = self._session.catalog.getFunction(name).className or ""
            if ".aggregate." in kind:
                unusual[name] = "an aggregate"
            elif _VOLATILE.search(kind) or not kind.startswith("org.apache.spark.sql.catalyst."):
                unusual[name] = "volatile, or may be"
        return unusual

    def unusual_comparisons(self, *, text: bool) -> str | None:
        return self.inexactness()

    def inexactness(self) -> str | None:
        if str(self._session.conf.get("spark.sql.ansi.enabled")).lower() == "true":
            return None
        return "spark.sql.ansi.enabled is off, so an overflow would pass unnoticed"


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except (PySparkException, Py4JError, ConnectionError) as error:
        text = str(error)
        cause = re.search(r"\[[A-Z_.]{8,}\][^\n]*|cancelled[^\n]*", text)
        message = f"Spark: {(cause[0] if cause else text.strip().partition(chr(10))[0])[:400]}"
        if "NUMERIC_VALUE_OUT_OF_RANGE" in text or "Overflow in sum of decimals" in text:
            raise Overflow(f"{message}; cast the values to DOUBLE to round them") from error
        rejected = isinstance(error, AnalysisException) or re.search(r"SQLSTATE: 22", text)
        raise (Rejected if rejected else EngineError)(message) from error
