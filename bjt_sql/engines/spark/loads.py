"""Adding a result's rows to a Spark table that exists, in place of those that they replace.

A table of plain files cannot delete a row. So the files that hold such rows are *retired*: their
other rows are appended along with the new ones, and only then are they removed. No failure can lose
a row, and the files of other days are not touched.
"""

import operator
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from pyspark.sql import Column, DataFrame, functions
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.destinations import QualifiedName, dotted_name
from bjt_sql.engines.loads import OLD, Fitted
from bjt_sql.engines.spark.engine import Spark
from bjt_sql.errors import EngineError, InputError, some_names

FILE_FORMATS = ("parquet", "orc", "avro", "json", "csv")
"""The providers whose tables are nothing but the files in a folder."""
_MOST_KEYS = 1000
"""The most values of `replace_by` that are written into a condition."""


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


class TableLoad:
    """One load of a table that exists. Each way of writing returns how many rows it deleted."""

    def __init__(
        self, engine: Spark, target: QualifiedName, result: Fitted, defaults: Mapping[str, str]
    ) -> None:
        """`defaults` has the SQL for each of the table's columns that the result lacks."""
        self._engine, self._target, self._result = engine, target, result
        self._defaults = defaults
        self._name = engine.render(sql.table(*target))

    def _old_rows(self) -> sql.Expr:
        return sql.aliased(sql.table(*self._target), OLD)

    def _column(self, name: str) -> Column:
        return functions.col(self._engine.render(sql.identifier(name)))

    def _new_rows(self) -> DataFrame:
        """Return the result with all the table's columns, in their order."""
        rows = self._engine.frame(self._result.rows)
        return rows.select(
            *(
                self._column(field.name)
                if field.name in rows.columns
                else functions.expr(self._defaults[field.name])
                .cast(field.dataType)
                .alias(field.name)
                for field in self._engine.session.table(self._name).schema
            )
        )

    def append(self) -> int:
        """Add the rows, and delete none."""
        with self._engine.cancellable():
            self._new_rows().write.insertInto(self._name)
        return 0

    def retire_files(self, is_replaced: sql.Expr) -> int:
        """Replace rows in a table of plain files."""
        engine = self._engine
        file = exp.Dot(this=sql.column("_metadata", OLD), expression=sql.identifier("file_path"))
        counts = sql.select(
            [file.copy(), sql.count()], self._old_rows(), where=[is_replaced.copy()], group=[file]
        )
        retired: dict[str, int] = dict(engine.run(counts))
        if not retired:
            return self.append()
        others = [sql.is_in(file.copy(), retired), sql.negate(is_replaced.copy())]
        with engine.cancellable():
            kept = engine.frame(sql.star(self._old_rows(), others))
            self._new_rows().union(kept).write.insertInto(self._name)
        left = list(retired)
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
                f"stopped ({error or 'interrupted'}); remove {some_names(left, len(left))}"
            ) from error
        finally:
            engine.session.catalog.refreshTable(self._name)
        return sum(retired.values())

    def overwrite(self, is_replaced: sql.Expr) -> int:
        """Replace rows in one commit, in a table whose format can do so, as Delta's can."""
        engine, keys = self._engine, self._result.keys
        distinct = sql.select(keys, self._result.rows.copy(), group=keys, limit=_MOST_KEYS + 1)
        if len(found := engine.run(distinct)) > _MOST_KEYS:
            raise InputError(
                f"--replace-by has over {_MOST_KEYS:,} values, too many for a table of this "
                "format; name a coarser column, such as the day"
            )
        old = sql.select([sql.count()], self._old_rows(), where=[is_replaced.copy()])
        ((deleted,),) = engine.run(old)
        with engine.cancellable():
            rows = self._new_rows()

            def is_key(name: str, value: object) -> Column:
                literal = functions.lit(value).cast(rows.schema[name].dataType)
                return (
                    self._column(name).isNull() if value is None else self._column(name) == literal
                )

            tests = [sql.balanced(operator.and_, list(map(is_key, keys, row))) for row in found]
            rows.writeTo(self._name).overwrite(sql.balanced(operator.or_, tests))
        return int(deleted)
