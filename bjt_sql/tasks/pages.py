"""The pages that `--html` writes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bjt_sql.display.html import marginal_html, page
from bjt_sql.io.atomic import replacing
from bjt_sql.tasks.results import Outcome


def write_page(
    path: Path,
    plan: Mapping[str, Any],
    posterior: Outcome | None = None,
    prior: Outcome | None = None,
) -> None:
    cards = []
    if posterior is not None:
        for target, listing in posterior.tables.items():
            before = None if prior is None else prior.tables[target].table()
            cards.append(marginal_html(listing.table(), posterior.observed, before))
    text = page(plan, cards)
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")
