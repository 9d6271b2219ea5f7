"""What a posterior records beside its draws."""

import numpy as np
import numpyro.distributions as dist
import pytest
from common import LEVEL, level_data
from scipy import stats

import aggjax as aj
from aggjax.inference.density.problem import Problem
from aggjax.inference.diagnostics.sampler import check_convergence
from aggjax.mcmc.kernels import GREATEST_TREE_DEPTH

pytestmark = pytest.mark.filterwarnings("ignore::aggjax.InferenceWarning")  # the runs are short

VALUES = np.random.default_rng(0).normal(5, 2, (2, 6))
DATA = level_data(VALUES)
FLAT = {"level": aj.Free(1, lower=-np.inf), "s": aj.Free(1)}
POPULATION = {"level": aj.Free(3, -np.inf), "s": aj.Population(dist.LogNormal(0, 1), dist.HalfNormal(0.5))}


def density_at(target, draws, index):
    return target.log_density(target.unconstrain({name: values[index] for name, values in draws.items()}))


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nuts", "mh", "laplace"])
def test_lp_is_the_targets_density(sampler):
    posterior = aj.sample(LEVEL, DATA, POPULATION, sampler=sampler, chains=2, draws=20, warmup=20, progress=False)
    target = aj.Target(LEVEL, DATA, POPULATION)
    wanted = [density_at(target, posterior.draws, index) for index in np.ndindex(2, 20)]
    np.testing.assert_allclose(posterior.stats["lp"].ravel(), wanted, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nuts", "laplace"])
def test_cells_that_are_sampled_apart_have_their_own_lp_and_evidence(sampler, tmp_path):
    params = {"level": dist.Normal(4, 3), "s": 2}
    posterior = aj.sample(
        LEVEL, DATA, params, sampler=sampler, pooled=False, draws=200, progress=False, log_likelihood=True
    )
    for cell in range(2):
        wanted = density_at(aj.Target(LEVEL, DATA[[cell]], params), posterior.draws, (1, 7, cell))
        assert posterior.stats["lp"][1, 7, cell] == pytest.approx(wanted)
    evidence = stats.multivariate_normal([4] * 6, 4 * np.eye(6) + 9).logpdf(VALUES)
    np.testing.assert_allclose(posterior.log_likelihood, np.broadcast_to(evidence, (4, 200, 2)), atol=0.02)
    posterior.save(tmp_path / "apart.nc")
    np.testing.assert_equal(aj.load(tmp_path / "apart.nc").stats, posterior.stats)
    if sampler == "nuts":
        theirs = pytest.importorskip("arviz").from_netcdf(tmp_path / "apart.nc")
        np.testing.assert_allclose(theirs.sample_stats["energy"], posterior.stats["energy"].sum(axis=2))


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "thin"), [("nuts", 1), ("nuts", 3), ("hmc", 1)])
def test_energy_is_that_of_the_draw(sampler, thin):
    """What it has over -lp is kinetic, and in two dimensions that is a standard exponential."""
    recorded = aj.sample(LEVEL, DATA, FLAT, sampler=sampler, thin=thin, draws=2000, progress=False).stats
    kinetic = recorded["energy"] + recorded["lp"]
    assert kinetic.min() > 0
    assert (kinetic.mean(), kinetic.std()) == pytest.approx((1, 1), abs=0.07)
    assert ((recorded["step_size"] > 0.3) & (recorded["step_size"] < 2)).all()  # the limit for a standard normal
    assert ("tree_depth" in recorded) == (sampler == "nuts")
    if sampler == "nuts":
        depth, steps = recorded["tree_depth"], recorded["n_steps"]
        assert ((2 ** (depth - 1) <= steps) & (steps < thin * 2**depth) & (depth < GREATEST_TREE_DEPTH)).all()


def test_a_random_walk_has_no_energy_and_likelihoods_are_not_stored_unasked():
    posterior = aj.sample(LEVEL, DATA, FLAT, sampler="mh", progress=False)
    assert not {"energy", "tree_depth"} & set(posterior.stats)
    assert posterior.log_likelihood is None


@pytest.mark.slow
def test_arviz_plots_energy_and_leaves_cells_out(tmp_path):
    arviz = pytest.importorskip("arviz")
    values = np.random.default_rng(0).normal(5, 2, (15, 2))
    posterior = aj.sample(LEVEL, level_data(values), FLAT | {"s": 2}, progress=False, log_likelihood=True)
    wanted = stats.norm.logpdf(values, posterior.draws["level"][..., None, None], 2).sum(axis=-1)
    np.testing.assert_allclose(posterior.log_likelihood, wanted)
    posterior.save(tmp_path / "posterior.nc")
    loaded, theirs = aj.load(tmp_path / "posterior.nc"), arviz.from_netcdf(tmp_path / "posterior.nc")
    np.testing.assert_array_equal(loaded.log_likelihood, posterior.log_likelihood)
    assert loaded.summary().equals(posterior.summary())
    others = (values.sum() - values.sum(axis=1, keepdims=True)) / 28
    exact = stats.multivariate_normal([0, 0], 4 * np.eye(2) + 4 / 28).logpdf(values - others).sum()
    loo = arviz.loo(theirs)
    assert (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) == pytest.approx(exact, abs=0.1)
    assert aj.compare([loaded])["elpd"].item() == pytest.approx(exact, abs=0.1)
    assert arviz.plot_energy(theirs) is not None
    pytest.importorskip("matplotlib.pyplot").close("all")


@pytest.mark.slow
def test_a_cells_own_values_are_integrated_out_of_its_likelihood():
    params = {"level": aj.PerCell(dist.Normal(4, 3)), "s": dist.HalfNormal(3)}
    posterior = aj.sample(LEVEL, DATA, params, sampler="laplace", draws=150, log_likelihood=True)
    exact = [
        stats.multivariate_normal([4] * 6, s**2 * np.eye(6) + 9).logpdf(VALUES) for s in posterior.draws["s"].ravel()
    ]
    errors = posterior.log_likelihood - np.reshape(exact, (4, 150, 2))
    assert abs(errors.mean()) < 0.02
    assert errors.std() < 0.15
    few = aj.sample(LEVEL, DATA, params, sampler="laplace", chains=1, draws=2, log_likelihood=True)
    assert few.log_likelihood is None
    assert "too few" in few.warnings[-1]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"log_likelihood": "false"}, "true or false"),
        ({"log_likelihood": True, "pooled": False}, "Use a prior"),
        ({"log_likelihood": True, "method": aj.Particle(8), "sampler": "mh"}, "Particle only estimates"),
    ],
)
def test_likelihoods_that_cannot_be_stored_are_refused_before_sampling(options, cause):
    with pytest.raises(aj.ModelError, match=cause):
        aj.sample(LEVEL, DATA, FLAT, **options)


@pytest.mark.parametrize(
    ("r_hat", "text"),
    [(np.inf, "infinite,"), (np.nan, "infinite,"), (3e15, "up to 3.000e+15,"), (1.02, "up to 1.020,")],
)
def test_r_hat_is_printed_briefly(r_hat, text):
    statistics = {"r_hat": {"a": np.array(r_hat)}} | {name: {"a": np.array(1e3)} for name in ("ess_bulk", "ess_tail")}
    problem = Problem.of(LEVEL, DATA, FLAT, aj.LNA(), True, 0)
    disagreement, scarcity = check_convergence(problem, {"a": np.ones((2, 8))}, statistics)
    assert f"R-hat is {text}" in disagreement.message
    assert not scarcity.has_failed


@pytest.mark.slow
def test_a_chain_on_particles_is_tuned_to_the_acceptance_that_is_asked_for():
    model = aj.Model(aj.ReactionNetwork("-> X; c"), initial={"X": 0}, observe={"y": aj.Snapshot("X")})
    given = model, aj.Data([1, 3, 4], [1, 2, 3], start=0), {"c": dist.Gamma(2, 1)}

    def run(acceptance, particles=256):
        method = aj.Particle(particles, max_events=50)
        return aj.sample(*given, method=method, sampler="mh", thin=1, target_acceptance=acceptance, progress=False)

    exact = stats.gamma(6, scale=1 / 4)
    for acceptance in (0.2, 0.65):
        posterior = run(acceptance)
        row = posterior.summary().loc["c"]
        assert posterior.stats["acceptance_rate"].mean() == pytest.approx(acceptance, abs=0.07)
        assert row["mean"] == pytest.approx(exact.mean(), abs=4 * exact.std() / np.sqrt(row["ess_bulk"]))
        assert not any("short of target_acceptance" in concern for concern in posterior.warnings)
    noisy = run(0.9, particles=8)
    assert any("short of target_acceptance" in concern for concern in noisy.warnings)
    np.testing.assert_allclose(noisy.stats["step_size"], 0.238, rtol=0.05)  # a tenth of the first, and no less
