"""From the text of a column's cells to the states of its variable."""

from collections.abc import Mapping, Sequence

from bjt_sql.catalog.coded import ColumnStates
from bjt_sql.model.states import as_number, label_of, sorted_labels
from bjt_sql.model.types import TEXT, common_type, is_number, is_state_type, scale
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
    fits = is_state_type(kind) and all(_fits(label, kind) for label in labels)
    return Variable(name, tuple(labels), declared=False, type=kind if fits else TEXT)


def _fits(label: str, kind: str) -> bool:
    """PostgreSQL's NUMERIC also holds NaN, and any number of digits."""
    if not kind.startswith("DECIMAL(38"):
        return True
    digits, number = scale(kind) or 0, as_number(label)
    if number is None:
        return False
    return number.adjusted() < 38 - digits and len(f"{number:f}".partition(".")[2]) <= digits
