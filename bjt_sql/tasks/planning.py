"""Making a plan, and its script, for a network."""

from contextlib import ExitStack

from sqlglot import exp

from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.in_place import InPlaceTable, Readable
from bjt_sql.catalog.snapshot import Snapshot
from bjt_sql.display.progress import progress_bar
from bjt_sql.engines.dialects import find_dialect
from bjt_sql.errors import InputError
from bjt_sql.inference.columnar.script import Script, inline_tables, lasting_tables, stored_tables
from bjt_sql.inference.conditioning import condition
from bjt_sql.model.questions import Question
from bjt_sql.planner.search import plan
from bjt_sql.tasks.in_place import measured, prepare, statements_for
from bjt_sql.tasks.plan import Plan


def make_plan(catalog: Catalog, question: Question, *, timed: bool = False) -> Plan:
    """If it is `timed`, each step is also run, in a statement of its own."""
    algebra, home = catalog.algebra, catalog.borrowed.dialect if catalog.borrowed else "duckdb"
    snapshot: Snapshot
    lasting: dict[str, Readable] | None = None
    with ExitStack() as held:
        if catalog.is_coded and not catalog.is_in_database and not timed:
            snapshot = catalog.snapshot()
        else:
            scratch, in_place = held.enter_context(measured(catalog))
            snapshot, lasting = in_place, lasting_tables(in_place)
        conditioned = condition(
            snapshot, question.resolve(snapshot.variables, algebra), algebra, prune_barren=False
        )
        planned, timings = plan(conditioned.problem, conditioned.start), {}
        if timed:
            run = prepare(scratch, in_place, conditioned, planned.schedule, force=question.force)
            with progress_bar("Timing each step") as progress:
                run.compute(progress)
            timings = run.timings

    def script(dialect: str | None) -> Script:
        language = find_dialect(dialect or home)
        if algebra.focal and not language.has_sets:
            raise InputError(
                f"the belief algebra cannot be written for {language.name}; use duckdb"
            )
        if lasting is not None and language.name == home:
            tables, where = lasting, "the database that holds its tables"
        elif language.reads_files:
            focal = {
                t.name
                for t in snapshot.valuations
                if isinstance(t, InPlaceTable) and t.readable.focal
            }
            tables = stored_tables({t.name: t.variables for t in snapshot.valuations}, focal)
            where = "the store that `bjt save` writes"
        else:  # No store can be opened there.
            with measured(catalog) as (scratch, current):
                tables, where = inline_tables(scratch.engine, current), "any database"
        taken = {t.name for one in tables.values() for t in one.source.find_all(exp.Table)}
        statements = statements_for(conditioned, planned.schedule, algebra, tables)
        return Script(statements, language, taken, where)

    return Plan(conditioned, planned, script, timings)
