from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from common import TRANSLATION, TRANSLATION_TRUTH, translation_data

import aggjax as aj
from aggjax.inference.predictive import Predictive


@pytest.fixture(autouse=True)
def figures():
    plt.switch_backend("agg")
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_readings_are_drawn_across_their_windows_in_molecules():
    data, (_, ax) = translation_data(), plt.subplots()
    paths = aj.smooth(TRANSLATION, data, TRANSLATION_TRUTH)
    assert aj.plot.trajectories(paths, cell="cell_2", ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), paths.mean[1, :, 0])
    level = data.values[1, 0, 0] / (0.03 * 0.5)
    np.testing.assert_allclose(ax.collections[1].get_segments()[0], [[0, level], [0.5, level]])
    assert len(aj.plot.residuals(paths, lags=4).patches) == 8
    assert aj.plot.predictions(paths).get_title("left") == "cell_1"
    assert aj.plot.predictive(aj.predictive(TRANSLATION, data, TRANSLATION_TRUTH, draws=5)).shape == (2,)


def test_a_time_with_one_cell_has_no_spread_between_cells():
    data = aj.Data([[1.0, 2.0], [3.0, np.nan]], [1, 2])
    _, spread = aj.plot.predictive(Predictive(np.ones((5, 2, 2, 1)), data))
    np.testing.assert_allclose(spread.lines[-1].get_ydata(), [np.sqrt(2), np.nan])


def test_names_are_not_read_as_formulas():
    ax = aj.plot.data(aj.Data([[1, 2], [3, 4]], [1, 2], cells=[r"$\bad{$", "b"]))
    assert len(ax.get_legend().get_texts()) == 2


def test_plots_of_a_posterior():
    posterior = aj.load(Path(__file__).parents[1] / "inference/stored/posterior-v1.nc")
    shared = sum(values.ndim == 2 for values in posterior.draws.values())
    assert aj.plot.traces(posterior).shape == (shared,)
    assert aj.plot.pairs(posterior, ["d_p", "m0[a]"]).shape == (2, 2)
    assert len(aj.plot.marginals({"KF1": posterior, "KF2": posterior}, "d_p", truth={"d_p": 1}).patches) == 2
    with pytest.raises(aj.ModelError, match="Did you mean 'd_p'"):
        aj.plot.traces(posterior, "dp")
