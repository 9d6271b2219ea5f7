"""Parents and events in a long table, and in a study file."""

import numpy as np
import pandas as pd
import pytest

import aggjax as aj
from aggjax_command import main

TREE = pd.DataFrame(
    {
        "cell": [1, 1, 2, 2, 3, 3],
        "parent": [0, 0, 1, 1, 1, 1],
        "time": [1, 2, 3, 4, 3, 4],
        "light": [10.5, 11.5, 6.5, 7.5, 5.5, 6.25],
    }
)
LINE = pd.DataFrame(
    {"cell": ["a"] * 6, "time": np.arange(1, 7) * 10, "division": [1, 0, 0, 1, 0, 0], "size": [5, 6, 7.5, 4, 5, 6.5]}
)


@pytest.mark.parametrize("founder", [0, -1, None, 1])
def test_a_parent_column_makes_a_pedigree(founder):
    data = aj.read(TREE.assign(parent=[founder] * 2 + [1] * 4), parent="parent", exposure=1)
    assert data.parents == {"2": "1", "3": "1"}
    np.testing.assert_array_equal(data.start, [0, 2, 2])
    assert not data.doubts


def test_mothers_are_looked_for_in_their_own_field_and_need_no_readings():
    table = pd.concat([TREE.assign(field=1), TREE.assign(field=2, light=[np.nan] * 2 + [1.5, 2, 3, 4])])
    data = aj.read(table, parent="parent", exposure=1)
    assert data.lineages == {"1/1": ("1/1", "1/2", "1/3"), "2/1": ("2/2", "2/3")}


@pytest.mark.parametrize("name", ["parent", "ParentID", "mother_track_id"])
def test_a_lineage_table_without_parent_is_a_doubt_that_names_it(name):
    data = aj.read(TREE.rename(columns={"parent": name}), exposure=1, start="first")
    assert data.cells == ("1", "2", "3")
    assert [f"parent={name!r}" in doubt.text for doubt in data.doubts] == [True]
    assert not aj.read(TREE.rename(columns={"parent": name}), exposure=1, start="first", skip=name).doubts


def test_a_cell_with_two_mothers_is_refused():
    with pytest.raises(aj.DataError, match=r"line 7.*'3' the mother '2'"):
        aj.read(TREE.assign(parent=[0, 0, 1, 1, 1, 2]), parent="parent")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [30]),
        ({"time_scale": 0.1}, [3]),
        ({"stamp": "start", "exposure": 10}, [40]),
        ({"after": []}, [10, 40]),
        ({"between": [20, 30]}, []),
    ],
)
@pytest.mark.parametrize("kind", [int, bool])
def test_a_flag_marks_the_first_frame_after_an_event(options, expected, kind):
    data = aj.read(LINE.astype({"division": kind}), events={"division": "division"}, **options)
    times = data.events["division"].times
    np.testing.assert_allclose(times[~np.isnan(times)], expected)
    assert not data.doubts


def test_a_flag_that_comes_before_the_jump_is_a_doubt():
    data = aj.read(LINE.assign(division=[0, 0, 1, 0, 0, 0], size=[5, 6, 7, 3.5, 4, 5]), events={"division": "division"})
    assert "after=[]" in data.doubts[0].text


def test_a_share_on_a_daughters_first_frame_is_that_of_her_birth():
    table = TREE.assign(share=[0, 0, 0, 0, 0.4, 0])
    event = aj.read(table, parent="parent", events={"division": "share"}, after="division").events["division"]
    assert (event.times[2, 0], event.values[2, 0]) == (2, 0.4)


@pytest.mark.parametrize(
    "extra", [{"DV": [0, 7.5, 0, 0, 3.5], "MDV": [1, 0, 1, 1, 0]}, {"DV": [None, 7.5, None, None, 3.5]}]
)
def test_a_row_that_only_gives_a_dose_is_no_reading(extra):
    table = pd.DataFrame({"ID": [1, 1, 1, 2, 2], "TIME": [0, 2, 2, 0, 5], "AMT": [25, 0, 1, 15, 0], **extra})
    data = aj.read(table, events={"dose": "AMT"})
    assert np.nansum(data.values) == 11
    assert np.isfinite(data.values).sum() == 2
    np.testing.assert_array_equal(data.events["dose"].times, [[0, 2], [0, np.nan]])
    np.testing.assert_array_equal(data.events["dose"].values, [[25, 1], [15, np.nan]])
    assert data.start == 0


def test_a_wide_table_takes_events_and_parents_as_they_are():
    table = pd.DataFrame({"time": [1, 2, 3], "a": [5.5, None, None], "b": [None, 2.5, 3.5]})
    data = aj.read(table, parent={"b": "a"}, events={"wash": aj.Event([2.5])}, exposure=1)
    assert data.parents == {"b": "a"}
    assert "event 'wash'" in repr(data)


@pytest.mark.slow
def test_a_study_simulates_lineages_and_fits_them(tmp_path, capsys):
    (tmp_path / "study.toml").write_text(
        '''
[model]
reactions = """
-> X; a
at division: X = binomial(X, 0.5)
at dose: X = X + dose
"""
initial = {X = 100}
observe = {light = {kind = "Integral", signal = "k*X", noise = "Normal(1)"}}
[data]
file = "study-simulate/data.csv"
exposure = 0.25
parent = "parent"
events = {dose = "dose"}
[params]
a = "Free(50)"
k = "Free(1)"
[simulate]
times = {first = 0.25, last = 3, count = 12}
cells = 5
cycle = "Uniform(0.8, 1.4)"
events = {dose = {times = [1.6], values = [40]}}
params = {a = 100, k = 2}
'''
    )
    assert main(["simulate", str(tmp_path / "study.toml")]) == 0
    assert main(["fit", str(tmp_path / "study.toml")]) == 0
    fit = aj.load(tmp_path / "study-fit" / "fit.nc")
    assert len(fit.data.lineages) == 5
    assert abs(fit.params["k"] - 2) < 3.5 * fit.standard_errors["k"]
    capsys.readouterr()
    main(["inspect", str(tmp_path / "study-simulate" / "data.csv"), "--parent", "parent", "--events", "dose"])
    assert "lineages: 5" in capsys.readouterr().out
