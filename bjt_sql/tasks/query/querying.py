"""`query`: an ordinary SELECT, run as steps of the planner."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, overload

from bjt_sql.display.text import printable
from bjt_sql.display.trees import domain, draw_tree
from bjt_sql.engines.base import Engine
from bjt_sql.engines.connecting import open_database
from bjt_sql.engines.duckdb import DuckDB, Limits
from bjt_sql.io.tables.csv_files import TextOptions
from bjt_sql.io.tables.folders import add_folder
from bjt_sql.io.tables.frames import narrowed_table, to_frame
from bjt_sql.tasks.query.answering import UserQuery

if TYPE_CHECKING:
    import pandas as pd


@contextmanager
def prepared(
    database: Any, text: str, limits: Limits, options: TextOptions
) -> Iterator[tuple[Engine, UserQuery]]:
    with ExitStack() as held:
        engine: Engine
        if isinstance(database, str | os.PathLike) and Path(database).is_dir():
            engine = held.enter_context(DuckDB.in_memory(limits))
            add_folder(engine, Path(database), str(text), options)
        else:
            engine = held.enter_context(open_database(database, limits))
        held.enter_context(engine.working())
        yield engine, UserQuery(engine, text)


def explanation(query: UserQuery) -> str:
    """One statement that can be run or pasted, under comments that say how it works."""
    statement, rewriting = query.statement(), query.rewriting
    if rewriting is None:
        return f"-- Runs unchanged: {printable(query.reason)}.\n{statement}\n"
    tree, join = rewriting.planned.tree, rewriting.select.join

    def label(number: int) -> str:
        node = tree.nodes[number]
        table = "" if node.valuation is None else f"  {printable(join.tables[node.valuation].name)}"
        return domain(join.names[variable] for variable in sorted(node.domain)) + table

    lines = [
        "Rewritten as messages in this join tree:",
        *draw_tree(len(tree.nodes), tree.edges(), label),
    ]
    return "".join(f"-- {line}\n" for line in lines) + statement + "\n"


def _frame(engine: Engine, statement: str) -> "pd.DataFrame":
    """As the driver would give it, except that no exact number becomes a float."""
    found, table = engine.fetch_frame(statement)
    frame: pd.DataFrame | None = found
    converted = to_frame(narrowed_table(table), documents=True)
    if frame is None:
        return converted
    for position, column in converted.items():
        frame.isetitem(int(str(position)), column.array)
    return frame


@overload
def query(
    database: Any,
    sql: str,
    *,
    explain: Literal[False] = False,
    memory_limit: str | None = None,
    threads: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> "pd.DataFrame": ...
@overload
def query(
    database: Any,
    sql: str,
    *,
    explain: Literal[True],
    memory_limit: str | None = None,
    threads: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> str: ...
def query(
    database: Any,
    sql: str,
    *,
    explain: bool = False,
    memory_limit: str | None = None,
    threads: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> "pd.DataFrame | str":
    """Run one SELECT, without building its join where that is safe and helps.

    `database` is a connection, a `.duckdb` file, a folder of tables or a database's URL. With
    `explain`, the result is the statement that would run, under comments that say why.
    """
    limits, text = Limits(memory_limit, threads), TextOptions(encoding, decimal)
    with prepared(database, sql, limits, text) as (engine, checked):
        if explain:
            return explanation(checked)
        return checked.run(lambda statement: _frame(engine, statement))
