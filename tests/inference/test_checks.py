import re

import numpy as np
import numpyro.distributions as dist
import pytest
from common import LEVEL, OU, TRANSLATION, TRANSLATION_TRUTH, level_data, translation_data
from scipy import stats

import aggjax as aj

VALUES = np.random.default_rng(0).normal(5, 2, (15, 2))
DATA, FLAT = level_data(VALUES), {"level": aj.Free(1, lower=-np.inf), "s": aj.Free(1)}


def test_a_profile_interval_in_closed_form():
    profile = aj.fit(LEVEL, DATA, FLAT).profile("level", level=0.9)
    half_width = VALUES.std() * np.sqrt(np.expm1(stats.chi2.ppf(0.9, 1) / 30))
    assert profile.interval == pytest.approx((VALUES.mean() - half_width, VALUES.mean() + half_width), abs=2e-3)
    np.testing.assert_allclose(
        profile.log_likelihood, -15 * np.log1p(((profile.values - VALUES.mean()) / VALUES.std()) ** 2), atol=1e-3
    )


def test_a_flat_profile_is_open():
    model = aj.Model(LEVEL.dynamics, initial={"X": "a*b"}, observe={"y": aj.Average("X", aj.noise.Normal(2))})
    with pytest.warns(aj.InferenceWarning, match="flat"):
        fit = aj.fit(model, DATA, dict.fromkeys("ab", aj.Free(1)))
    assert fit.profile("a").interval == (0, np.inf)
    with pytest.raises(aj.ModelError, match="not inferred"):
        fit.profile("c")


def test_importance_sampling_corrects_the_gaussian():
    posterior = aj.sample(LEVEL, DATA, FLAT, sampler="laplace")
    wanted = np.sqrt(30 * VALUES.var() / stats.chi2.ppf([0.95, 0.5, 0.05], 29))
    np.testing.assert_allclose(posterior.summary().loc["s", ["5%", "50%", "95%"]], wanted, rtol=0.015)
    assert posterior.stats["pareto_k"].max() < 0.5


def test_importance_sampling_warns_of_a_ring():
    model = aj.Model(LEVEL.dynamics, initial={"X": "a^2 + b^2"}, observe={"y": aj.Average("X", aj.noise.Normal(0.2))})
    with pytest.warns(aj.InferenceWarning) as caught:
        aj.sample(model, DATA, dict.fromkeys("ab", dist.Normal(0.2, 1)), sampler="laplace")
    assert any("Pareto k" in str(each.message) for each in caught)


@pytest.mark.slow
def test_prior_and_posterior_predictive_spreads():
    priors = {"level": dist.Normal(1, 3), "s": 2}
    before = aj.predictive(LEVEL, DATA, priors, draws=1000).values
    assert before.shape == (1000, 15, 2, 1)
    assert (before.mean(), before.mean(axis=(1, 2)).std(), before.std(axis=(1, 2), ddof=1).mean()) == pytest.approx(
        (1, 3, 2), abs=0.3
    )
    after = aj.predictive(LEVEL, DATA, aj.sample(LEVEL, DATA, priors, sampler="laplace"), draws=1000).values
    assert after.mean(axis=(1, 2)).std() == pytest.approx(np.sqrt(2 * 4 / 30), rel=0.1)
    with pytest.raises(aj.ModelError, match="no proper prior"):
        aj.predictive(LEVEL, DATA, FLAT)


@pytest.mark.slow
def test_residuals_are_correlated_only_under_the_wrong_model():
    data = aj.simulate(OU, {"alpha": 1, "sigma": 1, "s": 0.1}, np.arange(1, 101), exposure=1, cells=20).data
    right = aj.filter(OU, data, {"alpha": 1, "sigma": 1, "s": 0.1}).autocorrelation(5)
    assert (right["autocorrelation"].abs() < 4 * right["standard_error"]).all()
    wrong = aj.filter(LEVEL, data, {"level": 0, "s": 1}).autocorrelation(1)
    assert wrong["autocorrelation"].item() == pytest.approx(np.expm1(-1) ** 2 / 2 / (np.exp(-1) + 0.01), abs=0.07)


def test_fits_are_ranked_by_aic():
    with pytest.warns(aj.InferenceWarning, match="miss a step in their mean course"):
        zero = aj.fit(LEVEL, DATA, FLAT | {"level": 0})
    table = aj.compare({"zero": zero, "free": aj.fit(LEVEL, DATA, FLAT)})
    assert list(table.index) == ["free", "zero"]
    assert table["difference"]["zero"] == pytest.approx(30 * np.log(np.mean(VALUES**2) / VALUES.var()) - 2, abs=1e-3)


@pytest.mark.slow
def test_posteriors_are_ranked_by_leaving_one_cell_out():
    posterior = aj.sample(LEVEL, DATA, FLAT | {"s": 2}, progress=False)
    others = (VALUES.sum() - VALUES.sum(axis=1)) / 28
    wanted = sum(
        stats.multivariate_normal([mean] * 2, 4 * np.eye(2) + 4 / 28).logpdf(cell)
        for mean, cell in zip(others, VALUES, strict=True)
    )
    assert aj.compare([posterior])["elpd"].item() == pytest.approx(wanted, abs=0.1)
    with pytest.raises(aj.ModelError, match="all from fit"):
        aj.compare([posterior, aj.fit(LEVEL, DATA, FLAT)])


def test_results_on_different_data_are_refused():
    params, data = TRANSLATION_TRUTH | {"k": aj.Free(0.03)}, translation_data()
    fits = {"KF2": aj.fit(TRANSLATION, data, params), "KF1": aj.fit(TRANSLATION, data.averaged(), params, check=False)}
    with pytest.raises(aj.DataError, match="'KF2' and 'KF1' are results on different data"):
        aj.compare(fits)


def test_a_fit_shows_its_stages_only_if_asked(capsys):
    aj.fit(LEVEL, DATA, FLAT)
    assert capsys.readouterr().err == ""
    aj.fit(LEVEL, DATA, FLAT, progress=True)
    shown = capsys.readouterr().err
    assert shown.index("Searching") < shown.index("Refining the optimum") < shown.index("Checking")
    assert re.search(r"\| \d+/\d+ descents", shown)
