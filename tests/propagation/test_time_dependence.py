import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import model_of
from reference import lna_log_likelihood

import aggjax as aj

TIMES, VALUES = np.array([2.0, 4, 6, 8]), np.array([14.0, 30, 22, 12])
DATA = aj.Data(VALUES, TIMES, exposure=1.5, start=0)


def expected(birth, breaks, signal=lambda t, x: x[0]):
    def rates(t, x):
        return [birth(t), 0.4 * x[0]]

    return lna_log_likelihood([[1, -1]], rates, signal, 2, [10], VALUES, TIMES, 1.5, breaks=breaks)


def birth_death(birth, signal="X"):
    return model_of(f"-> X; {birth}\nX -> ; 0.4*X", {"X": 10}, signal, 2)


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        ("exp(-((t - c)/w)^2)", np.sqrt(np.pi)),
        ("piecewise(1, abs(t - c) < w, 0)", 2),
        ("(tanh((t - c)/w + 1) - tanh((t - c)/w - 1))", 4),
        ("1/(1 + exp(-5*(t - c)/w))/(1 + exp(5*(t - c - 10*w)/w))", 10),
        ("piecewise((t - c)/w*exp(-(t - c)/w), t > c, 0)", 1),
        ("((t - c)^2 < w^2)", 2),
    ],
)
def test_a_narrow_pulse_adds_its_whole_area(pulse, area):
    model = aj.Model(aj.ReactionNetwork(f"-> X; 1 + {pulse}/w"), initial={"X": 0})
    for centre, width in [(3.21, 1e-2), (7.7, 1e-4), (5.0, 1e-6)]:
        paths = aj.moments(model, {"c": centre, "w": width}, [5, 10])
        np.testing.assert_allclose([paths.mean[0, 1, 0], paths.cov[0, 1, 0, 0]], 10 + area, rtol=2e-4)


def test_pulses_that_cannot_be_solved_for_are_found_numerically():
    def birth(t, lib=np):
        return 4 + 900 * lib.exp(-(((t - 2.77) / 0.004) ** 2))

    coded = aj.ReactionNetwork.from_function(
        ["X"], [[1, -1]], lambda t, x, p: jnp.array([birth(t, jnp), p["d"] * x[0]])
    )
    model = aj.Model(coded, initial={"X": 10}, observe={"y": aj.Integral("X", aj.noise.Normal(2))})
    assert aj.log_likelihood(model, DATA, {"d": 0.4}) == pytest.approx(expected(birth, [2.77]), abs=1e-3)
    periodic = birth_death("4 + 900*exp(-1e5*sin(t)^2)")
    wanted = expected(lambda t: 4 + 900 * np.exp(-1e5 * np.sin(t) ** 2), [np.pi, 2 * np.pi])
    assert aj.log_likelihood(periodic, DATA, {}) == pytest.approx(wanted, abs=1e-3)


def test_the_slope_in_a_switch_time_even_on_a_window_edge():
    model = birth_death("piecewise(12, t < when, 2)")
    both = jax.jit(jax.value_and_grad(lambda when: aj.log_likelihood(model, DATA, {"when": when})))
    for when in (3.3, 4.0, 4.5):
        early, exact, late = (
            expected(lambda t, s=s: 12 if t < s else 2, [s]) for s in (when - 1e-4, when, when + 1e-4)
        )
        value, slope = both(when)
        assert value == pytest.approx(exact, abs=1e-3)
        assert slope == pytest.approx((late - early) / 2e-4, rel=2e-3)


def test_a_linear_input_and_a_fading_signal():
    knots, levels = [0, 1.2, 3, 3.01, 7], [1, 9, 2, 20, 0]
    data = aj.Data(VALUES, TIMES, exposure=1.5, start=0, inputs={"u": aj.Input(knots, levels, "linear")})
    wanted = expected(lambda t: np.interp(t, knots, levels), knots, lambda t, x: x[0] * np.exp(-t / 9))
    assert aj.log_likelihood(birth_death("u", "X*exp(-t/9)"), data, {}) == pytest.approx(wanted, abs=1e-3)


def test_each_cell_has_its_own_input():
    levels = np.array([[1.0, 9], [12, 0]])
    data = aj.Data([VALUES] * 2, TIMES, exposure=1.5, start=0, inputs={"u": aj.Input([[0, 3], [0, 5.5]], levels)})
    wanted = [expected(lambda t, u=u, s=s: u[int(t >= s)], [s]) for u, s in zip(levels, (3, 5.5), strict=True)]
    np.testing.assert_allclose(aj.log_likelihood(birth_death("u"), data, {}, per_cell=True), wanted, atol=1e-6)


def test_the_slope_in_a_threshold_on_a_linear_input():
    data = aj.Data(VALUES, TIMES, exposure=1.5, start=0, inputs={"u": aj.Input([0, 8], [0, 16], "linear")})
    slope = jax.grad(lambda h: aj.log_likelihood(birth_death("piecewise(12, u < h, 2)"), data, {"h": h}))(6.6)
    early, late = (expected(lambda t, s=s: 12 if t < s else 2, [s]) for s in (3.3 - 1e-4, 3.3 + 1e-4))
    assert slope == pytest.approx((late - early) / 4e-4, rel=2e-3)


@pytest.mark.slow
def test_a_switch_that_has_no_slope_is_still_fitted():
    def rates(t, x, p):
        return jnp.array([jnp.where(t < p["when"], 12, 2), 0.4 * x[0]])

    network = aj.ReactionNetwork.from_function(["X"], [[1, -1]], rates)
    coded = aj.Model(network, initial={"X": 10}, observe={"y": aj.Integral("X", aj.noise.Normal(2))})
    data, params = aj.Data([VALUES] * 10, TIMES, exposure=1.5, start=0), {"when": aj.Free(3.0)}
    models = coded, birth_death("piecewise(12, t < when, 2)")
    ours, typed = (aj.fit(model, data, params, search=False, check=False) for model in models)  # the cells are copies
    assert ours.params == pytest.approx(typed.params, rel=2e-3)
    assert ours.standard_errors == pytest.approx(typed.standard_errors, rel=0.1)


def test_a_jump_at_zero_after_a_baseline():
    model = aj.Model(aj.ReactionNetwork("-> X; u"), initial={"X": 0}, observe={"y": aj.Snapshot("X")})
    times = np.arange(-5, 5, 0.1)
    data = aj.Data(np.full(100, np.nan), times, inputs={"u": aj.Input([-5, 0], [0, 1])})
    np.testing.assert_allclose(aj.filter(model, data, {}).mean[0, :, 0], np.maximum(times, 0), atol=1e-9)


def test_a_negative_constant_behind_an_input_that_starts_at_zero():
    data = aj.Data(VALUES, TIMES, exposure=1.5, start=0, inputs={"u": aj.Input([0, 3], [0, 1])})
    assert aj.log_likelihood(birth_death("k*u"), data, {"k": -0.1}) == -np.inf
