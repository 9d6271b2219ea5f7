"""Values go to the cells that they name, and what is masked stays missing."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from common import LEVEL
from scipy import stats

import aggjax as aj

VALUES = np.array([[20.1, 19.7, 20.3], [2.2, 1.9, 2.5]])
DATA = aj.Data(VALUES, [1, 2, 3], exposure=1, cells=["b", "a"])
FORMS = [dict, pd.Series, lambda named: xr.DataArray(list(named.values()), {"cell": list(named)})]
TABLES = [dict, lambda rows: pd.DataFrame(rows).T, lambda rows: xr.DataArray(pd.DataFrame(rows).T), pd.Series]


@pytest.mark.parametrize("form", FORMS)
def test_params_go_by_name(form):
    params = {"level": form({"a": 2.0, "b": 20.0}), "s": 0.3}
    expected = stats.norm.logpdf(VALUES, [[20], [2]], 0.3).sum(axis=1)
    np.testing.assert_allclose(aj.log_likelihood(LEVEL, DATA, params, per_cell=True), expected)
    np.testing.assert_allclose(aj.filter(LEVEL, DATA, params).log_likelihood, expected)
    np.testing.assert_allclose(aj.filter(LEVEL, DATA["a"], params).log_likelihood, expected[1:])
    replicates = aj.predictive(LEVEL, DATA, params | {"s": 0}, draws=1).values
    np.testing.assert_allclose(replicates[0, :, 0, 0], [20, 2])
    for cells, names, levels in [(2, ("a", "b"), [2, 20]), (["b", "a"], ("b", "a"), [20, 2])]:
        simulated = aj.simulate(LEVEL, params, [1, 2, 3], exposure=1, cells=cells)
        assert simulated.cells == simulated.data.cells == names
        np.testing.assert_allclose(simulated.states[:, 0, 0], levels)
    for verb in (aj.log_likelihood, aj.smooth, aj.predictive, aj.fit, aj.sample):
        with pytest.raises(aj.ModelError, match=r"'a', 'c'.*none for the cell.*'b'"):
            verb(LEVEL, DATA, {"level": form({"a": 2.0, "c": 20.0}), "s": 0.3})


def test_only_the_default_index_goes_by_position():
    data = aj.Data(VALUES, [1, 2, 3], exposure=1, cells=[1, 0])
    expected = stats.norm.logpdf(VALUES, [[20], [2]], 0.3).sum()
    by_track = pd.DataFrame({"track": [0, 1], "level": [2.0, 20.0]}).set_index("track")["level"]
    for level in (pd.Series([20.0, 2.0]), by_track, {0.0: 2.0, 1.0: 20.0}):
        assert aj.log_likelihood(LEVEL, data, {"level": level, "s": 0.3}) == pytest.approx(expected)
    with pytest.raises(aj.ModelError, match="several values"):
        aj.log_likelihood(LEVEL, DATA, {"level": pd.Series([1.0, 2, 3], list("aba")), "s": 0.3})


def test_names_survive_separate_fits_saving_and_profiles(tmp_path):
    fit = aj.fit(LEVEL, DATA, {"level": pd.Series({"a": 2.0, "b": 20.0}), "s": aj.Free(1)}, pooled=False)
    spreads = np.sqrt(np.mean((VALUES - [[20], [2]]) ** 2, axis=1))
    np.testing.assert_allclose(fit.params["s"], spreads, rtol=1e-3)
    fit.save(tmp_path / "fit.nc")
    loaded = aj.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded.priors["level"], [20, 2])
    profile = loaded.profile("s", cell="a")
    ratio = spreads[1] / profile.values
    np.testing.assert_allclose(profile.log_likelihood, 3 * np.log(ratio) + 1.5 * (1 - ratio**2), atol=1e-3)
    with pytest.raises(aj.DataError, match="none for 'y', 'z'"):
        aj.filter(LEVEL, aj.Data(VALUES, [1, 2, 3], exposure=1, cells=["y", "z"]), loaded)


def test_the_arguments_of_a_prior_go_by_name():
    prior = dist.Normal(pd.Series({"a": 2.0, "b": 20.0}), 0.3, validate_args=False)
    fit = aj.fit(LEVEL, DATA, {"level": aj.PerCell(prior), "s": 0.3}, search=False)
    np.testing.assert_allclose(fit.params["level"], (VALUES.sum(axis=1) + np.array([20, 2])) / 4, atol=1e-3)


@pytest.mark.parametrize("form", FORMS)
def test_one_number_for_each_cell_goes_by_name(form):
    constraint = aj.Constraint("X", form({"a": 0.1, "b": 0.2}), form({"b": 2.0, "a": 1.0}))
    options = {"start": form({"a": -1.0, "b": -2.0}), "exposure": form({"a": 0.25, "b": 0.5})}
    data = aj.Data(VALUES[:, :2], [1, 2], cells=["b", "a"], constraints=[constraint], **options)
    np.testing.assert_array_equal([data.constraints[0].start, data.constraints[0].end], [[0.2, 0.1], [2, 1]])
    table = pd.DataFrame({"time": [0.5, 1.5], "b": [1.0, 2], "a": [3.0, 4]})
    for each in (data, aj.read(table, stamp="start", **options)):
        np.testing.assert_array_equal(each.start, [-2, -1])
        np.testing.assert_array_equal(each.exposure, [[0.5, 0.5], [0.25, 0.25]])
    np.testing.assert_array_equal(each.times[:, 0], [1, 0.75])
    with pytest.raises(aj.DataError, match=r"start has .* none for the cell.*'c'"):
        aj.Data(VALUES, [1, 2, 3], cells=["c", "a"], start=options["start"])


@pytest.mark.parametrize("table", TABLES)
def test_rows_go_by_name(table):
    first, second = table({"b": [1, 2], "a": [3, 4]}), table({"a": [7, 8], "b": [5, 6]})
    signal = aj.Input(table({"a": [0, 2], "b": [0, 1]}), first)
    data = aj.Data({"y": first, "z": second}, second, inputs={"u": signal})
    assert data.cells == ("b", "a")
    np.testing.assert_array_equal(data.values[:, 0], [[1, 5], [3, 7]])
    np.testing.assert_array_equal(data.times, [[5, 6], [7, 8]])
    np.testing.assert_array_equal(
        [data.inputs["u"].times, data.inputs["u"].values], [[[0, 1], [0, 2]], [[1, 2], [3, 4]]]
    )
    np.testing.assert_array_equal(aj.Data({"y": first}, [1, 2], cells=["a", "b"]).values[:, 0, 0], [3, 1])
    np.testing.assert_array_equal(aj.Data({"y": first}, [1, 2], cells=["p", "q"]).values[:, 0, 0], [1, 3])
    assert data[pd.Series({"a": True, "b": False})].cells == ("a",)
    with pytest.raises(aj.DataError, match=r"values\['z'\].*none for the cell.*'b'"):
        aj.Data({"y": first, "z": table({"a": [7, 8], "c": [5, 6]})}, [1, 2])
    with pytest.raises(aj.DataError, match=r"Input 'u'.*none for the cell.*'cell_1'"):
        aj.Data(VALUES, [1, 2, 3], inputs={"u": signal})


def test_a_series_along_time_names_no_cells():
    table = pd.DataFrame({"time": [1.0, 2, 3], "exposure": [0.1, 0.2, 0.3], "y": [4.0, 5, 6]}, index=[2, 5, 7])
    signal = aj.Input(table["time"] - 1, table["y"])
    data = aj.Data(table["y"], table["time"], exposure=table["exposure"], inputs={"u": signal}, cells=[5])
    np.testing.assert_array_equal(np.r_[data.times, data.exposure, data.values[..., 0]], table.T)


@pytest.mark.parametrize(
    "values",
    [
        [np.ma.masked_equal([1.0, -999, 3], -999), np.ma.masked_equal([4, 5, -999], -999)],
        [[1, np.ma.masked, 3], (4, 5, pd.NA)],
        [[1, pd.NA, 3], [4, 5]],
        {"y": [[np.ma.masked_equal([x], -999) for x in row] for row in ([1, -999, 3], [4, 5, -999])]},
        np.array([np.ma.masked_equal([1, -999, 3], -999), [4, 5]], object),
        pd.DataFrame([[1, None, 3], [4, 5, None]], dtype="Int64"),
    ],
)
def test_masked_readings_are_missing(values):
    np.testing.assert_array_equal(aj.Data(values, [1, 2, 3]).values[..., 0], [[1, np.nan, 3], [4, 5, np.nan]])


@pytest.mark.parametrize("level", [np.ma.masked_equal([1, -9], -9), [1, np.ma.masked], np.ma.masked, [1, pd.NA]])
def test_a_masked_parameter_is_refused(level):
    with pytest.raises(aj.ModelError, match="masked or missing"):
        aj.log_likelihood(LEVEL, DATA, {"level": level, "s": 0.3})
