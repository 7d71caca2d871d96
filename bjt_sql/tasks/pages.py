"""The pages that `--html` writes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bjt_sql.display.html import marginal_html, page
from bjt_sql.display.pictures import ON_A_PAGE, draw
from bjt_sql.files.atomic import replacing
from bjt_sql.tasks.plan import Plan, subject_of, with_queries
from bjt_sql.tasks.results import Outcome


def write_plan_page(path: Path, plan: Plan) -> None:
    _write(path, page(draw(subject_of(plan), ON_A_PAGE), with_queries(plan, {})))


def write_marginals_page(
    path: Path, plan: Mapping[str, Any], posterior: Outcome, prior: Outcome | None
) -> None:
    tables = []
    for target, listing in posterior.tables.items():
        before = None if prior is None else prior.tables[target].table()
        tables.append(marginal_html(listing.table(), posterior.marks, before))
    _write(path, page(posterior.picture(ON_A_PAGE), plan, tables))


def _write(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")
