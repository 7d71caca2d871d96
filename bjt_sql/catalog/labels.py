"""From the text of a column's cells to the states of its variable."""

import dataclasses
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from bjt_sql.model.states import as_number, label_of, shortened, sorted_labels, value_of_text
from bjt_sql.model.types import DOUBLE, TEXT, common_type, is_number, is_state_type, scale
from bjt_sql.model.variables import Variable


@dataclasses.dataclass(frozen=True)
class ColumnStates:
    """The states that one column of a user's table holds."""

    type: str
    labels: Sequence[str]
    has_null: bool
    only_zero: frozenset[str]
    """Those whose every row has the value zero."""
    respelt: Mapping[str, str]
    """The label for each cell whose text is not its label."""
    levels: Sequence[str] = ()
    """Of a categorical column: its labels, in their own order."""


def column_states(
    cells: Mapping[str | None, bool],
    kind: str,
    variable: Variable | None,
    levels: Sequence[str] = (),
) -> ColumnStates:
    """`cells` maps each distinct text to whether it has a row that is not zero."""
    label = variable.label if variable is not None and variable.declared else label_of
    levels = [] if label is not label_of else [label(value_of_text(one, kind)) for one in levels]
    labels = {text: label(value_of_text(text, kind)) for text in cells if text is not None}
    live = {label for text, label in labels.items() if cells[text]}
    # The database may spell a level otherwise, such as a moment with a zone.
    levels = levels if set(labels.values()) <= set(levels) else []
    held = list(dict.fromkeys([*levels, *labels.values()]))
    return ColumnStates(
        kind,
        held,
        None in cells,
        frozenset(held) - live,
        {text: label for text, label in labels.items() if text != label},
        held if levels else (),
    )


def spelt_as(column: ColumnStates, known: Collection[str]) -> ColumnStates:
    """A text file's 1.0, TRUE or midnight as the 1, true or day of another table."""
    if not known or not (new := [label for label in column.labels if label not in known]):
        return column
    theirs = {shortened(label): label for label in known}
    ours = Counter(map(shortened, column.labels))
    same = {old: theirs[key] for old in new if ours[key := shortened(old)] == 1 and key in theirs}
    return dataclasses.replace(
        column,
        labels=[same.get(label, label) for label in column.labels],
        only_zero=frozenset(same.get(label, label) for label in column.only_zero),
        respelt={**column.respelt, **same},
    )


def observed_variable(name: str, columns: Sequence[ColumnStates]) -> Variable:
    """A variable whose states are whatever its columns hold."""
    labels = {label for column in columns for label in column.labels}
    kind = common_type({column.type for column in columns if column.labels})
    numeric = is_number(kind) or all(as_number(label) is not None for label in labels)
    states = tuple(sorted_labels(labels, as_numbers=numeric))
    is_typed = kind != TEXT and is_state_type(kind) and all(_fits(label, kind) for label in labels)
    for column in columns:
        if column.levels and len(column.levels) == len(labels):
            return Variable(name, tuple(column.levels), type=kind if is_typed else TEXT)
    if is_typed:
        return Variable(name, states, declared=False, type=kind)
    return Variable(name, states, declared=False, sorted_as=DOUBLE if numeric else TEXT)


def _fits(label: str, kind: str) -> bool:
    """PostgreSQL's NUMERIC also holds NaN, and any number of digits."""
    if not kind.startswith("DECIMAL(38"):
        return True
    digits, number = scale(kind) or 0, as_number(label)
    if number is None:
        return False
    return number.adjusted() < 38 - digits and len(f"{number:f}".partition(".")[2]) <= digits
