"""Networks as rate laws, splines, and the diffrax engine's gradient."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import aggjax as aj

from .common import compilations, race, table, timed
from .problems import PROBLEMS

HILL = aj.Model(
    aj.ReactionNetwork("-> P; 300/(1 + (P/100)^3)\nP -> ; P"),
    initial={"P": "p0"},
    observe={"y": aj.Integral("P", aj.noise.Normal(0.5))},
)


def _rates(t: Any, x: Any, params: Any) -> Any:
    return jnp.array([100 * jax.nn.softplus(params["net"](x / 50 - 2.5)[0]), x[0]])


LEARNT = aj.Model(
    aj.ReactionNetwork.from_function(["P"], [[1, -1]], _rates), initial={"P": "p0"}, observe=HILL.equations.observe
)


def _make_network(width: int = 48) -> eqx.nn.MLP:
    return eqx.nn.MLP(1, 1, width, 2, jnp.tanh, key=jax.random.key(0))


def _simulate_cells(cells: int, readings: int) -> Any:
    """Each begins at a known number, and relaxes."""
    starts = np.random.default_rng(0).integers(20, 250, cells)
    return aj.simulate(HILL, {}, np.arange(1, readings + 1) / 8, exposure=1 / 8, labels={"p0": starts})


def network_gradient() -> None:
    """2,497 weights as a rate law, in 32 cells of 12 readings; run it alone, for a cold start"""
    data = _simulate_cells(32, 12).data
    weights, rest = eqx.partition(_make_network(), eqx.is_array)

    def likelihood(weights: Any) -> jax.Array:
        return aj.log_likelihood(LEARNT, data, {"net": eqx.combine(weights, rest)})

    value, gradient = jax.jit(likelihood), jax.jit(jax.value_and_grad(likelihood))
    (_, found), first = timed(lambda: jax.block_until_ready(gradient(weights)))
    direction = optax.tree.random_like(jax.random.key(1), weights)
    ahead, behind = (value(optax.tree.add_scale(weights, step, direction)) for step in (1e-5, -1e-5))
    error = abs(optax.tree.vdot(found, direction) / ((ahead - behind) / 2e-5) - 1)
    times = race({"value": lambda: value(weights), "gradient": lambda: gradient(weights)}, 15)
    row = optax.tree.size(weights), first, times["gradient"], times["gradient"] / times["value"], f"{error:.0e}"
    table(["Weights", "First gradient, s", "Later, ms", "Over the value", "Off its difference by"], [row])


def network_training(steps: int = 2000) -> None:
    """that network, by Adam on minibatches of 64 from 20,000 exactly simulated cells of 4 readings"""
    cells = _simulate_cells(20_000, 4)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.01, steps))

    @eqx.filter_jit
    def take_step(network: Any, state: Any, index: np.ndarray) -> Any:
        gradient = eqx.filter_grad(lambda x: -aj.log_likelihood(LEARNT, cells.data[index], {"net": x}))(network)
        updates, state = optimizer.update(gradient, state)
        return eqx.apply_updates(network, updates), state

    def train() -> Any:
        network = _make_network()
        state = optimizer.init(eqx.filter(network, eqx.is_array))
        for index in np.random.default_rng(0).integers(20_000, size=(steps, 64)):
            network, state = take_step(network, state, index)
        return network

    with compilations() as compiled:
        network, seconds = timed(train)
    visited = np.linspace(*np.quantile(cells.states, [0.001, 0.999]), 200)
    learnt = jax.vmap(lambda x: _rates(0, x[None], {"net": network})[0])(visited)
    worst = np.abs(learnt / (300 / (1 + (visited / 100) ** 3)) - 1).max()
    count = sum("take_step" in name for name, _ in compiled)
    row = seconds, count, f"{visited[0]:.0f} to {visited[-1]:.0f}", f"{worst:.1%}"
    table(["s", "Compilations of the step", "Molecules", "Worst error in the rate"], [row])


def diffrax_gradient() -> None:
    """the value and the gradient on diffrax"""

    def row(name: str) -> tuple[Any, ...]:
        problem = PROBLEMS[name]()
        model, data = problem.model, problem.data()
        value = jax.jit(lambda x: aj.log_likelihood(model, data, x, method=aj.LNA(backend="diffrax")))
        gradient = jax.jit(jax.value_and_grad(value))
        times = race({"value": lambda: value(problem.truth), "gradient": lambda: gradient(problem.truth)}, 7)
        return name, times["value"], times["gradient"], times["gradient"] / times["value"]

    table(["Problem", "Value, ms", "With the gradient, ms", "Ratio"], map(row, ("Lotka-Volterra", "oscillator")))


def spline() -> None:
    """the gradient in a rate of 12 knots, by jnp.interp and as text, in 32 cells of 22 readings"""
    heights = np.random.default_rng(0).uniform(30, 90, 12)
    names = [f"w{index}" for index in range(12)]
    cases = (f"w{i} + (w{i + 1} - w{i})*(t - {i}), t < {i + 1}" for i in range(11))
    typed = aj.ReactionNetwork(f"-> P; piecewise({', '.join(cases)}, w11)\nP -> ; P")
    coded = aj.ReactionNetwork.from_function(
        ["P"], [[1, -1]], lambda t, x, p: jnp.array([jnp.interp(t, jnp.arange(12.0), p["w"]), x[0]])
    )
    text, code = (aj.Model(each, initial={"P": 50}, observe=HILL.equations.observe) for each in (typed, coded))
    data = aj.simulate(text, dict(zip(names, heights, strict=True)), np.arange(1, 23) / 2, exposure=0.5, cells=32).data
    by_text = jax.jit(jax.grad(lambda w: aj.log_likelihood(text, data, dict(zip(names, w, strict=True)))))
    by_code = jax.jit(jax.grad(lambda w: aj.log_likelihood(code, data, {"w": aj.Shared(w)})))
    times = race({"text": lambda: by_text(heights), "code": lambda: by_code(heights)})
    table(["As text, ms", "By jnp.interp, ms", "Ratio"], [(*times.values(), times["code"] / times["text"])])


PARTS = [network_gradient, network_training, diffrax_gradient, spline]
