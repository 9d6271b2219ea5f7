"""Plates of every size, and what plate readers write around them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import aggjax as aj
from aggjax.io.tables.wells import ROWS

TABLES = Path(__file__).with_name("tables")
TIMES = [0, 10, 20]


def list_wells(rows, columns, form="{}{}"):
    return [form.format(row, column) for row in rows for column in columns]


def lay_out(wells, layout):
    values = 7 * np.arange(len(wells))[:, None] + np.array([3, 1, 4])
    table = pd.DataFrame(values, wells, TIMES)
    if layout == "long":
        return table.stack().rename_axis(["Well", "Time"]).rename("y").to_csv(), table
    text = table.T.to_csv(index_label="Time") if layout == "columns" else table.to_csv(index_label=layout)
    return text, table


@pytest.mark.parametrize("layout", ["columns", "long", "Well", "Time"])
@pytest.mark.parametrize(
    "wells",
    [
        list_wells(ROWS[:16], range(1, 25)),
        list_wells(ROWS, range(1, 49)),
        list_wells(ROWS[12:], (1, 2), "{}{:02}"),
        list_wells("NO", (1, 2), "{}{} GFP"),
        list_wells("T", (1, 2, 3)),
        list_wells("XY", (1, 2)),
        ["O2", "P2"],
        ["O2"],
    ],
    ids=lambda wells: f"{wells[0]} to {wells[-1]}",
)
def test_no_well_is_taken_for_something_else(read, layout, wells):
    text, table = lay_out(wells, layout)
    data = read(text)
    assert (sorted(data.cells), data.doubts) == (sorted(wells), ())
    np.testing.assert_array_equal(data[wells].values[..., 0], table)
    assert data.times[0].tolist() == TIMES


def test_oxygen_is_told_from_the_well(read):
    def read_names(names, **options):
        rows = (f"{time}," + ",".join(str(time + i) for i, _ in enumerate(names.split(","))) for time in (1, 5))
        data = read("\n".join([f"Time,{names}", *rows]), **options)
        return data.cells, len(data.doubts)

    assert read_names("O2 [%],O1,O2") == (("O1", "O2"), 0)
    assert read_names("CO2,O2,O1,O2") == (("O1", "O2"), 0)
    assert read_names("O2,CO2,A1,A2") == (("A1", "A2"), 0)
    assert read_names("O2,Cell 1,Cell 2") == (("Cell 1", "Cell 2"), 0)
    assert read_names("N2,O2,P2", columns="?2") == (("N2", "O2", "P2"), 0)
    assert read_names("A1,A2,O2") == (("A1", "A2", "O2"), 1)
    assert read_names("A1,A2,O2", skip="O2") == (("A1", "A2"), 0)
    assert read_names("A1,A2,O2", columns=["*", "O2"]) == (("A1", "A2", "O2"), 0)


def test_the_last_well_of_each_stacked_table_is_kept(read):
    table = "Time,0,10\nN2,1,2\nO2,3,4\n"
    assert read(f"GFP\n{table}\nRFP\n{table}").values.shape == (2, 2, 2)


def test_a_drawn_map_of_1536_wells(read, tmp_path):
    (tmp_path / "map.csv").write_text("dose,1,2\nZ,1,2\nAA,3,4\n")
    assert read("Time,Z02,AA01\n1,5,6\n2,7,9\n", labels=tmp_path / "map.csv").labels["dose"].tolist() == [2, 3]


def test_an_overflow_is_missing_and_in_doubt_until_it_is_left_out():
    data = aj.read(TABLES / "overflow.csv")
    assert (np.isfinite(data.values).sum(), np.nansum(data.values)) == (6, 160460)
    assert ["censored" in doubt.text for doubt in data.doubts] == [True]
    assert not data["A1"].doubts
    assert not aj.read(TABLES / "overflow.csv", between=[0, 0.4]).doubts


@pytest.mark.parametrize("layout", ["columns", "long", "Well"])
@pytest.mark.parametrize("word", ["OVRFLW", "OVER", "Overflow", "#SAT", "Range?", "*****", ">4.0", "<0.01", "INVALID"])
def test_every_word_for_it(read, layout, word):
    text, table = lay_out(["A1", "A2", "A3"], layout)
    data = read(text.replace("17", word).replace("15", word).replace("18", word).replace("11", word))
    np.testing.assert_array_equal(data.values[..., 0], table.replace(11, np.nan)[:2])
    (doubt,) = data.doubts
    assert f"4 reading(s) of 'A2', 'A3' are {word!r}" in doubt.text


def test_such_a_word_may_be_a_label(read):
    data = read("cell,age,time,y\na,<5,1,3\na,<5,2,4\nb,>5,1,5\nb,>5,2,7\n")
    assert (data.labels["age"].tolist(), data.doubts) == (["<5", ">5"], ())


@pytest.mark.parametrize(
    "appendix",
    [
        "\nWavelength,485,520\nGain,80\n",
        "Settings\nGain,80\nWavelength,485,520\n",
        "\nLayout\n,1,2,3,4\nA,5,5,0,0\nB,1,1,2,2\n",
        "\n<>,1,2\nA,x,y\n",
    ],
)
@pytest.mark.parametrize("indent", ["", ","])
def test_settings_and_maps_are_no_readings(read, appendix, indent):
    rows = "Cycle,1,2,3,4\nPlate,1,1,1,1\nTime,0,5,10,15\nA1,1,2,3,4\nA2,5,6,7,8\n"
    columns = "".join(indent + line + "\n" for line in ["Time,A1,A2", "0,1,5", "5,2,6", "10,3,7", "15,4,8"])
    # Words in the column of times, with no gap before them, are refused as mistyped times.
    for table in [rows] + [columns] * (appendix.startswith("\n") or bool(indent)):
        data = read(table + appendix)
        assert (data.cells, data.values.sum()) == (("A1", "A2"), 36)


def test_cells_after_a_gap_or_a_title_stay(read):
    assert read("Time,0,5,10,15\nA1,1,2,3,4\nA2,,,,\n\nTreated\nB1,5,6,,\n").cells == ("A1", "B1")
    assert read("Time,0,5,10,15\nwt 1,1,2,3,4\n\nko 1,5,6,,\n").cells == ("wt 1", "ko 1")
    assert read("Time,0,5,10,15\nred,1,2,3,4\ngreen,,,,\nblue,5,,,\n").cells == ("red", "blue")
    assert read("Time,a,b\n1,1,2\n2,3,4\nnote,dox added,medium changed\n3,5,6\n").values.sum() == 21


def test_times_that_begin_again_are_refused_with_advice_that_works():
    with pytest.raises(aj.DataError, match=r"line 8.*join='channels'.*join='cells'") as refusal:
        aj.read(TABLES / "channels_no_gap.csv")
    assert "mean" not in str(refusal.value)
    assert len(aj.read(TABLES / "channels_no_gap.csv", join="cells")) == 4


@pytest.mark.parametrize(
    "text",
    [
        "Read,Time,A1,A2\ng,0,1,2\ng,9,3,4\nr,0,5,6\nr,9,7,8\n",
        "Read,Time,A1,A2\ng,0,1,2\nr,0,5,6\ng,9,3,4\nr,9,7,8\n",
        "Read,Time,A1,A2\ng,0,1,2\n,9,3,4\nr,0,5,6\n,9,7,8\n",
        "Time,Channel,a,b\n0,g,1,2\n1,r,5,6\n9,g,3,4\n10,r,7,8\n",
        ",g,g,r,r\nTime,0,9,0,9\nA1,1,3,5,7\nA2,2,4,6,8\n",
    ],
)
def test_channels_under_one_header(read, text):
    data = read(text)
    assert (len(data), data.channels, data.doubts) == (2, ("g", "r"), ())
    assert np.nansum(data.values, axis=1).tolist() == [[4, 12], [6, 14]]


def test_a_column_that_may_name_groups_is_not_taken_for_channels_in_silence(read):
    text = "{},Time,Cell 1,Cell 2\nwt,0,1,2\nwt,9,3,4\nko,0,5,6\nko,9,7,8\n"
    with pytest.raises(aj.DataError, match="join='cells'"):
        read(text.format("Genotype"))
    assert "join='cells'" in read(text.format("Kind")).doubts[0].text
    assert read(text.format("Kind"), join="cells").labels["group"].tolist() == ["wt", "wt", "ko", "ko"]


def test_labels_below_the_readings(read):
    labels = aj.read(TABLES / "labels_below.csv").labels
    assert (labels["Sample IDs"].tolist(), labels["Dilutions"].tolist()) == (["p", "p", "q"], [10, 10, 100])
    labels = read("Time,a,b\n1,1,2\n2,3,4\nstrain,wt,ko\ndose,5,50\nMean,2,3\n").labels
    assert {name: x.tolist() for name, x in labels.items()} == {"strain": ["wt", "ko"], "dose": [5, 50]}


@pytest.mark.parametrize(
    ("plate", "hours"),
    [
        ("Time [s],{s}\nTemp. [°C],37\n<>,1,2\nA,1{i},2{i}\nB,3{i},4{i}\n\n", 1 / 3600),
        ("Cycle {i} ({i} h 0 min)\n,1,2\nA,1{i},2{i}\nB,3{i},4{i}\n", 1),
        ("Time: {i}:00:00\n\n,1,2\nA,1{i},2{i}\nB,3{i},4{i}\n\n", 1),
        ("{i}:00:00,1,2\nA,1{i},2{i}\nB,3{i},4{i}\n", 1),
    ],
)
def test_a_plate_for_each_time(read, plate, hours):
    data = read("Reader,7\n\n" + "".join(plate.format(i=i, s=3600 * i) for i in range(3)), time_scale=hours)
    assert (data.cells, data.doubts) == (("A1", "A2", "B1", "B2"), ())
    np.testing.assert_allclose(data.times[0], [0, 1, 2])
    np.testing.assert_array_equal(data.values[..., 0], np.array([[10], [20], [30], [40]]) + np.arange(3))


def test_plates_without_letters_keep_their_empty_rows_and_may_lie_side_by_side(read):
    plate = "0:0{i},37,1{i},2{i},,5{i},6{i}\n,,,,,,\n,,3{i},,,7{i},\n\n"
    text = "Time,Temperature,1,2,,1,2\n" + "".join(plate.format(i=i) for i in range(3))
    with pytest.raises(aj.DataError, match="join='channels'"):
        read(text)
    data = read(text, join="channels")
    assert data.cells == ("A1", "A2", "C1")
    assert data.values[:, 2].tolist() == [[12, 52], [22, 62], [32, 72]]


def test_a_list_of_tracks_is_in_doubt(read):
    for data in (aj.read(TABLES / "lineage_table.txt"), read("L B E P\n1 0 3 0\n2 4 9 1\n3 4 8 1\n")):
        assert ["time=0" in doubt.text for doubt in data.doubts] == [True]
    assert read("1 0 3 0\n4 4 9 1\n7 4 8 1\n10 9 12 7\n").doubts
    assert not aj.read(TABLES / "lineage_table.txt", time=0).doubts
    assert not read("week,a,b\n1,3,0\n2,4,9\n3,4,8\n").doubts


def test_a_plate_of_results_below_the_table_is_no_doubt(read):
    bare = "".join(",".join(str((row * column) % 5) for column in range(1, 13)) + "\n" for row in range(1, 9))
    lettered = ",1,2\nA,5,6,Max V\n,0.9,0.8,R2\n,3,4,Lag\nB,5,6,Max V\n"
    for plate in (bare, lettered):
        data = read(f"Well,Time,y\nA1,0,1\nA2,0,2\nA1,5,3\nA2,5,4\n\nResults\n{plate}")
        assert (data.values.sum(), data.doubts) == (10, ())
    rows = zip(["", *ROWS[:8]], [",".join(map(str, range(1, 13))), *bare.split()], strict=True)
    data = read("Time,A1,A2\n0,1,2\n5,3,4\n\n" + "".join(f"{letter},{row}\n" for letter, row in rows))
    assert (data.values.sum(), data.doubts) == (10, ())


def test_lettered_cells_at_counted_times_are_no_plate(read):
    data = read("Time:,9:11 AM\nGain,80\n\n,1,2,3\nA,5,2,7\nB,4,8,6\n")
    assert (data.cells, data.times[0].tolist()) == (("A", "B"), [1, 2, 3])


def test_a_plates_barcode_is_no_cell_and_a_cell_may_be_called_over(read):
    assert read("Time,0,5\nPlate,1,1\nBarcode,0,0\nA1,1,2\n").cells == ("A1",)
    assert read("over,1.5,2,3\nunder,3,5,6\n", interval=1).cells == ("over", "under")


@pytest.mark.parametrize("dirty", ["50", "5 nM"])
def test_one_dirty_entry_of_a_label_is_named(read, dirty):
    rows = [f"{cell},{time},{dose},{time**2 + dose}" for cell, dose in (("a", 5), ("b", 7)) for time in range(4)]
    text = "\n".join(["cell,time,dose,y", *rows]).replace("a,2,5", f"a,2,{dirty}")
    place = f"line 4, column 3 holds '{dirty}' where its cell has '5'"
    with pytest.raises(aj.DataError, match=place):
        read(text)
    assert [place in doubt.text for doubt in read(text, value="y").doubts] == [True]
    assert not read(text, skip="dose").doubts
