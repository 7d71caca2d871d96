import duckdb
import pytest

import bjt_sql as bjt
from tests.measures.schemas import check_random_schema


@pytest.mark.sweep(20)
@pytest.mark.filterwarnings("ignore:.*selects nothing")
@pytest.mark.parametrize("seed", range(200))
def test_measures_equal_their_definition(seed):
    with duckdb.connect() as con, bjt.Network(con, algebra="sum") as net:
        check_random_schema(net, lambda text: con.execute(text).fetchall(), seed)
