"""The hybrid filter, against the methods that it must equal and against exact simulation."""

import re

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from common import OU, model_of
from outside import shared
from scipy.special import logsumexp

import aggjax as aj
from aggjax.methods.hybrid import method as hybrid
from aggjax.native.compiler.machine import find_host
from aggjax.native.products import multiply_natively

GENE = aj.catalog.two_state_promoter()
TRUTH = {"k_on": 0.5, "k_off": 8.0, "k_R": 80.0, "s": 5.0, "gamma_R": 0.7, "k_P": 20.0, "gamma_P": 1.9, "k": 12.0}
SMALL = TRUTH | {"k_on": 1.0, "k_off": 2.0, "k_R": 6.0, "gamma_R": 1.5}
FEEDBACK = """
    off -> on; k_on*off/(1 + (P/40)^2)
    on -> off; k_off*on
    on -> on + R; k_R*on*u
    R -> ; gamma_R*R
    R -> R + P; k_P*R*(1 + 0.5*sin(t))
    P -> ; gamma_P*P
    off = 1; on = 0
"""


@pytest.mark.slow
def test_the_bursting_cells():
    data = aj.read(shared("lab-cases/bursting.csv"), exposure=1 / 12)
    assert aj.log_likelihood(GENE, data, TRUTH, method=aj.Hybrid({"R": 45})) == pytest.approx(-20957.7, abs=0.5)


@pytest.mark.slow
def test_a_species_that_the_lattice_does_not_touch_follows_the_lna():
    """With two Gaussian species, three kinds of channel, gaps, an input inside a window and cells that differ."""
    network = aj.ReactionNetwork("a -> b; a\nb -> a; b\n-> X; c*u\nX -> X + Y; 2*X\nX -> ; d*X\nY -> ; Y\na = 1; b = 0")
    noise = aj.noise.Normal("s")
    observe = {"sum": aj.Integral("g*Y", noise), "mean": aj.Average("X", noise), "now": aj.Snapshot("X + Y", noise)}
    model, inputs = aj.Model(network, initial="stationary", observe=observe), {"u": aj.Input([0, 1.75], [1, 2])}
    params = {"c": 200.0, "d": np.array([1.0, 2.0, 1.0]), "g": 0.5, "s": np.array([2.0, 3.0, 4.0])}
    data = aj.simulate(model, params, [1, 2, 3], exposure=0.5, inputs=inputs, cells=3).data

    def slopes(method):
        return jax.jacfwd(lambda x: aj.log_likelihood(model, data, x, method=method, per_cell=True))(params)

    for ours, theirs in zip(*(jax.tree.leaves(slopes(x)) for x in (aj.Hybrid({}), aj.LNA())), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)
    ours, theirs = (aj.smooth(model, data, params, at=[0.7, 1.6, 3.5], method=x) for x in (aj.Hybrid({}), aj.LNA()))
    np.testing.assert_allclose(ours.log_likelihood, theirs.log_likelihood, atol=2e-3)
    np.testing.assert_allclose(ours.predicted_sd, theirs.predicted_sd, rtol=1e-3)
    # The LNA's smoother leaves out that the noise depends on the state, which is slight at these counts.
    np.testing.assert_allclose((ours.mean - theirs.mean) / theirs.sd, 0, atol=0.15)
    np.testing.assert_allclose(ours.sd, theirs.sd, rtol=0.05)


@pytest.mark.slow
def test_on_snapshots_of_the_lattice_it_is_fsp():
    """Also by its own equations, which a Gaussian protein that is not read brings into play."""
    lines = "off -> on; off\non -> off; 2*on\non -> on + R; c*on\nR -> ; R\noff = 1; on = 0"
    model, longer = (
        model_of(x, "stationary", "R", 1, aj.Snapshot) for x in (lines, f"{lines}\nR -> R + P; R\nP -> ; P")
    )
    data = aj.simulate(model, {"c": 6}, np.arange(1, 9) / 2, cells=3).data
    exact = aj.smooth(model, data, {"c": 6}, at=[0.2, 2.3], method=aj.FSP({"R": 25}))
    for each in (model, longer):
        ours = aj.smooth(each, data, {"c": 6}, at=[0.2, 2.3], method=aj.Hybrid({"R": 25}))
        np.testing.assert_allclose(ours.log_likelihood, exact.log_likelihood, atol=1e-5)
        for name in ("on", "R"):
            np.testing.assert_allclose(ours.marginals[name], exact.marginals[name], atol=1e-5)


@pytest.mark.slow
def test_flows_equal_the_solver_in_value_and_slope(monkeypatch):
    data = aj.simulate(GENE, SMALL, [0.5, 1, 2, 2.5], exposure=0.5, cells=5).data
    params, method = SMALL | {"k_R": np.array([6.0, 5, 6, 6, 5])}, aj.Hybrid({"R": 14})
    names = ("k_on", "k_R", "gamma_P", "k", "s")
    slopes = jax.grad(lambda x: aj.log_likelihood(GENE, data, params | x, method=method))({x: params[x] for x in names})
    by_flows = aj.log_likelihood(GENE, data, params, method=method, per_cell=True)
    monkeypatch.setattr(hybrid, "find_pattern", lambda schedule: None)
    np.testing.assert_allclose(aj.log_likelihood(GENE, data, params, method=method, per_cell=True), by_flows, atol=1e-4)
    for name in names:
        ahead, behind = (
            aj.log_likelihood(GENE, data, params | {name: params[name] * x}, method=method) for x in (1.001, 0.999)
        )
        assert float(np.sum(slopes[name] * params[name])) == pytest.approx(
            float(ahead - behind) / 0.002, rel=2e-3, abs=2e-3
        )


@pytest.mark.slow
@pytest.mark.parametrize("network", [GENE.dynamics, aj.ReactionNetwork(FEEDBACK)], ids=["linear", "feedback"])
def test_it_agrees_with_a_large_particle_filter(network):
    """A protein that is down to a few molecules is not Gaussian, and goes on the lattice: see docs/limits.md."""
    model = aj.Model(network, initial="stationary", observe=GENE.equations.observe)
    inputs, params = {"u": aj.Input([0, 1.1], [1, 1.5])}, SMALL | {"k": 4.0, "gamma_P": 0.5}
    cells = aj.simulate(model, params, np.arange(1, 9) / 4, exposure=0.25, inputs=inputs, cells=4)
    data, is_dim = cells.data, np.asarray(cells.states[..., cells.species.index("P")].mean(axis=1) < 10)
    runs = [aj.log_likelihood(model, data, params, method=aj.Particle(10_000, x), per_cell=True) for x in range(2)]
    ours = aj.log_likelihood(model, data, params, method=aj.Hybrid({"R": 20}), per_cell=True)
    theirs = logsumexp(runs, axis=0, b=0.5)
    np.testing.assert_allclose(ours[~is_dim], theirs[~is_dim], atol=0.35)
    assert is_dim.sum() < 2
    if is_dim.any():
        counted = aj.log_likelihood(model, data[is_dim], params, method=aj.Hybrid({"R": 9, "P": 140}), per_cell=True)
        np.testing.assert_allclose(counted, theirs[is_dim], atol=0.15)


@pytest.mark.slow
def test_smoothed_probabilities_are_calibrated_and_the_edge_is_reported():
    times = np.arange(1, 121) / 4
    cells = aj.simulate(GENE, SMALL, times, exposure=0.25, cells=60)
    paths = aj.smooth(GENE, cells.data, SMALL, method=aj.Hybrid({"R": 14}))
    chance, was_on = paths["on"].mean.ravel(), cells.states[..., GENE.species.index("on")].ravel()
    for fifth in range(5):
        own = np.minimum(chance * 5, 4).astype(int) == fifth
        assert was_on[own].mean() == pytest.approx(chance[own].mean(), abs=0.05)
    errors = (paths.mean - cells.states)[..., 2:] ** 2
    widths = np.sqrt((paths.sd[..., 2:] ** 2).mean(axis=(0, 1)) / errors.mean(axis=(0, 1)))
    assert ((widths > 0.95) & (widths < 1.1)).all()  # at these low counts they err on the wide side: docs/limits.md
    plt.switch_backend("agg")
    assert aj.plot.bursts(paths)[2].get_ylabel() == "R"
    band = aj.plot.trajectories(paths, species="on").collections[0]
    assert set(band.get_paths()[0].vertices[:, 1]) == {0, 1}
    plt.close("all")
    with pytest.warns(aj.InferenceWarning, match="edge held back") as caught:
        aj.filter(GENE, cells.data[:4], SMALL, method=aj.Hybrid({"R": 3}))
    enough = int(re.search(r"Hybrid\({'R': (\d+)}\)", str(caught[0].message))[1])
    assert cells.states[..., 2].max() <= enough < 40


@pytest.mark.slow
def test_a_refractory_promoter_and_a_two_state_one_each_explain_their_own_cells():
    """Both are off for 4 h on average. With an instant recovery they are one model."""
    refractory, rates = aj.catalog.refractory_promoter(), TRUTH | {"k_on": 0.25, "k_off": 2.0, "k_R": 16.0}
    cases, method = ((GENE, rates), (refractory, rates | {"k_on": 0.5, "k_recover": 0.5})), aj.Hybrid({"R": 30})
    for own, case in enumerate(cases):
        data = aj.simulate(*case, np.arange(1, 97) / 2, exposure=0.5, cells=32).data
        scores = [aj.log_likelihood(model, data, params, method=method) for model, params in cases]
        assert scores[own] > scores[1 - own] + 2
    instant = aj.log_likelihood(refractory, data, rates | {"k_recover": 1e4}, method=method)
    assert instant == pytest.approx(float(scores[0]), abs=0.05)


@pytest.mark.slow
def test_importance_sampling_agrees_with_a_grid():
    data, method = aj.simulate(GENE, SMALL, np.arange(1, 21) / 2, exposure=0.5, cells=4).data, aj.Hybrid({"R": 14})
    rates = np.geomspace(2, 20, 80)
    scores = np.array([aj.log_likelihood(GENE, data, SMALL | {"k_R": x}, method=method) for x in rates])
    weights = np.exp(scores - logsumexp(scores))
    mean, options = weights @ rates, {"method": method, "sampler": "laplace", "draws": 250, "check": False}
    draws, sd = (
        aj.sample(GENE, data, SMALL | {"k_R": aj.Free(3)}, **options).draws["k_R"],
        (weights @ (rates - mean) ** 2) ** 0.5,
    )
    assert (draws.mean(), draws.std()) == pytest.approx((mean, sd), abs=0.1 * sd)


@pytest.mark.parametrize(
    ("model", "bounds", "message"),
    [
        (GENE, {"R": 45, "P": 2000}, "184,092 states.*Bound only"),
        (GENE, {"r": 45}, "no species"),
        (model_of("-> P; k\nP -> ; P", "stationary", "P", "s"), {}, "no species on its lattice"),
        (OU, {"X": 5}, "needs a reaction network"),
    ],
)
def test_refusals(model, bounds, message):
    with pytest.raises(aj.ModelError, match=message):
        aj.log_likelihood(model, aj.Data([1], [1], exposure=1), {}, method=aj.Hybrid(bounds))


@pytest.mark.skipif(find_host() is None, reason="llvmlite cannot generate code here")
@pytest.mark.parametrize("shape", [(1, 1, 1), (29, 7, 20), (5, 33, 47), (64, 3, 3)])
def test_the_native_product(shape):
    rng = np.random.default_rng(0)
    matrix, lanes = rng.normal(size=shape[:2]), rng.normal(size=shape[1:])
    np.testing.assert_allclose(multiply_natively(matrix, lanes), matrix @ lanes, atol=1e-12)
