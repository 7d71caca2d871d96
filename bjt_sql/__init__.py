"""Exact inference and aggregation inside the database, with Shenoy's binary join trees.

`open` reads a `Network` from a model file or from tables, and its methods answer questions:

    with bjt_sql.open("datasets/chest_clinic") as net:
        net.marginals(["cancer"], {"xray": "abnormal"})["cancer"]

`query` runs one SQL query, without building its joins where that helps.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bjt_sql.errors import (
    BjtError,
    EngineError,
    ImpossibleEvidence,
    InputError,
    InputWarning,
    TooLarge,
)

if TYPE_CHECKING:
    from bjt_sql.algebra.algebras import Total
    from bjt_sql.algebra.semirings import Semiring
    from bjt_sql.explore.server import Explorer
    from bjt_sql.network import Network, open
    from bjt_sql.tasks.best import Best
    from bjt_sql.tasks.plan import Plan
    from bjt_sql.tasks.query import query
    from bjt_sql.tasks.results import Marginals
    from bjt_sql.tasks.score import Scored

__all__ = [
    "Best",
    "BjtError",
    "EngineError",
    "Explorer",
    "ImpossibleEvidence",
    "InputError",
    "InputWarning",
    "Marginals",
    "Network",
    "Plan",
    "Scored",
    "Semiring",
    "TooLarge",
    "Total",
    "open",
    "query",
]

# The module of each name that is imported on first use, so that `bjt --help` need not load DuckDB.
_LAZY_MODULES = {
    "Best": "tasks.best",
    "Explorer": "explore.server",
    "Scored": "tasks.score",
    "Semiring": "algebra.semirings",
    "Marginals": "tasks.results",
    "Network": "network",
    "Plan": "tasks.plan",
    "Total": "algebra.algebras",
    "open": "network",
    "query": "tasks.query",
}


def __getattr__(name: str) -> Any:
    """Import one of the public names that need the heavy modules, and return it."""
    if name not in _LAZY_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
