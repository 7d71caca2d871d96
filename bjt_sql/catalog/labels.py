"""From the text of a column's cells to the states of its variable."""

from collections.abc import Mapping, Sequence

from bjt_sql.catalog.coded import ColumnStates
from bjt_sql.model.states import as_number, label_of, sorted_labels
from bjt_sql.model.types import TEXT, common_type, is_number, is_state_type
from bjt_sql.model.variables import Variable


def column_states(
    cells: Mapping[str | None, bool], kind: str, variable: Variable | None
) -> ColumnStates:
    """`cells` maps each distinct text to whether it has a row that is not zero."""
    labels = {}
    for text in cells:
        if text is not None:
            labels[text] = _label(_typed(text, kind), variable)
    live = {label for text, label in labels.items() if cells[text]}
    return ColumnStates(
        kind,
        list(dict.fromkeys(labels.values())),
        None in cells,
        frozenset(labels.values()) - live,
        {text: label for text, label in labels.items() if text != label},
    )


def _typed(text: str, kind: str) -> object:
    if kind == "BOOLEAN":
        return text == "true"
    if kind.startswith("TIMESTAMP"):
        return text.removesuffix(" 00:00:00")
    if is_number(kind) and (number := as_number(text)) is not None:
        return number
    return text


def _label(value: object, variable: Variable | None) -> str:
    if variable is None or not variable.declared:
        return label_of(value)
    return variable.label(value)


def observed_variable(name: str, columns: Sequence[ColumnStates]) -> Variable:
    """A variable whose states are whatever its columns hold."""
    labels = sorted_labels({label for column in columns for label in column.labels})
    kinds = {column.type for column in columns if column.labels}
    kind = common_type(kinds)
    return Variable(name, tuple(labels), declared=False, type=kind if is_state_type(kind) else TEXT)
