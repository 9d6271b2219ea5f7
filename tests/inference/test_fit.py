import math
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from common import LEVEL, TRANSLATION, TRANSLATION_TRUTH, counting_compilations, level_data, model_of, translation_data
from outside import shared

import aggjax as aj
from aggjax.findings.record import list_warnings
from aggjax.inference.density.density import TargetDensity
from aggjax.inference.diagnostics.optimum import check_optimum, examine
from aggjax.inference.optimisation.locate import resume_at
from aggjax.inference.optimisation.objective import Joint
from aggjax.inference.optimisation.optimizers import run_optax
from aggjax.inference.optimisation.optimum import assess

VALUES = np.random.default_rng(0).normal(5, 2, (3, 20))
VAGUE = {name: dist.Exponential(1e-4) for name in TRANSLATION_TRUTH}


@pytest.mark.parametrize(
    "optimizer", [None, "nelder-mead", optax.adam(0.01), optax.lbfgs()], ids=["default", "nm", "adam", "lbfgs"]
)
def test_maximum_likelihood_in_closed_form(optimizer):
    fit = aj.fit(
        LEVEL, level_data(VALUES), {"level": aj.Free(-1, lower=-math.inf), "s": aj.Free(100)}, optimizer=optimizer
    )
    sd = VALUES.std()
    assert fit.converged
    assert fit.params == pytest.approx({"level": VALUES.mean(), "s": sd}, rel=1e-3)
    assert fit.standard_errors == pytest.approx({"level": sd / np.sqrt(60), "s": sd / np.sqrt(120)}, rel=2e-3)
    assert fit.log_likelihood == pytest.approx(-30 * (np.log(2 * np.pi * sd**2) + 1), abs=1e-4)
    assert list(fit.summary().index) == ["level", "s"]


def test_map_is_on_the_natural_scale_without_a_jacobian():
    fit = aj.fit(LEVEL, level_data(VALUES), {"level": dist.Exponential(10), "s": 2})
    assert fit.params == pytest.approx({"level": VALUES.mean() - 10 * 4 / 60, "s": 2})
    assert fit.log_likelihood == pytest.approx(aj.log_likelihood(LEVEL, level_data(VALUES), fit.params))


@pytest.mark.parametrize(
    "prior", [dist.Normal(0, 1e5), dist.Uniform(0, 1e4), dist.HalfCauchy(1e3), aj.Free(-5, -9, 50)]
)
def test_wide_priors_of_any_support(prior):
    fit = aj.fit(LEVEL, level_data(VALUES), {"level": prior, "s": 2})
    assert fit.params["level"] == pytest.approx(VALUES.mean(), rel=1e-4)
    assert fit.standard_errors["level"] == pytest.approx(2 / np.sqrt(60), rel=1e-3)


@pytest.mark.slow
def test_vague_priors_find_the_optimum_for_every_seed_and_compile_once():
    near = aj.fit(TRANSLATION, translation_data(), {name: aj.Free(value) for name, value in TRANSLATION_TRUTH.items()})
    aj.fit(TRANSLATION, translation_data(1), VAGUE)
    data = translation_data()
    with counting_compilations() as compiled:
        found = [aj.fit(TRANSLATION, data, VAGUE, seed=seed).log_likelihood for seed in range(5)]
    assert found == pytest.approx([near.log_likelihood] * 5, abs=1e-3)
    assert not compiled


def level_density():
    return TargetDensity(LEVEL, level_data(VALUES), {"level": aj.Free(1), "s": 2}, aj.LNA())


@pytest.mark.slow
def test_the_real_hes1_cells():
    model = model_of("-> P; c\nP -> ; d*P", "stationary", "k*P", 7)
    data = aj.read(shared("data/hes1/hes1_luciferase.csv"), exposure=0.5)
    with pytest.warns(aj.InferenceWarning, match="uncertainty is understated|cells differ"):
        fit = aj.fit(model, data, dict.fromkeys("cdk", aj.Free(1)))
    assert "Let 'k' " in fit.checks["message"]["cells alike"]  # as a population model confirms
    assert fit.log_likelihood == pytest.approx(-7189.2711, abs=1e-3)
    assert fit.params == pytest.approx({"c": 0.6014, "d": 0.3185, "k": 119.77}, rel=1e-3)
    assert fit.standard_errors == pytest.approx({"c": 0.162, "d": 0.037, "k": 14.3}, rel=0.01)


def test_a_peak_midway_is_not_on_a_bound_that_fits_as_well():
    model = aj.Model(LEVEL.dynamics, initial={"X": "cos(w)"}, observe=LEVEL.equations.observe)
    params = {"w": aj.Free(7, 2 * np.pi - 4, 4 * np.pi), "s": 2}
    with pytest.warns(aj.InferenceWarning, match="flat direction involves 'w'"):
        fit = aj.fit(model, level_data([1.5]), params, search=False, check=False)
    assert fit.params["w"] == pytest.approx(2 * np.pi, abs=0.05)


def test_an_optimum_on_a_bound_warns():
    with pytest.warns(aj.InferenceWarning, match="'level' is on a bound"):
        fit = aj.fit(LEVEL, level_data(VALUES), {"level": aj.Free(1, 0, 3), "s": aj.Free(1)}, check=False)
    assert fit.params["level"] == pytest.approx(3, abs=1e-4)
    assert np.isnan(fit.standard_errors["level"])
    assert np.isfinite(fit.standard_errors["s"])


def level_of(expression):
    return aj.Model(LEVEL.dynamics, initial={"X": expression}, observe={"y": aj.Average("X", aj.noise.Normal("s"))})


@pytest.mark.parametrize("expression", ["a*b", "a + b"], ids=["straight", "curved"])
def test_a_flat_direction_is_named(expression):
    with pytest.warns(aj.InferenceWarning, match="flat direction involves 'a', 'b'\\."):
        fit = aj.fit(level_of(expression), level_data(VALUES), dict.fromkeys("abs", aj.Free(1)))
    assert fit.standard_errors["a"] == np.inf
    assert fit.standard_errors["s"] == pytest.approx(VALUES.std() / np.sqrt(120), rel=0.01)


def test_a_mirror_optimum_is_reported_and_the_users_side_kept():
    with pytest.warns(aj.InferenceWarning, match="Another optimum, which differs in 'a'"):
        fit = aj.fit(level_of("a^2"), level_data(VALUES), {"a": aj.Free(-1, -math.inf), "s": 2})
    assert fit.params["a"] == pytest.approx(-np.sqrt(VALUES.mean()))


def test_a_likelihood_with_no_maximum_is_not_passed_off_as_a_fit():
    with pytest.warns(aj.InferenceWarning):
        fit = aj.fit(LEVEL, level_data(np.full((3, 20), 2.0)), {"level": 2, "s": aj.Free(1)})
    assert not fit.converged


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        ({"level": aj.Free(1), "s": -1}, {}, "-inf at every value"),
        ({"level": 1, "s": 1}, {}, "Every parameter is fixed"),
        ({"level": dist.Poisson(1), "s": 1}, {}, "one real number"),
        ({"level": dist.Normal(np.zeros(3), 1), "s": 1}, {}, "aj.PerCell"),
        ({"level": aj.Free(1), "s": np.nan}, {}, "NaN"),
        ({"level": aj.Free(1), "s": 1}, {"optimizer": "bfgs"}, "optimizer must be"),
        ({"level": aj.Free(1), "s": 1}, {"seed": 0.5}, "seed must be"),
    ],
)
def test_clear_errors(params, options, message):
    with pytest.raises(aj.ModelError, match=message):
        aj.fit(LEVEL, level_data(VALUES), params, **options)


@pytest.mark.slow
def test_target_is_likelihood_times_priors_times_jacobian():
    prior, data = dist.Gamma(2, 10), translation_data()
    target = aj.Target(TRANSLATION, data, TRANSLATION_TRUTH | {"k": prior, "s": aj.Free(1)})
    vector = target.unconstrain(TRANSLATION_TRUTH)
    assert target.constrain(vector) == pytest.approx(TRANSLATION_TRUTH)
    wanted = aj.log_likelihood(TRANSLATION, data, TRANSLATION_TRUTH) + prior.log_prob(0.03) + np.log(0.03)
    both = jax.jit(jax.value_and_grad(target.log_density))
    assert both(vector)[0] == pytest.approx(wanted)
    value, slopes = both(vector + 1e3)
    assert value == -np.inf
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize(
    "optimizer",
    [optax.adam(optax.warmup_cosine_decay_schedule(0.0, 0.05, 50, 1000)), optax.noisy_sgd(1e-3, 1e-9, key=0)],
    ids=["first step is zero", "holds a key"],
)
def test_optax_optimisers_leave_a_poor_start(optimizer):
    (found,) = run_optax(Joint(level_density(), False), np.zeros((1, 1)), optimizer)
    assert np.exp(found) == pytest.approx(VALUES.mean(), rel=1e-3)


def test_an_optax_optimiser_that_needs_other_parameters_is_refused():
    with pytest.raises(aj.ModelError, match="needs more than a vector"):
        aj.fit(LEVEL, level_data(VALUES), {"level": aj.Free(1), "s": 2}, optimizer=optax.lookahead(optax.sgd(1), 2, 1))


def kinked(jump, corner):
    """A curvature of 100, and a slope that jumps at the corner."""

    class Kinked(Joint):
        def evaluate(self, points, groups):
            beyond = points - corner
            return (50 * points**2 + jump / 2 * np.abs(beyond))[:, 0], 100 * points + jump / 2 * np.sign(beyond)

    return Kinked(level_density(), False)


def test_a_kink_beside_the_optimum_is_not_taken_for_curvature():
    assert assess(kinked(0.04, 2e-5), np.zeros((1, 1))).curvature.shared.item() == pytest.approx(100, rel=0.05)


def test_an_optimum_on_a_kink_has_converged_but_a_point_beside_it_has_not():
    assert assess(kinked(8, 0), np.full((1, 1), 1e-9)).converged
    assert not assess(kinked(8, 0), np.full((1, 1), 0.05)).converged


def test_a_targets_methods_can_be_jitted():
    for s in (2, 3):  # another target of the same shape must not get the first one's compiled code
        target = aj.Target(LEVEL, level_data(VALUES), {"level": aj.Free(1), "s": s})
        vector = jax.jit(target.unconstrain)({"level": 4.0})
        assert jax.jit(target.constrain)(vector) == pytest.approx({"level": 4, "s": s})
        wanted = -np.square(VALUES - 4).sum() / (2 * s**2) - 30 * np.log(2 * np.pi * s**2)
        assert jax.jit(target.log_density)(vector) == pytest.approx(wanted)
        assert jax.jit(jax.grad(target.log_density))(vector) == pytest.approx(4 * (VALUES - 4).sum() / s**2)


def test_a_curvature_of_no_minimum_is_warned_of():
    data = level_data(np.random.default_rng(0).normal(5, 1, (2, 30)))
    fit = aj.fit(LEVEL, data, {"level": aj.Free(1), "s": aj.Free(1)})
    optimum = assess(*resume_at(fit.problem, fit.params))
    assert not list_warnings(check_optimum(fit.problem, optimum, examine(optimum), None))
    hessian = optimum.curvature.shared
    saddle = optimum._replace(curvature=optimum.curvature._replace(shared=hessian + 1e4 * (1 - np.eye(2))))
    (concern,) = list_warnings(check_optimum(fit.problem, saddle, examine(saddle), None))
    assert "too rough" in concern and "'s' is too small" in concern


@pytest.mark.parametrize(("last", "is_long"), [(1.5, True), (6, False)])
def test_a_recovery_that_stops_short_of_its_plateau_is_said_to_have_a_long_tail(last, is_long):
    times = np.linspace(0.1, last, 20)
    values = 5 * (1 - np.exp(-times))
    model = aj.Model(
        aj.SDE({"X": "k*(top - X)"}), initial={"X": 0}, observe={"y": aj.Snapshot("X", aj.noise.Normal(0.5))}
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = aj.fit(model, aj.Data(values, times, start=0), {"k": aj.Free(1), "top": aj.Free(5)}, check=False)
    shapes = 1 - np.exp(-np.geomspace(1e-3, 10, 2000)[:, None] * times)
    far = 5 + 4 * fit.standard_errors["top"]
    assert (np.square(far * shapes - values).sum(axis=1).min() / (2 * 0.5**2) < 1.92) == is_long
    assert ["long tail in 'top'" in each for each in fit.warnings] == [True] * is_long


@pytest.mark.slow
def test_values_of_each_cell_are_tried_for_flat_directions_and_long_tails():
    times, own = np.arange(20.0), lambda start: aj.PerCell(aj.Free(start))
    product = aj.Model(aj.SDE({"X": "-k*X"}), initial={"X": "a*b"}, observe={"y": aj.Snapshot("X", aj.noise.Normal(1))})
    data = aj.Data(np.outer([40, 50, 60], np.exp(-0.3 * times)), times)
    with pytest.warns(aj.InferenceWarning, match="flat direction involves 'a', 'b'"):
        fit = aj.fit(product, data, {"k": aj.Free(0.3), "a": own(30), "b": own(1)}, check=False, search=False)
    assert np.isinf(fit.standard_errors["a"]).all()
    assert np.isfinite(fit.standard_errors["k"])

    rising = aj.Model(aj.SDE({"X": "k*(top - X)"}), initial={"X": 0}, observe=product.equations.observe)
    data = aj.Data(100 * (1 - np.exp(-np.outer([0.2, 0.02], times))), times)
    with pytest.warns(aj.InferenceWarning, match="long tail in 'top'"):
        fit = aj.fit(rising, data, {"k": own(0.1), "top": own(50)}, check=False, search=False)
    assert fit.profile("top[cell_2]").interval[1] > 100 + 4 * fit.standard_errors["top"][1]
