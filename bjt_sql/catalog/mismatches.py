"""Warnings for tables that were probably meant to join, and do not."""

import difflib
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping

from bjt_sql.errors import some_names, warn
from bjt_sql.model.states import as_number, fold
from bjt_sql.model.variables import Variable

# At most this many labels of each table are searched for typos, since the search is quadratic.
_MOST_COMPARED = 200
# The rows of a keyboard, in which neighbours are easily mistyped.
_KEYBOARD = "qwertyuiop asdfghjkl zxcvbnm"
# One word or number of a label, which may be in camel case.
_WORD = r"[A-Z]?[^\W\d_A-Z]+|[A-Z]+|\d+"


def warn_of_mismatches(
    variable: str,
    labels: Mapping[str, Collection[str]],
    are_distinct: Callable[[str, str, str], bool],
) -> None:
    """Warn, at most once, if a state that one table has and another lacks looks like a typo.

    Warn too if two tables have no state in common. `labels` gives the variable's states in each
    table. Where only some rows of a table have the typo, it holds both spellings;
    `are_distinct(table, a, b)` says whether that table means two states.
    """
    distinct = {
        frozenset(states): name for name, states in reversed(list(labels.items())) if states
    }
    if len(distinct) < 2:
        return
    (widest, first), *others = sorted(distinct.items(), key=lambda pair: (-len(pair[0]), pair[1]))
    for states, second in others:
        tables = f"variable {variable!r} in {first!r} and {second!r}"
        if pair := near_miss(sorted(widest - states), sorted(states - widest)):
            warn(f"{tables}: {pair[0]!r} does not match {pair[1]!r}; spell them alike if it should")
            return
        if not widest & states:
            spellings = f"{some_names(sorted(widest), 3)} against {some_names(sorted(states), 3)}"
            warn(f"{tables}: no state is in common ({spellings}); spell them alike")
            return
        for table, ours, theirs in (first, widest, states), (second, states, widest):
            for stray, usual in _typos(sorted(ours - theirs), sorted(ours & theirs)):
                if not are_distinct(table, stray, usual):
                    warn(f"{tables}: only {table!r} has {stray!r}; is it a slip for {usual!r}?")
                    return


def warn_of_near_duplicates(variables: Iterable[Variable]) -> None:
    """Warn of two undeclared states that differ only by case, padding or Unicode form.

    Warn too of two variables with the same states, whose names differ only in those ways.
    """
    names: dict[tuple[str, tuple[str, ...]], str] = {}
    for variable in variables:
        name = variable.name
        spellings: dict[str, str] = {}
        for label in () if variable.declared else variable.states:
            first = spellings.setdefault(fold(label), label)
            if first != label:
                warn(f"{name!r} has both {first!a} and {label!a} as states; is one misspelt?")
                break
        other = names.setdefault((fold(name), variable.states), name)
        if other != name:
            warn(f"{other!r} and {name!r} are two variables; spell them alike if they are one")


def near_miss(ours: list[str], theirs: list[str], *, exact: bool = False) -> tuple[str, str] | None:
    """Return one of our labels and one of theirs that were probably meant to be equal, or None.

    They differ by case, spacing or a number's spelling, or, without `exact`, by a typo.
    """

    def skeleton(label: str) -> object:
        number = as_number(label)
        return re.sub(r"[\s_-]+", "", fold(label)) if number is None else number

    skeletons = {skeleton(label): label for label in theirs}
    for label in ours:
        if skeleton(label) in skeletons:
            return label, skeletons[skeleton(label)]
    return None if exact else next(_typos(ours, theirs), None)


def _typos(ours: list[str], theirs: list[str]) -> Iterator[tuple[str, str]]:
    """Yield the pairs (ours, theirs) of labels of which one may be a typo for the other."""
    folded = {fold(label): label for label in theirs[:_MOST_COMPARED]}
    for label in ours[:_MOST_COMPARED]:
        for close in difflib.get_close_matches(fold(label), folded, cutoff=0.65):
            if _is_typo(label, folded[close]):
                yield label, folded[close]


def _is_typo(first: str, second: str) -> bool:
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
        shortened = (long[:i] + long[i + 1 :] for i in range(len(long)))
        return short in shortened and long != f"a{short}"
    changed = [i for i, pair in enumerate(zip(short, long, strict=False)) if pair[0] != pair[1]]
    if len(long) != len(short) or len(changed) > 2:
        return False
    if len(changed) == 1:
        # Many names differ in one letter, so there it must be one that is easily mistyped.
        pair = short[changed[0]] + long[changed[0]]
        is_easy = pair in _KEYBOARD or pair[::-1] in _KEYBOARD or set(pair) <= set("aeiou")
        return len(long) > 3 and (first.islower() or is_easy or not pair.isascii())
    return changed[1] == changed[0] + 1 and sorted(short) == sorted(long)
