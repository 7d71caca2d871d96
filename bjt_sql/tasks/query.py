"""`query`: an ordinary SELECT, run as steps of the planner."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack, overload

from bjt_sql.catalog.input_files import files_read
from bjt_sql.engines.base import Rejected, TempTables
from bjt_sql.engines.connecting import open_database
from bjt_sql.engines.duckdb import DuckDB, Limits
from bjt_sql.engines.interrupts import interruptible
from bjt_sql.engines.query_engine import Parameters, QueryEngine
from bjt_sql.errors import InputError, within
from bjt_sql.rewrite.choosing.answering import UserQuery
from bjt_sql.rewrite.parsing.parameters import with_literals
from bjt_sql.tables.csv_files import TextOptions
from bjt_sql.tables.folders import add_folder, mentioned_files
from bjt_sql.tables.frames import narrowed_table, to_frame
from bjt_sql.tasks.explain import explanation
from bjt_sql.tasks.into import Into

if TYPE_CHECKING:
    import pandas as pd


@contextmanager
def opened_for(
    database: Any,
    text: str,
    limits: Limits,
    options: TextOptions,
    *,
    writing: bool = False,
    caller: FrameType | None = None,
) -> Iterator[QueryEngine]:
    """`caller`'s variables can be read as tables, as in DuckDB's own calls."""
    with ExitStack() as held:
        engine: QueryEngine
        if isinstance(database, str | os.PathLike) and Path(database).is_dir():
            if writing:
                raise InputError(
                    f"{database}: a folder is only read; use -o, or --into with a database"
                )
            engine = held.enter_context(DuckDB.in_memory(limits))
            add_folder(engine, Path(database), str(text), options)
        else:
            engine = held.enter_context(open_database(database, limits, writing=writing))
        held.enter_context(engine.working())
        if caller is not None:
            held.enter_context(engine.seeing(caller))
        yield engine


def inputs_of(user_query: UserQuery, database: str) -> Iterator[Path]:
    """Yield the files that a query reads: the database's own, and those that its SQL names."""
    engine = user_query.engine
    yield from filter(None, [engine.file])
    if Path(database).is_dir():
        yield from mentioned_files(Path(database), user_query.text).values()
    yield from files_read(engine, [with_literals(engine, user_query.text)])


def leave_in(user_query: UserQuery, into: str) -> None:
    """All rows are computed before the table is touched."""
    engine = user_query.engine
    destination = Into(engine, into)
    place = destination.table()
    with within("the query", Rejected):
        destination.check_query(place, text := with_literals(engine, user_query.text))
    with TempTables.on(engine) as temp_tables:
        rows = user_query.run(lambda statement: temp_tables.adopt(engine.create_from(statement)))
        destination.replace({place: destination.typed_like(text, rows.reference())})


def _frame(engine: QueryEngine, statement: str) -> "pd.DataFrame":
    """As the driver would give it, except that no exact number becomes a float."""
    found, table = engine.fetch_frame(statement)
    frame: pd.DataFrame = found
    if table is None:
        return frame
    converted = to_frame(narrowed_table(table), documents=True)
    if found is None:
        return converted
    for position, column in converted.items():
        frame.isetitem(int(str(position)), column.array)
    return frame


class _Options(TypedDict, total=False):
    once: bool
    parameters: Parameters | None
    memory_limit: str | None
    threads: int | None
    encoding: str | None
    decimal: str | None
    sheet: str | None


@overload
def query(
    database: Any,
    sql: str,
    *,
    explain: Literal[False] = False,
    into: None = None,
    **options: Unpack[_Options],
) -> "pd.DataFrame": ...
@overload
def query(
    database: Any,
    sql: str,
    *,
    explain: Literal[True],
    into: str | None = None,
    **options: Unpack[_Options],
) -> str: ...
@overload
def query(
    database: Any,
    sql: str,
    *,
    explain: Literal[False] = False,
    into: str,
    **options: Unpack[_Options],
) -> None: ...
def query(
    database: Any,
    sql: str,
    *,
    explain: bool = False,
    into: str | None = None,
    once: bool = False,
    parameters: Parameters | None = None,
    memory_limit: str | None = None,
    threads: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> "pd.DataFrame | str | None":
    """Run one query that only reads, without building its joins where that is safe and helps.

    `database` is a connection, a `.duckdb` file, a folder of tables or a database's URL.
    `parameters` are values for `?`, `$1` and `$name`. With `once`, an aggregate takes each row
    once, however often a join repeats it. With `into`, the result replaces that table of the
    database. With `explain`, it is the statement that would run, under comments that say why.
    """
    limits, text = Limits(memory_limit, threads), TextOptions(encoding, decimal, sheet)
    writing, caller = into is not None and not explain, sys._getframe(1)
    with (
        interruptible(),
        opened_for(database, sql, limits, text, writing=writing, caller=caller) as engine,
    ):
        checked = UserQuery(engine, sql, parameters, once=once)
        if explain:
            return explanation(checked)
        if into is not None:
            leave_in(checked, into)
            return None
        return checked.run(lambda statement: _frame(engine, statement))
