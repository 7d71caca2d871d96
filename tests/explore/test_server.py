"""What the server answers, and whom it refuses."""

import datetime as dt
import http.client
import json
import shlex
import signal
import socket
import subprocess
import sys
from decimal import Decimal
from urllib.parse import urlsplit

import duckdb
import pytest

import bjt_sql as bjt
from bjt_sql.explore.axes import MOST_STEPS, axis_for
from tests.networks import DATASETS


def send(url, path, body=None, method="POST", query=None, **headers):
    address = urlsplit(url)
    connection = http.client.HTTPConnection(address.hostname, address.port, timeout=60)
    text = body if isinstance(body, str) else json.dumps(body or {})
    target = f"{path}?{address.query if query is None else query}"
    connection.request(method, target, text.encode() if method == "POST" else None, headers)
    with connection.getresponse() as response:
        answer = response.read().decode()
    connection.close()
    return response.status, json.loads(answer) if answer.startswith("{") else answer


def view(explorer, **selection):
    status, answer = send(explorer.url, "/view", selection)
    assert status == 200, answer
    return answer


def charts(answer):
    return {c["name"]: {state: number for state, _, number in c["rows"]} for c in answer["charts"]}


@pytest.mark.parametrize(("path", "method"), [("/", "GET"), ("/view", "POST"), ("/alive", "POST")])
def test_only_the_page_itself_is_answered(clinic, path, method):
    url = clinic.explore().url
    port = urlsplit(url).port
    assert url.startswith(f"http://127.0.0.1:{port}/?token=")
    assert send(url, path, method=method, Origin=f"http://127.0.0.1:{port}")[0] == 200
    assert send(url, path, method=method, Host=f"localhost:{port}")[0] == 200
    for wrong in [
        {"query": ""},
        {"query": "token=%C3%A9"},
        {"Host": f"elsewhere.example:{port}"},
        {"Origin": "http://elsewhere.example"},
        {"Origin": f"http://127.0.0.1:{port + 1}"},
        {"Origin": "null"},
    ]:
        assert send(url, path, method=method, **wrong)[0] == 403


@pytest.mark.parametrize(
    "body",
    [
        "not JSON",
        "[" * 100_000,
        "[]",
        {"measure": "sum(sales.amount)"},
        {"measure": {"m": "sum(sales.amount)"}},
        {"measures": {"m": "count(sales.*)"}},
        {"html": "page.html"},
        {"into": "report"},
        {"evidence": {"1 = 1": "a"}},
        {"evidence": {"shop": "1"}},
        {"evidence": {"channel": {"web": 1}}},
        {"evidence": {"day": {">=": "2025-01-01' OR true --"}}},
        {"evidence": {"channel": "web' OR true --"}},
        {"evidence": {"channel": "\ud800"}},
    ],
    ids=lambda body: ascii(body)[:50],
)
def test_a_request_holds_only_names_and_states(shop, body):
    status, answer = send(shop.explore().url, "/view", body)
    assert (status, list(answer)) == (422, ["error", "is_impossible"])


def test_a_large_request_and_other_paths_are_refused(clinic):
    url = clinic.explore().url
    assert send(url, "/view", "", **{"Content-Length": "2000000"})[0] == 413
    assert send(url, "/../pyproject.toml", method="GET")[0] == 404
    assert send(url, "/view", method="GET")[0] == 405


def test_a_request_that_a_newer_one_has_replaced_is_dropped(clinic):
    url = clinic.explore().url

    def status(page, number):
        return send(url, "/view", query=f"{urlsplit(url).query}&page={page}&number={number}")[0]

    assert [status("a", 2), status("a", 1), status("b", 1)] == [200, 409, 200]


def test_a_busy_port_is_a_clear_error_and_a_closed_one_is_free(clinic, cli):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        outcome = cli("explore", DATASETS / "chest_clinic", "--port", port, "--no-browser")
    assert outcome.status == 2
    assert f"port {port} cannot be used (Address already in use); choose another" in outcome.err
    for _ in range(2):
        with clinic.explore(port=port) as explorer:
            assert explorer.url in explorer._repr_html_()
            view(explorer)
    explorer = clinic.explore()
    clinic.close()
    with pytest.raises(ConnectionRefusedError):
        view(explorer)


def test_other_algebras_are_refused():
    with bjt.Network(algebra="min-sum") as net, pytest.raises(bjt.InputError, match="min-sum"):
        net.explore()


def test_impossible_evidence_names_only_what_conflicts(clinic):
    evidence = {"smoker": "yes", "either": "no", "asia": "no", "cancer": "yes"}
    _, answer = send(clinic.explore().url, "/view", {"evidence": evidence})
    assert answer == {
        "error": "either = no and cancer = yes cannot both hold.",
        "is_impossible": True,
    }


def test_a_chart_obeys_every_filter_but_its_own():
    rows = "FROM (VALUES ('a', 'u1'), ('a', 'u2'), ('b', 'u1'), (NULL, 'u1')) t(g, u)"
    with bjt.Network(algebra="sum") as net:
        net.add("t", duckdb.sql(rows))
        answer = view(net.explore(), evidence={"g": "a", "u": "u1"})
    assert charts(answer) == {"g": {"a": 1, "b": 1, None: 1}, "u": {"u1": 1, "u2": 1}}
    assert (answer["total"], answer["command"]) == (["1", 1], None)


@pytest.mark.parametrize("low", ["20", "21.5"], ids=["at an edge", "within a bin"])
def test_bins_and_ranges_give_what_sql_does(shop, manifest, low):
    evidence = {"kilos": {">=": low, "<": "100"}, "channel": ["web", None]}
    found = charts(view(shop.explore(), evidence=evidence, measure="items"))
    kilos, channel = f"kilos >= {low} AND kilos < 100", "coalesce(channel, 'web') = 'web'"
    with duckdb.connect(manifest.with_name("shop.duckdb"), read_only=True) as con:
        for name, cell, where in [
            ("day", "date_trunc('week', day)::DATE", f"{kilos} AND {channel}"),
            ("kilos", "(floor(kilos / 5) * 5)::INT", channel),
            ("channel", "channel", kilos),
        ]:
            query = (
                f"SELECT ({cell})::TEXT, count(DISTINCT item) FROM sales WHERE {where} GROUP BY 1"
            )
            assert found[name] == dict(con.execute(query).fetchall())


def test_the_commands_and_the_python_give_the_view(shop, cli):
    evidence = {"day": {">=": "2025-01-06", "<": "2025-06-02"}, "channel": ["web", None]}
    answer = view(shop.explore(), evidence=evidence | {"item": "item 3"}, measure="revenue")
    from_commands, from_python = {}, {}
    for command, call in zip(*(answer[k].splitlines() for k in ("command", "python")), strict=True):
        for marginal in cli(*shlex.split(command)[1:], "--format", "json").json["marginals"]:
            from_commands[marginal["variables"][0]] = [float(v) for _, v in marginal["rows"]]
        result = eval(call, {"net": shop})
        from_python |= {name: list(map(float, result[name]["revenue"])) for name in result}
    assert from_commands == from_python == {n: [*v.values()] for n, v in charts(answer).items()}


def test_awkward_states_stay_text_in_commands_and_in_csv(cli, write):
    states = ['=cmd|"x"', "a, b", "$(touch gone)", "NULL"]
    cells = "".join(f'"{state.replace(chr(34), chr(34) * 2)}",1\n' for state in states)
    with bjt.open(write("n/t.csv", f"-v,p\n{cells}").parent) as net:
        explorer = net.explore()
        for finding in states[1], states[:3]:
            answer = view(explorer, evidence={"-v": finding})
            document = cli(*shlex.split(answer["command"])[1:], "--format", "json").json
            assert document["marginals"][0]["rows"] == answer["marginals"]["-v"]
        assert "\n\"'=cmd" not in (text := send(explorer.url, "/csv")[1]["csv"])
    assert "'-v,\"'=cmd|" in text


def test_many_states_are_cut_to_the_largest_and_wide_numbers_get_bins_that_hold_them_all():
    rows = """SELECT 'u' || i AS who, CASE WHEN i = 4999 THEN 1e6 ELSE i / 1000 END AS x,
        5000 - i AS value FROM range(5000) t(i)"""
    with bjt.Network(algebra="sum") as net:
        net.add("t", duckdb.sql(rows), cache=True)
        explorer = net.explore()
        who, x = view(explorer)["charts"]
        assert view(explorer, evidence={"who": "u4998"})["total"] == ["2", 2]
    assert (who["is_cut"], len(who["rows"]), who["rows"][0][0]) == (True, 2000, "u0")
    assert {state: number for state, _, number in x["rows"]} == {"0": 12502499, "1000000": 1}
    assert "1000000" in x["edges"]


def test_measures_that_are_given_may_name_each_other(shop):
    explorer = shop.explore(measures={"n": "count(sales.*)", "half": "n / 2", "revenue": None})
    assert view(explorer, measure="half")["total"] == ["1500.0", 1500]


@pytest.mark.parametrize(
    ("states", "width", "needs_bins", "first", "last"),
    [
        ([1992, 1998, 1993], 1, False, "1992", "1999"),
        ([0.0, 0.1, 0.03], Decimal("0.01"), False, "0", "0.11"),
        ([-5, 995, 5], 10, False, "-5", "1005"),
        ([-5, 1000, 1], 50, True, "-50", "1050"),
        ([0.1 + 0.2, 1.0, float("nan")], Decimal("0.02"), True, "0.3", "1.02"),
        ([dt.date(2020, 1, 1), dt.date(2021, 3, 1)], "month", False, "2020-01-01", "2021-04-01"),
        ([dt.date(2020, 1, 2), dt.date(2020, 12, 3)], "week", True, "2019-12-30", "2020-12-07"),
        ([dt.datetime(2020, 1, 1, 5, 1), dt.datetime(2020, 1, 2)], "hour", True, None, None),
    ],
)
def test_an_axis_has_few_equal_steps(states, width, needs_bins, first, last):
    axis = axis_for(states, are_all=True)
    assert (axis.width, axis.needs_bins) == (width, needs_bins)
    assert len(axis.edges) <= MOST_STEPS + 1
    assert first is None or (axis.edges[0], axis.edges[-1]) == (first, last)


@pytest.mark.slow
def test_the_command_prints_its_address_and_serves_until_it_is_stopped(manifest):
    words = [sys.executable, "-m", "bjt_sql", "explore", manifest, "--no-browser"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as job:
        try:
            url = job.stdout.readline().strip()
            assert send(url, "/model")[1]["measure"] == "sales"
            job.send_signal(signal.SIGTERM)
            assert (job.wait(30), job.stderr.read().strip()) == (130, "error: interrupted")
        finally:
            job.kill()


def test_a_changed_file_changes_the_totals_and_the_axes(write):
    def rows(count):
        return "g,x\n" + "".join(f"{'ab'[n % 2]},{n}\n" for n in range(count))

    with bjt.Network(algebra="sum") as net:
        net.add("t", write("t.csv", rows(10)))
        explorer = net.explore(measures={"n": "count(*)"})
        view(explorer)
        write("t.csv", rows(20))
        for evidence in {"g": "a"}, {"g": "a", "x": {">=": "0"}}:
            answer = view(explorer, evidence=evidence)
            assert (answer["total"][1], answer["unfiltered"][1]) == (10, 20)
            assert answer["charts"][1]["edges"][-1] == "20"


def test_skewed_numbers_get_an_axis_and_the_csv_has_every_state():
    rows = "SELECT exp(i / 400) AS x, 'u' || i AS who FROM range(6000) t(i)"
    with bjt.Network(algebra="sum") as net:
        net.add("t", duckdb.sql(rows), cache=True)
        explorer = net.explore()
        x, _ = view(explorer)["charts"]
        text = send(explorer.url, "/csv")[1]["csv"]
    assert {state for state, *_ in x["rows"]} <= {*x["edges"]}
    assert text.count("\nwho,") == 6000


@pytest.mark.parametrize("never", ["9999-12-31", "infinity"])
@pytest.mark.parametrize("sql_type", ["DATE", "TIMESTAMP"])
def test_a_date_that_stands_for_never_is_beside_the_time_line(never, sql_type):
    rows = f"""SELECT CASE WHEN i < 3 THEN DATE '{never}' ELSE DATE '2024-01-01' + i::INT
        END::{sql_type} AS ends FROM range(300) t(i)"""
    with duckdb.connect() as con, bjt.Network(con, algebra="sum") as net:
        net.add("t", query=rows)
        explorer = net.explore()
        (chart,) = view(explorer)["charts"]
        ((state, _, count),) = [row for row in chart["rows"] if row[0] not in chart["edges"]]
        assert (chart["width"], count) == ("week", 3)
        assert view(explorer, evidence={"ends": state})["total"][1] == 3


def test_a_measure_that_is_no_number_has_no_histogram(shop):
    answer = view(shop.explore(measures={"last": "max(sales.day)"}))
    assert not any(chart["edges"] for chart in answer["charts"])
