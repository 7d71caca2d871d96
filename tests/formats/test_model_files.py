import gzip

import pytest

import bjt_sql as bjt
from bjt_sql.formats.sources import read_evidence
from tests.networks import N_BIF, values

ROWS = "(a0) 0.1, 0.9;\n  (a1) 0.8, 0.2;"
N_UAI = "BAYES\n2\n2 2\n2\n2 0 1\n1 0\n4 0.1 9e-1 .8 0.2 # B\n2 0.3 0.7\n"


@pytest.mark.parametrize(
    "text",
    [
        N_BIF.replace(ROWS, "(a1) 0.8, 0.2; (a0) 0.1, 0.9;"),
        N_BIF.replace(ROWS, "(a1) 0.8, 0.2; default 0.1, 0.9;"),
        N_BIF.replace(ROWS, "table .1 .8 .9 2e-1;"),
        N_BIF.replace(ROWS, "(a1) 0.8 0.2; table 0.1 0.5 0.9 0.5; default 1. 0;"),
        N_BIF.replace(ROWS, f'property "x; }}" ; /* (a0) 1, 0; */ {ROWS} // table 1;'),
        N_BIF.replace("B | A", '"B" "A"').replace("a0", '"a0"').replace(",", " "),
        N_BIF.replace("a0", ">=7.5").replace("a1", "Asy/Patch"),
        N_BIF.replace("a0", "(0-5]").replace("a1", "very high"),
        N_BIF.replace("a0", "(0, 5]").replace("a1", "(5, 10]"),
        N_BIF.replace("A", '""'),
        N_BIF.replace("type discrete", "type discrete [ 1 ] { z }; type discrete"),
        "stray text\n" + "\r\n".join(N_BIF.splitlines()[4:] + N_BIF.splitlines()[:4]),
    ],
)
def test_ways_to_write_bif(write, text):
    with bjt.open(write("n.bif", text)) as net:
        assert values(net.marginals(), "B")[1] == pytest.approx(0.41)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_gzip_and_marked_encodings(write, encoding):
    with bjt.open(write("n.BIF.gz", gzip.compress(N_BIF.encode(encoding)))) as net:
        assert values(net.marginals(), "B")[1] == pytest.approx(0.41)


def test_rows_are_normalised_with_a_warning_if_far_off(write):
    bjt.open(write("near.bif", N_BIF.replace("0.1, 0.9", "0.1, 0.899"))).close()
    with pytest.warns(bjt.InputWarning, match=r"line 5.*\(a0\) of 'B' sums to 10"):
        net = bjt.open(write("far.bif", N_BIF.replace("0.1, 0.9", "1, 9")))
    assert values(net.marginals(), "B")[1] == pytest.approx(0.41)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("(a1) 0.8, 0.2;", "", r"line 5.*\(a1\) of 'B' is missing"),
        ("(a1)", "(a0)", "line 7, column 3.*twice"),
        ("(a1)", "(a2)", "line 7.*no state 'a2'"),
        ("0.8, 0.2", "0.8", "line 7.*found 1 numbers; give 2"),
        ("0.8, 0.2", "0.8, x", "line 7.*'x' is not a number"),
        ("0.8, 0.2", "0.8, nan", "non-finite"),
        ("0.3, 0.7", "1.2, -0.2", "line 4.*of 'A' has a negative"),
        ("0.9;", "0.9", "line 6"),
        ("B | A", "B | C", "'C' is not declared"),
        ("[ 2 ] { a0", "[ 3 ] { a0", "line 2.*2 states, not 3"),
        ("{ a0, a1 }", "{ a0, a0 }", "line 2.*twice"),
        ("( A ) { table", "( A | B ) { default", "cycle"),
        ("probability ( A ) { table 0.3, 0.7; }", "", "'A' has no table"),
        ("probability ( A )", "probabilty ( A )", "line 4"),
        ("0.2;\n}", "0.2;", "ends inside a block"),
    ],
)
def test_bad_bif_names_the_place(write, old, new, message):
    with pytest.raises(bjt.InputError, match=rf"n\.bif.*{message}"):
        bjt.open(write("n.bif", N_BIF.replace(old, new)))


def test_uai_tables_are_taken_as_they_are(write):
    with bjt.open(write("n.uai", N_UAI)) as net:
        assert values(net.marginals(), "1")[1] == pytest.approx(0.41)
    with bjt.open(write("m.uai", "MARKOV 3 2 3 5 1 2 1 0 6 1 2 3 4 5 6")) as net:
        assert values(net.marginals(), "0") == pytest.approx([9 / 21, 12 / 21])
        assert float(net.total()) == pytest.approx(21 * 5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("BAYES", "BAYS", "line 1"),
        ("2 0 1", "2 0 2", "line 5, column 5"),
        ("2 0 1", "2 0 0", "twice"),
        ("4 0.1", "1000000000000 0.1", "line 7.*need 2 x 2"),
        ("0.3 0.7", "0.3", "ends before"),
        ("0.3 0.7", "0.3 0.7 1", "line 8, column 11"),
        ("0.3 0.7", "1.2 -0.2", "line 8, column 7.*table 1"),
    ],
)
def test_bad_uai_names_the_place(write, old, new, message):
    with pytest.raises(bjt.InputError, match=rf"n\.uai.*{message}"):
        bjt.open(write("n.uai", N_UAI.replace(old, new)))


@pytest.mark.parametrize(
    ("text", "evidence"),
    [("0", {}), ("1 0", {}), ("1 1 0", {"1": "0"}), ("1\n2 1 0 3 1", {"1": "0", "3": "1"})],
)
def test_both_forms_of_uai_evidence(write, text, evidence):
    assert read_evidence(write("n.uai.evid", text)) == evidence
