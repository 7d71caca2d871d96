"""Netica's DNET files."""

import gzip
import re

import pytest

import bjt_sql as bjt
from tests.formats.test_formats import DNET
from tests.networks import values

ROOT_NODE = "node A { states = (a0, a1); probs = (0.3, 0.7); };"
LEVELS = "discrete = FALSE; levels = (0, 10, INFINITY);"


@pytest.fixture
def dnet(write):
    return lambda *nodes: bjt.open(write("n.dne", f"bnet n {{ {ROOT_NODE} {' '.join(nodes)} }};"))


def test_marginals_equal_the_beliefs_that_netica_stored(corpus, write):
    files = [
        file for file in (corpus / "netica").glob("*.dne*") if "UTILITY" not in file.read_text()
    ]
    assert files
    for file in files:
        text = file.read_text()
        beliefs = re.findall(r"(?s)\nnode (\w+) \{(?:(?!\nnode ).)*?belief = \(([^)]*)\)", text)
        with bjt.open(write(file.name, re.sub(r"belief = [^;]*;", "", text))) as net:
            result = net.marginals()
        assert len(result) == len(beliefs)
        for name, belief in beliefs:
            expected = list(map(float, belief.split(",")))
            assert values(result, name) == pytest.approx(expected, abs=1e-6), (file, name)


def test_gzip_and_code_pages(write):
    text = DNET.replace("states = (a0, a1)", 'statetitles = ("élevé", "très \\\n\t\tbas")')
    with pytest.warns(bjt.InputWarning, match="cp1252"):
        net = bjt.open(write("n.DNET.gz", gzip.compress(text.encode("cp1252"))))
    assert net.variables["A"] == ("élevé", "très bas")


@pytest.mark.parametrize(
    ("fields", "first"),
    [
        ("states = (x, y); probs = (0.1, 0.9, 0.8, 0.2);", 0.59),
        ("states = (x, y); inputs = (); probs = ((#0), (0.5, 0.5));", 0.65),
        ("states = (x, y); probs = ((1, @imposs), (*, 1));", 0.3),
        ("states = (x, y); functable = (y, x);", 0.7),
        ("states = (NA, y); functable = (NA, NA);", 1),
        ('states = (x, y); functable = (#1, #0); equation = "B (A) = !A";', 0.7),
        ("states = (x, y); levels = (1, 0); functable = (0, 1.0);", 0.7),
        ("numstates = 2; functable = (state1, 0);", 0.7),
        (f"{LEVELS} functable = (10, 9.5);", 0.7),
        (f"{LEVELS} functable = (INFINITY, #0);", 0.7),
        ("discrete = FALSE; levels = (5, 1, -INFINITY); functable = (5, -1e9);", 0.3),
        ("states = (x, y); chance = DETERMIN; functable = (y, x); probs = (1, 0, 1, 0);", 0.7),
        ("states = (x, y); delays = ((0)); functable = (y, x);", 0.7),
    ],
)
def test_tables(dnet, fields, first):
    with dnet(f"node B {{ parents = (A); {fields} }};") as net:
        assert values(net.marginals(), "B")[0] == pytest.approx(first)


@pytest.mark.parametrize(
    ("fields", "states", "numbers"),
    [
        ("numstates = 2;", ("state0", "state1"), {}),
        ('statetitles = (, "Very high");', ("state0", "Very high"), {}),
        ('statetitles = ("x", "x");', ("state0", "state1"), {}),
        ('states = (lo, hi); statetitles = ("Low", "High");', ("lo", "hi"), {}),
        ("discrete = TRUE; levels = (1, 2.5);", ("1", "2.5"), {2.5: 1}),
        ("states = (lo, hi); levels = (5, -1);", ("lo", "hi"), {5: 0, -1: 1}),
        ("states = (lo, hi); levels = (1, 1);", ("lo", "hi"), {}),
        (LEVELS, ("0 to 10", "10 to inf"), {0: 0, 10: 1, 1e9: 1}),
        (f"states = (lo, hi); {LEVELS}", ("lo", "hi"), {9.9: 0, 10: 1}),
        ("states = (hi, lo); levels = (9, 5, -INFINITY);", ("hi", "lo"), {9: 0, 5: 0, -7: 1}),
        ("discrete = FALSE; levels = (0, 0, 5);", ("0", "0 to 5"), {0: 0, 0.1: 1}),
    ],
)
def test_states(dnet, fields, states, numbers):
    with dnet(f"node B {{ {fields} parents = (A); probs = (1, 0, 0, 1); }};") as net:
        assert net.variables["B"] == states
        for number, position in numbers.items():
            assert values(net.marginals(["A"], {"B": number}), "A")[position] == 1


def test_classes_and_notes(dnet):
    with dnet(
        "define node Flag { kind = NATURE; states = (on, off); probs = (0.5, 0.5); };",
        "define node Rare (Flag) { probs = (0.1, 0.9); };",
        "define node Below { parents = (A); };",
        "node B (Rare) {}; node C (Flag, Below) { functable = (off, on); };",
        'node TITLE1 { kind = CONSTANT; discrete = FALSE; title = "Hi"; value = 3; };',
    ) as net:
        result = net.marginals()
    assert {name: values(result, name)[0] for name in result} == pytest.approx(
        {"A": 0.3, "B": 0.1, "C": 0.7}
    )


@pytest.mark.parametrize("finding", ["evidence = #0;", "value = 3;", "likelihood = (1, 0.2);"])
def test_stored_findings_are_not_applied(dnet, finding):
    with pytest.warns(bjt.InputWarning, match="findings stored for 'B' were not applied"):
        net = dnet(f"node B {{ {LEVELS} parents = (A); functable = (1, 11); {finding} }};")
    assert values(net.marginals(), "A") == pytest.approx([0.3, 0.7])


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        ("node B { kind = DECISION; states = (x, y); };", "'B' is a decision node"),
        ("node B { kind = UTILITY; discrete = FALSE; };", "'B' is a utility node"),
        ("node B { discrete = FALSE; };", "'B' is a continuous node"),
        (f'node B {{ {LEVELS} equation = "B () = 1"; }};', "'B' has an equation but no table"),
        ("node B { numstates = 2; parents = (B); delays = ((1)); };", "'B' is a time-delayed"),
        ("param X { numstates = 2; }; node B { parents = (X); };", "'X' is a disconnected"),
        ("node B { numstates = 2; parents = (, A); };", "'B' has a disconnected link"),
        ("node X { kind = CONSTANT; }; node B { parents = (X); };", "'X' is a constant"),
        ("node B { discrete = FALSE; levels = (0, 5, 1); };", "rise or fall"),
        (f"node B {{ states = (x, y, z); {LEVELS} }};", "'B' has 3 states, but"),
        (f"node B {{ {LEVELS} functable = (-1); }};", "'B' has no state for '-1'"),
        ("node B { numstates = 2; functable = (#2); };", "no state for '#2'"),
        ("node B { numstates = 2; probs = (1, 0, 0); };", "3 numbers; give 2"),
        ("node B { numstates = 999999999; };", "at most 10,000,000"),
        ("node B (Flag) {};", "inherits from 'Flag'"),
        (
            "define node X { numstates = 2; }; define node Y { numstates = 3; }; node B (X, Y) {};",
            "two values",
        ),
        ("node A { numstates = 2; };", "a name of its own"),
    ],
)
def test_what_cannot_be_read_is_named(dnet, nodes, message):
    with pytest.raises(bjt.InputError, match=f"line 1, column .*{message}"):
        dnet(nodes)


def test_the_binary_format_is_refused(write):
    with pytest.raises(bjt.InputError, match=r"binary \.neta.*\.dne"):
        bjt.open(write("n.neta", b"\0\1"))
