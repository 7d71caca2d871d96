import gc
import json
import os
import random
import shutil
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import pytest

import bjt_sql as bjt
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.cli import main
from tests.networks import N_BIF


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark as slow the tests that read the corpus, and all but a few cases of each sweep."""
    sweeps = defaultdict(list)
    for item in items:
        if "corpus" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
        elif sweep := item.get_closest_marker("sweep"):
            sweeps[item.function, *sweep.args].append(item)
    for (function, quick), cases in sweeps.items():
        # A stride could keep meeting the same value of one parameter.
        random.Random(function.__name__).shuffle(cases)
        for item in cases[quick:]:
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    # Statements are many small objects, and collecting them often took a tenth of the time.
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)


@pytest.fixture
def corpus():
    if "BJT_CORPUS" not in os.environ:
        pytest.skip("BJT_CORPUS does not name the corpus")
    return Path(os.environ["BJT_CORPUS"])


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def n_bif(write):
    return write("n.bif", N_BIF)


@pytest.fixture
def n(n_bif):
    with bjt.open(n_bif) as net:
        yield net


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    def run(*words):
        with pytest.raises(SystemExit) as stop:
            main([str(word) for word in words])
        return Outcome(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture(params=["packed", "columnar"])
def either_form(request, monkeypatch):
    """Runs a test on each back end."""
    if request.param == "columnar":
        monkeypatch.setattr(Catalog, "is_coded", False)


@pytest.fixture(scope="module")
def browser():
    if "BJT_BROWSER" not in os.environ:
        pytest.skip("BJT_BROWSER does not name a Chromium; `make test-pages` does")
    from playwright.sync_api import sync_playwright

    flags = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=shutil.which(os.environ["BJT_BROWSER"]), args=flags
        )
