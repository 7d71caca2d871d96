"""From the text of a column's cells to the states of its variable."""

from collections.abc import Collection, Mapping, Sequence

from bjt_sql.catalog.coded import ColumnStates
from bjt_sql.model.states import as_number, label_of, sorted_labels
from bjt_sql.model.variables import TEXT, Variable, is_state_type
from bjt_sql.sources.cells import restore


def _is_whole(kind: str) -> bool:
    return kind.endswith(("INT", "INTEGER"))


def _is_number(kind: str) -> bool:
    return _is_whole(kind) or kind.startswith(("FLOAT", "DOUBLE", "DECIMAL"))


def column_states(
    cells: Mapping[str | None, bool], kind: str, variable: Variable | None, *, from_csv: bool
) -> ColumnStates:
    """`cells` maps each distinct text to whether it has a row that is not zero."""
    labels = {}
    for text in cells:
        if text is not None:
            value = restore(text) if from_csv else _typed(text, kind)
            labels[text] = _label(value, variable)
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
    if _is_number(kind) and (number := as_number(text)) is not None:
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
    return Variable(name, tuple(labels), declared=False, type=_common_type(kinds))


def _common_type(kinds: Collection[str]) -> str:
    if not kinds or not all(map(is_state_type, kinds)):
        return TEXT
    if len(kinds) == 1:
        return next(iter(kinds))
    if all(map(_is_whole, kinds)):
        return TEXT if "UBIGINT" in kinds else "BIGINT"
    return "DOUBLE" if all(map(_is_number, kinds)) else TEXT
