"""Which columns of a lab's sheet are cells."""

import numpy as np
import pandas as pd
import pytest
from common import LEVEL, list_oversights

import aggjax as aj

STEPS = np.arange(1.0, 13)


def sheet(*names, **known):
    """The first reading of each named column is its position among them, from 1."""
    noise = np.random.default_rng(0).random((len(names), len(STEPS))) * (STEPS > 1)
    return pd.DataFrame((known or {"Time": STEPS}) | {name: i + 1 + noise[i] for i, name in enumerate(names)})


@pytest.mark.parametrize("summary", ["GFP mean", "St Dev", "Mean ± SD", "n", "GFP_SEM", "Average (a.u.)", "95% CI"])
def test_summaries_beside_numbered_cells_are_left_out(summary):
    assert aj.read(sheet("GFP 1", "GFP 2", summary)).cells == ("GFP 1", "GFP 2")


@pytest.mark.parametrize("names", [("l", "m", "n"), ("Mean 1", "Mean 2", "Mean nucleus"), ("Mean",), ("wt", "ko1")])
def test_cells_that_only_sound_like_summaries_stay(names):
    assert aj.read(sheet(*names)).cells == names


def test_a_wildcard_passes_over_a_summary_but_its_own_name_takes_it():
    table = sheet("GFP 1", "GFP 2", "GFP mean")
    assert aj.read(table, columns="GFP*").cells == ("GFP 1", "GFP 2")
    assert aj.read(table, columns=["GFP*", "GFP mean"]).cells == ("GFP 1", "GFP 2", "GFP mean")


def test_a_column_that_is_not_numbered_like_the_others_is_in_doubt_until_it_is_left_out():
    data = aj.read(sheet("Cell 1", "Dox (ug/ml)", "Cell 2"))
    (doubt,) = list_oversights(LEVEL, data)
    assert doubt.startswith("'Dox (ug/ml)' was read as a cell")
    assert "columns='Cell *'" in doubt
    assert not list_oversights(LEVEL, data[[0, 2]])


@pytest.mark.parametrize("name", ["Hours post dox", "hpi", "min after wash"])
def test_real_times_come_before_frames(name):
    data = aj.read(sheet("Cell 1", Frame=STEPS, **{name: STEPS / 2}))
    assert (data.cells, data.times[0, 0]) == (("Cell 1",), 0.5)


def test_an_unknown_clock_beside_frames_must_be_chosen():
    table = sheet("Cell 1", Frame=STEPS, Laufzeit=STEPS / 2)
    with pytest.raises(aj.DataError, match="'Frame', 'Laufzeit' could each be the time"):
        aj.read(table)
    assert aj.read(table, time="Laufzeit").cells == ("Cell 1",)


def test_channels_are_paired_by_name_and_a_mismatch_is_in_doubt():
    columns = {"g": "GFP*", "r": "RFP*"}
    data = aj.read(sheet("GFP cell1", "GFP cell2", "RFP cell2", "RFP cell1"), columns=columns)
    np.testing.assert_array_equal(data.values[:, 0], [[1, 4], [2, 3]])
    data = aj.read(sheet("GFP cell1", "GFP cell2", "RFP cell1", "RFP cell3"), columns=columns)
    assert "in doubt: 'GFP cell2' was paired with 'RFP cell3'" in repr(data)


def test_a_row_above_the_header_names_the_cells(tmp_path):
    (tmp_path / "two.csv").write_text(",Cell A,,Cell B,\nTime,GFP,RFP,GFP,RFP\n1,1,2,3,4\n2,5,6,7,9\n")
    data = aj.read(tmp_path / "two.csv", columns={"g": "GFP", "r": "RFP"})
    assert data.cells == ("Cell A", "Cell B")
    np.testing.assert_array_equal(data.values[:, 0], [[1, 2], [3, 4]])


@pytest.mark.parametrize(("name", "kept"), [("Cell 2", 1), ("second", 3), ("second", 9)])
def test_a_cell_that_is_marked_as_lost_is_not_dropped_as_text(name, kept):
    table = sheet("Cell 1", name).astype(object)
    table.loc[kept:, name] = "lost"
    with pytest.raises(aj.DataError, match=f"line {kept + 2}, column 3 .* holds 'lost'"):
        aj.read(table)


def long_table(text, tmp_path, **options):
    (tmp_path / "spots.csv").write_text(text.replace(" ", "\n"))
    return aj.read(tmp_path / "spots.csv", **options)


def test_tracks_that_pass_midnight(tmp_path):
    rows = "Track;Time;y 1;23:00;1 1;23:30;2 2;23:30;5 1;00:00;3 2;00:00;6 3;00:30;7 3;01:00;8"
    data = long_table(rows, tmp_path)
    np.testing.assert_array_equal(data.times[0], [23, 23.5, 24, 24.5, 25])
    np.testing.assert_array_equal(np.nansum(data.values[..., 0], axis=0), [1, 7, 9, 7, 8])
    days = " ".join(f"1;{hour % 24}:00;{hour}" for hour in range(20, 50))
    assert long_table(f"Track;Time;y {days}", tmp_path).times[0].tolist() == list(range(20, 50))
    with pytest.raises(aj.DataError, match="fill the whole day"):
        long_table(f"Track;Time;y {days} 2;21:00;1 2;22:00;2", tmp_path)


def test_track_numbers_that_begin_again_in_each_field_of_view(tmp_path):
    rows = "Position;Track;Time;y A;1;30;3 A;1;60;4 A;2;30;2 A;2;60;2 B;1;90;9 B;1;120;8"
    with pytest.raises(aj.DataError, match=r"cell=\['Position', 'Track'\]"):
        long_table(rows, tmp_path)
    assert long_table(rows, tmp_path, cell=["Position", "Track"]).cells == ("A/1", "A/2", "B/1")
    assert not list_oversights(LEVEL, long_table(rows, tmp_path, cell=["Track"]))
    assert "more than one 'Position'" in list_oversights(LEVEL, long_table(rows, tmp_path, cell="Track"))[0]


def test_a_short_long_table(tmp_path):
    rows = "{};Zeit;y 1.1;30;3 1.1;60;4 1.1;90;2 1.10;60;1 1.10;90;5 1.10;120;7"
    assert long_table(rows.format("Spur"), tmp_path).cells == ("1.1", "1.10")
    with pytest.raises(aj.DataError, match="name the column of cells with cell="):
        long_table(rows.format("Baan"), tmp_path)


@pytest.mark.parametrize("cell", [["replicate", "conc"], ["conc", "replicate"]])
def test_conditions_that_name_a_well_together_are_all_labels(tmp_path, cell):
    rows = [f"{copy},{dose},{time},{copy + dose + time}" for copy in (1, 2) for dose in (0, 0.5) for time in range(4)]
    (tmp_path / "wells.csv").write_text("\n".join(["replicate,conc,time,value", *rows]))
    data = aj.read(tmp_path / "wells.csv", cell=cell, start=0)
    assert len(data) == 4
    assert list(data.values[:, 0, 0]) == list(data.labels["replicate"] + data.labels["conc"])


def tracks(**more):
    frames = np.tile(np.arange(1, 9), 2)
    columns = {"Cell": np.repeat(["a", "b"], 8), "Frame": frames, "Signal": np.cos(np.arange(16))}
    return pd.DataFrame(columns | {name: each(frames) for name, each in more.items()}).sample(frac=1, random_state=0)


@pytest.mark.parametrize("name", ["Time_adjusted", "TimeRel", "Adjusted time", "t_norm", "corrected (seconds)"])
@pytest.mark.parametrize("clock", [lambda frame: 2.59 * frame, lambda frame: frame**1.5], ids=["even", "uneven"])
def test_frames_are_not_taken_for_the_time_beside_a_column_named_like_one(name, clock):
    with pytest.raises(aj.DataError, match="could each be the time"):
        aj.read(tracks(**{name: clock}), value="Signal")
    np.testing.assert_allclose(aj.read(tracks(**{name: clock}), value="Signal", time=name).times[0], clock(np.r_[1:9]))
    for counter in ("Frame", " "):
        with pytest.raises(aj.DataError, match="could each be the time"):
            aj.read(sheet("Cell 1", **{counter: STEPS, name: clock(STEPS)}))


def test_an_unknown_clock_beside_the_frames_of_a_long_table_is_a_doubt():
    (doubt,) = aj.read(tracks(Laufzeit=lambda frame: frame / 4), value="Signal").doubts
    assert "'Laufzeit' rises evenly too" in doubt.text
    others = {"Age": lambda frame: frame - 1, "Area": lambda frame: frame**2, "Rise time": np.sin}
    assert not aj.read(tracks(**others), value="Signal").doubts
