"""Counting each row once in each group, however often the join repeats it."""

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Outlook, UserText
from bjt_sql.errors import InputError
from bjt_sql.relational.joins import is_key_equality
from bjt_sql.relational.terms import Needless, Tables, Term, Unchanged, tables_of
from bjt_sql.sql import Expr
from bjt_sql.tasks.query import functions
from bjt_sql.tasks.query.scopes import brief, is_windows_own, sources, stands_for_columns
from bjt_sql.tasks.query.selects import UNGROUPED, Select, groups_rows, own_calls
from bjt_sql.tasks.query.whole_statement import Statement, unaliased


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


def not_once(reason: object) -> InputError:
    return InputError(
        f"the query cannot count each row once: {reason}; change that, or leave out --once"
    )


def check_nothing_is_hidden(statement: Statement) -> None:
    """Of aggregates that stand in no SELECT of the statement."""
    if any(not pivot.args.get("unpivot") for pivot in statement.tree.find_all(exp.Pivot)):
        raise not_once("it has a PIVOT")
    for table in statement.tree.find_all(exp.Table):
        if (
            not statement.cte(table)
            and (found := _outlook(statement, table)).joins
            and found.aggregates
        ):
            raise not_once(f"{brief(unaliased(table))} aggregates over a join that is out of sight")


def _outlook(statement: Statement, table: exp.Table) -> Outlook:
    """Of a view that was not opened, or of a table macro."""
    query = sql.star(unaliased(table))
    if statement.engine.is_stored(table) or statement.describe(query.copy()) is None:
        return Outlook(joins=False, aggregates=False)
    return statement.engine.outlook(UserText(statement.render(statement.scoped(query))))


def is_required(statement: Statement, query: exp.Select) -> bool:
    """Whether the SELECT, as it stands, might count a row twice. This goes by its syntax alone."""
    calls = [call for call in own_calls(query) if _reads_rows(call)]
    names = {call.name.upper() for call in calls} - functions.PURE
    if not names or not (_joins(query) or any(hides_a_join(statement, s) for s in sources(query))):
        return False
    for call in calls if not _is_grouped(query) else ():
        if is_windows_own(call) and call.name.upper() in names & functions.AGGREGATES:
            raise not_once(f"{brief(call)} is a window over joined rows, not over groups")
    if names & functions.AGGREGATES:
        return True
    unusual = statement.engine.unusual_functions(names - set(functions.GROUPING)).values()
    return any("aggregate" in what or "macro" in what for what in unusual)


def _is_grouped(query: exp.Select) -> bool:
    calls = (call.name.upper() for call in own_calls(query) if not is_windows_own(call))
    return bool(query.args.get("group")) or not functions.AGGREGATES.isdisjoint(calls)


def _reads_rows(call: exp.Anonymous) -> bool:
    """Unlike COUNT(*) and COUNT(DISTINCT x), which `once` leaves as they are."""
    has_columns = isinstance(call.parent, exp.WithinGroup) or any(
        isinstance(node, exp.Column) or stands_for_columns(node) for node in call.walk()
    )
    is_blind = functions.is_blind(call.name.upper(), len(call.expressions))
    is_distinct = any(isinstance(one, exp.Distinct) for one in call.expressions)
    return has_columns and not (is_blind or is_distinct)


def _joins(query: Expr) -> bool:
    return any(join.kind not in ("SEMI", "ANTI") for join in query.args.get("joins") or [])


def refuse(query: exp.Select, reason: Unchanged) -> None:
    """For a SELECT that `is_required` and was not rewritten, unless it proved to repeat nothing."""
    if not isinstance(reason, Needless):
        raise not_once(reason)
    if not _joins(query) and str(reason) != UNGROUPED:
        raise not_once(_hidden(sources(query)[0].alias_or_name or "a subquery"))


def may_repeat(statement: Statement, query: exp.Select, reason: Unchanged) -> bool:
    """Of a SELECT that was not analysed: whether `once` would refuse it."""
    try:
        if is_required(statement, query):
            refuse(query, reason)
    except InputError:
        return True
    return False


def _hidden(name: str) -> str:
    return (
        f"it reads {name}, whose own join may have repeated rows, "
        "and which is no plain SELECT that could be merged into the query"
    )


def check_rows_are_known(statement: Statement, aggregate: Term) -> None:
    for table in sorted(aggregate.tables, key=lambda one: one.name):
        if hides_a_join(statement, table.source):
            raise Unchanged(_hidden(table.name))


def hides_a_join(statement: Statement, source: Expr, seen: tuple[Expr, ...] = ()) -> bool:
    """Whether its rows are those of a join. Groups are rows in their own right."""
    if any(source is one for one in seen):
        return False
    if cte := statement.cte(source):
        inner = [cte.this]
    elif isinstance(source, exp.Select):
        if groups_rows(source) or _joins(source):
            return not groups_rows(source)
        inner = sources(source)[:1]
    elif isinstance(source, exp.SetOperation):
        inner = [] if source.args.get("distinct") else [source.this, source.expression]
    elif isinstance(source, exp.Subquery):
        inner = [source.this]
    elif isinstance(source, exp.Table) and _outlook(statement, source).joins:
        return True
    else:
        inner = []
    has_joins = bool(source.args.get("joins")) and not isinstance(source, exp.Select)
    return has_joins or any(hides_a_join(statement, one, (*seen, source)) for one in inner)
