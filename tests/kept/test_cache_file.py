"""Messages outlast the process, and no fault of their file's gives a wrong answer."""

import pickle
import random
import resource
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import duckdb
import pytest

import bjt_sql as bjt
from bjt_sql.kept import keeper
from bjt_sql.settings import SETTINGS
from tests.kept.test_changes import NEW

MANIFEST = """algebra = "sum"
[valuations.sales]
file = "sales"
variables = ["shop", "channel"]
value = "amount"
[valuations.shops]
file = "shops.parquet"
"""


@pytest.fixture
def keep(tmp_path):
    return tmp_path / "kept.duckdb"


@pytest.fixture
def night(shop, ask, keep):
    """Opens a network with `keep`, asks it, and closes it."""

    def night(**promise):
        with shop(keep, **promise or {"watermark": "id"}) as net:
            return ask(net)

    return night


@pytest.fixture
def manifest(con, write):
    path = write("network.toml", MANIFEST)
    (path.parent / "sales").mkdir()
    con.execute(f"COPY sales TO '{path.parent}/sales/part-0.parquet'")
    con.execute(f"COPY shops TO '{path.parent}/shops.parquet'")
    return path


def test_the_next_network_starts_from_the_file(con, night, keep):
    assert night().reused == 0
    assert night().computed == 0
    con.execute(NEW)
    updated = night()
    assert updated.computed > 0 < updated.reused
    assert night().computed == 0
    keep.unlink()
    assert night().reused == 0


def test_cache_is_no_promise_to_the_next_process(con, night):
    night(cache=True)
    assert night(cache=True).reused > 0
    con.execute("UPDATE sales SET amount = 9 WHERE id = 3")
    assert night(cache=True).reused == 0
    con.execute("UPDATE shops SET region = 'north' WHERE shop = 0")
    assert night(cache=True).reused == 0


def test_refresh_also_empties_the_file(con, shop, night, keep, monkeypatch):
    monkeypatch.setattr(SETTINGS, "most_checksummed_rows", 5)
    night()
    con.execute("UPDATE sales SET amount = 9 WHERE id = 3")
    shop(keep, watermark="id").refresh("sales")
    assert night().reused == 0


def test_another_version_of_the_product_starts_afresh(night, monkeypatch):
    night()
    monkeypatch.setattr(keeper, "product_version", lambda: "another")
    assert night().reused == 0


def test_networks_share_a_file_but_not_their_messages(con, night, keep):
    night()
    with bjt.Network(con, algebra="sum", keep=keep) as other:
        other.add("sales", variables=["shop", "channel"], value="amount * 2", watermark="id")
        other.add("shops", cache=True)
        assert other.marginals(["region", "channel"]).total == 230
    assert night().computed == 0


@pytest.mark.parametrize("kind", ["text", "database", "empty database", "open database", "folder"])
def test_a_file_that_is_no_cache_is_refused_and_left(keep, kind):
    if kind == "text":
        keep.write_text("bjt_kept_messages, and other notes")
    elif kind == "folder":
        keep.mkdir()
    else:
        holder = duckdb.connect(keep)
        holder.execute("SELECT 1" if "empty" in kind else "CREATE TABLE t AS SELECT 1; CHECKPOINT")
        if "open" not in kind:
            holder.close()
    before = keep.stat()
    with pytest.raises(bjt.InputError, match="is not a cache of kept messages"):
        bjt.Network(keep=keep)
    assert (keep.stat().st_ino, keep.stat().st_mtime_ns) == (before.st_ino, before.st_mtime_ns)


def test_a_file_that_takes_the_name_later_is_left(shop, ask, keep):
    net = shop(keep, watermark="id")
    keep.write_text("notes")
    with pytest.warns(bjt.InputWarning, match="were not kept.*is not a cache"):
        ask(net)
    assert keep.read_text() == "notes"


def test_a_damaged_database_is_never_replaced(night, keep):
    with duckdb.connect(keep) as other:
        other.execute("CREATE TABLE t AS SELECT 1")
    keep.write_bytes(damaged := keep.read_bytes()[:20_000])
    with pytest.warns(bjt.InputWarning, match="damaged|not kept"):
        night()
    assert keep.read_bytes() == damaged


@pytest.mark.sweep(3)
@pytest.mark.parametrize("seed", range(12))
def test_a_damaged_cache_costs_only_time(night, keep, seed):
    night()
    rng, contents = random.Random(seed), bytearray(keep.read_bytes())
    if seed % 3:
        for _ in range(rng.choice([1, 30])):
            contents[rng.randrange(12, len(contents))] ^= 0xFF
    else:
        del contents[rng.randrange(12, len(contents)) :]
    keep.write_bytes(contents)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bjt.InputWarning)
        night()
        night()


@pytest.mark.parametrize("part", ["rows", "description", "table"])
def test_an_edited_cache_is_not_believed(night, keep, part):
    night()
    with duckdb.connect(keep) as cache:
        for (name,) in cache.execute("SELECT name FROM bjt_kept_messages").fetchall():
            if part == "rows":
                cache.execute(f'UPDATE "{name}" SET joint = -joint, rows = rows || rows')
            elif part == "table":
                cache.execute(f'DROP TABLE "{name}"')
        if part == "description":
            cache.execute("""UPDATE bjt_kept_messages
                SET description = replace(description, '"channel"', '"region"')""")
    assert night().reused == 0
    assert night().reused > 0


def test_a_cache_that_the_caller_has_open_is_no_error(night, keep):
    night()
    with duckdb.connect(keep), warnings.catch_warnings():
        warnings.simplefilter("ignore", bjt.InputWarning)
        night()


def test_jobs_at_once_leave_a_whole_cache(manifest, keep):
    def job(target):
        with bjt.open(manifest, keep=keep) as net:
            return net.marginals(target)

    with ThreadPoolExecutor(3) as pool:
        assert {result.total for result in pool.map(job, ["region", "channel", "shop"] * 2)} == {
            115
        }
    assert job("region").reused > 0


def test_a_pickle_takes_the_file_along(manifest, keep):
    with bjt.open(manifest, keep=keep) as net:
        net.marginals("region")
        with pickle.loads(pickle.dumps(net)) as copy:
            assert copy.marginals("region").computed == 0


def test_plan_shows_what_is_kept(con, cli, manifest, keep):
    assert "kept" not in cli("plan", manifest, "region", "--keep", keep).out
    assert cli("marginals", manifest, "region", "channel", "--keep", keep).status == 0
    shown = cli("plan", manifest, "region", "--keep", keep).out
    assert "{region, channel}     6                  sum  current" in shown
    con.execute(f"COPY sales TO '{manifest.parent}/sales/part-1.parquet'")
    kept = cli("plan", manifest, "--keep", keep, "--format", "json").json["kept"]
    assert {one["state"] for one in kept} == {"lacks new rows"}
    assert cli("total", manifest, "--keep", keep, "--format", "json").json["total"] == 230


def test_no_output_replaces_the_cache(cli, manifest, tmp_path):
    keep = tmp_path / "kept.json"
    for _ in "with no file yet", "with one":
        assert cli("marginals", manifest, "--keep", keep, "-o", keep).status == 2
        assert cli("marginals", manifest, "--keep", keep).status == 0


def command(manifest, keep):
    return [sys.executable, "-m", "bjt_sql", "total", manifest, "--keep", keep, "--format", "csv"]


@pytest.mark.slow
def test_a_full_disk_costs_only_the_cache(manifest, keep):
    def limit_files():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    done = subprocess.run(
        command(manifest, keep), capture_output=True, text=True, preexec_fn=limit_files, check=True
    )
    assert "115" in done.stdout
    assert "were not kept" in done.stderr
    assert not [path for path in keep.parent.iterdir() if "kept" in path.name or "bjt" in path.name]


@pytest.mark.slow
def test_a_job_that_is_killed_while_it_writes_leaves_the_cache_whole(con, manifest, keep):
    for number in range(1, 4):
        con.execute(f"COPY sales TO '{manifest.parent}/sales/part-{number}.parquet'")
        earlier = set(keep.parent.glob(".bjt-*/draft"))
        with subprocess.Popen(command(manifest, keep), stdout=subprocess.DEVNULL) as job:
            while job.poll() is None and not set(keep.parent.glob(".bjt-*/draft")) - earlier:
                time.sleep(0.001)
            job.kill()
        with bjt.open(manifest, keep=keep) as net:
            assert net.total().total == 115 * (number + 1)
