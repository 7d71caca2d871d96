import duckdb
import pytest

import bjt_sql as bjt
from bjt_sql.settings import SETTINGS
from tests.measures.schemas import check_random_schema


@pytest.mark.sweep(20)
@pytest.mark.filterwarnings("ignore:.*selects nothing")
@pytest.mark.parametrize("seed", range(200))
def test_measures_equal_their_definition(seed, monkeypatch):
    if seed % 2:
        monkeypatch.setattr(SETTINGS, "least_rows_for_bitsets", 0)
        monkeypatch.setattr(SETTINGS, "least_rows_to_match_keys", 0)
    with duckdb.connect() as con, bjt.Network(con, algebra="sum") as net:
        check_random_schema(net, lambda text: con.execute(text).fetchall(), seed)
