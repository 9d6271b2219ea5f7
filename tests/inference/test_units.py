"""Results depend neither on the units of readings and time, nor on where a `Free` starts."""

import functools
import math

import jax
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from common import LEVEL, level_data
from scipy import stats

import aggjax as aj

RELAXATION = aj.catalog.ornstein_uhlenbeck()
TRUTH = {"alpha": 1.0, "sigma": 2.0, "x0": 5.0, "s": 1.0}
REAL = aj.Free(0, -math.inf)
VALUES = np.random.default_rng(0).normal(0, 2, (3, 20))
UNITS = [1e-6, 1e6]


@functools.cache
def relaxation_values(seed, cells=3, **changes):
    simulated = aj.simulate(RELAXATION, TRUTH | changes, np.arange(1, 11.0), exposure=1, cells=cells, seed=seed)
    return simulated.data.values[..., 0]


def in_units(values, light, time):
    """The data, and the factor by which each parameter changes."""
    data = aj.Data(values * light, np.arange(1, 11.0) * time, exposure=time, start=0)
    return data, {"alpha": 1 / time, "sigma": light / time**1.5, "x0": light / time, "s": light}


@functools.cache
def analyse(light, time):
    data, factors = in_units(relaxation_values(0, cells=20), light, time)  # with few, alpha may be unidentifiable
    fit = aj.fit(RELAXATION, data, {"alpha": aj.Free(1), "sigma": aj.Free(1), "x0": REAL, "s": light})
    return [
        np.array([fit.params[name], fit.standard_errors[name], *fit.profile(name).interval]) / factors[name]
        for name in ("alpha", "sigma", "x0")
    ]


@pytest.mark.slow
@pytest.mark.parametrize("light", UNITS)
@pytest.mark.parametrize("time", UNITS)
def test_estimates_errors_and_profiles_follow_the_units(light, time):
    np.testing.assert_allclose(analyse(light, time), analyse(1, 1), rtol=3e-3)


@pytest.mark.slow
def test_a_standard_error_has_no_cap():
    data, _ = in_units(relaxation_values(0, sigma=20, x0=0, s=3), 1000, 1)
    known = {"alpha": 1, "sigma": 2e4, "s": 3e3}
    low, middle, high = (aj.log_likelihood(RELAXATION, data, known | {"x0": x0}) for x0 in (-1e4, 0, 1e4))
    fit = aj.fit(RELAXATION, data, known | {"x0": REAL})
    assert fit.standard_errors["x0"] == pytest.approx(1e4 / np.sqrt(2 * middle - low - high), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("light", "start"), [(1e5, 1e5), (1e6, 1), (1e-6, 1), (1, 1e-12)])
def test_a_profile_comes_back_from_a_bound(light, start):
    from scipy.optimize import brentq, minimize_scalar

    values = relaxation_values(1, s=0)
    data, _ = in_units(values, light, 1)
    params = {"alpha": 1, "sigma": aj.Free(start), "x0": 5 * light, "s": aj.Free(start)}
    with pytest.warns(aj.InferenceWarning, match="'s' is on a bound"):
        fit = aj.fit(RELAXATION, data, params, optimizer="nelder-mead")

    def lowest(s):
        plain, _ = in_units(values, 1, 1)
        return minimize_scalar(
            lambda sigma: -float(aj.log_likelihood(RELAXATION, plain, TRUTH | {"sigma": sigma, "s": s})),
            bounds=(0.1, 9),
        ).fun

    level = lowest(0.0) + stats.chi2.ppf(0.95, 1) / 2
    end = brentq(lambda s: lowest(s) - level, 0.1, 3, xtol=1e-4)
    assert fit.profile("s").interval == pytest.approx((0, end * light), rel=3e-3)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize(
    ("start", "options"),
    [(0, {}), (-1e9, {}), (1e-9, {"search": False}), (0, {"optimizer": optax.adam(0.01)})],
    ids=["zero", "far", "no search", "adam"],
)
def test_a_real_parameter_near_zero_is_measured_from_any_start(unit, start, options):
    fit = aj.fit(LEVEL, level_data(VALUES * unit), {"level": aj.Free(start, -math.inf), "s": aj.Free(1)}, **options)
    error = VALUES.std() / np.sqrt(60)
    assert fit.params["level"] / unit == pytest.approx(VALUES.mean(), abs=0.01 * error)
    assert fit.standard_errors["level"] / unit == pytest.approx(error, rel=2e-3)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("pooled", [True, False])
def test_each_cells_own_value(unit, pooled):
    fit = aj.fit(LEVEL, level_data(VALUES * unit), {"level": aj.PerCell(REAL), "s": 2 * unit}, pooled=pooled)
    np.testing.assert_allclose(fit.params["level"] / unit, VALUES.mean(axis=1), atol=1e-3)
    np.testing.assert_allclose(fit.standard_errors["level"] / unit, 2 / np.sqrt(20), rtol=1e-3)


def reading(signal):
    return aj.Model(LEVEL.dynamics, initial={"X": 0}, observe={"y": aj.Snapshot(f"X + {signal}", aj.noise.Normal("s"))})


@pytest.mark.parametrize("unit", UNITS)
def test_a_flat_direction_is_told_from_a_strong_correlation(unit):
    data = level_data(VALUES * unit)
    with pytest.warns(aj.InferenceWarning, match="flat direction involves 'a', 'b'\\."):
        fit = aj.fit(reading("a + b"), data, {"a": REAL, "b": REAL, "s": 2 * unit})
    assert fit.standard_errors == {"a": np.inf, "b": np.inf}
    fit = aj.fit(reading("a + b*(t + 2000)"), data, {"a": REAL, "b": REAL, "s": 2 * unit})
    design = np.c_[np.ones(60), np.tile(np.arange(2001, 2021), 3)]
    wanted = 2 * unit * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    np.testing.assert_allclose(list(fit.standard_errors.values()), wanted, rtol=1e-3)


def test_a_real_parameter_whose_effect_levels_off_is_named():
    data = level_data(VALUES - VALUES.mean() + 0.25)  # one standard error above zero
    with pytest.warns(aj.InferenceWarning, match="flat direction involves 'a'"):
        aj.fit(reading("exp(a)"), data, {"a": REAL, "s": 2})


@pytest.mark.slow
@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("each", [False, True], ids=["shared", "per cell"])
def test_a_posterior_follows_the_unit(unit, each):
    params = {"level": aj.PerCell(REAL) if each else REAL, "s": 2 * unit}
    draws = aj.sample(LEVEL, level_data(VALUES * unit), params, sampler="laplace", progress=False).draws["level"]
    mean, sd = (VALUES.mean(axis=1), 2 / np.sqrt(20)) if each else (VALUES.mean(), 2 / np.sqrt(60))
    np.testing.assert_allclose(draws.mean(axis=(0, 1)) / unit, mean, atol=0.08 * sd)
    np.testing.assert_allclose(draws.std(axis=(0, 1)) / unit, sd, rtol=0.06)


@pytest.mark.parametrize("unit", UNITS)
def test_a_real_value_in_each_cell_beside_a_population(unit):
    def fit_in(unit):
        params = {"level": aj.PerCell(REAL), "s": aj.Population(aj.Free(1), 0.3)}
        fit = aj.fit(LEVEL, level_data(VALUES * unit), params)
        return jax.tree.leaves(jax.tree.map(lambda error: error / unit, fit.standard_errors))

    np.testing.assert_allclose(np.hstack(fit_in(unit)), np.hstack(fit_in(1)), rtol=3e-3)


def test_a_prior_far_narrower_than_the_posterior_caps_nothing():
    values = 1e6 * (VALUES + 50)
    fit = aj.fit(LEVEL, level_data(values), {"level": dist.Cauchy(0, 1), "s": 2e6})
    assert fit.standard_errors["level"] == pytest.approx(2e6 / np.sqrt(60), rel=1e-3)


@pytest.mark.parametrize("start", [1e-15, 1e15])
def test_a_start_at_which_a_parameter_has_no_effect_is_no_optimum(start):
    fit = aj.fit(
        reading("9*a/(1 + a)"), level_data(VALUES - VALUES.mean() + 3), {"a": aj.Free(start), "s": 2}, search=False
    )
    assert fit.params["a"] == pytest.approx(0.5, rel=1e-3)
