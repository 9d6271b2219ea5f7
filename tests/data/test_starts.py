"""Cells that begin at different times, and clocks that begin far from zero."""

import jax
import numpy as np
import pandas as pd
import pytest
from common import list_oversights
from scipy import stats

import aggjax as aj
from aggjax.cli.study import Study
from aggjax.io.descriptions import build_data, describe_data

NAN = np.nan
TIMES = np.arange(1.0, 9)
VALUES = np.array([[5, 6, 7, 8, 7, 6, 5, 4], [NAN, NAN, NAN, NAN, 3, NAN, 5, 6], [NAN, 2, 3, 4, 5, 6, NAN, NAN]])
TRACKS = pd.DataFrame({"cell": list("aaabbb"), "time": [0, 1, 2, 10, 11, 12], "y": [5.0, 6, 7, 5, 6, 7]})


def tracks(**options):
    return aj.Data(VALUES, TIMES, cells=["a", "b", "c"], **options)


def births(channel):
    observe = {"y": channel("P", aj.noise.Normal(1))}
    return aj.Model(aj.ReactionNetwork("-> P; c"), initial={"P": 4}, observe=observe)


def test_each_cell_starts_where_its_first_reading_opens():
    assert tracks(start="first").start.tolist() == [1, 5, 2]
    assert tracks(start="first", exposure=0.5).start.tolist() == [0.5, 4.5, 1.5]
    own = aj.Data([[1, 2], [NAN, 3], [NAN, NAN]], [[1, 2], [5, 7], [3, 4]], exposure=[[1], [2], [1]], start="first")
    assert own.start.tolist() == [0, 5, 2]
    channels = aj.Data({"x": [[NAN, NAN, 1]], "y": [[NAN, 2, NAN]]}, [1, 2, 3], start="first")
    assert channels.start == 2


@pytest.mark.parametrize(("channel", "exposure"), [(aj.Snapshot, None), (aj.Integral, 1.0)])
def test_the_likelihood_goes_by_each_cells_age(channel, exposure):
    """Births alone are a Brownian motion with drift, whose readings are jointly normal."""
    expected = 0
    for values in VALUES:
        age = TIMES[np.isfinite(values)] - TIMES[np.isfinite(values)][0]
        middle = age + 0.5 if exposure else age
        covariance = 2 * (np.minimum.outer(middle, middle) - np.eye(len(age)) / 6 * bool(exposure)) + np.eye(len(age))
        expected += stats.multivariate_normal(4 + 2 * middle, covariance).logpdf(values[np.isfinite(values)])
    data = tracks(start="first", exposure=exposure)
    assert aj.log_likelihood(births(channel), data, {"c": 2.0}) == pytest.approx(expected, rel=1e-6)


def test_starts_survive_selecting_combining_and_saving():
    data = tracks(start="first", exposure=1)
    assert data["b"].start == 4
    assert data[["c", "a"]].averaged().start.tolist() == [1, 0]
    assert aj.combine([data["b"], data[["c", "a"]]]).start.tolist() == [4, 1, 0]
    loaded = build_data(*describe_data(data))
    assert (loaded.start.tolist(), loaded.doubts) == ([0, 4, 1], ())
    np.testing.assert_array_equal(loaded.values, data.values)


@pytest.mark.parametrize("start", ["first", {"b": 10, "a": 0}, pd.Series({"b": 10, "a": 0}), [0, 10]])
def test_read_takes_a_start_for_each_cell(start):
    for table in (TRACKS, TRACKS.pivot(index="time", columns="cell", values="y")):
        data = aj.read(table, start=start)
        assert (data.start.tolist(), data.doubts) == ([0, 10], ())


@pytest.mark.parametrize("start", ['"first"', '{b = "20/2", a = 0}', "[0, 10]"])
def test_so_does_a_study_file(tmp_path, start):
    TRACKS.to_csv(tmp_path / "tracks.csv", index=False)
    (tmp_path / "study.toml").write_text(f'[data]\nfile = "tracks.csv"\nstart = {start}\n')
    assert Study(tmp_path / "study.toml").data.start.tolist() == [0, 10]


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("First", 'must be "first"'),
        ({"a": 0, "b": 11}, "of cell 'b' begins at time 10, before the start at 11"),
        ({"a": 0, "b": NAN}, "nan for cell 'b'"),
        ({"a": 0}, "none for the cell.* 'b'"),
    ],
)
def test_a_start_that_cannot_be_is_refused(start, message):
    with pytest.raises(aj.DataError, match=message):
        aj.read(TRACKS, start=start)


def test_a_simulation_drops_no_time_before_its_start():
    with pytest.raises(aj.DataError, match="before the start"):
        aj.simulate(births(aj.Snapshot), {"c": 1}, [1, 2, 3], start=2)


def test_late_cells_are_in_doubt_for_as_long_as_one_is_left():
    for data in (tracks(), tracks(start=0), tracks()["b"], aj.combine([tracks(), tracks()["a"]]), aj.read(TRACKS)):
        (text,) = list_oversights(births(aj.Snapshot), data)
        assert 'start="first"' in text
        assert "1 cell(s) begin long after" in text
    stationary = aj.Model(
        aj.ReactionNetwork("-> P; 5\nP -> ; P"), initial="stationary", observe={"y": aj.Snapshot("P")}
    )
    assert not list_oversights(stationary, tracks())
    assert not tracks()[["a", "c"]].doubts
    assert not build_data(*describe_data(tracks()))["a"].doubts
    assert "start=[1.0]" in tracks().doubts[0].text
    assert not tracks(start=[1.0])["b"].doubts


def test_an_early_start_and_cells_that_are_read_once_are_no_doubt():
    assert not aj.Data(np.ones((2, 3)), [24, 25, 26], start=0).doubts
    assert not aj.Data([[1], [2], [3]], [[1], [10], [50]], start=0).doubts


@pytest.mark.parametrize("origin", [45000, 1.7e9])
@pytest.mark.parametrize("start", [None, "first"])
def test_the_schedule_does_not_depend_on_the_clocks_origin(origin, start):
    def read(origin):
        frames = np.r_[1:20, 20:40]
        table = pd.DataFrame({"cell": ["a"] * 19 + ["b"] * 20, "time": origin + 0.1 * frames, "y": frames % 7})
        # The points lie on an opening, on a stamp, and just after a stamp.
        signal = aj.Input(origin + np.array([0.03, 0.23, 0.7, 0.901]), [1, 2, 3, 4])
        constraint = aj.Constraint("P", origin + 1.93, origin + 2.33, steps=4)
        options = {"inputs": {"u": signal}, "constraints": [constraint], "between": [origin, origin + 3.799]}
        return aj.read(table, exposure=0.07, start=start, **options)

    near, far = read(0), read(origin)
    assert near.values.shape == far.values.shape == (2, 37, 1)
    assert len(near.doubts) == len(far.doubts)
    moved = far.setup.schedule._replace(start=far.setup.schedule.start - origin)
    for ours, theirs in zip(jax.tree.leaves(near.setup.schedule), jax.tree.leaves(moved), strict=True):
        np.testing.assert_allclose(ours.astype(float), theirs, atol=1e-15 * origin, rtol=0)


def test_an_input_that_begins_late_is_refused_at_any_origin():
    with pytest.raises(aj.DataError, match="begins at time 1700000001, after the start at 1700000000"):
        aj.Data([1, 2], [1.7e9, 1.7e9 + 2], inputs={"u": aj.Input([1.7e9 + 1], [1])})
