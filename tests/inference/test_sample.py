import numpy as np
import numpyro.distributions as dist
import pytest
from common import LEVEL, PREDATION, TRANSLATION, TRANSLATION_TRUTH, level_data
from outside import shared
from scipy import stats

import aggjax as aj

VALUES = np.random.default_rng(0).normal(5, 2, (2, 6))
FLAT = {"level": aj.Free(1, lower=-np.inf), "s": aj.Free(1)}


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nuts", "hmc", "mh", "adaptive_mh"])
def test_the_posterior_of_a_normal_sample(sampler):
    posterior = aj.sample(LEVEL, level_data(VALUES), FLAT, sampler=sampler, draws=2000, progress=False)
    level, sd = posterior.draws["level"], posterior.draws["s"]
    assert level.shape == (4, 2000)
    spread, levels = VALUES.std(ddof=1), np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    allowed = 4 * np.sqrt(levels * (1 - levels) / posterior.summary()[["ess_bulk", "ess_tail"]].min().min())
    for uniform in (
        stats.t.cdf(level, 11, VALUES.mean(), spread / np.sqrt(12)),
        stats.chi2.cdf(11 * spread**2 / sd**2, 11),
    ):
        assert (np.abs((uniform[..., None] < levels).mean(axis=(0, 1)) - levels) < allowed).all()


def test_a_short_run_warns_shows_progress_and_repeats(capsys):
    def run(seed, progress):
        with pytest.warns(aj.InferenceWarning) as caught:
            posterior = aj.sample(LEVEL, level_data(VALUES), FLAT, draws=10, warmup=0, seed=seed, progress=progress)
        assert any("effective sample size" in str(each.message) for each in caught)
        assert any("R-hat" in str(each.message) for each in caught)
        return posterior.draws["s"]

    first = run(1, False)
    assert capsys.readouterr().err == ""
    np.testing.assert_array_equal(first, run(1, True))
    assert "Sampling" in capsys.readouterr().err
    assert (first != run(2, False)).all()
    assert len(set(first[:, 0])) == 4


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nuts", "mh"])
def test_impossible_values_are_counted_and_reported(sampler):
    model = aj.Model(LEVEL.dynamics, initial={"X": "sqrt(a)^2"}, observe={"y": aj.Average("X", aj.noise.Normal(30))})
    with pytest.warns(aj.InferenceWarning) as caught:
        posterior = aj.sample(model, level_data(VALUES), {"a": dist.Normal(2, 3)}, sampler=sampler, progress=False)
    assert (posterior.draws["a"] >= 0).all()
    assert posterior.stats["failed_solves"].sum() > 100
    assert any("solver failed" in str(each.message) for each in caught)
    assert any("divergence" in str(each.message) for each in caught) == (sampler == "nuts")


@pytest.mark.slow
def test_a_posterior_widens_the_bands():
    data = level_data(VALUES)
    posterior = aj.sample(LEVEL, data, FLAT, draws=2000, progress=False)
    paths = aj.smooth(LEVEL, data, posterior, draws=1000)
    np.testing.assert_allclose(paths.sd, posterior.draws["level"].std(), rtol=0.1)


@pytest.mark.parametrize(
    "options", [{"sampler": "gibbs"}, {"chains": 0}, {"draws": 1.5}, {"warmup": -1}, {"target_acceptance": 1}]
)
def test_bad_settings(options):
    with pytest.raises(aj.ModelError, match=next(iter(options))):
        aj.sample(LEVEL, level_data(VALUES), FLAT, **options)


def assert_published(posterior, published):
    summary = posterior.summary()
    for name, (mean, sd) in published.items():
        assert summary["mean"][name] == pytest.approx(mean, abs=0.2 * sd)
        assert summary["sd"][name] == pytest.approx(sd, rel=0.15)
    assert summary["r_hat"].max() < 1.01


@pytest.mark.slow
def test_the_published_translation_posterior():
    data = aj.read(shared("data/folia2018/translation_integrated.csv"), exposure=0.5)
    posterior = aj.sample(TRANSLATION, data, dict.fromkeys(TRANSLATION_TRUTH, dist.Exponential(1e-4)), progress=False)
    published = {
        "c_p": (196.9, 25.6),
        "d_p": (0.9974, 0.0433),
        "s": (0.0995, 0.0093),
        "k": (0.0312, 0.0039),
        "m0": (392.6, 49.1),
    }
    assert_published(posterior, published)


@pytest.mark.slow
def test_the_published_lotka_volterra_posterior():
    data = aj.read(shared("data/folia2018/lotka_volterra_integrated.csv"), exposure=2)
    published = {"theta1": (0.4939, 0.0054), "theta2": (0.002491, 0.000052), "theta3": (0.2978, 0.0105)}
    params = dict.fromkeys(published, dist.Gamma(2, 10)) | {
        "s": 3,
        "prey0": 9.506573338471306,
        "predator0": 99.99020402165695,
    }
    assert_published(aj.sample(PREDATION, data, params, progress=False), published)
