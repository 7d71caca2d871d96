"""Proposing a manifest for the tables of a folder, a table's file, a DuckDB file or a server."""

import os
from contextlib import ExitStack
from pathlib import Path

from bjt_sql.discovery.forests import Forest
from bjt_sql.discovery.links import find_links
from bjt_sql.discovery.proposals import propose
from bjt_sql.discovery.surveys import holds_table_files, survey_database, survey_files
from bjt_sql.discovery.writing import Findings
from bjt_sql.engines.connecting import OpenDatabases, is_url, open_database, without_password
from bjt_sql.engines.duckdb import DuckDB, Limits
from bjt_sql.errors import InputError
from bjt_sql.files.atomic import check_destination, replacing
from bjt_sql.formats.store import CATALOG
from bjt_sql.tables.table_scans import TextOptions


def propose_manifest(
    database: str, output: Path | None, limits: Limits, options: TextOptions
) -> tuple[str, str]:
    """Return a manifest and a report, and write the manifest to `output`, which must be new.

    Without `output`, the manifest's paths start from the current folder.
    """
    if output is not None:
        _check_new(output)
    is_files = not is_url(database) and holds_table_files(Path(database))
    with ExitStack() as stack:
        if is_files:
            work = stack.enter_context(DuckDB.in_memory(limits))
            survey = survey_files(stack.enter_context(OpenDatabases(work)), Path(database), options)
        else:
            engine = stack.enter_context(open_database(database, limits))
            stack.enter_context(engine.locked())
            survey = survey_database(engine)
        tables, place = survey.tables, without_password(database) if is_url(database) else database
        if not tables:
            raise InputError(next(iter(survey.left_out), f"{place}: has no tables; give another"))
        if any(table.listed.name == (CATALOG, "network") for table in tables):
            raise InputError(f"{place}: is a store, which needs no manifest; give it as the SOURCE")
        forest = Forest(tables, find_links(tables))
        findings = Findings(propose(tables, forest), forest, survey.left_out)
        home = output.parent if output else Path()
        manifest = findings.manifest(None if is_files else database, home, options)
        report = findings.report() or ["No links: there is one table."]
    if output is not None:
        with replacing(output) as draft:
            draft.write_text(manifest, encoding="utf-8")
            _check_new(output)  # The survey may have taken minutes.
    return manifest, "\n".join(report)


def _check_new(output: Path) -> None:
    """Raise InputError unless a manifest can be written here without replacing anything."""
    check_destination(output)
    if os.path.lexists(output):
        raise InputError(f"{output}: exists already; remove it or choose another name")
    if output.suffix.lower() != ".toml":
        raise InputError(f"{output}: would not be read as a manifest; end its name with .toml")
