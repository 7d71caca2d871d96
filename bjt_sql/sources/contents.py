"""What a source holds, whatever its format."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bjt_sql.model.valuations import DenseValuation
from bjt_sql.model.variables import Variable
from bjt_sql.sources.tables import TableValuation

Source = DenseValuation | TableValuation


@dataclass(frozen=True)
class Contents:
    variables: Mapping[str, Variable]
    """Those whose states the source lists."""
    valuations: Sequence[Source]
    algebra: str | None = None
