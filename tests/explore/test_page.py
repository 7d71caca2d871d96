"""The page in Chromium, with its numbers held equal to those of `marginals`."""

import csv
import itertools
import math

import duckdb
import pyarrow as pa
import pytest

import bjt_sql as bjt
from tests.display.test_pictures import AWKWARD
from tests.measures.schemas import rows
from tests.networks import uai_text

NUMBERS = """() => Object.fromEntries([...document.querySelectorAll("[data-variable]")].map(
    (one) => [one.dataset.variable, [...one.querySelectorAll("[data-value]")]
        .filter((part) => part.dataset.value && part.checkVisibility())
        .map((part) => [part.dataset.state ?? part.children[1].textContent, part.dataset.value])]
))"""


@pytest.fixture
def visit(browser):
    context, faults, hosts = browser.new_context(viewport={"width": 1300, "height": 900}), [], set()
    context.on("weberror", lambda error: faults.append(error.error))
    context.on("request", lambda request: hosts.add(request.url.split("/")[2].partition(":")[0]))

    def visit(url):
        page = context.new_page()
        page.goto(url)
        return settled(page)

    yield visit
    context.close()
    assert not faults
    assert hosts == {"127.0.0.1"}


def settled(page):
    page.wait_for_selector("main[aria-busy=false]")
    return page


def part(page, name):
    return page.get_by_role("region", name=name, exact=True)


def line(page, name, state):
    return part(page, name).locator(".state").filter(has=page.get_by_text(state, exact=True))


def click(page, name, state, *modifiers):
    line(page, name, state).click(modifiers=list(modifiers))
    settled(page)


def chips(page):
    return page.locator("#chips .chip .cut").all_text_contents()


def numbers(page):
    return {name: {s: float(v) for s, v in some} for name, some in page.evaluate(NUMBERS).items()}


def assert_shows(page, result, names=None):
    shown = numbers(page)
    for name in names or result:
        wanted = {"NULL" if s is None else str(s): float(v) for s, v in rows(result, name)}
        assert shown[name] == pytest.approx(wanted, rel=1e-12)


def test_a_click_observes_adds_intervenes_and_takes_back(visit, clinic):
    page = visit(clinic.explore().url)
    assert_shows(page, clinic.marginals())
    click(page, "xray", "abnormal")
    click(page, "asia", "yes")
    click(page, "asia", "no", "Shift")
    click(page, "smoker", "no", "Alt")
    wanted = clinic.marginals(
        evidence={"xray": "abnormal", "asia": ["yes", "no"]}, do={"smoker": "no"}
    )
    assert_shows(page, wanted)
    assert float(page.get_attribute("#total", "data-value")) == pytest.approx(
        math.exp(wanted.log_total)
    )
    assert float(line(page, "cancer", "yes").get_attribute("data-prior")) == pytest.approx(0.055)
    assert chips(page) == ["xray = abnormal", "asia = yes or no", "do(smoker = no)"]
    click(page, "xray", "abnormal")
    page.get_by_label("Take back do(smoker = no)").click()
    assert_shows(settled(page), clinic.marginals())


def test_back_reload_and_a_copied_address_restore_the_evidence(visit, clinic):
    page = visit(clinic.explore().url)
    click(page, "xray", "abnormal")
    click(page, "smoker", "yes")
    page.reload()
    assert chips(settled(page)) == chips(visit(page.url)) == ["xray = abnormal", "smoker = yes"]
    page.go_back()
    page.wait_for_selector("#chips .clear", state="detached")
    assert_shows(settled(page), clinic.marginals(evidence={"xray": "abnormal"}))
    damaged = visit(page.url.replace("abnormal", "blurred"))
    assert "no state 'blurred'" in damaged.inner_text("#notice")
    assert_shows(damaged, clinic.marginals())


def test_impossible_evidence_is_explained_and_the_last_good_state_stays(visit, clinic):
    page = visit(clinic.explore().url)
    click(page, "either", "no")
    address = page.url
    click(page, "cancer", "yes")
    assert "either = no and cancer = yes cannot both hold" in page.inner_text("#notice")
    assert (chips(page), page.url) == (["either = no"], address)
    assert_shows(page, clinic.marginals(evidence={"either": "no"}))


def test_a_target_shows_its_influences(visit, clinic):
    page = visit(clinic.explore().url)
    click(page, "dyspnoea", "yes")
    page.get_by_label("What tells most about cancer?").click()
    page.wait_for_selector("aside .state")
    lines = page.locator("aside .state").all()
    shown = {
        one.locator(".cut").inner_text(): float(one.get_attribute("data-value")) for one in lines
    }
    wanted = clinic.influence("cancer", {"dyspnoea": "yes"})
    assert shown == pytest.approx(dict(zip(wanted["variable"], wanted["information"], strict=True)))


def test_a_late_answer_to_an_old_request_is_never_shown(visit, clinic):
    page, held = visit(clinic.explore().url), []
    page.route("**/view?*", lambda route: held.append((route, route.fetch())), times=1)
    line(page, "xray", "abnormal").click()
    page.get_by_text("Working…").wait_for()
    click(page, "xray", "normal")
    for route, response in held:
        route.fulfill(response=response)
    assert held
    assert_shows(page, clinic.marginals(evidence={"xray": "normal"}))


def test_the_page_says_when_the_server_has_gone(visit, clinic):
    with clinic.explore() as explorer:
        page = visit(explorer.url)
    page.get_by_text("The server has gone").wait_for()
    click(page, "xray", "abnormal")
    assert not chips(page)


def test_a_large_network_computes_the_cards_that_a_search_reaches(visit, write):
    tables = [([n, n + 1], [3, 1, 1, 2]) for n in range(300)]
    with bjt.open(write("chain.uai", uai_text([2] * 301, tables))) as net:
        page, names = visit(net.explore().url), list(net.variables)
        assert page.locator(".card.unknown").count() > 200
        page.get_by_label("Find a variable").fill(names[250])
        page.wait_for_selector(f'[data-variable="{names[250]}"]:not(.unknown)')
        for key in "ArrowDown", "ArrowDown", "Enter":
            page.keyboard.press(key)
        wanted = net.marginals(evidence={names[250]: net.variables[names[250]][1]})
        assert_shows(settled(page), wanted, names[249:252])
        assert "unknown" in part(page, names[0]).get_attribute("class")


@pytest.mark.parametrize("algebra", ["probability", "sum"])
def test_users_text_stays_text(visit, algebra):
    names = [*AWKWARD, "__proto__", "constructor"]
    with bjt.Network(algebra=algebra) as net:
        for name, other in itertools.pairwise(names):
            net.add(name, pa.table([names, names, [1, 1, 2, 3, 5]], names=[name, other, "p"]))
        page = visit(net.explore().url)
        for name in names[1], "__proto__":
            page.locator(f"[data-variable='{name}'] .state[title^='{names[0]}']").click()
            settled(page)
        page.reload()
        assert chips(settled(page)) == [f"{name} = {names[0]}" for name in (names[1], "__proto__")]
        assert page.evaluate("window.ran") is None


def test_bars_null_and_the_measure_filter_the_other_charts(visit, shop, tmp_path):
    page, bins = visit(shop.explore().url), {"day": "week", "kilos": 5}
    assert_shows(page, shop.marginals(measures="sales", bin_width=bins))
    page.get_by_label("Measure").select_option("revenue")
    part(page, "item").get_by_role("searchbox").fill("m 17")
    assert list(numbers(settled(page))["item"]) == ["item 17"]
    click(page, "item", "item 17")
    click(page, "channel", "NULL")
    evidence = {"item": "item 17", "channel": [None]}
    wanted = shop.marginals(
        ["day", "kilos", "region"], evidence, measures="revenue", bin_width=bins
    )
    assert_shows(page, wanted)
    assert float(page.get_attribute("#total", "data-value")) == wanted.total
    assert_shows(page, shop.marginals("channel", {"item": "item 17"}, measures="revenue"))
    with page.expect_download() as download:
        page.click("#download")
    header, *lines = csv.reader(download.value.path().read_text().splitlines())
    assert header == ["variable", "state", "revenue"]
    assert {s: float(v) for name, s, v in lines if name == "region"} == numbers(page)["region"]


def test_a_brush_is_dragged_moved_by_keys_and_cleared(visit, shop):
    page = visit(shop.explore().url)
    box = part(page, "kilos").locator(".plot").bounding_box()

    def move(column):
        page.mouse.move(box["x"] + (column + 0.5) * box["width"] / 29, box["y"] + 20, steps=4)

    move(2)
    page.mouse.down()
    move(9)
    page.mouse.up()
    for key, low, high in (None, 10, 50), ("ArrowRight", 15, 55), ("Shift+ArrowLeft", 15, 50):
        if key:
            page.keyboard.press(key)
        assert chips(settled(page)) == [f"kilos ≥ {low} and < {high}"]
        evidence = {"kilos": {">=": low, "<": high}}
        assert_shows(page, shop.marginals(["region", "item"], evidence, measures="sales"))
    assert_shows(page, shop.marginals("kilos", measures="sales", bin_width={"kilos": 5}))
    page.keyboard.press("Escape")
    assert not chips(settled(page))
    assert page.evaluate("history.length") == 6


@pytest.mark.parametrize("network", ["clinic", "shop"])
def test_a_narrow_dark_window_has_no_sideways_scrolling(visit, request, network):
    page = visit(request.getfixturevalue(network).explore().url)
    light = page.evaluate("getComputedStyle(document.body).backgroundColor")
    page.set_viewport_size({"width": 340, "height": 640})
    page.emulate_media(color_scheme="dark")
    page.click("#show-code")
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") != light
    assert page.evaluate("document.documentElement.scrollWidth") <= 340
    assert page.evaluate("document.querySelector('header').scrollWidth") <= 340


@pytest.mark.parametrize("sql_type", ["DATE", "TIMESTAMP"])
def test_a_date_that_stands_for_never_stays_chosen_when_the_bins_go(visit, sql_type):
    rows = f"""SELECT i, CASE WHEN i < 3 THEN DATE '9999-12-31' WHEN i = 3 THEN DATE 'infinity'
        ELSE DATE '2024-01-01' + i::INT END::{sql_type} AS ends FROM range(300) t(i)"""
    with bjt.Network(algebra="sum") as net:
        net.add("t", query=rows, variables=["ends"])
        page = visit(net.explore(measures={"n": "count(*)", "last": "max(t.i::TEXT)"}).url)
        click(page, "ends", "week of 9999-12-27")
        assert page.get_attribute("#total", "data-value") == "3"
        page.get_by_label("Measure").select_option("last")
        assert settled(page).get_attribute("#total", "data-value") == "2"


@pytest.mark.parametrize(
    "far", ["0001-01-01", "1753-01-01", "1900-01-01", "1969-12-29", "2999-12-30"]
)
def test_each_far_date_stands_under_the_time_line_and_is_chosen_alone(visit, far):
    rows = f"""SELECT CASE WHEN i < 3 THEN DATE '{far}' WHEN i < 7 THEN DATE '1000-01-06'
        ELSE DATE '2024-01-01' + i::INT END AS day FROM range(300) t(i)"""
    with bjt.Network(algebra="sum") as net:
        net.add("t", query=rows)
        page = visit(net.explore(measures={"n": "count(*)"}).url)
        click(page, "day", f"week of {far}")
        assert page.get_attribute("#total", "data-value") == "3"
        assert page.locator(".state[aria-pressed=true]").count() == 1


@pytest.mark.parametrize(
    ("time", "start", "rows"),
    [
        ("make_timestamp_ns(1704067200000000000 + i * 86400000000000)", "2024-01-08", 7),
        ("make_timestamp_ns(1704067200000000001 + i % 100 * 86400000000000)", "2024-01-08", 3),
        ("make_date(1700 + i, 6, 1)", "1800-01-01", 1),
        ("if(i = 0, DATE '12000-01-01', DATE '2024-01-01' + i::INT)", "2024-01-08", 7),
    ],
)
def test_unusual_times_have_a_time_line(visit, time, start, rows):
    with bjt.Network(algebra="sum") as net:
        net.add("t", query=f"SELECT {time} AS time FROM range(300) t(i)")
        steps = numbers(visit(net.explore().url))["time"]
        assert (steps[start], sum(steps.values())) == (rows, 300)


def test_the_end_of_time_in_utc_is_chosen_in_an_eastern_zone(visit):
    with duckdb.connect() as con, bjt.Network(con, algebra="sum") as net:
        con.execute("""SET TimeZone = 'Asia/Tokyo';
            CREATE TABLE t AS SELECT if(i < 3, TIMESTAMPTZ '9999-12-31 23:59:59+00',
            TIMESTAMPTZ '2024-01-01' + to_days(i::INT)) AS ends FROM range(300) t(i)""")
        net.add("t")
        page = visit(net.explore(measures={"n": "count(*)"}).url)
        click(page, "ends", "week of 9999-12-27")
        assert page.get_attribute("#total", "data-value") == "3"
