"""Sheets and merged cells."""

import openpyxl
import pandas as pd
import pytest

import bjt_sql as bjt
from tests.networks import as_dict
from tests.tables.reading import cells


@pytest.fixture
def file(tmp_path):
    return tmp_path / "t.xlsx"


def save(file, rows, *merged):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell_range in merged:
        book.active.merge_cells(cell_range)
    book.save(file)
    return file


def test_an_outer_index_fills_its_rows(file, write):
    write("w.csv", "w,p\nsun,0.7\nrain,0.3\n")
    rows = {
        "w": ["sun", "sun", "rain", "rain"],
        "r": ["dry", "wet"] * 2,
        "p": [0.9, 0.1, 0.25, 0.75],
    }
    pd.DataFrame(rows).set_index(["w", "r"]).to_excel(file)
    with bjt.open(file.parent) as net:
        assert as_dict(net.marginals()["r"]) == pytest.approx({("dry",): 0.705, ("wet",): 0.295})


@pytest.mark.parametrize("groups", ["aabb", "aaaa", "abbb"])
@pytest.mark.parametrize("index", ["k", None])
@pytest.mark.parametrize("levels", [None, ["outer", "inner"]])
def test_levels_of_columns_are_joined(file, groups, index, levels):
    columns = pd.MultiIndex.from_arrays([list(groups), list("wxyz")], names=levels)
    pd.DataFrame([[1, 2, 3, 4]], pd.Index([0], name=index), columns).to_excel(file)
    names, row = tuple(map("_".join, columns)), ("1", "2", "3", "4")
    assert cells(file, cases=True) == ([("k", *names), ("0", *row)] if index else [names, row])


def test_a_report_with_merged_title_header_and_note(file):
    rows = [
        ["Sales by region"],
        ["region", "sales", None],
        [None, "old", "new"],
        ["east", 1, 2],
        [None, 3, None],
        [],
        ["All figures are rounded"],
    ]
    save(file, rows, "A1:C1", "A2:A3", "B2:C2", "A4:A5", "B5:C5", "A7:C7")
    with pytest.warns(bjt.InputWarning, match="title|footer"):
        found = cells(file)
    assert found == [("region", "sales_old", "sales_new"), ("east", "1", "2"), ("east", "3", "3")]


def test_cells_that_are_merged_only_to_be_wide(file):
    save(file, [["name", None, "n"], ["Ann", None, 1]], "A1:B1", "A2:B2")
    assert cells(file) == [("name", "n"), ("Ann", "1")]


@pytest.mark.parametrize("write_only", [False, True])
def test_the_sheet_with_most_cells_is_read_unless_another_is_named(file, write_only):
    book = openpyxl.Workbook(write_only=write_only)
    for title, count in ("Notes", 1), ("Cases", 5), ("Lookup", 9):
        sheet = book.create_sheet(title)
        for cell in [title, *range(count)]:
            sheet.append([cell])
    sheet.sheet_state = "hidden"
    if not write_only:
        book["Notes"]["Z99"].number_format = "0.0"
    book.save(file)
    with pytest.warns(bjt.InputWarning, match=r"only 'Cases'.*--sheet"):
        assert cells(file)[0] == ("Cases",)
    assert len(bjt.query(file.parent, "FROM t", sheet="lookup")) == 9
    with pytest.raises(bjt.InputError, match=r"no sheet 'Case'.*'Notes', 'Cases', 'Lookup'"):
        cells(file, sheet="Case")


def test_a_late_cell_beside_the_table_names_its_row(file):
    with pytest.raises(bjt.InputError, match="line 2102"):
        cells(save(file, [["a", "b"], *[[1, 2]] * 2100, [1, 2, 3]]))


def test_formulas_that_were_never_calculated_get_a_warning(tmp_path):
    pd.DataFrame({"a": [1], "b": ["=A2*2"]}).to_excel(file := tmp_path / "t.xlsx", index=False)
    with pytest.warns(bjt.InputWarning, match="formulas without values"):
        cells(file)


def test_an_escaped_control_character_is_restored(tmp_path):
    book = openpyxl.Workbook()
    for row in ["first_x0020_name", "n"], ["yes_x000D_\nreally", 1]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    assert bjt.query(tmp_path, "SELECT first_x0020_name FROM t").iloc[0, 0] == "yes\r\nreally"
