"""Stamps and exposures by channel, and windows that overlap."""

import numpy as np
import pandas as pd
import pytest

import aggjax as aj
from aggjax.model.oversights import find_oversights
from aggjax_command import main

NAN = np.nan
VALUES = {"light": [[1, 2, 3], [4, 5, 6]], "spots": [[7, 8], [9, 10]]}
TIMES = {"light": [0.1, 0.2, 0.1 + 0.2], "spots": [0.15, 0.3]}


def own():
    return aj.Data(VALUES, TIMES, exposure={"light": 0.1})


def test_channels_lie_on_the_union_of_their_stamps():
    data = own()
    np.testing.assert_allclose(data.times[0], [0.1, 0.15, 0.2, 0.3])
    np.testing.assert_array_equal(data.values[0].T, [[1, NAN, 2, 3], [NAN, 7, NAN, 8]])
    np.testing.assert_array_equal(data.exposure[0].T, [[0.1, NAN, 0.1, 0.1], [NAN, 0, NAN, 0]])
    assert "10 reading(s), 0 missing" in repr(data)
    assert "0.1 for 'light', none for 'spots'" in repr(data)


def test_selecting_combining_and_averaging_keep_each_channels_windows():
    data = own()
    other = aj.Data({"spots": [1], "light": [2]}, {"spots": [5], "light": [4]}, exposure={"light": 2})
    joined = aj.combine([data[1], other])
    np.testing.assert_array_equal(joined.exposure[0], data.exposure[1])
    np.testing.assert_array_equal(joined.exposure[1, :2].T, [[2, NAN], [NAN, 0]])
    np.testing.assert_allclose(data.averaged().values[0].T, [[10, NAN, 20, 30], [NAN, 7, NAN, 8]])


def test_channels_that_agree_are_plain_data():
    data = aj.Data({"a": [1, 2], "b": [3, 4]}, {"a": [1, 2], "b": [1, 2]}, exposure={"a": 1, "b": 1})
    np.testing.assert_array_equal(data.exposure, [[1, 1]])


def test_a_mapping_that_names_the_cells_means_cells():
    data = aj.Data({"a": [[1], [2]], "b": [[3], [4]]}, {"b": [7], "a": [5]}, cells=["a", "b"])
    np.testing.assert_array_equal(data.times, [[5], [7]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposure": {"ligth": 0.1}}, "'ligth', which is neither a channel nor a cell.*'light'"),
        ({"times": {"light": [1, 2, 3]}}, "In channel 'spots': times has no entry"),
        ({"times": TIMES | {"spots": [2, 1]}}, "In channel 'spots': Reading 2 has time 1"),
        ({"times": TIMES | {"spots": [1, NAN]}}, "In channel 'spots': Reading 2 of cell 'cell_1' has a value but no"),
        ({"exposure": {"light": -1}}, "In channel 'light': Reading 1 of cell 'cell_1' has exposure -1"),
        ({"exposure": {"light": 0.2}}, "In channel 'light'.*overlaps.*overlap=True"),
        ({"exposure": {"light": 0.1}, "start": 0.05}, "In channel 'light'.*before the start"),
        ({"times": [1, 2, 3]}, "same shape.*mapping from each channel"),
        ({"overlap": "yes"}, "overlap must be True or False"),
    ],
)
def test_slips_are_refused_by_channel(options, message):
    with pytest.raises(aj.DataError, match=message):
        aj.Data(VALUES, **{"times": TIMES} | options)


def test_a_channel_that_aggregates_needs_its_own_exposure():
    observe = {"light": aj.Snapshot("P"), "spots": aj.Integral("P")}
    with pytest.raises(aj.DataError, match="'spots' aggregates over an exposure, but none was given"):
        aj.log_likelihood(aj.Model(aj.SDE({"P": 0}), initial={"P": 1}, observe=observe), own(), {})


def test_too_many_open_windows_are_refused_with_the_limit():
    with pytest.raises(aj.DataError, match=r"1000 windows are open at once, and the limit is 40.*one reading in 25"):
        aj.Data(np.ones(5000), np.arange(5000), exposure=1000, overlap=True)


def test_frames_that_were_stamped_to_a_few_digits_need_no_more_segments():
    times = np.round(np.arange(19, 109) / 3, 3)
    schedule = aj.Data(np.ones(90), times, exposure=6.33, overlap=True).setup.schedule
    assert len(schedule.start) == 108
    assert len(schedule.windows_of("any").shares) == 19


@pytest.mark.parametrize(("stamp", "last"), [("end", [2, 3]), ("start", [3, 3.5])])
def test_a_tables_channels_have_their_own_exposures(stamp, last):
    table = pd.DataFrame({"cell": "a", "time": [1, 1.5, 2, 3], "red": [1, NAN, 2, NAN], "blue": [NAN, 5, NAN, 6]})
    data = aj.read(table, value=["red", "blue"], exposure={"red": 1, "blue": 0.5}, stamp=stamp)
    is_read = np.isfinite(data.values[0])
    assert [data.times[0, own].max() for own in is_read.T] == last
    assert data.exposure[0][is_read].sum() == 3


def test_zeros_from_a_promoter_that_is_off_are_no_lost_cell():
    network = aj.ReactionNetwork("off -> on; off\non -> off; on\nload: on -> on + P; 9*on\nP -> ; P\noff = 1; on = 0")
    data = aj.Data([[900.5, 800.1, 0, 0, 0, 0, 700.2]], np.arange(1, 8), exposure=1)

    def list_codes(channel):
        return [
            each.code for each in find_oversights(aj.Model(network, initial={"P": 0}, observe={"y": channel}), data)
        ]

    assert list_codes(aj.Count("100*load", aj.noise.Normal(9))) == []
    assert list_codes(aj.Integral("900*on", aj.noise.Normal(9))) == []
    assert list_codes(aj.Integral("100*P", aj.noise.Normal(9))) == ["zeros_for_missing"]


STUDY = """
[model]
reactions = "make: -> P; c\\nP -> ; d*P"
initial = "stationary"
observe.made = { kind = "Count", signal = "make", noise = "Outliers(Normal(2), 0.01, 50)", weights = [1, 0.5] }
observe.level = { kind = "Snapshot", signal = "P", noise = "NegativeBinomial(200)" }

[data]
file = "study-simulate/data.csv"
exposure = { made = "1/1" }
overlap = true
value = ["made", "level"]

[params]
c = "LogNormal(4, 1)"
d = "LogNormal(0, 1)"

[report]
figures = false

[simulate]
times = { made = { first = 1, last = 10, count = 19 }, level = [0.7, 3.2, 6.1, 9.9] }
cells = 12
params = { c = 80, d = 0.5 }
"""


@pytest.mark.slow
def test_a_study_file_says_all_of_it(tmp_path):
    study = tmp_path / "study.toml"
    study.write_text(STUDY)
    assert main(["simulate", str(study)]) == main(["fit", str(study)]) == 0
    fit = aj.load(tmp_path / "study-fit" / "fit.nc")
    assert np.isfinite(fit.data.values).sum(axis=1)[0].tolist() == [19, 4]
    assert abs(fit.params["c"] - 80) < 3 * fit.standard_errors["c"]
    assert abs(fit.params["d"] - 0.5) < 3 * fit.standard_errors["d"]
