"""Adding a result's rows to a Spark table that exists, in place of those that they replace.

A table of plain files cannot delete a row. So the files that hold such rows are *retired*: their
other rows are appended along with the new ones, and only then are they removed. No failure can lose
a row, and the files of other days are not touched.
"""

import os
import sys
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from pyspark.sql import DataFrame, functions
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.destinations import QualifiedName, dotted_name
from bjt_sql.engines.loads import OLD, Fitted
from bjt_sql.engines.spark.engine import Spark, translated
from bjt_sql.errors import EngineError, InputError, some_names
from bjt_sql.model.types import TEXT

FILE_FORMATS = ("parquet", "orc", "avro")
"""The providers whose tables are nothing but the files in a folder, and keep every value."""
_NULL_PARTITIONS = "", "__HIVE_DEFAULT_PARTITION__"
"""The texts that come back from a partition column as NULL."""


@contextmanager
def taking_turns(folder: str | None) -> Iterator[None]:
    """Keep other processes' loads out of a table's folder for the block, if it is a local one.

    The lock is on the folder above, which exists before the table does. It ends with the process.
    """
    with ExitStack() as stack:
        if folder and folder.startswith("file:") and sys.platform != "win32":
            import fcntl

            parent = Path(folder.removeprefix("file:")).parent
            parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(parent, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def refresh(engine: Spark, target: QualifiedName, folder: str | None) -> None:
    """Have Spark list a table's files anew, for the table and for all that is cached from it."""
    with translated():
        if folder:  # REFRESH TABLE alone would fill a cache again from its old list of files.
            engine.session.catalog.refreshByPath(folder)
        engine.session.catalog.refreshTable(engine.render(sql.table(*target)))


def check_partitions(
    engine: Spark, target: QualifiedName, rows: exp.Select, partitioned_by: Collection[str]
) -> None:
    """Raise InputError for a value of `rows` that would not come back from a partition column.

    Such a column is stored as text, in the name of a folder.
    """
    for name, sql_type in engine.describe(rows.copy()):
        if name not in partitioned_by:
            continue
        text = sql.cast(sql.column(name), TEXT)
        # The hour that a change of clocks repeats has one text for two timestamps.
        is_changed = sql.unequal(sql.cast(text.copy(), sql_type), sql.column(name))
        is_lost = sql.any_of([sql.is_in(sql.bytewise(text), _NULL_PARTITIONS), is_changed])
        for (value,) in engine.run(sql.select([text], rows.copy(), where=[is_lost], limit=1)):
            raise InputError(
                f"{dotted_name(target)}: is partitioned by {name!r}, where Spark cannot keep "
                f"{value!r} unchanged; give NULL or another value, or partition by other columns"
            )


class TableLoad:
    """One load of a table that exists."""

    def __init__(
        self, engine: Spark, target: QualifiedName, result: Fitted, defaults: Mapping[str, str]
    ) -> None:
        """`defaults` has the SQL for each of the table's columns that the result lacks."""
        self._engine, self._target, self._result = engine, target, result
        self._defaults = defaults
        self._name = engine.render(sql.table(*target))

    def _old_rows(self) -> sql.Expr:
        return sql.aliased(sql.table(*self._target), OLD)

    def _new_rows(self) -> DataFrame:
        """Return the result with all the table's columns, in their order."""
        rows = self._engine.frame(self._result.rows)
        columns = []
        for field in self._engine.session.table(self._name).schema:
            is_given = field.name in rows.columns
            name = self._engine.render(sql.identifier(field.name))
            value = functions.expr(name if is_given else self._defaults[field.name])
            columns.append(value.cast(field.dataType).alias(field.name))
        return rows.select(*columns)

    def run(self) -> int:
        """Add the new rows and delete those that they replace, and return how many those were."""
        engine, is_replaced = self._engine, self._result.is_replaced
        file = exp.Dot(this=sql.column("_metadata", OLD), expression=sql.identifier("file_path"))
        retired: dict[str, int] = {}
        with translated():
            rows = self._new_rows()
            if is_replaced is not None:
                counts = sql.select(
                    [file.copy(), sql.count()], self._old_rows(), where=[is_replaced], group=[file]
                )
                retired = dict(engine.run(counts))
                others = [sql.is_in(file.copy(), retired), sql.negate(is_replaced.copy())]
                rows = rows.union(engine.frame(sql.star(self._old_rows(), others)))
        with engine.cancellable():
            rows.write.insertInto(self._name)
        self._remove(list(retired))
        return sum(retired.values())

    def _remove(self, left: list[str]) -> None:
        """Remove the files at these URIs, or raise an EngineError that lists those which remain."""
        engine = self._engine
        try:
            while left:
                path = engine.session._jvm.java.net.URI(left[-1])
                engine.delete(path)
                if engine.exists(path):
                    raise EngineError("a file could not be removed")
                left.pop()
        except (EngineError, KeyboardInterrupt) as error:
            raise EngineError(
                f"{dotted_name(self._target)}: has the new rows, but also old ones, since the job "
                f"stopped ({str(error) or 'interrupted'}); remove {some_names(left, len(left))}"
            ) from error
