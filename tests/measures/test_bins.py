import datetime as dt
from decimal import Decimal

import duckdb
import pytest

import bjt_sql as bjt
from tests.measures.schemas import rows

COUNT = {"n": "count(*)"}


@pytest.mark.parametrize("measures", [COUNT, []])
@pytest.mark.parametrize(
    ("cells", "width", "wanted"),
    [
        ("[-11, -10, -1, 0, 9, NULL]", 10, [(-20, 1), (-10, 2), (0, 2), (None, 1)]),
        ("[-128, 127]::TINYINT[]", 100, [(-200, 1), (100, 1)]),
        ("[1, 2, 3]", 2.5, [(Decimal(0), 2), (Decimal("2.5"), 1)]),
        ("[0.3, 0.29, 0.7]::DOUBLE[]", 0.1, [(Decimal(d) / 10, 1) for d in (2, 3, 7)]),
        ("['123.7', 'nan', 'inf']::FLOAT[]", "0.1", [(Decimal("123.7"), 1), (None, 2)]),
        ("[-0.01, 4.99]", 5, [(Decimal(-5), 1), (Decimal(0), 1)]),
        ("[DATE '2026-03-01', DATE '2026-03-31']", "month", [(dt.date(2026, 3, 1), 2)]),
        ("[TIMESTAMP '2026-03-01 10:59']", "week", [(dt.date(2026, 2, 23), 1)]),
        ("[TIMESTAMP '2026-03-01 10:59']", "Hour", [(dt.datetime(2026, 3, 1, 10), 1)]),
    ],
)
def test_a_state_is_the_start_of_its_bin(cells, width, wanted, measures):
    with bjt.Network(algebra="sum") as net:
        net.add("t", duckdb.sql(f"SELECT unnest({cells}) AS x"))
        assert rows(net.marginals("x", measures=measures, bin_width={"x": width}), "x") == wanted


def test_bins_of_a_text_file_take_evidence_and_are_kept_apart(cli, write):
    folder = write(
        "shop/sales.csv", "day,kind,value\n2026-01-05,a,1\n2026-01-20,b,2\n2026-02-02,a,4"
    )
    with bjt.open(folder.parent, algebra="sum") as net:
        for measures in [], {"total": "sum(sales.value)"}:
            for width, total in ("month", 4), ("day", 6), ("year", None), ("month", 4):
                late, bins = {"day": {">=": "2026-01-10"}}, {"day": width}
                result = net.marginals("kind", late, measures=measures, bin_width=bins)
                assert (result.total or None) == total
    shown = cli("marginals", folder.parent, "day", "--algebra", "sum", "--bin-width", "day=month")
    assert shown.out.split()[2:6] == ["2026-01-01", "3", "2026-02-01", "4"]


@pytest.mark.parametrize(
    ("widths", "error"),
    [
        ({"x": 0}, "give a number above 0"),
        ({"x": "nan"}, "give a number above 0"),
        ({"x": "1); DROP"}, "give a number above 0"),
        ({"x": "month"}, "'x': is INTEGER, and only dates"),
        ({"g": 5}, "'g': is VARCHAR, and only numbers"),
        ({"k": 5}, "'k' links tables"),
        ({"y": 5}, "no variable 'y'"),
        (["x"], "must map variables to widths"),
    ],
)
def test_unfit_bins_are_refused(widths, error):
    with bjt.Network(algebra="sum") as net:
        net.add("t", duckdb.sql("SELECT 1 AS k, 2 AS x, 'a' AS g"))
        net.add("u", duckdb.sql("SELECT 1 AS k"))
        with pytest.raises(bjt.InputError, match=error):
            net.marginals(bin_width=widths)
