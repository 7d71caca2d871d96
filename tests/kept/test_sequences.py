import duckdb
import pytest

from bjt_sql.settings import SETTINGS
from tests.kept.sequences import IN_DATABASE, IN_FILES, World


@pytest.mark.sweep(2)
@pytest.mark.parametrize("seed", range(21))
def test_kept_messages_give_what_a_fresh_network_does(seed, tmp_path, monkeypatch):
    if seed % 2:
        monkeypatch.setattr(SETTINGS, "small_table_rows", 6)
    algebra = {4: "probability", 6: "max-product"}.get(seed % 7, "sum")
    if algebra != "sum":
        monkeypatch.setattr(SETTINGS, "least_fact_rows", 0)
    kinds = [IN_DATABASE, IN_DATABASE + IN_FILES, IN_DATABASE + IN_FILES[:2]][seed % 3]
    with duckdb.connect() as con:
        world = World(
            seed, con, lambda text: con.execute(text).fetchall(), tmp_path, kinds, algebra
        )
        world.play(10)
