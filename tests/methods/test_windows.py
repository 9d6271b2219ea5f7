"""Channels with their own windows, sliding sums, weights and counts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from window_cases import GENE, RATES, assert_matches, assert_standard_normal, load_case

import aggjax as aj

Normal = aj.noise.Normal
TELEGRAPH = aj.ReactionNetwork("off -> on; k_on*off\non -> off; k_off*on\nloading: on -> on; r*on\noff = 1; on = 0")
SWITCHING = {"k_on": 0.5, "k_off": 0.8, "r": 40.0}


@pytest.mark.parametrize("backend", ["native", pytest.param("diffrax", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["own-windows", "incidence", "sliding-window"])
def test_the_value_and_gradient_are_those_of_a_dense_gaussian(name, backend):
    assert_matches(name, aj.LNA(restart=False, backend=backend))


def draw_design(seed):
    """Three channels, each with random stamps, lengths and weights. Windows overlap."""
    rng = np.random.default_rng(seed)
    observe = {
        "light": aj.Integral("0.5*P + R", Normal(1), weights=rng.uniform(0, 2, 3)),
        "made": aj.Count("2*translate - lose", Normal(1), weights=rng.uniform(0, 2, 2) if seed % 2 else None),
        "spots": aj.Snapshot("R", Normal(1)),
    }
    times = {name: np.sort(rng.uniform(1.5, 5, 5)) for name in observe}
    exposure = {name: rng.uniform(0.2, 1.5, 5) for name in ("light", "made")}
    model = aj.Model(aj.ReactionNetwork(GENE), initial={"R": 5, "P": 20}, observe=observe)
    return model, times, {"exposure": exposure, "overlap": True}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_windows_have_the_moments_of_exact_simulations(seed):
    """Errors of prediction are white only if every mean, variance and covariance of the readings is right."""
    model, times, options = draw_design(seed)
    data = aj.simulate(model, RATES, times, cells=4000, seed=seed, **options).data
    residuals = aj.filter(model, data, RATES, method=aj.LNA(restart=False)).residuals
    assert (np.isfinite(residuals).sum(axis=1) == 5).all()
    assert_standard_normal(residuals[:, np.isfinite(residuals[0])])


@pytest.mark.slow
@pytest.mark.parametrize("simulator", ["tau_leap", "langevin", "lna"])
def test_every_simulator_has_those_moments(simulator):
    model, times, options = draw_design(1)
    rates = RATES | {"a": 40.0}
    data = aj.simulate(model, rates, times, cells=1500, simulator=simulator, **options).data
    residuals = aj.filter(model, data, rates, method=aj.LNA(restart=False)).residuals
    assert_standard_normal(residuals[:, np.isfinite(residuals[0])])


def test_a_count_has_the_noise_of_its_firings_and_an_integral_of_the_rate_has_none():
    observe = {"fired": aj.Count("rho*make", Normal(1)), "rate": aj.Integral("rho*a", Normal(1))}
    model = aj.Model(aj.ReactionNetwork("make: -> X; a"), initial={"X": 0}, observe=observe)
    data = aj.Data({"fired": [np.nan, np.nan], "rate": [np.nan, np.nan]}, [2, 5], exposure=2)
    paths = aj.filter(model, data, {"a": 7, "rho": 0.5})
    np.testing.assert_allclose(paths.predicted, 7)
    np.testing.assert_allclose(paths.predicted_sd[0] ** 2, [[0.25 * 14 + 1, 1]] * 2)
    snapshot = model.ignoring_aggregation()
    np.testing.assert_allclose(aj.filter(snapshot, data, {"a": 7, "rho": 0.5}).predicted, 3.5)


def test_the_smoother_is_that_of_a_dense_gaussian():
    """Brownian motion, whose integrals over any windows have a covariance in closed form."""
    ends = np.array([2.0, 2.5, 3.0, 4.5])
    at = np.array([0.7, 2.2, 2.75, 4.0])
    weights = [1.0, 0.3]
    model = aj.Model(
        aj.SDE({"X": 0}, {"X": 1}), initial={"X": 0}, observe={"y": aj.Integral("X", Normal(0.1), weights)}
    )
    values = np.array([0.4, 1.1, 0.9, -0.6])
    paths = aj.smooth(model, aj.Data(values, ends, exposure=2, overlap=True, start=0), {}, at=at)
    grid = (np.arange(4500) + 0.5) / 1000  # of the Wiener increments
    reach = [np.clip(ends[:, None] - back - grid, 0, 1) for back in (1, 0)]
    readings = weights[0] * reach[0] + weights[1] * reach[1]
    states = grid < at[:, None]
    gain = np.linalg.solve(readings @ readings.T / 1000 + 0.01 * np.eye(4), readings @ states.T / 1000).T
    np.testing.assert_allclose(paths.mean[0, :, 0], gain @ values, atol=1e-4)
    np.testing.assert_allclose(paths.sd[0, :, 0] ** 2, at - np.diag(gain @ readings @ states.T) / 1000, atol=1e-4)


def simulate_spots(frames=12, cells=3):
    model = aj.Model(TELEGRAPH, initial="stationary", observe={"y": aj.Count("loading", Normal(8), [1, 1, 0.4])})
    times = 1.5 + np.arange(frames) / 2
    return model, aj.simulate(model, SWITCHING, times, exposure=1.5, overlap=True, cells=cells, seed=3).data


@pytest.mark.slow
def test_the_particle_filter_agrees_where_counts_are_high():
    model, times, options = draw_design(1)
    observe = {name: type(x)(x.signal, Normal(12), x.weights) for name, x in model.equations.observe.items()}
    model = aj.Model(model.dynamics, initial={"R": 60, "P": 100}, observe=observe)
    rates = RATES | {"a": 70.0, "b": 1.0}
    data = aj.simulate(model, rates, times, **options).data
    exact, gaussian = (aj.smooth(model, data, rates, method=x) for x in (aj.Particle(20_000), aj.LNA(restart=False)))
    assert exact.log_likelihood == pytest.approx(gaussian.log_likelihood, abs=0.3)
    assert (np.abs(exact.mean - gaussian.mean) < 0.25 * gaussian.sd).all()


@pytest.mark.slow
def test_hybrid_with_even_weights_is_hybrid_without():
    plain, weighted = (
        aj.Model(TELEGRAPH, initial="stationary", observe={"y": aj.Count(signal, Normal(8), weights)})
        for signal, weights in (("loading", None), ("loading/2", [2, 2]))
    )
    data = aj.simulate(plain, SWITCHING, np.arange(1, 13), exposure=1, cells=3).data
    first, second = (aj.smooth(each, data, SWITCHING, method=aj.Hybrid({})) for each in (plain, weighted))
    np.testing.assert_allclose(first.log_likelihood, second.log_likelihood, atol=1e-5)
    np.testing.assert_allclose(first.mean, second.mean, atol=1e-5)


@pytest.mark.slow
def test_hybrid_by_flows_and_by_a_solver_agree_on_a_sliding_sum():
    model, data = simulate_spots()
    timed = aj.ReactionNetwork(repr(TELEGRAPH).replace("r*on", "r*on*(1 + 1e-12*t)"))
    by_solver = aj.Model(timed, initial="stationary", observe=model.equations.observe)
    method = aj.Hybrid({})
    found = [
        jax.value_and_grad(lambda x, each=each: aj.log_likelihood(each, data, x, method=method))(SWITCHING)
        for each in (model, by_solver)
    ]
    np.testing.assert_allclose(*map(jax.tree.leaves, found), rtol=1e-3, atol=1e-3)
    means = [aj.smooth(each, data, SWITCHING, method=method).mean for each in (model, by_solver)]
    np.testing.assert_allclose(*means, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", [aj.MomentClosure(), aj.EP(), aj.EP(0), aj.Hybrid({"R": 30})], ids=repr)
def test_every_method_predicts_the_same_moments_of_a_first_order_network(method):
    model, times, options = draw_design(1)
    blank = aj.Data(dict.fromkeys(times, np.full(5, np.nan)), times, start=0, **options)
    exact, found = (aj.filter(model, blank, RATES, method=each) for each in (aj.LNA(restart=False), method))
    np.testing.assert_allclose(found.predicted, exact.predicted, rtol=1e-3)
    np.testing.assert_allclose(found.predicted_sd, exact.predicted_sd, rtol=1e-3)


def test_own_windows_are_a_pytree_and_weights_ask_for_the_times():
    model, data, params, expected = load_case("own-windows")
    evaluate = jax.jit(lambda data: aj.log_likelihood(model, data, params, method=aj.LNA(restart=False)))
    assert evaluate(data) == pytest.approx(expected["log_likelihood_without_restart"], abs=5e-3)
    model, data, params, _ = load_case("sliding-window")
    with pytest.raises(aj.ModelError, match="Close over the Data"):
        jax.jit(lambda data: aj.log_likelihood(model, data, params))(data)
    assert jnp.isfinite(aj.log_likelihood(model, data.sharded(), params))


@pytest.mark.parametrize(
    ("signal", "message"),
    [
        ("mak", "names no reaction.*'make'"),
        ("make*lose", "must be a sum of reactions' names"),
        ("make*R", "no species in it"),
        ("make + b", "For a background"),
        ("make*(lose > 1)", "must be a sum"),
    ],
)
def test_a_count_is_linear_in_named_reactions(signal, message):
    with pytest.raises(aj.ModelError, match=message):
        aj.Model(aj.ReactionNetwork(GENE), initial="stationary", observe={"y": aj.Count(signal)})


@pytest.mark.parametrize("weights", [[], [0, 0], [1, np.nan], "12", [[1, 2]], 3])
def test_bad_weights_are_refused(weights):
    with pytest.raises(aj.ModelError, match="weights must list"):
        aj.Integral("P", weights=weights)


@pytest.mark.slow
def test_a_promoter_that_misfits_is_not_taken_for_concentrations():
    network = aj.ReactionNetwork("off -> on; off\non -> off; on\nloading: on -> on; r*on\noff = 1; on = 0")
    model = aj.Model(network, initial="stationary", observe={"y": aj.Count("loading", aj.noise.Normal("s"))})
    data = aj.simulate(model, {"r": 20, "s": 30}, np.arange(1, 41), exposure=1, cells=10).data
    with pytest.warns(aj.InferenceWarning):
        fit = aj.fit(model, data, {"r": aj.Free(20), "s": 1}, method=aj.LNA(restart=False), check="quick")
    codes = set(fit.checks.query("status == 'failed'")["code"])
    assert codes
    assert "concentrations" not in codes
