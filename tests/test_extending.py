"""A noise model or a method is one class, as docs/architecture.md says, and needs no change anywhere else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import LEVEL, level_data
from scipy import stats

import aggjax as aj
from aggjax.inference.results.encoding import decode, encode
from aggjax.methods.gaussian.filter import Filter
from aggjax.methods.gaussian.method import GaussianMethod
from aggjax.model.noise.base import Noise, check_setting


class Laplace(Noise):
    def __init__(self, scale):
        self.settings = (check_setting(scale, "Laplace's scale"),)

    def variance(self, mean, spread, scale):
        return 2 * scale**2

    def log_density(self, value, signal, scale):
        return -jnp.abs(value - signal) / scale - jnp.log(2 * scale)

    def draw(self, key, signal, scale):
        return signal + scale * jax.random.laplace(key, signal.shape)


class OnePath(GaussianMethod):
    def make_filter(self, equations):
        return Filter(restart=False)


@pytest.mark.slow
def test_a_new_noise_model_simulates_filters_and_is_saved(tmp_path):
    model = aj.Model(LEVEL.dynamics, initial={"X": "level"}, observe={"y": aj.Average("X", Laplace(2))})
    data = aj.simulate(model, {"level": 5}, np.arange(1, 201), exposure=1).data
    values = data.values.ravel()
    assert stats.kstest(values, stats.laplace(5, 2).cdf).pvalue > 1e-3
    for method, exact in ((aj.LNA(), stats.norm(5, 8**0.5)), (aj.Particle(2), stats.laplace(5, 2))):
        assert aj.log_likelihood(model, data, {"level": 5}, method=method) == pytest.approx(exact.logpdf(values).sum())
    aj.fit(model, data, {"level": aj.Free(5)}, search=False).save(tmp_path / "fit.nc")
    assert repr(aj.load(tmp_path / "fit.nc").model) == repr(model)


def test_a_new_method_smooths_and_is_saved():
    given = LEVEL, level_data([[1.0, 3.0]]), {"level": 2, "s": 1}
    paths = aj.smooth(*given, method=decode(encode(OnePath())))
    assert paths.log_likelihood[0] == pytest.approx(2 * stats.norm.logpdf(1))
