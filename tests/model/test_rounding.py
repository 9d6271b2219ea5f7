import jax
import numpy as np
import pytest

import aggjax as aj

ENGINES = [aj.LNA(backend="native"), aj.LNA(backend="diffrax")]
RESIDUE = 0.3 - 3 * 0.1


@pytest.mark.parametrize("method", [*ENGINES, aj.MomentClosure()], ids=["native", "diffrax", "closure"])
def test_a_rate_that_starts_a_rounding_below_zero(method):
    model = aj.Model(aj.ReactionNetwork("-> X; a - b*Y\nY -> ; Y\nX = 0; Y = 3; a = 0.3; b = 0.1"))
    for scale in (1, 2.0**30):
        course = aj.moments(model, {"a": 0.3 * scale, "b": 0.1 * scale}, [1], method=method)["X"]
        assert course.mean.item() == pytest.approx(0.3 * scale / np.e, rel=1e-3)


def idle_model():
    """Every rate, start and spread is zero, by a difference or by a value from elsewhere."""
    network = aj.ReactionNetwork("""
        -> X; a - 3*b
        -> X; sqrt(a - 3*b)
        -> X; zero
        -> X; 0.3 - 3*0.1
        X -> Y; zero*X
    """)
    return aj.Model(
        network,
        initial={"X": "a - 3*b", "Y": "zero"},
        initial_sd={"X": "sqrt(a - 3*b)", "Y": RESIDUE},
        observe={"y": aj.Snapshot("X + Y", aj.noise.Camera("zero", "1"))},
    )


IDLE = {"a": 0.3 * 2.0**30, "b": 0.1 * 2.0**30, "zero": RESIDUE}


@pytest.mark.parametrize("method", [*ENGINES, aj.FSP({"X": 3, "Y": 3})], ids=["native", "diffrax", "fsp"])
def test_starts_rates_and_noise_levels(method):
    value = aj.log_likelihood(idle_model(), aj.Data([0.0], [1], start=0), IDLE, method=method)
    assert value == pytest.approx(-np.log(2 * np.pi) / 2)


@pytest.mark.parametrize("simulator", ["gillespie", "tau_leap", "langevin", "lna"])
def test_simulators(simulator):
    states = aj.simulate(idle_model(), IDLE, [1], simulator=simulator).states
    np.testing.assert_allclose(states, 0, atol=1e-12)


@pytest.mark.parametrize("method", ENGINES, ids=["native", "diffrax"])
def test_the_gradient_passes_through_the_zero(method):
    """The reading's mean is 2r and its variance 1 + r, where r = a - 3b."""
    observe = {"y": aj.Snapshot("X", aj.noise.Normal(1))}
    model = aj.Model(aj.ReactionNetwork("-> X; a - 3*b"), initial={"X": "a - 3*b"}, observe=observe)
    gradient = jax.grad(lambda p: aj.log_likelihood(model, aj.Data([2.0], [1], start=0), p, method=method))(
        {"a": 0.3, "b": 0.1}
    )
    assert (gradient["a"], gradient["b"]) == pytest.approx((5.5, -16.5), rel=1e-4)


def test_more_than_rounding_is_still_impossible():
    value = aj.log_likelihood(idle_model(), aj.Data([0.0], [1], start=0), IDLE | {"zero": -1e-9})
    assert value == -np.inf
