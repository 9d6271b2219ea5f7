"""The Fisher information and robust errors, against closed forms and refits."""

import numpy as np
import numpyro.distributions as dist
import pytest
from common import LEVEL, TRANSLATION, TRANSLATION_TRUTH, failed, level_data, translation_data

import aggjax as aj
from aggjax.inference.optimisation.locate import resume_at
from aggjax.inference.optimisation.optimum import assess
from aggjax.inference.uncertainty.estimate import Estimate
from aggjax.inference.uncertainty.information import measure_fisher

REAL = aj.Free(1, -np.inf)


def fisher_at(fit):
    return measure_fisher(Estimate(fit.problem, assess(*resume_at(fit.problem, fit.params))))


def fit_quietly(model, data, params, **options):
    return aj.fit(model, data, params, search=False, check=False, **options)


def test_each_cells_information_is_that_of_a_normal_sample_and_stays_in_its_group():
    values = np.random.default_rng(0).normal(5, 2, (3, 20))
    values[0, 5:] = np.nan
    data = level_data(values).labelled({"kind": list("aab")})
    fit = fit_quietly(LEVEL, data, {"level": aj.ByGroup(aj.Free(1), by="kind"), "s": aj.Free(1)})
    a, b, s = (fit.params[name] for name in ("level[a]", "level[b]", "s"))
    wanted = [
        np.diag([5 * (a / s) ** 2, 0, 10]),
        np.diag([20 * (a / s) ** 2, 0, 40]),
        np.diag([0, 20 * (b / s) ** 2, 40]),
    ]
    np.testing.assert_allclose(fisher_at(fit), wanted, rtol=0.03, atol=1e-6)


def test_two_channels_of_one_state_are_not_counted_twice():
    observe = {name: aj.Snapshot("X + level", aj.noise.Normal(1)) for name in "ab"}
    model = aj.Model(aj.SDE({"X": 0}), initial={"X": 0}, initial_sd={"X": 3}, observe=observe)
    fit = fit_quietly(model, aj.Data({"a": [[5.0]], "b": [[6.0]]}, [0]), {"level": REAL})
    assert fisher_at(fit).item() == pytest.approx(1 / (9 + 1 / 2), rel=1e-4)


@pytest.mark.slow
def test_the_information_gives_the_hessians_errors_on_the_tutorial():
    fit = fit_quietly(TRANSLATION, translation_data(), {name: aj.Free(x) for name, x in TRANSLATION_TRUTH.items()})
    relative = [error / fit.params[name] for name, error in fit.standard_errors.items()]
    np.testing.assert_allclose(np.sqrt(np.diag(np.linalg.inv(fisher_at(fit).sum(axis=0)))), relative, rtol=0.05)


@pytest.mark.slow
def test_the_robust_error_of_unlike_cells_is_that_of_their_own_means(tmp_path):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(300, 50)) + rng.normal(0, 0.3, (300, 1)) + np.repeat(rng.normal(0, 0.2, (10, 1)), 30, 0)
    data = level_data(values).labelled({"dish": np.repeat(np.arange(10), 30)})
    fit, messages = failed(aj.fit, LEVEL, data, {"level": REAL, "s": 1}, search=False)
    assert "fit.robust()" in messages["cells alike"]
    for by, means in ((None, values.mean(axis=1)), ("dish", values.reshape(10, -1).mean(axis=1))):
        robust = fit.robust(by)
        wanted = means.std(ddof=1) / np.sqrt(len(means) - 1)
        assert robust.standard_errors["level"] == pytest.approx(wanted, rel=1e-3)
        assert robust.derive(twice="2*level")["standard_error"]["twice"] == pytest.approx(2 * wanted, rel=1e-3)
        assert (robust.params, robust.warnings) == (fit.params, fit.warnings)
    robust.save(tmp_path / "fit.nc")
    loaded = aj.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(robust)
    assert "robust, over 10 levels of 'dish'" in repr(loaded)
    assert loaded.robust().standard_errors == pytest.approx(fit.robust().standard_errors)


def test_robust_errors_are_those_of_refitting_without_each_cell():
    rng = np.random.default_rng(0)
    dose = np.array([0, 1, 1, 2, 2, 3, 4, 12.0])
    values = rng.normal(size=(8, 50)) + rng.normal(dose, 1)[:, None]
    model = aj.Model(LEVEL.dynamics, initial={"X": "a + b*dose"}, observe=LEVEL.equations.observe)
    fit = fit_quietly(model, level_data(values).labelled({"dose": dose}), {"a": REAL, "b": REAL, "s": 1})
    without = np.array([np.polyfit(np.delete(dose, i), np.delete(values.mean(axis=1), i), 1) for i in range(8)])
    errors = fit.robust().standard_errors
    assert [errors["b"], errors["a"]] == pytest.approx(np.sqrt(8) * without.std(axis=0), rel=1e-3)


def test_a_value_that_rests_on_one_cell_has_no_robust_error():
    rng = np.random.default_rng(0)
    data = level_data(rng.normal(size=(8, 50)) + rng.normal(size=(8, 1))).labelled({"kind": ["many"] * 7 + ["lone"]})
    fit = fit_quietly(LEVEL, data, {"level": aj.ByGroup(REAL, by="kind"), "s": 1})
    errors = fit.robust().standard_errors
    assert errors["level[many]"] == pytest.approx(data.values[:7].mean(axis=1).std(ddof=1) / np.sqrt(6), rel=1e-3)
    assert np.isnan(errors["level[lone]"])
    assert np.isnan(list(fit.robust("kind").standard_errors.values())).all()


def test_what_only_a_prior_knows_keeps_its_error():
    model = aj.Model(LEVEL.dynamics, initial={"X": "a + 1e-9*b"}, observe=LEVEL.equations.observe)
    data = level_data(np.random.default_rng(0).normal(size=(8, 50)))
    fit = fit_quietly(model, data, {"a": REAL, "b": dist.Normal(1, 2), "s": 1})
    assert fit.robust().standard_errors["b"] == pytest.approx(2, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [aj.noise.Normal("s"), aj.noise.StudentT("s", 30)])
def test_an_odd_cell_is_blamed_on_its_rate_and_widens_the_error_as_refits_do(noise):
    times = np.arange(9.0)
    values = np.array([0.2, 1, 1.05, 0.95, 1.1, 0.9, 1, 1])[:, None] * times
    values += np.random.default_rng(0).normal(0, 0.2, (8, 9))
    model = aj.Model(aj.SDE({"X": "v"}), initial={"X": "x0"}, observe={"y": aj.Snapshot("X", noise)})
    params = {"v": aj.Free(1), "x0": aj.PerCell(REAL), "s": aj.Free(1)}
    fit, messages = failed(aj.fit, model, aj.Data(values, times), params, search=False)
    assert "Let 'v'" in messages["cells alike"]
    wanted = np.polyfit(times, values.T, 1)[0].std(ddof=1) / np.sqrt(7)
    assert fit.robust().standard_errors["v"] == pytest.approx(wanted, rel=0.03)


@pytest.mark.slow
def test_a_population_of_cells_is_made_robust_to_its_dishes():
    rng = np.random.default_rng(0)
    logs = np.repeat(rng.normal(0, 0.3, 20), 10) + rng.normal(0, 0.1, 200)
    data = level_data(np.exp(logs)[:, None] + rng.normal(0, 0.01, (200, 5))).labelled({"dish": np.arange(200) // 10})
    fit = fit_quietly(LEVEL, data, {"level": aj.Population(aj.Free(1), 0.3), "s": 0.01})
    wanted = fit.params["level_mean"] * logs.reshape(20, 10).mean(axis=1).std(ddof=1) / np.sqrt(19)
    assert fit.robust("dish").standard_errors["level_mean"] == pytest.approx(wanted, rel=0.07)


@pytest.mark.parametrize(
    ("cells", "options", "by", "message"),
    [(1, {}, None, "several cells"), (3, {"pooled": False}, None, "pooled=True"), (3, {}, "dish", "dish")],
)
def test_robust_errors_are_refused_where_they_cannot_be_had(cells, options, by, message):
    fit = fit_quietly(
        LEVEL, level_data(np.random.default_rng(0).normal(size=(cells, 50))), {"level": REAL, "s": 1}, **options
    )
    with pytest.raises((aj.ModelError, aj.DataError), match=message):
        fit.robust(by)
