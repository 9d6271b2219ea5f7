"""Moving the clock's origin changes no likelihood, gradient or simulation, as far as 64 bits allow."""

import jax
import numpy as np
import pytest
from common import model_of

import aggjax as aj

TIMES = np.arange(1, 9) / 2
VALUES = np.random.default_rng(0).normal(55, 5, (2, 8))
# A spreadsheet's days, and Unix time, whose ticks are 2.4e-7 long. Each with the error that it allows.
ORIGINS = {45000.0: 1e-7, 1.7e9: 1e-4, -1.7e9: 1e-4}
LAWS = {
    "switch": "piecewise(50, t < t1, 150) + piecewise(20, u > 1.3, 0)",
    "wave and pulse": "50*u*(1 + 0.8*sin(6*(t - t1))) + 400*exp(-((t - t1)/0.05)^2)",
}


def forced(law):
    return model_of(f"-> P; {LAWS[law]}\nP -> ; d*P", {"P": 100}, "P", 2)


def setting(origin):
    ramp = aj.Input(origin + np.array([0, 1.125, 4]), [1, 2, 0.5], "linear")
    return {"exposure": 0.5, "start": origin, "inputs": {"u": ramp}}


@pytest.mark.parametrize("backend", ["native", pytest.param("diffrax", marks=pytest.mark.slow)])
@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("t1", [2.25, 2.5], ids=["inside a window", "on its edge"])
def test_the_likelihood_and_its_gradient(backend, law, t1):
    """The tolerance asks for more than Unix time can give, which must not make the solver give up."""
    method = aj.LNA(backend=backend, rtol=1e-7)

    def evaluate(origin):
        data = aj.Data(VALUES, origin + TIMES, **setting(origin))
        both = jax.value_and_grad(lambda params: aj.log_likelihood(forced(law), data, params, method=method))
        return np.array(jax.tree.leaves(both({"t1": origin + t1, "d": 0.9})))

    wanted = evaluate(0.0)
    assert np.isfinite(wanted).all()
    for origin, error in ORIGINS.items():
        np.testing.assert_allclose(evaluate(origin), wanted, rtol=error)


@pytest.mark.slow
@pytest.mark.parametrize("simulator", ["gillespie", "tau_leap", "langevin", "lna"])
def test_the_simulators(simulator):
    """Rounding can turn a cell onto another random path, so it is the typical reading that must stay."""

    def simulate(origin):
        params = {"t1": origin + 2.25, "d": 0.9}
        run = aj.simulate(forced("switch"), params, origin + TIMES, cells=50, simulator=simulator, **setting(origin))
        return run.data.values

    wanted = simulate(0.0)
    for origin, error in ORIGINS.items():
        assert np.median(np.abs(simulate(origin) / wanted - 1)) < error


@pytest.mark.slow
def test_a_simulated_delay():
    model = model_of("-> P; 200/(1 + delay(P, 0.7)/100)\nP -> ; P", {"P": 20}, "P", 2)
    early, late = (
        aj.simulate(model, {}, origin + TIMES, exposure=0.5, start=origin, cells=400).data.values
        for origin in (0.0, 1.7e9)
    )
    assert (np.abs(late.mean(axis=0) - early.mean(axis=0)) < 4 * early.std(axis=0) * np.sqrt(2 / 400)).all()
