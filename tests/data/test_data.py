import numpy as np
import pytest

import aggjax as aj


def test_shapes_and_defaults():
    data = aj.Data([1.0, None, 3.0], [1, 2, 4], exposure=0.5)
    assert data.values.shape == (1, 3, 1)
    assert np.isnan(data.values[0, 1, 0])
    assert data.start == 0.5
    assert aj.Data([1.0, 2.0], [3, 4]).start == 3


def test_short_rows_are_padded():
    data = aj.Data([[1, 2, 3], [4]], [[1, 2, 3], [1.5]], exposure=1)
    np.testing.assert_array_equal(data.values[1, :, 0], [4, np.nan, np.nan])


def test_selection_keeps_start_inputs_and_names():
    signal = aj.Input([0, 1], [[1, 2], [3, 4], [5, 6]])
    data = aj.Data(np.ones((3, 2)), [[1, 2], [3, 4], [5, 6]], exposure=1, inputs={"u": signal}, cells=["a", "b", "c"])
    for index in (2, -1, "c", [2], slice(2, None), np.array([False, False, True])):
        chosen = data[index]
        assert (chosen.cells, chosen.start) == (("c",), 0)
        np.testing.assert_array_equal(chosen.inputs["u"].values, [[5, 6]])
    assert [each.cells for each in data] == [("a",), ("b",), ("c",)]
    with pytest.raises(aj.DataError, match="No cell is named 'd'"):
        data["d"]


def test_repeated_names_become_distinct():
    assert aj.Data(np.ones((4, 1)), [1], cells=["a", "a", "a (2)", "a"]).cells == ("a", "a (3)", "a (2)", "a (4)")


def test_averaged_divides_each_reading_by_its_own_exposure():
    data = aj.Data({"a": [2, 6], "b": [1, 3]}, [1, 3], exposure=[0.5, 2]).averaged()
    np.testing.assert_allclose(data.values[0], [[4, 2], [3, 1.5]])
    assert data.channels == ("a", "b")


def test_jitter_is_trimmed_with_one_warning():
    with pytest.warns(aj.InferenceWarning, match="jitter") as caught:
        data = aj.Data([1, 2, 3], [1, 1.99, 2.98], exposure=1)
        data[0].averaged()
    assert len(caught) == 1
    np.testing.assert_allclose(data.exposure[0], [1, 0.99, 0.99])


def test_rounding_is_not_jitter():
    data = aj.Data(np.ones(1000), 0.1 * np.arange(1, 1001), exposure=0.1, start=0)
    assert len(data.setup.schedule.start) == 1000
    assert data.setup.schedule.is_new.sum() == 1


def test_the_callers_arrays_are_copied():
    values = np.ones(2)
    data = aj.Data(values, [1, 2])
    values[0] = 5
    assert data.values[0, 0, 0] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [1, 3, 2]}, "Reading 3 has time 2"),
        ({"times": [[1, 2, 3], [1, 1, 3]]}, "Reading 2 of cell 'cell_2'"),
        ({"times": [1, 2]}, r"times has shape \(2,\)"),
        ({"times": [1, np.nan, 3]}, "Reading 2 of cell 'cell_1' has a value but no time"),
        ({"exposure": 1.1}, "overlaps the one before"),
        ({"exposure": 0}, "must be positive"),
        ({"exposure": [1, 1]}, r"\(cells, 1\)"),
        ({"exposure": 1, "start": 0.5}, "before the start"),
        ({"values": [[1, 2, 3], [1, np.inf, 3]]}, "Reading 2 of cell 'cell_2' is infinite"),
        ({"values": [["1", "2", "x"]]}, "real numbers"),
        ({"values": []}, "not empty"),
        ({"values": {"a": [1, 2, 3], "b": [1, 2]}}, "same shape"),
        ({"cells": ["a"]}, "one name for each"),
        ({"inputs": {"u": [0, 1]}}, "aj.Input"),
        ({"inputs": {"u": aj.Input([2], [1])}}, "Input 'u' begins at time 2"),
    ],
)
def test_bad_data_is_refused(arguments, message):
    with pytest.raises(aj.DataError, match=message):
        aj.Data(**{"values": np.ones((2, 3)), "times": [1, 2, 3]} | arguments)


@pytest.mark.parametrize("arguments", [([0, 0], [1, 2]), ([0, 1], [1]), ([0], [np.nan]), ([0], [1], "cubic")])
def test_bad_inputs_are_refused(arguments):
    with pytest.raises(aj.DataError, match="Input"):
        aj.Input(*arguments)


@pytest.mark.parametrize("seed", range(20))
def test_segments_tile_time_and_add_up_to_each_window(seed):
    rng = np.random.default_rng(seed)
    exposure = rng.uniform(0.1, 1, (3, 6))
    times = np.cumsum(exposure + rng.choice([0, 0.7], (3, 6)), axis=1)
    times[1, 4:] = np.nan
    signal = aj.Input(np.append(0, np.sort(rng.uniform(0, 8, 5))), rng.random(6))
    schedule = aj.Data(times * 0, times, exposure=exposure, start=0, inputs={"u": signal}).setup.schedule
    np.testing.assert_allclose(schedule.start[1:], schedule.end[:-1])
    for cell in range(3):
        running, found = 0, []
        for length, opens, reading in zip(
            *(x[:, cell] for x in (schedule.length, schedule.opens, schedule.reading)), strict=True
        ):
            running = length + (0 if opens else running)
            found += [running] * int(reading >= 0)
        np.testing.assert_allclose(found, exposure[cell][~np.isnan(times[cell])])
