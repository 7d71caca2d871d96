"""What people see: a terminal, a notebook, and pages in a real browser."""

import itertools
import sys

import pyarrow as pa
import pytest

import bjt_sql as bjt
from bjt_sql.display import html as pages
from tests.networks import DATASETS, tree_text, uai_text

AWKWARD = [
    "</script><script>window.ran = 1</script>",
    '<img src=x onerror="window.ran = 1">',
    "低 $x & \x1b[2J" + "n" * 90,
]


@pytest.fixture
def awkward():
    with bjt.Network() as net:
        for name, other in itertools.pairwise(AWKWARD):
            net.add(name, pa.table([AWKWARD, AWKWARD, [1, 1, 2]], names=[name, other, "p"]))
        yield net


def test_a_terminal_gets_bars_and_marks_and_a_pipe_does_not(cli, n_bif, monkeypatch):
    assert "█" not in cli("marginals", n_bif, "-e", "B=b1").out
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    lines = cli("marginals", n_bif, "-e", "B=b1").out.splitlines()
    assert lines[1] == "a0  0.658537  " + "█" * 13 + "▏"
    assert lines[5:7] == ["b0  0.000000", "b1  1.000000  " + "█" * 20 + " observed"]


def test_a_large_result_is_cut_on_a_terminal_only(cli, write, monkeypatch):
    model = write("m.uai", uai_text([500], [([0], [1] * 500)]))
    assert len(cli("marginals", model).out.splitlines()) == 504
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert "304 more lines" in cli("marginals", model).out.splitlines()[-1]


def test_names_cannot_steer_a_terminal(cli, awkward, tmp_path):
    awkward.save(store := tmp_path / "s.duckdb")
    for words in ["marginals"], ["plan"], ["best"], ["total", "-e", f"{AWKWARD[2]}=\x1b"]:
        outcome = cli(words[0], store, *words[1:])
        assert "\\x1b[2J" in outcome.out + outcome.err
        assert "\x1b" not in outcome.out + outcome.err


def test_a_notebook_gets_escaped_html(awkward):
    for shown in awkward, awkward.plan(), awkward.marginals(evidence={AWKWARD[0]: AWKWARD[1]}):
        html = shown._repr_html_()
        assert "&lt;/script&gt;" in html
        assert "<script" not in html
        assert "<img" not in html


@pytest.fixture
def visit(browser):
    page, faults, requests = browser.new_page(offline=True), [], []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda request: requests.append(request.url))
    yield lambda path: page.goto(path.as_uri()) and page
    assert not faults
    assert len(requests) == 1


def test_a_page_shows_each_steps_sql_on_a_click(visit, cli, tmp_path):
    plan = cli(
        "plan", DATASETS / "example2", "--html", tmp_path / "p.html", "--format", "json"
    ).json
    page = visit(tmp_path / "p.html")
    assert page.locator("#tree g").count() == len(plan["nodes"])
    assert page.locator("#tree path").count() == len(plan["edges"])
    step = next(step for step in plan["steps"] if len(step["operands"]) == 2)
    page.click(f"[data-node='{step['node']}']")
    assert "JOIN" in page.inner_text("#detail")


def test_a_page_of_marginals_with_awkward_names(visit, awkward, tmp_path):
    awkward.marginals(evidence={AWKWARD[0]: AWKWARD[1]}, html=tmp_path / "m.html")
    page = visit(tmp_path / "m.html")
    shown = page.inner_text("#marginals")
    assert all(text in shown for text in [AWKWARD[0], "(observed)", "0.166667", "1.000000"])
    page.fill("#find", "<IMG")
    assert page.locator("g.found").count() > 0
    page.click("#heaviest")
    assert "rows in" in page.inner_text("#detail")
    assert page.evaluate("window.ran") is None
    assert page.evaluate("document.body.scrollWidth <= innerWidth")


IN_VIEW = """(shapes) => shapes.filter((shape) => {
  const box = shape.getBoundingClientRect(), pane = shape.closest(".pane").getBoundingClientRect();
  return box.left >= pane.left && box.right <= pane.right && box.top >= pane.top
    && box.bottom <= pane.bottom && pane.height <= innerHeight && pane.right <= innerWidth;
}).length"""
SPILLING = """(texts) => texts.filter((text) => {
  const box = text.getBBox();
  const card = text.closest("[data-variable]").querySelector("rect").getBBox();
  const next = text.nextElementSibling?.localName === "text" && text.nextElementSibling.getBBox();
  return box.x + box.width > (next?.width ? next.x : card.width);
}).map((text) => text.textContent)"""


def test_a_large_page_opens_whole_and_can_be_searched_dragged_and_zoomed(visit, write, tmp_path):
    names = [f"a_variable_with_number_{n}" for n in range(90)]
    parents = {name: names[n // 3] for n, name in enumerate(names[1:])}
    with bjt.open(write("m.bif", tree_text(dict.fromkeys(names, 2), parents))) as net:
        nodes = len(net.plan(html=tmp_path / "p.html").to_dict()["nodes"])
    page = visit(tmp_path / "p.html")

    def in_view(selector):
        return page.locator(selector).evaluate_all(IN_VIEW)

    assert (in_view("[data-variable]"), in_view("[data-node]")) == (90, nodes)
    assert page.locator("#network").bounding_box()["y"] < page.locator("#tree").bounding_box()["y"]
    page.fill("#find-card", "NUMBER_7")
    card = page.locator("#network g.chosen")
    assert card.get_attribute("data-variable") == names[7]
    assert in_view("#network g.chosen") == 1 < in_view("[data-variable]") < 90
    assert page.locator("#network path.chosen").count() == 4
    before = card.bounding_box()
    page.mouse.move(before["x"] + 9, before["y"] + 9)
    page.mouse.down()
    page.mouse.move(before["x"] + 49, before["y"] + 9)
    page.mouse.up()
    assert card.bounding_box()["x"] == pytest.approx(before["x"] + 40, abs=1)
    page.click("text=Whole network")
    assert in_view("[data-variable]") == 90


def test_a_small_page_has_both_pictures_on_its_first_screen(visit, awkward, tmp_path):
    awkward.marginals(evidence={AWKWARD[0]: AWKWARD[1]}, html=tmp_path / "m.html")
    page = visit(tmp_path / "m.html")
    assert page.evaluate("byId('tree').getBoundingClientRect().bottom <= innerHeight")
    assert page.locator("#network text").evaluate_all(SPILLING) == []
    assert page.inner_text("#evidence") == f"{AWKWARD[0]} = {AWKWARD[1]}"
    assert page.evaluate("window.ran") is None


def test_a_page_says_that_a_tree_is_too_large(visit, awkward, tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "MOST_NODES_ON_A_PAGE", 1)
    awkward.plan(html=tmp_path / "p.html")
    page = visit(tmp_path / "p.html")
    assert "too large to draw" in page.inner_text("body")
    assert (page.locator("[data-variable]").count(), page.locator("#find").count()) == (3, 0)
