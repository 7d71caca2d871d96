"""A table of cases: where it is, which columns are evidence, and their cells as codes."""

import glob
import os
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.reading import Reading
from bjt_sql.errors import InputError, listing, within
from bjt_sql.io.tables.csv_files import TextOptions
from bjt_sql.io.tables.relations import (
    READ_FAULTS,
    TABLE_SUFFIXES,
    Column,
    DatabaseTable,
    Frame,
    Relation,
    Scan,
    SparkFrame,
    TableFile,
)
from bjt_sql.model import types
from bjt_sql.model.states import as_number, fold, label_of, unique_folds
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr

# A state's code is its position. These two are no states.
BLANK, UNKNOWN = -1, -2
NOT_OBSERVED = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", "-", ".", "*", "\\n")


@dataclass(frozen=True)
class Cases:
    place: str
    relations: list[Relation]

    @classmethod
    def of(cls, cases: object, text: TextOptions) -> "Cases":
        if not isinstance(cases, str | os.PathLike):
            return cls("the cases", [Frame.of(cases)])
        name = os.fspath(cases)
        is_file = name.lower().endswith(TABLE_SUFFIXES) or os.sep in name or "*" in name
        if isinstance(cases, str) and not is_file:
            return cls(f"table {name!r}", [DatabaseTable(name)])
        paths = [name] if Path(name).is_file() else sorted(glob.glob(name, recursive=True))  # noqa: PTH207
        if not paths or not all(Path(path).is_file() for path in paths):
            raise InputError(f"{name}: names no file; give a file, or a pattern such as 'in/*.csv'")
        options = TextOptions(text.encoding, text.decimal, trim=False, cases=True)
        return cls(name, [TableFile(Path(path).absolute(), options) for path in paths])

    @property
    def files(self) -> list[Path]:
        return [relation.path for relation in self.relations if isinstance(relation, TableFile)]

    @property
    def is_on_spark(self) -> bool:
        return isinstance(self.relations[0], SparkFrame)

    def scan(self, reading: Reading) -> Scan:
        """Several files follow each other in the order of their names."""
        scans = []
        for relation in self.relations:
            place = str(relation.path) if isinstance(relation, TableFile) else self.place
            with within(place, *READ_FAULTS):
                scans.append(scan := relation.scan(reading))
                names = Counter(column.name for column in scan.columns)
                if max(names.values()) > 1:
                    raise InputError(
                        f"two columns are named {names.most_common(1)[0][0]!r}; rename one"
                    )
                if odd := names.keys() ^ {column.name for column in scans[0].columns}:
                    raise InputError(
                        f"differs from the first file in {listing(sorted(odd))}; make them alike"
                    )
        if len(scans) == 1:
            return scans[0]
        first = scans[0]
        parts = [
            sql.select({c.alias: sql.column(aliases[c.name]) for c in first.columns}, scan.rows())
            for scan in scans
            for aliases in [{column.name: column.alias for column in scan.columns}]
        ]
        whole = sql.union_all(parts)
        kinds = [kind for _, kind in first.engine.describe(whole.copy())]
        columns = [
            Column(c.name, c.alias, kind) for c, kind in zip(first.columns, kinds, strict=True)
        ]
        return Scan(
            first.engine,
            whole,
            columns,
            first.text,
            first.semicolons,
            all(s.is_in_place for s in scans),
        )


def variable_columns(columns: Iterable[Column], variables: Collection[str]) -> dict[str, Column]:
    """The column named after each variable, or else the one that differs only by case or form."""
    by_name = {column.name: column for column in columns}
    near = unique_folds(name for name in by_name if name not in variables)
    alone = unique_folds(variables)
    found = {
        v: v if v in by_name else near.get(fold(v)) if fold(v) in alone else None for v in variables
    }
    matched = {name: variable for variable, name in found.items() if name is not None}
    return {matched[name]: column for name, column in by_name.items() if name in matched}


def _loose(text: str) -> str:
    """As far as every database can fold."""
    return unicodedata.normalize("NFC", text).strip(" \t\xa0").lower()


def _unique(keys: Mapping[int, object]) -> dict[int, object]:
    counts = Counter(keys.values())
    return {code: key for code, key in keys.items() if key is not None and counts[key] == 1}


def loose_text(cell: Expr, states: Iterable[str]) -> Expr:
    trimmed = exp.Trim(
        this=sql.call("NFC_NORMALIZE", cell.copy()), expression=sql.literal(" \t\xa0")
    )
    lower = exp.Lower(this=trimmed)
    letters = {letter for state in states for letter in _loose(state) if not letter.isascii()}
    capitals = (c.upper() for c in sorted(letters) if c.upper() != c == c.upper().lower())
    lower.meta["capitals"] = "".join(capitals)
    return lower


def code_of(column: Column, variable: Variable, cell: Expr) -> Expr:
    """Exact spellings are tried first, so only odd cells pay for the rest."""

    def lookup(subject: Expr, pairs: Iterable[tuple[Expr, int]], otherwise: Expr) -> Expr:
        branches = [exp.If(this=key, true=sql.literal(code)) for key, code in pairs]
        return (
            exp.Case(this=subject.copy(), ifs=branches, default=otherwise)
            if branches
            else otherwise
        )

    states = dict(enumerate(variable.states))
    numbers = _unique({code: as_number(label) for code, label in states.items()})
    code: Expr = sql.literal(UNKNOWN)
    if types.is_number(column.type):
        kind = column.type if types.is_float(column.type) else None
        plain = {
            c: as_number(s) for c, s in states.items() if as_number(s) is not None and _is_plain(s)
        }
        keys = [(exp.Literal.number(f"{n:f}"), c) for c, n in (numbers | plain).items()]
        pairs = [(sql.cast(key, kind) if kind else key, c) for key, c in keys]
        pairs += [(sql.cast(sql.literal("NaN"), kind), BLANK)] if kind else []
        code = lookup(cell, pairs, code)
    else:
        # A collation might take two states for one, or refuse a regular expression.
        text = sql.bytewise(
            cell if column.type == types.TEXT else sql.cast(cell.copy(), types.TEXT)
        )
        # pandas writes 1.0 for 1 in a column that has blanks.
        whole = exp.RegexpReplace(
            this=loose_text(text, variable.states),
            expression=sql.literal("[.,]0+$"),
            replacement=sql.literal(""),
        )
        code = lookup(
            whole,
            [(sql.literal(s), c) for c, s in states.items() if s.lstrip("-").isdecimal()],
            code,
        )
        loose = {c: _loose(label) for c, label in states.items()}
        pairs = [(sql.literal(str(key)), c) for c, key in _unique(loose).items()]
        pairs += [(sql.literal(word), BLANK) for word in NOT_OBSERVED if word not in loose.values()]
        code = lookup(loose_text(text, variable.states), pairs, code)
        code = lookup(text, [(sql.literal(label), c) for c, label in states.items()], code)
    return sql.when(sql.is_null(cell.copy()), BLANK, code)


def _is_plain(label: str) -> bool:
    """Whether it is how its number is usually written: 7, rather than 007."""
    return label_of(as_number(label)) == label
