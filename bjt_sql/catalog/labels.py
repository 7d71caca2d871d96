"""From the text of a column's cells to the states of its variable."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence

from bjt_sql.model.states import as_number, label_of, shortened, sorted_labels, value_of_text
from bjt_sql.model.types import DOUBLE, TEXT, common_type, is_number, is_state_type, scale
from bjt_sql.model.variables import Variable


@dataclasses.dataclass(frozen=True)
class ColumnStates:
    """The states that one column of a user's table holds."""

    type: str
    labels: Sequence[str]
    has_null: bool
    zero_labels: frozenset[str]
    """The labels that have no row with a value other than zero."""
    respelt: Mapping[str, str]
    """The label for each text that is not its own label."""
    levels: Sequence[str] = ()
    """The labels of a categorical column in their own order, and empty for any other column."""


def column_states(
    texts: Mapping[str | None, bool],
    sql_type: str,
    variable: Variable | None,
    levels: Sequence[str] = (),
) -> ColumnStates:
    """Return the states that a column's distinct texts name.

    `texts` maps each, or None for NULL, to whether it has a row whose value is not zero. If
    `variable` is declared, a text that names none of its states raises InputError. Otherwise
    `levels`, those of a categorical column, give the order of the states.
    """
    to_label: Callable[[object], str] = label_of
    if variable is not None and variable.declared:
        to_label, levels = variable.label, []
    levels = [label_of(value_of_text(level, sql_type)) for level in levels]
    labels = {text: to_label(value_of_text(text, sql_type)) for text in texts if text is not None}
    nonzero = {label for text, label in labels.items() if texts[text]}
    # The database may spell a level otherwise, such as a moment with a zone.
    if not set(labels.values()) <= set(levels):
        levels = []
    states = list(dict.fromkeys([*levels, *labels.values()]))
    return ColumnStates(
        sql_type,
        states,
        has_null=None in texts,
        zero_labels=frozenset(states) - nonzero,
        respelt={text: label for text, label in labels.items() if text != label},
        levels=states if levels else (),
    )


def respell_to_match(column: ColumnStates, known: Collection[str]) -> ColumnStates:
    """Return a text file's column with its labels spelt as the `known` labels of other tables.

    Thus 1.0 becomes 1, TRUE becomes true, and a midnight becomes its day. A label stays as it is if
    the column has a second spelling of the same value.
    """
    if not known or not (new := [label for label in column.labels if label not in known]):
        return column
    theirs = {shortened(label): label for label in known}
    ours = Counter(map(shortened, column.labels))
    keys = {label: shortened(label) for label in new}
    same = {label: theirs[key] for label, key in keys.items() if ours[key] == 1 and key in theirs}
    return dataclasses.replace(
        column,
        labels=[same.get(label, label) for label in column.labels],
        zero_labels=frozenset(same.get(label, label) for label in column.zero_labels),
        respelt={**column.respelt, **same},
    )


def observed_variable(name: str, columns: Sequence[ColumnStates]) -> Variable:
    """Return a variable whose states are all the labels that its columns hold.

    They are sorted, unless a categorical column has them all. The variable is then declared, with
    that column's order.
    """
    labels = {label for column in columns for label in column.labels}
    sql_type = common_type({column.type for column in columns if column.labels})
    numeric = is_number(sql_type) or all(as_number(label) is not None for label in labels)
    states = tuple(sorted_labels(labels, as_numbers=numeric))
    is_typed = (
        sql_type != TEXT
        and is_state_type(sql_type)
        and all(_fits_type(label, sql_type) for label in labels)
    )
    for column in columns:
        if column.levels and len(column.levels) == len(labels):
            return Variable(name, tuple(column.levels), type=sql_type if is_typed else TEXT)
    if is_typed:
        return Variable(name, states, declared=False, type=sql_type)
    return Variable(name, states, declared=False, sorted_as=DOUBLE if numeric else TEXT)


def _fits_type(label: str, sql_type: str) -> bool:
    """Whether a label fits a type. Only a DECIMAL of 38 digits can be too small.

    That type stands for PostgreSQL's NUMERIC, which also holds NaN, and any number of digits.
    """
    if not sql_type.startswith("DECIMAL(38"):
        return True
    digits, number = scale(sql_type) or 0, as_number(label)
    if number is None:
        return False
    return number.adjusted() < 38 - digits and len(f"{number:f}".partition(".")[2]) <= digits
