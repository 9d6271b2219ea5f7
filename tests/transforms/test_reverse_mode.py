"""The diffrax engine's gradient in reverse, against the native engine's and against differences."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import model_of

import aggjax as aj

pytestmark = pytest.mark.slow
DATA = aj.Data([[48.0, 52, 50], [41, np.nan, 47], [45, 44, 49]], [1, 2, 3], exposure=1)
DIFFRAX = aj.LNA(backend="diffrax", rtol=1e-6)


def test_each_cell_has_the_native_gradient_if_one_is_stiff_and_one_overflows_unseen():
    reactions = "-> P; c + piecewise(exp(-(t - t0)/tau), t > t0, 0)\nP -> ; d*P*P/50"
    model = model_of(reactions, {"P": 50}, "P", "s")
    own = {"c": [50.0, 4e5, 50.0], "d": [1.0, 8000.0, 1.0], "tau": [1.0, 1.0, 1e-3]}
    params = {name: jnp.array(x) for name, x in own.items()} | {"t0": 1.3, "s": 2.0}
    limited = aj.LNA(backend="diffrax", rtol=1e-5)
    found, wanted = (
        jax.grad(lambda x, method=method: aj.log_likelihood(model, DATA, x, method=method))(params)
        for method in (limited, aj.LNA(rtol=1e-6))
    )
    for name in params:
        np.testing.assert_allclose(found[name], wanted[name], rtol=5e-3, atol=1e-6)


def rates(t, x, params):
    return jnp.array([50 * jnp.exp(params["net"](x / 50)[0]), x[0]]) * params["speed"]


NETWORK = aj.ReactionNetwork.from_function(["P"], [[1, -1]], rates)
MODEL = aj.Model(NETWORK, initial="stationary", observe={"y": aj.Integral("P", aj.noise.Normal("s"))})
WEIGHTS, REST = eqx.partition(eqx.nn.MLP(1, 1, 24, 2, jnp.tanh, key=jax.random.key(0)), eqx.is_array)


def total(weights, speed):
    params = {"net": eqx.combine(weights, REST), "speed": dict(zip(DATA.cells, speed, strict=True)), "s": 2.0}
    found = aj.log_likelihood(MODEL, DATA, params, method=aj.LNA(rtol=1e-6, max_steps=300), per_cell=True)
    return jnp.where(jnp.isfinite(found), found, 0.0).sum()


@pytest.mark.parametrize("speed", [1.0, 3000.0, -1.0], ids=["usual", "stiff", "impossible"])
def test_a_network_that_cells_share_has_its_gradient_whatever_one_of_them_does(speed):
    speeds = jnp.array([1.0, speed, 0.7])
    gradient = GRADIENT(WEIGHTS, speeds)
    size = np.sqrt(sum((each**2).sum() for each in jax.tree.leaves(gradient)))
    ahead, behind = (
        VALUE(jax.tree.map(lambda w, g, h=h: w + h * g / size, WEIGHTS, gradient), speeds) for h in (1e-3, -1e-3)
    )
    assert size == pytest.approx(float(ahead - behind) / 2e-3, rel=2e-3)


VALUE = jax.jit(total)
GRADIENT = jax.jit(jax.grad(total))


def test_that_gradient_lowers_for_cuda_with_no_callback():
    text = GRADIENT.trace(WEIGHTS, jnp.ones(3)).lower(lowering_platforms=("cuda",)).as_text()
    assert all(target.startswith("cu") for target in re.findall(r"custom_call @(\w+)", text))
    assert "callback" not in text


def test_memory_grows_far_slower_than_the_readings():
    model = model_of("-> P; c\nP -> ; d*P*P/k", {"P": 50}, "P", "s")

    def measure(readings):
        data = aj.Data(np.full((32, readings), 50.0), np.arange(1.0, readings + 1), exposure=1)
        gradient = jax.jit(jax.grad(lambda x, data: aj.log_likelihood(model, data, x, method=DIFFRAX)))
        return gradient.lower(dict.fromkeys("cdks", 1.0), data).compile().memory_analysis().temp_size_in_bytes

    assert measure(100_000) < 20 * 8 * 32 * 100_000  # twenty times the readings, where each step's state is hundreds
