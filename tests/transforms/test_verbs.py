"""Each verb under jit, vmap and grad equals the plain call or its differences, or is refused in our own words."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import model_of

import aggjax as aj

SLOW = pytest.mark.slow
MODEL = model_of("-> P; c\nP -> ; d*P", {"P": 40}, "P", 1.0)
TIMES = [1.0, 2.0, 3.0]
DATA = aj.Data([[44.0, np.nan, 50], [41, 45, 47]], TIMES, exposure=1)
FREE = {"c": aj.Free(50.0)}


def given(d):
    return {"c": 50.0, "d": d}


def summarise(paths):
    parts = paths.mean, paths["P"].sd, paths.log_likelihood
    return sum(each.sum() for each in parts) + (0 if paths.residuals is None else jnp.nansum(paths.residuals))


def simulated(d):
    result = aj.simulate(MODEL, given(d), TIMES, exposure=1, cells=3, seed=1)
    return result.states.sum() + result.data.values.sum()


TARGET = aj.Target(MODEL, DATA, {"c": 50.0, "d": aj.Free(1.0)})
VERBS = {
    "log_likelihood": lambda d: aj.log_likelihood(MODEL, DATA, given(d)),
    "Target.log_density": lambda d: TARGET.log_density(jnp.log(d)[None]),
    "filter": lambda d: summarise(aj.filter(MODEL, DATA, given(d))),
    "smooth": lambda d: summarise(aj.smooth(MODEL, DATA, given(d), at=[0.5, 2.0, 3.5])),
    "moments": lambda d: summarise(aj.moments(MODEL, given(d), TIMES)),
    "simulate": simulated,
    "fit": lambda d: aj.fit(MODEL, DATA, FREE | {"d": d}),
    "sample": lambda d: aj.sample(MODEL, DATA, FREE | {"d": d}),
    "design": lambda d: aj.design(MODEL, {"plan": DATA}, FREE | {"d": d}, at=given(1.0)),
    "predictive": lambda d: aj.predictive(MODEL, DATA, given(d)),
    "rhythm": lambda d: aj.rhythm(MODEL, given(d)),
    "check_approximation": lambda d: aj.check_approximation(MODEL, DATA, given(d)),
    "Target": lambda d: aj.Target(MODEL, DATA, FREE | {"d": d}),
}
TRANSFORMS = {
    "jit": lambda verb: jax.jit(verb)(0.9),
    "vmap": lambda verb: jax.vmap(verb)(jnp.array([1.2, 0.9]))[1],
    "grad": lambda verb: jax.grad(verb)(0.9),
}


def read_table():
    """Whether the manual says that each verb works under each transform."""
    page = (Path(__file__).parents[2] / "docs/jax.md").read_text("utf-8")
    rows = re.findall(r"^\| (`.*?`) \| (yes|no) \| (yes|no) \| (yes|no) \|", page, re.M)
    return {
        (verb, transform): cell == "yes"
        for verbs, *cells in rows
        for verb in re.findall(r"`(.*?)`", verbs)
        for transform, cell in zip(TRANSFORMS, cells, strict=True)
    }


def difference(function, x, step=1e-4):
    return float(function(x + step) - function(x - step)) / (2 * step)


@pytest.mark.parametrize("transform", ["jit", pytest.param("vmap", marks=SLOW), pytest.param("grad", marks=SLOW)])
@pytest.mark.parametrize("name", VERBS)
def test_each_verb_does_as_the_manual_says(name, transform):
    verb = VERBS[name]
    if not read_table()[name, transform]:
        with pytest.raises(aj.ModelError, match=r"outside jit|no gradient"):
            TRANSFORMS[transform](verb)
        return
    wanted = difference(verb, 0.9) if transform == "grad" else float(verb(0.9))
    assert TRANSFORMS[transform](verb) == pytest.approx(wanted, rel=1e-6)


NONLINEAR = "-> P; c/(1 + (P/60)^2)*piecewise(1, t < 1.4, 2)\nP -> ; d*P"


@SLOW
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (model_of(NONLINEAR, "stationary", "P", 1.0), aj.LNA(rtol=1e-7)),
        (model_of("-> P; c\n2 P -> ; d*P*(P - 1)/80", {"P": 40}, "P", 1.0), aj.EP(tolerance=1e-8, rtol=1e-7)),
    ],
    ids=["a switch from a stationary start", "EP"],
)
def test_the_gradient_of_a_smoother_that_needs_a_solver(model, method):
    def verb(d):
        return summarise(aj.smooth(model, DATA, given(d), method=method))

    assert jax.grad(verb)(0.9) == pytest.approx(difference(verb, 0.9, 1e-3), rel=1e-4)


def test_results_come_out_of_jit_whole():
    plain = aj.filter(MODEL, DATA, given(0.9))
    jitted = jax.jit(lambda data, d: aj.filter(MODEL, data, given(d)))(DATA, 0.9)
    assert jitted.cells == plain.cells
    jax.tree.map(np.testing.assert_allclose, jitted, plain)
    np.testing.assert_allclose(jitted.autocorrelation(1), plain.autocorrelation(1))


def test_a_failure_under_a_trace_is_nan():
    paths = jax.vmap(lambda d: aj.filter(MODEL, DATA, given(d)))(jnp.array([0.9, -1.0]))
    assert np.isfinite(paths.sd[0]).all()
    assert np.isnan(paths.sd[1]).all()
    assert np.isneginf(paths.log_likelihood[1]).all()


@SLOW
def test_simulations_by_seed_are_the_plain_ones_and_can_be_fitted():
    def run(seed, d=0.9):
        return aj.simulate(MODEL, given(d), TIMES, exposure=1, cells=130, seed=seed)

    stacked = jax.jit(jax.vmap(run))(jnp.arange(2), jnp.array([-1.0, 0.9]))
    assert np.isnan(stacked.states[0]).all()
    data = jax.tree.map(lambda leaf: leaf[1], stacked).data
    np.testing.assert_allclose(data.values, run(1).data.values)
    assert repr(data[:5]) == repr(run(1).data[:5])
    fit = aj.fit(MODEL, data, FREE | {"d": 0.9}, search=False, check=False)
    assert abs(fit.params["c"] - 50) < 3 * fit.standard_errors["c"]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda d: aj.filter(MODEL, DATA, given(d), method=aj.Hybrid({"P": 90})), "Call it outside"),
        (lambda d: aj.filter(MODEL, DATA, given(1.0), at=d * jnp.ones(2)), "known beforehand"),
        (lambda d: aj.simulate(MODEL, given(1.0), d * jnp.ones(1), exposure=1), "known beforehand"),
        (lambda d: aj.simulate(MODEL, given(aj.Population(1, 0.1)), 1, exposure=1, seed=d.astype(int)), "the seed"),
        (lambda d: aj.Data([1.0], d[None], exposure=1), "known beforehand"),
        (lambda d: aj.Data(d[None], [1.0], exposure=1, start="first"), "tree_at"),
        (lambda d: DATA[jnp.array([d, d]) > 1], "not by a mask"),
    ],
)
def test_what_cannot_be_traced_is_refused(call, words):
    with pytest.raises(aj.ModelError, match=words):
        jax.jit(call)(0.9)
