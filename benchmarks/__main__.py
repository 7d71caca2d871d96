"""Run the suites that are named, or all that need no server, and print their tables as Markdown."""

import importlib
import os
import platform
import sys
from importlib.metadata import version

SUITES = [
    "networks",
    "uai",
    "best",
    "questions",
    "scaling",
    "tables",
    "kept",
    "explore",
    "analytics",
    "scoring",
    "fitting",
    "reading",
    "algebras",
]

if __name__ == "__main__":
    chosen = sys.argv[1:] or SUITES
    if unknown := set(chosen) - {*SUITES, "engines"}:
        sys.exit(
            f"there is no suite {unknown.pop()!r}; choose from {', '.join(SUITES)} and engines"
        )
    packages = ", ".join(f"{name} {version(name)}" for name in ["duckdb", "pyagrum"])
    machine = f"{os.cpu_count()} cores, {platform.machine()}"
    print(f"{machine}, Python {platform.python_version()}, {packages}")
    for suite in chosen:
        print(f"\n## {suite}\n")
        importlib.import_module(f"benchmarks.{suite}").main()
