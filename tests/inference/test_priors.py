"""A prior is the same distribution in compiled code as it is in NumPyro."""

import os
import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from common import LEVEL, level_data
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform, ExpTransform, PowerTransform
from scipy import stats

import aggjax as aj

DATA = level_data(np.zeros((3, 20)))
EVENLY = dist.Categorical(np.array([0.5, 0.5]))
APART = [dist.Uniform(0.1, 0.3), dist.Uniform(0.5, 2)]


@pytest.fixture(autouse=True)
def numpyro_broadcasts_across_ranks():
    with jax.numpy_rank_promotion("allow"):
        yield


def target_of(prior):
    return aj.Target(LEVEL, DATA, {"level": prior, "s": 1})


@pytest.mark.parametrize(
    ("prior", "same"),
    [
        (dist.TransformedDistribution(dist.Uniform(-3, -1), ExpTransform()), stats.loguniform(np.exp(-3), np.exp(-1))),
        (dist.TransformedDistribution(dist.HalfNormal(1), AffineTransform(2, 3)), stats.halfnorm(2, 3)),
        (dist.TransformedDistribution(dist.Beta(2, 3), AffineTransform(5, -2)), stats.beta(3, 2, 3, 2)),
        (dist.TransformedDistribution(dist.Gamma(3), PowerTransform(-1)), stats.invgamma(3)),
        (dist.TruncatedNormal(1, 1, low=0, high=np.inf), stats.truncnorm(-1, np.inf, 1)),
        (dist.Levy(1, 2), stats.levy(1, 2)),
        (dist.FoldedDistribution(dist.Normal(1, 1)), stats.foldnorm(1)),
    ],
    ids=["exp", "shifted", "mirrored", "inverse", "open-ended", "levy", "folded"],
)
def test_bounds_and_density_are_those_of_scipy(prior, same):
    unknown = target_of(prior).layout.unknowns["level"]
    ends = np.asarray(unknown.transform(np.array([-800.0, 800.0])))
    np.testing.assert_allclose(ends, same.support(), atol=1e-12)
    assert float(unknown.transform(unknown.centre)) == pytest.approx(same.median(), rel=2e-3)
    density = jax.jit(lambda unknown: unknown.log_prior(np.float64(0.3), 0.0))(unknown)
    assert density == pytest.approx(same.logpdf(unknown.transform(0.3)))


class LogUniform(dist.TransformedDistribution):
    """A user's own, which inherits a support that is too wide."""

    def __init__(self, low, high):
        super().__init__(dist.Uniform(np.log(low), np.log(high)), ExpTransform())


FLAT = dist.ImproperUniform(constraints.interval(1.0, 5.0), (), ())
BOUNDED = {
    "improper": FLAT,
    "improper and shifted": dist.TransformedDistribution(
        dist.ImproperUniform(constraints.unit_interval, (), ()), AffineTransform(1.0, 4.0)
    ),
    "subclass": LogUniform(1.0, 5.0),
    "independent": dist.Independent(LogUniform(1.0, 5.0), 0),
    "masked": LogUniform(1.0, 5.0).mask(np.array(True)),
    "expanded": aj.PerCell(FLAT.expand((3,))),
    "mixed": dist.MixtureGeneral(EVENLY, [LogUniform(1.0, 5.0)] * 2),
    "mixed in one family": dist.MixtureSameFamily(EVENLY, LogUniform(np.ones(2), np.full(2, 5.0))),
}


@pytest.mark.parametrize("prior", BOUNDED.values(), ids=BOUNDED)
def test_no_wrapper_loses_a_priors_bounds(prior):
    target = target_of(prior)
    for position, end in ((-800.0, 1), (800.0, 5)):
        np.testing.assert_allclose(target.constrain(np.full(target.size, position))["level"], end)


def test_a_flat_prior_holds_a_fit_to_its_bound_and_is_saved(tmp_path):
    with pytest.warns(aj.InferenceWarning, match="'level' is on a bound"):
        fit = aj.fit(LEVEL, DATA, {"level": FLAT, "s": 1}, check=False)
    assert fit.params["level"] == pytest.approx(1, abs=1e-4)
    fit.save(tmp_path / "fit.nc")
    assert target_of(aj.load(tmp_path / "fit.nc").priors["level"]).constrain(np.array([800.0]))[
        "level"
    ] == pytest.approx(5)


def test_a_mixture_that_would_lose_its_parts_bounds_is_refused():
    with pytest.raises(aj.ModelError, match="different bounds"):
        target_of(dist.MixtureSameFamily(EVENLY, LogUniform(np.array([1.0, 2]), np.array([2.0, 5]))))
    with pytest.raises(aj.ModelError, match="does not know of"):
        target_of(dist.MixtureGeneral(EVENLY, [LogUniform(1.0, 2.0), APART[1]], support=constraints.positive))


def test_a_mixture_of_different_bounds_needs_a_support():
    with pytest.raises(aj.ModelError, match="support="):
        target_of(dist.MixtureGeneral(EVENLY, APART))
    target = target_of(dist.MixtureGeneral(EVENLY, APART, support=constraints.interval(0.1, 2)))
    densities = [target.log_density(target.unconstrain({"level": level})) for level in (0.2, 0.4, 1)]
    assert np.isfinite(densities).tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (dist.LogNormal(np.zeros(3), 1), "aj.PerCell"),
        (dist.LogNormal, "needs its arguments"),
        (aj.PerCell(dist.ImproperUniform(constraints.positive, (), ()).expand((3,))), "no proper prior"),
        (aj.Free(1), "no proper prior"),
    ],
)
def test_the_prior_predictive_checks_its_priors(prior, message):
    with pytest.raises(aj.ModelError, match=message):
        aj.predictive(LEVEL, DATA, {"level": prior, "s": 1})


IN_A_NEW_PROCESS = """
import hashlib, jax, numpy as np, numpyro.distributions as dist
import aggjax as aj
from aggjax.inference.density.problem import Problem
from aggjax.inference.sampling.chains import Plan
from aggjax.inference.sampling.checkpoint import _take_fingerprints
from common import LEVEL, level_data

priors = {"level": aj.PerCell(dist.TruncatedNormal(1, 2, low=-3, high=4)), "s": dist.Gamma(2, 10)}
problem = Problem.of(LEVEL, level_data(np.ones((1, 2))), priors, aj.LNA(), True, 0)
code = jax.jit(aj.Target.log_density).lower(aj.Target(*problem[:3]), np.zeros(2)).as_text()
print(_take_fingerprints(problem, Plan(None, True, 1, 1, 1, 1, True)), hashlib.sha256(code.encode()).hexdigest())
"""


@pytest.mark.slow
def test_a_checkpoint_and_compiled_code_are_the_same_whatever_the_hash_seed():
    def run(seed):
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONHASHSEED": seed}
        return subprocess.check_output([sys.executable, "-c", IN_A_NEW_PROCESS], env=environment, text=True)

    assert run("1") == run("2")
