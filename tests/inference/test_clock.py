"""Results do not depend on where the clock began."""

import functools
import math

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import model_of

import aggjax as aj

TIMES = np.arange(1, 13) / 2
SWITCH = model_of("-> P; piecewise(50, t < t1, 150)\nP -> ; d*P", {"P": 100}, "P", 2)
PULSE = aj.Model(
    aj.ReactionNetwork.from_function(
        ["P"], [[1, -1]], lambda t, x, p: jnp.array([50 + 100 * jnp.exp(-((t - p["t1"]) ** 2)), p["d"] * x[0]])
    ),
    initial={"P": 100},
    observe=SWITCH.equations.observe,
)
MODELS = {"switch": SWITCH, "pulse": PULSE}
TIME_PRIORS = {
    "positive": lambda origin: aj.Free(origin + 3),
    "real": lambda origin: aj.Free(origin + 3, -math.inf),
    "wide": lambda origin: dist.Uniform(0, 3 * origin + 10),
    "each cell": lambda origin: aj.PerCell(aj.Free(origin + 3)),
}


@functools.cache
def problem(model, prior, origin):
    truth = {"t1": 2.7, "d": 0.5}
    values = aj.simulate(MODELS[model], truth, TIMES, exposure=0.5, cells=8, simulator="lna").data.values[..., 0]
    data = aj.Data(values, TIMES + origin, exposure=0.5, start=origin)
    return MODELS[model], data, {"t1": TIME_PRIORS[prior](origin), "d": aj.Free(1)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "prior", "origin"),
    [
        ("switch", "positive", 45000),
        ("switch", "positive", 100),
        ("switch", "positive", 1.7e9),
        ("switch", "real", 45000),
        ("switch", "wide", 45000),
        ("switch", "each cell", 45000),
        ("pulse", "positive", 45000),
    ],
)
def test_a_fit_is_the_same_from_any_origin(model, prior, origin):
    here, there = (aj.fit(*problem(model, prior, each), check=False).summary() for each in (0, origin))
    there.loc[there.index.str.startswith("t1"), "estimate"] -= origin
    assert (abs(there["estimate"] - here["estimate"]) < 0.02 * here["standard_error"]).all()
    np.testing.assert_allclose(there["standard_error"], here["standard_error"], rtol=0.02)


@pytest.mark.slow
def test_a_profile_and_a_posterior_are_the_same_from_any_origin():
    found = []
    for origin in (0, 45000):
        fit = aj.fit(*problem("switch", "positive", origin), check=False)
        draws = aj.sample(*problem("switch", "positive", origin), sampler="laplace", check=False).draws["t1"]
        found.append(np.r_[fit.profile("t1").interval, np.quantile(draws, [0.1, 0.5, 0.9])] - origin)
    np.testing.assert_allclose(*found, atol=0.15 * fit.standard_errors["t1"])
