"""A stationary start is the true stationary distribution, or says that it is not."""

import re

import jax
import numpy as np
import pytest
from common import model_of
from scipy import linalg, special, stats

import aggjax as aj
from aggjax.methods.fsp import balance

SWITCH = model_of("-> X; v*(4 + 60*X^4/((25*v)^4 + X^4))\nX -> ; X", "stationary", "X", 1, aj.Snapshot)
PROMOTER = "off -> on; 0.2*k*off\non -> off; 0.8*k*on\non -> on + R; 8*on\nR -> ; R\noff = 1; on = 0"


def detailed_balance(v, most):
    x = np.arange(most, dtype=float)
    logs = np.r_[0, np.cumsum(np.log(v * (4 + 60 * x**4 / ((25 * v) ** 4 + x**4)) / (x + 1)))]
    return special.softmax(logs)


def marginal(model, params, bounds, species="X"):
    return aj.moments(model, params, [0], method=aj.FSP(bounds)).marginals[species][0, 0]


@pytest.mark.parametrize("volume", [1, 20])
def test_both_modes_have_their_weight_however_seldom_cells_switch(volume):
    found = marginal(SWITCH, {"v": volume}, {"X": 2000})
    np.testing.assert_allclose(found, detailed_balance(volume, 2000), rtol=1e-8, atol=1e-200)


@pytest.mark.slow
def test_its_derivatives_in_cells_that_differ():
    data, volumes = aj.Data([[5.0], [55.0]], [0]), np.array([0.7, 1.0])

    def exact(change):
        pairs = zip(volumes + change, (5, 55), strict=True)
        return sum(np.log(detailed_balance(v, 150) @ stats.norm.pdf(y, np.arange(151))) for v, y in pairs)

    def found(change):
        return aj.log_likelihood(SWITCH, data, {"v": volumes + change}, method=aj.FSP({"X": 150}))

    (value, slope), (_, bend) = jax.jvp(jax.value_and_grad(found), (0.0,), (1.0,))
    low, middle, high = map(exact, (-1e-4, 0, 1e-4))
    np.testing.assert_allclose(
        [value, slope, bend], [middle, (high - low) / 2e-4, (high + low - 2 * middle) / 1e-8], 1e-5
    )


@pytest.mark.slow
def test_a_limit_cycle_has_a_stationary_distribution():
    network = aj.ReactionNetwork("-> X; 2\nX -> Y; 3*X\n2 X + Y -> 3 X; X*(X - 1)*Y/4\nX -> ; X")
    model = aj.Model(network, initial="stationary")
    with pytest.warns(aj.InferenceWarning, match="the filter failed"):
        aj.moments(model, {}, [0])
    x, y = np.indices((31, 31)).reshape(2, -1)
    generator = np.zeros((len(x), len(x)))
    for dx, dy, rate in [(1, 0, 2 + 0 * x), (-1, 1, 3 * x), (1, -1, x * (x - 1) * y / 4), (-1, 0, x)]:
        moves = (rate > 0) & (x + dx <= 30) & (y + dy <= 30)
        generator[moves, np.flatnonzero(moves) + 31 * dx + dy] = rate[moves]
    (null,) = linalg.null_space((generator - np.diag(generator.sum(axis=1))).T).T
    with pytest.warns(aj.InferenceWarning, match="lost to truncation"):
        found = marginal(model, {}, {"X": 30, "Y": 30}, "Y")
    np.testing.assert_allclose(found, null.reshape(31, 31).sum(axis=0) / null.sum(), atol=1e-9)


def test_the_tail_beyond_the_bounds_is_reported():
    model = model_of("-> X; a\nX -> ; min(X, 1)", "stationary", "X", 1, aj.Snapshot)
    with pytest.warns(aj.InferenceWarning, match="lost to truncation"):
        paths = aj.moments(model, {"a": 0.95}, [0], method=aj.FSP({"X": 100}))
    assert paths.diagnostics["truncation"][0] == pytest.approx(0.95**101, rel=0.2)
    np.testing.assert_allclose(marginal(model, {"a": 0}, {"X": 100}), np.eye(101)[0], atol=1e-200)
    assert aj.log_likelihood(model, aj.Data([3.0], [0]), {"a": -1}, method=aj.FSP({"X": 100})) == -np.inf


@pytest.mark.slow
def test_a_large_lattice_is_iterated_and_never_taken_for_settled_in_one_mode(monkeypatch):
    monkeypatch.setattr(balance, "_MOST_ENTRIES", 0)
    model = model_of(PROMOTER, "stationary", "on", 0.01, aj.Snapshot)
    paths = aj.moments(model, {"k": 1}, [0], method=aj.FSP({"R": 41}))
    assert paths.cov[0, 0, 2, 2] == pytest.approx(1.6 * (1 + 8 * 0.8 / 2), rel=1e-7)
    with pytest.warns(aj.InferenceWarning) as caught:
        assert np.isnan(marginal(SWITCH, {"v": 5}, {"X": 501})).all()
    assert any("was not found" in str(each.message) for each in caught)


@pytest.mark.slow
def test_simulators_warn_of_several_stable_states():
    data = aj.Data([5.0], [0])
    calls = (
        lambda: aj.simulate(SWITCH, {"v": 1}, [0]),
        lambda: aj.predictive(SWITCH, data, {"v": 1}, draws=2),
        lambda: aj.filter(SWITCH, data, {"v": 1}, method=aj.Particle(200)),
    )
    for call in calls:
        with pytest.warns(aj.InferenceWarning, match="several stable states"):
            call()


@pytest.mark.slow
def test_settling_that_is_cut_short_warns_and_the_advice_works():
    model = aj.Model(aj.ReactionNetwork("-> X; 0.0002\nX -> ; 0.002*X\n-> F; 4\nF -> ; 40*F"), initial="stationary")
    with pytest.warns(aj.InferenceWarning, match="no time to settle") as caught:
        aj.simulate(model, {}, [0], cells=128)
    advised = int(re.search(r"max_events=(\w+)", str(caught[0].message))[1])
    counts = aj.simulate(model, {}, [0], cells=1024, max_events=advised).states[:, 0, 0]
    assert counts.mean() == pytest.approx(0.1, abs=4 * np.sqrt(0.1 / 1024))
