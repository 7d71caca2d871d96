"""What DuckDB's own lexer and parser say of a text."""

import json
import re
from typing import Any

import duckdb

_WRITE = re.compile(r"(?i)\b(insert|update|delete|merge|copy|truncate)\b")
_WRITING_NODE = re.compile(r'"type":"(?!SELECT)\w+_QUERY_NODE"')
_SUBTOTALS = re.compile(r'"group_sets":\[\[[\d,]*\],')
# The first of each pair is the second under NOT.
_NEGATED = {
    "COMPARE_NOT_IN": "COMPARE_IN",
    "OPERATOR_IS_NOT_NULL": "OPERATOR_IS_NULL",
    "COMPARE_DISTINCT_FROM": "COMPARE_NOT_DISTINCT_FROM",
}
_OPERATORS = {
    "**": "power",
    "^": "power",
    "^@": "starts_with",
    "position": "strpos",
    "list_value": "list_value",
}
_VALUE_WORDS = ("CURRENT_", "LOCALTIME")
# True of the default settings, and `query` rewrites nothing under others.
_DEFAULTS = {
    "ASCENDING": "ORDER_DEFAULT",
    "NULLS LAST": "ORDER_DEFAULT",
    "NULLS_LAST": "ORDER_DEFAULT",
}


def may_write(query: str) -> bool:
    """A CTE may change a table, and DuckDB still calls the whole a SELECT."""
    return bool(_WRITE.search(query))


def writes(query: str, tree: str) -> bool:
    """`tree` is from json_serialize_sql, which has none for a PIVOT. Then the keywords decide."""
    if not tree.startswith('{"error":true'):
        return bool(_WRITING_NODE.search(tree))
    data = query.encode()
    starts = (start for start, kind in duckdb.tokenize(query) if kind == duckdb.token_type.keyword)
    return any(_WRITE.match(data[start : start + 9].decode(errors="ignore")) for start in starts)


def are_alike(a: str, b: str) -> bool:
    """Of two results of json_serialize_sql."""
    # DuckDB matches an item to a group by spelling, so a subtotal tells x ** 2 from x ^ 2.
    if _SUBTOTALS.search(a) and len(_spellings(a)) != len(_spellings(b)):
        return False
    trees = [json.loads(text, object_hook=_canonical) for text in (a, b)]
    return not trees[0]["error"] and bool(trees[0] == trees[1])


def _spellings(tree: str) -> set[str]:
    """The operators and functions in a serialized tree that `_canonical` takes for others."""
    words = *_OPERATORS, *_OPERATORS.values(), "ARRAY_CONSTRUCTOR"
    return {word for word in words if f'"{word}"' in tree}


def _canonical(node: dict[str, Any]) -> dict[str, Any]:
    """Without positions, and with one spelling for what has two."""
    node.pop("query_location", None)
    node.pop("query_location_length", None)
    kind = node.get("type")
    if not isinstance(kind, str):
        return node
    if "null_order" in node:
        node |= {key: _DEFAULTS.get(node[key], node[key]) for key in ("type", "null_order")}
    elif kind.startswith("CONJUNCTION"):
        nested = (one["children"] if one["type"] == kind else [one] for one in node["children"])
        node["children"] = [child for some in nested for child in some]
    elif kind in _NEGATED:
        inner = {**node, "type": _NEGATED[kind], "alias": ""}
        return {"type": "OPERATOR_NOT", "alias": node["alias"], "children": [inner]}
    elif kind == "ARRAY_CONSTRUCTOR":
        arguments = [{"name": "", "expression": child} for child in node["children"]]
        return _call("list_value", arguments, node["alias"])
    elif kind == "OPERATOR_NOT":
        del node["class"]
    elif kind == "COLUMN_REF" and node["column_names"][0].upper().startswith(_VALUE_WORDS):
        node["column_names"] = [name.lower() for name in node["column_names"]]
    elif kind == "FUNCTION":
        name = _OPERATORS.get(node["function_name"], node["function_name"])
        if name in _OPERATORS.values():
            return _call(name, node["arguments"], node["alias"])
    return node


def _call(name: str, arguments: list[Any], alias: str) -> dict[str, Any]:
    """Return the canonical node for a call of a function."""
    return {"type": "FUNCTION", "alias": alias, "name": name, "arguments": arguments}
