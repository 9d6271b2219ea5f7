import jax
import numpy as np
import pytest
from common import model_of

import aggjax as aj


def test_a_conserved_switch_is_binomial():
    model = aj.Model(aj.ReactionNetwork("A -> B; 3*A\nB -> A; B\nA = 20; B = 0"), initial="stationary")
    paths = aj.moments(model, {}, [0, 7])
    np.testing.assert_allclose(paths.mean[0], [[5, 15]] * 2)
    np.testing.assert_allclose(paths.cov[0], [3.75 * np.array([[1, -1], [-1, 1]])] * 2)


def test_logistic_growth_settles_at_its_capacity_and_not_at_zero():
    model = model_of("X -> 2 X; r*X\nX -> ; r*X^2/K", "stationary", "X", 1, aj.Snapshot)
    data = aj.Data([90.0], [0])

    def closed_form(capacity):  # the variance equals the capacity
        return jax.scipy.stats.norm.logpdf(90, capacity, (capacity + 1) ** 0.5)

    both = jax.jit(jax.value_and_grad(lambda capacity, r: aj.log_likelihood(model, data, {"r": r, "K": capacity})))
    for capacity, rate in [(100.0, 1.0), (1e6, 1e-4), (0.3, 1e5)]:
        np.testing.assert_allclose(both(capacity, rate), jax.value_and_grad(closed_form)(capacity), rtol=1e-7)


@pytest.mark.parametrize("decay", [0.0, -1.0])
def test_no_stable_state_is_minus_infinity(decay):
    model = aj.Model(aj.SDE({"X": "1 - d*X"}, {"X": 1}), initial="stationary", observe={"y": aj.Snapshot("X")})
    value, slope = jax.value_and_grad(lambda d: aj.log_likelihood(model, aj.Data([1.0], [0]), {"d": d}))(decay)
    assert (value, slope) == (-np.inf, 0)
