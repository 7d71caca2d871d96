"""How each database spells our statements. This needs no driver, so scripts can be for any."""

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.errors import InputError, nearest
from bjt_sql.sql import Expr


class Dialect:
    """DuckDB's, in which all statements are written."""

    name = "duckdb"

    def adapt(self, node: Expr) -> Expr:
        """What this database needs in place of one node, whose children are adapted already."""
        return node

    def render(self, statement: Expr, *, pretty: bool = False) -> str:
        return sql.render(statement, self.name, pretty=pretty)

    def temporary_table(self, table: exp.Table, query: exp.Query) -> list[Expr]:
        """For a script, which may be run again on the same connection."""
        statement = sql.create_table(table, query, temporary=True)
        statement.set("replace", True)
        return [statement]

    def refusal(self, message: str) -> Expr:
        """A number that stops the statement with this message if it is ever needed."""
        return sql.call("ERROR", sql.literal(message))


DIALECTS = {dialect.name: dialect for dialect in [Dialect()]}


def find_dialect(name: str) -> Dialect:
    if name not in DIALECTS:
        raise InputError(f"there is no dialect {name!r}; {nearest(str(name), DIALECTS)}")
    return DIALECTS[name]
