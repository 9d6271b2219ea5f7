"""Heavy tails and bad frames."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from outside import shared
from scipy import stats

import aggjax as aj

Normal = aj.noise.Normal
Outliers = aj.noise.Outliers
DECAY = aj.ReactionNetwork("-> P; c\nP -> ; d*P")
TRUTH = {"c": 10.0, "d": 0.5, "s": 1.0}


def level_with(noise):
    """Its signal is 20 ± 3."""
    return aj.Model(aj.SDE({"X": 0}), initial={"X": 20}, initial_sd={"X": 3}, observe={"y": aj.Snapshot("X", noise)})


def integrate(density):
    """The evidence of one reading of that level, and the level's mean and sd given it."""
    x = np.linspace(-40, 120, 160_001)
    weights = density(x) * stats.norm.pdf(x, 20, 3) * 1e-3
    mean = weights @ x / weights.sum()
    return np.log(weights.sum()), mean, np.sqrt(weights @ (x - mean) ** 2 / weights.sum())


def read_level(noise, values, params, method):
    paths = aj.smooth(level_with(noise), aj.Data(np.c_[values], [1]), params, method=method)
    return np.c_[paths.log_likelihood, paths.mean[:, 0], paths.sd[:, 0]], paths


@pytest.mark.parametrize("df", [2.2, 4, 30, 1e4])
@pytest.mark.parametrize("sd", [0.05, 2])
def test_students_tails_count_under_the_lna(sd, df):
    values = [20, 25, 33, 45] + [300] * (df < 5)
    found, _ = read_level(aj.noise.StudentT("s", "df"), values, {"s": sd, "df": df}, aj.LNA())
    expected = [integrate(lambda x, y=y: stats.t.pdf(y, df, x, sd * np.sqrt(1 - 2 / df))) for y in values]
    np.testing.assert_allclose(found, expected, atol=0.02)


@pytest.mark.parametrize("method", [aj.LNA(), pytest.param(aj.EP(), marks=pytest.mark.slow)], ids=["LNA", "EP"])
def test_outliers_are_exact_for_one_reading(method):
    values = np.array([20, 27, 45, 200.0])
    found, paths = read_level(Outliers(Normal(2), 0.02, 50), values, {}, method)
    wide = np.hypot(2, 50)
    expected = [
        integrate(lambda x, y=y: 0.98 * stats.norm.pdf(y, x, 2) + 0.02 * stats.norm.pdf(y, x, wide)) for y in values
    ]
    np.testing.assert_allclose(found, expected, atol=1e-4)
    spoilt = 0.02 * stats.norm.pdf(values, 20, np.hypot(3, wide))
    np.testing.assert_allclose(paths.outlier[:, 0, 0], spoilt / np.exp(found[:, 0]), atol=1e-5)
    np.testing.assert_allclose(paths.predicted_sd, np.hypot(3, 2))


@pytest.mark.slow
def test_the_draws_have_the_density_and_the_variance():
    noise = Outliers(aj.noise.Poisson(), 0.1, 30)
    draws = np.asarray(noise.draw(jax.random.key(0), jnp.full(40_000, 20.0), 0.1, 30.0))
    assert np.mean(draws % 1 != 0) == pytest.approx(0.1, abs=0.006)
    assert draws.var() == pytest.approx(float(noise.variance(20.0, 0.0, 0.1, 30.0)), rel=0.1)
    assert noise.log_density(-5.0, 20.0, 0.1, 30.0) == pytest.approx(np.log(0.1 * stats.norm.pdf(-5, 20, 920**0.5)))


def test_later_readings_tell_a_bad_first_frame():
    """For a constant level, the probability follows from the mean of the other readings."""
    values = np.array([27.5, 20.1, 19.8, 20.3, np.nan, 20.0])
    model = level_with(Outliers(Normal(2), 0.05, 30))
    data = aj.Data(values, np.arange(6))
    filtered, smoothed = (verb(model, data, {}).outlier[0, :, 0] for verb in (aj.filter, aj.smooth))
    assert filtered[0] < 0.1 < smoothed[0]
    assert np.isnan(smoothed[4])
    assert np.nanmax(smoothed[1:]) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [aj.LNA(backend="diffrax"), aj.EP(), aj.FSP({"P": 70}), aj.Particle(4000), aj.Hybrid({"P": 70})], ids=repr
)
def test_every_method_flags_the_bad_frame(method):
    kind = aj.Average if isinstance(method, aj.Hybrid) else aj.Snapshot
    model = aj.Model(DECAY, initial="stationary", observe={"y": kind("P", Outliers(Normal("s"), 0.01, 40))})
    data = aj.Data([20, 22, 21, 55, 19, 18], np.arange(1, 7) / 4, exposure=0.1)
    paths = aj.smooth(model, data, TRUTH, method=method)
    assert (np.abs(paths.outlier[0, :, 0] - np.eye(6)[3]) < 0.02).all()
    assert paths.log_likelihood == pytest.approx(float(aj.log_likelihood(model, data, TRUTH)), abs=0.15)
    assert abs(paths.mean[0, 3, 0] - 20) < 1


@pytest.mark.slow
def test_a_fit_with_bad_frames_passes_its_checks_and_is_saved(tmp_path):
    noise = Outliers(Normal("s"), "rate", 40)
    model = aj.Model(DECAY, initial="stationary", observe={"y": aj.Integral("P", noise, weights=[1, 0.5])})
    truth = TRUTH | {"c": 40.0, "rate": 0.03}
    data = aj.simulate(model, truth, np.arange(2, 62) / 2, exposure=1, overlap=True, cells=20).data
    fit = aj.fit(model, data, {name: aj.Free(x) for name, x in truth.items()})
    assert all(abs(fit.params[name] - truth[name]) < 3 * error for name, error in fit.standard_errors.items())
    fit.save(tmp_path / "fit.nc")
    loaded = aj.load(tmp_path / "fit.nc")
    assert repr(loaded.model) == repr(model)
    assert aj.log_likelihood(loaded.model, loaded.data, loaded.params) == pytest.approx(fit.log_likelihood, abs=1e-3)
    labels = aj.plot.predictions(aj.smooth(model, data, fit), cell=int(np.abs(data.values - 60).max(axis=1).argmax()))
    assert "set aside" in labels.get_legend_handles_labels()[1]
    aj.write_report(loaded, tmp_path / "report.html", figures=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The likelihood has a long tail")
def test_one_bad_frame_moves_no_estimate_from_real_cells():
    clean = aj.read(shared("data/studies/hes5.csv"))
    values = np.array(clean.values[..., 0])
    values[2, 30] *= 2.5
    lines = "-> R; am\nR -> ; log(2)/30*R\nR -> R + P; ap*R\nP -> ; log(2)/90*P\ng ~ fluctuating(1, cv, timescale)"
    observe = {"y": aj.Snapshot("g*P", Outliers(Normal("s"), 0.005, 3e4))}
    model = aj.Model(aj.ReactionNetwork(lines), initial="stationary", observe=observe)
    centres = {"am": (1, 2), "ap": (10, 2), "s": (1500, 1), "cv": (0.3, 1), "timescale": (2000, 1)}
    priors = {name: dist.LogNormal(np.log(x), width) for name, (x, width) in centres.items()}
    before, after = (aj.fit(model, x, priors, check=False) for x in (clean, aj.Data(values, clean.times)))
    assert all(abs(after.params[name] - before.params[name]) < x / 2 for name, x in before.standard_errors.items())
    assert np.argwhere(aj.smooth(model, after.data, after).outlier[..., 0] > 0.5).tolist() == [[2, 30]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Outliers(None, 0.1, 1), "usual noise first"),
        (lambda: Outliers(Outliers(Normal(1), 0.1, 1), 0.1, 1), "usual noise first"),
        (lambda: Outliers(Normal(1), 2, 1), "must be below 1"),
        (lambda: aj.noise.NegativeBinomial(0), "must be positive"),
    ],
)
def test_impossible_settings_are_refused(make, message):
    with pytest.raises(aj.ModelError, match=message):
        make()
