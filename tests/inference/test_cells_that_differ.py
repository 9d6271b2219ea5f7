import numpy as np
import numpyro.distributions as dist
import pytest
from common import LEVEL, level_data
from scipy import optimize, stats

import aggjax as aj

CELLS, READINGS = 12, 4
# The level's logarithm is read, so a log-normal population makes this the Gaussian random-effects model.
LOG_LEVEL = aj.Model(LEVEL.dynamics, initial={"X": "log(level)"}, observe={"y": aj.Average("X", aj.noise.Normal("s"))})
_rng = np.random.default_rng(0)
VALUES = _rng.normal(1, 0.5, (CELLS, 1)) + _rng.normal(0, 0.3, (CELLS, READINGS))
DATA = level_data(VALUES)


def marginal(mean, cv, noise):
    variance = np.log1p(cv**2)
    law = stats.multivariate_normal(
        np.full(READINGS, np.log(mean) - variance / 2), variance + noise**2 * np.eye(READINGS)
    )
    return law.logpdf(VALUES)


@pytest.mark.slow
def test_a_fit_integrates_the_cells_out():
    fit = aj.fit(LOG_LEVEL, DATA, {"level": aj.Population(mean=aj.Free(1), cv=aj.Free(1)), "s": aj.Free(1)})
    best = optimize.minimize(
        lambda u: -marginal(*np.exp(u)).sum(), [1, -1, -1], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9}
    )
    names = ("level_mean", "level_cv", "s")
    np.testing.assert_allclose([fit.params[name] for name in names], np.exp(best.x), rtol=1e-3)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    assert fit.standard_errors["s"] == pytest.approx(fit.params["s"] / np.sqrt(2 * CELLS * (READINGS - 1)), rel=0.01)
    assert fit.params["level"].shape == (CELLS,)
    assert np.isfinite(aj.log_likelihood(LOG_LEVEL, DATA, fit.params))
    assert aj.compare([fit])["parameters"].item() == 3


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.3, 3.0], ids=["strong data", "weak data"])
def test_sampling_needs_no_choice_of_parameterisation(noise):
    priors = {"mean": dist.LogNormal(1, 1), "cv": dist.HalfNormal(0.5)}
    # At the default acceptance, about one draw in some thousands diverges on weak data, by the processor's rounding.
    options = {"progress": False, "check": False, "target_acceptance": 0.95}
    posterior = aj.sample(LOG_LEVEL, DATA, {"level": aj.Population(**priors), "s": noise}, **options)
    means, cvs = np.meshgrid(np.linspace(0.2, 16, 80), np.linspace(0.01, 2.2, 50))
    each_cell = np.array([marginal(mean, cv, noise) for mean, cv in zip(means.flat, cvs.flat, strict=True)])
    log_weights = each_cell.sum(axis=1) + np.ravel(priors["mean"].log_prob(means) + priors["cv"].log_prob(cvs))
    weights = np.exp(log_weights - log_weights.max())
    for name, grid in (("level_mean", means), ("level_cv", cvs)):
        row = posterior.summary().loc[name]
        assert row["mean"] == pytest.approx(
            np.average(grid.ravel(), weights=weights), abs=4 * row["sd"] / np.sqrt(row["ess_bulk"])
        )
    left_out = -np.log(np.average(np.exp(-each_cell), weights=weights, axis=0)).sum()
    assert aj.compare([posterior])["elpd"].item() == pytest.approx(left_out, abs=0.5)


def test_a_gamma_population_is_the_gamma_distribution():
    target = aj.Target(LEVEL, DATA, {"level": aj.Population(mean=2, cv=aj.Free(1), family="gamma"), "s": 1})
    for cv in (0.7, 0.01):
        levels = 2 + cv * np.linspace(-1, 1, CELLS)
        wanted = stats.norm.logpdf(VALUES, levels[:, None]).sum() + np.sum(
            stats.gamma.logpdf(levels, cv**-2, scale=2 * cv**2) + np.log(levels)
        )
        assert target.log_density(target.unconstrain({"level": levels, "level_cv": cv})) == pytest.approx(wanted)


@pytest.mark.parametrize("family", ["lognormal", "gamma"])
def test_simulating_a_population(family):
    levels = aj.simulate(LEVEL, {"level": aj.Population(3, 0.4, family), "s": 0}, [1], exposure=1, cells=4096).states[
        :, 0, 0
    ]
    assert (levels.mean(), levels.std()) == pytest.approx((3, 1.2), abs=0.08)


def test_one_value_for_each_cell():
    fit = aj.fit(LEVEL, DATA, {"level": aj.PerCell(aj.Free(1, -np.inf)), "s": aj.Free(1)})
    noise = np.sqrt(VALUES.var(axis=1).mean())
    np.testing.assert_allclose(fit.params["level"], VALUES.mean(axis=1), atol=1e-4)
    np.testing.assert_allclose(fit.standard_errors["level"], noise / 2, rtol=1e-3)
    assert "level[cell_12]" in fit.summary().index


def test_separate_fits_and_a_bad_cell():
    params = {"level": aj.Free(1, -np.inf), "s": np.where(np.arange(CELLS) == 3, -1, 0.3)}
    with pytest.warns(aj.InferenceWarning, match=r"In 1 of 12 cells \('cell_4'\)"):
        fit = aj.fit(LEVEL, DATA, params, pooled=False)
    np.testing.assert_allclose(fit.params["level"], np.where(params["s"] < 0, np.nan, VALUES.mean(axis=1)), atol=1e-5)
    np.testing.assert_array_equal(fit.converged, params["s"] > 0)
    assert fit.profile("level", cell="cell_2").interval == pytest.approx(
        VALUES[1].mean() + 1.96 * np.array([-0.15, 0.15]), abs=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nuts", "laplace"])
def test_separate_posteriors_and_a_bad_cell(sampler):
    params = {"level": dist.Normal(0, 0.15), "s": np.where(np.arange(CELLS) == 3, -1, 0.3)}
    with pytest.warns(aj.InferenceWarning, match="cell_4") as caught:
        draws = aj.sample(LEVEL, DATA, params, pooled=False, sampler=sampler, progress=False, check=False).draws[
            "level"
        ]
    assert len(caught) == 1
    np.testing.assert_allclose(
        draws.mean(axis=(0, 1)), np.where(params["s"] < 0, np.nan, VALUES.mean(axis=1) / 2), atol=0.012
    )
    np.testing.assert_allclose(np.delete(draws.std(axis=(0, 1)), 3), 0.15 / np.sqrt(2), rtol=0.08)


def test_a_population_cannot_be_fitted_cell_by_cell():
    with pytest.raises(aj.ModelError, match="pooled=True"):
        aj.fit(LEVEL, DATA, {"level": aj.Population(1, aj.Free(1)), "s": 1}, pooled=False)


@pytest.mark.slow
def test_each_cell_may_have_its_own_bounds():
    lows = VALUES.mean(axis=1) - 2
    fit = aj.fit(LEVEL, DATA, {"level": aj.PerCell(dist.Uniform(lows, lows + 5)), "s": 0.3})
    np.testing.assert_allclose(fit.params["level"], lows + 2, atol=1e-4)
    assert fit.profile("level", cell=5).interval == pytest.approx(lows[5] + 2 + np.array([-0.294, 0.294]), abs=3e-3)


@pytest.mark.slow
def test_a_slight_kink_at_one_cells_optimum_changes_no_standard_error():
    params = {"level": aj.Population(mean=aj.Free(3), cv=aj.Free(0.5)), "s": aj.Free(0.3)}
    initial = {"X": "log(level) + bend*max(log(level) - corner, 0)"}
    model = aj.Model(LOG_LEVEL.dynamics, initial=initial, observe=LOG_LEVEL.equations.observe)
    smooth = aj.fit(model, DATA, params | {"bend": 0, "corner": 0}, search=False)
    highest = np.log(smooth.params["level"].max())
    kinked = aj.fit(model, DATA, params | {"bend": -0.02, "corner": highest + 0.002}, search=False)
    for name in ("level_mean", "level_cv", "s"):
        assert kinked.standard_errors[name] == pytest.approx(smooth.standard_errors[name], rel=0.03)


def test_a_result_gives_its_values_to_cells_by_name():
    fit = aj.fit(LEVEL, DATA, {"level": aj.PerCell(aj.Free(1, -np.inf)), "s": 0.3})
    for chosen in (np.s_[::-1], [3], [5, 2]):
        found = aj.filter(LEVEL, DATA[chosen], fit).mean[:, 0, 0]
        np.testing.assert_allclose(found, VALUES.mean(axis=1)[chosen], atol=1e-4)
    replicates = aj.predictive(LEVEL, DATA[::-1], fit, draws=100).values
    np.testing.assert_allclose(replicates.mean(axis=(0, 2, 3)), VALUES.mean(axis=1)[::-1], atol=4 * 0.3 / 20)
    with pytest.raises(aj.DataError, match="other readings"):
        aj.filter(LEVEL, level_data(VALUES[3:5]), fit)
    with pytest.raises(aj.DataError, match="none for 'new'"):
        aj.filter(LEVEL, aj.Data(VALUES[:2], DATA.times[0], exposure=1, cells=["cell_1", "new"]), fit)


@pytest.mark.slow
def test_a_cell_with_a_flat_top_is_named():
    """With a standard normal logarithm, a reading y leaves the curvature 1 - 2y at its mode."""
    model = aj.Model(LEVEL.dynamics, initial={"X": "log(level)^2"}, observe={"y": aj.Average("X", aj.noise.Normal(1))})
    params = {"level": aj.Population(dist.LogNormal(0.5, 1e-4), np.sqrt(np.e - 1))}
    with pytest.warns(aj.InferenceWarning, match="In 'cell_1', two values of 'level' fit about as well"):
        fit = aj.fit(model, level_data([[0.45], [0.3], [-1]]), params, check=False)
    np.testing.assert_allclose(fit.standard_errors["level"][1:], np.array([0.4, 3]) ** -0.5, rtol=0.02)


@pytest.mark.slow
def test_a_population_whose_prior_expects_either_sign_warns():
    with pytest.warns(aj.InferenceWarning, match="mean of 'level' has a prior that is often negative"):
        aj.fit(LOG_LEVEL, DATA, {"level": aj.Population(dist.Normal(0, 3), 0.5), "s": 0.3}, check=False)
    assert not aj.fit(LOG_LEVEL, DATA, {"level": aj.Population(dist.Normal(3, 1), 0.5), "s": 0.3}, check=False).warnings


@pytest.mark.slow
def test_the_better_of_a_narrow_and_a_wide_population_is_found():
    """Between cells the slope b is 1, and within them it is 0. Either the spread or the noise takes the blame."""
    dose, times, noise = np.linspace(-4, 4, CELLS), np.arange(1.0, 5), 0.1
    values = (dose + 0.1 * (-1) ** np.arange(CELLS))[:, None] + noise * np.array([0.4, -1.2, 1.2, -0.4])
    design = dose[:, None] + 0.12 * (times - 2.5)
    observe = {"y": aj.Snapshot("X + b*(dose + 0.12*(t - 2.5))", aj.noise.Normal(noise))}
    model = aj.Model(LEVEL.dynamics, initial={"X": "log(level)"}, observe=observe)

    def loss(x):
        law = stats.multivariate_normal(np.full(4, x[0]), np.exp(2 * x[1]) + noise**2 * np.eye(4))
        return -law.logpdf(values - x[2] * design).sum()

    narrow, wide = (optimize.minimize(loss, start) for start in ([0, -2, 1], [0, 0, 0]))
    assert narrow.x[2] > 0.8 and narrow.fun > wide.fun + 2 and wide.x[2] < 0.3
    data = aj.Data(values, times, labels={"dose": dose})
    params = {"level": aj.Population(aj.Free(1), aj.Free(0.1)), "b": aj.Free(1, -np.inf)}
    with pytest.warns(aj.InferenceWarning, match="flat direction involves 'level_mean', 'level_cv'"):  # the cv is huge
        fit = aj.fit(model, data, params, check=False)
    assert fit.log_likelihood == pytest.approx(-wide.fun, abs=0.01)
    assert fit.params["b"] == pytest.approx(wide.x[2], abs=0.01)
