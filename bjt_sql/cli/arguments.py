"""From a command's words to the arguments of its Python call, and from its result to output."""

import csv
import itertools
import re
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any, Self

from bjt_sql import network
from bjt_sql.cli.evidence import add_bounds, add_lists
from bjt_sql.cli.reports import Report
from bjt_sql.engines.connecting import open_database
from bjt_sql.engines.duckdb import Limits
from bjt_sql.errors import InputError
from bjt_sql.files.atomic import replacing
from bjt_sql.formats.sources import read_evidence
from bjt_sql.network import catalog_of
from bjt_sql.tables.relations import TableFile
from bjt_sql.tables.writing import check_output, to_json, write_csv, write_output
from bjt_sql.tasks.written import Written, collecting

# A terminal is shown only this many lines of a result.
_MOST_LINES_ON_SCREEN = 200


@contextmanager
def open_network(
    source: Path | None, database: str | None, *, writing: bool = False, **options: Any
) -> Iterator[network.Network]:
    """Open SOURCE, or an empty network if it is None, on any --database, and close both after.

    `writing` opens the database for --into. `options` are arguments of `bjt_sql.open`.
    """
    with ExitStack() as stack:
        if database is not None:
            limits = Limits(options["memory_limit"], options["threads"])
            options["connection"] = stack.enter_context(
                open_database(database, limits, writing=writing)
            )
        if source is not None:
            yield stack.enter_context(network.open(source, **options))
        else:
            given = {k: v for k, v in options.items() if v is not None and k != "value_column"}
            yield stack.enter_context(network.Network(**given))


def _add_states(
    states: dict[str, Any], words: Sequence[str], noun: str, verb: str, remedy: str
) -> None:
    """Add each word VAR=STATE to `states`, in place. A variable may have only one state.

    `noun`, `verb` and `remedy` word the errors for observations or for interventions.
    """
    for word in words:
        name, sign, state = word.partition("=")
        if not sign:
            raise InputError(f"the {noun} {word!r} has no state; write it as VAR=STATE")
        if states.setdefault(name, state) != state:
            raise InputError(f"{name!r} is {verb} both {states[name]!r} and {state!r}; {remedy}")


def parse_parameters(words: Sequence[str]) -> dict[str, Any]:
    """Return the value of each --param NAME=VALUE, by its name without any `$`.

    A number, or text in single quotes, is read as SQL would read it. All else is text.
    """
    values: dict[str, Any] = {}
    for word in words:
        name, sign, value = word.partition("=")
        name = name.removeprefix("$")
        if not sign or not name:
            raise InputError(f"the parameter {word!r} has no name or value; write it as NAME=VALUE")
        if name in values:
            raise InputError(f"the parameter {name!r} is given twice; give it once")
        if number := re.fullmatch(r"-?(?:0|[1-9][0-9]{0,37})(\.[0-9]+)?", value):
            values[name] = Decimal(value) if number[1] else int(value)
        else:
            is_quoted = re.fullmatch(r"'(?:[^']|'')*'", value)
            values[name] = value[1:-1].replace("''", "'") if is_quoted else value
    return values


def parse_columns(words: Sequence[str]) -> list[str] | None:
    """Return the names in the words of --replace-by, each a line of CSV, or None without words."""
    if not words:
        return None
    return [
        name for word in words for row in csv.reader([word], skipinitialspace=True) for name in row
    ]


def parse_counts_or_cuts(option: str, words: Sequence[str]) -> dict[str, int | list[float]]:
    """Parse each VAR=N into a count, and each VAR=CUT,... into a list. Errors name `option`.

    Digits alone are a count. So a single cut is written 10.0, or with a comma after it.
    """
    values: dict[str, int | list[float]] = {}
    for word in words:
        name, _, value = word.rpartition("=")
        if name in values:
            raise InputError(f"--{option} is given twice for {name!r}; give it once")
        try:
            cuts = [float(cut) for cut in value.removesuffix(",").split(",")]
            values[name] = int(value) if value.strip().isdecimal() else cuts
        except ValueError:
            name = ""
        if not name:
            raise InputError(f"--{option} {word}: write a name, = and a number, as in age=5")
    return values


def parse_measures(words: Sequence[str]) -> dict[str, str | None]:
    """Return the SQL of each --measure NAME=SQL by its name, and None for a name alone.

    An empty word names no measure, so that it asks for the product of the valuations.
    """
    measures: dict[str, str | None] = {}
    for word in filter(None, words):
        name, sign, text = word.partition("=")
        name = name.strip()
        if sign and name.count("(") > name.count(")"):  # The sign belongs to SQL without a name.
            name, sign = word, ""
        if measures.setdefault(name, text if sign else None) != (text if sign else None):
            raise InputError(f"the measure {name!r} is given twice; rename one")
    return measures


def pop_belief_measure(asked: dict[str, Any], net: network.Network) -> str:
    """Return which of "mass", "bel" and "pl" --measure means, and take it out of the arguments.

    Those words keep that meaning unless they name measures of the manifest. The last one counts.
    """
    measures, listed = asked.get("measures", {}), {"mass", "bel", "pl"}
    listed -= catalog_of(net).measures.keys()
    if measures and measures.keys() <= listed and not any(measures.values()):
        return str([*asked.pop("measures")][-1])
    return "mass"


def split_names(word: str, net: network.Network) -> tuple[str, ...]:
    """Split a word into variables' names at its commas, unless the whole word names a variable."""
    parts = tuple(word.split(","))
    if len(parts) == 1:
        return parts
    variables = catalog_of(net).variable_names()
    if word in variables:
        return (word,)
    return tuple(name if name in variables else name.strip() for name in parts)


@contextmanager
def open_question(
    targets: Sequence[str],
    observations: Sequence[str],
    lists: Sequence[str],
    evidence_file: Path | None,
    order: str | None = None,
    form: str | None = None,
    output: Path | None = None,
    html: Path | None = None,
    draws: Path | None = None,
    do: Sequence[str] = (),
    given: Sequence[str] = (),
    measures: Sequence[str] = (),
    bin_width: Sequence[str] = (),
    **source: Any,
) -> Iterator[tuple[network.Network, dict[str, Any], "Output"]]:
    """Open the network, check the outputs, and parse the options that make up a question.

    Yield the network, the keyword arguments for its method, and the `Output` for the result. Those
    arguments have "evidence" and, only where the user gave them, "targets", "do", "given", "order",
    "measures", "bin_width" and "html". `draws` is a file that the method itself will write. `form`
    is the value of --format, and `source` goes to `open_network`.
    """
    if any("=" in word for word in measures):  # No other algebra's checks and copies are needed.
        source["algebra"] = source["algebra"] or "sum"
    with Output(form, output) as destination, open_network(**source) as net:
        catalog_of(net).is_asked_once = True
        # The call checks what it writes too, but it does not know of the evidence file.
        others = [TableFile(evidence_file)] if evidence_file else []
        catalog_of(net).check_outputs([output, html, draws], *others)
        evidence = read_evidence(evidence_file) if evidence_file else {}
        plain = add_bounds(evidence, observations, catalog_of(net).variable_names)
        add_lists(evidence, lists)
        remedy = "give one, or list the possible states with --in"
        _add_states(evidence, plain, "observation", "observed as", remedy)
        asked: dict[str, Any] = {"evidence": evidence}
        if html is not None:
            asked["html"] = destination.enter_context(replacing(html))
        if targets:
            asked["targets"] = [split_names(target, net) for target in targets]
        if do:
            asked["do"] = {}
            _add_states(asked["do"], do, "intervention", "set to", "give one")
        if given:
            asked["given"] = [name for word in given for name in split_names(word, net)]
        if measures:
            asked["measures"] = parse_measures(measures)
        if bin_width:
            asked["bin_width"] = dict(word.rpartition("=")[::2] for word in bin_width)
        if order:
            asked["order"] = split_names(order, net)
        yield net, asked, destination


class Output(ExitStack):
    """The file or standard output that a command's result is sent to, as -o and --format say.

    The page of --html waits on this stack as a draft, so that it appears only if the result is
    written too. Within the `with` block, the job is timed and the tables that it writes are noted,
    for its summary.
    """

    def __init__(self, form: str | None, output: Path | None) -> None:
        """`form` is the value of --format, and `output` that of -o, which is checked at once."""
        super().__init__()
        self._form, self._output = form, output
        if output is not None:
            check_output(output)
        self._start = time.monotonic()
        self._written: list[Written] = []

    def __enter__(self) -> Self:
        self._written = self.enter_context(collecting())
        return self

    def _summary(self, statuses: Mapping[str, int] | None = None) -> dict[str, Any]:
        """Return the job's summary as a JSON document, which is empty if nothing was written."""
        if not self._written:
            return {}
        counts = [one.rows for one in self._written if one.rows is not None]
        return {
            "written": [one.document() for one in self._written],
            "rows": sum(counts) if counts else None,
            **({} if statuses is None else {"statuses": statuses}),
            "seconds": round(time.monotonic() - self._start, 3),
        }

    def send_summary(
        self,
        file: Path | None = None,
        rows: int | None = None,
        statuses: Mapping[str, int] | None = None,
    ) -> None:
        """Print the summary if --format asks for it. The job has itself written any `file`."""
        if file is not None:
            self._written.append(Written(file, rows))
        if self._form == "json":
            sys.stdout.write(to_json(self._summary(statuses)) + "\n")

    def send_script(self, script: str) -> None:
        """Put any page of --html in place, and print a SQL script."""
        self.close()
        sys.stdout.write(script)

    def send(self, report: Report) -> None:
        """Write the report to any file of -o, put any page of --html in place, and print.

        With a file, the report is printed only if --format was given. As JSON, it gains the
        fields of the job's summary that it lacks. A terminal gets only the first lines of a long
        text.
        """
        if self._output is not None:
            write_output(self._output, report.table, report.document)
            if self._form == "json":
                self._written.append(Written(self._output, len(report.table())))
        self.close()
        if self._form == "json":
            document = report.document()
            document = {**document, **self._summary(), **document}
            sys.stdout.write(to_json(document) + "\n")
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
