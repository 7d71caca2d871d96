"""Frames that are cut from shared columns equal those that are made one by one."""

import pandas as pd
import pytest

import bjt_sql as bjt
from bjt_sql.tables.frames import SmallFrames, to_frame
from tests.inference import passes
from tests.networks import DATASETS


@pytest.mark.parametrize("is_older_pandas", [False, True])
def test_each_kind_of_state(monkeypatch, is_older_pandas):
    if is_older_pandas:
        monkeypatch.delattr(pd.api, "internals", raising=False)
    cut = passes.outcomes(monkeypatch, SmallFrames, "frame")
    columns = {"n": [3, 1, 2], "value": ["b", "a", "c"], "gap": ["x", None, "y"], "f": [0.5, 1, 2]}
    with bjt.open(DATASETS / "chest_clinic") as net:
        net.add("t", pd.DataFrame(columns | {"p": [1, 2, 0]}), variables=[*columns], value="p")
        result = net.marginals(evidence={"cancer": "yes"})
    for name in result:
        pd.testing.assert_frame_equal(result[name], to_frame(result.to_arrow(name)))
    assert len(cut) == len(result) - 2

    for name in "n", "value", "smoker":
        changed, before = result[name], result[name].copy(deep=True)
        changed.iloc[0, 0], changed.iloc[0, 1] = changed.iloc[1, 0], 7.0
        changed.columns.name = changed.index.name = "mine"
        pd.testing.assert_frame_equal(result[name], before)
