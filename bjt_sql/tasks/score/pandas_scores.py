"""The scores of a pandas frame, made to fit it."""

from typing import TYPE_CHECKING

from bjt_sql.io.tables.data_frames import with_index_columns
from bjt_sql.io.tables.relations import Scan
from bjt_sql.tasks.score.columns import ScoreColumns

if TYPE_CHECKING:
    import pandas as pd


def aligned(
    scores: "pd.DataFrame", cases: "pd.DataFrame", scan: Scan, columns: ScoreColumns
) -> "pd.DataFrame":
    """With the cases' index, and their own columns in their own types."""
    given, positions = with_index_columns(cases), {c: n for n, c in enumerate(scan.columns)}
    for position, column in columns.untouched.items():
        scores.isetitem(position, given.iloc[:, positions[column]].array.copy())
    # pandas refuses to sort, group or merge by a name that is both a column's and an index's.
    names = [None if name in scores.columns else name for name in cases.index.names]
    scores.index = cases.index.set_names(names)
    return scores
