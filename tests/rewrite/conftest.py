import logging

import duckdb
import pytest

from bjt_sql.relational import messages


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
    monkeypatch.setattr(messages, "FEW_VALUES", 0)
