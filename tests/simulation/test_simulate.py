import jax
import numpy as np
import pytest
from common import OU, TRANSLATION, TRANSLATION_TRUTH
from reference import ou_joint
from scipy import integrate, linalg, stats

import aggjax as aj
from aggjax.propagation.state import Moments
from aggjax.simulation.gaussian import draw_gaussian

CELLS = 2048


def assert_moments(draws, mean, variance):
    """Within four standard errors."""
    squares = (draws - mean) ** 2
    assert abs(draws.mean() - mean) < 4 * np.sqrt(variance / len(draws))
    assert abs(squares.mean() - variance) < 4 * squares.std() / np.sqrt(len(draws))


@pytest.mark.slow
@pytest.mark.parametrize("simulator", ["gillespie", "tau_leap", "langevin", "lna"])
def test_birth_and_death_with_its_integral(simulator):
    network = aj.ReactionNetwork("-> X; 60\nX -> ; 1.5*X")
    model = aj.Model(
        network, initial="stationary", observe={"sum": aj.Integral("X"), "spot": aj.Snapshot("X", aj.noise.Normal(3))}
    )
    result = aj.simulate(model, {}, [1, 3], exposure=0.8, cells=CELLS, simulator=simulator)
    # Its covariances are those of an Ornstein-Uhlenbeck process.
    cov = ou_joint(1.5, np.sqrt(120), [3], [[0.2, 1], [2.2, 3]])
    assert_moments(result.states[:, 1, 0], 40, 40)
    assert_moments(result.data.values[:, 1, 0], 32, cov[2, 2])
    assert_moments(result.data.values[:, 1, 1], 40, 49)
    assert_moments(result.states[:, 1, 0] - result.data.values[:, 1, 0], 8, cov[0, 0] + cov[2, 2] - 2 * cov[0, 2])


@pytest.mark.slow
@pytest.mark.parametrize("simulator", ["gillespie", "tau_leap", "langevin", "lna"])
def test_rates_that_change_with_time(simulator):
    network = aj.ReactionNetwork("-> X; 3*t^2 + 2e4*exp(-((t - 1.3)/1e-3)^2) + u\nY -> ; t*Y/4")
    model = aj.Model(network, initial={"X": 0, "Y": 200})
    ramp = {"u": aj.Input([0, 3], [0, 10], "linear")}
    states = aj.simulate(model, {}, [3], cells=CELLS, inputs=ramp, simulator=simulator).states[:, 0]
    born, left = 27 + 20 * np.sqrt(np.pi) + 15, np.exp(-9 / 8)
    assert_moments(states[:, 0], born, born)
    assert_moments(states[:, 1], 200 * left, 200 * left * (1 - left))


def test_gillespie_has_the_exact_law_under_a_switch_and_a_step_input():
    model = aj.Model(aj.ReactionNetwork("-> X; u*(t > 0.7)*(1 + sin(5*t))"), initial={"X": 0})
    counts = aj.simulate(model, {}, [2], cells=CELLS, inputs={"u": aj.Input([0, 1.1], [4, 0.5])}).states[:, 0, 0]
    mean = integrate.quad(lambda t: (4 if t < 1.1 else 0.5) * (1 + np.sin(5 * t)), 0.7, 2, points=[1.1])[0]
    chances = np.append(stats.poisson.pmf(np.arange(3), mean), stats.poisson.sf(2, mean))
    assert stats.chisquare(np.bincount(np.minimum(counts, 3).astype(int)), CELLS * chances).pvalue > 1e-3


def test_the_integral_is_exact_along_the_path():
    model = aj.Model(
        aj.ReactionNetwork("X -> ; X"),
        initial={"X": 1},
        observe={"life": aj.Integral("X"), "square": aj.Integral("2*t*X")},
    )
    life, square = aj.simulate(model, {}, [50], exposure=50, cells=CELLS).data.values[:, 0].T
    assert stats.kstest(life, "expon").pvalue > 1e-3
    np.testing.assert_allclose(square, life**2, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("simulator", [None, "langevin"])
def test_a_linear_sde_jointly_with_its_integral(simulator):
    result = aj.simulate(OU, {"alpha": 4, "sigma": 2, "s": 0}, [1, 1.5], exposure=0.5, cells=CELLS, simulator=simulator)
    draws, cov = np.c_[result.states[:, 1], result.data.values[..., 0]], ou_joint(4, 2, [1.5], [[0.5, 1], [1, 1.5]])
    for weights in np.array([[1, 0, 0], [0, 0, 1], [1, 0, -2], [0, 1, 1]]):
        assert_moments(draws @ weights, 0, weights @ cov @ weights)


def test_multiplicative_noise_follows_itos_rule():
    model = aj.Model(aj.SDE({"X": "0.5*X"}, {"X": "0.4*X"}), initial={"X": 1})
    assert_moments(aj.simulate(model, {}, [1], cells=CELLS).states[:, 0, 0], np.exp(0.5), np.e * np.expm1(0.16))


@pytest.mark.slow
def test_a_stationary_start_keeps_one_gene_copy():
    params = {"k_on": 0.3, "k_off": 0.9, "k_R": 8, "gamma_R": 1, "k_P": 1, "gamma_P": 1, "k": 1, "s": 0}
    off, on, mrna, _ = (
        aj.simulate(aj.catalog.two_state_promoter(), params, [0.01], exposure=0.01, cells=CELLS).states[:, 0].T
    )
    np.testing.assert_array_equal(off + on, 1)
    assert_moments(on, 0.25, 0.1875)
    assert_moments(mrna, 2, 2 * (1 + 8 * 0.75 / 2.2))


def test_seeds_and_per_cell_values():
    def run(seed):
        return aj.simulate(TRANSLATION, TRANSLATION_TRUTH | {"m0": [0, 1e4]}, [0.01], exposure=0.01, cells=2, seed=seed)

    np.testing.assert_array_equal(run(1).data.values, run(jax.random.key(1)).data.values)
    assert (run(1).data.values != run(2).data.values).all()
    np.testing.assert_allclose(run(1).states[:, 0, 0], [2, 9905], atol=50)


@pytest.mark.parametrize(
    ("reactions", "options", "message"),
    [
        ("X -> 2 X; X", {"max_events": 10_000}, "limit of 10,000 events"),
        ("2 X -> 3 X; X^2", {}, "limit of 5,000,000 events"),
        ("X -> ; 5", {}, "molecules that are not there"),
        ("-> X; 5.5 - X", {}, "rate is negative"),
        ("-> X; -1", {}, "impossible"),
        ("-> X; 1", {"simulator": "exact"}, "Use 'gillespie'"),
        ("-> X; 1", {"simulator": "euler"}, "must be one of"),
    ],
)
def test_clear_errors(reactions, options, message):
    with pytest.raises(aj.ModelError, match=message):
        aj.simulate(aj.Model(aj.ReactionNetwork(reactions), initial={"X": 3}), {}, [100], **options)


@pytest.mark.slow
def test_langevin_keeps_totals_and_signs():
    switch = aj.Model(aj.ReactionNetwork("G -> H; G\nH -> G; H"), initial={"G": 1, "H": 0})
    states = aj.simulate(switch, {}, [10], cells=64, simulator="langevin").states
    assert states.min() >= 0
    np.testing.assert_allclose(states.sum(axis=2), 1, atol=1e-5)
    assert aj.simulate(aj.Model(aj.SDE({"X": 0}, {"X": "X"}), initial={"X": 1}), {}, [10], cells=64).states.min() > 0


@pytest.mark.parametrize("size", [2, 3, 5])
def test_a_gaussian_draw_does_not_depend_on_the_signs_of_eigenvectors(size):
    rng = np.random.default_rng(size)
    correlation, sd = np.corrcoef(rng.normal(size=(size, 9))), rng.lognormal(0, 3, (size, 1))
    normal = rng.normal(size=(size, 1))
    drawn = draw_gaussian(Moments(np.zeros((size, 1)), (sd * correlation * sd.T)[..., None]), normal)
    np.testing.assert_allclose(drawn, sd * (linalg.sqrtm(correlation) @ normal), rtol=1e-8)
