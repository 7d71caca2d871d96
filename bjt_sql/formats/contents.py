"""What a source holds, whatever its format."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bjt_sql.engines.open_databases import OpenDatabases
from bjt_sql.errors import within
from bjt_sql.model.valuations import DenseValuation
from bjt_sql.model.variables import Variable
from bjt_sql.tables.binding import TableValuation, bind
from bjt_sql.tables.table_scans import READ_FAULTS

Source = DenseValuation | TableValuation


@dataclass(frozen=True)
class Contents:
    variables: Mapping[str, Variable]
    """Those whose states the source lists."""
    valuations: Sequence[Source]
    algebra: str | None = None
    url: str | None = field(default=None, repr=False)
    """Of the server that holds the tables."""
    origin: Path | None = None
    """The model file, manifest, store or folder that lists them."""


def variables_of(
    source: Source, databases: OpenDatabases, declared: Collection[str]
) -> Collection[str]:
    if isinstance(source, DenseValuation):
        return source.variables
    with within(source.place, *READ_FAULTS):
        return bind(source, source.relation.scan(databases), declared).variables
