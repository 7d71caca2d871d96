"""Which SELECTs may count a row twice, and the errors where `once` cannot undo that."""

from collections.abc import Iterator
from contextlib import suppress

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.query_engine import UserText
from bjt_sql.errors import InputError
from bjt_sql.relational.joins import is_key_equality
from bjt_sql.relational.terms import CannotRewrite, NothingToRewrite, Tables, Term, tables_of
from bjt_sql.rewrite.binding.scopes import brief, is_window_function, sources, stands_for_columns
from bjt_sql.rewrite.binding.selects import (
    UNGROUPED,
    Select,
    calls_after_grouping,
    nodes_after_grouping,
    unwindowed_names,
)
from bjt_sql.rewrite.once.fan_outs import (
    FanOuts,
    columns_outside_subqueries,
    has_own_join,
    select_instead,
    why_not_pure,
)
from bjt_sql.rewrite.parsing import functions
from bjt_sql.rewrite.parsing.statement import Statement, unaliased, walk_outside_subqueries
from bjt_sql.sql import Expr


def is_repeatable(aggregate: Term) -> bool:
    """Whether an aggregate reads a table, and repeats of that table's rows would change it.

    COUNT(*) and its like are about the joined rows, and so are not repeatable.
    """
    unfiltered = aggregate["this"] if aggregate.kind is exp.Filter else aggregate
    arguments = functions.call_of(aggregate).arguments
    read = aggregate.tables if unfiltered.kind is exp.WithinGroup else tables_of(arguments)
    return bool(read) and not functions.ignores_repeats(aggregate)


def unweighted(select: Select, read: Tables) -> Tables | None:
    """Return the tables besides `read`, if dropping their counts takes each row of `read` once.

    That holds where the rows that are read, and the group, fix all that the join knows of them.
    None means that it may not hold, so that the rows must be numbered.
    """
    join, type_of = select.join, select.statement.type_of
    others = join.tables - read
    if not others:
        return others
    if not read <= set(join.inner) or any(len(outer.join.tables) > 1 for outer in join.outers):
        return None
    classes, conditions = join.keys(type_of)
    if not all(any(key.tables <= read for key in keys) for keys in classes):
        return None
    if any(len(term.tables) > 1 and term.tables & others for term in (*conditions, *select.groups)):
        return None
    if any(term.tables - set(join.inner) for term in conditions):
        return None
    fixed_keys = {key for keys in classes for key in keys}
    for term in (term for outer in join.outers for term in outer.on):
        is_fixed = is_key_equality(term, type_of) and any(
            side.tables <= read or side in fixed_keys for side in term.sides
        )
        if not (is_fixed or term.tables <= read):
            return None
    return others


def once_error(reason: object) -> InputError:
    """Return the error that tells the user why `--once` cannot be honoured."""
    return InputError(
        f"the query cannot count each row once: {reason}; change that, or leave out --once"
    )


def check_no_hidden_aggregates(statement: Statement) -> None:
    """Raise InputError if an aggregate that stands in no SELECT may read repeated rows.

    Such are those of PIVOT, of SUMMARIZE, and within a macro or a view that was not opened.
    """
    if any(not pivot.args.get("unpivot") for pivot in statement.tree.find_all(exp.Pivot)):
        raise once_error("it has a PIVOT")
    for summary in statement.tree.find_all(exp.Summarize):
        if cause := FanOuts(statement).cause_in(summary.this, frozenset()):
            raise once_error(f"SUMMARIZE reads rows that its {cause} may have repeated")
    for table in statement.tree.find_all(exp.Table):
        if statement.cte(table):
            continue
        plan = FanOuts(statement).plan_estimate(table)
        if plan.joins and plan.aggregates:
            raise once_error(
                f"{brief(unaliased(table))} aggregates over a join that is out of sight"
            )
    for call, definition in _macro_subqueries(statement):
        with suppress(CannotRewrite):
            inner = Statement(statement.engine, UserText(f"SELECT {definition}"))
            if any(may_count_twice(inner, query) for query in inner.tree.find_all(exp.Select)):
                raise once_error(f"{brief(call)} aggregates over a join that is out of sight")


def _macro_subqueries(statement: Statement) -> Iterator[tuple[Expr, str]]:
    """Yield each call of a scalar macro that has a subquery, with the macro's definition."""
    engine = statement.engine
    if not engine.semantics.has_macros:
        return
    for query in statement.tree.find_all(exp.Select):
        nodes = (n for clause in query.iter_expressions() for n in walk_outside_subqueries(clause))
        for call in (node for node in nodes if isinstance(node, exp.Anonymous)):
            name = call.name.upper()
            if name in functions.PURE or name in functions.AGGREGATES or name in functions.GROUPING:
                continue
            # The binder answers far sooner than the catalog, and clears nearly every call.
            is_scalar = not (is_window_function(call) or isinstance(call.parent, exp.Table))
            if is_scalar and why_not_pure(statement, query, call):
                definitions = engine.macros(name, "macro")
                yield from ((call, text) for text in definitions if "SELECT" in text)


def may_count_twice(statement: Statement, query: exp.Select) -> bool:
    """Whether an aggregate of the SELECT, as it stands, might count a row twice.

    This goes by the query and not by the data. Raises InputError where no rewriting could undo the
    repeats.
    """
    own_calls = list(filter(_is_changed_by_repeats, calls_after_grouping(query)))
    nested = list(_nested_aggregates(statement, query))
    calls = [call for call in (*own_calls, *nested) if call.name.upper() not in functions.PURE]
    expansions = FanOuts(statement).expansions(query, is_grouped=True) if calls else []
    if not (expansions or has_own_join(query)):
        calls = [
            call for call in calls if FanOuts(statement).cause_below(query, [_with_clauses(call)])
        ]
    aggregates = _only_aggregates(statement, query, calls)
    for call in aggregates:
        if any(call is one for one in nested):
            raise once_error(
                f"{brief(call)} in a subquery aggregates the rows of the query around it"
            )
        if is_window_function(call) and not _is_grouped(query):
            raise once_error(f"{brief(call)} is a window over joined rows, not over groups")
        if expansions:
            raise once_error(
                f"it groups by {brief(expansions[0])}, which may repeat a row in a group"
            )
        if query.args.get("laterals"):
            raise once_error("it has a LATERAL VIEW")
    return bool(aggregates)


def _only_aggregates(
    statement: Statement, query: exp.Select, calls: list[exp.Anonymous]
) -> list[exp.Anonymous]:
    """Return those of a SELECT's calls that are aggregates, or macros that may be."""
    names = {call.name.upper() for call in calls} - functions.AGGREGATES - set(functions.GROUPING)
    unusual = statement.engine.unusual_functions(names) if names else {}

    def is_aggregate(call: exp.Anonymous) -> bool:
        what = unusual.get(call.name.upper(), "")
        if "macro" in what:
            return why_not_pure(statement, query, call) not in (None, "set-returning")
        return "aggregate" in what or call.name.upper() in functions.AGGREGATES

    return list(filter(is_aggregate, calls))


def _nested_aggregates(statement: Statement, query: exp.Select) -> Iterator[exp.Anonymous]:
    """Yield the aggregates in a SELECT's subqueries that belong to the SELECT itself.

    By the rules of SQL, an aggregate does if it reads none of the subquery's own columns.
    """
    subqueries = (node for node in nodes_after_grouping(query) if isinstance(node, exp.Query))
    for inner in (select for node in subqueries for select in node.find_all(exp.Select)):

        def binds(expression: Expr, inner: exp.Select = inner) -> bool:
            return statement.describe(select_instead(inner, [expression])) is not None

        for call in filter(_is_changed_by_repeats, calls_after_grouping(inner)):
            if call.name.upper() in functions.AGGREGATES and not is_window_function(call):
                columns = list(columns_outside_subqueries(_with_clauses(call)))
                if columns and not any(map(binds, columns)) and binds(sql.literal(1)):
                    yield call


def _is_grouped(query: exp.Select) -> bool:
    """Whether a SELECT has GROUP BY or a known aggregate. DISTINCT does not count."""
    return bool(query.args.get("group") or functions.AGGREGATES & unwindowed_names(query))


def _with_clauses(call: Expr) -> Expr:
    """Return the node that holds a call together with any FILTER and WITHIN GROUP."""
    while call.arg_key == "this" and isinstance(call.parent, exp.Filter | exp.WithinGroup):
        call = call.parent
    return call


def _is_changed_by_repeats(call: exp.Anonymous) -> bool:
    """Whether a call, if it is an aggregate, reads columns and is changed by repeated rows.

    That is false of COUNT(*), MAX(x) and COUNT(DISTINCT x), which `once` leaves as they are.
    """
    # A method, as in x.sum(), has its first argument before the dot.
    is_method = isinstance(call.parent, exp.Dot) and call.arg_key == "expression"
    has_columns = isinstance(call.parent, exp.WithinGroup) or any(
        isinstance(node, exp.Column) or stands_for_columns(node) for node in call.walk()
    )
    ignores_repeats = functions.name_ignores_repeats(
        call.name.upper(), len(call.expressions) or int(is_method)
    )
    is_distinct = any(isinstance(one, exp.Distinct) for one in call.expressions)
    return (has_columns or is_method) and not (ignores_repeats or is_distinct)


def check_can_run_plain(statement: Statement, query: exp.Select, reason: CannotRewrite) -> None:
    """Raise InputError for a SELECT that `may_count_twice` and was not rewritten, for this reason.

    The SELECT passes only if the reason shows that it repeats no row after all.
    """
    if not isinstance(reason, NothingToRewrite):
        raise once_error(reason)
    if not has_own_join(query) and str(reason) != UNGROUPED:
        cause = FanOuts(statement).cause_below(query, []) or "join"
        name = sources(query)[0].alias_or_name or "a subquery"
        raise once_error(_repeated_source_reason(name, cause))


def would_refuse(statement: Statement, query: exp.Select, reason: CannotRewrite) -> bool:
    """Whether `once` would raise an error for a SELECT that was not rewritten for this reason."""
    try:
        if may_count_twice(statement, query):
            check_can_run_plain(statement, query, reason)
    except InputError:
        return True
    return False


def _repeated_source_reason(name: str, cause: str) -> str:
    """Return the reason to refuse a source with this name, whose rows `cause` may have repeated."""
    return (
        f"it reads {name}, whose own {cause} may have repeated rows, "
        "and which is no plain SELECT that could be merged into the query"
    )


def check_rows_are_known(statement: Statement, aggregate: Term, tables: Tables) -> None:
    """Raise CannotRewrite if one of these tables of an aggregate may itself hold repeated rows."""
    for table in sorted(tables, key=lambda one: one.name):
        read = (statement.fold(part["name"]) for part in aggregate.walk() if part["of"] is table)
        if cause := FanOuts(statement).cause_in(table.source, frozenset(read)):
            raise CannotRewrite(_repeated_source_reason(table.name, cause))
