"""A table of cases: where it is, and which of its columns are evidence."""

import dataclasses
import glob
import os
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.reading import Reading
from bjt_sql.errors import InputError, listing, within
from bjt_sql.io.tables.csv_files import TextOptions
from bjt_sql.io.tables.data_frames import Frame, SparkFrame
from bjt_sql.io.tables.relations import (
    READ_FAULTS,
    TABLE_SUFFIXES,
    Column,
    DatabaseTable,
    Relation,
    Scan,
    TableFile,
)
from bjt_sql.model.states import variables_named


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
        options = dataclasses.replace(text, trim=False, cases=True)
        return cls(name, [TableFile(Path(path).absolute(), options) for path in paths])

    @property
    def files(self) -> list[Path]:
        return [relation.path for relation in self.relations if isinstance(relation, TableFile)]

    @property
    def is_on_spark(self) -> bool:
        return isinstance(self.relations[0], SparkFrame)

    def is_rereadable(self, scan: Scan) -> bool:
        """A view may read a stream, which a second reading would find empty."""
        if not isinstance(self.relations[0], DatabaseTable):
            return not self.is_on_spark
        return isinstance(scan.source, exp.Table) and scan.engine.is_stored(scan.source)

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
        is_in_place = all(scan.is_in_place for scan in scans)
        return dataclasses.replace(first, source=whole, columns=columns, is_in_place=is_in_place)


def variable_columns(columns: Iterable[Column], variables: Collection[str]) -> dict[str, Column]:
    by_name = {column.name: column for column in columns}
    named = variables_named(by_name, variables)
    return {named[name]: column for name, column in by_name.items() if name in named}
