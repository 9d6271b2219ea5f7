import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import LEVEL
from scipy import integrate, stats

import aggjax as aj

# Each with the law of a reading given its signal.
NOISES = {
    "Normal": (aj.noise.Normal(2), lambda s: stats.norm(s, 2)),
    "LogNormal": (aj.noise.LogNormal(0.3), lambda s: stats.lognorm(0.3, scale=s)),
    "Poisson": (aj.noise.Poisson(), stats.poisson),
    "Camera": (aj.noise.Camera(1.5, 2), lambda s: stats.norm(s, np.sqrt(1.5 * s + 4))),
    "NegativeBinomial": (aj.noise.NegativeBinomial(7), lambda s: stats.nbinom(7, 7 / (7 + s))),
}
ALL_NOISES = NOISES | {"StudentT": (aj.noise.StudentT(2, 6), lambda s: stats.t(6, s, 2 * np.sqrt(4 / 6)))}
each_noise = pytest.mark.parametrize(("noise", "law"), ALL_NOISES.values(), ids=ALL_NOISES)


def level_with(noise):
    """Its integral over the window is 20 ± 3."""
    return aj.Model(LEVEL.dynamics, initial={"X": 10}, initial_sd={"X": 1.5}, observe={"y": aj.Integral("X", noise)})


def density(law, value):
    return law.pmf(value) if hasattr(law.dist, "pmf") else law.pdf(value)


def averaged(function):
    return integrate.quad(lambda s: function(s) * stats.norm.pdf(s, 20, 3), 1e-3, 45, points=[20, 27])[0]


@pytest.mark.slow
@each_noise
def test_draws_and_densities(noise, law):
    settings = [float(each) for each in noise.settings]
    draws = np.asarray(noise.draw(jax.random.key(0), jnp.full(4000, 20.0), *settings))
    for level in (0.05, 0.5, 0.9):
        edge = law(20).ppf(level)
        assert np.mean(draws <= edge) == pytest.approx(law(20).cdf(edge), abs=4 * np.sqrt(level * (1 - level) / 4000))
    assert noise.log_density(27.0, jnp.array(20.0), *settings) == pytest.approx(np.log(density(law(20), 27)))


@pytest.mark.parametrize(("noise", "law"), NOISES.values(), ids=NOISES)
def test_the_lna_matches_moments(noise, law):
    mean = averaged(lambda s: law(s).mean())
    variance = averaged(lambda s: law(s).var() + law(s).mean() ** 2) - mean**2
    gain = averaged(lambda s: (s - 20) * law(s).mean()) / variance
    paths = aj.smooth(level_with(noise), aj.Data([27], [2], exposure=2), {}, at=[0])
    assert paths.log_likelihood[0] == pytest.approx(stats.norm.logpdf(27, mean, np.sqrt(variance)), abs=1e-5)
    assert 2 * paths.mean[0, 0, 0] == pytest.approx(20 + gain * (27 - mean), abs=1e-5)


@pytest.mark.slow
@each_noise
def test_ep_is_exact_for_one_reading(noise, law):
    evidence = averaged(lambda s: density(law(s), 27))
    paths = aj.smooth(level_with(noise), aj.Data([27], [2], exposure=2), {}, method=aj.EP())
    assert paths.log_likelihood[0] == pytest.approx(np.log(evidence), abs=1e-4)
    assert 2 * paths.mean[0, 0, 0] == pytest.approx(averaged(lambda s: s * density(law(s), 27)) / evidence, abs=1e-3)


@pytest.mark.parametrize(("noise", "value"), [(aj.noise.LogNormal(1), -1), (aj.noise.Poisson(), -1)])
def test_a_reading_that_the_noise_cannot_give(noise, value):
    with pytest.raises(aj.DataError, match="Reading 2 of cell 'cell_1'"):
        aj.log_likelihood(level_with(noise), aj.Data([1, value], [2, 4], exposure=2), {})
