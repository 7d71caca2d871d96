"""Warnings for tables that were probably meant to join, and do not."""

import difflib
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping

from bjt_sql.errors import listing, warn
from bjt_sql.model.states import as_number, fold
from bjt_sql.model.variables import Variable

# Comparing spellings is quadratic.
_MOST_COMPARED = 200
_KEYS = "qwertyuiop asdfghjkl zxcvbnm"
_WORD = r"[A-Z]?[^\W\d_A-Z]+|[A-Z]+|\d+"


def warn_of_mismatches(
    variable: str,
    labels: Mapping[str, Collection[str]],
    are_distinct: Callable[[str, str, str], bool],
) -> None:
    """Warn if a state that one table has, and another lacks, looks like a slip.

    `labels` gives the variable's states in each table. Where only some rows of a table have the
    slip, it holds both spellings; `are_distinct` says whether that table means two states.
    """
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
        for table, own, other in (first, widest, held), (second, held, widest):
            for stray, usual in _slips(sorted(own - other), sorted(own & other)):
                if not are_distinct(table, stray, usual):
                    warn(f"{tables}: only {table!r} has {stray!r}; is it a slip for {usual!r}?")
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
    return None if exact else next(_slips(ours, theirs), None)


def _slips(ours: list[str], theirs: list[str]) -> Iterator[tuple[str, str]]:
    """Yield the pairs of labels of which one may be a slip of the finger for the other."""
    folded = {fold(label): label for label in theirs[:_MOST_COMPARED]}
    for label in ours[:_MOST_COMPARED]:
        for close in difflib.get_close_matches(fold(label), folded, cutoff=0.65):
            if _is_slip(label, folded[close]):
                yield label, folded[close]


def _is_slip(first: str, second: str) -> bool:
    """Whether two labels differ by case or spacing, by one letter, or by the order of two.

    Numbers, short codes and negations that are so alike are still different states.
    """
    if len({re.sub(r"[\s_]", "", fold(label)) for label in (first, second)}) == 1:
        return len(first) > 3
    words = [re.findall(_WORD, label) for label in (first, second)]
    if len(words[0]) != len(words[1]):
        words = [["".join(some)] for some in words]
    differing = [pair for pair in zip(*words, strict=True) if fold(pair[0]) != fold(pair[1])]
    if len(differing) != 1 or re.findall(r"\d+", first) != re.findall(r"\d+", second):
        return False
    short, long = sorted(differing[0], key=len)
    if len(long) < (4 if long.isupper() else 3) or re.fullmatch("(?i)[ivx]+|x+[sl]", long):
        return False
    short, long = fold(short), fold(long)
    if len(long) == len(short) + 1:
        shortened = (long[:at] + long[at + 1 :] for at in range(len(long)))
        return short in shortened and long != f"a{short}"
    changed = [at for at, pair in enumerate(zip(short, long, strict=False)) if pair[0] != pair[1]]
    if len(long) != len(short) or len(changed) > 2:
        return False
    if len(changed) == 1:
        # Many names differ in one letter, so there it must be one that is easily mistyped.
        pair = short[changed[0]] + long[changed[0]]
        is_easy = pair in _KEYS or pair[::-1] in _KEYS or set(pair) <= set("aeiou")
        return len(long) > 3 and (first.islower() or is_easy or not pair.isascii())
    return changed[1] == changed[0] + 1 and sorted(short) == sorted(long)
