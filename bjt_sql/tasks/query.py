"""`query`: running a user's SQL, storing its result, or explaining how it would run."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack, overload

from bjt_sql.catalog.input_files import files_read
from bjt_sql.display.text import domain, draw_tree, printable
from bjt_sql.engines.base import Rejected, TempTables
from bjt_sql.engines.connecting import open_database
from bjt_sql.engines.destinations import Load
from bjt_sql.engines.duckdb import DuckDB, Limits
from bjt_sql.engines.interrupts import interruptible
from bjt_sql.engines.query_engine import Parameters, QueryEngine
from bjt_sql.errors import InputError, errors_at
from bjt_sql.relational.join_trees import Leaf
from bjt_sql.relational.messages import JoinMessage
from bjt_sql.relational.terms import CannotRewrite
from bjt_sql.rewrite.choosing.answering import UserQuery
from bjt_sql.rewrite.parsing.parameters import with_literals
from bjt_sql.tables.folder_tables import mentioned_files
from bjt_sql.tables.folders import add_folder
from bjt_sql.tables.frames import narrowed_table, to_frame
from bjt_sql.tables.table_scans import TextOptions
from bjt_sql.tasks.into import Into, requested_load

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
    """Open a database for the query `text`, and yield its engine.

    A folder becomes a DuckDB in memory, with the tables that the query names; `options` say how its
    text files are read. The variables of the frame `caller` can be read as tables, as in DuckDB's
    own calls.
    """
    with ExitStack() as stack:
        engine: QueryEngine
        if isinstance(database, str | os.PathLike) and Path(database).is_dir():
            if writing:
                raise InputError(
                    f"{database}: a folder is only read; use -o, or --into with a database"
                )
            engine = stack.enter_context(DuckDB.in_memory(limits))
            add_folder(engine, Path(database), str(text), options)
        else:
            engine = stack.enter_context(open_database(database, limits, writing=writing))
        stack.enter_context(engine.locked())
        if caller is not None:
            stack.enter_context(engine.with_variables(caller))
        yield engine


def inputs_of(user_query: UserQuery, database: str) -> Iterator[Path]:
    """Yield the files that a query reads: the database's own, and those that its SQL names."""
    engine = user_query.engine
    yield from filter(None, [engine.file])
    if Path(database).is_dir():
        yield from mentioned_files(Path(database), user_query.text).values()
    yield from files_read(engine, [with_literals(engine, user_query.text)])


def leave_in(user_query: UserQuery, into: str, load: Load | None) -> None:
    """Run a query, and replace the table named `into` with its result, or `load` that table.

    All rows are computed before the table is touched.
    """
    engine = user_query.engine
    destination = Into(engine, into, load)
    table_name = destination.table()
    with errors_at("the query", Rejected):
        text = with_literals(engine, user_query.text)
        destination.check_query(table_name, text)
    with TempTables.on(engine) as temp_tables:
        rows = user_query.run(lambda statement: temp_tables.adopt(engine.create_from(statement)))
        destination.write(table_name, destination.typed_like(text, rows.reference()))


def _fetch_frame(engine: QueryEngine, statement: str) -> "pd.DataFrame":
    """Run a statement, and return the driver's DataFrame, but with no exact number as a float."""
    drivers_frame, exact_columns = engine.fetch_frame(statement)
    frame: pd.DataFrame = drivers_frame
    if exact_columns is None:
        return frame
    converted = to_frame(narrowed_table(exact_columns), documents=True)
    if drivers_frame is None:
        return converted
    for position, column in converted.items():
        frame.isetitem(int(str(position)), column.array)
    return frame


def explanation(user_query: UserQuery) -> str:
    """Return the text of `--explain`: the statement that would run, under comments that say why."""
    engine = user_query.engine
    try:
        rewriter = user_query.rewrite_for_explain()
    except CannotRewrite as reason:
        return _commented([f"Runs unchanged: {reason}."], with_literals(engine, user_query.text))
    notes = [
        f"The join repeats the rows that {aggregate} reads. With --once, each would count once."
        for aggregate in rewriter.repeated_aggregates
    ]
    if not rewriter.has_found_all_repeats:
        notes.append("A join may repeat the rows of an aggregate that could not be checked.")
    if not rewriter.rewritings:
        lines = [f"Runs unchanged: {rewriter.why_unchanged()}.", *notes]
        return _commented(lines, with_literals(engine, user_query.text))
    marginals = (parts for one in rewriter.rewritings for parts in one.marginals.values())
    roots = dict.fromkeys(message for parts in marginals for _, message in parts)
    trees = "this join tree" if len(roots) == 1 else "these join trees"
    lines = [f"Rewritten as messages in {trees}:"]
    lines += [line for root in roots for line in _tree_lines(root)]
    lines += [f"Another SELECT of it runs unchanged: {why}." for why in rewriter.obstacles()]
    seconds = 0 if rewriter.options.count_once else user_query.time_limit()
    if seconds:
        lines.append(
            f"The SQL as written is tried first, and this runs if it takes over {seconds:.2g} s."
        )
    statement = rewriter.statement
    return _commented([*lines, *notes], statement.render(statement.tree, pretty=True))


def _commented(lines: list[str], statement: str) -> str:
    """Return the statement under these lines, each as a SQL comment."""
    return "".join(f"-- {printable(line)}\n" for line in lines) + statement + "\n"


def _tree_lines(root: JoinMessage) -> Iterator[str]:
    """Draw the tree of messages below a marginal, as a line of text for each message."""
    messages, edges = [root], []
    for number, message in enumerate(messages):
        for operand in message.operands:
            edges.append((number, len(messages)))
            messages.append(operand)
    return draw_tree(len(messages), edges, lambda number: _label(messages[number]))


def _label(message: JoinMessage) -> str:
    """Return a message's line in a tree: its variables, and its table or how it is joined."""
    node, notes = message.node, []
    if isinstance(node, Leaf):
        notes.append(node.table.name)
    else:
        if node.is_outer:
            notes.append(node.type.value)
        if message.comparisons:
            notes.append("running sums")
    return f"{domain(map(str, message.variables))}  {', '.join(notes)}".rstrip()


class _Options(TypedDict, total=False):
    """The keyword arguments that all overloads of `query` share."""

    append: bool
    replace_by: str | Iterable[str] | None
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
    append: bool = False,
    replace_by: str | Iterable[str] | None = None,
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
    database. `append` adds it to the table's rows instead, and `replace_by` names columns, and
    first deletes the rows whose values in them occur in the result. With `explain`, the statement
    that would run is returned, under comments that say why.
    """
    load = requested_load(into, append, replace_by)
    limits, options = Limits(memory_limit, threads), TextOptions(encoding, decimal, sheet)
    writing = into is not None and not explain
    caller = sys._getframe(1)
    with (
        interruptible(),
        opened_for(database, sql, limits, options, writing=writing, caller=caller) as engine,
    ):
        user_query = UserQuery(engine, sql, parameters, once=once)
        if explain:
            return explanation(user_query)
        if into is not None:
            leave_in(user_query, into, load)
            return None
        return user_query.run(lambda statement: _fetch_frame(engine, statement))
