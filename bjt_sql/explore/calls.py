"""A call of `Network` as the command and the line of Python that a user would write."""

import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bjt_sql.engines.connecting import is_url, without_password
from bjt_sql.explore.views import Finding


@dataclass(frozen=True)
class Call:
    """One call of `marginals` or `influence`."""

    task: str
    targets: Sequence[str] | None
    """None stands for all variables."""
    evidence: Mapping[str, Finding]
    options: Mapping[str, Any] = field(default_factory=dict)
    """Its keyword arguments."""

    def python(self) -> str:
        """Return the call as Python, on a network called `net`."""
        targets = self.targets and (
            self.targets[0] if self.task == "influence" else [*self.targets]
        )
        arguments = [] if targets is None else [repr(targets)]
        keywords = ({"evidence": dict(self.evidence)} if self.evidence else {}) | dict(self.options)
        arguments += (f"{name}={value!r}" for name, value in keywords.items())
        return f"net.{self.task}({', '.join(arguments)})"

    def command(self, source: Sequence[str] | None) -> str | None:
        """Return the call as a command, or None if no command can make it.

        `source` has the words that open the network, or is None for one that was built in Python.
        """
        # On the command line, a variable's name ends at its first =.
        if source is None or any("=" in n for n in [*self.evidence, *self.options.get("do", ())]):
            return None
        targets, options = list(self.targets or ()), list(self._option_words())
        is_like_option = any(target.startswith("-") for target in targets)
        words = [*options, "--", *targets] if is_like_option else [*targets, *options]
        return shlex.join(["bjt", "total" if self.targets == [] else self.task, *source, *words])

    def _option_words(self) -> Iterator[str]:
        for name, finding in self.evidence.items():
            if isinstance(finding, str):
                yield from ("-e", f"{name}={finding}")
            elif isinstance(finding, list):
                yield from ("--in", f"{name}={','.join(map(_csv_field, finding))}")
            else:
                for sign, bound in finding.items():
                    yield from ("-e", f"{name}{sign}{bound}")
        for name, state in self.options.get("do", {}).items():
            yield from ("--do", f"{name}={state}")
        if (measures := self.options.get("measures")) is not None:
            is_named = isinstance(measures, list)
            words = measures if is_named else [f"{name}={sql}" for name, sql in measures.items()]
            for word in words or [""]:
                yield from ("--measure", word)
        if "top" in self.options:
            yield from ("--top", str(self.options["top"]))
        for name, width in self.options.get("bin_width", {}).items():
            yield from ("--bin-width", f"{name}={width}")


def _csv_field(state: str | None) -> str:
    """Return a state as a field of --in, where an empty one is NULL."""
    if state is None:
        return ""
    is_plain = state == state.strip() and state and not {*state} & {*',"'}
    return state if is_plain else '"{}"'.format(state.replace('"', '""'))


def spelt(calls: Sequence[Call], source: Sequence[str] | None) -> dict[str, str | None]:
    """Return the calls as the page shows them: as "command" lines, or None, and as "python"."""
    commands = [call.command(source) for call in calls]
    return {
        "command": None if None in commands else "\n".join(filter(None, commands)),
        "python": "\n".join(call.python() for call in calls),
    }


def source_words(opening: Mapping[str, Any]) -> list[str]:
    """Return the words by which a command opens a network, from its options by their names.

    A database's password is left out.
    """
    words = [str(opening["source"])]
    for name in "algebra", "value_column", "database", "encoding", "decimal", "sheet":
        if (value := opening[name]) is not None:
            shown = without_password(value) if is_url(value) else str(value)
            words += [f"--{name.replace('_', '-')}", shown]
    return words
