"""Making a plan, and its script, for a network."""

from sqlglot import exp

from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.snapshot import Snapshot
from bjt_sql.engines.dialects import find_dialect
from bjt_sql.errors import InputError
from bjt_sql.execution.posing import pose
from bjt_sql.inplace.tables import InPlace, Readable
from bjt_sql.model.query import Question
from bjt_sql.planner.search import plan
from bjt_sql.tasks.in_place import measured, statements_for
from bjt_sql.tasks.plan import Plan
from bjt_sql.tasks.script import Script, inline_tables, lasting_tables, stored_tables


def make_plan(catalog: Catalog, question: Question) -> Plan:
    algebra, home = catalog.algebra, catalog.borrowed.dialect if catalog.borrowed else "duckdb"
    snapshot: Snapshot
    lasting: dict[str, Readable] | None = None
    if catalog.is_coded and not catalog.is_in_database:
        snapshot = catalog.snapshot()
        query = question.resolve(snapshot.variables, algebra)
    else:
        with measured(catalog) as (_, snapshot):
            query, lasting = question.resolve(snapshot.variables, algebra), lasting_tables(snapshot)
    posed = pose(snapshot, query, algebra, skip_ones=False)
    planned = plan(posed.problem, posed.start)

    def script(dialect: str | None) -> str:
        language = find_dialect(dialect or home)
        if algebra.focal and language.name != "duckdb":
            raise InputError(
                f"the belief algebra cannot be written for {language.name}; use duckdb"
            )
        if lasting is not None and language.name == home:
            tables, where = lasting, "the database that holds its tables"
        elif language.name == "duckdb":
            focal = {
                t.name for t in snapshot.valuations if isinstance(t, InPlace) and t.readable.focal
            }
            tables = stored_tables({t.name: t.variables for t in snapshot.valuations}, focal)
            where = "the store that `bjt save` writes"
        else:  # No store can be opened there.
            with measured(catalog) as (scratch, current):
                tables, where = inline_tables(scratch.engine, current), "any database"
        taken = {t.name for one in tables.values() for t in one.source.find_all(exp.Table)}
        statements = statements_for(posed, planned.schedule, algebra, tables)
        return Script(statements, language, taken).text(where)

    return Plan(posed, planned, script)
