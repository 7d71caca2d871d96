"""Warnings for tables that were probably meant to join, and do not."""

import difflib
import re
from collections.abc import Collection, Iterable, Mapping

from bjt_sql.errors import listing, warn
from bjt_sql.model.states import as_number, fold
from bjt_sql.model.variables import Variable

# Comparing spellings is quadratic.
_MOST_COMPARED = 200


def warn_of_mismatches(variable: str, labels: Mapping[str, Collection[str]]) -> None:
    """`labels` gives the variable's states in each table, or those that others may lack."""
    distinct = {frozenset(held): name for name, held in reversed(list(labels.items())) if held}
    if len(distinct) < 2:
        return
    (widest, first), *others = sorted(distinct.items(), key=lambda pair: (-len(pair[0]), pair[1]))
    for held, second in others:
        tables = f"variable {variable!r} in {first!r} and {second!r}"
        if pair := near_miss(sorted(widest - held), sorted(held - widest)):
            warn(f"{tables}: {pair[0]!r} does not match {pair[1]!r}; spell them alike if it should")
            return
        if not widest & held:
            spellings = f"{listing(sorted(widest), 3)} against {listing(sorted(held), 3)}"
            warn(f"{tables}: no state is in common ({spellings}); spell them alike")
            return


def warn_of_twins(variables: Iterable[Variable]) -> None:
    """Of states, or of variables, that differ only by case or form."""
    seen: dict[tuple[str, tuple[str, ...]], str] = {}
    for variable in variables:
        spellings: dict[str, str] = {}
        for label in () if variable.declared else variable.states:
            if (twin := spellings.setdefault(fold(label), label)) != label:
                warn(
                    f"{variable.name!r} has both {twin!a} and {label!a} as states; is one misspelt?"
                )
                break
        if (
            other := seen.setdefault((fold(variable.name), variable.states), variable.name)
        ) != variable.name:
            warn(
                f"{other!r} and {variable.name!r} are two variables; spell them alike "
                "if they are one"
            )


def near_miss(ours: list[str], theirs: list[str], *, exact: bool = False) -> tuple[str, str] | None:
    """With `exact`, only labels that differ by case, spacing or a number's spelling."""

    def skeleton(label: str) -> object:
        number = as_number(label)
        return re.sub(r"[\s_-]+", "", fold(label)) if number is None else number

    skeletons = {skeleton(label): label for label in theirs}
    for label in ours:
        if skeleton(label) in skeletons:
            return label, skeletons[skeleton(label)]
    for label in [] if exact else ours[:_MOST_COMPARED]:
        for other in difflib.get_close_matches(label, theirs[:_MOST_COMPARED], cutoff=0.8):
            # Labels that differ in their digits are different, however alike.
            if re.findall(r"\d+", label) == re.findall(r"\d+", other):
                return label, other
    return None
