"""What a workbook holds beside its values: formats, hidden parts and formulas."""

import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import xlwt
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import aggjax as aj

UNCOMPUTED = Path(__file__).with_name("tables") / "formula_not_computed.xlsx"


def save(path, days, number_format="General", is_1904=False, hides=False):
    """If it `hides`, line 3 and column 3 are hidden."""
    rows = [["Time", "a", "b"], *([day, 1.5 + place, 7.5] for place, day in enumerate(days))]
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        book.epoch = CALENDAR_MAC_1904 if is_1904 else book.epoch
        for row in rows:
            book.active.append(row)
            book.active.cell(book.active.max_row, 1).number_format = number_format
        book.active.row_dimensions[3].hidden = book.active.column_dimensions["C"].hidden = hides
    else:
        book = xlwt.Workbook()
        book.dates_1904 = is_1904
        sheet = book.add_sheet("Sheet")
        for (line, column), entry in np.ndenumerate(np.array(rows, object)):
            sheet.write(line, column, entry, xlwt.easyxf(num_format_str="General" if column else number_format))
        sheet.row(2).hidden = sheet.col(2).hidden = hides
    book.save(path)
    return path


@pytest.fixture(params=["xlsx", "xls"])
def path(request, tmp_path):
    return tmp_path / f"cells.{request.param}"


@pytest.mark.parametrize("is_1904", [False, True])
@pytest.mark.parametrize("number_format", ["h:mm:ss", "[h]:mm:ss", "[hh]:mm", "[$-409]h:mm"])
def test_durations_of_a_day_or_more(path, number_format, is_1904):
    data = aj.read(save(path, [0.5, 1.0, 1.5, 2.25], number_format, is_1904))
    np.testing.assert_allclose(data.times[0], [12, 24, 36, 54])


@pytest.mark.parametrize("number_format", ["mm:ss", "[mm]:ss", "mm:ss.0", r"m\:ss;@"])
def test_minutes_and_seconds_are_read_as_they_are_shown(path, read, number_format):
    data = aj.read(save(path, np.array([1.5, 30, 61]) / 1440, number_format))
    np.testing.assert_allclose(data.times, read("Time,a,b\n01:30,1,2\n30:00,1,2\n61:00,1,2\n").times)
    assert data.times[0, 0] == 1.5


def test_hidden_rows_and_columns_are_read_with_a_note(path):
    data = aj.read(save(path, [1, 2, 3], hides=True))
    assert data.values.shape == (2, 3, 1)
    assert "hidden line(s) 3 of" in repr(data)
    assert "hidden column(s) 3 of" in repr(data)
    assert "hidden" not in repr(aj.read(save(path, [1, 2, 3])))


def test_a_zero_that_stands_for_a_formula_is_refused_until_it_is_computed(tmp_path):
    with pytest.raises(aj.DataError, match="D4 holds a formula that was never computed"):
        aj.read(UNCOMPUTED)
    with zipfile.ZipFile(UNCOMPUTED) as source, zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as saved:
        for name in source.namelist():
            saved.writestr(name, source.read(name).replace(b' fullCalcOnLoad="1"', b""))
    assert aj.read(tmp_path / "saved.xlsx").values[2, 2, 0] == 0


def test_formulas_on_another_sheet_do_no_harm(tmp_path):
    book = openpyxl.load_workbook(save(tmp_path / "cells.xlsx", [1, 2, 3]))
    book.create_sheet("Totals").append(["=SUM(Sheet!B:B)", "=SUM(Sheet!C:C)"])
    book.save(tmp_path / "cells.xlsx")
    with pytest.raises(aj.DataError, match="sheet="):
        aj.read(tmp_path / "cells.xlsx")
    assert aj.read(tmp_path / "cells.xlsx", sheet="Sheet").values.sum() == 30
