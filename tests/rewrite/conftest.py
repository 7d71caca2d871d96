import logging

import duckdb
import pytest

from bjt_sql.settings import SETTINGS


@pytest.fixture
def db():
    with duckdb.connect() as connection:
        yield connection


@pytest.fixture
def choices(caplog):
    """What `query` has logged of its choices."""
    caplog.set_level(logging.DEBUG, "bjt_sql.query")
    return lambda: [record.getMessage() for record in caplog.records]


@pytest.fixture
def running_sums(monkeypatch):
    """Even for variables with few values."""
    monkeypatch.setattr(SETTINGS, "least_running_sum_values", 0)
