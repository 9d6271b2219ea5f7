import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from common import OU, TRANSLATION, TRANSLATION_TRUTH, translation_data
from scipy import stats

import aggjax as aj

COPIES = 16


def assert_agrees(model, data, params, exact_method, at):
    """Copies of one cell are independent runs, which give the Monte Carlo error."""
    for verb in (aj.filter, aj.smooth):
        exact = verb(model, data, params, at=at, method=exact_method)
        runs = verb(model, data[[0] * COPIES], params, at=at, method=aj.Particle(3000))
        pairs = (runs.mean, exact.mean), (runs.sd, exact.sd), (np.exp(runs.log_likelihood - exact.log_likelihood), 1)
        for ours, wanted in pairs:
            error = ours.std(axis=0, ddof=1) / np.sqrt(COPIES)
            assert (np.abs(ours.mean(axis=0) - wanted) < 4.5 * error).all()
            assert (error < 0.05).all()


@pytest.mark.slow
def test_it_agrees_with_the_master_equation_under_a_constraint():
    model = aj.Model(
        aj.ReactionNetwork("-> X; 3\n2 X -> ; 0.2*X*(X - 1)"),
        initial={"X": 2},
        observe={"y": aj.Snapshot("3*X", aj.noise.Poisson())},
    )
    data = aj.Data([4, 14, 9], [1, 2, 3], start=0, constraints=[aj.Constraint("0.3*(X - 2)^2", 0.5, 1.7, steps=4)])
    assert_agrees(model, data, {}, aj.FSP({"X": 25}), [0.7, 2, 2.5])


@pytest.mark.slow
def test_it_agrees_with_the_exact_filter_on_aggregated_readings():
    data = aj.Data([0.3, -0.1, np.nan, 0.5], [1, 1.5, 3, 4], exposure=0.5)
    assert_agrees(OU, data, {"alpha": 1.3, "sigma": 1, "s": 0.15}, aj.LNA(), [0.8, 1.5, 3.9])


@pytest.mark.slow
def test_the_check_tells_a_poor_density_from_a_biased_estimate():
    assert aj.check_approximation(TRANSLATION, translation_data(), TRANSLATION_TRUTH, cells=5).adequate
    few = {"c_p": 2.5, "d_p": 1, "m0": 3, "k": 2, "s": 0.2}
    data = aj.simulate(TRANSLATION, few, np.arange(1, 19) / 2, exposure=0.5, cells=30).data
    check = aj.check_approximation(TRANSLATION, data, few, cells=5)
    assert check.density_error > 0.15  # three molecules are not Gaussian, but a linear model's moments are exact
    assert check.adequate
    assert check.bias < 1


@pytest.mark.slow
def test_a_chain_on_the_estimate_has_the_exact_posterior():
    model = aj.Model(aj.ReactionNetwork("-> X; c"), initial={"X": 0}, observe={"y": aj.Snapshot("X")})
    given = model, aj.Data([1, 3, 4], [1, 2, 3], start=0), {"c": dist.Gamma(2, 1)}
    # With no noise, every particle can miss a reading. That estimate of zero leaves the chain exact.
    with pytest.warns(aj.InferenceWarning, match="counted their likelihood as zero"):
        posterior = aj.sample(*given, method=aj.Particle(256), sampler="mh", draws=1500, warmup=100, progress=False)
    row, exact = posterior.summary().loc["c"], stats.gamma(6, scale=1 / 4)
    assert row["mean"] == pytest.approx(exact.mean(), abs=4 * exact.std() / np.sqrt(row["ess_bulk"]))
    assert row["sd"] == pytest.approx(exact.std(), rel=0.1)
    for refused in (aj.fit, aj.sample):
        with pytest.raises(aj.ModelError, match="sampler='mh'"):
            refused(*given, method=aj.Particle(64))
    with pytest.raises(aj.ModelError, match="no gradient"):
        jax.grad(lambda c: aj.log_likelihood(model, given[1], {"c": c}, method=aj.Particle(64)))(1.0)
