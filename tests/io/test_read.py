import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from outside import shared

import aggjax as aj

WIDE = "time,a,b\n0.5,1200.5,2\n1,3.25,\n1.5,5,-6\n"
VALUES, TIMES = [[1200.5, 3.25, 5], [2, np.nan, -6]], [0.5, 1, 1.5]
LONG = "track_id,time,light\na,0.5,1200.5\na,1,3.25\na,1.5,5\nb,0.5,2\nb,1.5,-6\n"
EUROPEAN = WIDE.replace(",", ";").replace(".", ",")


def assert_usual(data, cells=("a", "b")):
    np.testing.assert_array_equal(data.values[..., 0], VALUES)
    np.testing.assert_allclose(data.times[0], TIMES)
    assert data.cells == cells


FORMS = {
    "plain": WIDE,
    "byte-order mark": WIDE.encode("utf-8-sig"),
    "utf-16": WIDE.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": WIDE.encode("utf-16-le"),
    "code page": ("Größe in µm\n" + WIDE).encode("cp1252"),
    "old line ends": WIDE.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "grouped digits": EUROPEAN.replace("1200", "1.200"),
    "quoted": '"time","a","b"\n"0,5","1 200,5","2"\n"1","3,25",""\n"1,5","5","\u22126"\n',
    "sep line": "sep=;\n" + EUROPEAN,
    "spaces": "time  a  b\n 0.5 1200.5 2\n 1 3.25 NA\n 1.5 5 -6\n",
    "titles": "Time course, day 2\nFrames,3\n\n" + WIDE,
    "units": WIDE.replace("b\n", "b\nh,a.u.,a.u.\n"),
    "empty rows and columns": "\n,,,,\n,time,a,,b,\n,0.5,1200.5,,2,\n\n,1,3.25,,n/a,\n,1.5,5,,-6,\n,,,,\n",
    "footer": WIDE + "Mean,402.9,-2\nExported by a program\n",
    "summary and remarks": "time,a,b,Average,note\n0.5,1200.5,2,601,ok\n1,3.25,#N/A,3,blurred\n1.5,5,-6,0,ok\n",
    "clock": "time,a,b\n0:30:00,1200.5,2\n1:00:00,3.25,\n1:30:00,5,-6\n",
    "unsorted": "time,a,b\n1.5,5,-6\n0.5,1200.5,2\n1,3.25,\n",
    "row index": ",time,a,b\n0,0.5,1200.5,2\n1,1,3.25,\n2,1.5,5,-6\n",
    "R row names": "time a b\n1 0.5 1200.5 2\n2 1 3.25 NA\n3 1.5 5 -6\n",
    "frames too": "Frame,Time (h),a,b\n1,0.5,1200.5,2\n2,1,3.25,\n3,1.5,5,-6\n",
    "a time column each": "time,a,time,b\n0.5,1200.5,0.5,2\n1,3.25,1.5,-6\n1.5,5,,\n",
    "rows": "time,0.5,1,1.5\na,1200.5,3.25,5\nb,2,,-6\n",
    "rows with units": "A title\ncell,0.5 h,1 h,1.5 h\na,1200.5,3.25,5\nb,2,,-6\n",
    "long": LONG,
    "long with totals": LONG + "Total,5,1204.75\n",
    "long unsorted": "light,t,Cell\n-6,1.5,b\n5,1.5,a\n2,0.5,b\n1200.5,0.5,a\n3.25,1,a\n",
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_result(read, content):
    assert_usual(read(content))


def test_tables_with_no_header_or_no_times(read):
    assert_usual(read(WIDE.partition("\n")[2]), ("cell_1", "cell_2"))
    assert_usual(read("a,b\n1200.5,2\n3.25,\n5,-6\n", interval=0.5))
    assert_usual(read("a,1200.5,3.25,5\nb,2,,-6\n", interval=0.5))
    assert_usual(read(WIDE.replace("a,b", "x,x")), ("x", "x (2)"))


def test_workbooks_and_frames(tmp_path):
    rows = [
        ["A title"],
        [],
        ["time", "a", "b"],
        [datetime.time(0, 30), 1200.5, 2],
        [datetime.time(1), "3.25", None],
        [datetime.time(1, 30), 5, -6],
    ]
    book = openpyxl.Workbook()
    book.active.append(["Notes", 1])
    sheet, old = book.create_sheet("cells"), xlwt.Workbook()
    old_sheet = old.add_sheet("cells")
    for index, row in enumerate(rows):
        sheet.append(row)
        for column, entry in enumerate(row):
            old_sheet.write(index, column, entry, xlwt.easyxf(num_format_str="h:mm:ss" if column == 0 else "general"))
    book.save(tmp_path / "new.xlsx")
    old.save(tmp_path / "old.xls")
    frame = pd.DataFrame({"time": TIMES, "a": VALUES[0], "b": VALUES[1]})
    for source in (
        tmp_path / "new.xlsx",
        tmp_path / "old.xls",
        frame,
        frame.set_index("time"),
        frame.set_index("time").T,
        frame.melt("time"),
    ):
        assert_usual(aj.read(source))
    book.copy_worksheet(sheet)
    book.save(tmp_path / "new.xlsx")
    with pytest.raises(aj.DataError, match="sheet="):
        aj.read(tmp_path / "new.xlsx")
    assert_usual(aj.read(tmp_path / "new.xlsx", sheet="cells"))
    sheet["B4"] = "=1+1"
    book.save(tmp_path / "new.xlsx")
    with pytest.raises(aj.DataError, match="B4 holds a formula"):
        aj.read(tmp_path / "new.xlsx", sheet="cells")


@pytest.mark.parametrize(
    ("times", "hours"),
    [
        (["23:30", "0:00", "0:30"], [23.5, 24, 24.5]),
        (["2024-02-01 23:30", "2024-02-02 00:00", "2024-02-02 00:30"], [0, 0.5, 1]),
        (["01/02/2024 23:30", "02/02/2024 00:00", "02/02/2024 00:30"], [0, 0.5, 1]),
    ],
)
def test_clocks_and_dates(read, times, hours):
    np.testing.assert_allclose(read("time,a\n" + "".join(f"{time},1.5\n" for time in times)).times[0], hours)


@pytest.mark.parametrize(("stamp", "shift"), [("start", 20), ("middle", 10), ("end", 0)])
def test_stamps_move_to_the_windows_end(read, stamp, shift):
    np.testing.assert_allclose(
        read(WIDE, time_scale=60, exposure=20, stamp=stamp).times[0], np.array([30, 60, 90]) + shift
    )


def test_several_channels(read):
    wide = read("t,g1,r1,g2,r2\n1,1,2,3,4\n2,5,6,7,8\n", columns={"green": "g*", "red": ["r1", "r2"]})
    long = read("cell,t,green,red\n1,1,1,2\n1,2,5,6\n2,1,3,4\n2,2,7,8\n", value=["green", "red"])
    rows = [
        f"{cell + 1},{t + 1},{name},{wide.values[cell, t, c]}"
        for cell in (0, 1)
        for t in (0, 1)
        for c, name in enumerate(wide.channels)
    ]
    for data in (wide, long, read("\n".join(["cell,t,channel,value", *rows]))):
        assert data.channels == ("green", "red")
        np.testing.assert_array_equal(data.values, [[[1, 2], [5, 6]], [[3, 4], [7, 8]]])


def test_cells_with_their_own_stamps(read):
    data = read("cell,time,y\n1,1.0,5\n1,2.0,6\n2,1.1,7\n2,2.1,8\n", exposure=1)
    np.testing.assert_array_equal(data.times, [[1, 2], [1.1, 2.1]])


def test_repeated_times(read):
    assert read(LONG + "b,0.5,4\n", duplicates="drop").cells == ("a",)
    assert read(LONG + "b,0.5,4\n", duplicates="mean").values[1, 0, 0] == 3


def test_background_is_kept_apart(read):
    data = read("time,a,BG 1,bg2\n1,10,1,3\n2,20,2,6\n", exposure=0.5)
    assert data.cells == ("a",)
    np.testing.assert_array_equal(data.averaged().subtract_background().values.ravel(), [16, 32])
    groups = read("time,a,Background,b,Background\n1,10,1,20,2\n2,10,1,20,2\n")
    with pytest.raises(aj.DataError, match="2 group"):
        groups.subtract_background()
    np.testing.assert_array_equal(groups.subtract_background("right").values[:, 0, 0], [9, 18])
    np.testing.assert_array_equal(groups["b"].subtract_background(0).values[:, 0, 0], [19])
    with pytest.raises(aj.DataError, match="already subtracted"):
        data.subtract_background().subtract_background()
    np.testing.assert_array_equal(
        read("cell,t,y,bg\n1,1,5,1\n1,2,6,2\n2,1,7,4\n").subtract_background().values[:, 0, 0], [4, 3]
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time,a\n", "no numbers"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + b"x" * 50, "neither text"),
        (b"PK\x03\x04 broken", "workbook"),
        (WIDE.replace("3.25", "3.2S"), "line 3, column 2.*'3.2S'"),
        (WIDE.replace("3.25", "1e999"), "line 3, column 2"),
        (WIDE.replace("\n1,", "\nl,"), "line 3, column 1"),
        (WIDE.replace("\n1,", "\n,"), "line 3 has readings but no time"),
        (WIDE + "1.5,7,8\n", "line 4 and line 5.*duplicates="),
        (WIDE.replace(".", ","), "line 2 has 5 fields"),
        (WIDE.replace("3.25", '"3.25'), "line 3.*quotation"),
        ("time;a\n1;1,234\n2;5,678\n", "decimal="),
        ("a,b\n3.1,2\n4.7,1\n9.9,5\n", "interval="),
        ("cell 1,cell 2\n1,2\n2,1\n3,5\n", "interval="),
        (",0,1,2,3\n0,5,6,7,8\n1,5,6,7,9\n2,1,2,3,4\n", "layout="),
        (" \tArea1\tMean1\n1\t5\t6.5\n2\t5\t7.5\n", "columns='Mean"),
        ("cell,time,x,light\n1,1,2,3\n1,2,2,3\n2,1,2,3\n2,2,2,3\n", "value="),
        ("ID,time,light\n1,1,2\n2,1,2\n3,2,2\n4,2,2\n", "no tracks"),
        ("cell,time,light\na,1,2\n,2,2\nb,1,2\n,2,2\n", "line 3.*which cell"),
    ],
    ids=lambda each: repr(each)[:25],
)
def test_what_is_wrong_or_ambiguous_is_refused(read, content, message):
    with pytest.raises(aj.DataError, match=f"cells.csv: .*{message}"):
        read(content)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "cells", "readings", "total"),
    [
        ("hes1_three_experiments.xlsx", 46, 2999, 11304194.482),
        ("hes5_late_starts.xlsx", 54, 2646, 3412.408),
        ("egfp_1079_cells.xlsx", 1079, 194220, 391848525.092),
        ("fiji_multi_measure.txt", 4, 444, 45397.639),
        ("biodare_rows.csv", 64, 5120, 5003.511),
        ("trackmate_spots.csv", 448, 4322, 945437.083),
        ("tecan_spark_blocks.csv", 21, 4 * 1008, 343.8868 + 283.5428 + 24625314 + 5820116),
        ("three_sensors_long.csv", 63, 3843, 3944.1165),
    ],
)
def test_files_from_laboratories(file, cells, readings, total):
    options = {"value": "MEAN_INTENSITY_CH1", "duplicates": "drop"} if "trackmate" in file else {}
    data = aj.read(shared(f"data/lab-files/{file}"), **options)
    assert (len(data), np.isfinite(data.values).sum()) == (cells, readings)
    assert np.nansum(data.values) == pytest.approx(total, abs=1e-3)
    doubts = [doubt.text for doubt in data.doubts if doubt.cell is not None]
    has_late_cells = file.startswith(("hes5", "trackmate"))
    assert ['start="first"' in text for text in doubts] == [True] * has_late_cells
    groups = {"hes1": ("group", [7, 12, 27]), "hes5": ("Cluster", [11, 11, 11, 21]), "thre": ("id", [12, 19, 32])}
    if file[:4] in groups:
        label, sizes = groups[file[:4]]
        assert sorted(np.unique(data.labels[label], return_counts=True)[1]) == sizes


def test_spots_without_tracks_are_refused():
    with pytest.raises(aj.DataError, match="no tracks"):
        aj.read(shared("data/lab-files/imaris_without_tracks.csv"))


def test_a_plate_with_a_blank_in_each_row_of_which_one_grew(tmp_path):
    times, grown = np.arange(10), np.linspace(0.1, 1, 10)
    wells = {"C1": grown, "C2": 2 * grown, "C12": 0 * grown + 0.1, "D1": grown, "D12": 0 * grown + 0.2}
    wells |= {"E1": grown, "E12": 0.8 * grown}
    rows = {"Cycle Nr.": times + 1, "Time [s]": 600 * times} | wells
    (path := tmp_path / "plate.csv").write_text("".join(f"{k},{','.join(map(str, x))}\n" for k, x in rows.items()))
    assert aj.read(path, columns="C*").cells == ("C1", "C2", "C12")
    (doubt,) = aj.read(path, background="*12").doubts
    assert "'E12' changes as much as a cell" in doubt.text
    data = aj.read(path, background="*12", skip="E12")
    assert not data.doubts
    np.testing.assert_allclose(data.subtract_background("all").values[0, :, 0], grown - 0.15)


def test_names_that_repeat_are_a_label(tmp_path):
    (path := tmp_path / "cells.csv").write_text("time,WT,WT,prr79,prr79,bg\n1,1,2,3,4,0\n2,5,6,7,8,0\n")
    assert aj.read(path)[{"name": "prr79"}].values[:, 0, 0].tolist() == [3, 4]
