"""The text of a proposed manifest, and of the report that goes with it."""

import dataclasses
import os
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import sqlglot
import tomli_w
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.discovery.forests import Forest, Overlap
from bjt_sql.discovery.links import Clue, Link, are_alike
from bjt_sql.discovery.proposals import Proposal
from bjt_sql.discovery.surveys import Field, Table
from bjt_sql.display.text import printable
from bjt_sql.engines.connecting import is_url, without_password
from bjt_sql.errors import some_names
from bjt_sql.tables.table_scans import TextOptions


@dataclasses.dataclass(frozen=True)
class Findings:
    """All that was found in a database."""

    proposal: Proposal
    forest: Forest
    left_out: Sequence[str]
    """A message for each table that was not read."""

    @cached_property
    def _set_aside(self) -> set[Table]:
        """The tables outside the largest tree, which would add a NULL group to its marginals."""
        return {t for tree in self.forest.trees()[1:] for t in tree}

    def report(self) -> list[str]:
        """Return the lines that list the links, the other candidates and the tables left out."""
        sections = {
            "Links": sorted(map(_describe, self.forest.links)),
            "Shared keys": [_describe_overlap(overlap) for overlap in self.forest.overlaps()],
            "Links not used": [
                f"{_describe(k)}; {self._why_unused(k)}" for k in self.forest.unused
            ],
            "Not linked to the rest, so commented out": [
                _names(tree) for tree in self.forest.trees()[1:]
            ],
            "Left out": self.left_out,
            "Take care": list(self._advice()),
        }
        return [
            line
            for title, lines in sections.items()
            if lines
            for line in (f"{title}:", *(f"  {printable(line)}" for line in lines))
        ]

    def _why_unused(self, link: Link) -> str:
        """Return the reason for leaving a link out, with the way that is taken in its place."""
        if not link.is_confirmed:
            return "the values do not confirm it"
        if link.child is link.parent:
            return "it would close a cycle, as it leads back to its own table"
        if tables := self.forest.between(link.child, link.parent):
            way = f"through {_names(tables)}"
        else:
            way = f"by {_names(self.forest.shared_columns(link.child, link.parent))}"
        return f"it would close a cycle, so {link.child.name} reaches {link.parent.name} only {way}"

    def _advice(self) -> Iterator[str]:
        """Yield a line for each place where the manifest may not mean what its reader expects."""
        for link in self.forest.unused:
            if link.is_confirmed and link.child is not link.parent:
                child, parent = link.child.name, link.parent.name
                yield (
                    f"variables of {parent} do not group {child}, or what links to it, by "
                    f"{_names(link.columns)}; for that, list {parent} again under another name"
                )
        for link in self.forest.links:
            if link.narrower and (lost := link.narrower.counts[1] - link.counts[1]):
                yield (
                    f"{link.child.name} has {_counted(lost, 'row')} with a match in "
                    f"{link.parent.name} by {_names(link.narrower.columns)} alone, but none by "
                    f"{_names(link.columns)}; if a column means something else in each table, give "
                    "it two variables"
                )
            if link.clue != Clue.SHARED and not link.parent.is_unique(link.keys):
                yield (
                    f"{link.parent.name} repeats {_names(link.keys)}, so a row of "
                    f"{link.child.name} counts in the groups of each match; if another column "
                    "tells them apart, give it one variable in both tables"
                )
        tables = list(self.proposal.variables)
        for table in tables:
            folders = table.file.glob("[!._]*/") if table.file and table.file.is_dir() else ()
            if nested := sorted(one.name for one in folders if "=" not in one.name):
                yield (
                    f"{table.name} includes any files in its subfolders {some_names(nested)}; "
                    "move away those that are copies"
                )
        for alike in dict.fromkeys(tuple(t for t in tables if are_alike(t, one)) for one in tables):
            if len(alike) > 1:
                yield (
                    f"{_names(alike)} look like parts of one table, but each is linked and added "
                    "up alone; unless one is a copy, move their files to a folder of their own (if "
                    "their keys overlap, in subfolders such as part=1), or write a `query` with "
                    "UNION ALL"
                )

    def manifest(self, database: str | None, home: Path, options: TextOptions) -> str:
        """Return the manifest, for a file in the folder `home`. For files, `database` is None."""
        lines = [
            "# Proposed by `bjt init`, for you to edit. Tables join on the variables they share."
        ]
        lines += [f"# {line}" for line in self.report()]
        lines += ["", _entry("algebra", "sum")]
        if database and is_url(database):
            if (url := without_password(database)) != database:
                lines.append("# The password is left out; put it in PGPASSWORD or ~/.pgpass.")
            lines.append(_entry("database", url))
        elif database:
            lines.append(_entry("database", _relative(Path(database), home)))
        used = {
            n
            for t, names in self.proposal.variables.items()
            if t not in self._set_aside
            for n in names
        }
        if keys := [name for name in self.proposal.keys if name in used]:
            lines.append(f"keys = [{', '.join(map(_string, keys))}]")
        measures = ["", "[measures]"]
        for table in self.proposal.variables:
            mark = "# " if table in self._set_aside else ""
            lines += ["", *(mark + line for line in self._valuation(table, home, options))]
            for name, one in self.proposal.measures[table].items():
                measures.append(mark + _entry(name, _aggregate(table, one)))
        return "\n".join([*lines, *measures, ""])

    def _valuation(self, table: Table, home: Path, options: TextOptions) -> Iterator[str]:
        """Yield the lines of a table's section."""
        language = table.scan.engine.language()
        yield f"[valuations.{_key(table.name)}]  # {_counted(table.rows, 'row')}"
        if table.file:
            yield _entry("file", _relative(table.file, home))
        else:
            parts = [
                part
                if language.parse_name(part) == [part]
                else language.render(sql.identifier(part))
                for part in table.listed.name
            ]
            yield _entry("table", ".".join(parts))
        for option in ("encoding", "decimal", "sheet") if table.is_text else ():
            if (setting := getattr(options, option)) is not None:
                yield _entry(option, setting)
        for name, value in self.proposal.variables[table].items():
            text = value.name if isinstance(value, Field) else language.render(value)
            yield f"variables.{_entry(name, text)}"
        if not self.proposal.variables[table]:
            yield "variables = {}"
        if idle := self.proposal.idle[table]:
            yield f"# Numbers that are neither variable nor measure: {printable(_names(idle))}"


def _describe(link: Link) -> str:
    """Return a line such as "orders.customer_id -> customers.id: many to one, 2 orphans"."""

    def side(table: Table, fields: Sequence[Field]) -> str:
        names = _names(fields)
        return f"{table.name}.{names if len(fields) == 1 else f'({names})'}"

    ends = f"{side(link.child, link.columns)} -> {side(link.parent, link.keys)}"
    facts = [link.kind, _counted(link.orphans, "orphan")]
    if blank := link.child.rows - link.counts[0]:
        facts.append(f"{blank:,} NULL")
    if link.clue == Clue.DECLARED:
        facts.append("declared")
    filled = [(one, key) for one, key in link.pairs if one.present and key.present]
    if link.orphans and any(one.is_number != key.is_number for one, key in filled):
        facts.append("compared as text, in which 001 is not 1")
    return f"{ends}: {', '.join(facts)}"


def _describe_overlap(overlap: Overlap) -> str:
    """Return the line that says which tables share several keys, and what follows from that."""
    return (
        f"{_names(overlap.tables)} share {_names(overlap.columns)}: a way from one of "
        f"{_names(overlap.dimensions)} to another takes only the pairs that "
        f"{'both' if len(overlap.tables) == 2 else 'all of them'} have"
    )


def _names(named: Sequence[Table | Field]) -> str:
    """Return the names of tables or columns, separated by commas."""
    return ", ".join(one.name for one in named)


def _counted(number: int, noun: str) -> str:
    """Return a number with its noun, such as "1 row" or "2,000 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _aggregate(table: Table, one: Field | None) -> str:
    """Return the SQL that sums a column or, for None, counts the table's rows."""
    dialect = table.scan.engine.dialect

    def identifier(name: str) -> exp.Identifier:
        is_word = re.fullmatch(
            r"[a-z_][a-z0-9_]*", name, 0 if dialect == "postgres" else re.I | re.A
        )
        is_plain = (
            is_word and sqlglot.tokenize(name, dialect)[0].token_type is sqlglot.TokenType.VAR
        )
        return sql.identifier(sql.unquoted(name) if is_plain else name)

    column: exp.Expr = exp.Column(
        this=identifier(one.name) if one else exp.Star(), table=identifier(table.name)
    )
    if one and one.is_money:  # Its own sum would come back as text, such as "$1,200.00".
        column = exp.cast(column, exp.DataType.Type.DECIMAL)
    return f"{'sum' if one else 'count'}({sql.render(column, dialect)})"


def _relative(path: Path, home: Path) -> str:
    """Return the path from the folder `home`, or the whole path if it is on another drive."""
    # Links among the folders are resolved, since ".." would not lead back through them.
    whole, home = path.absolute().parent.resolve() / path.name, home.resolve()
    if whole.anchor != home.anchor:
        return whole.as_posix()
    relative = Path(os.path.relpath(whole, home)).as_posix()
    return f"./{relative}" if is_url(relative) else relative


def _string(text: str) -> str:
    """Return text as a TOML string on one line, in a form that spares SQL's quotes any escapes."""
    if '"' in text and text.isprintable() and "''" not in text and not text.endswith("'"):
        return f"'''{text}'''" if "'" in text else f"'{text}'"
    return tomli_w.dumps({"key": text}).removeprefix("key = ").removesuffix("\n")


def _key(name: str) -> str:
    """Return a name as a TOML key, in quotes if it needs them."""
    return tomli_w.dumps({name: 0}).removesuffix(" = 0\n")


def _entry(name: str, text: str) -> str:
    """Return the line of TOML that gives the key `name` this text."""
    return f"{_key(name)} = {_string(text)}"
