"""Arrow readers and lazy frames, which may be readable only once."""

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import TempTables
from bjt_sql.engines.query_engine import UserText
from bjt_sql.rewrite.binding.scopes import stands_for_columns
from bjt_sql.rewrite.parsing.statement import Statement, keep_name, unaliased
from bjt_sql.sql import Expr


def copy_streams(statement: Statement, temp_tables: TempTables) -> UserText:
    """The statement over working tables in their place, which can be scanned again and again."""
    statement.check_round_trip()
    engine, tables = statement.engine, statement.named_tables(statement.tree)
    names = {statement.fold(name) for name in statement.tree.find_all(exp.Identifier)}
    whole_rows = {table.alias_or_name.lower() for table in tables}
    needs_all = any(_reads_unnamed(node, whole_rows) for node in statement.tree.walk())
    copies: dict[str, exp.Table] = {}
    for table in tables:
        query = sql.star(bare := unaliased(table))
        if (key := bare.sql().lower()) not in copies:
            if not engine.plan_estimate(UserText(statement.render(query))).streams:
                continue
            kept = [name for name, _ in engine.describe(query) if statement.fold(name) in names]
            rows = sql.select(kept, bare) if kept and not needs_all else query
            copies[key] = temp_tables.create(rows).reference()
        keep_name(table)
        table.set("this", copies[key].this.copy())
        table.set("db", None)
        table.set("catalog", None)
    statement.restore_column_names()
    return statement.text()


def _reads_unnamed(node: Expr, tables: set[str]) -> bool:
    """Whether it may read a column whose name the statement does not hold."""
    return (
        stands_for_columns(node)
        or isinstance(node, exp.Pivot)
        or (isinstance(node, exp.Join) and bool(node.method))
        or (isinstance(node, exp.TableAlias) and bool(node.columns))
        or (isinstance(node, exp.Column) and node.name.lower() in tables)
    )
