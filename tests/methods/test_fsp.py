import jax
import numpy as np
import pytest
from common import TRANSLATION, TRANSLATION_TRUTH, translation_data
from scipy import linalg, stats

import aggjax as aj

BIRTH_DEATH = aj.ReactionNetwork("-> X; c1\nX -> ; c2*X")
BRIDGE = aj.Model(BIRTH_DEATH, initial={"X": 0}, observe={"y": aj.Snapshot("X")})


@pytest.mark.slow
def test_the_birth_death_bridge():
    at = np.linspace(0, 50, 11)
    data = aj.Data([0], [50], start=0)
    params = {"c1": 5.0, "c2": 0.1}
    method = aj.FSP({"X": 120})
    paths = aj.smooth(BRIDGE, data, params, at=at, method=method, paths=200)
    means = 50 * -np.expm1(-0.1 * at) * -np.expm1(-0.1 * (50 - at))
    np.testing.assert_allclose(paths.marginals["X"][0], stats.poisson.pmf(np.arange(121), means[:, None]), atol=1e-8)
    np.testing.assert_allclose(paths.mean[0, :, 0], means, atol=1e-6)
    assert paths.diagnostics["truncation"][0] < 1e-9
    np.testing.assert_array_equal(paths.paths[:, 0, [0, -1], 0], 0)
    assert (np.abs(paths.paths[:, 0, :, 0].mean(axis=0) - means) <= 4 * np.sqrt(means / 200)).all()
    assert np.corrcoef(paths.paths[:, 0, 4:6, 0].T)[0, 1] == pytest.approx(np.exp(-0.5), abs=0.2)
    value, slopes = jax.value_and_grad(lambda params: aj.log_likelihood(BRIDGE, data, params, method=method))(params)
    assert (value, slopes["c1"]) == pytest.approx((50 * np.expm1(-5), 10 * np.expm1(-5)), abs=1e-6)


@pytest.mark.slow
def test_rates_that_change_with_time_forwards_and_backwards():
    model = aj.Model(
        aj.ReactionNetwork("-> X; piecewise(3*t, t < 1.3, 1)"), initial={"X": 0}, observe={"y": aj.Snapshot("X")}
    )
    paths = aj.smooth(model, aj.Data([6], [3], start=0), {}, at=[1, 2], method=aj.FSP({"X": 25}))
    born = np.array([1.5, 1.5 * 1.3**2 + 0.7, 1.5 * 1.3**2 + 1.7])
    np.testing.assert_allclose(
        paths.marginals["X"][0], stats.binom.pmf(np.arange(26), 6, born[:2, None] / born[2]), atol=1e-5
    )
    assert paths.log_likelihood[0] == pytest.approx(stats.poisson.logpmf(6, born[2]), abs=1e-5)


@pytest.mark.slow
def test_a_stationary_start_with_a_conserved_gene_copy():
    network = aj.ReactionNetwork("off -> on; 0.3*off\non -> off; 0.9*on\non -> on + R; 8*on\nR -> ; R\noff = 1; on = 0")
    paths = aj.moments(aj.Model(network, initial="stationary"), {}, [0], method=aj.FSP({"R": 35}))
    np.testing.assert_allclose(paths.marginals["on"][0, 0], [0.75, 0.25], atol=1e-7)
    assert paths.cov[0, 0, 2, 2] == pytest.approx(2 * (1 + 8 * 0.75 / 2.2), rel=1e-6)


def test_a_constraint_is_a_killing_rate_and_an_input_in_it_is_a_recorded_signal():
    model = aj.Model(aj.ReactionNetwork("-> X; 2*(1 - X)\nX -> ; 3*X"), initial={"X": 0})
    record = np.array([0.3, 2.5, -1.0, 1.2])
    constraint = aj.Constraint("(X^2/2 - X*u)/s^2", 0, 2, steps=1)
    data = aj.Data([np.nan], [1], start=0, inputs={"u": aj.Input(np.arange(4) / 2, record)}, constraints=[constraint])
    expected = np.array([1.0, 0])
    for level in record:
        expected = linalg.expm(0.5 * np.array([[-2, 3], [2, -3 - (0.5 - level) / 0.49]])) @ expected
    paths = aj.filter(model, data, {"s": 0.7}, at=[2], method=aj.FSP({"X": 1}))
    np.testing.assert_allclose(paths.marginals["X"][0, 0], expected / expected.sum())
    assert paths.log_likelihood[0] == pytest.approx(np.log(expected.sum()))


def test_truncation_is_reported():
    model = aj.Model(aj.ReactionNetwork("-> X; 5"), initial={"X": 0})
    with pytest.warns(aj.InferenceWarning, match="lost to truncation"):
        paths = aj.moments(model, {}, [0.5, 1], method=aj.FSP({"X": 7}))
    assert paths.diagnostics["truncation"][0] == pytest.approx(stats.poisson.sf(7, 5))


@pytest.mark.slow
def test_fit_gives_the_poisson_estimate():
    model = aj.Model(aj.ReactionNetwork("-> X; c"), initial={"X": 0}, observe={"y": aj.Snapshot("X")})
    counts = [[1, 4], [0, 2], [3, 3]]
    fit = aj.fit(model, aj.Data(counts, [1, 2], start=0), {"c": aj.Free(10)}, method=aj.FSP({"X": 20}))
    assert (fit.params["c"], fit.standard_errors["c"]) == pytest.approx((1.5, 0.5), rel=1e-4)
    halfway = aj.smooth(model, fit.data, fit, at=[1.5]).marginals["X"][0, 0]  # by the fit's own method
    np.testing.assert_allclose(halfway, stats.binom.pmf(np.arange(21) - 1, 3, 0.5), atol=1e-9)


@pytest.mark.parametrize(
    ("model", "bounds", "message"),
    [
        (TRANSLATION, {"P": 500}, r"snapshots only.*Hybrid\({'P': 500}\)"),
        (TRANSLATION.ignoring_aggregation(), {"P": 10**12}, "limit is 1,000,000"),
        (TRANSLATION.ignoring_aggregation(), {}, "largest count of 'P'"),
        (TRANSLATION.ignoring_aggregation(), {"p": 5}, "no species"),
        (aj.Model(aj.SDE({"X": 0}), initial={"X": 0}, observe={"y": aj.Snapshot("X")}), {"X": 5}, "reaction network"),
    ],
)
def test_refusals(model, bounds, message):
    with pytest.raises(aj.ModelError, match=message):
        aj.log_likelihood(model, translation_data(), TRANSLATION_TRUTH, method=aj.FSP(bounds))


def test_a_conserved_total_that_is_a_parameter():
    model = aj.Model(aj.ReactionNetwork("G -> H; G\nH -> G; H\nG = N; H = 0"), initial="stationary")
    paths = aj.moments(model, {"N": 2}, [0], method=aj.FSP({"G": 4, "H": 4}))
    np.testing.assert_allclose(paths.marginals["H"][0, 0], [0.25, 0.5, 0.25, 0, 0], atol=1e-7)
