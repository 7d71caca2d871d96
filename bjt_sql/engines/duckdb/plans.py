"""What DuckDB's plans say of a query: what it reads, and whether a row can make it fail.

Plans come in two forms of JSON: *explained*, from EXPLAIN, and *serialized*, from
json_serialize_plan. A function is *total* if it has a result for every argument.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

from bjt_sql.engines.dialects import Dialect
from bjt_sql.engines.query_engine import PlanEstimate
from bjt_sql.model import types

_HARMLESS_LEAF = re.compile(
    r"(DUMMY|CTE|REC_CTE|REC_REC_CTE|COLUMN_DATA|PARQUET|PANDAS|(PYTHON_)?ARROW)_SCAN(_DUMB)?"
    r"|(CHUNK|DELIM|EXPRESSION)_GET|CTE_REF|EMPTY_RESULT|RANGE|GENERATE_SERIES|UNNEST|REPEAT(_ROW)?"
    r"|READ_(?!DUCKDB)\w+|GLOB|JSON_(EACH|TREE)|(DUCKDB|PRAGMA|PARQUET)_\w+|(DELTA|ICEBERG)_SCAN"
)
"""Matches the leaves of a plan that read no table of a database."""
_TOTAL_FUNCTIONS = set(
    """= != < <= > >= || ~~ !~~ contains prefix suffix lower upper trim length year month day
    count count_star sum sum_no_overflow min max first row_number rank dense_rank
    constant_or_null""".split()
) | {"IS DISTINCT FROM", "IS NOT DISTINCT FROM"}
"""The operators and functions that are taken never to fail."""
_INTEGER_DIGITS = {"TINYINT": 2.1, "SMALLINT": 4.5, "INTEGER": 9.3, "BIGINT": 18.9, "HUGEINT": 38.2}
"""The decimal logarithm of each integer type's largest value."""
_CALL_CLASSES = ("BOUND_FUNCTION", "BOUND_AGGREGATE")
_TEXT_ROW_COST = 8
"""A row of CSV or JSON takes as long to read as this many stored rows."""


PlanScan = tuple[str, list[str] | None]
"""A description of an operator that may read a table, and the parts of that table's name, or None
if the plan does not give it."""


def plan_estimate(plan: str) -> PlanEstimate:
    """Return the summary of EXPLAIN's JSON text.

    A plan too deep to parse is taken to have effects.
    """
    try:
        nodes = json.loads(plan)
    except RecursionError:
        return PlanEstimate(has_effects=True)
    rows = joined = 0.0
    streams = False
    filtered = []
    for node in nodes:  # The list grows, until it holds the whole tree.
        nodes += node["children"]
        details, name = node.get("extra_info", {}), node["name"]
        count = float(details.get("Estimated Cardinality", 0))
        if "JOIN" in name:
            joined = max(joined, count)
        if node["children"] or re.search("CTE|DELIM", name):
            continue
        rows += count * (_TEXT_ROW_COST if re.search("CSV|JSON", name) else 1)
        if "Filters" in details:
            filtered.append((details.get("Table"), count))
        # An Arrow table tells its length, and a reader cannot.
        streams |= "ARROW" in name and count <= 1
    names = " ".join(node["name"] for node in nodes)
    return PlanEstimate(
        rows,
        joins=bool(re.search("JOIN|CROSS_PRODUCT", names)),
        aggregates=bool(re.search("AGGREGATE|GROUP_BY", names)),
        filtered=tuple(filtered),
        joined=joined,
        streams=streams,
        has_effects=bool(re.search(r"\b(next|set)val\(", plan)),
    )


def unnests(plan: Any) -> bool:
    """Whether a plan from EXPLAIN unnests anything but the single row of a SELECT without FROM."""
    return any(
        (node["name"].strip() == "UNNEST" and _reads_rows(node["children"]))
        or unnests(node["children"])
        for node in plan
    )


def _reads_rows(plan: Any) -> bool:
    """Whether a plan from EXPLAIN has a leaf other than the dummy row of a SELECT without FROM."""
    return any(
        _reads_rows(node["children"]) if node["children"] else "DUMMY" not in node["name"]
        for node in plan
    )


def explained_scans(plan: Any) -> Iterator[PlanScan]:
    """Yield each operator that may read a table, in a plan from EXPLAIN."""
    for node in plan:
        name, table = node["name"].strip(), node.get("extra_info", {}).get("Table")
        if table or not (node["children"] or _HARMLESS_LEAF.fullmatch(name)):
            parts = (Dialect().parse_name(table) or [table]) if table else table
            yield f"{name.lower()}()", parts
        yield from explained_scans(node["children"])


def serialized_scans(plan: Any) -> Iterator[PlanScan]:
    """Yield each operator that may read a table, in a plan from json_serialize_plan."""
    for node in plan:
        if node["type"] == "LOGICAL_GET":
            name = node.get("qname", {}).get("path", [node.get("name", "")])[-1]
            table = (node.get("function_data") or {}).get("qualified_name", {}).get("path")
            if table or not _HARMLESS_LEAF.fullmatch(name.upper()):
                yield f"{name}()", table
        yield from serialized_scans(node.get("children", ()))


def collations(part: Any, *, is_read: bool = False) -> Iterator[str]:
    """Yield the collations of the values that part of a serialized plan computes or hands on.

    `is_read` says that the part lies within the type of such a value. A scan also lists the columns
    that it does not read, but under another key.
    """
    if isinstance(part, list):
        for item in part:
            yield from collations(item, is_read=is_read)
    elif isinstance(part, dict):
        if is_read and part.get("collation"):
            yield part["collation"]
        for key, value in part.items():
            yield from collations(value, is_read=is_read or key in ("return_type", "return_types"))


def is_bare_scan(plan: Any) -> bool:
    """Whether a plan from EXPLAIN is only a scan of a frame or a Parquet file, without a filter."""
    (node,) = plan
    is_scan = re.fullmatch(r"(PARQUET|PANDAS|PYTHON_ARROW)_SCAN|READ_PARQUET", node["name"].strip())
    return bool(is_scan) and not node["extra_info"].get("Filters")


def never_fails(part: Any) -> bool:
    """Whether no call in part of a serialized plan can fail, whatever its arguments."""
    if isinstance(part, list):
        return all(map(never_fails, part))
    if not isinstance(part, dict):
        return True
    if part.get("expression_class") in _CALL_CLASSES and not _is_total_call(part):
        return False
    return all(map(never_fails, part.values()))


def _is_total_call(call: dict[str, Any]) -> bool:
    """Whether one call in a serialized plan cannot fail: a listed function, or a safe cast."""
    name = call.get("qname", {}).get("path", [""])[-1]
    if name != "__cast":
        return name in _TOTAL_FUNCTIONS or name.startswith("__internal_")
    source, target = call["arguments"][0], call["return_type"]
    if target["id"] == types.TEXT or call.get("function_data", {}).get("try_cast"):
        return True
    before, after = _digits(source), _digits(target)
    if before is None or after is None:
        return before is not None and target["id"] == types.DOUBLE
    return before[0] <= after[0] and before[1] <= after[1]


def _digits(plan_type: dict[str, Any]) -> tuple[float, int] | None:
    """Return an exact type's digits (before the point, after it), or None for any other type."""
    if plan_type["id"] == "DECIMAL":
        width, scale = (plan_type["type_info"].get(name, 0) for name in ("width", "scale"))
        return width - scale, scale
    return (_INTEGER_DIGITS[plan_type["id"]], 0) if plan_type["id"] in _INTEGER_DIGITS else None
