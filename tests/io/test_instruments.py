"""Files as plate readers and trackers write them."""

import bz2
import gzip
import lzma
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import aggjax as aj
from aggjax.io.tables import cell_columns, sources

TABLES = Path(__file__).with_name("tables")
GFP, RFP = "Time,A1,A2\n1,11,12\n2,13,14\n", "Time,A1,A2\n1.5,21,22\n2.5,23,24\n"


@pytest.mark.parametrize(
    ("file", "options", "cells", "totals"),
    [
        ("stacked_rows", {}, 2, {"Density": 1.33, "Light": 6410}),
        ("stacked_columns", {}, 2, {"Density": 0.86, "Light": 4060}),
        ("temperature_column", {}, 6, {None: 11115}),
        ("stopped_run", {}, 2, {None: 4060}),
        ("rows_after_metadata", {"layout": "rows", "interval": 1, "skip": [1, 2]}, 3, {None: 226}),
        ("cellprofiler_object_number", {"value": "Intensity_MeanIntensity_GFP"}, 2, {None: 3.16}),
        ("rows_two_labels", {}, 3, {None: 18}),
        ("lumicycle_baseline", {"time": "Time (days)", "time_scale": 24}, 1, {None: 867}),
        ("well_O2", {}, 6, {None: 693}),
        ("well_O2_rows", {}, 4, {None: 462}),
        ("same_title_blocks", {}, 4, {"Glow": 1872, "Density": 96}),
        ("same_title_blocks", {"block": "Glow"}, 4, {None: 1872}),
        ("same_title_blocks", {"block": [0, 1], "join": "cells"}, 4, {None: 1872}),
        ("same_title_blocks", {"block": {"light": "Glow", "size": [2, 3]}}, 4, {"light": 1872, "size": 96}),
        ("rows_with_settings", {}, 3, {None: 258}),
        ("minutes_then_hours.tsv", {}, 2, {None: 102}),
        ("twelve_hour_clock", {}, 2, {None: 60}),
        ("am_pm", {}, 2, {None: 60}),
        ("hours_and_minutes", {}, 2, {None: 96}),
        ("date_and_elapsed.tsv", {}, 2, {None: 12.6}),
        ("channels_no_gap", {"join": "channels"}, 2, {"Density": 1.5, "Glow": 960}),
        ("channels_no_gap", {"block": {"size": 0, "light": 1}}, 2, {"size": 1.5, "light": 960}),
        ("channel_in_first_column", {}, 3, {"Raw Data (green)": 999, "Raw Data (blue)": 4599}),
        ("labels_below", {}, 3, {None: 999}),
        ("plate_for_each_time.txt", {}, 6, {None: 648}),
        ("long_then_plates.txt", {}, 2, {None: 906}),
    ],
)
def test_tables_as_instruments_write_them(file, options, cells, totals):
    data = aj.read(TABLES / (file if "." in file else f"{file}.csv"), **options)
    assert (len(data), data.doubts) == (cells, ())
    assert dict(zip(data.channels or [None], np.nansum(data.values, axis=(0, 1)), strict=True)) == pytest.approx(totals)
    assert not np.isnan(data.values).all(axis=(0, 2)).any()


def test_a_whole_plate():
    data = aj.read(TABLES / "stacked_rows_96_wells.csv")
    assert data.values.shape[::2] == (96, 3)


def test_cellprofilers_objects_are_not_tracks():
    table = pd.read_csv(TABLES / "cellprofiler_object_number.csv")
    np.testing.assert_array_equal(aj.read(table).values[..., 0], [[0.11, 0.12, 0.14], [0.91, 0.93, 0.95]])
    with pytest.raises(aj.DataError, match="no tracks"):
        aj.read(table.iloc[:, :3])


def test_metadata_before_the_readings_is_in_doubt():
    path = TABLES / "rows_after_metadata.csv"
    for source in (path, pd.read_csv(path)):
        (doubt,) = aj.read(source, layout="rows", interval=1).doubts
        assert "skip=[1, 2]" in doubt.text


def test_a_frames_column_labels_are_never_readings():
    frame = pd.DataFrame([[5, 6, 7], [8, 9, 11]], columns=["0.1", "1.1", "2"])
    np.testing.assert_array_equal(aj.read(frame, layout="rows", interval=1).values[..., 0], frame)
    np.testing.assert_array_equal(aj.read(frame, interval=1).values[..., 0], frame.T)


def test_stacked_tables_are_channels_groups_or_later_times(read):
    data = read(f"GFP\n{GFP}\nGain,100\nRFP\n{RFP}")
    assert data.channels == ("GFP", "RFP")
    np.testing.assert_array_equal(data.values[0].T, [[11, np.nan, 13, np.nan], [np.nan, 21, np.nan, 23]])
    assert "left out as above the table: 'line 6' (1 numbers)" in repr(data)
    assert read(f"GFP\n{GFP}RFP\n{RFP}", block={"light": "RFP"}).channels == ("light",)
    assert read(f"GFP\n{GFP}RFP\n{RFP}", block=1).values.sum() == 90
    groups = read(f"wt\n{GFP}ko\n{GFP}", join="cells")
    assert groups.labels["group"].tolist() == ["wt", "wt", "ko", "ko"]
    assert read(f"wt\n{GFP}ko\n{GFP.replace('A', 'B')}").cells == ("A1", "A2", "B1", "B2")
    assert read(f"{GFP}Time,A2,A1\n3,16,15\n").values[0, :, 0].tolist() == [11, 13, 15]
    for text, message in {GFP + RFP: "join=", f"{GFP}\n{RFP[11:]}": "repeat the header"}.items():
        with pytest.raises(aj.DataError, match=message):
            read(text)


def test_sheets_are_channels(tmp_path):
    book = openpyxl.Workbook()
    for title, text in {"GFP": GFP, "RFP": RFP}.items():
        sheet = book.create_sheet(title)
        for line in text.split():
            sheet.append(line.split(","))
    book.save(tmp_path / "plate.xlsx")
    assert aj.read(tmp_path / "plate.xlsx", sheet=["GFP", "RFP"]).channels == ("GFP", "RFP")
    data = aj.read(tmp_path / "plate.xlsx", sheet={"red": "RFP", "green": 1})
    assert (data.channels, np.nansum(data.values, axis=(0, 1)).tolist()) == (("red", "green"), [90, 50])


@pytest.mark.parametrize("level", range(1, 10))
def test_bzip2_at_any_level(read, level):
    assert read(bz2.compress(GFP.encode(), level)).values.sum() == 50


def test_compressed_files(tmp_path, monkeypatch):
    (tmp_path / "a.gz").write_bytes(gzip.compress(GFP.encode() + b"\n" * 2000))
    (tmp_path / "a.xz").write_bytes(lzma.compress(GFP.encode() + b"\n" * 2000))
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("run/plate.csv", GFP + "\n" * 2000)
        archive.writestr("__MACOSX/._plate.csv", "")
    paths = list(tmp_path.iterdir())
    assert [aj.read(path).values.sum() for path in paths] == [50] * 3
    (tmp_path / "cut.gz").write_bytes(gzip.compress(GFP.encode())[:-9])
    with pytest.raises(aj.DataError, match="cannot be unpacked"):
        aj.read(tmp_path / "cut.gz")
    monkeypatch.setattr(sources, "MAX_BYTES", 1000)
    for path in paths:
        with pytest.raises(aj.DataError, match="unpacks to more"):
            aj.read(path)


@pytest.mark.parametrize(
    "text",
    [
        "Plate 1\nwell,drug,dose\nA02,x,5\nA01,none,0\nB1,y,9\n",
        "drug,1,2,3\nA,none,x,\nB,y,,\n\ndose\n,1,2,3\nA,0,5,\nB,9,,\n",
    ],
)
def test_plate_maps(read, tmp_path, text):
    (tmp_path / "map.csv").write_text(text)
    labels = read(GFP, labels=tmp_path / "map.csv").labels
    assert {name: x.tolist() for name, x in labels.items()} == {"drug": ["none", "x"], "dose": [0, 5]}
    with pytest.raises(aj.DataError, match="no entry for 'C2'"):
        read(GFP.replace("A2", "C2"), labels=tmp_path / "map.csv")


def test_a_plate_map_may_spell_micro_with_the_other_letter(read):
    frame = pd.DataFrame({"well": ["5 \u03bcM", "0 \u03bcM"], "dose": [5, 0]})
    assert read("time,0 \u00b5M,5 \u00b5M\n1,2,3\n2,4,7\n", labels=frame).labels["dose"].tolist() == [0, 5]


def test_plate_maps_in_memory(read):
    frame = pd.DataFrame({"well": ["A2", "A1"], "dose": [5, 0]})
    for labels in (frame, frame.set_index("well"), frame.set_index("well")["dose"], {"dose": {"A2": 5, "A1": 0}}):
        assert read(GFP, labels=labels).labels["dose"].tolist() == [0, 5]


def test_a_number_without_a_role_is_an_error(read, monkeypatch):
    monkeypatch.setattr(cell_columns, "_guess_cells", lambda block, columns: columns[1:])
    with pytest.raises(aj.DataError, match="number on line 2, column 2 is no reading"):
        read(GFP)


def test_an_export_with_sizes_intensities_and_the_incubator(read):
    names = "Time::Relative Time!!R,C1_R1_Area::a,C1_R1_IntensityMean::a,Event.Incubation.Channel1Temperature::b"
    text = f"{names}\n0,1.7,170,37.2\n1.2,1.8,180,37.1\n2.1,1.7,160,37.2\n"
    data = read(text)
    assert data.times.tolist() == [[0, 1.2, 2.1]] * 2
    assert ["Both sizes" in doubt.text for doubt in data.doubts] == [True]
    assert not read(text, columns="*Mean*").doubts
    with pytest.raises(aj.DataError, match="A position is '#0'"):
        read(text, time="0")


@pytest.mark.parametrize(
    "text",
    [
        "time,a,b,c,blank\n6,1,2,9,0.1\n12,3,4,,0.2\n18,5,6,,0.3\n24,7,8,,0.4\n",
        "cell,time,y\na,6,1\nb,6,2\nc,6,9\na,12,3\nb,12,4\na,18,5\nb,18,6\na,24,7\nb,24,8\n",
    ],
)
def test_a_span_of_times_is_kept_and_the_rest_is_listed(read, text):
    data = read(text, time_scale=1 / 60, between=[0.2, 0.3], exposure=0.1)
    assert data.values[..., 0].tolist() == [[3, 5], [4, 6]]
    assert data.start == pytest.approx(0.1)
    assert "outside between=: 'earlier times', 'later times'" in repr(data)
    assert "having no reading: 'c'" in repr(data)
    if "blank" in text:
        np.testing.assert_allclose(data.subtract_background().values[0, :, 0], [2.8, 4.7])
    assert read(text, between=(20, np.inf)).values.ravel().tolist() == [7, 8]
    for between, message in (([30, 40], "run from 6 to 24"), ([9, 7], "first and a last"), (5, "first and a last")):
        with pytest.raises(aj.DataError, match=message):
            read(text, between=between)
    with pytest.raises(aj.DataError, match="between="):
        data[:, 1:]


def test_skip_settles_two_clocks_and_hours_are_not_divided_in_silence(read):
    text = "Time,t,A1,A2\n0:30:00,30,1,2\n1:00:00,60,3,5\n1:30:00,90,4,7\n"
    for options in ({"skip": "t"}, {"skip": "Time", "time_scale": 1 / 60}):
        data = read(text, **options)
        np.testing.assert_allclose(data.times, [[0.5, 1, 1.5]] * 2)
        assert not data.doubts
    assert "read as hours already" in read(text, time="Time", time_scale=1 / 60).doubts[0].text
    assert not read(text, time="Time", time_scale=60).doubts


@pytest.mark.parametrize("suffix", ["SD", "SEM", "(SE)", "(Std Dev)", "(Std Err Img)", "StdErr", "Std. Error"])
def test_a_wells_own_error_is_no_cell(read, suffix):
    text = f"Time,: B2,: B3,: B2 {suffix},: B3 {suffix}\n1,5,6,0.1,0.2\n2,7,9,0.3,0.4\n"
    for options in ({}, {"columns": ": B*"}):
        data = read(text, labels=pd.DataFrame({"well": ["B3", "B2"], "dose": [1, 0]}), **options)
        assert data.values[..., 0].tolist() == [[5, 7], [6, 9]]
        assert data.labels["dose"].tolist() == [0, 1]
        assert not data.doubts


@pytest.mark.parametrize(
    ("names", "cells", "doubts"),
    [
        ("GFP,RFP,GFP SD", 2, 0),
        ("GFP,RFP,Std Err", 2, 0),
        ("Mean B2,SD B2,Mean B3", 2, 0),
        ("Cell 1,Cell 2,B2 SD", 3, 1),
        ("Sample 1,Std 1,Std 2", 3, 0),
    ],
)
def test_errors_are_told_from_standards(read, names, cells, doubts):
    data = read(f"Time,{names}\n1,5,6,1\n2,7,9,3\n")
    assert (len(data), len(data.doubts)) == (cells, doubts)


def test_a_plates_column_is_chosen_by_a_question_mark(read):
    text = "time,cycle_num,A1,A11,B1\n0,1,5,6,7\n9,2,8,9,3\n"
    assert read(text).cells == ("A1", "A11", "B1")
    assert read(text, columns="?1").cells == ("A1", "B1")


def test_a_row_of_unlike_units_is_no_label_and_a_position_may_be_text(read):
    text = 'Time;Count;Area;Share\n;"#";"µm²";"%"\n1;1;77,5;7,5\n2;1;70,5;6,5\n'
    assert not read(text).labels
    assert read(text, columns="#2").cells == ("Area",)


def test_a_column_named_background_is_doubted_where_another_was_chosen(read):
    text = "time,A1,A2,Background\n0,5,1,1\n9,8,2,1\n"
    assert ["'Background' is named like" in each.text for each in read(text, background="A2").doubts] == [True]
    assert not read(text, background="A2", skip="Background").doubts
    assert not read(text, background=["A2", "Background"]).doubts
