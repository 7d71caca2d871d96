"""Other ways in which programs write a state, all in lower case."""

import re
from collections.abc import Collection

_TIMESTAMP = r"(\d{4}-\d\d-\d\d)(?:[ t](\d\d:\d\d)(?::(\d\d)(?:[.](\d+))?)?([+-]\d\d)?)?"
_TRUTH_WORDS = {"true": ["t", "y", "yes", "1"], "false": ["f", "n", "no", "0"]}
_INFINITIES = {"inf": "infinity", "-inf": "-infinity", "infinity": "inf", "-infinity": "-inf"}
_DURATION = r"(?:(\d{1,9}) days?,? ?)?(?:(\d{1,9}):([0-5]\d):([0-5]\d)(?:[.](\d+))?)?"
_BRACKETS = r"([(\[])(-?[\d.]+|-inf), ?(-?[\d.]+|inf)([)\]])"


def other_spellings(label: str, sql_type: str) -> Collection[str]:
    """Return the ways to write a truth value, timestamp, duration, interval or infinity.

    `label` is in lower case, and may be among the results. Any other label has none. For a BOOLEAN,
    "true" gives "t", "y", "yes" and "1".
    """
    if sql_type == "BOOLEAN":
        return _TRUTH_WORDS.get(label, [])
    if found := re.fullmatch(_TIMESTAMP, label):
        return sorted(_timestamp_spellings(found))
    if label and (found := re.fullmatch(_DURATION, label)):
        return sorted(_duration_spellings(found))
    if found := re.fullmatch(_BRACKETS, label):
        return sorted(_interval_spellings(found))
    return [_INFINITIES[label]] if label in _INFINITIES else []


def _seconds_spellings(second: str, fraction: str | None) -> list[str]:
    """Return the ways to end a time with these seconds, such as ":07.5" and ":07.500".

    The fraction is bare, or padded to 3, 6 or 9 digits. Zero seconds may also be left out.
    """
    part = (fraction or "").rstrip("0")
    found = [f":{second}.{part:0<{digits}}".rstrip(".") for digits in (0, 3, 6, 9)]
    return [*found, ""] if second == "00" and not part else found


def _timestamp_spellings(found: re.Match[str]) -> set[str]:
    """Spell a match of `_TIMESTAMP` with a space or a "t", and each form of its seconds and zone.

    Midnight without a zone may also be the date alone.
    """
    day, minute, zone = found[1], found[2] or "00:00", found[5]
    seconds = _seconds_spellings(found[3] or "00", found[4])
    zones = [zone, f"{zone}:00"] if zone else [""]
    if zone == "+00":
        zones.append("z")
    times = {f"{day}{mark}{minute}{end}{z}" for mark in " t" for end in seconds for z in zones}
    return times | {day} if f"{day} 00:00" in times else times


def _duration_spellings(found: re.Match[str]) -> set[str]:
    """Spell a match of `_DURATION`, or a time of day, as databases, pandas and Python do.

    So 26 hours are "26:00:00", "1 days 02:00:00" and "1 day, 2:00:00", among others.
    """
    hours = 24 * int(found[1] or 0) + int(found[2] or 0)
    days, hour = divmod(hours, 24)
    ends = [f":{found[3] or '00'}{end}" for end in _seconds_spellings(found[4] or "00", found[5])]
    day_texts = {"1 days", "1 day"} if days == 1 else {f"{days} days"}
    starts = [f"{hours:02}", f"{hours}", *(f"{w} {hour:02}" for w in day_texts)]
    starts += [f"{w}, {hour}" for w in day_texts]
    times = {start + end for start in starts for end in ends}
    return times | day_texts if not hour and ":00" in ends else times


def _interval_spellings(found: re.Match[str]) -> set[str]:
    """Spell a match of `_BRACKETS`, such as "(0, 5]", also as "(0,5]" and "(0.0, 5.0]".

    R leaves out the space, and pandas writes 5.0 for 5 in a column that has blanks.
    """
    opening, closing = found[1], found[4]
    ends = [end.removesuffix(".0") for end in (found[2], found[3])]
    floats = [f"{end}.0" if end.lstrip("-").isdecimal() else end for end in ends]
    return {
        opening + comma.join(pair) + closing for pair in (ends, floats) for comma in (",", ", ")
    }
