"""Counting each row once in each group, however often the join repeats it."""

from collections.abc import Iterator
from contextlib import suppress

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.query_engine import UserText
from bjt_sql.errors import InputError
from bjt_sql.relational.joins import is_key_equality
from bjt_sql.relational.terms import CannotRewrite, NothingToRewrite, Tables, Term, tables_of
from bjt_sql.rewrite.binding.scopes import brief, is_windows_own, sources, stands_for_columns
from bjt_sql.rewrite.binding.selects import UNGROUPED, Select, own_calls, own_nodes
from bjt_sql.rewrite.once.fan_outs import FanOuts, joins, own_columns, rows_of, why_not_pure
from bjt_sql.rewrite.parsing import functions
from bjt_sql.rewrite.parsing.statement import Statement, unaliased
from bjt_sql.sql import Expr


def is_repeatable(aggregate: Term) -> bool:
    """Whether repeated rows change it. COUNT(*) and its like are about the joined rows."""
    cells = functions.call_of(aggregate).arguments
    reads = aggregate.tables if _is_ordered(aggregate) else tables_of(cells)
    return bool(reads) and not functions.ignores_repeats(aggregate)


def _is_ordered(aggregate: Term) -> bool:
    inner = aggregate["this"] if aggregate.kind is exp.Filter else aggregate
    return inner.kind is exp.WithinGroup


def unweighted(select: Select, read: Tables) -> Tables | None:
    """The other tables, if dropping their counts leaves each combination of rows just once.

    That holds where the rows that are read, and the group, fix all that the join knows of them.
    Otherwise rows must be numbered.
    """
    join, type_of = select.join, select.statement.type_of
    if not (others := join.tables - read):
        return others
    if not read <= set(join.inner) or any(len(outer.join.tables) > 1 for outer in join.outers):
        return None
    classes, conditions = join.keys(type_of)
    if not all(any(cell.tables <= read for cell in cells) for cells in classes):
        return None
    if any(len(term.tables) > 1 and term.tables & others for term in (*conditions, *select.groups)):
        return None
    if any(term.tables - set(join.inner) for term in conditions):
        return None
    known = {cell for cells in classes for cell in cells}
    for term in (term for outer in join.outers for term in outer.on):
        is_fixed = is_key_equality(term, type_of) and any(
            side.tables <= read or side in known for side in term.sides
        )
        if not (is_fixed or term.tables <= read):
            return None
    return others


def once_error(reason: object) -> InputError:
    return InputError(
        f"the query cannot count each row once: {reason}; change that, or leave out --once"
    )


def check_no_hidden_aggregates(statement: Statement) -> None:
    """Refuse the aggregates that stand in no SELECT of the statement."""
    if any(not pivot.args.get("unpivot") for pivot in statement.tree.find_all(exp.Pivot)):
        raise once_error("it has a PIVOT")
    for summary in statement.tree.find_all(exp.Summarize):
        if cause := FanOuts(statement).within(summary.this, frozenset()):
            raise once_error(f"SUMMARIZE reads rows that its {cause} may have repeated")
    for table in statement.tree.find_all(exp.Table):
        if (
            not statement.cte(table)
            and (found := FanOuts(statement).plan_estimate(table)).joins
            and found.aggregates
        ):
            raise once_error(
                f"{brief(unaliased(table))} aggregates over a join that is out of sight"
            )
    for call, definition in _macro_subqueries(statement):
        with suppress(CannotRewrite):
            inner = Statement(statement.engine, UserText(f"SELECT {definition}"))
            if any(may_count_twice(inner, query) for query in inner.tree.find_all(exp.Select)):
                raise once_error(f"{brief(call)} aggregates over a join that is out of sight")


def _macro_subqueries(statement: Statement) -> Iterator[tuple[Expr, str]]:
    """Each call of a scalar macro that has a subquery, with the macro's definition."""
    engine = statement.engine
    if not engine.semantics.has_macros:
        return
    for query in statement.tree.find_all(exp.Select):
        clauses = query.iter_expressions()
        for call in (n for c in clauses for n in c.walk(prune=lambda p: isinstance(p, exp.Query))):
            name = call.name.upper() if isinstance(call, exp.Anonymous) else None
            if name is None or name in functions.PURE or name in functions.AGGREGATES:
                continue
            # The binder answers far sooner than the catalog, and clears nearly every call.
            is_cell = not (is_windows_own(call) or isinstance(call.parent, exp.Table))
            if is_cell and name not in functions.GROUPING and why_not_pure(statement, query, call):
                found = engine.macros(name, "macro")
                yield from ((call, definition) for definition in found if "SELECT" in definition)


def may_count_twice(statement: Statement, query: exp.Select) -> bool:
    """Whether the SELECT, as it stands, might count a row twice. This goes by its syntax alone.

    Where no rewriting could undo that, it is an error.
    """
    own = list(filter(_reads_rows, own_calls(query)))
    nested = list(_nested_aggregates(statement, query))
    calls = [call for call in (*own, *nested) if call.name.upper() not in functions.PURE]
    expansions = FanOuts(statement).expansions(query, is_grouped=True) if calls else []
    if not (expansions or joins(query)):
        calls = [call for call in calls if FanOuts(statement).below(query, [_whole(call)])]
    for call in (calls := _aggregates(statement, query, calls)):
        if any(call is one for one in nested):
            raise once_error(
                f"{brief(call)} in a subquery aggregates the rows of the query around it"
            )
        if is_windows_own(call) and not _is_grouped(query):
            raise once_error(f"{brief(call)} is a window over joined rows, not over groups")
        if expansions:
            raise once_error(
                f"it groups by {brief(expansions[0])}, which may repeat a row in a group"
            )
        if query.args.get("laterals"):
            raise once_error("it has a LATERAL VIEW")
    return bool(calls)


def _aggregates(
    statement: Statement, query: exp.Select, calls: list[exp.Anonymous]
) -> list[exp.Anonymous]:
    """The calls that are aggregates, or macros that may be."""
    names = {call.name.upper() for call in calls} - functions.AGGREGATES - set(functions.GROUPING)
    unusual = statement.engine.unusual_functions(names) if names else {}

    def aggregates(call: exp.Anonymous) -> bool:
        what = unusual.get(call.name.upper(), "")
        if "macro" in what:
            return why_not_pure(statement, query, call) not in (None, "set-returning")
        return "aggregate" in what or call.name.upper() in functions.AGGREGATES

    return list(filter(aggregates, calls))


def _nested_aggregates(statement: Statement, query: exp.Select) -> Iterator[exp.Anonymous]:
    """An aggregate in a subquery belongs to the query around it if it reads only its columns."""
    subqueries = (node for node in own_nodes(query) if isinstance(node, exp.Query))
    for inner in (select for node in subqueries for select in node.find_all(exp.Select)):

        def binds(cell: Expr, inner: exp.Select = inner) -> bool:
            return statement.describe(rows_of(inner, [cell])) is not None

        for call in filter(_reads_rows, own_calls(inner)):
            if call.name.upper() in functions.AGGREGATES and not is_windows_own(call):
                columns = list(own_columns(_whole(call)))
                if columns and not any(map(binds, columns)) and binds(sql.literal(1)):
                    yield call


def _is_grouped(query: exp.Select) -> bool:
    calls = (call.name.upper() for call in own_calls(query) if not is_windows_own(call))
    return bool(query.args.get("group")) or not functions.AGGREGATES.isdisjoint(calls)


def _whole(call: Expr) -> Expr:
    """A call with its FILTER and WITHIN GROUP."""
    while call.arg_key == "this" and isinstance(call.parent, exp.Filter | exp.WithinGroup):
        call = call.parent
    return call


def _reads_rows(call: exp.Anonymous) -> bool:
    """Unlike COUNT(*) and COUNT(DISTINCT x), which `once` leaves as they are."""
    is_method = isinstance(call.parent, exp.Dot) and call.arg_key == "expression"  # As in x.sum().
    has_columns = isinstance(call.parent, exp.WithinGroup) or any(
        isinstance(node, exp.Column) or stands_for_columns(node) for node in call.walk()
    )
    is_blind = functions.name_ignores_repeats(
        call.name.upper(), len(call.expressions) or int(is_method)
    )
    is_distinct = any(isinstance(one, exp.Distinct) for one in call.expressions)
    return (has_columns or is_method) and not (is_blind or is_distinct)


def check_can_run_plain(statement: Statement, query: exp.Select, reason: CannotRewrite) -> None:
    """Raise InputError for a SELECT that `may_count_twice` and was not rewritten, for this reason.

    The SELECT passes only if the reason shows that it repeats no row after all.
    """
    if not isinstance(reason, NothingToRewrite):
        raise once_error(reason)
    if not joins(query) and str(reason) != UNGROUPED:
        cause = FanOuts(statement).below(query, [])
        raise once_error(_hidden(sources(query)[0].alias_or_name or "a subquery", cause or "join"))


def would_refuse(statement: Statement, query: exp.Select, reason: CannotRewrite) -> bool:
    """Of a SELECT that was not analysed: whether `once` would refuse it."""
    try:
        if may_count_twice(statement, query):
            check_can_run_plain(statement, query, reason)
    except InputError:
        return True
    return False


def _hidden(name: str, cause: str) -> str:
    return (
        f"it reads {name}, whose own {cause} may have repeated rows, "
        "and which is no plain SELECT that could be merged into the query"
    )


def check_rows_are_known(statement: Statement, aggregate: Term, tables: Tables) -> None:
    """Refuse if a table whose rows the aggregate is to count once has repeated rows itself."""
    for table in sorted(tables, key=lambda one: one.name):
        read = (statement.fold(part["name"]) for part in aggregate.walk() if part["of"] is table)
        if cause := FanOuts(statement).within(table.source, frozenset(read)):
            raise CannotRewrite(_hidden(table.name, cause))
