import importlib

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from common import LEVEL, TRANSLATION, TRANSLATION_TRUTH, level_data, translation_data
from scipy import stats

import aggjax as aj
from aggjax.inference.sampling import chains
from aggjax.inference.sampling.roaming import Roamer
from aggjax.surrogate.network import fit_network, make_blank_network
from aggjax.surrogate.process import fit_process
from aggjax.surrogate.region import predict

SAMPLE = importlib.import_module("aggjax.inference.sample")
VALUES = np.random.default_rng(0).normal(5, 2, (4, 10))
FLAT = {"level": aj.Free(1, lower=-np.inf), "s": aj.Free(1)}
LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])


def run(params, data=None, model=LEVEL, **options):
    options = {"surrogate": True, "progress": False, "check": False} | options
    return aj.sample(model, level_data(VALUES) if data is None else data, params, **options)


def assert_uniform(ranks, effective):
    allowed = 4 * np.sqrt(LEVELS * (1 - LEVELS) / effective)
    assert (np.abs((ranks.reshape(-1, 1) < LEVELS).mean(axis=0) - LEVELS) < allowed).all()


def count_effective(posterior):
    return posterior.summary()[["ess_bulk", "ess_tail"]].min().min()


def assert_normal_sample(posterior):
    spread = VALUES.std(ddof=1)
    levels = stats.t.cdf(posterior.draws["level"], 39, VALUES.mean(), spread / np.sqrt(40))
    assert_uniform(levels, count_effective(posterior))
    assert_uniform(stats.chi2.cdf(39 * spread**2 / posterior.draws["s"] ** 2, 39), count_effective(posterior))


def spoil(monkeypatch, shift):
    """Moves the surrogate's peak by so many standard deviations of its points, once it has been trusted."""
    teach = SAMPLE.teach

    def badly(*arguments):
        good = teach(*arguments)
        moves = shift * np.linalg.inv(good.regressions.whitening).sum(axis=2)
        return good._replace(regressions=good.regressions._replace(centre=good.regressions.centre - moves))

    monkeypatch.setattr(SAMPLE, "teach", badly)


@pytest.mark.slow
def test_a_process_follows_a_smooth_function_and_knows_its_error():
    def function(x):
        return -jax.numpy.cosh(x[0]) - (x[1] - x[0] ** 2 / 4) ** 2

    taught, fresh = np.random.default_rng(1).normal(size=(2, 40, 2))
    values, gradients = map(np.asarray, jax.vmap(jax.value_and_grad(function))(taught))
    process, left_out = fit_process(taught, values, gradients, 4.0, 1e-10, 48)
    errors = jax.vmap(lambda x: predict(process, x) - function(x))(fresh / 2)
    assert np.abs(errors).max() < 1e-3
    assert np.median(np.abs(left_out)) < 1e-3
    assert predict(process, np.array([100.0, 0.0])) < values.min()


@pytest.mark.slow
def test_a_network_follows_a_thin_curved_ridge_and_bears_points_with_no_likelihood():
    def function(x):
        return -(x[0] ** 2) / 2 - ((x[1] - jax.nn.softplus(2 * x[0])) / 0.02) ** 2 / 2

    along, across = np.random.default_rng(1).normal(size=(2, 250))
    points = np.c_[along, np.logaddexp(0, 2 * along) + 0.03 * across]
    values, gradients = map(np.array, jax.vmap(jax.value_and_grad(function))(points))
    taught = np.r_[points[:150], [[0, 9], [0, -9]]], np.r_[values[:150], -np.inf, -np.inf], gradients[:152]
    network = make_blank_network(2)
    for _ in range(4):
        network = fit_network(*taught, network)
    errors = jax.vmap(lambda x: predict(network, x))(points[150:]) - values[150:]
    assert np.quantile(np.abs(errors), 0.9) < 0.1
    assert predict(network, np.array([0.0, 9.0])) < values.min()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model is unidentifiable")
def test_a_thin_curved_ridge_in_closed_form():
    """Only a + b is measured, so its share in a keeps its prior, which is a Beta."""
    model = aj.Model(LEVEL.dynamics, initial={"X": "a + b"}, observe={"y": aj.Average("X", aj.noise.Normal(0.5))})
    posterior = run({"a": dist.Gamma(2, 1), "b": dist.Gamma(3, 1)}, model=model, draws=2000, target_acceptance=0.95)
    assert posterior.stats["surrogate_acceptance"].mean() > 0.85
    assert count_effective(posterior) > 400
    a, b = posterior.draws["a"], posterior.draws["b"]
    assert_uniform(stats.beta.cdf(a / (a + b), 2, 3), count_effective(posterior))
    assert_uniform(stats.norm.cdf(a + b, VALUES.mean(), 0.5 / np.sqrt(40)), count_effective(posterior))


@pytest.mark.parametrize("sampler", ["nuts", pytest.param("hmc", marks=pytest.mark.slow)])
def test_the_posterior_of_a_normal_sample(sampler, tmp_path):
    posterior = run(FLAT, sampler=sampler)
    assert_normal_sample(posterior)
    assert posterior.stats["surrogate_acceptance"].mean() > 0.95
    target = aj.Target(LEVEL, level_data(VALUES), FLAT)
    last = target.unconstrain({name: x[0, -1] for name, x in posterior.draws.items()})
    assert posterior.stats["lp"][0, -1] == pytest.approx(float(target.log_density(last)))
    posterior.save(tmp_path / "posterior.nc")
    np.testing.assert_equal(dict(aj.load(tmp_path / "posterior.nc").stats), dict(posterior.stats))


def test_a_bad_surrogate_still_gives_the_right_posterior(monkeypatch):
    spoil(monkeypatch, 0.4)
    monkeypatch.setattr(chains, "is_too_poor", lambda _: False)
    posterior = run(FLAT, draws=6000)
    assert posterior.stats["surrogate_acceptance"].mean() < 0.65
    assert_normal_sample(posterior)


@pytest.mark.slow
def test_true_gradients_take_over_from_a_useless_surrogate(monkeypatch):
    spoil(monkeypatch, 3)
    posterior = run(FLAT)
    assert "surrogate_acceptance" not in posterior.stats
    assert_normal_sample(posterior)


def test_a_surrogate_is_tried_well_beyond_the_posterior(monkeypatch):
    spreads = {}
    roam = Roamer.__call__

    def watch(self, key, surrogate, count):
        draws = roam(self, key, surrogate, count)
        spreads[round(surrogate.heat)] = self.visited.var()
        return draws

    monkeypatch.setattr(Roamer, "__call__", watch)
    run(FLAT)
    assert spreads[3] > 1.5 * spreads[1]


def test_a_network_is_tried_where_the_normal_approximation_ends(monkeypatch):
    distances = []
    find = Roamer.find_farthest

    def watch(self, key, surrogate, count):
        draws = find(self, key, surrogate, count)
        distances.extend(np.square(draws).sum(axis=2).ravel())
        return draws

    monkeypatch.setattr(Roamer, "find_farthest", watch)
    run(FLAT)
    assert min(distances) > stats.chi2.ppf(0.95, 2)


def test_a_cheap_likelihood_gets_no_surrogate():
    np.testing.assert_equal(run(FLAT, surrogate="auto").draws, run(FLAT, surrogate=False).draws)


@pytest.mark.slow
@pytest.mark.parametrize("level", [FLAT["level"], aj.PerCell(dist.Normal(0, 9))])
def test_a_checkpoint_goes_on_to_the_same_draws(tmp_path, level):
    params = FLAT | {"level": level}
    run(params, draws=515, thin=2, checkpoint=tmp_path / "run.npz")
    with pytest.raises(aj.DataError, match="run on a surrogate"):
        run(params, thin=2, checkpoint=tmp_path / "run.npz", surrogate=False)
    resumed, unbroken = run(params, thin=2, checkpoint=tmp_path / "run.npz"), run(params, thin=2)
    assert "surrogate_acceptance" in resumed.stats
    np.testing.assert_equal((resumed.draws, resumed.stats), (unbroken.draws, unbroken.stats))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["groups", "per cell", "apart"])
def test_means_of_their_own_in_closed_form(kind):
    data = aj.Data(VALUES, np.arange(1, 11), exposure=1, labels={"dish": list("abab")})
    prior = dist.Normal(0, 10)
    level = {"groups": aj.ByGroup(prior, "dish"), "per cell": aj.PerCell(prior), "apart": prior}[kind]
    posterior = run({"level": level, "s": 2}, data, pooled=kind != "apart")
    assert posterior.stats["surrogate_acceptance"].mean() > 0.95
    if kind == "groups":
        draws = np.stack([posterior.draws[f"level[{dish}]"] for dish in "ab"], axis=-1)
        readings = np.array([VALUES[::2].ravel(), VALUES[1::2].ravel()])
    else:
        draws, readings = posterior.draws["level"], VALUES
    precision = 1 / 100 + readings.shape[1] / 4
    ranks = stats.norm.cdf(draws, readings.sum(axis=1) / 4 / precision, precision**-0.5)
    for member in range(len(readings)):
        assert_uniform(ranks[..., member], count_effective(posterior))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("sd", [2, aj.Free(1)])
def test_a_control_whose_level_is_known_to_be_zero(sd):
    values = VALUES - np.array([[5], [0], [5], [0]])
    data = aj.Data(values, np.arange(1, 11), exposure=1, labels={"dish": list("abab")})
    posterior = run({"level": aj.ByGroup({"a": 0, "b": aj.Free(1)}, "dish"), "s": sd}, data)
    assert posterior.stats["surrogate_acceptance"].mean() > 0.9
    mean = values[1::2].mean()
    shift = 2**2 / 20 / mean  # a Free is flat in its logarithm
    assert posterior.draws["level[b]"].mean() == pytest.approx(mean - shift, abs=0.04)


@pytest.mark.slow
def test_a_population_with_no_spread_agrees_with_true_gradients():
    params = TRANSLATION_TRUTH | {
        "c_p": dist.LogNormal(5, 2),
        "d_p": aj.Population(dist.LogNormal(0, 1), dist.HalfNormal(0.5)),
    }
    fast, exact = (run(params, translation_data(), TRANSLATION, surrogate=flag, draws=2000) for flag in (True, False))
    assert fast.stats["surrogate_acceptance"].mean() > 0.8
    for name in ("c_p", "d_p_mean", "d_p_cv"):
        ranks = np.searchsorted(np.sort(exact.draws[name].ravel()), fast.draws[name]) / 8000
        assert_uniform(ranks, 1 / (1 / count_effective(fast) + 1 / count_effective(exact)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::aggjax.InferenceWarning")  # of the values with no likelihood
def test_a_region_with_no_likelihood_is_kept_out():
    model = aj.Model(LEVEL.dynamics, initial={"X": "sqrt(a)^2"}, observe={"y": aj.Average("X", aj.noise.Normal(30))})
    posterior = run({"a": dist.Normal(2, 3)}, model=model, draws=3000)
    precision = 1 / 9 + 40 / 900
    mean, sd = (2 / 9 + VALUES.sum() / 900) / precision, precision**-0.5
    assert_uniform(stats.truncnorm.cdf(posterior.draws["a"], -mean / sd, np.inf, mean, sd), count_effective(posterior))


@pytest.mark.parametrize("options", [{"surrogate": "yes"}, {"sampler": "mh"}, {"sampler": "laplace"}])
def test_bad_settings(options):
    with pytest.raises(aj.ModelError, match="surrogate"):
        run(FLAT, **options)
