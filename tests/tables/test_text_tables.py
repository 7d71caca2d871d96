"""Tables as people and spreadsheets save them."""

import warnings

import openpyxl
import pandas as pd
import pytest

import bjt_sql as bjt
from bjt_sql.tables.formulas import neutralise
from tests.networks import as_dict

CLEAN = "état,p\nélevé,0.25\n007,0.75\n"
EXPECTED = {("élevé",): 0.25, ("007",): 0.75}


def read(write, content, name="t.csv", **options):
    with bjt.open(write(f"f/{name}", content).parent, **options) as net:
        return as_dict(net.marginals()["état"])


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ["utf-8-sig", "utf-16", "utf-16-be"]),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\n", 1),
        "\n\n" + CLEAN.replace("\n", "\n,\n\n"),
        "".join(f",{line},,\n" for line in CLEAN.splitlines()),
        ' état , p\n "élevé" , 0.25 \n007 ,"0.75"',
        ",état,p\n0,élevé,0.25\n1,007,0.75\n",
        '"état","p"\n"1","élevé",0.25\n"2","007",0.75\n',
        "Unnamed: 0,état,P\n4,élevé,25%\n9,007,75 %\n",
        'état,Weight\nélevé,"1,000.0"\n007,"3,000"\n',
        "état;p\nélevé;1 000,5\n007;3.001,5\n",
    ],
)
def test_forms_that_read_silently(write, content):
    assert read(write, content) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "cp1252.*--encoding"),
        ("Prior\n\n" + CLEAN, "title"),
        ("Prior,\n" + CLEAN, "title"),
    ],
)
def test_forms_that_read_with_a_warning(write, content, message):
    with pytest.warns(bjt.InputWarning, match=message):
        assert read(write, content) == EXPECTED


def test_a_row_of_totals_gets_a_warning(write):
    with pytest.warns(bjt.InputWarning, match="'Total'"):
        read(write, CLEAN + "Total,1\n")


def test_two_spellings_in_one_column_get_a_warning(write):
    with pytest.warns(bjt.InputWarning, match="'EAST' and 'east'"):
        read(write, CLEAN + "east,1\nEAST,1\n")


def test_an_encoding_can_be_given(write):
    assert ("łódź",) in read(write, "état,p\nłódź,1\n".encode("cp1250"), encoding="cp1250")


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [[], [None, "état", "p"], [None, "élevé", 0.25], [], [None, "007", 0.75]]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    with bjt.open(tmp_path) as net:
        assert as_dict(net.marginals()["état"]) == EXPECTED


def test_an_ambiguous_number_names_the_option(write):
    content = 'état,p\na,"1,234"\nb,1\n'
    with pytest.raises(bjt.InputError, match=r"'1,234'.*--decimal"):
        read(write, content)
    assert read(write, content, decimal=".")["b",] == pytest.approx(1 / 1235)
    assert read(write, content, decimal=",")["b",] == pytest.approx(1 / 2.234)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (CLEAN.encode() + b"\xe9,1\n", "line 4.*UTF-8"),
        ("état,p\na,1\nb,0,5\nc,1\n", "line 3"),
        ("état,p\na,1\nb\nc,1\n", "line 3"),
        ('état,p\na,1\n"b,2\n', "line 3.*quote"),
        (",p\na,1\nb,2\n", "column 1 has no name"),
        ("état,état,p\na,b,1\n", "two columns"),
        (b"\x00\x01\x02binary\x00\xff", "text"),
    ],
)
def test_what_is_unclear_is_an_error(write, content, message):
    with pytest.raises(bjt.InputError, match=message):
        read(write, content)


def test_a_fault_deep_in_a_large_file_is_found(write):
    with pytest.raises(bjt.InputError, match=r"(?i)t\.csv.*line:? 100002"):
        read(write, "état,p\n" + "a,1\n" * 100_000 + "b,1,2\n")


def test_headers_and_states_match_the_declared_ones(write):
    write("t.csv", " E\u0301TAT ,p\nÉlevé ,1\nno,3\n")
    manifest = '[variables]\n"état" = ["élevé", "no", "NO"]\n[valuations.t]\nfile = "t.csv"'
    with bjt.open(write("m.toml", manifest)) as net:
        assert as_dict(net.marginals()["état"]) == {("élevé",): 0.25, ("no",): 0.75, ("NO",): 0}
    write("t.csv", "état,p\nNo,1\n")
    with pytest.raises(bjt.InputError, match="no state 'No'"):
        bjt.open(write("m.toml", manifest))


@pytest.mark.parametrize("algebra", ["probability", "sum"])
@pytest.mark.parametrize(
    ("states", "message"),
    [
        (["Yes", "no"], "'yes'.*'Yes'|'Yes'.*'yes'"),
        (["yess", "no"], "'yess'"),
        (["1", "0"], "no state is in common"),
    ],
)
def test_tables_that_miss_each_other_get_a_warning(algebra, states, message):
    with bjt.Network(algebra=algebra) as net, pytest.warns(bjt.InputWarning, match=message):
        net.add("a", pd.DataFrame({"X": ["yes", "no"]}))
        net.add("b", pd.DataFrame({"X": states}))
        assert net.variables


def test_variables_that_differ_by_case_get_a_warning_in_files(write):
    write("f/a.csv", "Rain,p\nyes,1\n")
    with pytest.warns(bjt.InputWarning, match="'Rain'.*'rain'"):
        bjt.open(write("f/b.csv", "rain,wet,p\nyes,no,1\n").parent)
    with warnings.catch_warnings(action="error"):
        bjt.open(write("f/b.csv", "rain,wet,p\nlight,no,1\n").parent)


def test_only_formulas_are_neutralised():
    plain = ["+", "-", "--", "<5", ">=7.5", "-3", "+1.5e3", "-5%", "a=b", "'quoted'", "="]
    assert list(map(neutralise, plain)) == plain
    risky = ["=1+1", "+cmd", "-2+3", "@SUM(A1)", "\tx", " =1", "'=1"]
    assert list(map(neutralise, risky)) == [f"'{text}" for text in risky]
