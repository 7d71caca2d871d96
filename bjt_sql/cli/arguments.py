"""From a command's words to the arguments of its Python call, and from its result to output."""

import itertools
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any

from bjt_sql import network
from bjt_sql.cli.reports import Report
from bjt_sql.engines.connecting import open_database
from bjt_sql.engines.duckdb import Limits
from bjt_sql.errors import InputError
from bjt_sql.files.atomic import replacing
from bjt_sql.formats.sources import read_evidence
from bjt_sql.network import catalog_of
from bjt_sql.tables.relations import TableFile
from bjt_sql.tables.writing import check_output, to_json, write_csv, write_output

_MOST_LINES_ON_SCREEN = 200


@contextmanager
def opened(
    source: Path | None, database: str | None, *, writing: bool = False, **options: Any
) -> Iterator[network.Network]:
    with ExitStack() as held:
        if database is not None:
            limits = Limits(options["memory_limit"], options["threads"])
            options["connection"] = held.enter_context(
                open_database(database, limits, writing=writing)
            )
        if source is not None:
            yield held.enter_context(network.open(source, **options))
        else:
            given = {k: v for k, v in options.items() if v is not None and k != "value_column"}
            yield held.enter_context(network.Network(**given))


def _states(words: Sequence[str], found: dict[str, Any], kind: str, remedy: str) -> dict[str, Any]:
    for word in words:
        name, sign, state = word.partition("=")
        if not sign:
            raise InputError(f"the {kind} {word!r} has no state; write it as VAR=STATE")
        if found.setdefault(name, state) != state:
            verb = "observed as" if kind == "observation" else "set to"
            raise InputError(f"{name!r} is {verb} both {found[name]!r} and {state!r}; {remedy}")
    return found


def evidence(observations: Sequence[str], file: Path | None) -> dict[str, Any]:
    remedy = "give one, or list the possible states in --evidence-file"
    return _states(observations, read_evidence(file) if file else {}, "observation", remedy)


def parameters(words: Sequence[str]) -> dict[str, Any]:
    """A number, or text in single quotes, is read as SQL would read it. All else is text."""
    found: dict[str, Any] = {}
    for word in words:
        name, sign, value = word.partition("=")
        if not sign or not (name := name.removeprefix("$")):
            raise InputError(f"the parameter {word!r} has no name or value; write it as NAME=VALUE")
        if name in found:
            raise InputError(f"the parameter {name!r} is given twice; give it once")
        if number := re.fullmatch(r"-?(?:0|[1-9][0-9]{0,37})(\.[0-9]+)?", value):
            found[name] = Decimal(value) if number[1] else int(value)
        else:
            is_quoted = re.fullmatch(r"'(?:[^']|'')*'", value)
            found[name] = value[1:-1].replace("''", "'") if is_quoted else value
    return found


def counts_or_cuts(option: str, words: Sequence[str]) -> dict[str, int | list[float]]:
    """Digits alone are a count. So one cut is written 10.0, or with a comma after it."""
    found: dict[str, int | list[float]] = {}
    for word in words:
        name, _, value = word.rpartition("=")
        if name in found:
            raise InputError(f"--{option} is given twice for {name!r}; give it once")
        try:
            cuts = [float(cut) for cut in value.removesuffix(",").split(",")]
            found[name] = int(value) if value.strip().isdecimal() else cuts
        except ValueError:
            name = ""
        if not name:
            raise InputError(f"--{option} {word}: write a name, = and a number, as in age=5")
    return found


def names(word: str, net: network.Network) -> tuple[str, ...]:
    """Split at commas, unless the whole is a variable's name."""
    parts = tuple(word.split(","))
    if len(parts) == 1 or word in (variables := catalog_of(net).variable_names()):
        return (word,)
    return tuple(name if name in variables else name.strip() for name in parts)


@contextmanager
def asking(
    targets: Sequence[str],
    observations: Sequence[str],
    evidence_file: Path | None,
    order: str | None = None,
    form: str | None = None,
    output: Path | None = None,
    html: Path | None = None,
    draws: Path | None = None,
    do: Sequence[str] = (),
    given: Sequence[str] = (),
    **source: Any,
) -> Iterator[tuple[network.Network, dict[str, Any], "Output"]]:
    """Give the network, the arguments of its call, and the place for its result.

    `draws` is a file that the call itself will write.
    """
    with Output(form, output) as destination, opened(**source) as net:
        others = [TableFile(evidence_file)] if evidence_file else []
        catalog_of(net).check_outputs([output, html, draws], *others)
        asked: dict[str, Any] = {"evidence": evidence(observations, evidence_file)}
        if html is not None:
            asked["html"] = destination.enter_context(replacing(html))
        if targets:
            asked["targets"] = [names(target, net) for target in targets]
        if do:
            asked["do"] = _states(do, {}, "intervention", "give one")
        if given:
            asked["given"] = [name for word in given for name in names(word, net)]
        if order:
            asked["order"] = names(order, net)
        yield net, asked, destination


class Output(ExitStack):
    """The file or standard output that a command's result is sent to.

    The page of --html waits here as a draft, so that it appears only if the result is written too.
    """

    def __init__(self, form: str | None, output: Path | None) -> None:
        super().__init__()
        self._form, self._output = form, output
        if output is not None:
            check_output(output)

    def send_script(self, script: str) -> None:
        self.close()
        sys.stdout.write(script)

    def send(self, report: Report) -> None:
        if self._output is not None:
            write_output(self._output, report.table, report.document)
        self.close()
        if self._form == "json":
            sys.stdout.write(to_json(report.document()) + "\n")
        elif self._form == "csv":
            table = report.table()
            write_csv(sys.stdout, table.column_names, table.to_batches())
        elif self._form == "table" or self._output is None:
            terminal = sys.stdout.isatty()
            lines = report.lines(terminal=terminal)
            shown = itertools.islice(lines, _MOST_LINES_ON_SCREEN if terminal else None)
            sys.stdout.writelines(f"{line}\n" for line in shown)
            if rest := sum(1 for _ in lines):
                print(
                    f"… and {rest:,} more lines. For all, pipe this, or use --format "
                    "csv or -o FILE."
                )
