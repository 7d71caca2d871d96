"""Other ways in which programs write a state, all in lower case."""

import re
from collections.abc import Collection

_MOMENT = r"(\d{4}-\d\d-\d\d)(?:[ t](\d\d:\d\d)(?::(\d\d)(?:[.](\d+))?)?([+-]\d\d)?)?"
_TRUTH_WORDS = {"true": ["t", "y", "yes", "1"], "false": ["f", "n", "no", "0"]}
_INFINITIES = {"inf": "infinity", "-inf": "-infinity", "infinity": "inf", "-infinity": "-inf"}
_DURATION = r"(?:(\d{1,9}) days?,? ?)?(?:(\d{1,9}):([0-5]\d):([0-5]\d)(?:[.](\d+))?)?"
_BRACKETS = r"([(\[])(-?[\d.]+|-inf), ?(-?[\d.]+|inf)([)\]])"


def other_spellings(key: str, kind: str) -> Collection[str]:
    if kind == "BOOLEAN":
        return _TRUTH_WORDS.get(key, [])
    for pattern, spell in (_MOMENT, _moments), (_DURATION, _durations), (_BRACKETS, _intervals):
        if key and (found := re.fullmatch(pattern, key)):
            return sorted(spell(found))
    return [_INFINITIES[key]] if key in _INFINITIES else []


def _seconds(second: str, fraction: str | None) -> list[str]:
    part = (fraction or "").rstrip("0")
    found = [f":{second}.{part:0<{digits}}".rstrip(".") for digits in (0, 3, 6, 9)]
    return [*found, ""] if second == "00" and not part else found


def _moments(found: re.Match[str]) -> set[str]:
    day, minute, seconds = found[1], found[2] or "00:00", _seconds(found[3] or "00", found[4])
    zones = [zone, f"{zone}:00", *(["z"] if zone == "+00" else [])] if (zone := found[5]) else [""]
    times = {f"{day}{mark}{minute}{end}{z}" for mark in " t" for end in seconds for z in zones}
    return times | {day} if f"{day} 00:00" in times else times


def _durations(found: re.Match[str]) -> set[str]:
    """As databases, pandas and Python write them. A time of day is among them."""
    days, hour = divmod(hours := 24 * int(found[1] or 0) + int(found[2] or 0), 24)
    ends = [f":{found[3] or '00'}{end}" for end in _seconds(found[4] or "00", found[5])]
    whole = {f"{days} days", f"{days} day{'s' * (days != 1)}"}
    starts = [f"{hours:02}", f"{hours}", *(f"{w} {hour:02}" for w in whole)]
    starts += [f"{w}, {hour}" for w in whole]
    times = {start + end for start in starts for end in ends}
    return times | whole if not hour and ":00" in ends else times


def _intervals(found: re.Match[str]) -> set[str]:
    """R leaves out the space, and pandas writes 5.0 for 5 in a column that has blanks."""
    opening, closing = found[1], found[4]
    ends = [end.removesuffix(".0") for end in (found[2], found[3])]
    floats = [f"{end}.0" if end.lstrip("-").isdecimal() else end for end in ends]
    return {
        opening + comma.join(pair) + closing for pair in (ends, floats) for comma in (",", ", ")
    }
