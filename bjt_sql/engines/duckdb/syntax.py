"""What DuckDB's own lexer and parser say of a text: whether it writes, and what it means.

A *tree* here is the JSON text that DuckDB's json_serialize_sql gives.
"""

import json
import re
from typing import Any

import duckdb

_WRITE = re.compile(r"(?i)\b(insert|update|delete|merge|copy|truncate)\b")
_WRITING_NODE = re.compile(r'"type":"(?!SELECT)\w+_QUERY_NODE"')
_SUBTOTALS = re.compile(r'"group_sets":\[\[[\d,]*\],')
"""Matches a tree that has more than one grouping set."""
_NEGATED = {
    "COMPARE_NOT_IN": "COMPARE_IN",
    "OPERATOR_IS_NOT_NULL": "OPERATOR_IS_NULL",
    "COMPARE_DISTINCT_FROM": "COMPARE_NOT_DISTINCT_FROM",
}
"""For each negative operator, the one that means the same under NOT."""
_OPERATORS = {
    "**": "power",
    "^": "power",
    "^@": "starts_with",
    "position": "strpos",
    "list_value": "list_value",
}
"""The canonical name of each operator or function that has several spellings."""
_VALUE_WORDS = ("CURRENT_", "LOCALTIME")
"""The prefixes of keywords such as CURRENT_DATE, which the parser takes for columns."""
_DEFAULTS = {
    "ASCENDING": "ORDER_DEFAULT",
    "NULLS LAST": "ORDER_DEFAULT",
    "NULLS_LAST": "ORDER_DEFAULT",
}
"""The sort orders that equal the default. `query` rewrites nothing under other default settings."""


def may_write(query: str) -> bool:
    """Whether the text has a word such as INSERT anywhere, so that `writes` must be asked.

    A CTE may change a table, and DuckDB still calls the whole a SELECT.
    """
    return bool(_WRITE.search(query))


def writes(query: str, tree: str) -> bool:
    """Whether a query changes a table, given its text and its tree from json_serialize_sql.

    For a PIVOT that tree is only an error, and then the query's keywords decide.
    """
    if not tree.startswith('{"error":true'):
        return bool(_WRITING_NODE.search(tree))
    data = query.encode()
    starts = (
        start
        for start, token_type in duckdb.tokenize(query)
        if token_type == duckdb.token_type.keyword
    )
    return any(_WRITE.match(data[start : start + 9].decode(errors="ignore")) for start in starts)


def are_alike(a: str, b: str) -> bool:
    """Whether two trees from json_serialize_sql are the same query, apart from spelling."""
    # DuckDB matches an item to a group by spelling, so a subtotal tells x ** 2 from x ^ 2.
    if _SUBTOTALS.search(a) and len(_spellings(a)) != len(_spellings(b)):
        return False
    trees = [json.loads(text, object_hook=_canonical) for text in (a, b)]
    return not trees[0]["error"] and bool(trees[0] == trees[1])


def _spellings(tree: str) -> set[str]:
    """Return the operators and functions in a tree whose spellings `_canonical` merges."""
    words = *_OPERATORS, *_OPERATORS.values(), "ARRAY_CONSTRUCTOR"
    return {word for word in words if f'"{word}"' in tree}


def _canonical(node: dict[str, Any]) -> dict[str, Any]:
    """Return a node of a tree without its position, and in one spelling for what has several.

    This is a hook for `json.loads`, so the children are canonical already. It changes the node.
    """
    node.pop("query_location", None)
    node.pop("query_location_length", None)
    node_type = node.get("type")
    if not isinstance(node_type, str):
        return node
    if "null_order" in node:
        node |= {key: _DEFAULTS.get(node[key], node[key]) for key in ("type", "null_order")}
    elif node_type.startswith("CONJUNCTION"):
        nested = (
            part["children"] if part["type"] == node_type else [part] for part in node["children"]
        )
        node["children"] = [child for parts in nested for child in parts]
    elif node_type in _NEGATED:
        inner = {**node, "type": _NEGATED[node_type], "alias": ""}
        return {"type": "OPERATOR_NOT", "alias": node["alias"], "children": [inner]}
    elif node_type == "ARRAY_CONSTRUCTOR":
        arguments = [{"name": "", "expression": child} for child in node["children"]]
        return _call("list_value", arguments, node["alias"])
    elif node_type == "OPERATOR_NOT":
        del node["class"]
    elif node_type == "COLUMN_REF" and node["column_names"][0].upper().startswith(_VALUE_WORDS):
        node["column_names"] = [name.lower() for name in node["column_names"]]
    elif node_type == "FUNCTION":
        name = _OPERATORS.get(node["function_name"], node["function_name"])
        if name in _OPERATORS.values():
            return _call(name, node["arguments"], node["alias"])
    return node


def _call(name: str, arguments: list[Any], alias: str) -> dict[str, Any]:
    """Return the canonical node for a call of a function."""
    return {"type": "FUNCTION", "alias": alias, "name": name, "arguments": arguments}
