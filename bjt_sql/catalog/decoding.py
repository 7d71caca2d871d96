"""From codes back to states, in the types that users gave them."""

import re
from collections.abc import Sequence

import pyarrow as pa

from bjt_sql.model.variables import Variable

_ARROW_NAMES = {
    "VARCHAR": "string",
    "BOOLEAN": "bool",
    "TINYINT": "int8",
    "SMALLINT": "int16",
    "INTEGER": "int32",
    "BIGINT": "int64",
    "UTINYINT": "uint8",
    "USMALLINT": "uint16",
    "UINTEGER": "uint32",
    "UBIGINT": "uint64",
    "FLOAT": "float32",
    "DOUBLE": "float64",
    "DATE": "date32",
    "TIMESTAMP": "timestamp[us]",
    "TIMESTAMP_S": "timestamp[s]",
    "TIMESTAMP_MS": "timestamp[ms]",
    "TIMESTAMP_NS": "timestamp[ns]",
}


def typed_states(variable: Variable, labels: Sequence[str | None] | None = None) -> pa.Array:
    """The given labels, or else all the variable's, as values of its type."""
    texts = pa.array(variable.states if labels is None else labels, pa.string())
    if digits := re.findall(r"\d+", variable.type):
        kind = pa.decimal128(*map(int, digits))
    else:
        kind = pa.type_for_alias(_ARROW_NAMES[variable.type])
    try:
        return texts.cast(kind)
    except pa.ArrowInvalid:  # Such as the date "infinity".
        return texts
