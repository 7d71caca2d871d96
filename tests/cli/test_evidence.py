"""Ranges and lists on the command line."""

import pytest

TABLE = '''x,a>,b<c,age,g,value
0,1,1,<18,"a, b",1
5,2,2,18-65,"5 ""inch""",2
10,1,3,>=65,c,4
,2,4,>=65,,8
'''


@pytest.fixture
def total(cli, write):
    folder = write("tables/t.csv", TABLE).parent
    return lambda *words: cli("total", folder, "--algebra", "sum", "--format", "json", *words)


@pytest.mark.parametrize(
    "words, expected",
    [
        (["-e", "x>=0", "-e", "x<10"], 3),
        (["-e", "x >= 0", "-e", "x<=10"], 7),
        (["-e", "x>=5", "-e", "x<5"], 0),
        (["-e", "x=7"], 0),
        (["-e", "a>=1"], 5),
        (["-e", "a>>=2"], 10),
        (["-e", "b<c=3"], 4),
        (["-e", "b<c<3"], 3),
        (["-e", "age=>=65"], 12),
        (["-e", "age<65"], 3),
        (["--in", "g=c,NULL"], 12),
        (["--in", "g="], 8),
        (["--in", 'g="a, b", "5 ""inch"""'], 3),
        (["--in", "x=0,,7", "--in", "x=10"], 13),
    ],
)
def test_ranges_and_lists(total, words, expected):
    assert total(*words).json["total"] == expected


@pytest.mark.parametrize(
    "words, message",
    [
        (["-e", "y>=0"], "there is no variable 'y'"),
        (["-e", "x>"], "cannot be compared with ''"),
        (["-e", "x>1", "-e", "x>2"], "both > 1 and > 2"),
        (["-e", "x>1", "-e", "x=5"], "give one"),
        (["-e", "x>1", "--in", "x=5"], "give one"),
        (["-e", "g>a"], "a range needs"),
        (["--in", "g"], "write it as VAR=A,B"),
        (["--in", 'g="a'], "stray quote"),
    ],
)
def test_refusals(total, words, message):
    outcome = total(*words)
    assert outcome.status == 2 and message in outcome.err


def test_a_bound_adds_to_the_range_in_a_file(total, write):
    file = write("e.json", '{"x": {">": 0}, "g": null}')
    assert total("--evidence-file", file, "-e", "x<10").json["total"] == 2
