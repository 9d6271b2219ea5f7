"""Switch times are found, and keep the order that the model's text implies."""

import math
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from common import level_data
from outside import shared

import aggjax as aj
from aggjax.model.stages import find_switching

TIMES = np.arange(1.0, 41)
STEPS = "piecewise(a, t < on, b, t < off, c)"


def reading(signal):
    """Each reading is the signal's mean over its window, so that the likelihood is known in closed form."""
    observe = {"y": aj.Average(f"X + {signal}", aj.noise.Normal(1))}
    return aj.Model(aj.SDE({"X": 0}), initial={"X": 0}, observe=observe)


def share_between(start, end):
    return np.clip(np.minimum(TIMES, end[..., None]) - np.maximum(TIMES - 1, start[..., None]), 0, 1)


def pulse_data(start, end, height, cells=1):
    signal = height * share_between(np.asarray(start), np.asarray(end))
    return signal + np.random.default_rng(0).normal(size=(cells, len(TIMES)))


@pytest.mark.parametrize(
    ("signal", "wanted"),
    [
        ("piecewise(a, t < p, b, t < q, c, t <= r, d)", {"pq", "pr", "qr"}),
        ("piecewise(a, t > p, b, q <= t, c)", {"qp"}),
        ("piecewise(piecewise(a, t < p, b), t < q, c)", {"pq"}),
        ("piecewise(a, t > p and t < q, b)", {"pq"}),
        ("a*(t > p)*(t < q)", {"pq"}),
        ("a*(t > p) + b*(t > q)", set()),
        ("piecewise(a, t < p, b)*piecewise(c, t < q, d)", set()),
        ("piecewise(a, t < p, min(t, q))", set()),
        ("piecewise(piecewise(a, t < q, b), t < p, piecewise(c, t < q, d))", set()),
    ],
)
def test_the_order_that_a_text_implies(signal, wanted):
    assert {f"{a}{b}" for a, b in find_switching(reading(signal).equations).pairs} == wanted


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_both_pulses_of_the_lab_case_are_found(seed):
    data = aj.read(shared("lab-cases/two_pulses.csv"), exposure=0.5)
    params = {"gamma_R": 0.7, "k_P": 10, "gamma_P": 0.35, "k": 0.1, "s": dist.LogNormal(np.log(2), 1)}
    params |= {f"beta{index}": dist.LogNormal(np.log(30), 1) for index in range(5)}
    params |= {f"t{index}": dist.Uniform(0, 48) for index in range(1, 5)}
    with pytest.warns(aj.InferenceWarning, match="too rough.* of 't2' is"):
        fit = aj.fit(aj.catalog.transcription_switches(4), data, params, seed=seed, check=False)
    assert fit.profile("t2").interval[0] < fit.params["t2"] - 4 * fit.standard_errors["t2"]
    assert [fit.params[f"t{index}"] for index in range(1, 5)] == pytest.approx([9, 15, 28, 36], abs=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("signal", "times"),
    [
        (STEPS, {"on": aj.Free(2), "off": aj.Free(1)}),
        (STEPS, {"on": aj.Free(0, -math.inf), "off": aj.Free(7, -math.inf)}),
        (STEPS, {"on": dist.Uniform(0, 38), "off": dist.Uniform(1, 40)}),
        (STEPS.replace("off", "on + off"), {"on": aj.Free(1), "off": aj.Free(1)}),
    ],
    ids=["starts out of order", "real", "other bounds", "a duration"],
)
def test_a_short_pulse_is_found_however_its_times_are_given(signal, times):
    values = pulse_data(30.5, 33.5, 12)
    grid = np.arange(0, 40, 0.05)
    best = np.square(values[0] - 12 * share_between(grid[:, None], grid[None])).sum(axis=2).min()
    fit = aj.fit(reading(signal), level_data(values), {"a": 0, "b": 12, "c": 0} | times)
    assert -2 * fit.log_likelihood - 40 * np.log(2 * np.pi) == pytest.approx(best, abs=0.2)
    assert fit.standard_errors["on"] == pytest.approx(1 / 12, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("pooled", [False, True])
def test_each_cell_has_its_own_switches(pooled):
    starts = np.array([4.5, 18.5, 33.5])
    params = {"a": 0, "b": 12, "c": 0} | dict.fromkeys(["on", "off"], aj.PerCell(dist.Uniform(0, 40)))
    fit = aj.fit(reading(STEPS), level_data(pulse_data(starts, starts + 3, 12, 3)), params, pooled=pooled)
    np.testing.assert_allclose([fit.params["on"], fit.params["off"]], [starts, starts + 3], atol=0.3)


@pytest.mark.slow
def test_independent_switches_are_left_free():
    params = {"p": dist.Uniform(0, 40), "q": dist.Uniform(0, 40)}
    values = pulse_data(10.5, 40, 20) + 8 * share_between(np.array(25.5), np.array(40))
    fit = aj.fit(reading("8*(t > p) + 20*(t > q)"), level_data(values), params)
    assert fit.params == pytest.approx({"p": 25.5, "q": 10.5}, abs=0.4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::aggjax.InferenceWarning")
@pytest.mark.parametrize("latest", [40, 39], ids=["sorted", "walled"])
def test_the_posterior_is_that_of_the_priors_cut_off_at_a_tie(latest):
    """The data say little, and the priors overlap, so that a third of the draws would be out of order."""
    priors = {"on": dist.TruncatedNormal(19, 3, low=0, high=latest), "off": dist.TruncatedNormal(20, 2, low=0, high=40)}
    values, grid = pulse_data(18, 21, 0.5), np.arange(0.025, 39, 0.05)
    on, off = np.meshgrid(grid, grid, indexing="ij")
    density = -np.square(values[0] - 0.5 * share_between(on, off)).sum(axis=2) / 2
    density -= ((on - 19) / 3) ** 2 / 2 + ((off - 20) / 2) ** 2 / 2
    weights = np.exp(density - density.max()) * (1 + np.sign(off - on))
    params = {"a": 0, "b": 0.5, "c": 0} | priors
    draws = aj.sample(
        reading(STEPS), level_data(values), params, sampler="adaptive_mh", draws=2000, progress=False
    ).draws
    assert (draws["on"] <= draws["off"]).all()
    wanted = [np.average(each, weights=weights) for each in (on, off)]
    assert [draws["on"].mean(), draws["off"].mean()] == pytest.approx(wanted, abs=0.15)


@pytest.mark.filterwarnings("ignore::aggjax.InferenceWarning")
@pytest.mark.slow
def test_a_profile_takes_the_next_switch_along():
    priors = {"on": dist.Normal(19, 3), "off": dist.Normal(20, 2)}
    fit = aj.fit(reading(STEPS), level_data(pulse_data(0, 0, 0)), {"a": 0, "b": 0, "c": 0} | priors)
    low, high = fit.profile("on").interval
    assert low == pytest.approx(19 - 1.96 * 3, abs=0.02)
    assert ((high - 19) / 3) ** 2 + ((high - 20) / 2) ** 2 == pytest.approx(1.96**2, abs=0.02)


def test_a_target_sorts_its_times_and_is_as_it_was_where_they_are_in_order():
    model, data, levels = reading(STEPS), level_data(pulse_data(10, 20, 2)), {"a": 0, "b": 2, "c": 0}
    target = aj.Target(model, data, levels | {"on": aj.Free(1), "off": aj.Free(1)})
    wanted = aj.log_likelihood(model, data, levels | {"on": 10, "off": 20})
    for vector in np.log([[10, 20], [20, 10]]):
        assert target.log_density(vector) == pytest.approx(wanted)
        assert jax.jit(target.constrain)(vector) == pytest.approx(levels | {"on": 10, "off": 20})
    after_a_known_time = aj.Target(model, data, levels | {"on": 10, "off": aj.Free(20)})
    assert after_a_known_time.log_density(np.log([5])) == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize("onset", ["(t > t0)", "(sin(t/20) > sin(t0/20))"], ids=["solved", "found on a grid"])
def test_an_onset_just_before_a_frame_leaves_the_other_errors_right(onset):
    def build(on):
        sde = aj.SDE({"M": f"-0.1*M*{on}", "G": f"k*M*{on} - 0.03*G"}, {"G": f"sigma*{on}"})
        return aj.Model(sde, initial={"M": 1, "G": 0}, observe={"y": aj.Snapshot("G + c", aj.noise.LogNormal("s"))})

    truth = {"t0": 0.98, "k": 250, "sigma": 16, "c": 7, "s": 0.015}
    data = aj.simulate(build("(t > t0)"), truth, np.arange(1, 121) / 6, cells=3).data
    params = {name: aj.Free(value) for name, value in truth.items()} | {"t0": aj.Free(0.98, 0, 10)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too rough.* of 't0' is")
        if "sin" in onset:  # differences may not settle on a kink, and then say so
            warnings.filterwarnings("ignore", "The fit did not converge")
        fits = [aj.fit(build(onset), data[cell], params, search=False, check=False) for cell in range(3)]
    assert sum(fit.converged for fit in fits) >= 2
    for fit in (fit for fit in fits if fit.converged):
        low, high = fit.profile("s").interval
        assert fit.standard_errors["s"] == pytest.approx((high - low) / 3.92, rel=0.2)


@pytest.mark.slow
def test_an_onset_that_falls_on_a_reading_gives_no_confident_error():
    """The reading at 6 is low, so the best onset is 6 exactly. The noise leaves a later one all but as good."""
    observe = {"y": aj.Snapshot("X", aj.noise.Normal(1))}
    model = aj.Model(aj.SDE({"X": "v*(t > t0)"}), initial={"X": 0}, observe=observe)
    times = np.arange(1, 11.0)
    data = aj.Data([np.maximum(times - 5.5, 0) - 2.5 * (times == 6)], times)
    fit = aj.fit(model, data, {"t0": aj.Free(5, 0, 10), "v": aj.Free(1)}, check=False)
    low, high = fit.profile("t0").interval
    assert fit.params["t0"] == pytest.approx(6, abs=0.01)
    assert 1 < max(6 - low, high - 6) / fit.standard_errors["t0"] < 2.5
