"""The warning for values that were taken for states."""

import duckdb
import pandas as pd
import pytest

import bjt_sql as bjt

LATE = "x,w\n" + "".join(f"s{n},0\n" for n in range(3000)) + "last,0.5\n"


@pytest.mark.parametrize("algebra", ["probability", "sum"])
@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ('"","weather","Freq"\n"1","sunny",0.7\n"2","rain",0.3\n', "'Freq'"),
        ("x,count\na,70\nb,5\n", "'count'"),
        ("x,n\na,7\nb,7\n", "'n'"),
        ("chance,x\n0.5,a\n.5,b\n1e-3,c\n", "'chance'"),
        ("x;Anteil\na;0,7\nb;0,3\n", "'Anteil'"),
        ("x,w\na,70%\nb,30 %\n", "'w'"),
        ("x,w\na,70.5\nb,29.5\n", "'w'"),
        ("rain,wet,dry\nyes,0.9,0.1\nno,0,1\n", "'wet', 'dry'"),
        ("rain,wet,dry\nyes,90,10\nno,20,80\n", "'wet', 'dry'"),
        pytest.param(LATE, "'w'", id="late"),
    ],
)
def test_in_a_file(write, algebra, text, columns):
    with pytest.warns(bjt.InputWarning, match=f"in {columns} were taken.*--value-column.*value="):
        bjt.open(write("d/t.csv", text).parent, algebra=algebra).total()


@pytest.mark.parametrize("algebra", ["probability", "sum"])
def test_in_a_frame_or_a_database(algebra):
    shares = pd.Series(["x", "x", "y"], name="A").value_counts(normalize=True).reset_index()
    connection = duckdb.connect()
    connection.execute("CREATE TABLE t AS FROM (VALUES ('x', 0.25), ('y', 0.75)) AS v(A, w)")
    for data in shares, "t":
        with bjt.Network(connection, algebra=algebra) as net:
            net.add("a", data)
            with pytest.warns(bjt.InputWarning, match="'(proportion|w)' were taken for states"):
                net.total()
            net.replace("a", data, variables=["A", "w" if data is not shares else "proportion"])
            assert float(net.total()) == 2


@pytest.mark.parametrize("algebra", ["probability", "sum"])
@pytest.mark.parametrize(
    "texts",
    [
        ["dose,p\n0.25,0.4\n0.5,0.6\n"],
        ["dose,p\n0.25,0.4\n0.5,0.6\n", "dose,level\n0.25,low\n0.5,high\n"],
        ["drug,dose\na,0.25\na,0.5\nb,0.5\n"],
        ["dose\n0.25\n0.5\n"],
        ["x,y\n0,1\n1,0\n"],
        ["shoe,size\na,7.5\nb,9\n"],
        ["n,parity\n1,odd\n2,even\n"],
        ["x,frequency\na,daily\nb,0.5\n"],
    ],
)
def test_no_false_alarm(write, tmp_path, algebra, texts):
    for number, text in enumerate(texts):
        write(f"d/t{number}.csv", text)
    with bjt.open(tmp_path / "d", algebra=algebra) as net:
        assert float(net.total()) > 0
