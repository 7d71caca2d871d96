import tomllib

import duckdb
import pytest


@pytest.fixture
def init(cli, tmp_path):
    """Runs `bjt init`, and gives the report, the manifest's path and its contents."""

    def run(database, *options):
        path = tmp_path / "out" / "network.toml"
        path.parent.mkdir(exist_ok=True)
        outcome = cli("init", database, "-o", path, *options)
        assert outcome.status == 0, outcome.err
        return outcome.out, path, tomllib.loads(path.read_text())

    return run


@pytest.fixture
def database(tmp_path):
    def create(script):
        with duckdb.connect(tmp_path / "d.duckdb") as connection:
            connection.execute(script)
        return tmp_path / "d.duckdb"

    return create
